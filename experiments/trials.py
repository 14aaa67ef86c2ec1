"""Two-arm trials under `analyse`: coverage of contrasts, false claims, and power beside the log-rank and MaxCombo tests

Trials have 600 patients, followed for 18 to 30 months. The contrasts are the gain in mean survival up to month 18, and
the differences in survival at months 6 and 18.
"""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal, norm

import cphazard as cph
from cphazard.replication._page import Section

from .effects import ARMS, CONTROLS
from .hazards import FINE, Hazard, cumulative, draw

RATIOS: dict[str, Hazard] = {
    "none": lambda t: np.full(t.shape, 1.0),
    "proportional": lambda t: np.full(t.shape, 0.7),
    "delayed": lambda t: np.where(t < 4, 1.0, 0.5),
    "waning": lambda t: np.where(t < 5, 0.5, 1.0),
    "crossing": lambda t: np.where(t < 4, 1.5, 0.5),
    "smooth": lambda t: 0.4 + 0.8 * np.exp(-t / 5),
}
HORIZON = 18.0
TIMES = np.array([6.0, 18.0])
_WEIGHTS = ((0, 0), (0, 1), (1, 0), (1, 1))  # Fleming and Harrington's, of which the first is the log-rank test


def _treated(control: str, effect: str) -> Hazard:
    return lambda t: CONTROLS[control](t) * RATIOS[effect](t)


def trial(control: str, effect: str, seed: Any, rows: int = 600) -> cph.Lifetimes:
    rng = np.random.default_rng(seed)
    life = np.concatenate([draw(own, rows // 2, rng)[0] for own in (CONTROLS[control], _treated(control, effect))])
    end = rng.uniform(18, 30, rows)
    arm = np.arange(rows) >= rows // 2
    return cph.Lifetimes(np.minimum(life, end), life < end, covariates=arm, covariate_names=["arm"])


def true_contrasts(control: str, effect: str) -> np.ndarray:
    """The gain in mean survival, and then the difference in survival at each of the times."""
    difference = np.exp(-cumulative(_treated(control, effect))) - np.exp(-cumulative(CONTROLS[control]))
    gain = np.trapezoid(difference[FINE <= HORIZON], FINE[FINE <= HORIZON])
    return np.append(gain, np.interp(TIMES, FINE, difference))


def _risk_sets(data: cph.Lifetimes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each event, of data with no ties: its arm, the units at risk, and those of them that are treated."""
    order = np.argsort(data.time)
    arm = data.covariates[order, 0]
    failed = data.event[order] > 0
    return arm[failed], np.arange(arm.size, 0, -1)[failed], np.cumsum(arm[::-1])[::-1][failed]


def rank_tests(data: cph.Lifetimes) -> tuple[float, float]:
    """The two-sided p-values of the log-rank test, and of MaxCombo (Lin et al., 2020)."""
    arm, at_risk, treated = _risk_sets(data)
    share = treated / at_risk
    survival = np.append(1.0, np.cumprod(1 - 1 / at_risk)[:-1])
    weights = np.array([survival**early * (1 - survival) ** late for early, late in _WEIGHTS])
    covariance = weights * share * (1 - share) @ weights.T
    sd = np.sqrt(np.diag(covariance))
    z = np.abs(weights @ (arm - share)) / sd
    law = multivariate_normal(cov=covariance / np.outer(sd, sd), allow_singular=True, seed=0, abseps=1e-3, releps=0)
    return 2 * norm.sf(z[0]), 1 - law.cdf(np.full(z.size, z.max()), lower_limit=np.full(z.size, -z.max()))


def cox_width(data: cph.Lifetimes) -> float:
    """That of Wald's 95% interval for the log hazard ratio."""
    arm, at_risk, treated = _risk_sets(data)
    coef = 0.0
    for _ in range(10):
        share = treated * np.exp(coef) / (at_risk - treated + treated * np.exp(coef))
        information = share @ (1 - share)
        coef += np.sum(arm - share) / information
    return float(2 * norm.isf(0.025) / np.sqrt(information))


def outcome(control: str, effect: str, number: int) -> dict[str, float]:
    data = trial(control, effect, [21, list(CONTROLS).index(control), list(RATIOS).index(effect), number])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cph.FitWarning)
        best = cph.analyse(data, seed=number, chains=1, draws=1000)
        tables = best.contrast("rmst", HORIZON, *ARMS), best.contrast("survival", TIMES, *ARMS)
    found = pd.concat(table.loc[["difference"]] for table in tables)
    truth = true_contrasts(control, effect)
    covered = (found["q025"] <= truth) & (truth <= found["q975"])
    ratio = best.hazard_ratios().iloc[0]
    log_rank, max_combo = rank_tests(data)
    return {
        **dict(zip(("gain covered", "covered at 6", "covered at 18"), covered, strict=True)),
        "prob_effect": best.extras["prob_effect"],
        "claims an effect": best.extras["prob_effect"] >= 0.95,
        "claims a change": best.extras["prob_effect_changes"] >= 0.95,
        "claims a change of baseline": best.extras["prob_change"] >= 0.95,
        "log-rank": log_rank < 0.05,
        "MaxCombo": max_combo < 0.05,
        "width over Cox's": np.log(ratio["q975"] / ratio["q025"]) / cox_width(data),
    }


def tables_of(found: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The means by effect and by control. A test of size 5% rejects above the 95% point of trials with no effect."""
    limit = found.loc[found["effect"] == "none", "prob_effect"].quantile(0.95)
    found = found.assign(**{"at size 5%": found["prob_effect"] > limit}).drop(columns="prob_effect")
    by_effect = found.drop(columns="control").groupby("effect", sort=False).mean()
    by_control = found.drop(columns="effect").groupby("control", sort=False).mean()
    return by_effect.reset_index(), by_control.reset_index()


def run(section: Section) -> None:
    count = section.size(24, 1)
    cases = itertools.product(section.size(list(CONTROLS), ["constant"]), RATIOS, range(count))
    found = pd.DataFrame([{"control": case[0], "effect": case[1], **outcome(*case)} for case in cases])
    by_effect, by_control = tables_of(found)
    section.table("effects", f"Means over {count} trials for each effect and each control", by_effect)
    section.table("controls", "The same by control", by_control)
