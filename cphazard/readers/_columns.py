"""What both readers share: opening a table, choosing its rows, columns of durations, and the notes on what was read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data._errors import InputError, one_of
from ..data._units import SECONDS, unit_named
from . import _values as values
from ._dates import holds_dates
from ._doubts import doubt_dropped_rows
from ._files import load_table
from ._meanings import MEANINGS, REMARKS
from ._table import Table, plain_name, unit_in_name
from ._where import chosen


def listed(names: Sequence[str] | str | None) -> list[str]:
    """Names from a list, or from text with commas."""
    return [name.strip() for name in names.split(",")] if isinstance(names, str) else list(names or ())


def open_table(source: Any, wanted: list[str], where: Any, ignore: Any, **options: Any) -> Table:
    """The ``whole_table``, narrowed."""
    return narrowed(whole_table(source, wanted, **options), wanted, where, ignore)


def whole_table(source: Any, wanted: list[str], **options: Any) -> Table:
    """All the rows and columns. ``options`` are the readers' arguments from ``sheet`` to ``date_order``."""
    for name, choices in (("decimal", (".", ",")), ("date_order", ("dmy", "mdy"))):
        if options[name] is not None:
            one_of(name, options[name], choices)
    table = load_table(source, wanted, options["sheet"], options["encoding"], options["delimiter"])
    table = replace(table, decimal=options["decimal"], date_order=options["date_order"])
    if table.nested and table.frame.empty:
        table.find("time", table.nested[0])
    if table.frame.empty:
        raise InputError("The table has no rows of data. Give one with a column of times.")
    return table


def narrowed(table: Table, wanted: list[str], where: Any, ignore: Any) -> Table:
    """The table with the rows that ``where`` chooses, and without the ignored columns."""
    if where is not None:
        kept, read = chosen(table, where, table.decimal, table.date_order)
        need_values(table, read)
        if not kept.any():
            raise InputError("No row meets the condition. Check `where`.")
        text = " and ".join(map(str, where)) if isinstance(where, list | tuple) else where
        table = replace(table, read=read).keeping(kept, f"{kept.sum():,} of {kept.size:,} rows were chosen: {text}.")
    if ignored := [str(table.find("ignore", name)) for name in listed(ignore)]:
        table.notes.append(f"Columns ignored as asked: {', '.join(ignored)}.")
        table = replace(table, frame=table.frame.drop(columns=ignored))
    wanted_names = {plain_name(name) for name in wanted}
    for name in table.uncomputed:
        has_telling_name = any(meaning.fits(name) for meaning in MEANINGS if meaning is not REMARKS)
        if plain_name(name) in wanted_names or has_telling_name:
            need_values(table, [name])
    return table


def need_values(table: Table, names: Iterable[str]) -> None:
    """Refuse a workbook in which one of these columns has a formula that was never computed."""
    for name in names:
        if name not in table.uncomputed or name not in table.frame:
            continue
        rows = np.intersect1d(table.uncomputed[name], table.frame.index)
        if rows.size:
            raise InputError(
                f"Row {rows[0]}, column {name!r} holds a formula whose value is not stored in the file. Open the"
                " workbook in a spreadsheet program and save it again; if the column is not needed, name it in"
                " `ignore`."
            )


def one_role_each(roles: Mapping[str, str | None]) -> dict[str, str]:
    """The roles that have a column."""
    columns = {role: name for role, name in roles.items() if name}
    if len(set(columns.values())) < len(columns):
        raise InputError(f"One column plays two roles in {columns}. Name a different column for each.")
    return columns


def complete_rows(table: Table, names: Iterable[str], event: np.ndarray | None = None) -> Table:
    """The table without the rows that have an empty cell in one of the columns.

    ``event`` has each row's outcome, or NaN.
    """
    empty = {name: values.is_empty(table, name) for name in names}
    dropped = np.any([np.zeros(len(table.frame), bool), *empty.values()], axis=0)
    causes = ", ".join(f"{is_empty.sum():,} lack {name!r}" for name, is_empty in empty.items() if is_empty.any())
    if dropped.all():
        raise InputError(f"No row is complete: {causes}. Use other columns.")
    if not dropped.any():
        return table
    if event is not None:
        doubt_dropped_rows(table, event, dropped)
    places = ", ".join(map(str, table.frame.index[dropped][:10])) + (", ..." if dropped.sum() > 10 else "")
    note = f"{dropped.sum():,} of {dropped.size:,} rows were dropped as incomplete: {causes}"
    return table.keeping(~dropped, f"{note} ({table.row_word.lower()}s {places}).")


def provenance(table: Table, used: tuple[tuple[str, str], ...]) -> dict[str, Any]:
    """The labels that say how the data were read. ``used`` holds the role and the name of each column."""
    notes = list(dict.fromkeys(table.notes))
    unused = [*table.others({name for _, name in used} | table.read), *table.nested]
    if unused:
        notes.append(f"Columns not used: {', '.join(unused[:20])}.")
    return {"columns": used, "notes": tuple(notes), "cautions": tuple(table.cautions)}


def time_unit(unit: str | None) -> str:
    """The unit for dates and timedeltas, which is days by default."""
    return one_of("unit", unit_named(unit) or unit if unit else "days", tuple(SECONDS))


def durations(
    table: Table, names: Sequence[str], unit: str | None, decimal: str | None, unit_column: str | None = None
) -> tuple[list[np.ndarray], str | None]:
    """The columns in one unit, and that unit. A header or a column may state theirs, and ``unit`` the one wanted."""
    for name in names:
        if holds_dates(table.frame[name]):
            raise InputError(f"Column {name!r} holds dates. Give `start` and `stop`, or use `read_events` for a log.")
    stated = {name: unit_in_name(name) for name in names}
    usual = next(filter(None, stated.values()), None)
    found = []
    for name in names:
        if (seconds := values.seconds(table, name)) is not None:
            unit = time_unit(unit)
            found.append(seconds / SECONDS[unit])
            continue
        times = values.numbers(table, name, decimal)
        cells = None if unit_column is None else values.as_text(table.frame[unit_column])
        for stated_unit in [stated[name] or usual] if cells is None else cells.unique():
            source = stated_unit and unit_named(stated_unit)
            unit = unit or source
            if cells is not None and not source:
                values.refuse_cell(table, str(unit_column), cells == stated_unit, "Give every row its unit of time.")
            if source and source != (unit_named(str(unit)) or source):
                factor = _factor(table, name, source, str(unit_named(str(unit))))
                times = times * (factor if cells is None else np.where(cells == stated_unit, factor, 1.0))
        found.append(times)
    return found, unit


def _factor(table: Table, name: str, source: str, target: str) -> float:
    if source not in SECONDS or target not in SECONDS:
        raise InputError(f"Column {name!r} is in {source}, which cannot be turned into {target}. Leave out `unit`.")
    table.notes.append(f"Column {name!r} was converted from {source} to {target}.")
    return SECONDS[source] / SECONDS[target]
