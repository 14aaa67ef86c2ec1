"""The tied epochs of an event log as counts per period."""

from typing import NamedTuple

import numpy as np

from . import _ties as ties
from ._readings import Reading, Rivals
from ._rounding import ROUNDINGS, SLACK
from ._subjects import Spells

_MOST_EMPTY_PERIODS = 4096


class Counts(NamedTuple):
    """The arguments of ``Events.from_counts``."""

    events: np.ndarray
    edges: np.ndarray
    exposure: np.ndarray | None


def _periods_of_marks(rivals: Rivals, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the period of each distinct time of an event."""
    if rivals.step is None:  # counts need a period for every event, single ones included
        rivals = rivals._replace(marks=rivals.marks._replace(tied=np.maximum(rivals.marks.tied, 2)))
    low, high = rivals.mark_ends(reading.rounded)
    return ties.pooled(low, high, rivals.marks.events) or (low, high)


def spells_in_periods(spells: Spells, rivals: Rivals, reading: Reading) -> tuple[Spells, np.ndarray]:
    """A fleet's spells as counts: one for each period in which a unit has events, and one for each wait between.

    With them comes the place of the spell that each was cut from. The spells are in order of unit and time.
    """
    low, high = _periods_of_marks(rivals, reading)
    mark = np.minimum(np.searchsorted(rivals.marks.time, spells.stop), low.size - 1)
    has_events = spells.count > 0
    low = np.where(has_events, low[mark], spells.stop)
    high = np.where(has_events, high[mark], spells.stop)

    # A unit's events of one period go to the first of their spells.
    failing = np.flatnonzero(has_events)
    _, first, period = np.unique(spells.owner[failing] + 1j * high[failing], return_index=True, return_inverse=True)
    count = np.zeros(low.size)
    count[failing[first]] = np.bincount(period, spells.count[failing])

    # No spell begins inside the period of an earlier event of its unit. Complex numbers compare by real parts first.
    reached = np.maximum.accumulate(spells.owner + 1j * high)
    is_same_unit = np.diff(spells.owner, prepend=-1) == 0
    entry = np.maximum(spells.entry, np.where(is_same_unit, np.roll(reached.imag, 1), 0.0))
    start_of_period = np.where(entry < high, np.maximum(low, entry), low)
    waits = Spells(entry, np.maximum(low, entry), 0.0 * count, spells.owner, spells.running)
    periods = Spells(start_of_period, high, count, spells.owner, 0.0 * count)
    both = Spells(*(np.column_stack(pair).ravel() for pair in zip(waits, periods, strict=True)))
    kept = np.flatnonzero(
        (both.count > 0) | (both.running > 0) | ((both.stop > both.entry) & (np.arange(both.stop.size) % 2 == 0))
    )
    return Spells(*(column[kept] for column in both)), kept // 2


def period_counts(rivals: Rivals, reading: Reading, end: float, is_fleet: bool) -> Counts:
    """The counts under this reading, of a log that was watched up to ``end``."""
    step = rivals.step
    marks = rivals.marks
    low, high = _periods_of_marks(rivals, reading)
    if end > marks.time[-1]:
        high = np.minimum(high, end)
    if reading.last is not None:
        high = np.minimum(high, low[-1] + reading.last * (high[-1] - low[-1]))

    edges = np.unique([0.0, *low, *high, max(end, high[-1]) if reading.last is None else high[-1]])
    if step is not None and edges[-1] / step <= _MOST_EMPTY_PERIODS:  # periods with no event are periods too
        grid = (np.arange(edges[-1] / step + 1) - ROUNDINGS[reading.rounded]) * step
        edges = np.union1d(edges, grid[(grid > 0) & (grid < edges[-1] - SLACK * step)])
    count = np.bincount(np.maximum(np.searchsorted(edges, high) - 1, 0), marks.events, edges.size - 1)
    if not is_fleet:
        return Counts(count, edges, None)

    # Events on the edge of a window can fall into a period outside it, which gets the units that were there then.
    watched = np.diff(marks.exposure) / np.diff(marks.knots)
    nearest = np.interp(edges[1:], marks.knots[1:][watched > 0], watched[watched > 0])
    exposure = np.diff(np.interp(edges, marks.knots, marks.exposure)) / np.diff(edges)
    return Counts(count, edges, np.where(exposure > 1e-9, exposure, nearest * (count > 0)))
