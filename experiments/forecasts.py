"""Forecasts from data that were cut short, against what followed

Counts are whole numbers, so a 90% interval that includes its ends covers a little more than 90%.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section


class Cut(NamedTuple):
    data: Any
    plan: dict[str, Any]
    later: np.ndarray  # the times of the events to come, from now
    horizon: float


def _cut(start: np.ndarray, life: np.ndarray, leave: Any, now: float, **columns: Any) -> tuple[Any, np.ndarray]:
    seen = start < now
    time = np.minimum(np.minimum(life, leave), now - start)
    event = life <= time
    running = time == now - start
    data = cph.Lifetimes(time[seen], event[seen], running=running[seen], **{n: a[seen] for n, a in columns.items()})
    return data, np.sort((start + life - now)[(life < leave) & (start + life > now)])


def trial(rng: np.random.Generator) -> Cut:
    """600 patients enter over 18 months; the data are cut at 12. The hazard falls at 3, and 1% a month drop out."""
    start = rng.uniform(0, 18, 600)
    mass = rng.exponential(size=600)
    life = np.where(mass < 0.3, mass / 0.1, 3 + (mass - 0.3) / 0.05)
    data, later = _cut(start, life, rng.exponential(100.0, 600), 12.0)
    return Cut(data, {"entries": {(0, 6): int(np.sum(start >= 12))}, "dropout": "observed"}, later, 9.0)


def warranty(rng: np.random.Generator) -> Cut:
    """20,000 units sold over two years fail at 0.4% a month for two months and at 0.1% after; cut at 18 months."""
    start = rng.integers(0, 24, 20_000) + 0.5
    mass = rng.exponential(size=20_000)
    life = np.where(mass < 0.008, mass / 0.004, 2 + (mass - 0.008) / 0.001)
    data, later = _cut(start, life, np.inf, 18.0)
    return Cut(data, {"entries": {t - 18: int(np.sum(start == t)) for t in np.arange(18.5, 24)}}, later, 12.0)


def suppliers(rng: np.random.Generator) -> Cut:
    """1,500 units with two covariates and a Weibull hazard, all in service by the cut."""
    x = np.column_stack([rng.normal(size=1500), np.arange(1500) % 2])
    start = rng.uniform(0, 12, 1500)
    life = 40 * (rng.exponential(size=1500) * np.exp(-x @ [0.6, -0.5])) ** (1 / 1.3)
    data, later = _cut(start, life, np.inf, 12.0, covariates=x)
    return Cut(data, {}, later, 6.0)


def process(rng: np.random.Generator) -> Cut:
    """A rate of 3 that falls to 1 at time 40, cut at 100."""
    epochs = np.sort(np.append(rng.uniform(0, 40, rng.poisson(120)), rng.uniform(40, 300, rng.poisson(260))))
    return Cut(cph.Events(epochs[epochs < 100], end=100), {}, epochs[epochs >= 100] - 100, 40.0)


def fleet(rng: np.random.Generator) -> Cut:
    """40 units of ages 2 to 20 are repaired 0.5 times a year until age 3, and 0.2 times after."""
    age = rng.uniform(2, 20, 40)
    unit = np.repeat(np.arange(40), rng.poisson(0.5 * 60, 40))
    t = rng.uniform(0, 60, unit.size)
    kept = (t < 3) | (rng.random(t.size) < 0.4)
    seen = kept & (t < age[unit])
    data = cph.Events.from_units(t[seen], unit[seen], dict(enumerate(age)))
    return Cut(data, {}, np.sort((t - age[unit])[kept & ~seen]), 5.0)


CASES: dict[str, tuple[Callable[[np.random.Generator], Cut], Any, int]] = {
    "trial": (trial, cph.StepHazard(), 300),
    "warranty": (warranty, cph.StepHazard(), 300),
    "Weibull with covariates": (suppliers, cph.WeibullHazard(0), 100),
    "event process": (process, cph.EventRate(), 300),
    "fleet": (fleet, cph.EventRate(), 300),
}


def covered(cut: Cut, model: Any, seed: int, target: bool) -> dict[str, float]:
    method = "gibbs" if isinstance(model, cph.WeibullHazard) else "exact"
    fit = cph.fit(model, cut.data, method, seed=seed, chains=2, draws=250, warmup=100)
    table = fit.forecast(cut.horizon, level=0.9, seed=seed, **cut.plan)
    came = np.sum(cut.later <= cut.horizon)
    found = {"count covered": table["q050"][0] <= came <= table["q950"][0], "forecast": table["mean"][0], "came": came}
    if target:
        wait = fit.time_to_events(int(table.attrs["observed"]) + 30, level=0.9, seed=seed, **cut.plan)
        found["wait covered"] = wait["q050"][0] <= cut.later[29] <= wait["q950"][0]
    return found


def run(section: Section) -> None:
    rows = []
    for c, (name, (make, model, samples)) in enumerate(CASES.items()):
        count = section.size(samples, 5)
        found = [covered(make(np.random.default_rng([20, c, k])), model, k, k % 4 == 0) for k in range(count)]
        table = pd.DataFrame(found).astype(float)
        error = (table["forecast"] - table["came"]).sem()
        rows.append({"data": name, "samples": count, **table.mean(), "error of forecast less came": error})
    section.text("The wait is that for 30 more events, in every fourth sample.")
    section.table("coverage", "Coverage of 90% intervals", pd.DataFrame(rows))
