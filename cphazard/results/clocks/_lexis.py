"""Events and exposure by age, by cohort and by date: the Lexis table.

Axes: ``age``, ``cohort`` and ``date`` are bins. Each stratum has bins of age of its own.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data._lifetimes import Lifetimes
from ...data._units import SECONDS
from ...data.field._clocks import CALENDAR, COHORT, age_on, cohort_of

_MOST_AGES = 64
_MOST_AGES_OF_ALL_STRATA = 192
_MOST_DATES = 4096
_ONE_DATE = 0.02  # the spread of the starts, over follow-up, below which the calendar is the age
_RIDGE = 0.16  # the precision of a scaled coefficient's default prior
_REGRESSION_STEPS = 25


class Units(NamedTuple):
    """The distinct rows. A failure inside a period stands at its middle."""

    entry: np.ndarray
    exit: np.ndarray
    events: np.ndarray
    weight: np.ndarray  # times each row's risk
    cohort: np.ndarray
    start: np.ndarray
    stratum: np.ndarray
    cluster: np.ndarray
    x: np.ndarray  # scaled


class Lexis(NamedTuple):
    exposure: np.ndarray  # (age, cohort, date)
    events_by_age: np.ndarray
    events: dict[str, np.ndarray]  # by the bins of each of the two clocks
    cuts: dict[str, np.ndarray]  # between those bins


def units_of(data: Lifetimes) -> Units:
    failed = data.event > 0
    zeros = np.zeros(data.time.size)
    columns = {
        "entry": data.entry,
        "exit": np.where(failed, (data.lower + np.where(failed, data.upper, 0.0)) / 2, data.time),
        "failed": data.event,
        "cohort": cohort_of(data),
        "start": data.start,
        "stratum": data.stratum,
        "cluster": data.cluster,
        "log_risk": data.log_risk,
    }
    covariates = [
        *([] if data.covariates is None else data.covariates.T),
        *([] if data.group is None else [data.group]),
    ]
    keys = {name: values for name, values in columns.items() if values is not None} | dict(enumerate(covariates))
    frame = pd.DataFrame({**keys, "weight": data.weight})[data.weight > 0]
    distinct = frame.groupby(list(keys), as_index=False)["weight"].sum()
    found = {name: distinct[name].to_numpy() if name in keys else zeros[: len(distinct)] for name in columns}
    weight = distinct["weight"].to_numpy()
    x = distinct[list(range(len(covariates)))].to_numpy(float)
    x = x - np.average(x, 0, weight) if x.size else x
    return Units(
        entry=np.minimum(found["entry"], found["exit"]),
        exit=found["exit"],
        events=weight * found["failed"],
        weight=weight * np.exp(found["log_risk"]),
        cohort=found["cohort"],
        start=found["start"],
        stratum=found["stratum"].astype(int),
        cluster=found["cluster"].astype(int),
        x=x / np.maximum(np.sqrt(weight @ x**2 / weight.sum()), 1e-300),
    )


def after_period_of_sale(data: Lifetimes, units: Units) -> Units:
    """Where dates are periods: the units from their second period of service on, unless most events lie in the first.

    The first holds any units that were dead on arrival, and its length differs from cohort to cohort with the days of
    sale. So the cohorts' hazards need not be in proportion there.
    """
    if data._labels.periods is None:
        return units
    age = data._labels.periods.ages[1]
    events = units.events * (units.exit > age)
    if events.sum() < units.events.sum() / 2:
        return units
    return units._replace(entry=np.maximum(units.entry, age), exit=np.maximum(units.exit, age), events=events)


def started_together(units: Units) -> bool:
    """Whether a date is about the same age for all units."""
    mean = np.average(units.start, weights=units.weight)
    return bool(np.sqrt(np.average((units.start - mean) ** 2, weights=units.weight)) < _ONE_DATE * units.exit.max())


def places(data: Lifetimes, units: Units) -> dict[str, np.ndarray]:
    """For each clock, all the values at which it can change."""
    found = {COHORT: np.unique(units.cohort)[1:], CALENDAR: np.zeros(0)}
    if data.start is None or started_together(units):
        return found
    first = np.min(units.start + units.entry)
    last = np.max(units.start + units.exit)
    if (periods := data._labels.periods) is not None:
        dates = np.array(periods.dates)[:-1]
    else:
        day = SECONDS["days"] / SECONDS[str(data.unit)] if "start" in data._labels.dated else np.inf
        step = day * np.ceil((last - first) / day / _MOST_DATES) if last - first > 60 * day else (last - first) / 1024
        dates = step * np.arange(np.floor(first / step), np.ceil(last / step))
        dates = dates[dates < last]
    return {**found, CALENDAR: dates[dates > first]}


def age_edges(data: Lifetimes, units: Units) -> np.ndarray:
    """Bins so short that the hazard hardly moves within one. They are spread half by events and half evenly."""
    most = min(_MOST_AGES, max(_MOST_AGES_OF_ALL_STRATA // (units.stratum.max() + 1), 8))
    end = units.exit.max() * (1 + 1e-9)
    if (periods := data._labels.periods) is not None and len(periods.ages) <= most + 1:
        return np.unique(periods.ages)
    bins = int(np.clip(2 * np.sqrt(units.events.sum()), 8, most)) // 2
    shares = np.arange(1, bins) / bins
    by_events = np.quantile(units.exit, shares, weights=units.events, method="inverted_cdf")
    edges = np.concatenate([[0.0], by_events, end * shares, [end]])
    if data._ends is None:
        return np.unique(edges)
    # No bin may end inside a period.
    ends = np.union1d(data._ends[data.event > 0, :2], [0.0, end])
    return np.union1d(ends[np.searchsorted(ends, edges)], [end])


def _age_bins(units: Units, edges: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The bin of each unit's ``age``, among those of its stratum."""
    return np.clip(np.searchsorted(edges, age, "right") - 1, 0, edges.size - 2)


