"""Moves that need only the posterior density: for interval data, and for a hazard whose form is not known.

They are slice sampling (Neal 2003) and Metropolis steps. The unseen failure times are summed out, so nothing holds
``tau`` in place but the other parameters, ``theta``. To free it from those too, it also moves with their standardised
coordinates ``z`` fixed, which carries them along.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels._slice import slice_sweep
from ._target import Target

_WIDTH = 8.0  # of a slice in standardised coordinates


class Axis(NamedTuple):
    """The unknown change points as real numbers: themselves, or on observed times their rank plus a fraction."""

    position: Array
    width: Array
    tau: Callable[[Array], Array]


def _axis(key: Array, target: Target, tau: Array) -> Axis:
    """The unknown change points as coordinates for a slice, and the way back."""
    change_points = target.change_points
    unknown = np.flatnonzero(~target.change_points.known)
    if not change_points.priors[0].discrete:
        return Axis(
            tau[unknown], 2 * jnp.diff(change_points.window)[unknown, 0], lambda position: tau.at[unknown].set(position)
        )
    knots_and_ranks = [
        (track.table.knots, jnp.cumsum(track.allowed[change]))
        for prior, track in zip(change_points.priors, change_points.tracks, strict=True)
        for change in range(prior.count)
    ]

    def tau_at(position: Array) -> Array:
        moved = tau
        for value, change in zip(position, unknown, strict=True):
            knots, rank = knots_and_ranks[change]
            place = knots[jnp.minimum(jnp.searchsorted(rank, value, side="right"), knots.size - 1)]
            moved = moved.at[change].set(jnp.where((value >= 0) & (value < rank[-1]), place, -1.0))
        return moved

    def rank_of(change: Any) -> Array:
        knots, rank = knots_and_ranks[change]
        return rank[jnp.searchsorted(knots, tau[change])]

    ranks = jnp.stack([rank_of(change) for change in unknown])
    place_counts = jnp.stack([knots_and_ranks[change][1][-1] for change in unknown])
    return Axis(ranks - 1 + jax.random.uniform(key, unknown.shape), 2.0 * place_counts, tau_at)


def step_tau(key: Array, target: Target, tau: Array, theta: Array) -> Array:
    """New change points given theta, by a slice as wide as the range and then a proposal from the prior."""
    axis_key, slice_key, jump_key = jax.random.split(key, 3)
    axis = _axis(axis_key, target, tau)

    def log_density(position: Array) -> Array:
        return target.log_posterior(axis.tau(position), theta)

    tau = axis.tau(slice_sweep(slice_key, axis.position, log_density, axis.width))
    if all(prior.uniform for prior in target.change_points.priors):
        return tau
    return _propose_from_prior(jump_key, target, tau, lambda tau: target.densities(tau, theta)[0])


def _propose_from_prior(key: Array, target: Target, tau: Array, log_ratio: Callable[[Array], Array]) -> Array:
    """``tau`` after a Metropolis step that proposes one change point from its prior.

    That reaches other modes, tails and atoms, and the change point may pass the others. ``log_ratio`` is the log
    density without that prior.
    """
    change_points = target.change_points
    draw_key, u_key = jax.random.split(key)
    u_change, u_accept = jax.random.uniform(u_key, (2,))
    change = jnp.asarray(np.flatnonzero(~change_points.known))[(u_change * np.sum(~change_points.known)).astype(int)]
    moved = tau.at[change].set(change_points.prior_draw(draw_key)[change])
    moved = jnp.sort(moved) if len(change_points.priors) == 1 and change_points.priors[0].shared else moved
    before, after = jax.vmap(log_ratio)(jnp.stack([tau, moved]))
    leaves_impossible = (before == -jnp.inf) & (after > before)
    return jnp.where((jnp.log(u_accept) < after - before) | leaves_impossible, moved, tau)


def _random_walk(key: Array, target: Target, tau: Array, theta: Array) -> Array:
    """``tau`` after a random-walk Metropolis step whose size is drawn from several decades."""
    axis_key, step_key, u_key = jax.random.split(key, 3)
    axis = _axis(axis_key, target, tau)
    u_decade, u_accept = jax.random.uniform(u_key, (2,))
    step_size = axis.width * 10 ** (-1 - 2 * u_decade)
    moved = axis.tau(axis.position + step_size * jax.random.normal(step_key, axis.width.shape))
    before, after = jax.vmap(lambda tau: target.log_posterior(tau, theta))(jnp.stack([tau, moved]))
    return jnp.where(jnp.log(u_accept) < after - before, moved, tau)


def carry(key: Array, target: Target, tau: Array, theta: Array) -> tuple[Array, Array]:
    """``tau`` and ``theta`` after a move in which theta's coordinates stay fixed.

    A short step with theta itself fixed comes first, then a proposal from the prior, then a slice.
    """
    walk_key, axis_key, slice_key, jump_key = jax.random.split(key, 4)
    tau = _random_walk(walk_key, target, tau, theta)
    z = target.coordinates(tau, theta)[0]

    def log_density(tau: Array) -> Array:
        theta, log_jacobian = target.theta_at(tau, z)
        return jnp.nan_to_num(target.log_posterior(tau, theta) + log_jacobian, nan=-jnp.inf, neginf=-jnp.inf)

    def log_ratio(tau: Array) -> Array:
        prior = target.change_points.log_prior(tau)
        return jnp.where(prior > -jnp.inf, log_density(tau) - prior, -jnp.inf)

    moved = _propose_from_prior(jump_key, target, tau, log_ratio)
    axis = _axis(axis_key, target, moved)
    moved = axis.tau(
        slice_sweep(slice_key, axis.position, lambda position: log_density(axis.tau(position)), axis.width)
    )
    return moved, jnp.where(jnp.all(moved == tau), theta, target.coordinates(moved, theta)[1](z)[0])


def step_theta(key: Array, target: Target, tau: Array, theta: Array) -> Array:
    """``theta`` after a slice sweep over its standardised coordinates, given tau."""
    z, rebuild = target.coordinates(tau, theta)

    def log_density(z: Array) -> Array:
        theta, log_jacobian = rebuild(z)
        value = target.log_likelihood(tau, theta) + target.log_prior(theta) + log_jacobian
        return jnp.where(target.allows(theta) & ~jnp.isnan(value), value, -jnp.inf)

    width_key, slice_key = jax.random.split(key)
    # Now and then a wider slice, for a parameter that the intervals tell less about than exact times would.
    width = _WIDTH * jnp.where(jax.random.uniform(width_key) < 0.2, 5.0, 1.0)
    return rebuild(slice_sweep(slice_key, z, log_density, jnp.full(z.size, width)))[0]
