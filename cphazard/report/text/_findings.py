"""What a fit says, in plain sentences: what changed, when and by how much, and then the rest."""

from functools import reduce, singledispatch

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...data._warnings import Code
from ...inference._evidence import limits
from ...models import _findings as claims
from ...results.evidence._arms import own_changes
from ...results.evidence._effects import changing
from ...results.evidence._marginal_likelihood import change_evidence
from .._words import Words, error_range, number, percent, sure_strength, weighed
from ._analysis import analysis_finding, course_finding, leading
from ._arms import arms_finding
from ._effect import effect_finding, free_date_lines, judged_effect
from ._lead import MOST_SENTENCES, Finding, listed
from ._ratios import ratio_finding, ratio_table
from ._segments import change_table, count_finding, likeliest_count, segments_finding
from ._shape import flat_level_finding, shape_finding, turning_finding

_MISFIT = "The model misses the data (see the warning), so do not rely on what follows."


def finding(words: Words, quick: bool = False, with_tables: bool = True) -> Finding:
    """The finding. ``quick`` leaves out the evidence where it would need more sampling.

    ``with_tables`` leaves out the sentences that ``finding_tables`` stands for.
    """
    with np.errstate(over="ignore"):
        said = reduce(Finding.then, (_claim(claim, words) for claim in words.fit.findings.claims))
        said = _with_evidence(said, words, quick).then(ratio_finding(words, with_tables))
    if Code.MISFIT in words.warning_codes:
        said = Finding([_MISFIT]).then(said)
    said = said.cut()
    remarks = [
        *assumption_lines(words),
        *(
            f"The probability that tau[{change}] lies past the last observation is {percent(share)}."
            for change, share in enumerate(words.fit.extras.get("prob_tau_past_last", []))
        ),
    ]
    if words.reference:
        remarks.append(f"Hazards and curves are those for {words.reference}, unless other rows are named.")
    return said.then(Finding([], remarks))


def finding_tables(words: Words) -> list[pd.DataFrame]:
    """What would take many sentences that are nearly alike."""
    return [table for table in (change_table(leading(words) or words), ratio_table(words)) if table is not None]


def _with_evidence(said: Finding, words: Words, quick: bool) -> Finding:
    """What the model claims, with the evidence for a change. A change that the data do not favour is no lead."""
    fit = words.fit

    def followed_by(sentence: str) -> Finding:
        return said.qualified(_condition(words)).cut(MOST_SENTENCES - 1).then(Finding([sentence]))

    def supposing(condition: str) -> Finding:
        count = likeliest_count(words)
        return said.supposing(f"If {count}" if count else condition)

    if (test := fit.reported.ratio_test) is not None:
        aic = f"AIC is {test.aic:.1f}, and {test.aic_no_change:.1f} with no change."
        return followed_by(
            f"Against no change the likelihood ratio statistic is {number(test.statistic)}, with bootstrap"
            f" p = {test.p_value:.3g}."
        ).then(Finding([], [aic]))
    testable = fit.parts.without_change is not None or fit.reported.count is not None
    if not testable or fit.method == "mle" or (quick and fit.log_evidence is None):
        return said.qualified(_condition(words))
    if not fit.parts.proper:
        return followed_by(
            "Under an improper prior there is no measure of the evidence for a change; use a proper one."
        )
    if (effect := changing(fit)) is not None:
        return judged_effect(effect, words, said, _condition(words)).then(Finding([], free_date_lines(words)))
    try:
        found = change_evidence(fit)
    except InputError as refusal:
        return followed_by("The evidence for a change was not measured.").then(
            Finding([], [words.reword(str(refusal))])
        )
    low, high = limits(found.value, found.error)
    if low < 0 < high:
        doubt = f"Whether the data favour a change is not known: {error_range(found, 'for one')}"
        return Finding([words.reword(doubt)]).then(supposing("If there is a change"))
    word = sure_strength(found)
    factor = weighed(found)
    if found.value >= 0:
        return followed_by(f"The evidence for a change is {word}: the Bayes factor against no change is {factor}.")
    doubt = f"The data favour no change ({word} evidence: Bayes factor {factor})."
    return Finding([doubt]).then(supposing("If there is a change nonetheless"))


def _kinds(words: Words) -> set[type]:
    return {type(claim) for claim in words.fit.findings.claims}


def _assumes_jump(words: Words) -> bool:
    return bool(
        words.fit.changes and _kinds(words) & {claims.Segments, claims.FamilyChange, claims.Arms, claims.Effect}
    )


def _condition(words: Words) -> str:
    """The clause without which the first sentence of a change-point model would claim too much."""
    count = likeliest_count(words)
    clauses = [f"if {count}"] if count else []
    is_denied = claims.Arms in _kinds(words) and len(own_changes(words.fit).steady) == 2
    if _assumes_jump(words) and not is_denied:
        clauses.append("assuming that any change is a jump")
    return " and ".join(clauses)


def assumption_lines(words: Words) -> list[str]:
    """What the model takes for granted about the kind of change, so that it is not read as a finding."""
    kinds = _kinds(words)
    if claims.Effect in kinds and words.fit.changes:
        return ["This model assumes that the effect changes at once, and would give a time for a gradual change too."]
    if _assumes_jump(words):
        line = (
            "This model assumes that any change is a jump, and would find one in a gradual change too; `analyse` tells"
            " the two apart."
        )
    elif kinds & {claims.Segments, claims.FamilyChange, claims.Arms} and claims.ChangeCount not in kinds:
        line = "This model assumes that there is no change point; `analyse` tests that."
    else:
        return []
    return [words.reword(line)]


@singledispatch
def _claim(claim: object, words: Words) -> Finding:
    """The sentences for one claim of the model. Each kind of claim registers its own."""
    raise TypeError(f"There are no words for {claim!r}.")


@_claim.register
def _segments(claim: claims.Segments, words: Words) -> Finding:
    said = segments_finding(claim, words)
    is_assumed = not words.fit.changes and words.fit.reported.count is None
    return said.qualified("assuming that there is no change point") if is_assumed else said


@_claim.register
def _family_change(claim: claims.FamilyChange, words: Words) -> Finding:
    when = words.time("tau[0]")
    return Finding([f"The hazard changes from the {claim.before} family to the {claim.after} family at {when}."])


@_claim.register
def _values(claim: claims.Values, words: Words) -> Finding:
    values = [f"{name} is {words.time(name) if name.startswith('tau[') else words.value(name)}" for name in claim.names]
    condition = "" if claim.family is None else f"If the {claim.family} model holds, "
    return Finding([f"{condition}{listed(values)}."] if values else [])


_claim.register(claims.Arms, arms_finding)
_claim.register(claims.Averaged, lambda claim, words: analysis_finding(words))
_claim.register(claims.ChangeCount, count_finding)
_claim.register(claims.Curve, lambda claim, words: course_finding(words))
_claim.register(claims.Effect, effect_finding)
_claim.register(claims.FlatLevel, flat_level_finding)
_claim.register(claims.Shape, shape_finding)
_claim.register(claims.TurningPoint, turning_finding)
