"""The posterior of a parametric model as a record of functions, and its density in the user's own parameters.

The state is ``tau`` and one real vector ``theta``, which holds every other parameter on a free scale.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._periods import recorded
from ...kernels._batches import map_in_batches
from ...kernels._optimise import maximise
from ...kernels._rejection import first_accepted
from ...kernels._special import log_sum_exp
from .._guards import TIMES
from .._likelihood import check_size, total
from .._parts import Density, Likelihood, Params
from ._change_points import ChangePoints, Setup
from ._moves import TauLikelihood
from ._order import log_ordered_taus
from ._tau import least_exposure

Rebuild: TypeAlias = Callable[[Array], tuple[Array, Any]]
PRIOR_DRAWS = 200_000


class Variants(NamedTuple):
    """A prior that is an even mixture over a few values of one parameter. Its functions take a value's number."""

    name: str
    values: np.ndarray
    log_prior: Callable[[Any, Array], Array]  # of theta, given the value
    draw: Callable[[Array, Any], Array]

    def log_joints(self, theta: Array) -> Array:
        """The log prior of theta together with each value."""
        count = self.values.size
        return jax.vmap(self.log_prior, (0, None))(np.arange(count), theta) - np.log(count)

    def log_mixture(self, theta: Array) -> Array:
        return log_sum_exp(self.log_joints(theta))

    def mixture_draw(self, key: Array) -> Array:
        value_key, theta_key = jax.random.split(key)
        return self.draw(theta_key, jax.random.choice(value_key, self.values.size))


class Target(NamedTuple):
    """A posterior as functions of ``tau`` and ``theta``."""

    change_points: ChangePoints
    to_params: Callable[[Array, Array], Params]  # of tau and theta
    to_theta: Callable[[Params], Array]
    log_jacobian: Callable[[Array, Params], Array]  # of theta with respect to the public parameters
    log_likelihood: Callable[[Array, Array], Array]
    log_prior: Callable[[Array], Array]  # of theta, with its parts independent and no constraint applied
    prior_draw: Callable[[Array], Array]  # from that density
    start: Callable[[Array, Array], Array]  # a dispersed theta, of a key and tau
    coordinates: Callable[[Array, Array], tuple[Array, Rebuild]]  # theta as gradient methods want it, and the way back
    tau_likelihood: Callable[[Array, int, Any], TauLikelihood] | None = (
        None  # of theta, a track and one of its change points
    )
    admits: Callable[[Array], Array] | None = None  # whether theta meets the order constraint
    log_admitted: Callable[[], Array] | None = None  # the prior probability of that, where it has a formula
    in_order: Callable[[Array], Array] | None = None  # sorts a draw of priors that are alike, which keeps its law
    # Of theta, a log risk r and a log speed v: the theta of exp(r + v) * h(exp(v) * t). It keeps volumes.
    rescaled: Callable[[Array, Array, Array], Array] | None = None
    variants: Variants | None = None

    def allows(self, theta: Array) -> Array:
        """Whether theta meets the order constraint, if there is one."""
        return jnp.bool_(True) if self.admits is None else self.admits(theta)

    def densities(self, tau: Array, theta: Array) -> tuple[Array, Array]:
        """The log likelihood, and the log prior before it is scaled up for its constraints; -inf outside."""
        prior = self.log_prior(theta) + self.change_points.log_prior(tau)
        likelihood = self.log_likelihood(tau, theta)
        inside = self.allows(theta) & (prior > -jnp.inf) & ~jnp.isnan(likelihood)
        if self.change_points.needs_events:
            inside &= self.change_points.filled(tau, 1e-9, lambda track: least_exposure(track.table))
        return jnp.where(inside, likelihood, -jnp.inf), jnp.where(inside, prior, -jnp.inf)

    def log_posterior(self, tau: Array, theta: Array) -> Array:
        """The sum of those two."""
        return jnp.add(*self.densities(tau, theta))

    def theta_at(self, tau: Array, z: Array) -> tuple[Array, Any]:
        """The theta that has the coordinates ``z`` at this tau, and the log Jacobian."""
        _, rebuild = self.coordinates(tau, jnp.zeros_like(z))
        return rebuild(z)

    def maximised(self, tau: Array, z: Array) -> tuple[Array, Array, Array]:
        """The likelihood's maximum at this tau, from the coordinates ``z``: its coordinates, theta and the slope."""
        rebuild = self.coordinates(tau, jnp.zeros_like(z))[1]

        def objective(z: Array) -> Array:
            theta = rebuild(z)[0]
            return jnp.where(self.allows(theta), self.log_likelihood(tau, theta), -jnp.inf)

        z, slope = maximise(objective, z)
        return z, rebuild(z)[0], slope

    def state(self, params: Params, rest: Callable[[Array], Array] | None = None) -> tuple[Array, Array]:
        """``tau`` and ``theta``. Where the parameters hold ``tau`` alone, ``rest`` makes ``theta`` from it."""
        check_size(params, "tau", self.change_points.known.size, "one for each change point of the model")
        return params["tau"], rest(params["tau"]) if rest and len(params) == 1 else self.to_theta(params)


