"""The exact method: the evidence, the mean hazard and independent draws, from one walk along each side."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...data._errors import InputError
from ...data._periods import recorded
from ...kernels._batches import map_in_batches
from ...kernels._transforms import by_forward_mode
from .._parts import Density, Params, Stats
from . import _turning as turning
from ._posterior import Setup, curve_from_blocks
from ._process import Side


def draws(key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    sides, sizes, known = setup.sides, setup.sizes, setup.spec.known
    bounds = setup.step_bounds(
        setup.window, setup.falling[None], jnp.minimum(setup.spec.queries, setup.table.knots[-1])
    )
    solved = turning.solve(sides, setup.c, bounds, setup.window, known, sizes.events)
    theta_key, path_key = jax.random.split(key)
    theta = jnp.full(count, setup.window[0]) if known else turning.draw_theta(theta_key, solved, count)

    def draw(key: Array, theta: Array) -> tuple[Params, Array]:
        block_key, curve_key = jax.random.split(key)
        blocks, fits = turning.draw_blocks(block_key, solved, theta, sizes.room)
        return curve_from_blocks(curve_key, setup, sides, theta, blocks), fits

    found, fits = map_in_batches(draw, (jax.random.split(path_key, count), theta), 16)
    monotone = solved.at_bounds[jnp.searchsorted(bounds, jnp.array([0.0, setup.falling]))] - solved.log_evidence
    return found, {
        "log_evidence": solved.log_evidence,
        "log_bayes_factor_increasing": monotone[0],
        "log_bayes_factor_decreasing": monotone[1],
        "mean_time": bounds,
        "mean_hazard": turning.mean_hazard(solved),
        "overflow": ~fits.all(),
    }


def log_evidence(setup: Setup) -> Array:
    if setup.spec.known:
        return _log_factor(setup, setup.sides, setup.c, setup.window[0])
    window = lax.stop_gradient(setup.window)
    bounds = setup.step_bounds(window)
    solved = turning.solve(setup.sides, setup.c, bounds, window, False, setup.sizes.events)
    return setup.with_range_slope(solved.log_evidence, bounds, solved.at_bounds)


def _log_factor(setup: Setup, sides: Side, c: Array, theta: Array) -> Array:
    """The log likelihood of one turning point. The walk's steps do not move, so its slope is a central difference."""
    here = lax.stop_gradient(theta)
    step = jnp.minimum(1e-6 * setup.gaps[-1], 1e-3 * jnp.abs(setup.gaps[:-1] - here).min())
    points = here + step * jnp.array([-1.0, 0.0, 1.0])
    bounds = setup.step_bounds(points)
    solved = turning.solve(sides, c, bounds, points[1:], True, setup.sizes.events)
    below, _, above = solved.at_bounds[jnp.searchsorted(bounds, points)]
    slope = lax.stop_gradient(jnp.nan_to_num((above - below) / (2 * step), posinf=0.0, neginf=0.0))
    return solved.log_evidence + slope * (theta - here)


def _log_joint(setup: Setup, params: Params) -> Array:
    """The process has no density, so it is integrated out."""
    if "atom_mass" in params:
        raise InputError(
            "A gamma process has no density, so the log posterior of a bathtub is that of 'tau' and 'coef' with the"
            " process integrated out. Leave the atoms out of the parameters."
        )
    if recorded(setup.rows):
        raise InputError(
            "The process of a bathtub integrates out only for exact times. Use sample with `method='gibbs'`."
        )
    theta, coef = params["tau"][0], setup.scaled_coef(params)

    def likelihood(numbers: tuple[Array, ...], setup: Setup) -> tuple[Array, None]:
        c, b, theta, coef = numbers
        scores = (setup.rows.weight * setup.rows.event) @ setup.design.x @ coef
        return _log_factor(setup, setup._replace(b=b).sides_at(coef), c, theta) + scores, None

    inside = setup.admits(theta)
    value = by_forward_mode(likelihood, (setup.c, setup.b, jnp.where(inside, theta, setup.window[0]), coef), setup)[0]
    return jnp.where(inside, value + setup.log_prior(coef), -jnp.inf)


DENSITY = Density(_log_joint, ranks={"tau": 1})
