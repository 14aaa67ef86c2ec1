"""An event log of several units, each with its own window of observation."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data._checks import check_rows
from ..data._errors import InputError, one_of
from ..data._events import Events
from ..data._subjects import Spells, cut_windows, last_rows, overlapping
from . import _meanings as meanings, _search as search, _values as values
from ._columns import complete_rows, durations, need_values, one_role_each, provenance, time_unit
from ._dates import dates, elapsed, holds_dates, one_date
from ._flags import flags
from ._period_codes import Dates, read_period_codes
from ._review import review_log
from ._structure import Columns, read_structure
from ._table import Table


class Options(NamedTuple):
    """Arguments of ``read_events``."""

    event_value: Any
    clock: str | None
    origin: Any
    end: Any
    cut_off: Any
    unit: str | None
    decimal: str | None
    date_order: str | None
    drop_incomplete: bool


class _Times(NamedTuple):
    """On one axis for all units; NaN for an empty cell."""

    columns: dict[str, np.ndarray]
    last: float | None  # the common end or the cut-off
    unit: str | None
    origin: pd.Timestamp | None = None
    today: pd.Timestamp | None = None


def read_fleet(
    table: Table,
    given: dict[str, Any],
    options: Options,
    resolution: Any,
    rounded: str | None,
    structure: Columns,
    first_levels: dict[str, Any],
) -> Events:
    roles = _roles(table, given, structure.names)
    if options.drop_incomplete:
        table = complete_rows(
            table, [*(name for role, name in roles.items() if role not in ("time", "stop")), *structure.names]
        )
    need_values(table, [*roles.values(), *structure.names])
    review_log(table, table.others([*roles.values(), *structure.names]), roles)
    clock_columns = [roles[role] for role in ("time", "start", "stop") if role in roles]
    coded = read_period_codes(
        table, clock_columns, False, Dates(options.origin, options.end, options.cut_off), options.unit
    )
    table = coded.table
    options = options._replace(unit=coded.unit, **coded.dates._asdict())
    owner = 1.0 * pd.factorize(table.frame[roles["id"]])[0]
    times = _times(table, roles, options)
    if (owner < 0).any():
        values.refuse_cell(table, roles["id"], owner < 0, f"Give every row its unit, {values.OR_DROP}")
    epoch = times.columns["time" if "time" in roles else "stop"]
    count = values.numbers(table, roles["weight"], options.decimal) if "weight" in roles else np.ones(owner.size)
    count = np.where(np.isnan(epoch), 0.0, count)
    check_rows({"weight": count}, names=roles, where=table.where)
    count *= flags(table, roles["event"], options.event_value) if "event" in roles else 1.0
    windows = _windows(table, roles, times, owner, count)
    if options.cut_off is not None:
        left = count[epoch > times.last].sum()
        table.notes += [f"{left:,.0f} events after the cut-off were left out."] if left else []
        count = np.where(epoch > times.last, 0.0, count)
    elif times.last is not None and (late := (epoch > times.last) & (count > 0)).any():
        values.refuse_cell(
            table, roles.get("time", roles.get("stop", "")), late, "It lies after `end`. Give `cut_off`."
        )

    clock = one_of("clock", options.clock or ("age" if times.origin is None else "calendar"), ("age", "calendar"))
    if clock == "calendar" or times.origin is not None:  # a unit whose window closed early has left
        windows = windows._replace(running=1.0 * (windows.stop == windows.stop.max()))

    def refuse(outside: np.ndarray) -> None:
        rows = np.isin(np.arange(count.size), np.flatnonzero(count > 0)[outside])
        values.refuse_cell(table, roles["time"], rows, "The event lies outside its unit's window: correct the row.")

    spells = cut_windows(Spells(None, epoch[count > 0], count[count > 0], owner[count > 0], None), windows, refuse)
    if options.clock == "age":
        spells[:, :2] -= pd.Series(spells[:, 0]).groupby(spells[:, 3]).transform("min").to_numpy()[:, None]
    shared = "baseline" if structure.names else "rate"
    table.notes.append(
        f"The {np.unique(windows.owner).size:,} units of {roles['id']!r} share one {shared}, by {clock}."
    )
    about = read_structure(table, structure, first_levels)
    first_row = _first_rows(table, structure.names, owner)[Spells(*spells.T).owner.astype(int)]
    data = Events._of_spells(spells, about.of_rows(first_row), clock, times.unit, resolution, rounded)
    data = data._labelled(**about.labels)
    used = (*roles.items(), *structure.used)
    origin, today = (when and when.isoformat() for when in (times.origin if clock == "calendar" else None, times.today))
    return data._replace(_labels=replace(data._labels, origin=origin, today=today, **provenance(table, used)))


def _first_rows(table: Table, names: list[str], owner: np.ndarray) -> np.ndarray:
    """The first row of each unit, whose values of these columns must be those of all its rows."""
    first = np.unique(owner, return_index=True)[1]
    for name in names:
        code = pd.factorize(table.frame[name])[0]
        if (changed := code != code[first[owner.astype(int)]]).any():
            remedy = "It changes within a unit. Keep one value for each, or read start-stop rows as lifetimes."
            values.refuse_cell(table, name, changed, remedy)
    return first


def _roles(table: Table, given: dict[str, Any], taken: list[str]) -> dict[str, str]:
    if given["gaps"] or given["count"] or given["exposure"]:
        raise InputError(
            "A log of several units needs the time of each event. Leave out `gaps`, `count` and `exposure`."
        )
    roles = {role: table.find(role, name) for role, name in given.items()}
    for role, usual in (
        ("time", meanings.EPOCH.names),
        ("event", meanings.EVENT.names),
        ("start", ("start",)),
        ("stop", ("stop", "end")),
    ):
        found = roles[role] or table.find(role, None, usual)
        roles[role] = found if roles[role] or found not in roles.values() else None
    roles["weight"] = roles["weight"] or search.count_column(table, table.others([*roles.values(), *taken]))
    if not roles["time"] and not (roles["stop"] and (roles["event"] or roles["weight"])):
        raise InputError(
            f"Name the events' times with `time`, or give `stop` and `event`; the columns are {table.listing()}."
        )
    return one_role_each(roles)


def _times(table: Table, roles: dict[str, str], options: Options) -> _Times:
    """The columns of times on one axis, from numbers or from dates."""
    names: dict[str, str] = {role: roles[role] for role in ("time", "start", "stop") if role in roles}
    label, last = ("end", options.end) if options.cut_off is None else ("cut_off", options.cut_off)
    if not any(holds_dates(table.frame[name]) for name in names.values()):
        if not all(values.is_numeral(str(value)) for value in (last, options.origin) if value is not None):
            raise InputError(f"The events have no dates. Give `{label}` and `origin` as numbers, or leave them out.")
        found, unit = durations(table, list(names.values()), options.unit, options.decimal)
        shift = float(options.origin or 0.0)
        columns = {role: column - shift for role, column in zip(names, found, strict=True)}
        times = _Times(columns, None if last is None else float(last) - shift, unit)
    else:
        moments = dates(
            table, list(names.values()), options.date_order, [names[r] for r in ("time", "stop") if r in names]
        )
        unit = time_unit(options.unit)
        every = pd.concat(moments)
        if "start" not in names and options.origin is None:
            raise InputError("When did the watch on the units begin? Give each its `start`, or one `origin` for all.")
        origin = every.min() if options.origin is None else one_date("origin", options.origin, options.date_order)
        today = every.max() if last is None else one_date(label, last, options.date_order)
        columns = {role: elapsed(when, origin, unit) for role, when in zip(names, moments, strict=True)}
        times = _Times(columns, None if last is None else elapsed(today, origin, unit)[0], unit, origin, today)
    for role, column in times.columns.items():
        if (bad := (column < 0) | np.isinf(column) | (np.isnan(column) & (role == "start"))).any():
            values.refuse_cell(table, names[role], bad, "It must be a time that is not before the origin.")
    return times


def _windows(table: Table, roles: dict[str, str], times: _Times, owner: np.ndarray, count: np.ndarray) -> Spells:
    """When each unit was watched."""
    start = times.columns.get("start", 0.0 * owner)
    last = np.nan if times.last is None else times.last
    if "stop" in roles:
        stop = np.fmin(times.columns["stop"], last)
        if np.isnan(stop).any():
            values.refuse_cell(table, roles["stop"], np.isnan(stop), "If the unit is still in service, give `cut_off`.")
    elif "event" in roles:
        epoch = times.columns["time"]
        if (empty := np.isnan(epoch) & np.isnan(last)).any():
            values.refuse_cell(table, roles["time"], empty, "Give the time up to which the unit was watched, or `end`.")
        latest = pd.Series(epoch).groupby(owner).transform("max").to_numpy()
        closed = pd.Series((count == 0) & (epoch == latest)).groupby(owner).transform("any").to_numpy()
        stop = np.where(closed | np.isnan(last), np.fmin(latest, last), last)
        if np.isnan(last) and not closed.all():
            table.notes.append(f"{np.unique(owner[~closed]).size:,} units have no end but their last event.")
    elif times.last is not None:
        stop = np.full(owner.size, last)
    else:
        raise InputError(
            "How long was each unit watched? Give the column of its `stop`, a last row for it that `event` marks as no"
            " event, or one `end` for all."
        )
    if (early := (stop < start) & ~(start > last)).any():
        values.refuse_cell(table, roles["start"], early, "The window starts after its end: correct the row.")
    if "time" not in roles and "start" not in roles:  # each spell begins where the one before ended
        rows = np.flatnonzero(last_rows(owner, stop))
    else:
        rows = np.unique(np.column_stack([owner, start, stop]), axis=0, return_index=True)[1]
    rows = rows[start[rows] <= stop[rows]]
    if not rows.size:
        raise InputError("Every unit starts after `cut_off`. Give a later one.")
    if (again := overlapping(owner[rows], start[rows], stop[rows])).any():
        remedy = (
            "That unit is watched in two windows at once. Give all its rows the same window, or ones that are apart."
        )
        values.refuse_cell(table, roles["id"], np.isin(np.arange(owner.size), rows[again]), remedy)
    return Spells(start[rows], stop[rows], 0.0 * rows, owner[rows], 1.0 + 0 * rows)
