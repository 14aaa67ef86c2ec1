"""Candidates weighed by their evidence, and their draws mixed into one posterior."""

from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...inference._evidence import limits
from ...models._parts import Params, Stats
from ...models.average._model import Average
from ...models.effect._likelihood import smooth_basis
from ...models.wrappers._curves import OWN_NAMES
from .._posterior import Member, Posterior
from ..effects import _kinds as effects

SURE_CHANGE = 0.95
SURE_NO_CHANGE = 1 / 3  # probabilities of a change
SURE_ABRUPT = 0.99
SURE_GRADUAL = 0.2  # of an abrupt one, given one or the other; to name a date takes more proof
_ANY_ERROR = 1e9  # stands for an infinite one


def weights(members: tuple[Member, ...]) -> np.ndarray:
    """The log of each candidate's prior times its evidence.

    The candidates for the baseline have a proportional effect. Together they take the weight of that, and of no effect,
    which is one of its values; a point mass there would pull every interval towards 0. A changing effect stands against
    them by its Bayes factor against a proportional one on its own kind of baseline.
    """
    is_of_baseline = [not effects.is_of_effect(member) for member in members]
    score = np.full(len(members), -np.inf)
    score[is_of_baseline] = _baseline_weights(of_baseline(members))
    if not (of_effect := effects.log_scores(members)):
        return score
    steady = np.logaddexp(of_effect.pop(effects.NONE.name), of_effect.pop(effects.PROPORTIONAL.name))
    changing = np.logaddexp.reduce(score) + np.array([of_effect.get(member.name, -np.inf) for member in members])
    return np.where(is_of_baseline, score + steady, changing)


def of_baseline(members: tuple[Member, ...]) -> tuple[Member, ...]:
    return tuple(member for member in members if not effects.is_of_effect(member))


def _baseline_weights(members: tuple[Member, ...]) -> np.ndarray:
    """The candidates with a change that were weighed share the prior of those that were not."""
    prior = np.array([member.prior * member.is_weighed for member in members])
    changing = np.array([member.kind != "constant" for member in members])
    if prior[changing].any():
        prior[changing] *= sum(member.prior for member in members if member.kind != "constant") / prior[changing].sum()
    with np.errstate(divide="ignore"):
        score = np.log(prior) + np.where(prior > 0, [member.log_evidence for member in members], 0.0)
    return score - np.log(prior.sum())


def _weighed(members: tuple[Member, ...]) -> tuple[list[Member], np.ndarray]:
    """The candidates for the baseline that have an evidence, and their log weights among themselves."""
    members = of_baseline(members)
    is_weighed = [member.is_weighed for member in members]
    return list(compress(members, is_weighed)), _baseline_weights(members)[is_weighed]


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


def with_control(average: Posterior, in_control: dict[str, float]) -> Posterior:
    """The average, with the control arm's own probabilities standing for the baseline as far as the effect changes."""
    stats = dict(average.stats)
    changing = effects.prob_changing(average.members)
    change = np.array([(1 - changing) * stats["prob_change"], changing * in_control["prob_change"]])
    abrupt = np.nan_to_num([stats["prob_abrupt"], in_control["prob_abrupt"]])
    with np.errstate(divide="ignore"):
        log_odds = np.log(change.sum()) - np.log(max(1 - change.sum(), np.finfo(float).eps))
    stats.update(
        prob_change=change.sum(),
        prob_abrupt=change @ abrupt / max(change.sum(), np.finfo(float).tiny),
        log_bayes_factor_change=log_odds,  # the prior odds are even
        prob_change_in_control=in_control["prob_change"],
    )
    is_of_effect = np.array([effects.is_of_effect(member) for member in average.members if member.fit is not None])
    has_change = np.random.default_rng([average.settings["seed"], 2]).random(average.shape) < in_control["prob_change"]
    draws = dict(average.draws)
    draws["changing"] = np.where(is_of_effect[draws["candidate"]], has_change, draws["changing"])
    return replace(average, draws=draws, stats=stats, cache={"compact": average.compact})


