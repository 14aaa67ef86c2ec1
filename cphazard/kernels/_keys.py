"""Random numbers inside loops, where each call of the generator costs more than the numbers that it makes."""

import math

import jax
import jax.numpy as jnp
from jax import Array


def typed(key: Array) -> Array:
    """The key as a typed key, also if it came as raw words."""
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=jax.random.key_impl(key))


def uniforms(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Uniform numbers and a fresh key from one call. The key is made of further output, as in ``split``."""
    size = math.prod(shape)
    u = jax.random.uniform(key, (size + jax.random.key_data(key).size,))
    words = (u[size:] * 2.0**32).astype(jnp.uint32)
    return u[:size].reshape(shape), jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
