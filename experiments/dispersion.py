"""Noisy counts: how often a change is claimed, with the dispersion allowed for and without

Each series has 60 periods. A change is claimed at a Bayes factor of 10 for one change against none.
"""

import itertools

import jax
import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section

from .counts import noisy_counts

PERIODS = 60
CLAIM = np.log(10.0)
FLAT = tuple(itertools.product((2.0, 30.0), (0.0, 0.1, 0.25, 0.5), (1.0,)))
CHANGED = ((2.0, 0.0, 2.0), (30.0, 0.0, 1.2), (30.0, 0.0, 1.3), (30.0, 0.4, 2.0))  # mean, dispersion and ratio


def claims(counts: np.ndarray, dispersion: str | None) -> float:
    def log_factor(series: np.ndarray) -> float:
        data = cph.Events.from_counts(series)
        return float(_evidence(1, dispersion, data) - _evidence(0, dispersion, data))

    return float(np.mean([log_factor(series) > CLAIM for series in counts]))


_evidence = jax.jit(
    lambda changes, dispersion, data: cph.log_evidence(cph.EventRate(changes, dispersion=dispersion), data),
    static_argnums=(0, 1),
)


def run(section: Section) -> None:
    rows = []
    for case, (mean, dispersion, ratio) in enumerate((*FLAT, *CHANGED)):
        means = np.tile(mean * np.repeat([1.0, ratio], PERIODS // 2), (section.size(100, 2), 1))
        counts = noisy_counts(np.random.default_rng([35, case]), means, dispersion)
        found = {"as Poisson": claims(counts, None), "dispersion='auto'": claims(counts, "auto")}
        rows.append({"mean": mean, "dispersion": dispersion, "ratio": ratio, **found})
    section.table("claims", "The share of series in which a change is claimed", pd.DataFrame(rows))
