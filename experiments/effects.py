"""A delayed treatment effect: coverage of the delay and of the gain in mean survival, and false claims of a change

Trials have 2,000 patients in two arms, followed for 18 to 30 months. The hazard ratio is 1, and 0.5 from month 4.
"""

import itertools
from typing import Any

import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section

from .hazards import FINE, Hazard, cumulative, draw

CONTROLS: dict[str, Hazard] = {
    "constant": lambda t: np.full(t.shape, 0.1),
    "Weibull": lambda t: 0.7 / 10 * (t / 10) ** -0.3,
    "stepped at 10": lambda t: np.where(t < 10, 0.12, 0.04),
}
DELAY = 4.0
HORIZON = 18.0
ARMS = {"arm": 1}, {"arm": 0}
SHORT: dict[str, Any] = {"chains": 2, "draws": 400, "warmup": 100}


def treated(control: Hazard, before: float, after: float) -> Hazard:
    return lambda t: control(t) * np.where(t < DELAY, before, after)


def trial(control: Hazard, seed: Any, ratios: tuple[float, float] = (1.0, 0.5), rows: int = 2000) -> cph.Lifetimes:
    rng = np.random.default_rng(seed)
    life = np.concatenate([draw(own, rows // 2, rng)[0] for own in (control, treated(control, *ratios))])
    end = rng.uniform(18, 30, rows)
    arm = np.arange(rows) >= rows // 2
    return cph.Lifetimes(np.minimum(life, end), life < end, covariates=arm, covariate_names=["arm"])


def gain(control: Hazard) -> float:
    difference = np.exp(-cumulative(treated(control, 1.0, 0.5))) - np.exp(-cumulative(control))
    return float(np.trapezoid(difference[FINE <= HORIZON], FINE[FINE <= HORIZON]))


def delayed(control: Hazard, seed: Any, sizes: dict[str, Any]) -> dict[str, float]:
    fit = cph.fit(cph.ChangingEffect("arm"), trial(control, seed), seed=seed[-1], **sizes)
    table = fit.summary()
    difference = fit.contrast("rmst", HORIZON, *ARMS).loc["difference"]
    truths = {"delay": (table.loc["tau[0]"], DELAY), "late ratio": (table.loc["coef[arm,1]"], np.log(0.5))}
    truths["RMST difference"] = difference, gain(control)
    covered = {name: row["q025"] <= true <= row["q975"] for name, (row, true) in truths.items()}
    return {**covered, "median delay": table.loc["tau[0]", "median"], "R-hat": np.nan if sizes else table["rhat"].max()}


def small_trials(count: int) -> pd.DataFrame:
    rows = []
    for (c, (name, control)), k in itertools.product(enumerate(CONTROLS.items()), range(count)):
        data = trial(control, [20, c, k], (1.5, 0.4), 120)
        fit = cph.fit(cph.ChangingEffect("arm"), data, **SHORT)
        row = {"control": name, "warned of the date": "Cox" in " ".join(fit.warnings)}
        for who, date in (("the fit", fit.summary().loc["tau[0]"]), ("Cox", fit.to_dict(at=[1.0])["tau_by_cox"])):
            row |= {
                f"{who}: covered": date["q025"] <= DELAY <= date["q975"],
                f"{who}: width": date["q975"] - date["q025"],
            }
        rows.append(row)
    return pd.DataFrame(rows).groupby("control", sort=False).mean().reset_index()


def run(section: Section) -> None:
    rows = []
    count = section.size(50, 2)
    whole = section.size(5, 1)
    for c, (name, control) in enumerate(CONTROLS.items()):
        found = pd.DataFrame([delayed(control, [18, c, k], {} if k < whole else SHORT) for k in range(count)])
        rows.append({"control": name, "trials": count, **found.mean(), "R-hat": found["R-hat"].max()})
    section.text(f"R-hat is the worst of the first {whole} trials, which have the default settings.")
    section.table("coverage", "Coverage of 95% intervals", pd.DataFrame(rows))

    rows = []
    controls = list(CONTROLS.values())
    for effect, truth, ratios, trials in (
        ("free", "a ratio of 0.7 throughout", (0.7, 0.7), 45),
        ("delayed", "a ratio of 0.7 throughout", (0.7, 0.7), 21),
        ("delayed", "no effect", (1.0, 1.0), 21),
        ("free", "the delay", (1.0, 0.5), 9),
    ):
        model = cph.ChangingEffect("arm", effect=effect)
        count = section.size(trials, 3)
        data = (trial(controls[k % 3], [19, len(rows), k], ratios) for k in range(count))
        said = [cph.fit(model, own, **SHORT).to_dict(at=[1.0])["verdict"] for own in data]
        verdicts = {name: said.count(name) for name in ("changes", "unclear", "proportional", "none")}
        rows.append({"effect": effect, "truth": truth, "trials": count, **verdicts})
    section.table("claims", "What is said of the effect, over the three controls", pd.DataFrame(rows))

    small = small_trials(section.size(60, 1))
    section.table("small", "Trials of 120 patients, with a ratio of 1.5 and then 0.4", small)
