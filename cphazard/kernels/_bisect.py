"""Bisection, and inversion of increasing functions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..data._floats import by_precision


def bisect(above: Callable[[Array], Array], low: Array, high: Array, steps: int = 60) -> Array:
    """The point between ``low`` and ``high`` at which ``above`` turns from false to true, elementwise."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, upper = bounds
        middle = (lower + upper) / 2
        is_past = above(middle)
        return jnp.where(is_past, lower, middle), jnp.where(is_past, middle, upper)

    return lax.fori_loop(0, steps, halve, (low, high))[1]


def bisect_index(above: Callable[[Array], Array], high: Array, most: int) -> Array:
    """The first index from 0 to ``high`` (at most ``most``) at which ``above`` holds. It must hold at ``high``."""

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
