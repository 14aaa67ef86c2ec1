"""Whether an effect changes: against proportional hazards, against no effect, and arm by arm."""

from typing import NamedTuple

import numpy as np

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..data._periods import as_points
from ..data._recording import marks_of
from ..inference._evidence import Evidence
from ..models._findings import Effect
from ..models._priors import DEFAULT_SHAPE
from ..models._regression import standardise
from ..models.effect._spec import CHANGING_SD
from ..models.piecewise._model import StepHazard
from ._assessment import change_evidence, evidence_of, without_change
from ._posterior import Posterior, in_x64
from ._reference import strata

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


@in_x64
def effect_evidence(fit: Posterior) -> EffectEvidence:
    """No effect is a point of proportional hazards, so its evidence follows from the density there."""
    claim, against = changing(fit), change_evidence(fit)
    assert claim is not None
    own, given = np.isin(fit.labels.covariates, claim.names), fit.parts.arguments()["coef_prior"]
    coef = np.concatenate(without_change(fit)[1]["coef"][..., 0, :])[:, own]
    mean, sd = given or (0.0, CHANGING_SD / np.asarray(standardise(fit.compact).spread)[own])

    def log_density(mean: np.ndarray, covariance: np.ndarray) -> float:
        return float(-mean @ np.linalg.solve(covariance, mean) - np.linalg.slogdet(covariance)[1]) / 2

    prior = log_density(mean + np.zeros(own.sum()), np.eye(own.sum()) * sd**2)
    return EffectEvidence(
        against, against.value + prior - log_density(coef.mean(axis=0), np.atleast_2d(np.cov(coef.T)))
    )


class OwnChange(NamedTuple):
    """Of two arms: each one's log Bayes factor for a change, on its own rows."""

    log_factors: tuple[float, ...]
    late_ratio: np.ndarray | None  # draws of the second arm's hazard over the first's, after the one clear change

    @property
    def steady(self) -> list[int]:
        return [arm for arm, value in enumerate(self.log_factors) if value < 0]


@in_x64
def own_changes(fit: Posterior) -> OwnChange:
    if "own changes" not in fit.cache:
        rows, given, values = fit.compact, fit.parts.arguments(), []
        for arm, tau in enumerate(given["tau"]):
            own = rows._replace(weight=rows.weight * (rows.group == arm), group=None)
            model = StepHazard(tau=[tau], tau_on=given["tau_on"], boundary=given["boundary"])
            values.append(_change_on(fit, model, own))
        found = OwnChange(tuple(values), None)
        if len(found.steady) == 1 and np.isfinite(values).all():
            found = found._replace(late_ratio=_late_ratio(fit, found.steady[0]))
        fit.cache["own changes"] = found
    return fit.cache["own changes"]


def _change_on(fit: Posterior, model: StepHazard, rows: Lifetimes) -> float:
    """NaN where the arm by itself has no room for its change."""
    try:
        own, _, null = evidence_of(model, rows, fit.settings["seed"])
        return own.value - (evidence_of(StepHazard(0), rows, fit.settings["seed"])[0].value if null is None else null)
    except InputError:
        return np.nan


def _late_ratio(fit: Posterior, steady: int) -> np.ndarray:
    """From each arm's own events and exposure after the change, so it owes nothing to the steady arm's change point."""
    since, rng, rates = fit.flat["tau"][:, 1 - steady], np.random.default_rng(0), []
    for arm in (0, 1):
        marks = marks_of(as_points(fit.compact._replace(weight=fit.compact.weight * (fit.compact.group == arm))))
        events = np.append(np.cumsum(marks.events[::-1])[::-1], 0.0)[np.searchsorted(marks.time, since, "right")]
        exposure = marks.exposure[-1] - np.interp(since, marks.knots, marks.exposure)
        rates.append(rng.gamma(DEFAULT_SHAPE + events) / (exposure + 1e-9 * marks.exposure[-1]))
    return rates[1] / rates[0]


def arms_without_events(fit: Posterior) -> list[str]:
    empty = {name: not np.any(rows.weight * rows.event > 0) for name, rows in strata(fit)}
    return [] if all(empty.values()) else [name for name, own in empty.items() if own]
