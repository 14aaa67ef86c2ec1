"""The monitor: its false alarms, and its delay beside two rules that are told more

The generalised likelihood ratio takes the counts as Poisson with both rates free, which is what FOCuS computes, and
its limit is set by simulation at the true rate. The CUSUM knows both rates.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

import cphazard as cph
from cphazard.replication._page import Section

from .counts import noisy_counts, watched

HORIZON = 120
CHANCE = 0.05
ONSET = 60
MEANS = (0.1, 0.5, 2.0, 20.0, 100.0)
RISES = ((0.2, 3), (0.2, 5), (2, 1.5), (2, 2), (2, 3), (50, 1.1), (50, 1.2), (50, 1.5))  # mean and ratio
PROMISES: dict[str, dict[str, Any]] = {
    "0.05 in 120": {},
    "0.05 in 120, a fall": {"direction": "fall"},
    "0.05 in 120, either way": {"direction": "both"},
    "0.05 in 120, over 50 groups": {"groups": 50},
}
MEAN_TIME = 100


def likelihood_ratio(counts: np.ndarray) -> np.ndarray:
    """For each series and period, the largest log likelihood ratio for a rise."""
    so_far = counts.cumsum(axis=1)
    found = np.zeros(counts.shape)
    for last in range(1, counts.shape[1]):
        periods = np.arange(1, last + 1)
        before = so_far[:, :last]
        total = so_far[:, last, None]
        early = before / periods
        late = (total - before) / (last + 1 - periods)
        gain = xlogy(before, early) + xlogy(total - before, late) - xlogy(total, total / (last + 1))
        found[:, last] = np.max(gain * (late > early), axis=1)
    return found


def cusum(mean: float, ratio: float, counts: np.ndarray) -> np.ndarray:
    sums = np.cumsum(counts * np.log(ratio) - mean * (ratio - 1), axis=1)
    return sums - np.minimum(np.minimum.accumulate(sums, axis=1), 0.0)


def mean_delay(alarm: np.ndarray) -> float:
    """The periods from the onset to the alarm, both counted, among the series with no alarm before."""
    later = alarm[~alarm[:, :ONSET].any(axis=1), ONSET:]
    return float(np.mean(np.where(later.any(axis=1), later.argmax(axis=1) + 1, later.shape[1])))


def delays(mean: float, ratio: float, runs: int) -> dict[str, float]:
    rng = np.random.default_rng([37, RISES.index((mean, ratio))])
    flat = noisy_counts(rng, np.full((2 * runs, HORIZON), mean), 0.0)
    rising = noisy_counts(rng, np.tile(np.repeat([mean, mean * ratio], [ONSET, HORIZON]), (runs, 1)), 0.0)

    def calibrated(statistic: Callable[[np.ndarray], np.ndarray]) -> float:
        return mean_delay(statistic(rising) > np.quantile(statistic(flat).max(axis=1), 1 - CHANCE))

    own = mean_delay(watched((cph.monitor(HORIZON, CHANCE),), "alarm", rising)[0])
    rival = calibrated(likelihood_ratio)
    known = calibrated(partial(cusum, mean, ratio))
    return {
        "mean": mean,
        "ratio": ratio,
        "monitor": own,
        "likelihood ratio": rival,
        "over it": own / rival,
        "CUSUM": known,
    }


def false_alarms(mean: float, dispersion: float, runs: int) -> dict[str, float]:
    rng = np.random.default_rng([38, MEANS.index(mean), round(100 * dispersion)])
    watches = tuple(cph.monitor(**options) for options in PROMISES.values())
    counts = noisy_counts(rng, np.full((runs, HORIZON), mean), dispersion)
    row = {"mean": mean, "dispersion": dispersion}
    for name, watch in zip(PROMISES, watches, strict=True):
        size = runs if watch.groups > 1 else runs // 3
        row[name] = 1 - (1 - watched((watch,), "alarm", counts[:size])[0, :, -1].mean()) ** watch.groups
    counts = noisy_counts(rng, np.full((runs // 20, 10 * MEAN_TIME), mean), dispersion)
    first, second = watched((cph.monitor(HORIZON, CHANCE),), "alarm", counts)[0].T[[HORIZON - 1, -1]]
    row["later, in each 120"] = 1 - (1 - second[~first].mean()) ** (HORIZON / (counts.shape[1] - HORIZON))
    quiet = ~watched((cph.monitor(mean_time=MEAN_TIME),), "alarm", counts)[0]
    return row | {f"mean time, for {MEAN_TIME}": quiet.sum(axis=1).mean() + 1}


def run(section: Section) -> None:
    cases = itertools.product(section.size(MEANS, MEANS[2:3]), (0.0, 0.25, 0.5, 1.0))
    table = pd.DataFrame([false_alarms(mean, noise, section.size(10_000, 100)) for mean, noise in cases])
    section.table("false", "False alarms, for each promise", table)
    table = pd.DataFrame([delays(mean, ratio, section.size(3000, 50)) for mean, ratio in RISES])
    section.table("delay", f"Mean delay in periods, after a rise at period {ONSET}", table)
