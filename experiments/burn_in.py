"""Burn-in is advised where there are early failures, and not where there are none

Samples of 300, censored at time 50. The falling hazard is 0.3 up to time 1 and 0.06 after it.
"""

from typing import Any

import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section

from .hazards import Hazard, draw

TRUTHS: dict[str, Hazard] = {
    "constant": lambda t: np.full(t.shape, 0.06),
    "rising": lambda t: 0.02 + 0.004 * t,
    "falling": lambda t: np.where(t < 1, 0.3, 0.06),
}
_SIDE = cph.Family.exponential((0.5, 1.0))
MODELS: dict[str, tuple[Any, str]] = {
    "step": (cph.StepHazard(), "auto"),
    "decreasing step": (cph.StepHazard(order="decreasing"), "auto"),
    "step, mle": (cph.StepHazard(), "mle"),
    "Weibull": (cph.WeibullHazard(), "auto"),
    "two families": (cph.ChangePointHazard(_SIDE, _SIDE), "gibbs"),
    "two arms": (cph.TwoArm(), "auto"),
    "bathtub": (cph.Bathtub(), "auto"),
    "shape": (cph.ShapeHazard(), "auto"),
    "isotonic": (cph.Isotonic(), "auto"),
}


def _answer(name: str, hazard: Hazard, seed: int) -> cph.BurnIn:
    """Each of two arms is a whole sample, and the answer is for the first."""
    arms = 2 if name == "two arms" else 1
    data = cph.Lifetimes(*draw(hazard, 300 * arms, seed), group=np.arange(600) % 2 if arms == 2 else None)
    fit = cph.fit(MODELS[name][0], data, MODELS[name][1], chains=2, draws=100, warmup=200, bootstrap=20)
    return fit.burn_in(group=0 if arms == 2 else None)


def run(section: Section) -> None:
    samples = section.size(40, 2)
    rows = []
    for name in MODELS:
        answers = {truth: [_answer(name, hazard, seed) for seed in range(samples)] for truth, hazard in TRUTHS.items()}
        advised = {truth: np.mean([answer.helps for answer in own]) for truth, own in answers.items()}
        times = [answer.time for answer in answers["falling"] if answer.helps]
        rows.append({"model": name, **advised, "median time": np.median(times), "longest": np.max(times, initial=0)})
    caption = f"The share of {samples} samples in which burn-in is advised, and its time where the hazard falls"
    section.table("advised", caption, pd.DataFrame(rows))
