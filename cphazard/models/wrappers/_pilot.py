"""A first look at the data: the wrappers over a Weibull, at their posterior mode.

It gives the scale of the wrappers' parameters, and the *reference rows*: the data as one homogeneous population with
known risks. The family takes its default priors, its range of tau and its coordinates from those.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data._floats import tiny
from ...data._lifetimes import Lifetimes
from ...data._periods import as_points
from ...data._risk import risk_table
from ...data._structure import bare, on_faster_clock
from ...kernels._optimise import newton
from .._parts import Likelihood, Params
from . import _frailty as frailty, _terms as terms
from ._curves import composed, cured_logit, score
from ._layers import CURE, STRATIFIED, Layers

_LEVEL_SD = 5.0  # of the priors that keep the Weibull's log level and log shape finite
_SHAPE_SD = 1.0
_LARGEST_SCALE = 1.5


class Pilot(NamedTuple):
    phi: Array
    root: Array  # of its posterior covariance

    @property
    def scale(self) -> Array:
        """The posterior standard deviation of each entry, within reason."""
        return jnp.minimum(jnp.linalg.norm(self.root, axis=1), _LARGEST_SCALE)


def _weibull_cumulative(params: Params, t: Array, x: Any) -> Array:
    log_time = jnp.log(jnp.where(t > 0, t, 1.0) / params["typical"])
    return jnp.where(t > 0, jnp.exp(params["log_level"] + params["shape"] * log_time), 0.0)


def _weibull_hazard(params: Params, t: Array, x: Any) -> Array:
    t = jnp.where(t > 0, t, params["typical"] / 100)  # some families allow events at time 0
    return params["shape"] * _weibull_cumulative(params, t, x) / t


_WEIBULL = Likelihood({"log_level": 0, "shape": 0, "typical": 0}, _weibull_hazard, _weibull_cumulative, NotImplemented)


def first_look(layers: Layers, scales: terms.Scales, rows: Lifetimes) -> tuple[Pilot, Lifetimes]:
    """The pilot, and the reference rows. The rows must have an ``x``, if only an empty one."""
    layers = replace(layers.as_fitted, shared_tau=True)
    given = rows
    scales, rows, layers = lax.stop_gradient((scales, rows, layers))
    curves = composed(_WEIBULL, layers, layers.columns)
    at_mean = scales._replace(centre=scales.mean)
    weight = jnp.where(rows.time > 0, rows.weight * (rows.event + 1e-9), 0.0)
    typical = jnp.exp(weight @ jnp.log(jnp.where(rows.time > 0, rows.time, 1.0)) / jnp.maximum(weight.sum(), tiny()))
    log_level = jnp.log(risk_table(as_points(bare(rows))).overall_rate * typical)
    shape = (layers.strata,) if layers.has(STRATIFIED) else ()
    own = 2 * layers.strata

    def to_params(position: Array) -> Params:
        levels, log_shapes = position[:own].reshape(2, *shape)
        weibull = {"log_level": log_level + levels, "shape": jnp.exp(log_shapes), "typical": jnp.full(shape, typical)}
        return {**weibull, "tau": jnp.zeros(0), **terms.to_params(layers, at_mean, position[own:])}

    def log_density(position: Array) -> Array:
        standard = position[:own] / np.repeat([_LEVEL_SD, _SHAPE_SD], layers.strata)
        value = frailty.log_likelihood(curves, to_params(position), rows) - standard @ standard / 2
        return value + terms.log_prior(layers, scales, position[own:])

    mode = newton(log_density, jnp.zeros(own + sum(terms.sizes(layers))))
    root = jnp.linalg.cholesky(mode.root[own:] @ mode.root[own:].T) if mode.position.size > own else jnp.eye(0)
    pilot = Pilot(mode.position[own:], jnp.where(jnp.isfinite(root).all(), root, jnp.eye(len(root))))
    params = to_params(mode.position)
    log_risk, event = _expected(layers, curves, params, rows)
    event = jnp.ones_like(event) if layers.baseline.target is None else event  # such a family counts whole events
    known = with_effects(layers, terms.to_params(layers, scales, pilot.phi), given._replace(event=given.event * event))
    return pilot, known._replace(log_risk=known.log_risk + log_risk)


def with_effects(layers: Layers, params: Params, rows: Lifetimes) -> Lifetimes:
    """The rows as the family reads them: on the baseline's clock, and with the effects of ``params`` as known risks."""
    layout = layers.columns
    x = rows.covariates
    log_risk = score(params, "coef", layout.risks, x) + (0.0 if rows.log_risk is None else rows.log_risk)
    known = family_rows(layers, rows)._replace(log_risk=log_risk)
    return on_faster_clock(known, jnp.exp(score(params, "coef", layout.speeds, x))) if layout.speeds else known


def family_rows(layers: Layers, rows: Lifetimes) -> Lifetimes:
    """The rows with only the columns that the family reads itself."""
    layout = layers.columns
    plain = bare(rows)._labelled(arm_is_column=False)
    if layout.arm:
        return plain._replace(group=rows.covariates[:, layout.arm[0]])
    if layout.kept:
        names = tuple(rows.covariate_names[place] for place in layout.kept)
        return plain._replace(covariates=rows.covariates[:, np.array(layout.kept)])._labelled(covariates=names)
    return plain


def _expected(layers: Layers, curves: Likelihood, params: Params, rows: Lifetimes) -> tuple[Array, Array]:
    """Each row's log factor for its frailty and its chance of being uncured; and its share in the excess events."""
    layout = layers.columns
    x = rows.covariates
    log_risk = jnp.zeros(rows.time.size)
    share = jnp.ones(rows.time.size)
    if rows.cluster is not None:
        log_risk += frailty.posterior(curves, params, rows).log_mean[rows.cluster.astype(int)]
    if curves.excess is not None:
        share = curves.excess.hazard(params, rows.time, x) / curves.hazard(params, rows.time, x)
    if layers.has(CURE):
        uncured = replace(layers, present=tuple(name for name in layers.present if name == STRATIFIED))
        cumulative = composed(_WEIBULL, uncured, layout).cumulative(params, rows.time, x)
        if_survived = jax.nn.sigmoid(-cured_logit(layout, params, x) - cumulative)
        log_risk += jnp.log(if_survived + jnp.minimum(rows.event, 1.0) * share * (1 - if_survived) + 1e-6)
    return jnp.nan_to_num(log_risk), jnp.nan_to_num(share, nan=1.0)
