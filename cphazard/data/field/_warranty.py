"""The end of a warranty, after which no failure is reported."""

from typing import NamedTuple

import numpy as np

from .._lifetimes import Lifetimes
from .._periods import as_points
from .._units import SECONDS
from ._periods import at_places, places_of

_ROUND_MONTHS = (3, 6, 9, 12, 18, 24, 30, 36, 48, 60, 72, 84, 120)
_ROUND_DAYS = (30, 60, 90, 100, 180)
_ROUND_NUMBERS = (12, 24, 36, 60, 90, 180, 365, 730, 1095, 1825)  # for times with no unit
_FEWEST_EXPECTED = 12.0  # after the age
_MOST_SEEN = 0.03  # of those: claims that were met out of goodwill
_FEWEST_BEFORE = 8  # in the last quarter before it
_SLIVER = 0.1  # of a period
_DAYS_OF_SALE = (np.arange(32) + 0.5) / 32 - 0.5


def under_warranty(data: Lifetimes, length: float) -> Lifetimes:
    """The data with every unit censored when its warranty ends."""
    was_running = 1.0 if data.running is None else data.running
    ended = _on_periods(data, length) if data._labels.periods else _on_times(data, length)
    is_covered = (ended.time < length * (1 - 1e-9)) & (ended.event == data.event)
    if data._rival is not None:
        ended = ended._replace(_rival=data._rival * (data.time <= length))
    if data.cause is not None:
        ended = ended._replace(cause=data.cause * ended.event)
    return ended._replace(running=was_running * is_covered * 1.0)._labelled(warranty=float(length))


def _on_times(data: Lifetimes, length: float) -> Lifetimes:
    is_late = data.time > length * (1 + 1e-9)
    weight = data.weight if data.entry is None else data.weight * (data.entry < length)
    entry = None if data.entry is None else np.minimum(data.entry, length)
    ends = None if data._ends is None else np.minimum(data._ends, length)
    event = data.event * (~is_late if data._ends is None else ~is_late | (data.lower < length))
    return data._replace(time=np.minimum(data.time, length), event=event, entry=entry, weight=weight, _ends=ends)


def _on_periods(data: Lifetimes, length: float) -> Lifetimes:
    """Each unit's warranty runs from its own day of sale, so each age on the grid is a mean over those days."""
    periods = data._labels.periods
    assert periods is not None
    ages = np.array(periods.ages)
    spread = 2 * min(periods.first_share, 1 - periods.first_share) * periods.length
    covered = np.minimum(ages[:, None] + spread * _DAYS_OF_SALE, length).mean(axis=1)
    covered = np.where(ages + spread / 2 < length, ages, covered)
    covered[covered > length - _SLIVER * min(periods.length, length)] = length

    place = places_of(data)
    last_place = np.searchsorted(covered, length)
    # A claim from the period that the warranty only just reaches into counts in the period before.
    is_in_reach = (
        ages[np.maximum(np.ceil(place).astype(int) - 1, 0)] - spread / 2 < length - _SLIVER * periods.length / 2
    )
    data = data._replace(event=data.event * ((place <= last_place) | is_in_reach))
    return at_places(
        data._labelled(periods=periods._replace(ages=tuple(covered.tolist()))), np.minimum(place, last_place)
    )


class DeadStop(NamedTuple):
    """An age after which the failures all but cease."""

    age: float
    expected: float  # after it, at the rate just before it
    seen: float


def dead_stop(data: Lifetimes) -> DeadStop | None:
    """The first round age up to which failures go on steadily, and after which many were due and hardly any came."""
    rows = as_points(data._as_lifetimes())
    entry = 0.0 if rows.entry is None else rows.entry
    failed = rows.weight * rows.event > 0
    failure_times = rows.time[failed]
    failures = rows.weight[failed]
    periods = data._labels.periods

    def totals(start: float, stop: float) -> tuple[float, float]:
        exposure = rows.weight @ (np.clip(rows.time, start, stop) - np.clip(entry, start, stop))
        return failures[(failure_times > start) & (failure_times <= stop)].sum(), exposure

    for age in _round_ages(data.unit):
        # A unit's last days under warranty fall in the period of service that holds that age.
        slack = 0.005 * age if periods is None else 0.6 * periods.length
        seen = failures[failure_times > age + slack].sum()
        if age + slack >= rows.time.max() or seen > 0.2 * failures.sum():
            continue
        before, exposure_before = totals(0.75 * age, age + slack)
        if before < _FEWEST_BEFORE:
            continue
        rate = before / exposure_before
        expected = rate * totals(age + slack, np.inf)[1]
        last, exposure_last = totals(0.9 * age, age + slack)
        is_steady = last > 0 and last >= 0.3 * rate * exposure_last
        if is_steady and expected >= _FEWEST_EXPECTED and seen <= _MOST_SEEN * expected:
            return DeadStop(age, float(expected), float(seen))
    return None


def _round_ages(unit: str | None) -> list[float]:
    if unit not in SECONDS:
        return [] if unit else list(map(float, _ROUND_NUMBERS))
    months = [months * SECONDS["months"] / SECONDS[unit] for months in _ROUND_MONTHS]
    days = [days * SECONDS["days"] / SECONDS[unit] for days in _ROUND_DAYS]
    return sorted(float(np.floor(age)) if unit == "days" else age for age in (*months, *days))
