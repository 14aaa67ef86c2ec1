"""Columns that could change what the rows mean. Each is used and reported, or asked about; none is passed over."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._units import unit_named
from . import _names as names, _values as values
from ._dates import holds_dates
from ._flags import ENDED, reads_as_flag, spelled
from ._table import Table, bare_name


def numbers_of(table: Table, name: str) -> np.ndarray | None:
    """The column's numbers, NaN where it is empty; None if it holds anything else."""
    column = table.frame[name]
    if name in table.codes or column.dtype.kind in "bmM":
        return None
    if not pd.api.types.is_numeric_dtype(column):
        first = values.as_text(column.iloc[:20])
        if not first[first != ""].str.fullmatch(r"[-+\d.,eE '\u00a0]+").all():
            return None
    found, unreadable = values.try_numbers(
        table, name, "," if table.delimiter == ";" and column.dtype == object else "."
    )
    return None if unreadable.mean() > 0.5 or np.isnan(found).all() else found


def _whole(x: np.ndarray) -> bool:
    return bool(np.all((x == np.round(x)) & (x >= 0) | np.isnan(x)))


def ask(name: str, what: str, remedy: str) -> NoReturn:
    raise InputError(f"Column {name!r} {what}. {remedy}; if it is something else, name it in `ignore`.")


def only(role: str, found: list[str]) -> str | None:
    if len(found) > 1:
        raise InputError(f"Columns {found[0]!r} and {found[1]!r} could each be the {role}. Name one with `{role}`.")
    return found[0] if found else None


def count_column(table: Table, left: list[str]) -> str | None:
    numeric = {name: numbers_of(table, name) for name in names.named(names.COUNT, left) if name == bare_name(name)}
    return only("weight", [name for name, x in numeric.items() if x is not None and _whole(x)])


def entry_column(table: Table, left: list[str]) -> str | None:
    return only("entry", [n for n in names.named(names.ENTRY, left) if not holds_dates(table.frame[n])])


def unit_column(table: Table, left: list[str]) -> str | None:
    found = names.named(names.UNIT, left)
    return next((name for name in found if all(map(unit_named, map(str, table.frame[name].dropna().unique())))), None)


def repeated_id(table: Table, left: list[str]) -> str | None:
    """Of several, the one that tells most rows apart. A name such as "unit" with a few values is a category."""
    sizes = {name: (table.frame[name].nunique(), table.frame[name].count()) for name in names.named(names.ID, left)}
    name = max(sizes, key=lambda name: sizes[name][0], default=None)
    return name if name is not None and 1 < sizes[name][0] < sizes[name][1] else None


def ask_for_one_endpoint(table: Table, left: list[str]) -> None:
    for name in sorted(names.named(names.ENDPOINT, left), key=lambda name: names.words(name) != "paramcd"):
        if 1 < len(held := sorted(set(values.as_text(table.frame[name])))) <= len(table.frame) / 2:
            shown = ", ".join(repr(value[:40]) for value in held[:12])
            ask(name, f"holds several endpoints: {shown}", f"Choose one with `where='{name}=={held[0][:40]}'`")


def review_lifetimes(table: Table, left: list[str], columns: Mapping[str, str], chosen: set[str], rows: Any) -> None:
    """Ask about what is ``left``. ``chosen`` holds the roles that the user settled, and ``rows`` the data as read."""
    for name in left:
        if _review_flag(table, name, columns, chosen, rows):
            continue
        if (x := numbers_of(table, name)) is None:
            continue
        if "event" not in columns and "event" not in chosen and _is_curve(name, x, rows.time):
            ask(
                name, "looks like a survival curve, and points of a curve are not lifetimes", "Give a row for each unit"
            )
        if names.says(names.MAYBE_EXPOSURE, name) and np.unique(x).size > 3:
            ask(name, "may be an exposure, which lifetimes do not have", "For counts per period use `read_events`")
        for role, what, likely in (
            ("weight", "may say how many units each row stands for", _is_count(name, x, rows)),
            ("entry", "may be the time at which each unit came under observation", _is_entry(table, name, x, rows)),
        ):
            if likely and role in chosen:
                table.notes.append(f"Column {name!r} {what}, but {columns.get(role)!r} was chosen for that.")
            elif likely and not (role == "entry" and role in columns):
                remedy = "Give it as `weight` or as `sampling_weight`" if role == "weight" else "Give it as `entry`"
                ask(name, what, remedy)


