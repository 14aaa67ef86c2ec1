"""Which column of a table of lifetimes plays which role."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data._errors import InputError
from . import _intervals as intervals, _meanings as meanings, _search as search, _values as values
from ._censoring import has_right_marks, second_time_column
from ._columns import need_values, one_role_each
from ._dates import holds_dates
from ._flags import FALSE_WORDS, TRUE_WORDS, reads_as_flag, spelled
from ._review import ask_for_one_endpoint
from ._table import Table, plain_name

# The names by which the header of a file is found.
USUAL = (
    *meanings.TIME.names,
    *meanings.EVENT.names,
    *meanings.OTHER_TIME.names,
    *meanings.OTHER_EVENT.names,
    *meanings.START.names,
    *meanings.STOP.names,
    *meanings.SOLD.names,
    *meanings.RETURNED.names,
    *meanings.LOWER.names[:2],
    *meanings.UPPER.names[:2],
    *meanings.FAILURE_TIMES.names,
    *meanings.CENSORED_TIMES.names,
)
_FLAG_NAME = re.compile(r"cens|cnsr|suspen|status|event|fail|dead|died|death|outcome|state|delta")
_SPEAKS_OF_CENSORING = (
    r"(?i)censor|suspen|running|alive|surviv|withdr|lost|run.?out|still|in service|no fail|not fail|stopped|removed"
)


def find_roles(table: Table, given: Mapping[str, Any], covariates: list[str], event_value: Any) -> dict[str, str]:
    """The column of each role. ``given`` holds what the user said for each; ``event`` may be False."""
    roles = {
        role: table.find(role, given[role]) for role in ("entry", "weight", "sampling_weight", "group", "id", "running")
    }
    time = given["time"]
    event = given["event"]

    def taken() -> set[Any]:
        return {*roles.values(), *covariates}

    named = {table.find(role, name) for role, name in given.items() if name not in (None, False)}
    ask_for_one_endpoint(table, table.others({*named, *covariates}))
    if len(unnamed := table.others({*named, *covariates})) + len(named) > 1:
        roles["weight"] = roles["weight"] or (None if roles["sampling_weight"] else search.count_column(table, unnamed))
        roles["entry"] = roles["entry"] or (None if given["start"] else search.entry_column(table, unnamed))
        roles["unit"] = search.unit_column(table, unnamed)
        roles["id"] = roles["id"] or search.repeated_id(table, table.others({*named, *taken()}))
    ends = _end_columns(table, time, given["stop"], given["lower"], given["upper"], taken())
    roles.update(ends)
    searched = event_value is None and event is not False
    roles["kind"] = table.find("kind", given["kind"]) or (
        intervals.find_kind(table, taken(), bool(ends)) if searched else None
    )
    flag = None
    if event is not False:
        flag = table.find("event", event, meanings.EVENT.names) or table.find("event", None, meanings.OTHER_EVENT.names)
    if given["kind"] is None and flag not in (None, roles["kind"]) and not ends:
        roles["kind"] = None  # beside an event flag, left and right are something else
    roles["event"] = None if roles["kind"] else flag
    if ends:
        dated = any(holds_dates(table.frame[name]) for name in ends.values())
        roles["start"] = table.find("start", given["start"], meanings.START.names if dated else ())
    else:
        roles.update(_time_columns(table, time, given["start"], given["stop"], roles["entry"], taken()))
    if roles.get("start") and not roles["entry"]:
        roles["entry"] = search.only("entry", meanings.ENTRY.among(table.others(taken())))
    if not (roles["kind"] or ends):
        roles.update(_beside_the_time(table, roles.get("time") or roles["stop"], roles["event"], table.others(taken())))
    if not (roles["event"] or roles["kind"] or ends) and event is not False:
        unused = table.others(taken() | table.read)
        need_values(table, unused)  # any of them may have been meant as the flag
        roles["event"] = _unnamed_flag(table, _could_be_flags(table, unused, roles), event_value)
    return one_role_each(roles)


def _beside_the_time(table: Table, time: Any, event: str | None, unused: list[str]) -> dict[str, str | None]:
    """The columns that say more of each row's one time."""
    dated = holds_dates(table.frame[time])
    inspections = [name for name in meanings.LAST_INSPECTED.among(unused) if holds_dates(table.frame[name]) == dated]
    left_flags = [
        name
        for name in meanings.LEFT_CENSORED.among(unused)
        if set(spelled(table.frame[name])[1]) <= TRUE_WORDS | FALSE_WORDS | {""}
    ]
    return {
        "last_inspected": next(iter(inspections), None),
        "left_censored": next(iter(left_flags), None),
        "second_time": second_time_column(table, time, event, unused),
    }


