"""Stretches of time in which nobody was at risk, and the answers that rest on them."""

from typing import Any

import numpy as np

from ...data._lifetimes import Lifetimes
from ...data._periods import counted
from .._axis import first_time, follow_up

# Of the time that an answer spans. Late entry nearly always leaves a moment before the first unit enters.
NEGLIGIBLE_SHARE = 0.01


def unobserved_stretches(rows: Lifetimes) -> np.ndarray:
    """The start and the end of each stretch before the end of follow-up with nobody at risk, as (stretch, 2)."""
    if counted(rows):
        watched = (rows.weight > 0) & (rows._exposure > 0)
        start = rows._ends[watched, 0]
    elif rows.entry is not None:
        watched = rows.weight > 0
        start = rows.entry[watched]
    else:
        return np.zeros((0, 2))
    order = np.argsort(start)
    covered_to = np.append(first_time(rows), np.maximum.accumulate(rows.time[watched][order]))
    next_start = np.append(start[order], follow_up(rows))
    is_gap = next_start - covered_to > 1e-9 * follow_up(rows)
    return np.column_stack([covered_to[is_gap], next_start[is_gap]])


def time_inside(stretches: np.ndarray, start: Any, stop: Any) -> np.ndarray:
    """How much of each span from ``start`` to ``stop`` lies in the stretches."""
    if not len(stretches):
        return np.zeros(np.broadcast(start, stop).shape)
    lengths = stretches[:, 1] - stretches[:, 0]
    so_far = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)])
    return np.interp(stop, stretches.ravel(), so_far.ravel()) - np.interp(start, stretches.ravel(), so_far.ravel())


def rests_on(stretches: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """For each span, whether it has a part in the stretches that matters. A span of no length is one moment."""
    is_inside = (stop[:, None] > stretches[:, 0]) & (stop[:, None] < stretches[:, 1])
    has_part = time_inside(stretches, start, stop) > NEGLIGIBLE_SHARE * (stop - start)
    return np.where(stop > start, has_part, is_inside.any(axis=1))
