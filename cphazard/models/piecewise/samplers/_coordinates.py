"""Coordinates for log rates in which NUTS and L-BFGS see a density close to a standard normal.

A frame's log Jacobian keeps every term that depends on tau, because tau can move while the coordinates stay.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._priors import Prior
from ...changepoint._places import Setup
from ...changepoint._target import Rebuild
from .._posterior import rest_scale, totals


class FreeFrame(NamedTuple):
    """Each log rate in standard deviations from the mode of its gamma posterior."""

    shape: Array
    log_rate: Array

    def measure(self, x: Array) -> Array:
        return (x + self.log_rate - jnp.log(self.shape)) * jnp.sqrt(self.shape)

    def rebuild(self, z: Array) -> tuple[Array, Any]:
        return z / jnp.sqrt(self.shape) + jnp.log(self.shape) - self.log_rate, -jnp.log(self.shape).sum() / 2


class OrderedFrame(NamedTuple):
    """The expected number of events, then the gaps between neighbours through a softplus."""

    shape: Array
    log_rate: Array
    sign: int

    def _gaps(self) -> tuple[Array, Array]:
        """The scale of each gap, which shrinks when the data contradict the order, and its likely size."""
        sd = jnp.sqrt(1 / self.shape[1:] + 1 / self.shape[:-1])
        seen = -self.sign * jnp.diff(jnp.log(self.shape) - self.log_rate) / sd
        return sd / (1 + jax.nn.softplus(-seen)), jax.nn.softplus(seen)

    def measure(self, x: Array) -> Array:
        scale, centre = self._gaps()
        gap = jnp.maximum(-self.sign * jnp.diff(x) / scale, 1e-12)
        level = (jax.nn.logsumexp(x + self.log_rate) - jnp.log(self.shape.sum())) * jnp.sqrt(self.shape.sum())
        return jnp.append(level, gap + jnp.log(-jnp.expm1(-gap)) - centre)

    def rebuild(self, z: Array) -> tuple[Array, Any]:
        scale, centre = self._gaps()
        x = jnp.append(0.0, -self.sign * jnp.cumsum(scale * jax.nn.softplus(z[1:] + centre)))
        level = z[0] / jnp.sqrt(self.shape.sum()) + jnp.log(self.shape.sum())
        log_jacobian = jnp.sum(jnp.log(scale) + jax.nn.log_sigmoid(z[1:] + centre)) - jnp.log(self.shape.sum()) / 2
        return x + level - jax.nn.logsumexp(x + self.log_rate), log_jacobian


class SupportFrame(NamedTuple):
    """Each rate through its prior's own map to the real line, for priors with an upper bound."""

    priors: tuple[Prior, ...]

    def measure(self, x: Array) -> Array:
        return jnp.stack([prior.free(jnp.exp(x[j])) for j, prior in enumerate(self.priors)])

    def rebuild(self, z: Array) -> tuple[Array, Any]:
        rates, log_jacobians = zip(*(prior.constrain(z[j]) for j, prior in enumerate(self.priors)), strict=True)
        x = jnp.log(jnp.stack(rates))
        return x, sum(log_jacobians) - x.sum()


def coordinates(setup: Setup, tau: Array, theta: Array) -> tuple[Array, Rebuild]:
    """Rates are measured from their conjugate posterior given the rest, so their scale is 1 at any tau."""
    spec = setup.spec
    context = setup.context
    segments = setup.spec.segments
    scale = rest_scale(setup)

    def frame(rest: Array) -> FreeFrame | OrderedFrame | SupportFrame:
        if spec.ratio_prior is None and not spec.sign and any(prior.bounded for prior in context.priors):
            return SupportFrame(context.priors)
        seen = totals(setup, tau, jnp.append(jnp.zeros(segments), rest))
        count = jnp.maximum(context.shape + seen.events, 0.25)
        log_rate = seen.log_rate(context.rate)
        return OrderedFrame(count, log_rate, spec.sign) if spec.sign else FreeFrame(count, log_rate)

    def rebuild(z: Array) -> tuple[Array, Any]:
        log_rate, log_jacobian = frame(z[segments:] * scale).rebuild(z[:segments])
        return jnp.append(log_rate, z[segments:] * scale), log_jacobian

    return jnp.append(frame(theta[segments:]).measure(theta[:segments]), theta[segments:] / scale), rebuild
