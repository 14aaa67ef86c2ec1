"""From the cells of one column to text, numbers or durations. Nothing ambiguous is guessed."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.api import types

from ..data._errors import InputError
from ._table import Table, plain_name

MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "nat", ".", "-", "?"}
OR_DROP = "or leave out rows with empty cells by `drop_incomplete`."
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+" for mark in ".,"}


def as_text(column: pd.Series, keep: Collection[str] = ()) -> pd.Series:
    """The cells as trimmed text, with every spelling of "missing" made empty but those to ``keep``.

    The result is of dtype ``object``. Patterns then run through Python's ``re``, and not through pyarrow's RE2, as
    they would on the text columns of pandas 3.
    """
    text = column.astype(object).where(column.notna(), "").astype(str).astype(object).str.strip().str.lstrip("'")
    return text.where(~text.str.casefold().isin(MISSING - {"none"}) | text.isin(keep), "")


def as_categories(table: Table, name: str) -> pd.Series:
    """The cells as text.

    A spelling of "missing" stays if it plainly is a category: a declared one, a region or a sign.
    """
    column = table.frame[name]
    held = {str(cell).strip() for cell in column.dropna().unique()}
    keep = held if isinstance(column.dtype, pd.CategoricalDtype) else {"-"} if "+" in held else set()
    if "NA" in held and re.search(r"region|country|continent|market|territory|geo|\barea", plain_name(name)):
        table.notes.append(f"In column {name!r}, NA was taken as a category.")
        keep |= {"NA"}
    return as_text(column, keep)


def refuse_empty_category(table: Table, name: str, text: pd.Series, needs: str) -> None:
    if (text == "").any():
        cell = table.frame[name].iloc[int(np.argmax(text == ""))]
        spelled = isinstance(cell, str) and cell.strip()
        hint = f" It reads {spelled!r}: to keep that as a category, rename it, as {spelled + '_'!r}." if spelled else ""
        refuse_cell(table, name, text == "", f"{needs}: fill it in, {OR_DROP}{hint}")


def is_empty(table: Table, name: str) -> np.ndarray:
    column = table.frame[name]
    return np.array(column.isna() if column.dtype.kind in "biufmM" else as_categories(table, name) == "", bool)


def is_numeral(text: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.IGNORECASE) is not None


def refuse_cell(table: Table, name: str, bad: Any, remedy: str) -> NoReturn:
    """Refuse the table, naming the first cell that is ``bad``."""
    position = int(np.argmax(bad))
    cell = as_text(table.frame[name].iloc[position : position + 1]).iloc[0]
    raise InputError(
        f"{table.where(position)}, column {name!r} {f'holds {cell[:40]!r}' if cell else 'is empty'}. {remedy}"
    )


def try_numbers(table: Table, name: str, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The column's numbers, NaN where it is empty or unreadable, and where it is unreadable."""
    column = table.coded(name)
    if types.is_numeric_dtype(column) and not (decimal == "," and table.delimiter and types.is_float_dtype(column)):
        return column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)
    codes, cells = pd.factorize(column.astype(object), use_na_sentinel=False)
    cells = pd.Series(cells, dtype=object)
    typed = cells.map(lambda cell: isinstance(cell, int | float | np.number)).to_numpy(bool)
    text = as_text(cells).str.replace("\u2212", "-")
    text = text.str.replace(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))", "", regex=True)
    mark = decimal or _decimal_mark(table, name, text[~typed], text)
    group = "." if mark == "," else ","
    grouped = text.str.fullmatch(rf"{_GROUPED[group]}(?:{re.escape(mark)}\d*)?") & ~typed
    stray = text.str.contains(group, regex=False) & ~grouped & ~typed
    plain = text.where(~grouped, text.str.replace(group, "", regex=False)).str.replace(",", ".", regex=False)
    values = pd.to_numeric(plain.where(~stray), errors="coerce").to_numpy(float, na_value=np.nan)
    # A number that is already one does not go through text, which can change its last digit.
    as_given = typed & ~np.isnan(values)
    values = np.where(as_given, cells.where(as_given).to_numpy(float), values)
    return values[codes], (np.isnan(values) & (text != "").to_numpy(bool))[codes]


def numbers_of(table: Table, name: str) -> np.ndarray | None:
    """The column's numbers, NaN where it is empty; None if it holds anything else. It refuses and notes nothing."""
    column = table.frame[name]
    if name in table.codes or column.dtype.kind in "bmM":
        return None
    if not types.is_numeric_dtype(column):
        first = as_text(column.iloc[:20])
        if not first[first != ""].str.fullmatch(r"[-+\d.,eE '\u00a0\u202f]+").all():
            return None
    try:
        found, unreadable = try_numbers(replace(table, notes=[]), name, table.decimal)
    except InputError:  # the mark is in doubt, which matters only if the column is used
        found, unreadable = try_numbers(table, name, "," if table.delimiter == ";" else ".")
    return None if unreadable.mean() > 0.5 or np.isnan(found).all() else found


