"""Joshi and MacEachern (1997): estimators of the end of burn-in"""

import math
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import cphazard as cph

from ._page import Section
from ._verdicts import judge

EPSILON = 0.05
MIXTURE = cph.ExponentialMixture()
PUBLISHED = pd.read_csv(Path(__file__).parent / "joshi_tables.csv", dtype=str)
SCENARIOS = PUBLISHED[["n", "alpha", "beta", "p"]].astype(float).astype({"n": int})
Scenario = dict[str, Any]


def simulate(key: Any, s: Scenario) -> cph.Lifetimes:
    return MIXTURE.simulate(key, s, s["n"])


def truth(s: Scenario) -> Any:
    return MIXTURE.tau_epsilon(s, EPSILON)


def _isotonic(data: cph.Lifetimes, **options: Any) -> Any:
    return cph.Isotonic(EPSILON, **options).estimate(data)["tau_epsilon"]


def _median(data: cph.Lifetimes) -> Any:
    """The (n/2)-th order statistic."""
    return cph.Isotonic().estimate(data)["flat_from"]


def _one_short(data: cph.Lifetimes) -> cph.Lifetimes:
    """The paper's raw rate divides by n - i, where n - i + 1 are at risk: the longest life adds no exposure."""
    return cph.Lifetimes(data.time, entry=jnp.where(data.time == data.time.max(), data.time, 0.0))


def _known_floor(data: cph.Lifetimes, s: Scenario) -> Any:
    found = cph.Isotonic(flat_from=math.inf).estimate(data)
    return jnp.max(jnp.where(found["rate"] >= (1 + EPSILON) * s["alpha"], found["knots"], 0.0))


def _bayesian(key: Any, data: cph.Lifetimes, s: Scenario) -> Any:
    model = cph.StepHazard(order="decreasing", tau=(0.0, _median(data)))
    return cph.sample(key, model, data, "exact", chains=1, draws=200).draws["tau"].mean()


ESTIMATORS = {
    "np": lambda key, data, s: _isotonic(data, rule="median"),
    "param": lambda key, data, s: jnp.minimum(truth(MIXTURE.mle(data, s["alpha"], s["p"])), _median(data)),
    "bgj1": lambda key, data, s: cph.bgj1(data, EPSILON),
    "ui": lambda key, data, s: _isotonic(data, flat_from=math.inf, rule="start"),
}
READINGS = {
    "np: T1 between the two middle times": lambda key, data, s: _isotonic(
        data, flat_from=jnp.median(data.time), rule="median"
    ),
    "np: end of the step (1.4)": lambda key, data, s: _isotonic(data),
    "np: start of the step": lambda key, data, s: _isotonic(data, rule="start"),
    "np: n - i at risk": lambda key, data, s: _isotonic(_one_short(data), flat_from=_median(data), rule="median"),
    "ui: cut off at the median": lambda key, data, s: jnp.minimum(ESTIMATORS["ui"](key, data, s), _median(data)),
    "ui: end of the step": lambda key, data, s: _isotonic(data, flat_from=math.inf),
    "ui: median of the step": lambda key, data, s: _isotonic(data, flat_from=math.inf, rule="median"),
    "ui: n - i at risk": lambda key, data, s: _isotonic(_one_short(data), flat_from=math.inf, rule="start"),
    "ui: infimum known to be alpha": lambda key, data, s: _known_floor(data, s),
}


def run(section: Section) -> None:
    replicates = section.replicates or section.size(1000, 128)
    estimators = {**ESTIMATORS, "bayes": _bayesian, **READINGS}
    study = cph.run_study(SCENARIOS, simulate, estimators, truth, replicates, seed=1, devices=section.devices)
    rows = []
    for (_, printed), (_, results) in zip(
        PUBLISHED.iterrows(), study.groupby(list(SCENARIOS), sort=False), strict=True
    ):
        for result in results.to_dict("records"):
            for statistic, error in (("mean", result["bias_mcse"]), ("mse", result["mse_mcse"])):
                text = printed.get(f"{result['estimator'].split(':')[0]}_{statistic}")
                ours = {"ours": result[statistic], "mcse": error}
                verdict = (
                    judge(text, result[statistic], error, error * np.sqrt(replicates / 1000))
                    if isinstance(text, str)
                    else ours
                )
                rows.append(
                    {
                        **{name: result[name] for name in (*SCENARIOS, "truth", "estimator", "failed")},
                        "statistic": statistic,
                        **verdict,
                    }
                )
    table = pd.DataFrame(rows)
    section.text(
        f"{replicates:,} samples for each setting."
        " Readings used. np: T1 is the (n/2)-th order statistic, and the estimate is the median of the"
        " observations in the last step that is high enough. param: alpha and p known, cut off at the median."
        " bgj1: cut off at the median. ui: the lower end of the step, not cut off, because the printed errors"
        " are too large for a cut estimate. bayes: our posterior mean of tau for one decreasing step, with tau"
        " uniform up to the median and default priors."
    )
    section.table("summary", "Agreement by estimator, and under other readings of the text", _agreement(table))
    for number, n in ((1, 50), (2, 100)):
        section.printed_table(
            f"table{number}",
            f"Table {number}, n = {n}",
            table[(table["n"] == n) & ~table["estimator"].isin(READINGS)],
            "Most that differ belong to the two isotonic estimators, np and ui. The text can be read in several ways,"
            " and none that was tried gives their printed means.",
        )
    table[table["estimator"].isin(READINGS)].to_csv(section.folder / "joshi_readings.csv", index=False)


def _agreement(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for estimator, part in table.groupby("estimator", sort=False):
        means, errors = (part[part["statistic"] == name] for name in ("mean", "mse"))
        ratio = means["ours"] / means["printed"]
        agreeing = {
            f"{name} agree": int((own["verdict"] == "agrees").sum())
            for name, own in (("means", means), ("MSEs", errors))
        }
        rows.append(
            {
                "estimator": estimator,
                "printed rows": int(ratio.count()),
                **agreeing,
                "least ours/printed": ratio.min(),
                "most ours/printed": ratio.max(),
                "our mean MSE": errors["ours"].mean(),
                "printed mean MSE": errors["printed"].mean(),
            }
        )
    return pd.DataFrame(rows)
