"""What is said of an effect that changes."""

import numpy as np

from ...data._errors import InputError
from ...models import _findings as claims
from ...results.evidence._effects import effect_evidence
from .._words import Words, bayes_factor, error_range, sure_strength, weighed
from ._lead import MOST_SENTENCES, Finding, listed
from ._ratios import changing_ratio_lines


def _subject(claim: claims.Effect) -> str:
    return " and ".join(dict.fromkeys(name.split("[")[0] for name in claim.names))


def effect_finding(claim: claims.Effect, words: Words) -> Finding:
    times = [words.time(name) for name in words.points if name.startswith("tau[")]
    verbs = ["changes"] * len(times)
    if claim.kind == "none":
        return Finding([f"The model takes {_subject(claim)} to have no effect."])
    if claim.kind == "smooth":
        return Finding([f"The effect of {_subject(claim)} changes smoothly.", *changing_ratio_lines(words)])
    if claim.kind != "free":
        verbs[0 if claim.kind == "delayed" else -1] = "starts" if claim.kind == "delayed" else "ends"
    if not times:
        return Finding(["The hazards are taken as proportional, over a baseline that is learnt from the data."])
    moves = [f"{verb} at {time}" for verb, time in zip(verbs, times, strict=True)]
    return Finding([f"The effect of {_subject(claim)} {listed(moves)}.", *changing_ratio_lines(words)])


def judged_effect(claim: claims.Effect, words: Words, said: Finding, condition: str) -> Finding:
    """What is said of the effect, with the evidence against proportional hazards."""
    as_lead = said.qualified(condition).cut(MOST_SENTENCES - 1)
    try:
        found = effect_evidence(words.fit)
    except InputError as refusal:
        unmeasured = "The evidence against proportional hazards was not measured."
        return as_lead.then(Finding([unmeasured], [words.reword(str(refusal))]))
    factor = found.proportional
    subject = _subject(claim)
    word = sure_strength(found.proportional)
    if found.verdict == "unclear" and len(found.possible_verdicts) > 1:
        reason = error_range(factor, "against proportional hazards")
        if found.difference_error > factor.error:
            reason = error_range(
                factor._replace(value=found.none, error=np.hypot(factor.error, found.difference_error)),
                "against no effect",
            )
        doubt = words.reword(f"Whether the effect of {subject} changes is not known: {reason}")
        return Finding([doubt]).then(said.supposing("If it does change"))
    if found.verdict == "changes":
        sure = f"The evidence against proportional hazards is {word}: Bayes factor {weighed(factor)}."
        return as_lead.then(Finding([sure]))
    first = {
        "none": f"The data show no effect of {subject} (Bayes factor {bayes_factor(-found.none)} for none at all).",
        "proportional": f"The data favour proportional hazards ({word} evidence: Bayes factor {weighed(factor)}).",
        "unclear": (
            f"The data do not show that the effect of {subject} changes: the Bayes factor is"
            f" {bayes_factor(factor.value)} against proportional hazards, and {bayes_factor(found.none)} against"
            " no effect."
        ),
    }[found.verdict]
    return Finding([first]).then(said.supposing("If it changes nonetheless"))
