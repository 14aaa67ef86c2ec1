"""The exact posterior of a bathtub with a floor, for all four shapes from one walk along each side.

The likelihood of the turning point is continuous, with a kink at each event. So it is integrated by Simpson's rule on
the walk's own boundaries, every second of which is the middle of a panel.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...data._errors import InputError
from ...data._periods import recorded
from ...kernels._batches import map_in_batches
from ...kernels._compile import Effort
from ...kernels._panels import graded
from ...kernels._select import choose_log, choose_many
from ...kernels._slice import slice_sweep
from ...kernels._special import log_gamma_integral, log_or_nothing, log_sum_exp
from ...kernels._stages import TRACED, Fixed, Stages
from ...kernels._transforms import by_forward_mode
from .._parts import Density, Params, Stats
from . import _walk
from ._floor import FloorRule, draw_floor, floor_rule, log_joint
from ._measure import draw_measure
from ._posterior import Setup
from ._process import DIRECTION, Blocks, Side, draw_positions, log_laplace
from ._spec import SIDES_ON
from ._turning import mirror

_STEEP_CUTS = 96
_EVEN_CUTS = 48
_NEGLIGIBLE = 36.0  # in logs: a turning point with less posterior probability adds nothing to the mean


class Solved(NamedTuple):
    walks: list[_walk.Walk]
    rule: FloorRule
    factors: Float[Array, "side bound node"]  # each side's log factor, the Laplace functional included
    log_measure: Float[Array, " bound"]  # the quadrature weight of a turning point there, with its prior

    def joint(self, on: Array) -> Float[Array, "bound node"]:
        """The log likelihood of one shape, times the weight of the floor's node."""
        return jnp.where(on[:, None, None], self.factors, 0.0).sum(axis=0) + self.rule.log_weight[None]

    @property
    def log_likelihood(self) -> Float[Array, "shape bound"]:
        return lax.map(lambda on: log_sum_exp(self.joint(on)), SIDES_ON)


def _bounds(setup: Setup, *marks: Array) -> Array:
    """The events, even cuts, and more cuts in gaps so long that the weight of an atom decays inside them."""
    sides, gaps = setup.sides, setup.gaps
    edges = jnp.stack([gaps, -gaps[::-1]])
    rise = jax.vmap(lambda side, own: side.passed_at(own[:-1]) * jnp.expm1(jnp.diff(jnp.log(side.g_at(own)))))(
        sides, edges
    )
    steepness = jnp.minimum(mirror(rise).max(axis=0), 1e8)
    need = jnp.append(0.0, jnp.cumsum(jnp.log1p(steepness / 4) ** 2 + 1e-12))
    wanted = (np.arange(_STEEP_CUTS) + 0.5) / _STEEP_CUTS * need[-1]
    gap = jnp.searchsorted(need, wanted) - 1
    share = graded((wanted - need[gap]) / (need[gap + 1] - need[gap]), steepness[gap])[0]
    steep = gaps[gap] + share * (gaps[gap + 1] - gaps[gap])
    even = np.linspace(0.0, 1.0, max(_EVEN_CUTS, (4 if sides.index else 16) * setup.sizes.mass) + 1) * gaps[-1]
    whole = np.linspace(0.0, 1.0, max(setup.sizes.mass, 4) + 1) * setup.table.knots[-1]  # for exp_series
    ends = jnp.sort(jnp.concatenate([gaps, steep, even, whole, *marks]))
    return lax.stop_gradient(jnp.stack([ends, (ends + jnp.append(ends[1:], ends[-1])) / 2], axis=1).ravel()[:-1])


def _simpson(bounds: Array, window: Array, known: bool) -> Array:
    if known:
        return jnp.where(np.arange(bounds.size) == jnp.searchsorted(bounds, window[0]), 0.0, -jnp.inf)
    ends = bounds[::2]
    width = jnp.where((ends[:-1] >= window[0]) & (ends[1:] <= window[1]), jnp.diff(ends), 0.0) / (window[1] - window[0])
    weight = jnp.zeros(bounds.size).at[1::2].set(4 * width).at[:-1:2].add(width).at[2::2].add(width)
    return jnp.log(weight / 6)


def _side_factors(walk: _walk.Walk, rule: FloorRule) -> Float[Array, "bound node"]:
    factor = lax.map(lambda own: rule.side(*own), (walk.state, walk.passed))
    return factor - walk.c * walk.side.laplace_at(walk.bounds)[:, None]


