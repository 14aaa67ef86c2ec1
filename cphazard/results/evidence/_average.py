"""Candidates weighed by their evidence, and their draws mixed into one posterior."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...inference._evidence import limits
from ...models._parts import Params, Stats
from ...models.average._model import Average
from ...models.wrappers._curves import OWN_NAMES
from .._posterior import Member, Posterior

SURE_CHANGE = 0.95
SURE_NO_CHANGE = 1 / 3  # probabilities of a change
SURE_ABRUPT = 0.99
SURE_GRADUAL = 0.2  # of an abrupt one, given one or the other; to name a date takes more proof
_ANY_ERROR = 1e9  # stands for an infinite one


def weights(members: tuple[Member, ...]) -> np.ndarray:
    """The log of each candidate's prior times its evidence.

    The candidates with a change that were weighed share the prior of those that were not.
    """
    prior = np.array([member.prior * member.is_weighed for member in members])
    changing = np.array([member.kind != "constant" for member in members])
    if prior[changing].any():
        prior[changing] *= sum(member.prior for member in members if member.kind != "constant") / prior[changing].sum()
    with np.errstate(divide="ignore"):
        score = np.log(prior) + np.where(prior > 0, [member.log_evidence for member in members], 0.0)
    return score - np.log(prior.sum())


def _weighed(members: tuple[Member, ...]) -> tuple[list[Member], np.ndarray]:
    """The candidates that have an evidence, and their log weights."""
    is_weighed = [member.is_weighed for member in members]
    return list(compress(members, is_weighed)), weights(members)[is_weighed]


def _unchanged(member: Member) -> float:
    """The share of a candidate's posterior that has no change."""
    if member.kind != "shape":
        return float(member.kind == "constant")
    return member.unchanged if member.fit is None else member.fit.extras["shape_probability"]["constant"]


def _changing_and_constant(members: list[Member]) -> tuple[np.ndarray, np.ndarray]:
    constant = np.array(list(map(_unchanged, members)))
    return 1 - constant, constant


