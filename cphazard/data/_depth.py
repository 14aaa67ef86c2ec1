"""The choice between two forms of a computation: the least work, or the fewest kernels in sequence.

A CPU pays for work. An accelerator waits for each kernel that it launches, whatever that kernel holds, so it is better
served by more work in fewer steps. Both forms are right on any device. The choice is read while a function is traced.
"""

import os

import jax

from ._errors import one_of


def is_shallow() -> bool:
    """Whether to launch few kernels: on an accelerator, or wherever CPHAZARD_DEPTH says so."""
    choice = one_of("CPHAZARD_DEPTH", os.environ.get("CPHAZARD_DEPTH") or "auto", ("auto", "shallow", "deep"))
    return jax.default_backend() != "cpu" if choice == "auto" else choice == "shallow"


def by_depth(deep: int, shallow: int) -> int:
    """The size of a block or a batch: the first for the least work, and the second for the fewest kernels."""
    return shallow if is_shallow() else deep
