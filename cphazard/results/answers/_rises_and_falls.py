"""The rises and falls of a fitted hazard that are clear, whatever its model."""

from typing import NamedTuple

import numpy as np

from ...data._periods import exits, recorded
from .._axis import follow_up
from .._posterior import Posterior
from .._reference import reference
from ._tables import hazard_draws

_SHARES = np.array([0.01, 0.03, 0.07, 0.12, *np.linspace(0.2, 0.8, 7), 0.88, 0.93, 0.97])
_SURE = 0.99  # more than for one comparison, since the ends of a move are chosen
_FEWEST_EVENTS = 5  # beyond either end


class Point(NamedTuple):
    time: float
    hazard: np.ndarray  # the median and the interval


def turning_points(fit: Posterior) -> list[Point]:
    """The ends of the clear moves, at times among the events and for the reference; none if there is no such move."""
    rows = fit.on_baseline_clock
    events = fit.compact.weight * fit.compact.event
    if events.sum() < 3 * _FEWEST_EVENTS:
        return []
    time = (exits(rows).low + exits(rows).high) / 2 if recorded(rows) else rows.time
    shares = np.clip(_SHARES, _FEWEST_EVENTS / events.sum(), 1 - _FEWEST_EVENTS / events.sum())
    t = np.quantile(time, shares, weights=events, method="inverted_cdf")
    t = np.sort(np.append(t, (t[-1] + follow_up(rows)) / 2))  # a long wait with few events tells much
    draws = hazard_draws(fit, t, reference(fit)).reshape(-1, t.size)
    median = np.median(draws, axis=0)
    above = (draws[:, :, None] > draws[:, None]).mean(axis=0) >= _SURE

    ends = [0]
    rising = None
    for index in range(1, t.size):
        if rising is None:
            if (earlier := np.flatnonzero(above[index, :index] | above[:index, index])).size:
                rising = bool(above[index, earlier[0]])
                ends = [int(earlier[0]), index]
        elif above[(ends[-1], index) if rising else (index, ends[-1])]:
            ends = [*ends, index]
            rising = not rising
        elif (median[index] > median[ends[-1]]) == rising and above[(index, ends[-2]) if rising else (ends[-2], index)]:
            ends[-1] = index
    if len(ends) < 2:
        return []
    # The first move starts where it is largest, so that an unclear one before it does not hide a peak.
    sign = 1 if median[ends[0]] > median[ends[1]] else -1
    clear = np.flatnonzero((above if sign > 0 else above.T)[: ends[1], ends[1]])
    ends[0] = int(clear[np.argmax(sign * median[clear])])
    return [Point(float(t[end]), np.quantile(draws[:, end], fit.shares)) for end in ends]
