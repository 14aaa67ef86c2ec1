"""The two samplers of a parametric model. A sweep moves ``tau`` given the rest, and then the rest."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from ...data._periods import recorded
from ...kernels._nuts import Tuning, nuts_move, start_tuning
from .._parts import Chain, Method, Params, Stats
from . import _density_moves as blind
from ._places import Setup
from ._target import Target

Update: TypeAlias = Callable[[Setup, Array, Array, Array], tuple[Array, Array]]  # of a key, tau and theta


class Position(NamedTuple):
    tau: Array
    theta: Array
    tuning: Tuning | None


class Leap(NamedTuple):
    """A move of all change points at once, with which each sweep begins."""

    tables: Callable[[Setup], Setup]
    move: Callable[[Array, Setup, Target, Array, Array], tuple[Array, Array]]


def gibbs(
    target_of: Callable[[Setup], Target], update: Update, refusal: str | None = None, leap: Leap | None = None
) -> Method:
    """``update`` moves ``theta`` without gradients. It may move ``tau`` too. Intervals take slices instead."""

    def chain(setup: Setup, warmup: int) -> Chain:
        target = target_of(setup)

        def rest(key: Array, now: Position) -> tuple[Position, Stats]:
            if recorded(setup.rows):
                return now._replace(theta=blind.step_theta(key, target, now.tau, now.theta)), {}
            return Position(*update(setup, key, now.tau, now.theta), None), {}

        return _chain(setup, target, rest, None, leap)

    return Method(refusal, chain=chain, tables=leap.tables if leap else None)


def hmc_gibbs(target_of: Callable[[Setup], Target], after: Update | None = None, leap: Leap | None = None) -> Method:
    """NUTS moves ``theta``, and ``after`` may follow it."""

    def chain(setup: Setup, warmup: int) -> Chain:
        target = target_of(setup)

        def rest(key: Array, now: Position) -> tuple[Position, Stats]:
            if after is None:
                return _nuts(key, target, now, warmup)
            key, after_key = jax.random.split(key)
            now, flags = _nuts(key, target, now, warmup)
            if recorded(setup.rows):
                return now._replace(theta=blind.step_theta(after_key, target, now.tau, now.theta)), flags
            return Position(*after(setup, after_key, now.tau, now.theta), now.tuning), flags

        return _chain(setup, target, rest, warmup, leap)

    return Method(chain=chain, flags=("diverging",), tables=leap.tables if leap else None)


def step_tau(key: Array, target: Target, tau: Array, theta: Array) -> Array:
    if target.gain is not None:
        return target.places.step(key, tau, partial(target.gain, theta))
    return tau if target.places.known.all() else blind.step_tau(key, target, tau, theta)


def _chain(
    setup: Setup,
    target: Target,
    rest: Callable[[Array, Position], tuple[Position, Stats]],
    warmup: int | None,
    leap: Leap | None,
) -> Chain:
    def init(key: Array, params: Params | None) -> tuple[Position, Array]:
        tau_key, theta_key = jax.random.split(key)
        if params is None:
            tau = target.places.start(tau_key, target.places.strict)[0]
            possible = jnp.bool_(True)
            theta = target.start(theta_key, tau)
        else:
            tau, theta = target.state(params, partial(target.start, theta_key))
            possible = jnp.isfinite(jnp.add(*target.densities(tau, theta)))
        return Position(tau, theta, None if warmup is None else start_tuning(key, theta.size, warmup)), possible

    def step(key: Array, now: Position) -> tuple[Position, Stats]:
        if leap is not None:
            leap_key, key = jax.random.split(key)
            now = Position(*leap.move(leap_key, setup, target, now.tau, now.theta), now.tuning)
        tau_key, theta_key = jax.random.split(key)
        if leap is None and target.places.tracks[0].recorded is not None and not target.places.known.all():
            return rest(theta_key, Position(*blind.carry(tau_key, target, now.tau, now.theta), now.tuning))
        return rest(theta_key, now._replace(tau=step_tau(tau_key, target, now.tau, now.theta)))

    return Chain(init, step, lambda _, now: target.public(now.tau, now.theta))


def _nuts(key: Array, target: Target, now: Position, warmup: int) -> tuple[Position, Stats]:
    """NUTS is reversible, so refusing a result that breaks the order keeps the constrained target."""
    z, rebuild = target.coordinates(now.tau, now.theta)

    def log_density(z: Array) -> Array:
        theta, log_jacobian = rebuild(z)
        return target.log_likelihood(now.tau, theta) + target.log_prior(theta) + log_jacobian

    assert now.tuning is not None
    z, tuning, diverged = nuts_move(key, z, log_density, now.tuning, warmup)
    moved = rebuild(z)[0]
    return Position(now.tau, jnp.where(target.allows(moved), moved, now.theta), tuning), {"diverging": diverged}
