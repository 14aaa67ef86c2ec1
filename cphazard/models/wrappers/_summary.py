"""What results need of a wrapped model: the family's own summary, with the wrappers' parameters and claims added."""

from functools import partial
from typing import Any

import numpy as np

from ...data._lifetimes import Lifetimes
from .. import _findings as findings
from .._model import parts
from .._parts import Params, Stats, Summary
from .._regression import coef_columns
from ._layers import BACKGROUND, CURE, FRAILTY, STRATIFIED, Layers
from ._pilot import family_rows

_SHARED_STATS = ("status", "diverging", "accept_prob", "num_steps", "step_size", "energy", "importance_ess")
_OF_EACH_STRATUM = ("prior_shape", "prior_rate", "time_scale", "process_prior", "floor_prior")


def summary(layers: Layers) -> Summary:
    family = parts(layers.base).summary
    can_move = family.rescaled is not None and not layers.has(STRATIFIED)
    is_loose = layers.has(STRATIFIED) and layers.baseline.tally is not None
    keeps = layers.baseline.keeps_covariates
    return Summary(
        columns=partial(_columns, layers),
        findings=partial(_findings, layers),
        extras=partial(_extras, layers),
        nonparametric=family.nonparametric or is_loose,
        log_level=family.log_level if keeps else None,
        at_covariates=partial(_at_covariates, layers) if can_move else None,
        of_wrappers=Summary(partial(_own_columns, layers), partial(_own_findings, layers), lambda *_: {}),
    )


def stratum_draws(layers: Layers, draws: Params, stratum: int) -> Params:
    """The draws, with axes (chain, draw, ...), as those of the same model for one stratum alone."""
    by_stratum = {name for name in layers.base._likelihood().ranks if name != "tau"}
    by_stratum |= {"ratio", "sides"} | ({"changes"} if layers.has_own_taus else set())
    own = {name: values[:, :, stratum] if name in by_stratum else values for name, values in draws.items()}
    return {**own, "tau": draws["tau"][..., _changes_of(layers, draws["tau"].shape[-1], stratum)]}


def stratum_stats(layers: Layers, stats: Stats, stratum: int) -> Stats:
    """The statistics that hold for one stratum. The evidence is that of all, and is left out."""
    own = {name: stats[name] for name in _SHARED_STATS if name in stats}
    own |= {name: stats[name][stratum] for name in _OF_EACH_STRATUM if name in stats}
    for name in stats:
        if name.startswith(("changes_", "strata_changes_")):
            own[name.removeprefix("strata_")] = stats[name][stratum] if np.ndim(stats[name]) > 1 else stats[name]
    return {**own, "tau_range": stats["tau_range"][_changes_of(layers, len(stats["tau_range"]), stratum)]}


def _changes_of(layers: Layers, total: int, stratum: int) -> slice:
    each = total // layers.strata
    return slice(stratum * each, (stratum + 1) * each) if layers.has_own_taus else slice(None)


def _columns(layers: Layers, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    return {**_family_columns(layers, draws, rows, stats), **_own_columns(layers, draws, rows, stats)}


def _own_columns(layers: Layers, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    layout = layers.columns
    names = rows.covariate_names
    columns = coef_columns(draws, names[: layout.coefficients])
    if layers.has(CURE):
        columns["cured"] = draws["cured"]
        columns |= {f"cure_coef[{names[place]}]": draws["cure_coef"][..., k] for k, place in enumerate(layout.cures)}
    if layers.has(FRAILTY):
        columns["frailty_sd"] = draws["frailty_sd"]
    return columns


def _family_columns(layers: Layers, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    """The family's columns. Those that differ between strata are named as in ``"north.rate[0]"``."""
    of_family = parts(layers.base).summary.columns
    own_rows = family_rows(layers, rows)
    if not layers.has(STRATIFIED):
        return of_family(draws, own_rows, stats)
    shared = ("roughness", "dispersion") if layers.has_own_taus else ("roughness", "dispersion", "changes", "tau[")
    columns: dict[str, np.ndarray] = {}
    for stratum, label in enumerate(rows._labels.strata or map(str, range(layers.strata))):
        own = of_family(stratum_draws(layers, draws, stratum), own_rows, stratum_stats(layers, stats, stratum))
        columns |= {name if name.startswith(shared) else f"{label}.{name}": values for name, values in own.items()}
    return columns


def _extras(layers: Layers, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, Any]:
    if layers.has(STRATIFIED):
        return {}
    extras = parts(layers.base).summary.extras(draws, family_rows(layers, rows), stats)
    # Under acceleration the data's last time is on another clock than tau.
    return {name: value for name, value in extras.items() if name != "prob_tau_past_last" or not layers.columns.speeds}


def _findings(layers: Layers, rows: Lifetimes) -> findings.Findings:
    own = _own_findings(layers, rows)
    if layers.has(STRATIFIED):
        return own
    claims, notes, ranged = parts(layers.base).summary.findings(family_rows(layers, rows))
    # The evidence on each arm's own change comes from the plain rows, so it does not hold under a wrapper.
    claims = [findings.ArmTimes() if isinstance(claim, findings.Arms) else claim for claim in claims]
    return findings.Findings([*claims, *own.claims], [*notes, *own.priors], ranged)


def _own_findings(layers: Layers, rows: Lifetimes) -> findings.Findings:
    layout = layers.columns
    names = rows.covariate_names
    claims: list[findings.Claim] = []
    notes: list[findings.Note] = []
    if layers.has(STRATIFIED):
        claims.append(findings.Strata(layers.shared_tau))
    if layout.speeds:
        claims.append(findings.Speeds(tuple(names[place] for place in layout.speeds)))
    if layout.coefficients:
        notes.append(findings.CoefNote(layers.effects_prior))
    if layers.has(CURE):
        assert layers.cure_prior is not None
        claims.append(findings.Cured(tuple(names[place] for place in layout.cures), layers.shows(CURE)))
        notes.append(findings.PriorNote("cured", layers.cure_prior))
    if layers.has(FRAILTY):
        assert layers.frailty_prior is not None
        claims.append(findings.Clusters(layers.curves))
        notes.append(findings.PriorNote("frailty_sd", layers.frailty_prior))
    if layers.has(BACKGROUND):
        claims.append(findings.Excess(layers.shows(BACKGROUND)))
    return findings.Findings(claims, notes)


def _at_covariates(layers: Layers, draws: Params, x: np.ndarray) -> Params:
    """The draws with the baseline moved from the centre to ``x``."""
    layout = layers.columns
    family = parts(layers.base).summary
    if layout.kept:
        assert family.at_covariates is not None
        return family.at_covariates(draws, x[list(layout.kept)])
    if not layout.coefficients:
        return draws
    assert family.rescaled is not None
    by_effect = draws["coef"] * (x[: layout.effects] - draws.get("centre", 0.0))
    log_risk, log_speed = (by_effect[..., list(places)].sum(axis=-1) for places in (layout.risks, layout.speeds))
    return family.rescaled(draws, log_risk, log_speed)
