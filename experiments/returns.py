"""Returns from the field: which clock `analyse` names, and how often its forecast covers what followed

A clock is named if its probability is at least 0.95. The forecast is for 365 days, with a 95% interval.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section

from .fleets import Fleet, simulate

CLOCKS = ("age", "cohort", "calendar")
_HORIZON = 365.0
_LATER_COHORTS = Fleet(bad_cohorts=(480, np.inf), rate=1.7e-4)
_EARLY = Fleet(early_until=90, rate=1.5e-4)
# Each fleet, with the clocks on which its hazard changes.
CASES: dict[str, tuple[Fleet, set[str]]] = {
    "no change": (Fleet(), set()),
    "wear-out, Weibull 1.5": (Fleet(shape=1.5), {"age"}),
    "early failures, Weibull 0.6": (Fleet(shape=0.6, rate=2.3e-4), {"age"}),
    "a fall at 90 days": (_EARLY, {"age"}),
    "later cohorts": (_LATER_COHORTS, {"cohort"}),
    "a bad quarter": (Fleet(bad_cohorts=(200, 290), rate=1.6e-4), {"cohort"}),
    "a date": (Fleet(bad_dates=(550, np.inf), rate=1.2e-4), {"calendar"}),
    "monthly dates": (Fleet(by_month=True), set()),
    "a warranty": (Fleet(warranty=365, rate=2.8e-4), set()),
    "a reporting lag": (Fleet(mean_lag=60, rate=2.5e-4), set()),
    "dead on arrival": (Fleet(dead_on_arrival=0.01), set()),
    "all together": (
        replace(
            _EARLY,
            bad_cohorts=(480, np.inf),
            by_month=True,
            warranty=365,
            mean_lag=60,
            dead_on_arrival=0.01,
            units=20_000,
        ),
        {"age", "cohort"},
    ),
}


def outcome(name: str, seed: int) -> dict[str, float]:
    fleet, changing = CASES[name]
    simulated = simulate(fleet, 1000 * list(CASES).index(name) + seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cph.FitWarning)
        best = cph.analyse(cph.read_lifetimes(simulated.table, **fleet.options), seed=seed, chains=1, draws=500)
        forecast = best.forecast(_HORIZON, seed=seed).iloc[0]
    named = {clock for clock in CLOCKS if best.extras["clock_probability"][clock] >= 0.95}
    came = simulated.claims_within(_HORIZON)
    return {
        "events": simulated.table["returned"].count(),
        "right clocks": named == changing,
        "false age": "age" in named - changing,
        "false cohort or calendar": bool(named - changing - {"age"}),
        "covered": forecast["q025"] <= came <= forecast["q975"],
        "forecast": forecast["mean"],
        "came": came,
    }


def run(section: Section) -> None:
    fleets = section.size(50, 1)
    names = section.size(list(CASES), ["all together"])
    rows = [
        {"fleet": name, **pd.DataFrame([outcome(name, seed) for seed in range(fleets)]).mean().to_dict()}
        for name in names
    ]
    section.table("returns", f"Means over {fleets} fleets of each kind", pd.DataFrame(rows))
