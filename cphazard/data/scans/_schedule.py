"""A schedule of scans: one that is given, or one that the heaps of events show. See docs/trials.md."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import check_positive, is_number, numbers
from .._errors import InputError
from .._labels import Schedule
from .._lifetimes import Lifetimes
from .._readings import marks_of
from .._ties import Marks
from ._search import Path, likeliest_path

_FEWEST_EVENTS = 20
_LEAST_SCORE = 8.0
_FEWEST_HEAPS = 3
_CLEAR_HEAP = 1.5  # in log likelihood, against the fuller of its two sides
_LEAST_EVIDENCE = 5.0  # of all the heaps but the two clearest, which may be real spikes
_LEAST_SHARE = 0.45  # of the events, at scans
_WIDEST_WINDOW = 0.3  # of the shortest spacing, on each side
_SPREADS = 4.0  # standard deviations of the scatter, which a window reaches on each side
_MOST_SCANS = 2000


class Heap(NamedTuple):
    time: float
    share: float  # of all the events


def nearest(ascending: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For each time, the place of the nearest among the ``ascending`` times, such as those of scans."""
    return np.searchsorted((ascending[1:] + ascending[:-1]) / 2, time)


def given_schedule(schedule: Any, window: Any, rows: Lifetimes) -> Schedule:
    """From a spacing, or from the times of the scans, whose last spacing then goes on."""
    scans = np.ravel([] if isinstance(schedule, str | bool) else numbers("schedule", schedule))
    if not (scans.size and np.isfinite(scans).all() and np.all(np.diff(scans, prepend=0.0) > 0)):
        raise InputError(
            f"`schedule` is {schedule!r}. Give the time between scans, their ascending times above 0, or 'none'."
        )
    scans = _continued(scans, np.diff(scans, prepend=0.0)[-1], rows.time.max())
    shortest = np.diff(scans, prepend=0.0).min()
    if window is None:
        marks = marks_of(rows)
        return Schedule(tuple(scans.tolist()), _window(marks, scans, _WIDEST_WINDOW * shortest))
    if not is_number(window) or check_positive("scan_window", window) > shortest / 2:
        raise InputError(f"`scan_window` is {window!r}. Give at most {shortest / 2:g}, half the shortest spacing.")
    return Schedule(tuple(scans.tolist()), float(window))


