"""The hazard at t is the mass of the atoms between t and tau, plus any floor, times exp(coef . x): Ho, equation (1)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...kernels._axes import aligned
from .._likelihood import check_coef, check_size
from .._parts import Likelihood, Params


def hazard(params: Params, t: Array, x: Any) -> Array:
    t, time, mass, is_left = _atoms(params, t)
    return _scaled(jnp.sum(mass * jnp.where(is_left, t <= time, t >= time), axis=-1) + floor_of(params), params, x)


def cumulative_hazard(params: Params, t: Array, x: Any) -> Array:
    t, time, mass, is_left = _atoms(params, t)
    span = jnp.where(is_left, jnp.minimum(t, time), jnp.maximum(t - time, 0.0))
    total = jnp.sum(jnp.where(mass > 0, mass * span, 0.0), axis=-1)
    return _scaled(total + floor_of(params) * t[..., 0] if "floor" in params else total, params, x)


def floor_of(params: Params, xp: Any = jnp) -> Any:
    """The floor on the scale of the atoms' masses.

    With covariates ``floor`` can underflow, so fits carry ``log_floor``. ``xp`` is NumPy or JAX's NumPy.
    """
    if "floor" not in params or "log_scale" not in params:
        return params.get("floor", 0.0)
    return xp.exp((params["log_floor"] if "log_floor" in params else xp.log(params["floor"])) - params["log_scale"])


def _atoms(params: Params, t: Array) -> list[Array]:
    """The times, and along a last axis each atom's time, its mass and whether it lies left of tau."""
    return aligned(t[..., None], params["atom_time"], params["atom_mass"], params["atom_time"] < params["tau"][0])


def _scaled(baseline: Array, params: Params, x: Any) -> Array:
    """The baseline times exp(coef .

    x). Fits with covariates carry ``log_scale`` apart, because the hazard at x = 0 can underflow.
    """
    score = 0.0 if x is None else x @ params["coef"].ravel()
    return jnp.multiply(*aligned(baseline, jnp.exp(params.get("log_scale", 0.0) + score)))


def _check(params: Params, x: Any) -> None:
    check_size(params, "tau", 1, "the turning point")
    if "atom_time" in params:
        check_size(params, "atom_mass", params["atom_time"].size, "one for each entry of 'atom_time'")
    check_coef(params, x)


LIKELIHOOD = Likelihood(
    {"tau": 1, "atom_time": 1, "atom_mass": 1},
    hazard,
    cumulative_hazard,
    _check,
    positive=("tau", "atom_mass"),
    optional=("coef", "log_scale", "path_index", "path_size"),
    breaks=lambda params: params["atom_time"],
    stepped=True,
    settling=lambda *_: jnp.zeros(()),  # small atoms go on up to tau, so there is no step to round a burn-in up to
)
FLOORED = LIKELIHOOD._replace(
    ranks={**LIKELIHOOD.ranks, "floor": 0},
    positive=(*LIKELIHOOD.positive, "floor"),
    optional=("coef", "log_scale", "log_floor", "sides"),
)
