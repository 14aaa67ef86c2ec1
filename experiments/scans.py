"""Progression that is seen at scans: how often the schedule is found, and what `analyse` then claims

Patients enter evenly, so follow-up ends between days 400 and 700. Scans come 3 days either side of their schedule.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section

EVERY_8_WEEKS = 56.0 * np.arange(1, 15)
WIDENING = np.append(42.0 * np.arange(1, 7), 252 + 84.0 * np.arange(1, 8))


class Cohort(NamedTuple):
    patients: int = 400
    scans: np.ndarray | None = EVERY_8_WEEKS  # None, if every event is seen at once
    edges: tuple[float, ...] = ()  # at which the hazard changes
    rates: tuple[float, ...] = (0.004,)
    share_of_deaths: float = 0.0  # of the hazard
    scatter: int = 3


CASES = {
    "every 8 weeks": Cohort(),
    "every 6 weeks, then every 12": Cohort(scans=WIDENING),
    "a fifth are deaths": Cohort(share_of_deaths=0.2),
    "100 patients": Cohort(patients=100),
    "a fall to a third on day 200": Cohort(edges=(200.0,), rates=(0.0045, 0.0015)),
    "no scans": Cohort(scans=None),
    "no scans, a spike on days 100 to 110": Cohort(scans=None, edges=(100.0, 110.0), rates=(0.002, 0.05, 0.002)),
}


def simulate(cohort: Cohort, seed: Any) -> pd.DataFrame:
    """Times in whole days. A death is seen at once, also if a progression that no scan had shown came before it."""
    rng = np.random.default_rng(seed)
    count = cohort.patients
    edges = np.array([0.0, *cohort.edges, 1e6])
    reached = np.append(0.0, np.cumsum(np.diff(edges) * cohort.rates))

    def first_time(share: float) -> np.ndarray:
        return np.interp(rng.exponential(size=count), share * reached, edges) if share else np.full(count, np.inf)

    progression = first_time(1 - cohort.share_of_deaths)
    if cohort.scans is not None:
        scans = cohort.scans + rng.integers(-cohort.scatter, cohort.scatter + 1, (count, cohort.scans.size))
        progression = np.where(scans >= progression[:, None], scans, np.inf).min(axis=1)
    seen = np.ceil(np.minimum(progression, first_time(cohort.share_of_deaths)))
    end = np.round(rng.uniform(400, 700, count))
    return pd.DataFrame({"time": np.minimum(seen, end), "event": 1 * (seen <= end)})


def outcome(name: str, number: int) -> dict[str, float]:
    cohort = CASES[name]
    data = cph.read_lifetimes(simulate(cohort, [22, list(CASES).index(name), number]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cph.FitWarning)
        best = cph.analyse(data, seed=number, chains=1, draws=500)
        is_dated = np.nan
        if len(cohort.edges) == 1:
            tau = best.fits["steps"].draws["tau"][..., 0]
            is_dated = abs(np.median(tau) - cohort.edges[0]) <= EVERY_8_WEEKS[0]
    return {
        "schedule found": "schedule" in best.to_dict(at=[1.0])["recording"],
        "claims a change": best.extras["prob_change"] >= 0.95,
        "dated within one interval": is_dated,
    }


def run(section: Section) -> None:
    count = section.size(20, 1)
    rows = [
        {"cohort": name, **pd.DataFrame([outcome(name, number) for number in range(count)]).mean().to_dict()}
        for name in section.size(list(CASES), ["every 8 weeks"])
    ]
    section.table("scans", f"Means over {count} cohorts of each kind", pd.DataFrame(rows))
