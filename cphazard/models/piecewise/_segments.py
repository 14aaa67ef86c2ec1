"""Sums over every placing of several change points: a forward recursion and backward sampling.

A segment with d events and exposure e weighs Gamma(a + d) / (b + e)^(a + d), times its prior's constant.
Change points sit on ordered nodes, grouped in panels inside which no event occurs. Where nodes stand for
continuous time, m change points may share a node of weight w, and weigh w^m / m!.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ...kernels._batches import aligned, map_in_batches
from ...kernels._ordered import runs
from ...kernels._select import choose_log
from ...kernels._special import log_add, log_sum_exp

_CHUNK = 512


class Nodes(NamedTuple):
    events: Float[Array, " panel"]
    exposure: Float[Array, "panel node"]
    log_weight: Float[Array, "change panel node"]
    total_events: Array
    total_exposure: Array


class SegmentPrior(NamedTuple):
    """Gamma priors: one for all segments, or one each."""

    shape: Float[Array, " segment"]
    rate: Float[Array, " segment"]
    log_constant: Float[Array, " segment"]

    def pick(self, index: Any) -> "SegmentPrior":
        """The priors of some segments, shaped to broadcast over panels and nodes."""
        index = np.zeros((1,) * np.ndim(index), int) if self.shape.size == 1 else index
        return SegmentPrior(*(values[index][..., None, None] for values in self))


class Forward(NamedTuple):
    arriving: Float[Array, "change panel node"]  # all that lies before the node, if the change is first on it
    placed: Float[Array, "change panel node"]  # all up to and with the change on the node
    log_total: Float[Array, " change"]  # the whole sum, for 1, 2, ... changes


class _Placing(NamedTuple):
    """A backward draw so far. Changes up to ``change`` remain, and lie before the node ``limit``."""

    change: Array
    limit: Array
    events: Array  # D and E at that node
    exposure: Array
    chosen: Array


def log_segment(prior: SegmentPrior, d: Array, e: Array, least: Any) -> Array:
    """The log weight of a segment. With ``least`` given, it needs events and more exposure than that."""
    a, b, log_constant, d, e = aligned(*prior, d, e)
    shape = a + jnp.maximum(d, 0.0)
    value = log_constant + gammaln(shape) - shape * jnp.log(b + jnp.maximum(e, 0.0))
    return value if least is None else jnp.where((d > 1e-9) & (e > least), value, -jnp.inf)


def forward(nodes: Nodes, prior: SegmentPrior, repeats: bool, least: Any = None) -> Forward:
    """Time is quadratic in the nodes, and memory linear."""
    changes, panels, per_panel = nodes.log_weight.shape
    block = min(panels, _CHUNK)
    spare = -panels % block
    events, exposure = jnp.pad(nodes.events, (0, spare)), jnp.pad(nodes.exposure, ((0, spare), (0, 0)))
    inner = prior.pick(np.arange(1, changes))
    first = log_segment(prior.pick(0), nodes.events[:, None], nodes.exposure, least)

    def visit(placed: Array, node: Array) -> tuple[Array, Array]:
        p, g = node // per_panel, node % per_panel

        def gather(chunk: Array, total: Array) -> Array:
            d, e = (lax.dynamic_slice_in_dim(a, chunk * block, block) for a in (events, exposure))
            earlier = lax.dynamic_slice(placed, (0, chunk * block, 0), (changes - 1, block, per_panel))
            terms = earlier + log_segment(inner, events[p] - d[:, None], exposure[p, g] - e, least)
            return log_add(total, log_sum_exp(terms.reshape(changes - 1, block * per_panel)))

        later = jnp.full(changes - 1, -jnp.inf)
        later = lax.fori_loop(0, p // block + 1, gather, later) if changes > 1 else later
        arriving = jnp.append(first[p, g], later)
        return placed.at[:, p, g].set(log_sum_exp(runs(arriving, nodes.log_weight[:, p, g], repeats))), arriving

    empty = jnp.full((changes, panels + spare, per_panel), -jnp.inf)
    placed, arriving = lax.scan(visit, empty, jnp.arange(panels * per_panel))
    placed = placed[:, :panels]
    rest = nodes.total_events - nodes.events[:, None], nodes.total_exposure - nodes.exposure
    closed = placed + log_segment(prior.pick(np.arange(1, changes + 1)), *rest, least)
    return Forward(arriving.T.reshape(placed.shape), placed, log_sum_exp(closed.reshape(changes, -1)))


def backward(
    key: Array, count: Array, walk: Forward, nodes: Nodes, prior: SegmentPrior, repeats: bool, least: Any = None
) -> Array:
    """Draw the flat node index of each of the first ``count`` changes."""
    changes, panels, per_panel = nodes.log_weight.shape
    flat = jnp.arange(panels * per_panel).reshape(panels, per_panel)
    u = jax.random.uniform(key, (changes, 2))

    def place(state: _Placing) -> _Placing:
        k, limit, d, e, chosen = state
        link = log_segment(prior.pick(k + 1), d - nodes.events[:, None], e - nodes.exposure, least)
        node = choose_log(u[k, 0], jnp.where(flat < limit, walk.placed[k] + link, -jnp.inf).ravel())
        p, g = node // per_panel, node % per_panel
        first = choose_log(u[k, 1], runs(walk.arriving[:, p, g], nodes.log_weight[:, p, g], repeats)[k])
        here = (jnp.arange(changes) >= first) & (jnp.arange(changes) <= k)
        return _Placing(first - 1, node, nodes.events[p], nodes.exposure[p, g], jnp.where(here, node, chosen))

    totals = nodes.total_events, nodes.total_exposure
    start = _Placing(jnp.int64(count - 1), jnp.int64(flat.size), *totals, jnp.zeros(changes, int))
    return lax.while_loop(lambda state: state.change >= 0, place, start).chosen


def best_placing(nodes: Nodes, least_events: float, least_exposure: Array) -> tuple[Array, Array]:
    """The placing (one node a panel) with the highest profile log likelihood, and that likelihood."""
    events, exposure = nodes.events, nodes.exposure[:, 0]

    def profile(d: Array, e: Array) -> Array:
        return jnp.where((d >= least_events) & (e > least_exposure), d * jnp.log(d / e) - d, -jnp.inf)

    def extend(best: Array, log_weight: Array) -> tuple[Array, Array]:
        def link(d: Array, e: Array) -> tuple[Array, Array]:
            terms = best + profile(d - events, e - exposure)
            return terms.max(), terms.argmax()

        value, parent = map_in_batches(link, (events, exposure), 32)
        return value + log_weight, parent

    allowed = nodes.log_weight[..., 0]
    best, parents = lax.scan(extend, profile(events, exposure) + allowed[0], allowed[1:])
    best = best + profile(nodes.total_events - events, nodes.total_exposure - exposure)
    last = best.argmax()
    _, earlier = lax.scan(lambda node, parent: (parent[node], parent[node]), last, parents, reverse=True)
    return jnp.append(earlier, last), best.max()
