"""Weeks, months and quarters: cells that name one, dates that stand for one, and the run of them that data cover."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._dates import looks_like_date
from .._period_codes import coded_first_day
from .._table import Table
from .._values import as_text

KINDS = ("week", "month", "quarter")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_FORMS = (
    re.compile(rf"{_NAME}[ \-/,']*(?P<year>(19|20)?\d\d)"),
    re.compile(rf"(?P<year>(19|20)\d\d)[ \-/]*{_NAME}"),
    re.compile(r"(?P<month>0?[1-9]|1[0-2])[-/](?P<year>(19|20)\d\d)"),
)
_LATEST_SHORT_YEAR = 69
_FEWEST_ALIKE = {"week": 6, "month": 4, "quarter": 4}  # distinct dates, for their likeness to be no chance
_ONE_DAY = pd.Timedelta(days=1)


def named_period(cell: Any, column: str = "") -> tuple[date, str] | None:
    """The first day and the kind of the period that a cell such as ``2023-04``, ``Apr 23`` or ``2023-W05`` names."""
    text = str(cell).strip().casefold()
    for form in _FORMS:
        if match := form.fullmatch(text):
            month = int(match["month"]) if match["month"].isdigit() else _MONTHS.index(match["month"]) + 1
            year = int(match["year"])
            year += 0 if year > 99 else 2000 if year <= _LATEST_SHORT_YEAR else 1900
            return date(year, month, 1), "month"
    return coded_first_day(text, column)


def with_named_periods(table: Table, names: Sequence[str]) -> Table:
    """The table with first days in those of these columns that name periods. It remembers their kind."""
    for name in names:
        column = table.frame[name]
        if column.dtype.kind in "bmM" or not all(named_period(cell, name) for cell in _filled(column.iloc[:20])):
            continue
        index, cells = pd.factorize(column, use_na_sentinel=False)
        text = as_text(pd.Series(cells, dtype=object))
        found = [named_period(cell, name) for cell in text]
        kinds = {period[1] for period in found if period}
        are_others_words = all(period or not re.search(r"\d", cell) for period, cell in zip(found, text, strict=True))
        if len(kinds) == 1 and are_others_words:
            days = [period[0].isoformat() if period else cell for period, cell in zip(found, text, strict=True)]
            table = table.with_column(name, pd.Series(np.array(days, object)[index], dtype=object))
            table = replace(table, periods={**table.periods, name: kinds.pop()})
    return table


def _filled(column: pd.Series) -> list[str]:
    return [cell for cell in as_text(column) if re.search(r"\d", cell)]


def is_dated(text: str, column: str = "") -> bool:
    """Whether one cell holds a date, or names a period."""
    return looks_like_date(text) or named_period(text, column) is not None


def apparent_period(moments: pd.Series, fewest: int | None = None) -> str | None:
    """The longest kind of period in which all these dates have the same place, if they are enough to show it."""
    days = pd.DatetimeIndex(moments.dropna().unique())
    if days.empty or (days != days.normalize()).any():
        return None
    is_monthly = days.day.nunique() == 1 or days.is_month_end.all()
    alike = {
        "quarter": is_monthly and (days.month % 3).nunique() == 1,
        "month": is_monthly,
        "week": days.day_of_week.nunique() == 1,
    }
    return next((kind for kind in alike if alike[kind] and days.size >= (fewest or _FEWEST_ALIKE[kind])), None)


class Calendar(NamedTuple):
    """Successive periods."""

    kind: str
    edges: pd.DatetimeIndex

    @classmethod
    def covering(cls, kind: str, first: pd.Timestamp, last: pd.Timestamp) -> "Calendar":
        """The periods from that of the ``first`` date to that of the ``last``. Weeks begin on the day of the first."""
        months = 3 if kind == "quarter" else 1
        step = pd.DateOffset(weeks=1) if kind == "week" else pd.DateOffset(months=months)
        begin = first.normalize()
        begin = begin if kind == "week" else begin.replace(month=begin.month - (begin.month - 1) % months, day=1)
        return cls(kind, pd.date_range(begin, last + step, freq=step))

    def number(self, moments: Any) -> np.ndarray:
        """The period of each date."""
        return (
            np.searchsorted(self.edges.to_numpy("datetime64[us]"), np.asarray(moments, "datetime64[us]"), "right") - 1
        )

    def last_day(self, moment: pd.Timestamp) -> pd.Timestamp:
        """That of the date's period."""
        return self.edges[self.number(moment) + 1] - _ONE_DAY

    def share_through(self, day: pd.Timestamp) -> float:
        """How much of its period has passed at the end of this day."""
        number = self.number(day)
        return (day.normalize() + _ONE_DAY - self.edges[number]) / (self.edges[number + 1] - self.edges[number])


def last_day_of(kind: str, first_day: Any) -> pd.Timestamp:
    day = pd.Timestamp(first_day)
    return Calendar.covering(kind, day, day).last_day(day)


def as_cut_off(value: Any, has_periods: bool) -> Any:
    """The argument ``cut_off``, where one that names a period stands for its last day.

    Beside dates that are days, ``2024-02`` is a date too, and is the first of the month.
    """
    is_a_date = not has_periods and re.fullmatch(r"\d{4}-\d\d", str(value).strip())
    period = None if value is None or is_a_date else named_period(value)
    return value if period is None else last_day_of(period[1], period[0]).date().isoformat()
