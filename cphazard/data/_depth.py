"""The choice between two forms of a computation: the least work, or the fewest kernels in sequence.

A CPU pays for work. An accelerator waits for each kernel that it launches, whatever that kernel holds, so it is better
served by more work in fewer steps. Both forms are right on any device. The choice is read while a function is traced.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax

from ._errors import one_of

_is_for_host = ContextVar("is_for_host", default=False)


@contextmanager
def for_host() -> Iterator[None]:
    """Trace for the host's own processor while the block runs, whatever JAX's default device is."""
    token = _is_for_host.set(True)
    try:
        yield
    finally:
        _is_for_host.reset(token)


def is_shallow() -> bool:
    """Whether to launch few kernels: on an accelerator, or wherever CPHAZARD_DEPTH says so."""
    choice = one_of("CPHAZARD_DEPTH", os.environ.get("CPHAZARD_DEPTH") or "auto", ("auto", "shallow", "deep"))
    if choice != "auto":
        return choice == "shallow"
    return not _is_for_host.get() and jax.default_backend() != "cpu"


def by_depth(deep: int, shallow: int) -> int:
    """The size of a block or a batch: the first for the least work, and the second for the fewest kernels."""
    return shallow if is_shallow() else deep
