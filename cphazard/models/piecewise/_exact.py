"""The exact posterior of a step hazard with gamma priors: quadrature over tau, conjugacy for the rates.

Draws are as accurate as the quadrature. A node is drawn by its weight, then the rates given the node, then tau
given the rates and the node's panel, where its density is exactly exponential.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from ...data._risk import peak_rate, tabulate
from ...kernels._batches import map_in_batches
from ...kernels._gamma import log_gammas
from ...kernels._ordered import log_volumes
from ...kernels._panels import subdivide, three_point_error
from ...kernels._select import choose_many, point_in_cell
from ...kernels._special import gauss_legendre, log_gamma_order, log_or_nothing, log_sum_exp
from .._parts import Params, Stats
from ..changepoint._places import Setup
from ..changepoint._tau import TauPrior, Track, least_exposure, split_total
from . import _segments as segments
from ._segments import Nodes, SegmentPrior, log_segment

_EXTRA_PANELS = 256
_BATCH = 16_384  # panels evaluated at once, which bounds the memory of a million rows


class Problem(NamedTuple):
    tau: TauPrior
    track: Track
    prior: SegmentPrior
    sign: int
    strict: bool
    resolution: int
    moving_ends: bool = False  # whether derivatives reach the ends of the ranges of tau

    @property
    def least(self) -> Any:
        return least_exposure(self.track.table) if self.strict else None

    @property
    def totals(self) -> tuple[Array, Array]:
        return self.track.table.events[-1], self.track.table.exposure[-1]


class Support(NamedTuple):
    """Ordered stretches with no event inside. A point has ``low == high`` and measure 1."""

    low: Array
    high: Array
    events: Array
    exposure: Array
    inside: Array  # the exposure within the stretch
    log_measure: Array  # (change, stretch)


def draws(key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    found, stats = _posterior(key, _problem(setup), count, setup.spec.changes_prior)
    return found, {name: value for name, value in stats.items() if setup.spec.proper or "evidence" not in name}


def log_evidence(setup: Setup) -> Array:
    """With a finer rule than ``draws`` starts from, since nothing refines it afterwards."""
    return _evidence(setup, _problem(setup)._replace(resolution=4 if setup.spec.several else 64, moving_ends=True))


def reweighted_log_evidence(setup: Setup, weight: Array) -> Array:
    """The log evidence with other row weights, under the same priors and places."""
    problem = _problem(setup)
    track, table = problem.track, tabulate(problem.track.grid, setup.rows.event, weight)
    exposure = table.at_risk * (track.high - table.knots)
    track = track._replace(table=table, events=problem.tau.place_events(table), cell_exposure=exposure)
    return _evidence(setup, problem._replace(track=track))


def _evidence(setup: Setup, problem: Problem) -> Array:
    return _posterior(jax.random.key(0), problem, 0, setup.spec.changes_prior)[1]["log_evidence"]


def _problem(setup: Setup) -> Problem:
    spec, context = setup.spec, setup.context
    size = 1 if len(spec.rate_priors or ()) <= 1 else spec.segments
    constants = jnp.array([prior.log_constant for prior in context.priors[:size]])
    prior = SegmentPrior(context.shape[:size], context.rate[:size], constants)
    return Problem(spec.tau, setup.places.tracks[0], prior, spec.sign, spec.strict, spec.resolution)


def _posterior(key: Array, problem: Problem, count: int, changes_prior: Any) -> tuple[Params, Stats]:
    """``count`` independent draws, or none, and the evidence. ``changes_prior`` is None for a fixed number."""
    none = log_segment(problem.prior.pick(0), *problem.totals, None).squeeze()
    place_key, rate_key, tau_key = jax.random.split(key, 3)
    if problem.tau.known.all():
        given, stats = _given_tau(rate_key, problem, count)
        return given, {**stats, "log_evidence_no_change": none}
    single = problem.tau.count == 1 and changes_prior is None
    support = _support(problem, single)
    nodes = _nodes(problem, support, 3)
    if single:
        node, stats = _one_change(place_key, problem, nodes, count)
        changes = jnp.ones(count, int)
    else:
        node, changes, stats = _several_changes(place_key, problem, support, nodes, count, changes_prior, none)

    if not count:
        return {}, stats

    active, panel = jnp.arange(problem.tau.count)[None] < changes[:, None], node // nodes.exposure.shape[1]
    events = split_total(jnp.where(active, nodes.events[panel], nodes.total_events), nodes.total_events)
    exposure = split_total(jnp.where(active, nodes.exposure.ravel()[node], nodes.total_exposure), nodes.total_exposure)
    prior = problem.prior
    rate = jnp.exp(log_gammas(rate_key, prior.shape[None] + events, jnp.log(prior.rate[None] + exposure), problem.sign))
    rise = jnp.diff(rate, axis=-1) * support.inside[panel]
    tau = point_in_cell(jax.random.uniform(tau_key, panel.shape), support.low[panel], support.high[panel], rise)
    found = {"tau": tau if single else jnp.sort(jnp.where(active, tau, jnp.inf), axis=-1), "rate": rate}
    if changes_prior is not None:
        last = jnp.minimum(jnp.arange(problem.tau.count + 1)[None], changes[:, None])
        found.update(rate=jnp.take_along_axis(rate, last, axis=-1), changes=changes)
    return found, {**stats, "log_evidence_no_change": none}


def _prior_log_order(problem: Problem) -> Any:
    prior = problem.prior
    if not problem.sign or problem.strict:
        return 0.0
    return np.log(0.5) if prior.shape.size == 1 else log_gamma_order(problem.sign, prior.shape, prior.rate)


def _given_tau(key: Array, problem: Problem, count: int) -> tuple[Params, Stats]:
    tau, prior = problem.track.window[:, 0], problem.prior
    events, exposure = problem.tau.totals(problem.track.table, tau)
    shape, rate = prior.shape + events, prior.rate + exposure
    evidence = log_segment(prior, events, exposure, None).sum() + log_gamma_order(problem.sign, shape, rate)
    stats = {"log_evidence": evidence - _prior_log_order(problem)}
    if not count:
        return {}, stats
    log_rate = log_gammas(key, jnp.tile(shape, (count, 1)), jnp.log(rate)[None], problem.sign)
    return {"tau": jnp.tile(tau, (count, 1)), "rate": jnp.exp(log_rate)}, stats


def _log_marginal(problem: Problem, events: Array, exposure: Array) -> Array:
    """The likelihood of one change with the rates integrated out, for D (panel,) and E (panel, node)."""
    prior, (total_events, total_exposure) = problem.prior, problem.totals
    early, late = (SegmentPrior(*(values[j] for values in prior)) for j in (0, -1))

    def at(d: Array, e: Array) -> Array:
        parts = ((early, d[..., None], e), (late, total_events - d[..., None], jnp.maximum(total_exposure - e, 0.0)))
        value = log_segment(*parts[0], problem.least) + log_segment(*parts[1], problem.least)
        shape, rate = [p.shape + d for p, d, _ in parts], [p.rate + e for p, _, e in parts]
        return jnp.where(value > -jnp.inf, value + log_gamma_order(problem.sign, shape, rate), -jnp.inf)

    return at(events, exposure) if events.size <= _BATCH else map_in_batches(at, (events, exposure), _BATCH)


def _grading(problem: Problem, single: bool) -> tuple[Array, Array]:
    """How steep the integrand can be across each cell, and the cell's claim on extra panels."""
    track, prior = problem.track, problem.prior
    table, inside, used = track.table, track.cell_exposure, track.allowed.any(axis=0)
    if not single:
        # A short segment around the events at either end of the cell changes fastest.
        tied = table.events[table.cell(track.high)] - table.events_to(table.knots, inclusive=False)
        rate = jnp.max((prior.shape[None] + tied[:, None]) / (prior.rate[None] + 1e-9 * table.exposure[-1]), axis=1)
        steepness = inside * jnp.maximum(peak_rate(table) if problem.strict else rate, peak_rate(table))
        return steepness, jnp.where(used, jnp.log1p(steepness) ** 2, 0.0)
    ends = table.exposure[:, None] + inside[:, None] * np.array([[0.0, 1.0]])
    early = prior.rate[0] + ends, prior.shape[0] + track.events[:, None]
    late = (
        prior.rate[-1] + jnp.maximum(table.exposure[-1] - ends, 0.0),
        prior.shape[-1] + table.events[-1] - track.events[:, None],
    )
    slope = jnp.abs(early[1] / early[0] - late[1] / late[0]) + 1 / early[0] + 1 / late[0]
    steepness = jnp.where(used, inside * slope.max(axis=1), 0.0)
    # The error of a cell goes as mass * (variation / panels)^6, so it deserves panels as the seventh root.
    mass = jnp.log(track.high - table.knots) + _log_marginal(problem, track.events, ends).max(axis=1)
    mass = jnp.where(used, mass, -jnp.inf)
    return steepness, jnp.where(used, jnp.exp((mass - mass.max()) / 7) * jnp.log1p(steepness) ** (6 / 7), 0.0)


