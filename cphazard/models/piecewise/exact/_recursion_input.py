"""What one forward recursion over the placings of several changes runs on."""

from typing import NamedTuple

from jax import Array

from ._nodes import ORDER, TimeRule
from ._rate_rule import RateRule

MOST_CHECKPOINTS = 1024  # states that a recursion keeps for its backward draws


class RecursionInput(NamedTuple):
    """The quadrature over time, and that over the rates if one is needed."""

    time_rule: TimeRule
    rule: RateRule | None
    factor: Array  # the scale of the rates' prior is divided by it

    @property
    def room(self) -> int:
        """The most nodes that the time rule can have."""
        return self.time_rule.support.low.size * ORDER
