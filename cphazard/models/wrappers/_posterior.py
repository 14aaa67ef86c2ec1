"""The posterior of a wrapped model, as a ``Target``. Its ``theta`` is the family's, followed by ``phi``."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._errors import Status
from ...data._lifetimes import Lifetimes, masked
from ...data._pytree import first_failure
from .._dispersion import with_dispersion, with_prior_dispersion
from .._model import parts
from .._parts import Likelihood, Params, Stats
from ..changepoint._change_points import Setup
from ..changepoint._target import Rebuild, Target, draw_from_prior
from . import _frailty as frailty, _strata as strata, _terms as terms
from ._curves import composed, memberships
from ._layers import STRATIFIED, Layers
from ._pilot import Pilot, first_look


class Context(NamedTuple):
    family: Any  # its setup on the reference rows, or ``Strata``
    scales: terms.Scales
    pilot: Pilot


def with_x(rows: Lifetimes) -> Lifetimes:
    """The rows with an ``x``, if only an empty one."""
    return rows if rows.covariates is not None else rows._replace(covariates=jnp.zeros((rows.time.size, 0)))


def prepare(layers: Layers, rows: Lifetimes) -> Setup:
    rows, invalid = masked(rows)
    rows = with_x(rows)
    scales = terms.scales_of(layers, rows)
    pilot, reference = first_look(layers, scales, rows)
    if layers.has(STRATIFIED):
        family: Any = strata.prepare(layers, reference, memberships(layers.columns, rows.covariates))
        status = family.setups.status.max()
    else:
        family = parts(layers.base).prepare(reference)
        status = family.status
    status = first_failure((invalid, Status.INVALID_DATA), (status != 0, status))
    change_points: Any = layers.baseline.target and family_target(layers, family).change_points
    return Setup(layers, rows, change_points, Context(family, scales, pilot), status)


def family_target(layers: Layers, family: Any) -> Target:
    """The family's own target, on the rows of its setup."""
    return strata.target(layers, family) if layers.has(STRATIFIED) else layers.target(family)


def fixed(setup: Setup) -> Stats:
    """What the data settled of the priors. Under strata all but the range of tau have an entry for each."""
    layers = setup.spec
    settled = parts(layers.base).fixed
    family = setup.context.family
    of_family = jax.vmap(settled)(family.setups) if layers.has(STRATIFIED) else settled(family)
    window = of_family["tau_range"].reshape(-1, 2) if setup.change_points is None else setup.change_points.window
    return {**of_family, "tau_range": window}


def curves_of(layers: Layers) -> Likelihood:
    """The curves that a row follows at a frailty of 1."""
    base = layers.base._likelihood()
    return composed(base, layers.as_fitted, layers.columns)._replace(dispersion=base.dispersion)


def split(layers: Layers, theta: Array) -> tuple[Array, Array]:
    """The family's ``theta``, and ``phi``."""
    own = theta.size - sum(terms.sizes(layers))
    return theta[:own], theta[own:]


def shifts(setup: Setup, phi: Array) -> tuple[Array, Array]:
    """The log risk and the log speed at the data's mean, less those under the pilot."""
    layout = setup.spec.columns
    count = layout.coefficients
    by_effect = (phi - setup.context.pilot.phi)[:count] * setup.context.scales.lever[:count]
    return by_effect[np.array(layout.risks, int)].sum(), by_effect[np.array(layout.speeds, int)].sum()


