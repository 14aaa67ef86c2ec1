"""What the bathtub's methods share: the setup, and the way from atoms to a draw of the whole measure.

``c`` and ``b`` are the parameters of the gamma process, whose Levy measure is c exp(-b x) / x dx du.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...data._errors import InputError, Status
from ...data._few_events import prior_scale
from ...data._lifetimes import Lifetimes, masked, risk_weight
from ...data._periods import as_points, log_risk_factor, recorded
from ...data._pytree import first_failure
from ...data._risk import Grid, RiskTable, at_risk, make_grid, peak_rate, tabulate
from .._likelihood import check_size
from .._parts import Params
from .._regression import Design, coef_log_prior, standardise
from ._measure import draw_measure
from ._pieces import Pieces
from ._process import DIRECTION, Blocks, Side, both_sides, draw_positions
from ._spec import Sizes, Spec
from .samplers._lattice import Atoms
from .samplers._paths import Path, to_blocks


class Setup(NamedTuple):
    """A bathtub model with its data."""

    spec: Spec
    rows: Lifetimes
    grid: Grid
    table: RiskTable
    design: Design
    gaps: Array  # 0, the distinct event times (padded with 0), and the top of the range
    window: Array
    c: Array
    b: Array
    pieces: Pieces
    falling: Array  # the turning point that stands for a decreasing hazard
    status: Array
    floor: Any = None  # its gamma prior
    tails: Any = None  # the accelerated sampler's table for each side

    @property
    def sizes(self) -> Sizes:
        return self.spec.sizes(self.rows)

    @property
    def sides(self) -> Side:
        """The process seen from both sides, without covariates."""
        sides = both_sides(self.table.knots, self.table.at_risk, self.table.jumps, self.b, self.pieces, self.spec.index)
        return replace(sides, reversible=self.spec.reversible)

    def sides_at(self, coef: Array) -> Side:
        """The same under scaled coefficients. Covariates are centred, so an anchored prior's b moves with them."""
        if not coef.size:
            return self.sides
        b = self.b * jnp.exp(jnp.clip(-coef @ self.design.lever, -500.0, 500.0)) if self.spec.anchored else self.b
        risk = at_risk(self.grid, risk_weight(self.rows) * jnp.exp(self.design.x @ coef))
        return both_sides(self.table.knots, risk, self.table.jumps, b, self.pieces, self.spec.index)

    def floor_at(self, coef: Array) -> Array:
        """The floor's prior at the mean covariates. One that was given is for x = 0."""
        shift = 0.0 if self.spec.floor is None else jnp.clip(-coef @ self.design.lever, -500.0, 500.0)
        return self.floor.at[1].multiply(jnp.exp(shift))

    def step_bounds(self, *marks: Array) -> Array:
        """The boundaries of the steps of a forward pass: the events, the breaks, the ``marks``, and equal cuts.

        Those keep c times the width of a step within what ``exp_series`` allows.
        """
        cuts = jnp.linspace(0.0, 1.0, 2 * max(self.sizes.mass, 8) + 1) * self.table.knots[-1]
        return jax.lax.stop_gradient(jnp.sort(jnp.concatenate([self.gaps, self.pieces.breaks, cuts, *marks])))

    def with_range_slope(self, evidence: Array, bounds: Array, at_bounds: Array) -> Array:
        """The evidence, with its derivative in the ends of tau's range.

        By Leibniz's rule, moving an end adds the integrand there.
        """
        window = jax.lax.stop_gradient(self.window)
        at_ends = jnp.exp(at_bounds[jnp.searchsorted(bounds, window)] - evidence)
        slip = (self.window - window) * jax.lax.stop_gradient(at_ends - 1)
        return evidence + (slip[1] - slip[0]) / (window[1] - window[0])

    def need_integrable(self, params: Params) -> None:
        """Refuse a log posterior unless the process can be integrated out."""
        if "atom_mass" in params:
            raise InputError(
                "A gamma process has no density, so this log posterior is that of the other parameters, with the"
                " process integrated out. Leave the atoms out of the parameters."
            )
        if recorded(self.rows):
            raise InputError("The process integrates out only for exact times. Use sample with `method='gibbs'`.")

    def scaled_coef(self, params: Params) -> Array:
        return params["coef"].ravel() * self.design.spread if self.design.spread.size else jnp.zeros(0)

    def log_event_factors(self, coef: Array) -> Array:
        """The log of the product of all the events' factors on the hazard: their covariates' and their risks."""
        return (self.rows.weight * self.rows.event) @ self.design.x @ coef + log_risk_factor(self.rows)

    def log_prior(self, coef: Array) -> Array:
        """The log prior of an admitted turning point and scaled coefficients, as a density in the user's units."""
        value = coef_log_prior(self.spec.coef_prior, coef, self.design.spread) + jnp.log(self.design.spread).sum()
        return value if self.spec.known else value - jnp.log(self.window[1] - self.window[0])

    def turning_point(self, params: Params) -> Array:
        check_size(params, "tau", 1, "the turning point")
        return params["tau"][0]

    def admits(self, tau: Array) -> Array:
        """Whether the prior and the data allow this turning point."""
        inside = (tau >= self.window[0] * (1 - 1e-12)) & (tau <= self.window[1] * (1 + 1e-12))
        return inside & ~_at_an_event(self.rows, tau) if self.floor is None else inside


