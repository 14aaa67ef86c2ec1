"""The members of an analysis that are about the effect, and what the control arm alone says of the baseline."""

from collections.abc import Iterable

import numpy as np

from ...data._compact import compact
from ...data._structure import bare
from ...models._regression import is_named
from ...results._posterior import Member, Posterior
from ...results.effects._kinds import STEADY
from ...results.evidence._average import baseline_statistics
from .._candidates import Candidate, candidates_for
from .._members import LEAST_WEIGHT, SCREENED_OUT, Job, fitted_member, is_minor, log_weights, weighed_member
from .._posterior_of import Sizes

_IN_PROPORTIONAL = "Its weight goes to the candidates for the baseline, which all have a proportional effect."
_LARGEST_ERROR = 0.1  # of a log evidence that is taken from the first estimate
_LEFT_OUT_FOR_THE_CONTROL = ("Weibull with a change", "shapes")  # they cost much, and have little prior weight
_MIDDLE = 1 / 3  # the share of the units that stands for the control, where the covariate is a number


def effect_members(candidates: Iterable[Candidate], job: Job) -> tuple[Member, ...]:
    """Each with its evidence. Only those whose effect changes, and that can matter, keep their draws."""
    weighings = {candidate.name: (candidate, *weighed_member(candidate, job)) for candidate in candidates}
    members = {name: member for name, (_, member, _) in weighings.items()}
    for name in sorted(members, key=lambda name: -log_weights(members[name])[1]):
        candidate, member, weighing = weighings[name]
        least = np.logaddexp.reduce([log_weights(other)[0] for other in members.values()])
        if member.note:
            continue
        if log_weights(member)[1] < least + np.log(LEAST_WEIGHT):
            member = member._replace(note=SCREENED_OUT, screened=True)
        elif candidate.kind != STEADY or not member.error <= _LARGEST_ERROR:
            member = fitted_member(candidate, weighing, job, is_minor(member, members.values()))
        if candidate.kind == STEADY and not member.failed:
            member = member._replace(fit=None, note=_IN_PROPORTIONAL, screened=True)
        members[name] = member
    return tuple(members.values())


def control_statistics(average: Posterior, job: Job) -> dict[str, float]:
    """The probabilities of a change in the baseline, and of an abrupt one, from the control's rows alone.

    The other covariates count as known risks. It is empty if no candidate could be weighed.
    """
    rows = job.compact_rows
    places = list(range(len(rows._labels.effects)))
    is_of_effect = np.array([is_named((average.settings["effect_of"],), name) for name in rows._labels.effects])
    x = rows.covariates[:, places]
    others = (x - average.mean_covariates[places]) * ~is_of_effect  # type: ignore[index]
    log_risk = others @ average.flat["coef"].mean(axis=0) + (0.0 if rows.log_risk is None else rows.log_risk)
    control = bare(rows)._replace(weight=rows.weight * _is_control(x[:, is_of_effect], rows.weight))
    control = compact(control.with_log_risk(np.where(control.weight > 0, log_risk, 0.0) if log_risk.any() else None))

    own_job = Job(control, control, job.seed, Sizes(1, 1000, job.sizes.warmup, 1))
    members = []
    for candidate in candidates_for(control, control, width=job.width):
        if candidate.name not in _LEFT_OUT_FOR_THE_CONTROL:
            member, weighing = weighed_member(candidate, own_job)
            is_estimated = np.isfinite(member.log_evidence)
            members.append(
                member._replace(screened=True) if is_estimated else fitted_member(candidate, weighing, own_job)
            )
    if not all(member.is_weighed for member in members):
        return {}
    found = baseline_statistics(tuple(members))
    return {name: float(found[name]) for name in ("prob_change", "prob_abrupt")}


def _is_control(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The rows at the first level of a category, or of two numbers; or else those nearest to the median."""
    levels = np.unique(x[weight > 0], axis=0)
    if x.shape[1] > 1 or len(levels) == 2:
        return np.all(x == levels[0], axis=1)
    distance = np.abs(x[:, 0] - np.quantile(x[:, 0], 0.5, weights=weight, method="inverted_cdf"))
    return distance <= np.quantile(distance, _MIDDLE, weights=weight, method="inverted_cdf")
