"""The risk table: events and exposure up to any time, from one sort.

Y(t) is the weight at risk, D(t) the events up to t, and E(t) the exposure, which is the integral of Y. Every model's
likelihood on exact times follows from these. A row's risk multiplies its part in Y, and not its part in D.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ._depth import by_depth, is_shallow
from ._floats import by_precision, is_single
from ._lifetimes import Lifetimes, risk_weight

_RUNS = 1024
_EVENTS_A_RUN = 32
_MOST_ROUNDING = 0.05  # in log likelihood


class Grid(NamedTuple):
    """Every time at which the risk set changes, from 0 upwards, and the knots of each row.

    Tied knots repeat so that shapes are fixed. Rows point to the first of them.
    """

    knots: Float[Array, " knot"]
    exit: Int[Array, " row"]
    entry: Int[Array, " row"] | None


class RiskTable(NamedTuple):
    """Y, D and E at every knot. Cell ``i`` runs from knot ``i`` to knot ``i + 1``. The last cell is empty."""

    knots: Float[Array, " knot"]
    jumps: Float[Array, " knot"]  # events at the knot
    at_risk: Float[Array, " knot"]  # Y inside the cell
    events: Float[Array, " knot"]  # D, the knot included
    exposure: Float[Array, " knot"]  # E

    @property
    def widths(self) -> Array:
        return jnp.diff(self.knots, append=self.knots[-1])

    @property
    def end(self) -> Array:
        """The last time at which anything is at risk or happens."""
        return jnp.max(jnp.where((jnp.roll(self.at_risk, 1) > 0) | (self.jumps > 0), self.knots, 0.0))

    @property
    def overall_rate(self) -> Array:
        """Events over exposure, with half an event where there is none."""
        return jnp.maximum(self.events[-1], 0.5) / self.exposure[-1]

    def cell(self, t: Any) -> Array:
        """The cell that holds each time."""
        return jnp.maximum(count_below(self.knots, t, inclusive=True) - 1, 0)

    def exposure_to(self, t: Any) -> Array:
        """E(t)."""
        cell = self.cell(t)
        return self.exposure[cell] + self.at_risk[cell] * (jnp.clip(t, 0.0, self.knots[-1]) - self.knots[cell])

    def events_to(self, t: Any, inclusive: bool = True) -> Array:
        """D(t). Events exactly at ``t`` count if ``inclusive``."""
        passed = count_below(self.knots, t, inclusive)
        return jnp.where(passed > 0, self.events[passed - 1], 0.0)


def count_below(ascending: Array, t: Any, inclusive: bool = False) -> Array:
    """How many of the ascending values lie below each time.

    It is ``searchsorted``, by plain comparison where the array is so short that a loop costs more.
    """
    is_short = ascending.size * jnp.size(t) <= by_depth(512, 2**16)
    bisection = "scan_unrolled" if is_shallow() else "scan"
    side = "right" if inclusive else "left"
    return jnp.searchsorted(ascending, t, side=side, method="compare_all" if is_short else bisection)


def sort_times(times: Array) -> Array:
    """Sort non-negative floats by their bits, which spares the comparator its cases for NaN and signs."""
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(times)), jnp.result_type(int))
    return lax.bitcast_convert_type(lax.sort(bits, is_stable=False), times.dtype)


def make_grid(data: Lifetimes, extra: Any = ()) -> Grid:
    """The grid of data whose padding is masked, with ``extra`` times as further knots."""
    entries = [] if data.entry is None else [data.entry]
    knots = sort_times(jnp.concatenate([jnp.zeros(1), data.time, *entries, jnp.ravel(jnp.asarray(extra, float))]))
    entry = None if data.entry is None else count_below(knots, data.entry)
    return Grid(knots, count_below(knots, data.time), entry)


def at_exits(grid: Grid, values: Array) -> Array:
    """The sum of a value of each row, at the knot where the row leaves."""
    return jnp.zeros(grid.knots.size).at[grid.exit].add(values)


def at_risk(grid: Grid, weight: Array) -> Array:
    """The weight at risk inside each cell."""

    def after(counts: Array) -> Array:
        return jnp.append(lax.cumsum(counts[1:], reverse=True), 0.0)

    def at_entries(values: Array) -> Array:
        return jnp.zeros(grid.knots.size).at[grid.entry].add(values)

    staying = after(at_exits(grid, weight))
    if grid.entry is None:
        return staying
    if is_single():  # one sum of differences keeps the digits that a difference of two sums would lose
        is_real = 1.0 * (weight != 0)
        rows_present = after(at_exits(grid, is_real) - at_entries(is_real))
        return jnp.where(rows_present > 0, after(at_exits(grid, weight) - at_entries(weight)), 0.0)
    present = staying - after(at_entries(weight))
    return jnp.where(jnp.abs(present) > 1e-13 * jnp.abs(staying), present, 0.0)


def accumulate(per_cell: Array) -> Array:
    """The sum over the cells before each knot."""
    return jnp.append(0.0, jnp.cumsum(per_cell[:-1]))


def tabulate(grid: Grid, rows: Lifetimes) -> RiskTable:
    """The risk table of rows on this grid."""
    jumps = at_exits(grid, rows.event * rows.weight)
    risk = at_risk(grid, risk_weight(rows))
    widths = jnp.diff(grid.knots, append=grid.knots[-1])
    return RiskTable(grid.knots, jumps, risk, jnp.cumsum(jumps), accumulate(risk * widths))


def risk_table(data: Lifetimes, extra: Any = ()) -> RiskTable:
    return tabulate(make_grid(data, extra), data)


def is_too_coarse(table: RiskTable) -> Any:
    """Whether 32-bit floats fail these data: somewhere the last digit of a time or an exposure changes the likelihood.

    The log likelihood moves by the rate times the change in exposure, so each run of events is held to its own rate.
    """
    if not is_single():
        return False
    total = table.events[-1]
    marks = jnp.minimum(jnp.maximum(total / _RUNS, _EVENTS_A_RUN) * jnp.arange(1, _RUNS + 1), total)
    ends = jnp.append(0, jnp.searchsorted(table.events, marks))
    events = jnp.maximum(jnp.diff(table.events[ends]), 0.0)
    exposure = jnp.maximum(jnp.diff(table.exposure[ends]), 0.0)
    last_digit = (
        jnp.finfo(jnp.float32).eps * jnp.maximum(table.exposure, jnp.roll(table.at_risk, 1) * table.knots)[ends[1:]]
    )
    return jnp.any((events - 2 * jnp.sqrt(events)) * last_digit > _MOST_ROUNDING * exposure)


def kaplan_meier(table: RiskTable) -> Array:
    """The product-limit survival just after each knot."""
    exposed = jnp.maximum(jnp.append(table.at_risk[table.cell(0.0)] + table.jumps[0], table.at_risk[:-1]), table.jumps)
    return jnp.cumprod(jnp.where(table.jumps > 0, 1 - table.jumps / exposed, 1.0))


def sample_quantile(table: RiskTable, share: Any) -> Array:
    """The first time by which that share has failed, by Kaplan-Meier; inf if there is none."""
    return jnp.min(jnp.where(kaplan_meier(table) <= 1 - share + 1e-10, table.knots, jnp.inf))


def peak_rate(table: RiskTable, rows: Lifetimes) -> Array:
    """The highest rate that the data clearly show, over stretches that touch either end of follow-up.

    A stretch with d events and exposure e counts as (d - sqrt(d)) / e, and the overall rate is a floor.
    Default priors take their scale from this, so a short, high early rate is not pulled down.
    ``table`` is that of ``as_points(rows)``. An event counts for a stretch only if it surely lies in it.
    """
    total = table.events[-1]
    exposure = table.exposure[-1]
    # Times closer than `blur` count as tied, so that rounding noise makes no stretch of its own.
    blur = 1e-9 * table.end
    clear = (table.jumps > 0) & (table.knots > blur)
    before = table.events_to(table.knots + blur)
    after = total - before if rows._ends is None else _events_surely_after(table, rows, blur)

    def rate(events: Array, spent: Array, least_share: float) -> Array:
        counts = clear & (spent > least_share * exposure)
        return jnp.max(jnp.where(counts, events - jnp.sqrt(jnp.abs(events)), 0.0) / jnp.where(counts, spent, 1.0))

    early = rate(before, table.exposure, 1e-9)
    late = rate(after, exposure - table.exposure, by_precision(1e-9, 1e-6))
    overall = jnp.maximum(total, 0.5) / jnp.where(exposure > 0, exposure, 1.0)
    return jnp.maximum(overall, jnp.maximum(early, late))


def _events_surely_after(table: RiskTable, rows: Lifetimes, blur: Array) -> Array:
    """For each knot, the events whose whole interval lies after it."""
    low = rows._ends[:, 0]
    high = rows._ends[:, 1]
    earliest = jnp.where(high > low, jnp.nextafter(lax.stop_gradient(low + 2 * blur), jnp.inf), high)
    knots_before = jnp.searchsorted(table.knots + blur, earliest)
    by_knots_before = jnp.zeros(table.knots.size + 1).at[knots_before].add(rows.weight * rows.event)
    return lax.cumsum(by_knots_before, reverse=True)[1:]
