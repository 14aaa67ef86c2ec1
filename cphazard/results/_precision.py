"""The setting in which the analyst's layer computes."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
from jax.sharding import get_abstract_mesh

from ..inference._memory import explained
from ..runtime._progress import showing

_P = ParamSpec("_P")
_R = TypeVar("_R")


def in_x64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """The analyst's layer computes in 64 bits and on no mesh, whatever JAX's settings are, and leaves them alone.

    It shows progress, as the argument of that name asks.
    """

    @wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        no_mesh = nullcontext() if get_abstract_mesh().empty else jax.set_mesh(None)
        with jax.enable_x64(True), no_mesh, explained(), showing(kwargs.get("progress")):  # type: ignore[arg-type]
            return function(*args, **kwargs)

    return wrapped
