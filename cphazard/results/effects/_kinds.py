"""The kinds of effect, their prior weights, and the probabilities that follow from their evidences."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...inference._evidence import limits
from ...models.average._model import CHANGING
from .._posterior import Member, Posterior

# The ``kind`` of a member that is about the effect: one whose effect changes, and one whose effect does not.
EFFECT = "effect"
STEADY = "steady effect"
EFFECT_SD = 0.5  # for one standard deviation of the covariate; so 1 for the log hazard ratio of two equal arms
SURE = 0.95
DOUBTFUL = 1 / 3  # under this probability, the data are said to show no effect, or no change of it
FAVOURED = 0.5  # from which a first look at a changing effect, without the wrappers, is followed up
IN_DOUBT = 0.2  # the probability of a changing effect from which proportional hazards cannot speak for the baseline


class Kind(NamedTuple):
    name: str
    effect: str  # with ``changes``, the arguments of ``ChangingEffect``
    changes: int
    prior: float

    @property
    def is_changing(self) -> bool:
        return self.changes > 0 or self.effect == "smooth"


NONE = Kind("no effect", "none", 0, 0.3)
PROPORTIONAL = Kind("proportional effect", "free", 0, 0.35)
DELAYED = Kind("delayed effect", "delayed", 1, 0.1)
WANING = Kind("waning effect", "waning", 1, 0.07)
TWO_RATIOS = Kind("crossing or stepped effect", "free", 1, 0.1)
SMOOTH = Kind("smooth effect", "smooth", 0, 0.08)
CANDIDATES = (NONE, PROPORTIONAL, DELAYED, WANING, TWO_RATIOS, SMOOTH)


def is_of_effect(member: Member) -> bool:
    return member.kind in (EFFECT, STEADY)


def of_effect(members: tuple[Member, ...]) -> dict[str, Member]:
    """The members that are about the effect, by name; none unless both steady ones have an evidence."""
    found = {member.name: member for member in members if is_of_effect(member) and member.is_weighed}
    return found if {NONE.name, PROPORTIONAL.name} <= set(found) else {}


def log_scores(members: tuple[Member, ...]) -> dict[str, float]:
    """The log of each one's prior times its evidence, over the evidence of a proportional effect."""
    found = of_effect(members)
    return {
        name: np.log(member.prior) + member.log_evidence - found[PROPORTIONAL.name].log_evidence
        for name, member in found.items()
    }


def crosses(fit: Posterior) -> np.ndarray:
    """For each flat draw of two ratios, whether they lie on opposite sides of 1."""
    early, late = np.moveaxis(fit.flat["coef"], 1, 0)
    return np.sum(early * late * (early != late), axis=-1) < 0


def probabilities(members: tuple[Member, ...]) -> dict[str, float]:
    """That of each kind of effect. It is empty if the effect was not weighed."""
    scores = log_scores(members)
    if not scores:
        return {}
    total = np.logaddexp.reduce(list(scores.values()))
    share = {kind: float(np.exp(scores.get(kind.name, -np.inf) - total)) for kind in CANDIDATES}
    two_ratios = next((member.fit for member in members if member.name == TWO_RATIOS.name), None)
    crossing = 0.5 if two_ratios is None else float(crosses(two_ratios).mean())
    return {
        "none": share[NONE],
        "proportional": share[PROPORTIONAL],
        "delayed": share[DELAYED],
        "waning": share[WANING],
        "crossing": share[TWO_RATIOS] * crossing,
        "stepped": share[TWO_RATIOS] * (1 - crossing),
        "smooth": share[SMOOTH],
    }


def prob_effect(members: tuple[Member, ...]) -> float:
    return 1 - probabilities(members)["none"]


def prob_changing(members: tuple[Member, ...]) -> float:
    found = probabilities(members)
    return min(sum(found.get(kind, 0.0) for kind in CHANGING), 1.0)


def _range(members: tuple[Member, ...], first: set[str], second: set[str]) -> tuple[float, float]:
    """The least and the greatest probability of the ``first`` against the ``second`` that the errors allow."""
    scores = log_scores(members)
    ends = {name: limits(scores[name], min(member.error, 1e9)) for name, member in of_effect(members).items()}
    low_first, high_first, low_second, high_second = (
        np.logaddexp.reduce([ends[name][end] for name in names & set(ends)], initial=-np.inf)
        for names in (first, second)
        for end in (0, 1)
    )
    low = np.exp(low_first - np.logaddexp(low_first, high_second))
    high = np.exp(high_first - np.logaddexp(high_first, low_second))
    return float(low), float(high)


def effect_verdict(members: tuple[Member, ...]) -> str:
    """``none`` or ``unclear``; or of a sure effect, ``proportional``, ``changes`` or just ``effect``.

    Each must hold over the whole range that the errors of the evidences allow.
    """
    changing = {kind.name for kind in CANDIDATES if kind.is_changing}
    least_effect, most_effect = _range(members, changing | {PROPORTIONAL.name}, {NONE.name})
    if most_effect <= DOUBTFUL:
        return "none"
    if least_effect < SURE:
        return "unclear"
    least_change, most_change = _range(members, changing, {NONE.name, PROPORTIONAL.name})
    if least_change >= SURE:
        return "changes"
    return "proportional" if most_change <= DOUBTFUL and changing <= set(of_effect(members)) else "effect"


def effect_table(members: tuple[Member, ...]) -> pd.DataFrame:
    """For each candidate: its prior weight, its probability, and its log evidence with the error."""
    scores = log_scores(members)
    total = np.logaddexp.reduce(list(scores.values()), initial=-np.inf)
    rows = {
        name: [member.prior, np.exp(scores[name] - total), member.log_evidence, member.error]
        for name, member in of_effect(members).items()
    }
    columns = ["prior", "probability", "log_evidence", "log_evidence_error"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("candidate")
