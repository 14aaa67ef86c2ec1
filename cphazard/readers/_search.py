"""Finding the column of a role that the user has not named, by its name and its values."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from ..data._errors import InputError
from ..data._units import unit_named
from . import _meanings as meanings
from ._dates import holds_dates
from ._table import Table, bare_name
from ._values import are_whole, numbers_of


def only(role: str, found: list[str]) -> str | None:
    """The one column that was found for the role, if any. Several are refused."""
    if len(found) > 1:
        raise InputError(f"Columns {found[0]!r} and {found[1]!r} could each be the {role}. Name one with `{role}`.")
    return found[0] if found else None


def _holds_counts(table: Table, name: str) -> bool:
    values = numbers_of(table, name)
    return values is not None and are_whole(values)


def count_column(table: Table, unused: list[str]) -> str | None:
    """The column of counts, if any.

    A name with a unit in brackets, such as "frequency (Hz)", is that of a measurement.
    """
    named = [name for name in meanings.COUNT.among(unused) if name == bare_name(name)]
    return only("weight", [name for name in named if _holds_counts(table, name)])


def running_total_column(table: Table, unused: list[str]) -> str | None:
    """The column of a running total of events, and not of miles or costs.

    One that rises by 1 in each row only numbers the rows.
    """
    found = []
    for name in meanings.RUNNING_TOTAL.among(unused):
        what = re.sub(rf"\b{meanings.SO_FAR}\b", "", meanings.words(name)).strip()
        is_of_events = what in ("", "total") or meanings.MAYBE_TALLY.fits(what)
        if not is_of_events or not _holds_counts(table, name):
            continue
        steps = np.diff(np.sort(np.asarray(numbers_of(table, name))))
        if np.any(steps != 1):
            found.append(name)
    return only("count", found)


def entry_column(table: Table, unused: list[str]) -> str | None:
    return only("entry", [name for name in meanings.ENTRY.among(unused) if not holds_dates(table.frame[name])])


def dated(table: Table, role: str, meaning: meanings.Meaning, taken: Collection[Any]) -> str | None:
    """The column of dates with this meaning, if any."""
    return only(role, [name for name in meaning.among(table.others(taken)) if holds_dates(table.frame[name])])


def unit_column(table: Table, unused: list[str]) -> str | None:
    for name in meanings.UNIT.among(unused):
        if all(unit_named(str(cell)) for cell in table.frame[name].dropna().unique()):
            return name
    return None


def repeated_id(table: Table, unused: list[str]) -> str | None:
    """The column of ids that repeat; of several, the one that tells most rows apart."""
    distinct = {name: table.frame[name].nunique() for name in meanings.ID.among(unused)}
    name = max(distinct, key=distinct.__getitem__, default=None)
    if name is not None and 1 < distinct[name] < table.frame[name].count():
        return name
    return None
