"""What the processes of a study on several hosts must agree on."""

from typing import Any

import jax
import numpy as np


def from_first_host(values: Any) -> Any:
    """The first process's values."""
    if jax.process_count() == 1:
        return values
    from jax.experimental.multihost_utils import broadcast_one_to_all

    return broadcast_one_to_all(
        jax.tree.map(lambda value: np.int32(value) if isinstance(value, bool) else value, values)
    )
