"""The exact sum over S-paths along one side, for every turning point at once. See docs/bathtub.md.

A[k] is the weight of all histories in which k of the events passed are still waiting for an atom. In one step an atom
takes m of them with weight C_m, which is c / m times the integral of G^-m over the step. All the step's atoms together
take m with weight W_m, the coefficient of z^m in exp(sum of C_m z^m).

The state is log(A[k] / k!), so that an event is a plain shift. The Laplace functional is left out; it is a known
factor. Steps run between boundaries that include every event, and a step with few events behind it works on a short
prefix of the state.

Axes: ``bound`` is a boundary, in the side's own order; ``k`` and ``m`` are those numbers of events.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ....data._depth import by_depth, is_shallow
from ....data._risk import count_below
from ....kernels._batches import map_in_batches
from ....kernels._bisect import bisect_index
from ....kernels._select import choose
from ....kernels._special import log_factorials, log_or_nothing
from ....runtime._stages import Fixed, Stages
from .._process import Blocks, Side, power_integrals
from ._series import BLOCK, exp_series, log_correlate


class SidePass(NamedTuple):
    """The forward pass along one side: its route, and its tables."""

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
    """What a forward pass runs on: the first fields of a ``SidePass``."""

    side: Side
    c: Array
    bounds: Array
    passed: Array
    log_g: Array


def forward(stages: Stages, sides: Side, c: Array, bounds: Array, events: int) -> list[SidePass]:
    """The forward pass of the left and of the right side. ``bounds`` are in the order of time."""

    def run_side(stages: Stages, route: Route) -> SidePass:
        start = stages.call(_first_tables, route, Fixed(events))
        if sides.reversible:
            return SidePass(*route, *_tables_by_scan(start[0], route))
        return SidePass(*route, *stages.loop("summing over the paths", _step, bounds.size, start, route)[1:])

    return stages.each("summing over the paths", run_side, stages.call(_routes, sides, c, bounds))


def _routes(sides: Side, c: Array, bounds: Array) -> list[Route]:
    both = jax.vmap(
        lambda side, side_bounds: Route(
            side, c, side_bounds, side.passed_at(side_bounds), jnp.log(side.g_at(side_bounds))
        )
    )
    routes = both(sides, jnp.stack([bounds, -bounds[::-1]]))
    return [jax.tree.map(lambda values, index=index: values[index], routes) for index in (0, 1)]


def _first_tables(route: Route, events: Fixed) -> tuple[Array, ...]:
    """The first state, and the tables. They are empty, but W does not depend on the state and may be known at once."""
    size = state_size(events.value)
    table = jnp.zeros((route.bounds.size, size))

    def weights_of(low: Array, high: Array) -> Array:
        return jnp.where(high > low, exp_series(_first_order(route.side, route.c, low, high, size)), 0.0)

    weights = table
    if is_shallow():
        weights = map_in_batches(weights_of, (route.bounds, jnp.append(route.bounds[1:], route.bounds[-1])), 128)
    return jnp.full(size, -jnp.inf).at[0].set(0.0), table, weights, table[:, 0]


def stacked(passes: list[SidePass]) -> Route:
    """Both routes on a first axis. The tables stay apart, because a copy of them costs about as much as the pass."""
    return jax.tree.map(
        lambda *fields: jnp.stack(fields), *(Route._make(side_pass[: len(Route._fields)]) for side_pass in passes)
    )


def _step(step: Array, so_far: tuple[Array, ...], route: Route) -> tuple[Array, ...]:
    """The state and the tables after one more step."""
    state, states, weights, closing = so_far
    if is_shallow():
        after, state, _ = _crossed(step, state, route, weights[step])
    else:
        after, state, step_weights = _crossed(step, state, route)
        weights = weights.at[step].set(step_weights)
    return after, states.at[step].set(state), weights, closing.at[step].set(after[0])


def _tables_by_scan(state: Array, route: Route) -> tuple[Array, ...]:
    """The same tables, in a form that reverse mode can pass. The way back computes each step again."""

    @jax.checkpoint
    def one_step(state: Array, step: Array) -> tuple[Array, tuple[Array, ...]]:
        after, state, step_weights = _crossed(step, state, route)
        return after, (state, step_weights, after[0])

    return lax.scan(one_step, state, jnp.arange(route.bounds.size))[1]


def _crossed(step: Array, state: Array, route: Route, known: Array | None = None) -> tuple[Array, Array, Array]:
    """From the state before a step's boundary: the state at its end, that after its events, and its W, unless known."""
    size = state.size
    behind = route.passed[step]
    low = route.bounds[step]
    high = route.bounds[jnp.minimum(step + 1, route.bounds.size - 1)]
    state = _shift(state, behind - jnp.where(step > 0, route.passed[step - 1], 0))
    log_scale = log_tilt(route.log_g[step], size)

    def cross(length: int) -> tuple[Array, Array]:
        step_weights = exp_series(_first_order(route.side, route.c, low, high, length)) if known is None else known
        after = log_correlate(step_weights, (state + log_scale)[:length]) - log_scale[:length]
        return jnp.pad(after, (0, size - length)), jnp.pad(step_weights, (0, size - length))

    after, step_weights = lax.cond(
        high > low, lambda: _by_length(cross, behind, size), lambda: (state, jnp.zeros(size))
    )
    return jnp.where(jnp.arange(size) <= behind, after, -jnp.inf), state, step_weights