def bind(setup: Setup, likelihood: Likelihood, **functions: Callable[..., Any] | None) -> Target:
    """A target from functions that take the setup first. Interval data have only the general form of the likelihood."""
    bound: dict[str, Any] = {
        name: partial(function, setup) for name, function in functions.items() if function is not None
    }
    target = Target(setup.change_points, **bound)
    rows = setup.rows
    if not recorded(rows):
        return target
    return target._replace(
        log_likelihood=lambda tau, theta: total(likelihood, target.to_params(tau, theta), rows),
        tau_likelihood=None,
    )


def density(target_of: Callable[[Setup], Target], tabulated: bool = False) -> Density:
    """The density in the user's parameters that follows from a target.

    A ``tabulated`` likelihood may come from the risk table, which has no gradient in the times.
    """

    def log_joint(setup: Setup, params: Params) -> Array:
        target = target_of(setup)
        tau, theta = target.state(params)
        value = target.log_posterior(tau, theta)
        return jnp.where(value > -jnp.inf, value + target.log_jacobian(theta, params), -jnp.inf)

    return Density(
        log_joint,
        lambda setup: _log_constraints(target_of(setup)),
        constant_data=TIMES if tabulated else (),
        single=True,
    )


def draw_from_prior(target_of: Callable[[Setup], Target], key: Array, setup: Setup) -> tuple[Params, Array]:
    """One draw from the prior with its constraints, and whether one was found."""
    target = target_of(setup)
    change_points = target.change_points

    def propose_tau(key: Array) -> tuple[Array, Array]:
        by_track = change_points.each(change_points.prior_draw(key))
        tau = jnp.concatenate([jnp.sort(times) if prior.shared else times for prior, _, times in by_track])
        return tau, change_points.log_prior(tau) > -jnp.inf

    def propose_theta(key: Array) -> tuple[Array, Array]:
        theta = target.prior_draw(key)
        theta = theta if target.in_order is None else target.in_order(theta)
        return theta, target.allows(theta) & ~jnp.isnan(theta).any()

    tau_key, theta_key = jax.random.split(key)
    tau, tau_is_found = first_accepted(tau_key, propose_tau)
    theta, theta_is_found = first_accepted(theta_key, propose_theta)
    return target.to_params(tau, theta), tau_is_found & theta_is_found


def _log_constraints(target: Target) -> Array:
    """The log of the share of the unconstrained prior that is in order."""
    return log_order_of_tau(target) + log_order_of_rest(target)


def log_order_of_tau(target: Target) -> Array:
    return jnp.stack(list(map(log_ordered_taus, target.change_points.priors, target.change_points.tracks))).sum()


def log_order_of_rest(target: Target) -> Array:
    if target.log_admitted is not None:
        return target.log_admitted()
    if target.admits is None:
        return jnp.zeros(())
    keys = jax.random.split(jax.random.key(0), PRIOR_DRAWS)
    return jnp.log(map_in_batches(lambda key: target.allows(target.prior_draw(key)), (keys,), 1024).mean(dtype=float))
