"""Who can still have an event: the units in service, and those that are planned. See docs/forecast.md."""

from collections.abc import Mapping
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from ...data._checks import is_number, numbers
from ...data._errors import InputError, whole_number
from ...data._periods import counted
from ...data._subjects import last_rows
from ...data._units import SECONDS
from ...data.field._clocks import cohort_of
from ...models._likelihood import for_rows
from ...readers._dates import one_date
from ...readers._values import is_numeral
from ...readers.field._service import length_of_time
from .._axis import follow_up
from .._posterior import Posterior
from ._strata import arm_of, few_rows, in_cluster, masses, means, patterns, risk_score, stratify, subjects

_MOST_CELLS = 512
_RISK_STRATA = 16
_LAG_STRATA = 6
_COHORT_SHARES = (np.arange(12) + 0.5) / 12  # of the changes with the cohort, which no cell may straddle
_FEWEST_AGES = 2  # in each arm, baseline or cluster
_ARRIVALS = 16  # times that stand for an even spread of entries


class Plan(NamedTuple):
    """What a forecast assumes, as ``Fit.forecast`` takes it."""

    entries: Any = None
    dropout: Any = None
    in_service: Any = None
    running: Any = None
    today: Any = None
    seed: int = 0
    cause: Any = None
    warranty: Any = None
    reports: bool = False


def planned(options: dict[str, Any]) -> Plan:
    """The plan from the keywords of a forecast."""
    if unknown := [name for name in options if name not in Plan._fields]:
        raise InputError(f"A forecast has no option {unknown[0]!r}. Use any of: {', '.join(Plan._fields)}.")
    return Plan(**options)


class Cells(NamedTuple):
    """The units to come, as the simulation takes them.

    Each group of units is one cell, or a mixture of consecutive cells.
    """

    age: np.ndarray
    x: Any
    delay: np.ndarray  # until it enters; or less than 0, by the time in which it may have failed unreported
    cohort: np.ndarray  # inf for a planned unit
    share: np.ndarray  # of its group
    factor: np.ndarray  # on its hazard, for the spread of the units that it stands for
    first: np.ndarray  # of each group, its first cell
    size: np.ndarray  # and its units


def today(fit: Posterior, plan: Plan) -> datetime | None:
    """The date from which a forecast counts, where it is known."""
    labels = fit.labels
    if labels.unit not in SECONDS:
        return None
    if plan.today is not None:
        return one_date("today", plan.today, None).to_pydatetime()
    if labels.origin:
        return datetime.fromisoformat(labels.origin) + timedelta(seconds=follow_up(fit.rows) * SECONDS[labels.unit])
    return None if labels.today is None else datetime.fromisoformat(labels.today)


def warranty(fit: Posterior, plan: Plan) -> float:
    """The age past which no failure counts, or inf."""
    given = fit.labels.warranty if plan.warranty is None else plan.warranty
    if given is None or given in (np.inf, "none"):
        return np.inf
    fit.need_lifetimes("A `warranty`")
    return length_of_time("warranty", given, fit.labels.unit)


def _until_warranties_end(fit: Posterior, plan: Plan) -> float:
    length = warranty(fit, plan)
    if length == np.inf:
        raise InputError("The horizon is the end of the warranty, but there is none. Give `warranty`, or a time.")
    rows = _running_rows(fit, plan)
    left = length - fit.rows.time[rows] + delays(fit, plan)[rows]
    if fit.labels.periods is not None:  # some were sold later in their period than the age on the grid has it
        left = np.minimum(left + fit.labels.periods.length / 2, length)
    return max([left.max(initial=0.0), *(last + length for _, last, _ in batches(fit, plan))])


