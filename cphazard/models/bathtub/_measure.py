"""Draws of the random measure itself: the atoms that hold events, and the many that hold none.

Given the atoms that hold events, the rest is the prior process with G(t), which is b plus the exposure between the
outer end and t, in place of b.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels._gamma import log_gamma
from ._process import DIRECTION, Side


def draw_measure(
    key: Array, sides: Side, c: Array, tau: Array, position: Array, size: Array, sticks: int
) -> tuple[Array, Array]:
    """The times and masses of the whole random measure, given the atoms that hold events (Ho's Theorem 2.1)."""
    mass_key, free_key = jax.random.split(key)
    horizon = sides.knots[0, -1]
    shapes = jnp.maximum(size.ravel(), 1.0) - sides.index
    draws = jnp.exp(log_gamma(mass_key, jnp.append(shapes, c * sides.left.pieces.integral(0.0, horizon))))
    held_masses = jnp.where(size > 0, draws[:-1].reshape(size.shape) / jax.vmap(Side.g_at)(sides, position), 0.0)
    free_times, free_masses = free_atoms(
        free_key, sides, c, lambda t: g_on_own_side(sides, tau, t), (0.0, horizon), sticks, draws[-1]
    )
    held_times = jnp.where(size > 0, position * DIRECTION[:, None], 0.0)
    return jnp.append(held_times.ravel(), free_times), jnp.append(held_masses.ravel(), free_masses)


def g_on_own_side(sides: Side, tau: Array, t: Array) -> Array:
    """G at each time, on its own side of the turning point."""
    g = jax.vmap(lambda side, sign: side.g_at(sign * t))(sides, DIRECTION)
    return jnp.where(t < tau, g[0], g[1])


def free_atoms(
    key: Array, sides: Side, c: Array, g_at: Callable[[Array], Array], span: tuple[Any, Any], count: int, total: Array
) -> tuple[Array, Array]:
    """``count`` atoms for the process on ``span``, tilted so that ``g_at`` takes the place of b. Its mean is exact.

    A gamma process is drawn by breaking sticks off its ``total``, a Gamma(integral of c) draw; the last takes what
    is left. A generalised one is drawn from its largest jump down (Ferguson and Klass, 1972), and the mean of all
    smaller jumps is spread over a quarter of the atoms.
    """
    low, high = span
    u_size, u_time = jax.random.uniform(key, (2, count))
    pieces = sides.left.pieces
    mass = c * pieces.integral(low, high)
    if not sides.index:
        unbroken = jnp.exp(jnp.cumsum(jnp.log1p(-u_size[:-1]) / mass))
        shares = -jnp.diff(jnp.concatenate([jnp.ones(1), unbroken, jnp.zeros(1)]))
        times = pieces.quantile(u_time, low, high)
        return times, total * shares / g_at(times)
    jumps = count - count // 4
    small_atoms = count // 4
    stratified = (np.arange(small_atoms) + u_time[jumps:]) / small_atoms
    times = pieces.quantile(jnp.append(u_time[:jumps], stratified), low, high)
    g = jnp.broadcast_to(g_at(times), times.shape)
    arrivals = jnp.cumsum(-jnp.log1p(-u_size[:jumps]))
    local_mass = mass * (g / sides.b[0]) ** sides.index
    log_tail = jnp.log(jnp.pad(arrivals, (0, small_atoms), "edge") / local_mass)
    tails, log_sizes, log_rest = _jumps(sides.index)
    size = jnp.exp(jnp.interp(log_tail[:jumps], tails, log_sizes))
    small_sizes = jnp.exp(jnp.interp(log_tail[jumps:], tails, log_rest)) * local_mass[jumps:] / small_atoms
    return times, jnp.append(size, small_sizes) / g


@cache
def _jumps(index: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In logs, for the standard process: the number of jumps above each size (ascending), the size, the mass below."""
    from scipy.special import gammainc, gammaincc

    size = np.exp(np.append(np.linspace(3.5, -10, 1200), np.linspace(-10, -200, 1200)[1:]))
    above = (size**-index * np.exp(-size) / math.gamma(1 - index) - gammaincc(1 - index, size)) / index
    return np.log(above), np.log(size), np.log(gammainc(1 - index, size))
