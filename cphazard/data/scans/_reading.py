"""Rows under a schedule of scans. An event at a scan lies since the scan before, and one between scans stays exact."""

from dataclasses import replace

import numpy as np

from .. import _ties as ties
from .._compact import compact
from .._labels import Schedule
from .._lifetimes import Lifetimes
from .._readings import MARGIN, marks_of, misfit_of, ties_matter
from .._structure import bare
from ._schedule import nearest


def on_schedule(data: Lifetimes, schedule: Schedule, is_assumed: bool) -> Lifetimes:
    """Exact rows with the intervals that the schedule gives them.

    A unit that is censored between scans may have progressed unseen, so it counts only up to its last scan. If that
    would feign a change, the data must have had a last scan for everyone, and its time counts as recorded.
    """
    moved, as_recorded = (_read(data, schedule, moves) for moves in (True, False))
    keeps_times = data.id is not None or _cost(as_recorded, schedule) + MARGIN < _cost(moved, schedule)
    read = as_recorded if keeps_times else moved
    is_between_scans = np.any((data.weight * data.event > 0) & ~np.isin(read._ends[:, 1], schedule.scans))
    labels = replace(
        data._labels,
        recorded="intervals" if is_between_scans else "periods",
        resolution=None,
        rounded=None,
        schedule=schedule,
        assumed=("schedule",) * is_assumed + ("last scan",) * bool(np.any(read.time < _snapped(data, schedule))),
    )
    return read._replace(_labels=labels)


def _is_at_a_scan(time: np.ndarray, schedule: Schedule) -> np.ndarray:
    scans = np.array(schedule.scans)
    return np.abs(time - scans[nearest(scans, time)]) <= schedule.window


def _snapped(data: Lifetimes, schedule: Schedule) -> np.ndarray:
    """The times, with each one near a scan at that scan. A row that another follows, or that entered since, stays."""
    scans = np.array(schedule.scans)
    scan = scans[nearest(scans, data.time)]
    can_move = _is_at_a_scan(data.time, schedule) & (scan > (0.0 if data.entry is None else data.entry))
    return np.where(can_move & ((data.event > 0) | (data.id is None)), scan, data.time)


def _read(data: Lifetimes, schedule: Schedule, moves_censored: bool) -> Lifetimes:
    edges = np.append(0.0, schedule.scans)
    entry = np.zeros_like(data.time) if data.entry is None else data.entry
    failed = data.event > 0
    time = _snapped(data, schedule)
    following = np.clip(np.searchsorted(edges, time), 1, edges.size - 1)
    high = edges[following]
    low = np.maximum(edges[following - 1], entry)
    is_on_scan = time == high

    # Deaths are seen between scans, so that time counts for their share of the hazard.
    is_death = failed & ~is_on_scan
    share_of_deaths = (data.weight @ is_death) / max(data.weight @ failed, 1e-300)
    if moves_censored:
        time = np.where(failed | is_on_scan, time, low + share_of_deaths * (time - low))
    is_interval = np.where(failed, is_on_scan, ~is_on_scan & (time > low) & (data.id is None))
    ends = [np.where(is_interval, end, time) for end in (low, high)]

    deaths = compact(bare(data._replace(event=1.0 * is_death)._as_lifetimes()).with_log_risk(None))
    if is_death.any() and ties_matter(deaths):
        marks = marks_of(deaths)
        mark = np.minimum(np.searchsorted(marks.time, time), marks.time.size - 1)
        loose = (np.maximum(end[mark], entry) for end in ties.loose_ends(marks, 0.5))
        ends = [np.where(is_death, own, end) for own, end in zip(loose, ends, strict=True)]
    return data._replace(time=time, _ends=np.stack(ends + [entry, entry] * (data.entry is not None), axis=-1))


def _cost(read: Lifetimes, schedule: Schedule) -> float:
    """How badly a hazard with few changes fits a reading, with every row on the grid of the scans."""
    edges = np.append(0.0, schedule.scans)
    following = np.clip(np.searchsorted(edges, read.time), 1, edges.size - 1)
    on_grid = read._replace(entry=None, _ends=np.column_stack([edges[following - 1], edges[following]]))
    return misfit_of(bare(on_grid._as_lifetimes()))
