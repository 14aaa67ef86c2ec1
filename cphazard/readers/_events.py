"""``read_events``: a log of epochs, dates or gaps, or a table of counts per period."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import _ties as ties
from ..data._checks import check_counts, check_rows
from ..data._errors import InputError
from ..data._lifetimes import Events
from ..data._recording import marks_of
from . import _values as values
from ._columns import durations, elapsed, notes, one_date, open_table, time_unit
from ._table import Table

_EPOCH = ("time", "epoch", "date", "timestamp")
_PERIOD = ("year", "month", "week", "day", "period")
_GAP = ("gap", "gaps")
_COUNT = ("count", "counts")


def read_events(
    source: Any,
    time: str | None = None,
    *,
    gaps: str | None = None,
    weight: str | None = None,
    count: str | None = None,
    exposure: str | None = None,
    end: Any = None,
    origin: Any = None,
    resolution: Any = "auto",
    rounded: str | None = None,
    unit: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Events:
    """Read an event log: a column of epochs or dates (``time``), or of ``gaps`` between events; or counts.

    Args:
        weight: The events at each epoch. At evenly spaced times they are counts per period.
        count: The events of each period. ``time`` then labels its start, and it lasts until the next one starts.
        exposure: The units in service during each period.
        end: The end of observation, a number or, for dates, a date. Default: the last event or period.
        origin: The date on which observation began. Default: the first event, which then only starts the clock.

    The other arguments are those of ``read_lifetimes``.

    >>> read_events({"date": ["2024-01-01", "2024-01-11", "2024-03-01"]}).epochs.tolist()
    [10.0, 60.0]
    """
    if time is not None and gaps is not None:
        raise InputError("Give the column of epochs (`time`) or that of gaps (`gaps`), and not both.")
    if count is not None and (weight is not None or gaps is not None or resolution != "auto" or rounded is not None):
        raise InputError(
            "Counts belong to the periods that `time` labels. Leave out `weight`, `gaps`, `resolution` and `rounded`."
        )
    named = [str(name) for name in (time, gaps, weight, count, exposure) if name]
    table = open_table(source, [*named, *_EPOCH, *_GAP, *_COUNT], sheet, encoding, delimiter, decimal, date_order)
    roles = _roles(table, time, gaps, weight, count, exposure)
    tally, name = roles.get("count") or roles.get("weight"), roles.get("time") or roles.get("gaps")
    counts = np.ones(len(table.frame)) if tally is None else values.numbers(table, tally, decimal)
    start, moments = None if origin is None else one_date("origin", origin, date_order), None
    if name is None:
        times = np.arange(float(counts.size))
    elif "time" in roles and values.holds_dates(table.frame[name]):
        (moments,), unit = values.dates(table, [name], date_order), time_unit(unit)
        if start is not None and (moments < start).any():
            values.refuse_cell(table, name, moments < start, "It lies before the origin. Give an earlier `origin`.")
        start = moments.min() if start is None else start
        times = elapsed(moments, start, unit)
    else:
        times, unit = durations(table, name, unit, decimal)
    unit = unit if start is None else time_unit(unit)
    if end is not None and not re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", str(end), re.IGNORECASE):
        if start is None:
            raise InputError(f"The end is {end!r}, but the events have no dates. Give a number, or an `origin`.")
        end = elapsed(one_date("end", end, date_order), start, time_unit(unit))[0]
    check_rows({"time": times, "weight": counts}, names={"time": name or "", "weight": tally or ""}, where=table.where)

    free = resolution == "auto" and rounded is None
    if "count" in roles or "exposure" in roles or (free and tally and "time" in roles and _evenly_spaced(times)):
        roles = {"count" if role == "weight" else role: column for role, column in roles.items()}
        data = _counts(table, roles, times, counts, end, moments, decimal)
    elif free and moments is not None and (daily := _dated_counts(times, counts, end, moments)) is not None:
        data = daily
    else:
        if moments is not None and origin is None and isinstance(resolution, str):
            counts = counts - (np.arange(counts.size) == moments.argmin()) * np.minimum(counts, 1)
            table.notes.append(
                f"The first event, {start}, starts the clock and is not counted; give `origin` to count it."
            )
        epochs, real = np.cumsum(np.nan_to_num(times)) if "gaps" in roles else times, (counts > 0) | (not counts.any())
        rounded = rounded or ("down" if moments is not None and not isinstance(resolution, str) else None)
        data = Events(epochs[real], weight=counts[real], end=end, resolution=resolution, rounded=rounded)
    used, date = tuple(roles.items()), None if start is None else start.isoformat()
    return data._replace(_labels=replace(data._labels, unit=unit, origin=date, columns=used, notes=notes(table, used)))


def _roles(table: Table, time: Any, gaps: Any, weight: Any, count: Any, exposure: Any) -> dict[str, str]:
    tallies = {"count": table.find("count", count), "weight": table.find("weight", weight)}
    if not any(tallies.values()):
        tallies["weight"] = table.find("count", None, _COUNT)
    tallies["exposure"] = table.find("exposure", exposure)
    if tallies["exposure"] and (gaps or not (tallies["count"] or tallies["weight"])):
        raise InputError("An exposure belongs to counts per period. Name their column with `count`.")
    gap_column = None if time or count or exposure else table.find("gaps", gaps, _GAP)
    epoch_column = None if gaps else table.find("time", time, _EPOCH)
    left = [name for name in table.frame.columns if name not in tallies.values()]
    if not gap_column and not epoch_column:
        dated = [name for name in left if values.holds_dates(table.frame[name])]
        epoch_column = (
            dated[0] if len(dated) == 1 else table.find("time", None, _PERIOD) if any(tallies.values()) else None
        )
    if bool(gap_column) == bool(epoch_column) and (left or not count):
        raise InputError(
            "It is not clear which column to use, or whether it holds event times or the gaps between them. "
            f"Name it with `time` or with `gaps`; the columns are {table.listing()}."
        )
    roles = {role: name for role, name in {"time": epoch_column, "gaps": gap_column, **tallies}.items() if name}
    if len(set(roles.values())) < len(roles):
        raise InputError(f"One column plays two roles in {roles}. Name a different column for each.")
    return roles


def _evenly_spaced(times: np.ndarray) -> bool:
    """Most steps are the shortest one, up to the lengths of calendar months, and every step is whole periods."""
    gaps = np.diff(np.sort(times))
    if gaps.size < 3 or gaps.min() <= 0:
        return False
    steps = gaps / np.median(gaps[gaps < 1.12 * gaps.min()])
    return bool(np.mean(steps < 1.12) >= 0.5 and np.all(np.abs(steps - np.round(steps)) < 0.1 * np.round(steps)))


def _counts(
    table: Table, roles: dict[str, str], times: np.ndarray, counts: np.ndarray, end: Any, moments: Any, decimal: Any
) -> Events:
    exposure = values.numbers(table, roles["exposure"], decimal) if "exposure" in roles else np.ones(counts.size)
    check_counts({"count": counts, "exposure": exposure}, names=roles, where=table.where)
    check_rows({"time": times}, names=roles, where=table.where)
    order = np.argsort(times, kind="stable")
    if (again := pd.Series(times).duplicated().to_numpy()).any():
        values.refuse_cell(
            table, roles["time"], again, "That period has a row already. Add up the rows of each period."
        )
    starts = times[order]
    if end is None and starts.size < 2:
        raise InputError("There is one period, and nothing shows its length. Give its `end`.")
    stop = _last_end(starts, moments) if end is None else float(end)
    if not starts[-1] < stop < np.inf:
        raise InputError(
            f"The end of observation, {stop:g}, is not after the start of the last period. Give a later `end`."
        )
    return Events.from_counts(counts[order], np.append(starts, stop), exposure[order])


def _last_end(starts: np.ndarray, moments: Any) -> float:
    """The last period is as long as the one before, or as most are, in calendar months where the dates are those."""
    gaps = np.diff(starts)
    usual = np.median(gaps)
    length = usual if np.mean(np.isclose(gaps, usual)) > 0.5 else gaps[-1]
    if moments is None or moments.dt.day.nunique() > 1:
        return float(starts[-1] + length)
    dates = moments.sort_values()
    months = int(np.median(np.diff(dates.dt.year * 12 + dates.dt.month)))
    step = dates.iloc[-1] + pd.DateOffset(months=months) - dates.iloc[-1]
    return float(starts[-1] + (gaps[-1] * (step / (dates.iloc[-1] - dates.iloc[-2])) if months else length))


def _dated_counts(times: np.ndarray, counts: np.ndarray, end: Any, moments: Any) -> Events | None:
    """A log of dates with several events on one is a count for each day, week or month; None for any other log."""
    if (moments != moments.dt.normalize()).any() or not counts.any() or moments.nunique() < 2:
        return None
    log = Events(times, weight=counts, end=end)
    marks, day = marks_of(log._as_lifetimes()), np.ptp(times) / (moments.max() - moments.min()).days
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
