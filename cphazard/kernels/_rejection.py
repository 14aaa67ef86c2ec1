"""Rejection sampling of any pytree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

MOST_TRIES = 100_000


def first_accepted(key: Array, propose: Callable[[Array], tuple[Any, Array]]) -> tuple[Any, Array]:
    """The first proposal that is accepted, and whether there was one. ``propose`` gives a value and its verdict."""

    def attempt(state: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        tries = state[0]
        return tries + 1, *propose(jax.random.fold_in(key, tries))

    blank = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), jax.eval_shape(propose, key))
    return lax.while_loop(lambda state: ~state[2] & (state[0] < MOST_TRIES), attempt, (jnp.int32(0), *blank))[1:]
