"""The density of a step hazard whose number of changes is unknown, and draws from its prior.

A draw holds ``changes``. Past that number its change points are inf and its last rate repeats.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ....data._errors import InputError
from ....data._periods import recorded
from ....kernels._rejection import first_accepted
from ....kernels._select import choose
from ..._likelihood import check_size, dispersed, total
from ..._parts import Density, Params
from ...changepoint._change_points import Setup
from ...changepoint._order import log_volumes_with_min_events
from .. import _posterior as posterior
from .._counts import count_prior
from .._likelihood import likelihood
from ..exact import _periods as on_periods
from ..exact._nodes import log_volumes


def _placings(setup: Setup, tau: Array) -> tuple[Array, Array]:
    """Whether the prior allows each change point after the one before; and the log total weight of each number's."""
    spec = setup.spec
    track = setup.track
    low, high = track.window[0]
    inside = (tau >= low) & (tau <= high) & (jnp.diff(tau, prepend=-jnp.inf) > 0)
    if spec.tau.discrete:
        inside &= track.allowed[0, jnp.searchsorted(track.table.knots, tau)] & jnp.isin(tau, track.table.knots)
        log_volume = log_volumes(jnp.where(track.allowed[:1], 0.0, -jnp.inf), spec.tau.count, 0.0)
    else:
        log_volume = jnp.arange(spec.segments) * jnp.log(high - low) - gammaln(jnp.arange(spec.segments) + 1.0)
    if spec.tau.min_events:
        inside &= spec.tau.has_enough(spec.tau.totals(track.table, tau)[0][:-1])
        log_volume = log_volumes_with_min_events(spec.tau, track)
    if recorded(setup.rows) and setup.rows.covariates is None:  # a period holds one change at most
        data = on_periods.layout(setup)
        cell = jnp.searchsorted(data.knots, tau, side="right")
        log_volume = on_periods.log_volumes(data.log_measure)
        inside &= (jnp.diff(cell, prepend=-1) > 0) & (data.status == 0)
    return inside, log_volume


def prior_draw(key: Array, setup: Setup) -> tuple[Params, Array]:
    """One draw from the prior, and whether its change points found room."""
    spec = setup.spec
    count_key, tau_key, theta_key = jax.random.split(key, 3)
    has_room = _placings(setup, jnp.zeros(spec.tau.count))[1] > -jnp.inf
    count = choose(jax.random.uniform(count_key), count_prior(spec, has_room))
    slots = jnp.arange(spec.segments)
    active = slots[:-1] < count

    def propose(key: Array) -> tuple[Array, Array]:
        tau = jnp.sort(jnp.where(active, setup.change_points.prior_draw(key), jnp.inf))
        return tau, jnp.all(_placings(setup, tau)[0] | ~active)

    tau, is_found = first_accepted(tau_key, propose)
    theta = posterior.prior_draw(setup, theta_key)
    if spec.order:  # rates that are not in use are sorted last
        unused_last = theta.at[slots].set(jnp.where(slots <= count, theta[slots], -spec.order.sign * jnp.inf))
        theta = posterior.arranged_rates(setup, unused_last)
    theta = theta.at[slots].set(theta[jnp.minimum(slots, count)])
    return {**posterior.to_params(setup, tau, theta), "changes": count}, is_found


def _log_joint(setup: Setup, params: Params) -> Array:
    """The log of likelihood times prior, with the prior of the number of changes."""
    spec = setup.spec
    track = setup.track
    if "changes" in params:
        check_size(params, "tau", spec.tau.count, "as in a draw, with inf past the number of changes")
    elif params["tau"].size > spec.tau.count:
        raise InputError(f"The parameter 'tau' has length {params['tau'].size}. Give at most {spec.tau.count}.")
    tau = params["tau"]
    rate = params["rate"]
    count = jnp.asarray(params.get("changes", tau.size), int)
    active = jnp.arange(tau.size) < count
    used = jnp.arange(rate.size) <= count
    inside, log_volume = _placings(setup, tau)
    count_probability = count_prior(spec, log_volume > -jnp.inf)[count]
    inside &= spec.order.sign * jnp.diff(rate) <= 0
    rate = jnp.where(used, rate, 1.0)
    curve = {"tau": jnp.where(active, tau, track.table.knots[-1] + 1), "rate": rate}
    log_rate_priors = setup.context.priors[0].log_density(rate)
    if setup.rows.covariates is not None:  # the prior may be that of the rates at the mean covariates
        log_rate = jnp.where(used, params["log_rate"], 0.0) if "log_rate" in params else jnp.log(rate)
        curve.update(coef=params["coef"], log_rate=log_rate)
        log_rates = jnp.pad(log_rate, (0, spec.segments - rate.size))
        theta = posterior.to_theta(setup, {"rate": jnp.exp(log_rates), "log_rate": log_rates, "coef": params["coef"]})
        log_rate_priors = setup.context.priors[0].log_density_of_log(theta[: rate.size]) - log_rate
        log_rate_priors = log_rate_priors.at[0].add(
            posterior.rest_log_prior(setup, theta) + jnp.log(posterior.spreads(setup)).sum()
        )
    value = total(dispersed(likelihood(spec.tau.boundary, False), spec.dispersion), curve, setup.rows)
    value += jnp.where(used, log_rate_priors, 0.0).sum()
    value += jnp.log(count_probability) - log_volume[count] + bool(spec.order) * gammaln(count + 2.0)
    return jnp.where(jnp.all(inside | ~active) & jnp.all(rate > 0) & (count <= tau.size), value, -jnp.inf)


UNKNOWN_NUMBER = Density(_log_joint)
