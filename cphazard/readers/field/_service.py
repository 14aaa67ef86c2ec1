"""What is known of the units' service beside their times: cohorts, coarse dates, dead on arrival, and a warranty."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data._checks import check_positive, is_number
from ...data._errors import InputError, one_of
from ...data._lifetimes import Lifetimes
from ...data._moments import as_number
from ...data._units import SECONDS, unit_named
from ...data._warnings import Code
from ...data.field import _dead_on_arrival as arrivals, _periods as periods
from ...data.field._warranty import dead_stop, under_warranty
from .. import _meanings as meanings, _search as search, _values as values
from .._dates import dates, holds_dates
from .._spells import AtRisk
from .._table import Table
from ._calendar import KINDS, Calendar, apparent_period, with_named_periods
from ._ledger import Ledger

_FEWEST_ON_ONE_END = 6  # distinct dates, where those of the other end are days
_NO_WARRANTY = ("none", "inf")


class Asked(NamedTuple):
    """The readers' arguments of these names."""

    cohort: str | None = None
    warranty: Any = None
    reported: str | None = None
    lag: Any = None
    dead_on_arrival: bool | str | None = None
    dated_by: str = "auto"
    first_period: float | None = None


def service_columns(table: Table, asked: Asked, has_dates: bool, taken: set[Any]) -> dict[str, str]:
    """The column of each of these roles that has one."""
    flag = asked.dead_on_arrival if isinstance(asked.dead_on_arrival, str) else None
    found = {
        "cohort": table.find("cohort", asked.cohort),
        "reported": table.find("reported", asked.reported),
        "dead_on_arrival": table.find("dead_on_arrival", flag),
    }
    if asked.reported is None and asked.lag is None and has_dates:
        found["reported"] = search.dated(table, "reported", meanings.REPORTED, taken)
    if asked.dead_on_arrival is None or asked.dead_on_arrival is True:
        # In a hospital, DOA is the date of admission.
        named = meanings.DEAD_ON_ARRIVAL.among(table.others(taken))
        found["dead_on_arrival"] = search.only("dead_on_arrival", [n for n in named if values.holds_flags(table, n)])
    return {role: name for role, name in found.items() if name}


def with_clocks(table: Table, columns: Mapping[str, str], times: AtRisk, data: Lifetimes) -> Lifetimes:
    """The data with each row's start and cohort, where the table has them."""
    dated = []
    if times.start is not None:
        data = data._replace(start=as_number(times.start, str(times.unit)))
        dated.append("start")
    if name := columns.get("cohort"):
        table = table if table.frame[name].dtype.kind in "iuf" else with_named_periods(table, [name])
        if holds_dates(table.frame[name]):
            data = data._replace(cohort=as_number(dates(table, [name], table.date_order)[0], "days"))
            dated.append("cohort")
        else:
            data = data._replace(cohort=_serial_numbers(table, name))
    return data._labelled(dated=tuple(dated))


def _serial_numbers(table: Table, name: str) -> np.ndarray:
    """Numbers, which may all have the same letters before them."""
    found = values.numbers_of(table, name)
    if found is None:
        parts = values.as_text(table.frame[name]).str.extract(r"^(\D*)(\d+)$")
        found = parts[1].where(parts[0] == parts[0].iloc[0]).to_numpy(float, na_value=np.nan)
    if not np.isfinite(found).all():
        remedy = "A cohort is a date, or a serial number with the same letters in every row. For lots, use `cluster`."
        values.refuse_cell(table, name, ~np.isfinite(found), remedy)
    return found


def period_of_dates(table: Table, columns: Mapping[str, str], dated_by: str, data: Lifetimes) -> str | None:
    """The kind of period to which the dates are known; None for days, and for data that have no such dates."""
    one_of("dated_by", dated_by, ("auto", "day", *KINDS))
    if not {"start", "stop"} <= set(columns):
        if dated_by in KINDS:
            raise InputError("`dated_by` is for columns of dates. Give `start` and `stop`, or leave it out.")
        return None
    if dated_by != "auto":
        return None if dated_by == "day" else dated_by
    names = [columns["start"], columns["stop"]]
    start, stop = dates(table, names, table.date_order, names[1:])
    stop = stop[data.event > 0]
    kinds = [table.periods[name] for name in names if name in table.periods]
    # Two weeks or months are alike only if their dates are, and one cohort is alike in every way.
    kinds += filter(None, [apparent_period(stop) and apparent_period(pd.concat([start, stop]))])
    kinds += (kind for end in (start, stop) if (kind := apparent_period(end, _FEWEST_ON_ONE_END)) == "month")
    return max(kinds, key=KINDS.index, default=None)


class OnPeriods(NamedTuple):
    data: Lifetimes
    calendar: Calendar
    today: pd.Timestamp
    places_today: np.ndarray  # for each row, its periods of service by then


