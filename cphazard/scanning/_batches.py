"""Many groups in a few programs: the lattice that each needs, and batches of one shape over all devices."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import gammaln, xlogy

from ..data._depth import by_depth
from ..data._groups import Series
from ..inference._devices import BY_CHAIN, WHOLE, placed, spread
from ..runtime._compile import Effort, host_jit
from ..runtime._progress import task
from ._lattice import Problem

_NODES = np.array([64, 96, 160, 512])
_REACH = 5.5  # standard deviations, over which a lattice covers the rate of any segment
_LOG_RATES = (-7.5, 9.0)  # the furthest that it goes; the ratio's prior ends before
_SPACING = 1.5  # standard deviations of the overall log rate, at which a sum errs by 3 parts in 10,000
_WIDEST_SPACING = 0.18  # the same for the narrowest part of a prior
_NEGLIGIBLE = 14.0  # a dispersion whose log likelihood lies so far below the best is left out
_NUMBERS_AT_ONCE = 2**16  # in one array of a vmap, which then stays in a CPU's cache
_MAPS_A_CALL = 16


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
    constants = np.zeros((block.group.size, variances.size))
    for column in np.flatnonzero(variances):
        shape = 1 / variances[column]
        constants[:, column] = (gammaln(shape + counts) - gammaln(shape) - counts * np.log(shape))[place].sum(axis=1)
    return constants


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
            spent = (block.events + 1 / variance) * np.log1p(variance * mean) if variance else mean
            log_likelihood[:, column] -= spent.sum(axis=1)
        return log_likelihood > log_likelihood.max(axis=1, keepdims=True) - _NEGLIGIBLE

    return is_near_best(1.0) | is_near_best(stepped)


class _Totals(NamedTuple):
    """With axes (side, group, cut): before the cut, and after it."""

    events: np.ndarray
    expected: np.ndarray


def _sides(block: Block) -> _Totals:
    before = [values.cumsum(axis=1) for values in (block.events, block.expected)]
    return _Totals(*(np.stack([so_far, so_far[:, -1:] - so_far]) for so_far in before))


def _ranges(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """For each group, the lowest and the highest log rate that Poisson counts allow on either side of any cut."""
    events, expected = _sides(block)
    events = np.maximum(events, 1e-9)
    log_expected = np.log(np.maximum(expected, 1e-300))
    low = np.log(events) - _REACH / np.sqrt(events) - _REACH / events - log_expected
    high = np.log(events + _REACH * np.sqrt(events) + _REACH**2 / 2) - log_expected
    is_cut = block.cut_prior[None] > 0
    return np.where(is_cut, low, 0.0).min(axis=(0, 2)), np.where(is_cut, high, 0.0).max(axis=(0, 2))


def over_pairs(
    function: Callable[..., Any],
    block: Block,
    is_wanted: np.ndarray,
    variances: np.ndarray,
    rate_centre: float,
    shared: tuple[np.ndarray, ...],
    sign: int,
    devices: tuple[Any, ...],
) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
    """The rows of the block, the dispersions and the function's results, for one batch of wanted pairs after another.

    The function takes a ``Problem``, the ``shared`` arrays, the number of nodes and the ``sign``.
    """
    row, dispersion = np.nonzero(is_wanted)
    variance = variances[dispersion]
    low, high = (end[row] for end in _ranges(block))
    low = np.maximum(low - _REACH * np.sqrt(variance), _LOG_RATES[0])
    high = np.minimum(high + _REACH * np.sqrt(variance), _LOG_RATES[1])
    information = block.events.sum(axis=1)[row]
    periods = np.sum(block.period >= 0, axis=1)[row]
    finest = np.minimum(_SPACING * np.sqrt(1 / information + variance / periods), _WIDEST_SPACING)
    nodes = _NODES[np.minimum(np.searchsorted(_NODES, (high - low) / finest + 2), _NODES.size - 1)]
    spacing = (high - low) / (nodes - 2)
    lowest = np.floor(low / spacing) * spacing  # so that the overall rate is a node

    shared = placed(shared, devices)
    with task("scanning") as shown:
        done = 0
        for count in np.unique(nodes).tolist():
            pairs = np.flatnonzero(nodes == count)
            size = _at_once(count, block.events.shape[1]) * _MAPS_A_CALL * max(len(devices), 1)
            for first in range(0, pairs.size, size):
                own = pairs[first : first + size]
                batch = np.resize(own, size)
                problems: dict[str, Any] = {
                    "events": block.events[row[batch]],
                    "expected": block.expected[row[batch]],
                    "cut_prior": block.cut_prior[row[batch]],
                    "variance": variance[batch],
                    "lowest": lowest[batch],
                    "spacing": spacing[batch],
                    "rate_centre": rate_centre - block.log_rate[row[batch]],
                }
                results = _program(
                    function, count, sign, devices, placed(Problem(**problems), devices, BY_CHAIN), shared
                )
                yield row[own], dispersion[own], jax.tree.map(partial(_first, own.size), results)
                done += own.size
                shown.shares[0] = done / row.size


def _at_once(nodes: int, periods: int) -> int:
    numbers = by_depth(_NUMBERS_AT_ONCE, 32 * _NUMBERS_AT_ONCE)
    return int(max(numbers // (nodes * max(nodes, periods)), 1))


def _first(count: int, values: Any) -> np.ndarray:
    return np.asarray(values)[:count]


def _for_each(
    function: Callable[..., Any], nodes: int, sign: int, devices: tuple[Any, ...], problems: Problem, shared: Any
) -> Any:
    def on_one_device(problems: Problem, shared: Any) -> Any:
        size = _at_once(nodes, problems.events.shape[1])
        return jax.lax.map(lambda problem: function(problem, *shared, nodes, sign), problems, batch_size=size)

    return spread(on_one_device, devices, (BY_CHAIN, WHOLE), BY_CHAIN)(problems, shared)


_program = host_jit(_for_each, static=(0, 1, 2, 3), effort=Effort.GREAT)
