"""Noisy counts: how often a change is claimed, with the dispersion allowed for and without

Each series has 60 periods. A change is claimed at a Bayes factor of 10 for one change against none; by `analyse`, at
odds of 10.
"""

import itertools
import warnings

import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section

from .counts import noisy_counts

PERIODS = 60
ANALYSED = 20  # of the noisiest series
CLAIM = np.log(10.0)
FLAT = tuple(itertools.product((2.0, 30.0), (0.0, 0.25, 0.5), (1.0,)))
CHANGED = ((2.0, 0.0, 2.0), (30.0, 0.0, 1.2), (30.0, 0.0, 1.3), (30.0, 0.4, 2.0))  # mean, dispersion and ratio


def claims(counts: np.ndarray, dispersion: str | None) -> float:
    fits = (
        cph.fit(cph.EventRate(dispersion=dispersion), cph.Events.from_counts(series), draws=10) for series in counts
    )
    return float(np.mean([fit.log_evidence - fit.stats["log_evidence_no_change"] > CLAIM for fit in fits]))


def claims_of_analyse(counts: np.ndarray) -> float:
    chances = [cph.analyse(cph.Events.from_counts(series), draws=100).extras["prob_change"] for series in counts]
    return float(np.mean(np.array(chances) > 10 / 11))


def run(section: Section) -> None:
    rows = []
    for case, (mean, dispersion, ratio) in enumerate((*FLAT, *CHANGED)):
        means = np.tile(mean * np.repeat([1.0, ratio], PERIODS // 2), (section.size(60, 1), 1))
        counts = noisy_counts(np.random.default_rng([35, case]), means, dispersion)
        with warnings.catch_warnings(action="ignore", category=cph.FitWarning):
            found = {"as Poisson": claims(counts, None), "dispersion='auto'": claims(counts, "auto")}
            if dispersion > 0.3:
                found["analyse"] = claims_of_analyse(counts[:ANALYSED])
        rows.append({"mean": mean, "dispersion": dispersion, "ratio": ratio, **found})
    section.table("claims", "The share of series in which a change is claimed", pd.DataFrame(rows))
