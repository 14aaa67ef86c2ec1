"""Units that never worked. They are a share of their own, and no part of the hazard."""

import numpy as np

from .._labels import DeadOnArrival
from .._lifetimes import Lifetimes

_FEWEST = 5
_STEPS_COMPARED = 3
# Over the failures of one later step. A Weibull hazard of shape 0.3, whose fall is very steep, gives about half of it.
_LEAST_EXCESS = 8.0


def heap_at_zero(data: Lifetimes, step: float) -> bool:
    """Whether far more units fail at time 0 than in each of the next steps of this length."""
    failures = data.weight * data.event
    at_zero = failures[data.time == 0].sum()
    just_after = failures[(data.time > 0) & (data.time <= _STEPS_COMPARED * step * (1 + 1e-9))].sum()
    return bool(at_zero >= _FEWEST and at_zero > _LEAST_EXCESS * (just_after + 1) / _STEPS_COMPARED)


def set_apart(data: Lifetimes, among: np.ndarray, count: float | None = None) -> Lifetimes:
    """The data without the units of the rows ``among``; or without ``count`` of those, where it is not known which."""
    removed = data.weight * among
    if count is not None and removed.any():
        removed = _equal_share_of_each_cohort(data, removed, count)
    if not removed.any():
        return data
    earlier = data._labels.dead_on_arrival or DeadOnArrival(0.0, float(data.weight.sum()), False)
    dead = DeadOnArrival(earlier.dead + float(removed.sum()), earlier.units, count is not None)
    return data._replace(weight=data.weight - removed)._labelled(dead_on_arrival=dead)


def _equal_share_of_each_cohort(data: Lifetimes, available: np.ndarray, count: float) -> np.ndarray:
    """Whole units of each row, ``count`` in all. Each start gives the same share of its units, as far as it can."""
    cohort = np.unique(data.start, return_inverse=True)[1]
    units = np.bincount(cohort, data.weight)
    most = np.bincount(cohort, available)
    shares = np.unique(np.append(0.0, most / np.maximum(units, 1e-300)))
    share = np.interp(count, np.minimum(most, shares[:, None] * units).sum(axis=1), shares)
    wanted = available * (np.minimum(most, share * units) / np.maximum(most, 1e-300))[cohort]
    order = np.argsort(cohort, kind="stable")
    removed = np.zeros(available.size)
    removed[order] = np.diff(np.round(wanted[order].cumsum()), prepend=0.0)
    return np.minimum(removed, available)
