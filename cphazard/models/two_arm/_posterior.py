"""The posterior of the two-arm model, and its Gibbs update.

``theta`` is (log rate, log ratio, effect), so its running sum is the log of the three distinct rates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...data._few_events import Totals
from ...data._lifetimes import Lifetimes, masked
from ...data._periods import as_points, log_risk_factor
from ...data._pytree import record
from ...data._risk import peak_rate, risk_table
from ...kernels._gamma import log_gamma
from ...kernels._slice import slice_sweep
from .._parts import Params
from .._priors import GammaPrior, Prior, default_rate_prior
from ..changepoint._change_points import ChangePoints, Setup
from ..changepoint._maximum import FreeRates, segment_score
from ..changepoint._moves import TauLikelihood, constant_rates_likelihood
from ..changepoint._target import Rebuild, Target, bind
from ..changepoint._tau import TauPrior
from ._likelihood import likelihood


@record
class Spec:
    taus: tuple[TauPrior, ...]
    rate_prior: Prior | None
    ratio_prior: Prior
    effect_prior: Prior

    @property
    def proper(self) -> bool:
        return all(prior is None or prior.proper for prior in (self.rate_prior, self.ratio_prior, self.effect_prior))


class Context(NamedTuple):
    rate_prior: Prior
    anchor: GammaPrior  # the default prior, which sets the scale of starts and coordinates


def prepare(spec: Spec, rows: Lifetimes) -> Setup:
    rows, invalid = masked(rows)
    arms = [masked(rows._replace(weight=rows.weight * (rows.group == arm)))[0] for arm in (0, 1)]
    tracks = tuple(prior.track(arm, not spec.proper) for prior, arm in zip(spec.taus, arms, strict=True))
    change_points = ChangePoints(spec.taus, tracks, not spec.proper)
    table = risk_table(as_points(rows))
    default = default_rate_prior(peak_rate(table, rows), Totals.of(table))
    invalid |= jnp.any((rows.group != 0) & (rows.group != 1))
    return Setup(spec, rows, change_points, Context(spec.rate_prior or default, default), change_points.status(invalid))


def target(setup: Setup) -> Target:
    return bind(
        setup,
        likelihood(setup.spec.taus[0].boundary),
        to_params=to_params,
        to_theta=to_theta,
        log_jacobian=lambda setup, theta, params: -theta[0] - theta[1],
        log_likelihood=log_likelihood,
        log_prior=log_prior,
        prior_draw=prior_draw,
        start=start,
        coordinates=coordinates,
        tau_likelihood=tau_likelihood,
        rescaled=lambda setup, theta, log_risk, log_speed: theta.at[0].add(log_risk + log_speed),
    )


def to_params(setup: Setup, tau: Array, theta: Array) -> Params:
    return {"tau": tau, "rate": jnp.exp(theta[:1]), "ratio": jnp.exp(theta[1]), "effect": theta[2]}


def to_theta(setup: Setup, params: Params) -> Array:
    return jnp.array([jnp.log(params["rate"][0]), jnp.log(params["ratio"]), params["effect"]])


def _totals(setup: Setup, tau: Array) -> tuple[Array, Array]:
    """Events and exposure: early in both arms, late in arm 0, late in arm 1."""
    first, second = (prior.totals(track.table, arm_tau) for prior, track, arm_tau in setup.change_points.each(tau))

    def pooled(in_first: Array, in_second: Array) -> Array:
        return jnp.array([in_first[0] + in_second[0], in_first[1], in_second[1]])

    return pooled(first[0], second[0]), pooled(first[1], second[1])


def log_likelihood(setup: Setup, tau: Array, theta: Array) -> Array:
    events, exposure = _totals(setup, tau)
    return events @ jnp.cumsum(theta) - exposure @ jnp.exp(jnp.cumsum(theta)) + log_risk_factor(setup.rows)


def log_prior(setup: Setup, theta: Array) -> Array:
    rate = setup.context.rate_prior
    ratio = setup.spec.ratio_prior
    effect = setup.spec.effect_prior
    return rate.log_density_of_log(theta[0]) + ratio.log_density_of_log(theta[1]) + effect.log_density(theta[2])


def prior_draw(setup: Setup, key: Array) -> Array:
    spec = setup.spec
    rate_key, ratio_key, effect_key = jax.random.split(key, 3)
    return jnp.array(
        [
            setup.context.rate_prior.draw_log(rate_key),
            spec.ratio_prior.draw_log(ratio_key),
            spec.effect_prior.draw(effect_key),
        ]
    )


def tau_likelihood(setup: Setup, theta: Array, arm: int, change: int) -> TauLikelihood:
    """The log likelihood of one arm's change point, given theta."""
    return constant_rates_likelihood(setup.change_points.tracks[arm], theta[0], jnp.cumsum(theta)[arm + 1])


