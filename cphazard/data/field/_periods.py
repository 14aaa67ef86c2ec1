"""Lifetimes whose start and end are both known only to the week, the month or the quarter. See docs/returns.md.

A unit that is returned k periods after that of its sale has failed in its k-th *period of service*. The first of those
is the rest of the period of sale. All cohorts share one grid of ages, on which each period of service is as long as it
was, on average, for the units that lived through it. So the exposure at every age is the true one, however the lengths
of the months differ.
"""

from typing import NamedTuple

import numpy as np

from .._labels import Periods
from .._lifetimes import Lifetimes

USUAL_FIRST_SHARE = 0.5  # of the period of sale, which a unit spends in service
_PERIODS_COMPARED = 4  # after the first
_CLEAR_DEVIANCE = 9.0  # three standard errors
_LEVEL_OF_FLATNESS = 0.01
_STEEPEST = 2.6  # a Weibull's log rate falls at most so many times as far from period 0 to 1 as from 1 to 2
_EXPECTED_IN_AN_EMPTY_PERIOD = 3.0


class Service(NamedTuple):
    """For each row."""

    sold: np.ndarray  # the number of its period of sale
    last: np.ndarray  # the number of its last period of service, from 0
    share: np.ndarray  # of that period, for which a censored row was followed
    failed: np.ndarray
    weight: np.ndarray

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """For each period of service: its failures, and the units at risk through it. A failure counts for half."""
        periods = self.last.max() + 1
        leaving = np.bincount(self.last, self.weight, periods)
        in_part = np.bincount(self.last, self.weight * np.where(self.failed, 0.5, self.share), periods)
        return np.bincount(
            self.last, self.weight * self.failed, periods
        ), self.weight.sum() - leaving.cumsum() + in_part


class FirstPeriod(NamedTuple):
    """How the period of sale is read."""

    share: float
    excess: float = 0.0  # of its failures, which no share of a period can explain


def first_period(service: Service, usual_share: float, seeks_excess: bool = True) -> FirstPeriod:
    """The usual share, unless that alone would feign a change in a hazard that is level over the next periods."""
    failures, at_risk = service.totals()
    later = slice(1, 1 + _PERIODS_COMPARED)
    if not failures[later].any() or not at_risk[0] > 0:
        return FirstPeriod(usual_share)
    in_a_whole_period = at_risk[0] * failures[later].sum() / at_risk[later].sum()

    def is_clearly_not(share: float) -> bool:
        observed = np.array([failures[0], failures[later].sum()])
        return _deviance(observed, np.array([share * at_risk[0], at_risk[later].sum()])) > _CLEAR_DEVIANCE

    if not failures[0] and usual_share * in_a_whole_period >= _EXPECTED_IN_AN_EMPTY_PERIOD:
        is_rising = not _is_level(failures[later], at_risk[later]) and failures[1] < failures[later].mean()
        return FirstPeriod(usual_share if is_rising else 0.0)
    if not is_clearly_not(usual_share):
        return FirstPeriod(usual_share)
    if not _is_level(failures[later], at_risk[later]):
        is_apart = seeks_excess and failures.size > 2 and _stands_apart(failures[:3], at_risk[:3] * [usual_share, 1, 1])
        return FirstPeriod(usual_share, is_apart * excess_in_first_period(service, usual_share))
    share = failures[0] / in_a_whole_period
    if share > 1 and is_clearly_not(1.0):
        return FirstPeriod(usual_share, seeks_excess * (failures[0] - usual_share * in_a_whole_period))
    return FirstPeriod(min(share, 1.0))


def _stands_apart(failures: np.ndarray, exposure: np.ndarray) -> bool:
    """Whether the first of three rates is well over the second, and above any Weibull through the other two."""
    if not (failures.all() and exposure.all()):
        return False
    log_rate = np.log(failures / exposure)
    first_fall, second_fall = -np.diff(log_rate)
    error = np.sqrt(np.array([1, 1 + _STEEPEST, _STEEPEST]) ** 2 @ (1 / failures))
    return bool(first_fall > np.log(1.5) and first_fall - _STEEPEST * max(second_fall, 0.0) > error)


def excess_in_first_period(service: Service, share: float) -> float:
    """The failures of the period of sale beyond those that the rate of the next period would bring."""
    failures, at_risk = service.totals()
    usual = failures[1] / at_risk[1] if failures.size > 1 and at_risk[1] > 0 else 0.0
    return max(failures[0] - share * at_risk[0] * usual, 0.0)


def _deviance(failures: np.ndarray, exposure: np.ndarray) -> float:
    """Of the hypothesis that all have one rate."""
    expected = exposure * failures.sum() / exposure.sum()
    seen = failures > 0
    return float(2 * failures[seen] @ np.log(failures[seen] / np.maximum(expected[seen], 1e-300)))


def _is_level(failures: np.ndarray, exposure: np.ndarray) -> bool:
    from scipy.special import chdtrc

    periods = np.count_nonzero(exposure > 0)
    return bool(periods > 1 and chdtrc(periods - 1, _deviance(failures, exposure)) > _LEVEL_OF_FLATNESS)


def on_grid_of_ages(data: Lifetimes, service: Service, name: str, dates: np.ndarray, first_share: float) -> Lifetimes:
    """The data with their periods of service as intervals. ``dates`` holds the edges of the calendar's periods."""
    periods = Periods(
        name, tuple(dates.tolist()), tuple(_ages(service, np.diff(dates), first_share).tolist()), first_share
    )
    data = data._replace(start=dates[service.sold])
    data = data._labelled(periods=periods, recorded="periods", resolution=None, rounded=None)
    return at_places(data, service.last + np.where(service.failed, 1.0, service.share))


def _ages(service: Service, lengths: np.ndarray, first_share: float) -> np.ndarray:
    """The age at which each period of service begins, and that at which the last one ends."""
    periods = lengths.size
    place = service.sold * periods + service.last
    leaving = np.bincount(place, service.weight, periods**2).reshape(periods, periods)
    entering = leaving[:, ::-1].cumsum(axis=1)[:, ::-1] + 1e-12  # by period of sale, and period of service
    length = lengths[np.minimum(np.arange(periods)[:, None] + np.arange(periods), periods - 1)]
    widths = np.sum(entering * length, axis=0) / entering.sum(axis=0)
    widths[0] *= first_share
    return np.append(0.0, widths.cumsum())


def places_of(data: Lifetimes) -> np.ndarray:
    """Each row's time as a number of periods of service. A failure stands at the end of its period."""
    assert data._labels.periods is not None
    ages = np.array(data._labels.periods.ages)
    return np.interp(data.time, ages, np.arange(ages.size))


def at_places(data: Lifetimes, place: np.ndarray) -> Lifetimes:
    """The data with the times that lie so many periods into service."""
    assert data._labels.periods is not None
    ages = np.array(data._labels.periods.ages)
    place = np.clip(np.round(place, 9), 0, ages.size - 1)
    high = np.ceil(place).astype(int)
    low = np.where(data.event > 0, high - 1, np.floor(place)).astype(int)
    time = np.interp(place, np.arange(ages.size), ages)
    return data._replace(time=time, _ends=np.column_stack([ages[low], ages[high]]))
