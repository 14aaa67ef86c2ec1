"""True hazards, lifetimes drawn from them in NumPy, and how far an estimate lies from them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import norm

import cphazard as cph

END = 50.0
BINS = np.linspace(0.0, 40.0, 201)
FINE = np.union1d(np.geomspace(1e-6, 0.2, 300), np.linspace(0.0, END, 5001))
Hazard = Callable[[np.ndarray], Any]
HAZARDS: dict[str, Hazard] = {
    "smooth bathtub": lambda t: 0.02 + 0.15 * np.exp(-t / 2) + 0.0006 * np.maximum(t - 25, 0) ** 2,
    "stepped bathtub": lambda t: np.select([t < 3, t < 30], [0.15, 0.02], 0.1),
    "constant": lambda t: np.full(t.shape, 0.04),
    "Weibull, falling": lambda t: 0.6 / 20 * (t / 20) ** -0.4,
    "Weibull, rising": lambda t: 2.5 / 30 * (t / 30) ** 1.5,
    "Gompertz": lambda t: 0.005 * np.exp(0.08 * t),
    "step down": lambda t: np.where(t < 1, 0.3, 0.03),
    "short spike": lambda t: np.where(t < 0.04, 2.0, 0.02),
}


def log_normal(t: np.ndarray) -> np.ndarray:
    z = np.log(t / 15) / 0.9
    return np.exp(norm.logpdf(z) - norm.logsf(z)) / (0.9 * t)


def cumulative(hazard: Hazard) -> np.ndarray:
    """At the times ``FINE``."""
    return np.append(0.0, np.cumsum(np.diff(FINE) * hazard((FINE[1:] + FINE[:-1]) / 2)))


def draw(hazard: Hazard, rows: int, seed: Any) -> tuple[np.ndarray, np.ndarray]:
    """Times and event flags, censored at ``END``."""
    risk = cumulative(hazard)
    mass = np.random.default_rng(seed).exponential(size=rows)
    return np.interp(mass, risk, FINE), 1.0 * (mass < risk[-1])


def lifetimes(hazard: Hazard, rows: int, seed: Any) -> cph.Lifetimes:
    return cph.Lifetimes(*draw(hazard, rows, seed))


def divergence(truth: Hazard, estimate: Hazard) -> float:
    """1,000 times the Kullback-Leibler divergence of the lifetime's law on the bins and the time past them."""
    p, q = (-np.diff(np.exp(-np.interp(BINS, FINE, cumulative(h))), append=0.0) for h in (truth, estimate))
    return float(1000 * p @ np.log(p / q))
