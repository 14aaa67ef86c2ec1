"""What maximum likelihood has in closed form: the whole step model, and any model's rates given the rest.

A segment with d events and exposure e has the rate d / e, and the log likelihood d log(d / e) - d. The best placing of
several changes follows by dynamic programming over the corners of the likelihood.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...data._compact import one_unit_a_row
from ...data._events import Events
from ...data._lifetimes import Lifetimes, risk_weight
from ...data._periods import log_risk_factor, recorded
from ...data._pytree import array_module
from ...data._risk import accumulate, at_exits, at_risk, risk_table
from ...kernels._batches import map_in_batches
from .._parts import Params
from ..changepoint._change_points import Setup
from ..changepoint._maximum import FreeRates, segment_score
from ..changepoint._moves import TauLikelihood, corners, curved_likelihood, mle_events, mle_exposure, neighbours
from ._likelihood import clock, cumulative_hazard, time_at
from ._posterior import rest_scale, totals, unpack
from .exact._segments import whole_totals


def closed(setup: Setup, no_change: bool) -> tuple[Array, Array, Array] | None:
    """The maximum's tau, log rates and log likelihood; or None where that takes a search."""
    spec = setup.spec
    prior = setup.spec.tau
    track = setup.track
    table = track.table
    tau_is_fixed = no_change or prior.known.all()
    searchable = not prior.known.any() and (not spec.order or prior.count == 1)
    if spec.is_weibull or setup.rows.covariates is not None or recorded(setup.rows):
        return None
    if not (no_change or searchable or (tau_is_fixed and not spec.order)):
        return None
    tau = jnp.full(prior.count, jnp.inf) if no_change else track.window[:, 0]
    found = jnp.bool_(True)
    if not tau_is_fixed:
        times, events, exposure, allowed = corners(prior, track)
        allowed &= (spec.order.sign * (events * table.exposure[-1] - table.events[-1] * exposure) >= 0)[None]
        best, value = _best_placing(events, exposure, allowed, setup)
        tau = times[best]
        found = value > -jnp.inf
    segment_events, segment_exposure = prior.totals(table, tau)
    log_rate = (
        jnp.full(segment_events.size, jnp.log(segment_events[0] / segment_exposure[0]))
        if no_change
        else jnp.log(segment_events / segment_exposure)
    )
    value = jnp.sum(jnp.where(segment_events > 0, segment_events * log_rate, 0.0) - segment_events)
    value += log_risk_factor(setup.rows)
    return (
        tau,
        log_rate,
        jnp.where(found & (no_change | jnp.all(segment_exposure > 0)) & (segment_events.sum() > 0), value, -jnp.inf),
    )


def _best_rates(setup: Setup, tau: Array, rest: Array) -> tuple[Array, Array]:
    """``theta`` with the best rates given tau and the ``rest`` of it, and the log likelihood there."""
    sufficient = totals(setup, tau, jnp.append(jnp.zeros(setup.spec.segments), rest))
    log_scale = sufficient.shift.max()
    events, exposure = lax.stop_gradient(
        (sufficient.events, sufficient.exposure * jnp.exp(sufficient.shift - log_scale))
    )
    log_rate = _log_ratio(events, exposure, events.sum(), exposure.sum())
    if setup.spec.order:
        # Axes are (first segment, last segment) of a run.
        run_events, run_exposure = (
            jnp.cumsum(total)[None] - (jnp.cumsum(total) - total)[:, None] for total in (events, exposure)
        )
        log_rate = setup.spec.order.isotonic(_log_ratio(run_events, run_exposure, events.sum(), exposure.sum()))
    log_rate -= lax.stop_gradient(log_scale)
    log_typical_rate = log_rate + sufficient.shift
    return jnp.append(
        log_rate, rest
    ), sufficient.rest + sufficient.events @ log_typical_rate - sufficient.exposure @ jnp.exp(log_typical_rate)


def _log_ratio(events: Array, exposure: Array, all_events: Array, all_exposure: Array) -> Array:
    """log(events / exposure). A segment past the data, as under no change, takes the overall rate."""
    return jnp.log(jnp.where(exposure > 0, jnp.maximum(events, 1e-30) / exposure, all_events / all_exposure))


