"""The sum over all ordered placings of the change points of one track, by a forward recursion; and draws from it.

A placing is a row of *runs*: successive change points that share a cell. With R(i, j, c) the weight of the changes i
to j in cell c, the sum up to change j in cell c is F(j, c) = sum over i of R(i, j, c) times all F(i - 1, .) before c.
For one change that is a single sum over the cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ....data._floats import copied
from ....kernels._select import choose_cell, choose_log, point_in_cell
from ....kernels._special import log_sum_exp
from ._cells import NOTHING, Cells
from ._gains import Gains
from ._runs import around_peak

_STRIPS = np.linspace(0.0, 1.0, 65)
_SWEEPS = 8  # over change points that share a cell


class Forward(NamedTuple):
    """For each change point, the log weight of all placings up to and with it, by its run's length and cell."""

    by_run: list[Float[Array, "length cell"]]

    @property
    def log_total(self) -> Array:
        return log_sum_exp(self.by_run[-1].ravel())


def forward(
    cells: Cells, gains: Gains | None, log_run: Callable[[Gains | None, int, int], Array], longest: int
) -> Forward:
    """The recursion. ``log_run`` weighs a run, from its first change and its length. No ``gains`` sum the prior."""
    allowed = jnp.where(cells.allowed, 0.0 if gains is None else gains.at_start, NOTHING)
    entering = [jnp.zeros(cells.knots.size)]  # all that may come before a run that starts with each change
    by_run = []
    for change, on_knot in enumerate(cells.on_knot):
        if on_knot:
            runs = [entering[change] + allowed[change] + cells.log_density(change, cells.knots)]
        else:
            firsts = [
                first
                for first in range(change, max(change - longest, -1), -1)
                if not cells.on_knot[first : change + 1].any()
            ]
            runs = [
                entering[first] + allowed[first : change + 1].sum(axis=0) + log_run(gains, first, change - first + 1)
                for first in firsts
            ]
        by_run.append(jnp.maximum(jnp.stack(runs), NOTHING))
        if change + 1 < len(cells.on_knot):
            so_far = lax.cumlogsumexp(log_sum_exp(by_run[-1], axis=0))
            entering.append(so_far if _may_follow_in_cell(cells, change) else jnp.append(NOTHING, so_far[:-1]))
    return Forward(by_run)


def _may_follow_in_cell(cells: Cells, change: int) -> bool:
    """Whether the next change can start a run in this one's cell: it can after a change on the cell's first knot."""
    return bool(cells.on_knot[change] and not cells.on_knot[change + 1])


def draw(key: Array, cells: Cells, gains: Gains, sums: Forward) -> Array:
    """The change points: their cells by backward sampling, and then their times inside those."""
    cell_key, time_key = jax.random.split(key)
    cell = _cells_backwards(cell_key, cells, sums)
    changes = np.arange(cell.size)
    low = jnp.where(cells.on_knot, cells.knots[cell], cells.low[changes, cell])
    high = jnp.where(cells.on_knot, low, cells.high[changes, cell])

    def sweep(tau: Array, u: Array) -> tuple[Array, None]:
        for change in np.flatnonzero(~cells.on_knot).tolist():
            earliest = jnp.maximum(low[change], tau[change - 1] if change else 0.0)
            latest = jnp.minimum(high[change], tau[change + 1] if change + 1 < cell.size else jnp.inf)
            tau = tau.at[change].set(
                _time_in_cell(u[change], cells, gains, tau, change, cell[change], earliest, latest)
            )
        return tau, None

    start = lax.cummax(low + (high - low) * (changes + 1) / (cell.size + 1))
    return lax.scan(sweep, start, jax.random.uniform(time_key, (_SWEEPS if cell.size > 1 else 1, cell.size, 2)))[0]


def _cells_backwards(key: Array, cells: Cells, sums: Forward) -> Array:
    """Each change point's cell, drawn from the last back. Each run is drawn at its last change."""
    size = cells.knots.size
    u = jax.random.uniform(key, (len(sums.by_run),))
    cell = jnp.asarray(size)
    left_in_run = jnp.asarray(0)
    chosen = []
    for change, by_run in reversed(list(enumerate(sums.by_run))):
        limit = cell + (change + 1 < len(sums.by_run) and _may_follow_in_cell(cells, change))
        options = jnp.where(jnp.arange(size)[None] < limit, by_run, -jnp.inf)
        others_in_run, new_cell = jnp.divmod(choose_log(u[change], options.ravel()), size)
        cell = jnp.where(left_in_run > 0, cell, new_cell)
        left_in_run = jnp.where(left_in_run > 0, left_in_run - 1, others_in_run)
        chosen.append(cell)
    return jnp.stack(chosen[::-1])


def _time_in_cell(
    u: Array, cells: Cells, gains: Gains, tau: Array, change: int, cell: Array, earliest: Array, latest: Array
) -> Array:
    """One change point's time, given its cell and the others. Its log density is taken as straight on narrow strips."""
    # A change in another cell acts on this one as if it lay at the nearer end.
    in_cell = jnp.clip(tau, cells.knots[cell], cells.knots[cell] + cells.widths[cell])

    def log_density(t: Array) -> Array:
        times = jnp.broadcast_to(in_cell[:, None, None], (tau.size, *t.shape)).at[change].set(t)
        return gains.inside(0, times, cell[None]) + cells.log_density(change, t)

    low, high = around_peak(log_density, earliest[None], latest[None])
    edges = low + (high - low) * copied(_STRIPS)
    # Neither end counts: events sit there, and a prior's density may be 0 or infinite.
    inner = jnp.clip(edges, low + 1e-4 * (high - low), high - 1e-4 * (high - low))
    values = log_density(inner[None])[0]
    rise = jnp.diff(values)
    strip = choose_cell(u[0], jnp.diff(edges), values[:-1], rise)
    return point_in_cell(u[1], edges[strip], edges[strip + 1], rise[strip])
