"""The targets of a changing effect, and its moves: a joint move of the change points, and slices of the rest.

The coefficients are measured from their rough posterior under Cox's partial likelihood, and the pieces of the baseline
from their gamma posteriors. In those coordinates ``z`` the posterior is close to a standard normal at any tau.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...data._periods import recorded
from ...kernels._gamma import log_gamma
from ...kernels._slice import slice_sweep
from ..changepoint import _cox as cox, _embedded_hmm as embedded_hmm
from ..changepoint._change_points import Setup
from ..changepoint._target import Rebuild, Target, bind
from . import _posterior as posterior
from ._likelihood import likelihood, smooth_basis
from ._posterior import HYPER

_HYPER_WIDTHS = np.array([1.5, 1.5, 6.0, 4.0])
# The guess lacks what the baseline's prior knows. Flattened so, it still reaches a mode that it underrates.
_POWERS = np.array([0.8, 0.4])
_WIDTH = 7.0  # of a slice of standardised coefficients


def _guessed_law(setup: Setup, tau: Array) -> tuple[Float[Array, "term varying"], Float[Array, "term varying"]]:
    """The mean and the standard deviation of each free term of the standardised effects."""
    spec = setup.spec
    totals = cox.by_segment(setup.context.cox.totals, setup.track, setup.context.knots if spec.is_smooth else tau)
    if not spec.is_smooth:
        mean, sd = cox.conditional(totals)
        return mean[spec.free], sd[spec.free]
    basis = smooth_basis(spec.pieces)
    score, information = jnp.split(totals, 2, axis=-1)
    precision = np.eye(spec.terms)[None] + jnp.einsum("pa,pv,pb->vab", basis, jnp.maximum(information, 0.0), basis)
    covariance = jnp.linalg.inv(precision)
    return jnp.einsum("vab,pb,pv->av", covariance, basis, score), jnp.sqrt(jnp.einsum("vaa->av", covariance))


def coef_frame(setup: Setup, tau: Array, coef: Array) -> tuple[Array, Rebuild]:
    """The coefficients in standard deviations from their guessed means, and the way back."""
    cox_fit = setup.context.cox
    varies = posterior.varies(setup)
    mean, sd = _guessed_law(setup, tau)
    fixed = int(np.sum(~varies))
    centre = cox_fit.coef[~varies]

    def rebuild(z: Array) -> tuple[Array, Any]:
        changing = cox_fit.mean[None] + (mean + sd * z[fixed:].reshape(sd.shape)) @ cox_fit.basis.T
        return jnp.append(centre + cox_fit.root @ z[:fixed], changing), jnp.log(sd).sum()

    u = (coef[fixed:].reshape(sd.shape) - cox_fit.mean[None]) @ jnp.linalg.inv(cox_fit.basis).T
    return jnp.append(jnp.linalg.inv(cox_fit.root) @ (coef[:fixed] - centre), (u - mean) / sd), rebuild


def log_frame_volume(setup: Setup) -> Array:
    """What the log Jacobian of ``coef_frame`` leaves out, since it does not depend on tau."""
    cox_fit = setup.context.cox
    return jnp.linalg.slogdet(cox_fit.root)[1] + setup.spec.free.size * jnp.linalg.slogdet(cox_fit.basis)[1]


def _piece_law(setup: Setup, tau: Array, rest: Array) -> tuple[Array, Float[Array, "side piece"], Array]:
    """Given the rest: the shape of each piece's gamma law, its log rate on each side of the step, and the log weight
    of each place of the step.
    """
    shape, rate = posterior.piece_prior(setup, rest[:HYPER])
    exposure = posterior.totals(setup, tau, posterior.unpack(setup, rest).coef)[1]
    log_places = posterior.log_places(setup, rest[:HYPER], exposure)
    return shape + setup.context.events, jnp.log(rate + exposure[None]), log_places


def _on_its_side(key: Array, log_places: Array, by_side: Float[Array, "side piece"]) -> Array:
    """Each piece's value, with the place of the step drawn from these log weights."""
    is_before = np.arange(log_places.size) <= jax.random.categorical(key, log_places)
    return jnp.where(is_before, by_side[0], by_side[1])


