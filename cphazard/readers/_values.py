"""From the cells of one column to numbers, event flags, dates or durations. Nothing ambiguous is guessed."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.api import types

from ..data._errors import InputError
from ._table import Table, plain_name

MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "nat", ".", "-", "?"}
_EVENT_WORDS = {"1", "true", "yes", "y", "t", "failed", "failure", "fail", "event", "dead", "died", "death"}
_CENSORED_WORDS = {"0", "false", "no", "n", "censored", "suspended", "suspension", "s", "c", "alive", "survived"}
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+" for mark in ".,"}
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*"
_NUMERIC_DATE = r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})\b"


def as_text(column: pd.Series) -> pd.Series:
    """The cells as trimmed text, with every spelling of "missing" made empty."""
    text = column.astype(object).where(column.notna(), "").astype(str).str.strip().str.lstrip("'")
    return text.where(~text.str.casefold().isin(MISSING - {"none"}), "")


def refuse_cell(table: Table, name: str, bad: Any, remedy: str) -> NoReturn:
    position = int(np.argmax(bad))
    cell = as_text(table.frame[name].iloc[position : position + 1]).iloc[0]
    raise InputError(
        f"{table.where(position)}, column {name!r} {f'holds {cell[:40]!r}' if cell else 'is empty'}. {remedy}"
    )


def try_numbers(table: Table, name: str, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The column's numbers, NaN where it is empty or unreadable, and where it is unreadable."""
    column = table.frame[name]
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
    return values[codes], (np.isnan(values) & (text != "").to_numpy(bool))[codes]


def numbers(table: Table, name: str, decimal: str | None) -> np.ndarray:
    values, unreadable = try_numbers(table, name, decimal)
    if unreadable.any():
        refuse_cell(table, name, unreadable, "It must be a number: correct or remove the row, or give `decimal`.")
    return values


def _decimal_mark(table: Table, name: str, text: pd.Series, every: pd.Series) -> str:
    """What the column's own values show; failing that, the rest of the file; failing that, the delimiter."""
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


def _code(value: Any) -> str:
    """One spelling for each status value: 1, 1.0 and "1,0" are the same."""
    text = str(value).strip().lstrip("'").casefold()
    return re.sub(r"^(-?\d+)[.,]0*$", r"\1", text)


def flags(table: Table, name: str, event_value: Any) -> np.ndarray:
    """1 for an event and 0 for censoring."""
    codes, levels = pd.factorize(table.frame[name], use_na_sentinel=False)
    words = [_code(level) for level in levels]
    if (empty := np.isin(words, list(MISSING - {"none"}))).any():
        refuse_cell(table, name, empty[codes], "Say whether the row is an event or censored, or remove it.")
    shown = ", ".join(repr(word[:40]) for word in sorted(set(words))[:8])
    if event_value is not None:
        target = _code(event_value)
        same = {target} | next((pair for pair in ({"1", "true"}, {"0", "false"}) if target in pair), set())
        if not same & set(words):
            raise InputError(f"Column {name!r} never holds {event_value!r}. Give `event_value` one of: {shown}.")
        if len(rest := sorted(set(words) - same)) > 1:
            table.notes.append(f"These values of {name!r} all count as censored: {', '.join(rest[:8])}.")
        return np.isin(words, list(same)).astype(float)[codes]
    # F is "failed" beside S or C, "false" beside T, and unclear alone.
    events = _EVENT_WORDS | ({"f"} if {"s", "c"} & set(words) else set())
    censored = _CENSORED_WORDS | ({"f"} if "t" in words else set())
    reversed_name = re.search(r"cens|suspen|alive|surviv", plain_name(name))
    neutral = set(words) & {"0", "1", "true", "false", "yes", "no", "y", "n", "t"}
    if not set(words) <= events | censored or (reversed_name and neutral):
        raise InputError(
            f"Column {name!r} holds {shown}, and it is not clear which value marks an event. "
            "Name it with `event_value`."
        )
    return np.isin(words, list(events)).astype(float)[codes]


def holds_dates(column: pd.Series) -> bool:
    if types.is_datetime64_any_dtype(column):
        return True
    if types.is_numeric_dtype(column) or types.is_timedelta64_dtype(column):
        return False
    text = as_text(column.iloc[:200])
    pattern = (
        rf"{_NUMERIC_DATE}|^\d{{4}}[./-]\d{{1,2}}[./-]\d{{1,2}}(?!\d)|^\d{{4}}-\d\d$|^\d{{1,2}}[ -]{_MONTH}["
        r" -]\d\d|^[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
    )
    return bool(text[text != ""].map(lambda cell: re.search(pattern, cell) is not None).astype(float).mean() > 0.5)


def dates(table: Table, names: Sequence[str], order: str | None, optional: Sequence[str] = ()) -> list[pd.Series]:
    """Each column as times without a zone. The columns together settle whether the day comes first.

    An ``optional`` column may have empty cells.
    """
    columns = [table.frame[name] for name in names]
    texts = [None if types.is_datetime64_any_dtype(column) else as_text(column) for column in columns]
    parts = [None if text is None else text.str.extract(_NUMERIC_DATE).astype(float) for text in texts]
    if order is None and (found := [part.dropna() for part in parts if part is not None and part[0].notna().any()]):
        seen = pd.concat(found)
        day_first, month_first = (seen[0] > 12).any(), (seen[1] > 12).any()
        if day_first == month_first and (seen[0] != seen[1]).any():
            name, part = next((n, p) for n, p in zip(names, parts, strict=True) if p is not None and p[0].notna().any())
            refuse_cell(
                table,
                name,
                part[0].notna(),
                "The day or the month could come first. Give `date_order='dmy'` or `date_order='mdy'`.",
            )
        order = "dmy" if day_first else "mdy"
    result = []
    for name, column, text in zip(names, columns, texts, strict=True):
        if text is not None and not holds_dates(column):
            refuse_cell(table, name, np.ones(1), "It must be a date, such as 2024-03-31.")
        parsed = pd.to_datetime(column, utc=True) if text is None else parse_dates(text, order)
        unread = parsed.isna() & (name not in optional or (text is not None and text != ""))
        if unread.any():
            remedy = "It must be a date, such as 2024-03-31. For a unit still running, give the date of its last check."
            refuse_cell(table, name, unread, remedy)
        result.append(parsed.dt.tz_localize(None))
    return result


def parse_dates(text: pd.Series, order: str | None) -> pd.Series:
    def iso(match: re.Match[str]) -> str:
        day, month = (match[1], match[2]) if order == "dmy" else (match[2], match[1])
        year = int(match[3]) + (0 if len(match[3]) == 4 else 2000 if int(match[3]) < 69 else 1900)
        return f"{year}-{int(month):02}-{int(day):02}"

    text = text.str.replace(_NUMERIC_DATE, iso, regex=True).str.replace(r"^(\d{4}-\d\d)$", r"\1-01", regex=True)
    parsed = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    # What is left must name its month or use AM/PM; a bare number is no date.
    left = parsed.isna() & text.str.contains("[A-Za-z]{2}")
    if left.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = pd.to_datetime(text.where(left | parsed.notna()), format="mixed", errors="coerce", utc=True)
    return parsed.where(text.str.len() > 7)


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