def _profile_likelihood(setup: Setup, theta: Array, tau: Array, track_number: int, change: int) -> TauLikelihood:
    """The log likelihood of one change point, with the rates on both sides of it at their best."""
    spec = setup.spec
    rows = setup.rows
    context = setup.context
    unpacked = unpack(setup, theta)
    track = setup.track
    table = track.table
    before, after = neighbours(tau, change)

    def on_clock(t: Array) -> Array:
        return clock(unpacked.shape, jnp.clip(t, 0.0, table.end) / context.time_scale)

    def exposure_from(segment: int, origin: Array) -> Array:
        """From ``origin`` to both ends of each cell, with the rows weighted as in that segment."""
        score = context.design.x @ unpacked.coef[segment] if unpacked.coef.size else 0.0
        risk = at_risk(
            track.grid, risk_weight(rows) * jnp.exp(score + unpacked.shift[segment] - unpacked.shift[change])
        )
        inside = risk * jnp.diff(at_knots, append=at_knots[-1])
        cell = table.cell(origin)
        reached = accumulate(inside)
        return jnp.stack([reached, reached + inside]) - (
            reached[cell] + risk[cell] * (on_clock(origin) - at_knots[cell])
        )

    at_knots = on_clock(table.knots)
    inclusive = spec.tau.boundary == "before"
    early_events = (track.events - table.events_to(before, inclusive))[None]
    late_events = (table.events_to(after, inclusive) - track.events)[None]
    early_exposure = exposure_from(change, before)
    late_exposure = -exposure_from(change + 1, after)
    ordered = spec.order.signs[change] * (early_events * late_exposure - late_events * early_exposure) >= 0
    apart = segment_score(early_events, early_exposure) + segment_score(late_events, late_exposure)
    pooled = segment_score(early_events + late_events, early_exposure + late_exposure)
    value = jnp.where(ordered, apart, pooled)  # (start or end, place)
    if spec.varying:
        scores = (
            context.design.x @ (unpacked.coef[change] - unpacked.coef[change + 1])
            + unpacked.shift[change]
            - unpacked.shift[change + 1]
        )
        jumps = at_exits(track.grid, rows.weight * rows.event * scores)
        value += curved_likelihood(spec.tau, jumps, jnp.zeros_like(jumps)).start[None]
    return TauLikelihood(value[0], value[1] - value[0])


FREE_RATES = FreeRates(rest_scale, _best_rates, _profile_likelihood)


def _exposure_varies(rows: Lifetimes) -> bool:
    """Whether the weight at risk of a process changes over time, as it does not for one plain log."""
    return bool(rows._labels.fleet) or rows.log_risk is not None


def one_event_a_row(rows: Lifetimes) -> Lifetimes:
    """The events of a process with one row each, as the bootstrap needs them."""
    events = one_unit_a_row(Lifetimes(rows.time, weight=rows.event * rows.weight, log_risk=rows.log_risk))
    if not _exposure_varies(rows):
        return Events(events.time, weight=events.weight, end=rows.time.max())._as_lifetimes()
    return _beside_time_watched(rows, events)


def events_apart(rows: Lifetimes) -> Lifetimes:
    """The same under a transform, where tied events stay in one row."""
    if not _exposure_varies(rows):
        return rows
    return _beside_time_watched(rows, rows._replace(weight=rows.event * rows.weight))


def _beside_time_watched(rows: Lifetimes, events: Lifetimes) -> Lifetimes:
    """The rows without their events, and then these as rows of no length, which can move without any exposure."""
    xp = array_module(rows, events)
    fields = {"time": events.time, "entry": events.time, "event": 1.0 * (events.weight > 0), "weight": events.weight}
    if rows.log_risk is not None:
        fields["log_risk"] = events.log_risk
    watched = rows._replace(event=0.0 * rows.event)
    return rows._replace(**{name: xp.append(getattr(watched, name), values) for name, values in fields.items()})


def replicate_events(key: Array, params: Params, rows: Lifetimes) -> Lifetimes:
    """The same number of events, placed anew over the same period. One log's last row is the wait for its end."""
    if _exposure_varies(rows):
        table = risk_table(rows, params["tau"])
        u = jax.random.uniform(key, rows.time.shape)
        mass = accumulate(table.at_risk * jnp.diff(cumulative_hazard(params, table.knots, None), append=0.0))
        epochs = jnp.interp(u * mass[-1], mass, table.knots)
        return rows._replace(
            **{name: jnp.where(rows.event > 0, epochs, getattr(rows, name)) for name in ("time", "entry")}
        )
    end = rows.time.max()
    shares = jax.random.uniform(jax.random.split(key)[1], rows.time[:-1].shape)
    epochs = time_at(params, cumulative_hazard(params, end, None) * shares, None)
    return Events(jnp.minimum(epochs, end), weight=(rows.event * rows.weight)[:-1], end=end)._as_lifetimes()


def _best_placing(events: Array, exposure: Array, allowed: Array, setup: Setup) -> tuple[Array, Array]:
    """The placing with the highest profile log likelihood, and that likelihood."""
    all_events, all_exposure = whole_totals(setup)
    least = mle_exposure(setup.track)

    def profile(segment_events: Array, segment_exposure: Array) -> Array:
        return jnp.where(
            (segment_events >= mle_events(setup.spec.tau)) & (segment_exposure > least),
            segment_score(segment_events, segment_exposure),
            -jnp.inf,
        )

    def extend(best: Array, log_weight: Array) -> tuple[Array, Array]:
        """The best log likelihood up to one more change at each corner, and the corner of the change before."""

        def best_predecessor(events_to: Array, exposure_to: Array) -> tuple[Array, Array]:
            terms = best + profile(events_to - events, exposure_to - exposure)
            return terms.max(), terms.argmax()

        value, parent = map_in_batches(best_predecessor, (events, exposure), 32)
        return value + log_weight, parent

    allowed = jnp.where(allowed, 0.0, -jnp.inf)
    best, parents = lax.scan(extend, profile(events, exposure) + allowed[0], allowed[1:])
    best = best + profile(all_events - events, all_exposure - exposure)
    last = best.argmax()
    _, earlier = lax.scan(lambda node, parent: (parent[node], parent[node]), last, parents, reverse=True)
    return jnp.append(earlier, last), best.max()
