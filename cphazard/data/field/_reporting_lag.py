"""Failures that come on file some time after they happen. See docs/returns.md.

A unit of age a has no report with probability E[S(a - L)], where L is the lag. So it counts as censored one lag before
the cut-off. The lags are dealt out evenly over such units, and nothing is left to chance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._errors import InputError
from .._lifetimes import Lifetimes
from ._periods import at_places, places_of

# Successive Fibonacci numbers: a stride of the second deals the first's quantiles out as evenly as any can.
_CYCLES = ((987, 610), (144, 89), (21, 13))
_MOST_PARTS = 5_000_000
_AGE_GROUPS = 8
_RECENT = 4.0  # mean lags
_LARGEST_TILT = 3.0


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


def censored_a_lag_earlier(data: Lifetimes, law: LagLaw, step: float, steps_to_today: np.ndarray) -> Lifetimes:
    """The data with each censored unit followed only up to one lag before today. ``step`` is the law's unit."""
    if np.any(data.weight % 1):
        raise InputError("A reporting lag is dealt out to whole units. Leave out `sampling_weight`, or give counts.")
    is_open = (data.event == 0) & (data.weight > 0) & (True if data._rival is None else data._rival == 0)
    place = data.time / step if data._labels.periods is None else places_of(data)
    row, quantile, weight = _dealt(data, is_open)
    lag = np.zeros(row.size)
    for is_alike, own_law in _laws_given_no_report(data, law, place, steps_to_today):
        chosen = (is_alike & is_open)[row]
        lag[chosen] = own_law.quantile(quantile[chosen])
    # Parts with the same lag are joined again. Complex numbers sort by their real parts first.
    distinct, index = np.unique(row + 1j * lag, return_inverse=True)
    row = distinct.real.astype(int)
    lag = distinct.imag
    before = jax.tree.map(lambda values: values[row], data)._replace(weight=np.bincount(index, weight))

    last_heard_of = steps_to_today[row] - lag
    is_cut = (lag > 0) & (last_heard_of < place[row])
    if data._labels.periods is None:
        time = np.maximum(last_heard_of * step, 0.0 if data.entry is None else before.entry)
        after = before._replace(time=np.where(is_cut, time, before.time))
    else:
        after = at_places(before, np.where(is_cut, last_heard_of, place[row]))
    before_the_start = np.maximum(-last_heard_of, 0.0) * step
    after = after._replace(_unreported=np.column_stack([before.time - after.time, before_the_start]))
    if (dead := data._labels.dead_on_arrival) is not None:
        not_heard_of = after.weight @ (is_cut & (after.time == 0))
        after = after._labelled(dead_on_arrival=dead._replace(units=dead.units - float(not_heard_of)))
    return after._labelled(mean_lag=law.mean * step)


def _laws_given_no_report(
    data: Lifetimes, law: LagLaw, place: np.ndarray, steps_to_today: np.ndarray
) -> Iterator[tuple[np.ndarray, LagLaw]]:
    """Groups of rows of like age, each with the law of the lag among its units that have no report.

    A long lag hides more failures, so there it is commoner by exp(rate * lag), at the group's recent rate.
    """
    window = _RECENT * max(law.mean, 1.0)
    recent_failures = data.weight * data.event * (steps_to_today - place < window)
    shares = np.arange(1, _AGE_GROUPS) / _AGE_GROUPS
    cuts = np.quantile(steps_to_today, shares, weights=data.weight, method="inverted_cdf")
    group = np.searchsorted(np.unique(cuts), steps_to_today)
    for is_alike in (group == number for number in np.unique(group)):
        units = data.weight @ is_alike
        age = data.weight * is_alike @ steps_to_today / max(units, 1.0)
        exposure = units * (law.probability @ np.maximum(min(window, age) - law.steps, 0.0))
        rate = recent_failures @ is_alike / exposure if exposure > 0 else 0.0
        probability = law.probability * np.exp(np.minimum(rate * np.minimum(law.steps, age), _LARGEST_TILT))
        yield is_alike, law._replace(probability=probability / probability.sum())


def _dealt(data: Lifetimes, is_open: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows cut into parts with one lag each: the row of each part, the quantile of its lag, and its units.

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
    weight = np.where(is_open[row], (units[row] - part + cycle - 1) // cycle, data.weight[row])
    return row, (quantile + 0.5) / cycle, weight
