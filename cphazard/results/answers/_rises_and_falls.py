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
    rows = fit.compact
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
    for now in range(1, t.size):
        if rising is None:
            if (earlier := np.flatnonzero(above[now, :now] | above[:now, now])).size:
                rising = bool(above[now, earlier[0]])
                ends = [int(earlier[0]), now]
        elif above[(ends[-1], now) if rising else (now, ends[-1])]:
            ends = [*ends, now]
            rising = not rising
        elif (median[now] > median[ends[-1]]) == rising and above[(now, ends[-2]) if rising else (ends[-2], now)]:
            ends[-1] = now
    if len(ends) < 2:
        return []
    # The first move starts where it is largest, so that an unclear one before it does not hide a peak.
    sign = 1 if median[ends[0]] > median[ends[1]] else -1
    clear = np.flatnonzero((above if sign > 0 else above.T)[: ends[1], ends[1]])
    ends[0] = int(clear[np.argmax(sign * median[clear])])
    return [Point(float(t[i]), np.quantile(draws[:, i], [0.5, 0.025, 0.975])) for i in ends]
