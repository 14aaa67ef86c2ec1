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

from ..data._risk import peak_rate
from ..kernels import _segments as segments
from ..kernels._batches import map_in_batches
from ..kernels._panels import subdivide, three_point_error
from ..kernels._segments import Nodes, SegmentPrior, log_segment
from ..kernels._select import choose_many, point_in_cell
from ..kernels._special import gauss_legendre, log_betainc, log_sum_exp
from ._base import Params, Stats
from ._rates import draw_log_rates
from ._tau import TauPrior, Track, least_exposure, split_total

_EXTRA_PANELS = 256
_BATCH = 16_384  # panels evaluated at once, which bounds the memory of a million rows


class Problem(NamedTuple):
    tau: TauPrior
    track: Track
    prior: SegmentPrior
    sign: int
    strict: bool
    resolution: int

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


def posterior(key: Array, problem: Problem, count: int, changes_prior: Any) -> tuple[Params, Stats]:
    """``count`` independent draws, and the evidence. ``changes_prior`` is None for a fixed number of changes."""
    none = log_segment(problem.prior.pick(0), *problem.totals, None).squeeze()
    place_key, rate_key, tau_key = jax.random.split(key, 3)
    if problem.tau.known.all():
        draws, stats = _given_tau(rate_key, problem, count)
        return draws, {**stats, "log_evidence_no_change": none}
    single = problem.tau.count == 1 and changes_prior is None
    support = _support(problem, single)
    nodes = _nodes(problem, support, 3)
    if single:
        node, stats = _one_change(place_key, problem, nodes, count)
        changes = jnp.ones(count, int)
    else:
        node, changes, stats = _several_changes(place_key, problem, support, nodes, count, changes_prior, none)

    active, panel = jnp.arange(problem.tau.count) < changes[:, None], node // nodes.exposure.shape[1]
    events = split_total(jnp.where(active, nodes.events[panel], nodes.total_events), nodes.total_events)
    exposure = split_total(jnp.where(active, nodes.exposure.ravel()[node], nodes.total_exposure), nodes.total_exposure)
    prior = problem.prior
    rate = jnp.exp(draw_log_rates(rate_key, prior.shape + events, jnp.log(prior.rate + exposure), problem.sign))
    rise = jnp.diff(rate, axis=-1) * support.inside[panel]
    tau = point_in_cell(jax.random.uniform(tau_key, panel.shape), support.low[panel], support.high[panel], rise)
    draws = {"tau": tau if single else jnp.sort(jnp.where(active, tau, jnp.inf), axis=-1), "rate": rate}
    if changes_prior is not None:
        last = jnp.minimum(jnp.arange(problem.tau.count + 1), changes[:, None])
        draws.update(rate=jnp.take_along_axis(rate, last, axis=-1), changes=changes)
    return draws, {**stats, "log_evidence_no_change": none}


def log_evidence(problem: Problem, changes_prior: Any) -> Array:
    """The evidence alone: the compiler drops the draws."""
    return posterior(jax.random.key(0), problem, 1, changes_prior)[1]["log_evidence"]


def _log_order(sign: int, shape: Any, rate: Any) -> Any:
    """The log probability that two gamma rates are in order."""
    if not sign:
        return 0.0
    high, low = (0, 1) if sign > 0 else (1, 0)
    total = rate[0] + rate[1]
    return log_betainc(shape[low], shape[high], rate[low] / total, rate[high] / total)


def _prior_log_order(problem: Problem) -> Any:
    prior = problem.prior
    if not problem.sign or problem.strict:
        return 0.0
    return np.log(0.5) if prior.shape.size == 1 else _log_order(problem.sign, prior.shape, prior.rate)


def _given_tau(key: Array, problem: Problem, count: int) -> tuple[Params, Stats]:
    tau, prior = problem.track.window[:, 0], problem.prior
    events, exposure = problem.tau.totals(problem.track.table, tau)
    shape, rate = prior.shape + events, prior.rate + exposure
    evidence = log_segment(prior, events, exposure, None).sum() + _log_order(problem.sign, shape, rate)
    log_rate = draw_log_rates(key, jnp.tile(shape, (count, 1)), jnp.log(rate), problem.sign)
    draws = {"tau": jnp.tile(tau, (count, 1)), "rate": jnp.exp(log_rate)}
    return draws, {"log_evidence": evidence - _prior_log_order(problem)}


