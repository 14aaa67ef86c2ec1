"""``read_lifetimes`` and ``read_events``: which column plays which role."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data._checks import check_rows
from ..data._errors import InputError, one_of
from ..data._lifetimes import Events, Lifetimes
from ..data._units import SECONDS
from . import _values as values
from ._covariates import encode, formula_columns
from ._files import load_table
from ._table import Table, plain_name, unit_in_name

_TIME = ("time", "duration")
_EVENT = ("event", "status")
_START = ("start", "start date", "begin", "installed")
_STOP = ("end", "end date", "stop", "stop date", "removed")
_EPOCH = ("time", "epoch", "date", "timestamp")
_GAP = ("gap", "gaps")
_FLAG_NAME = re.compile(r"cens|suspen|status|event|fail|dead|died|death|outcome|state|delta")


def read_lifetimes(
    source: Any,
    time: str | None = None,
    event: str | bool | None = None,
    *,
    entry: str | None = None,
    weight: str | None = None,
    group: str | None = None,
    covariates: Sequence[str] | str | None = None,
    formula: str | None = None,
    event_value: Any = None,
    start: str | None = None,
    stop: str | None = None,
    unit: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Lifetimes:
    """Read lifetimes from a text table, an xlsx or Parquet file, ``"-"`` (standard input), or a data frame.

    Args:
        source: A path, an open file, a pandas or Polars frame, or a mapping of columns.
        time: The column of times or timedeltas. ``time`` and ``duration`` are found unasked.
        event: The column of event flags; ``event`` and ``status`` are found unasked. False: all rows are events.
        entry, weight, group: Columns of late entry times, counts, and the arms of ``TwoArm``.
        covariates: Names of columns. Text columns are coded against their first level.
        formula: The right-hand side of a formula, such as ``"np.log(load) + supplier"``, in their place.
        event_value: The value that marks an event, where that is not evident.
        start, stop: Columns of dates whose difference is the time.
        unit: The unit of the times; for dates and timedeltas the unit to convert to (default: days).
        sheet: The name or the number, from 1, of a workbook's sheet.
        encoding, delimiter, decimal, date_order: Settle what the file leaves open. Dates are "dmy" or "mdy".

    >>> read_lifetimes({"Hours": [5.0, 8.0, 12.0], "status": ["F", "S", "F"]}, time="hours")
    Lifetimes(3 rows, 2 events)
    """
    if covariates is not None and formula is not None:
        raise InputError("Give covariates or a formula, and not both.")
    listed = [name.strip() for name in covariates.split(",")] if isinstance(covariates, str) else list(covariates or ())
    given = {"entry": entry, "weight": weight, "group": group}
    named = [str(name) for name in (time, event, start, stop, *given.values(), *listed) if name]
    table = _open(source, [*named, *_TIME, *_EVENT, *_START, *_STOP], sheet, encoding, delimiter, decimal, date_order)
    roles = {role: table.find(role, name) for role, name in given.items()}
    listed = formula_columns(formula, table) if formula else [str(table.find("covariates", name)) for name in listed]
    roles["event"] = None if event is False else table.find("event", event, _EVENT)
    roles.update(_time_columns(table, time, start, stop, {*roles.values(), *listed}))
    if roles["event"] is None and event is not False:
        roles["event"] = _unnamed_flag(table, {*roles.values(), *listed}, event_value)
    columns = {role: name for role, name in roles.items() if name is not None}
    if len(set(columns.values())) < len(columns):
        raise InputError(f"One column plays two roles in {columns}. Name a different column for each.")

    fields, unit = _times(table, columns, unit, decimal, date_order)
    if "event" in columns:
        fields["event"] = values.flags(table, columns["event"], event_value)
    else:
        table.notes.append("There is no event column, so every row counts as an event.")
    if "weight" in columns:
        fields["weight"] = values.numbers(table, columns["weight"], decimal)
    matrix, names, coding = encode(table, listed, formula, decimal) if listed or formula else (None, [], None)
    check_rows(fields, matrix, names, {"time": columns.get("stop", "time"), **columns}, table.where)
    arms = _arms(table, columns["group"], decimal) if "group" in columns else None
    data = Lifetimes(**fields, covariates=matrix, covariate_names=names or None, group=arms, unit=unit)
    used = (*sorted(columns.items(), key=lambda pair: pair[0] != "time"), *(("covariate", name) for name in listed))
    return data._labelled(coding=coding, columns=used, notes=_notes(table, used))


def read_events(
    source: Any,
    time: str | None = None,
    *,
    gaps: str | None = None,
    weight: str | None = None,
    end: Any = None,
    origin: Any = None,
    unit: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Events:
    """Read an event log: a column of epochs or dates (``time``), or of ``gaps`` between events.

    Args:
        end: The end of observation, a number or, for dates, a date. Default: the last event.
        origin: The date on which observation began. Default: the first event, which then only starts the clock.

    The other arguments are those of ``read_lifetimes``.

    >>> read_events({"date": ["2024-01-01", "2024-01-11", "2024-03-01"]}).epochs.tolist()
    [10.0, 60.0]
    """
    if time is not None and gaps is not None:
        raise InputError("Give the column of epochs (`time`) or that of gaps (`gaps`), and not both.")
    named = [str(name) for name in (time, gaps, weight) if name]
    table = _open(source, [*named, *_EPOCH, *_GAP], sheet, encoding, delimiter, decimal, date_order)
    gap_column = None if time else table.find("gaps", gaps, _GAP)
    epoch_column = None if gaps else table.find("time", time, _EPOCH)
    if not gap_column and not epoch_column:
        dated = [name for name, column in table.frame.items() if values.holds_dates(column)]
        epoch_column = dated[0] if len(dated) == 1 else None
    if bool(gap_column) == bool(epoch_column):
        raise InputError(
            "It is not clear which column to use, or whether it holds event times or the gaps between them. "
            f"Name it with `time` or with `gaps`; the columns are {table.listing()}."
        )
    name, weights = str(gap_column or epoch_column), table.find("weight", weight)
    counts = values.numbers(table, weights, decimal) if weights else np.ones(len(table.frame))
    start = None if origin is None else _one_date("origin", origin, date_order)
    if epoch_column and values.holds_dates(table.frame[name]):
        (moments,), unit = values.dates(table, [name], date_order), _time_unit(unit)
        if start is not None and (moments < start).any():
            values.refuse_cell(table, name, moments < start, "It lies before the origin. Give an earlier `origin`.")
        if start is None:
            start, counts = (
                moments.min(),
                counts - (np.arange(counts.size) == moments.argmin()) * np.minimum(counts, 1),
            )
            table.notes.append(
                f"The first event, {start}, starts the clock and is not counted; give `origin` to count it."
            )
        times = (moments - start).dt.total_seconds().to_numpy() / SECONDS[unit]
    else:
        times, unit = _durations(table, name, unit, decimal)
    check_rows({"time": times, "weight": counts}, names={"time": name, "weight": weights or ""}, where=table.where)
    if end is not None and not re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", str(end), re.IGNORECASE):
        if start is None:
            raise InputError(f"The end is {end!r}, but the events have no dates. Give a number, or an `origin`.")
        end = (_one_date("end", end, date_order) - start).total_seconds() / SECONDS[_time_unit(unit)]
    epochs, real = np.cumsum(np.nan_to_num(times)) if gap_column else times, (counts > 0) | (not counts.any())
    data = Events(epochs[real], weight=counts[real], end=end, unit=unit)
    used = (("gaps" if gap_column else "time", name), *((("weight", weights),) if weights else ()))
    origin = None if start is None else start.isoformat()
    unit = unit if start is None else _time_unit(unit)
    return data._replace(
        _labels=replace(data._labels, unit=unit, origin=origin, columns=used, notes=_notes(table, used))
    )


def _open(
    source: Any, wanted: list[str], sheet: Any, encoding: Any, delimiter: Any, decimal: Any, date_order: Any
) -> Table:
    for name, value, choices in (("decimal", decimal, (".", ",")), ("date_order", date_order, ("dmy", "mdy"))):
        if value is not None:
            one_of(name, value, choices)
    table = load_table(source, wanted, sheet, encoding, delimiter)
    if table.frame.empty:
        raise InputError("The table has no rows of data. Give one with a column of times.")
    return table


def _notes(table: Table, used: Sequence[tuple[str, str]]) -> tuple[str, ...]:
    unused = [name for name in table.frame.columns if name not in {name for _, name in used}]
    return (*table.notes, *([f"Columns not used: {', '.join(unused[:20])}."] if unused else []))


def _time_columns(table: Table, time: Any, start: Any, stop: Any, taken: set[Any]) -> dict[str, str | None]:
    if start is not None or stop is not None:
        if time is not None:
            raise InputError("Give the column of times (`time`) or those of dates (`start`, `stop`), and not both.")
        found = {"start": table.find("start", start, _START), "stop": table.find("stop", stop, _STOP)}
        if None in found.values():
            raise InputError("A start date needs a stop date. Give both `start` and `stop`.")
        return found
    if name := table.find("time", time, _TIME):
        return {"time": name}
    found = {"start": table.find("start", None, _START), "stop": table.find("stop", None, _STOP)}
    if all(name is not None and values.holds_dates(table.frame[name]) for name in found.values()):
        return found
    left = [name for name in table.frame.columns if name not in taken]
    # R writes its row names in a first column with no header.
    left = left[1:] if len(left) == 2 and left[0] == "1" and not left[1].isdigit() else left
    if len(left) != 1 or (
        len(table.frame.columns) > 1 and re.search(r"\b(id|unit|serial|no)\b|^1$", plain_name(left[0]))
    ):
        raise InputError(
            f"No column is called time or duration. Name it with `time`; the columns are {table.listing()}."
        )
    return {"time": left[0]}


def _unnamed_flag(table: Table, taken: set[Any], event_value: Any) -> str | None:
    """A column that may say which rows are censored must never be passed over."""
    left = [name for name in table.frame.columns if name not in taken]
    likely = [name for name in left if _FLAG_NAME.search(plain_name(name)) and table.frame[name].nunique() <= 8]
    likely = likely or [name for name in left if 0 < table.frame[name].nunique() <= min(3, len(table.frame) - 1)]
    likely = likely or [name for name in left if set(values.as_text(table.frame[name].iloc[:9])) <= {"0", "1"}]
    if event_value is not None and len(likely) == 1:
        return likely[0]
    if event_value is not None or likely:
        held = ", ".join(map(repr, sorted(set(values.as_text(table.frame[likely[0]]))))) if likely else ""
        found = (
            f"Column {likely[0]!r} ({held}) may tell events from censored rows"
            if likely
            else "No event column was found"
        )
        raise InputError(
            f"{found}. Which value marks an event? Give `event` and `event_value`, or `event=False` if none"
            " is censored."
        )
    return None


def _time_unit(unit: str | None) -> str:
    return one_of("unit", f"{unit.casefold().removesuffix('s')}s" if unit else "days", tuple(SECONDS))


def _durations(table: Table, name: str, unit: str | None, decimal: str | None) -> tuple[np.ndarray, str | None]:
    if values.holds_dates(table.frame[name]):
        raise InputError(f"Column {name!r} holds dates. Give `start` and `stop`, or use `read_events` for a log.")
    if (seconds := values.seconds(table, name)) is not None:
        return seconds / SECONDS[_time_unit(unit)], _time_unit(unit)
    hinted = unit_in_name(name).removesuffix("s") + "s"
    return values.numbers(table, name, decimal), unit or (hinted if hinted in (*SECONDS, "cycles") else None)


def _times(
    table: Table, columns: dict[str, str], unit: Any, decimal: Any, order: Any
) -> tuple[dict[str, np.ndarray], Any]:
    """``time``, and ``entry`` if there is one, in one unit."""
    fields = {}
    if "time" in columns:
        fields["time"], unit = _durations(table, columns["time"], unit, decimal)
    else:
        dated = {role: columns[role] for role in ("start", "stop", "entry") if role in columns}
        dated = {role: name for role, name in dated.items() if role != "entry" or values.holds_dates(table.frame[name])}
        moments, unit = (
            dict(zip(dated, values.dates(table, list(dated.values()), order), strict=True)),
            _time_unit(unit),
        )
        if (early := moments["stop"] < moments["start"]).any():
            values.refuse_cell(table, dated["stop"], early, "It lies before the start: correct or remove the row.")
        ages = {
            role: (when - moments["start"]).dt.total_seconds().to_numpy() / SECONDS[unit]
            for role, when in moments.items()
        }
        fields = {"time": ages["stop"], **({"entry": np.maximum(ages["entry"], 0.0)} if "entry" in ages else {})}
    if "entry" in columns and "entry" not in fields:
        fields["entry"] = _durations(table, columns["entry"], unit, decimal)[0]
    return fields, unit


def _arms(table: Table, name: str, decimal: str | None) -> np.ndarray:
    text = values.as_text(table.frame[name])
    if (text == "").any():
        values.refuse_cell(table, name, text == "", "Give every row its arm.")
    numbers, unreadable = values.try_numbers(table, name, decimal)
    return text.to_numpy(str) if unreadable.any() else numbers


def _one_date(name: str, value: Any, order: str | None) -> pd.Timestamp:
    return values.dates(Table(pd.DataFrame({name: [str(value)]}, index=[name]), "The"), [name], order)[0].iloc[0]
