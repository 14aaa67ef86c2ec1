"""Of both bathtub models: draws from the prior, and the continuous parameters as one real vector."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...data._errors import InputError
from ...kernels._gamma import log_gamma
from .._parts import Continuous, Density, Params
from .._regression import coef_prior_draw
from ._measure import free_atoms
from ._posterior import Setup
from ._spec import SIDES_ON


def prior_draw(key: Array, setup: Setup) -> tuple[Params, Array]:
    """One draw, which is never refused. The process reaches to twice the top of follow-up, as a posterior's does."""
    spec = setup.spec
    if spec.coef_prior is not None and not spec.coef_prior.proper:
        raise InputError("An improper prior cannot be drawn from. Use a proper `coef_prior`.")
    tau_key, coef_key, total_key, atom_key, shape_key, floor_key = jax.random.split(key, 6)
    tau = jax.random.uniform(tau_key, (1,), minval=setup.window[0], maxval=setup.window[1])
    coef = coef_prior_draw(coef_key, spec.coef_prior, setup.design.spread)
    sides = setup.sides_at(coef)
    horizon = setup.table.knots[-1]
    total = jnp.exp(log_gamma(total_key, setup.c * setup.pieces.integral(0.0, horizon)))
    time, mass = free_atoms(atom_key, sides, setup.c, sides.left.b_at, (0.0, horizon), setup.sizes.sticks, total)
    params = {"tau": tau, "atom_time": time, "atom_mass": mass}
    log_floor = None
    if setup.floor is not None:
        on = jnp.asarray(SIDES_ON)[jax.random.categorical(shape_key, spec.log_shape_prior)]
        params.update(sides=1.0 * on, atom_mass=mass * jnp.where(time < tau, on[0], on[1]))
        shape, rate = setup.floor_at(coef)
        log_floor = log_gamma(floor_key, shape) - jnp.log(rate)
    return {**params, **_level_params(setup, coef, log_floor)}, jnp.bool_(True)


def _level_params(setup: Setup, coef: Array, log_floor: Array | None) -> Params:
    """The user's parameters from scaled coefficients, and from the log of any floor at the mean covariates."""
    log_scale = -coef @ setup.design.lever
    params = {"coef": coef / setup.design.spread, "log_scale": log_scale} if coef.size else {}
    if log_floor is not None:
        params["floor"] = jnp.exp(log_floor + log_scale)
        params.update({"log_floor": log_floor + log_scale} if coef.size else {})
    return params


def continuous(density: Density) -> Continuous:
    """The block of the scaled coefficients, and then the log of any floor over the overall rate."""
    return Continuous(_frame, _to_params, _to_vector, partial(_log_density, density))


def _frame(setup: Setup) -> tuple[Array, int]:
    """The scale of the vector's entries, and their number."""
    return 1 / jnp.sqrt(setup.table.events[-1] + 1), setup.design.spread.size + (setup.floor is not None)


def _to_params(setup: Setup, scale: Array, z: Array) -> Params:
    log_floor = None if setup.floor is None else scale * z[-1] + jnp.log(setup.table.overall_rate)
    return _level_params(setup, scale * z[: setup.design.spread.size], log_floor)


def _to_vector(setup: Setup, scale: Array, params: Params) -> Array:
    coef = setup.scaled_coef(params)
    if setup.floor is None:
        return coef / scale
    log_floor = params["log_floor"] if "log_floor" in params else jnp.log(params["floor"])
    return jnp.append(coef, log_floor + coef @ setup.design.lever - jnp.log(setup.table.overall_rate)) / scale


def _log_density(density: Density, setup: Setup, scale: Array, z: Array, tau: Any) -> tuple[Array, Array]:
    params = _to_params(setup, scale, z)
    log_jacobian = z.size * jnp.log(scale) - jnp.log(setup.design.spread).sum()
    if setup.floor is not None:
        log_jacobian += params["log_floor"] if "log_floor" in params else jnp.log(params["floor"])
    return density.log_joint(setup, {**params, "tau": tau}) + log_jacobian, setup.status
