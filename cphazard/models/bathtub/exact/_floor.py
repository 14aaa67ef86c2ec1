"""The floor integrated out. Given it, each side is a polynomial: the events that still wait are the floor's.

The rule is a trapezoid in the square root of the floor, in which every power of it has the same width. Its lower end is
stretched doubly exponentially, for the lowest powers.

Axes: ``node`` is a value of the floor, and ``k`` the number of events that no atom has taken.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ....kernels._gamma import log_gamma
from ....kernels._special import log_or_nothing
from ._series import BLOCK

_STEP = 0.5
_NOTHING = -1e300


class FloorRule(NamedTuple):
    """The quadrature over the floor."""

    log_floor: Float[Array, " node"]  # ascending
    log_weight: Float[Array, " node"]  # with the prior, and the likelihood if the floor takes every event

    def _powers(self, size: int) -> tuple[Array, Array]:
        """Relative to the highest node: the powers inside a block, and the logs of those at the start of each."""
        relative = self.log_floor - self.log_floor[-1]
        return jnp.exp(np.arange(BLOCK)[:, None] * relative[None]), jnp.outer(np.arange(0, size, BLOCK), relative)

    def side(self, state: Float[Array, " k"], passed: Array) -> Float[Array, " node"]:
        """The log of a side's sum over histories, over that of the history with no atoms."""
        inside, starts = self._powers(state.size)
        blocks = (state + np.arange(state.size) * self.log_floor[-1]).reshape(-1, BLOCK)
        block_scale = lax.stop_gradient(jnp.maximum(blocks.max(axis=1, keepdims=True), _NOTHING))
        largest = (block_scale + starts).max(axis=0)
        total = jnp.sum(
            (jnp.exp(blocks - block_scale) @ inside) * jnp.exp(block_scale + starts - largest[None]), axis=0
        )
        return log_or_nothing(total) + largest - passed * self.log_floor

    def transposed(self, log_others: Float[Array, " node"], passed: Array, size: int) -> Float[Array, " k"]:
        """The log of what each entry of the state adds to the sum of ``side`` times the others."""
        inside, starts = self._powers(size)
        terms = (log_others - passed * self.log_floor)[None] + starts
        largest = jnp.maximum(terms.max(axis=1, keepdims=True), _NOTHING)
        return (jnp.log(jnp.exp(terms - largest) @ inside.T) + largest).ravel() + np.arange(size) * self.log_floor[-1]


def floor_rule(prior: Array, events: Array, exposure: Array, most_events: int) -> FloorRule:
    """The rule for a gamma ``prior`` (shape, rate), and data with these totals."""
    shape, rate = prior
    even = _STEP * np.arange(-22, math.ceil((math.sqrt(most_events) + 12) / _STEP))
    stretched = even - np.exp(-even - 2)
    log_rise = np.where(stretched < -30, stretched, np.log(np.logaddexp(0.0, np.maximum(stretched, -30))))
    log_slope = np.log1p(np.exp(-even - 2)) - np.logaddexp(0.0, -stretched)
    log_root = jnp.logaddexp(jnp.log(jnp.maximum(jnp.sqrt(lax.stop_gradient(shape)) - 6, 0.0)), log_rise)
    log_floor = lax.stop_gradient(2 * log_root - jnp.log(rate + exposure))
    log_weight = math.log(2 * _STEP) + log_slope - log_root + log_floor
    return FloorRule(log_floor, log_weight + log_joint(prior, events, exposure, log_floor))


def log_joint(prior: Array, events: Array, exposure: Array, log_floor: Array) -> Array:
    """The log of the floor's prior density times the likelihood of a constant hazard."""
    shape, rate = prior
    log_kernel = (shape - 1 + events) * log_floor - (rate + exposure) * jnp.exp(log_floor)
    return log_kernel + shape * jnp.log(rate) - gammaln(shape)


def draw_floor(key: Array, prior: Array, events: Array, exposure: Array) -> Array:
    """The floor from its gamma posterior, given the events that it took."""
    return jnp.exp(log_gamma(key, (prior[0] + events)[None])[0]) / (prior[1] + exposure)