def on_periods(
    table: Table,
    columns: Mapping[str, str],
    kind: str,
    times: AtRisk,
    data: Lifetimes,
    asked: Asked,
    ledger: Ledger | None,
) -> OnPeriods | None:
    """The data with their dates as periods; or None, with a warning, where rows of this kind cannot be read so."""
    if data.entry is not None or data._ends is not None:
        table.caution(
            Code.COARSE_DATES,
            f"The dates are known only to the {kind}, but with late entry or intervals they are taken as days. That can"
            f" feign changes within a {kind}. Give each unit one row from its start, or give the ages as `time`.",
        )
        return None
    names = [columns["start"], columns["stop"]]
    start, stop = dates(table, names, table.date_order, names[1:])
    today = pd.Timestamp(times.today)
    calendar = Calendar.covering(kind, start.min(), today)
    # A cut-off that is written like the other dates names its period; unless that is still empty, and has just begun.
    if times.cut is None or (stop == today).any() or (start == today).any():
        today = calendar.last_day(today) if times.cut is None or apparent_period(stop, 1) else today
    elif today in calendar.edges:
        today -= pd.Timedelta(days=1)
    calendar = Calendar.covering(kind, start.min(), today)

    sold = calendar.number(start)
    now = calendar.number(today)
    last = np.where(stop.isna(), now, np.minimum(calendar.number(stop.fillna(today)), now))
    share = calendar.share_through(today)
    is_current = np.asarray(times.current) | (last == now)
    service = periods.Service(sold, last - sold, np.where(is_current, share, 0.5), data.event > 0, data.weight)
    first = _first_period(table, kind, service, asked, ledger)
    data = periods.on_grid_of_ages(data, service, kind, as_number(calendar.edges, str(times.unit)), first.share)
    if first.excess:
        data = arrivals.set_apart(data, service.failed & (service.last == 0), round(first.excess))
    return OnPeriods(data, calendar, today, now - sold + share)


def _first_period(
    table: Table, kind: str, service: periods.Service, asked: Asked, ledger: Ledger | None
) -> periods.FirstPeriod:
    """How the period of sale is read, with a note that says so."""
    given = asked.first_period
    if given is not None and not (is_number(given) and 0 <= given <= 1):
        raise InputError(f"`first_period` is {given!r}. Give a share of the {kind} of sale, from 0 to 1.")
    given = ledger.first_share if given is None and ledger is not None else given
    usual = (ledger and ledger.usual_first_share) or periods.USUAL_FIRST_SHARE
    if given == 0 and np.any(service.failed & (service.last == 0) & (service.weight > 0)):
        raise InputError(f"`first_period` is 0, but units were returned in the {kind} of their sale. Give a share.")
    if asked.dead_on_arrival is True:
        share = usual if given is None else float(given)
        first = periods.FirstPeriod(share, periods.excess_in_first_period(service, share))
    elif given is not None:
        first = periods.FirstPeriod(float(given))
    else:
        first = periods.first_period(service, usual, seeks_excess=asked.dead_on_arrival is None)

    spent = {0.0: "none", 0.5: "half", 1.0: "all"}.get(first.share, f"{first.share:.0%}")
    reason = ", as its returns suggest" * bool(given is None and first.share != usual)
    table.notes.append(
        f"The dates are known to the {kind}. A unit counts as in service for {spent} of the {kind} of its sale{reason}."
        " `dated_by` and `first_period` change that."
    )
    return first


def without_flagged(table: Table, name: str | None, data: Lifetimes) -> Lifetimes:
    """The data without the units that this column marks as dead on arrival."""
    return data if name is None else arrivals.set_apart(data, values.yes_or_no(table, name, empty_is_no=True) > 0)


def without_failures_at_zero(data: Lifetimes, asked: bool | str | None) -> Lifetimes:
    """The data without the units that failed at time 0: if that is asked, or if dated rows have a heap of them."""
    if asked is None and "start" in data._labels.dated and data._labels.dead_on_arrival is None:
        asked = arrivals.heap_at_zero(data, SECONDS["days"] / SECONDS[str(data.unit)])
    return arrivals.set_apart(data, (data.time == 0) & (data.event > 0)) if asked is True else data


def length_of_time(name: str, value: Any, unit: str | None) -> float:
    """A number in the unit of the times, or text such as ``"12 months"``."""
    match = re.fullmatch(r"\s*([\d.]+)\s*([A-Za-z]*)\s*", value) if isinstance(value, str) else None
    if match is None or not values.is_numeral(match[1]):
        return float(check_positive(name, value))
    if not match[2]:
        return float(check_positive(name, float(match[1])))
    if unit_named(match[2]) not in SECONDS or unit not in SECONDS:
        raise InputError(f"`{name}` is {value!r}. Give a number in the unit of the times, or give those a `unit`.")
    return float(check_positive(name, float(match[1]))) * SECONDS[str(unit_named(match[2]))] / SECONDS[unit]


def with_warranty(table: Table, data: Lifetimes, given: Any, ledger: Ledger | None) -> Lifetimes:
    """The data censored at the end of their warranty. Where none is given and the failures stop dead, it asks."""
    if isinstance(given, str) and given.casefold() in _NO_WARRANTY:
        given = np.inf
    length = given if given is None or given == np.inf else length_of_time("warranty", given, data.unit)
    if ledger is not None and ledger.periods_followed is not None and data._labels.periods is not None:
        listed = data._labels.periods.ages[int(np.ceil(ledger.periods_followed))]
        if length is None or length > listed + data._labels.periods.length:
            table.notes.append("The chart lists no older age, so its last column was taken as the end of the warranty.")
            length = listed
        length = min(length, listed)
    if length is None and (stop := dead_stop(data)) is not None:
        age = f"{stop.age:.6g}"
        raise InputError(
            f"Failures stop dead at {age} {data.unit or 'units of time'}: {stop.seen:,.0f} came later, where"
            f" {stop.expected:,.0f} were due. If later ones are not reported, give `warranty={age}`. If they truly"
            " cease, give `warranty='none'`."
        )
    if length is None or length == np.inf:
        return data
    covered = under_warranty(data, length)
    late = data.weight @ (data.event - covered.event)
    table.notes.append(
        f"Units count until their warranty ends, at {length:.6g} {data.unit or 'units of time'}."
        + f" So {late:,.0f} later failures do not count." * bool(late)
    )
    return covered