def prepare(spec: Spec, rows: Lifetimes) -> Setup:
    """The setup, with the defaults of the priors resolved from the rows."""
    rows, invalid = masked(rows)
    sizes = spec.sizes(rows)
    top = jax.lax.stop_gradient(spec.top(rows))
    breaks = jnp.minimum(jnp.array(spec.breaks, float), 2 * top)
    grid, table, gaps = _tables(as_points(rows), top, breaks, sizes)
    c, b, pieces = _process(spec, rows, table, breaks)
    floor = spec.floor
    if spec.shape is not None and floor is None:
        floor = jnp.array([1.0, 1 / prior_scale(table)])
    # With a floor, tau need not pass the last event, and a side past follow-up would be a trend that nothing shows.
    last_tau = top if spec.shape is None else jax.lax.stop_gradient(rows.time.max())
    window = jnp.array([0.0, last_tau]) if spec.tau.entries[0] is None else jnp.asarray(spec.tau.entries[0], float)
    # "Decreasing" is the top of a range that passes the last event, and otherwise the top of the default one.
    last_event = jnp.max(jnp.where(table.jumps > 0, table.knots, 0.0))
    falling = jnp.where(window[1] > last_event, window[1], top)
    window = {"any": window, "increasing": jnp.zeros(2), "decreasing": jnp.full(2, top)}[spec.order]
    has_fractional_events = jnp.any(table.jumps != jnp.round(table.jumps))
    has_too_much_mass = _mass(spec, table, c, b, pieces, top) > sizes.mass * (1 + 1e-9)
    status = first_failure(
        (invalid | has_fractional_events, Status.INVALID_DATA),
        ((table.events[-1] > sizes.events) | has_too_much_mass, Status.CAPACITY),
        ((spec.known and floor is None) & _at_an_event(rows, window[0]), Status.ZERO_LIKELIHOOD),
    )
    c = jnp.asarray(c, float)
    b = jnp.asarray(b, float)
    floor = None if floor is None else jnp.asarray(floor, float)
    return Setup(
        spec=spec,
        rows=rows,
        grid=grid,
        table=table,
        design=standardise(rows),
        gaps=gaps,
        window=window,
        c=c,
        b=b,
        pieces=pieces,
        falling=falling,
        status=status,
        floor=floor,
    )


def _process(spec: Spec, rows: Lifetimes, table: RiskTable, breaks: Array) -> tuple[Any, Any, Pieces]:
    """c b^sigma, b, and how they vary."""
    if spec.paper:
        return 0.25 / rows.time.max(), 1.0, Pieces.uniform()
    if spec.process is None:
        jump = spec.width * jnp.maximum(peak_rate(table, rows), prior_scale(table))
        return spec.default_c(rows), 1 / jump, Pieces.uniform()
    c, b = spec.process
    if not spec.breaks:
        return c * b**spec.index, b, Pieces.uniform()
    return c.max() * b.min() ** spec.index, b.min(), Pieces(breaks, jnp.asarray(c / c.max()), jnp.asarray(b / b.min()))


def _mass(spec: Spec, table: RiskTable, c: Any, b: Any, pieces: Pieces, top: Array) -> Array:
    """c times the span, and times (G / b)^sigma at its largest. It sets the number of atoms."""
    return c * top * (pieces.scale.max() + table.exposure[-1] / b) ** spec.index


def needed_mass(spec: Spec, rows: Lifetimes) -> Array:
    """That mass for these rows."""
    setup = prepare(spec, rows)
    return _mass(spec, setup.table, setup.c, setup.b, setup.pieces, setup.gaps[-1])


