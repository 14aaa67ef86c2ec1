"""How a Levy measure varies with place: c and b are constant between breaks (Ho, section 2).

Both are held relative to one reference, the largest c and the smallest b. With no breaks nothing is looked up.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...kernels._axes import aligned


class Pieces(NamedTuple):
    breaks: Float[Array, " break"]  # ascending
    weight: Float[Array, " piece"]  # c over its reference
    scale: Float[Array, " piece"]  # b over its reference

    @classmethod
    def uniform(cls) -> "Pieces":
        return cls(jnp.zeros(0), jnp.ones(1), jnp.ones(1))

    @property
    def vary(self) -> bool:
        """Whether there is any break."""
        return self.breaks.size > 0

    def mirrored(self) -> "Pieces":
        """The same in negated time."""
        return Pieces(-self.breaks[::-1], self.weight[::-1], self.scale[::-1])

    def holding(self, position: Any) -> Any:
        """The piece that holds each position. A break belongs to the piece after it."""
        return jnp.searchsorted(self.breaks, position, side="right", method="compare_all") if self.vary else 0

    def log_weight_at(self, position: Any) -> Any:
        return jnp.log(self.weight)[self.holding(position)] if self.vary else 0.0

    def scale_at(self, position: Any) -> Any:
        return self.scale[self.holding(position)] if self.vary else 1.0

    def split(self, low: Any, high: Any) -> tuple[Float[Array, "... piece"], Float[Array, "... piece"]]:
        """Where the part of each stretch in each piece starts and ends. One that lies outside has no width."""
        low, high = (jnp.asarray(end)[..., None] for end in jnp.broadcast_arrays(low, high))
        cuts = jnp.clip(*aligned(self.breaks, low, high))
        return jnp.concatenate([low, cuts], axis=-1), jnp.concatenate([cuts, high], axis=-1)

    def integral(self, low: Any, high: Any) -> Any:
        """The integral of the weight over one stretch."""
        if not self.vary:
            return high - low
        starts, ends = self.split(low, high)
        return self.weight @ (ends - starts)

    def quantile(self, share: Array, low: Any, high: Any) -> Array:
        """The position at which that integral reaches each ``share`` of its whole."""
        if not self.vary:
            return low + share * (high - low)
        starts, ends = self.split(low, high)
        running = jnp.append(np.zeros(1), jnp.cumsum(self.weight * (ends - starts)))
        return jnp.interp(share * running[-1], running, jnp.append(starts, high))