def from_now(fit: Posterior, plan: Plan, name: str, values: Any) -> np.ndarray:
    """Lengths of time, or dates, as lengths of time."""

    def as_length(value: Any) -> float:
        if isinstance(value, str) and value == "warranty" and name == "horizon":
            return _until_warranties_end(fit, plan)
        if not isinstance(value, date | np.datetime64 | str) or (isinstance(value, str) and is_numeral(value)):
            return float(numbers(f"`{name}`", value))
        when = one_date(name, value, None)
        now = today(fit, plan)
        if now is None:
            raise InputError(
                f"`{name}` holds a date, but the data have none. Give a length of time; or give `today`, and the data"
                " a `unit` such as days."
            )
        if when < now:
            raise InputError(f"`{name}` holds {when.date()}, and the data reach to {now.date()}. Give a later date.")
        return (when - now).total_seconds() / SECONDS[str(fit.labels.unit)]

    found = np.array([as_length(value) for value in (values if np.ndim(values) else [values])])
    if not found.size or not np.all(np.isfinite(found) & (found >= 0)):
        raise InputError(
            f"`{name}` must hold dates, or finite times from now that are not negative, and not {values!r}."
        )
    return found


def unfinished(fit: Posterior) -> np.ndarray:
    """The rows in which a unit was last seen, without an event."""
    rows = fit.rows
    owners = fit.owners
    last = True if owners is None or rows.entry is None else last_rows(np.where(rows.weight > 0, owners, -1), rows.time)
    rival = getattr(fit.data, "_rival", None)
    return (rows.event == 0) & (rows.weight > 0) & last & (True if rival is None else rival == 0)


def in_service(fit: Posterior, plan: Plan) -> tuple[np.ndarray, Any, np.ndarray]:
    """The age, the ``x`` and the number of the units of each row that is still followed."""
    rows = fit.rows
    if not fit.lifetimes:
        return _watched(fit, plan)
    if plan.in_service is not None:
        raise InputError("`in_service` is for an event process. For new units give `entries`.")
    chosen = _running_rows(fit, plan)
    x = for_rows(fit.parts.likelihood, rows)[1]
    return rows.time[chosen], None if x is None else x[chosen], rows.weight[chosen]


def delays(fit: Posterior, plan: Plan) -> np.ndarray:
    """For each row: when, from now, an event at its last time would count. Under a lag that time lies in the past."""
    lag = getattr(fit.data, "_unreported", None)
    if lag is None:
        return np.zeros(fit.rows.time.size)
    return lag[:, 1] if plan.reports else -lag[:, 0]


def past_warranty(fit: Posterior, plan: Plan) -> np.ndarray:
    """The censored rows whose warranty has ended."""
    length = warranty(fit, plan) * (1 - 1e-9)
    running = getattr(fit.data, "running", None)
    # The reading of rounded times may have moved the end of a warranty into its last period.
    slack = 0.0 if running is None else (fit.labels.resolution or 0.0) * (running == 0)
    return unfinished(fit) & (fit.rows.time + slack >= length)


def _running_rows(fit: Posterior, plan: Plan) -> np.ndarray:
    """Of lifetimes: the rows whose units can still have an event that counts."""
    is_running = fit.data.running if plan.running is None else numbers("`running`", plan.running)  # type: ignore[union-attr]
    chosen = unfinished(fit)
    if is_running is not None and (is_running.shape != chosen.shape or not np.isin(is_running[chosen], (0, 1)).all()):
        raise InputError(f"`running` needs true or false for each of the {chosen.size:,} rows of the data.")
    chosen = chosen if is_running is None else chosen & (is_running > 0)
    if np.any(fit.rows.weight[chosen] % 1):
        raise InputError("A forecast counts units, so the weights must be whole counts. Fit without `sampling_weight`.")
    return chosen & ~past_warranty(fit, plan)


def _watched(fit: Posterior, plan: Plan) -> tuple[np.ndarray, Any, np.ndarray]:
    """The same for an event process. Each unit keeps the risk that it had last."""
    if plan.dropout is not None or plan.running is not None:
        raise InputError("`dropout` and `running` are for lifetimes. For an event process give the units `in_service`.")
    rows = fit.rows
    if fit.labels.fleet:
        age = fit.spells.stop[fit.spells.running > 0]
        count = np.ones(age.size)
        last = _last_row(fit).repeat(age.size) if fit.owners is None else np.flatnonzero(fit.spells.running > 0)
    else:
        last = _last_row(fit)
        age = np.full(last.size, follow_up(rows))
        count = rows._exposure[last] if counted(rows) else np.ones(1)
    if plan.in_service is not None:
        if not is_number(plan.in_service) or not 0 <= plan.in_service < np.inf:
            raise InputError(f"`in_service` is {plan.in_service!r}. Give the number of units that will be in service.")
        count = plan.in_service * (count / count.sum() if count.any() else np.full(age.size, 1 / max(age.size, 1)))
    x = for_rows(fit.parts.likelihood, rows)[1]
    return age[count > 0], None if x is None else x[last][count > 0], count[count > 0]