def _continued(scans: np.ndarray, spacing: float, end: float) -> np.ndarray:
    """The scans, with more of them until one lies past the end."""
    more = max(int((end - scans[-1]) // spacing) + 1, 0)
    if more > _MOST_SCANS:
        raise InputError(f"`schedule` makes {more:,} scans. Give it in the unit of the times.")
    return np.append(scans, scans[-1] + spacing * np.arange(1, more + 1))


def _window(marks: Marks, scans: np.ndarray, reach: float) -> float:
    """How far from a scan an event is taken to have been seen at it, from the scatter of those within ``reach``."""
    distance = np.abs(marks.time - scans[nearest(scans, marks.time)])
    weight = marks.events * (distance <= reach)
    widest = _WIDEST_WINDOW * np.diff(scans, prepend=0.0).min()
    if not weight.any():
        return float(widest)
    # Three quarters of a normal lie within 1.15 standard deviations. The rest may be deaths.
    sd = np.quantile(distance, 0.75, weights=weight, method="inverted_cdf") / 1.15
    return float(np.clip(_SPREADS * sd, widest / 10, widest))


def found_schedule(rows: Lifetimes) -> Schedule | None:
    """The schedule of compact, exact rows, if their events heap at three or more evenly spaced times."""
    events = rows.weight * rows.event
    time, first = np.unique(rows.time[events > 0], return_index=True)
    if events.sum() < _FEWEST_EVENTS or time.size < 2 * _FEWEST_HEAPS or time[-1] <= 0:
        return None
    path = likeliest_path(time, np.add.reduceat(events[events > 0], first))
    if path is None or path.score < _LEAST_SCORE:
        return None
    marks = marks_of(rows)
    if not _is_convincing(marks, path):
        return None
    scans, spacing = _evenly_spaced(marks, path)
    scans = _continued(scans, spacing, rows.time.max())
    return Schedule(tuple(scans.tolist()), _window(marks, scans, 2 * path.reach))


def _events_between(marks: Marks, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    reached = np.append(0.0, np.cumsum(marks.events))
    return reached[np.searchsorted(marks.time, high)] - reached[np.searchsorted(marks.time, low)]


def _heap_evidence(
    marks: Marks, low: np.ndarray, high: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """The log likelihood ratio for more events in each window than on its sides, out to ``before`` and ``after``."""
    inside = _events_between(marks, low, high)
    exposure = np.maximum(marks.between(low, high), 1e-300)

    def against(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        beside = _events_between(marks, start, stop)
        share = exposure / (exposure + marks.between(start, stop))
        total = inside + beside
        with np.errstate(all="ignore"):
            terms = inside * np.log(inside / total / share), beside * np.log(beside / total / (1 - share))
        return np.where(inside > share * total, np.nansum(terms, axis=0), 0.0)

    return np.minimum(against(before, low), against(high, after))


def _is_convincing(marks: Marks, path: Path) -> bool:
    low = path.scans - path.reach
    high = path.scans + path.reach
    next_window = np.append(low[1:], low[-1] + np.diff(path.scans, prepend=0.0)[-1])
    is_regular = np.repeat(np.array(path.runs) > 1, path.runs)

    scan = nearest(path.scans, marks.time)
    at_scans = marks.events * (np.abs(marks.time - path.scans[scan]) <= path.reach)
    # A heap on one time is a tie, as on a step of a digitised curve or among times of finer resolution, and has a
    # reading of its own. So a heap must stand out without its commonest time.
    by_size = np.lexsort((at_scans, scan))
    commonest = by_size[np.append(np.diff(scan[by_size]) > 0, True)]
    scattered = marks.events.copy()
    scattered[commonest] -= at_scans[commonest]
    evidence = _heap_evidence(marks._replace(events=scattered), low, high, np.append(0.0, high[:-1]), next_window)
    return bool(
        max(path.runs) >= _FEWEST_HEAPS
        and np.sum(evidence >= _CLEAR_HEAP) >= _FEWEST_HEAPS
        and np.sum(evidence[is_regular] >= _CLEAR_HEAP) >= _FEWEST_HEAPS - 1
        and np.sort(evidence)[:-2].sum() >= _LEAST_EVIDENCE
        and at_scans.sum() >= _LEAST_SHARE * marks.events.sum()
    )


def _evenly_spaced(marks: Marks, path: Path) -> tuple[np.ndarray, float]:
    """The scans, with the spacing of each run fitted to its events by least squares; and the last spacing."""
    scan = nearest(path.scans, marks.time)
    weight = marks.events * (np.abs(marks.time - path.scans[scan]) <= path.reach)
    # One event at each scan of the path stands in where there are none.
    events = np.bincount(scan, weight, path.scans.size) + 1e-3
    centres = (np.bincount(scan, weight * marks.time, path.scans.size) + 1e-3 * path.scans) / events
    scans = np.zeros(1)
    for length in path.runs:
        own = slice(scans.size - 1, scans.size - 1 + length)
        steps = np.arange(1, length + 1)
        spacing = (events[own] * steps) @ (centres[own] - scans[-1]) / (events[own] @ steps**2)
        scans = np.append(scans, scans[-1] + spacing * steps)
    return scans[1:], float(spacing)


def lone_heap(marks: Marks) -> Heap | None:
    """A narrow stretch, well after time 0, that holds a third of the events at several times the rate on its sides."""
    time = marks.time[marks.time > 0]
    low, high = np.outer([0.85, 1.15], time)
    before, after = np.outer([0.4, 1.6], time)
    inside = _events_between(marks, low, high)
    with np.errstate(all="ignore"):
        sides = [_events_between(marks, *ends) / marks.between(*ends) for ends in ((before, low), (high, after))]
        is_heap = inside / marks.between(low, high) > 3 * np.maximum(*sides)
    is_heap &= (inside > marks.events.sum() / 3) & (_heap_evidence(marks, low, high, before, after) > _LEAST_SCORE)
    if not is_heap.any():
        return None
    best = np.argmax(inside * is_heap)
    return Heap(float(time[best]), float(inside[best] / marks.events.sum()))
