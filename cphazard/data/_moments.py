"""Dates as numbers: the time since the beginning of 1970. A start is in the unit of the times, and a cohort in days."""

from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from ._checks import numbers
from ._errors import InputError
from ._pytree import is_traced
from ._units import SECONDS

_ORIGIN = datetime(1970, 1, 1)


def as_number(moments: Any, unit: str) -> np.ndarray:
    return np.asarray(moments, "datetime64[us]").astype(np.int64) / (1e6 * SECONDS[unit])


def as_moment(number: float, unit: str) -> datetime:
    return _ORIGIN + timedelta(seconds=round(number * SECONDS[unit]))


def dates_or_numbers(name: str, values: Any, unit: str | None) -> tuple[Any, bool]:
    """The argument ``name`` as numbers, and whether it held dates."""
    if is_traced(values):
        return values, False
    given = np.asarray(values)
    are_dates = given.dtype.kind == "M" or (given.size > 0 and isinstance(given.flat[0], date))
    if are_dates and unit not in SECONDS:
        raise InputError(f"`{name}` holds dates, so the times need a `unit`. Give one, such as 'days'.")
    found = as_number(given, str(unit)) if are_dates else numbers(name, values)
    missing = np.isnat(np.asarray(given, "datetime64[us]")) if are_dates else ~np.isfinite(found)
    if missing.any():
        raise InputError(f"Row {missing.argmax() + 1} has no `{name}`. Give every row one.")
    return found, are_dates
