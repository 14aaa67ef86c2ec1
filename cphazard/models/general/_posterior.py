"""The posterior of named parameters, each on the real line through its prior's own map, and its slice update."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._few_events import prior_scale
from ...data._floats import copied, tiny
from ...data._lifetimes import Lifetimes, masked
from ...kernels._slice import slice_sweep
from .._likelihood import pointwise
from .._parts import Params
from ..changepoint._change_points import ChangePoints, Setup
from ..changepoint._moves import TauLikelihood, bend_knots, curved_likelihood
from ..changepoint._target import Rebuild, Target, bind
from ._defaults import scaled_form
from ._likelihood import Spec, likelihood, side_cumulative, side_hazard

_ORDER_GRID = np.append(np.geomspace(1e-6, 0.01, 16), np.linspace(0.02, 1.0, 50))  # shares of follow-up


def prepare(spec: Spec, rows: Lifetimes) -> Setup:
    """The setup. Its context is the scale of each coordinate of theta: the spread of its prior, but at most 2."""
    rows, invalid = masked(rows)
    change_points = ChangePoints((spec.tau,), (spec.tau.track(rows, False, bend_knots(rows)),), False)
    if spec.is_scaled:
        table = change_points.tracks[0].table
        spec = replace(spec, forms=(scaled_form(spec.forms[0].name, prior_scale(table), table.end),))
    setup = Setup(spec, rows, change_points, None, change_points.status(invalid))
    draws = jax.vmap(lambda key: prior_draw(setup, key))(jax.random.split(jax.random.key(0), 32))
    return setup._replace(context=jnp.minimum(jnp.nan_to_num(draws.std(axis=0), nan=2.0), 2.0))


def target(setup: Setup) -> Target:
    return bind(
        setup,
        likelihood(setup.spec),
        to_params=to_params,
        to_theta=to_theta,
        log_jacobian=log_jacobian,
        log_likelihood=log_likelihood,
        log_prior=log_prior,
        prior_draw=prior_draw,
        start=start,
        coordinates=coordinates,
        tau_likelihood=tau_likelihood if setup.spec.paired else None,
        admits=admits if setup.spec.sign else None,
    )


def to_params(setup: Setup, tau: Array, theta: Array) -> Params:
    return {
        "tau": tau,
        **{name: prior.constrain(theta[index])[0] for index, (name, prior) in enumerate(setup.spec.priors.items())},
    }


def to_theta(setup: Setup, params: Params) -> Array:
    return jnp.stack([prior.free(params[name]) for name, prior in setup.spec.priors.items()])


def log_jacobian(setup: Setup, theta: Array, params: Params) -> Array:
    return -jnp.array(
        [prior.constrain(theta[index])[1] for index, prior in enumerate(setup.spec.priors.values())]
    ).sum()


def log_likelihood(setup: Setup, tau: Array, theta: Array) -> Array:
    return jnp.sum(setup.rows.weight * pointwise(likelihood(setup.spec), to_params(setup, tau, theta), setup.rows))


def log_prior(setup: Setup, theta: Array) -> Array:
    parts = [(prior, *prior.constrain(theta[index])) for index, prior in enumerate(setup.spec.priors.values())]
    return jnp.stack([prior.log_density(x) + log_jacobian for prior, x, log_jacobian in parts]).sum()


def prior_draw(setup: Setup, key: Array) -> Array:
    keys = jax.random.split(key, len(setup.spec.priors))
    return jnp.stack([prior.free(prior.draw(keys[index])) for index, prior in enumerate(setup.spec.priors.values())])


def admits(setup: Setup, theta: Array) -> Array:
    """Whether the two hazards are in order at a grid of times."""
    spec = setup.spec
    params = to_params(setup, jnp.zeros(1), theta)
    t = setup.track.table.end * copied(_ORDER_GRID)
    return jnp.all(spec.sign * (side_hazard(spec, 0, params, t) - side_hazard(spec, 1, params, t)) >= 0)


def _log_target(setup: Setup, tau: Array, theta: Array) -> Array:
    """The log posterior of theta given tau, or -inf."""
    value = log_likelihood(setup, tau, theta) + log_prior(setup, theta)
    return jnp.where(jnp.isfinite(value) & (admits(setup, theta) if setup.spec.sign else True), value, -jnp.inf)


def start(setup: Setup, key: Array, tau: Array) -> Array:
    """The best of some draws from the prior; NaN if none is possible, which surfaces as a status."""
    draws = jax.vmap(lambda draw_key: prior_draw(setup, draw_key))(
        jax.random.split(key, 512 if setup.spec.sign else 32)
    )
    value = jax.lax.map(lambda theta: _log_target(setup, tau, theta), draws, batch_size=32)
    return jnp.where(value.max() > -jnp.inf, draws[value.argmax()], jnp.nan)


def coordinates(setup: Setup, tau: Array, theta: Array) -> tuple[Array, Rebuild]:
    return theta / setup.context, lambda z: (z * setup.context, 0.0)


def tau_likelihood(setup: Setup, theta: Array, track: int, change: int) -> TauLikelihood:
    """The log likelihood of the change point, given theta."""
    spec = setup.spec
    params = to_params(setup, jnp.zeros(1), theta)
    table = setup.track.table

    def excess(t: Array) -> Array:
        """H0(t) - H1(t)."""
        t = jnp.minimum(t, table.end)
        return side_cumulative(spec, 0, params, t) - side_cumulative(spec, 1, params, t)

    before, after = (jnp.log(side_hazard(spec, side, params, table.knots) + tiny()) for side in (0, 1))
    jump = jnp.where(table.jumps > 0, table.jumps * (before - after), 0.0)
    at_knots = excess(table.knots)
    line = curved_likelihood(spec.tau, jump, -table.at_risk * jnp.diff(at_knots, append=at_knots[-1]))
    return line._replace(exact=lambda cell, t: line.start[cell] - table.at_risk[cell] * (excess(t) - at_knots[cell]))


def update(setup: Setup, key: Array, tau: Array, theta: Array) -> tuple[Array, Array]:
    """``tau``, and ``theta`` after a slice sweep."""
    return tau, slice_sweep(key, theta, lambda theta: _log_target(setup, tau, theta), 5 * setup.context)
