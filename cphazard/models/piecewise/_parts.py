"""The parts that the step, Weibull and event models offer, and which of their methods can run."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...data._checks import refuse_events_at_zero
from ...data._errors import InputError
from ...data._lifetimes import Events, Lifetimes
from .._model import Model
from .._parts import Likelihood, Method, Parts, Stats
from .._priors import argument
from ..changepoint import _mle as mle, _sweeps as sweeps
from ..changepoint._places import ORDERS, Setup
from ..changepoint._target import Target, bind, density
from ..changepoint._tau import TauPrior
from . import _exact as exact, _gibbs as gibbs, _posterior as posterior
from ._coordinates import coordinates
from ._count import UNKNOWN_NUMBER
from ._likelihood import likelihood
from ._mle import closed, one_event_a_row, replicate_events
from ._spec import Spec
from ._summary import summary

EXACT_ROWS = 20_480  # the recursion over several changes is quadratic in the distinct times
AUTO_ROWS = 2_560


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
    )


def target(setup: Setup) -> Target:
    return bind(
        setup,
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
        "gibbs": sweeps.gibbs(target, gibbs.update, None if spec.conjugate else "it needs gamma priors on the rates"),
        "hmc-gibbs": sweeps.hmc_gibbs(target),
    }
    replicate = partial(mle.replicate_lifetimes, likelihood_of(spec))
    profile = mle.Profile(posterior.prepare, target, replicate, 1 + spec.shaped + len(rows.covariate_names), closed)
    if spec.process:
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
