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

from ....kernels._panels import graded
from ....kernels._special import log_gamma_integral, log_or_nothing, log_sum_exp
from ....runtime._compile import Effort
from ....runtime._stages import TRACED, Stages
from ....runtime._transforms import by_forward_mode
from ..._parts import Density, Params
from .._posterior import Setup
from .._process import Side
from .._spec import SIDES_ON
from . import _recursion as _walk
from ._floor import FloorRule, floor_rule, log_joint
from ._turning_point import mirror

_STEEP_CUTS = 96
_EVEN_CUTS = 48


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
    sides = setup.sides
    gaps = setup.gaps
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
    window = lax.stop_gradient(setup.window)
    table = setup.table
    bounds = _bounds(setup, window, jnp.minimum(queries, table.knots[-1]))
    rule = floor_rule(setup.floor, table.events[-1], table.exposure[-1], setup.sizes.events)
    return setup.sides, bounds, rule, _simpson(bounds, window, setup.spec.known)


def solve(stages: Stages, setup: Setup, queries: Any) -> Solved:
    sides, bounds, rule, log_measure = stages.call(_course, setup, queries)
    walks = _walk.forward(stages, sides, setup.c, bounds, setup.sizes.events)
    return Solved(walks, rule, _factors(stages, walks, rule), log_measure)


def constant_evidence(setup: Setup) -> Array:
    shape, rate = setup.floor
    events = setup.table.events[-1]
    exposure = setup.table.exposure[-1]
    return log_gamma_integral(shape + events, rate + exposure) - log_gamma_integral(shape, rate)


def log_evidence(setup: Setup) -> Array:
    if setup.spec.shape == "constant":
        return constant_evidence(setup)
    if setup.spec.known:
        rule = floor_rule(setup.floor, setup.table.events[-1], setup.table.exposure[-1], setup.sizes.events)
        return _log_factor(setup, setup.sides, setup.c, setup.window[0], rule)
    solved = solve(TRACED, setup, np.zeros(0))
    by_bound = log_sum_exp((solved.log_likelihood + setup.spec.log_shape_prior[:, None]).T)
    return setup.with_range_slope(log_sum_exp(by_bound + solved.log_measure), solved.walks[0].bounds, by_bound)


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
    setup.need_integrable(params)
    theta = params["tau"][0]
    coef = setup.scaled_coef(params)
    # The floor that is given is the one at x = 0; the setup's is at the mean covariates.
    shift = coef @ setup.design.lever
    log_floor = params.get("log_floor", log_or_nothing(jnp.maximum(params["floor"], 0.0))) + shift

    def likelihood(numbers: tuple[Array, ...], setup: Setup) -> tuple[Array, None]:
        c, b, prior, theta, coef, log_floor = numbers
        own = setup._replace(b=b, floor=prior)
        sides = own.sides_at(coef)
        rows = setup.rows
        weight = log_joint(own.floor_at(coef), setup.table.events[-1], sides.exposure[0], log_floor)
        value = _log_factor(setup, sides, c, theta, FloorRule(log_floor[None], weight[None]))
        return value + (rows.weight * rows.event) @ setup.design.x @ coef, None

    inside = setup.admits(theta) & (log_floor > -jnp.inf)
    theta = jnp.where(inside, theta, setup.window[0])
    log_floor = jnp.where(inside, log_floor, 0.0)
    value = by_forward_mode(likelihood, (setup.c, setup.b, setup.floor, theta, coef, log_floor), setup)[0] + shift
    return jnp.where(inside, value + setup.log_prior(coef), -jnp.inf)


DENSITY = Density(_log_joint, ranks={"tau": 1, "floor": 0})
