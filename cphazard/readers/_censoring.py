"""Censoring that is told outside the event flag: by a mark on the time, or by a second column of times."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import _meanings as meanings, _values as values
from ._dates import holds_dates
from ._flags import known_flags, spelled
from ._table import Table, unit_in_name

_NUMBER = r"[\d.,][\d.,eE+\-' ]*?(?<=[\d.,])"
_RIGHT_CENSORED = re.compile(rf"(?:>=?|\u2265)\s*({_NUMBER})|({_NUMBER})\s*\+")
_LEFT_CENSORED = re.compile(rf"(?:<=?|\u2264)\s*({_NUMBER})|({_NUMBER})\s*-")


class Marks(NamedTuple):
    """For each row, whether its time is marked as censored on that side."""

    right: np.ndarray
    left: np.ndarray


def _marked_cells(column: pd.Series, pattern: re.Pattern[str]) -> dict[Any, str]:
    """Each distinct cell that has the mark, and its number without it."""
    if column.dtype.kind in "biufmM":
        return {}
    matches = {cell: pattern.fullmatch(cell.strip()) for cell in column.unique() if isinstance(cell, str)}
    return {cell: match[1] or match[2] for cell, match in matches.items() if match}


def has_right_marks(table: Table, name: str) -> bool:
    return bool(_marked_cells(table.frame[name], _RIGHT_CENSORED))


def without_marks(table: Table, name: str) -> tuple[Table, Marks | None]:
    """The table with plain numbers for times such as ``12+``, ``>12`` and ``<15``, and what those marks said."""
    column = table.frame[name]
    right = _marked_cells(column, _RIGHT_CENSORED)
    left = _marked_cells(column, _LEFT_CENSORED)
    if not right and not left:
        return table, None
    marks = Marks(column.isin(list(right)).to_numpy(), column.isin(list(left)).to_numpy())
    numbers = {**right, **left}
    plain = column.astype(object).map(lambda cell: numbers.get(cell, cell))
    note = (
        f"By their marks, {marks.right.sum():,} times of {name!r} are right censored and {marks.left.sum():,} are left"
        " censored."
    )
    return replace(table.with_column(name, plain), notes=[*table.notes, note]), marks


def _are_alike(table: Table, first: str, second: str) -> bool:
    """Whether both columns hold dates, or both numbers."""
    if holds_dates(table.frame[first]) or holds_dates(table.frame[second]):
        return holds_dates(table.frame[first]) and holds_dates(table.frame[second])
    return values.numbers_of(table, first) is not None and values.numbers_of(table, second) is not None


def second_time_column(table: Table, time: str, event: str | None, unused: list[str]) -> str | None:
    """A column that has a time where ``time`` has none, so that one is for events and the other for censored rows."""
    empty = values.is_empty(table, time)
    if not empty.any():
        return None
    if event is not None and pd.Series(empty).groupby(spelled(table.frame[event])[0]).mean().max() < 0.5:
        return None  # the times are not missing by outcome, but here and there
    if meanings.FOLLOW_UP.fits(time):
        named = [name for name in unused if meanings.MAYBE_FLAG.fits(name) or unit_in_name(name)]
    else:
        named = meanings.FOLLOW_UP.among(unused)
    found = []
    for name in named:
        filled = ~values.is_empty(table, name)
        is_only_for_some_rows = meanings.FOLLOW_UP.fits(name) or filled[~empty].mean() < 0.5
        if filled[empty].mean() >= 0.5 and is_only_for_some_rows and _are_alike(table, time, name):
            found.append(name)
    if len(found) > 1:
        meanings.ask(found[1], f"has times where {time!r} is empty, and so has {found[0]!r}", "Keep one of the two")
    if found and len({unit_in_name(time), unit_in_name(found[0])} - {None}) > 1:
        meanings.ask(found[0], f"has times where {time!r} is empty, but in another unit", "Give both the same unit")
    return found[0] if found else None


def with_one_time(table: Table, columns: Mapping[str, str], event_value: Any) -> Table:
    """The table with every row's time in the first column of times, and only the times of events in the second."""
    time = columns.get("time") or columns["stop"]
    second = columns["second_time"]
    of_events, of_follow_up = (second, time) if meanings.FOLLOW_UP.fits(time) else (time, second)
    from_follow_up = values.is_empty(table, of_events)
    if "event" in columns:  # an event with no time of its own stays empty
        from_follow_up &= known_flags(table, columns["event"], event_value) == 0
    event_times = table.frame[of_events]
    every_time = event_times.astype(object).mask(from_follow_up, table.frame[of_follow_up].astype(object))
    note = (
        f"The time is {of_events!r}, and {of_follow_up!r} in the {from_follow_up.sum():,} censored rows without that."
    )
    table = table.with_column(time, every_time.infer_objects()).with_column(second, event_times)
    return replace(table, notes=[*table.notes, note])
