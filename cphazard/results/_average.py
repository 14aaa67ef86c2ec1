"""Candidates weighed by their evidence, and their draws mixed into one posterior."""

from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..models.average._model import Average
from ._posterior import Member, Posterior

SURE_CHANGE, SURE_NO_CHANGE = 0.95, 1 / 3  # probabilities of a change
SURE_ABRUPT, SURE_GRADUAL = 0.99, 0.2  # of an abrupt one, given one or the other; to name a date takes more proof


def weights(members: tuple[Member, ...]) -> np.ndarray:
    """The candidates with a change that were fitted share the prior of those that were not."""
    prior = np.array([member.prior * (member.fit is not None) for member in members])
    changing = np.array([member.kind != "constant" for member in members])
    if prior[changing].any():
        prior[changing] *= sum(member.prior for member in members if member.kind != "constant") / prior[changing].sum()
    with np.errstate(divide="ignore"):
        score = np.log(prior) + np.where(prior > 0, [member.log_evidence for member in members], 0.0)
    return score - np.log(prior.sum())


def averaged(members: tuple[Member, ...], seed: int) -> Posterior:
    fitted = [(member, member.fit) for member in members if member.fit is not None]
    if not fitted:
        raise InputError(f"No candidate could be fitted. {members[0].note}")
    score = weights(members)[[member.fit is not None for member in members]]
    evidence, first, rng = np.logaddexp.reduce(score), fitted[0][1], np.random.default_rng(seed)
    share, kinds, count = (
        np.exp(score - evidence),
        np.array([member.kind for member, _ in fitted]),
        first.size,
    )
    evenly = (rng.permutation(count) + 0.5) / count
    which = np.minimum(np.searchsorted(np.cumsum(share), evenly), share.size - 1).reshape(first.shape)

    def mixed(values: list[np.ndarray]) -> np.ndarray:
        return np.stack(values)[which, *np.indices(which.shape)]

    draws = {f"{k}.{name}": a for k, (_, fit) in enumerate(fitted) for name, a in fit.draws.items()}
    # The shapes include the constant one.
    changing = [
        fit.draws["sides"].max(axis=-1)
        if "sides" in fit.draws
        else np.full(which.shape, 1.0 * (member.kind != "constant"))
        for member, fit in fitted
    ]
    draws.update(candidate=which, changing=mixed(changing))
    draws.update({"coef": mixed([fit.draws["coef"] for _, fit in fitted])} if "coef" in first.draws else {})
    with np.errstate(divide="ignore"):
        flat = np.log(
            [
                fit.extras.get("shape_probability", {}).get("constant", member.kind == "constant") * 1.0
                for member, fit in fitted
            ]
        )
        log_odds = np.logaddexp.reduce(score + np.log1p(-np.exp(flat))) - np.logaddexp.reduce(score + flat)
        prior = np.exp(score - [member.log_evidence for member, _ in fitted]) @ np.select(
            [kinds == "constant", kinds == "shape"], [1.0, 0.25]
        )
        abrupt, gradual = (np.logaddexp.reduce(score[kinds == kind], initial=-np.inf) for kind in ("abrupt", "gradual"))
    with np.errstate(all="ignore"):
        stats = {
            "log_evidence": evidence,
            "log_evidence_error": np.sqrt(share**2 @ [member.error**2 for member, _ in fitted]),
            "log_bayes_factor_change": log_odds + np.log(prior) - np.log1p(-prior),
            "prob_change": np.exp(-np.logaddexp(0.0, -log_odds)),
            "prob_abrupt": np.exp(-np.logaddexp(0.0, gradual - abrupt)),
        }
    model = Average({member.name: fit.model for member, fit in fitted})
    return Posterior(model, first.data, "average", draws, stats, first.settings, {"compact": first.compact}, members)


def verdict(fit: Posterior) -> str:
    """``constant``, ``unclear``, or of a sure change ``abrupt``, ``gradual`` or just ``changes``."""
    kinds = {member.kind for member in fit.members if member.fit is not None}
    change, abrupt = float(fit.stats["prob_change"]), float(fit.stats["prob_abrupt"])
    if "constant" not in kinds or len(kinds) < 2 or SURE_NO_CHANGE < change < SURE_CHANGE:
        return "unclear"
    if change <= SURE_NO_CHANGE:
        return "constant"
    if not {"abrupt", "gradual"} <= kinds:
        return "changes"
    return "abrupt" if abrupt >= SURE_ABRUPT else "gradual" if abrupt <= SURE_GRADUAL else "changes"


def candidates(fit: Posterior) -> pd.DataFrame:
    share = np.exp(weights(fit.members) - fit.stats["log_evidence"])
    rows: dict[str, dict[str, Any]] = {
        member.name: {
            **{"kind": member.kind, "weight": weight, "log_evidence": member.log_evidence},
            **{"log_evidence_error": member.error, "p_value": member.p_value, "note": member.note},
        }
        for member, weight in zip(fit.members, share, strict=True)
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("candidate")
