"""The time axis of a fit: its ends, the default times of a curve, and times that are asked for."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..data._periods import counted
from ..data._units import SECONDS


def follow_up(rows: Lifetimes) -> float:
    """The last time in the data."""
    return float(np.max(np.where(rows.weight > 0, rows.time, 0.0))) or 1.0


def first_time(rows: Lifetimes) -> float:
    """Where the time axis begins: at the first period of counts, and otherwise at 0."""
    return float(rows._ends[rows.weight > 0, 0].min()) if counted(rows) else 0.0


def default_times(rows: Lifetimes) -> np.ndarray:
    """Times for a curve: half spread evenly, and half as the events are, so that an early peak shows."""
    failed = (rows.weight * rows.event > 0) & (rows.time > 0)
    times, index = np.unique(rows.time[failed], return_inverse=True)
    events = np.append(0.0, np.cumsum(np.bincount(index, (rows.weight * rows.event)[failed])))
    spread = np.interp(np.linspace(0, events[-1], 49)[1:], events, np.append(first_time(rows), times))
    even = first_time(rows) + (follow_up(rows) - first_time(rows)) * np.arange(1, 81) / 80
    return np.unique(np.append(even, spread[spread > first_time(rows)] * (1 - 1e-9)))


def check_times(name: str, values: Any) -> np.ndarray:
    try:
        times = np.ravel(np.asarray(values, float))
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if not times.size or not np.all(np.isfinite(times) & (times >= 0)):
        raise InputError(f"`{name}` must hold finite times that are not negative, and not {values!r}.")
    return times


def date_after(rows: Lifetimes, unit: str, origin: datetime, t: float, precision: str) -> str | None:
    """The calendar time ``t`` after ``origin``: its day, or for data of two months or less also its time of day."""
    try:
        moment = origin + timedelta(seconds=t * SECONDS[unit])
    except (OverflowError, ValueError):
        return None
    long = follow_up(rows) * SECONDS[unit] > 60 * SECONDS["days"]
    return moment.date().isoformat() if long else moment.isoformat(" ", precision)
