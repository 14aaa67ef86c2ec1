"""The joint move of several change points under covariates: the rates are drawn anew, and varying effects are carried.

The placing comes from the embedded hidden Markov model of ``changepoint``. This module supplies its guess at a
segment's evidence, and the Metropolis-Hastings step that accepts by the true density.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....data._floats import copied
from ....data._lifetimes import Lifetimes
from ....kernels._gamma import log_gamma
from ....kernels._special import log_gamma_integral
from ..._priors import NormalPrior
from ..._regression import DEFAULT_SD, marked
from ...changepoint import _cox as cox, _embedded_hmm as embedded_hmm
from ...changepoint._change_points import Setup
from ...changepoint._target import Target
from .. import _posterior as posterior
from .._likelihood import clock
from .._spec import Spec

_LEAST_SHAPE = 0.25  # of a guessed rate prior, which must be proper
_POWERS = np.array([1.0, 0.5, 0.25])
_SHAPE_STEPS = np.array([0.0, 1.0, 3.0, 10.0])  # in standard deviations of the log shape


class Guide(NamedTuple):
    """What the guess needs of the data. It is worked out once for all sweeps."""

    cox: cox.Cox
    events: cox.RunningTotals
    risk: Array  # in each cell, weighted by the covariates
    pool: embedded_hmm.Pool | None = None


def has_joint_move(spec: Spec, rows: Lifetimes) -> bool:
    """Whether the model and the rows call for the move."""
    return rows.covariates is not None and (spec.several or spec.auto) and embedded_hmm.allows_joint_move(spec.tau)


def _varies(setup: Setup) -> np.ndarray:
    return marked(setup.spec.varying, setup.rows.covariate_names)


def with_guide(setup: Setup) -> Setup:
    """The setup with its guide."""
    spec = setup.spec
    track = setup.track
    design = setup.context.design
    given = spec.coef_prior
    data = cox.rows_on_knots(setup.rows, track)
    mean, sd = (given.mean, given.sd) if isinstance(given, NormalPrior) else (0.0, DEFAULT_SD / design.spread)
    cox_fit = cox.fit_cox(data, track, design.x, mean * design.spread, sd * design.spread, _varies(setup))
    at_knots, in_cells = data.events(jnp.ones(len(design.x)))
    events = cox.running(track, at_knots[:, None], in_cells[:, None])
    guide = Guide(cox_fit, events, data.risk(jnp.exp(design.x @ cox_fit.coef)))
    pool = embedded_hmm.make_pool(spec.tau, track, _guess(setup, guide, jnp.ones(())), spec.changes_prior)
    return setup._replace(context=setup.context._replace(guide=guide._replace(pool=pool)))


def _guess(setup: Setup, guide: Guide, shape: Array, power: Any = 1.0) -> embedded_hmm.Guess:
    """The guess at a segment's evidence under this Weibull shape, raised to a ``power``."""
    spec = setup.spec
    context = setup.context
    track = setup.track
    slope = guide.risk
    widths = track.table.widths
    if spec.is_weibull:
        on_clock = clock(shape, track.table.knots / context.time_scale)
        slope *= jnp.diff(on_clock, append=on_clock[-1]) / jnp.where(widths > 0, widths, 1.0)
    exposure = cox.running(track, jnp.zeros((widths.size, 1)), slope[:, None])
    offset = guide.cox.coef @ context.design.lever + shape * jnp.log(context.time_scale)
    shapes = jnp.maximum(context.shape, _LEAST_SHAPE)
    rates = jnp.where(context.rate > 0, context.rate * (1.0 if spec.rate_priors is None else jnp.exp(-offset)), 0.0)
    rates = jnp.maximum(rates, 1e-9 * exposure.value[-1, 0])

    def totals(t: Array) -> Array:
        return jnp.concatenate([running.at(track, t) for running in (guide.events, exposure, guide.cox.totals)], axis=1)

    def log_evidence(share: Array, kind: str) -> Array:
        segment = {"first": 0, "inner": 1, "last": -1}[kind]
        events = jnp.maximum(share[..., 0], 0.0)
        exposure = jnp.maximum(share[..., 1], 0.0)
        value = log_gamma_integral(shapes[segment] + events, rates[segment] + exposure)
        value -= log_gamma_integral(shapes[segment], rates[segment])
        return power * (value + cox.log_free(share[..., 2:]))

    return embedded_hmm.Guess(totals, log_evidence)


