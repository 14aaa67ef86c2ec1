"""The evidence and the draws of the four shapes, from both sides' passes on cells that adapt to the data.

The cells start even. Rough passes, on few levels, show where large jumps lie, and those cells are halved. The fine
pass halves every cell and every step between levels, and its distance from the last rough one is its error. The
turning point lies on an edge, by the trapezoid rule. See docs/analyse.md.
"""

import math
from typing import NamedTuple

import numpy as np

from ....data._errors import raise_for_status
from ....data._lifetimes import Lifetimes
from ....data._periods import log_risk_factor
from ....runtime.interpreter._function import interpreted
from ..._parts import Params, Stats
from .._posterior import prepare
from .._spec import SIDES_ON, Spec
from ._levels import Levels
from ._side import Cells, Jumps, SidePass

_ROUGH_SPACING = 1.4
_FINE_SPACING = 0.7
_FIRST_CELLS = 128
_CELLS_PAST_THE_DATA = 16
_ROUNDS = 8
_MOST_DEPTH = 32  # halvings of a first cell
_MOST_HALVINGS_AT_ONCE = 4
_PILOT_DRAWS = 256
_TOLERATED = 0.03  # the probability of a jump in one cell, times how much its place there matters


class _Drawn(NamedTuple):
    """Draws on the grid."""

    shape: np.ndarray
    edge: np.ndarray
    floor: np.ndarray
    jumps: Jumps  # of both sides, with the cells numbered in the order of time


class _Solution:
    """The posterior on given levels and cells."""

    def __init__(self, levels: Levels, cells: Cells, log_prior: tuple[np.ndarray, np.ndarray, np.ndarray]) -> None:
        log_shape, log_edge, log_floor = log_prior
        self.levels = levels
        self.cells = cells
        self._left = SidePass(levels, cells)
        self._right = SidePass(levels, cells.mirrored())
        left = np.stack([self._left.log_off, self._left.log_on])[SIDES_ON[:, 0].astype(int)]
        right = np.stack([self._right.log_off, self._right.log_on])[SIDES_ON[:, 1].astype(int), ::-1]
        log_joint = left + right + log_edge[:, None] + log_floor  # (shape, edge, floor)
        scale = log_joint.max(axis=(1, 2))
        relative = np.exp(log_joint - scale[:, None, None])
        self.log_evidence_by_shape = np.log(relative.sum(axis=(1, 2))) + scale
        self.log_evidence = float(np.logaddexp.reduce(self.log_evidence_by_shape + log_shape))
        self._probability = relative * np.exp(scale + log_shape - self.log_evidence)[:, None, None]

    def draw(self, rng: np.random.Generator, count: int) -> _Drawn:
        running = np.cumsum(self._probability)
        chosen = np.searchsorted(running, rng.random(count) * running[-1], side="right")
        shape, edge, floor = np.unravel_index(chosen, self._probability.shape)
        last_edge = self.cells.duration.size
        left = self._left.draw_jumps(rng, edge * SIDES_ON[shape, 0], floor)
        right = self._right.draw_jumps(rng, (last_edge - edge) * SIDES_ON[shape, 1], floor)
        right = right._replace(cell=last_edge - 1 - right.cell)
        return _Drawn(shape, edge, floor, Jumps(*map(np.append, left, right)))

    def roughness(self, rng: np.random.Generator) -> np.ndarray:
        """For each cell: the expected square of the change in the log likelihood, up to 1, if a jump crossed it."""
        jumps = self.draw(rng, _PILOT_DRAWS).jumps
        inner = self.levels.level[jumps.inner]
        outer = self.levels.level[jumps.outer]
        events = self.cells.events.sum(axis=1)[jumps.cell]
        exposure = self.cells.exposure.sum(axis=1)[jumps.cell]
        log_ratio = np.log(outer / inner)
        drift = events * log_ratio - exposure * (outer - inner)
        matters = np.minimum(drift**2 + events * log_ratio**2, 1.0)
        by_cell = np.bincount(jumps.cell, matters, self.cells.duration.size) / _PILOT_DRAWS
        # A jump's best place may lie in the next cell, where that cell's middle misses it.
        return np.maximum.reduce([np.roll(by_cell, shift) for shift in (-1, 0, 1)])