def are_whole(values: np.ndarray) -> bool:
    """Whether every value that is not missing could be a count."""
    return bool(np.all(((values == np.round(values)) & (values >= 0)) | np.isnan(values)))


def numbers(table: Table, name: str, decimal: str | None) -> np.ndarray:
    """The column's numbers, NaN where it is empty. A cell that is no number is refused."""
    values, unreadable = try_numbers(table, name, decimal)
    if unreadable.any():
        refuse_cell(table, name, unreadable, "It must be a number: correct or remove the row, or give `decimal`.")
    return values


def _decimal_mark(table: Table, name: str, text: pd.Series, every: pd.Series) -> str:
    """The decimal mark: what the column's own values show; failing that, the rest of the file; failing that, the
    delimiter.
    """
    if not text.str.contains("[.,]").any():
        return "."
    others = (as_text(column.iloc[:200]) for _, column in table.frame.items() if not types.is_integer_dtype(column))
    for cells in (text, *(other[~other.str.endswith(".0")] for other in others)):
        for mark, group in (",.", ".,"):
            decimals = cells.str.fullmatch(rf"[-+]?[\d{group}]*{re.escape(mark)}\d+(?:[eE][-+]?\d+)?")
            repeated = cells.str.fullmatch(_GROUPED[group]) & (cells.str.count(re.escape(group)) > 1)
            if (decimals & ~cells.str.fullmatch(_GROUPED[mark])).any() or repeated.any():
                return mark
    doubtful = text[text.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")]
    if doubtful.empty:
        return "."
    mark = doubtful.iloc[0][-4]
    if table.delimiter == "," or (table.delimiter is None and mark == "."):
        table.notes += [f"Commas in column {name!r} were read as thousands marks."] if mark == "," else []
        return "."
    if every.str.fullmatch(r"[-+]?\d+").any() or (table.delimiter == ";") != (mark == ","):
        remedy = (
            "That could be a decimal or a thousands mark. Give the decimal mark with `decimal='.'` or `decimal=','`"
        )
        refuse_cell(table, name, as_text(table.frame[name]) == doubtful.iloc[0], remedy)
    return mark


def seconds(table: Table, name: str) -> np.ndarray | None:
    """The column in seconds if it holds timedeltas, also as text such as ``3 days 04:00:00``; else None."""
    column = table.frame[name]
    if types.is_timedelta64_dtype(column):
        return column.dt.total_seconds().to_numpy(float, na_value=np.nan)
    if types.is_numeric_dtype(column):
        return None
    pattern = r"(?:\d+ days?,? ?)?\d+:\d\d:\d\d(?:\.\d+)?|\d+(?:\.\d+)? ?(?:days?|hours?|minutes?|seconds?)"
    if not as_text(column.iloc[:200]).str.fullmatch(pattern).mean() > 0.5:
        return None
    text = as_text(column)
    if not (readable := text.str.fullmatch(pattern)).all():
        refuse_cell(table, name, ~readable, "It must be a duration like the other rows: correct or remove the row.")
    return pd.to_timedelta(text, errors="coerce").dt.total_seconds().to_numpy(float, na_value=np.nan)


def _yes_and_no(table: Table, name: str, empty_is_no: bool) -> tuple[pd.Series, pd.Series]:
    text = as_text(table.frame[name]).str.lower().str.removesuffix(".0")
    return text.isin(["1", "true", "yes", "y", "t"]), text.isin(["0", "false", "no", "n", "f", *[""] * empty_is_no])


def holds_flags(table: Table, name: str) -> bool:
    """Whether every cell says yes or no, or is empty."""
    yes, no = _yes_and_no(table, name, empty_is_no=True)
    return bool((yes | no).all())


def yes_or_no(table: Table, name: str, empty_is_no: bool = False) -> np.ndarray:
    yes, no = _yes_and_no(table, name, empty_is_no)
    if not (yes | no).all():
        refuse_cell(table, name, ~(yes | no), "It must be 1 or 0, yes or no, or true or false.")
    return yes.to_numpy(float)


def level_named(value: Any, levels: Sequence[str]) -> str | None:
    """The level that a value stands for. Failing an exact match, case does not count, nor 1 against 1.0 or true."""
    text = str(value).strip()
    if text in levels:
        return text
    alike = [level for level in levels if _plain_level(level) == _plain_level(text)]
    return alike[0] if len(alike) == 1 else None


def _plain_level(text: str) -> str:
    plain = text.casefold().removesuffix(".0")
    return {"true": "1", "yes": "1", "false": "0", "no": "0"}.get(plain, plain)
