"""The check of fit: how often it warns of a model that is right, and of one that is wrong

A p-value that is calibrated falls below each level as often as that level says. The check warns below 0.005.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section

from .hazards import HAZARDS, draw

Maker = Callable[[np.random.Generator], Any]


def stepped(rng: np.random.Generator, rows: int, score: Any = 0.0) -> np.ndarray:
    """A hazard of 0.1 that falls to 0.04 at time 5, times exp(score)."""
    mass = rng.exponential(size=rows) * np.exp(-score)
    return np.where(mass < 0.5, mass / 0.1, 5 + (mass - 0.5) / 0.04)


def censored(life: np.ndarray, **options: Any) -> cph.Lifetimes:
    return cph.Lifetimes(np.minimum(life, 40.0), life <= 40.0, **options)


def rounded(rng: np.random.Generator, way: Any) -> cph.Lifetimes:
    life = stepped(rng, 500)
    return cph.Lifetimes(np.where(life <= 40, way(life), 40.0), life <= 40)


def inspected(rng: np.random.Generator) -> cph.Lifetimes:
    life = rng.exponential(15.0, 200)
    visits = np.cumsum(rng.uniform(2, 10, (200, 6)), axis=1)
    before = np.where(visits < life[:, None], visits, 0.0).max(axis=1)
    return cph.Lifetimes.from_intervals(before, np.where(visits >= life[:, None], visits, np.inf).min(axis=1))


def late_entry(rng: np.random.Generator) -> cph.Lifetimes:
    life = stepped(rng, 400)
    entry = rng.uniform(0, 8, 400) * (rng.random(400) < 0.7)
    return censored(life[life > entry], entry=entry[life > entry])


def regression(rng: np.random.Generator, effect: Callable[[np.ndarray], Any]) -> cph.Lifetimes:
    x = np.column_stack([rng.normal(size=250), np.arange(250) % 2])
    return censored(rng.exponential(15.0, 250) * np.exp(-effect(x)), covariates=x)


def crossing(rng: np.random.Generator) -> cph.Lifetimes:
    arm = np.arange(500) % 2
    return censored(15 * rng.exponential(size=500) ** np.where(arm, 1 / 1.6, 1 / 0.7), covariates=arm)


def plateau(rng: np.random.Generator) -> cph.Lifetimes:
    """Most fail early and with a rising hazard, and the rest hardly at all."""
    life = np.where(rng.random(500) < 0.9, rng.lognormal(0.0, 0.7, 500), rng.exponential(200.0, 500))
    return cph.Lifetimes(np.minimum(life, 10.0), life <= 10.0)


def from_hazard(name: str, rng: np.random.Generator) -> cph.Lifetimes:
    return cph.Lifetimes(*draw(HAZARDS[name], 200, rng))


STEP = cph.StepHazard()
FLAT = cph.StepHazard(0)
EVENTS = cph.EventRate()
# The model, the method, the data, and the number of samples.
Case = tuple[Any, str, Maker, int]
RIGHT: dict[str, Case] = {
    "constant, 30 rows": (FLAT, "exact", lambda rng: censored(rng.exponential(15.0, 30)), 400),
    "constant, 1,000 rows": (FLAT, "exact", lambda rng: censored(rng.exponential(15.0, 1000)), 400),
    "one change, 200 rows": (STEP, "exact", lambda rng: censored(stepped(rng, 200)), 400),
    "one change, 20,000 rows": (STEP, "exact", lambda rng: censored(stepped(rng, 20_000)), 100),
    "one change fitted to none": (STEP, "exact", lambda rng: censored(rng.exponential(15.0, 200)), 400),
    "rounded up": (STEP, "exact", partial(rounded, way=np.ceil), 200),
    "rounded down": (STEP, "exact", partial(rounded, way=np.floor), 200),
    "rounded to the nearest": (STEP, "exact", partial(rounded, way=np.round), 200),
    "own inspections": (FLAT, "auto", inspected, 100),
    "late entry": (STEP, "exact", late_entry, 200),
    "maximum likelihood": (STEP, "mle", lambda rng: censored(stepped(rng, 200)), 100),
    "event log": (
        EVENTS,
        "exact",
        lambda rng: cph.Events(np.sort(np.append(rng.uniform(0, 30, 90), rng.uniform(30, 100, 70))), end=100),
        400,
    ),
    "counts": (EVENTS, "exact", lambda rng: cph.Events.from_counts(rng.poisson(np.repeat([9.0, 4.0], [15, 25]))), 200),
    "Weibull": (cph.WeibullHazard(0), "gibbs", partial(from_hazard, "Weibull, rising"), 100),
    "covariates": (FLAT, "gibbs", partial(regression, effect=lambda x: x @ [0.5, -0.4]), 100),
    "smooth bathtub, smooth model": (cph.SmoothHazard(), "auto", partial(from_hazard, "smooth bathtub"), 100),
    "smooth bathtub, shapes": (cph.ShapeHazard(), "auto", partial(from_hazard, "smooth bathtub"), 50),
    "isotonic": (cph.Isotonic(), "auto", partial(from_hazard, "step down"), 100),
}
WRONG: dict[str, Case] = {
    "one change on 1,000 of Weibull(3)": (STEP, "exact", lambda rng: cph.Lifetimes(10 * rng.weibull(3, 1000)), 200),
    "one change on a plateau": (STEP, "exact", plateau, 100),
    "a straight line for a square": (FLAT, "gibbs", partial(regression, effect=lambda x: 0.5 * x[:, 0] ** 2), 30),
    "one ratio for hazards that cross": (cph.WeibullHazard(0), "gibbs", crossing, 20),
}


def checked(case: Case, samples: int) -> pd.DataFrame:
    model, method, make, _ = case
    fits = (
        cph.fit(model, make(np.random.default_rng([17, k])), method, seed=k, chains=2, draws=128, warmup=100)
        for k in range(samples)
    )
    return pd.DataFrame(
        [(fit.check().p_value, any("does not fit" in text for text in fit.warnings)) for fit in fits],
        columns=["p", "warned"],
    )


def run(section: Section) -> None:
    for key, caption, cases in (("right", "Models that are right", RIGHT), ("wrong", "Models that are wrong", WRONG)):
        rows = []
        for name, case in list(cases.items())[: section.size(None, 2)]:
            found = checked(case, section.size(case[3], 10))
            shares = {f"p below {level}": np.mean(found["p"] < level) for level in (0.05, 0.5)}
            rows.append({"case": name, "samples": len(found), "warned": found["warned"].sum(), **shares})
        section.table(key, caption, pd.DataFrame(rows))
