"""Exact draws of the four shapes, and their mean hazard, from the forward passes.

A draw picks the shape and the turning point, then a node of the floor's rule, then how many events of each side the
floor takes. The atoms of the others are sampled backwards. Shapes are numbered as in ``SHAPES``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ....data._depth import by_depth
from ....kernels._batches import map_in_batches, unsorted
from ....kernels._select import choose_log, choose_many
from ....kernels._slice import slice_sweep
from ....kernels._special import log_sum_exp
from ....runtime._compile import Effort
from ....runtime._stages import Fixed, Stages
from ..._parts import Params, Stats
from .._measure import draw_measure
from .._posterior import Setup
from .._process import DIRECTION, Blocks, Side, draw_positions, log_laplace
from .._spec import SIDES_ON
from . import _recursion as recursion
from ._floor import FloorRule, draw_floor
from ._shapes import Solved, constant_evidence, solve
from ._turning_point import mirror

_NEGLIGIBLE = 36.0  # in logs: a turning point with less posterior probability adds nothing to the mean


def draws(stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """``count`` independent draws, with the evidence and the mean hazard."""
    if setup.spec.shape == "constant":
        return stages.call(_constant_draws, key, setup, Fixed(count))
    solved = solve(stages, setup, setup.spec.queries)
    starts, seeds, stats = stages.call(_weighed, key, setup, solved, Fixed(count), effort=Effort.USUAL)
    blocks = [
        stages.map("drawing", _blocks, count, by_depth(16, 256), side_pass, side_starts, Fixed(setup.sizes.room))
        for side_pass, side_starts in zip(solved.passes, starts.sides, strict=True)
    ]
    found = stages.map("drawing", _curve, count, by_depth(64, 256), setup, starts, blocks, effort=Effort.USUAL)
    return stages.call(
        _finished, found, starts.order, recursion.mean_hazard(stages, solved.passes, _seed, seeds), stats
    )


class _SideStarts(NamedTuple):
    """Where each draw's backward sampling starts on one side."""

    key: Array
    u: Array
    on: Array
    step: Array
    log_floor: Array  # at a node of the rule


class _Starts(NamedTuple):
    """Draws are made in the order of their turning points, so that none in a batch waits for a longer one."""

    order: Array
    keys: Array
    tau: Array
    sides: tuple[_SideStarts, ...]


def _starts(key: Array, solved: Solved, shape: Array, bound: Array) -> _Starts:
    """The starts of draws with these shapes, and with turning points on these boundaries."""
    order = jnp.argsort(bound)
    bounds = solved.passes[0].bounds
    rule = solved.rule

    def of_draw(key: Array, on: Array, bound: Array) -> tuple[Any, ...]:
        keys = jax.random.split(key, 8)
        u = jax.random.uniform(keys[0], (3,))
        steps = (bound, bounds.size - 1 - bound)
        node = choose_log(u[0], rule.log_weight + jnp.where(on[:, None], solved.factors[:, bound], 0.0).sum(axis=0))
        sides = tuple(
            _SideStarts(keys[1 + side], u[1 + side], on[side], steps[side], rule.log_floor[node]) for side in (0, 1)
        )
        return keys, bounds[bound], sides

    drawn = jax.random.split(key, bound.size), jnp.asarray(SIDES_ON)[shape[order]], bound[order]
    return _Starts(order, *map_in_batches(of_draw, drawn, 1024))


def _weighed(key: Array, setup: Setup, solved: Solved, count: Fixed) -> tuple[_Starts, "_Seeds", Stats]:
    """The starts of the draws, the seeds of the mean hazard, and the statistics of the fit."""
    log_likelihood = solved.log_likelihood
    prior = setup.spec.log_shape_prior
    log_mass = log_likelihood + solved.log_measure[None]
    evidence = log_sum_exp(log_sum_exp(log_mass) + prior)
    pick_key, draw_key = jax.random.split(key)
    log_share = log_mass + prior[:, None] - evidence
    picked = choose_many(jax.random.uniform(pick_key, (count.value,)), log_share.ravel())
    shape, bound = jnp.divmod(picked, log_share.shape[1])
    # Simpson's rule is exact for a parabola; its error grows with the square of the bend of the logarithm.
    bend = log_likelihood[:, 1::2] - (log_likelihood[:, :-1:2] + log_likelihood[:, 2::2]) / 2
    slope = log_likelihood[:, 2::2] - log_likelihood[:, :-1:2]
    error = jnp.exp(log_share[:, 1::2]) * jnp.minimum(jnp.nan_to_num(bend**2 / 2 + slope**4 / 2000), 1.0)
    stats = {
        "log_evidence": evidence,
        "log_evidence_by_shape": log_sum_exp(log_mass),
        "quadrature_error": error.sum() * (not setup.spec.known),
        "mean_time": solved.passes[0].bounds,
        "mean_hazard": _mean_floor(solved, prior - evidence),
    }
    return _starts(draw_key, solved, shape, bound), _seeds(solved, prior - evidence), stats


def _finished(draws: tuple[Params, Array], order: Array, sides: list[Array], stats: Stats) -> tuple[Params, Stats]:
    params, fits = draws
    left, right = sides
    mean_hazard = stats["mean_hazard"] + left + right[::-1]
    return unsorted(params, order), {**stats, "mean_hazard": mean_hazard, "overflow": ~fits.all()}