def inside_step(route: Route, state: Array, step: Array, nodes: Float[Array, " node"]) -> tuple[Array, Array]:
    """The log factor of a turning point at each node inside a step, and each one's W.

    ``state`` is that at the start of the step.
    """
    size = state.size

    def close(length: int) -> tuple[Array, Array]:
        tilted = state[:length] + log_tilt(route.log_g[step], length)
        step_weights = exp_series(_first_order(route.side, route.c, route.bounds[step], nodes[:, None], length))
        scale = lax.stop_gradient(tilted.max())
        log_factors = log_or_nothing(step_weights @ jnp.exp(tilted - scale)) + scale
        return log_factors, jnp.pad(step_weights, ((0, 0), (0, size - length)))

    return _by_length(close, route.passed[step], size)


def mean_hazard(stages: Stages, passes: list[SidePass], seed: Callable[..., Array], given: Any) -> list[Array]:
    """Each side's part of the posterior mean hazard at each of its boundaries, by the backward pass.

    ``seed(given, side_pass, side, step)`` is the log of what turning points in that step add to the posterior
    probability, for each unit of A[k] / G^k at its start.
    """
    steps, size = passes[0].state.shape

    def run_back(stages: Stages, side_and_pass: tuple[Any, SidePass]) -> Array:
        start: Any = np.full(size, -np.inf), np.zeros(steps)
        return stages.loop("the mean hazard", _step_back, steps, start, *side_and_pass, Fixed(seed), given)[1]

    return stages.each("the mean hazard", run_back, list(zip(np.arange(2), passes, strict=True)))


def _step_back(
    turn: Array, so_far: Any, side: Array, side_pass: SidePass, seed: Fixed, given: Any
) -> tuple[Array, Array]:
    """The backward weights and the mean after one more step, counted from the last."""
    after, mean = so_far
    size = side_pass.state.shape[1]
    step = len(side_pass.state) - 1 - turn
    log_scale = log_tilt(side_pass.log_g[step], size)
    tilted = jnp.where(jnp.arange(size) <= side_pass.passed[step] + 1, after - log_scale, -jnp.inf)
    active = (side_pass.weights[step, 0] > 0) & (tilted.max() > -jnp.inf)
    tilted = lax.cond(active, lambda: log_correlate(side_pass.weights[step], tilted[::-1])[::-1], lambda: tilted)
    before = jnp.logaddexp(tilted, seed.value(given, side_pass, side, step)) + log_scale
    events = side_pass.passed[step] - jnp.where(step > 0, side_pass.passed[step - 1], 0)
    return _shift(before, -events), mean.at[step].set(jnp.exp(side_pass.state[step, :-1] + before[1:]).sum())


def draw_blocks(key: Array, side_pass: SidePass, tau: Array, room: int) -> tuple[Blocks, Array]:
    """One side's atoms, sampled backwards from a turning point at which no event waits; and whether they fit."""
    last = jnp.maximum(count_below(side_pass.bounds, tau) - 1, 0)
    weights = exp_series(
        _first_order(side_pass.side, side_pass.c, side_pass.bounds[last], tau, side_pass.state.shape[1])
    )
    return draw_taken(key, side_pass, last, side_pass.passed[last], room, (tau, weights))