def _last_row(fit: Posterior) -> np.ndarray:
    """The rows of a process that end last: one for each series of counts. For one log that is the wait for its end."""
    rows = fit.rows
    if fit.labels.side_by_side:
        return np.flatnonzero((rows.weight > 0) & (rows.time >= follow_up(rows) * (1 - 1e-9)))
    return np.array([np.argmax(rows.time * (rows.weight > 0)) if counted(rows) else rows.time.size - 1])


def batches(fit: Posterior, plan: Plan) -> list[tuple[float, float, int]]:
    """The first time, the last time and the number of each batch of planned entries."""
    given = plan.entries.items() if isinstance(plan.entries, Mapping) else () if plan.entries is None else plan.entries
    if isinstance(given, str) or not np.iterable(given):
        raise InputError(f"`entries` is {given!r}. Give a mapping from a time, or a (first, last) pair, to a number.")
    found = []
    for batch in given:
        if not isinstance(batch, tuple | list) or len(batch) != 2 or np.shape(batch[0]) not in ((), (2,)):
            raise InputError(f"`entries` holds {batch!r}. Give a time or a (first, last) pair, with a number of units.")
        when = from_now(fit, plan, "entries", batch[0])
        found.append((when.min(), when.max(), whole_number("entries", batch[1], 0)))
    return [batch for batch in found if batch[2]]


def units_to_come(fit: Posterior, plan: Plan) -> float:
    """How many are in service or planned. None at all is refused."""
    age, _, count = in_service(fit, plan)
    new = batches(fit, plan)
    if not age.size and not new:
        cause = (
            "every unit has had its event, has left, or is past its warranty"
            if fit.lifetimes
            else "none was in service at the end"
        )
        raise InputError(
            f"No unit is at risk, so there is nothing to forecast: {cause}. Give planned `entries`, or "
            + ("mark the units that are still followed with `running`." if fit.lifetimes else "the units `in_service`.")
        )
    return float(count.sum() + sum(number for _, _, number in new))


def cells(fit: Posterior, plan: Plan, reach: float) -> Cells:
    """The units in service and the planned ones, in cells. ``reach`` is a typical horizon."""
    units_to_come(fit, plan)
    age, x, count = in_service(fit, plan)
    new = batches(fit, plan)
    groups = [_pooled(fit, age, x, count, reach, *_delays_and_cohorts(fit, plan, age.size))] if age.size else []
    if new:
        inputs = for_rows(fit.parts.likelihood, fit.rows)[1]
        chosen = subjects(fit) if fit.lifetimes or fit.owners is not None else _last_row(fit)
        weight = fit.rows.weight[chosen] if fit.lifetimes else np.ones(chosen.size)
        inputs = inputs if fit.rows.cluster is None else in_cluster(fit, inputs, 0)
        share, mix = (np.ones(1), None) if inputs is None else few_rows(fit, inputs[chosen], weight, 16)
    # New units are like those of the data. In a process on one calendar they join it at its present time.
    calendar = not fit.lifetimes and fit.labels.fleet != "age"
    for batch, (first, last, number) in enumerate(new):
        times = np.unique(first + (last - first) * (np.arange(_ARRIVALS) + 0.5) / _ARRIVALS)
        delay = np.repeat(times, share.size)
        kind = np.tile(np.arange(share.size), times.size)
        start = (follow_up(fit.rows) + delay) * calendar
        rows = None if mix is None else mix[kind]
        if rows is not None and fit.rows.cluster is not None:  # each batch is a new cluster
            rows = in_cluster(fit, rows, len(fit.labels.clusters) + batch)
        groups.append(
            Cells(
                age=start,
                x=rows,
                delay=delay,
                cohort=np.full(delay.size, np.inf),
                share=share[kind] / times.size,
                factor=np.ones(delay.size),
                first=np.zeros(1, int),
                size=np.array([number]),
            )
        )
    offsets = np.cumsum([0, *(group.age.size for group in groups)])
    groups = [group._replace(first=group.first + offset) for group, offset in zip(groups, offsets, strict=False)]
    return Cells(*(None if field[0] is None else np.concatenate(field) for field in zip(*groups, strict=True)))  # type: ignore[arg-type]


