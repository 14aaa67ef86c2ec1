"""The evidence of a change-point model with no closed form, from its posterior draws.

The estimator is bridge sampling (Meng and Wong 1996), between the posterior and a proposal that is fitted to it. Two
cruder ones that Achcar, Loibel and Andrade (2007) use are here for comparison.
"""

from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..kernels._batches import map_in_batches
from ..models._model import Model, parts, unlabelled
from ..models._parts import Params
from ..models.changepoint._target import PRIOR_DRAWS, Target
from ..runtime._compile import Effort, host_jit, host_key
from ._diagnostics import ess, rhat

_BINS = 24
_ERRORS = 3.0  # a verdict must hold this many errors either side of an evidence
_LARGEST_ERROR = 1 / 3
_LARGEST_RHAT = 1.2
_UNMEASURABLE = "The chains have hardly moved, so they cannot measure the evidence. Raise `warmup` and `draws`."


class Evidence(NamedTuple):
    """A log evidence or a log Bayes factor.

    Attributes:
        value: The number.
        error: Its Monte Carlo error, or that of a quadrature. It is inf where the draws cannot tell how far off the
            value is: their chains disagree, or a few of them carry all the weight.
        method: How it was found.
    """

    value: float
    error: float
    method: str


def limits(value: float, error: float) -> tuple[float, float]:
    """The least and the greatest value that its error allows."""
    return value - _ERRORS * error, value + _ERRORS * error


def trusted_error(error: float) -> float:
    """The estimated error of the log of a mean of weights; or inf, if under about ten of them count.

    Such an estimate never passes 1 by much, however far off the mean is.
    """
    return error if error <= _LARGEST_ERROR else np.inf


def log_mean_exp(log_values: np.ndarray, axis: int = 0) -> np.ndarray:
    largest = np.max(log_values, axis=axis)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            np.isfinite(largest),
            largest + np.log(np.mean(np.exp(log_values - np.expand_dims(largest, axis)), axis=axis)),
            largest,
        )


def _target(model: Model, rows: Lifetimes) -> Target:
    offered = parts(model)
    target_of = offered.evidence_target or offered.target
    assert target_of is not None
    return target_of(offered.prepare(rows))


@partial(host_jit, effort=Effort.SLIGHT)
def _thetas(model: Model, rows: Lifetimes, draws: Params) -> tuple[Array, np.ndarray]:
    """Each draw's theta, and which change points take only a few values."""
    target = _target(model, rows)
    discrete = [
        prior.discrete or prior.known[change] or prior.atomic(change)
        for prior in target.change_points.priors
        for change in range(prior.count)
    ]
    return jax.vmap(jax.vmap(target.to_theta))(draws), np.array(discrete, bool)


