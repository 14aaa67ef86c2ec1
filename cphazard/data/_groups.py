"""Many data sets by label, and their events and exposure period by period."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._errors import InputError
from ._events import Events
from ._lifetimes import Lifetimes, risks
from ._periods import counted, recorded

_ROUNDING = 1e-12  # of a group's total: what is left of a sum that should cancel


class Groups(dict[str, Any]):
    """What the readers give with ``by``: a data set for each label.

    Attributes:
        refused: For each group that could not be read, the reason.
        column: The name of the column of labels.
    """

    def __init__(self, groups: Any = (), refused: Mapping[str, str] | None = None, column: str = "group") -> None:
        super().__init__(groups)
        self.refused = dict(refused or {})
        self.column = column


class Series(NamedTuple):
    """The periods in which groups were watched, group after group and in the order of time."""

    group: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    events: np.ndarray
    exposure: np.ndarray  # the time at risk, times any known risk

    def where(self, kept: np.ndarray) -> "Series":
        return Series(*(values[kept] for values in self))


class Stays(NamedTuple):
    """Rows of many groups. Each is at risk from ``entry`` to ``low``, and its events lie from there to ``high``."""

    group: np.ndarray
    entry: np.ndarray
    low: np.ndarray
    high: np.ndarray
    events: np.ndarray
    at_risk: np.ndarray  # until ``low``
    at_risk_inside: np.ndarray  # from there to ``high``


def as_groups(name: str, given: Any) -> Groups:
    """The argument ``name``, checked: concrete data sets of one kind, in one unit of time."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"`{name}` must be a dict of data sets by label. The readers give one with `by`.")
    first = next(iter(given.values()))
    for label, data in given.items():
        if not isinstance(data, Lifetimes | Events) or np.ndim(data.weight) != 1:
            raise InputError(f"Group {label!r} is not one set of Lifetimes or Events. Give one for each label.")
        if type(data) is not type(first) or data.unit != first.unit:
            raise InputError(f"Group {label!r} differs from the first in its kind or its unit. Read all in one way.")
        if (data._labels.origin is None) != (first._labels.origin is None):
            raise InputError("Some groups have dates, and some have none. Read all in one way.")
    return given if isinstance(given, Groups) else Groups(given)


def is_counts(data: Any) -> bool:
    """Whether the data are one series of counts per period."""
    return isinstance(data, Events) and data._starts is not None and not data._labels.side_by_side


def of_counts(groups: Sequence[Events], shifts: np.ndarray) -> Series:
    """The periods of groups that are each one series of counts. Each group's times are moved by its shift."""
    group = np.repeat(np.arange(len(groups)), [data.weight.size for data in groups])
    start = np.concatenate([data._starts for data in groups]) + shifts[group]
    stop = np.concatenate([data.epochs for data in groups]) + shifts[group]
    events = np.concatenate([data.weight for data in groups])
    in_service = np.concatenate(
        [data.exposure if data.log_risk is None else data.exposure * np.exp(data.log_risk) for data in groups]
    )
    series = Series(group, start, stop, events, in_service * (stop - start))
    return series.where(series.exposure > 0)


def stays_of(rows: Lifetimes, group: Any, shift: float = 0.0) -> Stays:
    """The stays of the rows that models read. A unit that fails in an interval is at risk for half of it."""
    entry = np.zeros(rows.time.size) if rows.entry is None else rows.entry
    at_risk = rows.weight * risks(rows)
    low = rows.time
    high = rows.time
    inside = at_risk / 2
    if counted(rows):
        low, high = rows._ends.T
        entry = low
        inside = at_risk * rows._exposure
    elif recorded(rows):
        low = np.where(rows.event > 0, rows._ends[:, 0], rows.time)
    times = (np.minimum(entry, low) + shift, low + shift, high + shift)
    stays = Stays(np.broadcast_to(group, low.shape), *times, rows.weight * rows.event, at_risk, inside)
    return Stays(*(np.asarray(values)[rows.weight > 0] for values in stays))


def joined(stays: Sequence[Stays]) -> Stays:
    return Stays(*map(np.concatenate, zip(*stays, strict=True)))


def in_bins(stays: Stays, edges: np.ndarray, edge_starts_bin: bool) -> Series:
    """The totals between these edges. The events of an interval are spread evenly over it.

    An event on an edge counts for the bin that ends there, unless ``edge_starts_bin``, as a date does.
    """
    shape = (stays.group.max() + 1, edges.size - 1)

    def by_bin(bin: np.ndarray, values: np.ndarray) -> np.ndarray:
        is_inside = (bin >= 0) & (bin < shape[1])
        cell = stays.group[is_inside] * shape[1] + bin[is_inside]
        return np.bincount(cell, values[is_inside], shape[0] * shape[1]).reshape(shape)

    def from_then_on(time: np.ndarray, density: np.ndarray) -> np.ndarray:
        time = np.maximum(time, edges[0])
        bin = np.searchsorted(edges, time, "right") - 1
        in_own_bin = density * (edges[np.minimum(bin + 1, shape[1])] - time)
        return by_bin(bin, in_own_bin) + by_bin(bin + 1, density).cumsum(axis=1) * np.diff(edges)

    def between(start: np.ndarray, stop: np.ndarray, density: np.ndarray) -> np.ndarray:
        entered = from_then_on(start, density)
        present = entered - from_then_on(stop, density)
        return np.where(present > _ROUNDING * entered, present, 0.0)

    width = stays.high - stays.low
    exposure = between(stays.entry, stays.low, stays.at_risk)
    exposure += between(stays.low, stays.high, stays.at_risk_inside * (width > 0))
    bin = np.searchsorted(edges, stays.high, "right" if edge_starts_bin else "left") - 1
    events = by_bin(np.where(stays.high == edges[0], 0, bin), stays.events * (width == 0))
    events = events + between(stays.low, stays.high, stays.events / np.where(width > 0, width, np.inf))
    group, bin = np.nonzero(exposure > 0)
    return Series(group, edges[bin], edges[bin + 1], events[group, bin], exposure[group, bin])