def _tables(rows: Lifetimes, top: Array, breaks: Array, sizes: Sizes) -> tuple[Grid, RiskTable, Array]:
    """The rows' grid and risk table, and the ends of the gaps between events."""
    grid = make_grid(rows, jnp.append(breaks, 2 * top))
    table = tabulate(grid, rows)
    slots = jnp.nonzero(table.jumps > 0, size=min(sizes.events, rows.time.size), fill_value=0)[0]
    return grid, table, jnp.concatenate([jnp.zeros(1), jnp.sort(table.knots[slots]), top[None]])


def _at_an_event(rows: Lifetimes, tau: Array) -> Array:
    return jnp.any((rows.lower == tau) & (rows.upper == tau) & (rows.weight > 0))


def with_rows(setup: Setup, rows: Lifetimes) -> Setup:
    """The same priors and scales for other rows, such as exact ones in place of interval data."""
    grid, table, gaps = _tables(as_points(rows), setup.gaps[-1], setup.pieces.breaks, setup.sizes)
    design = setup.design
    x = jnp.zeros((rows.time.size, 0)) if rows.covariates is None else rows.covariates
    x = jnp.where(rows.weight[:, None] > 0, (x - design.centre[None]) / design.spread[None], 0.0)
    spec = replace(setup.spec, max_events=setup.sizes.events)
    return setup._replace(spec=spec, rows=rows, grid=grid, table=table, gaps=gaps, design=design._replace(x=x))


def curve(key: Array, setup: Setup, sides: Side, tau: Array, atoms: Atoms) -> Params:
    """A draw of the whole measure, given the atoms that hold events."""
    time, mass = draw_measure(key, sides, setup.c, tau, atoms.position, atoms.size, setup.sizes.sticks)
    return {"tau": tau[None], "atom_time": time, "atom_mass": mass}


def curve_from_blocks(key: Array, setup: Setup, sides: Side, tau: Array, blocks: Blocks) -> Params:
    """The same, given only the stretch in which each of those atoms lies."""
    keys = jax.random.split(key, 3)
    return curve(keys[2], setup, sides, tau, Atoms(jax.vmap(draw_positions)(keys[:2], sides, blocks), blocks.size))


def curve_from_path(key: Array, setup: Setup, sides: Side, tau: Array, path: Path) -> Params:
    """The same, given the S-path of each side."""
    return curve_from_blocks(key, setup, sides, tau, jax.vmap(to_blocks)(sides, path, DIRECTION * tau))


def allocate(key: Array, setup: Setup, tau: Array, params: Params) -> tuple[Atoms, Path]:
    """Both sides' atoms and S-paths, given a whole measure: each event goes to one of the atoms that reach it, by their
    masses.

    A spare atom next to the turning point takes the events that none reaches, and the atoms past ``room``.
    """
    events = jnp.arange(1, setup.sizes.events + 1)
    room = setup.sizes.room

    def on_side(key: Array, side: Side, sign: Any) -> tuple[Atoms, Path]:
        count = side.passed_at(sign * tau)
        atom_position = sign * params["atom_time"]
        position = jnp.append(atom_position, (side.event_time(count) + sign * tau) / 2)
        order = jnp.argsort(position)
        position = position[order]
        mass = jnp.append(jnp.where(atom_position < sign * tau, params["atom_mass"], 0.0), 1e-200)
        beyond = jax.lax.cumsum(mass[order], reverse=True)  # the mass that reaches each position
        reach = beyond[jnp.minimum(jnp.searchsorted(position, side.event_time(events)), position.size - 1)]
        atom_of_event = (
            jnp.searchsorted(-beyond, -reach * (1 - jax.random.uniform(key, events.shape)), side="right") - 1
        )
        taken = jnp.zeros(position.size, int).at[atom_of_event].add(events <= count)
        slot = jnp.minimum(jnp.cumsum(taken > 0) - 1, room - 1)[atom_of_event]
        slot = jnp.where(events <= count, slot, room)
        size = jnp.zeros(room, int).at[slot].add(1, mode="drop")
        held_position = jnp.full(room, side.knots[0]).at[slot].max(position[atom_of_event], mode="drop")
        return Atoms(held_position, size), Path(jnp.zeros(room, int).at[slot].max(events, mode="drop"), size)

    return jax.vmap(on_side)(jax.random.split(key), setup.sides, DIRECTION)
