"""Rows that stand for periods: their ends, from numbers or from the calendar."""

from typing import Any

import numpy as np
import pandas as pd

from ..data import _ties as ties
from ..data._checks import check_counts, check_rows
from ..data._errors import InputError
from ..data._events import Events
from ..data._readings import marks_of
from . import _values as values
from ._structure import Structure
from ._table import Table
from ._totals import units_in_service


def evenly_spaced(times: np.ndarray) -> bool:
    """Whether most steps are the shortest one, up to the lengths of months, and every step is whole periods."""
    gaps = np.diff(np.sort(times))
    if gaps.size < 3 or gaps.min() <= 0:
        return False
    steps = gaps / np.median(gaps[gaps < 1.12 * gaps.min()])
    return bool(np.mean(steps < 1.12) >= 0.5 and np.all(np.abs(steps - np.round(steps)) < 0.1 * np.round(steps)))


def counts_per_period(
    table: Table,
    roles: dict[str, str],
    times: np.ndarray,
    counts: np.ndarray,
    end: Any,
    moments: Any,
    unit: str | None,
    exposure_kind: str | None,
    structure: Structure,
) -> Events:
    """The rows as counts. Each period lasts until the next one starts."""
    exposure = values.numbers(table, roles["exposure"], table.decimal) if "exposure" in roles else np.ones(counts.size)
    check_counts({"count": counts, "exposure": exposure}, names=roles, where=table.where)
    check_rows({"time": times}, names=roles, where=table.where)
    order = np.argsort(times, kind="stable")
    again = pd.Series(times).duplicated().to_numpy()
    if again.any() and not structure.arguments:
        remedy = "That period has a row already. Add up the rows of each period, or name their `cluster` or `strata`."
        values.refuse_cell(table, roles["time"], again, remedy)
    starts, period = np.unique(times[order], return_inverse=True)
    if end is None and starts.size < 2:
        raise InputError("There is one period, and nothing shows its length. Give its `end`.")
    stop = _last_end(starts, None if moments is None else moments[~again]) if end is None else float(end)
    if not starts[-1] < stop < np.inf:
        raise InputError(
            f"The end of observation, {stop:g}, is not after the start of the last period. Give a later `end`."
        )
    edges = np.append(starts, stop)
    exposure = exposure[order]
    if "exposure" in roles:
        exposure = units_in_service(table, roles["exposure"], exposure, np.diff(edges)[period], exposure_kind, unit)
    ends = np.column_stack([edges[period], edges[period + 1]]) if again.any() else edges
    return Events.from_counts(counts[order], ends, exposure, **structure.of_rows(order))._labelled(**structure.labels)


def _last_end(starts: np.ndarray, moments: Any) -> float:
    """The end of the last period.

    It is as long as the one before, or as most are, in calendar months where the dates are those.
    """
    gaps = np.diff(starts)
    usual = np.median(gaps)
    has_new_length = gaps.size >= 3 and np.allclose(gaps[-3:], gaps[-1])  # as where the bands of a table widen
    length = usual if np.mean(np.isclose(gaps, usual)) > 0.5 and not has_new_length else gaps[-1]
    if moments is None or moments.dt.day.nunique() > 1:
        return float(starts[-1] + length)
    dates = moments.sort_values()
    months = int(np.median(np.diff(dates.dt.year * 12 + dates.dt.month)))
    step = dates.iloc[-1] + pd.DateOffset(months=months) - dates.iloc[-1]
    return float(starts[-1] + (gaps[-1] * (step / (dates.iloc[-1] - dates.iloc[-2])) if months else length))


def dated_counts(times: np.ndarray, counts: np.ndarray, end: Any, moments: Any) -> Events | None:
    """A log of dates with several events on one, as a count for each day, week or month; None for any other log."""
    if (moments != moments.dt.normalize()).any() or not counts.any() or moments.nunique() < 2:
        return None
    log = Events(times, weight=counts, end=end)
    marks = marks_of(log._as_lifetimes())
    day = np.ptp(times) / (moments.max() - moments.min()).days
    if not ties.matter(marks):
        return None
    if (moments.dt.day == 1).all():
        months = pd.date_range(moments.min(), moments.max() + pd.DateOffset(months=1), freq="MS")
        months = months[:: np.gcd.reduce(np.flatnonzero(months.isin(moments)))]
        months = months if months[-1] > moments.max() else months.append(months[-1:] + (months[-1] - months[-2]))
        edges = times.min() + (months - months[0]).days.to_numpy() * day
        edges = np.unique([0.0, *edges[:-1], edges[-1] if log.end <= times.max() else float(log.end)])
        return Events.from_counts(np.histogram(times + day / 2, edges, weights=counts)[0], edges)
    step = ties.grid_step(marks)
    return None if step is None else Events(times, weight=counts, end=end, resolution=step, rounded="down")
