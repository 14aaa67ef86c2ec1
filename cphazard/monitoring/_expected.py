"""A fleet's failures in each period of the calendar, and those that a fit expects at the units' ages."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._groups import Series, stays_of
from ..data._lifetimes import Lifetimes
from ..data.field._periods import places_of
from ..models._likelihood import for_rows
from ..results._axis import follow_up
from ..results._posterior import Posterior
from ..results.answers._strata import masses
from ._calendar import whole_periods

_DRAWS = 64
# Over the fit's follow-up. They do not depend on the fleet, so old periods keep their expected numbers as it grows.
_AGES = np.unique([*2.0 ** np.arange(-16, 7.1, 0.125), *np.linspace(0, 1, 129)])


class Expected(NamedTuple):
    series: Series  # with the expected failures as the exposure
    share_beyond: float  # of those of the last period: from ages that the fit did not see


class _Clock(NamedTuple):
    """A scale on which a unit's time in service adds to its start. It is that of the times, or else whole periods."""

    start: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    edges: np.ndarray
    dates: np.ndarray  # of the edges
    in_service: np.ndarray  # times on this scale
    ages: np.ndarray  # and the ages that they stand for
    stretch: np.ndarray  # of each period, over an average one


def expected_failures(fit: Posterior, groups: Sequence[Lifetimes], period: Any) -> Expected:
    _check(fit, groups)
    clock = (_in_time if groups[0]._labels.periods is None else _in_periods)(fit, groups, period)
    rows = [data._as_lifetimes() for data in groups]
    group = np.repeat(np.arange(len(rows)), [own.time.size for own in rows])
    weight = np.concatenate([own.weight for own in rows])
    events = weight * np.concatenate([own.event for own in rows])
    periods = clock.edges.size - 1
    cell = np.searchsorted(clock.edges, clock.start + clock.exit, "right") - 1
    is_seen = cell < periods
    observed = np.bincount((group * periods + cell)[is_seen], events[is_seen], len(rows) * periods)

    pattern, curves = _curves(fit, rows)
    keys = {"group": group, "pattern": pattern, "start": clock.start, "entry": clock.entry, "exit": clock.exit}
    units = pd.DataFrame({**keys, "weight": weight}).groupby(list(keys), as_index=False)["weight"].sum()
    group, pattern, start, entry, exit, weight = (units[name].to_numpy() for name in units)
    ages = _AGES * follow_up(fit.rows)

    def reached(edge: float, most: float = np.inf) -> np.ndarray:
        age = np.minimum(np.interp(np.clip(edge - start, entry, exit), clock.in_service, clock.ages), most)
        low, share = np.divmod(np.interp(age, ages, np.arange(ages.size) * (1 - 1e-15)), 1)
        below = curves[pattern, low.astype(int)]
        above = curves[pattern, low.astype(int) + 1]
        return np.bincount(group, weight * (below + share * (above - below)), len(rows))

    expected = np.diff([reached(edge) for edge in clock.edges], axis=0).T
    within = np.sum(reached(clock.edges[-1], follow_up(fit.rows)) - reached(clock.edges[-2], follow_up(fit.rows)))
    share_beyond = 1 - within / expected[:, -1].sum() if expected[:, -1].any() else 0.0
    group, place = np.nonzero(expected > 0)
    counts = observed.reshape(expected.shape)[group, place], (expected * clock.stretch)[group, place]
    return Expected(Series(group, clock.dates[place], clock.dates[place + 1], *counts), float(share_beyond))


def _check(fit: Posterior, groups: Sequence[Lifetimes]) -> None:
    if not fit.lifetimes:
        raise InputError("`against` takes a fit to lifetimes. Counts need none: give their `exposure`.")
    if fit.rows.cluster is not None or fit.causes:
        raise InputError("`against` takes a fit without clusters or causes. Fit one; `event_value` chooses a cause.")
    for data in groups:
        if data.start is None:
            raise InputError("The units have no start dates, so no failure has a date. Give `start` and `stop`.")
        if data.unit != fit.labels.unit:
            raise InputError(f"The fit is in {fit.labels.unit}, and the data in {data.unit}. Give the fit's `unit`.")
        found = data._as_lifetimes()._labels
        if (found.covariates, found.groups) != (fit.labels.covariates, fit.labels.groups) or data.cluster is not None:
            listed = ", ".join(fit.labels.covariates) or "none"
            raise InputError(f"The covariates are not those of the fit ({listed}). Read the data as for the fit.")


def _in_time(fit: Posterior, groups: Sequence[Lifetimes], period: Any) -> _Clock:
    """A failure inside an interval stands at its middle."""
    stays = [stays_of(data._as_lifetimes()._replace(weight=np.ones(data.time.size)), 0) for data in groups]
    start = np.concatenate([data.start for data in groups])
    entry = np.concatenate([own.entry for own in stays])
    exit = np.concatenate([(own.low + own.high) / 2 for own in stays])
    labels = groups[0]._labels
    edges = whole_periods(period, (start + entry).min(), (start + exit).max(), labels.unit, "start" in labels.dated)
    same = np.array([0.0, 2.0**60])
    return _Clock(start, entry, exit, edges, edges, same, same, np.ones(edges.size - 1))


def _in_periods(fit: Posterior, groups: Sequence[Lifetimes], period: Any) -> _Clock:
    """For dates that are known only to the month or the week. The ages are the fit's, if it had such dates too."""
    grid = groups[0]._labels.periods
    assert grid is not None
    if period not in (None, grid.name) or any(data._labels.periods != grid for data in groups):
        raise InputError(f"The dates are known to the {grid.name}, which is then the period. Leave out `period`.")
    dates = np.array(grid.dates)
    start = np.concatenate([np.searchsorted(dates, data.start) for data in groups])
    exit = np.concatenate([places_of(data) - data.event / 2 for data in groups])
    known = fit.labels.periods if fit.labels.periods and fit.labels.periods.name == grid.name else grid
    length = known.length if known is not grid else dates[1] - dates[0]
    ages = np.array(known.ages) if known is not grid else np.array([0.0, length * grid.first_share])
    ages = np.append(ages, ages[-1] + length * np.arange(1, dates.size + 1))
    whole = int(np.max(start + exit) + 1e-9)
    if not whole:
        raise InputError(f"The data do not hold one whole {grid.name} yet. Wait for more.")
    dates = dates[: whole + 1]
    return _Clock(
        start, 0 * exit, exit, np.arange(whole + 1), dates, np.arange(ages.size), ages, np.diff(dates) / length
    )


def _curves(fit: Posterior, rows: Sequence[Lifetimes]) -> tuple[np.ndarray, np.ndarray]:
    """The pattern of each row's covariates, and the mean cumulative hazard of each pattern at ``_AGES``."""
    inputs = [for_rows(fit.parts.likelihood, own)[1] for own in rows]
    if inputs[0] is None:
        patterns = None
        pattern = np.zeros(sum(own.time.size for own in rows), int)
    else:
        patterns, pattern = np.unique(np.concatenate(inputs), axis=0, return_inverse=True)
    count = 1 if patterns is None else len(patterns)
    draws = fit.estimate or fit.some_draws(_DRAWS)
    curves = []
    for some in np.array_split(np.arange(count), -(-count // 512)):
        ages = np.broadcast_to(_AGES * follow_up(fit.rows), (some.size, _AGES.size))
        x = None if patterns is None else patterns[some]
        curves.append(masses(fit, draws, x, np.zeros(some.size), ages).mean(axis=0))
    return pattern.ravel(), np.concatenate(curves)
