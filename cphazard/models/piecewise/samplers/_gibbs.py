"""The dispersed start of the rates, the shape and the coefficients, and their update without gradients."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ....kernels._gamma import log_gamma, log_gammas, ordered_log_sweep, rescale
from ....kernels._select import choose
from ....kernels._slice import slice_sweep
from ....kernels._special import log_gamma_integral
from ..._priors import NumPyroPrior
from ..._regression import coef_start
from ...changepoint._change_points import Setup
from ...changepoint._moves import observed_log_weight
from ...changepoint._tau import least_exposure
from .. import _posterior as posterior
from .._posterior import Totals


def start(setup: Setup, key: Array, tau: Array) -> Array:
    """A dispersed theta, given tau."""
    spec = setup.spec
    context = setup.context
    keys = jax.random.split(key, 4)
    scale = posterior.rest_scale(setup)[int(spec.is_weibull) :]
    rest = coef_start(keys[0], spec.coef_prior, posterior.spreads(setup), scale)
    rest = jnp.append(jax.random.uniform(keys[1], minval=-0.5, maxval=0.5), rest) if spec.is_weibull else rest
    totals = posterior.totals(setup, tau, jnp.append(jnp.zeros(spec.segments), rest))
    # At least one event each, so that no start is lost far down a vague prior's tail.
    log_rate = log_gamma(keys[2], jnp.maximum(context.shape + totals.events, 1.0)) - totals.log_rate(context.rate)

    arranged = partial(posterior.arranged_rates, setup)
    theta = arranged(jnp.append(log_rate, rest))
    if not spec.proper or (spec.tau.uniform and not any(isinstance(prior, NumPyroPrior) for prior in spec.priors)):
        return theta
    # A NumPyro prior may rule that start out: fall back on the best of some draws from the prior.
    others = jax.vmap(lambda draw_key: arranged(posterior.prior_draw(setup, draw_key)))(jax.random.split(keys[3], 32))
    log_density = jax.vmap(
        lambda trial: posterior.log_prior(setup, trial) + posterior.log_likelihood(setup, tau, trial)
    )(others)
    best = others[jnp.argmax(jnp.nan_to_num(log_density, nan=-jnp.inf))]
    return jnp.where(jnp.isfinite(posterior.log_prior(setup, theta)), theta, best)


def update(setup: Setup, key: Array, tau: Array, theta: Array) -> tuple[Array, Array]:
    """``tau`` and ``theta`` after one Gibbs update.

    The rates come from their gamma posteriors, and the rest by slices.
    """
    spec = setup.spec
    context = setup.context
    prior = setup.spec.tau
    if (prior.count > 1 or prior.discrete) and prior.shared and not prior.known.all() and spec.plain(setup.rows):
        key, move_key = jax.random.split(key)
        tau, theta = _relocate(move_key, setup, tau, theta)
    shape = context.shape
    rate = context.rate
    has_rest = theta.size > spec.segments
    if spec.ratio_prior is not None:
        shape = jnp.array([context.priors[0].shape, 0.0])
        rate = jnp.array([context.priors[0].rate, 0.0])
    if has_rest:
        key, slice_key, scale_key = jax.random.split(key, 3)
        theta = _slice_rest(slice_key, setup, tau, theta, shape.sum(), rate)
    totals = posterior.totals(setup, tau, theta)
    log_rate = theta[: spec.segments]
    shape = shape + totals.events
    log_posterior_rate = totals.log_rate(rate)
    if spec.ratio_prior is not None:
        log_rate = _ratio_step(key, setup, log_rate, totals, shape.sum(), log_posterior_rate)
    elif spec.order and spec.segments > 2:
        log_rate = rescale(scale_key, log_rate, shape.sum(), log_posterior_rate) if has_rest else log_rate
        log_rate = ordered_log_sweep(key, log_rate, shape, log_posterior_rate, spec.order.signs)
    else:
        log_rate = log_gammas(key, shape, log_posterior_rate, spec.order.sign)
    return tau, theta.at[: spec.segments].set(log_rate)


def _slice_rest(key: Array, setup: Setup, tau: Array, theta: Array, shape: Array, rate: Array) -> Array:
    """``theta`` with a new shape and coefficients, drawn with the rates' common factor integrated out."""
    log_rate, rest = jnp.split(theta, [setup.spec.segments])

    def log_density(rest: Array) -> Array:
        trial = jnp.append(log_rate, rest)
        totals = posterior.totals(setup, tau, trial)
        factor = (shape + totals.events.sum()) * jax.nn.logsumexp(log_rate + totals.log_rate(rate))
        return posterior.rest_log_prior(setup, trial) + totals.rest + totals.events @ totals.shift - factor

    scale = posterior.rest_scale(setup)
    return jnp.append(log_rate, slice_sweep(key, rest, log_density, jnp.clip(0.5, 6 * scale, 100 * scale)))


def _ratio_step(key: Array, setup: Setup, log_rate: Array, totals: Totals, shape: Array, rate: Array) -> Array:
    """Both log rates, by Achcar and Loibel (1997), equation (11): the early rate given the ratio, then the reverse."""
    prior = setup.spec.ratio_prior
    rate_key, ratio_key = jax.random.split(key)
    early = rescale(rate_key, log_rate, shape, rate)[0]
    edge = jnp.logaddexp(jnp.log(prior.rate), early + rate[1])
    bounds = {0: (), 1: (-jnp.inf, edge), -1: (edge, jnp.inf)}[setup.spec.order.sign]
    return jnp.array([early, early + log_gamma(ratio_key, prior.shape + totals.events[1], *bounds) - edge])


def _relocate(key: Array, setup: Setup, tau: Array, theta: Array) -> tuple[Array, Array]:
    """``tau`` and ``theta`` after a proposal to move one change point anywhere, with fresh rates.

    So it can pass the others, or change its mode.
    """
    prior = setup.spec.tau
    track = setup.track
    context = setup.context
    u_key, rate_key = jax.random.split(key)
    u_place, u_change, u_accept = jax.random.uniform(u_key, (3,))
    low, high = track.window[0]
    place = low + u_place * (high - low)
    if prior.discrete:
        place = track.table.knots[choose(u_place, jnp.exp(observed_log_weight(track, 0)))]
    moved = jnp.sort(tau.at[(u_change * tau.size).astype(int)].set(place))
    old_events, old_exposure = prior.totals(track.table, tau)
    events, exposure = prior.totals(track.table, moved)
    log_rate = log_gamma(rate_key, context.shape + events) - jnp.log(context.rate + exposure)
    log_ratio = log_gamma_integral(context.shape + events, context.rate + exposure).sum()
    log_ratio -= log_gamma_integral(context.shape + old_events, context.rate + old_exposure).sum()
    accept = (jnp.log(u_accept) < log_ratio) & jnp.all(jnp.diff(moved) > 0) & posterior.admits(setup, log_rate)
    if prior.min_events:
        accept &= jnp.all(prior.has_enough(events))
    if setup.spec.needs_events:
        accept &= jnp.all((events > 1e-9) & (exposure > least_exposure(track.table)))
    return jnp.where(accept, moved, tau), jnp.where(accept, log_rate, theta)
