"""The changing effect against JAGS and as the rows grow, and a forecast for a million units."""

from typing import Any

import numpy as np

import cphazard as cph

from ..effects import CONTROLS, trial
from . import jags
from .measure import Rows, in_process, least_ess, timed, verdict


def fit_effect(rows: int) -> dict[str, Any]:
    data = trial(CONTROLS["Weibull"], 0, rows=rows)
    run = timed(lambda: cph.fit(cph.ChangingEffect("arm"), data), 1)
    size = least_ess({name: run.value.draws[name] for name in ("tau", "coef")})
    times = {"rows": rows, "cold s": run.cold, "warm s": run.warm, "R-hat": f"{run.value.summary()['rhat'].max():.3f}"}
    return {**times, "effective draws/s": size / run.warm, "knots": run.value.draws["knots"][0, 0].tolist()}


def changing_effect() -> Rows:
    """A whole default fit: the effective draws per second of tau and the coefficients, and the growth of its time."""
    small, large = (in_process(fit_effect, rows).value for rows in (2000, 20_000))
    data = trial(CONTROLS["Weibull"], 0)
    knots = np.array(small.pop("knots"))
    _ = large.pop("knots")
    middle = np.log(np.append((np.append(0.0, knots[:-1]) + knots) / 2, 1.5 * knots[-1] - knots[-2] / 2))
    piece = np.searchsorted(knots, data.time)
    starts = np.append(0.0, knots)
    given = {"n": 2000, "t": data.time, "event": data.event, "zero": np.zeros(2000), "arm": data.covariates[:, 0]}
    given.update(K=starts.size, start=starts, piece=piece + 1, age=middle - middle.mean(), high=data.time.max())
    given["overall"] = np.log(data.event.sum() / data.time.sum())
    other = jags.run(jags.EFFECT, given, {"tau": 4.0, "rate": np.full(starts.size, 0.1)}, ["tau", "coef"], 400, 100)
    ratio = other and small["effective draws/s"] / other.per_second
    growth = large["warm s"] / small["warm s"]
    return [
        {**small, "JAGS draws/s": other and other.per_second, "ratio": ratio, **verdict(ratio, 20)},  # type: ignore[arg-type]
        {**large, "ratio": growth, **verdict(growth, 12, False)},
    ]


def forecast_units(covariates: bool) -> list[float]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=1_050_000) * covariates
    age = rng.uniform(0, 24, 1_050_000)
    life = rng.exponential(400.0, x.size) * np.exp(-0.5 * x)
    data = cph.Lifetimes(np.minimum(life, age), life < age, covariates=x if covariates else None)
    fit = (
        cph.fit(cph.StepHazard(0), data, "gibbs", chains=1, draws=50, warmup=10)
        if covariates
        else cph.fit(cph.StepHazard(), data)
    )
    run = timed(lambda: fit.forecast([3, 6, 12]), 1)
    return [run.value.attrs["at_risk"], run.cold, run.warm]


def million_forecast() -> Rows:
    """Three horizons for a million running units, each of its own age. The memory includes the fit."""
    rows = []
    for covariates in (False, True):
        (units, cold, warm), _, peak = in_process(forecast_units, covariates)
        times = {"covariates": int(covariates), "units": units, "cold s": cold, "warm s": warm}
        rows.append({**times, "peak MB": peak, **verdict(peak, 2048, False)})
    return rows
