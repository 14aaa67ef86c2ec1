"""Failures that come on file some time after they happen. See docs/returns.md.

A unit of age a has no report with probability E[S(a - L)], where L is the lag. So it counts as censored one lag before
the cut-off. The lags are dealt out evenly over such units, and nothing is left to chance.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._errors import InputError
from .._lifetimes import Lifetimes
from ._periods import at_places, places_of

# Successive Fibonacci numbers: a stride of the second deals the first's quantiles out as evenly as any can.
_CYCLES = ((987, 610), (144, 89), (21, 13))
_MOST_PARTS = 5_000_000


class LagLaw(NamedTuple):
    """A distribution of lags on a few values, in whole steps of the data: days, or periods."""

    steps: np.ndarray
    probability: np.ndarray

    @property
    def mean(self) -> float:
        return float(self.steps @ self.probability)

    def quantile(self, share: np.ndarray | float) -> np.ndarray:
        return self.steps[np.minimum(np.searchsorted(self.probability.cumsum(), share), self.steps.size - 1)]


def learnt_law(lag: np.ndarray, room: np.ndarray, weight: np.ndarray) -> LagLaw:
    """The product-limit estimate of Lynden-Bell (1971). A lag is seen only if it fits in the ``room`` that was left.

    No lag is taken to be longer than the longest that was seen.
    """
    steps, index = np.unique(lag, return_inverse=True)
    reports = np.bincount(index, weight)
    out_of_room = np.bincount(np.searchsorted(steps, room, "right"), weight, steps.size + 1).cumsum()[:-1]
    comparable = reports.cumsum() - out_of_room
    # One more is counted as comparable, so that a single early failure cannot take all the probability.
    shorter = 1 - reports / (comparable + 1)
    cumulative = np.append(np.cumprod(shorter[:0:-1])[::-1], 1.0)
    return LagLaw(steps, np.diff(cumulative, prepend=0.0))


def law_on_whole_steps(quantiles: np.ndarray) -> LagLaw:
    """The law with these evenly spaced quantiles. Each is shared between two whole steps, so that the mean is kept."""
    below = np.floor(quantiles)
    steps, index = np.unique(np.append(below, below + 1), return_inverse=True)
    return LagLaw(steps, np.bincount(index, np.append(1 + below - quantiles, quantiles - below)) / quantiles.size)


def censored_a_lag_earlier(data: Lifetimes, law: LagLaw, step: float, time_to_today: np.ndarray) -> Lifetimes:
    """The data with each censored unit followed only up to one lag before today. ``step`` is the law's unit."""
    if np.any(data.weight % 1):
        raise InputError("A reporting lag is dealt out to whole units. Leave out `sampling_weight`, or give counts.")
    is_open = (data.event == 0) & (data.weight > 0) & (True if data._rival is None else data._rival == 0)
    row, lag, weight = _dealt(data, is_open, _given_no_report(data, law, step))
    before = jax.tree.map(lambda values: values[row], data)._replace(weight=weight)
    if data._labels.periods is None:
        time = np.clip(time_to_today[row] - lag * step, 0.0 if data.entry is None else before.entry, before.time)
        after = before._replace(time=np.where(is_open[row] & (lag > 0), time, before.time))
    else:
        place = places_of(before)
        after = at_places(before, np.where(is_open[row], np.minimum(place, time_to_today[row] - lag), place))
    return after._replace(_unreported=before.time - after.time)._labelled(mean_lag=law.mean * step)


def _given_no_report(data: Lifetimes, law: LagLaw, step: float) -> LagLaw:
    """A long lag hides more, so among the units with no report long lags are a little commoner."""
    exposure = data.weight @ data.time
    rate = data.weight @ data.event / exposure
    probability = law.probability * np.exp(rate * np.minimum(law.steps * step, exposure / data.weight.sum()))
    return law._replace(probability=probability / probability.sum())


def _dealt(data: Lifetimes, is_open: np.ndarray, law: LagLaw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows cut into parts with one lag each: the row of each part, its lag, and its units.

    The open units are numbered in an order that the rows' own order does not affect, and take the quantiles in turn.
    """
    keys = [data.time, data.start, data.cohort, data.log_risk, data.group, data.stratum, data.cluster]
    keys += [] if data.covariates is None else list(data.covariates.T)
    order = np.lexsort([key for key in keys if key is not None])
    units = (data.weight * is_open).astype(np.int64)
    first_number = np.zeros(units.size, np.int64)
    first_number[order] = units[order].cumsum() - units[order]

    affordable = (pair for pair in _CYCLES if np.minimum(units, pair[0]).sum() <= _MOST_PARTS)
    cycle, stride = next(affordable, _CYCLES[-1])
    parts = np.clip(units, 1, cycle)
    row = np.repeat(np.arange(units.size), parts)
    part = np.arange(row.size) - np.repeat(parts.cumsum() - parts, parts)
    quantile = ((first_number[row] + part) * stride + cycle // 2) % cycle
    lag = law.quantile((quantile + 0.5) / cycle) * is_open[row]
    weight = np.where(is_open[row], (units[row] - part + cycle - 1) // cycle, data.weight[row])

    # Complex numbers sort by their real parts first.
    distinct, index = np.unique(row + 1j * lag, return_inverse=True)
    return distinct.real.astype(int), distinct.imag, np.bincount(index, weight)
