"""The exact sum over S-paths along one side, for every turning point at once. See docs/bathtub.md.

The state is log(A[k] / k!), where k counts the events passed that no atom has taken, so that an event is a plain
shift. The Laplace functional is left out; it is a known factor. Steps run between boundaries that include every
event, and a step with few events behind it works on a short prefix of the state.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ....kernels._bisect import bisect_index
from ....kernels._select import choose
from ....kernels._special import log_factorials, log_or_nothing
from ....runtime._stages import Fixed, Stages
from .._process import Blocks, Side, power_integrals
from ._series import BLOCK, exp_series, log_correlate


class Walk(NamedTuple):
    side: Side
    c: Array
    bounds: Float[Array, " bound"]
    passed: Int[Array, " bound"]
    log_g: Float[Array, " bound"]
    state: Float[Array, "bound k"]  # just after the events at the boundary
    weights: Float[Array, "bound m"]  # W of the step that starts there, times G^m
    closing: Float[Array, " bound"]  # state[0] at the end of that step, before any event there


class _Backward(NamedTuple):
    turn: Array
    used: Array  # atoms so far
    step: Array
    taken: Array  # events that the atoms further out must take
    pending: Array  # those of them that atoms inside this step take
    blocks: Blocks


def state_size(events: int) -> int:
    """Room for the events, and for one more, which gives the posterior mean."""
    return -(-(events + 2) // BLOCK) * BLOCK


class Route(NamedTuple):
    """The first fields of a ``Walk``."""

    side: Side
    c: Array
    bounds: Array
    passed: Array
    log_g: Array


def forward(stages: Stages, sides: Side, c: Array, bounds: Array, events: int) -> list[Walk]:
    """The left and the right side's walk. ``bounds`` are in the order of time."""

    def walk(stages: Stages, route: Route) -> Walk:
        start = stages.call(_blank, route.bounds, Fixed(events))
        return Walk(*route, *stages.loop("walking", _step, bounds.size, start, route)[1:])

    return stages.each("walking", walk, stages.call(_routes, sides, c, bounds))


def _routes(sides: Side, c: Array, bounds: Array) -> list[Route]:
    both = jax.vmap(lambda side, own: Route(side, c, own, side.passed_at(own), jnp.log(side.g_at(own))))
    routes = both(sides, jnp.stack([bounds, -bounds[::-1]]))
    return [jax.tree.map(lambda a, i=i: a[i], routes) for i in (0, 1)]


def _blank(bounds: Array, events: Fixed) -> tuple[Array, ...]:
    table = jnp.zeros((bounds.size, state_size(events.value)))
    return jnp.full(table.shape[1], -jnp.inf).at[0].set(0.0), table, table, table[:, 0]


def stacked(walks: list[Walk]) -> Route:
    """The tables stay apart, because a copy of them costs about as much as the walk."""
    return jax.tree.map(lambda *own: jnp.stack(own), *(Route._make(walk[: len(Route._fields)]) for walk in walks))


def _step(s: Array, so_far: tuple[Array, ...], route: Route) -> tuple[Array, ...]:
    state, states, weights, closing = so_far
    size = so_far[0].size
    behind = route.passed[s]
    low = route.bounds[s]
    high = route.bounds[jnp.minimum(s + 1, route.bounds.size - 1)]
    state = _shift(state, behind - jnp.where(s > 0, route.passed[s - 1], 0))
    lean = tilt(route.log_g[s], size)

    def cross(length: int) -> tuple[Array, Array]:
        w = exp_series(_first_order(route.side, route.c, low, high, length))
        after = log_correlate(w, (state + lean)[:length]) - lean[:length]
        return jnp.pad(after, (0, size - length)), jnp.pad(w, (0, size - length))

    after, w = lax.cond(high > low, lambda: _by_length(cross, behind, size), lambda: (state, jnp.zeros(size)))
    after = jnp.where(jnp.arange(size) <= behind, after, -jnp.inf)
    return after, states.at[s].set(state), weights.at[s].set(w), closing.at[s].set(after[0])


