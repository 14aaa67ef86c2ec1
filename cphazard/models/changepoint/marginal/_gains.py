"""The log likelihood as a sum of what each change point gains by its place.

Within a segment the hazard does not depend on the change points. So the log likelihood is that of some reference
placing, plus a running sum over the cells for each change point, plus what happens inside the cells that hold one.
Each running sum starts near its own peak, where it must keep its digits.

Axes: ``segment`` counts from 0, and change ``j`` lies between the segments ``j`` and ``j + 1``. ``node`` is a trial
time inside a cell.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ....data._floats import tiny
from ....data._lifetimes import Lifetimes, risk_weight, risks
from ....data._periods import counted, exits, recorded, survived
from ....data._risk import Grid, at_exits, at_risk
from ....kernels._batches import map_in_batches
from ....kernels._special import log_poisson
from ..._likelihood import pointwise, row_inputs
from ..._parts import Likelihood, Params
from ._cells import Cells

_MOST = 1e20  # a cumulative hazard past it counts as that much, so that differences stay finite

# Of the first change, the times (change, cell, node) of it and those that follow, and the numbers of the cells.
Inside: TypeAlias = Callable[[int, Array, Int[Array, " cell"]], Float[Array, "cell node"]]


class Gains(NamedTuple):
    """The log likelihood is ``base``, plus each change's ``at_start`` for its cell, plus ``inside`` of those cells."""

    base: Array
    at_start: Float[Array, "change cell"]  # with the change on the cell's first knot
    through: (
        Float[Array, "segment cell"] | None
    )  # of each whole cell in each segment, where ``inside`` is near straight
    inside: Inside  # what it adds to move changes from the start of a cell into it
    is_additive: Any  # false where a failure's interval holds a knot


class _Segment(NamedTuple):
    """The hazard of one segment, as if it held at all times."""

    log_hazard: Callable[[Array], Array]  # of a typical row
    cumulative: Callable[[Array], Array]
    ratio: Any  # of each row's hazard to that, its risk apart


def _segments(likelihood: Likelihood, params: Params, rows: Lifetimes, changes: int) -> list[_Segment]:
    x = row_inputs(likelihood, rows)
    typical: Any = None if x is None else lax.stop_gradient(rows.weight @ x / jnp.maximum(rows.weight.sum(), tiny()))
    end = lax.stop_gradient(jnp.maximum(rows.time.max() if rows._ends is None else rows._ends.max(), tiny()))

    def segment(number: int) -> _Segment:
        tau = jnp.where(np.arange(changes) < number, 0.0, 2 * end)
        alone = {**params, "tau": jnp.tile(tau, 2) if likelihood.by_arm else tau}

        def log_hazard(t: Array) -> Array:
            return jnp.log(jnp.maximum(likelihood.hazard(alone, t, typical), tiny()))

        def cumulative(t: Array) -> Array:
            return jnp.minimum(likelihood.cumulative(alone, jnp.minimum(t, end), typical), _MOST)

        if rows.covariates is None:
            return _Segment(log_hazard, cumulative, 1.0)
        real_x = jnp.where(rows.weight[:, None] > 0, x, typical)
        at_end = likelihood.hazard(alone, jnp.full(len(real_x), end), real_x)
        return _Segment(log_hazard, cumulative, jnp.maximum(at_end, tiny()) * jnp.exp(-log_hazard(end)))

    return [segment(number) for number in range(changes + 1)]


class _Unseen(NamedTuple):
    """Failures that lie somewhere in a cell, and counts. Their likelihood depends on the cell's whole hazard."""

    rows: Lifetimes
    cell: Int[Array, " row"]
    weight: Float[Array, " row"]  # 0 for any other row

    def log_likelihood(self, mass: Float[Array, "row node"]) -> Float[Array, "row node"]:
        """Of each row, where one of its units meets this hazard in its cell before its risk is applied."""
        mass = jnp.maximum(mass * jnp.broadcast_to(risks(self.rows), self.weight.shape)[:, None], 1e3 * tiny())
        if counted(self.rows):
            each = log_poisson(self.rows.event[:, None], self.rows._exposure[:, None] * mass)
        else:
            each = jnp.log(-jnp.expm1(-mass))
        return self.weight[:, None] * each


