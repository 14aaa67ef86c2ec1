"""analyse against each single model, and its weights chosen by prediction

The score is 1,000 times the Kullback-Leibler divergence of the posterior mean lifetime law from the true one, over 200
bins to time 40; lower is better. Coverage is that of the 95% band of the hazard, at times up to the last event.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

import cphazard as cph
from cphazard.replication._page import Section

from .hazards import BINS, FINE, HAZARDS, cumulative, lifetimes, log_normal

TRUTHS = {
    "constant": HAZARDS["constant"],
    "stepped": HAZARDS["stepped bathtub"],
    "Weibull": HAZARDS["Weibull, rising"],
    "log-normal": log_normal,
    "bathtub": HAZARDS["smooth bathtub"],
    "short spike": HAZARDS["short spike"],
}
TIMES = np.linspace(0.5, 39.5, 40)
# Prior weights of: no change, steps, Weibull, Weibull with a change, shapes, smooth; and the power of the evidence.
WEIGHINGS = {
    "ours": ((0.5, 0.15, 0.15, 0.02, 0.06, 0.12), 1.0),
    "equal": ((1, 1, 1, 1, 1, 1), 1.0),
    "even odds of a change": ((5, 1, 1, 1, 1, 1), 1.0),
    "ours, evidence to the power 1/2": ((0.5, 0.15, 0.15, 0.02, 0.06, 0.12), 0.5),
    "ours, the best alone": ((0.5, 0.15, 0.15, 0.02, 0.06, 0.12), 1e3),
}


class Sample(NamedTuple):
    truth: str
    rows: int
    verdict: str
    survival: dict[str, np.ndarray]  # by model
    covered: dict[str, float]
    log_evidence: np.ndarray
    steps: int  # the most probable number, given that there are any


def score(truth: str, survival: np.ndarray) -> float:
    p, q = (-np.diff(s, append=0.0) for s in (np.exp(-np.interp(BINS, FINE, cumulative(TRUTHS[truth]))), survival))
    return float(1000 * p[p > 0] @ np.log(p / np.maximum(q, 1e-300))[p > 0])


def one_sample(truth: str, rows: int, number: int) -> Sample:
    data = lifetimes(TRUTHS[truth], rows, [23, rows, number])
    best = cph.analyse(data, seed=number, chains=2, draws=250, warmup=150)
    true = TRUTHS[truth](TIMES)
    fits = {"analyse": best, **best.fits}
    seen = data.time[data.event > 0].max() >= TIMES
    bands = {name: fit.hazard_draws(TIMES).reshape(-1, TIMES.size) for name, fit in fits.items()}
    covered = {
        name: np.mean(np.abs(np.mean(own < true[None], axis=0) - 0.5)[seen] <= 0.475) for name, own in bands.items()
    }
    survival = {name: fit.survival(BINS)["mean"].to_numpy() for name, fit in fits.items()}
    steps = int(np.argmax(fits["steps"].extras["changes_probability"]))
    return Sample(
        truth,
        rows,
        best.to_dict(TIMES)["verdict"],
        survival,
        covered,
        best.candidates["log_evidence"].to_numpy(),
        steps,
    )


def by_truth(samples: list[Sample], values: Any) -> pd.DataFrame:
    table = pd.DataFrame([{"rows": own.rows, "truth": own.truth, **values(own)} for own in samples])
    return table.groupby(["rows", "truth"], sort=False).mean().reset_index()


def reweighed(sample: Sample) -> dict[str, float]:
    curves = np.array([own for name, own in sample.survival.items() if name != "analyse"])
    scores = {}
    for name, (prior, power) in WEIGHINGS.items():
        log_weight = np.log(prior) * max(power, 1) + power * sample.log_evidence
        scores[name] = score(sample.truth, softmax(log_weight[~np.isnan(log_weight)]) @ curves)
    return scores


def with_means(table: pd.DataFrame) -> pd.DataFrame:
    means = table.drop(columns="truth").groupby("rows").mean().reset_index().assign(truth="mean")
    return pd.concat([table, means]).sort_values("rows", kind="stable")


def report(section: Section, samples: list[Sample]) -> None:
    scores = with_means(by_truth(samples, lambda own: {n: score(own.truth, s) for n, s in own.survival.items()}))
    scores["over the best"] = scores["analyse"] / scores.drop(columns=["rows", "truth", "analyse"]).min(axis=1)
    section.table("scores", "Mean scores", scores)
    section.table("coverage", "Coverage of the 95% bands", by_truth(samples, lambda own: own.covered))
    words = "constant", "unclear", "changes", "gradual", "abrupt"
    verdicts = by_truth(samples, lambda own: {**{w: own.verdict == w for w in words}, "two steps": own.steps == 2})
    section.table("verdicts", "Shares of each verdict, and of two as the most probable number of steps", verdicts)
    section.table("weights", "Mean scores under other weights", with_means(by_truth(samples, reweighed)))


def step_priors(samples: int) -> pd.DataFrame:
    """For any number of steps, on 200 rows."""
    poisson = 1 / np.cumprod(np.append(1.0, np.arange(1.0, 11)))
    found = []
    for truth, k in ((truth, k) for truth in TRUTHS for k in range(samples)):
        data = lifetimes(TRUTHS[truth], 200, [29, k])
        overall = data.event.sum() / data.time.sum()
        usual = cph.fit(cph.StepHazard("auto"), data, draws=125)
        central = (1.0, 1 / overall)
        peak = 0.5 / float(usual.stats["prior_rate"])
        priors = {
            "Poisson count, rates about the overall one": central,
            "ours": (0.5, 0.5 / peak) if peak > 4 * overall else central,
        }
        fits = {
            name: cph.fit(cph.StepHazard("auto", rate_prior=own, changes_prior=poisson), data, draws=125)
            for name, own in priors.items()
        }
        for name, fit in {"the defaults of fit": usual, **fits}.items():
            row = {truth: score(truth, fit.survival(BINS)["mean"].to_numpy())}
            picked = (
                {"picks 2 of 2": 1.0 * (np.argmax(fit.extras["changes_probability"]) == 2)}
                if truth == "stepped"
                else {}
            )
            found.append({"priors": name, **row, **picked})
    return pd.DataFrame(found).groupby("priors", sort=False).mean().reset_index()


def run(section: Section) -> None:
    plans = section.size(((200, 20), (2000, 6)), ((200, 1),))
    truths = list(TRUTHS)[: section.size(None, 2)]
    report(section, [one_sample(truth, rows, k) for rows, count in plans for truth in truths for k in range(count)])
    section.table("steps", "Mean scores of priors for the steps", step_priors(section.size(20, 1)))
