"""The rates of given segments, on a rule over the log rate: their order, their evidence and their draws.

Rates that must be in order form a Markov chain over the segments, so they are filtered forwards and sampled backwards.
``sign`` is 1 where the rate falls, -1 where it rises and 0 for either. The axis ``rate`` is a node of the rule.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ....kernels._select import choose_cell, point_in_cell
from ....kernels._special import log_add, log_sum_exp
from ...changepoint._change_points import Setup
from .._rate_order import RateOrder
from ._rate_rule import RateRule, log_prior_density

_NOTHING = -1e300


def _log_own_share(log_mass: Float[Array, "... rate"], sign: int) -> Array:
    """How much of each node's mass belongs to the integral that ends at the node.

    A half is right to second order only, and far too much where the data contradict the order, so that the mass falls
    steeply. This share makes the sum exact for an exponential, and to first order in the curvature of its logarithm.
    """
    padded = jnp.pad(jnp.maximum(log_mass, _NOTHING), [(0, 0)] * (log_mass.ndim - 1) + [(1, 1)], "edge")
    below = padded[..., :-2]
    here = padded[..., 1:-1]
    above = padded[..., 2:]
    fall = sign * (below - above) / 2
    bend = jnp.clip(below - 2 * here + above, -2.0, 2.0)
    slope = jnp.clip(jnp.abs(fall), 0.05, 1e12)
    tail = jnp.exp(-slope) / -jnp.expm1(-slope)
    share = 1 / slope - tail + bend * (1 / slope**3 - tail * (1 + tail) * (0.5 + tail))
    share = 0.5 + (share - 0.5) * jnp.minimum(jnp.abs(fall) / 0.05, 1.0)
    # The first node stands for all lower rates, so neither it nor the next has a slope.
    rough = np.arange(here.shape[-1]).reshape((1,) * (here.ndim - 1) + (-1,)) < 2
    return jnp.log(jnp.where(rough, 0.5, jnp.where(fall > 0, share, 1 - share)))


def _at_change(work: Callable[[int], Array], order: RateOrder, change: Any) -> Array:
    """``work`` of the sign at this change."""
    if not order.is_mixed:
        return work(order.sign)
    distinct, branch = np.unique(order.signs, return_inverse=True)
    return lax.switch(jnp.asarray(branch)[change], [partial(work, sign) for sign in distinct.tolist()])


def preceding(log_mass: Float[Array, "... rate"], order: RateOrder, change: Any) -> Float[Array, "... rate"]:
    """For each rate after this change, the log of the mass of the rates that may come before it."""
    return _at_change(partial(_preceding, log_mass), order, change)


def _preceding(log_mass: Array, sign: int) -> Array:
    if not sign:
        return jnp.broadcast_to(log_sum_exp(log_mass)[..., None], log_mass.shape)
    by_rate = jnp.moveaxis(log_mass, -1, 0)
    start = jnp.full(by_rate.shape[1:], -jnp.inf)
    beyond = lax.scan(lambda total, term: (log_add(total, term), total), start, by_rate, reverse=sign > 0)[1]
    return log_add(jnp.moveaxis(beyond, 0, -1), log_mass + _log_own_share(log_mass, sign))


def log_preceding(log_mass: Float[Array, " rate"], rate: Array, order: RateOrder, change: Any) -> Float[Array, " rate"]:
    """The terms of that sum for one rate."""
    return _at_change(partial(_log_preceding, log_mass, rate), order, change)


def _log_preceding(log_mass: Array, rate: Array, sign: int) -> Array:
    if not sign:
        return log_mass
    side = sign * (np.arange(log_mass.size) - rate)
    return jnp.where(side > 0, log_mass, jnp.where(side == 0, log_mass + _log_own_share(log_mass, sign), -jnp.inf))


def _filtered(setup: Setup, rule: RateRule, events: Array, exposure: Array, count: Array | int) -> Array:
    """For the first ``count`` + 1 segments and each rate: the log weight of the segments before it."""

    def add_segment(segment: Array, before: Array) -> Array:
        log_mass = before[segment] + rule.log_prior(segment) + rule.log_likelihood(events[segment], exposure[segment])
        return before.at[segment + 1].set(preceding(log_mass, setup.spec.order, segment))

    return lax.fori_loop(0, count, add_segment, jnp.zeros((events.size, rule.log_rate.size)))


def log_marginal(setup: Setup, rule: RateRule, events: Array, exposure: Array) -> Array:
    """The likelihood of these segments with their rates integrated out, over those that are in order."""
    last = events.size - 1
    before = _filtered(setup, rule, events, exposure, last)[-1]
    return log_sum_exp(before + rule.log_prior(last) + rule.log_likelihood(events[-1], exposure[-1]))


def draw_log_rates(key: Array, setup: Setup, rule: RateRule, events: Array, exposure: Array, count: Array) -> Array:
    """The log rates of ``count`` + 1 segments, drawn from the last back.

    Each log density is taken as straight between the nodes.
    """
    order = setup.spec.order
    u = jax.random.uniform(key, (events.size, 2))
    before = _filtered(setup, rule, events, exposure, count) if order else jnp.zeros((events.size, rule.log_rate.size))
    points = rule._replace(log_rate=jnp.append(rule.log_rate[0] - 1e5, rule.log_rate))  # for a vague gamma's tail
    nodes = points.log_rate
    log_prior = log_prior_density(setup, points.log_rate)

    def draw_segment(back: Array, log_rate: Array) -> Array:
        segment = count - back
        level = log_prior[jnp.minimum(segment, len(log_prior) - 1)] + points.log_likelihood(
            events[segment], exposure[segment]
        )
        level += jnp.pad(before[segment], (1, 0), "edge")
        low = nodes[:-1]
        high = nodes[1:]
        if order:
            sign = jnp.where(back > 0, jnp.array(order.signs)[segment], 0)
            least = jnp.where(sign > 0, log_rate[segment + 1], -jnp.inf)
            most = jnp.where(sign < 0, log_rate[segment + 1], jnp.inf)
            low = jnp.clip(low, least, most)
            high = jnp.clip(high, least, most)
        live = jnp.minimum(level[:-1], level[1:]) > -jnp.inf
        slope = jnp.where(live, jnp.diff(level) / jnp.maximum(jnp.diff(nodes), 1e-300), 0.0)
        rise = slope * (high - low)
        width = jnp.where(live, high - low, 0.0)
        cell = choose_cell(u[segment, 0], width, level[:-1] + slope * (low - nodes[:-1]), rise)
        return log_rate.at[segment].set(point_in_cell(u[segment, 1], low[cell], high[cell], rise[cell]))

    return lax.fori_loop(0, count + 1, draw_segment, jnp.zeros(events.size))
