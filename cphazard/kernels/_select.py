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
    """The same choice from the logs of the weights."""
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
    """A cell, drawn by its mass.

    In each cell the log density runs linearly from ``start`` to ``start + rise``. Among many cells the masses, relative
    to the highest, have 32 bits: each is right to about one part in a million.
    """
    width, start, rise = (
        jnp.pad(values, (0, -values.size % BLOCK)).reshape(-1, BLOCK) for values in (width, start, rise)
    )
    highest = jnp.where(width > 0, start + jnp.maximum(rise, 0.0), -jnp.inf)
    dtype = width.dtype.name
    if width.size > _MANY_CELLS:
        width = width * (1e9 / width.max())
        rise = jnp.minimum(jnp.abs(rise), 1e15)
        dtype = "float32"
    # The barrier leaves the compiler one plain sum of exponentials, which it runs twice as fast.
    highest, factor = lax.optimization_barrier((highest, mean_decay(jnp.abs(rise).astype(dtype), width.astype(dtype))))
    block, u = _descend(u, jnp.sum(jnp.exp((highest - highest.max()).astype(dtype)) * factor, axis=1).astype(float))
    return block * BLOCK + choose(u, jnp.exp(highest[block] - highest.max()) * factor[block].astype(float))


def point_in_cell(u: Array, low: Array, high: Array, rise: Array) -> Array:
    """A point from that density inside one cell, by inversion. It avoids both ends, where the events sit."""
    drop = jnp.abs(rise)
    from_higher_end = jnp.where(drop > 1e-12, -jnp.log1p(u * jnp.expm1(-drop)) / drop, u) * (high - low)
    point = jnp.where(rise > 0, high - from_higher_end, low + from_higher_end)
    return jnp.clip(point, jnp.nextafter(low, high), jnp.nextafter(high, low))
