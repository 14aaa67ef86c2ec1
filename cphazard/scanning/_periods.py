"""The groups as periods, between which a change may lie. Counts have their own; logs and lifetimes get common bins."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data._events import Events
from ..data._groups import Series, Stays, in_bins, is_counts, joined, of_counts, stays_of
from ..data._lifetimes import Lifetimes
from ..data._moments import as_number
from ..data._recording import interpreted
from ..data.scans._schedule import nearest

_BINS = 64
_TIED = 0.8  # distinct times for each event of a log, below which its times are those of periods


def periods_of(groups: Sequence[Any]) -> tuple[Series, str | None]:
    """The periods, and the date of their time 0 if they have one."""
    origin, shifts = _common_origin(groups)
    if all(map(is_counts, groups)):
        return of_counts(groups, shifts), origin
    if isinstance(groups[0], Events):
        stays = joined([stays_of(data._as_lifetimes(), group, shifts[group]) for group, data in enumerate(groups)])
        return _of_logs(stays), origin
    stays = _of_lifetimes(groups)
    return in_bins(stays, _ages(stays), edge_starts_bin=False), None


def _common_origin(groups: Sequence[Any]) -> tuple[str | None, np.ndarray]:
    """The earliest origin, and how much later each group's is."""
    origins = [data._labels.origin for data in groups]
    if len(set(origins)) == 1:
        return origins[0], np.zeros(len(groups))
    times = as_number(origins, groups[0].unit)
    return origins[times.argmin()], times - times.min()


def _of_logs(stays: Stays) -> Series:
    """Even bins. Where the events lie on dates, or in periods, a bin holds whole ones."""
    edges = np.linspace(stays.entry.min(), stays.high.max(), _BINS + 1)
    starts = np.unique(stays.low[stays.events > 0])
    is_tied = 1 < starts.size < _TIED * stays.events.sum()
    if is_tied:
        edges[1:-1] = starts[nearest(starts, edges[1:-1])]
    return in_bins(stays, np.unique(edges), edge_starts_bin=is_tied)


def _of_lifetimes(groups: Sequence[Lifetimes]) -> Stays:
    """The rows of all groups. Tied times are read as intervals, in one way for all."""
    rows = [data._as_lifetimes() for data in groups]
    if any(own._ends is not None or own.log_risk is not None for own in rows):
        return joined([stays_of(own, group) for group, own in enumerate(rows)])
    time, event, weight = (np.concatenate([getattr(own, name) for own in rows]) for name in ("time", "event", "weight"))
    entry = np.concatenate([0 * own.time if own.entry is None else own.entry for own in rows])
    labels = groups[0]._labels
    pooled = Lifetimes(time, event, entry if entry.any() else None, weight, unit=labels.unit)
    pooled = pooled._labelled(recorded=labels.recorded, rounded=labels.rounded, schedule=labels.schedule)
    group = np.repeat(np.arange(len(rows)), [own.time.size for own in rows])
    return stays_of(interpreted(pooled)[0]._as_lifetimes(), group)


def _ages(stays: Stays) -> np.ndarray:
    """Edges, half of them spread evenly and half as the events are. They lie on the ends of any intervals."""
    end = stays.high.max()
    failed = stays.events > 0
    inner = np.linspace(0, end, _BINS // 2 + 1)[1:-1]
    if failed.any():
        times, place = np.unique(stays.high[failed], return_inverse=True)
        events = np.bincount(place, stays.events[failed])
        shares = (np.arange(_BINS // 2) + 0.5) / (_BINS // 2)
        inner = np.append(inner, np.interp(shares * events.sum(), events.cumsum(), times))
        if np.any(stays.high[failed] > stays.low[failed]):
            ends = np.union1d(times, stays.low[failed])
            inner = ends[nearest(ends, inner)]
    return np.unique([0.0, *inner, end])
