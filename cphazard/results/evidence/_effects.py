"""Whether an effect changes: against proportional hazards, and against no effect."""

from typing import Any, NamedTuple

import numpy as np

from ...inference._evidence import Evidence, limits
from ...models._findings import CoefNote, Effect
from ...models._priors import argument
from ...models._regression import standardise
from .._posterior import Posterior
from .._precision import in_x64
from ._marginal_likelihood import change_evidence, without_change

CLEAR = np.log(3.0)  # the least log Bayes factor that supports a claim
_BLOCKS = 8  # of successive draws, for the jackknife


class EffectEvidence(NamedTuple):
    proportional: Evidence  # the log Bayes factor against proportional hazards
    none: float  # and against no effect at all
    difference_error: float  # of the one less the other

    @property
    def possible_verdicts(self) -> set[str]:
        """Those that the Monte Carlo errors allow."""
        if np.isinf(self.proportional.error + self.difference_error):
            return {"changes", "none", "proportional", "unclear"}
        factors = np.linspace(*limits(self.proportional.value, self.proportional.error), 9)
        differences = limits(self.none - self.proportional.value, self.difference_error)
        return {_verdict(factor, factor + difference) for factor in factors for difference in differences}

    @property
    def verdict(self) -> str:
        """``changes``, ``none``, ``proportional`` or ``unclear``; the last too if the errors could turn it."""
        possible = self.possible_verdicts
        if possible == {"none", "proportional"} and limits(*self.proportional[:2])[1] <= -CLEAR:
            return "proportional"  # of which no effect is a case
        return possible.pop() if len(possible) == 1 else "unclear"


def _verdict(against_proportional: float, against_none: float) -> str:
    if min(against_proportional, against_none) >= CLEAR:
        return "changes"
    if min(-against_none, against_proportional - against_none) >= CLEAR:
        return "none"
    return "proportional" if against_proportional <= -CLEAR else "unclear"


def changing(fit: Posterior) -> Effect | None:
    """The claim of an effect model in which the effect changes."""
    return fit.claim(Effect) if fit.parts.without_change is not None else None


def _varying(fit: Posterior) -> np.ndarray:
    claim = changing(fit)
    assert claim is not None
    return np.isin(fit.labels.effects, claim.names)


@in_x64
def coef_prior(fit: Posterior) -> tuple[Any, Any]:
    """The mean and the standard deviation of each effect that changes."""
    note = next(note for note in fit.findings.priors if isinstance(note, CoefNote))
    spread = np.asarray(standardise(fit.compact).spread)[: len(fit.labels.effects)]
    return argument(note.prior) or (0.0, note.changing_sd / spread[_varying(fit)])


@in_x64
def effect_evidence(fit: Posterior) -> EffectEvidence:
    """The evidence that an effect changes, against proportional hazards and against no effect.

    No effect is a point of proportional hazards, so its evidence follows from the density there.
    """
    against = change_evidence(fit)
    varying = _varying(fit)
    mean, sd = coef_prior(fit)
    coef = np.concatenate(without_change(fit)[1]["coef"][..., 0, :])[:, varying]

    def log_density(mean: np.ndarray, covariance: np.ndarray) -> float:
        return float(-mean @ np.linalg.solve(covariance, mean) - np.linalg.slogdet(covariance)[1]) / 2

    prior = log_density(mean + np.zeros(varying.sum()), np.eye(varying.sum()) * sd**2)

    def log_density_ratio(draws: np.ndarray) -> float:
        """Savage and Dickey's ratio at no effect, with a normal for the posterior."""
        return prior - log_density(draws.mean(axis=0), np.atleast_2d(np.cov(draws.T)))

    # With many effects the estimate is biased too, which the jackknife measures.
    difference = log_density_ratio(coef)
    blocks = np.array_split(np.arange(len(coef)), _BLOCKS)
    without_one = np.array([log_density_ratio(np.delete(coef, block, axis=0)) for block in blocks])
    variance = (_BLOCKS - 1) * without_one.var()
    bias = (_BLOCKS - 1) * (without_one.mean() - difference)
    return EffectEvidence(against, against.value + difference, float(np.sqrt(variance + bias**2)))
