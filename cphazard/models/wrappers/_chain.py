"""The Markov chain of a wrapped model. A sweep moves ``tau``, then the continuous parameters by NUTS.

Where covariates and frailties only multiply the hazard, the sweep draws the frailties and hands the family rows with
known risks, so that ``tau`` takes the family's own Gibbs step. Otherwise ``tau`` moves on the density alone. NUTS
always sees the frailties summed out, which frees the baseline's level from them.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._periods import recorded
from ...kernels._hamiltonian import Hamiltonian, hamiltonian_move, start_tuning
from ...kernels._slice import slice_sweep
from .._parts import Chain, Params, Stats
from ..changepoint import _density_moves as density_moves
from ..changepoint._births import births_and_deaths
from ..changepoint._change_points import Setup, retabulated
from ..changepoint._sweeps import ChainState, first_state, step_tau
from ..changepoint._target import Target
from . import _frailty as frailty, _posterior as posterior, _terms as terms
from ._layers import BACKGROUND, CURE, STRATIFIED, Layers
from ._pilot import with_effects

_SLICE_WIDTH = 10.0  # in the pilot's standard deviations
_BIRTHS_ON_TABLES = 40  # proposals in a sweep, each of which reads only the risk table
_BIRTHS_ON_ROWS = 12


def chain(setup: Setup, hamiltonian: Hamiltonian) -> Chain:
    target = posterior.target(setup)

    def init(key: Array, params: Params | None) -> tuple[ChainState, Array]:
        tau, theta, possible = first_state(key, target, params)
        smooth = theta.size - _jumpy(setup, theta).size
        return ChainState(tau, theta, start_tuning(key, smooth, hamiltonian)), possible

    def step(key: Array, state: ChainState) -> tuple[ChainState, Stats]:
        tau_key, speed_key, nuts_key, slice_key = jax.random.split(key, 4)
        tau, theta = state.tau, state.theta
        if not target.change_points.known.all():
            move = _move_on_known_risks if _has_known_risks(setup) else _move_on_density
            tau, theta = move(tau_key, setup, target, tau, theta)
        if _jumpy(setup, theta).size:
            tau, theta = _move_speeds(speed_key, setup, target, tau, theta)
        state, flags = _nuts(nuts_key, setup, target, ChainState(tau, theta, state.tuning), hamiltonian)
        if setup.spec.baseline.needs_slices:
            state = state._replace(theta=density_moves.step_theta(slice_key, target, state.tau, state.theta))
        return state, flags

    def draw(key: Array, state: ChainState) -> Params:
        return posterior.completed(key, setup, target.to_params(state.tau, state.theta))

    return Chain(init, step, draw)


def _has_known_risks(setup: Setup) -> bool:
    """Whether, given ``phi`` and the frailties, the likelihood is the family's own on a risk table."""
    layers = setup.spec
    is_mixture = layers.has(CURE) or layers.has(BACKGROUND)
    return not (is_mixture or layers.columns.speeds or layers.columns.kept or recorded(setup.rows))


def _move_on_known_risks(key: Array, setup: Setup, target: Target, tau: Array, theta: Array) -> tuple[Array, Array]:
    layers: Layers = setup.spec
    rows = setup.rows
    frailty_key, key = jax.random.split(key)
    params = target.to_params(tau, theta)
    own, phi = posterior.split(layers, theta)
    log_risk = with_effects(layers, params, rows).log_risk
    if rows.cluster is not None:
        log_frailty = frailty.draw_log_frailties(frailty_key, posterior.curves_of(layers), params, rows)
        log_risk += log_frailty[rows.cluster.astype(int)]

    def at_these_risks(family: Setup) -> Setup:
        return retabulated(family, family.rows._replace(log_risk=log_risk))

    def move_alone(key: Array, family: Setup, tau: Array, own: Array) -> tuple[Array, Array]:
        return _family_move(key, layers, layers.target(at_these_risks(family)), tau, own, 1)

    family = setup.context.family
    if not layers.has(STRATIFIED):
        tau, own = move_alone(key, family, tau, own)
    elif layers.has_own_taus:
        count = layers.strata
        keys = jax.random.split(key, count)
        tau, own = jax.vmap(move_alone)(keys, family.setups, tau.reshape(count, -1), own.reshape(count, -1))
    else:
        together = posterior.family_target(layers, family._replace(setups=jax.vmap(at_these_risks)(family.setups)))
        tau, own = _family_move(key, layers, together, tau, own, layers.strata)
    return tau.ravel(), jnp.append(own.ravel(), phi)


