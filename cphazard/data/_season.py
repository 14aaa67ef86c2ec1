"""A season: a factor on the rate of counts for each weekday, month or quarter, or for each place in a cycle."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ._errors import InputError
from ._labels import Labels, Season
from ._units import SECONDS

CYCLE = "cycle"
_FEWEST_CYCLES = 3  # from which a season is learnt
_ROUNDS = 25


class _Calendar(NamedTuple):
    places: tuple[str, ...]
    cycle: float  # in days
    longest_period: float  # of a count that has one place


_CALENDARS = {
    "weekday": _Calendar(("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"), 7.0, 1.05),
    "month": _Calendar(
        ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"), 365.25, 31.5
    ),
    "quarter": _Calendar(("Q1", "Q2", "Q3", "Q4"), 365.25, 92.5),
}
_FORMS = (
    "Give 'weekday', 'month' or 'quarter', or the number of periods in a cycle, to learn it; or its factors, as a list"
    " from the first period on or by name, as {'Sat': 0.5, 'Sun': 0.4}."
)


class Counts(NamedTuple):
    """Periods, of one series or of several."""

    start: np.ndarray
    stop: np.ndarray
    events: np.ndarray
    exposure: np.ndarray  # over the whole period


def described(season: Season) -> str:
    """The note on a season."""
    if np.ptp(season.factors) == 0:
        return "The counts show no season, so none is allowed for." if season.is_learnt else "The season is level."
    ends = np.argmin(season.factors), np.argmax(season.factors)
    low, high = (f"{season.factors[place]:.3g} ({_names(season)[place]})" for place in ends)
    source = "was learnt from the counts, and then taken as known" if season.is_learnt else "was given"
    return f"A season {source}. Its factors run from {low} to {high}, and rates are those at a factor of 1."


def _names(season: Season) -> tuple[str, ...]:
    if season.kind == CYCLE:
        return tuple(f"period {place + 1} of {len(season.factors)}" for place in range(len(season.factors)))
    return _CALENDARS[season.kind].places


def factors_at(season: Season, labels: Labels, t: np.ndarray) -> np.ndarray:
    return np.array(season.factors)[_places(season, labels, t)]


def season_for(asked: Any, counts: Counts, labels: Labels) -> Season:
    """The season that the argument ``season`` stands for on these counts."""
    length = float(np.median(counts.stop - counts.start))
    kind, factors = _parsed(asked)
    season = Season(kind, tuple(factors.tolist()), False, float(counts.start.min()), length)
    if kind == CYCLE:
        cycle = factors.size * length
    elif labels.origin is None or labels.unit not in SECONDS:
        raise InputError(f"A `season` by {kind} needs dates. Give an `origin`, or the number of periods in a cycle.")
    else:
        day = SECONDS["days"] / SECONDS[labels.unit]
        cycle = _CALENDARS[kind].cycle * day
        if length > _CALENDARS[kind].longest_period * day:
            raise InputError(f"The periods are too long for a `season` by {kind}. Give another, or leave it out.")
    if not isinstance(asked, str | int | np.integer):
        return season
    if counts.stop.max() - counts.start.min() < (_FEWEST_CYCLES - 0.01) * cycle:
        raise InputError(
            f"To learn a `season` takes {_FEWEST_CYCLES} whole cycles, or it could not be told from a change. Give its"
            " factors, or leave it out."
        )
    return season._replace(factors=tuple(_learnt(season, counts, labels, cycle).tolist()), is_learnt=True)


def _parsed(asked: Any) -> tuple[str, np.ndarray]:
    """The kind and the factors. Those that are to be learnt are 1."""
    refusal = InputError(f"`season` is {asked!r}. {_FORMS}")
    if isinstance(asked, str) and asked in _CALENDARS:
        return asked, np.ones(len(_CALENDARS[asked].places))
    if isinstance(asked, int | np.integer) and 1 < asked <= 1000:
        return CYCLE, np.ones(asked)
    kind = CYCLE
    if isinstance(asked, Mapping):
        given = {str(name).strip()[:3].title(): factor for name, factor in asked.items()}
        kind = next((kind for kind, known in _CALENDARS.items() if set(given) <= set(known.places)), "")
        asked = [given.get(place, 1.0) for place in _CALENDARS[kind].places] if kind else []
    try:
        factors = np.asarray(asked, float)
    except (TypeError, ValueError):
        raise refusal from None
    if factors.ndim != 1 or factors.size < 2 or not np.all(np.isfinite(factors) & (factors > 0)):
        raise refusal
    return kind, factors


def _places(season: Season, labels: Labels, t: np.ndarray) -> np.ndarray:
    if season.kind == CYCLE:
        return np.floor((t - season.start) / season.length).astype(int) % len(season.factors)
    moments = np.datetime64(labels.origin, "s") + (t * SECONDS[str(labels.unit)]).astype("timedelta64[s]")
    if season.kind == "weekday":
        return (moments.astype("datetime64[D]").astype(int) + 3) % 7  # 1970 began on a Thursday
    return moments.astype("datetime64[M]").astype(int) % 12 // (12 // len(season.factors))


def _learnt(season: Season, counts: Counts, labels: Labels, cycle: float) -> np.ndarray:
    """The factors, by the ratio to a moving average over one cycle, with all series pooled.

    A change of level moves that average with it, and so hardly the factors. They have the mean 1.
    """
    middle, period = np.unique((counts.start + counts.stop) / 2, return_inverse=True)
    events = np.bincount(period, counts.events)
    exposure = np.bincount(period, counts.exposure)
    edges = np.concatenate([counts.start.min(keepdims=True), (middle[1:] + middle[:-1]) / 2, [counts.stop.max()]])
    first = np.clip(middle - cycle / 2, edges[0], edges[-1] - cycle)
    place = _places(season, labels, middle)
    size = len(season.factors)

    def over_a_cycle(values: np.ndarray) -> np.ndarray:
        so_far = np.append(0.0, values.cumsum())
        return np.interp(first + cycle, edges, so_far) - np.interp(first, edges, so_far)

    factors = np.ones(size)
    observed = np.bincount(place, events, size) + 0.5
    for _ in range(_ROUNDS):
        level = over_a_cycle(events) / np.maximum(over_a_cycle(exposure * factors[place]), 1e-300)
        factors = observed / (np.bincount(place, exposure * level, size) + 0.5)
        factors /= factors.mean()

    # James and Stein's rule draws them towards 1, by as much as their scatter could be noise.
    expected = exposure * level * factors[place]
    is_seen = expected > 0
    pearson = np.sum((events - expected)[is_seen] ** 2 / expected[is_seen]) / max(is_seen.sum() - size, 1)
    scatter = observed @ np.log(factors) ** 2 / max(pearson, 1.0)
    factors **= max(1 - max(size - 3, 1) / max(scatter, 1e-300), 0.0)
    return factors / factors.mean()
