"""Printed numbers beside ours, with Monte Carlo errors and a computed verdict."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gaussian_kde

import cphazard as cph

from ._page import Section, panels

CHAINS = 20  # the spread of a statistic over chains gives its Monte Carlo error


def _mode(values: np.ndarray) -> float:
    """The peak of a kernel estimate, with Silverman's bandwidth, which a long tail does not inflate."""
    values = values[:: max(1, values.size // 5000)]
    low, high = np.quantile(values, [0.25, 0.75])
    factor = 0.9 * min(1.0, (high - low) / 1.34 / values.std()) * values.size**-0.2
    grid = np.quantile(values, np.linspace(0.005, 0.995, 200))
    return float(grid[gaussian_kde(values, factor)(grid).argmax()])


STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "mean": np.mean,
    "mode": _mode,
    "sd": np.std,
    "median": np.median,
    "2.5%": lambda values: np.quantile(values, 0.025),
    "97.5%": lambda values: np.quantile(values, 0.975),
}


def judge(printed: str, ours: float, error: float = 0.0, their_error: float = 0.0) -> dict[str, Any]:
    """``printed`` is text, so that its last digit tells its rounding."""
    rounding = 0.5 * 10.0 ** int(Decimal(printed).as_tuple().exponent)
    agrees = abs(float(printed) - ours) <= 3 * np.hypot(error, their_error) + rounding
    return {"printed": float(printed), "ours": ours, "mcse": error, "verdict": "agrees" if agrees else "differs"}


def posterior_table(
    draws: Mapping[str, np.ndarray], statistics: str, printed: Mapping[str, str], their_draws: int
) -> pd.DataFrame:
    """``printed`` holds each parameter's row as the paper prints it, in the order of ``statistics``."""
    rows = []
    rng = np.random.default_rng(0)
    for parameter, line in printed.items():
        values = draws[parameter]
        for name, text in zip(statistics.split(), line.split(), strict=True):
            statistic = STATISTICS[name]
            error = np.std([statistic(chain) for chain in values], ddof=1) / np.sqrt(len(values))
            theirs = np.std([statistic(rng.choice(values.ravel(), their_draws)) for _ in range(40)], ddof=1)
            rows.append(
                {"parameter": parameter, "statistic": name, **judge(text, statistic(values.ravel()), error, theirs)}
            )
    return pd.DataFrame(rows)


def fit_many(section: Section, model: Any, data: Any, method: str = "auto") -> cph.Fit:
    draws = section.size(10_000, 500)
    return cph.fit(model, data, method, chains=CHAINS, draws=draws, seed=1, devices=section.devices_for(CHAINS))


def densities(section: Section, key: str, caption: str, draws: Mapping[str, np.ndarray]) -> None:
    columns = min(len(draws), 3)
    figure, axes = panels(-(-len(draws) // columns), columns)
    for ax, (name, values) in zip(axes.flat, draws.items(), strict=False):
        low, high = np.quantile(values, [0.0005, 0.995])
        few_whole = high - low < 100 and np.all(values == np.round(values))
        edges = np.arange(np.floor(low) - 0.5, high + 1) if few_whole else np.linspace(low, high, 51)
        ax.hist(values.ravel(), edges, density=True, alpha=0.7)
        ax.set(xlabel=name, ylabel="Posterior density")
        ax.locator_params(axis="x", nbins=5)
    for ax in axes.flat[len(draws) :]:
        ax.set_visible(False)
    section.figure(key, caption, figure)