def _log_marginal(problem: Problem, events: Array, exposure: Array) -> Array:
    """The likelihood of one change with the rates integrated out, for D (panel,) and E (panel, node)."""
    prior, (total_events, total_exposure) = problem.prior, problem.totals
    early, late = (SegmentPrior(*(values[j] for values in prior)) for j in (0, -1))

    def at(d: Array, e: Array) -> Array:
        parts = ((early, d[..., None], e), (late, total_events - d[..., None], jnp.maximum(total_exposure - e, 0.0)))
        value = log_segment(*parts[0], problem.least) + log_segment(*parts[1], problem.least)
        shape, rate = [p.shape + d for p, d, _ in parts], [p.rate + e for p, _, e in parts]
        return jnp.where(value > -jnp.inf, value + _log_order(problem.sign, shape, rate), -jnp.inf)

    return at(events, exposure) if events.size <= _BATCH else map_in_batches(at, (events, exposure), _BATCH)


def _grading(problem: Problem, single: bool) -> tuple[Array, Array]:
    """How steep the integrand can be across each cell, and the cell's claim on extra panels."""
    track, prior = problem.track, problem.prior
    table, inside, used = track.table, track.cell_exposure, track.allowed.any(axis=0)
    if not single:
        # A short segment around the events at either end of the cell changes fastest.
        tied = table.events[table.cell(track.high)] - table.events_to(table.knots, inclusive=False)
        rate = jnp.max((prior.shape + tied[:, None]) / (prior.rate + 1e-9 * table.exposure[-1]), axis=1)
        steepness = inside * jnp.maximum(peak_rate(table) if problem.strict else rate, peak_rate(table))
        return steepness, jnp.where(used, jnp.log1p(steepness) ** 2, 0.0)
    ends = table.exposure[:, None] + inside[:, None] * np.array([0.0, 1.0])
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
        steepness, need = _grading(problem, single)
        cell, start, stop = subdivide(steepness, need, _EXTRA_PANELS * problem.resolution)
        low, width, inside = table.knots[cell], (track.high - table.knots)[cell], track.cell_exposure[cell]
        support = Support(
            low + start * width,
            jnp.where(stop == 1, track.high[cell], low + stop * width),
            track.events[cell],
            table.exposure[cell] + start * inside,
            (stop - start) * inside,
            jnp.where(free[:, cell], jnp.log((stop - start) * width), -jnp.inf),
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
    exposure = support.exposure[:, None] + support.inside[:, None] * place
    return Nodes(support.events, exposure, support.log_measure[..., None] + np.log(weight), *problem.totals)


def _one_change(key: Array, problem: Problem, nodes: Nodes, count: int) -> tuple[Array, Stats]:
    values, weight = _log_marginal(problem, nodes.events, nodes.exposure), nodes.log_weight[0]
    mass = jnp.where(weight > -jnp.inf, values + weight, -jnp.inf)
    total = log_sum_exp(mass.ravel())
    stats = {"log_evidence": total - log_sum_exp(weight.ravel()) - _prior_log_order(problem)}
    if not problem.tau.discrete:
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
        volume = whole if repeats and problem.tau.shared else segments.log_volume(weight, repeats)
        value = jnp.append(none, jnp.where(volume > -jnp.inf, walk.log_total - volume, -jnp.inf))
        if changes_prior is None:
            return walk, jnp.where(np.arange(most + 1) == most, value, -jnp.inf)
        weights = jnp.where(jnp.append(0.0, volume) > -jnp.inf, changes_prior, 0.0)
        return walk, value + jnp.log(weights / weights.sum())

    def rough(factor: Array) -> Array:
        """The same by a two-point rule, with the prior's scale divided by ``factor``."""
        scaled = prior._replace(
            rate=prior.rate * factor, log_constant=prior.log_constant + prior.shape * jnp.log(factor)
        )
        none = log_segment(scaled.pick(0), *problem.totals, None).squeeze()
        return evidences(_nodes(problem, support, 2), scaled, none)[1]

    walk, joint = evidences(nodes, prior, none)
    stats = {"log_evidence": log_sum_exp(joint)}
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
