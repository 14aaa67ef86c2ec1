"""The posterior of the two-arm model, and its Gibbs update.

``theta`` is (log rate, log ratio, effect), so its running sum is the log of the three distinct rates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...data._lifetimes import Lifetimes, masked
from ...data._periods import as_points
from ...data._pytree import record
from ...data._risk import peak_rate, risk_table
from ...kernels._gamma import log_gamma
from ...kernels._slice import slice_sweep
from .._parts import Params
from .._priors import GammaPrior, Prior, default_rate_prior
from ..changepoint._maximum import FreeRates, segment_score
from ..changepoint._moves import Gain, constant_rates_gain
from ..changepoint._places import Places, Setup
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
    places = Places(spec.taus, tracks, not spec.proper)
    default = default_rate_prior(peak_rate(risk_table(as_points(rows)), rows))
    invalid |= jnp.any((rows.group != 0) & (rows.group != 1))
    return Setup(spec, rows, places, Context(spec.rate_prior or default, default), places.status(invalid))


def target(setup: Setup) -> Target:
    return bind(
        setup,
        likelihood(setup.spec.taus[0].boundary),
        public=public,
        private=private,
        log_jacobian=lambda setup, theta, params: -theta[0] - theta[1],
        log_likelihood=log_likelihood,
        log_prior=log_prior,
        prior_draw=prior_draw,
        start=start,
        coordinates=coordinates,
        gain=gain,
    )


def public(setup: Setup, tau: Array, theta: Array) -> Params:
    return {"tau": tau, "rate": jnp.exp(theta[:1]), "ratio": jnp.exp(theta[1]), "effect": theta[2]}


def private(setup: Setup, params: Params) -> Array:
    return jnp.array([jnp.log(params["rate"][0]), jnp.log(params["ratio"]), params["effect"]])


def _totals(setup: Setup, tau: Array) -> tuple[Array, Array]:
    """Events and exposure: early in both arms, late in arm 0, late in arm 1."""
    (d0, e0), (d1, e1) = (prior.totals(track.table, own) for prior, track, own in setup.places.each(tau))
    return jnp.array([d0[0] + d1[0], d0[1], d1[1]]), jnp.array([e0[0] + e1[0], e0[1], e1[1]])


def log_likelihood(setup: Setup, tau: Array, theta: Array) -> Array:
    events, exposure = _totals(setup, tau)
    return events @ jnp.cumsum(theta) - exposure @ jnp.exp(jnp.cumsum(theta))


def log_prior(setup: Setup, theta: Array) -> Array:
    rate = setup.context.rate_prior
    ratio = setup.spec.ratio_prior
    effect = setup.spec.effect_prior
    return rate.log_density_of_log(theta[0]) + ratio.log_density_of_log(theta[1]) + effect.log_density(theta[2])


def prior_draw(setup: Setup, key: Array) -> Array:
    spec = setup.spec
    a, b, c = jax.random.split(key, 3)
    return jnp.array([setup.context.rate_prior.draw_log(a), spec.ratio_prior.draw_log(b), spec.effect_prior.draw(c)])


def gain(setup: Setup, theta: Array, track: int, j: int) -> Gain:
    return constant_rates_gain(setup.places.tracks[track], theta[0], jnp.cumsum(theta)[track + 1])


def _best_rates(setup: Setup, tau: Array, rest: Array) -> tuple[Array, Array]:
    """A late part that lies past the data, as under no change, takes the early rate."""
    events, exposure = _totals(setup, tau)
    rate = jnp.where(exposure > 0, jnp.maximum(events, 1e-30) / exposure, events[0] / exposure[0])
    return jnp.diff(jnp.log(rate), prepend=0.0), segment_score(events, exposure).sum()


def _profile_gain(setup: Setup, theta: Array, tau: Array, track: int, j: int) -> Gain:
    (_, own, _), (prior, other, other_tau) = setup.places.each(tau)[:: 1 - 2 * track]
    (events, _), (exposure, _) = prior.totals(other.table, other_tau)

    def score(early: Array) -> Array:
        late = segment_score(own.table.events[-1] - own.events, own.table.exposure[-1] - early)
        return segment_score(own.events + events, early + exposure) + late

    start = score(own.table.exposure)
    return Gain(start, score(own.table.exposure + own.cell_exposure) - start)


FREE_RATES = FreeRates(lambda setup: jnp.zeros(0), _best_rates, _profile_gain)


def start(setup: Setup, key: Array, tau: Array) -> Array:
    events, exposure = _totals(setup, tau)
    theta = jnp.diff(log_gamma(key, events + 1) - jnp.log(exposure + setup.context.anchor.rate), prepend=0.0)
    if not setup.spec.proper:
        return theta
    return jnp.where(jnp.isfinite(log_prior(setup, theta)), theta, prior_draw(setup, key))


def coordinates(setup: Setup, tau: Array, theta: Array) -> tuple[Array, Rebuild]:
    events, exposure = _totals(setup, tau)
    count = events + 1
    centre = jnp.log(count / (exposure + setup.context.anchor.rate))
    scale = 1 / jnp.sqrt(count)
    return (jnp.cumsum(theta) - centre) / scale, lambda z: (
        jnp.diff(centre + z * scale, prepend=0.0),
        jnp.log(scale).sum(),
    )


def update(setup: Setup, key: Array, tau: Array, theta: Array) -> tuple[Array, Array]:
    """The effect with the ratio integrated out, then equations (20 ii) and (20 i)."""
    keys = jax.random.split(key, 3)
    events, exposure = _totals(setup, tau)
    rate = setup.context.rate_prior
    ratio = setup.spec.ratio_prior
    shape = ratio.shape + events[1] + events[2]

    def late(effect: Array) -> Array:
        return exposure[1] + exposure[2] * jnp.exp(effect)

    def log_density(effect: Array) -> Array:
        collapsed = -shape * jnp.log(ratio.rate + jnp.exp(theta[0]) * late(effect[0]))
        return setup.spec.effect_prior.log_density(effect[0]) + events[2] * effect[0] + collapsed

    width = 8 * jnp.sqrt(1 / (events[1] + 0.5) + 1 / (events[2] + 0.5))
    effect = slice_sweep(keys[0], theta[2:], log_density, jnp.maximum(width, 1.0)[None])[0]
    log_ratio = log_gamma(keys[1], shape) - jnp.log(ratio.rate + jnp.exp(theta[0]) * late(effect))
    log_rate = log_gamma(keys[2], rate.shape + events.sum())
    log_rate -= jnp.log(rate.rate + exposure[0] + jnp.exp(log_ratio) * late(effect))
    return tau, jnp.array([log_rate, log_ratio, effect])
