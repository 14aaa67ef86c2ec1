"""The rival readings of tied times, and what each costs. See docs/recorded.md.

Rounding up, down and to the nearest, and the conventions for who is at risk in a period, are rival readings of the
same counts. The one that needs the least change in the hazard wins, so that no change is owed to a convention.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from . import _ties as ties
from ._errors import InputError
from ._lifetimes import Labels, Lifetimes, risk_weight
from ._periods import entries, exits, recorded
from ._rounding import ROUNDINGS

_BINS = 64
LAST_SHARES = (None, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)  # the values of ``Reading.last`` that are tried
MARGIN = 3.0  # in log likelihood: what a reading must gain to move a censored time or an entry from its record


class Reading(NamedTuple):
    """One way in which the times may have been recorded."""

    rounded: str
    censored: bool = False  # censored times were rounded like the failures, and so lie in the middle of their periods
    last: float | None = None  # the share of its period that follow-up reached into
    entry: str | None = None  # the entries that were rounded like the failures: the "late" ones, or "all"


class Rivals(NamedTuple):
    """Tied times, and the roundings that can have made them."""

    marks: ties.Marks
    step: float | None  # the length of the periods, if the times lie on a grid
    roundings: list[str]  # the likeliest first

    def mark_ends(self, rounded: str) -> tuple[np.ndarray, np.ndarray]:
        """The interval that each distinct time of an event stands for."""
        before = ROUNDINGS[rounded]
        if self.step is None:
            return ties.loose_ends(self.marks, before)
        number = np.round(self.marks.time / self.step)
        return np.maximum((number - before) * self.step, 0.0), (number + 1 - before) * self.step

    def cost(self, reading: Reading, rows: Lifetimes) -> float:
        """How badly the ``rows`` of this reading fit a hazard with few changes, plus a price for what it assumes."""
        moved = reading.censored + bool(reading.entry) + (reading.last is not None)
        price = MARGIN * min(moved, 1) + moved + 0.5 * self.roundings.index(reading.rounded)
        return misfit_of(rows) + price

    def labelled(self, labels: Labels, reading: Reading) -> Labels:
        """The labels of data that were read in this way. They note what the user did not say."""
        is_assumed = {
            "resolution": not labels.resolution,
            "rounded": not labels.rounded,
            "censored": reading.censored,
            "entry": reading.entry,
            "last": reading.last is not None,
            "pooled": ties.pooled(*self.mark_ends(reading.rounded), self.marks.events) is not None,
        }
        assumed = tuple(name for name, holds in is_assumed.items() if holds)
        return replace(labels, recorded="periods", resolution=self.step, rounded=reading.rounded, assumed=assumed)


def is_settled(labels: Labels) -> bool:
    """Whether the labels leave nothing to be read from the ties."""
    has_own_periods = labels.recorded == "periods" and not labels.resolution
    return labels.recorded in ("exact", "intervals") or bool(labels.assumed) or has_own_periods


def rivals_of(rows: Lifetimes, labels: Labels) -> Rivals | None:
    """The rival roundings of compact, exact rows; None if their times can be taken as they are."""
    if not np.any(rows.weight * rows.event > 0) or not (labels.resolution or labels.rounded or ties_matter(rows)):
        return None
    marks = marks_of(rows)
    step = labels.resolution or ties.grid_step(marks)
    has_event_at_zero = marks.time[0] <= 0
    if labels.rounded == "up" and has_event_at_zero:
        raise InputError(
            "An event lies at time 0, and no time is rounded up to 0. Give `rounded='down'` or `rounded='nearest'`."
        )
    if labels.rounded:
        return Rivals(marks, step, [labels.rounded])

    # With nothing to choose between them, a grid without 0 was rounded up, and loose ties are taken by their middles.
    likeliest = "down" if has_event_at_zero else "up"
    if step is None:
        likeliest = "nearest"
    possible = [rounded for rounded in ROUNDINGS if rounded != "up" or not has_event_at_zero]
    return Rivals(marks, step, sorted(possible, key=lambda rounded: rounded != likeliest))


def marks_of(rows: Lifetimes) -> ties.Marks:
    """The distinct times of the events of exact rows, and the exposure around them."""
    real = rows.weight > 0
    events = rows.weight * rows.event
    failed = events > 0
    time, index = np.unique(rows.time[failed], return_inverse=True)
    tied = np.bincount(index, np.where(events[failed] == np.round(events[failed]), events[failed], 1.0), time.size)
    start = np.zeros(1) if rows.entry is None else rows.entry[real]
    exposed = risk_weight(rows)[real]
    joining = exposed.sum(keepdims=True) if rows.entry is None else exposed
    knots, index = np.unique(np.append(start, rows.time[real]), return_inverse=True)
    risk = np.cumsum(np.bincount(index, np.append(joining, -exposed)))[:-1]
    exposure = np.append(0.0, np.cumsum(risk * np.diff(knots)))
    return ties.Marks(
        time, np.bincount(np.searchsorted(time, rows.time[failed]), events[failed], time.size), tied, knots, exposure
    )


def ties_matter(rows: Lifetimes) -> bool:
    """Whether the ties of compact rows could pass for a change in the hazard."""
    events = rows.weight * rows.event
    tied = events.max() > 1 or np.any(np.diff(rows.time[events > 0]) == 0)
    return not recorded(rows) and bool(tied) and ties.matter(marks_of(rows))


def misfit_of(rows: Lifetimes) -> float:
    """How badly rows on one grid fit a hazard with few changes."""
    return _misfit(*_period_totals(rows))


def _period_totals(rows: Lifetimes) -> tuple[np.ndarray, np.ndarray]:
    """Events, and an exposure over which they give the rate, in at most ``_BINS`` stretches, finest at the ends."""
    real = rows.weight > 0
    exit_span = exits(rows)
    entry_span = entries(rows)
    failed = rows.weight * rows.event
    edges = np.unique(np.append(0.0, rows._ends[real]))
    widths = np.diff(edges)
    cell = np.clip(np.searchsorted(edges, exit_span.high) - 1, 0, edges.size - 2)
    events = np.bincount(cell, failed, widths.size)
    if rows._exposure is not None:
        exposure = np.bincount(cell, rows.weight * rows._exposure, widths.size) * widths
    else:

        def past(span: Any) -> np.ndarray:
            """The weight whose time lies past each cell."""
            parts = ((span.low, 1 - span.share), (span.high, span.share))
            at_edges = sum(
                np.bincount(np.searchsorted(edges, t[real]), (rows.weight * share)[real], edges.size)
                for t, share in parts
            )
            return np.cumsum(np.asarray(at_edges)[::-1])[-2::-1]

        alive = past(exit_span) - (0.0 if entry_span is None else past(entry_span))
        unseen = np.bincount(cell, failed * (exit_span.high > exit_span.low), widths.size)
        mass = np.maximum(np.log1p(unseen / np.maximum(alive, 0.5)), 1e-6)
        exposure = widths * (np.maximum(alive, 0.0) + unseen * (1 / mass - 1 / np.expm1(mass)))
    if events.size <= _BINS:
        return events, exposure
    cuts = np.searchsorted(np.cumsum(events), events.sum() * np.linspace(0, 1, _BINS - 8))
    starts = np.unique(np.clip([*range(4), *cuts, *range(events.size - 4, events.size)], 0, events.size - 1))
    return np.add.reduceat(events, starts), np.add.reduceat(exposure, starts)


def _misfit(events: np.ndarray, exposure: np.ndarray) -> float:
    """Half the deviance of the best step hazard, with each change at about what it costs in the evidence."""

    def score(run_events: np.ndarray, run_exposure: np.ndarray) -> np.ndarray:
        return run_events * np.log(np.maximum(run_events, 1e-300) / np.maximum(run_exposure, 1e-12 * exposure.sum()))

    events_to, exposure_to = (np.append(0.0, np.cumsum(values)) for values in (events, exposure))
    segment = score(np.abs(events_to - events_to[:, None]), np.abs(exposure_to - exposure_to[:, None]))
    penalty = 2 + np.log1p(events_to[-1]) / 2
    best = np.full(events_to.size, penalty)
    for stop in range(1, events_to.size):
        best[stop] = np.max(best[:stop] + segment[:stop, stop]) - penalty
    return float(score(events, exposure).sum() - best[-1])
