"""The two samplers of a parametric model. A sweep moves ``tau`` given the rest, and then the rest."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from ...data._periods import recorded
from ...kernels._hamiltonian import Hamiltonian, Tuning, hamiltonian_move, start_tuning
from .._parts import Chain, Method, Params, Stats
from . import _density_moves as density_moves
from ._change_points import Setup
from ._target import Target

Update: TypeAlias = Callable[[Setup, Array, Array, Array], tuple[Array, Array]]  # of a key, tau and theta


class ChainState(NamedTuple):
    """The state of a chain."""

    tau: Array
    theta: Array
    tuning: Tuning | None


class JointMove(NamedTuple):
    """A move of all change points at once, with which each sweep begins."""

    tables: Callable[[Setup], Setup]
    move: Callable[[Array, Setup, Target, Array, Array], tuple[Array, Array]]


def gibbs(
    target_of: Callable[[Setup], Target],
    update: Update,
    refusal: str | None = None,
    joint_move: JointMove | None = None,
) -> Method:
    """The sampler without gradients.

    ``update`` moves ``theta``, and may move ``tau`` too. Intervals take slices instead.
    """

    def chain(setup: Setup, hamiltonian: Hamiltonian) -> Chain:
        target = target_of(setup)

        def move_theta(key: Array, state: ChainState) -> tuple[ChainState, Stats]:
            if recorded(setup.rows):
                return state._replace(theta=density_moves.step_theta(key, target, state.tau, state.theta)), {}
            return ChainState(*update(setup, key, state.tau, state.theta), None), {}

        return _chain(setup, target, move_theta, None, joint_move)

    return Method(refusal, chain=chain, tables=joint_move.tables if joint_move else None)


def hmc_gibbs(
    target_of: Callable[[Setup], Target], after: Update | None = None, joint_move: JointMove | None = None
) -> Method:
    """The sampler in which NUTS moves ``theta``. ``after`` may follow it."""

    def chain(setup: Setup, hamiltonian: Hamiltonian) -> Chain:
        target = target_of(setup)

        def move_theta(key: Array, state: ChainState) -> tuple[ChainState, Stats]:
            if after is None:
                return _nuts(key, target, state, hamiltonian)
            key, after_key = jax.random.split(key)
            state, flags = _nuts(key, target, state, hamiltonian)
            if recorded(setup.rows):
                return state._replace(theta=density_moves.step_theta(after_key, target, state.tau, state.theta)), flags
            return ChainState(*after(setup, after_key, state.tau, state.theta), state.tuning), flags

        return _chain(setup, target, move_theta, hamiltonian, joint_move)

    return Method(chain=chain, flags=("diverging",), tables=joint_move.tables if joint_move else None)


def step_tau(key: Array, target: Target, tau: Array, theta: Array) -> Array:
    """``tau`` given theta: by the Gibbs step where its likelihood has that form, and otherwise by slices."""
    if target.tau_likelihood is not None:
        return target.change_points.step(key, tau, partial(target.tau_likelihood, theta))
    return tau if target.change_points.known.all() else density_moves.step_tau(key, target, tau, theta)


def first_state(key: Array, target: Target, params: Params | None) -> tuple[Array, Array, Array]:
    """``tau`` and ``theta`` at these parameters, or dispersed; and whether the posterior allows them."""
    tau_key, theta_key = jax.random.split(key)
    if params is None:
        tau = target.change_points.start(tau_key, target.change_points.needs_events)[0]
        return tau, target.start(theta_key, tau), jnp.bool_(True)
    tau, theta = target.state(params, partial(target.start, theta_key))
    return tau, theta, jnp.isfinite(target.log_posterior(tau, theta))


def _chain(
    setup: Setup,
    target: Target,
    move_theta: Callable[[Array, ChainState], tuple[ChainState, Stats]],
    hamiltonian: Hamiltonian | None,
    joint_move: JointMove | None,
) -> Chain:
    """The chain whose sweep moves ``tau``, and then calls ``move_theta``. ``hamiltonian`` is None without NUTS."""

    def init(key: Array, params: Params | None) -> tuple[ChainState, Array]:
        tau, theta, possible = first_state(key, target, params)
        return ChainState(
            tau, theta, None if hamiltonian is None else start_tuning(key, theta.size, hamiltonian)
        ), possible

    def step(key: Array, state: ChainState) -> tuple[ChainState, Stats]:
        if joint_move is not None:
            joint_key, key = jax.random.split(key)
            state = ChainState(*joint_move.move(joint_key, setup, target, state.tau, state.theta), state.tuning)
        tau_key, theta_key = jax.random.split(key)
        if (
            joint_move is None
            and target.change_points.tracks[0].recorded is not None
            and not target.change_points.known.all()
        ):
            return move_theta(
                theta_key, ChainState(*density_moves.carry(tau_key, target, state.tau, state.theta), state.tuning)
            )
        return move_theta(theta_key, state._replace(tau=step_tau(tau_key, target, state.tau, state.theta)))

    return Chain(init, step, lambda _, state: target.to_params(state.tau, state.theta))


def _nuts(key: Array, target: Target, state: ChainState, hamiltonian: Hamiltonian) -> tuple[ChainState, Stats]:
    """The state after one NUTS transition of ``theta``.

    NUTS is reversible, so refusing a result that breaks the order keeps the constrained target.
    """
    z, rebuild = target.coordinates(state.tau, state.theta)

    def log_density(z: Array) -> Array:
        theta, log_jacobian = rebuild(z)
        return target.log_likelihood(state.tau, theta) + target.log_prior(theta) + log_jacobian

    assert state.tuning is not None
    z, tuning, diverged = hamiltonian_move(key, z, log_density, state.tuning, hamiltonian)
    moved = rebuild(z)[0]
    return ChainState(state.tau, jnp.where(target.allows(moved), moved, state.theta), tuning), {"diverging": diverged}
