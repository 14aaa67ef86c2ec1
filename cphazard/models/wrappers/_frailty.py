"""The likelihood with each cluster's frailty summed out, and draws of the frailties.

A frailty u is gamma with mean 1, so its shape and its rate are both a = 1 / sd^2. On exact times and on counts a
cluster's likelihood is u^events * exp(-u * expected) times a constant, and the sum has a closed form (Clayton 1978;
Klein 1992). Intervals, background deaths and dispersion break that form. They take a quadrature about the gamma density
that matches the cluster's posterior at its mode. Either way the work is one pass over the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ...data._lifetimes import Lifetimes
from ...data._periods import counted, exits, recorded
from ...kernels._counts import log_rising, spent
from ...kernels._gamma import log_gamma
from ...kernels._special import log_poisson, log_sum_exp
from .._dispersion import summed_out
from .._likelihood import at_risk, pointwise, total
from .._parts import Likelihood, Params

_NODES = 20
_NODES_WITH_BACKGROUND = 32
_NODES_FOR_DRAWS = 96
_DEPTH = 16.0  # the nodes reach to where the log density is this far below its peak
_NEWTON_STEPS = 5


class Gamma(NamedTuple):
    """Each cluster's posterior, or the gamma density that is nearest to it."""

    shape: Float[Array, " cluster"]
    log_mean: Float[Array, " cluster"]


class _Totals(NamedTuple):
    events: Float[Array, " cluster"]
    expected: Float[Array, " cluster"]  # at a frailty of 1
    rest: Array  # of the log likelihood


def is_conjugate(likelihood: Likelihood, rows: Lifetimes) -> bool:
    is_plain = likelihood.background is None and likelihood.dispersion is None
    return is_plain and (counted(rows) or not recorded(rows))


def log_likelihood(likelihood: Likelihood, params: Params, rows: Lifetimes) -> Array:
    """The log likelihood of all rows, with any frailties summed out, and any dispersion that the parameters lack."""
    if rows.cluster is None:
        return total(likelihood, params, rows)
    return summed_out(likelihood.dispersion, lambda params: _over_frailties(likelihood, params, rows), params)


def _over_frailties(likelihood: Likelihood, params: Params, rows: Lifetimes) -> Array:
    shape = params["frailty_sd"] ** -2
    if not is_conjugate(likelihood, rows):
        _, log_terms, _ = _quadrature(
            likelihood, params, rows, _NODES if likelihood.background is None else _NODES_WITH_BACKGROUND
        )
        return jnp.sum(log_sum_exp(log_terms, axis=0) + _log_peak(shape))
    events, expected, rest = _totals(likelihood, params, rows)
    rising = gammaln(shape + events) - gammaln(shape) - events * jnp.log(shape)
    return rest + jnp.sum(rising - (shape + events) * jnp.log1p(expected / shape))


def posterior(likelihood: Likelihood, params: Params, rows: Lifetimes) -> Gamma:
    """The posterior of the frailties, given the other parameters."""
    shape = params["frailty_sd"] ** -2
    if not is_conjugate(likelihood, rows):
        return _matched(_log_density(likelihood, params, rows), shape, len(rows._labels.clusters))
    events, expected, _ = _totals(likelihood, params, rows)
    return Gamma(shape + events, jnp.log1p(events / shape) - jnp.log1p(expected / shape))


def draw_log_frailties(key: Array, likelihood: Likelihood, params: Params, rows: Lifetimes) -> Array:
    """The log of each cluster's frailty, given the other parameters."""
    if is_conjugate(likelihood, rows):
        shape, log_mean = posterior(likelihood, params, rows)
        return log_gamma(key, shape) - jnp.log(shape) + log_mean
    nodes, log_terms, widths = _quadrature(likelihood, params, rows, _NODES_FOR_DRAWS)
    u_node, u_inside = jax.random.uniform(key, (2, nodes.shape[1]))
    shares = jnp.cumsum(jax.nn.softmax(log_terms, axis=0), axis=0)
    chosen = jnp.minimum(jnp.sum(shares < u_node[None], axis=0), _NODES_FOR_DRAWS - 1)
    clusters = np.arange(nodes.shape[1])
    return nodes[chosen, clusters] + (u_inside - 0.5) * widths[chosen, clusters]


def draw_new_log_frailties(key: Array, sd: Array, count: tuple[int, ...] = ()) -> Array:
    """The log frailties of clusters that have not been seen."""
    return log_gamma(key, jnp.broadcast_to(sd**-2, count)) + 2 * jnp.log(sd)


def _by_cluster(rows: Lifetimes, values: Array) -> Array:
    weighted = rows.weight * jnp.where(rows.weight > 0, values, 0.0)
    return jnp.zeros(len(rows._labels.clusters)).at[rows.cluster.astype(int)].add(weighted)


def _at_log_risks(likelihood: Likelihood, rows: Lifetimes, log_frailty: Array | float) -> Likelihood:
    """The curves of these very rows, with their known risks times these frailties."""
    log_risk = jnp.asarray(log_frailty if rows.log_risk is None else rows.log_risk + log_frailty)
    return at_risk(likelihood, lambda params, x: log_risk)


def _expected_counts(likelihood: Likelihood, params: Params, rows: Lifetimes) -> Array:
    """Those of each period, at a frailty of 1."""
    cumulative = _at_log_risks(likelihood, rows, 0.0).cumulative
    low, high, _ = exits(rows)
    return rows._exposure * (cumulative(params, high, rows.covariates) - cumulative(params, low, rows.covariates))


