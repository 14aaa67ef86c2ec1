"""When each row is at risk: from durations, or from dates with a cut-off, on one clock for each unit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..data._subjects import last_rows, overlapping
from . import _values as values
from ._columns import durations, time_unit
from ._dates import dates, elapsed, holds_dates, one_date
from ._table import Table


class AtRisk(NamedTuple):
    fields: dict[str, np.ndarray]  # ``time`` or the two ends, and ``entry`` if there is one
    unit: str | None
    cut: np.ndarray | None = None  # the rows that were still running at the cut-off
    endless: np.ndarray | None = None  # those of them with no end date at all
    today: str | None = None  # the cut-off, or the last date
    current: np.ndarray | None = None  # the rows that end on it
    time_to_today: np.ndarray | None = None  # from the start of each row's clock
    start: pd.Series | None = None  # the date of that


def before_cut_off(table: Table, columns: Mapping[str, str], cut_off: Any, order: str | None) -> Table:
    """The table without the rows that start after the cut-off."""
    if "start" not in columns:
        raise InputError("`cut_off` needs columns of dates. Give `start` and `stop`, or leave it out.")
    others = [columns[role] for role in ("stop", "lower", "upper") if role in columns]
    quiet = Table(table.frame, table.row_word)
    start = dates(quiet, [columns["start"], *others], order, others)[0]
    late = (start > one_date("cut_off", cut_off, order)).to_numpy()
    if late.all():
        raise InputError("Every row starts after `cut_off`. Give a later date.")
    if not late.any():
        return table
    return table.keeping(~late, f"{late.sum():,} rows start after the cut-off and were left out.")


def spells(
    table: Table, columns: Mapping[str, str], unit: str | None, decimal: str | None, order: str | None, cut_off: Any
) -> AtRisk:
    """When each row is at risk."""
    roles = [role for role in ("time", "stop", "lower", "upper", "last_inspected", "entry") if role in columns]
    dated = [
        role for role in roles if "start" in columns and (role != "entry" or holds_dates(table.frame[columns[role]]))
    ]
    found = _dated(table, columns, dated, time_unit(unit), order, cut_off) if dated else AtRisk({}, unit)
    if plain := [role for role in roles if role not in dated]:
        times, unit = durations(table, [columns[role] for role in plain], found.unit, decimal, columns.get("unit"))
        found = found._replace(fields={**found.fields, **dict(zip(plain, times, strict=True))}, unit=unit)
    return found


def _dated(table: Table, columns: Mapping[str, str], roles: list[str], unit: str, order: Any, cut_off: Any) -> AtRisk:
    """The same from columns of dates."""
    names = [columns[role] for role in roles]
    start, *others = dates(table, [columns["start"], *names], order, set(names) - {columns.get("entry")})  # type: ignore[arg-type]
    moments = dict(zip(roles, others, strict=True))
    cut = None
    endless = None
    for role, when in moments.items():
        if role != "entry" and (early := when < start).any():
            values.refuse_cell(table, columns[role], early, "It lies before the start: correct or remove the row.")
    if "stop" in moments:
        endless = moments["stop"].isna().to_numpy()
        if cut_off is None and endless.any():
            remedy = f"{endless.sum():,} units seem to be still running. Give the date up to which that is known"
            values.refuse_cell(table, columns["stop"], endless, f"{remedy}, with `cut_off`.")
    if cut_off is not None:
        last = one_date("cut_off", cut_off, order)
        end = moments["stop" if "stop" in moments else "upper"]
        cut = (end.isna() | (end > last)).to_numpy()
        moments = {role: when.mask(when > last, pd.NaT if role == "upper" else last) for role, when in moments.items()}
        if "stop" in moments:
            moments["stop"] = moments["stop"].fillna(last)
        else:  # a unit with no inspection yet has no time at risk
            moments["lower"] = moments["lower"].mask(cut & moments["lower"].isna(), start)
        table.notes.append(f"{cut.sum():,} rows had not ended by the cut-off, {cut_off}, and count as censored.")
    clock = start.groupby(table.frame[columns["id"]], dropna=False).transform("min") if "id" in columns else start
    if (clock < start).any():
        moments["entry"] = moments["entry"].mask(moments["entry"] < start, start) if "entry" in moments else start
        if "entry" in columns and "entry" not in roles:
            raise InputError(
                "Rows of one unit follow one another, so their start dates are their entries. Leave out `entry`."
            )
    fields = {
        "time" if role == "stop" else role: np.maximum(elapsed(when, clock, unit), 0.0)
        for role, when in moments.items()
    }
    if "stop" not in moments:
        return AtRisk(fields, unit, cut, endless, None if cut_off is None else last.isoformat(), start=clock)
    last = moments["stop"].max() if cut_off is None else last
    current = (moments["stop"] == last).to_numpy()
    return AtRisk(fields, unit, cut, endless, last.isoformat(), current, elapsed(last, clock, unit), clock)


def check_units(table: Table, name: str, entry: np.ndarray | None, time: np.ndarray, asked: bool) -> np.ndarray | None:
    """Each row's unit, if any has several rows. Those must be successive pieces of its life."""
    unit = pd.factorize(table.frame[name])[0]
    if (unit < 0).any():
        values.refuse_cell(table, name, unit < 0, f"Give every row its unit, {values.OR_DROP}")
    if unit.max() + 1 == unit.size:
        return None
    counted = f"{unit.size:,} rows belong to {unit.max() + 1:,} units of {name!r}"
    if entry is None and asked:
        table.notes.append(f"{counted}. With no entry times, each row is a lifetime of its own.")
        return 1.0 * unit
    if (again := overlapping(unit, np.zeros(time.size) if entry is None else entry, time)).any():
        values.refuse_cell(
            table,
            name,
            again,
            f"That unit is at risk in two rows at once ({counted}). Choose rows with `where`, or give each its `entry`;"
            " if the rows are lifetimes of their own, name the column in `ignore`.",
        )
    table.notes.append(f"{counted}. Each unit's clock runs on through its rows.")
    return 1.0 * unit


def still_running(times: AtRisk, data: Lifetimes) -> np.ndarray | None:
    """The rows that end on the last date, where that seems to be a cut-off and some units left before it."""
    censored = (data.event == 0) & (True if data.id is None or data.entry is None else last_rows(data.id, data.time))
    if times.current is None or times.current[censored].all():
        return None
    cut_off = times.current[censored].mean() >= 0.5 if times.cut is None else times.cut.any()
    return 1.0 * times.current if cut_off else None