def _constant_draws(key: Array, setup: Setup, size: Fixed) -> tuple[Params, Stats]:
    """The draws of a hazard that is only its floor, whose posterior is gamma."""
    count = size.value
    floor_key, tau_key = jax.random.split(key)
    events = setup.table.events[-1]
    exposure = setup.table.exposure[-1]
    floor = jax.vmap(lambda key: draw_floor(key, setup.floor, events, exposure))(jax.random.split(floor_key, count))
    tau = jax.random.uniform(tau_key, (count, 1), minval=setup.window[0], maxval=setup.window[1])
    no_atoms = {"atom_time": jnp.zeros((count, 1)), "atom_mass": jnp.zeros((count, 1)), "sides": jnp.zeros((count, 2))}
    mean = (setup.floor[0] + events) / (setup.floor[1] + exposure)
    stats = {"log_evidence": constant_evidence(setup), "mean_time": jnp.zeros(1), "mean_hazard": mean[None]}
    return {"tau": tau, "floor": floor, **no_atoms}, stats


class _Seeds(NamedTuple):
    """For the mean hazard: one more event goes to the side that holds it, or to the floor where that side is off."""

    rule: FloorRule
    log_weight: Float[Array, "side bound node"]  # of all but the side's own sum
    matters: Array


def _seeds(solved: Solved, log_prior: Float[Array, " shape"]) -> _Seeds:
    passes = recursion.stacked(solved.passes)
    base = solved.log_measure[:, None] + solved.rule.log_weight[None]
    # The other side is off (shapes 1 and 2) or on (3).
    others = mirror(jnp.logaddexp(log_prior[1:3, None, None], log_prior[3] + solved.factors[::-1]) + base[None])
    laplace = passes.c[0] * jax.vmap(Side.laplace_at)(passes.side, passes.bounds)
    return _Seeds(
        solved.rule, others - laplace[..., None], (others + mirror(solved.factors)).max(axis=2) > -_NEGLIGIBLE
    )


def _seed(seeds: _Seeds, side_pass: recursion.SidePass, side: Array, step: Array) -> Array:
    """What a turning point at one boundary adds, as ``mean_hazard`` of the recursion asks for it."""
    size = side_pass.state.shape[1]

    def seed() -> Array:
        log_weight = seeds.rule.transposed(seeds.log_weight[side, step], side_pass.passed[step], size)
        return log_weight - recursion.log_tilt(side_pass.log_g[step], size)

    return lax.cond(seeds.matters[side, step], seed, lambda: jnp.full(size, -jnp.inf))


def _mean_floor(solved: Solved, log_prior: Float[Array, " shape"]) -> Array:
    """At each boundary, the part of the mean hazard from sides that are off there."""
    rule = solved.rule
    floors = lax.map(lambda on: log_sum_exp(solved.joint(on) + rule.log_floor[None]), SIDES_ON)
    floors = jnp.exp(floors + solved.log_measure[None] + log_prior[:, None])
    left, right = SIDES_ON.T.astype(float) @ floors
    return floors.sum() - lax.cumsum(left, reverse=True) - jnp.cumsum(right)


def _blocks(number: Array, side_pass: recursion.SidePass, starts: _SideStarts, room: Fixed) -> tuple[Blocks, Array]:
    """One side's atoms in one draw, and whether they fit. The floor takes the events that they leave."""
    start = jax.tree.map(lambda values: values[number], starts)
    size = side_pass.state.shape[1]
    waiting = choose_log(start.u, side_pass.state[start.step] + np.arange(size) * start.log_floor)
    taken = jnp.where(start.on, side_pass.passed[start.step] - waiting, 0)
    return recursion.draw_taken(jax.random.split(start.key)[0], side_pass, start.step, taken, room.value)


def _curve(number: Array, setup: Setup, starts: _Starts, drawn: Any) -> tuple[Params, Array]:
    """One draw, and whether its atoms fit. The turning point is drawn anew between the atoms next to it."""
    blocks, fits = jax.tree.map(lambda left, right: jnp.stack([left[number], right[number]]), *drawn)
    keys = starts.keys[number]
    sides = setup.sides
    tau = starts.tau[number]
    size = blocks.size
    on = jnp.stack([side.on[number] for side in starts.sides])

    def positions_on(key: Array, side: Side, on_side: Blocks) -> Array:
        return draw_positions(jax.random.split(key)[1], side, on_side)

    position = jax.vmap(positions_on)(keys[1:3], sides, blocks)
    if not setup.spec.known:
        low, high = jnp.clip(DIRECTION * jnp.where(size > 0, position, -jnp.inf).max(axis=1), *setup.window)

        def log_density(t: Array) -> Array:
            allowed = (t[0] > low) & (t[0] < high) | (t[0] == tau)
            return jnp.where(allowed, log_laplace(sides, setup.c, t[0], on), -jnp.inf)

        tau = slice_sweep(keys[3], tau[None], log_density, 2 * (high - low)[None])[0]
    time, mass = draw_measure(keys[4], sides, setup.c, tau, position, size, setup.sizes.sticks)
    floor = draw_floor(keys[5], setup.floor, setup.table.events[-1] - size.sum(), setup.table.exposure[-1])
    mass = jnp.where(jnp.where(time < tau, on[0], on[1]), mass, 0.0)
    return {"tau": tau[None], "floor": floor, "sides": 1.0 * on, "atom_time": time, "atom_mass": mass}, fits.all()
