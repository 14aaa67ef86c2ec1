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

from ._optimise import bisect_index
from ._process import Blocks, Side, power_integrals
from ._select import choose, choose_log
from ._series import BLOCK, exp_series, log_correlate
from ._special import log_factorials, log_sum_exp


class Walk(NamedTuple):
    side: Side
    c: Array
    bounds: Float[Array, " bound"]
    passed: Int[Array, " bound"]
    log_g: Float[Array, " bound"]
    state: Float[Array, "bound k"]  # just after the events at the boundary
    weights: Float[Array, "bound m"]  # W of the step that starts there, times G^m
    closing: Float[Array, " bound"]  # state[0] at the end of that step, before any event there


def state_size(events: int) -> int:
    """Room for the events, and for one more, which gives the posterior mean."""
    return -(-(events + 2) // BLOCK) * BLOCK


def forward(side: Side, c: Array, bounds: Array, size: int) -> Walk:
    passed, log_g = side.passed_at(bounds), jnp.log(side.g_at(bounds))

    def step(state: Array, at: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        low, high, events, behind, log_g = at
        state = _shift(state, events)

        def cross(length: int) -> tuple[Array, Array]:
            w, tilt = exp_series(_first_order(side, c, low, high, length)), _tilt(log_g, length)
            return _pad(log_correlate(w, state[:length] + tilt) - tilt, size, -jnp.inf), _pad(w, size, 0.0)

        after, w = _by_length(cross, lambda: (state, jnp.zeros(size)), high > low, behind, size)
        return after, (state, w, after[0])

    steps = (bounds, jnp.append(bounds[1:], bounds[-1]), jnp.diff(passed, prepend=0), passed, log_g)
    return Walk(
        side, c, bounds, passed, log_g, *lax.scan(step, jnp.full(size, -jnp.inf).at[0].set(0.0), steps)[1]
    )


def inside_steps(walk: Walk, nodes: Float[Array, "step node"], wanted: Array) -> Float[Array, "step node"]:
    """The side's log factor for a turning point at each node; -inf in the steps that are not wanted."""

    def step(at: tuple[Array, ...]) -> Array:
        s, points, want = at

        def close(length: int) -> Array:
            tilted = walk.state[s, :length] + _tilt(walk.log_g[s], length)
            w = exp_series(_first_order(walk.side, walk.c, walk.bounds[s], points[:, None], length))
            return jnp.log(w @ jnp.exp(tilted - tilted.max())) + tilted.max()

        return _by_length(
            close, lambda: jnp.full(points.size, -jnp.inf), want, walk.passed[s], walk.state.shape[1]
        )

    return lax.map(step, (jnp.arange(wanted.size), nodes, wanted))


def mean_hazard(walk: Walk, point_seed: Array, nodes: Array | None, node_seed: Array | None) -> Array:
    """This side's part of the posterior mean hazard at each boundary, by the transposed walk.

    A seed is the log of all that multiplies this side's factor, over the evidence, for a turning point at a
    boundary or at a node.
    """
    size = walk.state.shape[1]

    def step(after: Array, s: Array) -> tuple[Array, Array]:
        def cross(length: int) -> Array:
            tilt = _tilt(walk.log_g[s], length)
            tilted = jnp.where(jnp.arange(length) <= walk.passed[s] + 1, after[:length] - tilt, -jnp.inf)
            before = log_correlate(walk.weights[s, :length], tilted[::-1])[::-1]
            if nodes is not None and node_seed is not None:
                seed, top = node_seed[s], node_seed[s].max()

                def seeded() -> Array:
                    w = exp_series(_first_order(walk.side, walk.c, walk.bounds[s], nodes[s][:, None], length))
                    return jnp.logaddexp(before, jnp.log(jnp.exp(seed - top) @ w) + top)

                before = lax.cond(top > -jnp.inf, seeded, lambda: before)
            return _pad(before + tilt, size, -jnp.inf)

        live = after.max() if node_seed is None else jnp.maximum(after.max(), node_seed[s].max())
        active = (walk.weights[s, 0] > 0) & (live > -jnp.inf)
        before = _by_length(cross, lambda: after, active, walk.passed[s], size)
        before = before.at[0].set(jnp.logaddexp(before[0], point_seed[s]))
        events = walk.passed[s] - jnp.where(s > 0, walk.passed[s - 1], 0)
        return _shift(before, -events), jnp.exp(log_sum_exp(walk.state[s, :-1] + before[1:]))

    return lax.scan(step, jnp.full(size, -jnp.inf), jnp.arange(walk.bounds.size), reverse=True)[1]


def draw_blocks(key: Array, walk: Walk, theta: Array, room: int) -> tuple[Blocks, Array]:
    """Sample backwards from the turning point: the atoms that hold events, and whether ``room`` sufficed.

    With a fixed number of events taken, the state can only grow from step to step, and its ratio between two
    steps is the chance of no atom in between. So one bisection finds the next step with atoms.
    """
    size, side = walk.state.shape[1], walk.side
    m = jnp.arange(size)
    last = jnp.maximum(jnp.searchsorted(walk.bounds, theta) - 1, 0)
    last_weights = exp_series(_first_order(side, walk.c, walk.bounds[last], theta, size))

    def along(s: Array, taken: Array) -> Array:
        return jnp.where(walk.passed[s] >= taken, walk.state[s, walk.passed[s] - taken], -jnp.inf)

    def next_atom(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        count, s, taken, pending, blocks = loop
        u = jax.random.uniform(jax.random.fold_in(key, count), (3,))
        level = along(s, taken) + jnp.log1p(-u[0]) - 1e-13 * jnp.abs(along(s, taken))
        found = bisect_index(lambda i: along(i, taken) >= level, s, walk.bounds.size) - 1
        s = jnp.where(pending > 0, s, jnp.maximum(found, 0))
        w = jnp.where(s == last, last_weights, walk.weights[s])
        # How many events the step's atoms take in all, then the size-biased first of those atoms.
        tilted = _shift(walk.state[s] + _tilt(walk.log_g[s], size), taken - walk.passed[s])
        tilted = jnp.where(m > 0, tilted, -jnp.inf)
        pending = jnp.where(pending > 0, pending, choose(u[1], w * jnp.exp(tilted - tilted.max())))
        low, high = walk.bounds[s], jnp.minimum(walk.bounds[s + 1], theta)
        rest = jnp.where(m <= pending, w[jnp.maximum(pending - m, 0)], 0.0)
        own = jnp.clip(choose(u[2], m * _first_order(side, walk.c, low, high, size) * rest), 1, taken)
        blocks = Blocks(*(a.at[count].set(v) for a, v in zip(blocks, (low, high, own), strict=True)))
        return count + 1, s, taken - own, pending - own, blocks

    # How many events are taken inside the turning point's own step; possibly none.
    taken, first_key = walk.passed[last], jax.random.fold_in(key, room)
    opening = choose_log(
        jax.random.uniform(first_key), jnp.log(last_weights) + walk.state[last] + _tilt(walk.log_g[last], size)
    )
    edge = jnp.full(room, walk.bounds[0])
    start = (jnp.int64(0), last, taken, opening, Blocks(edge, edge, jnp.zeros(room, int)))
    _, _, taken, _, blocks = lax.while_loop(lambda loop: (loop[2] > 0) & (loop[0] < room), next_atom, start)
    return blocks, taken <= 0


def _first_order(side: Side, c: Array, low: Array, high: Array, length: int) -> Array:
    """C_m, times G(low)^m."""
    m = np.arange(length)
    return power_integrals(side, low, high, np.maximum(m, 1.0)) * (
        c * np.where(m > 0, 1 / np.maximum(m, 1), 0.0)
    )


def _tilt(log_g: Array, length: int) -> Array:
    """What turns the state into log(A[k] / G^k)."""
    return log_factorials(length) - np.arange(length) * log_g


def _shift(state: Array, by: Array) -> Array:
    empty = jnp.full(state.size, -jnp.inf)
    return lax.dynamic_slice_in_dim(jnp.concatenate([empty, state, empty]), state.size - by, state.size)


def _pad(values: Array, size: int, fill: float) -> Array:
    return jnp.pad(values, (0, size - values.size), constant_values=fill)


def _by_length(
    work: Callable[[int], Any], idle: Callable[[], Any], active: Array, passed: Array, size: int
) -> Any:
    """Run ``work`` on the shortest prefix that holds the state, or ``idle`` if there is nothing to do."""
    stages = min(4, -(-size // 640))
    lengths = [-(-size * stage // (stages * 4 * BLOCK)) * 4 * BLOCK for stage in range(1, stages)] + [size]
    stage = jnp.minimum(jnp.sum(np.array(lengths) < passed + 2), stages - 1)
    return lax.switch(jnp.where(active, stage + 1, 0), [idle, *(partial(work, length) for length in lengths)])
