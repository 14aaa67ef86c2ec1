"""What maximum likelihood has in closed form: the whole step model, and any model's rates given the rest."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data._compact import one_unit_a_row
from ...data._events import Events
from ...data._lifetimes import Lifetimes
from ...data._periods import recorded
from ...data._risk import accumulate, at_exits, at_risk, risk_table
from ...kernels._batches import map_in_batches
from .._parts import Params
from ..changepoint._maximum import FreeRates, segment_score
from ..changepoint._moves import MLE_EVENTS, Gain, corners, curved_gain, mle_exposure, neighbours
from ..changepoint._places import Setup
from ._likelihood import clock, cumulative_hazard, time_at
from ._posterior import rest_scale, totals, unpack
from .exact._segments import whole_totals


def closed(setup: Setup, null: bool) -> tuple[Array, Array, Array] | None:
    spec = setup.spec
    prior = setup.spec.tau
    track = setup.places.tracks[0]
    table = track.table
    fixed = null or prior.known.all()
    searchable = not prior.known.any() and (not spec.sign or prior.count == 1)
    if (
        spec.shaped
        or setup.rows.covariates is not None
        or recorded(setup.rows)
        or not (null or searchable or (fixed and not spec.sign))
    ):
        return None
    tau = jnp.full(prior.count, jnp.inf) if null else track.window[:, 0]
    found = jnp.bool_(True)
    if not fixed:
        times, events, exposure, allowed = corners(prior, track)
        allowed &= (spec.sign * (events * table.exposure[-1] - table.events[-1] * exposure) >= 0)[None]
        best, value = _best_placing(events, exposure, allowed, setup)
        tau = times[best]
        found = value > -jnp.inf
    d, e = prior.totals(table, tau)
    log_rate = jnp.full(d.size, jnp.log(d[0] / e[0])) if null else jnp.log(d / e)
    value = jnp.sum(jnp.where(d > 0, d * log_rate, 0.0) - d)
    return tau, log_rate, jnp.where(found & (null | jnp.all(e > 0)) & (d.sum() > 0), value, -jnp.inf)


def _best_rates(setup: Setup, tau: Array, rest: Array) -> tuple[Array, Array]:
    seen = totals(setup, tau, jnp.append(jnp.zeros(setup.spec.segments), rest))
    sign = setup.spec.sign
    scale = seen.shift.max()
    d, e = lax.stop_gradient((seen.events, seen.exposure * jnp.exp(seen.shift - scale)))
    log_rate = _log_ratio(d, e, d.sum(), e.sum())
    if sign:  # the isotonic rates, by the min-max formula over runs of segments
        ends = [jnp.cumsum(own)[None] - (jnp.cumsum(own) - own)[:, None] for own in (d, e)]
        runs = jnp.where(np.tri(d.size, dtype=bool).T, sign * _log_ratio(ends[0], ends[1], d.sum(), e.sum()), -jnp.inf)
        highest = jnp.where(np.tri(d.size, dtype=bool).T, lax.cummax(runs, axis=1, reverse=True), jnp.inf)
        log_rate = sign * highest.min(axis=0)
    log_rate -= lax.stop_gradient(scale)
    own = log_rate + seen.shift
    return jnp.append(log_rate, rest), seen.rest + seen.events @ own - seen.exposure @ jnp.exp(own)


def _log_ratio(d: Array, e: Array, all_events: Array, all_exposure: Array) -> Array:
    """A segment past the data, as under no change, takes the overall rate."""
    return jnp.log(jnp.where(e > 0, jnp.maximum(d, 1e-30) / e, all_events / all_exposure))


def _profile_gain(setup: Setup, theta: Array, tau: Array, track: int, j: int) -> Gain:
    spec = setup.spec
    rows = setup.rows
    context = setup.context
    own = unpack(setup, theta)
    place = setup.places.tracks[0]
    table = place.table
    before, after = neighbours(tau, j)

    def reading(t: Array) -> Array:
        return clock(own.shape, jnp.clip(t, 0.0, table.end) / context.time_scale)

    def exposure(segment: int, origin: Array) -> Array:
        """From ``origin`` to both ends of each cell, with the rows weighted as in that segment."""
        score = context.design.x @ own.coef[segment] if own.coef.size else 0.0
        risk = at_risk(place.grid, rows.weight * jnp.exp(score + own.shift[segment] - own.shift[j]))
        inside = risk * jnp.diff(at_knots, append=at_knots[-1])
        i = table.cell(origin)
        reached = accumulate(inside)
        return jnp.stack([reached, reached + inside]) - (reached[i] + risk[i] * (reading(origin) - at_knots[i]))

    at_knots = reading(table.knots)
    inclusive = spec.tau.boundary == "before"
    d = (
        (place.events - table.events_to(before, inclusive))[None],
        (table.events_to(after, inclusive) - place.events)[None],
    )
    e = exposure(j, before), -exposure(j + 1, after)
    ordered = spec.sign * (d[0] * e[1] - d[1] * e[0]) >= 0
    value = jnp.where(
        ordered, segment_score(d[0], e[0]) + segment_score(d[1], e[1]), segment_score(d[0] + d[1], e[0] + e[1])
    )
    if spec.varying:
        scores = context.design.x @ (own.coef[j] - own.coef[j + 1]) + own.shift[j] - own.shift[j + 1]
        jumps = at_exits(place.grid, rows.weight * rows.event * scores)
        value += curved_gain(spec.tau, jumps, jnp.zeros_like(jumps)).start[None]
    return Gain(value[0], value[1] - value[0])


FREE_RATES = FreeRates(rest_scale, _best_rates, _profile_gain)


def one_event_a_row(rows: Lifetimes) -> Lifetimes:
    events = one_unit_a_row(Lifetimes(rows.time, weight=rows.event * rows.weight))
    if not rows._labels.fleet:
        return Events(events.time, weight=events.weight, end=rows.time.max())._as_lifetimes()
    # A fleet's events become rows of no length, beside the time that was watched.
    fields = {"time": events.time, "entry": events.time, "event": events.weight, "weight": events.weight}
    watched = rows._replace(event=0.0 * rows.event)
    return rows._replace(**{name: np.append(getattr(watched, name), own) for name, own in fields.items()})


def replicate_events(key: Array, params: Params, rows: Lifetimes) -> Lifetimes:
    """The same number of events, placed anew over the same period. One log's last row is the wait for its end."""
    if rows._labels.fleet:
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
    least = mle_exposure(setup.places.tracks[0])

    def profile(d: Array, e: Array) -> Array:
        return jnp.where((d >= MLE_EVENTS) & (e > least), segment_score(d, e), -jnp.inf)

    def extend(best: Array, log_weight: Array) -> tuple[Array, Array]:
        def link(d: Array, e: Array) -> tuple[Array, Array]:
            terms = best + profile(d - events, e - exposure)
            return terms.max(), terms.argmax()

        value, parent = map_in_batches(link, (events, exposure), 32)
        return value + log_weight, parent

    allowed = jnp.where(allowed, 0.0, -jnp.inf)
    best, parents = lax.scan(extend, profile(events, exposure) + allowed[0], allowed[1:])
    best = best + profile(all_events - events, all_exposure - exposure)
    last = best.argmax()
    _, earlier = lax.scan(lambda node, parent: (parent[node], parent[node]), last, parents, reverse=True)
    return jnp.append(earlier, last), best.max()
