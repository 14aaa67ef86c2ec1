"""What both readers share: opening a table, columns of times, and the notes on what was read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError, one_of
from ..data._units import SECONDS
from . import _values as values
from ._files import load_table
from ._table import Table, unit_in_name


def open_table(
    source: Any, wanted: list[str], sheet: Any, encoding: Any, delimiter: Any, decimal: Any, date_order: Any
) -> Table:
    for name, value, choices in (("decimal", decimal, (".", ",")), ("date_order", date_order, ("dmy", "mdy"))):
        if value is not None:
            one_of(name, value, choices)
    table = load_table(source, wanted, sheet, encoding, delimiter)
    if table.frame.empty:
        raise InputError("The table has no rows of data. Give one with a column of times.")
    return table


def notes(table: Table, used: Sequence[tuple[str, str]]) -> tuple[str, ...]:
    unused = [name for name in table.frame.columns if name not in {name for _, name in used}]
    return (*table.notes, *([f"Columns not used: {', '.join(unused[:20])}."] if unused else []))


def time_unit(unit: str | None) -> str:
    return one_of("unit", f"{unit.casefold().removesuffix('s')}s" if unit else "days", tuple(SECONDS))


def durations(table: Table, name: str, unit: str | None, decimal: str | None) -> tuple[np.ndarray, str | None]:
    if values.holds_dates(table.frame[name]):
        raise InputError(f"Column {name!r} holds dates. Give `start` and `stop`, or use `read_events` for a log.")
    if (seconds := values.seconds(table, name)) is not None:
        return seconds / SECONDS[time_unit(unit)], time_unit(unit)
    hinted = unit_in_name(name).removesuffix("s") + "s"
    return values.numbers(table, name, decimal), unit or (hinted if hinted in (*SECONDS, "cycles") else None)


def elapsed(moments: Any, start: Any, unit: str) -> np.ndarray:
    return pd.Series(moments - start).dt.total_seconds().to_numpy(float, na_value=np.nan) / SECONDS[unit]


def one_date(name: str, value: Any, order: str | None) -> pd.Timestamp:
    return values.dates(Table(pd.DataFrame({name: [str(value)]}, index=[name]), "The"), [name], order)[0].iloc[0]
