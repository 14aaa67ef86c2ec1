"""Slice sampling of one coordinate at a time (Neal 2003), by shrinkage from a randomly placed window."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ._keys import typed, uniforms


def slice_sweep(key: Array, x: Array, log_density: Callable[[Array], Array], width: Array) -> Array:
    """Update each coordinate of ``x``. ``width`` should span several standard deviations of each."""

    def update(j: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        key, x, current = state
        u, key = uniforms(key, (2,))
        level, low = current + jnp.log1p(-u[0]), x[j] - u[1] * width[j]

        def shrink(loop: tuple[Any, ...]) -> tuple[Any, ...]:
            count, key, low, high, _, _ = loop
            share, key = uniforms(key, ())
            trial = low + share * (high - low)
            low, high = jnp.where(trial < x[j], trial, low), jnp.where(trial < x[j], high, trial)
            return count + 1, key, low, high, trial, log_density(x.at[j].set(trial))

        start = (jnp.int32(0), key, low, low + width[j], x[j], jnp.full_like(current, jnp.nan))
        _, key, _, _, trial, value = lax.while_loop(lambda loop: ~(loop[5] >= level) & (loop[0] < 80), shrink, start)
        found = value >= level
        return key, jnp.where(found, x.at[j].set(trial), x), jnp.where(found, value, current)

    return lax.fori_loop(0, x.size, update, (typed(key), x, log_density(x)))[1]
