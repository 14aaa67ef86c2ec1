"""The forward recursion over every placing of the changes for ordered rates or any prior, and backward sampling.

The rates do not integrate out, so this is a hidden Markov model. Its state is the number of changes so far and the
present rate, on a quadrature rule. The time is linear in the nodes. See docs/methods.md.

Draws go back through the checkpoints together, and run a block again where one of them has a change in it.

Axes: ``count`` is the number of changes so far, ``rate`` a node of the rule, ``node`` a time in one block, and
``checkpoint`` the start of a block.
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
from ...changepoint._change_points import Setup
from ._nodes import Nodes, same_node_share_of
from ._rates import log_preceding, preceding
from ._recursion_input import MOST_CHECKPOINTS, RecursionInput, reversibly
from ._segments import whole_totals


class ForwardWeights(NamedTuple):
    """The log weight of all histories by their state: before the next block, and before each block so far."""

    carried: Float[Array, "count rate"]
    kept: Float[Array, "checkpoint count rate"]


class PartialDraws(NamedTuple):
    """The state of backward sampling."""

    changes: Int[Array, " draw"]  # those that are still to be placed
    rate: Int[Array, " draw"]  # after the last of them
    chosen: Int[Array, "draw change"]


class _Block(NamedTuple):
    """The forward weights at every node of one block."""

    nodes: Nodes  # the node before the block comes first
    carried: Float[Array, "count rate"]
    entered: Float[Array, "count node rate"]  # all up to and with a change on the node
    present: Float[Array, "count node rate"]  # all that a further change on the node can follow


def _size(given: RecursionInput) -> int:
    """The number of nodes in a block."""
    return 64 * -(-given.room // (64 * MOST_CHECKPOINTS))


def _turns(given: RecursionInput) -> Array:
    """The number of blocks."""
    return -(-given.time_rule.size // _size(given))


def start(setup: Setup, given: RecursionInput) -> tuple[ForwardWeights, Array]:
    """The state at time 0, and the number of blocks."""
    assert given.rule is not None
    carried = jnp.full((setup.spec.segments, given.rule.log_rate.size), -jnp.inf).at[0].set(given.rule.log_weight[0])
    return ForwardWeights(carried, jnp.tile(carried[None], (-(-given.room // _size(given)) + 1, 1, 1))), _turns(given)


def _nodes_of(number: Array, given: RecursionInput) -> Nodes:
    """The nodes of the block of this ``number``, with the one before them in front."""
    return given.time_rule.nodes(number * _size(given) + np.arange(-1, _size(given)))


def _through(nodes: Nodes, carried: Array, setup: Setup, given: RecursionInput) -> _Block:
    """The forward weights through one block, from those that are ``carried`` into it."""
    rule = given.rule
    size = nodes.events.size - 1
    segments = setup.spec.segments
    same_node_share = same_node_share_of(setup)
    assert rule is not None
    steps = rule.log_likelihood(jnp.diff(nodes.events), jnp.diff(nodes.exposure))
    log_weight = jnp.broadcast_to(nodes.log_weight[:, 1:], (segments - 1, size))

    def pass_node(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        log_step, entering = inputs
        arrived = state + log_step
        return log_add(arrived, entering), arrived

    def add_change(present: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        change, carried, log_weight, log_prior = inputs
        entered = preceding(present, setup.spec.order, change) + log_weight[:, None] + log_prior[None]
        carried, before = lax.scan(pass_node, carried, (steps, entered))
        present = log_add(before, entered + np.log(same_node_share)) if same_node_share else before
        return present, (carried, entered, present)

    since_start = rule.log_likelihood(nodes.events[1:] - nodes.events[0], nodes.exposure[1:] - nodes.exposure[0])
    unchanged = carried[:1] + since_start
    changes = jnp.arange(segments - 1)
    later = lax.scan(add_change, unchanged, (changes, carried[1:], log_weight, rule.log_prior(changes + 1)))[1]
    first = unchanged[-1], jnp.full_like(unchanged, -jnp.inf), unchanged
    return _Block(
        nodes,
        *(
            jnp.concatenate([no_change[None], with_changes])
            for no_change, with_changes in zip(first, later, strict=True)
        ),
    )


def turn(number: Array, forward: ForwardWeights, setup: Setup, given: RecursionInput) -> ForwardWeights:
    """The state after the block of this ``number``."""
    carried = _through(_nodes_of(number, given), forward.carried, setup, given).carried
    return ForwardWeights(carried, forward.kept.at[number + 1].set(carried))


def _final(forward: ForwardWeights, setup: Setup, given: RecursionInput) -> Float[Array, "count rate"]:
    """The log weights at the end of the data."""
    assert given.rule is not None
    events, exposure = whole_totals(setup)
    last = given.time_rule.nodes(given.time_rule.size[None] - 1)
    return forward.carried + given.rule.log_likelihood(events - last.events, exposure - last.exposure)


def log_totals(forward: ForwardWeights, setup: Setup, given: RecursionInput) -> Float[Array, " change"]:
    """The whole sum for 1, 2, ... changes."""
    return log_sum_exp(_final(forward, setup, given))[1:]


def reversible_log_totals(setup: Setup, given: RecursionInput) -> Float[Array, " change"]:
    """The same sums, with a gradient in reverse mode."""
    first = start(setup, given)[0]
    last = reversibly(
        lambda carried, nodes: _through(nodes, carried, setup, given).carried, first.carried, given, _size(given)
    )
    return log_totals(first._replace(carried=last), setup, given)


def start_backward(
    key: Array, changes: Array, forward: ForwardWeights, setup: Setup, given: RecursionInput
) -> tuple[PartialDraws, Array]:
    """The state before backward sampling, with each draw's last rate; and the number of blocks."""
    final = _final(forward, setup, given)
    u = jax.random.uniform(jax.random.fold_in(key, 0), changes.shape)
    rate = map_in_batches(lambda u, count: choose_log(u, final[count]), (u, changes), 256)
    return PartialDraws(changes, rate, jnp.zeros((changes.size, setup.spec.tau.count), int)), _turns(given)


