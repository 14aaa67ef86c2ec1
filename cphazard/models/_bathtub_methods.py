"""The bathtub model's methods: which kernels make each one. All of them end in draws of the whole measure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data._lifetimes import Lifetimes
from ..data._risk import Grid, RiskTable, at_risk
from ..kernels import _lattice as lattice
from ..kernels import _paths as paths
from ..kernels import _turning as turning
from ..kernels._batches import map_in_batches
from ..kernels._nuts import nuts_move, start_tuning
from ..kernels._process import DIRECTION, Blocks, Side, both_sides, draw_measure, draw_positions, log_laplace, log_tails
from ..kernels._select import choose_many
from ..kernels._special import log_sum_exp
from ._base import Chain, Params, Stats
from ._priors import Prior
from ._regression import Design, coef_log_prior, coef_scale, coef_start


class Setup(NamedTuple):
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

    @property
    def sides(self) -> Side:
        return both_sides(self.table.knots, self.table.at_risk, self.table.jumps, self.b)


class Sizes(NamedTuple):
    """What fixes the shapes of the arrays."""

    events: int
    mass: int
    known: bool

    @property
    def room(self) -> int:
        """Atoms with events on one side. The prior makes about mass * log(events), the data about events^(1/3)."""
        return min(self.events, int(12 + 1.5 * self.events ** (1 / 3) + 1.2 * self.mass * np.log(self.events)))

    @property
    def sticks(self) -> int:
        return 4 + 12 * self.mass


def _curve(key: Array, sides: Side, setup: Setup, sizes: Sizes, theta: Array, atoms: lattice.Atoms) -> Params:
    time, mass = draw_measure(key, sides, setup.c, theta, atoms.position, atoms.size, sizes.sticks)
    return {"tau": theta[None], "atom_time": time, "atom_mass": mass}


def _curve_from_blocks(key: Array, sides: Side, setup: Setup, sizes: Sizes, theta: Array, blocks: Blocks) -> Params:
    keys = jax.random.split(key, 3)
    atoms = lattice.Atoms(jax.vmap(draw_positions)(keys[:2], sides, blocks), blocks.size)
    return _curve(keys[2], sides, setup, sizes, theta, atoms)


def _curve_from_path(key: Array, sides: Side, setup: Setup, sizes: Sizes, theta: Array, path: paths.Path) -> Params:
    blocks = jax.vmap(paths.to_blocks)(sides, path, DIRECTION * theta)
    return _curve_from_blocks(key, sides, setup, sizes, theta, blocks)


def exact(key: Array, setup: Setup, sizes: Sizes, queries: Array, count: int) -> tuple[Params, Stats]:
    sides, horizon = setup.sides, setup.table.knots[-1]
    # Equal cuts keep c times the width of a step within what exp_series allows.
    cuts = jnp.linspace(0.0, 1.0, 2 * max(sizes.mass, 8) + 1) * horizon
    marks = [setup.gaps, cuts, setup.window, setup.falling[None], jnp.minimum(queries, horizon)]
    bounds = jnp.sort(jnp.concatenate(marks))
    solved = turning.solve(sides, setup.c, bounds, setup.window, sizes.known, sizes.events)
    theta_key, path_key = jax.random.split(key)
    theta = jnp.full(count, setup.window[0]) if sizes.known else turning.draw_theta(theta_key, solved, count)

    def draw(key: Array, theta: Array) -> tuple[Params, Array]:
        block_key, curve_key = jax.random.split(key)
        blocks, fits = turning.draw_blocks(block_key, solved, theta, sizes.room)
        return _curve_from_blocks(curve_key, sides, setup, sizes, theta, blocks), fits

    draws, fits = map_in_batches(draw, (jax.random.split(path_key, count), theta), 16)
    monotone = solved.at_bounds[jnp.searchsorted(bounds, jnp.array([0.0, setup.falling]))] - solved.log_evidence
    return draws, {
        "log_evidence": solved.log_evidence,
        "log_bayes_factor_increasing": monotone[0],
        "log_bayes_factor_decreasing": monotone[1],
        "mean_time": bounds,
        "mean_hazard": solved.mean,
        "overflow": ~fits.all(),
    }


def accelerated_chain(setup: Setup, sizes: Sizes) -> Chain:
    """Algorithm 3.1 on each side, for a known turning point."""
    sides, theta = setup.sides, setup.window[0]
    counts, events = jax.vmap(Side.passed_at)(sides, DIRECTION * theta), jnp.arange(sizes.events + 1)

    def init(key: Array) -> Array:
        """Between the paper's start, S_i = i, and a path with a single jump."""
        stride = jnp.exp(jax.random.uniform(key, (2, 1)) * jnp.log(counts[:, None] + 1.0)).astype(int)
        return jnp.where(events < counts[:, None], events // stride * stride, counts[:, None])

    both = jax.vmap(lambda side, end: paths.event_tails(side, end, sizes.events + paths.MARGIN))(
        sides, DIRECTION * theta
    )
    tails = both[0], both[1]

    def step(key: Array, levels: Array) -> tuple[Array, Stats]:
        weights = [paths.Weights(jnp.log(setup.c), own, None) for own in tails]
        levels = jnp.stack(list(map(paths.accelerated_cycle, jax.random.split(key), weights, levels, counts)))
        return levels, {"overflow": jnp.any(jnp.sum(jnp.diff(levels) > 0, axis=1) > sizes.room)}

    def draw(key: Array, levels: Array) -> Params:
        path = jax.vmap(lambda own: paths.to_path(own, sizes.room)[0])(levels)
        curve = _curve_from_path(key, sides, setup, sizes, theta, path)
        return {**curve, "path_index": path.event.astype(jnp.int32), "path_size": path.size.astype(jnp.int32)}

    return Chain(init, step, draw, ("overflow",))


def _whole_tails(sides: Side, sizes: Sizes) -> Array:
    return lax.map(lambda side: paths.event_tails(side, side.knots[-1], sizes.events), sides)


def _weights(side: Side, setup: Setup, tails: Array, theta: Array) -> paths.Weights:
    return paths.Weights(jnp.log(setup.c), tails, paths.tails_beyond(side, tails, theta))


def importance(key: Array, setup: Setup, sizes: Sizes, count: int) -> tuple[Params, Stats]:
    """Algorithm 3.3, after step S0 with the prior as the proposal where the turning point is unknown."""
    sides, keys = setup.sides, jax.random.split(key, 4)
    tails = _whole_tails(sides, sizes)

    def propose(key: Array, theta: Array) -> tuple[paths.Path, Array, Array]:
        def one(key: Array, side: Side, tails: Array, theta: Array) -> tuple[paths.Path, Array, Array]:
            return paths.importance_path(key, _weights(side, setup, tails, theta), side.passed_at(theta), sizes.room)

        path, log_weight, fits = jax.vmap(one)(jax.random.split(key), sides, tails, DIRECTION * theta)
        log_weight = log_weight.sum() + log_laplace(sides, setup.c, theta)
        return path, jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight), fits.all()

    # The monotone hypotheses of section 5 get an eighth as many paths each.
    few = max(count // 8, 1)
    theta = jax.random.uniform(keys[0], (count,), minval=setup.window[0], maxval=setup.window[1])
    every = jnp.concatenate([theta, jnp.zeros(few), jnp.full(few, setup.falling)])
    path, weights, fits = map_in_batches(propose, (jax.random.split(keys[1], every.size), every), 2)
    log_weight, path = weights[:count], jax.tree.map(lambda a: a[:count], path)
    evidence = log_sum_exp(log_weight) - np.log(count)
    monotone = log_sum_exp(weights[count:].reshape(2, few)) - np.log(few) - evidence
    effective = 1 / jnp.sum(jax.nn.softmax(log_weight) ** 2)

    def draw(key: Array, i: Array) -> Params:
        return _curve_from_path(key, sides, setup, sizes, theta[i], jax.tree.map(lambda a: a[i], path))

    chosen = choose_many(jax.random.uniform(keys[2], (count,)), log_weight)
    return map_in_batches(draw, (jax.random.split(keys[3], count), chosen), 32), {
        "log_evidence": evidence,
        "log_evidence_error": jnp.sqrt(jnp.maximum(1 / effective - 1 / count, 0.0)),
        "log_bayes_factor_increasing": monotone[0],
        "log_bayes_factor_decreasing": monotone[1],
        "importance_ess": effective,
        "monotone_ess": 1 / jnp.sum(jax.nn.softmax(weights[count:].reshape(2, few)) ** 2, axis=1),
        "log_weight": log_weight,
        "path_tau": theta,
        "path_index": path.event.astype(jnp.int32),
        "path_size": path.size.astype(jnp.int32),
        "overflow": ~fits[chosen].all(),
    }


def path_means(setup: Setup, sizes: Sizes, theta: Array, index: Array, size: Array, t: Array) -> Array:
    """Ho's a(t | paths) for each pair of paths: the terms of the estimates (26), (28) and (30)."""
    sides, order = setup.sides, jnp.argsort(t)
    ascending = jnp.minimum(t[order], setup.table.knots[-1])
    tails, points = _whole_tails(sides, sizes), jnp.stack([ascending, -ascending[::-1]])
    point_tails = jax.vmap(lambda side, own: log_tails(side, own, side.knots[-1], sizes.events + 2))(sides, points)

    def mean(theta: Array, index: Array, size: Array) -> Array:
        def one(side: Side, tails: Array, point_tails: Array, points: Array, theta: Array, path: Any) -> Array:
            value = paths.conditional_mean(_weights(side, setup, tails, theta), path, point_tails)
            return jnp.where(points < theta, value, 0.0)

        parts = jax.vmap(one)(sides, tails, point_tails, points, DIRECTION * theta, paths.Path(index, size))
        return jnp.zeros(t.size).at[order].set(parts[0] + parts[1, ::-1])

    return map_in_batches(mean, (theta, index, size), 32)


def lattice_chain(setup: Setup, sizes: Sizes, coef_prior: Prior | None, anchored: bool, warmup: int) -> Chain:
    """Paths, atoms and turning point by the lattice step, and the coefficients by NUTS (Ho, section 6).

    Covariates are centred. An ``anchored`` process prior is for x = 0, so its b moves with the coefficients.
    """
    rows, table, design = setup.rows, setup.table, setup.design
    size, failed = design.centre.size, rows.weight * rows.event
    scale = coef_scale(coef_prior, design.spread, table.events[-1] + anchored * design.lever**2)

    def sides_at(coef: Array) -> Side:
        if not size:
            return setup.sides
        b = setup.b * jnp.exp(jnp.clip(-coef @ design.lever, -500.0, 500.0)) if anchored else setup.b
        return both_sides(table.knots, at_risk(setup.grid, rows.weight * jnp.exp(design.x @ coef)), table.jumps, b)

    def init(key: Array) -> Any:
        theta_key, coef_key = jax.random.split(key)
        theta = jax.random.uniform(theta_key, minval=setup.window[0], maxval=setup.window[1])
        coef = coef_start(coef_key, coef_prior, design.spread, scale)
        return (
            theta,
            lattice.start(setup.sides, theta, sizes.room),
            coef,
            start_tuning(key, size, warmup) if size else None,
        )

    def step(key: Array, state: Any) -> tuple[Any, Stats]:
        (theta, atoms, coef, tuning), (path_key, coef_key) = state, jax.random.split(key)
        window = None if sizes.known else setup.window
        theta, atoms, fits = lattice.step(
            path_key, sides_at(coef), setup.c, setup.gaps, window, theta, atoms, sizes.events
        )
        if not size:
            return (theta, atoms, coef, tuning), {"overflow": ~fits}

        def log_density(z: Array) -> Array:
            """The atoms' masses are integrated out, which frees the coefficients from the baseline's level."""
            sides = sides_at(z * scale)
            held = jnp.sum(atoms.size * jnp.log(jax.vmap(Side.g_at)(sides, atoms.position)))
            prior = coef_log_prior(coef_prior, z * scale, design.spread)
            return failed @ design.x @ (z * scale) - held + log_laplace(sides, setup.c, theta) + prior

        z, tuning, diverged = nuts_move(coef_key, coef / scale, log_density, tuning, warmup)
        return (theta, atoms, z * scale, tuning), {"overflow": ~fits, "diverging": diverged}

    def draw(key: Array, state: Any) -> Params:
        theta, atoms, coef, _ = state
        curve = _curve(key, sides_at(coef), setup, sizes, theta, atoms)
        return {**curve, "coef": coef / design.spread, "log_scale": -coef @ design.lever} if size else curve

    return Chain(init, step, draw, ("overflow", "diverging") if size else ("overflow",))
