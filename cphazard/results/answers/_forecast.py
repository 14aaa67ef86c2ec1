"""How many more events will come, and when a number is reached: simulated counts under each draw of the hazard.

Given a draw, the further failures of lifetimes are binomial and those of an event process are Poisson, or
negative binomial. See docs/forecast.md.
"""

from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from ...data._checks import check_positive, is_number
from ...data._errors import InputError, whole_number
from ...data._season import factors_at
from ...data._units import SECONDS
from ...models._members import member_params
from ...models._parts import Params
from ...runtime._progress import task
from .._axis import date_after, first_time, follow_up
from .._bands import summarise
from .._causes import OWN, has_rivals, with_rivals
from .._posterior import Posterior
from .._precision import in_x64
from ..checks._unobserved import time_inside, unobserved_stretches
from ..clocks._average import factors_to_come
from ._count_paths import Counts, binomial_paths, dispersed_paths, poisson_paths
from ._dead_on_arrival import draw_shares
from ._in_service import (
    Cells,
    Plan,
    batches,
    cells,
    delays,
    from_now,
    in_service,
    past_warranty,
    today,
    unfinished,
    units_to_come,
    warranty,
)
from ._incidence import first_to_come
from ._strata import masses

SIMULATIONS = 4000  # at least; few draws are used again
_NUMBERS_AT_ONCE = 2**21
_DROPOUT_STEPS = (6, 16, 48)  # as more units leave
FURTHEST = 5e9  # seconds; a later time gets no date
_MOST_MONTHS = 240
_STEPS_OF_A_PERIOD = 32
_MOST_SEASONAL_STEPS = 200_000  # past them the season counts at its mean
_NEVER = 1e3  # times follow-up


def _exposure(fit: Posterior) -> float:
    rows = fit.rows
    return float(np.nansum(rows.weight * (rows.time - (0.0 if rows.entry is None else rows.entry))))


def units_that_left(fit: Posterior, plan: Plan) -> float:
    """The censored units that are no longer followed, though no warranty of theirs has ended."""
    return float(fit.rows.weight[unfinished(fit) & ~past_warranty(fit, plan)].sum() - in_service(fit, plan)[2].sum())


def dropout_law(fit: Posterior, plan: Plan) -> tuple[float, float] | float:
    """The rate of dropping out, or the shape and the rate of its gamma posterior."""
    if isinstance(plan.dropout, str) and plan.dropout == "observed":
        if plan.running is None and getattr(fit.data, "running", None) is None:
            raise InputError(
                "The data do not say which censored units have dropped out. Mark the others with `running`, or give"
                " `dropout` a rate."
            )
        return units_that_left(fit, plan) + 0.5, _exposure(fit)
    if plan.dropout is not None and not (is_number(plan.dropout) and 0 <= plan.dropout < np.inf):
        raise InputError(f"`dropout` is {plan.dropout!r}. Give a rate for each unit of time, or 'observed'.")
    return float(plan.dropout or 0.0)


