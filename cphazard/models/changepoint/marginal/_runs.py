"""The weight of a run of change points in one cell: prior times likelihood, integrated over their ordered times.

On exact times the log likelihood is straight inside a cell, or nearly, and the integral has a closed form. In a period
with many events it has a narrow peak, which a Gauss rule must first find.

``gains`` is None for the prior alone. Axes: ``node`` is a trial time inside a cell.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ....kernels._special import gauss_legendre, log_sum_exp, mean_decay
from ._cells import NOTHING, Cells
from ._gains import Gains

LONGEST_ON_EXACT_TIMES = 6  # more change points than these in one cell are left out of the prior
LONGEST_IN_A_PERIOD = 3

_BEND_NODES = 4
_ZOOM_ROUNDS = 4
_ZOOM_DEPTH = 20.0  # in logs: how far below its peak the integrand is followed
_ZOOM_SHARES = np.linspace(0.0, 1.0, 9)
_PEAK_NODES = 24
_LEADING_NODES = {1: 1, 2: 16, 3: 5}  # by the length of a run: Gauss nodes for each of its changes but the last

# The upper half of Weideman and Trefethen's (2007) parabola, on which 32 points invert a Laplace transform to 1e-10.
_ANGLES = np.pi * (np.arange(16) + 0.5) / 16
_CONTOUR = 32 * (0.1309 - 0.1194 * _ANGLES**2 + 0.25j * _ANGLES)
_CONTOUR_WEIGHTS = 2 * np.exp(_CONTOUR) * (0.25j - 2 * 0.1194 * _ANGLES) / 1j


def on_exact_times(cells: Cells, gains: Gains | None, first: int, length: int, bent: bool) -> Float[Array, " cell"]:
    """The log weight of the run in each cell. If it is ``bent``, a factor for each change point corrects for that."""
    widths = jnp.where(cells.widths > 0, cells.widths, 1.0)
    if gains is None or gains.through is None:
        ends = jnp.zeros((length + 1, widths.size))
        value = jnp.full(widths.size, -np.log(np.arange(1, length + 1)).sum())
    else:
        ends = gains.through[first : first + length + 1]
        value = _log_mean_on_simplex(ends - ends[-1:])
    if bent:
        value += sum(_log_bend(cells, gains, first + index, ends[index] - ends[index + 1]) for index in range(length))
    return value + length * jnp.log(widths)


def _log_mean_on_simplex(corners: Float[Array, "corner cell"]) -> Array:
    """The log of the integral of the exponential of a linear function over the unit simplex, from its corners' values.

    That is a divided difference of exp (Hermite and Genocchi), which as a contour integral is safe for equal values.
    """
    if len(corners) == 2:
        higher = jnp.where(corners[0] > corners[1], corners[0], corners[1])
        lower = jnp.where(corners[0] > corners[1], corners[1], corners[0])
        return higher + jnp.log(mean_decay(higher - lower))
    top = lax.stop_gradient(corners.max(axis=0))
    drops = top[None] - corners
    scales = lax.stop_gradient(1 + drops)

    @jax.checkpoint
    def scaled_integral(drops: Array) -> Array:
        factors = [scale[None] / (_CONTOUR[:, None] + drop[None]) for scale, drop in zip(scales, drops, strict=True)]
        return jnp.sum(_CONTOUR_WEIGHTS[:, None] * reduce(jnp.multiply, factors), axis=0).real

    return top + jnp.log(jnp.maximum(scaled_integral(drops), 1e-9)) - jnp.log(scales).sum(axis=0)


def _log_bend(cells: Cells, gains: Gains | None, change: int, rise: Array) -> Array:
    """The log of the mean of the true integrand over the straight one, by Gauss nodes at quantiles of the straight."""
    nodes, weights = gauss_legendre(_BEND_NODES)
    drop = jnp.maximum(jnp.abs(rise), 1e-4)[:, None]
    from_higher_end = -jnp.log1p(nodes[None] * jnp.expm1(-drop)) / drop
    share = jnp.where(rise[:, None] > 0, 1 - from_higher_end, from_higher_end)
    t = cells.knots[:, None] + share * cells.widths[:, None]
    excess = cells.log_density(change, t)
    if gains is not None:
        excess += gains.inside(change, t[None], jnp.arange(len(t))) - rise[:, None] * share
    return log_sum_exp(excess + np.log(weights)[None])


def in_periods(cells: Cells, gains: Gains | None, first: int, length: int) -> Float[Array, " cell"]:
    """The log weight of the run in each cell. All its changes but the last lie on a product of Gauss rules."""
    last = first + length - 1
    nodes, weights = gauss_legendre(_LEADING_NODES[length])
    choices = np.array(list(np.ndindex((nodes.size,) * (length - 1))), int).reshape(nodes.size ** (length - 1), -1)
    every_cell = jnp.arange(cells.knots.size)

    @jax.checkpoint
    def given_leading(shares_and_weights: tuple[Array, Array]) -> Array:
        shares, share_weights = shares_and_weights
        times: list[Array] = []
        reached = cells.knots
        log_weight = jnp.log(share_weights).sum()
        for index, change in enumerate(range(first, last)):
            low = jnp.maximum(reached, cells.low[change])
            room = jnp.maximum(cells.high[change : last + 1].min(axis=0) - low, 0.0)
            reached = low + shares[index] * room
            times.append(reached)
            log_weight += _log_width(room) + cells.log_density(change, reached)

        def log_integrand(t: Array) -> Array:
            all_times = jnp.stack([*(jnp.broadcast_to(time[:, None], t.shape) for time in times), t])
            return cells.log_density(last, t) + (0.0 if gains is None else gains.inside(first, all_times, every_cell))

        low = jnp.maximum(reached, cells.low[last])
        low, high = around_peak(log_integrand, low, jnp.maximum(cells.high[last], low))
        peak_nodes, peak_weights = gauss_legendre(_PEAK_NODES)
        values = log_integrand(low[:, None] + (high - low)[:, None] * peak_nodes[None])
        return log_weight + _log_width(high - low) + log_sum_exp(values + np.log(peak_weights)[None])

    return log_sum_exp(lax.map(given_leading, (nodes[choices], weights[choices])), axis=0)


def _log_width(width: Array) -> Array:
    return jnp.where(width > 0, jnp.log(jnp.where(width > 0, width, 1.0)), NOTHING)


def around_peak(log_density: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """The part of each stretch that holds all the mass of a density, which takes times with axes (stretch, node)."""

    def zoom(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        t = low[:, None] + (high - low)[:, None] * _ZOOM_SHARES[None]
        values = lax.stop_gradient(log_density(t))
        matters = values >= values.max(axis=1, keepdims=True) - _ZOOM_DEPTH
        step = (high - low) * _ZOOM_SHARES[1]
        first = jnp.where(matters, t, high[:, None]).min(axis=1)
        last = jnp.where(matters, t, low[:, None]).max(axis=1)
        return jnp.maximum(first - step, low), jnp.minimum(last + step, high)

    return lax.fori_loop(0, _ZOOM_ROUNDS, zoom, lax.stop_gradient((low, high)))
