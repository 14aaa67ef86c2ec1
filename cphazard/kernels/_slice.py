"""Slice sampling of one coordinate at a time (Neal 2003), by shrinkage from a randomly placed window."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def slice_sweep(key: Array, x: Array, log_density: Callable[[Array], Array], width: Array) -> Array:
    """Update each coordinate of ``x``. ``width`` should span several standard deviations of each."""

    def update(state: tuple[Array, Array], turn: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (x, current), (key, j) = state, turn
        u = jax.random.uniform(key, (2,))
        level, low = current + jnp.log1p(-u[0]), x[j] - u[1] * width[j]

        def shrink(loop: tuple[Array, ...]) -> tuple[Array, ...]:
            count, low, high, _, _ = loop
            trial = jax.random.uniform(jax.random.fold_in(key, count), minval=low, maxval=high)
            low, high = jnp.where(trial < x[j], trial, low), jnp.where(trial < x[j], high, trial)
            return count + 1, low, high, trial, log_density(x.at[j].set(trial))

        start = (jnp.int32(0), low, low + width[j], x[j], jnp.full_like(current, jnp.nan))
        *_, trial, value = lax.while_loop(lambda loop: ~(loop[4] >= level) & (loop[0] < 80), shrink, start)
        found = value >= level
        return (jnp.where(found, x.at[j].set(trial), x), jnp.where(found, value, current)), None

    return lax.scan(update, (x, log_density(x)), (jax.random.split(key, x.size), jnp.arange(x.size)))[0][0]
