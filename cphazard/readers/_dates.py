"""From the cells of columns to dates. No result depends on today's date."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..data._errors import InputError
from ..data._units import SECONDS
from ._table import Table
from ._values import OR_DROP, as_text, refuse_cell

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*"
_NUMERIC = r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})\b"
_BEFORE_YEAR = rf"^(\d{{1,2}}[./-]\d{{1,2}}[./-]|\d{{1,2}}[ -]?{_MONTH}[ -]?|{_MONTH}\.? \d{{1,2}},? )"
_SHORT_YEAR = rf"{_BEFORE_YEAR}(\d\d)(?![\d:])"
_DATE = re.compile(rf"{_BEFORE_YEAR}\d\d|^\d{{4}}[./-]\d{{1,2}}[./-]\d{{1,2}}(?!\d)|^\d{{4}}-\d\d$")
_STILL_RUNNING = r"(?i)|(still )?(running|ongoing|active|current|present|open|in service|alive)|.*\b[2-9]999\b.*"
_LATEST_SHORT_YEAR = 45


def looks_like_date(text: str) -> bool:
    return _DATE.search(text) is not None


def holds_dates(column: pd.Series) -> bool:
    if types.is_datetime64_any_dtype(column):
        return True
    if types.is_numeric_dtype(column) or types.is_timedelta64_dtype(column):
        return False
    text = as_text(column.iloc[:200])
    text = text if (text != "").any() else as_text(column.dropna().iloc[:200])
    found = text[text != ""].map(looks_like_date).astype(bool)
    return bool(found.any() and (found | text[text != ""].str.fullmatch(_STILL_RUNNING)).mean() > 0.5)


def dates(table: Table, names: Sequence[str], order: str | None, open_ended: Sequence[str] = ()) -> list[pd.Series]:
    """Each column as times without a zone. The columns together settle the century and whether the day comes first.

    In an ``open_ended`` column an empty cell, a word such as "running", or a year such as 9999 becomes NaT.
    """
    codes = {name: pd.factorize(table.frame[name], use_na_sentinel=False)[0] for name in names}
    first_rows = {name: np.unique(code, return_index=True)[1] for name, code in codes.items()}
    # Dates repeat, so only the rows that first show a value are read.
    telling = np.unique(np.concatenate(list(first_rows.values())))
    parsed = _dates(replace(table, frame=table.frame.iloc[telling]), names, order, open_ended)
    result = []
    for name, moments in zip(names, parsed, strict=True):
        moments = moments.iloc[np.searchsorted(telling, first_rows[name])[codes[name]]].set_axis(table.frame.index)
        result.append(moments.mask(placeholders(moments)) if name in open_ended else moments)
    return result


def _dates(table: Table, names: Sequence[str], order: str | None, open_ended: Sequence[str]) -> list[pd.Series]:
    columns = {name: table.frame[name] for name in names}
    texts = {name: as_text(column) for name, column in columns.items() if not types.is_datetime64_any_dtype(column)}
    for name, text in texts.items():
        texts[name] = text.mask(text.str.fullmatch(_STILL_RUNNING), "") if name in open_ended else text
        if not holds_dates(columns[name]) and (texts[name] != "").any():
            refuse_cell(table, name, texts[name] != "", "It must be a date, such as 2024-03-31.")
    order = order or _order(table, texts)
    texts = _with_centuries(table, texts)
    result = []
    for name, column in columns.items():
        parsed = _parse(texts[name], order) if name in texts else pd.to_datetime(column, utc=True)
        unread = parsed.isna() & (name not in open_ended or (name in texts and texts[name] != ""))
        if unread.any():
            refuse_cell(table, name, unread, f"It must be a date, such as 2024-03-31: correct it, {OR_DROP}")
        result.append(parsed.dt.tz_localize(None))
    return result


def placeholders(moments: pd.Series) -> pd.Series:
    """Which dates stand for "not yet": those at the turn of 2099 or after 2200, and a last one far past the rest."""
    year = moments.dt.year
    last = moments == moments.max()
    far = (year >= 2200) | (year.isin([2099, 2100]) & moments.dt.day_of_year.isin([1, 365]))
    rest = moments[~last & ~far].dropna()
    if last.sum() > 1 and rest.size > 1 and (moments.max().month, moments.max().day) in ((12, 31), (1, 1)):
        far |= last & (year - rest.max().year > max(10, rest.max().year - rest.min().year))
    return far


def _order(table: Table, texts: dict[str, pd.Series]) -> str:
    """Whether the day or the month comes first, from the dates themselves; refused if either could."""
    parts = {name: text.str.extract(_NUMERIC).astype(float) for name, text in texts.items()}
    parts = {name: part for name, part in parts.items() if part[0].notna().any()}
    if not parts:
        return "mdy"
    seen = pd.concat(parts.values()).dropna()
    day_first = (seen[0] > 12).any()
    month_first = (seen[1] > 12).any()
    if day_first == month_first and (seen[0] != seen[1]).any():
        name, part = next(iter(parts.items()))
        remedy = "The day or the month could come first. Give `date_order='dmy'` or `date_order='mdy'`."
        refuse_cell(table, name, part[0].notna(), remedy)
    return "dmy" if day_first else "mdy"


def _with_centuries(table: Table, texts: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """The dates with years of four digits. Those of two are laid into the shortest run that holds them all."""
    found = [text.str.extract(_SHORT_YEAR)[1].dropna().unique() for text in texts.values()]
    years = np.unique([int(year) for of_column in found for year in of_column])
    if not years.size:
        return texts
    gaps = np.diff(years, prepend=years[-1] - 100)
    if gaps.size > 1 and np.sort(gaps)[-2] > 0.75 * gaps.max():
        raise InputError("The years have two digits, and their centuries are not clear. Write them with four digits.")
    first = years[gaps.argmax()]
    last = years[gaps.argmax() - 1]
    century = 2000 if first <= last <= _LATEST_SHORT_YEAR else 1900

    def whole(year: int) -> int:
        return century + year + 100 * (year < first)

    table.notes.append(f"Years of two digits were read as {whole(first)} to {whole(last)}.")
    return {
        name: text.str.replace(_SHORT_YEAR, lambda match: f"{match[1]}{whole(int(match[2]))}", regex=True)
        for name, text in texts.items()
    }


def _parse(text: pd.Series, order: str) -> pd.Series:
    def iso(match: re.Match[str]) -> str:
        day, month = (match[1], match[2]) if order == "dmy" else (match[2], match[1])
        return f"{match[3]}-{int(month):02}-{int(day):02}"

    text = text.str.replace(_NUMERIC, iso, regex=True).str.replace(r"^(\d{4}-\d\d)$", r"\1-01", regex=True)
    parsed = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    # What is left must name its month or use AM/PM, and have its year; a bare number is no date.
    left = parsed.isna() & text.str.contains("[A-Za-z]{2}") & text.str.contains(r"\d{4}")
    if left.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = pd.to_datetime(text.where(left | parsed.notna()), format="mixed", errors="coerce", utc=True)
    return parsed.where(text.str.len() > 7)


def elapsed(moments: Any, start: Any, unit: str) -> np.ndarray:
    """The time from ``start`` to each moment, in this unit."""
    return pd.Series(moments - start).dt.total_seconds().to_numpy(float, na_value=np.nan) / SECONDS[unit]


def one_date(name: str, value: Any, order: str | None) -> pd.Timestamp:
    """The value of the argument ``name`` as a date."""
    cell = Table(pd.DataFrame({name: [str(value)]}), "")
    try:
        return dates(cell, [name], order)[0].iloc[0]
    except InputError:
        raise InputError(f"`{name}` is {str(value)!r}. Give a date in the form 2024-03-31.") from None