def _exposure_to(units: Units, edges: np.ndarray, age: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """The exposure from age 0 up to each unit's ``age``, with axes (age, group)."""
    bins = edges.size - 1
    strata = units.stratum.max() + 1
    last_bin = _age_bins(units, edges, age)
    cell = (units.stratum * bins + last_bin) * groups + group

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values, strata * bins * groups).reshape(strata, bins, groups)

    leaving = summed(units.weight)
    passing = leaving[:, ::-1].cumsum(axis=1)[:, ::-1] - leaving
    exposure = passing * np.diff(edges)[:, None] + summed(units.weight * (age - edges[last_bin]))
    return exposure.reshape(strata * bins, groups)


def by_age(units: Units, edges: np.ndarray, group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The events and the exposure, with axes (age, group)."""
    to_exit = _exposure_to(units, edges, units.exit, group, groups)
    exposure = np.maximum(to_exit - _exposure_to(units, edges, units.entry, group, groups), 0.0)
    age_bin = units.stratum * (edges.size - 1) + _age_bins(units, edges, units.exit)
    events = np.bincount(age_bin * groups + group, units.events, exposure.size).reshape(exposure.shape)
    return events, exposure


def expected_events(units: Units, edges: np.ndarray) -> np.ndarray:
    """For each row, if the hazard at each age is the one that all rows show there."""
    events, exposure = by_age(units, edges, np.zeros(units.exit.size, int), 1)
    rate = np.divide(events, exposure, out=np.zeros_like(events), where=exposure > 0).reshape(-1, edges.size - 1)
    at_edges = np.pad((rate * np.diff(edges)).cumsum(axis=1), ((0, 0), (1, 0)))

    def cumulative(age: np.ndarray) -> np.ndarray:
        age_bin = _age_bins(units, edges, age)
        return at_edges[units.stratum, age_bin] + rate[units.stratum, age_bin] * (age - edges[age_bin])

    return units.weight * (cumulative(units.exit) - cumulative(units.entry))


def with_covariate_risks(units: Units, edges: np.ndarray, known: np.ndarray | float = 1.0) -> Units:
    """The units with the hazard ratios of their covariates in their weights, as fitted beside a ``known`` factor."""
    coef = np.zeros(units.x.shape[1])
    for _ in range(_REGRESSION_STEPS if coef.size else 0):
        expected = expected_events(units._replace(weight=units.weight * known * np.exp(units.x @ coef)), edges)
        centred = units.x - expected @ units.x / expected.sum()
        curvature = centred.T * expected @ centred + _RIDGE * np.eye(coef.size)
        step = np.linalg.solve(curvature, (units.events - expected) @ units.x - _RIDGE * coef)
        coef += step / max(np.abs(step).max(), 1.0)
        if np.abs(step).max() < 1e-4:
            break
    return units._replace(weight=units.weight * np.exp(units.x @ coef))


def tabulated(data: Lifetimes, units: Units, edges: np.ndarray, cuts: dict[str, np.ndarray]) -> Lexis:
    """The table for these edges of age, and these cuts of the other two clocks."""
    cohort = np.searchsorted(cuts[COHORT], units.cohort, "right")
    cohorts = cuts[COHORT].size + 1
    so_far = [_exposure_to(units, edges, units.entry, cohort, cohorts)]
    events_so_far = [0.0]
    for date in cuts[CALENDAR]:
        age = age_on(data, units.start, date)
        so_far.append(_exposure_to(units, edges, np.clip(age, units.entry, units.exit), cohort, cohorts))
        events_so_far.append(units.events @ (units.exit < age))
    so_far.append(_exposure_to(units, edges, units.exit, cohort, cohorts))
    exposure = np.maximum(np.diff(np.stack(so_far, axis=-1)), 0.0)
    if (periods := data._labels.periods) is not None:
        exposure = _with_true_lengths(exposure, np.array(periods.dates), cuts[CALENDAR])
    events = by_age(units, edges, cohort, cohorts)[0]
    by_date = np.diff([*events_so_far, units.events.sum()])
    return Lexis(exposure, events.sum(axis=1), {COHORT: events.sum(axis=0), CALENDAR: by_date}, cuts)


def _with_true_lengths(exposure: np.ndarray, dates: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The exposure at each age, shared out anew so that a short month has less of it."""
    date_bin = np.searchsorted(cuts, dates[:-1], "right")
    scaled = exposure * np.bincount(date_bin, np.diff(dates)) / np.bincount(date_bin)
    totals = [np.sum(table, axis=(1, 2), keepdims=True) for table in (exposure, scaled)]
    return scaled * totals[0] / np.maximum(totals[1], 1e-300)
