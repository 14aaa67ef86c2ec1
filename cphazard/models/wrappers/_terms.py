"""The wrappers' own parameters as one real vector, ``phi``.

It holds the scaled coefficients, then the cured share and its scaled coefficients, then the frailties' spread. The
share and the spread are mapped so that their default priors are standard normal. A posterior that piles up at 0, as it
does where there is no cure or no cluster effect, then still has a normal tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.scipy.stats import norm

from ...data._floats import tiny
from ...data._lifetimes import Lifetimes
from .._parts import Params
from .._regression import coef_log_prior, coef_prior_draw, standardise
from ._layers import CURE, FRAILTY, Layers

FRAILTY_PRIOR = (1.0, 2.0)  # gamma shape and rate: an exponential with mean 0.5
CURE_PRIOR = (1.0, 1.0)  # beta
_LEAST_SD = 1e-4  # below it the closed form loses its digits, and no data could tell the difference
_MOST_PROBIT = 8.0  # beyond it a share rounds to 1


class Scales(NamedTuple):
    """For each effect: where the baseline is, and where the data are."""

    centre: Array
    mean: Array  # over the events
    spread: Array

    @property
    def lever(self) -> Array:
        """The mean's distance from the centre, in spreads."""
        return (self.mean - self.centre) / self.spread


class _Split(NamedTuple):
    """``phi`` in its parts. Those of absent wrappers are empty."""

    coef: Array
    cured: Array
    cure_coef: Array
    frailty_sd: Array


def scales_of(layers: Layers, rows: Lifetimes) -> Scales:
    """The baseline is at x = 0, unless its prior is the default and 0 lies outside the data. Then it is at the mean."""
    layout = layers.columns
    if not layout.effects:
        return Scales(*[jnp.zeros(0)] * 3)
    x = rows.covariates[:, : layout.effects]
    design = standardise(rows._replace(covariates=x))
    is_real = rows.weight[:, None] > 0
    holds_zero = jnp.any(is_real & (x <= 0), axis=0) & jnp.any(is_real & (x >= 0), axis=0)
    stays = np.isin(np.arange(layout.effects), layout.stresses) | (not layers.baseline.has_default_level)
    events = rows.weight * (rows.event + 1e-6)
    mean = events @ x / jnp.maximum(events.sum(), tiny())
    return Scales(jnp.where(holds_zero | stays, 0.0, design.centre), mean, design.spread)


def sizes(layers: Layers) -> tuple[int, ...]:
    """The length of each part of ``phi``."""
    layout = layers.columns
    return layout.coefficients, int(layers.has(CURE)), len(layout.cures), int(layers.has(FRAILTY))


def _split(layers: Layers, phi: Array) -> _Split:
    return _Split(*jnp.split(phi, np.cumsum(sizes(layers))[:-1]))


def _spreads(layers: Layers, scales: Scales) -> tuple[Array, Array]:
    """The spreads of the covariates of ``coef``, and of those of ``cure_coef``."""
    return scales.spread[: layers.columns.coefficients], scales.spread[np.array(layers.columns.cures, int)]


def _share(probit: Array) -> Array:
    return ndtr(jnp.clip(probit, -4 * _MOST_PROBIT, _MOST_PROBIT))


def _sd(probit: Array) -> Array:
    return -log_ndtr(-probit) / FRAILTY_PRIOR[1]


def _log_slope_of_sd(probit: Array) -> Array:
    return norm.logpdf(probit) - log_ndtr(-probit) - np.log(FRAILTY_PRIOR[1])


def to_params(layers: Layers, scales: Scales, phi: Array) -> Params:
    """The user's parameters."""
    split = _split(layers, phi)
    spread, cure_spread = _spreads(layers, scales)
    params = {}
    if split.coef.size or split.cure_coef.size:
        params["centre"] = scales.centre
    if split.coef.size:
        params["coef"] = split.coef / spread
    if split.cured.size:
        params["cured"] = _share(split.cured[0])
    if split.cure_coef.size:
        params["cure_coef"] = split.cure_coef / cure_spread
    if split.frailty_sd.size:
        params["frailty_sd"] = jnp.maximum(_sd(split.frailty_sd[0]), _LEAST_SD)
    return params


def to_phi(layers: Layers, scales: Scales, params: Params) -> Array:
    """The way back."""
    spread, cure_spread = _spreads(layers, scales)
    parts = [jnp.zeros(0)]
    if spread.size:
        parts.append(jnp.ravel(params["coef"]) * spread)
    if layers.has(CURE):
        parts.append(ndtri(params["cured"])[None])
    if cure_spread.size:
        parts.append(jnp.ravel(params["cure_coef"]) * cure_spread)
    if layers.has(FRAILTY):
        parts.append(-ndtri(jnp.exp(-FRAILTY_PRIOR[1] * params["frailty_sd"]))[None])
    return jnp.concatenate(parts)


def log_jacobian(layers: Layers, scales: Scales, phi: Array, params: Params) -> Array:
    """That of ``phi`` in the user's parameters. It is -inf for a centre other than the one that the data set."""
    split = _split(layers, phi)
    value = jnp.log(jnp.concatenate(_spreads(layers, scales))).sum()
    value -= norm.logpdf(split.cured).sum() + _log_slope_of_sd(split.frailty_sd).sum()
    if not (split.coef.size or split.cure_coef.size):
        return value
    return jnp.where(jnp.allclose(params.get("centre", 0 * scales.centre), scales.centre, 1e-9, 0.0), value, -jnp.inf)


def log_prior(layers: Layers, scales: Scales, phi: Array) -> Array:
    split = _split(layers, phi)
    spread, cure_spread = _spreads(layers, scales)
    value = coef_log_prior(layers.effects_prior, split.coef, spread)
    value += coef_log_prior(None, split.cure_coef, cure_spread)
    if layers.has(CURE) and layers.cure_prior is not None:
        value += layers.cure_prior.log_density(_share(split.cured[0])) + norm.logpdf(split.cured[0])
    if layers.has(FRAILTY) and layers.frailty_prior is not None:
        probit = split.frailty_sd[0]
        value += layers.frailty_prior.log_density(_sd(probit)) + _log_slope_of_sd(probit)
    return value


def prior_draw(layers: Layers, scales: Scales, key: Array) -> Array:
    coef_key, cured_key, cure_coef_key, sd_key = jax.random.split(key, 4)
    spread, cure_spread = _spreads(layers, scales)
    params = {
        "coef": coef_prior_draw(coef_key, layers.effects_prior, spread) / spread,
        "cure_coef": coef_prior_draw(cure_coef_key, None, cure_spread) / cure_spread,
    }
    if layers.cure_prior is not None:
        params["cured"] = layers.cure_prior.draw(cured_key)
    if layers.frailty_prior is not None:
        params["frailty_sd"] = layers.frailty_prior.draw(sd_key)
    return to_phi(layers, scales, params)
