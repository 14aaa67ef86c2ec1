"""The exact posterior of a bathtub with a floor, for all four shapes from one forward pass along each side.

The likelihood of the turning point is continuous, with a kink at each event. So it is integrated by Simpson's rule on
the recursion's own boundaries, every second of which is the middle of a panel.

Axes: ``side`` is left or right, ``bound`` a boundary in the order of time, ``node`` a value of the floor, and ``shape``
one of ``SHAPES``. A side that is *off* has no atoms.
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
from ....runtime._gradients import by_forward_mode
from ....runtime._stages import TRACED, Stages
from ..._guards import ALL_DATA
from ..._parts import Density, Params
from .._posterior import Setup
from .._process import Side
from .._spec import SIDES_ON
from . import _recursion as recursion
from ._floor import FloorRule, floor_rule, log_joint
from ._turning_point import mirror

_STEEP_CUTS = 96
_EVEN_CUTS = 48


class Solved(NamedTuple):
    """The forward passes, and the likelihood that follows from them."""

    passes: list[recursion.SidePass]
    rule: FloorRule
    factors: Float[Array, "side bound node"]  # each side's log factor, the Laplace functional included
    log_measure: Float[Array, " bound"]  # the quadrature weight of a turning point there, with its prior

    def joint(self, on: Array) -> Float[Array, "bound node"]:
        """The log likelihood of one shape, times the weight of the floor's node."""
        return jnp.where(on[:, None, None], self.factors, 0.0).sum(axis=0) + self.rule.log_weight[None]

    @property
    def log_likelihood(self) -> Float[Array, "shape bound"]:
        """The log likelihood of each shape and turning point, with the floor integrated out."""
        return lax.map(lambda on: log_sum_exp(self.joint(on)), SIDES_ON)


def _bounds(setup: Setup, *marks: Array) -> Array:
    """The boundaries: the events, the breaks, even cuts, and more cuts in gaps so long that the weight of an atom
    decays inside them.
    """
    sides = setup.sides
    gaps = setup.gaps
    edges = jnp.stack([gaps, -gaps[::-1]])

    def decay_in_gaps(side: Side, ends: Array) -> Array:
        return side.passed_at(ends[:-1]) * jnp.expm1(side.log_growth(ends))

    rise = jax.vmap(decay_in_gaps)(sides, edges)
    steepness = jnp.minimum(mirror(rise).max(axis=0), 1e8)
    need = jnp.append(0.0, jnp.cumsum(jnp.log1p(steepness / 4) ** 2 + 1e-12))
    wanted = (np.arange(_STEEP_CUTS) + 0.5) / _STEEP_CUTS * need[-1]
    gap = jnp.searchsorted(need, wanted) - 1
    share = graded((wanted - need[gap]) / (need[gap + 1] - need[gap]), steepness[gap])[0]
    steep = gaps[gap] + share * (gaps[gap + 1] - gaps[gap])
    even = np.linspace(0.0, 1.0, max(_EVEN_CUTS, (4 if sides.index else 16) * setup.sizes.mass) + 1) * gaps[-1]
    whole = np.linspace(0.0, 1.0, max(setup.sizes.mass, 4) + 1) * setup.table.knots[-1]  # for exp_series
    ends = jnp.sort(jnp.concatenate([gaps, setup.pieces.breaks, steep, even, whole, *marks]))
    return lax.stop_gradient(jnp.stack([ends, (ends + jnp.append(ends[1:], ends[-1])) / 2], axis=1).ravel()[:-1])


def _simpson(bounds: Array, window: Array, known: bool) -> Array:
    """The log weight of each boundary in Simpson's rule, times the uniform prior of the turning point."""
    if known:
        return jnp.where(np.arange(bounds.size) == jnp.searchsorted(bounds, window[0]), 0.0, -jnp.inf)
    ends = bounds[::2]
    width = jnp.where((ends[:-1] >= window[0]) & (ends[1:] <= window[1]), jnp.diff(ends), 0.0) / (window[1] - window[0])
    weight = jnp.zeros(bounds.size).at[1::2].set(4 * width).at[:-1:2].add(width).at[2::2].add(width)
    return jnp.log(weight / 6)


def _side_factors(side_pass: recursion.SidePass, rule: FloorRule) -> Float[Array, "bound node"]:
    """One side's log factor at each of its boundaries and each value of the floor."""
    factor = lax.map(lambda state_and_passed: rule.side(*state_and_passed), (side_pass.state, side_pass.passed))
    return factor - side_pass.c * side_pass.side.laplace_at(side_pass.bounds)[:, None]


