"""The events and the exposure of all groups in all periods so far, and how a new file is joined to them.

Times are absolute: for dated data they count from the beginning of 1970. So a file may lose its oldest rows.
"""

from typing import NamedTuple

import numpy as np

from ..data._errors import InputError
from ..data._groups import Series

_DIGITS = 6  # to which the starts of two periods must agree
_SAME = 1e-6  # relative, for two exposures


class History(NamedTuple):
    labels: tuple[str, ...]
    start: np.ndarray  # (period,)
    stop: np.ndarray
    events: np.ndarray  # (group, period)
    exposure: np.ndarray  # 0 where a group was not watched

    def of_group(self, group: int) -> Series:
        series = Series(
            np.full(self.start.size, group), self.start, self.stop, self.events[group], self.exposure[group]
        )
        return series.where(series.exposure > 0)


class Joined(NamedTuple):
    history: History
    is_revised: np.ndarray  # (group, period): whether it differs, or is new, and not later than those worked through


def history_of(series: Series, labels: tuple[str, ...]) -> History:
    start, first, period = np.unique(series.start.round(_DIGITS), return_index=True, return_inverse=True)
    events = np.zeros((len(labels), start.size))
    exposure = np.zeros_like(events)
    events[series.group, period] = series.events
    exposure[series.group, period] = series.exposure
    return History(labels, start, series.stop[first].round(_DIGITS), events, exposure)


def joined(old: History, new: History) -> Joined:
    """The new history where it speaks of a group, from that group's first period to the file's last; else the old."""
    labels = tuple(dict.fromkeys([*old.labels, *new.labels]))
    start = np.union1d(old.start, new.start)
    old_places = np.searchsorted(start, old.start)
    new_places = np.searchsorted(start, new.start)
    stop = np.zeros(start.size)
    stop[old_places] = old.stop
    stop[new_places] = new.stop
    is_inside_an_old_one = start[1:] < stop[:-1] - 10.0**-_DIGITS
    if is_inside_an_old_one.any() and not np.any(new.start[1:] < new.stop[:-1]):
        raise InputError(
            "The periods of the file are not those of the `state`. Read it as before, or start a new state."
        )

    number = {label: group for group, label in enumerate(labels)}
    groups = np.array([number[label] for label in new.labels])

    def spread(values: np.ndarray, groups: np.ndarray, places: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(labels), start.size))
        whole[np.ix_(groups, places)] = values
        return whole

    old_groups = np.arange(len(old.labels))
    old_events = spread(old.events, old_groups, old_places)
    old_exposure = spread(old.exposure, old_groups, old_places)
    new_events = spread(new.events, groups, new_places)
    new_exposure = spread(new.exposure, groups, new_places)
    is_told = ((new_exposure > 0).cumsum(axis=1) > 0) & (start <= new.start[-1])
    differs = (new_events != old_events) | ~np.isclose(new_exposure, old_exposure, _SAME, 0.0)
    is_taken = is_told & differs
    events = np.where(is_taken, new_events, old_events)
    exposure = np.where(is_taken, new_exposure, old_exposure)
    was_worked = start <= old.start.max(initial=-np.inf)
    return Joined(History(labels, start, stop, events, exposure), is_taken & was_worked)
