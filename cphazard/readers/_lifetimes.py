"""``read_lifetimes``: from the columns of a table to ``Lifetimes``."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..data._errors import InputError
from ..data._labels import Schedule
from ..data._lifetimes import Lifetimes
from ..data._recording import interpreted
from ..data.scans._reading import on_schedule
from ..data.scans._schedule import given_schedule
from . import _meanings as meanings, _values as values
from ._censoring import with_one_time, without_marks
from ._columns import complete_rows, need_values, provenance
from ._covariates import note_other_control, reference_levels, with_reference_first
from ._doubts import doubt_last_time, doubt_right_truncation
from ._flags import known_flags
from ._groups import lifetime_groups
from ._layouts import in_usual_layout
from ._life_table import open_life_table, population_columns, with_life_table
from ._outcomes import outcomes_in, with_causes, with_rivals
from ._person_periods import person_periods
from ._review import review_lifetimes
from ._roles import USUAL, find_roles
from ._row_fields import checked_lifetimes, event_field, review_entry, weight_field, with_last_seen
from ._spells import before_cut_off, check_units, spells, still_running
from ._structure import Asked, find_columns, labels_in, read_structure
from ._table import Table
from ._unused_labels import doubt_unused_labels
from .field import _service as service
from .field._calendar import as_cut_off
from .field._layout import Sources, opened
from .field._steps import in_the_field, with_periods_as_dates

# The roles in which an empty cell has a meaning of its own.
_MAY_BE_EMPTY = ("cause", "stop", "lower", "upper", "kind", "last_inspected", "left_censored", "second_time")


def read_lifetimes(
    source: Any,
    time: str | None = None,
    event: str | bool | None = None,
    *,
    entry: str | None = None,
    weight: str | None = None,
    group: str | None = None,
    covariates: Sequence[str] | str | None = None,
    formula: str | None = None,
    reference: Mapping[str, Any] | None = None,
    event_value: Any = None,
    all_events: bool = False,
    start: str | None = None,
    stop: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    kind: str | None = None,
    resolution: Any = "auto",
    rounded: str | None = None,
    sampling_weight: str | None = None,
    id: str | None = None,
    running: str | None = None,
    cut_off: Any = None,
    where: Any = None,
    drop_incomplete: bool = False,
    ignore: Sequence[str] | str | None = None,
    unit: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    cause: str | None = None,
    censored: Sequence[Any] | str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    acceleration: str | None = None,
    life_table: Any = None,
    age: str | None = None,
    sex: str | None = None,
    year: str | None = None,
    cohort: str | None = None,
    warranty: Any = None,
    reported: str | None = None,
    lag: Any = None,
    dead_on_arrival: bool | str | None = None,
    dated_by: str = "auto",
    first_period: float | None = None,
    returns: Any = None,
    nevada: bool | None = None,
    schedule: Any = "auto",
    scan_window: float | None = None,
    by: str | None = None,
) -> Any:
    """Read lifetimes from a text table, an xlsx, Parquet, SAS, Stata or SPSS file, standard input, or a data frame.

    A column that could change what the rows mean is used and reported, or asked about.

    Args:
        source: A path, ``"-"``, an open file, a pandas or Polars frame, or a mapping of columns.
        time: The column of times or timedeltas. ``time`` and ``duration`` are found unasked.
        event: The column of event flags; ``event`` and ``status`` are found unasked.
        entry, weight, group: Columns of late entry times, counts, and the arms of ``TwoArm``.
        covariates: Names of columns. Text columns are coded against their first level.
        formula: The right-hand side of a formula, such as ``"np.log(load) + supplier"``, in their place.
            ``arrhenius(celsius)`` and ``inverse_power(volts)`` in it speed the clock.
        reference: For a category or the arms, the level that the others are compared with, as ``{"arm": "placebo"}``.
            It makes a category of a column of numbers.
        event_value: The value that marks an event, where that is not evident.
        all_events: Whether no row is censored, so that no column is taken for the flag. ``event=False`` says the same.
        start, stop: Columns of dates whose difference is the time; or of numbers, at risk on (start, stop].
        lower, upper: Columns of the ends of (lower, upper], in which the unit failed; also found as left and right.
            An empty upper end is right censoring, and an empty lower one is 0. With ``start`` they are dates.
        kind: A column that says left, right, interval or exact for each row. Those words are found unasked.
        resolution, rounded: How the times were recorded, as for ``Lifetimes``.
        sampling_weight: Survey or inverse-probability weights. They are scaled to add up to their effective size.
        id: The unit that each row belongs to. Its clock runs on through its rows, which must not overlap.
            Times that count 1, 2, 3, ... within each unit are the periods that it lived through.
        running: For forecasts, a column that says which censored units are still followed. With dates the default
            is those that reach the cut-off; otherwise it is all.
        cut_off: The date at which units with no end date, or a later one, are censored.
        where: Which rows to read: text such as ``"PARAMCD == OS and age >= 60"``, or a mapping of columns to values.
        drop_incomplete: Leave out rows with an empty cell in a column that is used, and say so.
        ignore: Columns that do not mean what their names or values suggest.
        unit: The unit of the times. Dates, timedeltas and columns that state another are converted to it.
        sheet: The name or the number, from 1, of a workbook's sheet.
        encoding, delimiter, decimal, date_order: Settle what the file leaves open. Dates are "dmy" or "mdy".
        cause: The column of outcomes, where there are several ways to fail. Without an ``event`` column, an empty
            cell, 0 and words such as censored, running and withdrawn mark censoring.
        censored: The values of that column, or of one read with ``event_value``, that mark censoring instead.
        strata, cluster: Columns of labels, as for ``Lifetimes``.
        acceleration: A column of known factors. Each row's times are multiplied by its own, to give those in use.
        life_table: A file or a frame with ``age`` and either ``rate`` or ``qx``, and perhaps ``sex`` and ``year``.
        age, sex, year: The columns that place each unit in that table at time 0. Those names are found unasked.
        cohort: A column of build dates or serial numbers. The default cohort is the start date.
        warranty: The age after which no failure is reported: a length in the unit of the times, or text such as
            ``"12 months"``. ``"none"`` says that failures which stop dead at a round age truly cease.
        reported: The column of the dates on which failures came on file. It is found unasked by that name.
        lag: In its place, the law of the time until a report: a mean, for an exponential; a mean and a standard
            deviation, for a gamma; or a distribution of SciPy or NumPyro.
        dead_on_arrival: A column that marks such units; True, for the failures at time 0 or the excess in the period
            of sale; or False. By default a clear heap among dated rows is set apart.
        dated_by: ``"day"``, ``"week"``, ``"month"`` or ``"quarter"``: how well the dates are known.
        first_period: The share of the period of its sale for which a unit is in service. The default is a half,
            unless that would feign a change.
        returns: A second source, or a sheet of the same workbook, that lists the returns. ``source`` then has the
            sales.
        nevada: Whether the table is a Nevada chart; see ``read_nevada``. By default its header tells.
        schedule: When events are looked for: the time between scans, or their times, whose last spacing goes on.
            By default ``fit`` finds a schedule from heaps of events, and with ``"none"`` it does not.
        scan_window: An event so near to a scan was seen at it. The default follows from their scatter.
        by: A column of labels. The result is then a dict with the ``Lifetimes`` of each, for ``scan``. A group with a
            bad row is left out with a warning, and the dict's attribute ``refused`` maps its label to the reason.

    >>> read_lifetimes({"Hours": [5.0, 8.0, 12.0], "status": ["F", "S", "F"]}, time="hours")
    Lifetimes(3 rows, 2 events)
    """
    if by is not None:
        return lifetime_groups(read_lifetimes, dict(locals()), USUAL)
    event = False if all_events else event
    if cause is not None and (life_table is not None or event_value is not None and event is None):
        other = "`event_value`" if life_table is None else "`life_table`, which stands for the other causes of death"
        raise InputError(f"`cause` cannot go with {other}. Leave out one of the two.")
    if censored is not None and cause is None and event_value is None:
        raise InputError("`censored` is for a column of several outcomes. Name that with `cause`.")
    asked = Asked(covariates, formula, strata, cluster)
    if weight is not None and sampling_weight is not None:
        raise InputError("Give counts (`weight`) or `sampling_weight`, and not both.")
    given = {"time": time, "event": event, "entry": entry, "weight": weight, "sampling_weight": sampling_weight}
    given.update(group=group, id=id, running=running, start=start, stop=stop, lower=lower, upper=upper, kind=kind)
    wanted = [*(str(name) for name in given.values() if name), *asked.names, *filter(None, [cause]), *USUAL]
    options = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "date_order": date_order}
    table, ledger = opened(Sources(source, sheet, returns, nevada, where, ignore), given, wanted, options)
    table = with_periods_as_dates(table, given, reported)
    cut_off = as_cut_off(cut_off, bool(table.periods) or ledger is not None)
    if cut_off is None and ledger is not None and ledger.cut_off is not None:
        cut_off = ledger.cut_off.date()
    # Times that the user has said are rounded stay times.
    dated_by = "day" if dated_by == "auto" and (resolution != "auto" or rounded is not None) else dated_by
    of_service = service.Asked(cohort, warranty, reported, lag, dead_on_arrival, dated_by, first_period)
    given["event_value"] = event_value
    table = in_usual_layout(table, given)
    event_value = given.pop("event_value")
    structure = find_columns(table, asked)
    rates = open_life_table(life_table)
    further = population_columns(table, rates, {"age": age, "sex": sex, "year": year})
    further |= {"acceleration": str(table.find("acceleration", acceleration))} if acceleration is not None else {}
    terms = [*structure.names, *further.values()]
    named = {table.find(role, given[role]) for role in ("time", "event", "start", "stop") if given[role]}
    in_service = service.service_columns(table, of_service, given["time"] is None, {*terms, *named})
    terms += [name for name in in_service.values() if name not in named]
    cause = table.find("cause", cause)
    columns = _with_cause(table, given, terms, event_value, cause)
    if reported is None and ("stop" not in columns or acceleration is not None):
        in_service.pop("reported", None)
    first_levels = reference_levels(table, reference, structure.terms, columns.get("group"))
    need_values(table, [*columns.values(), *terms])

    if "second_time" in columns:
        table = with_one_time(table, columns, event_value)
    if drop_incomplete:
        needed = [name for role, name in columns.items() if role not in _MAY_BE_EMPTY]
        happened = known_flags(table, columns["event"], event_value) if "event" in columns else None
        may_be_empty = {in_service.get(role) for role in ("reported", "dead_on_arrival")}
        table = complete_rows(table, [*needed, *(name for name in terms if name not in may_be_empty)], happened)
    if cut_off is not None:
        table = before_cut_off(table, columns, cut_off, date_order)
    marks = None
    if "time" in columns and "kind" not in columns:
        table, marks = without_marks(table, columns["time"])

    earlier_notes = len(table.notes)
    times = spells(table, columns, unit, decimal, date_order, cut_off)
    outcomes = None
    if cause is not None or (event_value is not None and "event" in columns):
        outcomes = outcomes_in(table, cause or columns["event"], censored)
    fields = {
        **times.fields,
        **event_field(table, columns, times, marks, event_value, outcomes),
        **weight_field(table, columns, decimal),
    }
    if ledger is not None:  # these notes would be about rows that the user never saw
        table.notes[earlier_notes:] = [f"The data end on {str(times.today)[:10]}."]
    if "entry" in columns and entry is None:
        review_entry(columns["entry"], fields)
    if {"id", "time", "event"} <= set(columns) and "entry" not in fields:
        periods = person_periods(table, columns["id"], fields["time"], fields["event"])
        if periods is not None:
            fields.update(entry=periods.entry, time=periods.time)
        if periods is not None and resolution == "auto":
            resolution = periods.length
            rounded = rounded or "up"
    fields = with_last_seen(table, columns, fields, marks)

    arguments, labels = read_structure(table, structure, first_levels)
    arms = labels_in(table, columns["group"], "Every row needs its arm") if "group" in columns else None
    others = {"covariates": None, "covariate_names": None, **arguments, "group": arms, "unit": times.unit}
    data = checked_lifetimes(table, columns, fields, others, resolution, rounded)._labelled(**labels)
    if columns.get("group") in first_levels:
        data = _with_first_arm(data, columns["group"], first_levels[columns["group"]])
    elif "group" in columns:
        note_other_control(table, columns["group"], data._labels.groups)

    if "id" in columns:
        units = check_units(table, columns["id"], data.entry, data.time, bool(given["id"]))
        data = data if units is None else data._replace(id=units)
    is_running = values.yes_or_no(table, columns["running"]) if "running" in columns else still_running(times, data)
    data = data if is_running is None else data._replace(running=is_running)
    if outcomes is not None and cause is not None:
        data = with_causes(table, cause, outcomes, data)
    elif outcomes is not None:
        data = with_rivals(
            table, columns["event"], outcomes, event_value, data, np.asarray(False if times.cut is None else times.cut)
        )
    chosen = {role.removeprefix("sampling_") for role, name in given.items() if name is not None}
    unused = table.others({*columns.values(), *terms})
    review_lifetimes(table, unused, columns, chosen | ({"event"} if cause else set()), data)
    doubt_last_time(table, columns, data)
    doubt_right_truncation(table, data, times.time_to_today)
    if rates is not None:
        if data._rival is not None:
            raise InputError("A life table stands for the other causes of death. Count every death as an event.")
        data = with_life_table(table, further, rates, data, date_order)
    if acceleration is not None:
        if warranty is not None or lag is not None or "reported" in in_service:
            raise InputError("A warranty and a reporting lag run on the calendar. Leave them out, or `acceleration`.")
        of_service = of_service._replace(warranty="none", dated_by="day")
        data = _at_use_conditions(table, further["acceleration"], data)
    doubt_unused_labels(table, [name for name in unused if name not in table.read], data)
    data = data._labelled(today=times.today)
    data, in_service = in_the_field(table, columns, in_service, times, data, of_service, ledger)
    data = _with_schedule(data, schedule, scan_window)
    used = (*sorted(columns.items(), key=lambda pair: pair[0] != "time"), *structure.used, *further.items())
    return data._labelled(**provenance(table, (*used, *in_service.items())))


def read_nevada(source: Any, unit: str | None = None, **options: Any) -> Lifetimes:
    """Read a Nevada chart: a row for each period's shipments, and their returns in a triangle.

    Across the top stand the periods of return, or the months in service. The data end with the chart's last period.

    Args:
        source: As for ``read_lifetimes``. With ``returns`` it is the table of sales.
        unit: The unit of the times. The default is days.
        options: Those of ``read_lifetimes``, such as ``warranty``, ``lag``, ``returns``, ``covariates`` and ``where``.

    >>> chart = {"month": ["2024-01", "2024-02"], "shipped": [500, 400], "2024-01": [1, None], "2024-02": [3, 2]}
    >>> read_nevada(chart)
    Lifetimes(5 rows, 6 events)
    """
    return read_lifetimes(source, unit=unit, **{**options, "nevada": True})


def _with_cause(
    table: Table, given: dict[str, Any], terms: list[str], event_value: Any, cause: str | None
) -> dict[str, str]:
    """The column of each role. That of the causes says which rows are events, unless there is a flag beside it."""
    if cause is None:
        return find_roles(table, given, terms, event_value)
    flag = None if given["event"] is False else table.find("event", given["event"], meanings.EVENT.names)
    event = False if flag in (None, cause) else flag
    return {**find_roles(table, {**given, "event": event}, [*terms, cause], event_value), "cause": cause}


def _at_use_conditions(table: Table, name: str, data: Lifetimes) -> Lifetimes:
    """The data with each row's times multiplied by its known factor. Ties are read first, on the test's own clock."""
    factor = values.numbers(table, name, table.decimal)
    if (odd := ~((factor > 0) & (factor < np.inf))).any():
        values.refuse_cell(table, name, odd, "An acceleration factor must be above 0.")
    table.notes.append(f"Times were multiplied by {name!r}, so all answers are for use conditions.")
    with jax.enable_x64(True):
        return interpreted(data)[0].accelerated(factor)


def _with_schedule(data: Lifetimes, schedule: Any, window: float | None) -> Lifetimes:
    is_off = schedule is False or (isinstance(schedule, str) and schedule == "none")
    if is_off or schedule is None or (isinstance(schedule, str) and schedule == "auto"):
        if window is not None:
            raise InputError("`scan_window` is for a `schedule` that is given. Give both, or neither.")
        return data._labelled(schedule=Schedule()) if is_off else data
    if data._ends is not None and not data._labels.resolution:
        raise InputError("The rows have intervals of their own. Leave out `schedule`.")
    as_exact = data._replace(_ends=None)
    return on_schedule(as_exact, given_schedule(schedule, window, as_exact), is_assumed=False)


def _with_first_arm(data: Lifetimes, name: str, first: Any) -> Lifetimes:
    arms = list(data._labels.groups)
    ordered = with_reference_first(name, arms, first)
    numbers = np.array([ordered.index(arm) for arm in arms], float)
    return data._replace(group=numbers[data.group.astype(int)])._labelled(groups=tuple(ordered))
