"""Many groups in a few programs: the lattice that each needs, and batches of one shape over all devices."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from ..data._depth import by_depth
from ..inference._devices import BY_CHAIN, WHOLE, placed, spread
from ..runtime._compile import Effort, host_jit
from ..runtime._progress import task
from ._blocks import REACH, Block, ranges
from ._lattice import Problem

_NODES = np.array([64, 96, 160, 512])
_LOG_RATES = (-7.5, 9.0)  # the furthest that it goes; the ratio's prior ends before
_SPACING = 1.5  # standard deviations of the overall log rate, at which a sum errs by 3 parts in 10,000
_WIDEST_SPACING = 0.18  # the same for the narrowest part of a prior
_NUMBERS_AT_ONCE = 2**16  # in one array of a vmap, which then stays in a CPU's cache
_MAPS_A_CALL = 16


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
    low, high = (end[row] for end in ranges(block))
    low = np.maximum(low - REACH * np.sqrt(variance), _LOG_RATES[0])
    high = np.minimum(high + REACH * np.sqrt(variance), _LOG_RATES[1])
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
