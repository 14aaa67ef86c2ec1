"""The columns that no role has taken. One that could change what the rows mean is asked about, never passed over."""

from collections.abc import Mapping

import numpy as np

from ..data._lifetimes import Lifetimes
from ..data._warnings import Code
from . import _meanings as meanings
from ._flags import ENDED, is_true, reads_as_flag, spelled
from ._meanings import ask, words
from ._search import repeated_id
from ._table import Table, bare_name
from ._values import are_whole, as_text, numbers_of

_LOG_CHANCE_OF_COINCIDENCE = -12.0  # below it, a column that never passes the times does so by design


def ask_for_one_endpoint(table: Table, unused: list[str]) -> None:
    for name in sorted(meanings.ENDPOINT.among(unused), key=lambda name: words(name) != "paramcd"):
        held = sorted(set(as_text(table.frame[name])))
        if 1 < len(held) <= len(table.frame) / 2:
            shown = ", ".join(repr(value[:40]) for value in held[:12])
            ask(name, f"holds several endpoints: {shown}", f"Choose one with `where='{name}=={held[0][:40]}'`")


def name_populations(table: Table, unused: list[str]) -> None:
    """Say which of ADaM's population flags would leave rows out. It is a warning unless one has chosen the rows."""
    outside = {}
    for name in meanings.POPULATION.among(unused):
        flags = as_text(table.frame[name]).str.upper()
        if flags.isin(["Y", "N", ""]).all() and 0 < (flags != "Y").sum() < len(flags):
            outside[name] = int((flags != "Y").sum())
    if not outside:
        return
    listed = ", ".join(f"{count:,} by {name!r}" for name, count in outside.items())
    text = f"Of the {len(table.frame):,} rows that were read, some lie outside an analysis population: {listed}."
    if meanings.POPULATION.among(table.read):
        table.notes.append(text)
    else:
        table.caution(Code.POPULATION, f"{text} To analyse one population, give `where='{next(iter(outside))}==Y'`.")


def review_lifetimes(
    table: Table, unused: list[str], columns: Mapping[str, str], chosen: set[str], rows: Lifetimes
) -> None:
    """Ask about the ``unused`` columns. ``chosen`` holds the roles that the user settled, and ``rows`` the data."""
    name_populations(table, unused)
    for name in unused:
        if _is_second_flag(table, name):
            _review_second_flag(table, name, columns, chosen, rows)
            continue
        values = numbers_of(table, name)
        if values is None:
            continue
        if "event" not in columns and "event" not in chosen and _is_curve(name, values, rows.time):
            meanings.CURVE.ask(name)
        if meanings.MAYBE_EXPOSURE.fits(name) and np.unique(values).size > 3:
            ask(name, "may be an exposure, which lifetimes do not have", "For counts per period use `read_events`")
        if _is_right_truncation(name, values, rows):
            meanings.RIGHT_TRUNCATION.ask(name)
        if _is_count(name, values, rows):
            _ask_unless_chosen(table, name, meanings.MAYBE_COUNT, "weight", columns, chosen)
        if _is_entry(table, name, values, rows) and ("entry" in chosen or "entry" not in columns):
            _ask_unless_chosen(table, name, meanings.MAYBE_ENTRY, "entry", columns, chosen)


def _ask_unless_chosen(
    table: Table, name: str, meaning: meanings.Meaning, role: str, columns: Mapping[str, str], chosen: set[str]
) -> None:
    if role not in chosen:
        meaning.ask(name)
    used = columns.get(role) or columns.get("sampling_weight")
    table.notes.append(f"Column {name!r} may hold {meaning.holds}, but {used!r} was chosen for that.")


def _is_second_flag(table: Table, name: str) -> bool:
    if not (meanings.MAYBE_FLAG.fits(name) or meanings.NOT_FAILED.fits(name)):
        return False
    return reads_as_flag(table, name) or (meanings.CNSR.fits(name) and numbers_of(table, name) is not None)


def _review_second_flag(table: Table, name: str, columns: Mapping[str, str], chosen: set[str], rows: Lifetimes) -> None:
    """One that splits the rows as the first does adds nothing."""
    if meanings.INTERVAL_CENSORED.fits(name) and "upper" not in columns and is_true(table, name).any():
        meanings.INTERVAL_CENSORED.ask(name)
    codes, levels = spelled(table.frame[name])
    agrees = np.unique(codes + len(levels) * (rows.event > 0)).size == len(levels)
    if agrees or len(levels) == 1:
        return
    if "event" in chosen or not meanings.MAYBE_FLAG.fits(name):
        table.notes.append(
            f"Column {name!r} looks like an event flag too, and tells other rows apart; it was not used."
        )
        return
    used = columns.get("event") or columns.get("kind") or "the times"
    ask(name, f"looks like an event flag, and disagrees with {used!r}", meanings.MAYBE_FLAG.outcome)