@host_jit
def _densities(model: Model, rows: Lifetimes, tau: Array, theta: Array) -> tuple[Array, Array]:
    return map_in_batches(_target(model, rows).densities, (tau, theta), min(1024, 2**19 // rows.time.size))


@host_jit
def _prior_draws(key: Array, model: Model, rows: Lifetimes) -> tuple[Array, Array, Array]:
    """Draws from the prior without its constraints, and which of them meet those."""
    target = _target(model, rows)

    def one_draw(key: Array) -> tuple[Array, Array, Array]:
        tau_key, theta_key = jax.random.split(key)
        tau = target.change_points.prior_draw(tau_key)
        theta = target.prior_draw(theta_key)
        return (
            tau,
            theta,
            target.allows(theta) & (target.change_points.log_prior(tau) > -jnp.inf) & ~jnp.isnan(theta).any(),
        )

    return map_in_batches(one_draw, (jax.random.split(key, PRIOR_DRAWS),), 1024)


@host_jit
def prior_taus(model: Model, rows: Lifetimes) -> Array:
    """Draws of the change points from their own priors, with no regard to their order."""
    return jax.vmap(_target(model, rows).change_points.prior_draw)(jax.random.split(jax.random.key(0), 50_000))


class _Proposal:
    """A normal for theta, and for each change point a histogram with equal counts, or its observed values."""

    def __init__(self, tau: np.ndarray, theta: np.ndarray, discrete: np.ndarray) -> None:
        self.mean = theta.mean(axis=0)
        spread = theta.std(axis=0)
        if not np.all(spread > 0):
            raise InputError(_UNMEASURABLE)
        correlation = np.atleast_2d(np.corrcoef(theta.T)) + 1e-9 * np.eye(spread.size)
        self.root = spread[:, None] * np.linalg.cholesky(correlation)
        self.margins = []
        for values, is_discrete in zip(tau.T, discrete, strict=True):
            points = np.unique(values if is_discrete else np.quantile(values, np.linspace(0, 1, _BINS + 1)))
            counts = np.bincount(np.searchsorted(points, values)) if is_discrete else np.histogram(values, points)[0]
            self.margins.append((is_discrete, points, counts / counts.sum()))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        tau = np.empty((count, len(self.margins)))
        for change, (is_discrete, points, shares) in enumerate(self.margins):
            bin_index = rng.choice(shares.size, count, p=shares)
            tau[:, change] = (
                points[bin_index] if is_discrete else points[bin_index] + rng.random(count) * np.diff(points)[bin_index]
            )
        return tau, self.mean + rng.standard_normal((count, self.mean.size)) @ self.root.T

    def log_density(self, tau: np.ndarray, theta: np.ndarray) -> np.ndarray:
        z = np.linalg.solve(self.root, (theta - self.mean).T)
        total = -0.5 * (z**2).sum(axis=0) - np.log(np.sqrt(2 * np.pi) * np.diag(self.root)).sum()
        for values, (is_discrete, points, shares) in zip(tau.T, self.margins, strict=True):
            bin_index = np.clip(np.searchsorted(points, values, "right") - 1, 0, shares.size - 1)
            inside = points[bin_index] == values if is_discrete else (values >= points[0]) & (values <= points[-1])
            with np.errstate(divide="ignore"):
                total += np.log(
                    inside * (shares[bin_index] if is_discrete else shares[bin_index] / np.diff(points)[bin_index])
                )
        return total


class Estimators:
    """Estimates of one fit's evidence. The first half of each chain shapes a proposal; the second is used."""

    def __init__(self, model: Model, rows: Lifetimes, draws: Params, seed: int) -> None:
        self.model, self.rows = unlabelled(model, rows)
        self.rng = np.random.default_rng(seed)
        theta, discrete = jax.device_get(_thetas(self.model, self.rows, draws))
        half = draws["tau"].shape[1] // 2
        tau = draws["tau"]
        self.proposal = _Proposal(np.concatenate(tau[:, :half]), np.concatenate(theta[:, :half]), discrete)
        self.posterior = [np.concatenate(tau[:, half:]), np.concatenate(theta[:, half:])]
        self.chains = len(theta)
        self.seed = seed
        coordinates = np.concatenate([tau, theta], axis=-1)
        self.chains_disagree = bool(np.any(rhat(coordinates) > _LARGEST_RHAT))

    @cached_property
    def prior(self) -> tuple[np.ndarray, ...]:
        """Draws of tau and theta without the constraints, and which of them meet those."""
        return jax.device_get(_prior_draws(host_key(self.seed), self.model, self.rows))

    @cached_property
    def allowed(self) -> np.ndarray:
        """Whether each draw from the prior meets the constraints."""
        return np.ones(1, bool) if parts(self.model).unconstrained else self.prior[2]

    def _log_ratio(self, tau: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The log of likelihood times prior over the proposal's density."""
        joint = np.add(*jax.device_get(_densities(self.model, self.rows, tau, theta))) - np.log(self.allowed.mean())
        return joint - self.proposal.log_density(tau, theta)

    def bridge(self) -> Evidence:
        """The evidence by Meng and Wong's optimal bridge, with Fruehwirth-Schnatter's error."""
        count = len(self.posterior[0])
        at_posterior = self._log_ratio(*self.posterior)
        at_proposal = self._log_ratio(*self.proposal.draw(self.rng, count))
        if not np.isfinite(at_posterior).any() or not np.isfinite(at_proposal).any():
            raise InputError(_UNMEASURABLE)
        value = float(np.median(at_posterior[np.isfinite(at_posterior)]))
        at_proposal = np.where(np.isnan(at_proposal), -np.inf, at_proposal)
        for _ in range(200):
            log_numerator = -np.logaddexp(0, value - at_proposal)
            log_denominator = -np.logaddexp(0, at_posterior - value)
            step = float(log_mean_exp(log_numerator) - log_mean_exp(log_denominator))
            value += step
        # The errors are relative, so each term may be on a scale of its own.
        numerator = np.exp(log_numerator - log_numerator.max())
        denominator = np.exp(log_denominator - log_denominator.max())
        effective = np.nan_to_num(ess(denominator.reshape(self.chains, -1), "mean"), nan=count)
        variance = (
            numerator.var() / numerator.mean() ** 2 / count + denominator.var() / denominator.mean() ** 2 / effective
        )
        variance += (1 - self.allowed.mean()) / self.allowed.sum()
        # The two means meet only where the posterior and the proposal overlap.
        has_settled = abs(step) < 0.01
        error = trusted_error(float(np.sqrt(variance))) if has_settled and not self.chains_disagree else np.inf
        return Evidence(float(value), error, "bridge sampling")

    def prior_mean(self) -> float:
        """Achcar, Loibel and Andrade (2007), (4.4): the mean likelihood over draws from the prior."""
        tau, theta = (values[self.prior[2]][:50_000] for values in self.prior[:2])
        return float(log_mean_exp(np.asarray(_densities(self.model, self.rows, tau, theta)[0])))

    def gelfand_dey(self) -> float:
        """The same paper's (4.6), with the proposal as the density f."""
        return -float(log_mean_exp(-self._log_ratio(*self.posterior)))
