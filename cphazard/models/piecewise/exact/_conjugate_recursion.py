"""Sums over every placing of several changes under gamma priors, in time linear in the nodes. See docs/methods.md.

The nodes are taken in blocks. A segment that starts and ends in one block, and the first and the last, have their
closed form. Any other is carried from block to block by its rate, which makes the work two matrix products. Without a
rule for the rates it has its closed form too, and the time is quadratic.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ....kernels._bisect import bisect_index
from ....kernels._select import choose_log
from ....kernels._special import log_add, log_matmul, log_sum_exp
from ...changepoint._places import Setup
from ._nodes import Nodes, own_share
from ._recursion_input import MOST_CHECKPOINTS, Course
from ._segments import least_of, log_segment, segment_prior, whole_totals

BATCH = 128  # draws


class Walk(NamedTuple):
    carried: Float[Array, "inner rate"]  # all that lies before the next block, by the segment that is open there
    kept: Float[Array, "checkpoint inner rate"]  # the same at each checkpoint
    placed: Float[Array, "change node"]  # all up to and with the change on the node
    closed: Float[Array, "checkpoint change"]  # the whole sum, by the last change and the checkpoint before it


class Trace(NamedTuple):
    changes: Int[Array, " draw"]
    order: Int[Array, " draw"]  # draws with the same number of changes share a batch, so that none waits
    chosen: Int[Array, "draw change"]


def _block(course: Course) -> int:
    return 128 if course.rule is not None and course.rule.log_rate.size > 768 else 64


def _spacing(setup: Setup, course: Course) -> int:
    """The nodes from one checkpoint to the next."""
    blocks = -(-course.room // _block(course))
    all_pairs = course.rule is None and setup.spec.tau.count > 1
    return _block(course) * (blocks if all_pairs else -(-blocks // MOST_CHECKPOINTS))


def start(setup: Setup, course: Course) -> tuple[Walk, Array]:
    """The walk at time 0, and the number of its turns."""
    changes = setup.spec.tau.count
    rates = 0 if course.rule is None else course.rule.log_rate.size
    checkpoints = -(-course.room // _spacing(setup, course))
    shapes = (changes - 1, rates), (checkpoints + 1, changes - 1, rates)
    shapes += (changes, checkpoints * _spacing(setup, course)), (checkpoints, changes)  # type: ignore[assignment]
    return Walk(*(jnp.full(shape, -jnp.inf) for shape in shapes)), -(-course.line.size // _block(course))


def turn(number: Array, walk: Walk, setup: Setup, course: Course) -> Walk:
    size = _block(course)
    changes = setup.spec.tau.count
    rule = course.rule
    least = least_of(setup)
    prior = segment_prior(setup, course.factor)
    first = number * size
    here = course.line.nodes(first + np.arange(size))
    inner = np.arange(1, changes)

    def between(earlier: Nodes) -> Float[Array, "inner node earlier"]:
        seen = here.events[:, None] - earlier.events[None], here.exposure[:, None] - earlier.exposure[None]
        return log_segment(prior.pick(inner, 2), *seen, least)

    def from_block(block: Array, total: Array) -> Array:
        placed = lax.dynamic_slice(walk.placed, (0, block * size), (changes - 1, size))
        return log_add(total, log_sum_exp(placed[:, None] + between(course.line.nodes(block * size + np.arange(size)))))

    log_weight = jnp.broadcast_to(here.log_weight, (changes, size))
    carried = walk.carried
    placed = (log_segment(prior.pick(0), here.events, here.exposure, least) + log_weight[0])[None]
    if changes > 1:
        if rule is None:
            far = lax.fori_loop(0, number, from_block, jnp.full((changes - 1, size), -jnp.inf))
        else:
            origin = course.line.nodes(first[None] - 1)
            since = rule.log_likelihood(here.events - origin.events, here.exposure - origin.exposure)
            far = log_matmul(carried, since)
        with np.errstate(divide="ignore"):
            near = between(here) + np.log(np.tri(size, k=-1) + own_share(setup) * np.eye(size))[None]

        def change(before: Array, at: tuple[Any, ...]) -> tuple[Array, Array]:
            k, far, log_weight = at
            own = near[0] if len(near) == 1 else near[k]
            return (log_add(far, log_sum_exp(own + before[None])) + log_weight,) * 2

        placed = jnp.concatenate([placed, lax.scan(change, placed[0], (inner - 1, far, log_weight[1:]))[1]])
        if rule is not None:
            rest = rule.log_likelihood(here.events[-1] - here.events, here.exposure[-1] - here.exposure)
            scale = lax.stop_gradient(rest.max(axis=1))
            entered = log_matmul(placed[:-1] + scale[None], (rest - scale[:, None]).T) + rule.log_prior(inner)
            carried = log_add(carried + since[-1:], entered)

    events, exposure = whole_totals(setup)
    last = log_segment(prior.pick(np.arange(1, changes + 1), 1), events - here.events, exposure - here.exposure, least)
    checkpoint = first // _spacing(setup, course)
    return Walk(
        carried,
        walk.kept.at[checkpoint + 1].set(carried),
        lax.dynamic_update_slice(walk.placed, placed, (0, first)),
        walk.closed.at[checkpoint].set(log_add(walk.closed[checkpoint], log_sum_exp(placed + last))),
    )


def log_totals(walk: Walk, setup: Setup, course: Course) -> Float[Array, " change"]:
    """The whole sum for 1, 2, ... changes."""
    return log_sum_exp(walk.closed, axis=0)


def start_trace(key: Array, changes: Array, walk: Walk, setup: Setup, course: Course) -> tuple[Trace, Array]:
    trace = Trace(changes, jnp.argsort(-changes), jnp.zeros((changes.size, setup.spec.tau.count), int))
    return trace, -(-jnp.sum(changes > 0) // BATCH)


def trace_turn(number: Array, trace: Trace, key: Array, walk: Walk, setup: Setup, course: Course) -> Trace:
    which = lax.dynamic_slice_in_dim(trace.order, number * BATCH, BATCH)
    chosen = jax.vmap(lambda i: _backward(jax.random.fold_in(key, i), trace.changes[i], walk, setup, course))(which)
    return trace._replace(chosen=trace.chosen.at[which].set(chosen))


class _Placing(NamedTuple):
    """A backward draw so far. Changes up to ``change`` remain, and lie no later than the node ``limit``."""

    change: Array
    limit: Array
    checkpoint: Array
    events: Array  # D and E at that node
    exposure: Array
    chosen: Array


def _backward(key: Array, count: Array, walk: Walk, setup: Setup, course: Course) -> Array:
    """The node of each change. One costs the nodes between two checkpoints, and the rates."""
    line = course.line
    rule = course.rule
    spacing = _spacing(setup, course)
    changes = setup.spec.tau.count
    prior = segment_prior(setup, course.factor)
    u = jax.random.uniform(key, (changes + 1, 4))

    def after(checkpoint: Array, k: Array) -> tuple[Array, Nodes, Array]:
        index = checkpoint * spacing + np.arange(spacing)
        return index, line.nodes(index), lax.dynamic_slice(walk.placed, (k, index[0]), (1, spacing))[0]

    def place(state: _Placing) -> _Placing:
        k, limit, checkpoint, d, e, chosen = state
        index, near, placed = after(checkpoint, k)
        placed += log_segment(prior.pick(k + 1), d - near.events, e - near.exposure, least_of(setup))
        placed += jnp.log(jnp.where(index == limit, own_share(setup), index < limit))
        node = index[0] + choose_log(u[k, 0], placed)
        if rule is not None:
            inner = jnp.minimum(k, changes - 2)

            def since(checkpoint: Array) -> tuple[Array, Array]:
                origin = line.nodes(checkpoint[None] * spacing - 1)
                return d - origin.events[0], e - origin.exposure[0]

            by_rate = walk.kept[checkpoint, inner] + rule.log_likelihood(*since(checkpoint))
            rate = choose_log(u[k, 1], by_rate)
            own = rule._replace(log_rate=rule.log_rate[rate][None])

            def passed(checkpoint: Array) -> Array:
                """What reaches the node at this rate can only grow with the checkpoint that it starts before."""
                reaching = walk.kept[checkpoint, inner, rate] + own.log_likelihood(*since(checkpoint))[0]
                return reaching >= by_rate[rate] + jnp.log1p(-u[k, 2])

            index, far, earlier = after(jnp.maximum(bisect_index(passed, checkpoint, len(walk.kept)) - 1, 0), k)
            earlier += own.log_likelihood(d - far.events, e - far.exposure)[:, 0]
            odds = log_sum_exp(by_rate) - log_sum_exp(placed)
            distant = (k < count - 1) & (u[k, 3] < jax.nn.sigmoid(odds)) & (earlier.max() > -jnp.inf)
            node = jnp.where(distant, index[0] + choose_log(u[k, 0], earlier), node)
        found = line.nodes(node[None])
        return _Placing(k - 1, node, node // spacing, found.events[0], found.exposure[0], chosen.at[k].set(node))

    last = choose_log(u[-1, 0], walk.closed[:, count - 1])
    first = _Placing(count - 1, jnp.int64(walk.placed.shape[1]), last, *whole_totals(setup), jnp.zeros(changes, int))
    return lax.while_loop(lambda state: state.change >= 0, place, first).chosen
