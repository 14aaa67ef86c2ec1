"""Tables that other tools lay out in their own way, turned into columns with the usual roles.

Each layout takes the table and what the user has ``given``. If it applies, it fills in the roles in ``given``.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from . import _meanings as meanings, _values as values
from ._flags import FALSE_WORDS, code_of, reads_as_flag
from ._table import Table

Given = dict[str, Any]  # the column of each role, and ``event_value``; None for what was not said


def in_usual_layout(table: Table, given: Given) -> Table:
    for layout in (_stata_stset, _two_lists, _left_flag_as_event):
        table = layout(table, given)
    return table


def _stata_stset(table: Table, given: Given) -> Table:
    """Stata's stset leaves its reading of the table in columns of its own, and in the file's characteristics."""
    if not {"_t", "_d", "_t0", "_st"} <= set(table.frame.columns):
        return table
    if given["time"] not in (None, "_t") or given["stop"] or given["upper"]:
        return table
    given["time"] = "_t"
    given["event"] = "_d" if given["event"] is None else given["event"]
    given["entry"] = given["entry"] or "_t0"

    weight = table.characteristics.get("st_wv")
    if weight in table.frame and not (given["weight"] or given["sampling_weight"]):
        is_sampling_weight = table.characteristics.get("st_wt", "").startswith("p")
        given["sampling_weight" if is_sampling_weight else "weight"] = weight
    if table.characteristics.get("st_id") in table.frame:
        given["id"] = given["id"] or table.characteristics["st_id"]

    kept = values.numbers(table, "_st", None) == 1
    table = replace(table, read=table.read | {"_st"})
    return table.keeping(kept, f"The columns of Stata's stset were used, and the {kept.sum():,} rows that it keeps.")


def _holds_times(table: Table, name: str) -> bool:
    return values.numbers_of(table, name) is not None and not reads_as_flag(table, name)


def _count_beside(table: Table, name: str) -> str | None:
    """The column to the right of a list of times, if it says how often each occurs."""
    following = table.frame.columns[table.frame.columns.get_loc(name) + 1 :][:1]
    for other in following:
        spoken = meanings.words(other).replace("right ", "")
        if meanings.COUNT.fits(spoken) or meanings.MAYBE_COUNT.fits(spoken):
            return other
    return None


def _find_two_lists(table: Table, given: Given) -> tuple[str, str] | None:
    """The column of failure times and that of censored times, if the table is two such lists."""
    if any(given[role] is not None for role in ("event", "event_value", "start", "stop", "lower", "upper", "kind")):
        return None
    censored = [name for name in meanings.CENSORED_TIMES.among(table.frame.columns) if _holds_times(table, name)]
    if len(censored) != 1:
        return None
    if given["time"] is None:
        failures = meanings.FAILURE_TIMES.among(table.frame.columns)
    else:
        failures = meanings.FAILURE_TIMES.among([str(table.find("time", given["time"]))])
    if len(failures) != 1 or not _holds_times(table, failures[0]):
        return None
    # Any further column would make each row one record: of a life table, or of a unit with two times.
    lists = (failures[0], censored[0])
    in_lists = {*lists, *(_count_beside(table, name) for name in lists)}
    further = [name for name in table.others(in_lists) if not name.isdigit() and not meanings.REMARKS.fits(name)]
    if not further:
        return lists
    one_time_each = np.all(values.is_empty(table, lists[0]) != values.is_empty(table, lists[1]))
    if one_time_each:
        return lists
    if given["time"] is not None and not meanings.EVENT.among(further):
        meanings.ask(
            lists[1],
            f"may hold {meanings.CENSORED_TIMES.holds}, but beside {further[0]!r} the table is not just two lists",
            "Give each unit a row, with one `time` and an `event`",
        )
    return None


def _two_lists(table: Table, given: Given) -> Table:
    """Failure times in one column and censored times in another, as the package ``reliability`` keeps them."""
    lists = _find_two_lists(table, given)
    if lists is None:
        return table
    failures, censored = lists
    counts = [_count_beside(table, name) for name in lists]
    weight = next(filter(None, counts), None)
    pieces = []
    for name, count in zip(lists, counts, strict=True):
        rows = table.frame[~values.is_empty(table, name)].astype(object)
        piece = rows.drop(columns=[*lists, *filter(None, counts)])
        piece[failures] = rows[name]
        piece[censored] = "event" if name == failures else "censored"
        if weight is not None:
            piece[weight] = 1 if count is None else rows[count]
        pieces.append(piece)
    given.update(time=failures, event=censored, weight=given["weight"] or weight)
    note = (
        f"Columns {failures!r} and {censored!r} were read as two lists of times: {len(pieces[0]):,} of failures and"
        f" {len(pieces[1]):,} of censored units."
    )
    return replace(table, frame=pd.concat(pieces).infer_objects(), notes=[*table.notes, note])


def _left_flag_as_event(table: Table, given: Given) -> Table:
    """A flag of left censoring that is given as the event flag keeps its meaning: the other rows are exact."""
    name = table.find("event", given["event"]) if isinstance(given["event"], str) else None
    if name is None or not meanings.LEFT_CENSORED.fits(name) or not reads_as_flag(table, name):
        return table
    if given["event_value"] is not None and code_of(given["event_value"]) not in FALSE_WORDS:
        raise InputError(
            f"Column {name!r} marks rows whose event came before their time, and not at it. Leave out `event_value`"
            " if the other rows are exact; if those had no event, give the column as `kind`, with left and right in it."
        )
    given["event"] = table.find("event", None, meanings.EVENT.names) or False
    given["event_value"] = None
    return table
