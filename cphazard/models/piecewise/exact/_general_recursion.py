"""Sums over every placing of the changes, for ordered rates or any prior, in time linear in the nodes.

The state is the log weight of all histories by their number of changes and their present rate. See docs/methods.md.
Draws go back through the checkpoints together, and walk each stretch again where one of them has a change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ....kernels._batches import map_in_batches
from ....kernels._select import choose_log
from ....kernels._special import log_add, log_sum_exp
from ...changepoint._places import Setup
from ._nodes import Nodes, own_share
from ._rates import log_preceding, preceding
from ._recursion_input import MOST_CHECKPOINTS, Course
from ._segments import whole_totals


class Walk(NamedTuple):
    carried: Float[Array, "count rate"]
    kept: Float[Array, "checkpoint count rate"]


class Trace(NamedTuple):
    changes: Int[Array, " draw"]  # those that are still to be placed
    rate: Int[Array, " draw"]  # after the last of them
    chosen: Int[Array, "draw change"]


class _Block(NamedTuple):
    nodes: Nodes  # the node before the block comes first
    carried: Float[Array, "count rate"]
    entered: Float[Array, "count node rate"]  # all up to and with a change on the node
    present: Float[Array, "count node rate"]  # all that a further change on the node can follow


def _size(course: Course) -> int:
    return 64 * -(-course.room // (64 * MOST_CHECKPOINTS))


def _turns(course: Course) -> Array:
    return -(-course.line.size // _size(course))


def start(setup: Setup, course: Course) -> tuple[Walk, Array]:
    """The walk at time 0, and the number of its turns."""
    assert course.rule is not None
    carried = jnp.full((setup.spec.segments, course.rule.log_rate.size), -jnp.inf).at[0].set(course.rule.log_weight[0])
    return Walk(carried, jnp.tile(carried[None], (-(-course.room // _size(course)) + 1, 1, 1))), _turns(course)


def _through(number: Array, carried: Array, setup: Setup, course: Course) -> _Block:
    rule = course.rule
    size = _size(course)
    segments = setup.spec.segments
    own = own_share(setup)
    assert rule is not None
    nodes = course.line.nodes(number * size + np.arange(-1, size))
    steps = rule.log_likelihood(jnp.diff(nodes.events), jnp.diff(nodes.exposure))
    log_weight = jnp.broadcast_to(nodes.log_weight[:, 1:], (segments - 1, size))

    def node(state: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        return log_add(state + at[0], at[1]), state + at[0]

    def change(present: Array, at: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        carried, log_weight, log_prior = at
        entered = preceding(present, setup.spec.sign) + log_weight[:, None] + log_prior[None]
        carried, before = lax.scan(node, carried, (steps, entered))
        present = log_add(before, entered + np.log(own)) if own else before
        return present, (carried, entered, present)

    seen = nodes.events[1:] - nodes.events[0], nodes.exposure[1:] - nodes.exposure[0]
    unchanged = carried[:1] + rule.log_likelihood(*seen)
    later = lax.scan(change, unchanged, (carried[1:], log_weight, rule.log_prior(np.arange(1, segments))))[1]
    first = unchanged[-1], jnp.full_like(unchanged, -jnp.inf), unchanged
    return _Block(nodes, *(jnp.concatenate([a[None], b]) for a, b in zip(first, later, strict=True)))


def turn(number: Array, walk: Walk, setup: Setup, course: Course) -> Walk:
    carried = _through(number, walk.carried, setup, course).carried
    return Walk(carried, walk.kept.at[number + 1].set(carried))


def _final(walk: Walk, setup: Setup, course: Course) -> Float[Array, "count rate"]:
    assert course.rule is not None
    events, exposure = whole_totals(setup)
    last = course.line.nodes(course.line.size[None] - 1)
    return walk.carried + course.rule.log_likelihood(events - last.events, exposure - last.exposure)


def log_totals(walk: Walk, setup: Setup, course: Course) -> Float[Array, " change"]:
    """The whole sum for 1, 2, ... changes."""
    return log_sum_exp(_final(walk, setup, course))[1:]


def start_trace(key: Array, changes: Array, walk: Walk, setup: Setup, course: Course) -> tuple[Trace, Array]:
    final = _final(walk, setup, course)
    u = jax.random.uniform(jax.random.fold_in(key, 0), changes.shape)
    rate = map_in_batches(lambda u, count: choose_log(u, final[count]), (u, changes), 256)
    return Trace(changes, rate, jnp.zeros((changes.size, setup.spec.tau.count), int)), _turns(course)


def trace_turn(number: Array, trace: Trace, key: Array, walk: Walk, setup: Setup, course: Course) -> Trace:
    rule = course.rule
    size = _size(course)
    count = trace.changes.size
    assert rule is not None
    stay_key, move_key = jax.random.split(jax.random.fold_in(key, number + 1))
    number = _turns(course) - 1 - number
    ends = course.line.nodes(number * size + np.array([-1, size - 1]))
    staying = walk.kept[number] + rule.log_likelihood(jnp.diff(ends.events), jnp.diff(ends.exposure))
    log_chance = (staying - walk.kept[number + 1])[trace.changes, trace.rate]
    moving = (trace.changes > 0) & (jnp.log1p(-jax.random.uniform(stay_key, (count,))) > log_chance)

    def visit() -> Trace:
        block = _through(number, walk.kept[number], setup, course)

        def some(state: tuple[Trace, Bool[Array, " draw"]]) -> tuple[Trace, Array]:
            trace, waiting = state
            which = jnp.nonzero(waiting, size=max(32, count // 128), fill_value=count)[0]

            def one(i: Array) -> Trace:
                own = Trace(jnp.where(i < count, trace.changes[i], 0), trace.rate[i], trace.chosen[i])
                return _inside(jax.random.fold_in(move_key, i), own, number, block, walk, setup, course)

            trace = jax.tree.map(lambda old, new: old.at[which].set(new, mode="drop"), trace, jax.vmap(one)(which))
            return trace, waiting.at[which].set(False, mode="drop")

        return lax.while_loop(lambda state: state[1].any(), some, (trace, moving))[0]

    return lax.cond(moving.any(), visit, lambda: trace)


def _inside(key: Array, draw: Trace, number: Array, block: _Block, walk: Walk, setup: Setup, course: Course) -> Trace:
    """One draw's changes in a block that holds at least one of them. Place 0 stands for none."""
    rule = course.rule
    size = _size(course)
    nodes = block.nodes
    assert rule is not None
    u = jax.random.uniform(key, (setup.spec.segments, 2))
    place = np.arange(size + 1)

    def earlier(state: tuple[Trace, Array]) -> tuple[Trace, Array]:
        (k, rate, chosen), limit = state
        end = jnp.minimum(limit, size)
        own = rule._replace(log_rate=rule.log_rate[rate][None])
        options = block.entered[k, :, rate] + jnp.log(jnp.where(place == limit, own_share(setup), place < limit))[1:]
        options = jnp.append(
            jnp.where((limit > size) & (options.max() > -jnp.inf), -jnp.inf, walk.kept[number, k, rate]), options
        )
        options += own.log_likelihood(nodes.events[end] - nodes.events, nodes.exposure[end] - nodes.exposure)[:, 0]
        found = choose_log(u[k, 0], options)
        before = choose_log(u[k, 1], log_preceding(block.present[k - 1, found - 1], rate, setup.spec.sign))
        moved = Trace(k - 1, before, chosen.at[k - 1].set(number * size + found - 1))
        return jax.tree.map(lambda new, old: jnp.where(found > 0, new, old), moved, state[0]), found

    return lax.while_loop(lambda state: (state[0].changes > 0) & (state[1] > 0), earlier, (draw, jnp.int64(size + 1)))[
        0
    ]
