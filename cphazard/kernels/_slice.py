"""Slice sampling of one coordinate at a time (Neal 2003), by shrinkage from a randomly placed window."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._keys import typed, uniforms


class _Shrinking(NamedTuple):
    tries: Array
    key: Array
    low: Array
    high: Array
    trial: Array
    value: Array  # the log density at the trial


def slice_sweep(key: Array, x: Array, log_density: Callable[[Array], Array], width: Array) -> Array:
    """Update each coordinate of ``x``. ``width`` should span several standard deviations of each."""

    def update(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, x, current = state
        u, key = uniforms(key, (2,))
        level = current + jnp.log1p(-u[0])
        low = x[j] - u[1] * width[j]

        def shrink(now: _Shrinking) -> _Shrinking:
            share, key = uniforms(now.key, ())
            trial = now.low + share * (now.high - now.low)
            low = jnp.where(trial < x[j], trial, now.low)
            high = jnp.where(trial < x[j], now.high, trial)
            return _Shrinking(now.tries + 1, key, low, high, trial, log_density(x.at[j].set(trial)))

        start = _Shrinking(jnp.int32(0), key, low, low + width[j], x[j], jnp.full_like(current, jnp.nan))
        end = lax.while_loop(lambda now: ~(now.value >= level) & (now.tries < 80), shrink, start)
        found = end.value >= level
        return end.key, jnp.where(found, x.at[j].set(end.trial), x), jnp.where(found, end.value, current)

    return lax.fori_loop(0, x.size, update, (typed(key), x, log_density(x)))[1]