def draw_taken(
    key: Array,
    side_pass: SidePass,
    last: Array,
    taken: Array,
    room: int,
    partial_step: tuple[Array, Array] | None = None,
) -> tuple[Blocks, Array]:
    """The atoms that take so many events up to boundary ``last``, or up to a point in the step after it, with its W.

    With a fixed number of events taken, the state can only grow from step to step, and its ratio between two
    steps is the chance of no atom in between. So one bisection finds the next step with atoms.
    """
    size = side_pass.state.shape[1]
    side = side_pass.side
    k = jnp.arange(size)
    tau = jnp.inf if partial_step is None else partial_step[0]

    def log_state_at(step: Array, taken: Array) -> Array:
        return jnp.where(
            side_pass.passed[step] >= taken, side_pass.state[step, side_pass.passed[step] - taken], -jnp.inf
        )

    def next_atom(state: _Backward) -> _Backward:
        turn, used, step, taken, pending, blocks = state
        u_step, u_total, u_split, u_alone = jax.random.uniform(jax.random.fold_in(key, turn), (4,))
        level = log_state_at(step, taken) + jnp.log1p(-u_step) - 1e-13 * jnp.abs(log_state_at(step, taken))
        found = bisect_index(lambda earlier: log_state_at(earlier, taken) >= level, step, side_pass.bounds.size) - 1
        step = jnp.where((pending > 0) | (turn == 0), step, jnp.maximum(found, 0))
        low = side_pass.bounds[step]
        high = jnp.minimum(side_pass.bounds[step + 1], tau)

        step_weights = (
            side_pass.weights[step]
            if partial_step is None
            else jnp.where(step == last, partial_step[1], side_pass.weights[step])
        )

        # How many events the step's atoms take in all. Only the turning point's own step may take none.
        spare = side_pass.passed[step] - taken
        tilted = jnp.where(
            k - spare >= jnp.minimum(turn, 1), side_pass.state[step] + log_tilt(side_pass.log_g[step], size), -jnp.inf
        )
        weight = lax.dynamic_slice_in_dim(jnp.pad(step_weights, (size, 0)), size - spare, size)
        total = choose(u_total, weight * jnp.exp(tilted - tilted.max())) - spare
        pending = jnp.where(pending > 0, pending, jnp.maximum(total, 0))

        # Then the size-biased first of those atoms. Nearly always it is the only one, and the loop is skipped.
        def split(flag: Array) -> Array:
            # The flag is -1 here. Using it keeps the compiler from hoisting this work out of the loop.
            first = _first_order(side, side_pass.c, low, high + jnp.minimum(flag + 1, 0), size)
            rest = jnp.where(k < pending, step_weights[jnp.maximum(pending - k, jnp.minimum(flag + 1, 0))], 0.0)
            return jnp.clip(choose(u_split, k * first * rest), 1, pending - 1)

        alone = u_alone * step_weights[pending] * pending <= side_pass.c * power_integrals(
            side, low, high, pending + 0.0
        )
        atom_size = lax.while_loop(
            lambda atom_size: atom_size < 0, split, jnp.where(alone | (pending < 2), pending, -1)
        )
        blocks = Blocks(
            *(field.at[used].set(value) for field, value in zip(blocks, (low, high, atom_size), strict=True))
        )
        return _Backward(turn + 1, used + (atom_size > 0), step, taken - atom_size, pending - atom_size, blocks)

    edge = jnp.full(room, side_pass.bounds[0])
    zero = jnp.int64(0)
    start = _Backward(zero + (partial_step is None), zero, last, taken, zero, Blocks(edge, edge, jnp.zeros(room, int)))
    end = lax.while_loop(lambda state: (state.taken > 0) & (state.used < room) & (state.turn <= room), next_atom, start)
    return end.blocks, end.taken <= 0


def _first_order(side: Side, c: Array, low: Array, high: Array, length: int) -> Array:
    """C_m times G(low)^m, for each m below ``length``."""
    m = np.arange(length).reshape((1,) * (jnp.ndim(high) - 1) + (length,))
    return power_integrals(side, low, high, np.maximum(m, 1.0)) * (c * np.where(m > 0, 1 / np.maximum(m, 1), 0.0))


def log_tilt(log_g: Array, length: int) -> Array:
    """What turns the state into log(A[k] / G^k)."""
    return log_factorials(length) - np.arange(length) * log_g


def _shift(state: Array, by: Array) -> Array:
    """The state after ``by`` more events."""
    empty = jnp.full(state.size, -jnp.inf)
    return lax.dynamic_slice_in_dim(jnp.concatenate([empty, state, empty]), state.size - by, state.size)


def _by_length(work: Callable[[int], Any], passed: Array, size: int) -> Any:
    """``work`` done on the shortest of a few prefixes that holds the state."""
    stages = min(by_depth(2, 1), -(-size // 768))
    lengths = [-(-size * stage // (stages * 128)) * 128 for stage in range(1, stages)] + [size]
    stage = jnp.minimum(jnp.sum(np.array(lengths) < passed + 2), stages - 1)
    return lax.switch(stage, [partial(work, length) for length in lengths])
