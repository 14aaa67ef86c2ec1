"""The exact posterior of a bathtub's turning point, from one walk along each side."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....kernels._panels import graded
from ....kernels._select import choose, choose_many
from ....kernels._special import gauss_legendre, log_sum_exp
from ....runtime._stages import Stages
from .._process import DIRECTION, Side, log_laplace
from . import _recursion as _walk

_NEGLIGIBLE = 24.0  # a step whose mass is surely this far below the largest, in logs, is skipped
_BINS = 64


class Turning(NamedTuple):
    at_bounds: Array  # the log likelihood of a turning point at each boundary
    log_evidence: Array
    seeds: Any  # for the transposed walk: (step, side, k) for even and for odd steps; or logs at k = 0, if known
    log_mass: Any  # (step, node) of the quadrature, or None for a known turning point
    steepness: Any


class _Rule(NamedTuple):
    wanted: Array  # (step,)
    nodes: Array  # (step, node)
    log_measure: Array
    steepness: Array
    order: Array  # the even and the odd steps, those that are wanted first


def solve(
    stages: Stages, sides: Side, c: Array, bounds: Array, window: Array, known: bool, events: int
) -> tuple[list[_walk.Walk], Turning]:
    """``bounds`` are ascending, and hold every event time, both ends of the sides and both ends of ``window``."""
    walks = _walk.forward(stages, sides, c, bounds, events)
    if known:
        return walks, stages.call(_at_a_point, walks, window)
    rule, halves = stages.call(_rule, walks, window)

    def half(stages: Stages, own: tuple[Array, Array]) -> tuple[Array, Array]:
        return stages.loop("integrating", _step, own[1], stages.call(_blank, walks[0], rule), own[0], walks, rule)

    log_mass, seeds = zip(*stages.each("integrating", half, halves), strict=True)
    return walks, stages.call(_integrated, walks, rule, list(log_mass))._replace(seeds=seeds)


def _at_bounds(walks: list[_walk.Walk]) -> tuple[Array, Array]:
    """Each side's log factor, and the log Laplace functional."""
    factors = mirror(jnp.stack([walk.state[:, 0] for walk in walks]))
    return factors, log_laplace(_walk.stacked(walks).side, walks[0].c, walks[0].bounds)


def _at_a_point(walks: list[_walk.Walk], window: Array) -> Turning:
    factors, laplace = _at_bounds(walks)
    bounds = walks[0].bounds
    here = jnp.arange(bounds.size) == jnp.searchsorted(bounds, window[0])
    at_bounds = factors.sum(axis=0) + laplace
    evidence = jnp.where(here, at_bounds, 0.0).sum()
    seeds = mirror(jnp.where(here[None], factors[::-1] + laplace[None] - evidence, -jnp.inf))
    return Turning(at_bounds, evidence, seeds, None, None)


def _rule(walks: list[_walk.Walk], window: Array) -> tuple[_Rule, list[tuple[Array, Array]]]:
    """The rule; and for the even and the odd steps, that parity and how many are wanted."""
    routes = _walk.stacked(walks)
    closing = jnp.stack([walk.closing for walk in walks])
    sides = routes.side
    c = walks[0].c
    bounds = walks[0].bounds
    # Each factor grows along its side, so its value at the end of a step bounds it inside the step.
    low = bounds[:-1]
    width = jnp.diff(bounds)
    inside = (width > 0) & (low >= window[0]) & (bounds[1:] <= window[1])
    upper = jnp.where(inside, jnp.log(width) + mirror(closing[:, :-1]).sum(axis=0), -jnp.inf)
    parts = c * mirror(jax.vmap(Side.laplace_at)(sides, routes.bounds))
    least = jnp.max(upper - parts[0, 1:] - parts[1, :-1])
    wanted = inside & (upper - parts[0, :-1] - parts[1, 1:] > least - _NEGLIGIBLE)
    # Next to an event the factor rises from 0 over about the time that one more event would take.
    rise = mirror(routes.passed[:, :-1] * jnp.diff(routes.log_g, axis=1))
    steepness = lax.stop_gradient(jnp.minimum(rise.max(axis=0) / 2, 1e4))
    place, weight = gauss_legendre(16 if bounds.size < 1000 else 8)
    share, slope = graded(place[None], steepness[:, None])
    nodes = low[:, None] + width[:, None] * share
    measure = jnp.log(width[:, None] * slope * weight[None] / (window[1] - window[0])) + log_laplace(sides, c, nodes)
    halves = jnp.pad(wanted, (0, wanted.size % 2)).reshape(-1, 2).T
    order = jax.vmap(lambda own: jnp.nonzero(own, size=own.size)[0])(halves) * 2 + np.arange(2)[:, None]
    return _Rule(wanted, nodes, measure, steepness, order), [(jnp.int64(i), halves[i].sum()) for i in (0, 1)]


