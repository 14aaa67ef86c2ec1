"""What the bathtub's methods share: the spec, the setup, and the way from atoms to a draw of the whole measure."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._errors import Status
from ...data._lifetimes import Lifetimes, masked
from ...data._periods import as_points
from ...data._pytree import first_failure, record, static
from ...data._risk import Grid, RiskTable, at_risk, make_grid, peak_rate, tabulate
from .._likelihood import check_size
from .._parts import Params
from .._priors import Prior
from .._regression import Design, standardise
from ..changepoint._tau import TauPrior
from ._lattice import Atoms
from ._paths import Path, to_blocks
from ._process import DIRECTION, Blocks, Side, both_sides, draw_measure, draw_positions

DEFAULT_MASS = 2.0  # c times the top of the default range


@record
class Spec:
    tau: TauPrior
    process: Any  # (c, b), or None for the default or the paper's
    coef_prior: Prior | None
    queries: Any  # times at which the exact mean is wanted
    order: str = static()
    paper: bool = static()
    max_events: int | None = static()
    max_mass: int = static()

    @property
    def known(self) -> bool:
        return self.order != "any" or bool(self.tau.known[0])

    @property
    def anchored(self) -> bool:
        """Whether the process prior is for x = 0, and not for the mean covariates."""
        return self.paper or self.process is not None

    def sizes(self, rows: Lifetimes) -> "Sizes":
        return Sizes(self.max_events or rows.time.size, self.max_mass)

    def top(self, rows: Lifetimes, xp: Any = jnp, default: bool = False) -> Any:
        """A time past the last event, the end of follow-up and, unless ``default``, the range of tau."""
        top = xp.max(xp.where(rows.weight > 0, rows.time * xp.where(rows.event > 0, 1.1, 1.0), 0.0))
        return top if default or self.tau.entries[0] is None else xp.maximum(top, self.tau.entries[0][1])


class Sizes(NamedTuple):
    """What fixes the shapes of the arrays."""

    events: int
    mass: int

    @property
    def room(self) -> int:
        """Atoms with events on one side. The prior makes about mass * log(events), the data about events^(1/3)."""
        return min(self.events, int(12 + 1.5 * self.events ** (1 / 3) + 1.2 * self.mass * np.log(self.events)))

    @property
    def sticks(self) -> int:
        return 4 + 12 * self.mass


class Setup(NamedTuple):
    spec: Spec
    rows: Lifetimes
    grid: Grid
    table: RiskTable
    design: Design
    gaps: Array  # 0, the distinct event times (padded with 0), and the top of the range
    window: Array
    c: Array
    b: Array
    falling: Array  # the turning point that stands for a decreasing hazard
    status: Array
    tails: Any = None  # the accelerated sampler's table for each side

    @property
    def sizes(self) -> Sizes:
        return self.spec.sizes(self.rows)

    @property
    def sides(self) -> Side:
        return both_sides(self.table.knots, self.table.at_risk, self.table.jumps, self.b)

    def sides_at(self, coef: Array) -> Side:
        """Under scaled coefficients. Covariates are centred, so an anchored prior's b moves with them."""
        if not coef.size:
            return self.sides
        b = self.b * jnp.exp(jnp.clip(-coef @ self.design.lever, -500.0, 500.0)) if self.spec.anchored else self.b
        risk = at_risk(self.grid, self.rows.weight * jnp.exp(self.design.x @ coef))
        return both_sides(self.table.knots, risk, self.table.jumps, b)

    def turning_point(self, params: Params) -> Array:
        check_size(params, "tau", 1, "the turning point")
        return params["tau"][0]

    def admits(self, theta: Array) -> Array:
        """Whether the prior and the data allow this turning point."""
        inside = (theta >= self.window[0] * (1 - 1e-12)) & (theta <= self.window[1] * (1 + 1e-12))
        return inside & ~_at_an_event(self.rows, theta)


def prepare(spec: Spec, rows: Lifetimes) -> Setup:
    rows, invalid = masked(rows)
    sizes, top, usual = spec.sizes(rows), jax.lax.stop_gradient(spec.top(rows)), spec.top(rows, default=True)
    grid, table, gaps = _tables(as_points(rows), top, sizes)
    c, b = (DEFAULT_MASS / usual, 1 / peak_rate(table)) if spec.process is None else spec.process
    c, b = (0.25 / rows.time.max(), 1.0) if spec.paper else (c, b)
    window = jnp.array([0.0, top]) if spec.tau.entries[0] is None else jnp.asarray(spec.tau.entries[0], float)
    # "Decreasing" is the top of a range that passes the last event, and otherwise the top of the default one.
    last = jnp.max(jnp.where(table.jumps > 0, table.knots, 0.0))
    falling = jnp.where(window[1] > last, window[1], top)
    window = {"any": window, "increasing": jnp.zeros(2), "decreasing": jnp.full(2, top)}[spec.order]
    status = first_failure(
        (invalid | jnp.any(table.jumps != jnp.round(table.jumps)), Status.INVALID_DATA),
        ((table.events[-1] > sizes.events) | (c * top > sizes.mass * (1 + 1e-9)), Status.CAPACITY),
        (spec.known & _at_an_event(rows, window[0]), Status.ZERO_LIKELIHOOD),
    )
    c, b = jnp.asarray(c, float), jnp.asarray(b, float)
    return Setup(spec, rows, grid, table, standardise(rows), gaps, window, c, b, falling, status)


