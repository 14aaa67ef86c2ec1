"""The lag from a failure to its report: learnt from a column of dates, or given as a law."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data._checks import is_number
from ...data._errors import InputError
from ...data._lifetimes import Lifetimes
from ...data._units import SECONDS
from ...data._warnings import Code
from ...data.field._reporting_lag import LagLaw, censored_a_lag_earlier, law_on_whole_steps, learnt_law
from .. import _values as values
from .._dates import dates, elapsed
from .._spells import AtRisk
from .._table import Table
from ._service import OnPeriods, length_of_time

_FEWEST_REPORTS = 10
_SHARES = (np.arange(2000) + 0.5) / 2000
_MOST_IN_SECOND_HALF = 0.1  # of the lags, beyond half of the longest that could have been seen


def _failures_and_reports(table: Table, columns: Mapping[str, str]) -> list[pd.Series]:
    names = [columns["stop"], columns["reported"]]
    return dates(table, names, table.date_order, names)


def as_on_file(
    table: Table, columns: Mapping[str, str], today: pd.Timestamp, data: Lifetimes, times: AtRisk
) -> Lifetimes:
    """The data as they stood on the cut-off. A unit whose failure was reported only later seemed to be running."""
    failed_on, reported_on = _failures_and_reports(table, columns)
    name = columns["reported"]
    has_failed = data.event > 0
    if (undated := has_failed & reported_on.isna().to_numpy()).any():
        values.refuse_cell(table, name, undated, "Give each failure the date of its report, or give `lag` instead.")
    if (early := has_failed & (reported_on < failed_on).to_numpy()).any():
        values.refuse_cell(table, name, early, "It lies before the failure: correct the row.")
    is_late = has_failed & (reported_on > today).to_numpy()
    if not is_late.any():
        return data
    if times.cut is None:
        values.refuse_cell(table, name, is_late, "It lies after the last date of the data. Give `cut_off`.")
    table.notes.append(f"{data.weight @ is_late:,.0f} failures were reported after the cut-off, and were unknown then.")
    changed = {"event": data.event * ~is_late, "time": np.where(is_late, times.time_to_today, data.time)}
    changed |= {} if data.running is None else {"running": np.maximum(data.running, is_late)}
    changed |= {} if data.cause is None else {"cause": data.cause * ~is_late}
    return data._replace(**changed)


def check_rows_for_lag(columns: Mapping[str, str], lag: Any, data: Lifetimes) -> None:
    if "reported" in columns and lag is not None:
        raise InputError("Give the dates of the reports (`reported`) or the law of their `lag`, and not both.")
    if "reported" in columns and "stop" not in columns:
        raise InputError("`reported` needs the dates of the failures. Give `start` and `stop`, or give a `lag`.")
    if data.id is not None or data._ends is not None:
        raise InputError(
            "A reporting lag needs one row for each unit, with no `resolution` and no intervals. Leave out `reported`"
            " and `lag`, and give a `cut_off` so early that all reports up to it are in."
        )


def with_lag(
    table: Table, columns: Mapping[str, str], lag: Any, times: AtRisk, data: Lifetimes, periods: OnPeriods | None
) -> Lifetimes:
    """The data with each unit followed only as far as its failure would be on file."""
    if data._labels.periods is not None and periods is not None:
        step = data._labels.periods.length
        steps_to_today = periods.places_today
    else:
        is_dated = times.time_to_today is not None
        step = SECONDS["days"] / SECONDS[str(data.unit)] if is_dated else _step_of(data)
        steps_to_today = (data.time if times.time_to_today is None else times.time_to_today) / step
    if lag is None:
        law = _learnt(table, columns, times, data, periods)
    else:
        law = law_on_whole_steps(_quantiles(lag, data.unit) / step)
    source = "as given" if lag is not None else f"as learnt from {columns['reported']!r}"
    table.notes.append(
        f"Reports come {law.mean * step:.3g} {data.unit or 'units of time'} late on average, {source}. A unit with no"
        " report counts only as far as a failure would be on file."
    )
    return censored_a_lag_earlier(data, law, step, steps_to_today)


def _step_of(data: Lifetimes) -> float:
    """A step for the lags that keeps whole times whole."""
    return 1.0 if values.are_whole(data.time) else data.time.max() / 1000


def _quantiles(lag: Any, unit: str | None) -> np.ndarray:
    """Evenly spaced quantiles of the law that the argument ``lag`` gives."""
    from scipy.special import gammaincinv

    inverse = getattr(lag, "ppf", None) or getattr(lag, "icdf", None)
    if inverse is not None:
        found = np.asarray(inverse(_SHARES), float)
        if found.shape != _SHARES.shape or not np.all(np.isfinite(found) & (found >= 0)):
            raise InputError("`lag` can be negative, or is not of one number. Give a distribution on lengths of time.")
        return found
    given = [lag] if is_number(lag) or isinstance(lag, str) else list(lag) if np.iterable(lag) else []
    if len(given) not in (1, 2):
        raise InputError(f"`lag` is {lag!r}. Give a mean, a mean and a standard deviation, or a SciPy distribution.")
    mean = length_of_time("lag", given[0], unit)
    if given[-1] in (0, "0"):
        return np.full(_SHARES.size, mean)
    shape = (mean / length_of_time("lag", given[-1], unit)) ** 2
    return gammaincinv(shape, _SHARES) * mean / shape


def _learnt(
    table: Table, columns: Mapping[str, str], times: AtRisk, data: Lifetimes, periods: OnPeriods | None
) -> LagLaw:
    counts = (data.event > 0) & (data.weight > 0)
    failed_on, reported_on = (moments[counts] for moments in _failures_and_reports(table, columns))
    if data.weight @ counts < _FEWEST_REPORTS:
        raise InputError(
            f"A lag cannot be learnt from fewer than {_FEWEST_REPORTS} reports. Give its mean as `lag`, or name"
            f" {columns['reported']!r} in `ignore`."
        )
    if periods is None:
        lag, room = (np.round(elapsed(until, failed_on, "days")) for until in (reported_on, pd.Timestamp(times.today)))
    else:
        number = periods.calendar.number
        lag, room = (1.0 * (number(until) - number(failed_on)) for until in (reported_on, periods.today))
    law = learnt_law(lag, room, data.weight[counts])
    if law.probability[law.steps > room.max() / 2].sum() > _MOST_IN_SECOND_HALF:
        table.caution(
            Code.REPORTING_LAG,
            "Reports take nearly as long as the data reach back, so longer lags may exist that cannot have been seen."
            " The hazard and the forecast would then be too low. Give the law as `lag`, from older products.",
        )
    return law
