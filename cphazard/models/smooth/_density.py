"""The smooth hazard's density, in the user's parameters and on a real vector, and draws from its prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels._special import log_sum_exp
from .._guards import TIMES
from .._likelihood import check_size
from .._parts import Continuous, Density, Params
from ._posterior import KNOTS, ROUGHNESS, Setup, log_likelihood_of, to_params, whitening_of


def _log_priors(setup: Setup, theta: Array) -> Array:
    """The log prior of theta together with each roughness."""

    def with_roughness(roughness: Any) -> Array:
        matrix = whitening_of(setup, roughness)
        return jax.scipy.stats.norm.logpdf(matrix @ theta).sum() + jnp.linalg.slogdet(matrix)[1]

    return jax.vmap(with_roughness)(ROUGHNESS) - np.log(ROUGHNESS.size)


def _to_theta(setup: Setup, params: Params) -> Array:
    check_size(params, "log_hazard", KNOTS, "one for each knot of the model")
    coef = params["coef"].ravel() * setup.design.spread if setup.design.spread.size else jnp.zeros(0)
    return jnp.append(params["log_hazard"] - setup.log_overall + coef @ setup.design.lever, coef)


def _log_joint(setup: Setup, params: Params) -> Array:
    """It is -inf for knots other than those that the data set. Without a ``roughness`` that is summed out."""
    theta = _to_theta(setup, params)
    log_priors = _log_priors(setup, theta)
    if "roughness" in params:
        log_priors = jnp.where(params["roughness"] == ROUGHNESS, log_priors, -jnp.inf)
    value = log_likelihood_of(setup, theta) + log_sum_exp(log_priors) + jnp.log(setup.design.spread).sum()
    has_own_axis = jnp.allclose(params["knots"], setup.knots, 1e-9, 0.0) & jnp.isclose(
        params["offset"], setup.offset, 1e-9, 0.0
    )
    return jnp.where(has_own_axis, value, -jnp.inf)


def _frame(setup: Setup) -> tuple[None, int]:
    return None, KNOTS + setup.design.spread.size


def _log_density(setup: Setup, frame: None, theta: Array, tau: Any) -> tuple[Array, Array]:
    return log_likelihood_of(setup, theta) + log_sum_exp(_log_priors(setup, theta)), setup.status


def prior_draw(key: Array, setup: Setup) -> tuple[Params, Array]:
    """One draw, which is never refused."""
    roughness_key, theta_key = jax.random.split(key)
    roughness = jax.random.choice(roughness_key, ROUGHNESS)
    matrix = whitening_of(setup, roughness)
    theta = jnp.linalg.solve(matrix, jax.random.normal(theta_key, (len(matrix),)))
    return {**to_params(setup, theta), "tau": jnp.zeros(0), "roughness": roughness}, jnp.bool_(True)


DENSITY = Density(_log_joint, constant_data=TIMES)
CONTINUOUS = Continuous(
    frame=_frame,
    to_params=lambda setup, frame, theta: to_params(setup, theta),
    to_vector=lambda setup, frame, params: _to_theta(setup, params),
    log_density=_log_density,
)
