"""Pick an index by weight, and a point from a piecewise exponential density."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ._special import mean_decay

BLOCK = 32
_MANY_CELLS = 1024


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
    if size <= 2 * BLOCK:
        before = weights @ np.triu(np.ones((size, size)), 1)
        target = u * (before[-1] + weights[-1])
        index = jnp.max(jnp.where((before <= target) & (weights > 0), jnp.arange(size), 0))
        return index, jnp.clip((target - before[index]) / weights[index], 0.0, 1.0)
    blocks = jnp.pad(weights, (0, -size % BLOCK)).reshape(-1, BLOCK)
    block, u = _descend(u, blocks.sum(axis=1))
    index, u = _descend(u, blocks[block])
    return block * BLOCK + index, u


def choose_cell(u: Array, width: Array, start: Array, rise: Array) -> Array:
    """Pick a cell by its mass. The log density runs linearly from ``start`` to ``start + rise``.

    Among many cells the masses, relative to the highest, have 32 bits: each is right to about one part in a million.
    """
    width, start, rise = (jnp.pad(a, (0, -a.size % BLOCK)).reshape(-1, BLOCK) for a in (width, start, rise))
    top = jnp.where(width > 0, start + jnp.maximum(rise, 0.0), -jnp.inf)
    kind = "float64"
    if width.size > _MANY_CELLS:
        width = width * (1e9 / width.max())
        rise = jnp.minimum(jnp.abs(rise), 1e15)
        kind = "float32"
    # The barrier leaves the compiler one plain sum of exponentials, which it runs twice as fast.
    top, factor = lax.optimization_barrier((top, mean_decay(jnp.abs(rise).astype(kind), width.astype(kind))))
    block, u = _descend(u, jnp.sum(jnp.exp((top - top.max()).astype(kind)) * factor, axis=1).astype(float))
    return block * BLOCK + choose(u, jnp.exp(top[block] - top.max()) * factor[block].astype(float))


def point_in_cell(u: Array, low: Array, high: Array, rise: Array) -> Array:
    """Invert that density inside one cell. The result avoids both ends, where the events sit."""
    z = jnp.abs(rise)
    fall = jnp.where(z > 1e-12, -jnp.log1p(u * jnp.expm1(-z)) / z, u) * (high - low)
    point = jnp.where(rise > 0, high - fall, low + fall)
    return jnp.clip(point, jnp.nextafter(low, high), jnp.nextafter(high, low))