def _log_odds(score: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """The log odds of two hypotheses that hold these shares of each candidate.

    ``score`` holds the candidates' log weights.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.logaddexp.reduce(score + np.log(1.0 * first)) - np.logaddexp.reduce(score + np.log(1.0 * second))


def _probability(log_odds: float) -> float:
    with np.errstate(invalid="ignore"):
        return np.exp(-np.logaddexp(0.0, -log_odds))


def averaged(members: tuple[Member, ...], settings: dict[str, Any]) -> Posterior:
    """One posterior, each of whose draws comes from one fitted candidate, as often as its weight."""
    fits = {member.name: member.fit for member in members if member.fit is not None}
    if not fits:
        raise InputError(f"No candidate could be fitted. {members[0].note}")
    first = next(iter(fits.values()))
    model = Average({name: fit.model for name, fit in fits.items()})
    draws = _mixed_draws(members, settings["seed"])
    cache = {"compact": first.compact}
    return Posterior(model, first.data, "average", draws, _statistics(members), settings, cache, members)


def _mixed_draws(members: tuple[Member, ...], seed: int) -> Params:
    """All the candidates' draws under their numbers; which candidate each draw is of; and what all of them have."""
    fitted = [(member, member.fit) for member in members if member.fit is not None]
    score = weights(members)[[member.fit is not None for member in members]]
    share = np.exp(score - np.logaddexp.reduce(score))
    first = fitted[0][1]
    evenly = (np.random.default_rng(seed).permutation(first.size) + 0.5) / first.size
    candidate_of_draw = np.minimum(np.searchsorted(np.cumsum(share), evenly), share.size - 1).reshape(first.shape)

    def mixed(values: list[np.ndarray]) -> np.ndarray:
        return np.stack(values)[candidate_of_draw, *np.indices(candidate_of_draw.shape)]

    draws = {f"{number}.{name}": array for number, (_, fit) in enumerate(fitted) for name, array in fit.draws.items()}
    # The shapes include the constant one.
    changing = [
        fit.draws["sides"].max(axis=-1)
        if member.kind == "shape"
        else np.full(candidate_of_draw.shape, 1.0 * (member.kind != "constant"))
        for member, fit in fitted
    ]
    draws.update(candidate=candidate_of_draw, changing=mixed(changing))
    shared = [name for name in ("coef", *OWN_NAMES) if name in first.draws]
    draws.update({name: mixed([fit.draws[name] for _, fit in fitted]) for name in shared})
    return draws


def _statistics(members: tuple[Member, ...]) -> Stats:
    """The evidence and the probabilities. Candidates that were screened out count in them, by their estimates."""
    weighed, score = _weighed(members)
    evidence = np.logaddexp.reduce(score)
    share = np.exp(score - evidence)
    kinds = np.array([member.kind for member in weighed])
    errors = np.array([member.error for member in weighed])
    with np.errstate(all="ignore"):
        log_odds = _log_odds(score, *_changing_and_constant(weighed))
        priors = np.exp(score - [member.log_evidence for member in weighed])
        prior_of_none = priors @ np.select([kinds == "constant", kinds == "shape"], [1.0, 0.25])
        return {
            "log_evidence": evidence,
            "log_evidence_error": np.sqrt(share**2 @ errors**2) if np.isfinite(errors).all() else np.inf,
            "log_bayes_factor_change": log_odds + np.log(prior_of_none) - np.log1p(-prior_of_none),
            "prob_change": _probability(log_odds),
            "prob_abrupt": _probability(_log_odds(score, kinds == "abrupt", kinds == "gradual")),
        }


class Ranges(NamedTuple):
    """The least and the greatest probabilities that the errors of the candidates' evidences allow."""

    change: tuple[float, float]
    abrupt: tuple[float, float]


def probability_ranges(members: tuple[Member, ...]) -> Ranges:
    weighed, score = _weighed(members)
    kinds = np.array([member.kind for member in weighed])
    reach = np.array([limits(0.0, min(member.error, _ANY_ERROR))[1] for member in weighed])

    def between(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
        towards_first = reach * np.sign(1.0 * first - second)
        low = _probability(_log_odds(score - towards_first, first, second))
        high = _probability(_log_odds(score + towards_first, first, second))
        return float(low), float(high)

    return Ranges(between(*_changing_and_constant(weighed)), between(kinds == "abrupt", kinds == "gradual"))


def verdict(members: tuple[Member, ...]) -> str:
    """``constant``, ``unclear``, or of a sure change ``abrupt``, ``gradual`` or just ``changes``.

    Each must hold over the whole range that the errors allow.
    """
    kinds = {member.kind for member in members if member.is_weighed}
    if "constant" not in kinds or len(kinds) < 2:
        return "unclear"
    (least_change, most_change), (least_abrupt, most_abrupt) = probability_ranges(members)
    if most_change <= SURE_NO_CHANGE:
        return "constant"
    if least_change < SURE_CHANGE:
        return "unclear"
    if not {"abrupt", "gradual"} <= kinds:
        return "changes"
    if least_abrupt >= SURE_ABRUPT:
        return "abrupt"
    return "gradual" if most_abrupt <= SURE_GRADUAL else "changes"


def turnable_range(members: tuple[Member, ...]) -> tuple[float, float] | None:
    """The range of the probability that the verdict leaves open, if a smaller error might have settled it."""
    if not any(member.is_weighed for member in members):
        return None
    found = verdict(members)
    ranges = probability_ranges(members)
    if found == "unclear" and (ranges.change[0] <= SURE_NO_CHANGE or ranges.change[1] >= SURE_CHANGE):
        return ranges.change
    if found == "changes" and (ranges.abrupt[0] <= SURE_GRADUAL or ranges.abrupt[1] >= SURE_ABRUPT):
        return ranges.abrupt
    return None


def candidates(fit: Posterior) -> pd.DataFrame:
    """The table of the candidates."""
    share = np.exp(weights(fit.members) - fit.stats["log_evidence"])
    rows: dict[str, dict[str, Any]] = {
        member.name: {
            "kind": member.kind,
            "weight": weight,
            "log_evidence": member.log_evidence,
            "log_evidence_error": member.error,
            "p_value": member.p_value,
            "note": member.note,
        }
        for member, weight in zip(fit.members, share, strict=True)
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("candidate")
