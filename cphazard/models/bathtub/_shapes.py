"""The exact posterior of a bathtub with a floor, for all four shapes from one walk along each side.

The likelihood of the turning point is continuous, with a kink at each event. So it is integrated by Simpson's rule on
the walk's own boundaries, every second of which is the middle of a panel.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...data._errors import InputError
from ...data._periods import recorded
from ...kernels._batches import map_in_order
from ...kernels._panels import graded
from ...kernels._select import choose_log, choose_many
from ...kernels._slice import slice_sweep
from ...kernels._special import log_gamma_integral, log_or_nothing, log_sum_exp
from ...kernels._transforms import by_forward_mode
from .._parts import Density, Params, Stats
from . import _walk
from ._floor import FloorRule, draw_floor, floor_rule, log_joint
from ._measure import draw_measure
from ._posterior import Setup
from ._process import DIRECTION, Side, draw_positions, log_laplace
from ._spec import SIDES_ON
from ._turning import mirror

_STEEP_CUTS = 96
_EVEN_CUTS = 48
_NEGLIGIBLE = 36.0  # in logs: a turning point with less posterior probability adds nothing to the mean


class Solved(NamedTuple):
    walks: _walk.Walk  # both sides, stacked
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


def _walked(sides: Side, c: Array, bounds: Array, rule: FloorRule, events: int) -> tuple[_walk.Walk, Array]:
    def one(at: tuple[Side, Array]) -> tuple[_walk.Walk, Array]:
        walk = _walk.forward(at[0], c, at[1], _walk.state_size(events))
        factor = lax.map(lambda own: rule.side(*own), (walk.state, walk.passed))
        return walk, factor - c * at[0].laplace_at(at[1])[:, None]

    walks, factors = lax.map(one, (sides, jnp.stack([bounds, -bounds[::-1]])))
    return walks, mirror(factors)


def _solve(setup: Setup, *marks: Array) -> Solved:
    window, table = lax.stop_gradient(setup.window), setup.table
    bounds = _bounds(setup, window, *marks)
    rule = floor_rule(setup.floor, table.events[-1], table.exposure[-1], setup.sizes.events)
    walks, factors = _walked(setup.sides, setup.c, bounds, rule, setup.sizes.events)
    return Solved(walks, rule, factors, _simpson(bounds, window, setup.spec.known))


def _constant_evidence(setup: Setup) -> Array:
    (shape, rate), events, exposure = setup.floor, setup.table.events[-1], setup.table.exposure[-1]
    return log_gamma_integral(shape + events, rate + exposure) - log_gamma_integral(shape, rate)


def log_evidence(setup: Setup) -> Array:
    if setup.spec.shape == "constant":
        return _constant_evidence(setup)
    if setup.spec.known:
        rule = floor_rule(setup.floor, setup.table.events[-1], setup.table.exposure[-1], setup.sizes.events)
        return _log_factor(setup, setup.sides, setup.c, setup.window[0], rule)
    solved = _solve(setup)
    by_bound = log_sum_exp((solved.log_likelihood + setup.spec.log_shape_prior[:, None]).T)
    return setup.with_range_slope(log_sum_exp(by_bound + solved.log_measure), solved.walks.bounds[0], by_bound)


def draws(key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    if setup.spec.shape == "constant":
        return _constant_draws(key, setup, count)
    solved = _solve(setup, jnp.minimum(setup.spec.queries, setup.table.knots[-1]))
    log_likelihood, prior = solved.log_likelihood, setup.spec.log_shape_prior
    log_mass = log_likelihood + solved.log_measure[None]
    evidence, (pick_key, draw_key) = log_sum_exp(log_sum_exp(log_mass) + prior), jax.random.split(key)
    log_share = log_mass + prior[:, None] - evidence
    shape, bound = jnp.divmod(
        choose_many(jax.random.uniform(pick_key, (count,)), log_share.ravel()), log_share.shape[1]
    )
    found, fits = map_in_order(
        partial(_draw, setup, solved), draw_key, (jnp.asarray(SIDES_ON)[shape], bound), bound, 16
    )
    # Simpson's rule is exact for a parabola; its error grows with the square of the bend of the logarithm.
    bend = log_likelihood[:, 1::2] - (log_likelihood[:, :-1:2] + log_likelihood[:, 2::2]) / 2
    slope = log_likelihood[:, 2::2] - log_likelihood[:, :-1:2]
    error = jnp.exp(log_share[:, 1::2]) * jnp.minimum(jnp.nan_to_num(bend**2 / 2 + slope**4 / 2000), 1.0)
    return found, {
        "log_evidence": evidence,
        "log_evidence_by_shape": log_sum_exp(log_mass),
        "quadrature_error": error.sum() * (not setup.spec.known),
        "mean_time": solved.walks.bounds[0],
        "mean_hazard": _mean_hazard(solved, prior - evidence),
        "overflow": ~fits.all(),
    }


def _constant_draws(key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    (floor_key, theta_key), events, exposure = jax.random.split(key), setup.table.events[-1], setup.table.exposure[-1]
    floor = jax.vmap(lambda key: draw_floor(key, setup.floor, events, exposure))(jax.random.split(floor_key, count))
    theta = jax.random.uniform(theta_key, (count, 1), minval=setup.window[0], maxval=setup.window[1])
    none = {"atom_time": jnp.zeros((count, 1)), "atom_mass": jnp.zeros((count, 1)), "sides": jnp.zeros((count, 2))}
    mean = (setup.floor[0] + events) / (setup.floor[1] + exposure)
    stats = {"log_evidence": _constant_evidence(setup), "mean_time": jnp.zeros(1), "mean_hazard": mean[None]}
    return {"tau": theta, "floor": floor, **none}, stats


def _mean_hazard(solved: Solved, log_prior: Float[Array, " shape"]) -> Array:
    """At each boundary: one more event there goes to the side that holds it, or to the floor where that side is off."""
    walks, rule, size = solved.walks, solved.rule, solved.walks.state.shape[-1]
    base = solved.log_measure[:, None] + rule.log_weight[None]
    # For each side, the weight of all else: the other side is off (shapes 1 and 2) or on (3).
    others = jnp.logaddexp(log_prior[1:3, None, None], log_prior[3] + solved.factors[::-1]) + base[None]

    def part(at: tuple[_walk.Walk, Array, Array]) -> Array:
        walk, weight, factor = at
        matters = (weight + factor).max(axis=1) > -_NEGLIGIBLE
        weight -= walk.c * walk.side.laplace_at(walk.bounds)[:, None]

        def seed(s: Array) -> Array:
            return rule.transposed(weight[s], walk.passed[s], size) - _walk.tilt(walk.log_g[s], size)

        return _walk.mean_hazard(walk, lambda s: lax.cond(matters[s], seed, lambda _: jnp.full(size, -jnp.inf), s))

    by_side = mirror(lax.map(part, (walks, mirror(others), mirror(solved.factors)))).sum(axis=0)
    floors = lax.map(lambda on: log_sum_exp(solved.joint(on) + rule.log_floor[None]), SIDES_ON)
    floors = jnp.exp(floors + solved.log_measure[None] + log_prior[:, None])
    left, right = SIDES_ON.T.astype(float) @ floors
    return by_side + floors.sum() - lax.cumsum(left, reverse=True) - jnp.cumsum(right)


def _draw(setup: Setup, solved: Solved, key: Array, on: Array, bound: Array) -> tuple[Params, Array]:
    """From a node of the rule: the floor's events, the atoms, and then the turning point anew between its atoms."""
    keys, sides, rule, walks = jax.random.split(key, 8), setup.sides, solved.rule, solved.walks
    u, theta = jax.random.uniform(keys[0], (3,)), walks.bounds[0, bound]
    node = choose_log(u[0], rule.log_weight + jnp.where(on[:, None], solved.factors[:, bound], 0.0).sum(axis=0))

    def atoms(key: Array, u: Array, walk: _walk.Walk, s: Array, on: Array) -> tuple[Array, Array, Array]:
        block_key, place_key = jax.random.split(key)
        waiting = choose_log(u, walk.state[s] + np.arange(walk.state.shape[1]) * rule.log_floor[node])
        blocks, fits = _walk.draw_taken(
            block_key, walk, s, jnp.where(on, walk.passed[s] - waiting, 0), setup.sizes.room
        )
        return draw_positions(place_key, walk.side, blocks), blocks.size, fits

    steps = jnp.array([bound, walks.bounds.shape[1] - 1 - bound])
    position, size, fits = jax.vmap(atoms)(keys[1:3], u[1:], walks, steps, on)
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
    walks, factors = _walked(sides, c, bounds, rule, setup.sizes.events)
    solved = Solved(walks, rule, factors[:, jnp.searchsorted(bounds, points)], jnp.zeros(3))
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