def inside_step(route: Route, state: Array, s: Array, nodes: Float[Array, " node"]) -> tuple[Array, Array]:
    """From the state at the start of step ``s``: the log factor for a turning point at each node, and each one's W."""
    size = state.size

    def close(length: int) -> tuple[Array, Array]:
        tilted = state[:length] + tilt(route.log_g[s], length)
        w = exp_series(_first_order(route.side, route.c, route.bounds[s], nodes[:, None], length))
        return log_or_nothing(w @ jnp.exp(tilted - tilted.max())) + tilted.max(), jnp.pad(
            w, ((0, 0), (0, size - length))
        )

    return _by_length(close, route.passed[s], size)


def mean_hazard(stages: Stages, walks: list[Walk], seed: Callable[..., Array], given: Any) -> list[Array]:
    """Each side's part of the posterior mean hazard at each of its boundaries, by the transposed walk.

    ``seed(given, walk, side, s)`` is the log of what turning points in step ``s`` add to the posterior probability
    for each unit of A[k] / G^k at its start.
    """
    steps, size = walks[0].state.shape

    def back(stages: Stages, own: tuple[Any, Walk]) -> Array:
        start: Any = np.full(size, -np.inf), np.zeros(steps)
        return stages.loop("the mean hazard", _step_back, steps, start, *own, Fixed(seed), given)[1]

    return stages.each("the mean hazard", back, list(zip(np.arange(2), walks, strict=True)))


def _step_back(turn: Array, so_far: Any, side: Array, walk: Walk, seed: Fixed, given: Any) -> tuple[Array, Array]:
    after, mean = so_far
    size = walk.state.shape[1]
    s = len(walk.state) - 1 - turn
    lean = tilt(walk.log_g[s], size)
    tilted = jnp.where(jnp.arange(size) <= walk.passed[s] + 1, after - lean, -jnp.inf)
    active = (walk.weights[s, 0] > 0) & (tilted.max() > -jnp.inf)
    tilted = lax.cond(active, lambda: log_correlate(walk.weights[s], tilted[::-1])[::-1], lambda: tilted)
    before = jnp.logaddexp(tilted, seed.value(given, walk, side, s)) + lean
    events = walk.passed[s] - jnp.where(s > 0, walk.passed[s - 1], 0)
    return _shift(before, -events), mean.at[s].set(jnp.exp(walk.state[s, :-1] + before[1:]).sum())


def draw_blocks(key: Array, walk: Walk, theta: Array, room: int) -> tuple[Blocks, Array]:
    """Sample backwards from a turning point at which no event waits. Also says whether ``room`` sufficed."""
    last = jnp.maximum(jnp.searchsorted(walk.bounds, theta) - 1, 0)
    weights = exp_series(_first_order(walk.side, walk.c, walk.bounds[last], theta, walk.state.shape[1]))
    return draw_taken(key, walk, last, walk.passed[last], room, (theta, weights))