def _is_curve(name: str, values: np.ndarray, time: np.ndarray) -> bool:
    named = meanings.CURVE.fits(name)
    highest = 100 if named else 1
    fewest_points = 3 if named else 6
    if not np.all((values >= 0) & (values <= highest)) or np.unique(values).size < fewest_points:
        return False
    falls = np.all(np.diff(values[np.lexsort((-values, time))]) <= 0)
    rises = np.all(np.diff(values[np.lexsort((values, time))]) >= 0)
    # Digitised points jitter, and the curves of several arms may follow one another.
    mostly_falls = named and np.mean(np.diff(values) <= 0) > 0.85
    return bool(falls or rises or mostly_falls)


def _is_right_truncation(name: str, values: np.ndarray, rows: Lifetimes) -> bool:
    """Beside censored rows, a limit that no time passes is the end of follow-up, unless its name says truncation."""
    if not meanings.RIGHT_TRUNCATION.fits(name) or not np.isfinite(values).any():
        return False
    if np.any(values < rows.time) or not np.any(values > rows.time):
        return False
    return "trunc" in words(name) or bool(np.all(rows.event > 0))


def _is_count(name: str, values: np.ndarray, rows: Lifetimes) -> bool:
    if np.nanmin(values) < 0 or np.all(values == 1):
        return False
    has_unit = name != bare_name(name)
    if meanings.SAMPLING_WEIGHT.fits(name):
        like_body_weight = words(name) in ("weight", "wt") and 20 <= np.nanmin(values) <= np.nanmax(values) <= 400
        return not (has_unit or like_body_weight)
    if meanings.COUNT.fits(name) and not has_unit:
        return True
    if meanings.MAYBE_COUNT.fits(name) or (meanings.MAYBE_FLAG.fits(name) and len(words(name).split()) == 1):
        numbers_the_rows = np.all(np.diff(values) == 1)
        return are_whole(values) and not numbers_the_rows

    # Whatever its name: grouped data have a row for each outcome, and a crowd of survivors on one of them.
    if not are_whole(values) or values.size < 4 or not np.min(values) >= 1:
        return False
    has_crowd = np.max(values) >= 20 * np.median(values) and np.median(values) <= 50
    crowd_survives = rows.event[values.argmax()] == 0
    return bool(has_crowd and crowd_survives and np.unique(rows.time + 1j * rows.event).size == values.size)


def _is_entry(table: Table, name: str, values: np.ndarray, rows: Lifetimes) -> bool:
    """An entry never comes after the exit. Without a telling name, that must be far from chance."""
    if not (np.all((values >= 0) & (values <= rows.time)) and np.any(values > 0)):
        return False
    if meanings.MAYBE_ENTRY.fits(name):
        return True
    log_chance = np.log1p(-np.searchsorted(np.sort(rows.time), values) / values.size).sum()
    has_other_endpoint = len(meanings.MAYBE_FLAG.among(table.frame.columns)) > 1
    shares = values[values > 0] / rows.time[values > 0]
    is_time_in_other_unit = np.ptp(shares) < 0.5 * np.max(shares)
    return bool(
        log_chance < _LOG_CHANCE_OF_COINCIDENCE
        and np.mean(values < rows.time) > 0.9
        and not has_other_endpoint
        and not is_time_in_other_unit
    )


def review_log(table: Table, unused: list[str], roles: Mapping[str, str]) -> None:
    """The same for an event log, or for counts per period."""
    counted = "count" in roles or "weight" in roles
    could_have_exposure = counted and not {"id", "exposure", "gaps"} & set(roles)
    name_populations(table, unused)
    if "id" not in roles and (name := repeated_id(table, unused)):
        ask(name, "tells several units apart", "Give it as `id`, or choose one unit with `where`")
    for name in unused:
        column = table.frame[name]
        values = numbers_of(table, name)
        if values is None and column.nunique() <= 50 and (endings := ENDED & set(spelled(column)[1])):
            ask(name, f"marks rows as {min(endings)!r}, and those are no events", "Give `event` and `event_value`")
        if meanings.MAYBE_FLAG.fits(name) and column.nunique() > 1 and reads_as_flag(table, name):
            ask(name, "may say which rows are events", "Give it as `event`, or as `count`")
        if values is None:
            continue
        # Without a unit in it, a name such as "repair time" says too little.
        like_time_at_risk = meanings.TIME_AT_RISK.fits(name) and not words(name).endswith("time")
        like_exposure = meanings.MAYBE_EXPOSURE.fits(name) or (could_have_exposure and like_time_at_risk)
        if like_exposure and np.nanmin(values) < np.nanmax(values):
            ask(name, f"may hold {meanings.MAYBE_EXPOSURE.holds}", "Give it as `exposure`, with `count`")
        like_tally = are_whole(values) and np.any(values != 1) and not np.all(np.diff(values) == 1)
        if not counted and like_tally and meanings.MAYBE_TALLY.fits(name):
            meanings.MAYBE_TALLY.ask(name)
