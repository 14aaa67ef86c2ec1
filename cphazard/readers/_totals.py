"""Columns that add up: running totals of events, and exposures that are time at risk."""

from typing import NamedTuple

import numpy as np

from ..data._errors import InputError
from ..data._units import SECONDS, unit_named
from . import _meanings as meanings
from ._table import Table, unit_in_name
from ._values import refuse_cell

EXPOSURE_KINDS = ("units", "time")
_FEWEST_RISES = 7  # of counts that never fall, before they are taken for a possible total


def is_running_total(name: str, times: np.ndarray, counts: np.ndarray, cumulative: bool | None) -> bool:
    """By ``cumulative``, or else by the name. Counts with another name that never fall are asked about."""
    if cumulative is not None:
        return cumulative
    if meanings.RUNNING_TOTAL.fits(name):
        return True
    steps = np.diff(counts[np.argsort(times, kind="stable")])
    if np.all(steps >= 0) and np.sum(steps > 0) >= _FEWEST_RISES:
        raise InputError(
            f"Column {name!r} never falls, so it may hold {meanings.RUNNING_TOTAL.holds}. If so give"
            " `cumulative=True`; if each row has its own count, give `cumulative=False`."
        )
    return False


class Increments(NamedTuple):
    """``counts`` and ``times`` are those of the ``kept`` rows."""

    kept: np.ndarray
    counts: np.ndarray
    start_row: np.ndarray  # for each kept row, the row whose time begins its period
    end: float | None  # where the totals are readings, the last of them


def increments(table: Table, name: str, times: np.ndarray, totals: np.ndarray, regular: bool) -> Increments:
    """The events of each period.

    At ``regular`` times a row's total includes the period that the row labels. Otherwise totals are readings, and
    what one adds belongs to the time since the reading before.
    """
    order = np.argsort(times, kind="stable")
    added = np.empty(totals.size)
    added[order] = np.diff(totals[order], prepend=0.0)
    if (added < 0).any():
        remedy = "A running total cannot fall. Correct it, or give `cumulative=False` if each row has its own count."
        refuse_cell(table, name, added < 0, remedy)

    # A first total far above the next increments was carried over from before the table.
    following = added[order[1:6]]
    usual = following.mean() if following.size else np.inf
    carried_over = added[order[0]] > 2 * usual + 4 * np.sqrt(usual + 1)
    kept = np.ones(totals.size, bool)
    kept[order[0]] = regular and not carried_over
    first_total = "" if kept.all() else f" The first total, {totals[order[0]]:,.0f}, is only where the count starts."
    table.notes.append(f"Column {name!r} was read as a running total, and differenced.{first_total}")

    start_row = np.arange(totals.size)
    if regular:
        return Increments(kept, added[kept], start_row[kept], None)
    start_row[order[1:]] = order[:-1]
    return Increments(kept, added[kept], start_row[kept], float(times.max()))


def _unit_of_exposure(name: str) -> str | None:
    spoken = meanings.words(name)
    if spoken in ("py", "pyr", "pyrs", "pyears"):
        return "years"
    return unit_in_name(name) or unit_named(spoken.split(" ")[-1])


def _follows_lengths(exposure: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether the exposure jumps where the periods change their length, as time at risk does."""
    positive = exposure > 0
    steps = np.diff(np.log(exposure[positive]))
    length_steps = np.diff(np.log(lengths[positive]))
    clear = np.abs(length_steps) > np.log(1.4)
    return bool(clear.any() and np.abs(steps - length_steps)[clear].sum() < 0.5 * np.abs(steps)[clear].sum())


def units_in_service(
    table: Table, name: str, exposure: np.ndarray, lengths: np.ndarray, kind: str | None, unit: str | None
) -> np.ndarray:
    """The mean number of units at risk in each period, from an exposure of either ``kind``.

    ``lengths`` are those of the periods, in ``unit``.
    """
    own_unit = _unit_of_exposure(name)
    if kind is None:
        kind = "time" if meanings.TIME_AT_RISK.fits(name) or own_unit in SECONDS else "units"
        if kind == "units" and _follows_lengths(exposure, lengths):
            raise InputError(
                f"Column {name!r} grows with the length of the period, so it may hold {meanings.TIME_AT_RISK.holds}."
                " If so give `exposure_kind='time'`; if it counts the units in service, give `exposure_kind='units'`."
            )
    if kind == "units":
        table.notes.append(
            f"Column {name!r} was read as the units in service; if it is their time at risk, give"
            " `exposure_kind='time'`."
        )
        return exposure

    axis_unit = unit and unit_named(unit)
    if own_unit in SECONDS and axis_unit in SECONDS:
        factor = SECONDS[str(own_unit)] / SECONDS[str(axis_unit)]
        measure = f"in {own_unit}"
    else:
        factor = 1.0
        measure = "in the unit of the periods"
    table.notes.append(
        f"Column {name!r} was read as time at risk, {measure}; if it counts the units in service, give"
        " `exposure_kind='units'`."
    )
    return exposure * factor / lengths
