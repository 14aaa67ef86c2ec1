"""Mapping over the first axis in batches that bound the memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def map_in_batches(function: Callable[..., Any], arguments: tuple[Any, ...], batch: int) -> Any:
    """The function's results for each row of the arguments, computed ``batch`` rows at a time.

    Unlike ``lax.map`` it fills up the last batch, so that the function compiles once.
    """
    count = jax.tree.leaves(arguments)[0].shape[0]
    batch = max(1, min(batch, count))
    if batch == 1:  # without vmap, under which both branches of a conditional run
        return lax.map(lambda row: function(*row), arguments)
    index = jnp.minimum(jnp.arange(-(-count // batch) * batch), count - 1).reshape(-1, batch)
    results = lax.map(lambda rows: jax.vmap(function)(*jax.tree.map(lambda array: array[rows], arguments)), index)
    return jax.tree.map(lambda array: array.reshape(index.size, *array.shape[2:])[:count], results)


def map_in_order(
    function: Callable[..., Any], key: Array, arguments: tuple[Array, ...], work: Array, batch: int
) -> Any:
    """``map_in_batches`` with a key for each call. Calls of similar ``work`` share a batch, so that none waits."""
    order = jnp.argsort(work)
    results = map_in_batches(
        function, (jax.random.split(key, work.size), *(array[order] for array in arguments)), batch
    )
    return unsorted(results, order)


def unsorted(results: Any, order: Array) -> Any:
    """Results that were made in ``order``, back in their own places."""
    return jax.tree.map(lambda array: jnp.zeros_like(array).at[order].set(array), results)
