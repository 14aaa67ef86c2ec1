"""Nevada charts: a row for each period's shipments, and their returns in a triangle."""

import contextlib
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data._errors import InputError
from .. import _meanings as meanings, _values as values
from .._dates import dates
from .._table import Table, name_columns, plain_name
from ._calendar import Calendar, apparent_period, is_dated, named_period, with_named_periods
from ._ledger import COUNT, DEAD, RETURNED, SOLD, Ledger

_AGE = re.compile(r"(?:(?:mis|mos|m|w|wk|months?|weeks?|age) ?)?(\d{1,3})(?: ?(?:mis|mos|m|w|months?|weeks?))?")
_TOTAL = re.compile(r"(grand |sub ?)?(totals?|sum)\b.*|all")
_HEADER_LINES = 30
_CLEAR_SHORTFALL = 3.0  # in standard errors


class _Top(NamedTuple):
    """The columns of returns."""

    names: list[str]
    days: list[pd.Timestamp] | None  # if they are dated
    first_age: int | None  # if they count periods of service: from 0 or from 1


def as_chart(table: Table, fewest_columns: int = 2) -> Table | None:
    """The table under the line that names so many periods across the top; None if there is no such line."""
    if table.frame.shape[1] <= fewest_columns:
        return None
    lines = [list(cells) for cells in table.frame.iloc[:_HEADER_LINES].itertuples(index=False)]
    has_own_header = not all(name.strip().isdigit() for name in table.frame.columns)
    for line, cells in enumerate([list(table.frame.columns) * has_own_header, *lines]):
        headings = list(map(_heading, cells))
        across = _across(headings[1:])
        # A line of the triangle itself begins with its period.
        if len(across) < fewest_columns or any(is_dated(text) for text in headings[: headings.index(across[0], 1)]):
            continue
        names = [text or f"column {number}" for number, text in enumerate(headings, 1)]
        frame = table.frame.iloc[line:].set_axis(name_columns(names), axis=1)
        chart = replace(
            table, frame=frame.drop(columns=[n for n in frame if n.startswith("column ") and frame[n].isna().all()])
        )
        if _cohort_column(chart) is not None:
            return chart
    return None


def _across(names: list[str]) -> list[str]:
    """The headings that name periods of return; or else those that count the periods of service."""
    dated = [name for name in names if is_dated(name)]
    if len(dated) >= 2:
        return dated
    aged = [name for name in names if _age(name) is not None]
    ages = list(map(_age, aged))
    return aged if ages in (list(range(len(ages))), list(range(1, len(ages) + 1))) else []


def _age(heading: str) -> int | None:
    match = _AGE.fullmatch(plain_name(heading))
    return None if match is None else int(match[1])


