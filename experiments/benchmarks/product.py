"""Benchmarks of the whole product: studies, the reader, the command's start, and a usual fit of each model."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import cphazard as cph

from . import jags
from .measure import Rows, command, in_process, timed, verdict
from .parametric import TRUTH, simulated


def gibbs_study(replicates: int, draws: int, repeats: int) -> list[float]:
    model = cph.StepHazard(1, "decreasing", (1.0, 1.0), (0.0, 4.0))

    def simulate(key: Any, s: dict[str, Any]) -> cph.Lifetimes:
        return model.simulate(key, TRUTH, s["n"], 4.0)

    estimators = {
        "gibbs": lambda key, data, s: cph.sample(key, model, data, "gibbs", 1, draws, draws // 2).draws["tau"].mean()
    }
    return list(
        timed(lambda: cph.run_study([{"n": 100}], simulate, estimators, lambda s: 0.5, replicates), repeats)[1:]
    )


def studies() -> Rows:
    """A Gibbs study on 1 and 2 CPU devices, and its peak memory as the replicates grow."""
    one, two = (in_process(gibbs_study, 2048, 500, 3, JAX_NUM_CPU_DEVICES=str(n)).value for n in (1, 2))
    few, many = (in_process(gibbs_study, n, 20, 0) for n in (1000, 100_000))
    speed = one[1] / two[1]
    growth = many.megabytes / few.megabytes
    return [
        {"run": "1 device", "cold s": one[0], "warm s": one[1]},
        {"run": "2 devices", "cold s": two[0], "warm s": two[1], "ratio": speed, **verdict(speed, 1.6)},
        {"run": "1,000 replicates", "cold s": few.value[0], "peak MB": few.megabytes},
        {
            "run": "100,000 replicates",
            "cold s": many.value[0],
            "peak MB": many.megabytes,
            "ratio": growth,
            **verdict(growth, 1.1, False),
        },
    ]


def small_study(cache: str) -> list[float]:
    """The cold and the warm time of 200 exact fits at each of three sample sizes."""
    cph.use_cache(cache)
    model = cph.StepHazard(order="decreasing")

    def simulate(key: Any, s: dict[str, Any]) -> cph.Lifetimes:
        return model.simulate(key, TRUTH, s["n"], 4.0)

    def posterior_mean(key: Any, data: cph.Lifetimes, s: dict[str, Any]) -> Any:
        return cph.sample(key, model, data, "exact", chains=1, draws=200).draws["tau"].mean()

    scenarios = [{"n": n} for n in (50, 100, 200)]
    times = timed(lambda: cph.run_study(scenarios, simulate, {"exact": posterior_mean}, lambda s: 0.5, 200), 1)
    return [times.cold, times.warm]


def study_compilation() -> Rows:
    """A small study of three sample sizes: on an empty disk cache, and in a new process on the full one."""
    with tempfile.TemporaryDirectory() as cache:
        empty, full = (in_process(small_study, cache).value for _ in range(2))
    return [
        {"disk cache": "empty", "cold s": empty[0], "warm s": empty[1]},
        {"disk cache": "full", "cold s": full[0], "warm s": full[1], "ratio": full[0] / empty[0]},
    ]


def reader() -> Rows:
    """A CSV file of a million rows: the time of read_lifetimes over that of pandas.read_csv."""
    rng = np.random.default_rng(0)
    rows = []
    flags = rng.integers(0, 2, 1_000_000)
    times = rng.exponential(1000.0, 1_000_000)
    forms = {
        "decimals": ({"time": times.round(4), "event": flags}, "\n"),
        "whole numbers, text flags, CRLF": (
            {"time": times.astype(int), "status": np.where(flags, "failed", "censored")},
            "\r\n",
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.csv"
        for name, (columns, ending) in forms.items():
            pd.DataFrame(columns).to_csv(path, index=False, lineterminator=ending)
            base = timed(lambda: pd.read_csv(path), 5).warm
            ours = timed(lambda: cph.read_lifetimes(path), 5).warm
            rows.append(
                {
                    "file": name,
                    "pandas s": base,
                    "cphazard s": ours,
                    "ratio": ours / base,
                    **verdict(ours / base, 2, False),
                }
            )
    return rows


def cold_start() -> Rows:
    """The whole default command on the leukemia data, over the time that JAGS needs for 4,000 effective draws."""
    data = cph.datasets.leukemia()
    start = {"tau": 400, "free": [0.001, 0.002]}
    other = jags.run(jags.STEP, jags.lifetime_data(data, (1, 500), (0, 2057)), start, ["tau", "rate"], 20_000, 300)
    base = None if other is None else other.start + 4000 / other.per_second
    rows: Rows = [{"run": "JAGS", "seconds": base}]
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        second = Path(folder) / "second.csv"
        columns = {"time": np.random.default_rng(0).exponential(50.0, 100), "event": np.arange(100) % 4 > 0}
        pd.DataFrame(columns).to_csv(second, index=False)
        for name, file, target in (("empty cache", "leukemia", 1.0), ("another data set", str(second), 0.5)):
            before = len(os.listdir(cache))
            run = command(cache, "fit", file)
            ratio = None if base is None else run.seconds / base
            made = len(os.listdir(cache)) - before
            row = {"run": name, "seconds": run.seconds, "peak MB": run.megabytes, "compilations": made}
            rows.append({**row, "ratio": ratio, **verdict(ratio, target, False)})
    return rows


def _as_they_are(lifetimes: cph.Lifetimes) -> cph.Lifetimes:
    return lifetimes


def _in_two_arms(lifetimes: cph.Lifetimes) -> cph.Lifetimes:
    return cph.Lifetimes(lifetimes.time, lifetimes.event, group=np.arange(lifetimes.time.size) % 2)


def _as_gaps(lifetimes: cph.Lifetimes) -> cph.Events:
    return cph.Events(gaps=lifetimes.time)


class _UsualFit(NamedTuple):
    model: Any
    data_from: Callable[[cph.Lifetimes], Any] = _as_they_are
    method: str = "auto"


_USUAL_FITS = {
    "step": _UsualFit(cph.StepHazard()),
    "step, 2 changes": _UsualFit(cph.StepHazard(2)),
    "step, mle": _UsualFit(cph.StepHazard(), method="mle"),
    "Weibull": _UsualFit(cph.WeibullHazard()),
    "two families": _UsualFit(cph.ChangePointHazard(cph.Family.weibull((1, 1)), cph.Family.exponential((1, 1)))),
    "two arms": _UsualFit(cph.TwoArm(), _in_two_arms),
    "events": _UsualFit(cph.EventRate(), _as_gaps),
    "bathtub": _UsualFit(cph.Bathtub()),
    "isotonic": _UsualFit(cph.Isotonic()),
}


def fit_usual(name: str) -> dict[str, Any]:
    usual = _USUAL_FITS[name]
    data = usual.data_from(simulated(2000))
    run = timed(lambda: cph.fit(usual.model, data, usual.method), 1)
    return {"method": run.value.method, "cold s": run.cold, "warm s": run.warm}


def every_model() -> Rows:
    """Each model's default fit of 2,000 rows."""
    runs = {name: in_process(fit_usual, name) for name in _USUAL_FITS}
    return [{"model": name, **run.value, "peak MB": run.megabytes} for name, run in runs.items()]
