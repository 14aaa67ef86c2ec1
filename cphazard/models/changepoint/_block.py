"""A parametric model's continuous parameters as one real vector, with the change points given or summed out.

The vector holds the coordinates that the model's own NUTS uses, at one fixed placing of the change points. So the
map does not depend on ``tau``, it keeps an order of the rates, and its scales are near the posterior's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...runtime._gradients import by_forward_mode
from .._parts import Continuous, Likelihood, Params
from ._change_points import Setup
from ._target import Target, log_order_of_rest, log_order_of_tau
from .marginal._marginal import log_marginal

Prepare: TypeAlias = Callable[[Any, Any], Setup]  # of a spec and rows
_PLACINGS = 64  # from the prior, whose mean is the fixed one


class _Frame(NamedTuple):
    """What is worked out once."""

    tau: Array
    log_constant: Array  # what the coordinates' own log Jacobian leaves out, and the scaling of the ordered prior
    log_order_of_tau: Array


def continuous(prepare: Prepare, target_of: Callable[[Setup], Target], likelihood: Likelihood) -> Continuous:
    """The continuous block that follows from a target."""
    return Continuous(
        frame=partial(_frame, prepare, target_of),
        to_params=partial(_to_params, target_of),
        to_vector=partial(_to_vector, target_of),
        log_density=partial(_log_density, target_of, likelihood),
    )


def _frame(prepare: Prepare, target_of: Callable[[Setup], Target], setup: Setup) -> tuple[_Frame, int]:
    target = target_of(setup)
    change_points = setup.change_points
    keys = jax.random.split(jax.random.key(0), _PLACINGS)
    placings = jax.vmap(lambda key: change_points.start(key, change_points.needs_events)[0])(keys)
    tau = lax.stop_gradient(jnp.where(change_points.known, change_points.window[:, 0], placings.mean(axis=0)))
    origin = jnp.zeros(jax.eval_shape(target.start, keys[0], tau).shape)
    slopes, log_jacobian = jax.jacfwd(partial(target.theta_at, tau), has_aux=True)(origin)
    # These two depend on the numbers of the priors alone, and only forward mode can pass them.
    log_orders = [
        by_forward_mode(
            lambda spec, rows, part=part: (part(target_of(prepare(spec, rows))), None), setup.spec, setup.rows
        )[0]
        for part in (log_order_of_rest, log_order_of_tau)
    ]
    log_constant = jnp.linalg.slogdet(slopes)[1] - log_jacobian - log_orders[0]
    return _Frame(tau, log_constant, log_orders[1]), origin.size


def _to_params(target_of: Callable[[Setup], Target], setup: Setup, frame: _Frame, z: Array) -> Params:
    target = target_of(setup)
    return target.to_params(frame.tau, target.theta_at(frame.tau, z)[0])


def _to_vector(target_of: Callable[[Setup], Target], setup: Setup, frame: _Frame, params: Params) -> Array:
    target = target_of(setup)
    return target.coordinates(frame.tau, target.to_theta(params))[0]


def _log_density(
    target_of: Callable[[Setup], Target], likelihood: Likelihood, setup: Setup, frame: _Frame, z: Array, tau: Any
) -> tuple[Array, Array]:
    target = target_of(setup)
    theta, log_jacobian = target.theta_at(frame.tau, z)
    if tau is not None or not frame.tau.size:
        tau = frame.tau if tau is None else tau
        value = target.log_posterior(tau, theta) - frame.log_order_of_tau
        return value + log_jacobian + frame.log_constant, setup.status
    value, status = log_marginal(setup, likelihood, target.to_params(frame.tau, theta))
    value += target.log_prior(theta) + log_jacobian + frame.log_constant
    return jnp.where(target.allows(theta) & ~jnp.isnan(value), value, -jnp.inf), status