def _delays_and_cohorts(fit: Posterior, plan: Plan, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the units in service. Both are 0 where they make no difference."""
    if not fit.lifetimes:
        return np.zeros(count), np.zeros(count)
    chosen = _running_rows(fit, plan)
    cohort = cohort_of(fit.data) if _cohort_cuts(fit).size else None
    return delays(fit, plan)[chosen], np.zeros(count) if cohort is None else cohort[chosen]


def _cohort_cuts(fit: Posterior) -> np.ndarray:
    """The changes with the cohort in all draws, of any cause."""
    cuts = np.concatenate([[], *(values.ravel() for name, values in fit.draws.items() if name.endswith("cohort_tau"))])
    return cuts[np.isfinite(cuts)]


def _pooled(
    fit: Posterior, age: np.ndarray, x: Any, count: np.ndarray, reach: float, delay: np.ndarray, cohort: np.ndarray
) -> Cells:
    """The units in service, in cells.

    Equal units share one. Where too many differ, similar ones do, with their expected events kept.
    """
    kind = np.zeros(age.size) if x is None else patterns(x)
    cuts = _cohort_cuts(fit)
    side = np.searchsorted(
        np.unique(np.quantile(cuts, _COHORT_SHARES, method="nearest")) if cuts.size else [], cohort, "right"
    )
    exact = stratify(
        [stratify([kind, age], [age.size] * 2), side, delay], [age.size, _COHORT_SHARES.size + 1, age.size]
    )
    stratum = exact
    kinds = np.unique(kind).size
    if exact.max() >= _MOST_CELLS:
        arm = np.zeros(age.size, int)
        if kinds > _RISK_STRATA:
            arm = arm_of(fit, x)
            kind = risk_score(fit, x)
            kinds = _RISK_STRATA
        ages = max(_MOST_CELLS // kinds // max((arm.max() + 1) // 2, 1), _FEWEST_AGES)
        ages = max(ages // _LAG_STRATA, _FEWEST_AGES) if delay.any() else ages
        side = 2 * side + (age == 0) * bool(fit.labels.dead_on_arrival)
        keys = [arm, kind, np.sqrt(age), side, delay]
        stratum = stratify(keys, [arm.max() + 1, kinds, ages, side.max() + 1, _LAG_STRATA])
    size = stratum.max() + 1
    middle = means(stratum, count, age)
    mix = means(stratum, count, x)
    factor = np.ones(size)
    if stratum is not exact and not fit.lifetimes and x is not None:  # a process needs the mean risk, not its log's
        factor = means(stratum, count, np.exp(risk_score(fit, x) - risk_score(fit, mix)[stratum]))
    if stratum is not exact and fit.lifetimes:
        draws = fit.some_draws(8)
        unpooled = masses(fit, draws, x, age, np.full((age.size, 1), reach))[..., 0]
        pooled = masses(fit, draws, mix, middle, np.full((middle.size, 1), reach))[..., 0]
        wanted = means(stratum, count, np.exp(-unpooled).mean(axis=0))
        found = np.exp(-pooled).mean(axis=0)
        with np.errstate(all="ignore"):
            factor = np.clip(np.nan_to_num(np.log(wanted) / np.log(found), nan=1.0, posinf=1.0, neginf=1.0), 0.5, 2.0)
    return Cells(
        age=middle,
        x=mix,
        delay=means(stratum, count, delay),
        cohort=means(stratum, count, cohort) * (1 + 1e-12),  # no rounding may take a cohort from a cut to before it
        share=np.ones(size),
        factor=factor,
        first=np.arange(size),
        size=np.bincount(stratum, count),
    )