def _support(problem: Problem, single: bool) -> Support:
    track, tau = problem.track, problem.tau
    table, free = track.table, track.allowed & ~tau.known[:, None]
    if tau.discrete:
        points = table.knots, table.knots, track.events, table.exposure, track.cell_exposure
        support = Support(*points, jnp.where(free, 0.0, -jnp.inf))
    else:
        steepness, need = lax.stop_gradient(_grading(problem, single))
        cell, start, stop = subdivide(steepness, need, _EXTRA_PANELS * problem.resolution)
        low, width, inside = table.knots[cell], (track.high - table.knots)[cell], track.cell_exposure[cell]
        support = Support(
            low + start * width,
            jnp.where(stop == 1, track.high[cell], low + stop * width),
            track.events[cell],
            table.exposure[cell] + start * inside,
            (stop - start) * inside,
            jnp.where(free[:, cell], jnp.log((stop - start) * width)[None], -jnp.inf),
        )
    if not tau.known.any():
        return support
    fixed = track.window[:, 0]
    own = jnp.where(np.diag(tau.known), 0.0, -jnp.inf)
    points = fixed, fixed, table.events_to(fixed, tau.boundary == "before"), table.exposure_to(fixed), 0 * fixed
    merged = Support(*(jnp.concatenate(pair, axis=-1) for pair in zip((*points, own), support, strict=True)))
    order = jnp.argsort(merged.low)
    return Support(*(values[..., order] for values in merged))