def _mixed_draws(members: tuple[Member, ...], seed: int) -> Params:
    """All the candidates' draws under their numbers; which candidate each draw is of; and what all of them have."""
    fitted = [(member, member.fit) for member in members if member.fit is not None]
    score = weights(members)[[member.fit is not None for member in members]]
    share = np.exp(score - np.logaddexp.reduce(score))
    first = fitted[0][1]
    rng = np.random.default_rng(seed)
    evenly = (rng.permutation(first.size) + 0.5) / first.size
    candidate_of_draw = np.minimum(np.searchsorted(np.cumsum(share), evenly), share.size - 1).reshape(first.shape)

    def mixed(values: list[np.ndarray]) -> np.ndarray:
        return np.stack(values)[candidate_of_draw, *np.indices(candidate_of_draw.shape)]

    draws = {f"{number}.{name}": array for number, (_, fit) in enumerate(fitted) for name, array in fit.draws.items()}
    # The shapes include the constant one.
    by_chance = rng.random(first.shape) < baseline_statistics(members)["prob_change"]
    changing = [
        fit.draws["sides"].max(axis=-1)
        if member.kind == "shape"
        else np.where(effects.is_of_effect(member), by_chance, 1.0 * (member.kind != "constant"))
        for member, fit in fitted
    ]
    draws.update(candidate=candidate_of_draw, changing=mixed(changing))
    shared = [name for name in (*OWN_NAMES, "dispersion") if name in first.draws]
    draws.update({name: mixed([fit.draws[name] for _, fit in fitted]) for name in shared})
    if "coef" in first.draws:
        draws["coef"] = mixed(
            [_mean_coef(fit) if effects.is_of_effect(one) else fit.draws["coef"] for one, fit in fitted]
        )
    return draws


def _mean_coef(fit: Posterior) -> np.ndarray:
    """The coefficients of a changing effect, averaged over the events. That is about what Cox's model estimates."""
    coef = fit.draws["coef"]
    rows = fit.compact
    order = np.argsort(rows.time)
    time = rows.time[order]
    events = (rows.weight * rows.event)[order] / np.sum(rows.weight * rows.event)
    if fit.changes:
        early = np.append(0.0, events.cumsum())[np.searchsorted(time, fit.draws["tau"], "right")]
        return early * coef[..., 0, :] + (1 - early) * coef[..., 1, :]
    knots = fit.flat["knots"].reshape(-1, fit.flat["knots"].shape[-1])[0]
    return events @ smooth_basis(knots.size + 1)[np.searchsorted(knots, time)] @ coef


def _statistics(members: tuple[Member, ...]) -> Stats:
    """The evidence and the probabilities. Candidates that were screened out count in them, by their estimates."""
    stats = baseline_statistics(members)
    if effects.of_effect(members):
        table = effects.effect_table(members)
        errors = [stats["log_evidence_error"], *(table["probability"] * table["log_evidence_error"]).fillna(0.0)]
        errors.append(effects.of_effect(members)[effects.PROPORTIONAL.name].error)
        stats.update(log_evidence=np.logaddexp.reduce(weights(members)), log_evidence_error=np.linalg.norm(errors))
        stats.update({f"prob_effect_{kind}": share for kind, share in effects.probabilities(members).items()})
    return stats


def baseline_statistics(members: tuple[Member, ...]) -> Stats:
    """Those of the candidates for the baseline."""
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
    kinds = {member.kind for member in of_baseline(members) if member.is_weighed}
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


def is_judged_by_control(fit: Posterior) -> bool:
    """Whether the effect may well change, so that candidates with a proportional one cannot describe the baseline."""
    return "prob_change_in_control" in fit.stats


def baseline_verdict(fit: Posterior) -> str:
    """The ``verdict`` of an analysis. The control arm alone can give only ``constant``, ``unclear`` or ``changes``."""
    if not is_judged_by_control(fit):
        return verdict(fit.members)
    change = fit.stats["prob_change"]
    return "constant" if change <= SURE_NO_CHANGE else "unclear" if change < SURE_CHANGE else "changes"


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
        if member.kind != effects.STEADY
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("candidate")
