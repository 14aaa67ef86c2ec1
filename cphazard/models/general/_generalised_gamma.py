"""The generalised gamma of Prentice (1974), with w = log(t / scale) / sigma.

With k = 1 / q^2, the variable k * exp(q * w) is gamma with shape k. At q = 0, w is normal. Survival comes from a
quadrature of fixed length, which is smooth through q = 0 and far cheaper to differentiate than the incomplete gamma.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

from ...kernels._special import gauss_legendre

_SMALL_Q = 0.1  # up to it, two terms of Stirling's series are exact
_NODES = 20
_DEPTH = 22.0  # of the fall in log density at which a tail ends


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
    """From the tail that lies beyond w, seen from the mode at 0. It is the smaller part, so no digits are lost."""
    w = jnp.asarray(w)[..., None]
    direction = jnp.where(w > 0, 1.0, -1.0)
    distance, weight = _tail_rule(*lax.stop_gradient((w, q)), direction)
    fall = (_deviate(w + direction * distance, q) ** 2 - _deviate(w, q) ** 2) / 2
    log_tail = _log_density(w[..., 0], q) + jnp.log(jnp.sum(weight * jnp.exp(-jnp.maximum(fall, 0.0)), axis=-1))
    is_above = w[..., 0] > 0
    return jnp.where(is_above, log_tail, jnp.log1p(-jnp.exp(jnp.where(is_above, -1.0, log_tail))))


def _tail_rule(w: Array, q: Array, direction: Array) -> tuple[Array, Array]:
    """Distances from w and their weights: Gauss-Legendre in asinh of the distance, out to where the density is gone."""
    skew = jnp.maximum(jnp.abs(q), 1e-8)
    y = jnp.clip(q * w, -300.0, 300.0)
    slope = jnp.abs(jnp.where(jnp.abs(y) < 1e-6, w, jnp.expm1(y) / skew))
    is_steep = q * direction > 0
    curvature = jnp.where(is_steep, jnp.exp(y), 1.0)
    reach = jnp.sqrt(2 * _DEPTH / curvature) + _DEPTH * skew / curvature
    reach = jnp.minimum(jnp.where(is_steep, jnp.log1p(skew * reach) / skew, reach), _DEPTH / jnp.maximum(slope, 1e-30))
    scale = jnp.minimum(reach, 1 / skew)
    length = jnp.arcsinh(reach / scale)
    nodes, weights = (jnp.expand_dims(values, tuple(range(w.ndim - 1))) for values in gauss_legendre(_NODES))
    grown = jnp.exp(length * nodes)
    return scale * (grown - 1 / grown) / 2, weights * length * scale * (grown + 1 / grown) / 2
