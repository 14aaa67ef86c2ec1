"""The exact posterior of a bathtub's turning point, from one walk along each side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels._panels import graded
from ...kernels._select import choose, choose_many
from ...kernels._special import gauss_legendre, log_sum_exp
from . import _walk
from ._process import DIRECTION, Blocks, Side, log_laplace

_NEGLIGIBLE = 24.0  # a step whose mass is surely this far below the largest, in logs, is skipped
_BINS = 64


class Turning(NamedTuple):
    walks: _walk.Walk  # both sides, stacked
    at_bounds: Array  # the log likelihood of a turning point at each boundary
    log_evidence: Array
    seed: Callable[[Array, Array], Array]  # for a side and one of its steps, what starts the transposed walk
    log_mass: Any  # (step, node) of the quadrature, or None for a known turning point
    steepness: Any


def solve(sides: Side, c: Array, bounds: Array, window: Array, known: bool, events: int) -> Turning:
    """``bounds`` are ascending, and hold every event time, both ends of the sides and both ends of ``window``."""
    size = _walk.state_size(events)
    walks = lax.map(lambda at: _walk.forward(at[0], c, at[1], size), (sides, jnp.stack([bounds, -bounds[::-1]])))
    factors, laplace = mirror(walks.state[..., 0]), log_laplace(sides, c, bounds)
    at_bounds = factors.sum(axis=0) + laplace
    if known:
        here = jnp.arange(bounds.size) == jnp.searchsorted(bounds, window[0])
        evidence = jnp.where(here, at_bounds, 0.0).sum()
        seeds = mirror(jnp.where(here[None], factors[::-1] + laplace[None] - evidence, -jnp.inf))
        first = np.arange(size) == 0
        return Turning(walks, at_bounds, evidence, lambda i, s: jnp.where(first, seeds[i, s], -jnp.inf), None, None)

    # Each factor grows along its side, so its value at the end of a step bounds it inside the step.
    low, width = bounds[:-1], jnp.diff(bounds)
    inside = (width > 0) & (low >= window[0]) & (bounds[1:] <= window[1])
    upper = jnp.where(inside, jnp.log(width) + mirror(walks.closing[:, :-1]).sum(axis=0), -jnp.inf)
    parts = c * mirror(jax.vmap(Side.laplace_at)(sides, walks.bounds))
    least = jnp.max(upper - parts[0, 1:] - parts[1, :-1])
    wanted = inside & (upper - parts[0, :-1] - parts[1, 1:] > least - _NEGLIGIBLE)
    # Next to an event the factor rises from 0 over about the time that one more event would take.
    rise = mirror(walks.passed[:, :-1] * jnp.diff(walks.log_g, axis=1))
    steepness = lax.stop_gradient(jnp.minimum(rise.max(axis=0) / 2, 1e4))
    place, weight = gauss_legendre(16 if bounds.size < 1000 else 8)
    share, slope = graded(place[None], steepness[:, None])
    nodes = low[:, None] + width[:, None] * share
    measure = jnp.log(width[:, None] * slope * weight[None] / (window[1] - window[0])) + log_laplace(sides, c, nodes)

    def step(s: Array) -> tuple[Array, ...]:
        """The log mass at each node, and each side's seed with its log scale."""
        own = jnp.array([s, width.size - 1 - s])
        factors, w = lax.map(
            lambda side: _walk.inside_step(walks, side, own[side], jnp.asarray(DIRECTION)[side] * nodes[s]),
            jnp.arange(2),
        )
        others = measure[s][None] + factors[::-1]
        top = jnp.maximum(others.max(axis=1), -1e300)
        return (measure[s] + factors.sum(axis=0), jnp.sum(jnp.exp(others - top[:, None])[..., None] * w, axis=1), top)

    skipped = jnp.full(place.size, -jnp.inf), jnp.zeros((2, size)), jnp.zeros(2)
    log_mass, seeds, scales = lax.map(lambda s: lax.cond(wanted[s], step, lambda _: skipped, s), jnp.arange(width.size))
    evidence = log_sum_exp(log_mass.ravel())

    def seed(side: Array, s: Array) -> Array:
        own = jnp.where(side == 0, s, width.size - 1 - s)
        return jnp.where(s < width.size, jnp.log(seeds[own, side]) + scales[own, side] - evidence, -jnp.inf)

    return Turning(walks, at_bounds, evidence, seed, log_mass, steepness)


def mean_hazard(turning: Turning) -> Array:
    """The posterior mean at each boundary."""
    sides = turning.walks, jnp.arange(2)
    parts = lax.map(lambda at: _walk.mean_hazard(at[0], lambda s: turning.seed(at[1], s)), sides)
    return mirror(parts).sum(axis=0)


def draw_theta(key: Array, turning: Turning, count: int) -> Array:
    """Pick a step by its mass, then a point from the polynomial that the step's quadrature integrates."""
    u, bounds = jax.random.uniform(key, (3, count)), turning.walks.bounds[0]
    step = choose_many(u[0], log_sum_exp(turning.log_mass))
    bins = jax.nn.softmax(turning.log_mass[step], axis=1) @ _bin_shares(turning.log_mass.shape[1])
    place = (jax.vmap(choose)(u[1], jnp.maximum(bins, 0.0)) + u[2]) / _BINS
    low, high = bounds[step], bounds[step + 1]
    theta = low + (high - low) * graded(place, turning.steepness[step])[0]
    return jnp.clip(theta, jnp.nextafter(low, high), jnp.nextafter(high, low))


def draw_blocks(key: Array, turning: Turning, theta: Array, room: int) -> tuple[Blocks, Array]:
    blocks, complete = jax.vmap(lambda k, walk, sign: _walk.draw_blocks(k, walk, sign * theta, room))(
        jax.random.split(key), turning.walks, DIRECTION
    )
    return blocks, complete.all()


def mirror(pair: Array) -> Array:
    """Reverse the right side's values, from its own order to that of time, or back."""
    return jnp.stack([pair[0], pair[1, ::-1]])


def _bin_shares(count: int) -> np.ndarray:
    """How each Gauss node's mass spreads over equal bins: the integral of its Lagrange polynomial."""
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(count)
    basis = np.linalg.inv(legendre.legvander(nodes, count - 1))
    return np.diff(legendre.legval(np.linspace(-1, 1, _BINS + 1), legendre.legint(basis)), axis=1) / weights[:, None]