def _factors(stages: Stages, walks: list[_walk.Walk], rule: FloorRule) -> Float[Array, "side bound node"]:
    each = stages.each(
        "walking", lambda stages, walk: stages.call(_side_factors, walk, rule, effort=Effort.GREAT), walks
    )
    return stages.call(_in_time, *each)


def _in_time(left: Array, right: Array) -> Array:
    return jnp.stack([left, right[::-1]])


def _course(setup: Setup, queries: Array) -> tuple[Side, Array, FloorRule, Array]:
    window, table = lax.stop_gradient(setup.window), setup.table
    bounds = _bounds(setup, window, jnp.minimum(queries, table.knots[-1]))
    rule = floor_rule(setup.floor, table.events[-1], table.exposure[-1], setup.sizes.events)
    return setup.sides, bounds, rule, _simpson(bounds, window, setup.spec.known)


def _solve(stages: Stages, setup: Setup, queries: Any) -> Solved:
    sides, bounds, rule, log_measure = stages.call(_course, setup, queries)
    walks = _walk.forward(stages, sides, setup.c, bounds, setup.sizes.events)
    return Solved(walks, rule, _factors(stages, walks, rule), log_measure)


def _constant_evidence(setup: Setup) -> Array:
    (shape, rate), events, exposure = setup.floor, setup.table.events[-1], setup.table.exposure[-1]
    return log_gamma_integral(shape + events, rate + exposure) - log_gamma_integral(shape, rate)


def log_evidence(setup: Setup) -> Array:
    if setup.spec.shape == "constant":
        return _constant_evidence(setup)
    if setup.spec.known:
        rule = floor_rule(setup.floor, setup.table.events[-1], setup.table.exposure[-1], setup.sizes.events)
        return _log_factor(setup, setup.sides, setup.c, setup.window[0], rule)
    solved = _solve(TRACED, setup, np.zeros(0))
    by_bound = log_sum_exp((solved.log_likelihood + setup.spec.log_shape_prior[:, None]).T)
    return setup.with_range_slope(log_sum_exp(by_bound + solved.log_measure), solved.walks[0].bounds, by_bound)


def draws(stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    if setup.spec.shape == "constant":
        return stages.call(_constant_draws, key, setup, Fixed(count))
    solved = _solve(stages, setup, setup.spec.queries)
    starts, seeds, stats = stages.call(_weighed, key, setup, solved, Fixed(count), effort=Effort.USUAL)
    blocks = [
        stages.map("drawing", _blocks, count, 16, *own, Fixed(setup.sizes.room))
        for own in zip(solved.walks, starts.sides, strict=True)
    ]
    found = stages.map("drawing", _curve, count, 64, setup, starts, blocks, effort=Effort.USUAL)
    return stages.call(_finished, found, starts.order, _walk.mean_hazard(stages, solved.walks, _seed, seeds), stats)


class _SideStarts(NamedTuple):
    key: Array
    u: Array
    on: Array
    step: Array
    log_floor: Array  # at a node of the rule


class _Starts(NamedTuple):
    """Draws are made in the order of their turning points, so that none in a batch waits for a longer one."""

    order: Array
    keys: Array
    theta: Array
    sides: tuple[_SideStarts, ...]


def _starts(key: Array, solved: Solved, shape: Array, bound: Array) -> _Starts:
    order, bounds, rule = jnp.argsort(bound), solved.walks[0].bounds, solved.rule

    def one(key: Array, on: Array, bound: Array) -> tuple[Any, ...]:
        keys = jax.random.split(key, 8)
        u, steps = jax.random.uniform(keys[0], (3,)), (bound, bounds.size - 1 - bound)
        node = choose_log(u[0], rule.log_weight + jnp.where(on[:, None], solved.factors[:, bound], 0.0).sum(axis=0))
        sides = tuple(_SideStarts(keys[1 + j], u[1 + j], on[j], steps[j], rule.log_floor[node]) for j in (0, 1))
        return keys, bounds[bound], sides

    drawn = jax.random.split(key, bound.size), jnp.asarray(SIDES_ON)[shape[order]], bound[order]
    return _Starts(order, *map_in_batches(one, drawn, 1024))


def _weighed(key: Array, setup: Setup, solved: Solved, count: Fixed) -> tuple[_Starts, "_Seeds", Stats]:
    log_likelihood, prior = solved.log_likelihood, setup.spec.log_shape_prior
    log_mass = log_likelihood + solved.log_measure[None]
    evidence, (pick_key, draw_key) = log_sum_exp(log_sum_exp(log_mass) + prior), jax.random.split(key)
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
        "mean_time": solved.walks[0].bounds,
        "mean_hazard": _mean_floor(solved, prior - evidence),
    }
    return _starts(draw_key, solved, shape, bound), _seeds(solved, prior - evidence), stats