def _blank(walk: _walk.Walk, rule: _Rule) -> tuple[Array, Array]:
    steps = -(-rule.wanted.size // 2)
    return jnp.full((steps, rule.nodes.shape[1]), -jnp.inf), jnp.zeros((steps, 2, walk.state.shape[1]))


def _step(turn: Array, so_far: Any, parity: Array, walks: list[_walk.Walk], rule: _Rule) -> tuple[Array, Array]:
    """Adds the log mass at each node of a step, and each side's seed. The last entry of a seed holds its log scale."""
    s = rule.order[parity, turn]
    routes = _walk.stacked(walks)
    own = jnp.array([s, rule.wanted.size - 1 - s])
    signs = jnp.asarray(DIRECTION)[:, None]
    states = jnp.stack([walk.state[own[side]] for side, walk in enumerate(walks)])
    factors, w = lax.map(lambda at: _walk.inside_step(*at), (routes, states, own, signs * rule.nodes[s][None]))
    others = rule.log_measure[s][None] + factors[::-1]
    top = jnp.maximum(others.max(axis=1), -1e300)
    seeds = jnp.einsum("sn,snk->sk", jnp.exp(others - top[:, None]), w).at[:, -1].set(top)
    return so_far[0].at[s // 2].set(rule.log_measure[s] + factors.sum(axis=0)), so_far[1].at[s // 2].set(seeds)


def _integrated(walks: list[_walk.Walk], rule: _Rule, halves: list[Array]) -> Turning:
    log_mass = jnp.stack(halves, axis=1).reshape(-1, rule.nodes.shape[1])[: rule.wanted.size]
    factors, laplace = _at_bounds(walks)
    return Turning(factors.sum(axis=0) + laplace, log_sum_exp(log_mass.ravel()), None, log_mass, rule.steepness)


def seed(turning: Turning, walk: _walk.Walk, side: Array, s: Array) -> Array:
    steps = len(walk.state) - 1
    size = walk.state.shape[1]
    if turning.log_mass is None:
        return jnp.where(np.arange(size) == 0, turning.seeds[side, s], -jnp.inf)
    own = jnp.where(side == 0, s, steps - 1 - s)
    row = jnp.where(own % 2, turning.seeds[1][own // 2, side], turning.seeds[0][own // 2, side])

    def scaled() -> Array:
        return jnp.log(row.at[-1].set(0.0)) + row[-1] - turning.log_evidence

    return lax.cond((s < steps) & (row[0] > 0), scaled, lambda: jnp.full(size, -jnp.inf))


def draw_theta(key: Array, turning: Turning, bounds: Array, count: int) -> Array:
    """Pick a step by its mass, then a point from the polynomial that the step's quadrature integrates."""
    u = jax.random.uniform(key, (3, count))
    step = choose_many(u[0], log_sum_exp(turning.log_mass))
    bins = jax.nn.softmax(turning.log_mass[step], axis=1) @ _bin_shares(turning.log_mass.shape[1])
    place = (jax.vmap(choose)(u[1], jnp.maximum(bins, 0.0)) + u[2]) / _BINS
    low = bounds[step]
    high = bounds[step + 1]
    theta = low + (high - low) * graded(place, turning.steepness[step])[0]
    return jnp.clip(theta, jnp.nextafter(low, high), jnp.nextafter(high, low))


def mirror(pair: Array) -> Array:
    """Reverse the right side's values, from its own order to that of time, or back."""
    return jnp.stack([pair[0], pair[1, ::-1]])


def _bin_shares(count: int) -> np.ndarray:
    """How each Gauss node's mass spreads over equal bins: the integral of its Lagrange polynomial."""
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(count)
    basis = np.linalg.inv(legendre.legvander(nodes, count - 1))
    return np.diff(legendre.legval(np.linspace(-1, 1, _BINS + 1), legendre.legint(basis)), axis=1) / weights[:, None]
