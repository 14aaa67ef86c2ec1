"""Moves that need only the posterior density: for interval data, and for a hazard whose form is not known.

The unseen failure times are summed out, so nothing holds ``tau`` in place but the other parameters. To free it from
those too, it also moves with their standardised coordinates fixed, which carries them along.
"""

from collections.abc import Callable
from typing import NamedTuple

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
    places = target.places
    free = np.flatnonzero(~target.places.known)
    if not places.priors[0].discrete:
        return Axis(tau[free], 2 * jnp.diff(places.window)[free, 0], lambda position: tau.at[free].set(position))
    owners = [
        (track.table.knots, jnp.cumsum(track.allowed[j]))
        for p, track in zip(places.priors, places.tracks, strict=True)
        for j in range(p.count)
    ]

    def at(position: Array) -> Array:
        moved = tau
        for value, j in zip(position, free, strict=True):
            knots, rank = owners[j]
            place = knots[jnp.minimum(jnp.searchsorted(rank, value, side="right"), knots.size - 1)]
            moved = moved.at[j].set(jnp.where((value >= 0) & (value < rank[-1]), place, -1.0))
        return moved

    ranks = jnp.stack([owners[j][1][jnp.searchsorted(owners[j][0], tau[j])] for j in free])
    return Axis(ranks - 1 + jax.random.uniform(key, free.shape), 2.0 * jnp.stack([owners[j][1][-1] for j in free]), at)


def step_tau(key: Array, target: Target, tau: Array, theta: Array) -> Array:
    """Given theta: a slice as wide as the range, then a proposal from the prior."""
    axis_key, slice_key, jump_key = jax.random.split(key, 3)
    axis = _axis(axis_key, target, tau)
    tau = axis.tau(
        slice_sweep(slice_key, axis.position, lambda p: jnp.add(*target.densities(axis.tau(p), theta)), axis.width)
    )
    if all(prior.uniform for prior in target.places.priors):
        return tau
    return _jump(jump_key, target, tau, lambda tau: target.densities(tau, theta)[0])


def _jump(key: Array, target: Target, tau: Array, log_ratio: Callable[[Array], Array]) -> Array:
    """Propose one change point from its prior, which reaches other modes, tails and atoms. It may pass the others.

    ``log_ratio`` is the log density without that prior.
    """
    places = target.places
    draw_key, u_key = jax.random.split(key)
    which, threshold = jax.random.uniform(u_key, (2,))
    j = jnp.asarray(np.flatnonzero(~places.known))[(which * np.sum(~places.known)).astype(int)]
    moved = tau.at[j].set(places.prior_draw(draw_key)[j])
    moved = jnp.sort(moved) if len(places.priors) == 1 and places.priors[0].shared else moved
    before, after = jax.vmap(log_ratio)(jnp.stack([tau, moved]))
    return jnp.where((jnp.log(threshold) < after - before) | ((before == -jnp.inf) & (after > before)), moved, tau)


def _walk(key: Array, target: Target, tau: Array, theta: Array) -> Array:
    """A Metropolis step whose size is drawn from several decades."""
    axis_key, step_key, u_key = jax.random.split(key, 3)
    axis = _axis(axis_key, target, tau)
    decades, threshold = jax.random.uniform(u_key, (2,))
    moved = axis.tau(
        axis.position + axis.width * 10 ** (-1 - 2 * decades) * jax.random.normal(step_key, axis.width.shape)
    )
    before, after = jax.vmap(lambda tau: jnp.add(*target.densities(tau, theta)))(jnp.stack([tau, moved]))
    return jnp.where(jnp.log(threshold) < after - before, moved, tau)


def carry(key: Array, target: Target, tau: Array, theta: Array) -> tuple[Array, Array]:
    """Move tau with the coordinates of theta fixed, by a jump and a slice, after a short step with theta fixed."""
    walk_key, axis_key, slice_key, jump_key = jax.random.split(key, 4)
    tau = _walk(walk_key, target, tau, theta)
    z = target.coordinates(tau, theta)[0]

    def log_density(tau: Array) -> Array:
        theta, log_jacobian = target.coordinates(tau, jnp.zeros_like(z))[1](z)
        return jnp.nan_to_num(jnp.add(*target.densities(tau, theta)) + log_jacobian, nan=-jnp.inf, neginf=-jnp.inf)

    def log_ratio(tau: Array) -> Array:
        prior = target.places.log_prior(tau)
        return jnp.where(prior > -jnp.inf, log_density(tau) - prior, -jnp.inf)

    moved = _jump(jump_key, target, tau, log_ratio)
    axis = _axis(axis_key, target, moved)
    moved = axis.tau(slice_sweep(slice_key, axis.position, lambda p: log_density(axis.tau(p)), axis.width))
    return moved, jnp.where(jnp.all(moved == tau), theta, target.coordinates(moved, theta)[1](z)[0])


def step_theta(key: Array, target: Target, tau: Array, theta: Array) -> Array:
    z, rebuild = target.coordinates(tau, theta)

    def log_density(z: Array) -> Array:
        theta, log_jacobian = rebuild(z)
        value = target.log_likelihood(tau, theta) + target.log_prior(theta) + log_jacobian
        return jnp.where(target.allows(theta) & ~jnp.isnan(value), value, -jnp.inf)

    width_key, slice_key = jax.random.split(key)
    # Now and then a wider slice, for a parameter that the intervals tell less about than exact times would.
    width = _WIDTH * jnp.where(jax.random.uniform(width_key) < 0.2, 5.0, 1.0)
    return rebuild(slice_sweep(slice_key, z, log_density, jnp.full(z.size, width)))[0]
