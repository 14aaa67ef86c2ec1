"""The forward recursion over every placing of several changes under gamma priors, and backward sampling from it.

With w(i) the prior weight of node i, and s(j, i) the evidence of a segment from node j to node i, the sum up to change
k at node i is F(k, i) = w(i) sum over j < i of F(k - 1, j) s(j, i). See Fearnhead (2006), "Exact and efficient Bayesian
inference for multiple changepoint problems", and docs/methods.md.

The nodes are taken in blocks. A segment that starts and ends in one block has its closed form, and so do the first and
the last. Any other is carried from block to block by its rate, which makes the work two matrix products and the time
linear in the nodes. Without a rule for the rates it has its closed form too, and the time is quadratic.

Axes: ``node`` is a time of the quadrature, ``change`` a change point, ``inner`` a segment between two changes, ``rate``
a node of the rule for the rates, and ``checkpoint`` a node at which the state is kept for the draws.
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
from ...changepoint._change_points import Setup
from ._nodes import Nodes, same_node_share_of
from ._recursion_input import MOST_CHECKPOINTS, RecursionInput
from ._segments import exposure_needed, log_segment, segment_prior, whole_totals

BATCH = 128  # draws


class ForwardSums(NamedTuple):
    """The state of the recursion. Every entry is the log of a sum over placings."""

    carried: Float[Array, "inner rate"]  # all that lies before the next block, by the segment that is open there
    kept: Float[Array, "checkpoint inner rate"]  # the same at each checkpoint
    placed: Float[Array, "change node"]  # all up to and with the change on the node
    closed: Float[Array, "checkpoint change"]  # the whole sum, by the last change and the checkpoint before it


class BackwardDraws(NamedTuple):
    """The state of backward sampling: each draw's number of changes, and the nodes chosen for them."""

    changes: Int[Array, " draw"]
    order: Int[Array, " draw"]  # draws with the same number of changes share a batch, so that none waits
    chosen: Int[Array, "draw change"]


def _block(given: RecursionInput) -> int:
    """The number of nodes in a block."""
    return 128 if given.rule is not None and given.rule.log_rate.size > 768 else 64


