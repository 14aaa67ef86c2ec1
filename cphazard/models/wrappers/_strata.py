"""A baseline for each stratum: the family's setup and its target, mapped over the strata.

``theta`` holds each stratum's in turn. So does ``tau``, unless the strata share it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._lifetimes import Lifetimes
from .._model import parts
from .._parts import Params, Setup
from ..changepoint._change_points import retabulated
from ..changepoint._moves import TauLikelihood
from ..changepoint._target import Rebuild, Target, Variants
from ._layers import Layers


class Strata(NamedTuple):
    setups: Setup  # the family's, with the stratum as the first axis of every leaf
    change_points: Any


def prepare(layers: Layers, rows: Lifetimes, memberships: Array) -> Strata:
    """Each stratum's setup, with default priors of its own. Strata that share tau also share the places for it."""
    family = parts(layers.base)
    target_of = layers.target
    weights = memberships.T * rows.weight[None]
    setups = jax.vmap(lambda weight: family.prepare(rows._replace(weight=weight)))(weights)
    if layers.baseline.target is None:
        return Strata(setups, None)
    if layers.has_own_taus:
        each = [target_of(of_stratum(setups, stratum)).change_points for stratum in range(layers.strata)]
        tracks = tuple(track for change_points in each for track in change_points.tracks)
        return Strata(setups, replace(each[0], priors=each[0].priors * layers.strata, tracks=tracks))
    pooled = family.prepare(rows)
    change_points = target_of(pooled).change_points
    if not change_points.known.size:
        return Strata(setups, change_points)

    def on_pooled_places(own: Setup, weight: Array) -> Setup:
        return retabulated(pooled._replace(spec=own.spec, context=own.context), pooled.rows._replace(weight=weight))

    return Strata(jax.vmap(on_pooled_places)(setups, weights), change_points)


def of_stratum(stacked: Any, stratum: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[stratum], stacked)


def target(layers: Layers, strata: Strata) -> Target:
    """The posterior of all strata together."""
    count = layers.strata
    first = layers.target(of_stratum(strata.setups, 0))

    def each(function: Callable[..., Any], *arguments: Any) -> Any:
        """The function of each stratum's target and its part of the arguments."""
        return jax.vmap(lambda setup, *own: function(layers.target(setup), *own))(strata.setups, *arguments)

    def cut(values: Array) -> Array:
        return values.reshape(count, values.size // count)

    def taus(tau: Array) -> Array:
        return cut(tau) if layers.has_own_taus else jnp.broadcast_to(tau, (count, tau.size))

    def own_params(params: Params) -> Params:
        return {name: params[name] for name in layers.base._likelihood().ranks if name != "tau"}

    def to_params(tau: Array, theta: Array) -> Params:
        params = each(lambda one, *own: one.to_params(*own), taus(tau), cut(theta))
        if "changes" in params and not layers.has_own_taus:
            params["changes"] = params["changes"][0]
        return {**params, "tau": tau}

    def log_jacobian(theta: Array, params: Params) -> Array:
        own = {**own_params(params), "tau": taus(params["tau"])}
        return each(lambda one, *own: one.log_jacobian(*own), cut(theta), own).sum()

    def coordinates(tau: Array, theta: Array) -> tuple[Array, Rebuild]:
        def rebuild(z: Array) -> tuple[Array, Array]:
            theta, log_jacobians = each(lambda one, *own: one.theta_at(*own), taus(tau), cut(z))
            return theta.ravel(), jnp.sum(log_jacobians)

        return each(lambda one, *own: one.coordinates(*own)[0], taus(tau), cut(theta)).ravel(), rebuild

    def tau_likelihood(theta: Array, track: int, change: Any) -> TauLikelihood:
        """That of a change point which the strata share: the sum of theirs."""

        def summed(part: Callable[[TauLikelihood], Any]) -> Any:
            parts = each(lambda one, own: part(one.tau_likelihood(own, track, change)), cut(theta))
            return jax.tree.map(lambda values: values.sum(axis=0), parts)

        def exact(cell: Array, t: Array) -> Array:
            return summed(lambda own: own.exact(cell, t))  # type: ignore[misc]

        assert first.tau_likelihood is not None
        bends = first.tau_likelihood(cut(theta)[0], track, change).exact is not None
        return TauLikelihood(summed(lambda own: own.start), summed(lambda own: own.rise), exact if bends else None)

    def draws(key: Array, draw: Callable[..., Array], *arguments: Any) -> Array:
        return each(draw, jax.random.split(key, count), *arguments).ravel()

    def summed_over(function: Callable[[Target, Array], Array], theta: Array) -> Array:
        return each(function, cut(theta)).sum()

    whole = Target(
        change_points=strata.change_points,
        to_params=to_params,
        to_theta=lambda params: each(lambda one, own: one.to_theta(own), own_params(params)).ravel(),
        log_jacobian=log_jacobian,
        log_likelihood=lambda tau, theta: each(lambda one, *own: one.log_likelihood(*own), taus(tau), cut(theta)).sum(),
        log_prior=lambda theta: summed_over(lambda one, own: one.log_prior(own), theta),
        prior_draw=lambda key: draws(key, lambda one, key: one.prior_draw(key)),
        start=lambda key, tau: draws(key, lambda one, *own: one.start(*own), taus(tau)),
        coordinates=coordinates,
        admits=lambda theta: each(lambda one, own: one.allows(own), cut(theta)).all(),
    )
    optional: dict[str, Callable[..., Any]] = {
        "log_admitted": lambda: each(lambda one: one.log_admitted()).sum(),
        "in_order": lambda theta: each(lambda one, own: one.in_order(own), cut(theta)).ravel(),
        "rescaled": lambda theta, *logs: each(lambda one, own: one.rescaled(own, *logs), cut(theta)).ravel(),
    }
    if not layers.has_own_taus:
        optional["tau_likelihood"] = tau_likelihood
    offered: dict[str, Any] = {name: function for name, function in optional.items() if getattr(first, name)}
    whole = whole._replace(**offered, admits=first.admits and whole.admits)
    if first.variants is None:
        return whole

    def log_prior_given(variant: Any, theta: Array) -> Array:
        return each(lambda one, own: one.variants.log_prior(variant, own), cut(theta)).sum()

    def draw_given(key: Array, variant: Any) -> Array:
        return draws(key, lambda one, key: one.variants.draw(key, variant))

    shared = Variants(first.variants.name, np.asarray(first.variants.values), log_prior_given, draw_given)
    return whole._replace(variants=shared, log_prior=shared.log_mixture, prior_draw=shared.mixture_draw)