def _heading(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    return str(cell).strip().removesuffix(" 00:00:00").removesuffix(".0")


def _top(chart: Table, cohorts: str) -> _Top:
    names = _across(chart.others({cohorts}))
    if not is_dated(names[0]):
        return _Top(names, None, _age(names[0]))
    return _Top(names, _days(replace(chart, frame=pd.DataFrame({"periods": names})), "periods").tolist(), None)


def _days(table: Table, name: str) -> pd.Series:
    """A column of periods as their first days. Where day and month could be swapped, the day is the one that stays."""
    table = with_named_periods(table, [name])
    for order in () if table.date_order else ("dmy", "mdy"):
        with contextlib.suppress(InputError):
            if (found := dates(table, [name], order)[0]).dt.day.nunique() == 1:
                return found
    return dates(table, [name], table.date_order)[0]


def _cohort_column(chart: Table) -> str | None:
    """The first column that holds periods or dates."""
    for name in chart.frame.columns[:4]:
        cells = [cell for cell in values.as_text(chart.frame[name].iloc[:50]) if cell]
        if cells and np.mean([is_dated(cell, name) for cell in cells]) > 0.5:
            return str(name)
    return None


def _without_totals(chart: Table, cohorts: str) -> Table:
    labels = values.as_text(chart.frame[cohorts]).map(plain_name)
    is_total = labels.str.fullmatch(_TOTAL.pattern).to_numpy(bool)
    is_total = is_total | ((labels == "") & (np.arange(labels.size) == labels.size - 1)).to_numpy(bool)
    frame = chart.frame.drop(columns=[name for name in chart.frame if _TOTAL.fullmatch(plain_name(name))])
    is_blank = np.all([values.is_empty(chart, name) for name in chart.frame], axis=0)
    notes = ["The chart's totals were left out."] * bool(is_total.any() or frame.shape != chart.frame.shape)
    return replace(chart, frame=frame[~is_total & ~is_blank], notes=[*chart.notes, *notes])


def counts_in(table: Table, name: str) -> np.ndarray:
    """A column of numbers of units, with NaN where it is empty."""
    found = values.numbers(table, name, table.decimal)
    if (odd := (found < 0) | (found % 1 > 0) | np.isinf(found)).any():
        values.refuse_cell(table, name, odd, "It must be a whole number of units, and no rate or share: correct it.")
    return found


def _shipments_column(chart: Table, unused: list[str]) -> str | None:
    numeric = [name for name in unused if values.numbers_of(chart, name) is not None]
    named = meanings.UNITS_SOLD.among(numeric) or meanings.COUNT.among(numeric)
    if len(named or numeric) > 1:
        first, second = (named or numeric)[:2]
        raise InputError(f"Columns {first!r} and {second!r} could each hold the shipments. Name one in `ignore`.")
    return next(iter(named or numeric), None)


def read_chart(chart: Table, needs_shipments: bool = True) -> Ledger:
    """The sales and the returns that a chart holds. Its further columns describe the units of each row."""
    cohorts = str(_cohort_column(chart))
    chart = _without_totals(chart, cohorts)
    top = _top(chart, cohorts)
    sold = _days(chart, cohorts)
    kind = _kind(chart, cohorts, sold, top)
    unused = chart.others({cohorts, *top.names})
    dead = next(iter(meanings.DEAD_ON_ARRIVAL.among(unused)), None)
    shipments = _shipments_column(chart, [name for name in unused if name != dead])
    if shipments is None and needs_shipments:
        raise InputError(
            "The chart has no column of units shipped. Add one, or give the table of sales as the data and this one as"
            " `returns`."
        )

    counts = np.column_stack([counts_in(chart, name) for name in top.names])
    furthest = sold.max() + pd.Timedelta(days=92 * (len(top.names) + 1)) if top.days is None else max(top.days)
    calendar = Calendar.covering(kind, min([sold.min(), *(top.days or [])]), max(furthest, sold.max()))
    first = calendar.number(sold)
    sold = pd.Series(calendar.edges[first], sold.index)
    if top.days is not None:
        period = np.broadcast_to(calendar.number(top.days), counts.shape)
    else:
        period = first[:, None] + np.arange(counts.shape[1])
    for column, name in enumerate(top.names):
        if (early := (counts[:, column] > 0) & (period[:, column] < first)).any():
            values.refuse_cell(chart, name, early, "Those returns come before their shipment: correct the chart.")
    counts = _differenced(chart, np.where(period < first[:, None], np.nan, counts))
    shipped = np.zeros(len(sold)) if shipments is None else np.nan_to_num(counts_in(chart, shipments))

    sales = chart.frame[[name for name in unused if name not in (dead, shipments)]].assign(**{SOLD: sold})
    row, place = np.nonzero(counts > 0)
    returns = sales.iloc[row].assign(**{RETURNED: calendar.edges[period[row, place]], COUNT: counts[row, place]})
    if dead is not None:
        never_worked = sales.assign(**{RETURNED: sold, COUNT: counts_in(chart, dead), DEAD: 1})
        returns = pd.concat([returns.assign(**{DEAD: 0}), never_worked[never_worked[COUNT] > 0]])
    ledger = Ledger(chart, sales.assign(**{COUNT: shipped}), returns, kind)
    return _with_follow_up(ledger, calendar, top, counts, period, first)


def _kind(chart: Table, cohorts: str, sold: pd.Series, top: _Top) -> str:
    named = named_period(chart.frame[cohorts].iloc[0], cohorts)
    kind = named[1] if named else apparent_period(pd.Series([*sold, *(top.days or [])]), fewest=2)
    if kind is None:
        raise InputError(
            f"The dates of column {cohorts!r} and across the top are not weeks, months or quarters. Give each period"
            " one day, such as its first; or give each return a row, with `start` and `stop`."
        )
    return kind


def _differenced(chart: Table, counts: np.ndarray) -> np.ndarray:
    """The returns of each period, if the chart holds those so far. Chance would make some of so many steps go down."""
    steps = np.diff(counts, axis=1)
    if np.any(steps < 0) or np.sum(steps > 0) < 12:
        return counts
    chart.notes.append("No row of the chart ever falls, so its cells were read as running totals.")
    so_far = np.fmax.accumulate(np.nan_to_num(counts), axis=1)
    return np.where(np.isnan(counts), np.nan, np.diff(so_far, axis=1, prepend=0.0))


def _with_follow_up(
    ledger: Ledger, calendar: Calendar, top: _Top, counts: np.ndarray, period: np.ndarray, first: np.ndarray
) -> Ledger:
    """The ledger with what the chart's shape says of the time for which each cohort was followed."""
    is_filled = ~np.isnan(counts)
    # A chart by age that has no empty corner was filled up with zeros.
    is_seen = is_filled & (counts > 0) if top.days is None and is_filled.all() else is_filled
    if not is_seen.any():
        raise InputError("The chart holds no returns at all. Write 0 for each period that was watched.")
    shipped = ledger.sales[COUNT].to_numpy()
    last = period[is_seen].max()
    cut_off = calendar.last_day(calendar.edges[last])
    if top.days is not None:
        has_diagonal = (is_filled & (period == first[:, None])).any()
        return ledger._replace(cut_off=cut_off, first_share=None if has_diagonal else 0.0)
    if _last_diagonal_is_short(counts, shipped, period, last):
        ledger.table.notes.append(f"Each row's latest {calendar.kind} is short of returns, and counts as half over.")
        cut_off -= (cut_off - calendar.edges[last]) / 2
    usual_share = 1.0 if top.first_age == 1 else 0.5
    is_cut_short = period[:, -1].min() < last
    oldest_age = (counts.shape[1] - 1 + usual_share) if is_cut_short else None
    return ledger._replace(cut_off=cut_off.normalize(), usual_first_share=usual_share, periods_followed=oldest_age)


def _last_diagonal_is_short(counts: np.ndarray, shipped: np.ndarray, period: np.ndarray, last: int) -> bool:
    """Whether the latest cells have nearer half than all of the returns that earlier cohorts had at those ages."""
    is_earlier = period < last
    units = shipped @ is_earlier
    rate = np.nansum(counts * is_earlier, axis=0) / np.maximum(units, 1)
    is_compared = (period == last) & (units > 0)
    expected = shipped @ is_compared @ rate
    seen = np.nansum(counts * is_compared)
    return bool(seen < 0.72 * expected and expected - seen > _CLEAR_SHORTFALL * np.sqrt(expected))