def _spacing(setup: Setup, given: RecursionInput) -> int:
    """The nodes from one checkpoint to the next."""
    blocks = -(-given.room // _block(given))
    all_pairs = given.rule is None and setup.spec.tau.count > 1
    return _block(given) * (blocks if all_pairs else -(-blocks // MOST_CHECKPOINTS))


def start(setup: Setup, given: RecursionInput) -> tuple[ForwardSums, Array]:
    """The state at time 0, and the number of blocks."""
    changes = setup.spec.tau.count
    rates = 0 if given.rule is None else given.rule.log_rate.size
    checkpoints = -(-given.room // _spacing(setup, given))
    forward = ForwardSums(
        carried=jnp.full((changes - 1, rates), -jnp.inf),
        kept=jnp.full((checkpoints + 1, changes - 1, rates), -jnp.inf),
        placed=jnp.full((changes, checkpoints * _spacing(setup, given)), -jnp.inf),
        closed=jnp.full((checkpoints, changes), -jnp.inf),
    )
    return forward, -(-given.time_rule.size // _block(given))


def turn(number: Array, forward: ForwardSums, setup: Setup, given: RecursionInput) -> ForwardSums:
    """The state after the block of this ``number``."""
    size = _block(given)
    changes = setup.spec.tau.count
    rule = given.rule
    least = exposure_needed(setup)
    prior = segment_prior(setup, given.factor)
    first = number * size
    nodes = given.time_rule.nodes(first + np.arange(size))
    inner = np.arange(1, changes)

    def between(earlier: Nodes) -> Float[Array, "inner node earlier"]:
        """The log evidence of a segment from each earlier node to each node of the block."""
        events = nodes.events[:, None] - earlier.events[None]
        exposure = nodes.exposure[:, None] - earlier.exposure[None]
        return log_segment(prior.pick(inner, 2), events, exposure, least)

    def from_block(block: Array, total: Array) -> Array:
        placed = lax.dynamic_slice(forward.placed, (0, block * size), (changes - 1, size))
        return log_add(
            total, log_sum_exp(placed[:, None] + between(given.time_rule.nodes(block * size + np.arange(size))))
        )

    log_weight = jnp.broadcast_to(nodes.log_weight, (changes, size))
    carried = forward.carried
    placed = (log_segment(prior.pick(0), nodes.events, nodes.exposure, least) + log_weight[0])[None]
    if changes > 1:
        if rule is None:
            from_afar = lax.fori_loop(0, number, from_block, jnp.full((changes - 1, size), -jnp.inf))
        else:
            origin = given.time_rule.nodes(first[None] - 1)
            since_origin = rule.log_likelihood(nodes.events - origin.events, nodes.exposure - origin.exposure)
            from_afar = log_matmul(carried, since_origin)
        with np.errstate(divide="ignore"):
            inside_block = between(nodes) + np.log(np.tri(size, k=-1) + same_node_share_of(setup) * np.eye(size))[None]

        def add_change(before: Array, inputs: tuple[Any, ...]) -> tuple[Array, Array]:
            segment, from_earlier_blocks, log_weight = inputs
            log_evidence = inside_block[0] if len(inside_block) == 1 else inside_block[segment]
            placed = log_add(from_earlier_blocks, log_sum_exp(log_evidence + before[None])) + log_weight
            return placed, placed

        placed = jnp.concatenate([placed, lax.scan(add_change, placed[0], (inner - 1, from_afar, log_weight[1:]))[1]])
        if rule is not None:
            to_block_end = rule.log_likelihood(nodes.events[-1] - nodes.events, nodes.exposure[-1] - nodes.exposure)
            scale = lax.stop_gradient(to_block_end.max(axis=1))
            entered = log_matmul(placed[:-1] + scale[None], (to_block_end - scale[:, None]).T) + rule.log_prior(inner)
            carried = log_add(carried + since_origin[-1:], entered)

    events, exposure = whole_totals(setup)
    last = log_segment(
        prior.pick(np.arange(1, changes + 1), 1), events - nodes.events, exposure - nodes.exposure, least
    )
    checkpoint = first // _spacing(setup, given)
    return ForwardSums(
        carried,
        forward.kept.at[checkpoint + 1].set(carried),
        lax.dynamic_update_slice(forward.placed, placed, (0, first)),
        forward.closed.at[checkpoint].set(log_add(forward.closed[checkpoint], log_sum_exp(placed + last))),
    )


def log_totals(forward: ForwardSums, setup: Setup, given: RecursionInput) -> Float[Array, " change"]:
    """The whole sum for 1, 2, ... changes."""
    return log_sum_exp(forward.closed, axis=0)


def start_backward(
    key: Array, changes: Array, forward: ForwardSums, setup: Setup, given: RecursionInput
) -> tuple[BackwardDraws, Array]:
    """The state before backward sampling, and the number of batches of draws."""
    backward = BackwardDraws(changes, jnp.argsort(-changes), jnp.zeros((changes.size, setup.spec.tau.count), int))
    return backward, -(-jnp.sum(changes > 0) // BATCH)


def backward_turn(
    number: Array, backward: BackwardDraws, key: Array, forward: ForwardSums, setup: Setup, given: RecursionInput
) -> BackwardDraws:
    """The state after one more batch of draws."""
    batch = lax.dynamic_slice_in_dim(backward.order, number * BATCH, BATCH)
    chosen = jax.vmap(
        lambda draw: _backward(jax.random.fold_in(key, draw), backward.changes[draw], forward, setup, given)
    )(batch)
    return backward._replace(chosen=backward.chosen.at[batch].set(chosen))


class _Placing(NamedTuple):
    """A backward draw so far. Changes up to ``change`` remain, and lie no later than the node ``limit``."""

    change: Array
    limit: Array
    checkpoint: Array
    events: Array  # D and E at that node
    exposure: Array
    chosen: Array


def _backward(key: Array, count: Array, forward: ForwardSums, setup: Setup, given: RecursionInput) -> Array:
    """The node of each change, drawn from the last back. One costs the nodes between two checkpoints, and the rates."""
    time_rule = given.time_rule
    rule = given.rule
    spacing = _spacing(setup, given)
    changes = setup.spec.tau.count
    prior = segment_prior(setup, given.factor)
    u = jax.random.uniform(key, (changes + 1, 4))

    def stretch_after(checkpoint: Array, change: Array) -> tuple[Array, Nodes, Array]:
        """The nodes from a checkpoint to the next: their numbers, their totals and their forward sums."""
        index = checkpoint * spacing + np.arange(spacing)
        return index, time_rule.nodes(index), lax.dynamic_slice(forward.placed, (change, index[0]), (1, spacing))[0]

    def place_change(state: _Placing) -> _Placing:
        change, limit, checkpoint, events, exposure, chosen = state
        u_node, u_rate, u_checkpoint, u_distant = u[change]
        index, near, placed = stretch_after(checkpoint, change)
        placed += log_segment(
            prior.pick(change + 1), events - near.events, exposure - near.exposure, exposure_needed(setup)
        )
        placed += jnp.log(jnp.where(index == limit, same_node_share_of(setup), index < limit))
        node = index[0] + choose_log(u_node, placed)
        if rule is not None:
            inner = jnp.minimum(change, changes - 2)

            def since(checkpoint: Array) -> tuple[Array, Array]:
                origin = time_rule.nodes(checkpoint[None] * spacing - 1)
                return events - origin.events[0], exposure - origin.exposure[0]

            by_rate = forward.kept[checkpoint, inner] + rule.log_likelihood(*since(checkpoint))
            rate = choose_log(u_rate, by_rate)
            at_this_rate = rule._replace(log_rate=rule.log_rate[rate][None])

            def passed(checkpoint: Array) -> Array:
                """Whether the segment starts before the checkpoint.

                What reaches the node at this rate only grows with it.
                """
                reaching = forward.kept[checkpoint, inner, rate] + at_this_rate.log_likelihood(*since(checkpoint))[0]
                return reaching >= by_rate[rate] + jnp.log1p(-u_checkpoint)

            index, far, earlier = stretch_after(
                jnp.maximum(bisect_index(passed, checkpoint, len(forward.kept)) - 1, 0), change
            )
            earlier += at_this_rate.log_likelihood(events - far.events, exposure - far.exposure)[:, 0]
            log_odds = log_sum_exp(by_rate) - log_sum_exp(placed)
            distant = (change < count - 1) & (u_distant < jax.nn.sigmoid(log_odds)) & (earlier.max() > -jnp.inf)
            node = jnp.where(distant, index[0] + choose_log(u_node, earlier), node)
        found = time_rule.nodes(node[None])
        return _Placing(
            change - 1, node, node // spacing, found.events[0], found.exposure[0], chosen.at[change].set(node)
        )

    last = choose_log(u[-1, 0], forward.closed[:, count - 1])
    first = _Placing(count - 1, jnp.int64(forward.placed.shape[1]), last, *whole_totals(setup), jnp.zeros(changes, int))
    return lax.while_loop(lambda state: state.change >= 0, place_change, first).chosen
