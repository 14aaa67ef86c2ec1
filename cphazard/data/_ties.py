"""What tied times say about how they were recorded: whether the ties matter, their grid, and their heaps."""

import math
from typing import Any, NamedTuple

import numpy as np

from ._rounding import SLACK

_RISK = 0.05  # the expected number of invented changes from which ties matter
_MOST_PERIODS = 4096


class Marks(NamedTuple):
    """The distinct times of the events, and the data around them."""

    time: np.ndarray
    events: np.ndarray
    tied: np.ndarray  # how many observations share the time; a fractional weight is one observation
    knots: np.ndarray  # with ``exposure``, the exposure up to any time
    exposure: np.ndarray

    def between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The exposure between two times."""
        return np.interp(high, self.knots, self.exposure) - np.interp(low, self.knots, self.exposure)


def matter(marks: Marks) -> bool:
    """Whether change points that fence off ties could pass for a real change.

    Under the default prior, m tied events in no exposure gain about 2^m Gamma(m + 1/2) / Gamma(1/2). Each change
    point that it takes costs about the number of events, and a tie at an end of follow-up takes only one.
    """
    heavy = marks.tied >= 2
    if not heavy.any():
        return False
    at_an_end = (marks.time <= 0) | (marks.time >= marks.knots[-1])
    sizes, index = np.unique(marks.tied[heavy], return_inverse=True)
    gain = np.array([m * math.log(2) + math.lgamma(m + 0.5) - math.lgamma(0.5) for m in sizes])[index]
    odds = gain - np.where(at_an_end[heavy], 1, 2) * math.log(marks.tied.sum())
    counted = (marks.tied[heavy] > 2) | (marks.time[heavy] <= 0)  # a pair is too common to say anything
    return bool(np.logaddexp.reduce(odds[counted], initial=-np.inf) > math.log(_RISK))


def grid_step(marks: Marks) -> float | None:
    """The length of the periods, if the times are its multiples and the counts run smoothly from one to the next."""
    time = np.union1d(0.0, marks.time)
    if time.size < 2:
        return None
    gaps = np.diff(time)
    step = gaps[gaps < 1.25 * gaps.min()].mean()
    for reach in time[np.unique(np.minimum(2 ** np.arange(40), time.size - 1))]:  # each refines it for the next
        step = reach / max(round(reach / step), 1)
    step = next(
        candidate for candidate in (float(f"{step:.6g}"), step) if candidate == step or abs(candidate / step - 1) < 1e-9
    )
    number = np.round(marks.time / step)
    if np.abs(marks.time / step - number).max() > SLACK or np.any(np.diff(number) == 0):
        return None
    piled = _heaps(marks, marks.time - step / 2, marks.time + step / 2)
    lonely = (np.diff(number, prepend=min(number[0] - 1, 0)) > 1) & (np.diff(number, append=np.inf) > 1)
    return None if piled.sum() > 1 or np.any(lonely & (piled | (marks.tied >= 8))) else float(step)


def _heaps(marks: Marks, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The ties with far more events than the stretches on both sides lead one to expect in (low, high]."""
    total = np.append(0.0, np.cumsum(marks.events))
    index = np.arange(marks.time.size)
    wanted = np.maximum(marks.events, 10.0)
    first = np.clip(np.searchsorted(total, total[:-1] - wanted, "right") - 1, 0, index)
    last = np.clip(np.searchsorted(total, total[1:] + wanted) - 1, index, index[-1])
    with np.errstate(all="ignore"):
        before = (total[:-1] - total[first]) / marks.between(low[first], low)
        after = (total[last + 1] - total[1:]) / marks.between(high, high[last])
        expected = np.fmax(before, after) * marks.between(low, high) * marks.tied / marks.events
        # The stretches are about as noisy as the tie itself, which halves what a difference is worth.
        noise = np.where(marks.tied > 10, 2.0, 1.0)
        surprise = (marks.tied * np.log(marks.tied / expected) - marks.tied + expected) / noise
    piled = (marks.tied >= 3) & (marks.tied > expected) & (surprise > max(4.0, math.log(marks.tied.sum())))
    # The first and the last have one side only, and may be a real change.
    return piled & piled[1:-1].any()


def loose_ends(marks: Marks, before: float) -> tuple[np.ndarray, np.ndarray]:
    """With no grid, the interval of each mark. A share ``before`` of the gap to the one before belongs to it.

    A tie reaches to its neighbours, and a single event stays exact. A heap reaches to the next heaps, or far enough
    to hold its events, and takes in the times between.
    """
    time = marks.time
    gaps = np.diff(time, prepend=0.0) if time[0] > 0 else np.append(0.0, np.diff(time))
    last = gaps[-1] if gaps[-1] > 0 else marks.knots[-1]
    reach = min(gaps[0], gaps[1:2].max(initial=gaps[0])) / 2 if before == 0.5 else before * gaps[0]

    def tiling(share: float) -> np.ndarray:
        inner = time[1:] * (1 - share) + time[:-1] * share
        return np.concatenate([[time[0] - reach], inner, [time[-1] + (1 - share) * last]])

    edges = tiling(before)
    middles = tiling(0.5)
    low = edges[:-1].copy()
    high = edges[1:].copy()
    tied = marks.tied >= 2
    total = np.cumsum(marks.events)
    heaps = np.flatnonzero(_heaps(marks, middles[:-1], middles[1:]))
    close = np.diff(total[heaps]) <= 6 * (marks.events[heaps[1:]] + marks.events[heaps[:-1]])
    spacing = np.concatenate([[np.nan], np.where(close, np.diff(time[heaps]), np.nan), [np.nan]])
    taken: Any = 0
    for number, heap in enumerate(heaps):
        natural_width = np.ptp(np.interp(total[heap] + marks.events[heap] * np.array([-2.0, 1.0]), total, time))
        to_previous, to_next = spacing[number : number + 2]
        left = next(width for width in (to_previous, to_next, natural_width) if not np.isnan(width))
        right = next(width for width in (to_next, to_previous, natural_width) if not np.isnan(width))
        first = np.abs(edges - (time[heap] - before * left)).argmin()
        stop = np.abs(edges - (time[heap] + (1 - before) * right)).argmin()
        first = max(min(first, heap), taken)
        stop = min(max(stop, heap + 1), *heaps[number + 1 : number + 2], time.size)
        low[first:stop] = edges[first]
        high[first:stop] = edges[stop]
        tied[first:stop] = True
        taken = stop
        if first == 0 and time[heap] - before * left < edges[0]:
            low[first:stop] = max(time[heap] - before * left, 0.0)
    tied &= high > low
    return np.where(tied, low, time), np.where(tied, high, time)


def pooled(low: np.ndarray, high: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Where there are very many periods, runs of them that hold few events and little time, as one period each."""
    if low.size <= 2 * _MOST_PERIODS:
        return None
    shares = (np.cumsum(events) - events) / events.sum(), low / high[-1]
    passes_a_cut = np.any([np.diff(np.floor(share * _MOST_PERIODS / 2), prepend=-1) > 0 for share in shares], 0)
    fresh = np.append(True, np.diff(low) > 0) & passes_a_cut
    run = np.cumsum(fresh) - 1
    starts = np.flatnonzero(fresh)
    return low[starts][run], np.maximum.reduceat(high, starts)[run]
