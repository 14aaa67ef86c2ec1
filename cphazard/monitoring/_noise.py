"""How much counts vary, learnt as they come in and without their rate.

Each count is set against the few before it. Given their total its share is binomial, or beta-binomial if the rate
varies, and the squared residuals are averaged. A change of level disturbs only a few of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

RECENT = 4  # periods, against which a count is set
_OVERLAP = 1.1  # successive residuals share counts, which makes the variance of their mean so many times larger
_USUAL_VARIANCE = 0.5  # of a rate between periods; with it, small counts are hardly noisier than Poisson's
_MOST_PRIOR_FREEDOM = 10.0
_LEAST_PRIOR_FREEDOM = 0.1
_LEAST_SCALE = 0.85


class Residuals(NamedTuple):
    """Sums over the periods so far. Each counts for its degrees of freedom, which are fewer where events are few."""

    freedom: Array
    squares: Array  # of Pearson's residuals
    gain: Array  # what those are expected to gain for each unit of the rate's variance


class Noise(NamedTuple):
    """A count with mean m is taken to have the variance scale * (m + variance * m^2)."""

    variance: Array
    scale: Array  # 1, unless the counts have been steadier than Poisson's
    freedom: Array  # of this estimate


def residual(events: Array, total: Array, share: Array, others: Array) -> Residuals:
    """That of a count which should have this ``share`` of the ``total`` of itself and so many ``others``."""
    some = jnp.maximum(total, 1.0)
    binomial = share * (1 - share)
    freedom = (some - 1) / some / _OVERLAP
    square = (events - share * total) ** 2 / (some * binomial)
    return Residuals(freedom, freedom * square, freedom * (some - 1) * binomial * (1 + 1 / others))


def estimated(residuals: Residuals, mean_count: Array) -> Noise:
    """The estimate by moments. It is drawn towards Poisson's where the counts are too small to say much."""
    gain = (residuals.gain + _LEAST_PRIOR_FREEDOM * mean_count) / (residuals.freedom + _LEAST_PRIOR_FREEDOM)
    prior_freedom = jnp.clip(2 / (_USUAL_VARIANCE * mean_count) ** 2, _LEAST_PRIOR_FREEDOM, _MOST_PRIOR_FREEDOM)
    freedom = residuals.freedom + prior_freedom
    ratio = (residuals.squares + prior_freedom) / freedom
    variance = jnp.maximum(ratio - 1, 0.0) / gain
    # A beta-binomial's variance levels off as that of the rate grows.
    variance /= jnp.maximum(1 - variance / (RECENT + 1), 0.1)
    return Noise(variance, jnp.clip(ratio, _LEAST_SCALE, 1.0), freedom)
