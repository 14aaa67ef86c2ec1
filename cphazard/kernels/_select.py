"""Pick an index by weight, and a point from a piecewise exponential density."""

from functools import reduce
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


def _coth_fraction(depth: int) -> tuple[Any, Any]:
    """Lambert's continued fraction for x coth(x), as two polynomials in x^2, highest power first."""
    top, bottom = np.poly1d([2.0 * depth + 1]), np.poly1d([1.0])
    for k in range(depth - 1, -1, -1):
        top, bottom = (2 * k + 1) * top + np.poly1d([1.0, 0.0]) * bottom, top
    return top.coeffs, bottom.coeffs


_COTH = _coth_fraction(18)


def mean_decay(z: Array) -> Array:
    """(1 - exp(-z)) / z for z >= 0, to 1e-10. It is 1 / (x + x coth x) at x = z / 2, far cheaper than expm1."""
    x = jnp.minimum(z / 2, 12.0)
    top, bottom = (reduce(lambda total, term: total * (x * x) + term, terms) for terms in _COTH)
    return bottom / (top + (z - x) * bottom)


def choose_cell(u: Array, width: Array, start: Array, rise: Array) -> Array:
    """Pick a cell by its mass. The log density runs linearly from ``start`` to ``start + rise``."""
    width, start, rise = (jnp.pad(a, (0, -a.size % _BLOCK)).reshape(-1, _BLOCK) for a in (width, start, rise))
    top = jnp.where(width > 0, start + jnp.maximum(rise, 0.0), -jnp.inf)
    # The barrier leaves the compiler one plain sum of exponentials, which it runs twice as fast.
    top, factor = lax.optimization_barrier((top, width * mean_decay(jnp.abs(rise))))
    block, u = _descend(u, jnp.sum(jnp.exp(top - top.max()) * factor, axis=1))
    return block * _BLOCK + choose(u, jnp.exp(top[block] - top.max()) * factor[block])


def point_in_cell(u: Array, low: Array, high: Array, rise: Array) -> Array:
    """Invert that density inside one cell. The result avoids both ends, where the events sit."""
    z = jnp.abs(rise)
    fall = jnp.where(z > 1e-12, -jnp.log1p(u * jnp.expm1(-z)) / z, u) * (high - low)
    point = jnp.where(rise > 0, high - fall, low + fall)
    return jnp.clip(point, jnp.nextafter(low, high), jnp.nextafter(high, low))
