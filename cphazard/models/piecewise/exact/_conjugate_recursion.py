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

from ....data._depth import by_depth, is_shallow
from ....kernels._bisect import bisect_index
from ....kernels._select import choose_log
from ....kernels._special import log_add, log_matmul, log_sum_exp
from ...changepoint._change_points import Setup
from ._nodes import Nodes, same_node_share_of
from ._recursion_input import MOST_CHECKPOINTS, RecursionInput, reversibly
from ._segments import least_totals, log_segment, segment_prior, whole_totals

_WIDE_BLOCK = 1024  # nodes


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


def draws_in_a_batch() -> int:
    return by_depth(128, 512)


def _block(given: RecursionInput) -> int:
    """The number of nodes in a block."""
    if is_shallow():
        return min(_WIDE_BLOCK, 64 * -(-given.room // 64))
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
    first = number * size
    nodes = given.time_rule.nodes(first + np.arange(size))

    def from_block(block: Array, total: Array) -> Array:
        placed = lax.dynamic_slice(forward.placed, (0, block * size), (changes - 1, size))
        earlier = given.time_rule.nodes(block * size + np.arange(size))
        return log_add(total, log_sum_exp(placed[:, None] + _between(earlier, nodes, setup, given)))

    from_afar = None
    if changes > 1 and given.rule is None:
        from_afar = lax.fori_loop(0, number, from_block, jnp.full((changes - 1, size), -jnp.inf))
    origin = given.time_rule.nodes(first[None] - 1)
    carried, placed = _through(forward.carried, origin, nodes, from_afar, setup, given)
    closed = _closed(placed, nodes, whole_totals(setup), setup, given)
    checkpoint = first // _spacing(setup, given)
    return ForwardSums(
        carried,
        forward.kept.at[checkpoint + 1].set(carried),
        lax.dynamic_update_slice(forward.placed, placed, (0, first)),
        forward.closed.at[checkpoint].set(log_add(forward.closed[checkpoint], closed)),
    )


def _between(earlier: Nodes, nodes: Nodes, setup: Setup, given: RecursionInput) -> Float[Array, "inner node earlier"]:
    """The log evidence of a segment from each earlier node to each of the ``nodes``."""
    prior = segment_prior(setup, given.factor).pick(np.arange(1, setup.spec.tau.count), 2)
    events = nodes.events[:, None] - earlier.events[None]
    exposure = nodes.exposure[:, None] - earlier.exposure[None]
    return log_segment(prior, events, exposure, least_totals(setup))


def _through(
    carried: Array, origin: Nodes, nodes: Nodes, from_afar: Array | None, setup: Setup, given: RecursionInput
) -> tuple[Float[Array, "inner rate"], Float[Array, "change node"]]:
    """What is carried out of one block, and the sums up to and with each change on each of its nodes.

    ``origin`` is the node before the block. Without a rule for the rates, ``from_afar`` is what earlier blocks add.
    """
    size = nodes.events.size
    changes = setup.spec.tau.count
    rule = given.rule
    inner = np.arange(1, changes)
    log_weight = jnp.broadcast_to(nodes.log_weight, (changes, size))
    first_prior = segment_prior(setup, given.factor).pick(0)
    placed = (log_segment(first_prior, nodes.events, nodes.exposure, least_totals(setup)) + log_weight[0])[None]
    if changes == 1:
        return carried, placed
    if rule is not None:
        since_origin = rule.log_likelihood(nodes.events - origin.events, nodes.exposure - origin.exposure)
        from_afar = log_matmul(carried, since_origin)
    with np.errstate(divide="ignore"):
        log_in_order = np.log(np.tri(size, k=-1) + same_node_share_of(setup) * np.eye(size))
    inside_block = _between(nodes, nodes, setup, given) + log_in_order[None]

    def add_change(before: Array, inputs: tuple[Any, ...]) -> tuple[Array, Array]:
        segment, from_earlier_blocks, log_weight = inputs
        log_evidence = inside_block[0] if len(inside_block) == 1 else inside_block[segment]
        placed = log_add(from_earlier_blocks, log_sum_exp(log_evidence + before[None])) + log_weight
        return placed, placed

    placed = jnp.concatenate([placed, lax.scan(add_change, placed[0], (inner - 1, from_afar, log_weight[1:]))[1]])
    if rule is None:
        return carried, placed
    to_block_end = rule.log_likelihood(nodes.events[-1] - nodes.events, nodes.exposure[-1] - nodes.exposure)
    scale = lax.stop_gradient(to_block_end.max(axis=1))
    entered = log_matmul(placed[:-1] + scale[None], (to_block_end - scale[:, None]).T) + rule.log_prior(inner)
    return log_add(carried + since_origin[-1:], entered), placed


def _closed(
    placed: Array, nodes: Nodes, totals: tuple[Array, Array], setup: Setup, given: RecursionInput
) -> Float[Array, " change"]:
    """The whole sums whose last change lies on these nodes. ``totals`` are those of all the data."""
    events, exposure = totals
    prior = segment_prior(setup, given.factor).pick(np.arange(1, setup.spec.segments), 1)
    last = log_segment(prior, events - nodes.events, exposure - nodes.exposure, least_totals(setup))
    return log_sum_exp(placed + last)


def reversible_log_totals(setup: Setup, given: RecursionInput) -> Float[Array, " change"]:
    """The whole sum for 1, 2, ... changes, with a gradient in reverse mode. Several changes need a rule."""
    totals = whole_totals(setup)

    def through(state: tuple[Array, Array], with_origin: Nodes) -> tuple[Array, Array]:
        carried, closed = state
        origin = jax.tree.map(lambda values: values[..., :1], with_origin)
        nodes = jax.tree.map(lambda values: values[..., 1:], with_origin)
        carried, placed = _through(carried, origin, nodes, None, setup, given)
        return carried, log_add(closed, _closed(placed, nodes, totals, setup, given))

    first = start(setup, given)[0]
    return reversibly(through, (first.carried, first.closed[0]), given, _block(given))[1]


def log_totals(forward: ForwardSums, setup: Setup, given: RecursionInput) -> Float[Array, " change"]:
    """The whole sum for 1, 2, ... changes."""
    return log_sum_exp(forward.closed, axis=0)


def start_backward(
    key: Array, changes: Array, forward: ForwardSums, setup: Setup, given: RecursionInput
) -> tuple[BackwardDraws, Array]:
    """The state before backward sampling, and the number of batches of draws."""
    backward = BackwardDraws(changes, jnp.argsort(-changes), jnp.zeros((changes.size, setup.spec.tau.count), int))
    return backward, -(-jnp.sum(changes > 0) // draws_in_a_batch())


def backward_turn(
    number: Array, backward: BackwardDraws, key: Array, forward: ForwardSums, setup: Setup, given: RecursionInput
) -> BackwardDraws:
    """The state after one more batch of draws."""
    batch = lax.dynamic_slice_in_dim(backward.order, number * draws_in_a_batch(), draws_in_a_batch())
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
            prior.pick(change + 1), events - near.events, exposure - near.exposure, least_totals(setup)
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
