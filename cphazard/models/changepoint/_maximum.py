"""The search for the maximum of a change-point model's likelihood, with and without its changes.

It is coordinate ascent from several starts: L-BFGS over ``theta``, then each change point to its best place over the
whole range. The likelihood jumps at every event, so no gradient could find that place.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...data._errors import Status
from ...data._periods import recorded
from ...data._pytree import first_failure
from ...kernels._optimise import maximise
from .._parts import Params
from . import _interval_mle as interval_mle
from ._change_points import Setup
from ._moves import MLE_EVENTS, TauLikelihood, mle_exposure
from ._target import Target

_STARTS = 12
_CLIMBS = 10
_FLAT = 0.01  # the slope below which a search has converged
# Of the setup and whether there is no change: tau, theta and the log likelihood; None where that takes a search.
Closed: TypeAlias = Callable[[Setup, bool], tuple[Array, Array, Array] | None]


class FreeRates(NamedTuple):
    """For a model whose rates have a closed form given the rest, on exact times. They come first in ``theta``."""

    rest_scale: Callable[[Setup], Array]  # rough standard errors of the rest
    best: Callable[[Setup, Array, Array], tuple[Array, Array]]  # of tau and the rest: theta and the log likelihood
    # Of theta, tau, a track and a change. The rates follow tau.
    tau_likelihood: Callable[[Setup, Array, Array, int, Any], TauLikelihood]


class Maximum(NamedTuple):
    """The best point that a search found."""

    params: Params
    log_likelihood: Array  # -inf where no placing leaves enough events in every segment
    slope: Array  # the size of the gradient there, on a scale on which the standard errors are about 1
    size: Any  # of theta

    @property
    def status(self) -> Array:
        not_found = ~(self.log_likelihood > -jnp.inf)
        return first_failure((not_found, Status.TOO_FEW_EVENTS), (~(self.slope <= _FLAT), Status.NOT_CONVERGED))


class _Point(NamedTuple):
    tau: Array
    theta: Array
    log_likelihood: Array
    slope: Array


def segment_score(events: Array, exposure: Array) -> Array:
    """The log likelihood of a constant rate at its maximum."""
    return events * jnp.log(jnp.maximum(events, 1e-150) / jnp.maximum(exposure, 1e-150)) - events


def maxima(
    target: Target,
    setup: Setup,
    closed: Closed,
    rates: FreeRates | None,
    tested: bool,
    near: Params | None = None,
    thorough: Any = True,
) -> tuple[Maximum, Maximum]:
    """The maximum, and that of the hazard with no change.

    The second is searched only if ``tested`` and ``thorough``. A search that is not thorough starts from ``near``
    alone. All attempts are turns of one loop, so that the optimiser is compiled once.
    """
    change_points = setup.change_points
    no_slope = jnp.zeros(())
    if (in_closed_form := closed(setup, False)) is not None:
        no_change = (closed(setup, True) or in_closed_form) if tested else in_closed_form
        return _maximum(target, _Point(*in_closed_form, no_slope)), _maximum(target, _Point(*no_change, no_slope))
    rates = None if recorded(setup.rows) else rates
    keys, taus = _starts(setup, 1 if rates else 2)
    null_attempts = (1 if rates else 2) * tested
    taus = jnp.concatenate([jnp.full((null_attempts, taus.shape[1]), 2 * setup.rows.time.max()), taus])

    def attempt(number: Array, best: _Point) -> _Point:
        """The best points with and without changes, on a first axis, after one more start."""
        is_null = number < null_attempts
        key = keys[number % len(keys)]
        tau = taus[number]
        theta = jnp.zeros_like(best.theta[0]) if rates else target.start(key, tau)
        if near is not None:
            tau, theta = (jnp.where(thorough, *pair) for pair in zip((tau, theta), target.state(near), strict=True))
        found = _climbed(target, setup, rates, tau, theta, is_null)
        usable = jnp.isfinite(found.log_likelihood) & (
            is_null | change_points.filled(found.tau, MLE_EVENTS, mle_exposure)
        )
        found = found._replace(log_likelihood=jnp.where(usable, found.log_likelihood, -jnp.inf))
        slot = 1 * is_null
        better = found.log_likelihood >= best.log_likelihood[slot]
        return jax.tree.map(lambda old, new: old.at[slot].set(jnp.where(better, new, old[slot])), best, found)

    size = jax.eval_shape(target.start, keys[0], taus[0]).size
    empty = _Point(jnp.zeros((2, taus.shape[1])), jnp.zeros((2, size)), jnp.full(2, -jnp.inf), jnp.zeros(2))
    both = lax.fori_loop(jnp.where(thorough, 0, len(taus) - 1), len(taus), attempt, empty)
    best, best_null = (_maximum(target, _Point(*(values[slot] for values in both))) for slot in (0, 1))
    return best, best_null


def _maximum(target: Target, point: _Point) -> Maximum:
    return Maximum(target.to_params(point.tau, point.theta), point.log_likelihood, point.slope, point.theta.size)


def _starts(setup: Setup, if_known: int) -> tuple[Array, Array]:
    """Keys and change points to start from.

    Of many random placings, those are kept whose first change points are evenly spaced in rank.
    """
    change_points = setup.change_points
    keys = jax.random.split(jax.random.key(0), 4 * _STARTS)
    if change_points.known.all():
        return keys[:2], jnp.tile(change_points.window[:, 0], (if_known, 1))
    taus = jax.vmap(lambda key: change_points.start(key, needs_events=True)[0])(keys)
    if recorded(setup.rows):  # that search scans the whole range itself, so it needs one start that it can use
        usable = jax.vmap(lambda tau: change_points.filled(tau, MLE_EVENTS, mle_exposure))(taus)
        return keys[:2], taus[usable.argmax()][None]
    return keys[:_STARTS], taus[jnp.argsort(taus[:, 0])[1::4]]


def _climbed(target: Target, setup: Setup, rates: FreeRates | None, tau: Array, theta: Array, is_null: Array) -> _Point:
    """The point that coordinate ascent reaches from one start."""
    change_points = setup.change_points
    scale = jnp.zeros(0) if rates is None else rates.rest_scale(setup)

    def log_likelihood_at(tau: Array, theta: Array) -> Array:
        if rates is None:
            return target.log_likelihood(tau, theta)
        return rates.best(setup, tau, theta[theta.size - scale.size :])[1]

    def maximised(tau: Array, theta: Array) -> _Point:
        if rates is None:
            _, theta, slope = target.maximised(tau, target.coordinates(tau, theta)[0])
            return _Point(tau, theta, target.log_likelihood(tau, theta), slope)
        z = theta[theta.size - scale.size :] / scale
        slope = jnp.zeros(())
        if z.size:
            z, slope = maximise(lambda z: rates.best(setup, tau, z * scale)[1], z)
        return _Point(tau, *rates.best(setup, tau, z * scale), slope)

    if change_points.known.all() or (target.tau_likelihood is None and not recorded(setup.rows)):
        return maximised(tau, theta)
    if recorded(setup.rows):

        def scanned(tau: Array, theta: Array) -> _Point:
            tau, theta, slope = interval_mle.search(target, tau, theta)
            return _Point(tau, theta, target.log_likelihood(tau, theta), slope)

        return lax.cond(is_null, maximised, scanned, tau, theta)

    def climb(state: tuple[Any, Any, _Point]) -> tuple[Any, Any, _Point]:
        turn, _, point = state
        point = maximised(point.tau, point.theta)
        tau_likelihood = target.tau_likelihood
        assert tau_likelihood is not None

        def tau_likelihood_of(tau: Array, track: int, change: int) -> TauLikelihood:
            if rates:
                return rates.tau_likelihood(setup, point.theta, tau, track, change)
            return tau_likelihood(point.theta, track, change)

        moved = change_points.climb(point.tau, tau_likelihood_of)
        rising = log_likelihood_at(moved, point.theta) > point.log_likelihood + 1e-9
        leaves_thin_segment = ~change_points.filled(point.tau, MLE_EVENTS, mle_exposure) & jnp.any(moved != point.tau)
        rising = ~is_null & (rising | leaves_thin_segment)
        is_last_turn = turn == _CLIMBS
        tau = jnp.where(rising & ~is_last_turn, moved, point.tau)
        slope = jnp.where(rising & is_last_turn, jnp.inf, point.slope)
        return turn + 1, rising, point._replace(tau=tau, slope=slope)

    start = _Point(tau, theta, jnp.zeros(()), jnp.zeros(()))
    return lax.while_loop(lambda state: (state[0] <= _CLIMBS) & state[1], climb, (0, True, start))[2]
