"""A table of sales and one of returns, as Weibull++ keeps them. They match by serial number or date of sale."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...data._errors import InputError
from .. import _meanings as meanings, _values as values
from .._dates import dates, holds_dates
from .._search import only
from .._table import Table, plain_name
from ._calendar import Calendar, apparent_period, with_named_periods
from ._chart import as_chart, counts_in, read_chart
from ._ledger import COUNT, DEAD, REPORTED, RETURNED, SOLD, Ledger


def read_two_tables(sales: Table, returns: Table, start: str | None, stop: str | None) -> Ledger:
    """``start`` and ``stop`` are the columns of the dates of sale and of return, if the user named them."""
    sales = _with_dates(sales, start)
    sold_on = sales.find("start", start) or _dated(sales, "start", meanings.SOLD, "sales", set())
    units = _counts_column(sales, meanings.UNITS_SOLD, {sold_on})
    frame = sales.frame.drop(columns=[sold_on, *filter(None, [units])])
    frame = frame.assign(**{SOLD: dates(sales, [sold_on], sales.date_order)[0], COUNT: _counts(sales, units)})

    chart = as_chart(returns) if stop is None else None
    if chart is not None:
        ledger = read_chart(chart, needs_shipments=False)
    else:
        ledger = _listed_returns(_with_dates(returns, stop), sales, frame, sold_on, stop)
    shared = [name for name in frame if name in ledger.returns and name not in (SOLD, COUNT)]
    kept = [name for name in (SOLD, RETURNED, REPORTED, COUNT, DEAD) if name in ledger.returns]
    period = ledger.period or sales.periods.get(sold_on)
    returned = ledger.returns[[*shared, *kept]]
    frame = frame[[*shared, SOLD, COUNT]]
    if kind := period or apparent_period(frame[SOLD]):  # the returns may give the day of sale
        calendar = Calendar.covering(kind, frame[SOLD].min(), frame[SOLD].max())

        def first_days(moments: pd.Series) -> pd.Series:
            number = calendar.number(moments)
            is_inside = (number >= 0) & (number < calendar.edges.size)
            return moments.mask(is_inside, calendar.edges[number * is_inside].to_numpy(moments.dtype))

        if period or not returned[SOLD].isin(frame[SOLD]).all():
            period = kind
            frame, returned = (one.assign(**{SOLD: first_days(one[SOLD])}) for one in (frame, returned))

    left_out = [*sales.others({sold_on, units, *shared}), *(name for name in ledger.returns if name not in returned)]
    notes = [*sales.notes, *ledger.table.notes]
    notes += [f"Columns not used in matching sales with returns: {', '.join(left_out[:20])}."] * bool(left_out)
    return ledger._replace(table=replace(sales, notes=notes), sales=frame, returns=returned, period=period)


def _with_dates(table: Table, given: str | None) -> Table:
    """The table with first days in each column of periods that could be a date of sale or of return."""
    telling = (meanings.SOLD, meanings.RETURNED, meanings.REPORTED, meanings.PERIOD, meanings.EPOCH)
    named = [name for name in table.frame if name == given or any(meaning.fits(name) for meaning in telling)]
    are_text = [name for name in table.frame if table.frame[name].dtype.kind not in "iuf"]
    return with_named_periods(table, list(dict.fromkeys([*named, *are_text])))


def _dated(table: Table, role: str, meaning: meanings.Meaning, which: str, taken: set[str | None]) -> str:
    """The column of dates with this meaning, or else the only one."""
    dated = [name for name in table.others(taken) if holds_dates(table.frame[name])]
    found = only(role, meaning.among(dated) or dated)
    if found is None:
        raise InputError(f"The table of {which} has no column of dates. Give `{role}` one of: {table.listing()}.")
    return found


def _counts_column(table: Table, meaning: meanings.Meaning, taken: set[str | None]) -> str | None:
    numeric = [name for name in table.others(taken) if values.numbers_of(table, name) is not None]
    named = meaning.among(numeric) or meanings.COUNT.among(numeric) or meanings.MAYBE_COUNT.among(numeric)
    if len(named) > 1:
        raise InputError(f"Columns {named[0]!r} and {named[1]!r} could each count the units. Name one in `ignore`.")
    return next(iter(named), None)


def _counts(table: Table, name: str | None) -> np.ndarray:
    if name is None:
        return np.ones(len(table.frame))
    found = counts_in(table, name)
    if np.isnan(found).any():
        values.refuse_cell(table, name, np.isnan(found), "Give the number of units, or 0.")
    return found


def _listed_returns(returns: Table, sales: Table, sold: pd.DataFrame, sold_on: str, stop: str | None) -> Ledger:
    """The returns of a table with a row for each unit, or for each group of like ones."""
    dated = [name for name in returns.frame if holds_dates(returns.frame[name])]
    as_in_sales = [name for name in dated if plain_name(name) == plain_name(sold_on)]
    own_sale = only("start", meanings.SOLD.among(dated) or (as_in_sales if len(dated) > 1 else []))
    reported = only("reported", meanings.REPORTED.among(dated)) if len(dated) > 1 + bool(own_sale) else None
    returned_on = returns.find("stop", stop) or _dated(
        returns, "stop", meanings.RETURNED, "returns", {own_sale, reported}
    )
    units = _counts_column(returns, meanings.UNITS_RETURNED, set(dated))
    dead = next(iter(meanings.DEAD_ON_ARRIVAL.among(returns.frame.columns)), None)
    roles = {role: name for role, name in ((SOLD, own_sale), (RETURNED, returned_on), (REPORTED, reported)) if name}

    frame = returns.frame.drop(columns=[*roles.values(), *filter(None, [units, dead])])
    frame = frame.assign(**dict(zip(roles, dates(returns, list(roles.values()), returns.date_order), strict=True)))
    frame[COUNT] = _counts(returns, units)
    if dead is not None:
        frame[DEAD] = values.yes_or_no(returns, dead, empty_is_no=True)
    serial = next((name for name in meanings.ID.among(sold.columns) if name in frame), None)
    if serial is not None:
        frame = _by_serial_number(returns, frame, sales, sold, serial)
    elif own_sale is None:
        raise InputError(
            "The returns say neither when each unit was sold, nor its serial number. Add a column with either, named as"
            " in the table of sales."
        )
    return Ledger(returns, sold, frame, returns.periods.get(returned_on))


def _by_serial_number(
    returns: Table, frame: pd.DataFrame, sales: Table, sold: pd.DataFrame, serial: str
) -> pd.DataFrame:
    """Each unit's first return, with all that the sales say of that unit."""
    known = pd.Index(values.as_text(sold[serial]).str.removesuffix(".0"))
    if known.has_duplicates:
        values.refuse_cell(sales, serial, known.duplicated(), "That unit was sold twice: correct or remove the row.")
    row = known.get_indexer(values.as_text(frame[serial]).str.removesuffix(".0"))
    if (row < 0).any():
        values.refuse_cell(returns, serial, row < 0, "The sales do not list that unit: add it, or remove the row.")
    frame = frame.assign(**{name: sold[name].to_numpy()[row] for name in sold if name != COUNT})
    frame = frame.sort_values(RETURNED, kind="stable")
    if (again := frame.duplicated(serial)).any():
        returns.notes.append(f"{again.sum():,} later returns of a unit were left out; only its first counts.")
    return frame[~again]
