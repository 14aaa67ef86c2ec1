"""Broadcasting that strict rank promotion allows."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def aligned(*arrays: Any) -> list[Array]:
    """The arrays with leading axes of length 1 added, so that they broadcast under strict rank promotion."""
    rank = max(map(jnp.ndim, arrays))
    return [jnp.expand_dims(array, tuple(range(rank - jnp.ndim(array)))) for array in arrays]
