"""Pick an index by weight, and a point from a piecewise exponential density."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

_BLOCK = 32


def choose(u: Array, weights: Float[Array, " option"]) -> Array:
    """The index at which the cumulative weight passes the share ``u``. It never has weight 0, if any is not.

    A long cumulative sum is slow, so the search descends a tree of block sums.
    """
    return _descend(u, weights)[0]


def choose_log(u: Array, log_weights: Float[Array, " option"]) -> Array:
    return choose(u, jnp.exp(log_weights - jnp.max(log_weights)))


def choose_many(u: Array, log_weights: Float[Array, " option"]) -> Array:
    """One index for each element of ``u``, all from the same weights."""
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    total = jnp.cumsum(weights)
    # Rounding in a parallel sum can leave a step where the weight is 0; the running maximum removes it.
    total = lax.cummax(jnp.where(weights > 0, total, 0.0))
    return jnp.minimum(jnp.searchsorted(total, u * total[-1], side="right"), weights.size - 1)


def _descend(u: Array, weights: Array) -> tuple[Array, Array]:
    """The chosen index, and where inside its weight the share fell."""
    size = weights.size
    if size <= 2 * _BLOCK:
        before = weights @ np.triu(np.ones((size, size)), 1)
        target = u * (before[-1] + weights[-1])
        index = jnp.max(jnp.where((before <= target) & (weights > 0), jnp.arange(size), 0))
        return index, jnp.clip((target - before[index]) / weights[index], 0.0, 1.0)
    blocks = jnp.pad(weights, (0, -size % _BLOCK)).reshape(-1, _BLOCK)
    block, u = _descend(u, blocks.sum(axis=1))
    index, u = _descend(u, blocks[block])
    return block * _BLOCK + index, u


def mean_decay(z: Array) -> Array:
    """(1 - exp(-z)) / z for z >= 0, as 1 / (z + z / expm1(z)) with a series that is good to 1e-10."""
    series: Any = 0.0
    for k in range(27, 0, -1):
        series = series * z + 1 / math.factorial(k)
    return 1 / (z + 1 / series)


def choose_cell(u: Array, width: Array, start: Array, rise: Array) -> Array:
    """Pick a cell by its mass. The log density runs linearly from ``start`` to ``start + rise``."""
    top = jnp.where(width > 0, start + jnp.maximum(rise, 0.0), -jnp.inf)
    return choose(u, jnp.exp(top - jnp.max(top)) * (width * mean_decay(jnp.abs(rise))))


def point_in_cell(u: Array, low: Array, high: Array, rise: Array) -> Array:
    """Invert that density inside one cell. The result avoids both ends, where the events sit."""
    z = jnp.abs(rise)
    fall = jnp.where(z > 1e-12, -jnp.log1p(u * jnp.expm1(-z)) / z, u) * (high - low)
    point = jnp.where(rise > 0, high - fall, low + fall)
    return jnp.clip(point, jnp.nextafter(low, high), jnp.nextafter(high, low))
