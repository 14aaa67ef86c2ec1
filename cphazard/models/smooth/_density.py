"""The smooth hazard's density, in the user's parameters and on a real vector, and draws from its prior."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...kernels._special import log_sum_exp
from .._dispersion import with_prior_dispersion
from .._guards import TIMES
from .._parts import Continuous, Density, Params
from ._posterior import (
    KNOTS,
    ROUGHNESS,
    Setup,
    log_jacobian,
    log_likelihood_of,
    to_params,
    to_theta,
    variants,
    whitening_of,
)


def _log_joint(setup: Setup, params: Params) -> Array:
    """It is -inf for knots other than those that the data set. Without a ``roughness`` that is summed out."""
    theta = to_theta(setup, params)
    log_priors = variants(setup).log_joints(theta)
    if "roughness" in params:
        log_priors = jnp.where(params["roughness"] == ROUGHNESS, log_priors, -jnp.inf)
    return log_likelihood_of(setup, theta) + log_sum_exp(log_priors) + log_jacobian(setup, params)


def _frame(setup: Setup) -> tuple[None, int]:
    return None, KNOTS + setup.design.spread.size


def _log_density(setup: Setup, frame: None, theta: Array, tau: Any) -> tuple[Array, Array]:
    return log_likelihood_of(setup, theta) + variants(setup).log_mixture(theta), setup.status


def prior_draw(key: Array, setup: Setup) -> tuple[Params, Array]:
    """One draw, which is never refused."""
    roughness_key, theta_key = jax.random.split(key)
    roughness = jax.random.choice(roughness_key, ROUGHNESS)
    matrix = whitening_of(setup, roughness)
    theta = jnp.linalg.solve(matrix, jax.random.normal(theta_key, (len(matrix),)))
    params = {**to_params(setup, theta), "tau": jnp.zeros(0), "roughness": roughness}
    return with_prior_dispersion(key, setup.spec.dispersion, params), jnp.bool_(True)


DENSITY = Density(_log_joint, constant_data=TIMES)
CONTINUOUS = Continuous(
    frame=_frame,
    to_params=lambda setup, frame, theta: to_params(setup, theta),
    to_vector=lambda setup, frame, params: to_theta(setup, params),
    log_density=_log_density,
)