def _nodes(problem: Problem, support: Support, per_panel: int) -> Nodes:
    place, weight = gauss_legendre(1 if problem.tau.discrete else per_panel)
    exposure = support.exposure[:, None] + support.inside[:, None] * place[None]
    log_weight = support.log_measure[..., None] + np.log(weight)[None, None]
    if problem.moving_ends and not problem.tau.discrete:
        log_weight += _slip(problem, support, place, weight)
    return Nodes(support.events, exposure, log_weight, *problem.totals)


def _slip(problem: Problem, support: Support, place: np.ndarray, weight: np.ndarray) -> Array:
    """Zeros whose derivative follows Leibniz's rule: moving an end of a range adds the integrand there.

    The end panel's nodes extrapolate the integrand to that end. A known change point ends its neighbours' ranges.
    """
    window, known = problem.track.window, problem.tau.known
    lows = jnp.maximum(window[:, 0], lax.cummax(jnp.where(known, window[:, 0], -jnp.inf)))
    highs = jnp.minimum(window[:, 1], lax.cummin(jnp.where(known, window[:, 0], jnp.inf), reverse=True))
    at_ends = np.vander([0.0, 1.0], place.size) @ np.linalg.inv(np.vander(place)) / weight  # (end, node)

    def of_change(low: Array, high: Array, log_measure: Array) -> Array:
        live = (log_measure > -jnp.inf) & (support.low >= low) & (support.high <= high) & (support.high > support.low)
        rank, widths = jnp.cumsum(live), jnp.where(live, jnp.exp(log_measure), jnp.inf)
        moves = jnp.array([-low, high]) - lax.stop_gradient(jnp.array([-low, high]))
        return jnp.stack([rank == 1, rank == rank[-1]], axis=1) * moves[None] / widths[:, None] @ at_ends

    return jax.vmap(of_change)(lows, highs, support.log_measure)


