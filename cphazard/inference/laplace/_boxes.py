"""The range of the change points cut into boxes, finely where the posterior is high and steep.

A box has one side for each change point; with none there is one box, of no sides. Each has a normal approximation to
the other parameters at a placing inside it.
"""

from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from ._modes import LogDensity, Modes, modes

_CUTS = 16  # at first, for one change: so many by time and as many by events. Two changes get half of them
_DECADES = 9  # of the range, down to which the cuts near its ends go
_PIECES = 4  # into which a box is split
_ROUNDS = 16
_SPLITS_IN_A_ROUND = 8
_STEEP = 1.5  # in logs, between a box and its neighbours
_MATTERS = 0.02  # of the posterior
_CAUTION = 0.15  # the share of the proposals that goes by the highest neighbour of a box


class Boxes(NamedTuple):
    """The corners of the boxes, with axes (box, change), and the approximation in each."""

    low: np.ndarray
    high: np.ndarray
    modes: Modes

    @property
    def log_size(self) -> np.ndarray:
        return np.log(self.high - self.low).sum(axis=1)

    @property
    def shares(self) -> np.ndarray:
        """The share of the proposals that each box gets. A peak may lie anywhere between two placings."""
        by_itself = _shares(self.modes.log_integral + self.log_size)
        by_neighbours = _shares(self.around()[1] + self.log_size)
        return (1 - _CAUTION) * by_itself + _CAUTION * by_neighbours

    def around(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest log density of tau, in each box and in those that touch it."""
        touches = np.all((self.low[:, None] <= self.high[None]) & (self.high[:, None] >= self.low[None]), axis=2)
        values = self.modes.log_integral
        return np.where(touches, values, np.inf).min(axis=1), np.where(touches, values, -np.inf).max(axis=1)


def adapted_boxes(
    log_density: LogDensity, window: np.ndarray, times: np.ndarray, events: np.ndarray, size: int
) -> Boxes:
    """Boxes that cover the ``window`` of each change point. ``events`` have come by the ``times``; z has this size."""
    middle = modes(log_density, _placings(window.T[:1], window.T[1:]), np.zeros((1, size)))
    if not window.size:
        return Boxes(window.T[:1], window.T[1:], middle)
    low, high = _first_corners(window, times, events)
    boxes = Boxes(low, high, modes(log_density, _placings(low, high), np.repeat(middle.z, len(low), axis=0)))
    for _ in range(_ROUNDS):
        lowest, highest = boxes.around()
        at_stake = np.where(lowest < highest - _STEEP, _shares(highest + boxes.log_size), 0.0)
        chosen = np.argsort(-at_stake)[: min(np.sum(at_stake > _MATTERS), _SPLITS_IN_A_ROUND * len(window))]
        if not chosen.size:
            break
        boxes = _split(log_density, boxes, chosen)
    return boxes


def _shares(log_values: np.ndarray) -> np.ndarray:
    if not np.isfinite(log_values.max()):
        return np.full(log_values.size, 1 / log_values.size)
    return np.exp(log_values - np.logaddexp.reduce(log_values))


def _placings(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A point inside each box. Change points that share a side of it are in order there."""
    changes = low.shape[1]
    return low + (high - low) * np.arange(1, changes + 1) / (changes + 1)


def _first_corners(window: np.ndarray, times: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Boxes of even length in time, cut again by events, and ever more finely towards either end.

    A change next to an end can fence off one event with next to no exposure, which gives a high and narrow peak.
    """
    changes = len(window)
    start = window.min()
    end = window.max()
    even = np.linspace(0.0, 1.0, _CUTS // changes + 1)[1:-1]
    by_events = np.interp(events[-1] * np.sin(np.pi / 2 * even) ** 2, events, times)
    near_end = 0.1 ** np.arange(2, _DECADES + 1, changes**2)
    by_time = start + np.concatenate([near_end, even, 1 - near_end]) * (end - start)
    edges = np.unique(np.clip([start, *by_time, *by_events, end], start, end))
    index = np.array(list(combinations_with_replacement(range(edges.size - 1), changes)))
    return edges[index], edges[index + 1]


def _split(log_density: LogDensity, boxes: Boxes, chosen: np.ndarray) -> Boxes:
    """The boxes with the chosen ones in pieces. A piece whose change points cannot be in order is dropped."""
    changes = boxes.low.shape[1]
    per_side = round(_PIECES ** (1 / changes))
    index = np.array(list(product(range(per_side), repeat=changes)))

    def corners(share: np.ndarray) -> np.ndarray:
        return (boxes.low[chosen, None] * (1 - share) + boxes.high[chosen, None] * share).reshape(-1, changes)

    low = corners(index / per_side)
    high = corners((index + 1) / per_side)
    start = np.repeat(boxes.modes.z[chosen], len(index), axis=0)
    has_room = np.all(high > low, axis=1) & np.all(high[:, 1:] > low[:, :-1], axis=1)
    low = low[has_room]
    high = high[has_room]
    pieces = modes(log_density, _placings(low, high), start[has_room])

    def replaced(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.concatenate([np.delete(old, chosen, axis=0), new])

    return Boxes(replaced(boxes.low, low), replaced(boxes.high, high), Modes(*map(replaced, boxes.modes, pieces)))
