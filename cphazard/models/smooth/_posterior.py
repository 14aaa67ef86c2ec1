"""The posterior of a smooth hazard.

``theta`` holds the log hazard at the knots, at the mean covariates and less the overall log rate; then the scaled
coefficients. Its prior is Gaussian given the roughness.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...data._errors import Status
from ...data._few_events import prior_scale
from ...data._lifetimes import Lifetimes, masked
from ...data._periods import as_points
from ...data._pytree import first_failure, record, static
from ...data._risk import risk_table
from .._dispersion import Dispersion
from .._likelihood import check_size, completed, dispersed, total
from .._parts import Likelihood, Params
from .._regression import DEFAULT_SD, Design, standardise
from ..changepoint._change_points import ChangePoints
from ..changepoint._target import Target, Variants
from ..changepoint._tau import TauPrior
from ._likelihood import LIKELIHOOD

KNOTS = 20
ROUGHNESS = np.array([0.02, 0.05, 0.1, 0.2, 0.4])  # the sd of the log hazard's second difference; equally likely
LEVEL_SD = 1.5
TREND_SD = 3.0  # of the mean log hazard about the overall rate, and of its change from end to end
HUMP_SD = 2.0  # of the height of its middle above its ends


@record
class Spec:
    axis: str = static()
    dispersion: Dispersion | None = static(default=None)  # of counts
    width: float = static(default=1.0)  # a factor on the sd of every part of the log hazard

    def widened(self, width: float) -> "Spec":
        return replace(self, width=width)


class Setup(NamedTuple):
    rows: Lifetimes
    design: Design
    knots: Array
    offset: Array
    log_overall: Array
    status: Array
    spec: Spec


def prepare(spec: Spec, rows: Lifetimes) -> Setup:
    """The setup. Its knots are spread partly by events, partly by time, and partly along the axis."""
    rows, invalid = masked(rows)
    table = risk_table(as_points(rows))
    start = jnp.min(jnp.where(table.at_risk > 0, table.knots, table.end))
    end = table.end
    first = jnp.min(jnp.where((table.jumps > 0) & (table.knots > 0), table.knots, end))
    offset = jnp.maximum(first / 2, 1e-9 * end) if spec.axis == "log" else 1e4 * end
    t = jnp.clip(table.knots, start, end)
    on_axis = jnp.log1p(t / offset)
    even = np.linspace(0.0, 1.0, KNOTS)
    share = sum((scale - scale[0]) / jnp.maximum(scale[-1] - scale[0], 1e-300) for scale in (table.events, t, on_axis))
    placed = 0.95 * jnp.interp(even * jnp.max(share), jnp.asarray(share), on_axis) + 0.05 * (
        on_axis[0] + even * (on_axis[-1] - on_axis[0])
    )
    overall = jnp.log(prior_scale(table))
    status = first_failure((invalid, Status.INVALID_DATA))
    return Setup(rows, standardise(rows), offset * jnp.expm1(placed), offset, overall, status, spec)


def to_params(setup: Setup, theta: Array) -> Params:
    """The user's parameters from theta."""
    log_hazard = theta[:KNOTS] + setup.log_overall - theta[KNOTS:] @ setup.design.lever
    params = {"knots": setup.knots, "log_hazard": log_hazard, "offset": setup.offset}
    return {**params, "coef": theta[KNOTS:] / setup.design.spread} if theta.size > KNOTS else params


def log_likelihood_of(setup: Setup, theta: Array) -> Array:
    value = total(likelihood_of(setup.spec), to_params(setup, theta), setup.rows)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def likelihood_of(spec: Spec) -> Likelihood:
    return dispersed(LIKELIHOOD, spec.dispersion)


def with_its_dispersion(key: Array, setup: Setup, params: Params) -> Params:
    return completed(key, likelihood_of(setup.spec), params, setup.rows)


def whitening_of(setup: Setup, roughness: Any) -> Float[Array, "theta theta"]:
    """What takes theta to independent standard normals under the prior.

    A Weibull has no second differences. Those of one even hump or dip, as a log-normal nearly has, come cheap.
    """
    on_axis = jnp.log1p(setup.knots / setup.offset)
    identity = np.eye(KNOTS)
    widths = jnp.diff(on_axis)
    bends = jnp.diff(np.diff(identity, axis=0) / widths[:, None], axis=0) * (widths[1:] + widths[:-1])[:, None] / 2
    hump = HUMP_SD * bends @ (2 * (on_axis - on_axis[0]) / (on_axis[-1] - on_axis[0]) - 1) ** 2
    bends -= jnp.outer(hump, hump @ bends) / (hump @ hump) * (1 - roughness / jnp.sqrt(roughness**2 + hump @ hump))
    ends = np.stack([identity.mean(axis=0) / LEVEL_SD, (identity[-1] - identity[0]) / TREND_SD])
    coefficients = np.eye(setup.design.spread.size) / DEFAULT_SD
    return jax.scipy.linalg.block_diag(jnp.concatenate([ends, bends / roughness]) / setup.spec.width, coefficients)


def to_theta(setup: Setup, params: Params) -> Array:
    check_size(params, "log_hazard", KNOTS, "one for each knot of the model")
    coef = params["coef"].ravel() * setup.design.spread if setup.design.spread.size else jnp.zeros(0)
    return jnp.append(params["log_hazard"] - setup.log_overall + coef @ setup.design.lever, coef)


def log_jacobian(setup: Setup, params: Params) -> Array:
    """That of theta in the user's parameters. It is -inf for knots other than those that the data set."""
    has_own_knots = jnp.allclose(params["knots"], setup.knots, 1e-9, 0.0)
    has_own_offset = jnp.isclose(params["offset"], setup.offset, 1e-9, 0.0)
    return jnp.where(has_own_knots & has_own_offset, jnp.log(setup.design.spread).sum(), -jnp.inf)


def variants(setup: Setup) -> Variants:
    """The prior of theta under each roughness."""

    def whitening(variant: Any) -> Array:
        return whitening_of(setup, jnp.asarray(ROUGHNESS)[variant])

    def log_prior(variant: Any, theta: Array) -> Array:
        matrix = whitening(variant)
        return jax.scipy.stats.norm.logpdf(matrix @ theta).sum() + jnp.linalg.slogdet(matrix)[1]

    def draw(key: Array, variant: Any) -> Array:
        return jnp.linalg.solve(whitening(variant), jax.random.normal(key, (KNOTS + setup.design.spread.size,)))

    return Variants("roughness", ROUGHNESS, log_prior, draw)


def target(setup: Setup) -> Target:
    """The posterior as that of a model with no change point."""
    prior = variants(setup)
    no_change = TauPrior(None, 0)
    return Target(
        change_points=ChangePoints((no_change,), (no_change.track(setup.rows, False),), False),
        to_params=lambda tau, theta: {**to_params(setup, theta), "tau": tau},
        to_theta=partial(to_theta, setup),
        log_jacobian=lambda theta, params: log_jacobian(setup, params),
        log_likelihood=lambda tau, theta: log_likelihood_of(setup, theta),
        log_prior=prior.log_mixture,
        prior_draw=prior.mixture_draw,
        start=lambda key, tau: jnp.zeros(KNOTS + setup.design.spread.size),
        coordinates=lambda tau, theta: (theta, lambda z: (z, 0.0)),
        variants=prior,
    )
