"""Benchmarks of interval data."""

import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import cphazard as cph

from . import jags
from .measure import Rows, timed, verdict
from .parametric import sampling_rate

TRUTH = {"tau": [5.5], "rate": [0.15, 0.05]}


def monthly_million() -> Rows:
    """A million rows in 60 months: the whole fit, detection included, over the time of reading them from CSV."""
    data = cph.StepHazard().simulate(jax.random.key(0), TRUTH, 1_000_000, 60.0, resolution=1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "months.csv"
        pd.DataFrame({"time": data.time, "event": data.event}).astype(int).to_csv(path, index=False)
        reading = timed(lambda: cph.read_lifetimes(path), 5)
    rows: Rows = [{"run": "reading", "cold s": reading.cold, "warm s": reading.warm}]
    for changes in (1, "auto"):
        run = timed(partial(cph.fit, cph.StepHazard(changes), reading.value), 5)
        ratio = run.warm / reading.warm
        rows.append(
            {
                "run": f"changes={changes}",
                "cold s": run.cold,
                "warm s": run.warm,
                "ratio": ratio,
                **verdict(ratio, 2, False),
            }
        )
    return rows


def own_intervals() -> Rows:
    """3,000 rows with inspections of their own: the smallest effective draws per second, over those of JAGS."""
    visits = np.cumsum(np.random.default_rng(0).uniform(1, 5, (3000, 12)), axis=1)
    data = cph.StepHazard().simulate(jax.random.key(0), TRUTH, 3000, inspections=visits)
    values = {"n": 3000, "lower": data.lower, "upper": data.time, "event": data.event, "one": np.ones(3000)}
    other = jags.run(jags.INTERVALS, values, {"tau": 8, "rate": [0.1, 0.1]}, ["tau", "rate"], 1500, 200)
    found = sampling_rate(cph.StepHazard(1, "any", (1, 10), (0, 36)), data, "gibbs", 4, 1000)
    ratio = None if other is None else found["effective draws/s"] / other.per_second
    return [{**found, "JAGS draws/s": other and other.per_second, "ratio": ratio, **verdict(ratio, 20)}]
