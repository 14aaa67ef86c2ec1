"""The leap of several change points under covariates: the rates are drawn anew, and varying effects are carried."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....data._lifetimes import Lifetimes
from ....kernels._gamma import log_gamma
from ....kernels._special import log_gamma_integral
from ..._priors import NormalPrior
from ..._regression import DEFAULT_SD, marked
from ...changepoint import _cox as cox, _joint_move as leaping
from ...changepoint._places import Setup
from ...changepoint._target import Target
from .. import _posterior as posterior
from .._likelihood import clock
from .._spec import Spec

_LEAST_SHAPE = 0.25  # of a guessed rate prior, which must be proper
_POWERS = np.array([1.0, 0.5, 0.25])
_SHAPE_STEPS = np.array([0.0, 1.0, 3.0, 10.0])  # in standard deviations of the log shape


class Guide(NamedTuple):
    cox: cox.Cox
    events: cox.Running
    risk: Array  # in each cell, weighted by the covariates
    pool: leaping.Pool | None = None


def leaps(spec: Spec, rows: Lifetimes) -> bool:
    return rows.covariates is not None and (spec.several or spec.auto) and leaping.can_leap(spec.tau)


def _varies(setup: Setup) -> np.ndarray:
    return marked(setup.spec.varying, setup.rows.covariate_names)


def guided(setup: Setup) -> Setup:
    spec = setup.spec
    track = setup.places.tracks[0]
    design = setup.context.design
    given = spec.coef_prior
    data = cox.spread(setup.rows, track)
    normal = (given.mean, given.sd) if isinstance(given, NormalPrior) else (0.0, DEFAULT_SD / design.spread)
    mean, sd = (own * design.spread for own in normal)
    found = cox.fit_cox(data, track, design.x, mean, sd, _varies(setup))
    events = cox.running(track, *(own[:, None] for own in data.events(jnp.ones(len(design.x)))))
    guide = Guide(found, events, data.risk(jnp.exp(design.x @ found.coef)))
    pool = leaping.make_pool(spec.tau, track, _guess(setup, guide, jnp.ones(())), spec.changes_prior)
    return setup._replace(context=setup.context._replace(guide=guide._replace(pool=pool)))


def _guess(setup: Setup, guide: Guide, shape: Array, power: Any = 1.0) -> leaping.Guess:
    spec = setup.spec
    context = setup.context
    track = setup.places.tracks[0]
    slope = guide.risk
    widths = track.table.widths
    if spec.shaped:
        reading = clock(shape, track.table.knots / context.time_scale)
        slope *= jnp.diff(reading, append=reading[-1]) / jnp.where(widths > 0, widths, 1.0)
    exposure = cox.running(track, jnp.zeros((widths.size, 1)), slope[:, None])
    offset = guide.cox.coef @ context.design.lever + shape * jnp.log(context.time_scale)
    shapes = jnp.maximum(context.shape, _LEAST_SHAPE)
    rates = jnp.where(context.rate > 0, context.rate * (1.0 if spec.rate_priors is None else jnp.exp(-offset)), 0.0)
    rates = jnp.maximum(rates, 1e-9 * exposure.value[-1, 0])

    def totals(t: Array) -> Array:
        return jnp.concatenate([own.at(track, t) for own in (guide.events, exposure, guide.cox.totals)], axis=1)

    def log_evidence(own: Array, kind: str) -> Array:
        a, b = (values[{"first": 0, "inner": 1, "last": -1}[kind]] for values in (shapes, rates))
        value = log_gamma_integral(a + jnp.maximum(own[..., 0], 0.0), b + jnp.maximum(own[..., 1], 0.0))
        return power * (value - log_gamma_integral(a, b) + cox.log_free(own[..., 2:]))

    return leaping.Guess(totals, log_evidence)


def _carried(setup: Setup, tau: Array, moved: Array, theta: Array) -> tuple[Array, Array]:
    """Each varying effect stays as many standard deviations from its guessed mean; and the log Jacobian."""
    spec = setup.spec
    found = setup.context.guide.cox
    track = setup.places.tracks[0]
    index = spec.segments + spec.shaped + spec.coef_index(setup.rows.covariate_names)[:, _varies(setup)]
    (mean, sd), (new_mean, new_sd) = (cox.conditional(cox.by_segment(found.totals, track, t)) for t in (tau, moved))
    u = new_mean + new_sd / sd * ((theta[index] - found.mean[None]) @ jnp.linalg.inv(found.basis).T - mean)
    return theta.at[index].set(found.mean[None] + u @ found.basis.T), jnp.log(new_sd / sd).sum()


def leap(key: Array, setup: Setup, target: Target, tau: Array, theta: Array) -> tuple[Array, Array]:
    spec = setup.spec
    context = setup.context
    track = setup.places.tracks[0]
    guide = setup.context.guide
    keys = jax.random.split(key, 6)
    # The guess knows nothing of an order. Flattened, it also proposes placings other than a best one that breaks it.
    power = jax.random.choice(keys[5], _POWERS) if spec.sign else 1.0
    rest = theta
    guesses = [_guess(setup, guide, jnp.ones(()), power), None]
    if spec.shaped:  # modes differ in their shapes too
        step = jax.random.choice(keys[3], _SHAPE_STEPS) * posterior.rest_scale(setup)[0] * jax.random.normal(keys[4])
        rest = theta.at[spec.segments].add(step)
        guesses = [_guess(setup, guide, jnp.exp(own[spec.segments]), power) for own in (rest, theta)]
    moved, log_ratio = leaping.propose(keys[0], spec.tau, track, guide.pool, tau, *guesses, weights=spec.changes_prior)  # type: ignore[misc, arg-type]
    rest, log_jacobian = _carried(setup, tau, moved, rest) if spec.varying else (rest, jnp.zeros(()))

    def law(tau: Array, theta: Array) -> tuple[Array, Array]:
        """The rates' gamma law given the rest; nearly so on intervals and under other priors."""
        seen = posterior.totals(setup, tau, theta)
        return jnp.maximum(context.shape + seen.events, 0.01), seen.log_rate(context.rate)

    def log_weight(tau: Array, theta: Array, shape: Array, log_rate: Array) -> Array:
        scaled = theta[: spec.segments] + log_rate
        value = target.log_likelihood(tau, theta) + target.log_prior(theta)
        value -= jnp.sum(shape * scaled - jnp.exp(scaled) - jax.scipy.special.gammaln(shape))
        return value if spec.auto else jnp.where(target.densities(tau, theta)[1] > -jnp.inf, value, -jnp.inf)

    shape, log_rate = law(moved, rest)
    rest = rest.at[: spec.segments].set(log_gamma(keys[1], shape) - log_rate)
    log_ratio += log_jacobian + log_weight(moved, rest, shape, log_rate) - log_weight(tau, theta, *law(tau, theta))
    return leaping.settle(keys[2], log_ratio, (moved, rest), (tau, theta))
