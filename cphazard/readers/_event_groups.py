"""Reading events with ``by``: the groups' counts on common periods, or their logs in a common window."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._events import Events
from ..data._groups import Groups
from ..data._subjects import Spells
from ..data._units import SECONDS
from . import _meanings as meanings, _values as values
from ._counts import evenly_spaced
from ._groups import (
    Grouped,
    all_readable,
    by_cluster,
    by_label,
    first_readable,
    grouped,
    one_by_one,
    renumbered,
)

_STRUCTURE = ("covariates", "formula", "strata", "cluster")
_OWNER = Spells._fields.index("owner")


def event_groups(reader: Callable[..., Any], given: dict[str, Any], usual: Sequence[str]) -> Groups:
    source = grouped(reader, given, usual)
    sound, sample = first_readable(source, partial(source.pooled, season=None))
    columns = dict(sample._labels.columns)
    if "gaps" in columns or not {"time", "stop"} & set(columns) or any(given[name] for name in _STRUCTURE):
        return one_by_one(source)
    if "count" not in columns:
        return _logs(source, sound, columns)
    cumulative = given["cumulative"]
    if meanings.RUNNING_TOTAL.fits(columns["count"]) if cumulative is None else cumulative:
        return one_by_one(source, **_common_origin(source, sound, columns))
    return _counts(source, sound, columns)


def _pooled_log(source: Grouped, sound: int, columns: dict[str, str]) -> Events:
    """The times of all rows as one log, whose window is that of the file."""
    only_times = replace(source.table, frame=source.table.frame[[source.column, columns["time"]]])
    kept = ("origin", "unit", "decimal", "date_order", "drop_incomplete")
    arguments = {name: source.arguments[name] for name in kept}
    times = source._replace(table=only_times, arguments={**arguments, "time": columns["time"], "resolution": "exact"})
    return all_readable(times, times.pooled, sound)[0]


def _common_origin(source: Grouped, sound: int, columns: dict[str, str]) -> dict[str, Any]:
    """The argument that puts all groups' dates on one axis."""
    if source.arguments["origin"] is not None or values.numbers_of(source.table, columns["time"]) is not None:
        return {}
    return {"origin": _pooled_log(source, sound, columns)._labels.origin}


def _counts(source: Grouped, sound: int, columns: dict[str, str]) -> Groups:
    roles: dict[str, Any] = {"time": columns["time"], "count": columns["count"], "weight": None, "season": None}
    data, refused = all_readable(source, partial(source.together, **roles), sound)
    starts = np.unique(data._starts)
    rows = np.bincount(data.cluster.astype(int))
    if starts.size > rows.max() and not evenly_spaced(starts):  # the groups have periods of their own
        return one_by_one(source, **_common_origin(source, sound, columns))

    cell = data.cluster.astype(int) * starts.size + np.searchsorted(starts, data._starts)
    cells, repeats = np.unique(cell, return_counts=True)
    for cluster in np.unique(cells[repeats > 1] // starts.size):
        group = int(float(data._labels.clusters[cluster]))
        refused[group] = _repeated_period(source, group, roles)
    data = _on_all_periods(data, starts, cell, fills_zeros="exposure" not in columns)
    if source.arguments["season"] is not None:
        data = data.with_season(source.arguments["season"])
    found = _apart(data._labelled(side_by_side=False))
    if set(found) <= set(refused):
        raise InputError(next(iter(refused.values())))
    return by_label(source, {group: own for group, own in found.items() if group not in refused}, refused)


def _repeated_period(source: Grouped, group: int, roles: dict[str, Any]) -> str:
    """The reader's own words on it, which name the line."""
    try:
        source.pooled([group], **roles)
    except InputError as error:
        return str(error)
    return "A period has two rows. Add them up."


def _on_all_periods(data: Events, starts: np.ndarray, cell: np.ndarray, fills_zeros: bool) -> Events:
    """The counts with a row for each period from a group's first on. One that the file lacks has no exposure.

    A file with no count of 0, and no exposure, has left such rows out. They are then put back, to the end of the file.
    """
    shape = (len(data._labels.clusters), starts.size)
    events, exposure, is_given = (
        np.bincount(cell, given, shape[0] * shape[1]).reshape(shape) for given in (data.weight, data.exposure, None)
    )
    is_kept = is_given.cumsum(axis=1) > 0
    notes = data._labels.notes
    if fills_zeros and data.weight.min() > 0 and (missing := np.sum(is_kept & (is_given == 0))):
        exposure = np.where(is_kept, 1, 0)
        notes += (f"No count is 0, so the {missing:,} periods that a group lacks after its first were taken as 0.",)
    else:
        is_kept &= is_given[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
        if missing := np.sum(is_kept & (is_given == 0)):
            notes += (f"The {missing:,} periods that groups lack were taken as not watched.",)
    cluster, period = np.nonzero(is_kept)
    return data._replace(
        _starts=starts[period],
        epochs=np.append(starts[1:], data.end)[period],
        weight=events[is_kept],
        exposure=1.0 * exposure[is_kept],
        cluster=1.0 * cluster,
    )._labelled(notes=notes)


def _logs(source: Grouped, sound: int, columns: dict[str, str]) -> Groups:
    """The groups as a fleet. Unless the file says otherwise, each was watched from its first row to its last."""
    window = {} if {"id", "event"} & set(columns) else _common_window(source, sound, columns)
    if "id" in columns:  # units of different groups may have one name
        names = values.as_text(source.table.frame[columns["id"]])
        names = (names + " of " + source.group.astype(str).astype(object)).mask(names == "")
        fleet = source._replace(table=source.table.with_column(columns["id"], names))
    else:
        fleet = source._replace(arguments={**source.arguments, "id": source.column})
    read = partial(fleet.together, **window, season=None)
    try:
        read([sound])
    except InputError:
        return one_by_one(source, **window)
    data, refused = all_readable(fleet, read, sound)
    notes = tuple(note for note in data._labels.notes if " share one " not in note)
    if "end" in window:
        notes += ("Each group was taken as watched until the last event of all. If that is not so, give `end`.",)
    if source.arguments["season"] is not None:
        data = data.with_season(source.arguments["season"])
    return by_label(source, _apart(data._labelled(notes=notes)), refused)


def _common_window(source: Grouped, sound: int, columns: dict[str, str]) -> dict[str, Any]:
    """The arguments ``origin`` and ``end``, as far as the user has left them open."""
    log = _pooled_log(source, sound, columns)
    origin = source.arguments["origin"]
    if log._labels.origin is None or values.numbers_of(source.table, columns["time"]) is not None:
        end = float(log.end) + (float(origin) if values.is_numeral(str(origin)) else 0.0)
    else:
        end = (pd.Timestamp(log._labels.origin) + pd.Timedelta(seconds=log.end * SECONDS[str(log.unit)])).round("us")
    window = {"origin": log._labels.origin} if origin is None and log._labels.origin else {}
    return window | ({"end": end} if source.arguments["end"] is None and source.arguments["cut_off"] is None else {})


def _apart(data: Events) -> dict[int, Events]:
    groups = {}
    for number, own in by_cluster(data):
        if own._spells is not None:
            own._spells[:, _OWNER] = renumbered(own._spells[:, _OWNER])
        groups[int(float(number))] = own._replace(end=own.epochs.max())
    return groups
