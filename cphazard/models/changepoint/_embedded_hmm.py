"""A move of all change points at once, which passes between modes and between numbers of changes.

A few dozen times are drawn from a pool and joined by the present change points. A new placing is drawn from all
placings on those times, by a forward and a backward pass, under a cheap guess at each segment's evidence. The caller
brings the other parameters along and accepts by the true density. See Neal (2003), "Markov chain sampling for
non-linear state space models using embedded hidden Markov models".

Axes: ``time`` is one of the candidate times, ``change`` a change point, ``count`` a number of changes from 0, and
``place`` a cell of the track, or a knot on observed times.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ...data._floats import tiny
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
    """The states of the hidden Markov model: candidate times, and what a change weighs on each."""

    times: Float[Array, " time"]  # ascending
    log_weight: Float[Array, "change time"]  # the prior over the pool
    log_count: Float[Array, " count"]  # what 0, 1, ... changes weigh, or -inf


class Proposal(NamedTuple):
    """New change points."""

    tau: Array  # with inf past their number
    log_ratio: Array  # what the acceptance needs besides the likelihood and the prior of the other parameters


def allows_joint_move(prior: TauPrior) -> bool:
    """Whether the move applies: no change point is known, and no prior puts weights of its own on points."""
    has_atoms = prior.counts_ties or any(map(prior.atomic, range(prior.count)))
    return prior.count > 0 and not prior.known.any() and not has_atoms


def _log_prior(prior: TauPrior, track: Track, times: Array) -> Float[Array, "change time"]:
    """The log prior density of each change at each time, up to a constant."""
    inside = (times[None] >= track.window[:, :1]) & (times[None] <= track.window[:, 1:])
    changes = range(prior.count)
    log_density = 0.0 if prior.uniform else jnp.stack([prior.log_density(change, times) for change in changes])
    return jnp.where(inside, log_density, -jnp.inf)


def _measure(prior: TauPrior, track: Track) -> Float[Array, " place"]:
    """The length of each place that some change can take; on observed times, 1."""
    return track.allowed.any(axis=0) * (1.0 if prior.discrete else track.high - track.table.knots)


def log_counts(prior: TauPrior, track: Track, weights: Array | None) -> Float[Array, " count"]:
    """For each number of changes, its probability over the volume of its placings."""
    count = np.arange(prior.count + 1.0)
    if weights is None:
        return jnp.where(count == prior.count, 0.0, -jnp.inf)
    size = _measure(prior, track).sum() if prior.discrete else jnp.diff(track.window[0])[0]
    if prior.discrete:  # the number of sequences of distinct places
        log_sequences = gammaln(size + 1) - gammaln(jnp.maximum(size - count, 0.0) + 1)
    else:
        log_sequences = count * jnp.log(size)
    has_no_room = prior.discrete & (count > size)
    return jnp.where(has_no_room, -jnp.inf, jnp.log(weights) + gammaln(count + 1) - log_sequences)


def make_pool(prior: TauPrior, track: Track, guess: Guess, weights: Array | None = None) -> Pool:
    """The pool.

    Half of it is spread over time and over the rows, and half follows the root of the guessed posterior.
    """
    measure = _measure(prior, track)
    even_mass = (measure / measure.sum() + (measure > 0) / jnp.sum(measure > 0)) / 2
    stretch = jnp.minimum((_STRETCHES * (accumulate(even_mass) + even_mass / 2)).astype(int), _STRETCHES - 1)
    middles = (track.table.knots + track.high) / 2
    share, size, moment = (
        jnp.zeros(_STRETCHES).at[stretch].add(values) for values in (even_mass, measure, even_mass * middles)
    )
    times = moment / jnp.where(share > 0, share, 1.0)
    log_weight = _log_prior(prior, track, times) + jnp.log(size)[None]
    counts = log_counts(prior, track, weights)

    def log_total(tilt: Array) -> Array:
        return log_sum_exp(_forward(Offer(times, log_weight + tilt[None], counts), guess)[-1])

    # The derivative of the log total in a stretch's log weight is the expected number of changes there.
    expected_changes = jnp.nan_to_num(jax.grad(log_total)(jnp.zeros(_STRETCHES)))
    likely = jnp.convolve(expected_changes, np.array([0.1, 1.0, 0.1]), "same")
    focused_mass = even_mass * (jnp.sqrt(jnp.maximum(likely, 0.0)) / jnp.where(share > 0, share, 1.0))[stretch]
    mass = even_mass + focused_mass / jnp.maximum(focused_mass.sum(), tiny())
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
    """The guessed log evidence of one placing."""
    totals = guess.totals(jnp.append(tau, jnp.inf))
    count = jnp.isfinite(tau).sum()
    by_segment = jnp.diff(totals, axis=0)
    segment = np.arange(tau.size) + 1
    later = jnp.where(segment == count, guess.log_evidence(by_segment, "last"), guess.log_evidence(by_segment, "inner"))
    return guess.log_evidence(totals[:1], "first")[0] + jnp.where(segment <= count, later, 0.0).sum()


def propose(
    key: Array,
    prior: TauPrior,
    track: Track,
    pool: Pool,
    tau: Array,
    guess: Guess,
    reverse_guess: Guess | None = None,
    weights: Any = None,
) -> Proposal:
    """A new placing, with its part of the acceptance ratio.

    ``reverse_guess`` is the guess for the way back, if that differs. ``weights`` is the prior of an unknown number of
    changes.
    """
    size = _FRESH + 2 * prior.count
    knots = track.table.knots
    u = jax.random.uniform(key, (2 * size + prior.count + 1,))
    u_place = u[:size]
    u_inside = u[size : 2 * size]
    u_change = u[2 * size : -1]
    u_count = u[-1]
    place = jnp.minimum(jnp.searchsorted(pool.cumulative, u_place * pool.cumulative[-1], "right"), knots.size - 1)
    times = knots[place] + u_inside * (track.high - knots)[place]
    times = jnp.sort(times.at[: tau.size].set(jnp.where(jnp.isfinite(tau), tau, times[: tau.size])))
    density = pool.log_density[jnp.searchsorted(knots, times) if prior.discrete else track.table.cell(times)]
    # The times that are no change point can be drawn in any order.
    counts = log_counts(prior, track, weights) + gammaln(size + 1.0 - np.arange(prior.count + 1))
    offer = Offer(times, _log_prior(prior, track, times) - density[None], counts)
    inner, reached, last, totals = _forward(offer, guess)
    count = choose_log(u_count, totals)

    def place_change(onward: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """One step of backward sampling. ``onward`` is the log weight of the segment after each time."""
        change, log_weight, u_time = inputs
        chosen = choose_log(u_time, log_weight + onward)
        is_used = change < count
        if prior.count > 1:
            onward = jnp.where(is_used, inner[:, chosen], onward)
        return onward, jnp.where(is_used, times[chosen], jnp.inf)

    moved = lax.scan(place_change, last, (jnp.arange(prior.count), reached, u_change), reverse=True)[1]
    log_ratio = _log_guess(reverse_guess or guess, tau) - _log_guess(guess, moved)
    if reverse_guess is not None:
        log_ratio += log_sum_exp(totals) - log_sum_exp(_forward(offer, reverse_guess)[-1])
    # A change point that the pool cannot reach, as past the data, has no way back.
    return Proposal(moved, jnp.where(jnp.isfinite(density).all(), log_ratio, -jnp.inf))


def settle(key: Array, log_ratio: Array, moved: Any, present: Any) -> Any:
    """``moved`` with the Metropolis probability, and otherwise ``present``."""
    accepted = jnp.log(jax.random.uniform(key)) < log_ratio
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, present)