def _factors(stages: Stages, passes: list[recursion.SidePass], rule: FloorRule) -> Float[Array, "side bound node"]:
    each = stages.each(
        "summing over the paths",
        lambda stages, side_pass: stages.call(_side_factors, side_pass, rule, effort=Effort.GREAT),
        passes,
    )
    return stages.call(_in_time, *each)


def _in_time(left: Array, right: Array) -> Array:
    """Both sides' values on a first axis, in the order of time."""
    return jnp.stack([left, right[::-1]])


def _quadratures(setup: Setup, queries: Array) -> tuple[Side, Array, FloorRule, Array]:
    """Both sides, the boundaries of their steps, the floor's rule, and the weights of Simpson's rule."""
    window = lax.stop_gradient(setup.window)
    table = setup.table
    bounds = _bounds(setup, window, jnp.minimum(queries, table.knots[-1]))
    rule = floor_rule(setup.floor, table.events[-1], table.exposure[-1], setup.sizes.events)
    return setup.sides, bounds, rule, _simpson(bounds, window, setup.spec.known)


def solve(stages: Stages, setup: Setup, queries: Any) -> Solved:
    """The forward passes, with boundaries also at the ``queries``."""
    sides, bounds, rule, log_measure = stages.call(_quadratures, setup, queries)
    passes = recursion.forward(stages, sides, setup.c, bounds, setup.sizes.events)
    return Solved(passes, rule, _factors(stages, passes, rule), log_measure)


def constant_evidence(setup: Setup) -> Array:
    """The log evidence of a hazard that is only its floor."""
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
    return setup.with_range_slope(log_sum_exp(by_bound + solved.log_measure), solved.passes[0].bounds, by_bound)


def _log_factor(setup: Setup, sides: Side, c: Array, tau: Array, rule: FloorRule) -> Array:
    """The log likelihood of one turning point. The steps do not move with it, so its slope is a central difference."""
    here = lax.stop_gradient(tau)
    points = jnp.maximum(here + 1e-6 * setup.gaps[-1] * np.array([-1.0, 0.0, 1.0]), 0.0)
    bounds = setup.step_bounds(points)
    passes = recursion.forward(TRACED, sides, c, bounds, setup.sizes.events)
    solved = Solved(passes, rule, _factors(TRACED, passes, rule)[:, jnp.searchsorted(bounds, points)], jnp.zeros(3))
    below, value, above = log_sum_exp((solved.log_likelihood + setup.spec.log_shape_prior[:, None]).T)
    return value + lax.stop_gradient((above - below) / (points[2] - points[0])) * (tau - here)


def _log_joint(setup: Setup, params: Params) -> Array:
    """The log of likelihood times prior, for tau, the floor and the coefficients.

    The process has no density, so it is integrated out, and so is the shape.
    """
    setup.need_integrable(params)
    tau = params["tau"][0]
    coef = setup.scaled_coef(params)
    # The floor that is given is the one at x = 0; the setup's is at the mean covariates.
    shift = coef @ setup.design.lever
    log_floor = params.get("log_floor", log_or_nothing(jnp.maximum(params["floor"], 0.0))) + shift

    def likelihood(numbers: tuple[Any, ...], setup: Setup) -> tuple[Array, None]:
        c, b, pieces, prior, tau, coef, log_floor = numbers
        varied = setup._replace(b=b, pieces=pieces, floor=prior)
        sides = varied.sides_at(coef)
        weight = log_joint(varied.floor_at(coef), setup.table.events[-1], sides.exposure[0], log_floor)
        value = _log_factor(setup, sides, c, tau, FloorRule(log_floor[None], weight[None]))
        return value + setup.log_event_factors(coef), None

    inside = setup.admits(tau) & (log_floor > -jnp.inf)
    tau = jnp.where(inside, tau, setup.window[0])
    log_floor = jnp.where(inside, log_floor, 0.0)
    numbers = setup.c, setup.b, setup.pieces, setup.floor, tau, coef, log_floor
    value = by_forward_mode(likelihood, numbers, setup)[0] + shift
    return jnp.where(inside, value + setup.log_prior(coef), -jnp.inf)


DENSITY = Density(_log_joint, ranks={"tau": 1, "floor": 0}, constant_data=ALL_DATA)
