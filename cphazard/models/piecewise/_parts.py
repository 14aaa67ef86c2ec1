"""The parts that the step, Weibull and event models offer, and which of their methods can run."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from ...data._checks import refuse_events_at_zero
from ...data._compact import compact
from ...data._errors import InputError
from ...data._events import Events
from ...data._lifetimes import Lifetimes
from ...data._periods import counted, recorded
from ...kernels._hamiltonian import Hamiltonian
from .._dispersion import need_counts, with_prior_dispersion
from .._likelihood import completed, dispersed
from .._model import Model
from .._parts import Baseline, Chain, Likelihood, Method, Params, Parts
from .._priors import NumPyroPrior, argument
from ..changepoint import _mle as mle, _sweeps as sweeps
from ..changepoint._block import continuous
from ..changepoint._change_points import Setup
from ..changepoint._interval_mle import replicate_counts
from ..changepoint._target import Target, bind, density, draw_from_prior
from ..changepoint._tau import TauPrior
from . import _posterior as posterior
from ._likelihood import likelihood
from ._mle import FREE_RATES, closed, events_apart, one_event_a_row, replicate_events
from ._rate_order import RateOrder
from ._spec import Spec
from ._summary import summary
from .exact._methods import exact_method, sized_spec
from .samplers import _count_chain as count_chain, _gibbs as gibbs, _product_space as product_space
from .samplers._coordinates import coordinates
from .samplers._joint_move import has_joint_move, joint_move, with_guide
from .samplers._unknown_count import UNKNOWN_NUMBER, prior_draw as unknown_count_draw


def likelihood_of(spec: Spec) -> Likelihood:
    return dispersed(likelihood(spec.tau.boundary, spec.is_weibull, changes=spec.tau.count > 0), spec.dispersion)


def parts_of(spec: Spec, rebuild: Callable[[Spec], Model]) -> Parts:
    """The model's parts. ``rebuild`` makes a model of the same class from another spec."""

    def without_change() -> Model:
        first = spec.rate_priors and spec.rate_priors[:1]
        return rebuild(replace(spec, tau=TauPrior(None, 0), rate_priors=first, ratio_prior=None, order=RateOrder(())))

    def with_changes(count: int) -> Model:
        tau = TauPrior(
            spec.tau.argument() if count else None, count, spec.tau.on, spec.tau.boundary, spec.tau.min_events
        )
        return rebuild(replace(spec, tau=tau, changes_prior=None, order=RateOrder(spec.order.signs[:count])))

    has_numpyro_prior = any(isinstance(prior, NumPyroPrior) for prior in spec.priors)
    has_free_tau = spec.segments <= 2 and spec.tau.uniform and not spec.tau.discrete and not spec.tau.min_events
    not_summable = _not_summable(spec)
    return Parts(
        likelihood=likelihood_of(spec),
        arguments=partial(_arguments, spec),
        prepare=partial(posterior.prepare, spec),
        methods=partial(_methods, spec, rebuild),
        summary=summary(spec),
        density=UNKNOWN_NUMBER if spec.auto else density(target, tabulated=not spec.is_weibull),
        continuous=None if spec.auto else continuous(posterior.prepare, target, likelihood_of(spec)),
        prior_draw=_prior_draw,
        target=target,
        not_summable=not_summable,
        completed=None if spec.dispersion is None else _completed,
        fixed=posterior.fixed,
        proper=spec.proper,
        without_change=without_change if spec.segments > 1 and not spec.auto else None,
        with_changes=with_changes if spec.auto else None,
        baseline=_baseline(spec),
        unconstrained=has_free_tau and not spec.order and spec.conjugate and not has_numpyro_prior,
        data_type=Events if spec.process else Lifetimes,
        covariates=not spec.process,
        check=partial(_check_weibull, spec) if spec.is_weibull else partial(need_counts, spec.dispersion),
        sized=lambda rows, at: rebuild(sized_spec(spec, rows) if spec.only_steps(rows) else spec),
    )


def _not_summable(spec: Spec) -> str | None:
    if spec.auto:
        return "it needs a fixed number of changes; log_evidence sums over their number"
    return None if spec.dispersion is None else "it is for Poisson counts; log_evidence allows for `dispersion`"


def _prior_draw(key: Array, setup: Setup) -> tuple[Params, Array]:
    params, is_found = unknown_count_draw(key, setup) if setup.spec.auto else draw_from_prior(target, key, setup)
    return with_prior_dispersion(key, setup.spec.dispersion, params), is_found


def _completed(key: Array, setup: Setup, params: Params) -> Params:
    """A draw with its dispersion, which the samplers sum out."""
    return completed(key, likelihood_of(setup.spec), params, setup.rows)


def _completing(method: Method) -> Method:
    """The sampler, with the dispersion in each of its draws."""

    def chain(setup: Setup, hamiltonian: Hamiltonian) -> Chain:
        assert method.chain is not None
        plain = method.chain(setup, hamiltonian)
        return plain._replace(draw=lambda key, state: _completed(key, setup, plain.draw(key, state)))

    return method if method.chain is None else method._replace(chain=chain, single=False)


