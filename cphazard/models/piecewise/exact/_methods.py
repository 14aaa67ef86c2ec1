"""Which exact method suits a step model and its data, how large its rules are, and when they are refined."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jax import Array

from ....data._errors import InputError
from ....data._lifetimes import Lifetimes
from ....data._padding import size_class
from ....data._periods import counted, log_risk_factor, on_one_grid, recorded
from ..._model import Model
from ..._parts import Method, Stats
from ...changepoint._change_points import Setup, retabulated
from .._spec import Spec
from . import (
    _dispersed_counts as dispersed_counts,
    _one_change as one_change,
    _periods as on_periods,
    _several_changes as several_changes,
)
from ._rate_grid import NODES
from ._rate_rule import rule_size

PAIR_ROWS = 20_480
SLOW_ROWS = 2_560
_MOST_RATES = 8192
GRID_NUMBERS = 2**27  # cells times rates times changes, for the exact method on periods


def exact_method(spec: Spec, rebuild: Callable[[Spec], Model], rows: Lifetimes) -> Method:
    """The method ``exact`` for these rows, or the reason why it cannot run."""
    size = rows.time.size
    known = spec.tau.known.all()
    if not spec.only_steps(rows):
        return Method("it needs a uniform or known tau, and no ratio prior or covariates")
    if recorded(rows):
        return _method_on_periods(spec, rebuild, rows)
    if spec.needs_events and not spec.closed_form:
        return Method("with these priors or this order it needs every prior to be proper")
    is_spaced = spec.several and spec.tau.min_events > 0
    if is_spaced and not spec.closed_form:
        return Method("with `min_events` several changes need gamma priors and `order='any'`")
    if spec.needs_pairs and spec.several and size > PAIR_ROWS:
        cause = "with `min_events`" if is_spaced else "under an improper prior"
        return Method(f"{cause} several changes cost the square of the rows, up to {PAIR_ROWS:,}")
    recursive = spec.several or spec.auto or not spec.closed_form
    log_evidence = (several_changes if recursive else one_change).log_evidence
    cheap_rows = SLOW_ROWS
    if spec.several:
        cheap_rows = 512 if spec.tau.discrete else 128
    cheap = size <= cheap_rows
    slow_recursion = recursive and size > SLOW_ROWS and (spec.needs_pairs or bool(spec.order))
    can_reweight = cheap and spec.proper and spec.closed_form and not spec.tau.min_events
    method = Method(
        slow=not spec.auto and (not spec.conjugate or slow_recursion),
        refined=lambda stats: (finer := _refined(spec, rows, stats, recursive)) and rebuild(finer),
        log_evidence=log_evidence,
        reweighted=partial(_reweighted, log_evidence) if can_reweight else None,
        tabulated=True,
    )
    if recursive and known:
        return method._replace(
            direct=several_changes.draws_given_tau, log_evidence=several_changes.log_evidence_given_tau
        )
    if recursive:
        reversible = _refuse_reverse_mode if is_spaced else several_changes.reversible_log_evidence
        return method._replace(
            staged=several_changes.draws, estimate=several_changes.rough_log_evidence, reversible=reversible
        )
    return method._replace(direct=one_change.draws, reversible=one_change.reversible_log_evidence, single=True)


def _refuse_reverse_mode(setup: Setup) -> Array:
    raise InputError(
        "With `min_events` and several changes the evidence has no gradient in `log_risk`. Leave `min_events` out, or"
        " give each change point a range of its own in `tau`."
    )


def _refined(spec: Spec, rows: Lifetimes, stats: Stats, recursive: bool) -> Spec | None:
    """The spec with a finer rule for the rates or for tau, if the error asks for one and it is affordable."""
    error = stats.get("quadrature_error", 0.0)
    size = rows.time.size
    if not recursive:
        return replace(spec, resolution=4 * spec.resolution) if error > 1e-6 and spec.resolution < 1024 else None
    if not error > (1e-3 if size < 50_000 else 1e-2):
        return None
    nodes = several_changes.rate_nodes(spec, size)
    coarseness = stats.get("rate_step", 0.0) * (2 if spec.order else 1)
    if (coarseness > 1.3 or spec.tau.discrete or spec.tau.known.all()) and nodes < _MOST_RATES:
        return replace(spec, rate_nodes=min(size_class(math.ceil(nodes * max(coarseness, 2.0))), _MOST_RATES))
    if (
        spec.tau.discrete
        or spec.resolution * several_changes.EXTRA_PANELS >= max(size, 8192)
        or (spec.needs_pairs and size > SLOW_ROWS)
    ):
        return None
    return replace(spec, resolution=max(4 * spec.resolution, size_class(size) // several_changes.EXTRA_PANELS // 4))


def _reweighted(log_evidence: Callable[[Setup, bool], Array], setup: Setup, weight: Array) -> Array:
    """The log evidence with other row weights, under the same priors and places."""
    rows = setup.rows._replace(weight=weight)
    return log_evidence(retabulated(setup, rows), False) + log_risk_factor(rows)


def _method_on_periods(spec: Spec, rebuild: Callable[[Spec], Model], rows: Lifetimes) -> Method:
    """The method ``exact`` for intervals and counts."""
    tau = spec.tau
    cells = spec.max_periods or 0
    refusals = {
        "the intervals overlap, or an end of `tau` lies inside one": spec.gridded is False,
        "on intervals it needs proper gamma priors and `order='any'`": (
            bool(spec.order) or not spec.proper or not spec.conjugate
        ),
        "on intervals a fixed number of several changes needs `tau_on='observed'` or known times": (
            spec.several and not spec.auto and not tau.discrete
        ),
        f"the data have more than {GRID_NUMBERS // (NODES * spec.rate_panels * (tau.count + 4)):,} distinct ends": (
            cells * NODES * spec.rate_panels * (tau.count + 4) > GRID_NUMBERS
        ),
    }

    def refined(stats: Stats) -> Model | None:
        panels = size_class(math.ceil(spec.rate_panels * stats["rate_stretch"]), 16)
        affordable = spec.rate_panels < panels <= 256 and cells * NODES * panels * (tau.count + 4) <= GRID_NUMBERS
        return rebuild(replace(spec, rate_panels=panels)) if stats["quadrature_error"] > 1e-3 and affordable else None

    recursion = on_periods if spec.dispersion is None else dispersed_counts
    return Method(
        next((reason for reason, holds in refusals.items() if holds), None),
        slow=spec.gridded is None and rows._labels.recorded != "periods" and not spec.auto,
        staged=recursion.draws,
        estimate=recursion.rough_log_evidence,
        refined=refined,
        log_evidence=recursion.log_evidence,
        status=on_periods.status,
        single=tau.count <= 1 and not spec.auto and spec.dispersion is None,
        tabulated=True,
    )


def sized_spec(spec: Spec, rows: Lifetimes) -> Spec:
    """The spec with room for concrete data.

    Rows that stand for many events need more rates than their number suggests.
    """
    if not recorded(rows):
        events = size_class(math.ceil(np.nansum(rows.weight * rows.event)))
        recursive = spec.several or not spec.closed_form
        needs_more_rates = recursive and events > max(rows.time.size, 128)
        if not needs_more_rates:
            return spec
        return replace(spec, rate_nodes=rule_size(min(events, 2**22), spec.rate_priors or (), bool(spec.order)))
    tau = spec.tau
    ends = rows._ends[rows.weight > 0]
    limits = [
        t
        for kind, entry in zip(tau.kinds, tau.entries, strict=True)
        for t in (() if entry is None else entry)
        if kind == "known" or not tau.discrete
    ]
    ends = np.union1d(0.0, ends)
    first = 0.0 if rows.entry is None else rows._ends[rows.weight > 0, 3].min()
    uncut = not spec.auto or (not limits and np.diff(ends).max() <= (ends[-1] - first) / on_periods.CUTS)
    cells = ends.size + 1 + 2 * (1 if tau.shared else tau.count) + (0 if uncut else on_periods.CUTS)
    panels = max(spec.rate_panels, 16 << int(np.searchsorted([5e3, 2e5], np.sum(rows.weight * rows.event))))
    gridded = on_one_grid(rows, limits)
    if spec.dispersion is not None and counted(rows):  # such counts cannot be added up, so each needs its own period
        is_watched = (rows.weight > 0) & (rows._exposure > 0)
        gridded &= bool(np.unique(rows.time[is_watched]).size == rows.weight[is_watched].sum())
    return replace(spec, gridded=gridded, max_periods=size_class(cells, 64), rate_panels=panels)
