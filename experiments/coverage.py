"""Coverage of the isotonic model's 95% intervals, and the size and power of its test"""

from typing import Any

import jax
import jax.numpy as jnp

import cphazard as cph
from cphazard.replication._joshi import MIXTURE, Scenario, simulate
from cphazard.replication._page import Section

SETTINGS = (
    {"alpha": 1.0, "beta": 20.0, "p": 0.85, "epsilon": 0.05},
    {"alpha": 1.0, "beta": 20.0, "p": 0.85, "epsilon": 1.0},
)
TIMES = (0.03, 0.1)
MULTIPLES = (0.25, 0.5, 1.0, 2.0)  # the times tested, over the true one


def _intervals(kind: str) -> Any:
    def estimator(key: Any, data: cph.Lifetimes, s: Scenario) -> dict[str, Any]:
        model = cph.Isotonic(s["epsilon"], interval=kind)
        t = jnp.array(TIMES)
        found = model.estimate(data)
        band = model.hazard_interval(data, t)
        hazards = {f"hazard at {u}": (model.hazard(found, t)[k], *band[k]) for k, u in enumerate(TIMES)}
        return {"tau_epsilon": (found["tau_epsilon"], *model.tau_interval(data)), **hazards}

    return estimator


def _truth(s: Scenario) -> dict[str, Any]:
    return {
        "tau_epsilon": MIXTURE.tau_epsilon(s, s["epsilon"]),
        **{f"hazard at {t}": MIXTURE.hazard(s, t) for t in TIMES},
    }


def _rejects(key: Any, data: cph.Lifetimes, s: Scenario) -> dict[str, Any]:
    model = cph.Isotonic(s["epsilon"])
    true_time = MIXTURE.tau_epsilon(s, s["epsilon"])
    p_values = jax.vmap(lambda time: model.tau_test(data, time)["p_value"])(jnp.array(MULTIPLES) * true_time)
    return {f"{multiple:g} times the truth": 1.0 * (p_values[k] < 0.05) for k, multiple in enumerate(MULTIPLES)}


def run(section: Section) -> None:
    scenarios = [{"n": n, **setting} for n in section.size((100, 1000, 10_000), (100, 1000)) for setting in SETTINGS]
    estimators = {kind: _intervals(kind) for kind in ("likelihood", "chernoff")}
    replicates = section.size(2000, 128)
    table = cph.run_study(scenarios, simulate, estimators, _truth, replicates, seed=1, chunk=32)
    table = table[(table["quantity"] == "tau_epsilon") | (table["epsilon"] == SETTINGS[0]["epsilon"])]
    section.text("Data from the exponential mixture with alpha = 1, beta = 20 and p = 0.85. T1 is the sample median.")
    section.table(
        "intervals",
        "Coverage and mean width",
        table[["n", "epsilon", "quantity", "estimator", "failed", "coverage", "coverage_mcse", "width"]],
    )
    rejected = cph.run_study(scenarios, simulate, {"test": _rejects}, lambda s: 0.0, replicates, seed=1, chunk=32)
    section.table(
        "test",
        "How often the test at 5% rejects a value of tau_epsilon",
        rejected.pivot(index=["epsilon", "n"], columns="quantity", values="mean").reset_index(),
    )
