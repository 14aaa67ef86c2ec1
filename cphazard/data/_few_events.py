"""The scale of a default prior where events are few. See docs/priors.md.

A prior whose scale is the data's own rate counts their exposure a second time. With few events that pulls an upper
limit far down. So there the scale is raised until the prior is worth only a 25th of the exposure.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._risk import RiskTable

_EVENTS_AT_THE_SCALE = 25.0  # that the exposure would hold
_FEW_EVENTS = 6.0
ENOUGH_EVENTS = 13.0  # in between, the raising fades out


class Totals(NamedTuple):
    """The events and the exposure on which a rate rests."""

    events: Array
    exposure: Array

    @classmethod
    def of(cls, table: RiskTable) -> "Totals":
        return cls(table.events[-1], table.exposure[-1])

    @classmethod
    def after(cls, table: RiskTable, t: Array) -> "Totals":
        """Those after a time; or all, if next to no exposure is left by then."""
        exposure = table.exposure[-1] - table.exposure_to(t)
        is_seen = exposure > 1e-4 * table.exposure[-1]
        events = table.events[-1] - jnp.where(is_seen, table.events_to(t), 0.0)
        return cls(events, jnp.where(is_seen, exposure, table.exposure[-1]))

    @property
    def scarcity(self) -> Array:
        """1 where the events are few, and 0 where they are enough."""
        return jnp.clip((ENOUGH_EVENTS - self.events) / (ENOUGH_EVENTS - _FEW_EVENTS), 0.0, 1.0)

    @property
    def scale(self) -> Array:
        """The rate about which a default prior lies. With enough events it is their own."""
        events = jnp.maximum(self.events, 0.5)
        return (events + self.scarcity * (_EVENTS_AT_THE_SCALE - events)) / self.exposure


def prior_scale(table: RiskTable) -> Array:
    """That of all the data."""
    return Totals.of(table).scale
