"""The exact posterior of counts that vary more than Poisson's: the recursion on periods, once for each dispersion.

Given its dispersion a negative binomial count depends on one rate, so the same rule over the rates serves. The first
round keeps only the sums. The tables are made again for those dispersions that have draws, one at a time.

Axes: ``value`` is a dispersion of the prior, and ``count`` a number of changes from 0.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ....kernels._counts import log_rising
from ....kernels._select import choose_many
from ....kernels._special import log_sum_exp
from ....runtime._stages import TRACED, Fixed, Stages
from ..._dispersion import Dispersion
from ..._parts import Params, Stats
from ...changepoint._change_points import Setup
from .._counts import PRIOR_FACTORS, count_stats
from . import _periods as on_periods
from ._periods import Layout, Starts

_BATCH = 256  # draws
_NEGLIGIBLE = np.log(1e-9)  # a posterior probability that no other scale of the rates' prior could make matter


class _Sums(NamedTuple):
    """For each dispersion, the log evidences without its prior."""

    joint: Float[Array, "value count"]  # with the prior of the number of changes
    none: Float[Array, " value"]
    error: Float[Array, " value"]  # of the rule over the rates
    stretch: Float[Array, " value"]


class _Plan(NamedTuple):
    """The draws, sorted by their dispersion and then by their number of changes."""

    starts: Starts
    values: Int[Array, " value"]  # those that have draws come first
    first: Int[Array, " value"]  # the place of each one's first draw; and one more


def _prior(setup: Setup) -> Dispersion:
    return setup.spec.dispersion


def _under(setup: Setup, data: Layout, value: Array) -> Layout:
    """The cells under the dispersion of this number."""
    variance = jnp.asarray(_prior(setup).values)[value] ** 2
    constant = data.log_constant + log_rising(data.periods.events, variance).sum()
    periods = replace(data.periods, variance=jnp.full_like(data.periods.width, variance))
    return data._replace(periods=periods, log_constant=constant)


def _sums_of(setup: Setup, data: Layout, value: Array, factor: Array | float = 1.0) -> _Sums:
    forward, joint, none = on_periods.summed(setup, _under(setup, data, value), factor)
    return _Sums(joint, none, forward.grid.error, forward.grid.stretch)


def _blank(setup: Setup) -> tuple[_Sums, Array]:
    """Sums that are still to be made, and the dispersions in their own order."""
    size = len(_prior(setup).values)
    nothing = jnp.full(size, -jnp.inf)
    return _Sums(
        jnp.full((size, setup.spec.segments), -jnp.inf), nothing, jnp.zeros(size), jnp.zeros(size)
    ), jnp.arange(size)


def _sum_one(turn: Array, sums: _Sums, setup: Setup, data: Layout, order: Array, factor: Array) -> _Sums:
    found = _sums_of(setup, data, order[turn], factor)
    return _Sums(*(values.at[order[turn]].set(one) for values, one in zip(sums, found, strict=True)))


def _summed(
    stages: Stages, setup: Setup, data: Layout, factor: float, chosen: tuple[Array, Array] | None = None
) -> _Sums:
    """The sums for all dispersions, or for the first so many of an order."""
    blank, order = stages.call(_blank, setup)
    order, count = (order, len(_prior(setup).values)) if chosen is None else chosen
    return stages.loop("summing over the change points", _sum_one, count, blank, setup, data, order, np.float64(factor))


def _with_prior(setup: Setup, sums: _Sums) -> Float[Array, "value count"]:
    return sums.joint + np.log(_prior(setup).chances)[:, None]


def _total(setup: Setup, sums: _Sums) -> Array:
    return log_sum_exp(_with_prior(setup, sums).ravel())


def _log_posterior(setup: Setup, sums: _Sums) -> Float[Array, " value"]:
    return log_sum_exp(_with_prior(setup, sums)) - _total(setup, sums)


def _those_that_matter(setup: Setup, sums: _Sums) -> tuple[Array, Array]:
    """The dispersions from the likeliest on, and how many of them can matter."""
    log_posterior = _log_posterior(setup, sums)
    return jnp.argsort(-log_posterior), jnp.sum(log_posterior > _NEGLIGIBLE)


def log_evidence(setup: Setup) -> Array:
    return rough_log_evidence(TRACED, setup, 0)


def rough_log_evidence(stages: Stages, setup: Setup, count: int) -> Array:
    return stages.call(_total, setup, _summed(stages, setup, stages.call(on_periods.layout, setup), 1.0))


def draws(stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """``count`` independent draws, and the evidence."""
    data = stages.call(on_periods.layout, setup)
    sums = _summed(stages, setup, data, 1.0)
    chosen = stages.call(_those_that_matter, setup, sums)
    others = [_summed(stages, setup, data, factor, chosen) for factor in PRIOR_FACTORS[1:] if setup.spec.auto]
    stats = stages.call(_statistics, setup, data, sums, others)
    plan, turns, blank = stages.call(_planned, key, setup, sums, Fixed(count))
    return stages.loop("drawing", _draw_under_one, turns, blank, setup, data, plan), stats


def _statistics(setup: Setup, data: Layout, sums: _Sums, others: list[_Sums]) -> Stats:
    log_posterior = _log_posterior(setup, sums)
    matters = log_posterior > _NEGLIGIBLE
    stats = {
        "log_evidence": _total(setup, sums),
        "log_evidence_no_change": log_sum_exp(sums.none + np.log(_prior(setup).chances)),
        "status": data.status,
        "quadrature_error": jnp.max(sums.error * matters),
        "rate_stretch": jnp.max(sums.stretch * matters),
    }
    if not setup.spec.auto:
        return stats
    by_count = [jax.nn.softmax(log_sum_exp(_with_prior(setup, one), axis=0)) for one in (sums, *others)]
    return {**stats, **count_stats(setup.spec, on_periods.log_volumes(data.log_measure) > -jnp.inf, by_count)}


def _planned(key: Array, setup: Setup, sums: _Sums, count: Fixed) -> tuple[_Plan, Array, Params]:
    """The plan, the number of dispersions that have draws, and room for the draws."""
    spec = setup.spec
    size = len(_prior(setup).values)
    choice_key, place_key = jax.random.split(key)
    choice = choose_many(jax.random.uniform(choice_key, (count.value,)), _with_prior(setup, sums).ravel())
    order = jnp.argsort(choice)
    value, changes = jnp.divmod(choice[order], spec.segments)
    first = jnp.searchsorted(value, np.arange(size + 1))
    has_draws = jnp.diff(first) > 0
    starts = Starts(order, jax.random.split(place_key, count.value), changes)
    blank = {
        "tau": jnp.zeros((count.value, spec.tau.count)),
        "rate": jnp.zeros((count.value, spec.segments)),
        "dispersion": jnp.asarray(_prior(setup).values)[choice // spec.segments],
        **({"changes": choice % spec.segments} if spec.auto else {}),
    }
    return _Plan(starts, jnp.argsort(-1 * has_draws), first), has_draws.sum(), blank


def _draw_under_one(turn: Array, found: Params, setup: Setup, data: Layout, plan: _Plan) -> Params:
    """The draws so far, with those of one more dispersion in their places."""
    value = plan.values[turn]
    data = _under(setup, data, value)
    forward = on_periods.summed(setup, data)[0]
    first = plan.first[value]
    stop = plan.first[value + 1]
    size = min(_BATCH, plan.starts.order.size)

    def draw_batch(batch: Array, found: Params) -> Params:
        numbers = jnp.minimum(first + batch * size + np.arange(size), stop - 1)
        drawn = jax.vmap(lambda number: on_periods.draw(number, setup, data, forward, plan.starts))(numbers)
        places = plan.starts.order[numbers]
        return {**found, **{name: found[name].at[places].set(drawn[name]) for name in ("tau", "rate")}}

    return lax.fori_loop(0, -((first - stop) // size), draw_batch, found)
