"""Isotonic rates as the concave majorant of the points (exposure, events), and their likelihood ratios.

Point 0 is the origin and the last point is the total. Only points marked ``usable`` may be vertices.

They are found by the pool-adjacent-violators algorithm (PAVA): Barlow, Bartholomew, Bremner and Brunk (1972). A *block*
runs from one vertex to the next, and has one rate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int


class Diagram(NamedTuple):
    """The cumulative sum diagram."""

    exposure: Float[Array, " point"]
    events: Float[Array, " point"]
    usable: Bool[Array, " point"]

    def between(self, first: Any, last: Any) -> tuple[Array, Array]:
        """The events and the exposure between two points."""
        return self.events[last] - self.events[first], self.exposure[last] - self.exposure[first]

    def reversed(self) -> "Diagram":
        """The same points seen from the end."""
        return Diagram(self.exposure[-1] - self.exposure[::-1], self.events[-1] - self.events[::-1], self.usable[::-1])


def parents(diagram: Diagram, sign: int = 1) -> Int[Array, " point"]:
    """For each point, where the last block starts in the fit that ends there.

    Rates fall for ``sign`` 1 and rise for -1. Every turn adds a point or pools two blocks, so time is linear.
    """
    size = diagram.events.size

    def turn(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, vertex, parent = state
        # Writing before reading lets the compiler update the array in place.
        parent = parent.at[point].set(vertex, mode="drop")
        new_point = jnp.minimum(point, size - 1)
        last_events, last_exposure = diagram.between(parent[vertex], vertex)
        new_events, new_exposure = diagram.between(vertex, new_point)
        live = diagram.usable[new_point] & (point < size)
        pool = live & (vertex > 0) & (sign * (last_events * new_exposure - new_events * last_exposure) <= 0)
        return point + ~pool, jnp.where(pool, parent[vertex], jnp.where(live, new_point, vertex)), parent

    start = (jnp.int32(1), jnp.int32(0), jnp.zeros(size, jnp.int32))
    return lax.fori_loop(0, 2 * size, turn, start)[2]


def rates(diagram: Diagram) -> tuple[Float[Array, " point"], Bool[Array, " point"]]:
    """The non-increasing rate on the stretch that ends at each point, and which points are vertices."""
    parent = parents(diagram)
    size = diagram.events.size
    index = jnp.arange(size, dtype=jnp.int32)
    # A point stays a vertex unless the last block of some later point reaches back over it.
    reached = lax.cummin(jnp.append(parent[1:], index[-1]), reverse=True)
    end = lax.cummin(jnp.where(diagram.usable & (index > 0) & (reached >= index), index, index[-1]), reverse=True)
    events, exposure = diagram.between(parent[end], end)
    return events / exposure, end == index


def lowest_rate(diagram: Diagram) -> Array:
    """The rate of the last block."""
    events, exposure = diagram.between(slice(None), -1)
    return jnp.min(jnp.where(diagram.usable & (exposure > 0), events / exposure, jnp.inf))


def last_at_least(diagram: Diagram, level: Array) -> Array:
    """The last point, short of the end, up to which the fitted rate is at least ``level``. It needs no PAVA."""
    index = jnp.arange(diagram.events.size)
    gain = jnp.where(diagram.usable & (index < index[-1]), diagram.events - level * diagram.exposure, -jnp.inf)
    return jnp.max(jnp.where(gain >= gain.max() - 1e-12 * diagram.events[-1], index, 0))


def block_start(diagram: Diagram, end: Array) -> Array:
    """Where the block starts that ends at the vertex ``end``."""
    index = jnp.arange(diagram.events.size)
    events, exposure = diagram.between(slice(None), end)
    slope = jnp.where(diagram.usable & (index < end) & (exposure > 0), events / exposure, jnp.inf)
    return jnp.min(jnp.where(slope <= slope.min() * (1 + 1e-12), index, end))


def log_likelihood(events: Array, exposure: Array, rate: Array) -> Array:
    """The log likelihood of these totals at a constant rate."""
    return jnp.where(events > 0, events * jnp.log(rate), 0.0) - jnp.where(exposure > 0, rate * exposure, 0.0)


def _block_score(diagram: Diagram, parent: Array, end: Any, bound: Array, sign: int) -> Array:
    """A block's log likelihood with its rate held above ``bound`` (sign 1) or below it (sign -1)."""
    events, exposure = diagram.between(parent[end], end)
    rate = jnp.where(exposure > 0, events / exposure, bound)
    return log_likelihood(events, exposure, sign * jnp.maximum(sign * rate, sign * bound))


def bounded_score(diagram: Diagram, parent: Array, end: Array, bound: Array, sign: int) -> Array:
    """The highest log likelihood up to point ``end`` with every rate beyond ``bound``."""

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        point, score = state
        return parent[point], score + _block_score(diagram, parent, point, bound, sign)

    return lax.while_loop(lambda state: state[0] > 0, add, (end.astype(parent.dtype), jnp.zeros(())))[1]


def bounded_scores(diagram: Diagram, parent: Array, bound: Array, sign: int) -> Float[Array, " point"]:
    """The same for every point at once, by pointer doubling."""
    block_scores = _block_score(diagram, parent, jnp.arange(parent.size), bound, sign).at[0].set(0.0)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        ancestor, score = state
        return ancestor[ancestor], score + score[ancestor]

    return lax.while_loop(lambda state: jnp.any(state[0] > 0), double, (parent, block_scores))[1]
