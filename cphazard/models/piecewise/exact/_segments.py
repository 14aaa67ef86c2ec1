"""The weight of one segment under a gamma prior: Gamma(a + d) / (b + e)^(a + d), times the prior's constant.

The prior has shape a and rate b, and the segment d events and exposure e.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from ....kernels._axes import aligned
from ....kernels._special import log_poisson
from ...changepoint._change_points import Setup
from ...changepoint._tau import least_exposure


class SegmentPrior(NamedTuple):
    """Gamma priors: one for all segments, or one each."""

    shape: Float[Array, " segment"]
    rate: Float[Array, " segment"]
    log_constant: Float[Array, " segment"]

    def pick(self, index: Any, axes: int = 0) -> "SegmentPrior":
        """The priors of some segments, with so many more axes to broadcast over."""
        index = np.zeros((1,) * np.ndim(index), int) if self.shape.size == 1 else index
        return SegmentPrior(*(values[index][(..., *[None] * axes)] for values in self))


def segment_prior(setup: Setup, factor: Any = 1.0) -> SegmentPrior:
    """The gamma priors of the rates, with their scale divided by ``factor``."""
    spec = setup.spec
    context = setup.context
    size = 1 if len(spec.rate_priors or ()) <= 1 else spec.segments
    constants = jnp.array([prior.log_constant for prior in context.priors[:size]])
    return SegmentPrior(
        context.shape[:size], context.rate[:size] * factor, constants + context.shape[:size] * jnp.log(factor)
    )


def whole_totals(setup: Setup) -> tuple[Array, Array]:
    """The events and the exposure of all the data."""
    table = setup.track.table
    return table.events[-1], table.exposure[-1]


class Least(NamedTuple):
    """Every segment needs more events and more exposure than these."""

    events: float
    exposure: Any

    def applied(self, log_weight: Array, events: Array, exposure: Array) -> Array:
        return jnp.where((events > self.events) & (exposure > self.exposure), log_weight, -jnp.inf)


def least_totals(setup: Setup) -> Least | None:
    """What every segment needs, or None if it needs nothing."""
    spec = setup.spec
    if not spec.needs_events and not spec.tau.min_events:
        return None
    exposure = least_exposure(setup.track.table) if spec.needs_events else -np.inf
    return Least(spec.tau.least_events, exposure)


def log_segment(prior: SegmentPrior, events: Array, exposure: Array, least: Least | None) -> Array:
    """The log weight of a segment. It is -inf where the segment has too little."""
    prior_shape, prior_rate, log_constant, events, exposure = aligned(*prior, events, exposure)
    shape = prior_shape + jnp.maximum(events, 0.0)
    value = log_constant + gammaln(shape) - shape * jnp.log(prior_rate + jnp.maximum(exposure, 0.0))
    return value if least is None else least.applied(value, events, exposure)


def log_centred_segment(prior: SegmentPrior, events: Array, exposure: Array, least: Least | None, rate: Array) -> Array:
    """That log weight, less the log likelihood at this ``rate`` of the segment and of the data that its prior is worth.

    What is left is small, so it keeps its digits in 32 bits. What was taken is the same sum wherever segments meet.
    """
    prior_shape, prior_rate, log_constant, events, exposure = aligned(*prior, events, exposure)
    shape = prior_shape + jnp.maximum(events, 0.0)
    value = log_constant - jnp.log(shape) - log_poisson(shape, rate * (prior_rate + jnp.maximum(exposure, 0.0)))
    return value if least is None else least.applied(value, events, exposure)
