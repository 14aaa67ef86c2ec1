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


def exposure_needed(setup: Setup) -> Array | None:
    """The exposure that every segment needs, or None if it needs none."""
    return least_exposure(setup.track.table) if setup.spec.needs_events else None


def log_segment(prior: SegmentPrior, events: Array, exposure: Array, least: Any) -> Array:
    """The log weight of a segment. With ``least`` given, it needs events and more exposure than that."""
    prior_shape, prior_rate, log_constant, events, exposure = aligned(*prior, events, exposure)
    shape = prior_shape + jnp.maximum(events, 0.0)
    value = log_constant + gammaln(shape) - shape * jnp.log(prior_rate + jnp.maximum(exposure, 0.0))
    return value if least is None else jnp.where((events > 1e-9) & (exposure > least), value, -jnp.inf)


def log_centred_segment(prior: SegmentPrior, events: Array, exposure: Array, least: Any, rate: Array) -> Array:
    """That log weight, less the log likelihood at this ``rate`` of the segment and of the data that its prior is worth.

    What is left is small, so it keeps its digits in 32 bits. What was taken is the same sum wherever segments meet.
    """
    prior_shape, prior_rate, log_constant, events, exposure = aligned(*prior, events, exposure)
    shape = prior_shape + jnp.maximum(events, 0.0)
    value = log_constant - jnp.log(shape) - log_poisson(shape, rate * (prior_rate + jnp.maximum(exposure, 0.0)))
    return value if least is None else jnp.where((events > 1e-9) & (exposure > least), value, -jnp.inf)
