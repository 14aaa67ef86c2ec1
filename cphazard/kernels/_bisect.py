"""Bisection, and inversion of increasing functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data._depth import is_shallow
from ..data._floats import by_precision

_HALVINGS_AT_ONCE = 6


def bisect(above: Callable[[Array], Array], low: Array, high: Array, steps: int = 60) -> Array:
    """The point between ``low`` and ``high`` at which ``above`` turns from false to true, elementwise."""
    if is_shallow():
        return _multisect(above, low, high, -(-steps // _HALVINGS_AT_ONCE))

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, upper = bounds
        middle = (lower + upper) / 2
        is_past = above(middle)
        return jnp.where(is_past, lower, middle), jnp.where(is_past, middle, upper)

    return lax.fori_loop(0, steps, halve, (low, high))[1]


def _multisect(above: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """The same point, where each step tries the points of several halvings at once."""
    parts = 2**_HALVINGS_AT_ONCE

    def narrow(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, upper = bounds

        def point(number: Array) -> Array:
            return jnp.where(number == parts, upper, lower + (upper - lower) * (number / parts).astype(lower.dtype))

        past = jax.vmap(lambda number: jnp.where(above(point(number)), number, parts))(np.arange(1, parts))
        first_past = past.min(axis=0)
        return point(first_past - 1), point(first_past)

    return lax.fori_loop(0, steps, narrow, (low, high))[1]


def bisect_index(above: Callable[[Array], Array], high: Array, most: int) -> Array:
    """The first index from 0 to ``high`` (at most ``most``) at which ``above`` holds. It must hold at ``high``."""
    if is_shallow():
        indices = jnp.minimum(jnp.arange(most + 1, dtype=high.dtype), high)
        return jnp.where(jax.vmap(above)(indices), indices, high).min()

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, upper = bounds
        middle = (lower + upper) // 2
        is_past = above(middle)
        return jnp.where(is_past, lower, middle + 1), jnp.where(is_past, middle, upper)

    return lax.fori_loop(0, most.bit_length(), halve, (jnp.zeros_like(high), high))[1]


def invert_increasing(function: Callable[[Array], Array], target: Array) -> Array:
    """The time at which an increasing function reaches ``target``, or inf where it never does."""
    log_limit = jnp.full_like(target, by_precision(150.0, 80.0))
    log_time = bisect(lambda log_t: ~(function(jnp.exp(log_t)) < target), -log_limit, log_limit)
    return jnp.where(log_time < log_limit, jnp.exp(log_time), jnp.inf)
