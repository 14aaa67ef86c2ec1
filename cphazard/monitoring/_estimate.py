"""Since when a rate has changed, and by how much: the onsets, weighed by their likelihoods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._statistic import Onsets, deviance_of, sides

_Z = 1.96


class Estimate(NamedTuple):
    onset: Array  # the first period at the new rate
    onset_q025: Array
    onset_q975: Array
    ratio: Array
    ratio_q025: Array
    ratio_q975: Array


def no_estimate() -> Estimate:
    never = jnp.full((), -1, jnp.int32)
    one = jnp.ones(())
    return Estimate(never, never, never, one, one, one)


def estimate_of(onsets: Onsets, leading: Array) -> Estimate:
    """The onsets that move the rate as the ``leading`` slot does count, all under its noise.

    The log of the ratio is taken as normal.
    """
    before, since, noise = sides(onsets)
    log_ratio = jnp.log((since.events + 0.5) / since.exposure) - jnp.log((before.events + 0.5) / before.exposure)
    rate_variance = jnp.broadcast_to(noise.variance[leading], log_ratio.shape)
    log_weight = jnp.log(onsets.stands_for) + deviance_of(before, since, rate_variance) / 2
    weight = jax.nn.softmax(jnp.where(log_ratio * log_ratio[leading] >= 0, log_weight, -jnp.inf))
    variance = sum(1 / (side.events + 0.5) + rate_variance / side.periods for side in (before, since))
    mean = jnp.sum(weight * log_ratio)
    reach = _Z * jnp.sqrt(jnp.sum(weight * (variance + (log_ratio - mean) ** 2)))
    slots = jnp.argmax(jnp.cumsum(weight)[None] >= np.array([[0.5], [0.025], [0.975]]), axis=1)
    onset, earliest, latest = onsets.period[slots]
    return Estimate(onset, earliest, latest, jnp.exp(mean), jnp.exp(mean - reach), jnp.exp(mean + reach))
