"""What the tables of rules share.

A *rule* takes one equation of a traced program, and gives the NumPy function that computes it from its inputs.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

Equation: TypeAlias = Any  # JAX's own record: a primitive, its ``params``, and its ``invars`` and ``outvars``
Rule: TypeAlias = Callable[[Equation], Callable[..., Any]]


class NoRule(Exception):
    """The program holds an operation that NumPy cannot run here, so it must be compiled."""


def is_key(dtype: Any) -> bool:
    return bool(jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key))


def numpy_dtype(variable: Any) -> np.dtype:
    """The type in which a variable is held. A random key is one number of 64 bits, so it is indexed like any other."""
    dtype = variable.aval.dtype
    return np.dtype(np.uint64 if is_key(dtype) else dtype)


def result_dtype(equation: Equation) -> np.dtype:
    return numpy_dtype(equation.outvars[0])


def result_shape(equation: Equation) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def plain(function: Callable[..., Any]) -> Rule:
    """The rule of an operation that has no settings."""
    return lambda equation: function
