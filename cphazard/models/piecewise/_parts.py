"""The parts that the step, Weibull and event models offer, and which of their methods can run."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from ...data._checks import refuse_events_at_zero
from ...data._errors import InputError
from ...data._events import Events
from ...data._lifetimes import Lifetimes
from ...data._padding import compact, size_class
from ...data._periods import counted, on_one_grid, recorded
from ...data._risk import tabulate
from .._model import Model
from .._parts import Likelihood, Method, Parts, Stats
from .._priors import NumPyroPrior, argument
from ..changepoint import _mle as mle, _sweeps as sweeps
from ..changepoint._interval_mle import replicate_counts
from ..changepoint._places import ORDERS, Setup
from ..changepoint._target import Target, bind, density
from ..changepoint._tau import TauPrior
from . import (
    _count_chain as count_chain,
    _exact as exact,
    _gibbs as gibbs,
    _gridded as gridded,
    _posterior as posterior,
    _several as several,
)
from ._coordinates import coordinates
from ._count import UNKNOWN_NUMBER
from ._leap import guided, leap, leaps
from ._likelihood import likelihood
from ._mle import FREE_RATES, closed, one_event_a_row, replicate_events
from ._rate_grid import NODES
from ._rate_rule import rule_size
from ._spec import Spec
from ._summary import summary

PAIR_ROWS = 20_480
SLOW_ROWS = 2_560
_MOST_RATES = 8192
GRID_NUMBERS = 2**27  # cells times rates times changes, for the exact method on periods


def likelihood_of(spec: Spec) -> Likelihood:
    return likelihood(spec.tau.boundary, spec.shaped, changes=spec.tau.count > 0)


def parts_of(spec: Spec, rebuild: Callable[[Spec], Model]) -> Parts:
    def without_change() -> Model:
        first = spec.rate_priors and spec.rate_priors[:1]
        return rebuild(replace(spec, tau=TauPrior(None, 0), rate_priors=first, ratio_prior=None, sign=0))

    def with_changes(count: int) -> Model:
        tau = TauPrior(spec.tau.argument() if count else None, count, spec.tau.on, spec.tau.boundary)
        return rebuild(replace(spec, tau=tau, changes_prior=None))

    return Parts(
        likelihood_of(spec),
        partial(_arguments, spec),
        partial(posterior.prepare, spec),
        partial(_methods, spec, rebuild),
        summary(spec),
        density=UNKNOWN_NUMBER if spec.auto else density(target),
        target=target,
        fixed=posterior.fixed,
        proper=spec.proper,
        without_change=without_change if spec.segments > 1 and not spec.auto else None,
        with_changes=with_changes if spec.auto else None,
        unconstrained=not spec.sign
        and spec.segments <= 2
        and spec.tau.uniform
        and spec.conjugate
        and not spec.tau.discrete
        and not any(isinstance(prior, NumPyroPrior) for prior in spec.priors),
        data_type=Events if spec.process else Lifetimes,
        covariates=True,
        check=partial(_check_weibull, spec) if spec.shaped else None,
        sized=lambda rows, at: rebuild(_sized(spec, rows) if spec.only_steps(rows) else spec),
    )


def target(setup: Setup) -> Target:
    return bind(
        setup,
        likelihood_of(setup.spec),
        public=posterior.public,
        private=posterior.private,
        log_jacobian=posterior.log_jacobian,
        log_likelihood=posterior.log_likelihood,
        log_prior=posterior.log_prior,
        prior_draw=posterior.prior_draw,
        start=gibbs.start,
        coordinates=coordinates,
        gain=posterior.gain,
        admits=posterior.admits,
        log_admitted=posterior.log_admitted,
    )


def _methods(spec: Spec, rebuild: Callable[[Spec], Model], rows: Lifetimes) -> dict[str, Method]:
    jump = sweeps.Leap(guided, leap) if leaps(spec, rows) else None
    refusal = None if spec.conjugate or recorded(rows) else "it needs gamma priors on the rates"
    samplers = {
        "gibbs": sweeps.gibbs(target, gibbs.update, refusal, jump),
        "hmc-gibbs": sweeps.hmc_gibbs(target, leap=jump),
    }
    others = samplers if rows.covariates is None else dict(reversed(samplers.items()))
    others["mle"] = mle.method(_profile, spec, rows, spec.tau)
    if spec.auto:
        others = dict.fromkeys(others, Method("it needs a fixed number of changes"))
        if rows.covariates is not None:
            return {
                **others,
                "hmc-gibbs": count_chain.method(target, spec),
                "exact": _exact_method(spec, rebuild, rows),
            }
    return others if spec.shaped else {"exact": _exact_method(spec, rebuild, rows), **others}


def _profile(spec: Spec, rows: Lifetimes) -> mle.Profile:
    replicate, size = partial(mle.replicate_lifetimes, likelihood_of(spec)), 1 + spec.shaped + len(rows.covariate_names)
    profile = mle.Profile(posterior.prepare, target, replicate, size, closed, FREE_RATES)
    if counted(rows):
        return profile._replace(replicate=partial(replicate_counts, likelihood_of(spec)), units=compact)
    return profile._replace(replicate=replicate_events, units=one_event_a_row) if spec.process else profile


def _exact_method(spec: Spec, rebuild: Callable[[Spec], Model], rows: Lifetimes) -> Method:
    size, known = rows.time.size, spec.tau.known.all()
    if not spec.only_steps(rows):
        return Method("it needs a uniform or known tau, and no ratio prior or covariates")
    if recorded(rows):
        return _gridded_method(spec, rebuild, rows)
    if spec.strict and not spec.closed_form:
        return Method("with these priors or this order it needs every prior to be proper")
    if spec.strict and spec.several and size > PAIR_ROWS:
        return Method(f"under an improper prior several changes cost the square of the rows, up to {PAIR_ROWS:,}")
    recursive = spec.several or spec.auto or not spec.closed_form
    log_evidence = (several if recursive else exact).log_evidence
    cheap = size <= (SLOW_ROWS if not spec.several else 512 if spec.tau.discrete else 128)
    method = Method(
        slow=not spec.auto
        and (not spec.conjugate or (recursive and size > SLOW_ROWS and (spec.strict or bool(spec.sign)))),
        refined=lambda stats: (finer := _refined(spec, rows, stats, recursive)) and rebuild(finer),
        log_evidence=log_evidence,
        reweighted=partial(_reweighted, log_evidence) if cheap and spec.proper and spec.closed_form else None,
    )
    if recursive and known:
        return method._replace(direct=several.draws_given_tau, log_evidence=several.log_evidence_given_tau)
    return method._replace(staged=several.draws) if recursive else method._replace(direct=exact.draws)


def _refined(spec: Spec, rows: Lifetimes, stats: Stats, recursive: bool) -> Spec | None:
    """With a finer rule for the rates or for tau, if the error asks for one and it is affordable."""
    error, size = stats.get("quadrature_error", 0.0), rows.time.size
    if not recursive:
        return replace(spec, resolution=4 * spec.resolution) if error > 1e-6 and spec.resolution < 1024 else None
    if not error > (1e-3 if size < 50_000 else 1e-2):
        return None
    nodes, coarseness = several.rate_nodes(spec, size), stats.get("rate_step", 0.0) * (2 if spec.sign else 1)
    if (coarseness > 1.3 or spec.tau.discrete or spec.tau.known.all()) and nodes < _MOST_RATES:
        return replace(spec, rate_nodes=min(size_class(math.ceil(nodes * max(coarseness, 2.0))), _MOST_RATES))
    if (
        spec.tau.discrete
        or spec.resolution * several.EXTRA_PANELS >= max(size, 8192)
        or (spec.strict and size > SLOW_ROWS)
    ):
        return None
    return replace(spec, resolution=max(4 * spec.resolution, size_class(size) // several.EXTRA_PANELS // 4))


def _reweighted(log_evidence: Callable[[Setup, bool], Array], setup: Setup, weight: Array) -> Array:
    """The log evidence with other row weights, under the same priors and places."""
    track = setup.places.tracks[0]
    table = tabulate(track.grid, setup.rows.event, weight)
    exposure = table.at_risk * (track.high - table.knots)
    track = track._replace(table=table, events=setup.spec.tau.place_events(table), cell_exposure=exposure)
    return log_evidence(setup._replace(places=replace(setup.places, tracks=(track,))), False)


def _gridded_method(spec: Spec, rebuild: Callable[[Spec], Model], rows: Lifetimes) -> Method:
    tau, cells = spec.tau, spec.max_periods or 0
    refusals = {
        "the intervals overlap, or an end of `tau` lies inside one": spec.gridded is False,
        "on intervals it needs proper gamma priors and `order='any'`": (
            bool(spec.sign) or not spec.proper or not spec.conjugate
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

    return Method(
        next((reason for reason, holds in refusals.items() if holds), None),
        slow=spec.gridded is None and rows._labels.recorded != "periods" and not spec.auto,
        direct=gridded.draws,
        refined=refined,
        log_evidence=gridded.log_evidence,
    )


def _sized(spec: Spec, rows: Lifetimes) -> Spec:
    """For concrete data. Rows that stand for many events need more rates than their number suggests."""
    if not recorded(rows):
        events, recursive = (
            size_class(math.ceil(np.nansum(rows.weight * rows.event))),
            spec.several or not spec.closed_form,
        )
        more = recursive and events > max(rows.time.size, 128)
        return (
            replace(spec, rate_nodes=rule_size(min(events, 2**22), spec.rate_priors or (), bool(spec.sign)))
            if more
            else spec
        )
    tau, ends = spec.tau, rows._ends[rows.weight > 0]
    limits = [
        t
        for kind, entry in zip(tau.kinds, tau.entries, strict=True)
        for t in (() if entry is None else entry)
        if kind == "known" or not tau.discrete
    ]
    ends = np.union1d(0.0, ends)
    first = 0.0 if rows.entry is None else rows._ends[rows.weight > 0, 3].min()
    uncut = not spec.auto or (not limits and np.diff(ends).max() <= (ends[-1] - first) / gridded.CUTS)
    cells = ends.size + 1 + 2 * (1 if tau.shared else tau.count) + (0 if uncut else gridded.CUTS)
    panels = max(spec.rate_panels, 16 << int(np.searchsorted([5e3, 2e5], np.sum(rows.weight * rows.event))))
    return replace(spec, gridded=on_one_grid(rows, limits), max_periods=size_class(cells, 64), rate_panels=panels)


def _arguments(spec: Spec) -> dict[str, Any]:
    priors = [prior.argument() for prior in spec.rate_priors or ()]
    shared = {
        "changes": "auto" if spec.auto else spec.tau.count,
        "order": ORDERS[spec.sign],
        "rate_prior": priors[0] if len(priors) == 1 else priors or None,
        **spec.tau.arguments(),
        "coef_prior": argument(spec.coef_prior),
    }
    if spec.shaped:
        return {**shared, "shape_prior": argument(spec.shape_prior)}
    return {
        **shared,
        "ratio_prior": argument(spec.ratio_prior),
        "segment_effects": (spec.varying if isinstance(spec.varying, bool) else list(spec.varying)) or None,
        "changes_prior": np.asarray(spec.changes_prior).tolist() if spec.auto else None,
    }


def _check_weibull(spec: Spec, rows: Lifetimes) -> None:
    refuse_events_at_zero(rows, "A Weibull hazard is 0 or infinite at time 0")
    vague = spec.shape_prior is not None and not spec.shape_prior.proper
    if vague and np.unique(rows.time[rows.event * rows.weight > 0]).size < 3:
        raise InputError(
            "The posterior is improper: an improper shape prior needs at least three distinct event times. "
            "Use a proper one (leave out `shape_prior`)."
        )
