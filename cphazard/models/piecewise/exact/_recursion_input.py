"""What one forward recursion over the placings of several changes runs on, and its way through the blocks."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._nodes import ORDER, Nodes, TimeRule
from ._rate_rule import RateRule

_State = TypeVar("_State")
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


def reversibly(through: Callable[[_State, Nodes], _State], state: _State, given: RecursionInput, size: int) -> _State:
    """The state after all the blocks of ``size`` nodes, by loops that reverse mode can pass.

    ``through`` gets a block's nodes with the one before them in front. Only the state at each checkpoint is stored, and
    the way back computes the rest again. Blocks past the last node are skipped.
    """
    blocks = -(-given.room // size)
    between_checkpoints = -(-blocks // MOST_CHECKPOINTS)
    first = size * np.arange(blocks + -blocks % between_checkpoints).reshape(-1, between_checkpoints)
    nodes = jax.vmap(jax.vmap(lambda first: given.time_rule.nodes(first + jnp.arange(-1, size))))(first)

    @jax.checkpoint
    def to_next_checkpoint(state: _State, stretch: tuple[Array, Nodes]) -> tuple[_State, None]:
        first, nodes = stretch

        def through_stretch() -> _State:
            return lax.scan(lambda state, block: (through(state, block), None), state, nodes)[0]

        return lax.cond(first[0] < given.time_rule.size, through_stretch, lambda: state), None

    return lax.scan(to_next_checkpoint, state, (first, nodes))[0]
