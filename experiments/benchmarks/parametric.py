"""Benchmarks of the step, Weibull and event models."""

from functools import partial
from typing import Any

import jax
import numpy as np

import cphazard as cph

from . import baselines, jags
from .measure import Rows, in_process, least_ess, timed, verdict

TRUTH = {"tau": np.array([0.5]), "rate": np.array([1.0, 0.4])}


def simulated(rows: int, **options: Any) -> cph.Lifetimes:
    return jax.device_get(
        cph.StepHazard().simulate(jax.random.key(0), {**TRUTH, **options.pop("params", {})}, rows, 4.0, **options)
    )


def sampling_rate(model: Any, data: Any, method: str, chains: int = 32, draws: int = 2000) -> dict[str, Any]:
    """Warm-up counts towards the time."""
    devices = None if method == "exact" else jax.local_devices()  # only chains can be divided
    run = timed(lambda: cph.sample(jax.random.key(1), model, data, method, chains, draws, 200, devices=devices))
    return {"cold s": run.cold, "warm s": run.warm, "effective draws/s": least_ess(run.value.draws) / run.warm}


def step() -> Rows:
    """One decreasing change: the smallest effective draws per second, over a NumPy loop of the Gibbs sampler."""
    rows = []
    for name, data, prior, sweeps in (
        ("leukemia", cph.datasets.leukemia(), (1.0, 500.0), 20_000),
        ("2,000 rows", simulated(2000), (1.0, 1.0), 1000),
    ):
        window = (0.0, float(data.time.max()))
        loop = timed(partial(baselines.gibbs_loop, data.time, data.event, prior, 30_000))
        base = least_ess(loop.value) / loop.warm
        rows.append(
            {
                "data": name,
                "method": "NumPy loop",
                "cold s": loop.cold,
                "warm s": loop.warm,
                "effective draws/s": base,
                "ratio": 1.0,
            }
        )
        for method, target in (("exact", 25), ("gibbs", 10), ("hmc-gibbs", None)):
            found = sampling_rate(cph.StepHazard(1, "decreasing", prior, window), data, method)
            ratio = found["effective draws/s"] / base
            rows.append(
                {"data": name, "method": method, **found, "ratio": ratio, **(verdict(ratio, target) if target else {})}
            )
        start = {"tau": window[1] / 5, "free": np.array([0.5, 1.0]) * prior[0] / prior[1]}
        if other := jags.run(jags.STEP, jags.lifetime_data(data, prior, window), start, ["tau", "rate"], sweeps, 300):
            rows.append(
                {
                    "data": name,
                    "method": "JAGS",
                    "effective draws/s": other.per_second,
                    "ratio": other.per_second / base,
                }
            )
    return rows


def fit_rows(rows: int, order: str) -> list[float]:
    rng = np.random.default_rng(0)
    early = rng.exponential(1.0, rows)
    life = np.where(early < 0.5, early, 0.5 + (early - 0.5) / 0.4)
    data = cph.Lifetimes(np.minimum(life, 4.0), life <= 4.0)
    return list(timed(lambda: cph.fit(cph.StepHazard(order=order), data), 2)[1:])


def million_rows() -> Rows:
    """A whole default fit of one change. The ratio is the warm time over that of 100,000 rows."""
    rows = []
    for order in ("any", "decreasing"):
        small, large = (in_process(fit_rows, n, order) for n in (100_000, 1_000_000))
        for n, run in ((100_000, small), (1_000_000, large)):
            rows.append(
                {"order": order, "rows": n, "cold s": run.value[0], "warm s": run.value[1], "peak MB": run.megabytes}
            )
        ratio = large.value[1] / small.value[1]
        rows[-1].update(
            ratio=ratio,
            target="at most 12, and 2 GB",
            verdict="met" if ratio <= 12 and large.megabytes < 2000 else "MISSED",
        )
    return rows


def against_jags() -> Rows:
    """The smallest effective draws per second, over those of JAGS on the same model."""
    insulation = cph.datasets.insulation()
    mines = cph.datasets.mine_explosions()
    window = (18.5, 219.3)
    weibull = cph.WeibullHazard(1, "decreasing", (1, 50), window, shape_prior=(2, 2))
    start = {"tau": 100, "free": [0.005, 0.01], "shape": 1}
    weibull_jags = jags.run(
        jags.WEIBULL, jags.lifetime_data(insulation, (1, 50), window), start, ["tau", "rate", "shape"], 50_000, 1000
    )
    events = cph.EventRate(rate_prior=(0.1, 0.1), tau_on="observed")
    gaps = np.diff(mines.epochs, prepend=0.0)
    mine_data = {"n": gaps.size, "gap": gaps, "a": 0.1, "b": 0.1, "places": np.ones(gaps.size - 1)}
    mine_jags = jags.run(jags.EVENTS, mine_data, {"k": 50}, ["k", "rate"], 10_000, 500)
    rows = []
    for name, model, data, method, other in (
        ("Weibull, insulation", weibull, insulation, "gibbs", weibull_jags),
        ("events, mines", events, mines, "exact", mine_jags),
        ("events, mines", events, mines, "gibbs", mine_jags),
    ):
        found = sampling_rate(model, data, method)
        ratio = None if other is None else found["effective draws/s"] / other.per_second
        rows.append(
            {
                "fit": name,
                "method": method,
                **found,
                "JAGS draws/s": other and other.per_second,
                "ratio": ratio,
                **verdict(ratio, 20),
            }
        )
    return rows
