"""The floor integrated out. Given it, each side is a polynomial: the events that still wait are the floor's.

The rule is a trapezoid in the square root of the floor, in which every power of it has the same width. Its lower end is
stretched doubly exponentially, for the lowest powers.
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
    log_floor: Float[Array, " node"]  # ascending
    log_weight: Float[Array, " node"]  # with the prior, and the likelihood if the floor takes every event

    def _powers(self, size: int) -> tuple[Array, Array]:
        """Relative to the highest node: the powers inside a block, and the logs of those at the start of each."""
        z = self.log_floor - self.log_floor[-1]
        return jnp.exp(np.arange(BLOCK)[:, None] * z[None]), jnp.outer(np.arange(0, size, BLOCK), z)

    def side(self, state: Float[Array, " k"], passed: Array) -> Float[Array, " node"]:
        """The log of a side's sum over histories, over that of the history with no atoms."""
        inside, starts = self._powers(state.size)
        blocks = (state + np.arange(state.size) * self.log_floor[-1]).reshape(-1, BLOCK)
        own = lax.stop_gradient(jnp.maximum(blocks.max(axis=1, keepdims=True), _NOTHING))
        top = (own + starts).max(axis=0)
        total = jnp.sum((jnp.exp(blocks - own) @ inside) * jnp.exp(own + starts - top[None]), axis=0)
        return log_or_nothing(total) + top - passed * self.log_floor

    def transposed(self, log_others: Float[Array, " node"], passed: Array, size: int) -> Float[Array, " k"]:
        """The log of what each entry of the state adds to the sum of ``side`` times the others."""
        inside, starts = self._powers(size)
        terms = (log_others - passed * self.log_floor)[None] + starts
        top = jnp.maximum(terms.max(axis=1, keepdims=True), _NOTHING)
        return (jnp.log(jnp.exp(terms - top) @ inside.T) + top).ravel() + np.arange(size) * self.log_floor[-1]


def floor_rule(prior: Array, events: Array, exposure: Array, most_events: int) -> FloorRule:
    shape, rate = prior
    x = _STEP * np.arange(-22, math.ceil((math.sqrt(most_events) + 12) / _STEP))
    y = x - np.exp(-x - 2)
    log_rise = np.where(y < -30, y, np.log(np.logaddexp(0.0, np.maximum(y, -30))))
    log_slope = np.log1p(np.exp(-x - 2)) - np.logaddexp(0.0, -y)
    log_root = jnp.logaddexp(jnp.log(jnp.maximum(jnp.sqrt(lax.stop_gradient(shape)) - 6, 0.0)), log_rise)
    log_floor = lax.stop_gradient(2 * log_root - jnp.log(rate + exposure))
    log_weight = math.log(2 * _STEP) + log_slope - log_root + log_floor
    return FloorRule(log_floor, log_weight + log_joint(prior, events, exposure, log_floor))


def log_joint(prior: Array, events: Array, exposure: Array, log_floor: Array) -> Array:
    """The floor's prior density, times the likelihood of a constant hazard."""
    shape, rate = prior
    return (
        (shape - 1 + events) * log_floor
        - (rate + exposure) * jnp.exp(log_floor)
        + shape * jnp.log(rate)
        - gammaln(shape)
    )


def draw_floor(key: Array, prior: Array, events: Array, exposure: Array) -> Array:
    """Given the events that it took."""
    return jnp.exp(log_gamma(key, (prior[0] + events)[None])[0]) / (prior[1] + exposure)
