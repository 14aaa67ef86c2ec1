"""Benchmarks of the bathtub model without covariates."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cphazard as cph

from . import baselines
from .measure import Rows, command, timed, verdict

FILE = Path(__file__).parents[1] / "data" / "bathtub_3000.csv"


def exact_bathtub() -> Rows:
    """The whole command on 3,000 rows with unknown tau, over one plain NumPy recursion in each direction."""
    data = cph.read_lifetimes(FILE)

    def both_directions(exp_series: Any) -> list[float]:
        return [
            baselines.bathtub_recursion(data.time, data.event, 1 / 32, 1.0, reverse, exp_series)
            for reverse in (False, True)
        ]

    plain, tuned = (
        timed(partial(both_directions, way), 0) for way in (baselines.exp_by_recurrence, baselines.exp_by_taylor)
    )
    rows: Rows = [
        {"run": "plain NumPy recursion", "seconds": plain.cold},
        {"run": "tuned NumPy recursion", "seconds": tuned.cold},
    ]
    with tempfile.TemporaryDirectory() as cache:
        for name in ("empty cache", "cached"):
            found, seconds, megabytes = command(
                cache, "fit", str(FILE), "--model", "bathtub", "--process-prior", "0.03125,1", "--tau", "0:8", "--json"
            )
            ratio = seconds / plain.cold
            rows.append(
                {
                    "run": name,
                    "seconds": seconds,
                    "peak MB": megabytes,
                    "over tuned": seconds / tuned.cold,
                    "over plain": ratio,
                    **verdict(ratio, 0.75 if name == "cached" else 1.5, False),
                }
            )
    monotone = [found["log_evidence"] + found[f"log_bayes_factor_{shape}"] for shape in ("decreasing", "increasing")]
    np.testing.assert_allclose(monotone, plain.value, rtol=1e-8)  # both computed the same thing
    return rows


def four_shapes() -> Rows:
    """The whole command on 3,000 rows with default priors: all four shapes, over one exact fit of Ho's model."""
    rows: Rows = []
    with tempfile.TemporaryDirectory() as cache:
        for name in ("empty cache", "cached"):
            ho, shape = (command(cache, "fit", str(FILE), "--model", model, "--json") for model in ("bathtub", "shape"))
            ratio = shape[1] / ho[1]
            row = {"run": name, "bathtub s": ho[1], "shape s": shape[1], "peak MB": shape[2], "ratio": ratio}
            rows.append(
                {
                    **row,
                    "target": "at most 1.5, and 2 GB",
                    "verdict": "met" if ratio <= 1.5 and shape[2] < 2048 else "MISSED",
                }
            )
    return rows


def _fit_and_curve(fit: Any, t: np.ndarray) -> tuple[Any, Any]:
    result = fit()
    return result, result.hazard(t)


def bathtub_error() -> Rows:
    """Root mean square error of the posterior mean hazard at 32 times, against warm time. tau is known to be 3."""
    whole = cph.read_lifetimes(FILE)
    model = cph.Bathtub(3.0, "paper")
    t = (np.arange(32) + 0.5) / 4
    rows = []
    for n in (500, 3000):
        data = cph.Lifetimes(whole.time[:n], whole.event[:n])
        exact = None
        for method, draws in (("exact", 100), ("gibbs", 500), ("sis", 500)):
            fit = partial(cph.fit, model, data, method, chains=2, draws=draws, warmup=draws // 2, at=t)
            run = timed(partial(_fit_and_curve, fit, t), 1)
            curve = run.value[1]
            exact = curve["mean"] if exact is None else exact
            errors = {
                "error": np.sqrt(np.mean((curve["mean"] - exact) ** 2)),
                "stated error": np.sqrt(np.mean(curve["mcse"] ** 2)),
            }
            rows.append(
                {
                    "N": n,
                    "method": method,
                    "draws": 2 * draws,
                    "cold s": run.cold,
                    "warm s": run.warm,
                    **errors,
                    "importance ESS": run.value[0].extras.get("importance_ess"),
                }
            )
    return rows
