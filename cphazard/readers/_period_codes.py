"""Codes of weeks, months and quarters, such as 201952, ``2019-W02``, 201901 and ``2019Q1``, as the dates they begin on.

Taken as numbers, the step from 201952 to 202001 would last 49 weeks.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._meanings import words
from ._table import Table
from ._values import as_text, is_numeral, refuse_cell

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_LETTER = r"(?P<letter>[ek]?w|wk|m|q)"
_NUMBER = r"(?P<number>\d\d?)"
_FORMS = (
    re.compile(rf"{_YEAR}[-_/ ]?{_LETTER}[- ]?{_NUMBER}", re.IGNORECASE),
    re.compile(rf"{_LETTER} ?{_NUMBER}[-_/ ]{_YEAR}", re.IGNORECASE),
    re.compile(rf"{_YEAR}(?P<letter>[-_/]?){_NUMBER}"),
)
_DAY_CODE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_NAMED_KINDS = {"weeks": r"week|\bwk\b|ww|mmwr", "months": r"month|mm\b|\bym\b", "quarters": r"quarter|qtr|yq\b"}


def _iso_week(year: int, number: int) -> date:
    return date.fromisocalendar(year, number, 1)


def _mmwr_week(year: int, number: int) -> date:
    """The CDC's epidemiological weeks begin on a Sunday, and the first is the one that holds 4 January."""
    fourth = date(year, 1, 4)
    sunday = fourth - timedelta(days=fourth.isoweekday() % 7) + timedelta(weeks=number - 1)
    if (sunday + timedelta(days=3)).year != year:
        raise ValueError("The year has no such week.")
    return sunday


class Calendar(NamedTuple):
    name: str
    unit: str
    first_day: Callable[[int, int], date]  # of a year and a period's number in it; ValueError if there is none