def _totals(likelihood: Likelihood, params: Params, rows: Lifetimes) -> _Totals:
    if counted(rows):
        expected = _expected_counts(likelihood, params, rows)
        rest = log_poisson(rows.event, expected) + expected
    else:
        curves = _at_log_risks(likelihood, rows, 0.0)
        x = rows.covariates
        failed = rows.event > 0
        expected = curves.cumulative(params, rows.time, x)
        expected -= 0.0 if rows.entry is None else curves.cumulative(params, rows.entry, x)
        rest = rows.event * jnp.log(jnp.where(failed, curves.hazard(params, jnp.where(failed, rows.time, 1.0), x), 1.0))
    return _Totals(_by_cluster(rows, rows.event), _by_cluster(rows, expected), rows.weight @ rest)


def _log_density(likelihood: Likelihood, params: Params, rows: Lifetimes) -> Callable[[Array], Array]:
    """Each cluster's log of likelihood times prior as a function of its log frailty, less the prior's ``_log_peak``."""
    of_rows = (_of_any_rows if likelihood.dispersion is None else _of_noisy_counts)(likelihood, params, rows)
    return lambda log_frailty: (log_frailty - jnp.expm1(log_frailty)) / params["frailty_sd"] ** 2 + of_rows(log_frailty)


def _of_any_rows(likelihood: Likelihood, params: Params, rows: Lifetimes) -> Callable[[Array], Array]:
    """Each cluster's log likelihood, as a function of its log frailty."""
    plain_rows = rows._without("cluster", "log_risk")

    def by_cluster(log_frailty: Array) -> Array:
        curves = _at_log_risks(likelihood, rows, log_frailty[rows.cluster.astype(int)])
        return _by_cluster(rows, pointwise(curves, params, plain_rows))

    return by_cluster


def _of_noisy_counts(likelihood: Likelihood, params: Params, rows: Lifetimes) -> Callable[[Array], Array]:
    """The same for negative binomial counts, whose costly terms do not depend on the frailty."""
    variance = params["dispersion"] ** 2
    expected = _expected_counts(likelihood, params, rows)
    events = _by_cluster(rows, rows.event)
    rest = _by_cluster(rows, log_poisson(rows.event, expected) + expected + log_rising(rows.event, variance))

    def by_cluster(log_frailty: Array) -> Array:
        mean = expected * jnp.exp(log_frailty)[rows.cluster.astype(int)]
        return rest + events * log_frailty - _by_cluster(rows, spent(rows.event, mean, variance))

    return by_cluster


def _log_peak(shape: Array) -> Array:
    """The log density of the log of a gamma variable, at its mode."""
    return shape * jnp.log(shape) - shape - gammaln(shape)


def _matched(log_density: Callable[[Array], Array], prior_shape: Array, clusters: int) -> Gamma:
    """The gamma density with the same mode and curvature. Each step would be exact if the posterior were gamma."""
    ones = jnp.ones(clusters)

    def slope_at(log_frailty: Array) -> Array:
        return jax.jvp(log_density, (log_frailty,), (ones,))[1]

    def step(found: Gamma, _: None) -> tuple[Gamma, None]:
        slope, bend = jax.jvp(slope_at, (found.log_mean,), (ones,))
        curvature = jnp.maximum(-bend, prior_shape * jnp.exp(found.log_mean) / 2)
        growth = jnp.clip(1 + slope / curvature, 0.05, 20.0)
        return Gamma(curvature * growth, found.log_mean + jnp.log(growth)), None

    return lax.scan(step, Gamma(ones, 0 * ones), None, length=_NEWTON_STEPS)[0]


def _quadrature(likelihood: Likelihood, params: Params, rows: Lifetimes, count: int) -> tuple[Array, Array, Array]:
    """With axes (node, cluster): the log frailty, the log of its term in the sum, and the width that it stands for.

    The nodes are even in asinh of the distance from the mode, which suits the long left tail. Their weights are scaled
    to be exact for the matched gamma density.
    """
    shape, mode = posterior(likelihood, *lax.stop_gradient((params, rows)))
    reach = jnp.sqrt(2 * _DEPTH / shape) + _DEPTH / shape
    scale = jnp.minimum(2 / jnp.sqrt(shape), 1.0)
    # The population could explain all of a cluster's deaths, so the left tail is then as long as the prior's.
    tail = 0.0 if likelihood.background is None else _DEPTH * lax.stop_gradient(params["frailty_sd"]) ** 2
    first = jnp.arcsinh(-jnp.maximum(reach, tail) / scale)
    spacing = (jnp.arcsinh(jnp.log1p(reach) / scale) - first) / (count - 1)
    even = first[None] + np.arange(count)[:, None] * spacing[None]
    distance = scale[None] * jnp.sinh(even)
    widths = (scale * spacing)[None] * jnp.cosh(even)
    log_gamma_terms = shape[None] * (distance - jnp.expm1(distance)) + jnp.log(widths)
    log_scaling = -log_sum_exp(log_gamma_terms, axis=0) - _log_peak(shape)
    nodes = mode[None] + distance
    log_terms = jax.vmap(_log_density(likelihood, params, rows))(nodes) + jnp.log(widths) + log_scaling[None]
    return nodes, log_terms, widths
