"""The steps on the rows of units in the field, in their order."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ...data._errors import InputError
from ...data._lifetimes import Lifetimes
from ...data._warnings import Code
from .. import _meanings as meanings
from .._spells import AtRisk
from .._table import Table
from . import _reports as reports, _service as service
from ._calendar import with_named_periods
from ._ledger import Ledger


def with_periods_as_dates(table: Table, given: Mapping[str, Any], reported: str | None) -> Table:
    """The table with first days in the columns of the start, the stop and the report, if those name periods.

    Numbers such as 202304 do so only in a column whose name says that it holds periods.
    """
    if given["time"] is not None:
        return table
    named = [table.find(role, name) for role, name in (("start", given["start"]), ("stop", given["stop"])) if name]
    named += filter(None, [table.find("reported", reported)])
    usual = (meanings.START, meanings.STOP, meanings.SOLD, meanings.RETURNED, meanings.REPORTED)

    def may_name_periods(name: str) -> bool:
        if name not in named and not any(meaning.fits(name) for meaning in usual):
            return False
        is_numeric = table.frame[name].dtype.kind in "iuf"
        return not is_numeric or bool(table.frame[name].dropna().between(190001, 209953).all())

    return with_named_periods(table, list(filter(may_name_periods, table.frame.columns)))


def in_the_field(
    table: Table,
    columns: Mapping[str, str],
    in_service: dict[str, str],
    times: AtRisk,
    data: Lifetimes,
    asked: service.Asked,
    ledger: Ledger | None,
) -> tuple[Lifetimes, dict[str, str]]:
    """The data with their clocks, and with only the exposure in which a failure would be on file.

    With them come those of the columns ``in_service`` that were used. Dates of reports that were found by their name
    alone are left out, with a warning, if no lag can be learnt from them.
    """
    earlier_notes = len(table.notes)
    try:
        return _steps(table, {**columns, **in_service}, times, data, asked, ledger), in_service
    except InputError as error:
        if asked.reported is not None or "reported" not in in_service:
            raise
        obstacle = str(error)
    del table.notes[earlier_notes:]
    others = {role: name for role, name in in_service.items() if role != "reported"}
    data = _steps(table, {**columns, **others}, times, data, asked, ledger)
    table.caution(
        Code.REPORTING_LAG,
        f"No lag was learnt from {in_service['reported']!r}, so recent failures may be missing and the hazard too low."
        f" {obstacle}",
    )
    return data, others


def _steps(
    table: Table,
    columns: Mapping[str, str],
    times: AtRisk,
    data: Lifetimes,
    asked: service.Asked,
    ledger: Ledger | None,
) -> Lifetimes:
    has_lag = "reported" in columns or asked.lag is not None
    if has_lag:
        reports.check_rows_for_lag(columns, asked.lag, data)
    if "reported" in columns:
        data = reports.as_on_file(table, columns, pd.Timestamp(times.today), data, times)
    data = service.with_clocks(table, columns, times, data)
    data = service.without_flagged(table, columns.get("dead_on_arrival"), data)

    kind = service.period_of_dates(table, columns, asked.dated_by, data)
    periods = None if kind is None else service.on_periods(table, columns, kind, times, data, asked, ledger)
    if periods is None:
        data = service.without_failures_at_zero(data, asked.dead_on_arrival)
    else:
        data = periods.data._labelled(today=periods.today.isoformat())
    if has_lag:
        data = reports.with_lag(table, columns, asked.lag, times, data, periods)
    return service.with_warranty(table, data, asked.warranty, ledger)