def _tables(rows: Lifetimes, top: Array, sizes: Sizes) -> tuple[Grid, RiskTable, Array]:
    grid = make_grid(rows, 2 * top)
    table = tabulate(grid, rows.event, rows.weight)
    slots = jnp.nonzero(table.jumps > 0, size=min(sizes.events, rows.time.size), fill_value=0)[0]
    return grid, table, jnp.concatenate([jnp.zeros(1), jnp.sort(table.knots[slots]), top[None]])


def _at_an_event(rows: Lifetimes, theta: Array) -> Array:
    return jnp.any((rows.lower == theta) & (rows.upper == theta) & (rows.weight > 0))


def with_rows(setup: Setup, rows: Lifetimes) -> Setup:
    """The same priors and scales, for exact rows in place of interval data."""
    (grid, table, gaps), design = _tables(rows, setup.gaps[-1], setup.sizes), setup.design
    x = jnp.zeros((rows.time.size, 0)) if rows.covariates is None else rows.covariates
    x = jnp.where(rows.weight[:, None] > 0, (x - design.centre[None]) / design.spread[None], 0.0)
    spec = replace(setup.spec, max_events=setup.sizes.events)
    return setup._replace(spec=spec, rows=rows, grid=grid, table=table, gaps=gaps, design=design._replace(x=x))


def curve(key: Array, setup: Setup, sides: Side, theta: Array, atoms: Atoms) -> Params:
    time, mass = draw_measure(key, sides, setup.c, theta, atoms.position, atoms.size, setup.sizes.sticks)
    return {"tau": theta[None], "atom_time": time, "atom_mass": mass}


def curve_from_blocks(key: Array, setup: Setup, sides: Side, theta: Array, blocks: Blocks) -> Params:
    keys = jax.random.split(key, 3)
    return curve(keys[2], setup, sides, theta, Atoms(jax.vmap(draw_positions)(keys[:2], sides, blocks), blocks.size))


def curve_from_path(key: Array, setup: Setup, sides: Side, theta: Array, path: Path) -> Params:
    return curve_from_blocks(key, setup, sides, theta, jax.vmap(to_blocks)(sides, path, DIRECTION * theta))


def allocate(key: Array, setup: Setup, theta: Array, params: Params) -> tuple[Atoms, Path]:
    """Give each event to one of the atoms that reach it, by their masses: both sides' state, given a whole measure.

    A spare atom next to the turning point takes the events that none reaches, and the atoms past ``room``.
    """
    events, room = jnp.arange(1, setup.sizes.events + 1), setup.sizes.room

    def one(key: Array, side: Side, sign: Any) -> tuple[Atoms, Path]:
        count, own = side.passed_at(sign * theta), sign * params["atom_time"]
        position = jnp.append(own, (side.event_time(count) + sign * theta) / 2)
        order = jnp.argsort(position)
        position, mass = position[order], jnp.append(jnp.where(own < sign * theta, params["atom_mass"], 0.0), 1e-200)
        beyond = jax.lax.cumsum(mass[order], reverse=True)  # the mass that reaches each position
        reach = beyond[jnp.minimum(jnp.searchsorted(position, side.event_time(events)), position.size - 1)]
        owner = jnp.searchsorted(-beyond, -reach * (1 - jax.random.uniform(key, events.shape)), side="right") - 1
        taken = jnp.zeros(position.size, int).at[owner].add(events <= count)
        slot = jnp.minimum(jnp.cumsum(taken > 0) - 1, room - 1)[owner]
        slot = jnp.where(events <= count, slot, room)
        size = jnp.zeros(room, int).at[slot].add(1, mode="drop")
        place = jnp.full(room, side.knots[0]).at[slot].max(position[owner], mode="drop")
        return Atoms(place, size), Path(jnp.zeros(room, int).at[slot].max(events, mode="drop"), size)

    return jax.vmap(one)(jax.random.split(key), setup.sides, DIRECTION)
