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
_TAIL = 0.1


@cache
def _table(direction: str) -> tuple[list[np.ndarray], np.ndarray]:
    """The means, the horizons and the chances, each ascending; and the offsets with those three axes."""
    rows = np.genfromtxt(Path(__file__).with_name("limits.csv"), None, delimiter=",", names=True, encoding="utf-8")
    rows = np.sort(rows[rows["direction"] == direction], order=["mean", "horizon", "chance"])
    axes = [np.unique(rows[name]) for name in ("mean", "horizon", "chance")]
    return axes, rows["offset"].reshape([axis.size for axis in axes])


def limit(direction: str, horizon: float, chance: float, groups: Any, mean_count: Array, periods: Array) -> Array:
    """That for each of so many ``groups``, if a false alarm in any may come within the horizon with this chance.

    Past the horizon false alarms are to come no faster. So the offset is then that of a longer watch at the same rate,
    in the middle of whose further ``periods`` the series stands.
    """
    (means, horizons, chances), offsets = _table(direction)
    log_rate = np.log(-np.log1p(-chance) / horizon) - jnp.log(groups)  # of one group's false alarms
    log_length = jnp.log(jnp.maximum(horizon, jnp.minimum(2 * periods - horizon, horizons[-1])))
    log_alarms = log_rate + log_length
    tabulated = np.log(-np.log1p(-chances))
    offset = jnp.einsum(
        "m,h,c,mhc",
        _shares(jnp.log(mean_count), np.log(means)),
        _shares(log_length, np.log(horizons)),
        _shares(log_alarms, tabulated),
        offsets,
    )
    return offset + _TAIL * jnp.maximum(tabulated[0] - log_alarms, 0.0) - log_rate


def _shares(value: Array, ascending: np.ndarray) -> Array:
    """The weights of linear interpolation, which stops at the ends."""
    place = jnp.sum(jnp.clip((value - ascending[:-1]) / np.diff(ascending), 0.0, 1.0))
    return jnp.maximum(1 - jnp.abs(place - np.arange(ascending.size)), 0.0)