class GridPosterior:
    """The posterior of the shape model with a plain gamma process and a free turning point, on exact times."""

    def __init__(self, spec: Spec, rows: Lifetimes, seed: int) -> None:
        self._setup = interpreted(prepare, spec, rows)
        raise_for_status(self._setup.status)
        self._rng = np.random.default_rng(seed)
        self._depth = np.zeros(_FIRST_CELLS, int)
        levels = self._levels(_ROUGH_SPACING)
        with np.errstate(divide="ignore", invalid="ignore"):
            self._rough = self._solved(levels)
            for _ in range(_ROUNDS):
                halvings = np.ceil(np.log2(self._rough.roughness(self._rng) / _TOLERATED))[: self._depth.size]
                halvings = np.clip(halvings, 0, np.minimum(_MOST_HALVINGS_AT_ONCE, _MOST_DEPTH - self._depth))
                if not halvings.any():
                    break
                self._depth = np.repeat(self._depth + halvings.astype(int), 2 ** halvings.astype(int))
                self._rough = self._solved(levels)

    @property
    def rough_log_evidence(self) -> float:
        return self._rough.log_evidence

    @property
    def rough_share_unchanged(self) -> float:
        """The posterior probability of the constant shape."""
        log_joint = self._rough.log_evidence_by_shape[0] + self._setup.spec.log_shape_prior[0]
        return math.exp(log_joint - self._rough.log_evidence)

    def draws(self, count: int) -> tuple[Params, Stats]:
        """``count`` independent draws, and the evidence."""
        with np.errstate(divide="ignore", invalid="ignore"):
            self._depth = np.repeat(self._depth + 1, 2)
            fine = self._solved(self._levels(_FINE_SPACING))
            params = self._parameters(fine.levels, fine.draw(self._rng, count))
        return params, {
            "log_evidence": fine.log_evidence,
            "log_evidence_by_shape": fine.log_evidence_by_shape,
            "log_evidence_error": abs(fine.log_evidence - self._rough.log_evidence),
            "tau_range": self._setup.window[None],
            "status": self._setup.status,
        }

    def _levels(self, spacing: float) -> Levels:
        return Levels(self._setup.table, float(self._setup.c), float(self._setup.b), spacing)

    @property
    def _durations(self) -> np.ndarray:
        """Of the cells: first those up to the last time in the data, and then on to the end of the process."""
        end = self._setup.window[1]
        past_the_data = (self._setup.table.knots[-1] - end) / _CELLS_PAST_THE_DATA
        return np.append(end / _FIRST_CELLS / 2.0**self._depth, np.full(_CELLS_PAST_THE_DATA, past_the_data))

    @property
    def _edges(self) -> np.ndarray:
        edges = np.append(0.0, np.cumsum(self._durations))
        edges[self._depth.size] = self._setup.window[1]
        return edges

    def _solved(self, levels: Levels) -> _Solution:
        table = self._setup.table
        edges = self._edges
        marks = np.interp(np.arange(2 * edges.size - 1) / 2, np.arange(edges.size), edges)
        events_by_mark = np.append(0.0, table.events[np.searchsorted(table.knots, marks[1:], side="right") - 1])
        exposure_by_mark = np.interp(marks, table.knots, table.exposure)
        cells = Cells(self._durations, np.diff(events_by_mark).reshape(-1, 2), np.diff(exposure_by_mark).reshape(-1, 2))

        share_of_range = np.pad(2.0**-self._depth / _FIRST_CELLS, (0, _CELLS_PAST_THE_DATA))
        log_edge = np.log(np.convolve(share_of_range, [0.5, 0.5]))
        shape, rate = self._setup.floor
        log_floor = shape * np.log(rate * levels.level) - rate * levels.level - math.lgamma(shape)
        log_floor += np.log(levels.width / levels.level)
        log_floor += float(log_risk_factor(self._setup.rows))  # the same for every path
        return _Solution(levels, cells, (self._setup.spec.log_shape_prior, log_edge, log_floor))

    def _parameters(self, levels: Levels, drawn: _Drawn) -> Params:
        """The draws as the model has them. Each value is spread over the part of the grid that it stands for."""
        rng = self._rng
        edges = self._edges
        jumps = drawn.jumps
        count = drawn.edge.size
        order = np.argsort(jumps.draw, kind="stable")
        slot = np.empty(order.size, int)
        slot[order] = np.arange(order.size) - np.searchsorted(jumps.draw[order], jumps.draw[order])
        time = np.zeros((count, slot.max(initial=0) + 1))
        mass = np.zeros_like(time)
        is_left = np.zeros(time.shape, bool)
        time[jumps.draw, slot] = rng.uniform(edges[jumps.cell], edges[jumps.cell + 1])
        mass[jumps.draw, slot] = levels.level[jumps.outer] - levels.level[jumps.inner]
        is_left[jumps.draw, slot] = jumps.cell < drawn.edge[jumps.draw]

        middles = np.clip(np.concatenate([[0.0], (edges[1:] + edges[:-1]) / 2, edges[-1:]]), *self._setup.window)
        after = np.maximum(middles[drawn.edge], np.where(is_left, time, 0.0).max(axis=1))
        before = np.minimum(middles[drawn.edge + 1], np.where(~is_left & (mass > 0), time, np.inf).min(axis=1))
        return {
            "tau": rng.uniform(after, before)[:, None],
            "floor": levels.at(drawn.floor + rng.uniform(-0.5, 0.5, count)),
            "sides": 1.0 * SIDES_ON[drawn.shape],
            "atom_time": time,
            "atom_mass": mass,
        }
