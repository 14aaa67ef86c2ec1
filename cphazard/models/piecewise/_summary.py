"""The columns, further results and findings of a step, Weibull or event fit."""

from functools import partial
from typing import Any

import numpy as np

from ...data._lifetimes import Lifetimes
from .. import _findings as findings
from .._dispersion import dispersion_column
from .._parts import Params, Stats, Summary, indexed
from .._regression import coef_columns
from ..changepoint._change_points import past_last, tau_findings
from ._spec import Spec


def summary(spec: Spec) -> Summary:
    return Summary(
        partial(_columns, spec),
        partial(_findings, spec),
        _extras,
        log_level="log_rate",
        at_covariates=_at_covariates,
        rescaled=_rescaled,
    )


def _rescaled(params: Params, log_risk: np.ndarray, log_speed: np.ndarray) -> Params:
    rate = params["rate"] * np.exp(log_risk + params.get("shape", 1.0) * log_speed)[..., None]
    return {**params, "rate": rate, "tau": params["tau"] * np.exp(-log_speed)[..., None]}


def _at_covariates(params: Params, x: np.ndarray) -> Params:
    """The draws with their rates at the covariates ``x``."""
    log_risk = params["coef"] @ x
    log_rate = params["log_rate"] if "log_rate" in params else np.log(params["rate"])
    is_by_segment = log_risk.ndim == log_rate.ndim
    rate = np.exp(log_rate + (log_risk if is_by_segment else log_risk[..., None]))
    ratio = {"ratio": rate[..., 1] / rate[..., 0]} if "ratio" in params else {}
    return {**params, "rate": rate, **ratio}


def _columns(spec: Spec, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    if spec.auto:
        # Change points and rates have a meaning only given their number: show those of the most probable one.
        count = int(np.argmax(stats["changes_probability"]))
        has_other_count = (draws["changes"] != count)[..., None]
        tau = np.where(has_other_count, np.nan, draws["tau"][..., :count])
        rate = np.where(has_other_count, np.nan, draws["rate"][..., : count + 1])
        effects = coef_columns(draws, rows.covariate_names)
        segments = {**indexed("tau", tau), **indexed("rate", rate)}
        return {"changes": draws["changes"].astype(float), **segments, **effects, **dispersion_column(draws)}
    columns = {**indexed("tau", draws["tau"]), **indexed("rate", draws["rate"])}
    if "estimate" in stats and spec.segments == 2:
        columns["ratio"] = draws["rate"][..., 1] / draws["rate"][..., 0]
    columns.update({name: draws[name] for name in ("ratio", "shape") if name in draws})
    for column, name in enumerate(rows.covariate_names):
        coef = draws["coef"][..., column]
        if spec.varies(name):
            columns.update({f"coef[{name},{segment}]": coef[..., segment] for segment in range(spec.segments)})
        else:
            columns[f"coef[{name}]"] = coef[..., 0] if spec.varying else coef
    return {**columns, **dispersion_column(draws)}


def _extras(draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, Any]:
    names = ("changes_probability", "changes_probability_wider_prior", "changes_probability_narrower_prior")
    return {**past_last(draws, rows, stats), **{name: stats[name].tolist() for name in names if name in stats}}


def _findings(spec: Spec, rows: Lifetimes) -> findings.Findings:
    shared_name = "rate[0]" if spec.ratio_prior is not None or spec.segments == 1 else "each rate"
    priors = spec.rate_priors
    notes: list[findings.Note] = []
    if priors is None:
        notes.append(findings.DefaultRate(shared_name))
    elif len(priors) == 1:
        notes.append(findings.PriorNote(shared_name, priors[0]))
    else:
        notes += [findings.PriorNote(f"rate[{segment}]", prior) for segment, prior in enumerate(priors)]
    if spec.ratio_prior is not None:
        notes.append(findings.PriorNote("ratio", spec.ratio_prior))
    if spec.order:
        notes.append(findings.OrderNote(spec.order.argument(), of_rates=True))
    if spec.shape_prior is not None:
        notes.append(findings.PriorNote("shape", spec.shape_prior))
    if rows.covariate_names:
        notes.append(findings.CoefNote(spec.coef_prior))
    if spec.dispersion is not None:
        notes.append(findings.DispersionNote(spec.dispersion))
    segments = findings.Segments(ordered=tuple(np.flatnonzero(spec.order.signs).tolist()), weibull=spec.is_weibull)
    if not spec.auto:
        return tau_findings((spec.tau,), [segments], notes)
    return tau_findings(
        (spec.tau,), [findings.ChangeCount(), segments], notes, leading_notes=(findings.CountNote(spec.changes_prior),)
    )
