"""Sales and returns that are kept apart, joined into one table with a row for each group of like units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data._errors import InputError
from .._table import Table

# The columns of that table.
SOLD = "sold"
RETURNED = "returned"
REPORTED = "reported"
COUNT = "count"
DEAD = "dead on arrival"


class Ledger(NamedTuple):
    """Both frames have the columns ``SOLD`` and ``COUNT``. Any further one of the sales is one of the returns too."""

    table: Table  # from which they came
    sales: pd.DataFrame
    returns: pd.DataFrame
    period: str | None = None  # to which the dates are known, if the tables say so
    cut_off: pd.Timestamp | None = None
    first_share: float | None = None  # of the period of sale, which a unit spends in service: if that is sure
    usual_first_share: float | None = None  # and if it is only likely
    periods_followed: float | None = None  # the age past which no return is listed

    def joined(self) -> Table:
        """The returns, and for each row of sales the units that are left."""
        keys = [name for name in self.sales if name != COUNT]
        sold = self.sales.groupby(keys, dropna=False, sort=False, observed=True)[COUNT].sum()
        both = pd.concat([self.sales, self.returns[[*keys, COUNT]].assign(**{COUNT: -self.returns[COUNT]})])
        left = both.groupby(keys, dropna=False, sort=False, observed=True)[COUNT].sum()
        if (short := np.flatnonzero(left < 0)).size:
            shipped = sold.iloc[short[0]] if short[0] < sold.size else 0.0
            date = left.index.get_level_values(SOLD)[short[0]].date()
            raise InputError(
                f"Of the units sold on {date}, {shipped - left.iloc[short[0]]:,.0f} were returned, but the sales list"
                f" {shipped:,.0f}. Correct the sales or the returns."
            )
        in_service = left[left > 0].reset_index().assign(**({DEAD: 0} if DEAD in self.returns else {}))
        frame = pd.concat([self.returns, in_service], ignore_index=True)
        frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
        periods = dict.fromkeys((SOLD, RETURNED), self.period) if self.period else {}
        note = f"Of {sold.sum():,.0f} units sold, {self.returns[COUNT].sum():,.0f} were returned."
        notes = [*self.table.notes, note]
        return replace(
            self.table, frame=frame, row_word="Joined row", notes=notes, periods=periods, codes={}, uncomputed={}
        )