def _one_change(key: Array, problem: Problem, nodes: Nodes, count: int) -> tuple[Array, Stats]:
    values, weight = _log_marginal(problem, nodes.events, nodes.exposure), nodes.log_weight[0]
    mass = jnp.where(weight > -jnp.inf, values + weight, -jnp.inf)
    total = log_sum_exp(mass.ravel())
    stats = {"log_evidence": total - log_sum_exp(weight.ravel()) - _prior_log_order(problem)}
    if count and not problem.tau.discrete:
        stats["quadrature_error"] = three_point_error(values, jnp.exp(mass - total).sum(axis=1))
    return choose_many(jax.random.uniform(key, (count, 1)), mass.ravel()), stats


def _several_changes(
    key: Array, problem: Problem, support: Support, nodes: Nodes, count: int, changes_prior: Any, none: Array
) -> tuple[Array, Array, Stats]:
    prior, most, repeats = problem.prior, problem.tau.count, not problem.tau.discrete

    def evidences(nodes: Nodes, prior: SegmentPrior, none: Array) -> tuple[segments.Forward, Array]:
        """The walk, and the log evidence times the prior probability of each number of changes."""
        walk = segments.forward(nodes, prior, repeats, problem.least)
        weight, k = nodes.log_weight.reshape(most, -1), np.arange(1.0, most + 1)
        whole = k * log_sum_exp(weight[0]) - gammaln(k + 1)
        volume = whole if repeats and problem.tau.shared else log_volumes(weight, repeats)
        value = jnp.append(none, jnp.where(volume > -jnp.inf, walk.log_total - volume, -jnp.inf))
        if changes_prior is None:
            return walk, jnp.where(np.arange(most + 1) == most, value, -jnp.inf)
        weights = jnp.where(jnp.append(0.0, volume) > -jnp.inf, changes_prior, 0.0)
        return walk, value + log_or_nothing(weights / weights.sum())

    def rough(factor: Array) -> Array:
        """The same by a two-point rule, with the prior's scale divided by ``factor``."""
        scaled = prior._replace(
            rate=prior.rate * factor, log_constant=prior.log_constant + prior.shape * jnp.log(factor)
        )
        none = log_segment(scaled.pick(0), *problem.totals, None).squeeze()
        return evidences(_nodes(problem, support, 2), scaled, none)[1]

    walk, joint = evidences(nodes, prior, none)
    stats = {"log_evidence": log_sum_exp(joint)}
    if not count:
        return jnp.zeros(0), jnp.zeros(0), stats
    others = lax.map(rough, jnp.array([1.0] if changes_prior is None else [1.0, 0.1, 10.0]))
    if repeats:
        stats["quadrature_error"] = jnp.abs(log_sum_exp(others[0]) - stats["log_evidence"])
    if changes_prior is not None:
        possible = jnp.where(joint > -jnp.inf, changes_prior, 0.0)
        stats["changes_prior"] = possible / possible.sum()
        stats["changes_probability"] = jax.nn.softmax(joint)
        stats["changes_probability_wider_prior"] = jax.nn.softmax(others[1])
        stats["changes_probability_narrower_prior"] = jax.nn.softmax(others[2])
    count_key, place_key = jax.random.split(key)
    changes = choose_many(jax.random.uniform(count_key, (count,)), joint)

    def place(key: Array, changes: Array) -> Array:
        return segments.backward(key, changes, walk, nodes, prior, repeats, problem.least)

    # Draws with the same number of changes share a batch, so that none waits for a longer one.
    order = jnp.argsort(changes)
    node = map_in_batches(place, (jax.random.split(place_key, count), changes[order]), 32)
    return jnp.zeros_like(node).at[order].set(node), changes, stats
