"""The shape of a hazard: priors chosen by prediction, and the floor against Ho's model

Each estimate is the exact posterior mean hazard. Its score is 1,000 times the Kullback-Leibler divergence from the
truth, over 200 bins to time 40; lower is better. Every setting sees the same samples.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section, panels

from .hazards import HAZARDS, divergence, draw, lifetimes


class Setting(NamedTuple):
    mass: float  # c b^sigma T
    b: float  # times the highest rate
    floor_shape: float = 1.0
    sigma: float = 0.0


SETTINGS = [
    *(Setting(mass, b) for mass in (2, 4, 8) for b in (0.5, 1, 2)),
    *(Setting(4, 1, floor_shape) for floor_shape in (0.5, 2)),
    *(Setting(mass, b, sigma=0.3) for mass, b in ((0.5, 0.5), (1, 0.5), (1, 1), (2, 1))),
]
LARGE = [Setting(2, 1), Setting(4, 1), Setting(8, 1), Setting(1, 0.5, sigma=0.3)]


@partial(jax.jit, static_argnums=0)
def _mean_curve(sigma: float, mass: Any, b: Any, floor_shape: Any, time: Any, event: Any) -> tuple[Any, ...]:
    """Ho's default process has c = 2 / T and b = 1 / (highest rate), which gives the scales."""
    data = cph.Lifetimes(time, event)
    key = jax.random.key(0)
    usual = cph.sample(key, cph.Bathtub(), data, "hmc-gibbs", 1, 1, 0).stats["process_prior"]
    floor = (floor_shape, floor_shape * time.sum() / event.sum())
    b = b * usual[1]
    process = (mass / 2 * usual[0] / b**sigma, b)
    model = cph.ShapeHazard("auto", floor, process, process_index=sigma, max_mass=48 if sigma else 8)
    stats = cph.sample(key, model, data, "exact", 1, 1).stats
    return stats["mean_time"], stats["mean_hazard"]


def prior_scores(settings: list[Setting], rows: int, samples: int) -> pd.DataFrame:
    found = []
    for setting in settings:
        scores = {}
        for name, hazard in HAZARDS.items():
            with jax.enable_x64(True):
                curves = [
                    _mean_curve(setting.sigma, *map(float, setting[:3]), *draw(hazard, rows, [rows, k]))
                    for k in range(samples)
                ]
            scores[name] = np.mean([divergence(hazard, partial(np.interp, xp=t, fp=h)) for t, h in curves])
        found.append({"rows": rows, **setting._asdict(), **scores, "mean": np.mean(list(scores.values()))})
    return pd.DataFrame(found)


def against_ho(section: Section) -> None:
    truth = HAZARDS["smooth bathtub"]
    rows = []
    figure, axes = panels(1, 2)
    t = np.linspace(0.05, 39.95, 400)
    flat = np.array([12.0, 16.0, 20.0, 24.0])
    for ax, (size, samples) in zip(axes.flat, section.size(((200, 40), (2000, 10)), ((200, 2),)), strict=False):
        ax.plot(t, truth(t), "k:", label="Truth")
        for name, model in (("Ho", cph.Bathtub()), ("floor", cph.ShapeHazard())):
            fits = (cph.fit(model, lifetimes(truth, size, [7, size, k]), draws=100, at=t) for k in range(samples))
            curves = [fit.hazard(t) for fit in fits]
            scores = [divergence(truth, partial(np.interp, xp=t, fp=curve["mean"])) for curve in curves]
            level = np.mean([np.interp(flat, t, curve["mean"]) / truth(flat) for curve in curves])
            covered = np.mean([(curve["q025"] <= truth(t)) & (truth(t) <= curve["q975"]) for curve in curves])
            row = {"rows": size, "model": name, "samples": samples, "score": np.mean(scores)}
            row["error"] = np.std(scores, ddof=1) / np.sqrt(samples)
            rows.append({**row, "mean over truth, times 12 to 24": level, "95% band covers": covered})
            ax.plot(t, curves[0]["mean"], label=name)
            ax.fill_between(t, curves[0]["q025"], curves[0]["q975"], alpha=0.2)
        ax.set(title=f"{size:,} rows", xlabel="Time", ylabel="Hazard")
        ax.legend(frameon=False)
    section.table("against_ho", "The smooth bathtub, with default priors", pd.DataFrame(rows))
    section.figure("curves", "The first sample of each size", figure)


def run(section: Section) -> None:
    plans = section.size([(SETTINGS, 200, 8), (LARGE, 1000, 2)], [(SETTINGS[4:5], 200, 1)])
    section.table("priors", "Mean scores of priors on eight true hazards", pd.concat(prior_scores(*p) for p in plans))
    against_ho(section)
