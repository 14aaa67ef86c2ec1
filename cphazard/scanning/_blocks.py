"""Groups as padded arrays, and what their counts rule out before any sum is made: dispersions, and rates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from ..data._groups import Series
from ..kernels._counts import log_rising, spent
from ..runtime.interpreter._function import interpreted

REACH = 5.5  # standard deviations, over which a lattice covers the rate of any segment
_NEGLIGIBLE = 14.0  # a dispersion whose log likelihood lies so far below the best is left out


class Block(NamedTuple):
    """Groups that are padded to one number of periods."""

    group: np.ndarray
    period: np.ndarray  # (group, period): the place in the series; -1 for padding
    events: np.ndarray
    expected: np.ndarray
    cut_prior: np.ndarray
    log_rate: np.ndarray  # (group,): the overall one


def blocks_of(series: Series, is_cut: np.ndarray) -> Iterator[Block]:
    """The groups by their length, which is rounded up to a power of two."""
    groups, first, length = np.unique(series.group, return_index=True, return_counts=True)
    padded = np.maximum(2 ** np.ceil(np.log2(length)).astype(int), 32)
    for size in np.unique(padded):
        own = padded == size
        period = np.where(np.arange(size) < length[own, None], first[own, None] + np.arange(size), -1)
        events, exposure, cuts = (
            np.where(period >= 0, values[period], 0.0) for values in (series.events, series.exposure, is_cut)
        )
        rate = events.sum(axis=1) / exposure.sum(axis=1)
        cut_prior = cuts / cuts.sum(axis=1, keepdims=True)
        yield Block(groups[own], period, events, exposure * rate[:, None], cut_prior, np.log(rate))


def log_constants(block: Block, variances: np.ndarray) -> np.ndarray:
    """The terms of each group's log likelihood that depend on the dispersion alone, with axes (group, dispersion)."""
    counts, place = np.unique(block.events, return_inverse=True)
    place = place.reshape(block.events.shape)
    by_count = interpreted(log_rising, counts[:, None], variances[None])
    return np.stack([column[place].sum(axis=1) for column in by_count.T], axis=1)


def plausible(block: Block, variances: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """Whether each dispersion could matter to each group: by its likelihood at one rate, and at the best two."""
    if variances.size == 1:
        return np.ones(constants.shape, bool)
    sides = _sides(block)
    rates = sides.events / np.maximum(sides.expected, 1e-300)
    gain = np.where(block.cut_prior > 0, xlogy(sides.events, rates).sum(axis=0), -np.inf)
    best = gain.argmax(axis=1, keepdims=True)
    first, second = (np.take_along_axis(rate, best, axis=1) for rate in rates)
    stepped = np.where(np.arange(block.events.shape[1]) <= best, first, second)

    def is_near_best(rate: Any) -> np.ndarray:
        mean = block.expected * rate
        log_likelihood = constants.copy()
        for column, variance in enumerate(variances):
            log_likelihood[:, column] -= interpreted(spent, block.events, mean, variance).sum(axis=1)
        return log_likelihood > log_likelihood.max(axis=1, keepdims=True) - _NEGLIGIBLE

    return is_near_best(1.0) | is_near_best(stepped)


class _Totals(NamedTuple):
    """With axes (side, group, cut): before the cut, and after it."""

    events: np.ndarray
    expected: np.ndarray


def _sides(block: Block) -> _Totals:
    before = [values.cumsum(axis=1) for values in (block.events, block.expected)]
    return _Totals(*(np.stack([so_far, so_far[:, -1:] - so_far]) for so_far in before))


def ranges(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """For each group, the lowest and the highest log rate that Poisson counts allow on either side of any cut."""
    events, expected = _sides(block)
    events = np.maximum(events, 1e-9)
    log_expected = np.log(np.maximum(expected, 1e-300))
    low = np.log(events) - REACH / np.sqrt(events) - REACH / events - log_expected
    high = np.log(events + REACH * np.sqrt(events) + REACH**2 / 2) - log_expected
    is_cut = block.cut_prior[None] > 0
    return np.where(is_cut, low, 0.0).min(axis=(0, 2)), np.where(is_cut, high, 0.0).max(axis=(0, 2))