def _review_flag(table: Table, name: str, columns: Mapping[str, str], chosen: set[str], rows: Any) -> bool:
    """Whether the column is a second flag. One that splits the rows as the first does adds nothing."""
    if not (names.says(names.FLAG, name) or names.says(names.NOT_FAILED, name)):
        return False
    if not (reads_as_flag(table, name) or (names.says(names.CNSR, name) and numbers_of(table, name) is not None)):
        return False
    codes, levels = spelled(table.frame[name])
    agrees = np.unique(codes + len(levels) * (rows.event > 0)).size == len(levels)
    if agrees or len(levels) == 1:
        return True
    used = columns.get("event") or columns.get("kind")
    if "event" in chosen or not names.says(names.FLAG, name):
        table.notes.append(
            f"Column {name!r} looks like an event flag too, and tells other rows apart; it was not used."
        )
        return True
    ask(
        name,
        f"looks like an event flag, and disagrees with {used or 'the times'!r}",
        "Name the one to use with `event`",
    )


def _is_curve(name: str, x: np.ndarray, time: np.ndarray) -> bool:
    scale = 100 if names.says(names.CURVE, name) else 1
    if not np.all((x >= 0) & (x <= scale)) or np.unique(x).size < (3 if scale > 1 else 6):
        return False
    if np.all(np.diff(x[np.lexsort((-x, time))]) <= 0) or np.all(np.diff(x[np.lexsort((x, time))]) >= 0):
        return True
    # Digitised points jitter, and the curves of several arms may follow one another.
    return bool(scale > 1 and np.mean(np.diff(x) <= 0) > 0.85)


def _is_count(name: str, x: np.ndarray, rows: Any) -> bool:
    if np.nanmin(x) < 0 or np.all(x == 1):
        return False
    if names.says(names.SAMPLING_WEIGHT, name):
        body = name != bare_name(name) or (
            names.words(name) in ("weight", "wt") and 20 <= np.nanmin(x) <= np.nanmax(x) <= 400
        )
        return not body
    numbered = np.all(np.diff(x) == 1)
    if names.says(names.COUNT, name) and name == bare_name(name):
        return True
    if names.says(names.MAYBE_COUNT, name) or (names.says(names.FLAG, name) and len(names.words(name).split()) == 1):
        return _whole(x) and not numbered
    # Whatever its name: grouped data have a row for each outcome, and a crowd of survivors on one of them.
    crowd = _whole(x) and x.size >= 4 and np.min(x) >= 1 and np.max(x) >= 20 * np.median(x) and np.median(x) <= 50
    return bool(crowd and rows.event[x.argmax()] == 0 and np.unique(rows.time + 1j * rows.event).size == x.size)


def _is_entry(table: Table, name: str, x: np.ndarray, rows: Any) -> bool:
    """An entry never comes after the exit. Without a telling name, that must be far from chance."""
    if not (np.all((x >= 0) & (x <= rows.time)) and np.any(x > 0)):
        return False
    if names.says(names.MAYBE_ENTRY, name):
        return True
    log_chance = np.log1p(-np.searchsorted(np.sort(rows.time), x) / x.size).sum()
    other_endpoint = sum(names.says(names.FLAG, own) for own in table.frame.columns) > 1
    rescaled = np.ptp(x[x > 0] / rows.time[x > 0]) < 0.5 * np.max(x[x > 0] / rows.time[x > 0])
    return bool(log_chance < -12 and np.mean(x < rows.time) > 0.9 and not other_endpoint and not rescaled)


def review_log(table: Table, left: list[str], counted: bool, fleet: bool = False) -> None:
    """The same for an event log, or for ``counted`` periods."""
    if not fleet and (name := repeated_id(table, left)):
        ask(name, "tells several units apart", "Give it as `id`, or choose one unit with `where`")
    for name in left:
        x, column = numbers_of(table, name), table.frame[name]
        if x is None and column.nunique() <= 50 and (ends := ENDED & set(spelled(column)[1])):
            ask(name, f"marks rows as {min(ends)!r}, and those are no events", "Give `event` and `event_value`")
        if names.says(names.FLAG, name) and column.nunique() > 1 and reads_as_flag(table, name):
            ask(name, "may say which rows are events", "Give it as `event`, or as `count`")
        if x is not None and names.says(names.MAYBE_EXPOSURE, name) and np.nanmin(x) < np.nanmax(x):
            ask(name, "may be the exposure of each period", "Give it as `exposure`, with `count`")
        if x is not None and not counted and _whole(x) and np.any(x != 1) and not np.all(np.diff(x) == 1):
            tally = rf"{names.COUNT}|{names.MAYBE_COUNT}|events|failures|incidents|accidents|returns"
            if names.says(tally, name):
                ask(name, "may say how many events each row stands for", "Give it as `count`")
