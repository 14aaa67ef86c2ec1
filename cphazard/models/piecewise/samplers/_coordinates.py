"""Coordinates for log rates in which NUTS and L-BFGS see a density close to a standard normal.

A frame's log Jacobian keeps every term that depends on tau, because tau can move while the coordinates stay.

Each frame has ``measure``, which takes the log rates to the coordinates z, and ``rebuild``, which takes them back and
gives the log Jacobian. ``shape`` and ``log_rate`` are the parameters of the rates' gamma posteriors.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._priors import Prior
from ...changepoint._change_points import Setup
from ...changepoint._target import Rebuild
from .._posterior import rest_scale, totals


class FreeFrame(NamedTuple):
    """Each log rate in standard deviations from the mode of its gamma posterior."""

    shape: Array
    log_rate: Array

    def measure(self, log_hazards: Array) -> Array:
        return (log_hazards + self.log_rate - jnp.log(self.shape)) * jnp.sqrt(self.shape)

    def rebuild(self, z: Array) -> tuple[Array, Any]:
        return z / jnp.sqrt(self.shape) + jnp.log(self.shape) - self.log_rate, -jnp.log(self.shape).sum() / 2


class OrderedFrame(NamedTuple):
    """The expected number of events, then the gaps between neighbours: through a softplus, where they have an order."""

    shape: Array
    log_rate: Array
    signs: np.ndarray

    @property
    def _direction(self) -> np.ndarray:
        """The way in which each gap is measured."""
        return np.where(self.signs == 0, 1, -self.signs)

    def _gaps(self) -> tuple[Array, Array]:
        """The scale of each gap, which shrinks when the data contradict the order, and its likely size."""
        sd = jnp.sqrt(1 / self.shape[1:] + 1 / self.shape[:-1])
        observed_gap = self._direction * jnp.diff(jnp.log(self.shape) - self.log_rate) / sd
        scale = jnp.where(self.signs == 0, sd, sd / (1 + jax.nn.softplus(-observed_gap)))
        return scale, jnp.where(self.signs == 0, observed_gap, jax.nn.softplus(observed_gap))

    def measure(self, log_hazards: Array) -> Array:
        scale, centre = self._gaps()
        gap = self._direction * jnp.diff(log_hazards) / scale
        positive_gap = jnp.maximum(gap, 1e-12)
        free_gap = jnp.where(self.signs == 0, gap, positive_gap + jnp.log(-jnp.expm1(-positive_gap)))
        level = (jax.nn.logsumexp(log_hazards + self.log_rate) - jnp.log(self.shape.sum())) * jnp.sqrt(self.shape.sum())
        return jnp.append(level, free_gap - centre)

    def rebuild(self, z: Array) -> tuple[Array, Any]:
        scale, centre = self._gaps()
        free_gap = z[1:] + centre
        gap = jnp.where(self.signs == 0, free_gap, jax.nn.softplus(free_gap))
        log_slope = jnp.where(self.signs == 0, 0.0, jax.nn.log_sigmoid(free_gap))
        log_hazards = jnp.append(0.0, jnp.cumsum(self._direction * scale * gap))
        level = z[0] / jnp.sqrt(self.shape.sum()) + jnp.log(self.shape.sum())
        log_jacobian = jnp.sum(jnp.log(scale) + log_slope) - jnp.log(self.shape.sum()) / 2
        return log_hazards + level - jax.nn.logsumexp(log_hazards + self.log_rate), log_jacobian


class SupportFrame(NamedTuple):
    """Each rate through its prior's own map to the real line, for priors with an upper bound."""

    priors: tuple[Prior, ...]

    def measure(self, log_hazards: Array) -> Array:
        return jnp.stack([prior.free(jnp.exp(log_hazards[segment])) for segment, prior in enumerate(self.priors)])

    def rebuild(self, z: Array) -> tuple[Array, Any]:
        rates, log_jacobians = zip(
            *(prior.constrain(z[segment]) for segment, prior in enumerate(self.priors)), strict=True
        )
        log_hazards = jnp.log(jnp.stack(rates))
        return log_hazards, sum(log_jacobians) - log_hazards.sum()


def coordinates(setup: Setup, tau: Array, theta: Array) -> tuple[Array, Rebuild]:
    """The coordinates of theta, and the way back.

    Rates are measured from their conjugate posterior given the rest, so their scale is 1 at any tau.
    """
    spec = setup.spec
    context = setup.context
    segments = setup.spec.segments
    scale = rest_scale(setup)

    def frame(rest: Array) -> FreeFrame | OrderedFrame | SupportFrame:
        if spec.ratio_prior is None and not spec.order and any(prior.bounded for prior in context.priors):
            return SupportFrame(context.priors)
        sufficient = totals(setup, tau, jnp.append(jnp.zeros(segments), rest))
        shape = jnp.maximum(context.shape + sufficient.events, 0.25)
        log_rate = sufficient.log_rate(context.rate)
        return OrderedFrame(shape, log_rate, np.array(spec.order.signs)) if spec.order else FreeFrame(shape, log_rate)

    def rebuild(z: Array) -> tuple[Array, Any]:
        log_rate, log_jacobian = frame(z[segments:] * scale).rebuild(z[:segments])
        return jnp.append(log_rate, z[segments:] * scale), log_jacobian

    return jnp.append(frame(theta[segments:]).measure(theta[:segments]), theta[segments:] / scale), rebuild