@in_x64
def simulate(fit: Posterior, plan: Plan, units: Cells, times: np.ndarray, count: int) -> Counts:
    """``count`` paths of the further events, at ascending times."""
    rng = np.random.default_rng(whole_number("seed", plan.seed, 0, 2**63 - 1))
    law = dropout_law(fit, plan)
    distinct = min(count, fit.size)
    leaving = rng.gamma(law[0], 1 / law[1], distinct) if isinstance(law, tuple) else np.full(distinct, law)
    steps = times
    repeats = -(-count // distinct)
    whole = with_rivals(fit) if has_rivals(fit) else fit
    has_other_exits = leaving.any() or whole is not fit
    if has_other_exits:  # within a step, the ways out take their shares of its hazard
        pace = leaving.mean() + (0.0 if whole is fit else whole.events / _exposure(fit))
        last = min(times[-1], units.delay.max() + 8 / pace)
        number = _DROPOUT_STEPS[np.searchsorted([0.15, 0.6], last * pace) if whole is fit else -1]
        steps = np.union1d(times, last * (np.arange(1, number + 1) / number) ** 1.5)
    later = np.clip(steps[None] - units.delay[:, None], 0.0, np.maximum(warranty(fit, plan) - units.age, 0.0)[:, None])
    dead = None if fit.labels.own_cause else fit.labels.dead_on_arrival
    share_dead = np.zeros(distinct) if dead is None else draw_shares(rng, dead, distinct)
    is_untried = np.isinf(units.cohort) | ((units.age == 0) & (units.delay != 0))
    has_arrived = is_untried[:, None] & (times[None] >= units.delay[:, None])
    chosen = _with_new_clusters(rng, fit, plan, whole.some_draws(distinct))
    pieces = []
    size = min(distinct, 1 << max(_NUMBERS_AT_ONCE // (later.size * repeats), 1).bit_length())
    with task("forecasting") as shown:
        for first in range(0, distinct, size):
            batch = np.minimum(np.arange(first, first + size), distinct - 1)
            some = {name: values[batch] for name, values in chosen.items()}
            own = some if whole is fit else member_params(some, fit.labels.own_cause or OWN)
            mass = _masses(fit, own, units, later)
            others = 0.0 if whole is fit else _masses(whole, some, units, later) - mass
            mass *= units.factor[:, None]
            if has_other_exits:
                others += leaving[batch, None, None] * later[None]
                chance = first_to_come(mass, others)[..., np.searchsorted(steps, times)]
            else:
                chance = _chance_of_failing(mass) if fit.lifetimes else mass
            if fit.labels.season is not None:
                chance = np.cumsum(np.diff(chance, prepend=0.0) * _seasonal_factors(fit, times), axis=-1)
            if dead is not None:
                chance += (1 - chance) * share_dead[batch, None, None] * has_arrived
            if units.size.size < units.age.size:  # some groups are a mix of cells
                chance = np.add.reduceat(chance * units.share[:, None], units.first, 1)
            if fit.rate_variance:
                variance = some["dispersion"][:, None] ** 2 / np.maximum(
                    np.diff(times, prepend=0.0) / _period(fit), 1.0
                )
                means = units.size[:, None] * chance
                means = means if fit.labels.side_by_side else means.sum(axis=1, keepdims=True)
                pieces.append(dispersed_paths(rng, means, variance, repeats))
            else:
                pieces.append((binomial_paths if fit.lifetimes else poisson_paths)(rng, units.size, chance, repeats))
            shown.shares[0] = min(first + size, distinct) / distinct
    return Counts(*(np.concatenate(field)[:count] for field in zip(*pieces, strict=True)))


def _period(fit: Posterior) -> float:
    """The usual length of a period of counts."""
    ends = fit.rows._ends[fit.rows.weight > 0]
    return float(np.median(ends[:, 1] - ends[:, 0]))


def _seasonal_factors(fit: Posterior, times: np.ndarray) -> np.ndarray:
    """The season's mean factor up to each time from the one before, over that of the last period, which units keep."""
    season = fit.labels.season
    assert season is not None
    step = season.length / _STEPS_OF_A_PERIOD
    count = int(min(times[-1] / step + 1, _MOST_SEASONAL_STEPS))
    factors = factors_at(season, fit.labels, follow_up(fit.rows) + step * (np.arange(count) + 0.5))
    reached = np.interp(times, step * np.arange(count + 1), np.append(0.0, step * factors.cumsum()))
    reached += np.maximum(times - step * count, 0.0) * np.mean(season.factors)
    last = np.argmax(fit.rows.time * (fit.rows.weight > 0))
    of_last_period = factors_at(season, fit.labels, fit.rows._ends[last].mean(keepdims=True))
    return np.diff(reached, prepend=0.0) / np.maximum(np.diff(times, prepend=0.0), 1e-300) / of_last_period


def _masses(fit: Posterior, draws: Params, units: Cells, later: np.ndarray) -> np.ndarray:
    """The hazard that each cell meets, with the factors of its own cohort and of the calendar."""
    if any(one.clock_probability for one in fit.causes.values()):
        return sum(_masses(one, member_params(draws, cause), units, later) for cause, one in fit.causes.items())  # type: ignore[return-value]
    mass = masses(fit, draws, units.x, units.age, later)
    return mass * factors_to_come(draws, units.cohort)[..., None] if fit.clock_probability else mass


def _chance_of_failing(mass: np.ndarray) -> np.ndarray:
    """1 - exp(-mass), which takes the place of ``mass`` in memory."""
    np.expm1(np.negative(mass, out=mass), out=mass)
    return np.negative(mass, out=mass)


def _with_new_clusters(rng: np.random.Generator, fit: Posterior, plan: Plan, draws: Params) -> Params:
    """The draws with a further frailty for each planned batch.

    Where each unit of a process is a cluster, it is the mean of the frailties of the batch's units.
    """
    numbers = np.array([number for _, _, number in batches(fit, plan)])
    if fit.rows.cluster is None or not numbers.size:
        return draws
    are_units = not fit.lifetimes and fit.owners is not None and np.unique(fit.owners).size == len(fit.labels.clusters)
    extended = dict(draws)
    for name in draws:
        if f"{name}_sd" in draws:
            shape = draws[f"{name}_sd"][:, None] ** -2 * (numbers if are_units else np.ones(numbers.size))
            extended[name] = np.hstack([draws[name], rng.gamma(shape) / shape + 1e-300])
    return extended


def _simulations(fit: Posterior) -> int:
    """The number of paths: a multiple of the number of draws."""
    total = fit.size
    return total * -(-SIMULATIONS // total)


def counts(fit: Posterior, horizon: np.ndarray, plan: Plan, simulations: int | None = None) -> Counts:
    """The paths at horizons in any order."""
    times, index = np.unique(horizon, return_inverse=True)
    found = simulate(fit, plan, cells(fit, plan, float(times.mean())), times, simulations or _simulations(fit))
    return Counts(*(values[:, index] for values in found))


def _dated(fit: Posterior, now: datetime, times: np.ndarray) -> list[str | None]:
    """The date of each time from now; None where it is too far off."""
    unit = str(fit.labels.unit)
    return [date_after(fit.rows, unit, now, t, "minutes") if t * SECONDS[unit] < FURTHEST else None for t in times]


def forecast(
    fit: Posterior, horizon: object, plan: Plan, level: float, by_month: bool = False, unit_cost: float | None = None
) -> pd.DataFrame:
    """The table of the further events within each horizon, or in each month up to the last."""
    times = from_now(fit, plan, "horizon", horizon)
    times = _month_ends(fit, plan, times.max()) if by_month else times
    has_unreported = bool(np.any(delays(fit, plan) < 0))
    found = counts(fit, np.append([0.0] * has_unreported, times), plan)
    if by_month:  # what has failed already is a row of its own, at a horizon of 0
        times = np.append([0.0] * has_unreported, times)
        band = summarise(np.diff(found.events, prepend=0.0), level, method="inverted_cdf")
        band.update(mean=np.diff(found.mean.mean(axis=0), prepend=0.0))
    else:
        events, mean, variance = (values[:, has_unreported:] for values in found)
        band = summarise(events, level, method="inverted_cdf")
        # Given a draw these two are known, so they carry no error from the simulated chance.
        band.update(mean=mean.mean(axis=0), sd=np.sqrt(variance.mean(axis=0) + mean.var(axis=0)))
    if unit_cost is not None:
        band |= {f"cost_{name}": values * check_positive("unit_cost", unit_cost) for name, values in band.items()}
    dates = {} if (now := today(fit, plan)) is None else {"date": _dated(fit, now, times)}
    table = _described(fit, plan, pd.DataFrame({"horizon": times, **dates, **band}), times.max())
    if has_unreported:
        table.attrs["unreported"] = float(found.mean[:, 0].mean())
    return table


def _month_ends(fit: Posterior, plan: Plan, horizon: float) -> np.ndarray:
    """The times from now at which months end, and the horizon. With a date for today they are the calendar's months."""
    if fit.labels.unit not in SECONDS:
        raise InputError("A forecast by month needs to know how long a unit of time is. Give the data a `unit`.")
    month = SECONDS["months"] / SECONDS[fit.labels.unit]
    if horizon > _MOST_MONTHS * month:
        raise InputError(f"The horizon is over {_MOST_MONTHS} months away. Give a nearer one, or leave out `by_month`.")
    months = int(horizon / month) + 2
    ends = month * np.arange(1, months)
    if (now := today(fit, plan)) is not None:
        last_days = pd.date_range(now, periods=months, freq=pd.offsets.MonthEnd())
        ends = (last_days - now).total_seconds().to_numpy() / SECONDS[fit.labels.unit]
    return np.append(ends[(ends > 0) & (ends < horizon - month / 25)], horizon)


def _described(fit: Posterior, plan: Plan, table: pd.DataFrame, horizon: float) -> pd.DataFrame:
    """The table with the facts that it rests on, and the share of the coming time at risk outside the data."""
    age, x, count = in_service(fit, plan)
    planned = batches(fit, plan)
    end: Any = follow_up(fit.rows)
    new = np.array([[(first + last) / 2, number] for first, last, number in planned]).reshape(-1, 2)
    span = np.append(0 * age + horizon, np.maximum(horizon - new[:, 0], 0.0))
    weight = np.append(count, new[:, 1])
    start = np.append(age, 0 * new[:, 0])
    span = np.minimum(span, warranty(fit, plan) - start)
    if fit.speed_places and age.size:  # the data reach further for a unit that ages slowly
        end = follow_up(fit.on_baseline_clock) / np.append(fit.usual_speeds(x), np.ones(len(new)))
    past = np.clip(start + span - end, 0.0, span)
    if fit.lifetimes:
        past += time_inside(unobserved_stretches(fit.compact), start, start + span)
    facts = {"at_risk": float(count.sum()), "planned": int(new[:, 1].sum()), "observed": fit.events}
    table.attrs.update(facts, extrapolated=float(weight @ past / max(weight @ span, 1e-300)))
    return table


def _checked_targets(fit: Posterior, plan: Plan, target: object) -> np.ndarray:
    targets = np.array([whole_number("target", number, 1) for number in np.ravel(np.asarray(target, object))])
    if targets.min() <= fit.events:
        raise InputError(
            f"`target` is {targets.min():,}, and there are {fit.events:,.0f} events already. It counts those"
            " too: give a larger number."
        )
    units = units_to_come(fit, plan)
    if fit.lifetimes and np.ceil(targets.max() - fit.events) > units:
        raise InputError(
            f"`target` is {targets.max():,}, but with {fit.events:,.0f} events so far and"
            f" {units:,.0f} units to come it cannot be reached. Give a smaller one, or more `entries`."
        )
    return targets


def check_forecast(fit: Posterior, plan: Plan, horizon: object, target: object) -> None:
    """Refuse a forecast that cannot be made. It needs no draws."""
    if horizon is not None:
        from_now(fit, plan, "horizon", horizon)
    if target is not None:
        _checked_targets(fit, plan, target)
    units_to_come(fit, plan)
    dropout_law(fit, plan)
    today(fit, plan)


def waits(fit: Posterior, target: object, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """The targets, and with axes (draw, target) the time until each is reached; inf for never."""
    targets = _checked_targets(fit, plan, target)
    further = np.ceil(targets - fit.events)
    span = follow_up(fit.rows) - first_time(fit.rows)
    units = cells(fit, plan, span / 4)
    # A first, small run shows where the times lie, so that the steps of the second are short there.
    steps = span * np.geomspace(1e-6, _NEVER, 48)
    rough = _crossings(steps, simulate(fit, plan, units, steps, 200).events, further, plan.seed)
    shares = np.array([0.0, 0.02, *np.linspace(0.08, 0.92, 9), 0.98, 1.0])
    found = []
    for rough_times, needed in zip(rough.T, further, strict=True):
        middle = np.quantile(rough_times[rough_times < np.inf], shares) if rough_times.min() < np.inf else steps[-13:]
        edges = middle[0] * np.array([0.3, 0.7, 0.9]), middle, middle[-1] * np.array([1.1, 1.4, 3.0, 10.0])
        times = np.sort(np.minimum(np.concatenate([*edges, steps[-1:]]), steps[-1]))
        events = simulate(fit, plan, units, times, _simulations(fit)).events
        found.append(_crossings(times, events, [needed], plan.seed))
    return targets, np.hstack(found)


def _crossings(times: np.ndarray, events: np.ndarray, further: object, seed: int) -> np.ndarray:
    """When each path reaches each number of ``further`` events.

    Inside a step the events are taken as evenly spread, so the place of the one that is wanted has a beta distribution.
    """
    rng = np.random.default_rng([seed, 1])
    events = np.pad(events, ((0, 0), (1, 0)))
    found = []
    for needed in np.ravel(np.asarray(further)):
        step = np.minimum(np.sum(events < needed, axis=1), times.size)
        before, after = (events[np.arange(len(events)), column] for column in (step - 1, step))
        share = rng.beta(np.maximum(needed - before, 1), np.maximum(after - needed + 1, 1))
        reached_at = np.interp(step - 1 + share, np.arange(times.size + 1), [0, *times])
        found.append(np.where(after >= needed, reached_at, np.inf))
    return np.column_stack(found)


def draws(fit: Posterior, horizon: object, target: object, plan: Plan) -> np.ndarray:
    """The draws of a forecast for a horizon, or of the time to a target."""
    if (horizon is None) == (target is None):
        raise InputError("Give either `horizon` or `target`.")
    if target is not None:
        return waits(fit, target, plan)[1]
    return counts(fit, from_now(fit, plan, "horizon", horizon), plan).events


def time_to_events(fit: Posterior, target: object, plan: Plan, level: float) -> pd.DataFrame:
    """The table of the time until each target is reached."""
    targets, times = waits(fit, target, plan)
    band = summarise(times, level)
    band["sd"] = np.where(np.isinf(times).any(axis=0), np.inf, band["sd"])
    table = pd.DataFrame({"target": targets, **band, "prob_reached": np.isfinite(times).mean(axis=0)})
    if (now := today(fit, plan)) is not None:
        table = table.assign(**{f"date_{name}": _dated(fit, now, band[name]) for name in list(band)[2:]})
    return _described(fit, plan, table, min(band["median"].max(), _NEVER * follow_up(fit.rows)))
