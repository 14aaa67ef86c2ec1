"""A move of all change points at once, which passes between modes and between numbers of changes.

A few dozen times are drawn from a pool and joined by the present change points. A new placing is drawn from all
placings on those times, by a forward and a backward pass, under a cheap guess at each segment's evidence. The caller
brings the other parameters along and accepts by the true density. See Neal (2003), "Markov chain sampling for
non-linear state space models using embedded hidden Markov models".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ...data._risk import accumulate
from ...kernels._select import choose_log
from ...kernels._special import log_sum_exp
from ._tau import TauPrior, Track

_FRESH = 32  # times from the pool, besides two for each change point
_STRETCHES = 192  # on which the pool's density is worked out


class Guess(NamedTuple):
    """A segment's log evidence from its share of running totals. It is the "first", the "last", or "inner"."""

    totals: Callable[[Float[Array, " time"]], Float[Array, "time total"]]
    log_evidence: Callable[[Float[Array, "... total"], str], Array]


class Pool(NamedTuple):
    """A law for change points that favours where they may lie."""

    cumulative: Float[Array, " place"]
    log_density: Float[Array, " place"]


class Offer(NamedTuple):
    times: Float[Array, " time"]  # ascending
    log_weight: Float[Array, "change time"]  # the prior over the pool
    log_count: Float[Array, " count"]  # what 0, 1, ... changes weigh, or -inf


class Proposal(NamedTuple):
    tau: Array  # with inf past their number
    log_ratio: Array  # what the acceptance needs besides the likelihood and the prior of the other parameters


def can_leap(prior: TauPrior) -> bool:
    return prior.count > 0 and not prior.known.any() and not any(map(prior.atomic, range(prior.count)))


def _log_prior(prior: TauPrior, track: Track, times: Array) -> Float[Array, "change time"]:
    inside = (times[None] >= track.window[:, :1]) & (times[None] <= track.window[:, 1:])
    own = 0.0 if prior.uniform else jnp.stack([prior.log_density(j, times) for j in range(prior.count)])
    return jnp.where(inside, own, -jnp.inf)


def _measure(prior: TauPrior, track: Track) -> Float[Array, " place"]:
    return track.allowed.any(axis=0) * (1.0 if prior.discrete else track.high - track.table.knots)


def log_counts(prior: TauPrior, track: Track, weights: Array | None) -> Float[Array, " count"]:
    """For each number of changes, its probability over the volume of its placings."""
    count = np.arange(prior.count + 1.0)
    if weights is None:
        return jnp.where(count == prior.count, 0.0, -jnp.inf)
    size = _measure(prior, track).sum() if prior.discrete else jnp.diff(track.window[0])[0]
    power = gammaln(size + 1) - gammaln(jnp.maximum(size - count, 0.0) + 1) if prior.discrete else count * jnp.log(size)
    return jnp.where(prior.discrete & (count > size), -jnp.inf, jnp.log(weights) + gammaln(count + 1) - power)


def make_pool(prior: TauPrior, track: Track, guess: Guess, weights: Array | None = None) -> Pool:
    """Half is spread over time and over the rows. Half follows the root of the guessed posterior."""
    measure = _measure(prior, track)
    base = (measure / measure.sum() + (measure > 0) / jnp.sum(measure > 0)) / 2
    stretch = jnp.minimum((_STRETCHES * (accumulate(base) + base / 2)).astype(int), _STRETCHES - 1)
    middles = (track.table.knots + track.high) / 2
    share, size, moment = (jnp.zeros(_STRETCHES).at[stretch].add(own) for own in (base, measure, base * middles))
    times = moment / jnp.where(share > 0, share, 1.0)
    log_weight = _log_prior(prior, track, times) + jnp.log(size)[None]
    counts = log_counts(prior, track, weights)

    def log_total(tilt: Array) -> Array:
        return log_sum_exp(_forward(Offer(times, log_weight + tilt[None], counts), guess)[-1])

    likely = jnp.convolve(jnp.nan_to_num(jax.grad(log_total)(jnp.zeros(_STRETCHES))), np.array([0.1, 1.0, 0.1]), "same")
    focus = base * (jnp.sqrt(jnp.maximum(likely, 0.0)) / jnp.where(share > 0, share, 1.0))[stretch]
    mass = base + focus / jnp.maximum(focus.sum(), 1e-300)
    density = jnp.where(measure > 0, mass / mass.sum() / jnp.where(measure > 0, measure, 1.0), 0.0)
    return Pool(lax.cummax(jnp.where(mass > 0, jnp.cumsum(mass), 0.0)), jnp.log(density))


