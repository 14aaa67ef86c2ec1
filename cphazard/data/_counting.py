"""The tied epochs of an event log as counts per period."""

from typing import NamedTuple

import numpy as np

from . import _ties as ties
from ._readings import Reading, Rivals
from ._rounding import ROUNDINGS, SLACK

_MOST_EMPTY_PERIODS = 4096


class Counts(NamedTuple):
    """The arguments of ``Events.from_counts``."""

    events: np.ndarray
    edges: np.ndarray
    exposure: np.ndarray | None


def period_counts(rivals: Rivals, reading: Reading, end: float, is_fleet: bool) -> Counts:
    """The counts under this reading, of a log that was watched up to ``end``."""
    step = rivals.step
    if step is None:  # counts need a period for every event, single ones included
        rivals = rivals._replace(marks=rivals.marks._replace(tied=np.maximum(rivals.marks.tied, 2)))
    marks = rivals.marks
    low, high = rivals.mark_ends(reading.rounded)
    low, high = ties.pooled(low, high, marks.events) or (low, high)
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
