"""Proposals from a t distribution, and what follows from their weights."""

import math

import numpy as np

from ...data._errors import Status
from ...models._parts import Stats
from .._evidence import Evidence, log_mean_exp, trusted_error

_FREEDOM = 8  # the log of a rate with few events has a long tail


def student(rng: np.random.Generator, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of a standard multivariate t distribution, and their log densities."""
    draws = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
    power = (_FREEDOM + size) / 2
    log_constant = math.lgamma(power) - math.lgamma(_FREEDOM / 2) - size / 2 * math.log(_FREEDOM * math.pi)
    return draws, log_constant - power * np.log1p(np.sum(draws**2, axis=1) / _FREEDOM)


def effective_size(log_weight: np.ndarray) -> float:
    return float(np.exp(2 * np.logaddexp.reduce(log_weight) - np.logaddexp.reduce(2 * log_weight)))


def mean_weight(log_weight: np.ndarray) -> Evidence:
    """The log of the mean weight, with its Monte Carlo error."""
    error = math.sqrt(max(1 / effective_size(log_weight) - 1 / log_weight.size, 0.0))
    return Evidence(float(log_mean_exp(log_weight)), trusted_error(error), "importance sampling")


def resampled(rng: np.random.Generator, log_weight: np.ndarray, count: int) -> tuple[np.ndarray, Stats]:
    """The proposal of each of ``count`` draws, by systematic resampling; and the statistics of the run."""
    running = np.cumsum(np.exp(log_weight - log_weight.max()))
    chosen = np.searchsorted(running, running[-1] * (rng.permutation(count) + rng.random()) / count)
    evidence = mean_weight(log_weight)
    return chosen, {
        "log_evidence": evidence.value,
        "log_evidence_error": evidence.error,
        "importance_ess": count**2 / np.sum(np.bincount(chosen) ** 2),
        "status": np.int32(Status.OK),
    }
