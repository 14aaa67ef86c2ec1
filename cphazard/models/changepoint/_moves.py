"""Moves of the change points on one track: a dispersed start, the Gibbs step, and the best place.

D(t) is the number of events up to t, and E(t) the exposure. Between two knots D is constant and E is a straight line,
so the log likelihood of a change point is straight there too, or nearly. The Gibbs step picks such a place by its mass
and then inverts the density inside it: Ebrahimi, Gelfand, Ghosh and Ghosh (1997), section 3.

Arrays run over the places of the track. ``needs_events`` asks for events and exposure in every segment.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...data._floats import by_precision
from ...data._lifetimes import Lifetimes
from ...data._risk import accumulate, count_below
from ...kernels._select import choose, choose_cell, choose_log, point_in_cell
from ._tau import TauPrior, Track, least_exposure

MLE_EVENTS = 2.0  # events that every segment needs, or the likelihood grows without bound at an edge


class TauLikelihood(NamedTuple):
    """The log likelihood as a function of one change point, up to a constant.

    It is ``start`` at the beginning of each place and ``start + rise`` at its end. Where it bends in between,
    ``exact(cell, t)`` gives it, and a Metropolis-Hastings step corrects for the bend.
    """

    start: Array
    rise: Array
    exact: Callable[[Array, Array], Array] | None = None


def constant_rates_likelihood(track: Track, log_before: Array, log_after: Array) -> TauLikelihood:
    """D(tau) log(rate0 / rate1) - E(tau) (rate0 - rate1): Ebrahimi et al. (1997), section 3."""
    drop = jnp.exp(log_before) - jnp.exp(log_after)
    # Counting from the end keeps the digits when the later rate is so small that its log dwarfs the rest.
    events = track.events - jnp.where(log_before > log_after, track.table.events[-1], 0.0)
    return TauLikelihood(events * (log_before - log_after) - drop * track.table.exposure, -drop * track.cell_exposure)


def curved_likelihood(prior: TauPrior, jump: Array, rise: Array) -> TauLikelihood:
    """The gain from what the events at each knot add, and what the exposure in each cell adds."""
    start = jnp.cumsum(jump) + accumulate(rise)
    return TauLikelihood(start - jump if prior.discrete and prior.boundary == "after" else start, rise)


class Mark(NamedTuple):
    """A time with its D and E."""

    time: Any
    events: Any
    exposure: Any


def bend_knots(rows: Lifetimes) -> Array:
    """Extra knots that keep cells short enough for a straight line to follow a curved gain."""
    return rows.time.max() * jnp.append(jnp.geomspace(1e-4, 0.03, 6), jnp.arange(1, 12) / 12)


def start(key: Array, prior: TauPrior, track: Track, needs_events: bool) -> tuple[Array, Array]:
    """Ordered change points spread as the prior spreads them, and whether any placing exists."""
    table = track.table
    least = least_exposure(table)
    low = table.knots
    high = track.high

    def fits(change: int, before: Mark, after: Mark) -> Array:
        """The places that this change can take between two marks."""
        allowed = _leaves_min_events(prior, track, change, before, after)
        if prior.discrete:
            return allowed & _between(low, track.events, table.exposure, before, after, needs_events, least)
        return allowed & (high > before.time) & (low < after.time)

    # Backwards, find the latest time that each change point can take and still leave room for those after it.
    origin = Mark(-jnp.inf, 0.0, 0.0)
    limits = [_mark(prior, track, jnp.inf)]
    feasible = jnp.bool_(True)
    for change in reversed(range(prior.count)):
        if prior.known[change]:
            latest = track.window[change, 0]
            feasible &= latest < limits[0].time
        else:
            latest = jnp.max(jnp.where(fits(change, origin, limits[0]), jnp.minimum(high, limits[0].time), -1.0))
            feasible &= latest >= 0
            if prior.min_events and not prior.discrete:  # the event that ends the place comes after the change
                latest = jnp.nextafter(lax.stop_gradient(latest), 0.0)
        limits.insert(0, _mark(prior, track, latest))

    tau = track.window[:, 0]
    before = origin
    for change, (u_place, u_inside) in enumerate(jax.random.uniform(key, (prior.count, 2))):
        if not prior.known[change]:
            lowest = jnp.maximum(low, before.time)
            highest = jnp.minimum(high, limits[change + 1].time)
            weight = fits(change, before, limits[change + 1]) * (1.0 if prior.discrete else highest - lowest)
            weight *= (
                1.0
                if track.log_weight is None
                else jnp.exp(jnp.maximum(track.log_weight[change], by_precision(-600.0, -60.0)))
            )
            place = choose(1 - u_place ** (1 / (prior.count - change if prior.shared else 1)), weight)
            tau = tau.at[change].set(
                low[place] if prior.discrete else lowest[place] + u_inside * (highest[place] - lowest[place])
            )
        before = _mark(prior, track, tau[change])
    return tau, feasible & jnp.all(jnp.diff(tau) > 0)


def step(
    key: Array,
    prior: TauPrior,
    track: Track,
    tau: Array,
    tau_likelihood_of: Callable[[Any], TauLikelihood],
    needs_events: bool,
) -> Array:
    """``tau`` with each unknown change point drawn given the others."""
    if prior.known.all():
        return tau
    u = jax.random.uniform(key, (prior.count, 4))

    def update(change: Any, tau: Array) -> Array:
        tau_likelihood = tau_likelihood_of(change)
        if prior.discrete:
            return tau.at[change].set(
                _pick_observed(u[change, 0], prior, track, tau, change, tau_likelihood, needs_events)
            )
        if prior.uniform or not prior.atomic(change):
            tau = tau.at[change].set(_pick_continuous(u[change], prior, track, tau, change, tau_likelihood))
        if prior.uniform or prior.kinds[change] != "distribution":
            return tau
        # A proposal from the prior itself reaches its tail past the last knot, and its atoms.
        proposal = prior.entries[change].draw(jax.random.fold_in(key, change))
        before, after = neighbours(tau, change)
        ratio = _likelihood_at(track, tau_likelihood, proposal) - _likelihood_at(track, tau_likelihood, tau[change])
        ratio = jnp.where(jnp.isneginf(prior.log_density(change, tau[change])), 0.0, ratio)
        accept = (jnp.log(u[change, 3]) < ratio) & (proposal >= 0) & (proposal > before) & (proposal < after)
        return tau.at[change].set(jnp.where(accept, proposal, tau[change]))

    if prior.count > 2 and prior.uniform and not prior.known.any():
        return lax.fori_loop(0, prior.count, update, tau)
    for change in range(prior.count):
        tau = tau if prior.known[change] else update(change, tau)
    return tau


def corners(prior: TauPrior, track: Track) -> tuple[Array, Array, Array, Array]:
    """Where a likelihood can peak, at either end of a place: times, D, E and which change may take each."""
    table = track.table
    if prior.discrete:
        return table.knots, track.events, table.exposure, track.allowed
    low = table.knots
    high = track.high
    ends = (low, jnp.nextafter(high, low)) if prior.boundary == "before" else (jnp.nextafter(low, high), high)
    exposure = jnp.append(table.exposure, table.exposure + track.cell_exposure)
    return jnp.concatenate(ends), jnp.tile(track.events, 2), exposure, jnp.tile(track.allowed, 2)


def best_place(prior: TauPrior, track: Track, tau: Array, change: int, tau_likelihood: TauLikelihood) -> Array:
    """The most likely corner for change ``change`` that leaves enough events on both sides."""
    times, events, exposure, allowed = corners(prior, track)
    value = (
        tau_likelihood.start
        if prior.discrete
        else jnp.append(tau_likelihood.start, tau_likelihood.start + tau_likelihood.rise)
    )
    before, after = (_mark(prior, track, t) for t in neighbours(tau, change))
    room = _between(times, events, exposure, before, after, True, mle_exposure(track), mle_events(prior))
    value = jnp.where(allowed[change] & room, value, -jnp.inf)
    return jnp.where(value.max() > -jnp.inf, times[value.argmax()], tau[change])


def mle_events(prior: TauPrior) -> float:
    """The events that every segment needs for maximum likelihood."""
    return max(MLE_EVENTS, prior.least_events)


def mle_exposure(track: Track) -> Array:
    """The exposure that every segment needs, so that nearly tied events make no spike."""
    return 1e-9 * track.table.exposure[-1]


def prior_draw(key: Array, prior: TauPrior, track: Track) -> Array:
    """Each change point from its own prior, with no regard to their order."""
    tau = track.window[:, 0]
    for change, subkey in enumerate(jax.random.split(key, prior.count)):
        u = jax.random.uniform(subkey)
        low, high = track.window[change]
        if prior.discrete and not prior.known[change]:
            total = jnp.cumsum(jnp.exp(observed_log_weight(track, change)))
            tau = tau.at[change].set(track.table.knots[count_below(total, u * total[-1], inclusive=True)])
        else:
            law = prior.entries[change] if prior.kinds[change] == "distribution" else None
            tau = tau.at[change].set(low + u * (high - low) if law is None else law.draw(subkey))
    return tau


def log_prior(prior: TauPrior, track: Track, tau: Array) -> Array:
    """The log density of ``prior_draw``, or -inf out of order."""
    total = jnp.where(jnp.all(jnp.diff(tau) > 0) & jnp.all(tau >= 0), 0.0, -jnp.inf)
    if prior.min_events:
        total = jnp.where(jnp.all(prior.has_enough(prior.totals(track.table, tau)[0])), total, -jnp.inf)
    for change, kind in enumerate(prior.kinds):
        low, high = track.window[change]
        if prior.discrete and kind != "known":
            weights = observed_log_weight(track, change)
            place = count_below(track.table.knots, tau[change])
            total += jnp.where(
                track.table.knots[place] == tau[change], weights[place] - jax.nn.logsumexp(weights), -jnp.inf
            )
        elif kind == "distribution":
            total += prior.log_density(change, tau[change])
        elif kind == "known":
            total += jnp.where(jnp.isclose(tau[change], low, 1e-12, 0.0), 0.0, -jnp.inf)
        else:
            total += jnp.where((tau[change] >= low) & (tau[change] <= high), -jnp.log(high - low), -jnp.inf)
    return total


def observed_log_weight(track: Track, change: Any) -> Array:
    """The log prior weight of each observed time for one change, or -inf where it is not allowed."""
    return jnp.where(track.allowed[change], 0.0 if track.log_weight is None else track.log_weight[change], -jnp.inf)


def neighbours(tau: Array, change: Any) -> tuple[Array, Array]:
    """The change points before and after one, with -inf and inf at the ends."""
    padded = jnp.concatenate([jnp.array([-jnp.inf]), tau, jnp.array([jnp.inf])])
    return padded[change], padded[change + 2]


def _mark(prior: TauPrior, track: Track, t: Any) -> Mark:
    """The time with its D and E."""
    return Mark(t, track.table.events_to(t, prior.boundary == "before"), track.table.exposure_to(t))


def _leaves_min_events(prior: TauPrior, track: Track, change: Any, before: Mark, after: Mark) -> Array:
    """The places of this change that leave ``min_events`` between it and each mark."""
    if not prior.min_events:
        return track.allowed[change]
    enough = prior.has_enough(track.events - before.events) & prior.has_enough(after.events - track.events)
    return track.allowed[change] & enough


def _between(
    t: Array,
    events_to_t: Array,
    exposure_to_t: Array,
    before: Mark,
    after: Mark,
    needs_events: bool,
    least_exposure: Array,
    least_events: float = 1e-9,
) -> Array:
    """Whether each time lies between the marks, and where that is needed leaves enough on both sides."""
    inside = (t > before.time) & (t < after.time)
    if not needs_events:
        return inside
    enough = (events_to_t - before.events >= least_events) & (after.events - events_to_t >= least_events)
    return (
        inside
        & enough
        & (exposure_to_t - before.exposure > least_exposure)
        & (after.exposure - exposure_to_t > least_exposure)
    )


def _pick_observed(
    u: Array, prior: TauPrior, track: Track, tau: Array, change: Any, tau_likelihood: TauLikelihood, needs_events: bool
) -> Array:
    """One change point, drawn from the observed times between its neighbours."""
    table = track.table
    before, after = (_mark(prior, track, t) for t in neighbours(tau, change))
    room = _between(table.knots, track.events, table.exposure, before, after, needs_events, least_exposure(table))
    if prior.min_events:
        room &= _leaves_min_events(prior, track, change, before, after)
    log_weight = jnp.where(room, tau_likelihood.start + observed_log_weight(track, change), -jnp.inf)
    return table.knots[choose_log(u, log_weight)]


def _pick_continuous(
    u: Array, prior: TauPrior, track: Track, tau: Array, change: Any, tau_likelihood: TauLikelihood
) -> Array:
    """One change point, drawn between its neighbours. A Metropolis-Hastings step corrects for any bend."""
    low = track.table.knots
    high = track.high
    level = tau_likelihood.start
    rise = tau_likelihood.rise
    if prior.count > 1:
        slope = rise / jnp.where(high > low, high - low, 1.0)
        low, high = (jnp.clip(ends, *neighbours(tau, change)) for ends in (low, high))
        level = level + slope * (low - track.table.knots)
        rise = slope * (high - low)
    weight = 0.0 if track.log_weight is None else track.log_weight[change]
    u_place, u_inside, u_accept = u[:3]
    allowed = track.allowed[change]
    if prior.min_events:
        allowed = _leaves_min_events(prior, track, change, *(_mark(prior, track, t) for t in neighbours(tau, change)))
    place = choose_cell(u_place, jnp.where(allowed, high - low, 0.0), level + weight, rise)
    proposal = point_in_cell(u_inside, low[place], high[place], rise[place])
    if tau_likelihood.exact is None and prior.uniform:
        return proposal

    def excess(t: Array) -> Array:
        """The log of the true density over the proposal's."""
        value = _likelihood_at(track, tau_likelihood, t) - _likelihood_at(track, tau_likelihood._replace(exact=None), t)
        if track.log_weight is None or prior.kinds[change] != "distribution":
            return value
        reached = t < track.table.knots[-1]
        return jnp.where(
            reached, value + prior.log_density(change, t) - track.log_weight[change, track.table.cell(t)], jnp.inf
        )

    return jnp.where(jnp.log(u_accept) < excess(proposal) - excess(tau[change]), proposal, tau[change])


def _likelihood_at(track: Track, tau_likelihood: TauLikelihood, t: Array) -> Array:
    """The log likelihood of a change point at ``t``."""
    place = track.table.cell(t)
    low = track.table.knots[place]
    high = track.high[place]
    if tau_likelihood.exact is not None:
        return tau_likelihood.exact(place, jnp.clip(t, low, high))
    return tau_likelihood.start[place] + tau_likelihood.rise[place] * jnp.where(
        high > low, (t - low) / (high - low), 0.0
    )