def _finished(draws: tuple[Params, Array], order: Array, sides: list[Array], stats: Stats) -> tuple[Params, Stats]:
    found = jax.tree.map(lambda a: jnp.zeros_like(a).at[order].set(a), draws[0])
    return found, {
        **stats,
        "mean_hazard": stats["mean_hazard"] + sides[0] + sides[1][::-1],
        "overflow": ~draws[1].all(),
    }


def _constant_draws(key: Array, setup: Setup, size: Fixed) -> tuple[Params, Stats]:
    count = size.value
    (floor_key, theta_key), events, exposure = jax.random.split(key), setup.table.events[-1], setup.table.exposure[-1]
    floor = jax.vmap(lambda key: draw_floor(key, setup.floor, events, exposure))(jax.random.split(floor_key, count))
    theta = jax.random.uniform(theta_key, (count, 1), minval=setup.window[0], maxval=setup.window[1])
    none = {"atom_time": jnp.zeros((count, 1)), "atom_mass": jnp.zeros((count, 1)), "sides": jnp.zeros((count, 2))}
    mean = (setup.floor[0] + events) / (setup.floor[1] + exposure)
    stats = {"log_evidence": _constant_evidence(setup), "mean_time": jnp.zeros(1), "mean_hazard": mean[None]}
    return {"tau": theta, "floor": floor, **none}, stats


class _Seeds(NamedTuple):
    """For the mean hazard: one more event goes to the side that holds it, or to the floor where that side is off."""

    rule: FloorRule
    log_weight: Float[Array, "side bound node"]  # of all but the side's own sum
    matters: Array


def _seeds(solved: Solved, log_prior: Float[Array, " shape"]) -> _Seeds:
    walks, base = _walk.stacked(solved.walks), solved.log_measure[:, None] + solved.rule.log_weight[None]
    # The other side is off (shapes 1 and 2) or on (3).
    others = mirror(jnp.logaddexp(log_prior[1:3, None, None], log_prior[3] + solved.factors[::-1]) + base[None])
    laplace = walks.c[0] * jax.vmap(Side.laplace_at)(walks.side, walks.bounds)
    return _Seeds(
        solved.rule, others - laplace[..., None], (others + mirror(solved.factors)).max(axis=2) > -_NEGLIGIBLE
    )


def _seed(seeds: _Seeds, walk: _walk.Walk, side: Array, s: Array) -> Array:
    size = walk.state.shape[1]

    def seed() -> Array:
        own = seeds.rule.transposed(seeds.log_weight[side, s], walk.passed[s], size)
        return own - _walk.tilt(walk.log_g[s], size)

    return lax.cond(seeds.matters[side, s], seed, lambda: jnp.full(size, -jnp.inf))


def _mean_floor(solved: Solved, log_prior: Float[Array, " shape"]) -> Array:
    """At each boundary, the part of the mean hazard from sides that are off there."""
    rule = solved.rule
    floors = lax.map(lambda on: log_sum_exp(solved.joint(on) + rule.log_floor[None]), SIDES_ON)
    floors = jnp.exp(floors + solved.log_measure[None] + log_prior[:, None])
    left, right = SIDES_ON.T.astype(float) @ floors
    return floors.sum() - lax.cumsum(left, reverse=True) - jnp.cumsum(right)


def _blocks(i: Array, walk: _walk.Walk, starts: _SideStarts, room: Fixed) -> tuple[Blocks, Array]:
    """How many of a side's events the floor takes, and the atoms of the rest."""
    own, size = jax.tree.map(lambda a: a[i], starts), walk.state.shape[1]
    waiting = choose_log(own.u, walk.state[own.step] + np.arange(size) * own.log_floor)
    taken = jnp.where(own.on, walk.passed[own.step] - waiting, 0)
    return _walk.draw_taken(jax.random.split(own.key)[0], walk, own.step, taken, room.value)


