"""The posterior of one change in one group under one dispersion, summed on a lattice of log rates.

The lattice is even, so the ratio of two rates depends only on how many nodes lie between them: their ``lag``. One
matrix product then gives the likelihood of every ratio, and so the evidence under any prior of it.

Axes: a ``cut`` is the end of the ``period`` of the same number.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from jaxtyping import Float

from ..kernels._counts import spent
from ..kernels._special import log_sum_exp
from ._priors import RATE_WIDTHS, RATIO_CENTRES, RATIO_WIDTHS

RATIO_LEVELS = (np.arange(100) + 0.5) / 100


class Problem(NamedTuple):
    """Rates are relative to the group's overall rate. Periods with nothing expected are padding."""

    events: Float[Array, " period"]
    expected: Float[Array, " period"]  # at the overall rate
    cut_prior: Float[Array, " cut"]
    variance: Array  # the square of the dispersion
    lowest: Array  # log rate
    spacing: Array
    rate_centre: Array  # of the prior of the first log rate


class Estimates(NamedTuple):
    """Given that there is a change."""

    cut: Float[Array, " cut"]  # probabilities
    log_ratio: Float[Array, " level"]  # its quantiles at ``RATIO_LEVELS``
    excess: Array  # the events since the change, less those that the first rate would have given


class _Sides(NamedTuple):
    """The joint density of a cut and two rates is scale * before[cut, first] * after[cut, second] * ratio's prior."""

    log_rates: Float[Array, " node"]
    before: Float[Array, "cut node"]
    after: Float[Array, "cut node"]
    log_scale: Array
    log_no_change: Array


def log_evidences(problem: Problem, rate_weights: Array, nodes: int, sign: int) -> tuple[Array, Float[Array, " ratio"]]:
    """Without a change, and with one under each part of the ratio's prior. Terms free of the rates are left out."""
    sides = _sides(problem, rate_weights, nodes)
    return sides.log_no_change, sides.log_scale + jnp.log(_by_lag(sides) @ _ratio_priors(problem, nodes, sign))


def estimates(problem: Problem, rate_weights: Array, ratio_weights: Array, nodes: int, sign: int) -> Estimates:
    sides = _sides(problem, rate_weights, nodes)
    ratio_prior = _ratio_priors(problem, nodes, sign) @ ratio_weights
    lag = np.arange(nodes)[:, None] - np.arange(nodes) + nodes - 1
    by_first_rate = sides.before * (sides.after @ ratio_prior[lag])
    by_first_rate /= by_first_rate.sum()
    cut = by_first_rate.sum(axis=1)
    events_after = problem.events.sum() - problem.events.cumsum()
    expected_after = problem.expected.sum() - problem.expected.cumsum()
    excess = cut @ events_after - expected_after @ by_first_rate @ jnp.exp(sides.log_rates)

    reached = jnp.append(0.0, jnp.cumsum(_by_lag(sides) * ratio_prior))
    ends = problem.spacing * (np.arange(-nodes, nodes) + 0.5)
    return Estimates(cut, jnp.interp(RATIO_LEVELS, reached / reached[-1], ends), excess)


def _sides(problem: Problem, rate_weights: Array, nodes: int) -> _Sides:
    log_rates = problem.lowest + problem.spacing * np.arange(nodes)
    events = problem.events[:, None]
    means = problem.expected[:, None] * jnp.exp(log_rates)[None]
    log_likelihood = events * log_rates[None] - spent(events, means, problem.variance)
    periods = events.size
    so_far = np.tri(periods) @ log_likelihood if periods <= 128 else jnp.cumsum(log_likelihood, axis=0)
    rate_prior = rate_weights @ norm.pdf(log_rates[None], problem.rate_centre, RATE_WIDTHS[:, None])
    log_before = so_far + jnp.log(problem.spacing * rate_prior)[None]
    log_after = so_far[-1:] - so_far

    before_peak = log_before.max(axis=1)
    after_peak = log_after.max(axis=1)
    log_cut = jnp.log(problem.cut_prior) + before_peak + after_peak
    log_scale = log_cut.max()
    return _Sides(
        log_rates=log_rates,
        before=jnp.exp(log_before + (log_cut - log_scale - before_peak)[:, None]),
        after=jnp.exp(log_after - after_peak[:, None]),
        log_scale=log_scale,
        log_no_change=log_sum_exp(log_before[-1]),
    )


def _by_lag(sides: _Sides) -> Float[Array, " lag"]:
    """The sums along the diagonals of the matrix of both rates. Rows that are one too short shear it into columns."""
    nodes = sides.log_rates.size
    both = sides.before[:, ::-1].T @ sides.after
    sheared = jnp.pad(both, ((0, 0), (0, nodes))).ravel()[:-nodes].reshape(nodes, 2 * nodes - 1)
    return sheared.sum(axis=0)


def _ratio_priors(problem: Problem, nodes: int, sign: int) -> Float[Array, "lag ratio"]:
    lags = np.arange(1 - nodes, nodes)[:, None]
    density = norm.pdf(problem.spacing * lags, RATIO_CENTRES[None], RATIO_WIDTHS[None])
    return problem.spacing * density * (sign * lags >= 0)
