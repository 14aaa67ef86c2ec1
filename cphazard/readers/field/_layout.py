"""Charts, and sales beside returns, turned into the usual table: a start, a stop and a count."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

from ...data._errors import InputError
from .. import _meanings as meanings
from .._columns import listed, narrowed, whole_table
from .._table import Table
from .._workbook import SeveralSheetsError
from ._chart import as_chart, read_chart
from ._ledger import COUNT, RETURNED, SOLD, Ledger
from ._two_tables import read_two_tables

_OF_SALES = (*meanings.SOLD.names, *meanings.UNITS_SOLD.names)
_OF_RETURNS = (*meanings.RETURNED.names, *meanings.UNITS_RETURNED.names)
_FEWEST_COLUMNS = 3  # of returns, for a table to be taken as a chart unasked
_ROLES_OF_A_ROW = ("time", "event", "entry", "weight", "sampling_weight", "id", "running", "lower", "upper", "kind")


class Sources(NamedTuple):
    """The readers' arguments that say where the rows are."""

    source: Any
    sheet: Any
    returns: Any
    nevada: bool | None
    where: Any
    ignore: Any


class Opened(NamedTuple):
    table: Table
    ledger: Ledger | None = None


def opened(sources: Sources, given: dict[str, Any], wanted: list[str], options: dict[str, Any]) -> Opened:
    """The table of rows. If it was made from a chart or from two tables, the roles in ``given`` are filled in."""

    def table_of(source: Any, sheet: Any, wanted: Any) -> Table:
        return whole_table(source, list(wanted), sheet=sheet, **options)

    has_roles = any(given[role] is not None for role in _ROLES_OF_A_ROW)
    if has_roles and (sources.returns is not None or sources.nevada):
        role = next(role for role in _ROLES_OF_A_ROW if given[role] is not None)
        raise InputError(f"The sales and the returns say how long each unit was followed. Leave out `{role}`.")
    if sources.returns is None:
        try:
            table = table_of(sources.source, sources.sheet, wanted)
        except SeveralSheetsError as several:
            sheets = None if has_roles else _sheets_of_sales_and_returns(several.titles)
            if sheets is None:
                raise
            sources = sources._replace(sheet=sheets[0], returns=sheets[1])
    if sources.returns is not None:
        ledger = _of_two_tables(sources, given, table_of)
    elif sources.nevada or (
        sources.nevada is None and _could_be_chart(table, given) and as_chart(table, _FEWEST_COLUMNS)
    ):
        ledger = read_chart(narrowed(_needed_chart(table), [], None, sources.ignore))
    else:
        return Opened(narrowed(table, wanted, sources.where, sources.ignore))
    given.update(start=SOLD, stop=RETURNED, weight=COUNT, event=False)
    return Opened(narrowed(ledger.joined(), wanted, sources.where, None), ledger)


def _could_be_chart(table: Table, given: dict[str, Any]) -> bool:
    has_roles = any(given[role] is not None for role in (*_ROLES_OF_A_ROW, "start", "stop"))
    return not has_roles and not meanings.TIME.among(table.frame.columns)


def _needed_chart(table: Table) -> Table:
    if (chart := as_chart(table)) is None:
        raise InputError(
            "The table is no Nevada chart. That has a column of periods with their years, one of units shipped, and"
            " across the top the periods of return or the months in service. For a list of sales, give `returns` too."
        )
    return chart


def _sheets_of_sales_and_returns(titles: list[str]) -> tuple[str, str] | None:
    sales = [title for title in titles if meanings.SOLD.fits(title.removesuffix(" Data").removesuffix(" data"))]
    returns = [title for title in titles if meanings.RETURNED.fits(title.removesuffix(" Data").removesuffix(" data"))]
    return (sales[0], returns[0]) if len(sales) == len(returns) == 1 else None


def _of_two_tables(sources: Sources, given: dict[str, Any], table_of: Callable[..., Table]) -> Ledger:
    """``returns`` is a source of its own; or else, if no file has that name, a sheet of the same workbook."""
    is_sheet = isinstance(sources.returns, str | int) and not os.path.exists(os.path.expanduser(str(sources.returns)))
    is_sheet = is_sheet and str(sources.source).casefold().endswith((".xlsx", ".xlsm"))
    sheet = sources.sheet
    if is_sheet and sheet is None:
        try:
            table_of(sources.source, None, ())
        except SeveralSheetsError as several:
            others = [title for title in several.titles if title.casefold() != str(sources.returns).casefold()]
            sheet = others[0] if len(others) == 1 else None
    sales = table_of(sources.source, sheet, _OF_SALES)
    returns = table_of(*((sources.source, sources.returns) if is_sheet else (sources.returns, None)), _OF_RETURNS)
    ignored = listed(sources.ignore)
    sales, returns = (
        narrowed(one, [], None, [name for name in ignored if name in one.frame]) for one in (sales, returns)
    )
    return read_two_tables(sales, returns, given["start"], given["stop"])
