"""``read_events``: a log of epochs, dates or gaps, or a table of counts per period."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data._checks import check_rows
from ..data._errors import InputError, one_of
from ..data._events import Events
from . import _meanings as meanings, _search as search, _values as values
from ._columns import complete_rows, durations, need_values, one_role_each, open_table, provenance, time_unit
from ._counts import counts_per_period, dated_counts, evenly_spaced
from ._covariates import reference_levels
from ._dates import dates, elapsed, holds_dates, one_date, placeholders
from ._event_groups import event_groups
from ._flags import flags, reads_as_flag
from ._fleet import Options, read_fleet
from ._period_codes import Dates, calendar_of, read_period_codes
from ._review import review_log
from ._structure import Asked, find_columns, read_structure
from ._table import Table, plain_name
from ._totals import EXPOSURE_KINDS, increments, is_running_total

_USUAL = (*meanings.EPOCH.names, *meanings.GAPS.names, "count", "counts")  # by which a header is found
_UNIX_SECONDS = (3e8, 4e9)  # 1979 to 2096


def read_events(
    source: Any,
    time: str | None = None,
    *,
    gaps: str | None = None,
    weight: str | None = None,
    count: str | None = None,
    cumulative: bool | None = None,
    exposure: str | None = None,
    exposure_kind: str | None = None,
    event: str | None = None,
    event_value: Any = None,
    id: str | None = None,
    start: str | None = None,
    stop: str | None = None,
    clock: str | None = None,
    end: Any = None,
    origin: Any = None,
    cut_off: Any = None,
    where: Any = None,
    drop_incomplete: bool = False,
    ignore: Sequence[str] | str | None = None,
    resolution: Any = "auto",
    rounded: str | None = None,
    unit: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    covariates: Sequence[str] | str | None = None,
    formula: str | None = None,
    reference: Mapping[str, Any] | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    season: Any = None,
    by: str | None = None,
) -> Any:
    """Read an event log: a column of epochs or dates (``time``), or of ``gaps`` between events; or counts.

    Args:
        weight: The events at each epoch. At evenly spaced times they are counts per period.
        count: The events of each period. ``time`` then labels its start, and it lasts until the next one starts.
            Codes such as 201952, ``2019-W02``, 201901 and ``2019Q1`` are weeks, months or quarters.
        cumulative: Whether the counts are running totals. The default goes by the column's name, and asks in doubt.
        exposure: The units in service during each period, or their time at risk in it.
        exposure_kind: ``"units"`` or ``"time"``. The default is time for names such as ``person_years``.
        event, event_value: A column of flags. A last row that is no event marks the end of observation.
        id: For a log of several units, the unit of each row. Each unit's window of observation ends at its ``stop``,
            or at its last row if that is no event, or at the common ``end``. A unit with no event has no time.
        start, stop: Columns of the ends of each unit's window. With no ``time`` the rows are spells, and ``event``
            says whether one ends with an event.
        clock: ``"calendar"``, the default for dates, or ``"age"``, which counts from each unit's first start.
        end: The end of observation, a number or, for dates, a date. Default: the last event or period.
        origin: The date on which observation began. Default: the first event, which then only starts the clock.
            For epochs that are numbers it may be a number, which is subtracted from them.
        cut_off: Like ``end``, but later rows are left out.
        covariates, formula, strata, cluster: As for lifetimes. In a log each unit has one value of them, and without an
            ``id`` the units are the clusters. Counts may have several rows for a period, as of several sites.
        season: For counts, as for ``Events.with_season``.
        by: A column of labels. The result is then a dict with the ``Events`` of each, on one time axis, for ``scan``.

    The other arguments are those of ``read_lifetimes``.

    >>> read_events({"date": ["2024-01-01", "2024-01-11", "2024-03-01"]}).epochs.tolist()
    [10.0, 60.0]
    """
    if by is not None:
        return event_groups(read_events, dict(locals()), _USUAL)
    if time is not None and gaps is not None:
        raise InputError("Give the column of epochs (`time`) or that of gaps (`gaps`), and not both.")
    if count is not None and (weight is not None or gaps is not None or resolution != "auto" or rounded is not None):
        raise InputError(
            "Counts belong to the periods that `time` labels. Leave out `weight`, `gaps`, `resolution` and `rounded`."
        )
    if cut_off is not None and end is not None:
        raise InputError("Give `end` or `cut_off`, and not both.")
    given = {"time": time, "gaps": gaps, "weight": weight, "count": count, "exposure": exposure, "event": event}
    asked = Asked(covariates, formula, strata, cluster)
    id = cluster if id is None and count is None and exposure is None else id
    fleet = {"id": id, "start": start, "stop": stop}
    if id is None and (start or stop or clock):
        raise InputError("`start`, `stop` and `clock` are for a log of several units. Name their column with `id`.")
    if exposure_kind is not None:
        one_of("exposure_kind", exposure_kind, EXPOSURE_KINDS)
    if cumulative not in (None, True, False):
        raise InputError(f"`cumulative` is {cumulative!r}. Give True or False.")
    if id is not None and (cumulative or exposure_kind):
        raise InputError("`cumulative` and `exposure_kind` are for counts per period. Leave them out, or `id`.")
    wanted = [*(str(name) for name in (*given.values(), *fleet.values()) if name), *asked.names, *_USUAL]
    options = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    table = open_table(source, wanted, where, ignore, **options, date_order=date_order)
    structure = find_columns(table, asked)
    first_levels = reference_levels(table, reference, structure.terms, None)
    if id is not None:
        fleet_options = Options(event_value, clock, origin, end, cut_off, unit, decimal, date_order, drop_incomplete)
        data = read_fleet(table, {**given, **fleet}, fleet_options, resolution, rounded, structure, first_levels)
        return data if season is None else data.with_season(season)
    roles = _roles(replace(table, frame=table.frame.drop(columns=structure.names)), event_value, **given)
    needed = [*roles.values(), *structure.names]
    need_values(table, needed)
    table = complete_rows(table, needed) if drop_incomplete else table
    count_column = roles.get("count") or roles.get("weight")
    name = roles.get("time") or roles.get("gaps")
    if cumulative and (count_column is None or "gaps" in roles):
        raise InputError("`cumulative` is for a column of counts at given times. Name it with `count`.")
    if exposure_kind and "exposure" not in roles:
        raise InputError("`exposure_kind` says what the exposure is, and there is none. Name it with `exposure`.")
    review_log(table, table.others(needed), roles)
    clock_columns = [roles["time"]] if "time" in roles else []
    coded = read_period_codes(table, clock_columns, count_column is not None, Dates(origin, end, cut_off), unit)
    table = coded.table
    unit = coded.unit
    origin, end, cut_off = coded.dates
    counts = np.ones(len(table.frame)) if count_column is None else values.numbers(table, count_column, decimal)
    times, moments, began, unit, shift = _clock(table, roles, origin, unit, decimal, date_order)
    label, end = ("end", end) if cut_off is None else ("cut_off", cut_off)
    if end is not None and values.is_numeral(str(end)):
        end = float(end) - shift
    elif end is not None and began is None:
        raise InputError(f"`{label}` is {end!r}, but the events have no dates. Give a number, or an `origin`.")
    elif end is not None:
        end = elapsed(one_date(label, end, date_order), began, time_unit(unit))[0]
    check_rows(
        {"time": times, "weight": counts}, names={"time": name or "", "weight": count_column or ""}, where=table.where
    )
    if "event" in roles:
        happened = flags(table, roles["event"], event_value) > 0
        counts = counts * happened
        end = _marked_end(table, roles, times, happened, end, cut_off is not None)
    reading_is_open = resolution == "auto" and rounded is None
    is_counts = "count" in roles or "exposure" in roles
    is_counts |= reading_is_open and bool(count_column) and "time" in roles and evenly_spaced(times)
    if structure.names and (cumulative or not is_counts):
        raise InputError(
            "Covariates, strata and clusters need several units or several periods. Name each row's unit with `id`, or"
            " give the events of each period, and not their running total, as `count`."
        )
    if (
        not structure.names
        and count_column
        and "gaps" not in roles
        and is_running_total(count_column, times, counts, cumulative)
    ):
        added = increments(table, count_column, times, counts, regular=times.size < 4 or evenly_spaced(times))
        table = replace(table, frame=table.frame[added.kept])
        counts = added.counts
        times = times[added.start_row]
        moments = None if moments is None else moments.iloc[added.start_row]
        if added.end is not None:  # nothing is known past the last reading
            end = added.end if end is None else min(end, added.end)
        is_counts = True
    if cut_off is not None:
        kept = np.cumsum(times) <= end if "gaps" in roles else times < end if is_counts else times <= end
        if not kept.any():
            raise InputError("Every row lies after `cut_off`. Give a later one.")
        if is_counts and not kept.all() and not np.isclose(times[~kept].min(), end):
            raise InputError("`cut_off` lies inside a period, whose count cannot be split. Give the start of a period.")
        table = table.keeping(kept, f"{np.sum(~kept):,} rows after the cut-off were left out.")
        times = times[kept]
        counts = counts[kept]
        moments = None if moments is None else moments[kept]
    if origin is None and moments is None and "time" in roles and not is_counts:
        _check_start(roles["time"], times[counts > 0])

    if is_counts:
        roles = {"count" if role == "weight" else role: column for role, column in roles.items()}
        about = read_structure(table, structure, first_levels)
        data = counts_per_period(table, roles, times, counts, end, moments, unit, exposure_kind, about)
    elif reading_is_open and moments is not None and (daily := dated_counts(times, counts, end, moments)) is not None:
        data = daily
    else:
        if moments is not None and origin is None and isinstance(resolution, str):
            counts = counts - (np.arange(counts.size) == moments.argmin()) * np.minimum(counts, 1)
            table.notes.append(
                f"The first event, {began}, starts the clock and is not counted; give `origin` to count it."
            )
        epochs = np.cumsum(np.nan_to_num(times)) if "gaps" in roles else times
        real = (counts > 0) | (not counts.any())
        rounded = rounded or ("down" if moments is not None and not isinstance(resolution, str) else None)
        data = Events(epochs[real], weight=counts[real], end=end, resolution=resolution, rounded=rounded)
    used = (*roles.items(), *structure.used)
    date = None if began is None else began.isoformat()
    data = data._replace(_labels=replace(data._labels, unit=unit, origin=date, **provenance(table, used)))
    return data if season is None else data.with_season(season)


def _roles(table: Table, event_value: Any, **given: Any) -> dict[str, str]:
    """The column of each role, as given or found."""
    time, gaps, count, exposure = (given[role] for role in ("time", "gaps", "count", "exposure"))
    roles = {role: table.find(role, name) for role, name in given.items()}
    if not (roles["count"] or roles["weight"]) and table.frame.shape[1] > 1:
        unused = table.others(roles.values())
        roles["weight"] = search.count_column(table, unused)
        if not roles["weight"] and not gaps and not meanings.MAYBE_TALLY.among(unused):
            roles["weight"] = search.running_total_column(table, unused)
    tally = roles["count"] or roles["weight"]
    if exposure and (gaps or not tally):
        raise InputError("An exposure belongs to counts per period. Name their column with `count`.")
    if tally and not exposure and not gaps:
        found = meanings.EXPOSURE.among(table.others(roles.values()))
        roles["exposure"] = search.only("exposure", [n for n in found if values.numbers_of(table, n) is not None])
    if not roles["event"]:
        flag = table.find("event", None, (*meanings.EVENT.names, "cnsr"))
        clear = flag and flag not in roles.values() and table.frame[flag].nunique() > 1 and reads_as_flag(table, flag)
        roles["event"] = flag if event_value is not None or clear else None
    if event_value is not None and not roles["event"]:
        raise InputError("No event column was found. Name it with `event`.")
    roles["gaps"] = None if time or count or roles["exposure"] else table.find("gaps", gaps, meanings.GAPS.names)
    roles["time"] = None if gaps else table.find("time", time, meanings.EPOCH.names)
    left = table.others(roles.values())
    if not roles["gaps"] and not roles["time"]:
        dated = [name for name in left if holds_dates(table.frame[name])]
        dated = dated or [name for name in left if calendar_of(table, name, bool(tally))]
        if len(dated) == 1:
            roles["time"] = dated[0]
        elif tally:
            roles["time"] = table.find("time", None, meanings.PERIOD.names)
    if bool(roles["gaps"]) == bool(roles["time"]) and (left or roles["time"] or not count):
        raise InputError(
            "It is not clear which column to use, or whether it holds event times or the gaps between them. "
            f"Name it with `time` or with `gaps`; the columns are {table.listing()}."
        )
    return one_role_each(roles)


class _Clock(NamedTuple):
    times: np.ndarray
    moments: pd.Series | None  # the dates, if the column holds such
    start: pd.Timestamp | None  # the date of time 0
    unit: str | None
    shift: float = 0.0  # what was subtracted from numbers


def _clock(table: Table, roles: dict[str, str], origin: Any, unit: Any, decimal: Any, order: Any) -> _Clock:
    """The times of the rows, from numbers, dates or Unix time."""
    name = roles.get("time") or roles.get("gaps")
    numeric = values.is_numeral(str(origin))
    start = None if origin is None or numeric else one_date("origin", origin, order)
    if name is None:
        return _Clock(np.arange(float(len(table.frame))), None, start, unit if start is None else time_unit(unit))
    if "time" in roles and holds_dates(table.frame[name]):
        moments = dates(table, [name], order)[0]
        if (far := placeholders(moments)).any():
            values.refuse_cell(table, name, far, "That is no date of an event. Leave such rows out with `where`.")
    else:
        moments = _unix_dates(table, name) if "time" in roles and not numeric else None
    if moments is None:
        (times,), unit = durations(table, [name], unit, decimal)
        shift = float(origin) if numeric and "time" in roles else 0.0
        if shift and (times < shift).any():
            values.refuse_cell(table, name, times < shift, "It lies before the origin. Give an earlier `origin`.")
        table.notes += [f"Times count from the origin, {origin}."] if shift else []
        return _Clock(times - shift, None, start, unit if start is None else time_unit(unit), shift)
    start = moments.min() if origin is None else one_date("origin", origin, order)
    if (moments < start).any():
        values.refuse_cell(table, name, moments < start, "It lies before the origin. Give an earlier `origin`.")
    return _Clock(elapsed(moments, start, time_unit(unit)), moments, start, time_unit(unit))


def _unix_dates(table: Table, name: str) -> pd.Series | None:
    """The column as dates, if it looks like Unix time."""
    found = values.numbers_of(table, name)
    if found is None or not (found.min() > np.ptp(found) or "timestamp" in plain_name(name)):
        return None
    for scale, word in ((1, "seconds"), (1e3, "milliseconds"), (1e6, "microseconds"), (1e9, "nanoseconds")):
        if _UNIX_SECONDS[0] < found.min() / scale and found.max() / scale < _UNIX_SECONDS[1]:
            table.notes.append(f"Column {name!r} was read as Unix time in {word}; if it is not, give `origin=0`.")
            return pd.Series(pd.to_datetime(found / scale, unit="s").round("us"), table.frame.index)
    return None


def _check_start(name: str, times: np.ndarray) -> None:
    """Refuse a clock that starts long before the log does. It would feign a rise at the first event."""
    if times.size > 1 and times.min() > np.ptp(times) / 2 and (np.ptp(times) / times.max()) ** (times.size - 1) < 1e-6:
        raise InputError(
            f"The events of {name!r} lie between {times.min():.10g} and {times.max():.10g}, far from 0. When did"
            " observation begin? Give that time as `origin`, or `origin=0` if there was no event for so long."
        )


def _marked_end(
    table: Table, roles: dict[str, str], times: np.ndarray, happened: np.ndarray, end: Any, cut: bool
) -> Any:
    """The end of observation, which a row that is no event marks. Nothing can follow such a row."""
    epochs = np.cumsum(times) if "gaps" in roles else times
    if happened.all() or (end is not None and not cut):
        return end
    if (early := ~happened & (epochs < epochs.max())).any():
        remedy = "The row is no event, yet others follow it. Choose rows with `where`, or give `end`"
        values.refuse_cell(table, roles["event"], early, f"{remedy}; if the column counts events, give it as `count`.")
    table.notes.append(f"The row that {roles['event']!r} marks as no event ends the observation.")
    return epochs.max() if end is None else min(end, epochs.max())
