"""The method ``mle`` of a change-point model: the estimate and its parametric bootstrap."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._compact import merged, one_unit_a_row
from ...data._errors import Status
from ...data._lifetimes import Lifetimes
from ...data._periods import recorded
from ...data._risk import risk_table
from ...runtime._stages import Fixed, Stages
from .._likelihood import for_rows, observe
from .._parts import Likelihood, Method, Params, Stats
from . import _interval_mle as interval_mle
from ._change_points import Setup
from ._maximum import Closed, FreeRates, Maximum, maxima
from ._target import Target
from ._tau import TauPrior


class Profile(NamedTuple):
    """What maximum likelihood needs of a family."""

    prepare: Callable[[Any, Lifetimes], Setup]  # of the spec and rows
    target: Callable[[Setup], Target]
    replicate: Callable[[Array, Params, Lifetimes], Lifetimes]  # new outcomes for the same units
    null_size: int | None  # the parameters of the hazard with no change, if there is such a hazard
    closed: Closed = lambda setup, null: None
    rates: FreeRates | None = None
    units: Callable[[Lifetimes], Lifetimes] = one_unit_a_row
    traced_units: Callable[[Lifetimes], Lifetimes] | None = None


ProfileOf: TypeAlias = Callable[[Any, Lifetimes], Profile]  # of the spec and rows


def method(profile_of: ProfileOf, spec: Any, rows: Lifetimes, *priors: TauPrior) -> Method:
    """The method ``mle`` of a family, which is refused unless every change point is known or has a range."""

    def estimate(setup: Setup) -> Params:
        best = _maxima(profile_of(setup.spec, setup.rows), setup, False)[0]
        return {**best.params, "log_likelihood": best.log_likelihood, "status": best.status}

    refusal = None if all(prior.uniform for prior in priors) else "it needs a range for tau, not a distribution"
    profile = profile_of(spec, rows)
    return Method(
        refusal,
        staged=partial(bootstrap, profile_of),
        maximum=estimate,
        units=profile.units,
        traced_units=profile.traced_units,
    )


def _maxima(profile: Profile, setup: Setup, *arguments: Any) -> tuple[Maximum, Maximum]:
    return maxima(profile.target(setup), setup, profile.closed, profile.rates, *arguments)


class _Source(NamedTuple):
    """Where the data sets of one round come from."""

    keys: Array
    params: Params
    simulated: Any  # if not, they are the data themselves
    thorough: Any  # if not, the search starts from ``params`` alone


def bootstrap(profile_of: ProfileOf, stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """Estimates from ``count`` data sets simulated at the maximum, and the test of no change from as many more.

    The first are searched from the estimate. The others get the whole search that the data get, or the test would
    reject too often.
    """
    family = Fixed(profile_of)
    size = setup.rows.time.size
    batch = int(np.clip(20_000 // size, 1, 16))
    data_source, keys = stages.call(_data, key, family, setup, Fixed(count))
    maxima_of_data = stages.map("searching", _refit, 1, batch, family, setup, data_source)
    sources = stages.call(_sources, keys, *maxima_of_data)[: 1 + _tested(profile_of(setup.spec, setup.rows), setup)]
    maxima_of_replicates = [stages.map("bootstrap", _refit, count, batch, family, setup, source) for source in sources]
    return stages.call(_summed_up, family, setup, maxima_of_data, maxima_of_replicates)


def _tested(profile: Profile, setup: Setup) -> bool:
    """Whether there is a change, and a hazard without it to test against."""
    return setup.change_points.known.size > 0 and profile.null_size is not None


def _data(key: Array, family: Fixed, setup: Setup, count: Fixed) -> tuple[_Source, Array]:
    """The source that stands for the data themselves, and the keys of the replicates."""
    profile = family.value(setup.spec, setup.rows)
    keys = jax.random.split(key, (1 + _tested(profile, setup)) * count.value).reshape(-1, count.value, *key.shape)
    target = profile.target(setup)
    tau = setup.change_points.window.mean(axis=1)
    unused = target.to_params(tau, jnp.zeros(jax.eval_shape(target.start, key, tau).shape))
    return _Source(keys[0], unused, jnp.bool_(False), jnp.bool_(True)), keys


def _sources(keys: Array, best: Maximum, no_change: Maximum) -> list[_Source]:
    """The sources of the two rounds: the estimate, and the estimate with no change."""
    best, no_change = jax.tree.map(lambda values: values[0], (best, no_change))
    unchanged = {**no_change.params, "tau": jnp.full(no_change.params["tau"].shape, jnp.inf)}
    yes = jnp.bool_(True)
    no = jnp.bool_(False)
    return [_Source(keys[0], best.params, yes, no), _Source(keys[-1], unchanged, yes, yes)]


def _refit(number: Array, family: Fixed, setup: Setup, source: _Source) -> tuple[Maximum, Maximum]:
    """Both maxima of replicate ``number``."""
    profile = family.value(setup.spec, setup.rows)
    rows = setup.rows
    simulated = profile.replicate(source.keys[number], source.params, rows)
    leaves, structure = jax.tree.flatten(simulated)
    rows = jax.tree.unflatten(
        structure, [jnp.where(source.simulated, *pair) for pair in zip(leaves, jax.tree.leaves(rows), strict=True)]
    )
    if setup.rows._labels.outcomes is not None:  # units that were recorded in periods have few distinct outcomes
        rows = merged(rows, setup.rows._labels.outcomes)
    return _maxima(profile, profile.prepare(setup.spec, rows), _tested(profile, setup), source.params, source.thorough)


def _summed_up(family: Fixed, setup: Setup, data: Any, rounds: list[tuple[Maximum, Maximum]]) -> tuple[Params, Stats]:
    """The bootstrap's estimates as draws, and the statistics of the fit and of the test."""
    profile = family.value(setup.spec, setup.rows)
    best, no_change = jax.tree.map(lambda values: values[0], data)
    draws = rounds[0][0]
    has_estimate = draws.log_likelihood > -jnp.inf
    count = draws.log_likelihood.size
    stats = {
        "estimate": best.params,
        "log_likelihood": best.log_likelihood,
        "aic": 2 * (best.size + int((~setup.change_points.known).sum())) - 2 * best.log_likelihood,
        "gradient": best.slope,
        "bootstrap_failed": jnp.sum(~has_estimate),
        "bootstrap_unconverged": jnp.sum(draws.status == Status.NOT_CONVERGED),
        "status": best.status,
    }
    if _tested(profile, setup):
        replicate_best, replicate_null = rounds[1]
        statistic = 2 * (best.log_likelihood - no_change.log_likelihood)
        replicate_statistics = 2 * (replicate_best.log_likelihood - replicate_null.log_likelihood)
        extreme = jnp.sum(replicate_statistics >= statistic - 1e-9)
        null_aic = 2 * profile.null_size - 2 * no_change.log_likelihood
        stats.update(lr_statistic=statistic, p_value=(1 + extreme) / (1 + count), aic_no_change=null_aic)
    # A replicate with no estimate is replaced by one that has; their number is reported.
    usable = jnp.nonzero(has_estimate, size=count)[0][jnp.arange(count) % jnp.maximum(has_estimate.sum(), 1)]

    def replaced(values: Array, estimate: Array) -> Array:
        return jnp.where(has_estimate.any(), values[usable], estimate[None])

    return jax.tree.map(replaced, draws.params, best.params), stats


