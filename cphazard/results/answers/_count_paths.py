"""Paths of a count over all the times of a forecast at once, given each draw of the hazard.

Axes: ``draw``, ``repeat`` is one of the paths of a draw, ``group`` a set of units that are alike, and ``time``.
"""

from typing import NamedTuple

import numpy as np

from ._strata import stratify

_TIMINGS = 16
_DRAWS_FOR_PACE = 8


class Counts(NamedTuple):
    """The further events, and their mean and variance given the draw. All have axes (path, time)."""

    events: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def binomial_paths(rng: np.random.Generator, units: np.ndarray, chance: np.ndarray, repeats: int) -> Counts:
    """The failures of so many ``units`` in each group, from their chance by each time, with axes (draw, group, time).

    Each group's failures by the last time are binomial, and are then dealt out to the times. Groups whose failures come
    at about the same pace are dealt out together. That keeps every mean, and adds next to nothing to a variance.
    """
    draws, groups, times = chance.shape
    by_the_end = np.clip(chance[:, None, :, -1], 1e-300, 1.0)
    failures = rng.binomial(units.astype(np.int64), by_the_end, (draws, repeats, groups))
    some_draws = slice(None, None, max(draws // _DRAWS_FOR_PACE, 1))
    pace = np.mean(chance[some_draws] / by_the_end[some_draws, 0, :, None], axis=(0, 2))
    timing = stratify([pace], [_TIMINGS])
    events = np.zeros((draws, repeats, times))
    for members in (np.flatnonzero(timing == number) for number in range(timing.max() + 1)):
        total = failures[..., members].sum(axis=2)
        expected = (failures[..., members] / by_the_end[..., members]) @ chance[:, members]
        shares = np.maximum.accumulate(np.clip(expected / np.maximum(total, 1)[..., None], 0.0, 1.0), axis=2)
        events += rng.multinomial(total, np.diff(shares, axis=2, prepend=0.0)).cumsum(axis=2)
    mean = units @ chance
    variance = np.maximum(mean - units @ chance**2, 0.0)
    return Counts(events.reshape(-1, times), mean.repeat(repeats, axis=0), variance.repeat(repeats, axis=0))


def dispersed_paths(rng: np.random.Generator, means: np.ndarray, variance: np.ndarray, repeats: int) -> Counts:
    """The events of series of noisy counts, from each one's expected events by each time.

    ``variance`` has axes (draw, time). It is that of the mean factor on a series' rate since the time before.
    """
    steps = np.diff(np.maximum.accumulate(np.minimum(means, 1e15), axis=2), axis=2, prepend=0.0).repeat(repeats, axis=0)
    variance = np.maximum(variance[:, None].repeat(repeats, axis=0), 1e-12)
    factor = rng.gamma(np.broadcast_to(1 / variance, steps.shape)) * variance
    events = rng.poisson((factor * steps).sum(axis=1)).cumsum(axis=1)
    spread = steps * (1 + variance * steps)
    return Counts(1.0 * events, steps.sum(axis=1).cumsum(axis=1), spread.sum(axis=1).cumsum(axis=1))


def poisson_paths(rng: np.random.Generator, units: np.ndarray, mass: np.ndarray, repeats: int) -> Counts:
    """The events of a process, from each unit's expected events by each time."""
    mean = np.maximum.accumulate(np.minimum(units @ mass, 1e17), axis=1).repeat(repeats, axis=0)
    return Counts(1.0 * rng.poisson(np.diff(mean, axis=1, prepend=0.0)).cumsum(axis=1), mean, mean)