def backward_turn(
    number: Array, backward: PartialDraws, key: Array, forward: ForwardWeights, setup: Setup, given: RecursionInput
) -> PartialDraws:
    """The state after one more block, counted from the last."""
    rule = given.rule
    size = _size(given)
    count = backward.changes.size
    assert rule is not None
    stay_key, move_key = jax.random.split(jax.random.fold_in(key, number + 1))
    number = _turns(given) - 1 - number
    ends = given.time_rule.nodes(number * size + np.array([-1, size - 1]))
    staying = forward.kept[number] + rule.log_likelihood(jnp.diff(ends.events), jnp.diff(ends.exposure))
    log_chance = (staying - forward.kept[number + 1])[backward.changes, backward.rate]
    moving = (backward.changes > 0) & (jnp.log1p(-jax.random.uniform(stay_key, (count,))) > log_chance)

    def visit() -> PartialDraws:
        block = _through(_nodes_of(number, given), forward.kept[number], setup, given)

        def place_some(state: tuple[PartialDraws, Bool[Array, " draw"]]) -> tuple[PartialDraws, Array]:
            backward, waiting = state
            batch = jnp.nonzero(waiting, size=max(32, count // 128), fill_value=count)[0]

            def place_one(draw: Array) -> PartialDraws:
                of_draw = PartialDraws(
                    jnp.where(draw < count, backward.changes[draw], 0), backward.rate[draw], backward.chosen[draw]
                )
                return _inside(jax.random.fold_in(move_key, draw), of_draw, number, block, forward, setup, given)

            backward = jax.tree.map(
                lambda old, new: old.at[batch].set(new, mode="drop"), backward, jax.vmap(place_one)(batch)
            )
            return backward, waiting.at[batch].set(False, mode="drop")

        return lax.while_loop(lambda state: state[1].any(), place_some, (backward, moving))[0]

    return lax.cond(moving.any(), visit, lambda: backward)


def _inside(
    key: Array,
    draw: PartialDraws,
    number: Array,
    block: _Block,
    forward: ForwardWeights,
    setup: Setup,
    given: RecursionInput,
) -> PartialDraws:
    """One draw's changes in a block that holds at least one of them. Place 0 stands for none."""
    rule = given.rule
    size = _size(given)
    nodes = block.nodes
    assert rule is not None
    u = jax.random.uniform(key, (setup.spec.segments, 2))
    place = np.arange(size + 1)

    def place_change(state: tuple[PartialDraws, Array]) -> tuple[PartialDraws, Array]:
        (count, rate, chosen), limit = state
        end = jnp.minimum(limit, size)
        at_this_rate = rule._replace(log_rate=rule.log_rate[rate][None])
        options = (
            block.entered[count, :, rate]
            + jnp.log(jnp.where(place == limit, same_node_share_of(setup), place < limit))[1:]
        )
        options = jnp.append(
            jnp.where((limit > size) & (options.max() > -jnp.inf), -jnp.inf, forward.kept[number, count, rate]), options
        )
        events_to_end = nodes.events[end] - nodes.events
        exposure_to_end = nodes.exposure[end] - nodes.exposure
        options += at_this_rate.log_likelihood(events_to_end, exposure_to_end)[:, 0]
        found = choose_log(u[count, 0], options)
        earlier_rate = choose_log(
            u[count, 1], log_preceding(block.present[count - 1, found - 1], rate, setup.spec.order, count - 1)
        )
        moved = PartialDraws(count - 1, earlier_rate, chosen.at[count - 1].set(number * size + found - 1))
        return jax.tree.map(lambda new, old: jnp.where(found > 0, new, old), moved, state[0]), found

    def has_more(state: tuple[PartialDraws, Array]) -> Array:
        draw, limit = state
        return (draw.changes > 0) & (limit > 0)

    return lax.while_loop(has_more, place_change, (draw, jnp.int64(size + 1)))[0]
