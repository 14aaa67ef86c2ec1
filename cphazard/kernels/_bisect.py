"""Bisection, and inversion of increasing functions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def bisect(above: Callable[[Array], Array], low: Array, high: Array, steps: int = 60) -> Array:
    """The point between ``low`` and ``high`` at which ``above`` turns from false to true, elementwise."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        past = above(middle)
        return jnp.where(past, bounds[0], middle), jnp.where(past, middle, bounds[1])

    return lax.fori_loop(0, steps, halve, (low, high))[1]


def bisect_index(above: Callable[[Array], Array], high: Array, most: int) -> Array:
    """The first index from 0 to ``high`` (at most ``most``) at which ``above`` holds. It must hold at ``high``."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) // 2
        past = above(middle)
        return jnp.where(past, bounds[0], middle + 1), jnp.where(past, middle, bounds[1])

    return lax.fori_loop(0, most.bit_length(), halve, (jnp.zeros_like(high), high))[1]


def invert_increasing(function: Callable[[Array], Array], target: Array) -> Array:
    """The time at which an increasing function reaches ``target``, or inf where it never does."""
    edge = jnp.full_like(target, 150.0)
    log_time = bisect(lambda x: ~(function(jnp.exp(x)) < target), -edge, edge)
    return jnp.where(log_time < edge, jnp.exp(log_time), jnp.inf)
