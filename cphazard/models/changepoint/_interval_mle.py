"""Maximum likelihood for interval data and counts, and how the bootstrap records its replicates."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data._lifetimes import Lifetimes
from ...data._periods import counted, exits
from .._parts import Likelihood, Params
from ._moves import MLE_EVENTS, mle_exposure
from ._target import Target

_WIDTH = 8  # candidates in each stage of the search for one change point
_SCANS = 4  # stages that spread over the whole range
_ZOOMS = 5  # stages that close in on the best so far
_STAGES = _SCANS + _ZOOMS + 1  # the last tries the ends of intervals nearby, where the profile has its corners


def search(target: Target, tau: Array, theta: Array) -> tuple[Array, Array, Array]:
    """Maximise the profile likelihood over each change point in turn. Returns tau, theta and the slope there.

    The profile is continuous but has corners and several peaks, so it is scanned and then narrowed down.
    """
    places = target.places
    free = np.flatnonzero(~places.known)
    owner = np.repeat(np.arange(len(places.priors)), [prior.count for prior in places.priors])
    allowed = jnp.concatenate([track.allowed for track in places.tracks])
    knots, events = (
        jnp.stack([getattr(track.table, name) for track in places.tracks])[owner] for name in ("knots", "events")
    )

    def profile(z: Array, tau: Array) -> tuple[Array, Array, Array]:
        z, theta, slope = target.maximised(tau, z)
        value = target.log_likelihood(tau, theta)
        usable = jnp.isfinite(value) & (places.log_prior(tau) > -jnp.inf) & places.filled(tau, MLE_EVENTS, mle_exposure)
        return jnp.where(usable, value, -jnp.inf), z, slope

    def stage(number: Array, best: tuple[Array, ...]) -> tuple[Array, ...]:
        tau, _, z, _ = best
        step = number % _STAGES
        j = jnp.asarray(free)[number // _STAGES % free.size]
        # Candidates are spread partly by time and partly by events.
        t = jnp.clip(knots[j], *places.window[j])
        passed = jnp.interp(t, knots[j], events[j])
        scale = (t - t[0]) / (t[-1] - t[0]) + 2 * (passed - passed[0]) / jnp.maximum(passed[-1] - passed[0], 1e-300)
        scale /= scale[-1]
        scan = (np.arange(_WIDTH) * _SCANS + step + 0.5) / (_WIDTH * _SCANS)
        reach = 1 / (_WIDTH * _SCANS) / (_WIDTH / 2) ** jnp.maximum(step - _SCANS, 0)
        near = (
            jnp.interp(tau[j], t, scale) + reach * np.linspace(-1, 1, _WIDTH + 1)[np.arange(_WIDTH + 1) != _WIDTH // 2]
        )
        times = jnp.interp(jnp.where(step < _SCANS, scan, near), scale, t)
        ends = allowed[j] if places.priors[0].discrete else jnp.diff(t, prepend=-1.0) > 0
        rank = jnp.cumsum(ends)
        here = rank[jnp.minimum(jnp.searchsorted(t, jnp.where(step == _STAGES - 1, tau[j], times)), t.size - 1)]
        here += jnp.where(step == _STAGES - 1, np.arange(_WIDTH) - _WIDTH // 2, 0)
        on_ends = t[jnp.searchsorted(rank, jnp.clip(here, 1, rank[-1]))]
        times = jnp.where(places.priors[0].discrete | (step == _STAGES - 1), on_ends, times)
        taus = jax.vmap(lambda time: tau.at[j].set(time))(times)
        taus = jnp.sort(taus, axis=1) if len(places.priors) == 1 and places.priors[0].shared else taus
        found = (taus, *jax.vmap(partial(profile, z))(taus))
        top = found[1].argmax()
        return tuple(jnp.where(found[1][top] > best[1], new[top], old) for new, old in zip(found, best, strict=True))

    start = (tau, jnp.array(-jnp.inf), target.coordinates(tau, theta)[0], jnp.zeros(()))
    tau, _, z, slope = lax.fori_loop(0, _STAGES * (1 if free.size == 1 else 3 * free.size), stage, start)
    return tau, target.coordinates(tau, theta)[1](z)[0], slope


def replicate_counts(likelihood: Likelihood, key: Array, params: Params, rows: Lifetimes) -> Lifetimes:
    low, high, _ = exits(rows)
    mean = rows._exposure * (likelihood.cumulative(params, high, None) - likelihood.cumulative(params, low, None))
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
    first, last = (jnp.where(width > 0, end[donor] + steps * width, time) for end in (low, high))
    first = jnp.maximum(first, 0.0 if rows.entry is None else rows._ends[:, 2])
    ends = jnp.where(event[:, None], jnp.stack([first, last], axis=1), rows._ends[censored_like, :2])
    own = (
        rows._ends[:, 2:]
        if rows.entry is None
        else jnp.where(event[:, None], jnp.minimum(rows._ends[:, 2:], first[:, None]), rows._ends[:, 2:])
    )
    again = rows._replace(time=time, event=event.astype(float), _ends=jnp.concatenate([ends, own], axis=1))
    return again._as_lifetimes()
