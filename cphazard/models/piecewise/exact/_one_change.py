"""The exact posterior of a step hazard with gamma priors and one change, or known ones: conjugacy and quadrature.

Draws are as accurate as the quadrature. A node is drawn by its weight, then the rates given the node, then tau given
the rates and the node's panel, where its density is exactly exponential.

With D and E the events and the exposure up to tau, and gamma priors (a, b), the likelihood of tau is proportional to
Gamma(a + D) / (b + E)^(a + D) times the same for the rest of the data. Axes: ``panel`` is a stretch of time with no
event inside, and ``slot`` a Gauss node in it.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....data._floats import is_single
from ....kernels._batches import map_in_batches
from ....kernels._gamma import log_gammas
from ....kernels._panels import three_point_error
from ....kernels._select import choose_many, point_in_cell
from ....kernels._special import gauss_legendre, log_gamma_order, log_sum_exp
from ..._parts import Params, Stats
from ...changepoint._change_points import Setup
from ...changepoint._tau import split_total
from ._nodes import ORDER, slip, support
from ._segments import least_totals, log_centred_segment, log_segment, segment_prior, whole_totals

_EXTRA_PANELS = 256
_BATCH = 16_384  # panels evaluated at once, which bounds the memory of a million rows


def draws(key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """``count`` independent draws, and the evidence with and without the change."""
    found, stats = _posterior(key, setup, count, setup.spec.resolution)
    stats["log_evidence_no_change"] = log_segment(segment_prior(setup).pick(0), *whole_totals(setup), None)
    return found, setup.spec.defined(stats)


def log_evidence(setup: Setup, focused: bool = True) -> Array:
    """The log evidence.

    When ``focused`` its rule is finer than that of ``draws``, since nothing refines it afterwards.
    """
    return _posterior(jax.random.key(0), setup, 0, 64 if focused else setup.spec.resolution)[1]["log_evidence"]


def reversible_log_evidence(setup: Setup) -> Array:
    """The same for training steps, to about 1e-9. Only a gradient in the ends of tau's range needs the finer rule."""
    return _posterior(jax.random.key(0), setup, 0, 4)[1]["log_evidence"]


def _posterior(key: Array, setup: Setup, count: int, resolution: int) -> tuple[Params, Stats]:
    """``count`` independent draws, or none, and the evidence."""
    place_key, rate_key, tau_key = jax.random.split(key, 3)
    spec = setup.spec
    prior = segment_prior(setup)
    if spec.tau.known.all():
        return _given_tau(rate_key, setup, count)
    panels = support(setup, *_grading(setup), _EXTRA_PANELS * resolution)
    nodes, weight = gauss_legendre(1 if spec.tau.discrete else ORDER)
    exposure = panels.exposure[:, None] + panels.inside[:, None] * nodes[None]  # (panel, slot)
    log_weight = panels.log_measure[0][:, None] + np.log(weight)[None]
    if not count and not spec.tau.discrete:
        log_weight += slip(setup, panels)[0]
    values = _log_marginal(setup, panels.events, exposure)
    mass = jnp.where(log_weight > -jnp.inf, values + log_weight, -jnp.inf)
    total = log_sum_exp(mass.ravel())
    stats = {"log_evidence": total - log_sum_exp(log_weight.ravel()) - _prior_log_order(setup)}
    if is_single():
        stats["log_evidence"] += _centre(setup)[1]
    if not count:
        return {}, stats
    if not spec.tau.discrete:
        stats["quadrature_error"] = three_point_error(values, jnp.exp(mass - total).sum(axis=1))

    node = choose_many(jax.random.uniform(place_key, (count, 1)), mass.ravel())
    panel = node // nodes.size
    all_events, all_exposure = whole_totals(setup)
    events = split_total(panels.events[panel], all_events)
    exposure = split_total(exposure.ravel()[node], all_exposure)
    rate = jnp.exp(
        log_gammas(rate_key, prior.shape[None] + events, jnp.log(prior.rate[None] + exposure), spec.order.sign)
    )
    rise = jnp.diff(rate, axis=-1) * panels.inside[panel]
    tau = point_in_cell(jax.random.uniform(tau_key, panel.shape), panels.low[panel], panels.high[panel], rise)
    return {"tau": tau, "rate": rate}, stats


