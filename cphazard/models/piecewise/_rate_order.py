"""The order of a step hazard's rates, with one relation for each pair of neighbours.

See Ebrahimi, Gelfand, Ghosh and Ghosh (1997), section 5. A pair's *sign* is 1 where the rate falls, -1 where it rises
and 0 where it may do either. Change point j lies between the pair of rates j and j + 1.
"""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...data._errors import InputError, one_of
from ..changepoint._change_points import ORDERS, SIGNS


@dataclass(frozen=True)
class RateOrder:
    signs: tuple[int, ...]

    @classmethod
    def parse(cls, order: Any, changes: int) -> "RateOrder":
        """The order from the argument: one word for all the changes, or a list with one for each."""
        words = list(order) if isinstance(order, list | tuple) else [order]
        signs = tuple(SIGNS[one_of("order", word, tuple(SIGNS))] for word in words)
        if len(signs) not in (1, changes):
            raise InputError(f"`order` holds {len(signs)} entries for {changes} changes. Give one, or one for each.")
        return cls(signs * changes if len(signs) == 1 else signs)

    def argument(self) -> str | list[str]:
        return [ORDERS[sign] for sign in self.signs] if self.is_mixed else ORDERS[self.sign]

    def __bool__(self) -> bool:
        """Whether any pair is constrained."""
        return any(self.signs)

    @property
    def is_mixed(self) -> bool:
        """Whether the pairs differ in their relation."""
        return len(set(self.signs)) > 1

    @property
    def sign(self) -> int:
        """The sign that all pairs share."""
        assert not self.is_mixed
        return self.signs[0] if self.signs else 0

    def admits(self, rates: Float[Array, " segment"]) -> Array:
        """Whether these rates, or their logs, are in order."""
        return jnp.all(np.array(self.signs, float) * jnp.diff(rates) <= 0)

    def arranged(self, rates: Float[Array, " segment"]) -> Array:
        """The same values, in an arrangement that is in order. Those that are in order stay as they are."""
        if not self:
            return rates
        height = -np.cumsum([0, *self.signs])
        rank = np.argsort(np.argsort(height))
        return jnp.where(self.admits(rates), rates, jnp.sort(rates)[rank])

    @property
    def log_share(self) -> float:
        """The log probability that independent rates with one continuous law are in order."""
        ways = [1]  # the permutations so far, by the rank of their last value
        for sign in self.signs:
            below = [0, *accumulate(ways)]
            total = below[-1]
            ways = [{1: total - lower, -1: lower, 0: total}[sign] for lower in below]
        return math.log(sum(ways)) - math.lgamma(len(ways) + 1)

    def isotonic(self, pooled: Float[Array, "first last"]) -> Float[Array, " segment"]:
        """The best rates in this order, from the pooled rate of each run of segments, or from its log.

        This is the max-min formula of Robertson, Wright and Dykstra (1988), Theorem 1.4.4. An *upper* run holds every
        neighbour that must be at least as high as one of its members, and a *lower* run every one that must be as low.
        A segment's rate is the largest, over its upper runs, of the smallest pooled rate of what they share with one of
        its lower runs.
        """
        before = np.array([0, *self.signs])
        after = np.array([*self.signs, 0])
        segment, first, last = np.ogrid[(slice(before.size),) * 3]
        holds_segment = (first <= segment) & (segment <= last)
        lowest = jnp.where(holds_segment, pooled[None], jnp.inf)
        from_later_start = lax.cummin(jnp.where(before[first] != -1, lowest, jnp.inf), axis=1, reverse=True)
        lowest = jnp.minimum(lowest, from_later_start)
        from_earlier_end = lax.cummin(jnp.where(after[last] != 1, lowest, jnp.inf), axis=2)
        lowest = jnp.minimum(lowest, from_earlier_end)
        is_upper_run = holds_segment & (before[first] != 1) & (after[last] != -1)
        return jnp.where(is_upper_run, lowest, -jnp.inf).max(axis=(1, 2))
