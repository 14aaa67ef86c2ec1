"""Simulated fleets under warranty, as tables of sales and returns, with what is still to come."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

FIRST_SALE = np.datetime64("2023-01-01")


@dataclass(frozen=True)
class Fleet:
    """Units are sold evenly. Times are in days, and those on the calendar count from the first sale."""

    units: int = 6000
    days: int = 731  # of sales, which end on the cut-off
    rate: float = 2e-4
    shape: float = 1.0  # of the Weibull in age, whose mean hazard over a year is the rate
    ratio: float = 3.0
    early_until: float = 0.0  # the age up to which the hazard is raised by that ratio
    bad_cohorts: tuple[float, float] = (np.inf, np.inf)
    bad_dates: tuple[float, float] = (np.inf, np.inf)
    warranty: float = np.inf
    mean_lag: float = 0.0  # of an exponential
    dead_on_arrival: float = 0.0
    by_month: bool = False

    @property
    def cut_off(self) -> str:
        return str(FIRST_SALE + np.timedelta64(self.days - 1, "D"))

    @property
    def options(self) -> dict[str, Any]:
        """What the reader must be told."""
        return {"cut_off": self.cut_off} | ({"warranty": self.warranty} if self.warranty < np.inf else {})


class Simulated(NamedTuple):
    table: pd.DataFrame
    failures_to_come: np.ndarray  # for each claim that is not on file, its day from the cut-off; it can be negative

    def claims_within(self, horizon: float) -> int:
        return int(np.sum(self.failures_to_come <= horizon))


def simulate(fleet: Fleet, seed: int) -> Simulated:
    rng = np.random.default_rng(seed)
    sold = rng.uniform(0, fleet.days, fleet.units)
    age = _lifetimes(fleet, sold, rng.exponential(size=fleet.units))
    age[rng.random(fleet.units) < fleet.dead_on_arrival] = 0.0
    failed = sold + age
    reported = failed + rng.exponential(fleet.mean_lag, fleet.units)
    is_claim = age <= fleet.warranty
    is_on_file = is_claim & (reported < fleet.days)

    def dated(days: np.ndarray, known: np.ndarray | bool = True) -> np.ndarray:
        found = FIRST_SALE + np.where(known, days, 0).astype(int).astype("timedelta64[D]")
        found = found.astype("datetime64[M]") if fleet.by_month else found
        return np.where(known, found.astype("datetime64[s]"), np.datetime64("NaT", "s"))

    table = pd.DataFrame({"sold": dated(sold), "returned": dated(failed, is_on_file)})
    if fleet.mean_lag:
        table["reported"] = dated(reported, is_on_file)
    return Simulated(table, failed[is_claim & ~is_on_file] - fleet.days)


def _lifetimes(fleet: Fleet, sold: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The age at which each unit has met so much hazard."""

    def cumulative(age: np.ndarray) -> np.ndarray:
        return fleet.rate * 365 * (age / 365) ** fleet.shape

    is_bad = (sold >= fleet.bad_cohorts[0]) & (sold < fleet.bad_cohorts[1])
    left = mass / np.where(is_bad, fleet.ratio, 1.0)
    bad_ages = [np.clip(date - sold, 0, 1e9) for date in fleet.bad_dates]
    edges = np.sort([0 * sold, 0 * sold + fleet.early_until, *bad_ages, 0 * sold + 1e12], axis=0)
    on_baseline = np.zeros(sold.size)
    for start, stop in zip(edges, edges[1:], strict=False):
        factor = fleet.ratio ** (1.0 * (start < fleet.early_until) + ((start >= bad_ages[0]) & (start < bad_ages[1])))
        met = np.minimum(left / factor, cumulative(stop) - cumulative(start))
        on_baseline += met
        left = np.maximum(left - met * factor, 0.0)
    return 365 * (on_baseline / fleet.rate / 365) ** (1 / fleet.shape)