def target(setup: Setup) -> Target:
    layers = setup.spec
    _, scales, pilot = setup.context
    family = family_target(layers, setup.context.family)

    def to_params(tau: Array, theta: Array) -> Params:
        own, phi = split(layers, theta)
        return {**family.to_params(tau, own), **terms.to_params(layers, scales, phi)}

    def log_jacobian(theta: Array, params: Params) -> Array:
        own, phi = split(layers, theta)
        return family.log_jacobian(own, params) + terms.log_jacobian(layers, scales, phi, params)

    def with_terms(log_prior: Any, theta: Array) -> Array:
        own, phi = split(layers, theta)
        return log_prior(own) + terms.log_prior(layers, scales, phi)

    def prior_draw(key: Array) -> Array:
        family_key, terms_key = jax.random.split(key)
        return jnp.append(family.prior_draw(family_key), terms.prior_draw(layers, scales, terms_key))

    def start(key: Array, tau: Array) -> Array:
        family_key, terms_key, prior_key = jax.random.split(key, 3)
        phi = pilot.phi + _dispersion(setup, family) * pilot.scale * jax.random.normal(terms_key, pilot.phi.shape)
        is_allowed = jnp.isfinite(terms.log_prior(layers, scales, phi))
        phi = jnp.where(is_allowed, phi, terms.prior_draw(layers, scales, prior_key))
        log_risk, log_speed = shifts(setup, phi)
        own = _rescaled(family, family.start(family_key, tau * jnp.exp(-log_speed)), -log_risk, -log_speed)
        return jnp.append(own, phi)

    def in_order(theta: Array) -> Array:
        own, phi = split(layers, theta)
        return jnp.append(own if family.in_order is None else family.in_order(own), phi)

    whole = Target(
        change_points=setup.change_points,
        to_params=to_params,
        to_theta=lambda params: jnp.append(family.to_theta(params), terms.to_phi(layers, scales, params)),
        log_jacobian=log_jacobian,
        log_likelihood=lambda tau, theta: frailty.log_likelihood(curves_of(layers), to_params(tau, theta), setup.rows),
        log_prior=lambda theta: with_terms(family.log_prior, theta),
        prior_draw=prior_draw,
        start=start,
        coordinates=lambda tau, theta: _coordinates(setup, family, tau, theta),
        admits=family.admits and (lambda theta: family.allows(split(layers, theta)[0])),
        log_admitted=family.log_admitted,
        in_order=in_order,
    )
    if (variants := family.variants) is None:
        return whole

    def log_prior_given(variant: Any, theta: Array) -> Array:
        return with_terms(lambda own: variants.log_prior(variant, own), theta)

    return whole._replace(variants=variants._replace(log_prior=log_prior_given))


def completed(key: Array, setup: Setup, params: Params) -> Params:
    """A draw with what the target sums out: the dispersion, the frailty of each cluster, and that of a new one."""
    curves = curves_of(setup.spec)
    if curves.dispersion is not None:
        key, dispersion_key = jax.random.split(key)
        log_likelihood = partial(frailty.log_likelihood, curves, rows=setup.rows)
        params = with_dispersion(dispersion_key, curves.dispersion, log_likelihood, params)
    if setup.rows.cluster is None:
        return params
    seen_key, new_key = jax.random.split(key)
    seen = frailty.draw_log_frailties(seen_key, curves, params, setup.rows)
    new = frailty.draw_new_log_frailties(new_key, params["frailty_sd"])
    return {**params, "frailty": jnp.exp(seen), "new_frailty": jnp.exp(new)}


def prior_draw(key: Array, setup: Setup) -> tuple[Params, Array]:
    """One draw from the prior, with frailties from theirs; and whether it met the constraints."""
    key, frailty_key = jax.random.split(key)
    params, is_found = draw_from_prior(target, key, setup)
    params = with_prior_dispersion(key, curves_of(setup.spec).dispersion, params)
    return with_prior_frailties(frailty_key, setup, params), is_found


def with_prior_frailties(key: Array, setup: Setup, params: Params) -> Params:
    if setup.rows.cluster is None:
        return params
    count = len(setup.rows._labels.clusters) + 1
    frailties = jnp.exp(frailty.draw_new_log_frailties(key, params["frailty_sd"], (count,)))
    return {**params, "frailty": frailties[1:], "new_frailty": frailties[0]}


def _dispersion(setup: Setup, family: Target) -> Any:
    """How many standard deviations ``phi`` starts from the pilot: fewer where the baseline cannot follow it."""
    if family.rescaled is not None:
        return 2.0
    return 2.0 / (1 + jnp.abs(setup.context.scales.lever).sum())


def _rescaled(family: Target, theta: Array, log_risk: Array, log_speed: Array) -> Array:
    return theta if family.rescaled is None else family.rescaled(theta, log_risk, log_speed)


def _coordinates(setup: Setup, family: Target, tau: Array, theta: Array) -> tuple[Array, Rebuild]:
    """The family's coordinates on the reference rows, then ``phi`` in standard deviations from the pilot.

    The baseline is measured where the data are, so that its coordinates stay put when a coefficient moves.
    """
    layers = setup.spec
    pilot = setup.context.pilot

    def rebuild(z: Array) -> tuple[Array, Any]:
        own_z, standard = split(layers, z)
        phi = pilot.phi + pilot.scale * standard
        log_risk, log_speed = shifts(setup, phi)
        own, log_jacobian = family.theta_at(tau * jnp.exp(-log_speed), own_z)
        return jnp.append(_rescaled(family, own, -log_risk, -log_speed), phi), log_jacobian

    own, phi = split(layers, theta)
    log_risk, log_speed = shifts(setup, phi)
    own_z = family.coordinates(tau * jnp.exp(-log_speed), _rescaled(family, own, log_risk, log_speed))[0]
    return jnp.append(own_z, (phi - pilot.phi) / pilot.scale), rebuild
