"""The limits of the monitor: what must be added to the log of the periods per false alarm

The package's monitoring/limits.csv is the table of a full run. Each limit is the highest that Poisson counts and noisy
ones ask for.
"""

import itertools

import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section

from .counts import noisy_counts, watched

DIRECTIONS = ("rise", "fall", "both")
MEANS = (0.03, 0.1, 0.3, 1, 3, 10, 100, 0.55)  # the place of each seeds its runs
HORIZONS = {120: (5, 15, 40, 120), 1000: (400, 1000)}  # by the length of the series that serve them
CHANCES = (0.01, 0.05, 0.2, 0.6)
MOST_DISPERSION = 0.5
_PAST_A_TIE = 0.02  # with few events the statistic has few values, and a limit must not lie on one


def dispersions(mean: float) -> list[float]:
    """Slight noise is the hardest to learn, so large counts also get that which doubles their variance."""
    return sorted({0.0, min(mean**-0.5, MOST_DISPERSION), MOST_DISPERSION})


def offsets(mean: float, runs: dict[int, int]) -> pd.DataFrame:
    rng = np.random.default_rng([34, MEANS.index(mean)])
    watches = tuple(cph.monitor(direction=direction) for direction in DIRECTIONS)
    rows = []
    for dispersion, (length, horizons) in itertools.product(dispersions(mean), HORIZONS.items()):
        statistic = watched(watches, "statistic", noisy_counts(rng, np.full((runs[length], length), mean), dispersion))
        for (direction, own), horizon, chance in itertools.product(
            zip(DIRECTIONS, statistic, strict=True), horizons, CHANCES
        ):
            error = np.sqrt(chance * (1 - chance) / runs[length])
            limit = np.quantile(own[:, :horizon].max(axis=1), min(1 - chance + error, 1.0)) + _PAST_A_TIE
            rows.append((direction, mean, horizon, chance, limit - np.log(horizon / -np.log1p(-chance))))
    keys = ["direction", "mean", "horizon", "chance"]
    return pd.DataFrame(rows, columns=[*keys, "offset"]).groupby(keys, as_index=False).max().round(2)


def run(section: Section) -> None:
    runs = section.size({120: 20_000, 1000: 3_000}, {120: 250, 1000: 10})
    table = pd.concat([offsets(mean, runs) for mean in section.size(MEANS, MEANS[3:4])])
    section.table("limits", "Offsets of the limit", table)
