"""Benchmarks with five covariates."""

from functools import partial
from typing import Any

import jax
import numpy as np

import cphazard as cph

from . import jags
from .measure import Rows, in_process, least_ess, timed, verdict
from .parametric import simulated

COEF = np.array([0.5, -0.3, 0.2, 0.0, 0.4])


def problem(name: str, rows: int) -> tuple[Any, cph.Lifetimes]:
    x = np.random.default_rng(0).normal(size=(rows, COEF.size))
    x[:, 0] = x[:, 0] > 0
    if name == "bathtub":
        data = cph.simulate_hazard(jax.random.key(0), cph.ho_smooth_hazard, rows, 8.0, risk=np.exp(x @ COEF))
        return cph.Bathtub(coef_prior=(0, 1)), cph.Lifetimes(data.time, data.event, covariates=x)
    model = {"step": cph.StepHazard, "Weibull": cph.WeibullHazard}[name](
        1, "decreasing", (1, 1), (0, 4), coef_prior=(0, 1)
    )
    return model, simulated(rows, covariates=x, params={"coef": COEF})


def regression() -> Rows:
    """3,000 rows, 4 chains. The worst R-hat and effective size over the coefficients and the hazard at 5 times."""
    rows: Rows = []
    for name, draws in (("step", 1000), ("Weibull", 1000), ("bathtub", 2000)):
        model, data = problem(name, 3000)
        run = timed(partial(cph.fit, model, data, draws=draws), int(name != "bathtub"))
        fit = run.value
        values = np.concatenate(
            [fit.draws["coef"], fit.hazard_draws(data.time.max() * np.array([0.03, 0.2, 0.5, 0.75, 0.95]))], axis=-1
        )
        rhat = float(cph.rhat(values).max())
        ess = least_ess({"all": values})
        mixing = {"tau R-hat": cph.rhat(fit.draws["tau"][..., 0]), "tau ESS": cph.ess(fit.draws["tau"][..., 0])}
        met = {"target": "R-hat below 1.01, ESS 400", "verdict": "met" if rhat < 1.01 and ess >= 400 else "MISSED"}
        times = {"cold s": run.cold, "warm s": None if name == "bathtub" else run.warm}
        rows.append(
            {
                "model": name,
                "draws a chain": draws,
                **times,
                "R-hat": f"{rhat:.4f}",
                "ESS": ess,
                "tau R-hat": f"{mixing['tau R-hat']:.4f}",
                "tau ESS": mixing["tau ESS"],
                **met,
            }
        )
        if name == "step":
            inputs = {**jags.lifetime_data(data, (1, 1), (0, 4)), "x": data.covariates, "p": COEF.size}
            other = jags.run(
                jags.REGRESSION,
                inputs,
                {"tau": 0.5, "free": [0.4, 1.0], "coef": COEF},
                ["tau", "rate", "coef"],
                500,
                100,
            )
            ratio = None if other is None else least_ess(fit.draws) / run.warm / other.per_second
            rows.append(
                {
                    "model": "step over JAGS",
                    "ESS/s": least_ess(fit.draws) / run.warm,
                    "JAGS ESS/s": other and other.per_second,
                    "ratio": ratio,
                    **verdict(ratio, 20),
                }
            )
    return rows


def shape_sampler() -> Rows:
    """The shape model's sampler at the default settings, on 3,000 rows with 5 covariates."""
    run = timed(partial(cph.fit, cph.ShapeHazard(), problem("bathtub", 3000)[1]), 0)
    table = run.value.summary()
    mixing = {"tau R-hat": f"{table.loc['tau[0]', 'rhat']:.4f}", "tau ESS": table.loc["tau[0]", "ess"]}
    worst = {"worst R-hat": f"{table['rhat'].max():.4f}", "least ESS": table["ess"].min()}
    return [{"cold s": run.cold, **mixing, **worst, **verdict(table.loc["tau[0]", "rhat"], 1.01, False)}]


def sweep_time(name: str, rows: int) -> float:
    model, data = problem(name, rows)
    return 1000 * timed(lambda: cph.fit(model, data, chains=2, draws=50, warmup=150), 1).warm / 200


def regression_growth() -> Rows:
    """Warm time for one sweep of 2 chains, and peak memory. The ratio is the time over that at 3,000 rows."""
    rows: Rows = []
    for name in ("step", "bathtub"):
        small, large = (in_process(sweep_time, name, n) for n in (3000, 30_000))
        rows += [
            {"model": name, "rows": n, "ms a sweep": run.value, "peak MB": run.megabytes}
            for n, run in ((3000, small), (30_000, large))
        ]
        rows[-1].update(ratio=large.value / small.value, **verdict(large.value / small.value, 12, False))
    return rows
