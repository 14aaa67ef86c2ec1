"""The parts that the step, Weibull and event models offer, and which of their methods can run."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...data._checks import refuse_events_at_zero
from ...data._errors import InputError
from ...data._lifetimes import Events, Lifetimes
from ...data._padding import compact, size_class
from ...data._periods import counted, on_one_grid, recorded
from .._model import Model
from .._parts import Likelihood, Method, Parts, Stats
from .._priors import argument
from ..changepoint import _mle as mle, _sweeps as sweeps
from ..changepoint._interval_mle import replicate_counts
from ..changepoint._places import ORDERS, Setup
from ..changepoint._target import Target, bind, density
from ..changepoint._tau import TauPrior
from . import _exact as exact, _gibbs as gibbs, _gridded as gridded, _posterior as posterior
from ._coordinates import coordinates
from ._count import UNKNOWN_NUMBER
from ._likelihood import likelihood
from ._mle import closed, one_event_a_row, replicate_events
from ._rate_grid import NODES
from ._spec import Spec
from ._summary import summary

EXACT_ROWS = 20_480  # the recursion over several changes is quadratic in the distinct times
AUTO_ROWS = 2_560
GRID_NUMBERS = 2**27  # cells times rates times changes, for the exact method on periods


def likelihood_of(spec: Spec) -> Likelihood:
    return likelihood(spec.tau.boundary, spec.shaped, changes=spec.tau.count > 0)


def parts_of(spec: Spec, rebuild: Callable[[Spec], Model]) -> Parts:
    def without_change() -> Model:
        first = spec.rate_priors and spec.rate_priors[:1]
        return rebuild(replace(spec, tau=TauPrior(None, 0), rate_priors=first, ratio_prior=None, sign=0))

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
        data_type=Events if spec.process else Lifetimes,
        covariates=True,
        check=partial(_check_weibull, spec) if spec.shaped else None,
        sized=lambda rows, at: rebuild(_sized(spec, rows) if recorded(rows) and spec.plain(rows) else spec),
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
    samplers = {
        "gibbs": sweeps.gibbs(
            target, gibbs.update, None if spec.conjugate or recorded(rows) else "it needs gamma priors on the rates"
        ),
        "hmc-gibbs": sweeps.hmc_gibbs(target),
    }
    replicate = partial(mle.replicate_lifetimes, likelihood_of(spec))
    profile = mle.Profile(posterior.prepare, target, replicate, 1 + spec.shaped + len(rows.covariate_names), closed)
    if counted(rows):
        profile = profile._replace(replicate=partial(replicate_counts, likelihood_of(spec)), units=compact)
    elif spec.process:
        profile = profile._replace(replicate=replicate_events, units=one_event_a_row)
    others = samplers if rows.covariates is None else dict(reversed(samplers.items()))
    others["mle"] = mle.method(profile, spec.tau)
    if spec.auto:
        others = dict.fromkeys(others, Method("it needs a fixed number of changes"))
    return others if spec.shaped else {"exact": _exact_method(spec, rebuild, rows), **others}


def _exact_method(spec: Spec, rebuild: Callable[[Spec], Model], rows: Lifetimes) -> Method:
    size, several = rows.time.size, spec.segments > 2
    if not spec.plain(rows):
        return Method("it needs gamma priors on the rates, a uniform or known tau, and no ratio prior or covariates")
    if recorded(rows):
        return _gridded_method(spec, rebuild, rows)
    if spec.sign and several:
        return Method("ordered rates have no product form with more than one change")
    if spec.several and size > EXACT_ROWS:
        return Method(f"several changes cost the square of the distinct rows, of which the limit is {EXACT_ROWS:,}")

    def refined(stats: Stats) -> Model | None:
        rough = stats.get("quadrature_error", 0.0) > (1e-3 if several else 1e-6)
        affordable = spec.resolution < (16 if several else 1024) and not (several and size > AUTO_ROWS)
        return rebuild(replace(spec, resolution=4 * spec.resolution)) if rough and affordable else None

    cheap = size <= (AUTO_ROWS if not spec.several else 512 if spec.tau.discrete else 128)
    return Method(
        slow=spec.several and size > AUTO_ROWS and not spec.auto,
        direct=exact.draws,
        refined=refined,
        log_evidence=exact.log_evidence,
        reweighted=exact.reweighted_log_evidence if cheap and spec.proper else None,
    )


def _gridded_method(spec: Spec, rebuild: Callable[[Spec], Model], rows: Lifetimes) -> Method:
    tau, cells = spec.tau, spec.max_periods or 0
    refusals = {
        "the intervals overlap, or an end of `tau` lies inside one": spec.gridded is False,
        "on intervals it needs proper priors and `order='any'`": bool(spec.sign) or not spec.proper,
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
    """For concrete interval data."""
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