def _prior_log_order(setup: Setup) -> Any:
    """The log prior probability that the two rates are in order."""
    prior = segment_prior(setup)
    sign = setup.spec.order.sign
    if not sign or setup.spec.needs_events:
        return 0.0
    return np.log(0.5) if prior.shape.size == 1 else log_gamma_order(sign, prior.shape, prior.rate)


def _given_tau(key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """The draws and the evidence where every change point is known."""
    tau = setup.change_points.window[:, 0]
    prior = segment_prior(setup)
    sign = setup.spec.order.sign
    events, exposure = setup.spec.tau.totals(setup.track.table, tau)
    shape = prior.shape + events
    rate = prior.rate + exposure
    evidence = log_segment(prior, events, exposure, None).sum() + log_gamma_order(sign, shape, rate)
    stats = {"log_evidence": evidence - _prior_log_order(setup)}
    if not count:
        return {}, stats
    log_rate = log_gammas(key, jnp.tile(shape, (count, 1)), jnp.log(rate)[None], sign)
    return {"tau": jnp.tile(tau, (count, 1)), "rate": jnp.exp(log_rate)}, stats


def _centre(setup: Setup) -> tuple[Array, Array]:
    """The rate about which 32-bit sums are centred, and the log likelihood that this takes from both segments."""
    prior = segment_prior(setup).pick(np.arange(2))
    events, exposure = whole_totals(setup)
    events += jnp.broadcast_to(prior.shape, 2).sum()
    exposure += jnp.broadcast_to(prior.rate, 2).sum()
    rate = lax.stop_gradient(events / exposure)
    return rate, events * jnp.log(rate) - rate * exposure


def _log_marginal(setup: Setup, events: Array, exposure: Array) -> Array:
    """The likelihood of one change with the rates integrated out, for D (panel,) and E (panel, node).

    In 32 bits a constant is left out: see ``_centre``.
    """
    prior = segment_prior(setup)
    total_events, total_exposure = whole_totals(setup)
    least = least_totals(setup)
    early = prior.pick(0)
    late = prior.pick(1)
    segment: Any = partial(log_centred_segment, rate=_centre(setup)[0]) if is_single() else log_segment

    def at(early_events: Array, early_exposure: Array) -> Array:
        early_events = early_events[..., None]
        late_events = total_events - early_events
        late_exposure = jnp.maximum(total_exposure - early_exposure, 0.0)
        value = segment(early, early_events, early_exposure, least)
        value += segment(late, late_events, late_exposure, least)
        shapes = [early.shape + early_events, late.shape + late_events]
        rates = [early.rate + early_exposure, late.rate + late_exposure]
        return jnp.where(value > -jnp.inf, value + log_gamma_order(setup.spec.order.sign, shapes, rates), -jnp.inf)

    return at(events, exposure) if events.size <= _BATCH else map_in_batches(at, (events, exposure), _BATCH)


def _grading(setup: Setup) -> tuple[Array, Array]:
    """How steep the integrand can be across each cell, and the cell's claim on extra panels."""
    track = setup.track
    prior = segment_prior(setup)
    table = track.table
    inside = track.cell_exposure
    used = track.allowed[0]
    ends = table.exposure[:, None] + inside[:, None] * np.array([[0.0, 1.0]])
    early_rate = prior.rate[0] + ends
    early_shape = prior.shape[0] + track.events[:, None]
    late_rate = prior.rate[-1] + jnp.maximum(table.exposure[-1] - ends, 0.0)
    late_shape = prior.shape[-1] + table.events[-1] - track.events[:, None]
    slope = jnp.abs(early_shape / early_rate - late_shape / late_rate) + 1 / early_rate + 1 / late_rate
    steepness = jnp.where(used, inside * slope.max(axis=1), 0.0)
    # The error of a cell goes as mass * (variation / panels)^6, so it deserves panels as the seventh root.
    mass = jnp.log(track.high - table.knots) + _log_marginal(setup, track.events, ends).max(axis=1)
    mass = jnp.where(used, mass, -jnp.inf)
    return steepness, jnp.where(used, jnp.exp((mass - mass.max()) / 7) * jnp.log1p(steepness) ** (6 / 7), 0.0)
