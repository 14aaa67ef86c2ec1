"""The limit of the statistic, at which false alarms come at a stated rate.

In theory the limit is the log of the periods per false alarm. limits.csv holds what must be added to that, by
direction, mean count, horizon and chance of a false alarm. experiments/monitor_limits.py finds it by simulation.
"""

from functools import cache
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# Past the table's rarest chance the limit grows so much faster than in theory, for the tails of noisy counts.
_TAIL = 0.15


@cache
def _table(direction: str) -> tuple[list[np.ndarray], np.ndarray]:
    """The means, the horizons and the chances, each ascending; and the offsets with those three axes."""
    rows = np.genfromtxt(Path(__file__).with_name("limits.csv"), None, delimiter=",", names=True, encoding="utf-8")
    rows = np.sort(rows[rows["direction"] == direction], order=["mean", "horizon", "chance"])
    axes = [np.unique(rows[name]) for name in ("mean", "horizon", "chance")]
    return axes, rows["offset"].reshape([axis.size for axis in axes])


def limit(direction: str, horizon: float, chance: float, groups: Any, mean_count: Array) -> Array:
    """That for each of so many ``groups``, if a false alarm in any may come within the horizon with this chance."""
    (means, horizons, chances), offsets = _table(direction)
    by_horizon = np.apply_along_axis(lambda known: np.interp(np.log(horizon), np.log(horizons), known), 1, offsets)
    by_chance = jnp.stack([jnp.interp(jnp.log(mean_count), np.log(means), known) for known in by_horizon.T])
    log_alarms = np.log(-np.log1p(-chance)) - jnp.log(groups)  # expected of one group within the horizon
    tabulated = np.log(-np.log1p(-chances))
    offset = jnp.interp(log_alarms, tabulated, by_chance) + _TAIL * jnp.maximum(tabulated[0] - log_alarms, 0.0)
    return np.log(horizon) - log_alarms + offset