def replicate_lifetimes(likelihood: Likelihood, key: Array, params: Params, rows: Lifetimes) -> Lifetimes:
    """New outcomes for the same units, censored and recorded as the data were."""
    limit_key, life_key = jax.random.split(key)
    middles = (
        rows._replace(time=jnp.where(rows.event > 0, rows._ends[:, :2].mean(axis=1), rows.time))
        if recorded(rows)
        else rows
    )
    limit = _censoring_times(limit_key, middles)
    likelihood, x = for_rows(likelihood, rows)
    time, event, _ = observe(likelihood, life_key, params, limit.size, limit, rows.entry, x)
    if not recorded(rows):
        return rows._replace(time=time, event=event.astype(float))
    censored = jnp.where((rows.event == 0) & (rows.weight > 0), rows.time, jnp.inf)
    order = jnp.argsort(censored)
    return interval_mle.recorded_like(rows, time, event, order[jnp.searchsorted(censored[order], limit) % order.size])


def _censoring_times(key: Array, rows: Lifetimes) -> Array:
    """A censoring time for every row.

    A censored row keeps its own, and a failed row draws a later one from the Kaplan-Meier estimate of the censoring.
    """
    table = risk_table(rows._replace(event=1 - jnp.minimum(rows.event, 1.0)).with_log_risk(None))
    # A unit that fails at a censoring time is not at risk of being censored then.
    exposed = table.jumps + table.at_risk[table.cell(table.knots)]
    cumulative = jnp.cumsum(-jnp.log1p(-jnp.minimum(table.jumps / jnp.maximum(exposed, 1e-300), 1 - 1e-15)))
    before = jnp.append(0.0, cumulative)[jnp.searchsorted(table.knots, rows.time)]
    reached = jnp.searchsorted(cumulative, before + jax.random.exponential(key, rows.time.shape))
    return jnp.where(rows.event > 0, jnp.append(table.knots, jnp.inf)[reached], rows.time)
