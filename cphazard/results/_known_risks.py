"""The data as one population, with what the fit knows of each row's risk. Model-free tests and plots read these."""

import numpy as np

from ..data._lifetimes import Lifetimes
from ..data._structure import bare
from ._posterior import Posterior


def log_frailties(fit: Posterior) -> np.ndarray:
    """For each compact row, the log of its cluster's mean frailty. Of several causes it is the mean over them."""
    rows = fit.compact
    if rows.cluster is None:
        return np.zeros(rows.time.size)
    fits = [one for one in fit.causes.values() or [fit] if "frailty" in one.draws]
    means = np.average([one.flat["frailty"].mean(axis=0) for one in fits], 0, [one.events + 1e-9 for one in fits])
    return np.log(means)[rows.cluster.astype(int)]


def log_hazard_ratios(fit: Posterior) -> np.ndarray:
    """For each compact row, the log of its hazard ratio against the mean row, at the mean coefficients."""
    rows = fit.compact
    effects = len(fit.labels.effects)
    if not effects:
        return np.zeros(rows.time.size)
    fits = list(fit.causes.values()) or [fit]
    means = [(one.reported.estimate or one.flat)["coef"].reshape(-1, effects).mean(axis=0) for one in fits]
    coef = np.average(means, 0, [one.events + 1e-9 for one in fits])
    coef[list(fit.speed_places)] = 0.0
    return (rows.covariates - fit.mean_covariates)[:, :effects] @ coef


def as_seen(fit: Posterior) -> Lifetimes:
    """The compact rows to set beside the fit's curves: on the baseline's clock, and at a frailty of 1."""
    rows = bare(fit.on_baseline_clock)
    if fit.compact.cluster is None or fit.whose_frailty != "typical":
        return rows
    return rows._replace(log_risk=log_frailties(fit) + (0.0 if rows.log_risk is None else rows.log_risk))
