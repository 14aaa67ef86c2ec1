"""The weight of one segment under a gamma prior: Gamma(a + d) / (b + e)^(a + d), times the prior's constant."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from ....kernels._axes import aligned
from ...changepoint._places import Setup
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
    """With its scale divided by ``factor``."""
    spec = setup.spec
    context = setup.context
    size = 1 if len(spec.rate_priors or ()) <= 1 else spec.segments
    constants = jnp.array([prior.log_constant for prior in context.priors[:size]])
    return SegmentPrior(
        context.shape[:size], context.rate[:size] * factor, constants + context.shape[:size] * jnp.log(factor)
    )


def whole_totals(setup: Setup) -> tuple[Array, Array]:
    table = setup.places.tracks[0].table
    return table.events[-1], table.exposure[-1]


def least_of(setup: Setup) -> Array | None:
    return least_exposure(setup.places.tracks[0].table) if setup.spec.strict else None


def log_segment(prior: SegmentPrior, d: Array, e: Array, least: Any) -> Array:
    """The log weight of a segment. With ``least`` given, it needs events and more exposure than that."""
    a, b, log_constant, d, e = aligned(*prior, d, e)
    shape = a + jnp.maximum(d, 0.0)
    value = log_constant + gammaln(shape) - shape * jnp.log(b + jnp.maximum(e, 0.0))
    return value if least is None else jnp.where((d > 1e-9) & (e > least), value, -jnp.inf)
