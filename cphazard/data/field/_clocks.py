"""A unit's cohort and its place on the calendar, and steps along those two clocks as known risks of its rows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._lifetimes import Lifetimes

AGE = "age"
COHORT = "cohort"
CALENDAR = "calendar"


class Steps(NamedTuple):
    """A factor on the hazard that changes at the ``cuts``. A value on a cut has the later level."""

    cuts: Sequence[float] = ()
    levels: Sequence[float] = (1.0,)

    def at(self, values: Any) -> np.ndarray:
        return np.asarray(self.levels)[np.searchsorted(self.cuts, values, "right")]


def cohort_of(data: Any) -> np.ndarray | None:
    """Each row's cohort, which is its start unless the data have another."""
    cohort = getattr(data, "cohort", None)
    return getattr(data, "start", None) if cohort is None else cohort


def age_on(data: Lifetimes, start: np.ndarray, date: float) -> np.ndarray:
    """How old the units with this ``start`` are on a date. Where dates are periods, it must be the edge of one."""
    periods = data._labels.periods
    if periods is None:
        return date - start
    passed = np.searchsorted(periods.dates, date) - np.searchsorted(periods.dates, start)
    return np.array(periods.ages)[np.clip(passed, 0, len(periods.ages) - 1)]


def with_factors(data: Lifetimes, factors: Mapping[str, Any]) -> Lifetimes:
    """The rows that models read, with the ``Steps`` of each clock as log risks. The calendar's cuts split rows."""
    cohort = Steps(*factors.get(COHORT, ()))
    calendar = Steps(*factors.get(CALENDAR, ()))
    known = 0.0 if data.log_risk is None else data.log_risk
    data = data._replace(log_risk=known + np.log(cohort.at(cohort_of(data)) * calendar.levels[0]))
    for date, log_ratio in zip(calendar.cuts, np.diff(np.log(calendar.levels)), strict=True):
        data = _split(data, age_on(data, data.start, date), log_ratio)
    return data._as_lifetimes()


def _split(data: Lifetimes, age: np.ndarray, log_ratio: float) -> Lifetimes:
    """The rows with ``log_ratio`` added to the log risk from each one's ``age`` on."""
    if data.entry is None:
        ends = None if data._ends is None else np.pad(data._ends, ((0, 0), (0, 2)))
        data = data._replace(entry=np.zeros(age.size), _ends=ends)
    entered = data.entry
    known_alive = data.time
    if data._ends is not None:  # a row may be split only between two periods
        edges = np.unique(data._ends)
        age = edges[np.searchsorted((edges[:-1] + edges[1:]) / 2, age)]
        entered = data._ends[:, 3]
        known_alive = data._ends[:, 0]
    is_split = (entered < age) & (age <= known_alive) & ((age < data.time) | (data.event > 0))

    earlier = jax.tree.map(lambda values: values[is_split], data)
    earlier = earlier._replace(time=age[is_split], event=0.0 * earlier.event)
    later = data._replace(
        entry=np.where(is_split, age, data.entry),
        log_risk=data.log_risk + log_ratio * (is_split | (age <= entered)),
    )
    if data._ends is not None:
        twice = np.column_stack([age, age])
        entry_ends = np.where(is_split[:, None], twice, data._ends[:, 2:])
        earlier = earlier._replace(_ends=np.hstack([twice, data._ends[:, 2:]])[is_split])
        later = later._replace(_ends=np.hstack([data._ends[:, :2], entry_ends]))
    return jax.tree.map(lambda first, second: np.concatenate([first, second]), earlier, later)
