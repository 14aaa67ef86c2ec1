"""The fields of ``Lifetimes`` that a table's rows give: events, intervals and weights, with their checks."""

from typing import Any

import numpy as np

from ..data._checks import check_grid, check_intervals, check_rows, is_number
from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..data._warnings import Code
from . import _intervals as intervals, _meanings as meanings, _values as values
from ._censoring import Marks
from ._flags import flags, is_true
from ._outcomes import Outcomes
from ._spells import AtRisk
from ._table import Table


def review_entry(name: str, fields: dict[str, np.ndarray]) -> None:
    """Ask about a column that was taken as the entry by its name alone, if its values speak against that."""
    time = fields.get("time", np.inf)
    if np.all(fields["entry"] >= time) and meanings.RIGHT_TRUNCATION.fits(name):
        meanings.RIGHT_TRUNCATION.ask(name)
    if np.any(fields["entry"] > time):
        meanings.ask(name, "looks like late entry, but some rows enter after their time", "Correct those rows")


def event_field(
    table: Table,
    columns: dict[str, str],
    times: AtRisk,
    marks: Marks | None,
    event_value: Any,
    outcomes: Outcomes | None,
) -> dict[str, np.ndarray]:
    """The field ``event``, unless the two ends or the kind of each row already say it."""
    if "event" in columns:
        event = flags(table, columns["event"], event_value)
        if times.endless is not None and (both := times.endless & (event > 0)).any():
            values.refuse_cell(table, columns["stop"], both, "The row is marked as an event, so it needs its date.")
        if marks is not None and (both := marks.right & (event > 0)).any():
            remedy = "Yet the row's time is marked as censored: correct one of the two."
            values.refuse_cell(table, columns["event"], both, remedy)
    elif "upper" in columns or "kind" in columns:
        return {}
    elif "cause" in columns and outcomes is not None:
        event = 1.0 * outcomes.happened
    elif marks is not None:
        event = 1.0 - marks.right
    elif "second_time" in columns:
        event = 1.0 - values.is_empty(table, columns["second_time"])
    else:
        other = "" if times.cut is None else "other "
        table.notes.append(f"There is no event column, so every {other}row counts as an event.")
        event = np.ones(len(table.frame))
    return {"event": event if times.cut is None else event * ~times.cut}


def with_last_seen(
    table: Table, columns: dict[str, str], fields: dict[str, np.ndarray], marks: Marks | None
) -> dict[str, np.ndarray]:
    """The fields with ``lower`` and ``upper`` for ``time`` and ``event``, if some events came before their time."""
    left_censored = np.zeros(len(table.frame), bool) if marks is None else marks.left
    if "left_censored" in columns:
        left_censored = left_censored | is_true(table, columns["left_censored"])
        table.notes.append(
            f"The {left_censored.sum():,} rows that {columns['left_censored']!r} marks are left censored."
        )
    if not left_censored.any() and "last_inspected" not in columns:
        return fields

    fields = dict(fields)
    check_rows({"time": fields["time"]}, names={"time": columns.get("time") or columns["stop"]}, where=table.where)
    time = fields.pop("time")
    failed = (fields.pop("event") > 0) | left_censored
    last_seen = fields.pop("last_inspected", time)
    if "last_inspected" in columns:
        name = columns["last_inspected"]
        if (late := failed & (last_seen > time)).any():
            values.refuse_cell(table, name, late, "It lies after the row's failure: correct the row.")
        last_seen = np.where(np.isnan(last_seen), time, last_seen)
        table.notes.append(f"Each failure lies between {name!r} and the row's time; with no inspection, at that time.")
    lower = np.select([left_censored, failed], [0.0, last_seen], time)
    return {**fields, "lower": lower, "upper": np.where(failed, time, np.inf)}


def weight_field(table: Table, columns: dict[str, str], decimal: str | None) -> dict[str, np.ndarray]:
    if not (name := columns.get("weight") or columns.get("sampling_weight")):
        return {}
    weight = values.numbers(table, name, decimal)
    check_rows({"weight": weight}, names={"weight": name}, where=table.where)
    if "sampling_weight" in columns and weight.any():
        # Kish's effective size, at which the weights carry as much information as they claim.
        weight = weight * weight.sum() / (weight @ weight)
        table.notes.append(f"The sampling weights were scaled to their effective size, {weight.sum():,.1f} units.")
    elif meanings.SAMPLING_WEIGHT.fits(name) and weight.size >= 20 and weight.min() > 1 and not np.any(weight % 1):
        table.caution(
            Code.SAMPLING_WEIGHTS,
            f"Weights are counts: each row stands for as many units as {name!r} says. If they are sampling weights, the"
            " intervals are far too narrow; give the column as `sampling_weight`.",
        )
    return {"weight": weight}


def checked_lifetimes(
    table: Table, columns: dict[str, str], fields: dict[str, Any], others: dict[str, Any], resolution: Any, rounded: Any
) -> Lifetimes:
    """The data. The checks of ``Lifetimes`` are made here first, to name the file's own lines and columns."""
    called = {"time": columns.get("stop") or columns.get("upper", "time"), **columns}
    places = (others["covariates"], others["covariate_names"] or (), called, table.where)
    if "upper" in fields or "kind" in columns:
        if resolution != "auto" or rounded is not None:
            raise InputError("The rows have intervals of their own. Leave out `resolution` and `rounded`.")
        fields = _interval_fields(table, columns, fields)
        check_intervals(fields, {"lower": called["time"], "upper": called["time"], **columns}, table.where)
        last = np.where(np.isfinite(fields["upper"]), fields["upper"], fields["lower"])
        check_rows({"time": np.nan_to_num(last, neginf=0.0), **fields}, *places)
        return Lifetimes.from_intervals(**fields, **others)
    check_rows(fields, *places)
    if is_number(resolution) and resolution > 0:
        events = fields.get("event", 1.0) * fields.get("weight", np.ones(len(table.frame)))
        check_grid(fields["time"], events, resolution, rounded, called, table.where)
    return Lifetimes(**fields, **others, resolution=resolution, rounded=rounded)


def _interval_fields(table: Table, columns: dict[str, str], fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    fields = dict(fields)
    lower = fields.pop("lower" if "lower" in fields else "time")
    upper = fields.pop("upper", np.full(lower.size, np.nan))
    if "kind" in columns:
        lower, upper = intervals.with_kinds(table, columns["kind"], lower, upper)
    elif "event" in fields:
        lower, upper = intervals.with_flags(table, columns["event"], fields.pop("event"), lower, upper)
    return {"lower": lower, "upper": upper, **fields}