def _family_move(
    key: Array, layers: Layers, family: Target, tau: Array, own: Array, blocks: int
) -> tuple[Array, Array]:
    """The family's Gibbs step, and a move that carries its other parameters along to another mode."""
    if layers.baseline.tally is not None:
        return births_and_deaths(key, family, tau, own, _blocks(blocks, own.size), _BIRTHS_ON_TABLES)
    carry_key, step_key = jax.random.split(key)
    tau, own = density_moves.carry(carry_key, family, tau, own)
    return step_tau(step_key, family, tau, own), own


def _move_on_density(key: Array, setup: Setup, target: Target, tau: Array, theta: Array) -> tuple[Array, Array]:
    layers: Layers = setup.spec
    if layers.baseline.tally is not None:
        blocks = _blocks(layers.strata, posterior.split(layers, theta)[0].size)
        return births_and_deaths(key, target, tau, theta, blocks, _BIRTHS_ON_ROWS * len(target.change_points.tracks))
    carry_key, step_key = jax.random.split(key)
    tau, theta = density_moves.carry(carry_key, target, tau, theta)
    return density_moves.step_tau(step_key, target, tau, theta), theta


def _blocks(count: int, size: int) -> np.ndarray:
    """Where the parameters of each of so many strata begin."""
    return np.arange(count) * (size // count)


def _jumpy(setup: Setup, theta: Array) -> np.ndarray:
    """The places in ``theta`` that no gradient may move: a speed carries events across a jump in the hazard."""
    layers = setup.spec
    jumps = layers.base._likelihood().jumps_at_tau and setup.change_points.known.size > 0
    return theta.size - sum(terms.sizes(layers)) + np.array(layers.columns.speeds if jumps else (), int)


def _move_speeds(key: Array, setup: Setup, target: Target, tau: Array, theta: Array) -> tuple[Array, Array]:
    """A slice sweep over the speeds. The change points follow, so that they stay put at the data's mean stress."""
    places = _jumpy(setup, theta)
    pilot = setup.context.pilot
    z = target.coordinates(tau, theta)[0]
    follows = ~setup.change_points.known & jnp.isfinite(tau)

    def log_speed(z: Array) -> Array:
        return posterior.shifts(setup, pilot.phi + pilot.scale * posterior.split(setup.spec, z)[1])[1]

    def state_at(speeds: Array) -> tuple[Array, Array, Any]:
        moved = z.at[places].set(speeds)
        log_stretch = jnp.where(follows, log_speed(moved) - log_speed(z), 0.0)
        stretched = tau * jnp.exp(log_stretch)
        theta, log_jacobian = target.theta_at(stretched, moved)
        return stretched, theta, log_jacobian + log_stretch.sum()

    def log_density(speeds: Array) -> Array:
        tau, theta, log_jacobian = state_at(speeds)
        return jnp.nan_to_num(target.log_posterior(tau, theta) + log_jacobian, nan=-jnp.inf, neginf=-jnp.inf)

    return state_at(slice_sweep(key, z[places], log_density, jnp.full(places.size, _SLICE_WIDTH)))[:2]


def _nuts(
    key: Array, setup: Setup, target: Target, state: ChainState, hamiltonian: Hamiltonian
) -> tuple[ChainState, Stats]:
    z, rebuild = target.coordinates(state.tau, state.theta)
    smooth = np.setdiff1d(np.arange(z.size), _jumpy(setup, z))
    log_likelihood = partial(target.log_likelihood, state.tau)

    def log_density(position: Array) -> Array:
        theta, log_jacobian = rebuild(z.at[smooth].set(position))
        return log_likelihood(theta) + target.log_prior(theta) + log_jacobian

    assert state.tuning is not None
    position, tuning, diverged = hamiltonian_move(key, z[smooth], log_density, state.tuning, hamiltonian)
    moved = rebuild(z.at[smooth].set(position))[0]
    return ChainState(state.tau, jnp.where(target.allows(moved), moved, state.theta), tuning), {"diverging": diverged}