def target(setup: Setup) -> Target:
    """The posterior of tau and theta, for the samplers."""
    return bind(
        setup,
        likelihood_of(setup.spec),
        to_params=posterior.to_params,
        to_theta=posterior.to_theta,
        log_jacobian=posterior.log_jacobian,
        log_likelihood=posterior.log_likelihood,
        log_prior=posterior.log_prior,
        prior_draw=posterior.prior_draw,
        start=gibbs.start,
        coordinates=coordinates,
        tau_likelihood=posterior.tau_likelihood,
        admits=posterior.admits,
        log_admitted=posterior.log_admitted,
        rescaled=posterior.rescaled,
        in_order=posterior.arranged_rates if setup.spec.rates_are_alike and not setup.spec.order.is_mixed else None,
    )


def _baseline(spec: Spec) -> Baseline:
    return Baseline(
        target=(lambda setup: product_space.counted(setup, target(setup))) if spec.auto else target,
        refusal=product_space.refusal(spec) if spec.auto else None,
        not_accelerated=spec.tau.not_accelerated,
        has_default_level=spec.rate_priors is None,
        keeps_covariates=bool(spec.varying),
        coef_prior=spec.coef_prior,
        tally=partial(product_space.tally, spec) if spec.auto else None,
    )


def _methods(spec: Spec, rebuild: Callable[[Spec], Model], rows: Lifetimes) -> dict[str, Method]:
    """The methods for these rows, best first."""
    offered = _methods_without_dispersion(spec, rebuild, rows)
    if spec.dispersion is None:
        return offered
    no_maximum = Method("with `dispersion` the model has only Bayesian methods")
    return {**{name: _completing(method) for name, method in offered.items()}, "mle": no_maximum}


def _methods_without_dispersion(spec: Spec, rebuild: Callable[[Spec], Model], rows: Lifetimes) -> dict[str, Method]:
    together = sweeps.JointMove(with_guide, joint_move) if has_joint_move(spec, rows) else None
    refusal = None if spec.conjugate or recorded(rows) else "it needs gamma priors on the rates"
    samplers = {
        "gibbs": sweeps.gibbs(target, gibbs.update, refusal, together)._replace(single=not spec.is_weibull),
        "hmc-gibbs": sweeps.hmc_gibbs(target, joint_move=together),
    }
    others = samplers if rows.covariates is None else dict(reversed(samplers.items()))
    others["mle"] = mle.method(_profile, spec, rows, spec.tau)
    if spec.auto:
        others = dict.fromkeys(others, Method("it needs a fixed number of changes"))
        if rows.covariates is not None or spec.gridded is False:
            return {
                **others,
                "hmc-gibbs": count_chain.method(target, spec),
                "exact": exact_method(spec, rebuild, rows),
            }
    return others if spec.is_weibull else {"exact": exact_method(spec, rebuild, rows), **others}


def _profile(spec: Spec, rows: Lifetimes) -> mle.Profile:
    """What maximum likelihood needs, with replicates of the same kind as the rows."""
    replicate = partial(mle.replicate_lifetimes, likelihood_of(spec))
    size = 1 + spec.is_weibull + len(rows.covariate_names)
    profile = mle.Profile(posterior.prepare, target, replicate, size, closed, FREE_RATES)
    if counted(rows):
        return profile._replace(replicate=partial(replicate_counts, likelihood_of(spec)), units=compact)
    if spec.process:
        return profile._replace(replicate=replicate_events, units=one_event_a_row, traced_units=events_apart)
    return profile


def _arguments(spec: Spec) -> dict[str, Any]:
    """The keywords that build the model again."""
    priors = [prior.argument() for prior in spec.rate_priors or ()]
    shared = {
        "changes": "auto" if spec.auto else spec.tau.count,
        "order": spec.order.argument(),
        "rate_prior": priors[0] if len(priors) == 1 else priors or None,
        **spec.tau.arguments(),
        "coef_prior": argument(spec.coef_prior),
        "min_events": spec.tau.min_events or None,
    }
    if spec.is_weibull:
        return {**shared, "shape_prior": argument(spec.shape_prior)}
    return {
        **shared,
        "ratio_prior": argument(spec.ratio_prior),
        "segment_effects": (spec.varying if isinstance(spec.varying, bool) else list(spec.varying)) or None,
        "changes_prior": np.asarray(spec.changes_prior).tolist() if spec.auto else None,
        **({} if spec.dispersion is None else {"dispersion": spec.dispersion.argument()}),
    }


def _check_weibull(spec: Spec, rows: Lifetimes) -> None:
    """Refuse data on which a Weibull has no posterior."""
    refuse_events_at_zero(rows, "A Weibull hazard is 0 or infinite at time 0")
    vague = spec.shape_prior is not None and not spec.shape_prior.proper
    if vague and np.unique(rows.time[rows.event * rows.weight > 0]).size < 3:
        raise InputError(
            "The posterior is improper: an improper shape prior needs at least three distinct event times. "
            "Use a proper one (leave out `shape_prior`)."
        )