def _coordinates(setup: Setup, tau: Array, theta: Array) -> tuple[Array, Rebuild]:
    """The coordinates of theta, and the way back.

    The pieces are measured from their gamma law, so that no funnel forms as the concentration grows.
    """
    log_baseline, rest = posterior.split(setup, theta)
    scale = _HYPER_WIDTHS / 8
    z, coefficients = coef_frame(setup, tau, rest[HYPER:])

    def frame(rest: Array) -> tuple[Array, Array]:
        shape, (before, after), log_places = _piece_law(setup, tau, rest)
        places = jax.nn.softmax(log_places)
        chance_after = jnp.cumsum(places) - places
        log_rate = before + chance_after * (after - before)
        between_sides = chance_after * jnp.maximum(1 - chance_after, 0.0) * (after - before) ** 2
        return jnp.log(shape) - log_rate - 0.5 / shape, jnp.sqrt(1 / shape + 1 / shape**2 + between_sides)

    def rebuild(z: Array) -> tuple[Array, Any]:
        pieces, others = posterior.split(setup, z)
        coef, log_jacobian = coefficients(others[HYPER:])
        mean, sd = frame(rest := jnp.append(others[:HYPER] * scale, coef))
        return jnp.append(mean + sd * pieces, rest), log_jacobian + jnp.log(sd).sum()

    mean, sd = frame(rest)
    return jnp.concatenate([(log_baseline - mean) / sd, rest[:HYPER] / scale, z]), rebuild


def _with_pieces(setup: Setup, key: Array, tau: Array, rest: Array) -> Array:
    """``theta``, with the pieces drawn given the rest."""
    place_key, piece_key = jax.random.split(key)
    shape, log_rate, log_places = _piece_law(setup, tau, rest)
    return jnp.append(log_gamma(piece_key, shape) - _on_its_side(place_key, log_places, log_rate), rest)


def _start(setup: Setup, key: Array, tau: Array) -> Array:
    """A dispersed theta, given tau."""
    prior = posterior.rest_prior(setup)
    key, piece_key = jax.random.split(key)
    z = jax.random.normal(key, prior.mean.shape)
    coef = coef_frame(setup, tau, z[HYPER:])[1](2 * z[HYPER:])[0]
    return _with_pieces(setup, piece_key, tau, jnp.append(prior.mean[:HYPER] + 0.5 * z[:HYPER], coef))


def _prior_draw(setup: Setup, key: Array) -> Array:
    key, place_key, piece_key = jax.random.split(key, 3)
    rest = posterior.rest_prior(setup).draw(key)
    shape, rate_by_side = posterior.piece_prior(setup, rest[:HYPER])
    rate = _on_its_side(place_key, jnp.asarray(setup.spec.log_prior_of_step), rate_by_side)
    return jnp.append(log_gamma(piece_key, jnp.full(rate.shape, shape)) - jnp.log(rate), rest)


def target(setup: Setup) -> Target:
    return bind(
        setup,
        likelihood(setup.spec),
        to_params=posterior.to_params,
        to_theta=posterior.to_theta,
        log_jacobian=posterior.log_jacobian,
        log_likelihood=posterior.log_likelihood,
        log_prior=posterior.log_prior,
        prior_draw=_prior_draw,
        start=_start,
        coordinates=_coordinates,
        tau_likelihood=posterior.tau_likelihood,
    )


def evidence_target(setup: Setup) -> Target:
    """A form of the posterior with few dimensions, or else near normal ones, so that an estimate of the evidence is
    precise.
    """
    whole = target(setup)
    if not recorded(setup.rows):
        return whole._replace(
            to_theta=partial(posterior.to_rest, setup),
            log_likelihood=partial(posterior.collapsed_log_likelihood, setup),
            log_prior=partial(posterior.rest_log_prior, setup),
            prior_draw=posterior.rest_prior(setup).draw,
        )
    constant = log_frame_volume(setup)

    def log_joint(tau: Array, z: Array) -> Array:
        theta, log_jacobian = whole.theta_at(tau, z)
        log_jacobian += constant + np.log(_HYPER_WIDTHS / 8).sum()
        return whole.log_likelihood(tau, theta) + whole.log_prior(theta) + log_jacobian

    size = setup.spec.pieces + HYPER + posterior.owners(setup).size
    normal = jax.scipy.stats.norm.logpdf
    return whole._replace(
        to_theta=lambda params: whole.coordinates(params["tau"], whole.to_theta(params))[0],
        log_likelihood=lambda tau, z: log_joint(tau, z) - normal(z).sum(),
        log_prior=lambda z: normal(z).sum(),
        prior_draw=lambda key: jax.random.normal(key, (size,)),
    )