def _forward(offer: Offer, guess: Guess) -> tuple[Array, Array, Array, Array]:
    """The log weights of inner segments, of each change at each time, of a last segment, and of each number."""
    totals = guess.totals(jnp.append(offer.times, jnp.inf))
    whole = totals[-1:]
    totals = totals[:-1]
    later = offer.times[:, None] < offer.times[None]
    inner = jnp.where(later, guess.log_evidence(totals[None] - totals[:, None], "inner"), -jnp.inf)

    def extend(reached: Array, log_weight: Array) -> tuple[Array, Array]:
        reached = log_sum_exp(reached[:, None] + inner, axis=0) + log_weight
        return reached, reached

    first = guess.log_evidence(totals, "first") + offer.log_weight[0]
    last = guess.log_evidence(whole - totals, "last")
    reached = first[None]
    if len(offer.log_weight) > 1:
        reached = jnp.concatenate([reached, lax.scan(extend, first, offer.log_weight[1:])[1]])
    counts = jnp.append(guess.log_evidence(whole, "first"), log_sum_exp(reached + last[None])) + offer.log_count
    return inner, reached, last, counts


def _log_guess(guess: Guess, tau: Array) -> Array:
    totals = guess.totals(jnp.append(tau, jnp.inf))
    count = jnp.isfinite(tau).sum()
    own = jnp.diff(totals, axis=0)
    j = np.arange(tau.size) + 1
    later = jnp.where(j == count, guess.log_evidence(own, "last"), guess.log_evidence(own, "inner"))
    return guess.log_evidence(totals[:1], "first")[0] + jnp.where(j <= count, later, 0.0).sum()


def propose(
    key: Array,
    prior: TauPrior,
    track: Track,
    pool: Pool,
    tau: Array,
    guess: Guess,
    before: Guess | None = None,
    weights: Any = None,
) -> Proposal:
    """``before`` is the guess for the way back, if it differs. ``weights`` is the prior of an unknown number."""
    size = _FRESH + 2 * prior.count
    knots = track.table.knots
    u = jax.random.uniform(key, (2 * size + prior.count + 1,))
    place = jnp.minimum(jnp.searchsorted(pool.cumulative, u[:size] * pool.cumulative[-1], "right"), knots.size - 1)
    times = knots[place] + u[size : 2 * size] * (track.high - knots)[place]
    times = jnp.sort(times.at[: tau.size].set(jnp.where(jnp.isfinite(tau), tau, times[: tau.size])))
    density = pool.log_density[jnp.searchsorted(knots, times) if prior.discrete else track.table.cell(times)]
    # The times that are no change point can be drawn in any order.
    counts = log_counts(prior, track, weights) + gammaln(size + 1.0 - np.arange(prior.count + 1))
    offer = Offer(times, _log_prior(prior, track, times) - density[None], counts)
    inner, reached, last, totals = _forward(offer, guess)
    count = choose_log(u[-1], totals)

    def back(onward: Array, own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        j, log_weight, share = own
        i = choose_log(share, log_weight + onward)
        return jnp.where(j < count, inner[:, i], onward) if prior.count > 1 else onward, jnp.where(
            j < count, times[i], jnp.inf
        )

    moved = lax.scan(back, last, (jnp.arange(prior.count), reached, u[2 * size : -1]), reverse=True)[1]
    log_ratio = _log_guess(before or guess, tau) - _log_guess(guess, moved)
    if before is not None:
        log_ratio += log_sum_exp(totals) - log_sum_exp(_forward(offer, before)[-1])
    # A change point that the pool cannot reach, as past the data, has no way back.
    return Proposal(moved, jnp.where(jnp.isfinite(density).all(), log_ratio, -jnp.inf))


def settle(key: Array, log_ratio: Array, moved: Any, present: Any) -> Any:
    accepted = jnp.log(jax.random.uniform(key)) < log_ratio
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, present)
