"""How the times were recorded, as the analyst's layer reads it from the data. See docs/recorded.md.

Rounding up, down and to the nearest, and the conventions for who is at risk in a period, are rival readings of the
same counts. The one that needs the least change in the hazard wins, so that no change is owed to a convention.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from . import _ties as ties
from ._compact import compact, merged_by_hash
from ._errors import InputError
from ._events import Events
from ._lifetimes import Lifetimes
from ._periods import ROUNDINGS, SLACK, entries, exits, grid_ends, recorded

_BINS = 64
_LAST_SHARES = (None, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)
_MARGIN = 3.0  # in log likelihood: what a reading must gain to move a censored time or an entry from its record


class Reading(NamedTuple):
    rounded: str
    censored: bool = False  # censored times were rounded like the failures, and so lie in the middle of their periods
    last: float | None = None  # the share of its period that follow-up reached into
    entry: str | None = None  # the entries that were rounded like the failures: the "late" ones, or "all"


def marks_of(rows: Lifetimes) -> ties.Marks:
    """Of exact rows."""
    real = rows.weight > 0
    events = rows.weight * rows.event
    failed = events > 0
    time, index = np.unique(rows.time[failed], return_inverse=True)
    tied = np.bincount(index, np.where(events[failed] == np.round(events[failed]), events[failed], 1.0), time.size)
    start = np.zeros(1) if rows.entry is None else rows.entry[real]
    joining = rows.weight[real].sum(keepdims=True) if rows.entry is None else rows.weight[real]
    knots, index = np.unique(np.append(start, rows.time[real]), return_inverse=True)
    risk = np.cumsum(np.bincount(index, np.append(joining, -rows.weight[real])))[:-1]
    exposure = np.append(0.0, np.cumsum(risk * np.diff(knots)))
    return ties.Marks(
        time, np.bincount(np.searchsorted(time, rows.time[failed]), events[failed], time.size), tied, knots, exposure
    )


def ties_matter(rows: Lifetimes) -> bool:
    """Of compact rows, which are sorted by time."""
    events = rows.weight * rows.event
    tied = events.max() > 1 or np.any(np.diff(rows.time[events > 0]) == 0)
    return not recorded(rows) and bool(tied) and ties.matter(marks_of(rows))


def interpreted(data: Any) -> Any:
    """Lifetimes or events with the intervals that their times stand for; or as they are, if those are exact."""
    return with_packed(data)[0]


def with_packed(data: Any) -> tuple[Any, Lifetimes]:
    """The same, and its compact rows."""
    labels = data._labels
    if (
        labels.recorded in ("exact", "intervals")
        or labels.assumed
        or (labels.recorded == "periods" and not labels.resolution)
    ):
        return data, compact(data._as_lifetimes())
    if isinstance(data, Events) and data.edges is not None:
        return data, compact(data._as_lifetimes())
    plain: Any = data if isinstance(data, Events) else data._replace(_ends=None)
    few, place = (plain._as_lifetimes(), None) if isinstance(data, Events) else merged_by_hash(plain._as_lifetimes())
    rows = compact(few)
    if not np.any(rows.weight * rows.event > 0) or not (labels.resolution or labels.rounded or ties_matter(rows)):
        return data, compact(data._as_lifetimes()) if labels.resolution else rows
    marks = marks_of(rows)
    step = labels.resolution or ties.grid_step(marks)
    if labels.rounded == "up" and marks.time[0] <= 0:
        raise InputError(
            "An event lies at time 0, and no time is rounded up to 0. Give `rounded='down'` or `rounded='nearest'`."
        )
    ways = [labels.rounded] if labels.rounded else [way for way in ROUNDINGS if way != "up" or marks.time[0] > 0]
    # With nothing to choose between them, a grid without 0 was rounded up, and loose ties are taken by their middles.
    ways = sorted(ways, key=lambda way: way != ("nearest" if step is None else "up" if marks.time[0] > 0 else "down"))

    def price(reading: Reading) -> float:
        moved = reading.censored + bool(reading.entry) + (reading.last is not None)
        return _MARGIN * min(moved, 1) + moved + 0.5 * ways.index(reading.rounded)

    found: Any
    if isinstance(data, Events):
        shares = _LAST_SHARES if data.end <= marks.time[-1] and not labels.fleet else (None,)
        logs = {Reading(way, last=share): _as_counts(data, marks, step, way, share) for way in ways for share in shares}
        best = min(logs, key=lambda reading: _misfit(*_period_totals(logs[reading]._as_lifetimes())) + price(reading))
        found = logs[best]
        packed = compact(logs[best]._as_lifetimes())
    else:
        outcomes = compact(rows._replace(covariates=None, group=None))

        def cost(reading: Reading) -> float:
            return _misfit(*_period_totals(_read(outcomes, marks, step, reading)._as_lifetimes())) + price(reading)

        readings = [reading for way in ways for reading in _readings(outcomes, step, way)]
        if data.id is not None and rows.entry is not None:  # where a unit's row ends, its next one begins
            readings = [reading for reading in readings if not reading.censored and not reading.entry]
        best = min(readings, key=cost)
        read = _read(few, marks, step, best)
        packed = compact(_read(rows, marks, step, best)._as_lifetimes())
        fields = {name: getattr(read, name) for name in ("time", "entry", "_ends")}
        found = plain._replace(**(fields if place is None else jax.tree.map(lambda a: a.take(place, axis=0), fields)))
    chosen = {
        "resolution": not labels.resolution,
        "rounded": not labels.rounded,
        "censored": best.censored,
        "entry": best.entry,
    }
    chosen.update(
        last=best.last is not None, pooled=ties.pooled(*_mark_ends(marks, step, best.rounded), marks.events) is not None
    )
    assumed = tuple(name for name, guessed in chosen.items() if guessed)
    labels = replace(labels, recorded="periods", resolution=step, rounded=best.rounded, assumed=assumed)
    return found._replace(_labels=labels), packed._labelled(recorded="periods")


def _readings(rows: Lifetimes, step: float | None, way: str) -> Iterator[Reading]:
    """Only times that lie on the grid can have been rounded to it."""

    def on_grid(t: np.ndarray) -> bool:
        return step is not None and t.size > 0 and bool(np.all(np.abs(t / step - np.round(t / step)) <= SLACK))

    real = rows.weight > 0
    censored = rows.time[real & (rows.event == 0)]
    top = rows.time[real].max()
    inner = (False, True) if on_grid(censored[censored < top]) else (False,)
    last = _LAST_SHARES if on_grid(censored[censored == top]) else (None,)
    late: list[str | None] = [None]
    if rows.entry is not None and on_grid(rows.entry[real]):
        late += {"up": ["late"], "down": ["late", "all"], "nearest": ["all"]}[way]
    return (Reading(way, *choice) for choice in itertools.product(inner, last, late))


def _mark_ends(marks: ties.Marks, step: float | None, way: str) -> tuple[np.ndarray, np.ndarray]:
    if step is None:
        return ties.loose_ends(marks, ROUNDINGS[way])
    number = np.round(marks.time / step)
    return np.maximum((number - ROUNDINGS[way]) * step, 0.0), (number + 1 - ROUNDINGS[way]) * step


def _read(data: Lifetimes, marks: ties.Marks, step: float | None, reading: Reading) -> Lifetimes:
    before = ROUNDINGS[reading.rounded]
    time = data.time
    entry = data.entry
    failed = data.event > 0
    low, high = _mark_ends(marks, step, reading.rounded)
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
        i = np.minimum(np.searchsorted(high, t, "right"), high.size - 1)
        return [np.where((low[i] < t) & (t < high[i]), end[i], t) for end in (low, high)]

    own = np.minimum(np.searchsorted(marks.time, time), low.size - 1)
    ends = [np.where(failed, end[own], inside) for end, inside in zip((low, high), period(time), strict=True)]
    ends += [] if entry is None else [np.where(failed, np.minimum(end, low[own]), end) for end in period(entry)]
    return data._replace(time=time, entry=entry, _ends=np.stack(ends, axis=-1))


def _as_counts(log: Events, marks: ties.Marks, step: float | None, way: str, last: float | None) -> Events:
    if step is None:  # counts need a period for every event, single ones included
        marks = marks._replace(tied=np.maximum(marks.tied, 2))
    low, high = _mark_ends(marks, step, way)
    low, high = ties.pooled(low, high, marks.events) or (low, high)
    high = np.minimum(high, log.end) if log.end > marks.time[-1] else high
    high = high if last is None else np.minimum(high, low[-1] + last * (high[-1] - low[-1]))
    edges = np.unique([0.0, *low, *high, max(float(log.end), high[-1]) if last is None else high[-1]])
    if step is not None and edges[-1] / step <= 4096:  # periods with no event are periods too
        grid = (np.arange(edges[-1] / step + 1) - ROUNDINGS[way]) * step
        edges = np.union1d(edges, grid[(grid > 0) & (grid < edges[-1] - SLACK * step)])
    counts = np.bincount(np.maximum(np.searchsorted(edges, high) - 1, 0), marks.events, edges.size - 1)
    if log._spells is None:
        return Events.from_counts(counts, edges)
    # Events on the edge of a window can fall into a period outside it, which gets the units that were there then.
    watched = np.diff(marks.exposure) / np.diff(marks.knots)
    nearest = np.interp(edges[1:], marks.knots[1:][watched > 0], watched[watched > 0])
    exposure = np.diff(np.interp(edges, marks.knots, marks.exposure)) / np.diff(edges)
    exposure = np.where(exposure > 1e-9, exposure, nearest * (counts > 0))
    return Events.from_counts(counts, edges, exposure)._replace(_spells=log._spells)


def _period_totals(rows: Lifetimes) -> tuple[np.ndarray, np.ndarray]:
    """Events, and an exposure over which they give the rate, in at most ``_BINS`` stretches, finest at the ends."""
    real = rows.weight > 0
    out = exits(rows)
    start = entries(rows)
    failed = rows.weight * rows.event
    edges = np.unique(np.append(0.0, rows._ends[real]))
    widths = np.diff(edges)
    cell = np.clip(np.searchsorted(edges, out.high) - 1, 0, edges.size - 2)
    events = np.bincount(cell, failed, widths.size)
    if rows._exposure is not None:
        exposure = np.bincount(cell, rows.weight * rows._exposure, widths.size) * widths
    else:

        def past(span: Any) -> np.ndarray:
            """The weight whose time lies past each cell."""
            parts = ((span.low, 1 - span.share), (span.high, span.share))
            at = sum(
                np.bincount(np.searchsorted(edges, t[real]), (rows.weight * share)[real], edges.size)
                for t, share in parts
            )
            return np.cumsum(np.asarray(at)[::-1])[-2::-1]

        alive = past(out) - (0.0 if start is None else past(start))
        unseen = np.bincount(cell, failed * (out.high > out.low), widths.size)
        mass = np.maximum(np.log1p(unseen / np.maximum(alive, 0.5)), 1e-6)
        exposure = widths * (np.maximum(alive, 0.0) + unseen * (1 / mass - 1 / np.expm1(mass)))
    if events.size <= _BINS:
        return events, exposure
    cuts = np.searchsorted(np.cumsum(events), events.sum() * np.linspace(0, 1, _BINS - 8))
    starts = np.unique(np.clip([*range(4), *cuts, *range(events.size - 4, events.size)], 0, events.size - 1))
    return np.add.reduceat(events, starts), np.add.reduceat(exposure, starts)


def _misfit(events: np.ndarray, exposure: np.ndarray) -> float:
    """Half the deviance of the best step hazard, with each change at about what it costs in the evidence."""

    def score(d: np.ndarray, e: np.ndarray) -> np.ndarray:
        return d * np.log(np.maximum(d, 1e-300) / np.maximum(e, 1e-12 * exposure.sum()))

    d, e = (np.append(0.0, np.cumsum(values)) for values in (events, exposure))
    segment = score(np.abs(d - d[:, None]), np.abs(e - e[:, None]))
    penalty = 2 + np.log1p(d[-1]) / 2
    best = np.full(d.size, penalty)
    for stop in range(1, d.size):
        best[stop] = np.max(best[:stop] + segment[:stop, stop]) - penalty
    return float(score(events, exposure).sum() - best[-1])