def _on_knots(rows: Lifetimes, cells: Cells) -> tuple[Grid, Array, Callable[[Any], Array], _Unseen | None, Any]:
    """The rows on the knots: their grid, their events at exact times, the weight at risk under given ratios, the
    unseen failures, and whether each of those lies in one cell.
    """
    knots = cells.knots
    events = rows.weight * rows.event
    if cells.grid is not None:
        grid = cells.grid
        return grid, events, lambda ratio: at_risk(grid, risk_weight(rows) * ratio), None, True
    low, high, _ = exits(rows)
    alive = survived(rows)
    entry = None if alive.entry is None else jnp.searchsorted(knots, alive.entry)
    alive_grid = Grid(knots, jnp.searchsorted(knots, alive.time), entry)

    def known_alive(ratio: Any) -> Array:
        if counted(rows):
            return jnp.zeros(knots.size)
        ratios = jnp.tile(jnp.broadcast_to(ratio, low.shape), alive.time.size // low.size)
        return at_risk(alive_grid, risk_weight(alive) * ratios)

    grid = Grid(knots, jnp.searchsorted(knots, high), None)
    cell = jnp.maximum(grid.exit - 1, 0)
    unseen = _Unseen(rows, cell, jnp.where(high > low, rows.weight if counted(rows) else events, 0.0))
    is_additive = jnp.all((unseen.weight == 0) | (knots[cell] == low))
    return grid, jnp.where(high > low, 0.0, events), known_alive, unseen, is_additive


def gains_of(likelihood: Likelihood, params: Params, rows: Lifetimes, cells: Cells, boundary: str) -> Gains:
    """The gains on rows with exact times, or with intervals that each are one cell."""
    knots = cells.knots
    segments = _segments(likelihood, params, rows, len(cells.allowed))
    grid, events, known_alive, unseen, is_additive = _on_knots(rows, cells)
    exposed = [known_alive(segment.ratio) for segment in segments]
    reached = [segment.cumulative(knots) for segment in segments]
    jumps = at_exits(grid, events)

    def at_knots(segment: _Segment) -> Array:
        """The log likelihood of the events on each knot."""
        log_ratio = jnp.log(segment.ratio) + (0.0 if rows.log_risk is None else rows.log_risk)
        value = jumps * segment.log_hazard(jnp.where(jumps > 0, knots, rows.time.max()))
        return value + at_exits(grid, events * log_ratio) if jnp.ndim(log_ratio) else value

    def of_cells(first: int, masses: list[Array], cell: Array) -> Array:
        """The log likelihood inside some cells, where successive segments have these masses (cell, node) of hazard."""
        value: Any = -sum(exposed[first + index][cell, None] * mass for index, mass in enumerate(masses))
        if unseen is None:
            return value
        place = jnp.minimum(jnp.searchsorted(cell, unseen.cell), cell.size - 1)
        met: Any = sum(
            jnp.reshape(segments[first + index].ratio, (-1, 1)) * mass[place] for index, mass in enumerate(masses)
        )
        each = jnp.where((cell[place] == unseen.cell)[:, None], unseen.log_likelihood(met), 0.0)
        return value.at[place].add(each)

    every_cell = jnp.arange(knots.size)
    whole_masses = [jnp.diff(values, append=values[-1])[:, None] for values in reached]
    through = jnp.stack([of_cells(number, [mass], every_cell)[:, 0] for number, mass in enumerate(whole_masses)])

    def inside(first: int, times: Array, cell: Array) -> Array:
        last = first + len(times)
        starts = [reached[first][cell, None], *(segments[first + 1 + i].cumulative(t) for i, t in enumerate(times))]
        stops = [*(segments[first + i].cumulative(t) for i, t in enumerate(times))]
        stops.append(reached[last][cell, None] + whole_masses[last][cell])
        masses = [stop - start for start, stop in zip(starts, stops, strict=True)]
        return of_cells(first, masses, cell) - through[last, cell, None]

    base, at_start = _centred_sums(jnp.stack(list(map(at_knots, segments))), through, cells, boundary)
    return Gains(base, at_start, None if recorded(rows) else through, inside, is_additive)


def _centred_sums(at_knots: Array, through: Array, cells: Cells, boundary: str) -> tuple[Array, Array]:
    """The log likelihood with each change near its best knot, and each one's gain at every other knot."""
    at_knot_gain = -jnp.diff(at_knots, axis=0)
    steps = at_knot_gain - jnp.pad(jnp.diff(through, axis=0)[:, :-1], ((0, 0), (1, 0)))
    rough = jnp.cumsum(lax.stop_gradient(steps), axis=1)
    anchors = jnp.sort(jnp.where(cells.allowed, rough, -jnp.inf).argmax(axis=1))
    cell = jnp.arange(steps.shape[1])
    is_past = cell[None] > anchors[:, None]
    onwards = jnp.cumsum(jnp.where(is_past, steps, 0.0), axis=1)
    backwards = lax.cumsum(jnp.where(is_past, 0.0, steps)[:, 1:], axis=1, reverse=True)
    at_start = onwards - jnp.pad(backwards, ((0, 0), (0, 1)))
    if boundary == "after":  # a change on a knot then leaves that knot's events to the later segment
        at_start -= jnp.where(cells.on_knot[:, None], at_knot_gain, 0.0)

    number = np.arange(len(through))[:, None]
    segment_of_knot = is_past.sum(axis=0)[None]
    segment_of_cell = (cell[None] >= anchors[:, None]).sum(axis=0)[None]
    base = jnp.sum(
        jnp.where(number == segment_of_knot, at_knots, 0.0) + jnp.where(number == segment_of_cell, through, 0.0)
    )
    return base, at_start


def gains_row_by_row(likelihood: Likelihood, params: Params, rows: Lifetimes, cells: Cells) -> Gains:
    """The gains of one change on intervals that overlap. Every trial time then costs a pass over the rows."""

    @jax.checkpoint
    def at(t: Array) -> Array:
        tau = jnp.full(2 if likelihood.by_arm else 1, t)
        each = pointwise(likelihood, {**params, "tau": tau}, rows)
        return jnp.maximum(rows.weight @ jnp.where(rows.weight > 0, each, 0.0), -_MOST)

    def at_all(times: Array) -> Array:
        return map_in_batches(at, (times.ravel(),), max(2**18 // rows.time.size, 1)).reshape(times.shape)

    at_knots = at_all(cells.knots)
    base = lax.stop_gradient(at_knots.max())
    return Gains(
        base=base,
        at_start=at_knots[None] - base,
        through=None,
        inside=lambda first, times, cell: at_all(times[0]) - at_knots[cell, None],
        is_additive=True,
    )
