"""The exact posterior of a step hazard for periods on one grid, by a forward recursion and backward sampling.

The rates do not integrate out in closed form, so the recursion carries the present rate, on a quadrature rule. A period
holds at most one change. See docs/methods.md.

Axes: ``cell`` is a period or a stretch between periods, ``node`` a rate of the rule, ``change`` a change point, and
``count`` a number of changes from 0.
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
from ....data._floats import by_precision
from ....data._periods import counted, exits
from ....data._pytree import first_failure
from ....data._risk import sort_times
from ....data._turnbull import cells
from ....kernels._batches import unsorted
from ....kernels._select import choose, choose_log, choose_many
from ....kernels._special import log_add, log_sum_exp
from ....runtime._compile import Effort
from ....runtime._stages import Fixed, Stages
from ..._parts import Params, Stats
from ...changepoint._change_points import Setup
from .._counts import PRIOR_FACTORS, count_stats, log_joint_by_count
from .._spec import Spec
from . import _change_in_period as change_in_period
from ._change_in_period import Periods, Tails, running_log_sum
from ._rate_grid import NODES, RateGrid, rate_grid, sub_bins
from ._risk_mixture import risk_mixture

CUTS = 32  # with an unknown number of changes, long stretches without a period are cut so that each can hold several
_DEFAULT_CELLS = 256  # room for about 200 periods, besides the cuts and the ends of the ranges of tau
_NEIGHBOURS = 3  # on each side of a count, from which its mean is guessed
_NULL_PANELS = 10  # at first, for a model with no change
_PANELS_OF_A_COMPARISON = 24  # for the evidence of no change beside another model's, which is never refined


class Layout(NamedTuple):
    """The data in cells. Cell ``c`` starts at knot ``c``. Spare cells of width 0 come last."""

    knots: Float[Array, " cell"]
    periods: Periods
    exact: Float[Array, " cell"]  # events at the knot
    log_measure: Float[Array, "change cell"]
    log_constant: Array
    status: Array


class ForwardTables(NamedTuple):
    """The tables of the forward recursion, all in logs."""

    grid: RateGrid
    tails: Tails | None  # None where change points lie on the ends of periods
    upto: Float[Array, "cell node"]  # the log likelihood at one rate, of all that comes before a change in the cell
    through: Float[Array, "cell node"]  # and of all that does not come after it
    whole: Float[Array, " node"]
    entered: Float[Array, "change cell node"]  # all before and with the change in the cell, less ``through``
    waiting: Float[Array, "change cell node"]  # all before a change in the cell, by the rate up to then
    final: Float[Array, "count node"]  # the whole sum for 0, 1, ... changes, by the last rate


def on_ends(setup: Setup) -> bool:
    """Whether change points lie on the ends of periods, and never inside one."""
    return bool(setup.spec.tau.discrete or setup.spec.tau.known.all())


def layout(setup: Setup) -> Layout:
    """The rows in cells, with the prior weight of a change in each."""
    spec = setup.spec
    rows = setup.rows
    track = setup.track
    data_ends = sort_times(jnp.append(0.0, rows._ends))
    low, high, _ = exits(rows)

    def snapped(t: Array) -> Array:
        """The times, moved onto an end of the data where they differ from it by rounding only."""
        nearest = data_ends[jnp.abs(t[..., None] - data_ends.reshape((1,) * t.ndim + (-1,))).argmin(axis=-1)]
        return jnp.where(jnp.abs(nearest - t) <= by_precision(1e-9, 1e-6) * data_ends[-1], nearest, t)

    window = snapped(lax.stop_gradient(track.window))
    extra = [window.ravel()] if not spec.tau.discrete else [window[spec.tau.known].ravel()]
    if spec.auto and not spec.tau.discrete:
        cuts = window[0, 0] + (window[0, 1] - window[0, 0]) * np.arange(1, CUTS) / CUTS
        after = jnp.searchsorted(data_ends, cuts)
        long = (after == data_ends.size) | (
            data_ends[after] - data_ends[after - 1] > 2 * (window[0, 1] - window[0, 0]) / CUTS
        )
        covered = jnp.any((low[None] < cuts[:, None]) & (cuts[:, None] < high[None]), axis=1)
        extra.append(jnp.where(long & ~covered, cuts, 0.0))
    all_knots = sort_times(jnp.concatenate([data_ends, *extra]))
    room = min(spec.max_periods or _DEFAULT_CELLS, all_knots.size)
    slot = jnp.cumsum(jnp.diff(all_knots, prepend=0.0) > 0)
    knots = jnp.full(room, all_knots[-1]).at[slot].set(all_knots, mode="drop")
    data = cells(rows, knots)
    mixture = None if rows.log_risk is None or counted(rows) else risk_mixture(data, rows.log_risk)
    periods = Periods(data.widths, jnp.zeros(room).at[data.low].add(data.unseen), data.alive, counted(rows), mixture)

    if on_ends(setup):
        place = jnp.minimum(jnp.searchsorted(track.table.knots, knots), track.high.size - 1)
        observed = track.allowed[:, place] & (track.table.knots[place] == knots)[None]
        first = (jnp.diff(knots, prepend=-1.0) > 0)[None]
        allowed = jnp.where(spec.tau.known[:, None], knots[None] == window[:, :1], observed) & first
        log_measure = jnp.where(allowed, 0.0 if track.log_weight is None else track.log_weight[:, place], -jnp.inf)
    else:
        allowed = (knots[None] >= window[:, :1]) & (jnp.append(knots[1:], knots[-1])[None] <= window[:, 1:])
        log_measure = jnp.where(allowed, jnp.log(data.widths)[None], -jnp.inf)
    constant = rows.weight @ (xlogy(rows.event, rows._exposure) - gammaln(rows.event + 1)) if counted(rows) else 0.0
    overlap = jnp.any((data.unseen > 0) & (data.high - data.low > 1))
    if spec.dispersion is not None:  # such counts cannot be added up
        overlap |= jnp.zeros(room).at[data.low].add(rows.weight * (rows._exposure > 0)).max() > 1
    status = first_failure(
        (slot[-1] >= room, Status.CAPACITY),
        (overlap, Status.NO_GRID),
        (mixture is not None and mixture.is_too_wide, Status.PRECISION),
    )
    return Layout(knots, periods, data.exact, log_measure, jnp.asarray(constant), status)


def _grid(setup: Setup, data: Layout, rate: Array, changes: int, panels: int) -> RateGrid:
    """The rule for the rates."""
    periods = data.periods
    priors = 1 if len(setup.spec.rate_priors or ()) <= 1 else setup.spec.segments
    risk = 1.0 if periods.mixture is None else periods.mixture.typical_risk
    mass = jnp.maximum(jnp.log1p(periods.events / jnp.maximum(periods.alive / risk, 0.5)), 1e-6)
    unseen = 0.0 if periods.counts else risk * periods.events * (1 / mass - 1 / jnp.expm1(mass))
    totals = periods.events + jnp.roll(data.exact, -1), periods.width * (periods.alive + unseen)
    if periods.variance is not None:
        totals = jax.tree.map(lambda values: values * _worth(periods), totals)
    arguments = (*totals, data.log_measure[:changes] > -jnp.inf, setup.context.shape[:priors], rate[:priors])
    return rate_grid(*lax.stop_gradient(arguments), setup.spec.auto, panels)


def _worth(periods: Periods) -> Float[Array, " cell"]:
    """The share of a Poisson count's information that each dispersed count holds.

    Its mean is taken from its neighbours. Weights from its own value would pull the rule towards low rates.
    """
    assert periods.variance is not None
    exposure = periods.width * periods.alive

    def nearby(values: Array) -> Array:
        padded = jnp.pad(values, _NEIGHBOURS)
        return jnp.stack([padded[shift : shift + values.size] for shift in range(2 * _NEIGHBOURS + 1)]).sum(0) - values

    rate = jnp.where(nearby(exposure) > 0, nearby(periods.events) / nearby(exposure), 0.0)
    return 1 / (1 + periods.variance * rate * exposure)


def _forward(setup: Setup, data: Layout, rate: Array, changes: int, panels: int) -> ForwardTables:
    """The forward recursion. ``rate`` holds the second number of each segment's gamma prior."""
    grid = _grid(setup, data, rate, changes, panels)
    inside = changes > 0 and not on_ends(setup)
    log_rate = grid.log_rate
    log_prior = jax.vmap(grid.log_weight)(setup.context.shape, rate)
    tails = change_in_period.tails(data.periods, jnp.exp(log_rate)) if inside else None
    in_cell = data.periods.log_f(jnp.exp(log_rate)[None])
    at_knot = data.exact[:, None] * log_rate[None]
    total = jnp.cumsum(in_cell + at_knot, axis=0)
    upto = total - in_cell - (at_knot if not inside and setup.spec.tau.boundary == "after" else 0.0)
    through = total if inside else upto
    divisor = change_in_period.cauchy(jnp.exp(log_rate))

    def add_change(earlier: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        """``earlier`` sums the placings of the changes so far that lie before each cell."""
        log_measure, log_prior = inputs
        waiting = upto + earlier
        crossed = log_sum_exp(waiting)[:, None] if tails is None else change_in_period.cross(waiting, tails, divisor)
        entered = crossed + log_measure[:, None] + log_prior[None] - through
        earlier = running_log_sum(entered)
        return earlier, (entered, waiting, total[-1] + log_add(earlier[-1], entered[-1]))

    start = jnp.broadcast_to(log_prior[0], upto.shape)
    entered, waiting, final = lax.scan(add_change, start, (data.log_measure[:changes], log_prior[1 : changes + 1]))[1]
    final = jnp.concatenate([(total[-1] + log_prior[0])[None], final])
    return ForwardTables(grid, tails, upto, through, total[-1], entered, waiting, final)


def log_volumes(log_measure: Float[Array, "change cell"]) -> Float[Array, " count"]:
    """The prior's total over the placings of 0, 1, ... changes in different cells."""

    def add_change(earlier: Array, log_weight: Array) -> tuple[Array, Array]:
        return running_log_sum(earlier + log_weight), log_sum_exp(earlier + log_weight)

    return jnp.append(0.0, lax.scan(add_change, jnp.zeros(log_measure.shape[1]), log_measure)[1])


def summed(setup: Setup, data: Layout, factor: Array | float = 1.0) -> tuple[ForwardTables, Array, Array]:
    """The forward tables, each number's log evidence plus its log prior, and the log evidence of no change.

    The scale of the rates' prior is divided by ``factor``.
    """
    spec = setup.spec
    rate = setup.context.rate * factor
    volume = log_volumes(data.log_measure)
    is_first_pass = spec.rate_panels == Spec.rate_panels
    panels = _NULL_PANELS if is_first_pass and not spec.tau.count else spec.rate_panels
    forward = _forward(setup, data, rate, spec.tau.count, panels)
    # An unknown number of changes has no change among its candidates, and so a rule that serves it.
    null = forward if spec.auto or not spec.tau.count else _forward(setup, data, rate, 0, _PANELS_OF_A_COMPARISON)
    none = log_sum_exp(null.final[0]) + data.log_constant
    value = jnp.where(volume > -jnp.inf, log_sum_exp(forward.final) - volume + data.log_constant, -jnp.inf)
    return forward, log_joint_by_count(spec, value, volume), none


def log_evidence(setup: Setup) -> Array:
    return log_sum_exp(summed(setup, layout(setup))[1])


def rough_log_evidence(stages: Stages, setup: Setup, count: int) -> Array:
    """The log evidence by the first of the passes that the draws take."""
    return stages.call(log_sum_exp, stages.call(summed, setup, stages.call(layout, setup), np.float64(1.0))[1])


def status(setup: Setup) -> Array:
    """The status of the setup, or else that of its layout."""
    return jnp.where(setup.status != 0, setup.status, layout(setup).status)


def draws(stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """``count`` independent draws, and the evidence."""
    data = stages.call(layout, setup)
    factors = np.array(PRIOR_FACTORS if setup.spec.auto else PRIOR_FACTORS[:1])

    def one_pass(stages: Stages, factor: Array) -> tuple[ForwardTables, Array, Array]:
        return stages.call(summed, setup, data, factor, effort=Effort.GREAT)

    (forward, joint, none), *others = stages.each("summing over the change points", one_pass, list(factors))
    # The prior check needs only the sums, so its tables are freed.
    others = [other_joint for _, other_joint, _ in others]
    starts, stats = stages.call(_weighed, key, setup, data, forward.grid, joint, none, others, Fixed(count))
    found = stages.map("drawing", draw, count, 256, setup, data, forward, starts)
    return stages.call(unsorted, found, starts.order), stats


class Starts(NamedTuple):
    """Draws are made in the order of their numbers of changes, so that none in a batch waits for a longer one."""

    order: Array
    keys: Array
    changes: Array


def _weighed(
    key: Array, setup: Setup, data: Layout, grid: RateGrid, joint: Array, none: Array, others: list[Array], count: Fixed
) -> tuple[Starts, Stats]:
    """The number of changes of each draw, and the statistics of the fit."""
    stats = {"log_evidence": log_sum_exp(joint), "log_evidence_no_change": none, "status": data.status}
    stats.update(quadrature_error=grid.error, rate_stretch=grid.stretch)
    if setup.spec.auto:
        stats.update(
            count_stats(setup.spec, log_volumes(data.log_measure) > -jnp.inf, map(jax.nn.softmax, [joint, *others]))
        )
    count_key, place_key = jax.random.split(key)
    changes = choose_many(jax.random.uniform(count_key, (count.value,)), joint)
    order = jnp.argsort(changes)
    return Starts(order, jax.random.split(place_key, count.value), changes[order]), stats


def draw(number: Array, setup: Setup, data: Layout, forward: ForwardTables, starts: Starts) -> Params:
    """The draw of this ``number``."""
    spec = setup.spec
    changes = starts.changes[number]
    back_key, rate_key = jax.random.split(starts.keys[number])
    path = _backward(back_key, data, forward, changes)
    tau = data.knots[path.cell] + path.share * data.periods.width[path.cell]
    tau = jnp.where(
        spec.tau.known, setup.change_points.window[:, 0], jnp.where(np.arange(spec.tau.count) < changes, tau, jnp.inf)
    )
    rate = jnp.exp(_off_the_nodes(rate_key, setup, data, forward, path, changes))
    found = {"tau": tau, "rate": rate[jnp.minimum(np.arange(spec.segments), changes)]}
    return {**found, "changes": changes} if spec.auto else found


class Path(NamedTuple):
    """One backward draw: the cell of each change, and the node of each segment's rate."""

    cell: Float[Array, " change"]
    share: Float[Array, " change"]  # how far into the cell
    node: Float[Array, " segment"]


def _backward(key: Array, data: Layout, forward: ForwardTables, count: Array) -> Path:
    """The cells and the rates' nodes of ``count`` changes, drawn from the last back."""
    changes, size = data.log_measure.shape
    u = jax.random.uniform(key, (changes + 1, 5))
    rate = jnp.exp(forward.grid.log_rate)
    node = jnp.zeros(changes + 1, int).at[count].set(choose_log(u[-1, 0], forward.final[count]))
    path = Path(jnp.full(changes, size), jnp.zeros(changes), node)

    def place_change(state: tuple[Array, Array, Path]) -> tuple[Array, Array, Path]:
        change, limit, path = state
        after = path.node[change + 1]
        cell = choose_log(u[change, 0], jnp.where(np.arange(size) < limit, forward.entered[change, :, after], -jnp.inf))
        if forward.tails is None:
            before = choose_log(u[change, 1], forward.waiting[change, cell])
            share = jnp.zeros(())
        else:
            tails = jax.tree.map(lambda values: values[cell], forward.tails)
            before = change_in_period.draw_before(u[change, 1], forward.waiting[change, cell], tails, rate, after)
            share = change_in_period.draw_share(u[change, 2:], data.periods.at(cell), tails, rate, before, after)
        return (
            change - 1,
            cell,
            Path(*(values.at[change].set(value) for values, value in zip(path, (cell, share, before), strict=True))),
        )

    return (
        lax.while_loop(lambda state: state[0] >= 0, place_change, (count - 1, jnp.asarray(size, int), path))[2]
        if changes
        else path
    )


def _off_the_nodes(key: Array, setup: Setup, data: Layout, forward: ForwardTables, path: Path, count: Array) -> Array:
    """The log rates, each drawn anew inside its node's panel given the rest, so that the draws are continuous."""
    context = setup.context
    edges = forward.grid.edges
    nodes = forward.grid.log_rate
    u = jax.random.uniform(key, (path.node.size, 2))
    bins = sub_bins()
    cell = jnp.append(path.cell, 0)
    share = jnp.append(path.share, 0.0)

    def redraw(segment: Array, log_rate: Array) -> Array:
        panel = path.node[segment] // NODES
        in_panel = partial(lax.dynamic_slice_in_dim, start_index=panel * NODES, slice_size=NODES)
        panel_log_rates = in_panel(nodes)
        is_first = segment == 0
        is_last = segment == count
        value = context.shape[segment] * panel_log_rates - context.rate[segment] * jnp.exp(panel_log_rates)
        value += jnp.where(
            is_last,
            in_panel(forward.whole),
            lax.dynamic_slice(forward.upto, (cell[segment], panel * NODES), (1, NODES))[0],
        )
        value -= jnp.where(
            is_first, 0.0, lax.dynamic_slice(forward.through, (cell[segment - 1], panel * NODES), (1, NODES))[0]
        )
        if forward.tails is not None:
            for absent, change, weight, other in (
                (is_first, segment - 1, 1 - share[segment - 1], segment - 1),
                (is_last, segment, share[segment], segment + 1),
            ):
                mean = weight * jnp.exp(panel_log_rates) + (1 - weight) * jnp.exp(log_rate[other])
                value += jnp.where(absent, 0.0, data.periods.at(cell[change]).log_f(mean))
        fine = (value - value.max()) @ bins
        place = (choose(u[segment, 0], jnp.exp(fine - fine.max())) + u[segment, 1]) / bins.shape[1]
        return log_rate.at[segment].set(edges[panel] + place * (edges[panel + 1] - edges[panel]))

    return lax.fori_loop(0, count + 1, redraw, nodes[path.node])
