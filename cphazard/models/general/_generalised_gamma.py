"""The generalised gamma of Prentice (1974), with w = log(t / scale) / sigma.

With k = 1 / q^2, the variable k * exp(q * w) is gamma with shape k. Near q = 0, where k is too large for the incomplete
gamma function, the uniform expansion of Temme (1979) takes over. At 0 it is the normal distribution.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaincc, gammaln, log_ndtr
from jax.scipy.stats import norm

_SMALL_Q = 0.1  # up to it, the expansion's two terms are right to 1e-7
_LEAST_SURVIVAL = 1e-250


def hazard(t: Array, scale: Array, sigma: Array, q: Array) -> Array:
    positive = jnp.where(t > 0, t, 1.0)
    w = jnp.log(positive / scale) / sigma
    return jnp.where(t > 0, jnp.exp(_log_density(w, q) - _log_survival(w, q)) / (sigma * positive), 0.0)


def cumulative_hazard(t: Array, scale: Array, sigma: Array, q: Array) -> Array:
    return -_log_survival(jnp.log(t / scale) / sigma, q)


def _deviate(w: Array, q: Array) -> Array:
    """The normal deviate with the same fall in log density from the mode: sqrt(2 k (e^y - 1 - y)), with y = q w."""
    y = jnp.minimum(q * w, 300.0)
    is_small = jnp.abs(y) < 0.01
    large = jnp.where(is_small, 1.0, y)
    series = 1 + y / 3 + y**2 / 12 + y**3 / 60 + y**4 / 360
    return w * jnp.sqrt(jnp.where(is_small, series, 2 * (jnp.expm1(large) - large) / large**2))


def _log_density(w: Array, q: Array) -> Array:
    """The log density of w. ``stirling`` is what Stirling's formula lacks of the log gamma function of k."""
    is_small = jnp.abs(q) < _SMALL_Q
    k = jnp.where(is_small, 1.0, q) ** -2
    exact = gammaln(k) - (k - 0.5) * jnp.log(k) + k - np.log(2 * np.pi) / 2
    stirling = jnp.where(is_small, q**2 / 12 - q**6 / 360, exact)
    return norm.logpdf(_deviate(w, q)) - stirling


def _log_survival(w: Array, q: Array) -> Array:
    is_small = jnp.abs(q) < _SMALL_Q
    by_expansion = _by_expansion(w, jnp.where(is_small, q, 0.0))
    return jnp.where(is_small, by_expansion, _by_incomplete_gamma(w, jnp.where(is_small, 1.0, q)))


def _by_expansion(w: Array, q: Array) -> Array:
    z = _deviate(w, q)
    eta = q * z
    is_near = jnp.abs(eta) < 0.01
    far = 1 / jnp.expm1(jnp.where(is_near, 1.0, jnp.minimum(q * w, 300.0))) - 1 / jnp.where(is_near, 1.0, eta)
    first = jnp.where(is_near, -1 / 3 + eta / 12 - 2 * eta**2 / 135, far)
    second = -1 / 540 - jnp.clip(eta, -1.0, 1.0) / 288
    log_normal = log_ndtr(-z)
    correction = jnp.exp(norm.logpdf(z) - log_normal) * q * (first + second * q**2)
    return log_normal + jnp.log1p(jnp.maximum(correction, -1 + 1e-12))


def _by_incomplete_gamma(w: Array, q: Array) -> Array:
    """Far in the tail, where that function underflows, survival is the density over the rate at which its log falls."""
    k = q**-2
    y = jnp.clip(q * w, -600.0, 300.0)
    x = k * jnp.exp(y)
    # Each function gets a harmless argument where its value is not used, which keeps the gradient finite and cheap.
    is_below = x < k + 1
    lower = gammainc(k, jnp.where(is_below, x, 1e-3))
    upper = gammaincc(k, jnp.where(is_below, k + 50.0, jnp.minimum(x, 1e4)))
    smaller = jnp.where(is_below, lower, upper)
    is_survival = is_below == (q < 0)
    is_far = is_survival & (smaller < _LEAST_SURVIVAL)
    fall = jnp.where(is_far, jnp.expm1(y) / q, 1.0)
    survival = jnp.where(is_far, _log_density(w, q) - jnp.log(fall), jnp.log(jnp.maximum(smaller, _LEAST_SURVIVAL)))
    return jnp.where(is_survival, survival, jnp.log1p(-jnp.where(is_survival, 0.0, smaller)))
