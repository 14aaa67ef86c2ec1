"""The exact posterior of a step hazard for periods on one grid. See docs/recorded.md.

The rates no longer integrate out in closed form, so the recursion carries the present rate, on a quadrature rule.
A period holds at most one change.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Float

from ....data._errors import Status
from ....data._periods import counted, exits
from ....data._pytree import first_failure
from ....data._risk import sort_times
from ....data._turnbull import cells
from ....kernels._batches import unsorted
from ....kernels._select import choose, choose_log, choose_many
from ....kernels._special import log_add, log_or_nothing, log_sum_exp
from ....runtime._compile import Effort
from ....runtime._stages import Fixed, Stages
from ..._parts import Params, Stats
from ...changepoint._places import Setup
from . import _change_in_period as crossing
from ._change_in_period import Periods, Tails, running_log_sum
from ._rate_grid import NODES, RateGrid, rate_grid, sub_bins

CUTS = 32  # with an unknown number of changes, long stretches without a period are cut so that each can hold several
_NULL_PANELS = 10


class Layout(NamedTuple):
    """Cell ``c`` starts at knot ``c``. Spare cells of width 0 come last."""

    knots: Float[Array, " cell"]
    periods: Periods
    exact: Float[Array, " cell"]  # events at the knot
    log_measure: Float[Array, "change cell"]
    log_constant: Array
    status: Array


class Walk(NamedTuple):
    grid: RateGrid
    tails: Tails | None  # None where change points lie on the ends of periods
    upto: Float[Array, "cell node"]  # the log likelihood at one rate, of all that comes before a change in the cell
    through: Float[Array, "cell node"]  # and of all that does not come after it
    whole: Float[Array, " node"]
    entered: Float[Array, "change cell node"]  # all before and with the change in the cell, less ``through``
    waiting: Float[Array, "change cell node"]  # all before a change in the cell, by the rate up to then
    final: Float[Array, "count node"]  # the whole sum for 0, 1, ... changes, by the last rate


def on_ends(setup: Setup) -> bool:
    return bool(setup.spec.tau.discrete or setup.spec.tau.known.all())


def layout(setup: Setup) -> Layout:
    spec = setup.spec
    rows = setup.rows
    track = setup.places.tracks[0]
    own = sort_times(jnp.append(0.0, rows._ends))
    low, high, _ = exits(rows)

    def snapped(t: Array) -> Array:
        nearest = own[jnp.abs(t[..., None] - own.reshape((1,) * t.ndim + (-1,))).argmin(axis=-1)]
        return jnp.where(jnp.abs(nearest - t) <= 1e-9 * own[-1], nearest, t)

    window = snapped(lax.stop_gradient(track.window))
    extra = [window.ravel()] if not spec.tau.discrete else [window[spec.tau.known].ravel()]
    if spec.auto and not spec.tau.discrete:
        cuts = window[0, 0] + (window[0, 1] - window[0, 0]) * np.arange(1, CUTS) / CUTS
        after = jnp.searchsorted(own, cuts)
        long = (after == own.size) | (own[after] - own[after - 1] > 2 * (window[0, 1] - window[0, 0]) / CUTS)
        covered = jnp.any((low[None] < cuts[:, None]) & (cuts[:, None] < high[None]), axis=1)
        extra.append(jnp.where(long & ~covered, cuts, 0.0))
    every = sort_times(jnp.concatenate([own, *extra]))
    room = min(spec.max_periods or 256, every.size)
    slot = jnp.cumsum(jnp.diff(every, prepend=0.0) > 0)
    knots = jnp.full(room, every[-1]).at[slot].set(every, mode="drop")
    data = cells(rows, knots)
    periods = Periods(data.widths, jnp.zeros(room).at[data.low].add(data.unseen), data.alive, counted(rows))

    if on_ends(setup):
        place = jnp.minimum(jnp.searchsorted(track.table.knots, knots), track.high.size - 1)
        observed = track.allowed[:, place] & (track.table.knots[place] == knots)[None]
        first = (jnp.diff(knots, prepend=-1.0) > 0)[None]
        allowed = jnp.where(spec.tau.known[:, None], knots[None] == window[:, :1], observed) & first
        log_measure = jnp.where(allowed, 0.0, -jnp.inf)
    else:
        allowed = (knots[None] >= window[:, :1]) & (jnp.append(knots[1:], knots[-1])[None] <= window[:, 1:])
        log_measure = jnp.where(allowed, jnp.log(data.widths)[None], -jnp.inf)
    constant = rows.weight @ (xlogy(rows.event, rows._exposure) - gammaln(rows.event + 1)) if counted(rows) else 0.0
    overlap = jnp.any((data.unseen > 0) & (data.high - data.low > 1))
    status = first_failure((slot[-1] >= room, Status.CAPACITY), (overlap, Status.NO_GRID))
    return Layout(knots, periods, data.exact, log_measure, jnp.asarray(constant), status)


def _grid(setup: Setup, data: Layout, rate: Array, changes: int, panels: int) -> RateGrid:
    periods = data.periods
    priors = 1 if len(setup.spec.rate_priors or ()) <= 1 else setup.spec.segments
    mass = jnp.maximum(jnp.log1p(periods.events / jnp.maximum(periods.alive, 0.5)), 1e-6)
    unseen = 0.0 if periods.counts else periods.events * (1 / mass - 1 / jnp.expm1(mass))
    totals = periods.events + jnp.roll(data.exact, -1), periods.width * (periods.alive + unseen)
    arguments = (*totals, data.log_measure[:changes] > -jnp.inf, setup.context.shape[:priors], rate[:priors])
    return rate_grid(*lax.stop_gradient(arguments), setup.spec.auto, panels)


def _forward(setup: Setup, data: Layout, rate: Array, changes: int, panels: int) -> Walk:
    """``rate`` holds the second number of each segment's gamma prior."""
    grid = _grid(setup, data, rate, changes, panels)
    inside = changes > 0 and not on_ends(setup)
    x = grid.log_rate
    log_prior = jax.vmap(grid.log_weight)(setup.context.shape, rate)
    own = crossing.tails(data.periods, jnp.exp(x)) if inside else None
    in_cell = data.periods.log_f(jnp.exp(x)[None])
    at_knot = data.exact[:, None] * x[None]
    total = jnp.cumsum(in_cell + at_knot, axis=0)
    upto = total - in_cell - (at_knot if not inside and setup.spec.tau.boundary == "after" else 0.0)
    through = total if inside else upto
    divisor = crossing.cauchy(jnp.exp(x))

    def change(earlier: Array, at: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        """``earlier`` sums the placings of the changes so far that lie before each cell."""
        log_measure, log_prior = at
        waiting = upto + earlier
        crossed = log_sum_exp(waiting)[:, None] if own is None else crossing.cross(waiting, own, divisor)
        entered = crossed + log_measure[:, None] + log_prior[None] - through
        earlier = running_log_sum(entered)
        return earlier, (entered, waiting, total[-1] + log_add(earlier[-1], entered[-1]))

    start = jnp.broadcast_to(log_prior[0], upto.shape)
    entered, waiting, final = lax.scan(change, start, (data.log_measure[:changes], log_prior[1 : changes + 1]))[1]
    final = jnp.concatenate([(total[-1] + log_prior[0])[None], final])
    return Walk(grid, own, upto, through, total[-1], entered, waiting, final)


def log_volumes(log_measure: Float[Array, "change cell"]) -> Float[Array, " count"]:
    """The prior's total over the placings of 0, 1, ... changes in different cells."""

    def change(earlier: Array, own: Array) -> tuple[Array, Array]:
        return running_log_sum(earlier + own), log_sum_exp(earlier + own)

    return jnp.append(0.0, lax.scan(change, jnp.zeros(log_measure.shape[1]), log_measure)[1])


def _joint(setup: Setup, data: Layout, factor: Array | float = 1.0) -> tuple[Walk, Array, Array]:
    """With the prior's scale divided by ``factor``: the walk, each number's evidence times its prior, and none's."""
    spec = setup.spec
    rate = setup.context.rate * factor
    volume = log_volumes(data.log_measure)
    walk = _forward(setup, data, rate, spec.tau.count, spec.rate_panels if spec.tau.count else _NULL_PANELS)
    # An unknown number of changes has no change among its candidates, and so a rule that serves it.
    null = walk if spec.auto or not spec.tau.count else _forward(setup, data, rate, 0, _NULL_PANELS)
    none = log_sum_exp(null.final[0]) + data.log_constant
    value = jnp.where(volume > -jnp.inf, log_sum_exp(walk.final) - volume + data.log_constant, -jnp.inf)
    if not spec.auto:
        return walk, jnp.where(np.arange(spec.segments) == spec.tau.count, value, -jnp.inf), none
    weights = jnp.where(volume > -jnp.inf, spec.changes_prior, 0.0)
    return walk, value + log_or_nothing(weights / weights.sum()), none


def log_evidence(setup: Setup) -> Array:
    data = layout(setup)
    return log_sum_exp(_joint(setup, data)[1]) * jnp.where(data.status == 0, 1.0, jnp.nan)


def draws(stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    data = stages.call(layout, setup)
    factors = np.array([1.0, 0.1, 10.0] if setup.spec.auto else [1.0])

    def summed(stages: Stages, factor: Array) -> tuple[Walk, Array, Array]:
        return stages.call(_joint, setup, data, factor, effort=Effort.GREAT)

    (walk, joint, none), *others = stages.each("summing over the change points", summed, list(factors))
    others = [own[1] for own in others]  # the prior check needs only the sums, so its tables are freed
    starts, stats = stages.call(_weighed, key, setup, data, walk.grid, joint, none, others, Fixed(count))
    found = stages.map("drawing", _draw, count, 256, setup, data, walk, starts)
    return stages.call(unsorted, found, starts.order), stats


class _Starts(NamedTuple):
    """Draws are made in the order of their numbers of changes, so that none in a batch waits for a longer one."""

    order: Array
    keys: Array
    changes: Array


def _weighed(
    key: Array, setup: Setup, data: Layout, grid: RateGrid, joint: Array, none: Array, others: list[Array], count: Fixed
) -> tuple[_Starts, Stats]:
    stats = {"log_evidence": log_sum_exp(joint), "log_evidence_no_change": none, "status": data.status}
    stats.update(quadrature_error=grid.error, rate_stretch=grid.stretch)
    if setup.spec.auto:
        possible = jnp.where(log_volumes(data.log_measure) > -jnp.inf, setup.spec.changes_prior, 0.0)
        wider, narrower = map(jax.nn.softmax, others)
        stats.update(changes_prior=possible / possible.sum(), changes_probability=jax.nn.softmax(joint))
        stats.update(changes_probability_wider_prior=wider, changes_probability_narrower_prior=narrower)
    count_key, place_key = jax.random.split(key)
    changes = choose_many(jax.random.uniform(count_key, (count.value,)), joint)
    order = jnp.argsort(changes)
    return _Starts(order, jax.random.split(place_key, count.value), changes[order]), stats


def _draw(i: Array, setup: Setup, data: Layout, walk: Walk, starts: _Starts) -> Params:
    spec = setup.spec
    changes = starts.changes[i]
    back_key, rate_key = jax.random.split(starts.keys[i])
    path = _backward(back_key, data, walk, changes)
    tau = data.knots[path.cell] + path.share * data.periods.width[path.cell]
    tau = jnp.where(
        spec.tau.known, setup.places.window[:, 0], jnp.where(np.arange(spec.tau.count) < changes, tau, jnp.inf)
    )
    rate = jnp.exp(_off_the_nodes(rate_key, setup, data, walk, path, changes))
    found = {"tau": tau, "rate": rate[jnp.minimum(np.arange(spec.segments), changes)]}
    return {**found, "changes": changes} if spec.auto else found


class Path(NamedTuple):
    cell: Float[Array, " change"]
    share: Float[Array, " change"]  # how far into the cell
    node: Float[Array, " segment"]


def _backward(key: Array, data: Layout, walk: Walk, count: Array) -> Path:
    changes, size = data.log_measure.shape
    u = jax.random.uniform(key, (changes + 1, 5))
    rate = jnp.exp(walk.grid.log_rate)
    node = jnp.zeros(changes + 1, int).at[count].set(choose_log(u[-1, 0], walk.final[count]))
    path = Path(jnp.full(changes, size), jnp.zeros(changes), node)

    def earlier(state: tuple[Array, Array, Path]) -> tuple[Array, Array, Path]:
        k, limit, path = state
        after = path.node[k + 1]
        cell = choose_log(u[k, 0], jnp.where(np.arange(size) < limit, walk.entered[k, :, after], -jnp.inf))
        if walk.tails is None:
            before = choose_log(u[k, 1], walk.waiting[k, cell])
            share = jnp.zeros(())
        else:
            own = jax.tree.map(lambda a: a[cell], walk.tails)
            before = crossing.draw_before(u[k, 1], walk.waiting[k, cell], own, rate, after)
            share = crossing.draw_share(u[k, 2:], data.periods.at(cell), own, rate, before, after)
        return k - 1, cell, Path(*(a.at[k].set(value) for a, value in zip(path, (cell, share, before), strict=True)))

    return (
        lax.while_loop(lambda state: state[0] >= 0, earlier, (count - 1, jnp.int64(size), path))[2] if changes else path
    )


def _off_the_nodes(key: Array, setup: Setup, data: Layout, walk: Walk, path: Path, count: Array) -> Array:
    """Draw each log rate anew inside its node's panel, given the rest, so that the draws are continuous."""
    context = setup.context
    edges = walk.grid.edges
    nodes = walk.grid.log_rate
    u = jax.random.uniform(key, (path.node.size, 2))
    bins = sub_bins()
    cell = jnp.append(path.cell, 0)
    share = jnp.append(path.share, 0.0)

    def redraw(j: Array, log_rate: Array) -> Array:
        panel = path.node[j] // NODES
        own = partial(lax.dynamic_slice_in_dim, start_index=panel * NODES, slice_size=NODES)
        x = own(nodes)
        first = j == 0
        last = j == count
        value = context.shape[j] * x - context.rate[j] * jnp.exp(x)
        value += jnp.where(last, own(walk.whole), lax.dynamic_slice(walk.upto, (cell[j], panel * NODES), (1, NODES))[0])
        value -= jnp.where(first, 0.0, lax.dynamic_slice(walk.through, (cell[j - 1], panel * NODES), (1, NODES))[0])
        if walk.tails is not None:
            for absent, k, weight, other in ((first, j - 1, 1 - share[j - 1], j - 1), (last, j, share[j], j + 1)):
                mean = weight * jnp.exp(x) + (1 - weight) * jnp.exp(log_rate[other])
                value += jnp.where(absent, 0.0, data.periods.at(cell[k]).log_f(mean))
        fine = (value - value.max()) @ bins
        place = (choose(u[j, 0], jnp.exp(fine - fine.max())) + u[j, 1]) / bins.shape[1]
        return log_rate.at[j].set(edges[panel] + place * (edges[panel + 1] - edges[panel]))

    return lax.fori_loop(0, count + 1, redraw, nodes[path.node])
