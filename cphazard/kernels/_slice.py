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
    """``x`` with each coordinate updated once. ``width`` should span several standard deviations of each."""

    def update(coordinate: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, x, log_density_here = state
        (u_level, u_window), key = uniforms(key, (2,))
        level = log_density_here + jnp.log1p(-u_level)
        low = x[coordinate] - u_window * width[coordinate]

        def shrink(window: _Shrinking) -> _Shrinking:
            share, key = uniforms(window.key, ())
            trial = window.low + share * (window.high - window.low)
            low = jnp.where(trial < x[coordinate], trial, window.low)
            high = jnp.where(trial < x[coordinate], window.high, trial)
            return _Shrinking(window.tries + 1, key, low, high, trial, log_density(x.at[coordinate].set(trial)))

        start = _Shrinking(
            jnp.int32(0), key, low, low + width[coordinate], x[coordinate], jnp.full_like(log_density_here, jnp.nan)
        )
        end = lax.while_loop(lambda window: ~(window.value >= level) & (window.tries < 80), shrink, start)
        found = end.value >= level
        return (
            end.key,
            jnp.where(found, x.at[coordinate].set(end.trial), x),
            jnp.where(found, end.value, log_density_here),
        )

    return lax.fori_loop(0, x.size, update, (typed(key), x, log_density(x)))[1]
