"""Periods of the calendar, for data that bring none of their own. Times count from the beginning of 1970."""

from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._moments import as_moment, as_number
from ..readers.field._service import length_of_time

_FREQUENCIES = {"day": "D", "week": "W-MON", "month": "MS", "quarter": "QS"}
_MOST_PERIODS = 100_000
_ROUNDING = 1e-9


def whole_periods(period: Any, first: float, last: float, unit: str | None, is_dated: bool) -> np.ndarray:
    """The edges of the periods from the one that holds ``first`` to the last one that has ended by ``last``."""
    if period is None:
        raise InputError("The data are not counts per period. Say how often to look, with a `period` such as week.")
    if isinstance(period, str) and period in _FREQUENCIES:
        if not is_dated:
            raise InputError(f"The data have no dates, so `period` cannot be a {period}. Give a length of time.")
        offset = pd.tseries.frequencies.to_offset(_FREQUENCIES[period])
        began = offset.rollback(pd.Timestamp(as_moment(first, str(unit))).normalize())
        edges = as_number(pd.date_range(began, as_moment(last, str(unit)), freq=offset), str(unit))
    elif isinstance(period, str) and period.isalpha():
        raise InputError(f"`period` is {period!r}. Give one of {', '.join(_FREQUENCIES)}, or a length of time.")
    else:
        length = length_of_time("period", period, unit)
        if (last - first) / length > _MOST_PERIODS:
            raise InputError(f"That makes over {_MOST_PERIODS:,} periods. Give a longer `period`.")
        edges = length * np.arange(np.floor(first / length + _ROUNDING), np.floor(last / length + _ROUNDING) + 1)
    if edges.size < 2:
        raise InputError("The data do not hold one whole period yet. Wait for more, or give a shorter `period`.")
    return edges
