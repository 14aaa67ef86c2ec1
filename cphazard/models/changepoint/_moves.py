"""Moves of the change points on one track: a dispersed start, the Gibbs step, and the best place."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...data._lifetimes import Lifetimes
from ...data._risk import accumulate, count_below
from ...kernels._select import choose, choose_cell, choose_log, point_in_cell
from ._tau import TauPrior, Track, least_exposure

MLE_EVENTS = 2.0  # events that every segment needs, or the likelihood grows without bound at an edge


class Gain(NamedTuple):
    """The log likelihood as a function of one change point, up to a constant.

    It is ``start`` at the beginning of each place and ``start + rise`` at its end. Where it bends in between,
    ``exact(cell, t)`` gives it, and a Metropolis-Hastings step corrects for the bend.
    """

    start: Array
    rise: Array
    exact: Callable[[Array, Array], Array] | None = None


def constant_rates_gain(track: Track, log_before: Array, log_after: Array) -> Gain:
    """D(tau) log(rate0 / rate1) - E(tau) (rate0 - rate1): Ebrahimi et al. (1997), section 3."""
    drop = jnp.exp(log_before) - jnp.exp(log_after)
    # Counting from the end keeps the digits when the later rate is so small that its log dwarfs the rest.
    events = track.events - jnp.where(log_before > log_after, track.table.events[-1], 0.0)
    return Gain(events * (log_before - log_after) - drop * track.table.exposure, -drop * track.cell_exposure)


def curved_gain(prior: TauPrior, jump: Array, rise: Array) -> Gain:
    """The gain from what the events at each knot add, and what the exposure in each cell adds."""
    start = jnp.cumsum(jump) + accumulate(rise)
    return Gain(start - jump if prior.discrete and prior.boundary == "after" else start, rise)


class Mark(NamedTuple):
    """A time with its D and E."""

    time: Any
    events: Any
    exposure: Any


def bend_knots(rows: Lifetimes) -> Array:
    """Extra knots that keep cells short enough for a straight line to follow a curved gain."""
    return rows.time.max() * jnp.append(jnp.geomspace(1e-4, 0.03, 6), jnp.arange(1, 12) / 12)


def start(key: Array, prior: TauPrior, track: Track, strict: bool) -> tuple[Array, Array]:
    """Ordered change points spread as the prior spreads them, and whether any placing exists."""
    table = track.table
    least = least_exposure(track.table)
    low = table.knots
    high = track.high

    def fits(j: int, before: Mark, after: Mark) -> Array:
        if prior.discrete:
            return track.allowed[j] & _between(low, track.events, table.exposure, before, after, strict, least)
        return track.allowed[j] & (high > before.time) & (low < after.time)

    # Backwards, find the latest time that each change point can take and still leave room for those after it.
    origin = Mark(-jnp.inf, 0.0, 0.0)
    limits = [_mark(prior, track, jnp.inf)]
    feasible = jnp.bool_(True)
    for j in reversed(range(prior.count)):
        if prior.known[j]:
            latest = track.window[j, 0]
            feasible &= latest < limits[0].time
        else:
            latest = jnp.max(jnp.where(fits(j, origin, limits[0]), jnp.minimum(high, limits[0].time), -1.0))
            feasible &= latest >= 0
        limits.insert(0, _mark(prior, track, latest))

    tau = track.window[:, 0]
    before = origin
    for j, (u, v) in enumerate(jax.random.uniform(key, (prior.count, 2))):
        if not prior.known[j]:
            a = jnp.maximum(low, before.time)
            b = jnp.minimum(high, limits[j + 1].time)
            weight = fits(j, before, limits[j + 1]) * (1.0 if prior.discrete else b - a)
            weight *= 1.0 if track.log_weight is None else jnp.exp(jnp.maximum(track.log_weight[j], -600.0))
            i = choose(1 - u ** (1 / (prior.count - j if prior.shared else 1)), weight)
            tau = tau.at[j].set(low[i] if prior.discrete else a[i] + v * (b[i] - a[i]))
        before = _mark(prior, track, tau[j])
    return tau, feasible & jnp.all(jnp.diff(tau) > 0)


def step(key: Array, prior: TauPrior, track: Track, tau: Array, gain_of: Callable[[Any], Gain], strict: bool) -> Array:
    """Draw each unknown change point given the others: pick a place by its mass, then invert inside it."""
    if prior.known.all():
        return tau
    u = jax.random.uniform(key, (prior.count, 4))

    def update(j: Any, tau: Array) -> Array:
        gain = gain_of(j)
        if prior.discrete:
            return tau.at[j].set(_pick_observed(u[j, 0], prior, track, tau, j, gain, strict))
        if prior.uniform or not prior.atomic(j):
            tau = tau.at[j].set(_pick_continuous(u[j], prior, track, tau, j, gain))
        if prior.uniform or prior.kinds[j] != "distribution":
            return tau
        # A proposal from the prior itself reaches its tail past the last knot, and its atoms.
        proposal = prior.entries[j].draw(jax.random.fold_in(key, j))
        before, after = neighbours(tau, j)
        ratio = _gain_at(track, gain, proposal) - _gain_at(track, gain, tau[j])
        ratio = jnp.where(jnp.isneginf(prior.log_density(j, tau[j])), 0.0, ratio)
        accept = (jnp.log(u[j, 3]) < ratio) & (proposal >= 0) & (proposal > before) & (proposal < after)
        return tau.at[j].set(jnp.where(accept, proposal, tau[j]))

    if prior.count > 2 and prior.uniform and not prior.known.any():
        return lax.fori_loop(0, prior.count, update, tau)
    for j in range(prior.count):
        tau = tau if prior.known[j] else update(j, tau)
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


def best_place(prior: TauPrior, track: Track, tau: Array, j: int, gain: Gain) -> Array:
    """The most likely corner for change ``j`` that leaves enough events on both sides."""
    times, events, exposure, allowed = corners(prior, track)
    value = gain.start if prior.discrete else jnp.append(gain.start, gain.start + gain.rise)
    before, after = (_mark(prior, track, t) for t in neighbours(tau, j))
    room = _between(times, events, exposure, before, after, True, mle_exposure(track), MLE_EVENTS)
    value = jnp.where(allowed[j] & room, value, -jnp.inf)
    return jnp.where(value.max() > -jnp.inf, times[value.argmax()], tau[j])


def mle_exposure(track: Track) -> Array:
    """The exposure that every segment needs, so that nearly tied events make no spike."""
    return 1e-9 * track.table.exposure[-1]


def prior_draw(key: Array, prior: TauPrior, track: Track) -> Array:
    """Each change point from its own prior, with no regard to their order."""
    tau = track.window[:, 0]
    for j, subkey in enumerate(jax.random.split(key, prior.count)):
        u = jax.random.uniform(subkey)
        low, high = track.window[j]
        if prior.discrete and not prior.known[j]:
            total = jnp.cumsum(jnp.exp(observed_log_weight(track, j)))
            tau = tau.at[j].set(track.table.knots[count_below(total, u * total[-1], inclusive=True)])
        else:
            law = prior.entries[j] if prior.kinds[j] == "distribution" else None
            tau = tau.at[j].set(low + u * (high - low) if law is None else law.draw(subkey))
    return tau


def log_prior(prior: TauPrior, track: Track, tau: Array) -> Array:
    """The log density of ``prior_draw``, or -inf out of order."""
    total = jnp.where(jnp.all(jnp.diff(tau) > 0) & jnp.all(tau >= 0), 0.0, -jnp.inf)
    for j, kind in enumerate(prior.kinds):
        low, high = track.window[j]
        if prior.discrete and kind != "known":
            weights = observed_log_weight(track, j)
            place = count_below(track.table.knots, tau[j])
            total += jnp.where(track.table.knots[place] == tau[j], weights[place] - jax.nn.logsumexp(weights), -jnp.inf)
        elif kind == "distribution":
            total += prior.log_density(j, tau[j])
        elif kind == "known":
            total += jnp.where(jnp.isclose(tau[j], low, 1e-12, 0.0), 0.0, -jnp.inf)
        else:
            total += jnp.where((tau[j] >= low) & (tau[j] <= high), -jnp.log(high - low), -jnp.inf)
    return total


def observed_log_weight(track: Track, j: Any) -> Array:
    return jnp.where(track.allowed[j], 0.0 if track.log_weight is None else track.log_weight[j], -jnp.inf)


def neighbours(tau: Array, j: Any) -> tuple[Array, Array]:
    padded = jnp.concatenate([jnp.array([-jnp.inf]), tau, jnp.array([jnp.inf])])
    return padded[j], padded[j + 2]


def _mark(prior: TauPrior, track: Track, t: Any) -> Mark:
    return Mark(t, track.table.events_to(t, prior.boundary == "before"), track.table.exposure_to(t))


def _between(
    t: Array, d: Array, e: Array, before: Mark, after: Mark, strict: bool, exposure: Array, events: float = 1e-9
) -> Array:
    inside = (t > before.time) & (t < after.time)
    if not strict:
        return inside
    enough = (d - before.events >= events) & (after.events - d >= events)
    return inside & enough & (e - before.exposure > exposure) & (after.exposure - e > exposure)


def _pick_observed(u: Array, prior: TauPrior, track: Track, tau: Array, j: Any, gain: Gain, strict: bool) -> Array:
    table = track.table
    before, after = (_mark(prior, track, t) for t in neighbours(tau, j))
    room = _between(table.knots, track.events, table.exposure, before, after, strict, least_exposure(table))
    return table.knots[choose_log(u, jnp.where(room, gain.start + observed_log_weight(track, j), -jnp.inf))]


def _pick_continuous(u: Array, prior: TauPrior, track: Track, tau: Array, j: Any, gain: Gain) -> Array:
    low = track.table.knots
    high = track.high
    level = gain.start
    rise = gain.rise
    if prior.count > 1:
        slope = rise / jnp.where(high > low, high - low, 1.0)
        low, high = (jnp.clip(ends, *neighbours(tau, j)) for ends in (low, high))
        level = level + slope * (low - track.table.knots)
        rise = slope * (high - low)
    weight = 0.0 if track.log_weight is None else track.log_weight[j]
    i = choose_cell(u[0], jnp.where(track.allowed[j], high - low, 0.0), level + weight, rise)
    proposal = point_in_cell(u[1], low[i], high[i], rise[i])
    if gain.exact is None and prior.uniform:
        return proposal

    def excess(t: Array) -> Array:
        """The log of the true density over the proposal's."""
        value = _gain_at(track, gain, t) - _gain_at(track, gain._replace(exact=None), t)
        if track.log_weight is None or prior.kinds[j] != "distribution":
            return value
        reached = t < track.table.knots[-1]
        return jnp.where(reached, value + prior.log_density(j, t) - track.log_weight[j, track.table.cell(t)], jnp.inf)

    return jnp.where(jnp.log(u[2]) < excess(proposal) - excess(tau[j]), proposal, tau[j])


def _gain_at(track: Track, gain: Gain, t: Array) -> Array:
    i = track.table.cell(t)
    low = track.table.knots[i]
    high = track.high[i]
    if gain.exact is not None:
        return gain.exact(i, jnp.clip(t, low, high))
    return gain.start[i] + gain.rise[i] * jnp.where(high > low, (t - low) / (high - low), 0.0)
