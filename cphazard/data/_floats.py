"""The precision in force, and the limits that depend on it. Each is read while a function is traced."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_single() -> bool:
    """Whether JAX computes in 32-bit floats, as it does unless told otherwise."""
    return jnp.result_type(float) != jnp.float64


def require_x64(what: str, other_remedy: str = "") -> None:
    """Refuse ``what`` in 32 bits."""
    if is_single():
        raise RuntimeError(
            f"{what} needs 64-bit floats. Call jax.config.update('jax_enable_x64', True) at the start of the program,"
            f" or use cphazard.fit, which needs no set-up.{other_remedy}"
        )


def by_precision(double: float, single: float) -> float:
    """The first number in 64 bits, and the second in 32."""
    return single if is_single() else double


def tiny() -> float:
    """A positive number near the smallest, which keeps a logarithm or a quotient finite."""
    return by_precision(1e-300, 1e-36)


def huge() -> float:
    """A number near the largest, which stands for infinity where that would make a NaN."""
    return by_precision(1e300, 1e36)


def copied(tree: Any) -> Any:
    """The tree with a copy of each NumPy array.

    JAX remembers the device form of such an array by its identity, and would hand a 32-bit form to a 64-bit program.
    So no array that lives on may reach JAX in 32 bits: neither the user's, nor a constant of a module.
    """
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def full_products() -> AbstractContextManager[Any]:
    """A context in which 32-bit matrix products keep all their digits. By default an accelerator keeps three."""
    return jax.default_matmul_precision("highest") if is_single() else nullcontext()
