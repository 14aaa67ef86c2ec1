"""The share of units that are dead on arrival. Under Jeffreys' prior its posterior is a beta."""

from typing import Any

import numpy as np

from ...data._labels import DeadOnArrival


def _shapes(found: DeadOnArrival) -> tuple[float, float]:
    return found.dead + 0.5, found.units - found.dead + 0.5


def share_dead_on_arrival(found: DeadOnArrival, quantiles: Any) -> np.ndarray:
    from scipy.special import betaincinv

    return betaincinv(*_shapes(found), quantiles)


def draw_shares(rng: np.random.Generator, found: DeadOnArrival, count: int) -> np.ndarray:
    return rng.beta(*_shapes(found), count)
