"""Many groups: the false flags of `scan`, and the changes that it finds, beside a plain rule

The plain rule gives the share that changed a uniform prior, and flags in the same way. Its Bayes factors are those of
Poisson counts under a fixed prior: 1/rate for the rate, and a standard normal for the log of the ratio. A change lies
anywhere in the middle two thirds, and the groups' rates are log-normal.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import cphazard as cph
from cphazard.replication._page import Section

from .counts import noisy_counts

FDR = 0.1


class Case(NamedTuple):
    groups: int = 200
    changed: int = 20
    periods: int = 36
    mean: float = 2.0
    spread: float = 0.4  # of the groups' log rates
    ratios: tuple[float, ...] = (2.0,)
    dispersion: float = 0.0
    on_one_date: bool = False


CASES = {
    "20 of 200 double": Case(),
    "the same on one date": Case(on_one_date=True),
    "the same, with a dispersion of 0.5": Case(dispersion=0.5),
    "half change, by 0.4 to 3": Case(changed=100, ratios=(0.4, 0.7, 1.3, 3.0)),
    "rare events (0.2), five times": Case(mean=0.2, spread=1.0, ratios=(5.0,)),
    "2 of 10 double": Case(groups=10, changed=2),
    "none of 200": Case(changed=0),
    "none, with a dispersion of 0.5 at a mean of 30": Case(changed=0, mean=30.0, dispersion=0.5),
    "none, with rare events": Case(changed=0, mean=0.2, spread=1.0),
    "none of 10": Case(groups=10, changed=0),
}


def simulated(case: Case, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts, and the time and the ratio of each group's change. The groups that changed come first."""
    tau = rng.integers(case.periods // 6, case.periods * 5 // 6, case.groups)
    tau = np.full(case.groups, tau[0]) if case.on_one_date else tau
    ratio = np.where(np.arange(case.groups) < case.changed, rng.choice(case.ratios, case.groups), 1.0)
    rate = case.mean * np.exp(case.spread * rng.normal(size=(case.groups, 1)))
    means = rate * np.where(np.arange(case.periods) >= tau[:, None], ratio[:, None], 1.0)
    return noisy_counts(rng, means, case.dispersion), tau, ratio


def plain_flags(counts: np.ndarray) -> np.ndarray:
    log_ratios = np.linspace(-4, 4, 81)
    log_prior = -(log_ratios**2) / 2 - logsumexp(-(log_ratios**2) / 2)
    total = counts.sum(axis=1)[:, None, None]
    after = total - counts.cumsum(axis=1)[:, :-1, None]
    share_before = np.arange(1, counts.shape[1])[:, None] / counts.shape[1]
    log_likelihood = after * log_ratios - total * np.log(share_before + (1 - share_before) * np.exp(log_ratios))
    log_factor = logsumexp(log_likelihood + log_prior, axis=(1, 2)) - np.log(share_before.size)
    shares = (np.arange(200)[:, None] + 0.5) / 200
    log_either = np.logaddexp(np.log1p(-shares), np.log(shares) + log_factor)
    weight = np.exp(log_either.sum(axis=1) - logsumexp(log_either.sum(axis=1)))
    unchanged = weight @ np.exp(np.log1p(-shares) - log_either)
    order = np.argsort(unchanged)
    return np.isin(np.arange(order.size), order[unchanged[order].cumsum() / np.arange(1, order.size + 1) <= FDR])


def one_scan(case: Case, seed: list[int]) -> dict[str, Any]:
    counts, tau, ratio = simulated(case, np.random.default_rng(seed))
    found = cph.scan(cph.EventRate(), dict(enumerate(map(cph.Events.from_counts, counts))), FDR)
    table = found.loc[list(range(case.groups))]
    is_changed = ratio != 1
    row: dict[str, Any] = {"a common date": found.common_date is not None}
    for rule, flagged in (("scan", table["flagged"].to_numpy()), ("plain", plain_flags(counts))):
        row[f"{rule}: false"] = np.sum(flagged & ~is_changed) / max(flagged.sum(), 1)
        row[f"{rule}: found"] = flagged[is_changed].mean() if case.changed else np.nan
    for name, truth in (("tau", tau), ("ratio", ratio)):
        is_covered = ((table[f"{name}_q025"] <= truth) & (truth <= table[f"{name}_q975"]))[is_changed]
        row[f"{name} covered"] = is_covered.mean()
    return row


def run(section: Section) -> None:
    rows = []
    for number, (name, case) in enumerate(CASES.items()):
        scans = pd.DataFrame([one_scan(case, [36, number, run]) for run in range(section.size(60, 1))])
        rows.append({"case": name, **scans.mean(), "error of false": scans["scan: false"].sem()})
    section.table(
        "flags", f"Shares of the flags that are false, and of the changes found, at {FDR}", pd.DataFrame(rows)
    )