def _curve(i: Array, setup: Setup, starts: _Starts, drawn: Any) -> tuple[Params, Array]:
    """The atoms' places and masses, and the turning point anew between them."""
    blocks, fits = jax.tree.map(lambda left, right: jnp.stack([left[i], right[i]]), *drawn)
    keys, sides, theta, size = starts.keys[i], setup.sides, starts.theta[i], blocks.size
    on = jnp.stack([side.on[i] for side in starts.sides])
    position = jax.vmap(lambda key, *own: draw_positions(jax.random.split(key)[1], *own))(keys[1:3], sides, blocks)
    if not setup.spec.known:
        low, high = jnp.clip(DIRECTION * jnp.where(size > 0, position, -jnp.inf).max(axis=1), *setup.window)

        def log_density(t: Array) -> Array:
            return jnp.where(
                (t[0] > low) & (t[0] < high) | (t[0] == theta), log_laplace(sides, setup.c, t[0], on), -jnp.inf
            )

        theta = slice_sweep(keys[3], theta[None], log_density, 2 * (high - low)[None])[0]
    time, mass = draw_measure(keys[4], sides, setup.c, theta, position, size, setup.sizes.sticks)
    floor = draw_floor(keys[5], setup.floor, setup.table.events[-1] - size.sum(), setup.table.exposure[-1])
    mass = jnp.where(jnp.where(time < theta, on[0], on[1]), mass, 0.0)
    return {"tau": theta[None], "floor": floor, "sides": 1.0 * on, "atom_time": time, "atom_mass": mass}, fits.all()


def _log_factor(setup: Setup, sides: Side, c: Array, theta: Array, rule: FloorRule) -> Array:
    """The log likelihood of one turning point. The walk's steps do not move, so its slope is a central difference."""
    here = lax.stop_gradient(theta)
    points = jnp.maximum(here + 1e-6 * setup.gaps[-1] * np.array([-1.0, 0.0, 1.0]), 0.0)
    bounds = setup.step_bounds(points)
    walks = _walk.forward(TRACED, sides, c, bounds, setup.sizes.events)
    solved = Solved(walks, rule, _factors(TRACED, walks, rule)[:, jnp.searchsorted(bounds, points)], jnp.zeros(3))
    below, value, above = log_sum_exp((solved.log_likelihood + setup.spec.log_shape_prior[:, None]).T)
    return value + lax.stop_gradient((above - below) / (points[2] - points[0])) * (theta - here)


def _log_joint(setup: Setup, params: Params) -> Array:
    """The process has no density, so it is integrated out, and so is the shape."""
    if "atom_mass" in params:
        raise InputError(
            "A gamma process has no density, so this log posterior is that of 'tau', 'floor' and 'coef' with the"
            " process integrated out. Leave the atoms out of the parameters."
        )
    if recorded(setup.rows):
        raise InputError("The process integrates out only for exact times. Use sample with `method='gibbs'`.")
    theta, coef = params["tau"][0], setup.scaled_coef(params)
    # The floor that is given is the one at x = 0; the setup's is at the mean covariates.
    shift = coef @ setup.design.lever
    log_floor = params.get("log_floor", log_or_nothing(jnp.maximum(params["floor"], 0.0))) + shift

    def likelihood(numbers: tuple[Array, ...], setup: Setup) -> tuple[Array, None]:
        c, b, prior, theta, coef, log_floor = numbers
        own = setup._replace(b=b, floor=prior)
        sides, rows = own.sides_at(coef), setup.rows
        weight = log_joint(own.floor_at(coef), setup.table.events[-1], sides.exposure[0], log_floor)
        value = _log_factor(setup, sides, c, theta, FloorRule(log_floor[None], weight[None]))
        return value + (rows.weight * rows.event) @ setup.design.x @ coef, None

    inside = setup.admits(theta) & (log_floor > -jnp.inf)
    theta, log_floor = jnp.where(inside, theta, setup.window[0]), jnp.where(inside, log_floor, 0.0)
    value = by_forward_mode(likelihood, (setup.c, setup.b, setup.floor, theta, coef, log_floor), setup)[0] + shift
    return jnp.where(inside, value + setup.log_prior(coef), -jnp.inf)


DENSITY = Density(_log_joint, ranks={"tau": 1, "floor": 0})
