"""The step model's maximum likelihood in closed form, and the bootstrap of an event process."""

import jax
import jax.numpy as jnp
from jax import Array

from ...data._lifetimes import Events, Lifetimes
from ...data._padding import one_unit_a_row
from ...data._periods import recorded
from .._parts import Params
from ..changepoint._moves import MLE_EVENTS, corners, mle_exposure
from ..changepoint._places import Setup
from ._likelihood import cumulative_hazard, time_at
from ._segments import Nodes, best_placing


def closed(setup: Setup, null: bool) -> tuple[Array, Array, Array] | None:
    spec, prior, track = setup.spec, setup.spec.tau, setup.places.tracks[0]
    table, fixed = track.table, null or prior.known.all()
    searchable = not prior.known.any() and (not spec.sign or prior.count == 1)
    if (
        spec.shaped
        or setup.rows.covariates is not None
        or recorded(setup.rows)
        or not (null or searchable or (fixed and not spec.sign))
    ):
        return None
    tau, found = jnp.full(prior.count, jnp.inf) if null else track.window[:, 0], jnp.bool_(True)
    if not fixed:
        times, events, exposure, allowed = corners(prior, track)
        allowed &= (spec.sign * (events * table.exposure[-1] - table.events[-1] * exposure) >= 0)[None]
        weight = jnp.where(allowed, 0.0, -jnp.inf)[..., None]
        nodes = Nodes(events, exposure[:, None], weight, table.events[-1], table.exposure[-1])
        best, value = best_placing(nodes, MLE_EVENTS, mle_exposure(track))
        tau, found = times[best], value > -jnp.inf
    d, e = prior.totals(table, tau)
    log_rate = jnp.full(d.size, jnp.log(d[0] / e[0])) if null else jnp.log(d / e)
    value = jnp.sum(jnp.where(d > 0, d * log_rate, 0.0) - d)
    return tau, log_rate, jnp.where(found & (null | jnp.all(e > 0)) & (d.sum() > 0), value, -jnp.inf)


def one_event_a_row(rows: Lifetimes) -> Lifetimes:
    events = one_unit_a_row(Lifetimes(rows.time, weight=rows.event * rows.weight))
    return Events(events.time, weight=events.weight, end=rows.time.max())._as_lifetimes()


def replicate_events(key: Array, params: Params, rows: Lifetimes) -> Lifetimes:
    """The same number of events, placed anew over the same period."""
    end, shares = rows.time.max(), jax.random.uniform(jax.random.split(key)[1], rows.time.shape)
    epochs = time_at(params, cumulative_hazard(params, end, None) * shares, None)
    return Events(jnp.minimum(epochs, end), weight=rows.event * rows.weight, end=end)._as_lifetimes()
