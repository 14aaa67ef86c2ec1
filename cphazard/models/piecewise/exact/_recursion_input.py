"""What one walk over the placings of several changes runs on."""

from typing import NamedTuple

from jax import Array

from ._nodes import ORDER, Line
from ._rate_rule import RateRule

MOST_CHECKPOINTS = 1024  # states that a walk keeps for its backward draws


class Course(NamedTuple):
    line: Line
    rule: RateRule | None
    factor: Array  # the scale of the rates' prior is divided by it

    @property
    def room(self) -> int:
        """The most nodes that the line can have."""
        return self.line.support.low.size * ORDER
