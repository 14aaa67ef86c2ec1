"""``read_lifetimes``: which column plays which role."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data._checks import check_grid, check_intervals, check_rows, is_number
from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from . import _intervals as intervals, _values as values
from ._columns import durations, elapsed, notes, open_table, time_unit
from ._covariates import encode, formula_columns
from ._intervals import LOWER, UPPER
from ._table import Table, plain_name

_TIME = ("time", "duration")
_EVENT = ("event", "status")
_START = ("start", "start date", "begin", "installed")
_STOP = ("end", "end date", "stop", "stop date", "removed")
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
    lower: str | None = None,
    upper: str | None = None,
    kind: str | None = None,
    resolution: Any = "auto",
    rounded: str | None = None,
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
        lower, upper: Columns of the ends of (lower, upper], in which the unit failed; also found as left and right.
            An empty upper end is right censoring, and an empty lower one is 0. With ``start`` they are dates.
        kind: A column that says left, right, interval or exact for each row. Those words are found unasked.
        resolution, rounded: How the times were recorded, as for ``Lifetimes``.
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
    named = [str(name) for name in (time, event, start, stop, lower, upper, kind, *given.values(), *listed) if name]
    table = open_table(
        source,
        [*named, *_TIME, *_EVENT, *_START, *_STOP, *LOWER[:2], *UPPER[:2]],
        sheet,
        encoding,
        delimiter,
        decimal,
        date_order,
    )
    roles = {role: table.find(role, name) for role, name in given.items()}
    listed = formula_columns(formula, table) if formula else [str(table.find("covariates", name)) for name in listed]
    ends = _end_columns(table, time, stop, lower, upper, {*roles.values(), *listed})
    taken = {*roles.values(), *listed, *ends.values()}
    roles["kind"] = table.find("kind", kind) or (
        None if event_value is not None or event is False else intervals.find_kind(table, taken, bool(ends))
    )
    flag = None if event is False else table.find("event", event, _EVENT)
    if kind is None and flag not in (None, roles["kind"]) and not ends:
        roles["kind"] = None  # beside an event flag, left and right are something else
    roles["event"] = None if roles["kind"] else flag
    if ends:
        roles.update(
            ends, start=table.find("start", start, _START if values.holds_dates(table.frame[ends["upper"]]) else ())
        )
    else:
        roles.update(_time_columns(table, time, start, stop, {*roles.values(), *listed}))
    if not (roles["event"] or roles["kind"] or ends) and event is not False:
        roles["event"] = _unnamed_flag(table, {*roles.values(), *listed}, event_value)
    columns = {role: name for role, name in roles.items() if name is not None}
    if len(set(columns.values())) < len(columns):
        raise InputError(f"One column plays two roles in {columns}. Name a different column for each.")

    fields, unit = _times(table, columns, unit, decimal, date_order)
    if "event" in columns:
        fields["event"] = values.flags(table, columns["event"], event_value)
    elif not ends and "kind" not in columns:
        table.notes.append("There is no event column, so every row counts as an event.")
    if "weight" in columns:
        fields["weight"] = values.numbers(table, columns["weight"], decimal)
    matrix, names, coding = encode(table, listed, formula, decimal) if listed or formula else (None, [], None)
    arms = _arms(table, columns["group"], decimal) if "group" in columns else None
    others: dict[str, Any] = {"covariates": matrix, "covariate_names": names or None, "group": arms, "unit": unit}
    named_as = {"time": columns.get("stop") or columns.get("upper", "time"), **columns}
    if ends or "kind" in columns:
        if resolution != "auto" or rounded is not None:
            raise InputError("The rows have intervals of their own. Leave out `resolution` and `rounded`.")
        fields = _interval_fields(table, columns, fields)
        check_intervals(fields, {"lower": named_as["time"], "upper": named_as["time"], **columns}, table.where)
        time_column = np.nan_to_num(
            np.where(np.isfinite(fields["upper"]), fields["upper"], fields["lower"]), neginf=0.0
        )
        check_rows({"time": time_column, **fields}, matrix, names, named_as, table.where)
        data = Lifetimes.from_intervals(**fields, **others)
    else:
        check_rows(fields, matrix, names, named_as, table.where)
        if is_number(resolution) and resolution > 0:
            events = fields.get("event", 1.0) * fields.get("weight", np.ones(len(table.frame)))
            check_grid(fields["time"], events, resolution, rounded, named_as, table.where)
        data = Lifetimes(**fields, **others, resolution=resolution, rounded=rounded)
    used = (*sorted(columns.items(), key=lambda pair: pair[0] != "time"), *(("covariate", name) for name in listed))
    return data._labelled(coding=coding, columns=used, notes=notes(table, used))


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


def _end_columns(table: Table, time: Any, stop: Any, lower: Any, upper: Any, taken: set[Any]) -> dict[str, str]:
    """The columns of the two ends of an interval, if there are such."""
    asked = lower is not None or upper is not None
    if not asked and (time is not None or stop is not None):
        return {}
    if asked and (stop is not None or (time is not None and lower is not None)):
        raise InputError("Give the ends of an interval (`lower`, `upper`) or one time (`time`, `stop`), and not both.")
    first, last = table.find("lower", lower or time, LOWER), table.find("upper", upper, UPPER)
    plain = None if first and asked else table.find("time", None, _TIME)
    first = first or (plain if last and (asked or plain_name(last) == "time2") else None)
    if asked and not (first and last):
        raise InputError(f"An interval needs two ends. Give `lower` and `upper`; the columns are {table.listing()}.")
    if not first or not last or (not asked and {first, last} & taken):
        return {}
    if not asked and plain not in (None, first):
        raise InputError(
            f"The time could be {plain!r}, or lie between {first!r} and {last!r}. Give `time`, or `lower` and `upper`."
        )
    return {"lower": first, "upper": last}


def _interval_fields(table: Table, columns: dict[str, str], fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    fields = dict(fields)
    lower = fields.pop("lower" if "lower" in fields else "time")
    upper = fields.pop("upper", np.full(lower.size, np.nan))
    if "kind" in columns:
        lower, upper = intervals.with_kinds(table, columns["kind"], lower, upper)
    elif "event" in columns:
        lower, upper = intervals.with_flags(table, columns["event"], fields.pop("event"), lower, upper)
    return {"lower": lower, "upper": upper, **fields}


def _times(table: Table, columns: dict[str, str], unit: Any, decimal: Any, order: Any) -> tuple[dict[str, Any], Any]:
    """``time`` or the two ends, and ``entry`` if there is one, in one unit."""
    fields: dict[str, Any] = {}
    own: list[str] = [role for role in ("time", "stop", "lower", "upper", "entry") if role in columns]
    if "start" in columns:
        dated = [role for role in own if role != "entry" or values.holds_dates(table.frame[columns[role]])]
        optional, unit = [columns[role] for role in dated if role in ("lower", "upper")], time_unit(unit)
        start, *moments = values.dates(table, [columns[role] for role in ("start", *dated)], order, optional)
        for role, when in zip(dated, moments, strict=True):
            if role != "entry" and (early := when < start).any():
                values.refuse_cell(table, columns[role], early, "It lies before the start: correct or remove the row.")
            fields["time" if role == "stop" else role] = np.maximum(elapsed(when, start, unit), 0.0)
        own = [role for role in own if role not in dated]
    for role in own:
        fields[role], unit = durations(table, columns[role], unit, decimal)
    return fields, unit


def _arms(table: Table, name: str, decimal: str | None) -> np.ndarray:
    text = values.as_text(table.frame[name])
    if (text == "").any():
        values.refuse_cell(table, name, text == "", "Give every row its arm.")
    numbers, unreadable = values.try_numbers(table, name, decimal)
    return text.to_numpy(str) if unreadable.any() else numbers
