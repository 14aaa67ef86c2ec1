"""Signs in the rows themselves that they are not what they seem. Each becomes a warning of the fit."""

import re
from collections.abc import Mapping

import numpy as np

from ..data._lifetimes import Lifetimes
from ..data._warnings import Code
from ._table import Table

_LOG_CHANCE_OF_TRUNCATION = -6.0
_CHANCE_OF_ONE_OUTCOME = 0.01


def doubt_last_time(table: Table, columns: Mapping[str, str], data: Lifetimes) -> None:
    """A last time such as 9999 may be a code."""
    last = data.time.max()
    next_to_last = data.time[data.time < last].max(initial=0.0)
    if "time" in columns and re.fullmatch(r"9{3,}\.0", str(last)) and last > 3 * next_to_last > 0:
        table.caution(
            Code.TIME_CODE,
            f"Column {columns['time']!r} holds {last:.0f}, far past its other values. If that is a code for a time"
            " that is not known, correct those rows or leave them out with `where`.",
        )


def doubt_right_truncation(table: Table, data: Lifetimes, time_to_last_date: np.ndarray | None) -> None:
    """Dated rows that all end in an event may be only those units that had failed by the last date.

    In a complete cohort a late starter outlives that date as often as any unit lives so long. The chance that none
    does is the product of the shares of lifetimes that fit into each row's time. A truncated sample overstates those
    shares, so the test errs towards silence.
    """
    if time_to_last_date is None or np.any(data.event == 0) or data.id is not None:
        return
    shares = np.searchsorted(np.sort(data.time), time_to_last_date * (1 + 1e-12), "right") / data.time.size
    if np.log(shares).sum() < _LOG_CHANCE_OF_TRUNCATION:
        table.caution(
            Code.RIGHT_TRUNCATION,
            "No row is censored, yet units start until shortly before the last date. If the table holds only the units"
            " that have failed so far, it is right truncated, and the hazard will seem to rise when it does not. Add"
            " the units that are still running, with no end date, and give `cut_off`.",
        )


def doubt_dropped_rows(table: Table, event: np.ndarray, dropped: np.ndarray) -> None:
    """Leaving out rows that are mostly of one outcome biases the hazard. ``event`` is NaN where it is not known."""
    from scipy.special import bdtrc

    known = ~np.isnan(event)
    lost = event[dropped & known]
    if not lost.size:
        return
    for value, outcome, bias in ((0, "censored", "high"), (1, "events", "low")):
        count = int(np.sum(lost == value))
        usual_share = np.mean(event[known] == value)
        if count > lost.size / 2 and bdtrc(count - 1, lost.size, usual_share) < _CHANCE_OF_ONE_OUTCOME:
            table.caution(
                Code.DROPPED_ROWS,
                f"Of the {lost.size:,} incomplete rows that were dropped, {count:,} are {outcome}, against"
                f" {usual_share:.0%} of all rows. So the hazard is probably too {bias}. Fill in their empty cells, and"
                " leave out `drop_incomplete`.",
            )
