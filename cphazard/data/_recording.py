"""Data with the intervals that their tied times stand for, as the analyst's layer reads them. See docs/recorded.md."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from . import _ties as ties
from ._compact import compact, merged_by_hash
from ._events import Events
from ._lifetimes import Lifetimes
from ._readings import LAST_SHARES, Reading, Rivals, is_settled, rivals_of
from ._rounding import ROUNDINGS, SLACK, grid_ends
from ._structure import bare
from ._units import SECONDS
from ._warnings import Code, Doubt
from .scans._reading import on_schedule
from .scans._schedule import found_schedule, lone_heap


def interpreted(data: Lifetimes | Events) -> tuple[Any, Lifetimes]:
    """The data under the best reading of their ties, or as they are if those do not matter; and their compact rows."""
    if isinstance(data, Events):
        data = data._interpreted()
    if isinstance(data, Events) or is_settled(data._labels):
        return data, compact(data._as_lifetimes())

    as_exact = data._replace(_ends=None)
    distinct, place_of_row = merged_by_hash(as_exact._as_lifetimes())
    rows = compact(distinct)
    is_open = data._labels.schedule is None and data._labels.mean_lag is None and data._labels.warranty is None
    if is_open and (schedule := found_schedule(rows)) is not None:
        scanned = on_schedule(as_exact, schedule, is_assumed=True)
        return scanned, compact(scanned._as_lifetimes())
    rivals = rivals_of(rows.with_log_risk(None), data._labels)
    if rivals is None and "start" in data._labels.dated and np.any(rows.weight * rows.event * (rows.time == 0)):
        return interpreted(_within_first_day(data))
    if rivals is None:
        return data, compact(data._as_lifetimes()) if data._labels.resolution else rows

    outcomes = compact(bare(rows).with_log_risk(None))
    readings = [reading for rounded in rivals.roundings for reading in _readings(outcomes, rivals.step, rounded)]
    if data.id is not None and rows.entry is not None:  # where a unit's row ends, its next one begins
        readings = [reading for reading in readings if not reading.censored and not reading.entry]
    best = min(readings, key=lambda reading: rivals.cost(reading, _read(outcomes, rivals, reading)._as_lifetimes()))

    read = _read(distinct, rivals, best)
    fields = {"time": read.time, "entry": read.entry, "_ends": read._ends}
    if place_of_row is not None:
        fields = jax.tree.map(lambda values: values.take(place_of_row, axis=0), fields)
    compact_rows = compact(_read(rows, rivals, best)._as_lifetimes())._labelled(recorded="periods")
    labels = rivals.labelled(data._labels, best)
    if is_open and rivals.step is None and (heap := lone_heap(rivals.marks)) is not None:
        message = (
            f"{heap.share:.0%} of the events lie close to {heap.time:.3g}, in times too coarse to show a schedule. If"
            " events were looked for then, as at a first scan, the changes around that time are not real: give the"
            " `schedule`. If the spike is real, give `schedule='none'`."
        )
        labels = replace(labels, cautions=(*labels.cautions, Doubt(Code.SCAN_SCHEDULE, message)))
    return as_exact._replace(**fields, _labels=labels), compact_rows


def _within_first_day(data: Lifetimes) -> Lifetimes:
    """Dated rows, with each failure on the date of its start a little into that day. A Weibull allows none at 0."""
    day = SECONDS["days"] / SECONDS[str(data.unit)]
    soon = min(day, data.time[data.time > 0].min(initial=day)) / 3
    note = f"A failure on the date of its start is taken to come after {soon:.2g} {data.unit}."
    moved = data._replace(time=np.where((data.time == 0) & (data.event > 0), soon, data.time))
    return moved._labelled(notes=(*data._labels.notes, note))


def _readings(rows: Lifetimes, step: float | None, rounded: str) -> Iterator[Reading]:
    """The readings under one rounding. Only times that lie on the grid can have been rounded to it."""

    def on_grid(t: np.ndarray) -> bool:
        return step is not None and t.size > 0 and bool(np.all(np.abs(t / step - np.round(t / step)) <= SLACK))

    real = rows.weight > 0
    censored = rows.time[real & (rows.event == 0)]
    top = rows.time[real].max()
    inner = (False, True) if on_grid(censored[censored < top]) else (False,)
    last = LAST_SHARES if on_grid(censored[censored == top]) else (None,)
    late: list[str | None] = [None]
    if rows.entry is not None and on_grid(rows.entry[real]):
        late += {"up": ["late"], "down": ["late", "all"], "nearest": ["all"]}[rounded]
    return (Reading(rounded, *choice) for choice in itertools.product(inner, last, late))


def _read(data: Lifetimes, rivals: Rivals, reading: Reading) -> Lifetimes:
    """The rows with the times and the intervals that this reading gives them."""
    marks = rivals.marks
    step = rivals.step
    before = ROUNDINGS[reading.rounded]
    time = data.time
    entry = data.entry
    failed = data.event > 0
    low, high = rivals.mark_ends(reading.rounded)
    coarser = ties.pooled(low, high, marks.events)
    if step is not None:

        def within(t: np.ndarray, share: float) -> np.ndarray:
            first = np.maximum(t - before * step, 0.0)
            return first + share * (t + (1 - before) * step - first)

        top = time == time[data.weight > 0].max()
        time = np.where(~failed & ~top, within(time, 0.5), time) if reading.censored else time
        time = time if reading.last is None else np.where(~failed & top, within(time, reading.last), time)
        if entry is not None:
            moved = (reading.entry == "all") | ((reading.entry == "late") & (entry > 0))
            entry = np.minimum(np.where(moved, within(entry, 0.5), entry), time)
        if coarser is None:
            ends = grid_ends(time, data.event, entry, data.weight, step, before, cut=reading.last is None)
            return data._replace(time=time, entry=entry, _ends=ends)
    low, high = coarser or (low, high)
    top = time[(data.weight > 0) & ~failed].max(initial=0.0)
    if top >= marks.time[-1] and low[-1] < top < high[-1]:  # follow-up ends the last period
        high = np.minimum(high, top)

    def period(t: np.ndarray) -> list[np.ndarray]:
        period_number = np.minimum(np.searchsorted(high, t, "right"), high.size - 1)
        return [
            np.where((low[period_number] < t) & (t < high[period_number]), end[period_number], t) for end in (low, high)
        ]

    mark_of_row = np.minimum(np.searchsorted(marks.time, time), low.size - 1)
    ends = [np.where(failed, end[mark_of_row], inside) for end, inside in zip((low, high), period(time), strict=True)]
    ends += [] if entry is None else [np.where(failed, np.minimum(end, low[mark_of_row]), end) for end in period(entry)]
    return data._replace(time=time, entry=entry, _ends=np.stack(ends, axis=-1))
