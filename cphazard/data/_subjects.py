"""Rows that belong to one unit: start-stop rows of lifetimes, and the spells of a fleet's event log."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._errors import InputError


class Spells(NamedTuple):
    """The columns of a fleet's ``_spells``. A unit is watched on (entry, stop], and has ``count`` events at its end."""

    entry: Any
    stop: Any
    count: Any
    owner: Any
    running: Any  # 1 in the last spell of a unit that is still in service


def codes(name: str, values: Any) -> tuple[np.ndarray, list[Any]]:
    """Labels as numbers from 0, in the sorted order of the labels; and those."""
    values = np.asarray(values)
    if values.dtype.kind in "Of":
        missing = [value is None or value != value for value in values.ravel().tolist()]
        if any(missing):
            what = {"group": "arm", "id": "unit", "strata": "stratum"}.get(name, name)
            raise InputError(f"Row {missing.index(True) + 1}, column {name!r} is empty. Give every row its {what}.")
    levels, found = np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)
    return found.reshape(values.shape).astype(np.float64), levels.tolist()


def overlapping(owner: np.ndarray, entry: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Which rows begin before an earlier row of their unit has ended."""
    order = np.lexsort((time, entry, owner))
    found = np.zeros(time.size, bool)
    found[order[1:]] = (np.diff(owner[order]) == 0) & (entry[order][1:] < time[order][:-1] * (1 - 1e-9))
    return found


def last_rows(owner: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Which rows are the latest of their units."""
    order = np.lexsort((time, owner))
    found = np.zeros(time.size, bool)
    found[order] = np.diff(owner[order], append=np.inf) != 0
    return found


def cut_windows(events: Spells, windows: Spells, refuse: Callable[[np.ndarray], None]) -> np.ndarray:
    """The windows cut at their events, as a matrix of ``Spells``. ``refuse`` gets the events that lie in none."""
    windows = Spells(*(column[np.lexsort((windows.stop, windows.owner))] for column in windows))
    # Complex numbers sort by their real parts first.
    window_of_event = np.searchsorted(windows.owner + 1j * windows.stop, events.owner + 1j * events.stop)
    window_of_event = np.minimum(window_of_event, windows.stop.size - 1)
    inside = (windows.owner[window_of_event] == events.owner) & (windows.entry[window_of_event] <= events.stop)
    if not (inside := inside & (events.stop <= windows.stop[window_of_event])).all():
        refuse(~inside)
    window = np.append(window_of_event, np.arange(windows.stop.size))
    stop = np.append(events.stop, windows.stop)
    order = np.lexsort((stop, window))
    window = window[order]
    stop = stop[order]
    count = np.append(events.count, windows.count)[order]
    entry = np.where(np.diff(window, prepend=-1) == 0, np.roll(stop, 1), windows.entry[window])
    owner = windows.owner[window]
    running = (np.diff(owner, append=np.inf) != 0) * windows.running[window]
    return np.column_stack(Spells(entry, stop, count, owner, running))
