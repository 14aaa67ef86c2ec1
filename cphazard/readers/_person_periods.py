"""A row for each period that a unit lived through, as discrete-time survival analysis keeps its data."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ._meanings import ask
from ._table import Table

_FEWEST_STEPS = 3  # from one row of a unit to its next
_CLEAR_STEPS = 20  # so many equal steps are no coincidence
_CLEAR_UNITS = 10  # nor are so many units whose event comes last


class Periods(NamedTuple):
    entry: np.ndarray
    time: np.ndarray
    length: float


def person_periods(table: Table, id_column: str, time: np.ndarray, event: np.ndarray) -> Periods | None:
    """The period of each row, if the times of each unit count up in equal steps; None if rows are lifetimes."""
    unit = pd.factorize(table.frame[id_column])[0]
    order = np.lexsort((time, unit))
    continues = np.diff(unit[order]) == 0  # the next row is of the same unit
    steps = np.diff(time[order])[continues]
    if steps.size < _FEWEST_STEPS or not np.all(steps > 0):
        return None

    length = float(steps.min())
    events_come_last = not event[order][:-1][continues].any()
    on_grid = np.allclose(time / length, np.round(time / length), rtol=0, atol=1e-6)
    consecutive = on_grid and np.mean(np.isclose(steps, length)) >= 0.8
    starts_at_origin = time.min() <= length * (1 + 1e-6)
    if consecutive and starts_at_origin and (events_come_last or steps.size >= _CLEAR_STEPS):
        counted_from_zero = time.min() == 0
        end = time + length if counted_from_zero else time
        table.notes.append(
            f"Each row is one period, of length {length:g}, that a unit of {id_column!r} was at risk in."
            + (" The first period is number 0." if counted_from_zero else "")
        )
        # Whole multiples make one row's end exactly the next one's entry.
        number = np.round(end / length)
        return Periods((number - 1) * length, number * length, length)

    ends_in_event = np.append(False, continues) & np.append(~continues, True) & (event[order] > 0)
    if (events_come_last and ends_in_event.sum() >= _CLEAR_UNITS) or (consecutive and steps.size >= _CLEAR_STEPS):
        ask(
            id_column,
            "has rows that seem to follow each unit through time, so they are no lifetimes of their own",
            "Give the time at which each row begins as `entry`",
        )
    return None
