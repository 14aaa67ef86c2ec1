"""A table as read, and how its header and its columns are found."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._units import unit_named
from ..data._warnings import Code, Doubt

_VALUE = re.compile(
    r"(?:[-+\u2212]|[<>\u2264\u2265]=? ?)?[.,]?\d[\d.,:/'\u2019\s\-+eETZ]*"  # a number, a date or a time
    r"|\d{1,2}[ -]?[A-Za-z]{3,9}[ -]?\d{2,4}|\d{4}[- ]?[WMQwmq]\d\d?|\d+ days?.*"
)
_BRACKETS = re.compile(r"\s*[(\[](.*?)[)\]]\s*$")


@dataclass
class Table:
    """The cells of a file or a frame, and what was noted on the way."""

    frame: pd.DataFrame  # indexed by the line or row number that the user sees
    row_word: str
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    codes: dict[str, pd.Series] = field(default_factory=dict)  # the numbers behind columns of value labels
    read: set[str] = field(default_factory=set)  # the columns that chose the rows
    nested: tuple[str, ...] = ()  # columns of lists or records, which are not in the frame
    cautions: list[Doubt] = field(default_factory=list)  # for the warnings of a fit
    decimal: str | None = None  # the mark that the user gave
    date_order: str | None = None  # likewise
    characteristics: dict[str, str] = field(default_factory=dict)  # what a Stata file says of itself, as by stset
    uncomputed: dict[str, np.ndarray] = field(default_factory=dict)  # by column, rows of formulas that have no value
    periods: dict[str, str] = field(default_factory=dict)  # for a column of dates that named periods, their kind

    def where(self, position: int) -> str:
        """The line or the row at this position, as the user would look for it."""
        return f"{self.row_word} {self.frame.index[position]}"

    def keeping(self, rows: Any, note: str) -> "Table":
        """The table with only these rows, and one more note."""
        return replace(self, frame=self.frame[rows], notes=[*self.notes, note])

    def caution(self, code: Code, message: str) -> None:
        self.cautions.append(Doubt(code, message))

    def with_column(self, name: str, column: pd.Series) -> "Table":
        """The table with other values in one column."""
        frame = self.frame.copy(deep=False)
        frame[name] = column.array
        return replace(self, frame=frame)

    def coded(self, name: str) -> pd.Series:
        """The column, with the numbers in place of any value labels."""
        return self.codes[name].loc[self.frame.index] if name in self.codes else self.frame[name]

    def others(self, taken: Collection[Any]) -> list[str]:
        """The names of the columns that are not taken."""
        return [name for name in self.frame.columns if name not in taken]

    def without_empty(self, title_rows: int) -> "Table":
        """Drop the rows and the unnamed columns that hold nothing, and say what was skipped."""
        frame = self.frame
        blank = None
        for _, column in frame.items():
            empty = column.isna()
            if not pd.api.types.is_numeric_dtype(column):
                empty |= column.astype(str).str.strip() == ""
            blank = empty if blank is None else blank & empty
            if not blank.any():
                break
        notes = list(self.notes)
        if blank is not None and blank.any():
            frame = frame[~blank]
            inside = int((blank.index[blank] < frame.index.max()).sum()) if len(frame) else 0
            notes += [f"{inside} empty row{'s' * (inside > 1)} skipped."] if inside else []
        notes += [f"{title_rows} line{'s' * (title_rows > 1)} above the table skipped."] if title_rows else []
        unused = [name for name in frame if name.isdigit() and frame[name].isna().all()]
        return replace(self, frame=frame.drop(columns=unused) if unused else frame, notes=notes)

    def find(self, role: str, given: Any, usual: Sequence[str] = ()) -> str | None:
        """The column that the user named, or else the one with a usual name. Case and spaces do not count."""
        names = list(self.frame.columns)
        for name in self.nested:
            if plain_name(name) in (usual if given is None else [plain_name(str(given))]):
                raise InputError(f"Column {name!r} holds lists or records. Give each row one value of it.")
        if given is not None and str(given) in names and f"{given} " not in names:
            return str(given)
        targets = usual if given is None else [plain_name(str(given))]
        found = [name for name in names if plain_name(name) in targets]
        found = found or [name for name in names if plain_name(bare_name(name)) in targets]
        if len(found) > 1:
            listed = " and ".join(repr(name.strip()) for name in found)
            raise InputError(f"Columns {listed} could each be the {role}. Name one with `{role}`, or rename one.")
        if given is not None and not found:
            raise InputError(f"There is no column {given!r}. Give `{role}` one of: {self.listing()}.")
        return found[0] if found else None

    def listing(self) -> str:
        names = [repr(name) for name in self.frame.columns]
        return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """The name in lower case, with single spaces for its separators."""
    return re.sub(r"[\s_.\-\u200b\ufeff]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def bare_name(name: str) -> str:
    """The name without what stands in brackets at its end."""
    return _BRACKETS.sub("", name)


def unit_in_name(name: str) -> str | None:
    """``hours`` for "Time (h)", "run hours" and "Hours in service". A single letter by itself is no unit."""
    inside = _BRACKETS.search(name)
    words = plain_name(inside[1] if inside else name).split(" ")
    leading = unit_named(words[0]) if not inside and words[0] == unit_named(words[0]) else None
    return (unit_named(words[-1]) or leading) if inside or len(name) > 2 else None


def name_columns(cells: Iterable[Any]) -> list[str]:
    """The names of the columns.

    One with no name gets its number. A repeated name gets a trailing space, and so stays ambiguous.
    """
    names: list[str] = []
    for number, cell in enumerate(cells, 1):
        name = str(cell).strip() or str(number)
        while name in names:
            name += " "
        names.append(name)
    return names


def is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell) is not None


def known_names(row: Sequence[str], wanted: Sequence[str]) -> int:
    """How many cells of the row are among the wanted names."""
    targets = {plain_name(name) for name in wanted if not is_value(name)}
    return sum(plain_name(cell) in targets or plain_name(bare_name(cell)) in targets for cell in row)


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int | None, int]:
    """The index of the header, or None, and that of the line after it or of the first row of data."""
    numeric = [any(map(is_value, row)) for row in rows]
    scores = [
        known_names(row, wanted) * (not numeric[line] or known_names(row, wanted) > 1)
        for line, row in enumerate(rows[:50])
    ]
    if any(scores):
        header = scores.index(max(scores))
        return header, header + 1
    if not any(numeric):
        if not any(any(row) for row in rows):
            raise InputError("The file is empty. Give a table with a column of times.")
        header = next(line for line, row in enumerate(rows) if any(row))
        return header, header + 1
    first = numeric.index(True)
    filled = sum(map(bool, rows[first]))
    above = [line for line in range(first) if any(rows[line]) and sum(map(bool, rows[line])) >= filled - (filled > 2)]
    if not above:
        return None, first
    # In a single column, text right above the numbers may be a bad value and not a name: take the first line
    # of the last run of text, so that the rest is refused by its line number.
    header = above[-1]
    while header - 1 in above and rows[header][0].casefold() in ("na", "n/a", "nan", "null", "?", "-", "inf"):
        header -= 1
    return header, header + 1
