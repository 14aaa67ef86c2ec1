"""Quadrature panels: cells are cut finer where the integrand is steep, and finest towards their ends."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ..data._floats import tiny


class Panels(NamedTuple):
    """Panel ``p`` covers the shares ``start[p]`` to ``stop[p]`` of cell ``cell[p]``."""

    cell: Int[Array, " panel"]
    start: Float[Array, " panel"]
    stop: Float[Array, " panel"]


def graded(u: Any, steepness: Array) -> tuple[Array, Array]:
    """A map of (0, 1) onto itself, and its slope, that resolves layers of width 1/steepness at both ends."""
    half = 0.5 * jnp.log1p(jnp.maximum(steepness, 1e-3))
    bent = jnp.tanh(half * (2 * u - 1))
    return jnp.clip(0.5 + 0.5 * bent / jnp.tanh(half), 0.0, 1.0), half * (1 - bent**2) / jnp.tanh(half)


def subdivide(steepness: Float[Array, " cell"], need: Float[Array, " cell"], extra: int) -> Panels:
    """The panels: one for each cell, and ``extra`` more that are shared in proportion to ``need``."""
    total = jnp.cumsum(need + tiny())
    ends = jnp.round(extra * total / total[-1]).astype(int) + jnp.arange(1, need.size + 1)
    starts = jnp.append(0, ends[:-1])
    cell = jnp.cumsum(jnp.zeros(need.size + extra, int).at[starts[1:]].add(1))
    rank_in_cell = jnp.arange(cell.size) - starts[cell]
    panels_in_cell = (ends - starts)[cell]
    start = jnp.where(rank_in_cell == 0, 0.0, graded(rank_in_cell / panels_in_cell, steepness[cell])[0])
    return Panels(cell, start, jnp.where(rank_in_cell + 1 == panels_in_cell, 1.0, jnp.roll(start, -1)))


def three_point_error(log_values: Float[Array, "panel 3"], shares: Float[Array, " panel"]) -> Array:
    """An estimate of the relative error of three-point Gauss panels that hold ``shares`` of the integral.

    The rule misses the integral of exp(c u) over (0, 1) by c^6 / 2016000. The slope and the bend of the log
    integrand across the nodes stand in for c.
    """
    first, middle, last = log_values.T
    square = ((last - first) / 0.7746) ** 2 + 60 * jnp.abs(first - 2 * middle + last)
    return jnp.sum(jnp.where(shares > 0, shares * jnp.minimum(square**3 / 2016000, 1.0), 0.0))