def _carried(setup: Setup, tau: Array, moved: Array, theta: Array) -> tuple[Array, Array]:
    """``theta`` with each varying effect as many standard deviations from its guessed mean as before; and the log
    Jacobian.
    """
    spec = setup.spec
    cox_fit = setup.context.guide.cox
    track = setup.track
    index = spec.segments + spec.is_weibull + spec.coef_index(setup.rows.covariate_names)[:, _varies(setup)]
    mean, sd = cox.conditional(cox.by_segment(cox_fit.totals, track, tau))
    new_mean, new_sd = cox.conditional(cox.by_segment(cox_fit.totals, track, moved))
    u = new_mean + new_sd / sd * ((theta[index] - cox_fit.mean[None]) @ jnp.linalg.inv(cox_fit.basis).T - mean)
    return theta.at[index].set(cox_fit.mean[None] + u @ cox_fit.basis.T), jnp.log(new_sd / sd).sum()


def joint_move(key: Array, setup: Setup, target: Target, tau: Array, theta: Array) -> tuple[Array, Array]:
    """``tau`` and ``theta`` after one joint move."""
    spec = setup.spec
    context = setup.context
    track = setup.track
    guide = setup.context.guide
    place_key, rate_key, accept_key, size_key, shape_key, power_key = jax.random.split(key, 6)
    # The guess knows nothing of an order. Flattened, it also proposes placings other than a best one that breaks it.
    power = jax.random.choice(power_key, copied(_POWERS)) if spec.order else 1.0
    proposed = theta
    guess = _guess(setup, guide, jnp.ones(()), power)
    reverse_guess = None
    if spec.is_weibull:  # modes differ in their shapes too
        step_size = jax.random.choice(size_key, copied(_SHAPE_STEPS)) * posterior.rest_scale(setup)[0]
        proposed = theta.at[spec.segments].add(step_size * jax.random.normal(shape_key))
        guess = _guess(setup, guide, jnp.exp(proposed[spec.segments]), power)
        reverse_guess = _guess(setup, guide, jnp.exp(theta[spec.segments]), power)
    moved, log_ratio = embedded_hmm.propose(
        place_key, spec.tau, track, guide.pool, tau, guess, reverse_guess, spec.changes_prior
    )
    proposed, log_jacobian = _carried(setup, tau, moved, proposed) if spec.varying else (proposed, jnp.zeros(()))

    def rate_posterior(tau: Array, theta: Array) -> tuple[Array, Array]:
        """The rates' gamma law given the rest; nearly so on intervals and under other priors."""
        sufficient = posterior.totals(setup, tau, theta)
        return jnp.maximum(context.shape + sufficient.events, 0.01), sufficient.log_rate(context.rate)

    def log_weight(tau: Array, theta: Array, shape: Array, log_rate: Array) -> Array:
        """The log of the true density over that with which the rates are proposed."""
        scaled = theta[: spec.segments] + log_rate
        value = target.log_likelihood(tau, theta) + target.log_prior(theta)
        value -= jnp.sum(shape * scaled - jnp.exp(scaled) - jax.scipy.special.gammaln(shape))
        return value if spec.auto else jnp.where(target.densities(tau, theta)[1] > -jnp.inf, value, -jnp.inf)

    shape, log_rate = rate_posterior(moved, proposed)
    proposed = proposed.at[: spec.segments].set(log_gamma(rate_key, shape) - log_rate)
    log_ratio += (
        log_jacobian
        + log_weight(moved, proposed, shape, log_rate)
        - log_weight(tau, theta, *rate_posterior(tau, theta))
    )
    return embedded_hmm.settle(accept_key, log_ratio, (moved, proposed), (tau, theta))
