"""Whether an effect changes: against proportional hazards, and against no effect."""

from typing import Any, NamedTuple

import numpy as np

from ..inference._evidence import Evidence
from ..models._findings import Effect
from ..models._regression import standardise
from ..models.effect._spec import CHANGING_SD
from ._evidence import change_evidence, without_change
from ._posterior import Posterior
from ._precision import in_x64

CLEAR = np.log(3.0)  # the least log Bayes factor that supports a claim


class EffectEvidence(NamedTuple):
    proportional: Evidence  # the log Bayes factor against proportional hazards
    none: float  # and against no effect at all

    @property
    def verdict(self) -> str:
        """``changes``, ``none``, ``proportional`` or ``unclear``."""
        if min(self.proportional.value, self.none) >= CLEAR:
            return "changes"
        if min(-self.none, self.proportional.value - self.none) >= CLEAR:
            return "none"
        return "proportional" if self.proportional.value <= -CLEAR else "unclear"


def changing(fit: Posterior) -> Effect | None:
    found = [claim for claim in fit.findings.claims if isinstance(claim, Effect)]
    return found[0] if found and fit.parts.without_change is not None else None


def _varying(fit: Posterior) -> np.ndarray:
    claim = changing(fit)
    assert claim is not None
    return np.isin(fit.labels.covariates, claim.names)


@in_x64
def coef_prior(fit: Posterior) -> tuple[Any, Any]:
    """The mean and the standard deviation of each effect that changes."""
    given = fit.parts.arguments()["coef_prior"]
    return given or (0.0, CHANGING_SD / np.asarray(standardise(fit.compact).spread)[_varying(fit)])


@in_x64
def effect_evidence(fit: Posterior) -> EffectEvidence:
    """No effect is a point of proportional hazards, so its evidence follows from the density there."""
    against, own, (mean, sd) = change_evidence(fit), _varying(fit), coef_prior(fit)
    coef = np.concatenate(without_change(fit)[1]["coef"][..., 0, :])[:, own]

    def log_density(mean: np.ndarray, covariance: np.ndarray) -> float:
        return float(-mean @ np.linalg.solve(covariance, mean) - np.linalg.slogdet(covariance)[1]) / 2

    prior = log_density(mean + np.zeros(own.sum()), np.eye(own.sum()) * sd**2)
    return EffectEvidence(
        against, against.value + prior - log_density(coef.mean(axis=0), np.atleast_2d(np.cov(coef.T)))
    )
