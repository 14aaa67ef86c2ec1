"""Counts whose rate varies from one period to the next, by a gamma factor with mean 1: the negative binomial.

``variance`` is that of the factor, so a count with mean m has the variance m + variance * m^2. At 0 it is Poisson.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ._special import log_poisson

_NEGLIGIBLE = 1e-18  # a variance that stands for 0, and can still be divided by in 32 bits
_LARGE_SHAPE = 100.0  # past it log gammas would cancel, and Stirling's series takes their place


def spent(count: Any, mean: Any, variance: Any) -> Array:
    """What takes the place of the mean in the Poisson's log probability, count * log(mean) - mean."""
    variance = jnp.maximum(variance, _NEGLIGIBLE)
    return (count + 1 / variance) * jnp.log1p(variance * mean)


def log_rising(count: Any, variance: Any) -> Array:
    """What its constant gains: the log of (1 + variance) (1 + 2 variance) ... (1 + (count - 1) variance)."""
    shape = 1 / jnp.maximum(variance, _NEGLIGIBLE)
    small = jnp.minimum(shape, _LARGE_SHAPE)
    by_gammas = gammaln(small + count) - gammaln(small) - count * jnp.log(small)
    by_stirling = (shape + count - 0.5) * jnp.log1p(count / shape) - count + (1 / (shape + count) - 1 / shape) / 12
    return jnp.where(shape < _LARGE_SHAPE, by_gammas, by_stirling)


def log_negative_binomial(count: Array, mean: Array, variance: Any) -> Array:
    return log_poisson(count, mean) + mean - spent(count, mean, variance) + log_rising(count, variance)


def log_split(first: Any, second: Any, share: Any, variance: Any) -> Array:
    """The log probability that two counts divide their total as they do, if the first should have this ``share``.

    It does not depend on their rate. It is beta-binomial: exactly for equal shares, and otherwise to two moments.
    """
    total = first + second
    spread = 2 * share * (1 - share) * variance
    ways = gammaln(total + 1) - gammaln(first + 1) - gammaln(second + 1)
    binomial = ways + first * jnp.log(share) + second * jnp.log1p(-share)
    gain = log_rising(first, spread / share) + log_rising(second, spread / (1 - share)) - log_rising(total, spread)
    return binomial + gain


def log_split_or_change(first: Any, second: Any, share: Any, variance: Any, chance: float) -> Array:
    """The same where, with this ``chance``, the rate changed between the two. Every split is then as likely."""
    return jnp.logaddexp(
        jnp.log1p(-chance) + log_split(first, second, share, variance),
        jnp.log(chance) - jnp.log1p(first + second),
    )
