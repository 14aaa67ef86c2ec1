"""The exact method of Ho's bathtub: the evidence, the mean hazard and independent draws.

Given the turning point the two sides are independent. One forward pass along each gives its likelihood for every
turning point at once, and the atoms are then sampled backwards. See docs/bathtub.md.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ....data._depth import by_depth
from ....runtime._compile import Effort
from ....runtime._gradients import by_forward_mode
from ....runtime._stages import TRACED, Fixed, Stages
from ..._guards import ALL_DATA
from ..._parts import Density, Params, Stats
from .._posterior import Setup, curve_from_blocks
from .._process import Blocks, Side
from . import _recursion as recursion, _turning_point as turning_point


def draws(stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """``count`` independent draws, with the evidence and the mean hazard."""
    sides, bounds = stages.call(_sides_and_bounds, setup)
    passes, solved = turning_point.solve(
        stages, sides, setup.c, bounds, setup.window, setup.spec.known, setup.sizes.events
    )
    tau, keys = stages.call(_turning_points, key, setup, solved._replace(seeds=None), bounds, Fixed(count))
    blocks = [
        stages.map(
            "drawing", _blocks, count, by_depth(16, 256), side_pass, side_tau, side_keys, Fixed(setup.sizes.room)
        )
        for side_pass, side_tau, side_keys in zip(passes, tau, keys[:2], strict=True)
    ]
    found, fits = stages.map(
        "drawing", _curve, count, by_depth(64, 256), setup, sides, tau[0], keys[2], blocks, effort=Effort.USUAL
    )
    mean = recursion.mean_hazard(stages, passes, turning_point.seed, solved)
    return found, stages.call(_stats, setup, solved.log_evidence, solved.at_bounds, bounds, mean, fits)


def _sides_and_bounds(setup: Setup) -> tuple[Side, Array]:
    """Both sides, and the boundaries of their steps."""
    queries = jnp.minimum(setup.spec.queries, setup.table.knots[-1])
    return setup.sides, setup.step_bounds(setup.window, setup.falling[None], queries)


def _turning_points(
    key: Array, setup: Setup, solved: turning_point.TurningPosterior, bounds: Array, count: Fixed
) -> tuple[Any, ...]:
    """The draws' turning points as positions along each side; and the keys of each side's atoms and of the curve."""
    tau_key, path_key = jax.random.split(key)
    size = count.value
    tau = jnp.full(size, setup.window[0]) if setup.spec.known else turning_point.draw_tau(tau_key, solved, bounds, size)
    block_keys, curve_keys = jax.vmap(jax.random.split, out_axes=1)(jax.random.split(path_key, size))
    return (tau, -tau), (*jax.vmap(jax.random.split, out_axes=1)(block_keys), curve_keys)


def _blocks(number: Array, side_pass: recursion.SidePass, tau: Array, keys: Array, room: Fixed) -> tuple[Blocks, Array]:
    """One side's atoms in the draw of this ``number``, and whether they fit."""
    return recursion.draw_blocks(keys[number], side_pass, tau[number], room.value)


def _curve(number: Array, setup: Setup, sides: Side, tau: Array, keys: Array, drawn: Any) -> tuple[Params, Array]:
    """The draw of this ``number``, and whether its atoms fit."""
    blocks, fits = jax.tree.map(lambda left, right: jnp.stack([left[number], right[number]]), *drawn)
    return curve_from_blocks(keys[number], setup, sides, tau[number], blocks), fits.all()


def _stats(setup: Setup, evidence: Array, at_bounds: Array, bounds: Array, mean: list[Array], fits: Array) -> Stats:
    """The statistics of the fit. The monotone hazards are the turning points at both ends."""
    monotone = at_bounds[jnp.searchsorted(bounds, jnp.array([0.0, setup.falling]))] - evidence
    return {
        "log_evidence": evidence,
        "log_bayes_factor_increasing": monotone[0],
        "log_bayes_factor_decreasing": monotone[1],
        "mean_time": bounds,
        "mean_hazard": mean[0] + mean[1][::-1],
        "overflow": ~fits.all(),
    }


def log_evidence(setup: Setup) -> Array:
    if setup.spec.known:
        return _log_factor(setup, setup.sides, setup.c, setup.window[0])
    window = lax.stop_gradient(setup.window)
    bounds = setup.step_bounds(window)
    solved = turning_point.solve(TRACED, setup.sides, setup.c, bounds, window, False, setup.sizes.events)[1]
    return setup.with_range_slope(solved.log_evidence, bounds, solved.at_bounds)


def _log_factor(setup: Setup, sides: Side, c: Array, tau: Array) -> Array:
    """The log likelihood of one turning point. The steps do not move with it, so its slope is a central difference."""
    here = lax.stop_gradient(tau)
    step = jnp.minimum(1e-6 * setup.gaps[-1], 1e-3 * jnp.abs(setup.gaps[:-1] - here).min())
    points = here + step * jnp.array([-1.0, 0.0, 1.0])
    bounds = setup.step_bounds(points)
    solved = turning_point.solve(TRACED, sides, c, bounds, points[1:], True, setup.sizes.events)[1]
    below, _, above = solved.at_bounds[jnp.searchsorted(bounds, points)]
    slope = lax.stop_gradient(jnp.nan_to_num((above - below) / (2 * step), posinf=0.0, neginf=0.0))
    return solved.log_evidence + slope * (tau - here)


def _log_joint(setup: Setup, params: Params) -> Array:
    """The log of likelihood times prior, for tau and the coefficients.

    The process has no density, so it is integrated out.
    """
    setup.need_integrable(params)
    tau = params["tau"][0]
    coef = setup.scaled_coef(params)

    def likelihood(numbers: tuple[Any, ...], setup: Setup) -> tuple[Array, None]:
        c, b, pieces, tau, coef = numbers
        sides = setup._replace(b=b, pieces=pieces).sides_at(coef)
        return _log_factor(setup, sides, c, tau) + setup.log_event_factors(coef), None

    inside = setup.admits(tau)
    numbers = setup.c, setup.b, setup.pieces, jnp.where(inside, tau, setup.window[0]), coef
    value = by_forward_mode(likelihood, numbers, setup)[0]
    return jnp.where(inside, value + setup.log_prior(coef), -jnp.inf)


DENSITY = Density(_log_joint, ranks={"tau": 1}, constant_data=ALL_DATA)
