"""Where the unseen failures of interval data are expected to lie: the E step of EM, and Turnbull's estimate.

See Turnbull (1976), "The empirical distribution function with arbitrarily grouped, censored and truncated data". Arrays
run over the cells between the ends of the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._lifetimes import Lifetimes, risk_weight
from ._periods import as_points, counted, exits, survived
from ._risk import Grid, RiskTable, accumulate, at_risk, risk_table, sort_times

_MOST_MASS = 30.0  # of the hazard in one cell; past it nobody survives to the last digit


class Cells(NamedTuple):
    """The cells between all the ends of the rows. Tied knots repeat, and rows point to the first of them."""

    knots: Array
    alive: Array  # the weight known to live through each cell
    exact: Array  # events at each knot
    low: Array  # the knots of each row
    high: Array
    unseen: Array  # each row's failures that lie somewhere between those

    @property
    def widths(self) -> Array:
        return jnp.diff(self.knots, append=self.knots[-1])


def cells(rows: Lifetimes, knots: Array | None = None) -> Cells:
    """The cells of masked rows. ``knots``, if given, hold all their ends."""
    knots = sort_times(jnp.append(0.0, rows._ends)) if knots is None else knots
    low, high, _ = exits(rows)
    alive = survived(rows)
    failed = rows.weight * rows.event
    entry = None if alive.entry is None else jnp.searchsorted(knots, alive.entry)
    known = jnp.maximum(at_risk(Grid(knots, jnp.searchsorted(knots, alive.time), entry), risk_weight(alive)), 0.0)
    first = jnp.searchsorted(knots, low)
    last = jnp.searchsorted(knots, high)
    exact = jnp.zeros(knots.size).at[last].add(jnp.where(high > low, 0.0, failed))
    return Cells(knots, known, exact, first, last, jnp.where(high > low, failed, 0.0))


def expected_table(data: Cells, rate: Array) -> RiskTable:
    """The risk table that the complete data are expected to have, given the hazard in each cell."""
    mass = jnp.minimum(rate * data.widths, _MOST_MASS)
    cumulative = accumulate(mass)
    size = data.knots.size
    inside = jnp.maximum(cumulative[data.high] - cumulative[data.low], 1e-300)
    weight = data.unseen / -jnp.expm1(-inside)

    def extend(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return earlier[0] * later[0], earlier[1] * later[0] + later[1]

    # Summed over the intervals that cover a cell: the chance of reaching it, and that of outliving the interval.
    outliving = weight * jnp.exp(-inside)
    change = jnp.zeros(size).at[data.low].add(weight).at[data.high].add(-outliving)
    reaching = lax.associative_scan(extend, (jnp.exp(-jnp.roll(mass, 1)), change))[1]
    beyond = jnp.cumsum(jnp.zeros(size).at[data.low].add(outliving).at[data.high].add(-outliving))
    open_rows = jnp.cumsum(
        jnp.zeros(size, int).at[data.low].add(data.unseen > 0).at[data.high].add(-1 * (data.unseen > 0))
    )
    covered = (open_rows > 0) & (data.widths > 0)
    failing = -jnp.expm1(-mass)
    events = jnp.where(covered, jnp.maximum(reaching, 0.0) * failing, 0.0)
    waiting = reaching * jnp.where(mass > 1e-9, failing / jnp.maximum(mass, 1e-9), 1.0) - beyond
    risk = data.alive + jnp.where(covered, jnp.clip(waiting, 1e-3 * events), 0.0)
    jumps = data.exact + jnp.roll(events, 1)
    return RiskTable(data.knots, jumps, risk, jnp.cumsum(jumps), accumulate(risk * data.widths))


def maximised(data: Cells, fitted: Callable[[RiskTable], Array], rounds: int = 5000) -> tuple[RiskTable, Array]:
    """The expected table at the maximum, by EM from a constant hazard; and whether EM settled.

    ``fitted`` is the M step, which gives each cell's rate.
    """

    def step(state: tuple[Array, RiskTable, Array]) -> tuple[Array, RiskTable, Array]:
        count, table, _ = state
        again = expected_table(data, fitted(table))
        return count + 1, again, jnp.abs(again.events - table.events).max() <= 1e-8 * jnp.sqrt(table.events[-1])

    start = (jnp.int32(0), constant_table(data), jnp.bool_(False))
    return lax.while_loop(lambda state: (state[0] < rounds) & ~state[2], step, start)[1:]


def constant_table(data: Cells) -> RiskTable:
    """The expected table under about the overall rate."""
    rough = data.alive @ data.widths + data.unseen @ (data.knots[data.high] - data.knots[data.low]) / 2
    return expected_table(data, jnp.full(data.knots.size, (data.unseen.sum() + data.exact.sum()) / rough))


def turnbull(rows: Lifetimes) -> tuple[RiskTable, Array]:
    """The expected table at the nonparametric maximum likelihood estimate, and its survival just after each knot."""
    if counted(rows):
        table = risk_table(as_points(rows))
        return table, jnp.ones(table.knots.size)
    # A point mass can also take unseen failures, so exact ones get a cell of their own, too short to matter.
    blur = 1e-9 * rows.time.max() * ((rows.event > 0) & (rows._ends[:, 0] == rows._ends[:, 1]))
    data = cells(rows._replace(_ends=rows._ends.at[:, 0].set(jnp.maximum(rows._ends[:, 0] - blur, 0.0))))

    def rates(table: RiskTable) -> Array:
        events = jnp.roll(table.jumps - data.exact, -1)
        exposure = table.at_risk * data.widths
        return jnp.where(exposure > 0, events / exposure, 0.0)

    table = maximised(data, rates, 1000)[0]
    at_start = 1 - data.exact[0] / jnp.maximum(rows.weight.sum(), 1e-300)
    return table, at_start * jnp.exp(-accumulate(rates(table) * data.widths))