_ISO_WEEKS = Calendar("ISO weeks", "weeks", _iso_week)
_MMWR_WEEKS = Calendar("epidemiological (MMWR) weeks", "weeks", _mmwr_week)
_MONTHS = Calendar("months", "months", lambda year, number: date(year, number, 1))
_QUARTERS = Calendar("quarters", "quarters", lambda year, number: date(year, 3 * number - 2, 1))
_DAYS = Calendar("days", "days", lambda year, number: date(year, number // 100, number % 100))


class _Code(NamedTuple):
    year: int
    number: int
    letter: str  # "w", "m" or "q"; or the mark between the year and the number, if any


def _parsed(cell: Any) -> _Code | None:
    text = str(cell).strip().removesuffix(".0")
    if _DAY_CODE.fullmatch(text):
        return _Code(int(text[:4]), int(text[4:]), "d")
    for form in _FORMS:
        if (match := form.fullmatch(text)) and int(match["number"]) > 0:
            letter = match["letter"].lower()
            return _Code(int(match["year"]), int(match["number"]), "w" if "w" in letter else letter)
    return None


def _first_day(calendar: Calendar, code: _Code | None) -> date | None:
    try:
        return None if code is None else calendar.first_day(code.year, code.number)
    except ValueError:
        return None


def _kind(name: str, cells: Sequence[str], codes: Sequence[_Code], counted: bool) -> str | None:
    """The unit of the periods; None where the values may as well be plain numbers, or are dates already."""
    letters = {code.letter for code in codes}
    by_letter = {"w": "weeks", "m": "months", "q": "quarters"}
    if len(letters) > 1:
        return None
    if letters <= set(by_letter):
        return by_letter[codes[0].letter]
    named = next((kind for kind, pattern in _NAMED_KINDS.items() if re.search(pattern, words(name))), None)
    if letters == {"d"}:
        return "days" if counted or re.search(r"date|day|ymd|mmdd", words(name)) else None
    highest = max(code.number for code in codes)
    if letters == {"-"} and highest <= 12 and named in (None, "months"):
        return None  # 2019-01 is a date
    digits = {len(cell.removesuffix(".0")) for cell in cells}
    if letters == {""} and digits != {6} and not (digits == {5} and named == "quarters"):
        return None
    if named is not None or highest > 53:
        return named if highest <= 53 else None
    crosses_a_year = len({code.year for code in codes}) > 1
    if not crosses_a_year or not (counted or "period" in words(name) or "date" in words(name)):
        return None
    return "quarters" if highest == 4 else "months" if highest <= 12 else "weeks"


def _week_calendar(name: str, codes: Sequence[_Code]) -> Calendar:
    """The two calendars give a 53rd week to different years. The one that the codes fit best wins, or else the name."""

    def misfit(calendar: Calendar) -> tuple[int, int]:
        days = [_first_day(calendar, code) for code in codes]
        known = [day for day in days if day is not None] or [date.min]
        return days.count(None), (max(known) - min(known)).days // 7

    epidemiological = re.search(r"epi|mmwr|cdc", words(name)) is not None
    return min([_MMWR_WEEKS, _ISO_WEEKS] if epidemiological else [_ISO_WEEKS, _MMWR_WEEKS], key=misfit)


def calendar_of(table: Table, name: str, counted: bool) -> Calendar | None:
    """The calendar of a column that holds codes of periods. ``counted`` says that each row has a count."""
    column = table.frame[name]
    if column.dtype.kind in "bmM" or not all(map(_parsed, filter(None, as_text(column.iloc[:20])))):
        return None
    cells = [cell for cell in as_text(column.drop_duplicates()) if cell]
    codes = [code for code in map(_parsed, cells) if code is not None]
    if not codes or (len(codes) < len(cells) and column.dtype.kind in "iuf"):
        return None
    kind = _kind(name, cells, codes, counted)
    if kind == "weeks":
        return _week_calendar(name, codes)
    return {"days": _DAYS, "months": _MONTHS, "quarters": _QUARTERS, None: None}[kind]


def _with_dates(table: Table, name: str, calendar: Calendar) -> Table:
    """The table with the first day of each period in place of its code."""
    text = as_text(table.frame[name])
    index, cells = pd.factorize(text)
    days = pd.to_datetime([_first_day(calendar, _parsed(cell)) for cell in cells])[index]
    unread = np.asarray(days.isna()) & (text != "").to_numpy()
    if unread.any():
        refuse_cell(table, name, unread, f"The other rows are codes of {calendar.name}, and that is none: correct it.")
    note = f"Column {name!r} was read as codes of {calendar.name}; if it holds plain numbers, give `origin=0`."
    return replace(table.with_column(name, pd.Series(days, table.frame.index)), notes=[*table.notes, note])


def coded_first_day(cell: Any, name: str = "") -> tuple[date, str] | None:
    """The first day of the period that one code names, and that kind of period; None if the cell is no such code."""
    code = _parsed(cell)
    if code is None or code.letter == "d":
        return None
    named = next((kind for kind, pattern in _NAMED_KINDS.items() if re.search(pattern, words(name))), "months")
    kind = {"w": "weeks", "m": "months", "q": "quarters"}.get(code.letter, named)
    day = _first_day({"weeks": _ISO_WEEKS, "months": _MONTHS, "quarters": _QUARTERS}[kind], code)
    return None if day is None else (day, kind.removesuffix("s"))


def _as_date(value: Any, calendar: Calendar) -> Any:
    """The first day of the period, if the value of an option is such a code; any other value as it is."""
    day = _first_day(calendar, _parsed(value))
    is_iso_date = calendar.unit != "weeks" and re.fullmatch(r"\d{4}-\d\d", str(value))
    return value if day is None or is_iso_date else day.isoformat()


class Dates(NamedTuple):
    """The options of ``read_events`` that may be dates, numbers or codes."""

    origin: Any
    end: Any
    cut_off: Any


class Decoded(NamedTuple):
    table: Table
    dates: Dates
    unit: str | None
    calendar: Calendar | None = None


def read_period_codes(table: Table, names: Sequence[str], counted: bool, dates: Dates, unit: str | None) -> Decoded:
    """The table and the options with dates for codes, if all these columns hold codes of one calendar.

    The default unit of time is then the period. An origin that is a plain number keeps the columns as numbers.
    """
    calendars = {calendar_of(table, name, counted) for name in names}
    calendar = calendars.pop() if len(calendars) == 1 else None
    if calendar is None or is_numeral(str(_as_date(dates.origin, calendar))):
        return Decoded(table, dates, unit)
    for name in names:
        table = _with_dates(table, name, calendar)
    return Decoded(table, Dates(*(_as_date(value, calendar) for value in dates)), unit or calendar.unit, calendar)