def _best_rates(setup: Setup, tau: Array, rest: Array) -> tuple[Array, Array]:
    """The best theta given tau, and the log likelihood there.

    A late part that lies past the data, as under no change, takes the early rate.
    """
    events, exposure = _totals(setup, tau)
    rate = jnp.where(exposure > 0, jnp.maximum(events, 1e-30) / exposure, events[0] / exposure[0])
    return jnp.diff(jnp.log(rate), prepend=0.0), segment_score(events, exposure).sum() + log_risk_factor(setup.rows)


def _profile_likelihood(setup: Setup, theta: Array, tau: Array, arm: int, change: int) -> TauLikelihood:
    """The log likelihood of one arm's change point, with the three rates at their best."""
    this_arm = setup.change_points.tracks[arm]
    prior, other, other_tau = setup.change_points.each(tau)[1 - arm]
    other_events, other_exposure = prior.totals(other.table, other_tau)
    events = other_events[0]  # the early ones, which share the rate
    exposure = other_exposure[0]

    def score(early: Array) -> Array:
        late = segment_score(this_arm.table.events[-1] - this_arm.events, this_arm.table.exposure[-1] - early)
        return segment_score(this_arm.events + events, early + exposure) + late

    start = score(this_arm.table.exposure)
    return TauLikelihood(start, score(this_arm.table.exposure + this_arm.cell_exposure) - start)


FREE_RATES = FreeRates(lambda setup: jnp.zeros(0), _best_rates, _profile_likelihood)


def start(setup: Setup, key: Array, tau: Array) -> Array:
    """A dispersed theta, given tau."""
    events, exposure = _totals(setup, tau)
    theta = jnp.diff(log_gamma(key, events + 1) - jnp.log(exposure + setup.context.anchor.rate), prepend=0.0)
    if not setup.spec.proper:
        return theta
    return jnp.where(jnp.isfinite(log_prior(setup, theta)), theta, prior_draw(setup, key))


def coordinates(setup: Setup, tau: Array, theta: Array) -> tuple[Array, Rebuild]:
    """Each log rate in standard deviations from its rough posterior mode, and the way back."""
    events, exposure = _totals(setup, tau)
    count = events + 1
    centre = jnp.log(count / (exposure + setup.context.anchor.rate))
    scale = 1 / jnp.sqrt(count)

    def rebuild(z: Array) -> tuple[Array, Array]:
        return jnp.diff(centre + z * scale, prepend=0.0), jnp.log(scale).sum()

    return (jnp.cumsum(theta) - centre) / scale, rebuild


def update(setup: Setup, key: Array, tau: Array, theta: Array) -> tuple[Array, Array]:
    """``tau`` and ``theta`` after one Gibbs update.

    The effect is drawn with the ratio integrated out, and then the ratio and the rate by Achcar and Loibel (1997),
    equations (20 ii) and (20 i).
    """
    effect_key, ratio_key, rate_key = jax.random.split(key, 3)
    events, exposure = _totals(setup, tau)
    rate_prior = setup.context.rate_prior
    ratio_prior = setup.spec.ratio_prior
    shape = ratio_prior.shape + events[1] + events[2]

    def late_exposure(effect: Array) -> Array:
        return exposure[1] + exposure[2] * jnp.exp(effect)

    def log_density(effect: Array) -> Array:
        collapsed = -shape * jnp.log(ratio_prior.rate + jnp.exp(theta[0]) * late_exposure(effect[0]))
        return setup.spec.effect_prior.log_density(effect[0]) + events[2] * effect[0] + collapsed

    width = 8 * jnp.sqrt(1 / (events[1] + 0.5) + 1 / (events[2] + 0.5))
    effect = slice_sweep(effect_key, theta[2:], log_density, jnp.maximum(width, 1.0)[None])[0]
    log_ratio = log_gamma(ratio_key, shape) - jnp.log(ratio_prior.rate + jnp.exp(theta[0]) * late_exposure(effect))
    log_rate = log_gamma(rate_key, rate_prior.shape + events.sum())
    log_rate -= jnp.log(rate_prior.rate + exposure[0] + jnp.exp(log_ratio) * late_exposure(effect))
    return tau, jnp.array([log_rate, log_ratio, effect])
