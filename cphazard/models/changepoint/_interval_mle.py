"""Maximum likelihood for interval data and counts, and how the bootstrap records its replicates."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data._lifetimes import Lifetimes
from ...data._periods import counted, exits
from .._likelihood import for_rows
from .._parts import Likelihood, Params
from ._moves import MLE_EVENTS, mle_exposure
from ._target import Target

_WIDTH = 8  # candidates in each stage of the search for one change point
_SCANS = 4  # stages that spread over the whole range
_ZOOMS = 5  # stages that close in on the best so far
_STAGES = _SCANS + _ZOOMS + 1  # the last tries the ends of intervals nearby, where the profile has its corners


def search(target: Target, tau: Array, theta: Array) -> tuple[Array, Array, Array]:
    """The ``tau`` and ``theta`` of the highest profile likelihood, and the slope there.

    The profile is continuous but has corners and several peaks. So each change point in turn is scanned over its range,
    and then narrowed down.
    """
    change_points = target.change_points
    unknown = np.flatnonzero(~change_points.known)
    track_of_change = np.repeat(np.arange(len(change_points.priors)), [prior.count for prior in change_points.priors])
    allowed = jnp.concatenate([track.allowed for track in change_points.tracks])
    knots, events = (
        jnp.stack([getattr(track.table, name) for track in change_points.tracks])[track_of_change]
        for name in ("knots", "events")
    )

    def profile(z: Array, tau: Array) -> tuple[Array, Array, Array]:
        """The profile log likelihood of tau, the coordinates of theta that attain it, and the slope there."""
        z, theta, slope = target.maximised(tau, z)
        value = target.log_likelihood(tau, theta)
        usable = (
            jnp.isfinite(value)
            & (change_points.log_prior(tau) > -jnp.inf)
            & change_points.filled(tau, MLE_EVENTS, mle_exposure)
        )
        return jnp.where(usable, value, -jnp.inf), z, slope

    def stage(number: Array, best: tuple[Array, ...]) -> tuple[Array, ...]:
        """The best (tau, log likelihood, coordinates, slope) after one more set of candidates."""
        tau, best_value, z, _ = best
        step = number % _STAGES
        is_last_stage = step == _STAGES - 1
        change = jnp.asarray(unknown)[number // _STAGES % unknown.size]

        # Candidates are spread along an axis from 0 to 1, which runs partly by time and partly by events.
        t = jnp.clip(knots[change], *change_points.window[change])
        passed = jnp.interp(t, knots[change], events[change])
        by_time = (t - t[0]) / (t[-1] - t[0])
        axis = by_time + 2 * (passed - passed[0]) / jnp.maximum(passed[-1] - passed[0], 1e-300)
        axis /= axis[-1]
        scanning = (np.arange(_WIDTH) * _SCANS + step + 0.5) / (_WIDTH * _SCANS)
        reach = 1 / (_WIDTH * _SCANS) / (_WIDTH / 2) ** jnp.maximum(step - _SCANS, 0)
        offsets = np.delete(np.linspace(-1, 1, _WIDTH + 1), _WIDTH // 2)
        zooming = jnp.interp(tau[change], t, axis) + reach * offsets
        times = jnp.interp(jnp.where(step < _SCANS, scanning, zooming), axis, t)

        # On observed times, and in the last stage, they lie on the ends of intervals.
        is_end = allowed[change] if change_points.priors[0].discrete else jnp.diff(t, prepend=-1.0) > 0
        rank = jnp.cumsum(is_end)
        following = jnp.searchsorted(t, jnp.where(is_last_stage, tau[change], times))
        wanted_rank = rank[jnp.minimum(following, t.size - 1)]
        wanted_rank += jnp.where(is_last_stage, np.arange(_WIDTH) - _WIDTH // 2, 0)
        on_ends = t[jnp.searchsorted(rank, jnp.clip(wanted_rank, 1, rank[-1]))]
        times = jnp.where(change_points.priors[0].discrete | is_last_stage, on_ends, times)

        taus = jax.vmap(lambda time: tau.at[change].set(time))(times)
        if len(change_points.priors) == 1 and change_points.priors[0].shared:
            taus = jnp.sort(taus, axis=1)
        values, coordinates, slopes = jax.vmap(partial(profile, z))(taus)
        winner = values.argmax()
        improved = values[winner] > best_value
        candidates = (taus, values, coordinates, slopes)
        return tuple(jnp.where(improved, new[winner], old) for new, old in zip(candidates, best, strict=True))

    start = (tau, jnp.array(-jnp.inf), target.coordinates(tau, theta)[0], jnp.zeros(()))
    tau, _, z, slope = lax.fori_loop(0, _STAGES * (1 if unknown.size == 1 else 3 * unknown.size), stage, start)
    return tau, target.coordinates(tau, theta)[1](z)[0], slope


def replicate_counts(likelihood: Likelihood, key: Array, params: Params, rows: Lifetimes) -> Lifetimes:
    """New Poisson counts for the same periods."""
    low, high, _ = exits(rows)
    likelihood, x = for_rows(likelihood, rows)
    mean = rows._exposure * (likelihood.cumulative(params, high, x) - likelihood.cumulative(params, low, x))
    return rows._replace(event=jax.random.poisson(key, mean).astype(float))


def recorded_like(rows: Lifetimes, time: Array, event: Array, censored_like: Array) -> Lifetimes:
    """New exact outcomes of the same units, recorded as the data were.

    A failure takes the interval of the data's failure that holds it or comes next, moved by whole widths until it
    fits. That keeps a grid, and keeps exact times exact. A censored unit takes the record of row ``censored_like``.
    """
    assert not counted(rows)
    low, high, _ = exits(rows)
    failed = (rows.event > 0) & (rows.weight > 0)
    middles = jnp.where(failed, (low + high) / 2, jnp.inf)
    order = jnp.argsort(middles)
    following = jnp.searchsorted(middles[order], time)
    before, after = (order[jnp.clip(following - back, 0, failed.sum() - 1)] for back in (1, 0))
    donor = jnp.where(time <= high[before], before, after)
    width = (high - low)[donor]
    steps = jnp.ceil((time - high[donor]) / jnp.where(width > 0, width, 1.0))
    new_low, new_high = (jnp.where(width > 0, end[donor] + steps * width, time) for end in (low, high))
    new_low = jnp.maximum(new_low, 0.0 if rows.entry is None else rows._ends[:, 2])
    exit_ends = jnp.where(event[:, None], jnp.stack([new_low, new_high], axis=1), rows._ends[censored_like, :2])
    entry_ends = rows._ends[:, 2:]
    if rows.entry is not None:
        entry_ends = jnp.where(event[:, None], jnp.minimum(entry_ends, new_low[:, None]), entry_ends)
    replicate = rows._replace(
        time=time, event=event.astype(float), _ends=jnp.concatenate([exit_ends, entry_ends], axis=1)
    )
    return replicate._as_lifetimes()