def draw_taken(
    key: Array, walk: Walk, last: Array, taken: Array, room: int, partial_step: tuple[Array, Array] | None = None
) -> tuple[Blocks, Array]:
    """The atoms that take so many events up to boundary ``last``, or up to a point in the step after it, with its W.

    With a fixed number of events taken, the state can only grow from step to step, and its ratio between two
    steps is the chance of no atom in between. So one bisection finds the next step with atoms.
    """
    size = walk.state.shape[1]
    side = walk.side
    k = jnp.arange(size)
    theta = jnp.inf if partial_step is None else partial_step[0]

    def along(s: Array, taken: Array) -> Array:
        return jnp.where(walk.passed[s] >= taken, walk.state[s, walk.passed[s] - taken], -jnp.inf)

    def next_atom(loop: _Backward) -> _Backward:
        turn, used, s, taken, pending, blocks = loop
        u = jax.random.uniform(jax.random.fold_in(key, turn), (4,))
        level = along(s, taken) + jnp.log1p(-u[0]) - 1e-13 * jnp.abs(along(s, taken))
        found = bisect_index(lambda i: along(i, taken) >= level, s, walk.bounds.size) - 1
        s = jnp.where((pending > 0) | (turn == 0), s, jnp.maximum(found, 0))
        low = walk.bounds[s]
        high = jnp.minimum(walk.bounds[s + 1], theta)

        row = walk.weights[s] if partial_step is None else jnp.where(s == last, partial_step[1], walk.weights[s])

        # How many events the step's atoms take in all. Only the turning point's own step may take none.
        spare = walk.passed[s] - taken
        tilted = jnp.where(k - spare >= jnp.minimum(turn, 1), walk.state[s] + tilt(walk.log_g[s], size), -jnp.inf)
        weight = lax.dynamic_slice_in_dim(jnp.pad(row, (size, 0)), size - spare, size)
        total = choose(u[1], weight * jnp.exp(tilted - tilted.max())) - spare
        pending = jnp.where(pending > 0, pending, jnp.maximum(total, 0))

        # Then the size-biased first of those atoms. Nearly always it is the only one, and the loop is skipped.
        def split(flag: Array) -> Array:
            # The flag is -1 here. Using it keeps the compiler from hoisting this work out of the loop.
            first = _first_order(side, walk.c, low, high + jnp.minimum(flag + 1, 0), size)
            rest = jnp.where(k < pending, row[jnp.maximum(pending - k, jnp.minimum(flag + 1, 0))], 0.0)
            return jnp.clip(choose(u[2], k * first * rest), 1, pending - 1)

        alone = u[3] * row[pending] * pending <= walk.c * power_integrals(side, low, high, pending + 0.0)
        own = lax.while_loop(lambda own: own < 0, split, jnp.where(alone | (pending < 2), pending, -1))
        blocks = Blocks(*(a.at[used].set(v) for a, v in zip(blocks, (low, high, own), strict=True)))
        return _Backward(turn + 1, used + (own > 0), s, taken - own, pending - own, blocks)

    edge = jnp.full(room, walk.bounds[0])
    zero = jnp.int64(0)
    start = _Backward(zero + (partial_step is None), zero, last, taken, zero, Blocks(edge, edge, jnp.zeros(room, int)))
    end = lax.while_loop(lambda loop: (loop.taken > 0) & (loop.used < room) & (loop.turn <= room), next_atom, start)
    return end.blocks, end.taken <= 0


def _first_order(side: Side, c: Array, low: Array, high: Array, length: int) -> Array:
    """C_m, times G(low)^m."""
    m = np.arange(length).reshape((1,) * (jnp.ndim(high) - 1) + (length,))
    return power_integrals(side, low, high, np.maximum(m, 1.0)) * (c * np.where(m > 0, 1 / np.maximum(m, 1), 0.0))


def tilt(log_g: Array, length: int) -> Array:
    """What turns the state into log(A[k] / G^k)."""
    return log_factorials(length) - np.arange(length) * log_g


def _shift(state: Array, by: Array) -> Array:
    empty = jnp.full(state.size, -jnp.inf)
    return lax.dynamic_slice_in_dim(jnp.concatenate([empty, state, empty]), state.size - by, state.size)


def _by_length(work: Callable[[int], Any], passed: Array, size: int) -> Any:
    """Run ``work`` on the shortest of a few prefixes that holds the state."""
    stages = min(2, -(-size // 768))
    lengths = [-(-size * stage // (stages * 128)) * 128 for stage in range(1, stages)] + [size]
    stage = jnp.minimum(jnp.sum(np.array(lengths) < passed + 2), stages - 1)
    return lax.switch(stage, [partial(work, length) for length in lengths])