def _could_be_flags(table: Table, unused: list[str], roles: Mapping[str, Any]) -> list[str]:
    """The columns that may tell events from censored rows, in a table that has no usual flag."""
    if roles.get("second_time") or (roles.get("time") and has_right_marks(table, roles["time"])):
        return [name for name in unused if _FLAG_NAME.search(plain_name(name)) and not meanings.REMARKS.fits(name)]
    is_running = values.is_empty(table, roles["stop"]) if roles.get("stop") else np.zeros(len(table.frame), bool)
    dates_tell = bool(is_running.any())

    def is_no_flag(name: str) -> bool:
        if meanings.REMARKS.fits(name):
            return dates_tell or not values.as_text(table.frame[name]).str.contains(_SPEAKS_OF_CENSORING).any()
        if not dates_tell or is_running.all() or _FLAG_NAME.search(plain_name(name)):
            return False
        if values.is_empty(table, name)[~is_running].mean() > 0.75:  # a remark, since a flag would be filled in
            return True
        # A unit that still runs cannot hold the value that marks an event.
        cells = values.as_text(table.frame[name]).to_numpy()
        return set(cells[~is_running]) <= set(cells[is_running])

    return [name for name in unused if not is_no_flag(name)]


def _time_columns(table: Table, time: Any, start: Any, stop: Any, entry: Any, taken: set[Any]) -> dict[str, Any]:
    """The column of times, or those of the start and the stop."""
    asked = start is not None or stop is not None
    if asked and time is not None:
        raise InputError("Give the column of times (`time`) or those of dates (`start`, `stop`), and not both.")
    name = None
    if not asked:
        name = table.find("time", time, meanings.TIME.names) or table.find("time", None, meanings.OTHER_TIME.names)
    if name is not None and plain_name(name) not in meanings.STOP.names:
        return {"time": name}
    first = table.find("start", start, meanings.START.names) or search.dated(table, "start", meanings.SOLD, taken)
    last = (
        name or table.find("stop", stop, meanings.STOP.names) or search.dated(table, "stop", meanings.RETURNED, taken)
    )
    if first and last and (holds_dates(table.frame[first]) or holds_dates(table.frame[last])):
        return {"time": name} if name else {"start": first, "stop": last}
    if last and (entry or (first and first not in taken)):
        if not entry and not name:
            _check_clock(table, str(first), last)
        return {"time": last, "entry": entry or first}
    if asked:
        raise InputError("A start needs a stop. Give both `start` and `stop`.")
    return {"time": name or _only_column(table, table.others(taken | table.read))}


def _check_clock(table: Table, first: str, last: str) -> None:
    """Refuse a start and a stop that look like years or serial dates."""
    start = values.numbers_of(table, first)
    stop = values.numbers_of(table, last)
    if start is not None and stop is not None and np.nanmin(start) > np.nanmax(stop) - np.nanmin(start):
        raise InputError(
            f"Columns {first!r} and {last!r} lie far from 0, as years or serial dates do. If they are ages, give them"
            " as `entry` and `time`. If each life began at its start, give their difference as `time`."
        )


def _only_column(table: Table, left: list[str]) -> str:
    """The one column that is left, taken as the time."""
    left = [name for name in left if not meanings.REMARKS.fits(name) and not meanings.LEFT_CENSORED.fits(name)] or left
    # R writes its row names in a first column with no header.
    left = left[1:] if len(left) == 2 and left[0] == "1" and not left[1].isdigit() else left
    if len(left) != 1 or (
        len(table.frame.columns) > 1 and re.search(r"\b(id|unit|serial|no)\b|^1$", plain_name(left[0]))
    ):
        raise InputError(
            f"No column is called time or duration. Name it with `time`; the columns are {table.listing()}."
        )
    return left[0]


def _unnamed_flag(table: Table, left: list[str], event_value: Any) -> str | None:
    """The flag to which ``event_value`` belongs.

    Without that, a column that may say which rows are censored is asked about.
    """
    likely = [name for name in left if _FLAG_NAME.search(plain_name(name)) and table.frame[name].nunique() <= 8]
    likely = likely or [name for name in left if 0 < table.frame[name].nunique() <= min(3, len(table.frame) - 1)]
    likely = likely or [name for name in left if set(values.as_text(table.frame[name].iloc[:9])) <= {"0", "1"}]
    likely.sort(key=lambda name: not reads_as_flag(table, name))
    if event_value is not None and len(likely) == 1:
        return likely[0]
    if event_value is not None or likely:
        found = "No event column was found"
        otherwise = ""
        if likely:
            held = ", ".join(map(repr, sorted(set(values.as_text(table.frame[likely[0]])))))
            found = f"Column {likely[0]!r} ({held}) may tell events from censored rows"
            otherwise = " If it does not, name it in `ignore`."
        raise InputError(
            f"{found}. Which value marks an event? Give `event` and `event_value`, or `all_events=True` if none"
            f" is censored.{otherwise}"
        )
    return None


def _end_columns(table: Table, time: Any, stop: Any, lower: Any, upper: Any, taken: set[Any]) -> dict[str, str]:
    """The columns of the two ends of an interval, if there are such."""
    asked = lower is not None or upper is not None
    if not asked and (time is not None or stop is not None):
        return {}
    if asked and (stop is not None or (time is not None and lower is not None)):
        raise InputError("Give the ends of an interval (`lower`, `upper`) or one time (`time`, `stop`), and not both.")
    first = table.find("lower", lower or time, meanings.LOWER.names)
    last = table.find("upper", upper, meanings.UPPER.names)
    plain = None if first and asked else table.find("time", None, meanings.TIME.names)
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