def guess_of(setup: Setup, power: Any = 1.0) -> embedded_hmm.Guess:
    """The guess at a segment's evidence, raised to a ``power``."""
    cox_fit = setup.context.cox
    held = {"delayed": "first", "waning": "last"}.get(setup.spec.effect)
    return embedded_hmm.Guess(
        partial(cox_fit.totals.at, setup.track),
        lambda totals, kind: power * (cox.log_none(cox_fit, totals) if kind == held else cox.log_free(totals)),
    )


def with_guide(setup: Setup) -> Setup:
    """The setup with the pool of the joint move."""
    pool = embedded_hmm.make_pool(setup.spec.tau, setup.track, guess_of(setup))
    return setup._replace(context=setup.context._replace(pool=pool))


def joint_move(key: Array, setup: Setup, target: Target, tau: Array, theta: Array) -> tuple[Array, Array]:
    """``tau`` and ``theta`` after one joint move for each of the powers."""

    def once(state: tuple[Array, Array], key_and_power: tuple[Array, Any]) -> tuple[tuple[Array, Array], None]:
        move_key, power = key_and_power
        return _move_once(move_key, setup, target, guess_of(setup, power), *state), None

    return jax.lax.scan(once, (tau, theta), (jax.random.split(key, _POWERS.size), _POWERS))[0]


def _move_once(
    key: Array, setup: Setup, target: Target, guess: embedded_hmm.Guess, tau: Array, theta: Array
) -> tuple[Array, Array]:
    """One joint move, in which theta keeps its standardised coordinates."""
    key, accept_key = jax.random.split(key)
    track = setup.track
    z = target.coordinates(tau, theta)[0]
    moved, log_ratio = embedded_hmm.propose(key, setup.spec.tau, track, setup.context.pool, tau, guess)

    def carried(tau: Array) -> tuple[Array, Array]:
        theta, log_jacobian = target.theta_at(tau, z)
        return theta, target.log_likelihood(tau, theta) + target.log_prior(theta) + log_jacobian

    thetas, values = jax.vmap(carried)(jnp.stack([tau, moved]))
    return embedded_hmm.settle(accept_key, log_ratio + values[1] - values[0], (moved, thetas[1]), (tau, theta))


def update(setup: Setup, key: Array, tau: Array, theta: Array) -> tuple[Array, Array]:
    """``tau`` and ``theta`` after one Gibbs update.

    With the pieces integrated out it draws the coefficients, then the pieces' prior. Then it draws the pieces.
    """
    coef_key, hyper_key, piece_key = jax.random.split(key, 3)
    rest = posterior.split(setup, theta)[1]
    z, coefficients = coef_frame(setup, tau, rest[HYPER:])
    hyper = rest[:HYPER]
    event_slopes = _event_slopes(setup)
    # The level moves against the coefficients, so that the expected number of events stays about the same.
    level = hyper[0] + event_slopes @ rest[HYPER:]

    def rest_at(z: Array) -> Array:
        coef = coefficients(z)[0]
        return jnp.append(hyper.at[0].set(level - event_slopes @ coef), coef)

    def log_density(z: Array) -> Array:
        rest = rest_at(z)
        return posterior.collapsed_log_likelihood(setup, tau, rest) + posterior.rest_log_prior(setup, rest)

    if z.size:
        rest = rest_at(slice_sweep(coef_key, z, log_density, jnp.full(z.size, _WIDTH)))
    exposure = posterior.totals(setup, tau, posterior.unpack(setup, rest).coef)[1]

    def log_hyper(hyper: Array) -> Array:
        log_prior = posterior.rest_log_prior(setup, rest.at[:HYPER].set(hyper))
        return posterior.log_pieces(setup, hyper, exposure) + log_prior

    rest = rest.at[:HYPER].set(slice_sweep(hyper_key, rest[:HYPER], log_hyper, jnp.asarray(_HYPER_WIDTHS)))
    return tau, _with_pieces(setup, piece_key, tau, rest)


def _event_slopes(setup: Setup) -> Array:
    """Roughly what each scaled coefficient adds to the log of the expected events."""
    failed = setup.rows.weight * setup.rows.event
    owners = posterior.owners(setup)
    shared = np.where(posterior.varies(setup)[owners], setup.spec.terms, 1)
    return (failed @ setup.context.design.x / (failed.sum() + 1))[owners] / shared
