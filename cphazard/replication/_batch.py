"""Many fits of one shape as one program, shared among the devices."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import cphazard as cph

from ..data._depth import by_depth
from ..inference._devices import BY_CHAIN, spread
from ..kernels._batches import map_in_batches
from ._page import Section


def fit_together(section: Section, pairs: Sequence[tuple[Any, Any]], method: str, **sizes: Any) -> list[cph.Fit]:
    """The fit of each model to its data. They must differ only in the values of their arrays.

    An accelerator takes its share under one ``vmap``. A CPU takes it in turn, so that no fit waits for another.
    """
    devices = tuple(section.devices or jax.local_devices())[: len(pairs)]
    padded = [*pairs, *[pairs[-1]] * (-len(pairs) % len(devices))]
    models, datasets = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
    keys = jax.random.split(jax.random.key(1), len(padded))

    def one_fit(key: Any, model: Any, data: Any) -> cph.Run:
        return cph.sample(key, model, data, method, **sizes)

    def one_share(*arguments: Any) -> cph.Run:
        return map_in_batches(one_fit, arguments, by_depth(1, len(padded)))

    runs = jax.device_get(jax.jit(spread(one_share, devices, BY_CHAIN, BY_CHAIN))(keys, models, datasets))
    return [
        cph.Fit.from_run(model, data, jax.tree.map(lambda values, index=index: values[index], runs))
        for index, (model, data) in enumerate(pairs)
    ]
