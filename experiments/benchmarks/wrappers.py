"""Benchmarks of the wrappers."""

from functools import partial
from typing import Any

import jax
import numpy as np

import cphazard as cph

from . import jags, regression
from .measure import Rows, in_process, least_ess, timed, verdict
from .parametric import TRUTH

_PRIORS: dict[str, Any] = {"rate_prior": (1, 1), "tau": (0, 4), "coef_prior": (0, 1)}
_COMPARED = ("tau", "rate", "coef", "frailty_sd", "frailty")


def _in_clusters(rows: int, clusters: int) -> cph.Lifetimes:
    """One change, one covariate, and frailties with a standard deviation of 0.7."""
    params = {**TRUTH, "coef": np.array([0.5]), "frailty_sd": 0.7}
    x = np.random.default_rng(0).normal(size=(rows, 1))
    model = cph.Frailty(cph.StepHazard())
    return jax.device_get(
        model.simulate(jax.random.key(0), params, rows, 4.0, None, x, cluster=np.arange(rows) % clusters)
    )


def frailty() -> Rows:
    """A step hazard with a covariate and a gamma frailty: the smallest effective draws per second, over JAGS's."""
    rows = []
    for size, clusters, sweeps in ((1200, 30, 6000), (3000, 300, 3000)):
        data = _in_clusters(size, clusters)
        model = cph.StepHazard(**_PRIORS)
        sample = partial(
            cph.sample, jax.random.key(1), model, data, "hmc-gibbs", 2, 4000, 300, devices=jax.local_devices()
        )
        run = timed(sample, 2)
        ours = least_ess({name: run.value.draws[name] for name in _COMPARED}) / run.warm
        inputs = jags.lifetime_data(data, (1, 1), (0, 4))
        inputs |= {"x": data.covariates[:, 0], "cluster": data.cluster + 1, "clusters": clusters}
        start = {"tau": 0.8, "rate": np.array([1.0, 0.5]), "frailty_sd": 0.5}
        other = jags.run(jags.FRAILTY, inputs, start, list(_COMPARED), sweeps, 300)
        ratio = other and ours / other.per_second
        times = {"cold s": run.cold, "warm s": run.warm, "effective draws/s": ours, "JAGS": other and other.per_second}
        rows.append({"rows": size, "clusters": clusters, **times, "ratio": ratio, **verdict(ratio, 20)})
    return rows


def fit_clusters(rows: int, clusters: int) -> list[float]:
    run = timed(partial(cph.fit, cph.StepHazard(), _in_clusters(rows, clusters), chains=2, draws=500, warmup=300), 1)
    return [run.cold, run.warm, float(run.value.summary()["ess"].min())]


def frailty_growth() -> Rows:
    """The whole of fit, with 2 chains of 500 draws, as rows and clusters grow together."""
    rows = []
    for size in (10_000, 100_000):
        found = in_process(fit_clusters, size, size // 100)
        cold, warm, ess = found.value
        each = {"warm ms a row": 1000 * warm / size, "peak MB": found.megabytes, "least ESS": ess}
        rows.append({"rows": size, "clusters": size // 100, "cold s": cold, "warm s": warm, **each})
    return rows


def shared_regression() -> Rows:
    """3,000 rows and five covariates: the effective draws per second of Regression, over the family's own."""
    rows = []
    for name in ("step", "Weibull", "bathtub", "smooth"):
        model, data = regression.problem("step" if name == "smooth" else name, 3000)
        model = cph.SmoothHazard() if name == "smooth" else model
        speeds: dict[str, float] = {}
        for whose, candidate in (("own", model), ("shared", cph.Regression(model))):
            run = timed(partial(cph.fit, candidate, data), 1)
            at = data.time.max() * np.array([0.03, 0.2, 0.5])
            ess = least_ess({"coef": run.value.draws["coef"], "hazard": run.value.hazard_draws(at)})
            speeds |= {f"{whose} cold s": run.cold, f"{whose} warm s": run.warm, f"{whose} draws/s": ess / run.warm}
        rows.append({"model": name, **speeds, "ratio": speeds["shared draws/s"] / speeds["own draws/s"]})
    return rows
