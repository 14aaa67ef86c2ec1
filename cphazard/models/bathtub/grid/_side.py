"""One side of the turning point as a hidden Markov chain: the forward recursion, and backward sampling.

Time is cut into cells, which are numbered from the outer end of the side; edge i has i cells outside it. The hazard can
jump only at the middle of a cell.

Axes: ``cell``, ``edge``, ``level``, and ``half``, which is the outer and then the inner half of a cell.
"""

from typing import NamedTuple

import numpy as np

from ._levels import Levels

_NEGLIGIBLE = -600.0  # in logs; smaller numbers would be slow to multiply


class Cells(NamedTuple):
    duration: np.ndarray  # (cell,)
    events: np.ndarray  # (cell, half)
    exposure: np.ndarray  # (cell, half)

    def mirrored(self) -> "Cells":
        """The cells as the other side sees them."""
        return Cells(self.duration[::-1], self.events[::-1, ::-1], self.exposure[::-1, ::-1])


class Jumps(NamedTuple):
    """The jumps of many draws, one entry for each. The levels are given by their numbers."""

    draw: np.ndarray
    cell: np.ndarray
    inner: np.ndarray
    outer: np.ndarray


class SidePass:
    """The log likelihood of the data outside each edge, given the level there, with axes (edge, level).

    It is ``log_on`` where the side has its atoms, and ``log_off`` where the hazard stays on that level.
    """

    def __init__(self, levels: Levels, cells: Cells) -> None:
        self._transitions = [levels.transition(duration) for duration in cells.duration]
        log_halves = cells.events[..., None] * np.log(levels.level) - cells.exposure[..., None] * levels.level
        self.log_off = np.pad(np.cumsum(log_halves.sum(axis=1), axis=0), ((1, 0), (0, 0)))
        self.log_on = np.zeros_like(self.log_off)
        # The likelihood of all that lies outside the middle of a cell, on a scale of the cell's own.
        self._by_outer_level = np.empty_like(self.log_off[1:])
        self._by_inner_level = np.empty_like(self.log_off[1:])
        for cell, (log_outer_half, log_inner_half) in enumerate(log_halves):
            log_outside = self.log_on[cell] + log_outer_half
            scale = log_outside.max()
            self._by_outer_level[cell] = np.exp(np.maximum(log_outside - scale, _NEGLIGIBLE))
            self._by_outer_level[cell, log_outside - scale < _NEGLIGIBLE] = 0.0
            self._by_inner_level[cell] = self._transitions[cell] @ self._by_outer_level[cell]
            self.log_on[cell + 1] = np.log(self._by_inner_level[cell]) + scale + log_inner_half

    def draw_jumps(self, rng: np.random.Generator, edge: np.ndarray, floor: np.ndarray) -> Jumps:
        """The jumps of draws that start outwards from these edges, on the levels with the numbers ``floor``."""
        order = np.argsort(-edge, kind="stable")
        level = floor[order]
        started = np.searchsorted(-edge[order], -np.arange(edge.max()))  # the draws that cross each cell
        found = [np.zeros((4, 0), int)]
        for cell in reversed(range(edge.max())):
            staying = self._transitions[cell].diagonal() * self._by_outer_level[cell] / self._by_inner_level[cell]
            jumping = np.flatnonzero(rng.random(started[cell]) > staying[level[: started[cell]]])
            if jumping.size:
                outer = self._higher_level(rng, cell, level[jumping])
                found.append(np.stack([order[jumping], np.full(jumping.size, cell), level[jumping], outer]))
                level[jumping] = outer
        return Jumps(*np.concatenate(found, axis=1))

    def _higher_level(self, rng: np.random.Generator, cell: int, inner: np.ndarray) -> np.ndarray:
        """The level outside the middle of a cell, for draws that jump there from the levels ``inner``."""
        distinct, row = np.unique(inner, return_inverse=True)
        weight = self._transitions[cell][distinct] * self._by_outer_level[cell]
        weight[np.arange(distinct.size), distinct] = 0.0
        running = np.cumsum(weight, axis=1)
        # Each row's running shares are raised by its number, so that one search serves all rows.
        running = np.nan_to_num(running / running[:, -1:]) + np.arange(distinct.size)[:, None]
        outer = np.searchsorted(running.ravel(), row + rng.random(row.size), side="right") - row * weight.shape[1]
        return np.where(outer < weight.shape[1], outer, inner)
