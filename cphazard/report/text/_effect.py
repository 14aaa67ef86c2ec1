"""What is said of an effect that changes."""

import numpy as np

from ...data._errors import InputError
from ...models import _findings as claims
from ...results.evidence._effects import effect_evidence
from ...results.evidence._partial_likelihood import free_date
from .._words import Words, bayes_factor, error_range, sure_strength, weighed


def _subject(claim: claims.Effect) -> str:
    return " and ".join(dict.fromkeys(name.split("[")[0] for name in claim.names))


def effect_lines(claim: claims.Effect, words: Words) -> list[str]:
    times = [words.time(name) for name in words.points if name.startswith("tau[")]
    verbs = ["changes"] * len(times)
    if claim.kind != "free":
        verbs[0 if claim.kind == "delayed" else -1] = "starts" if claim.kind == "delayed" else "ends"
    lines = [f"The effect of {_subject(claim)} {verb} at {time}." for verb, time in zip(verbs, times, strict=True)]
    return lines or ["The hazards are taken as proportional, over a baseline that is learnt from the data."]


def free_date_lines(words: Words) -> list[str]:
    if (found := free_date(words.fit)) is None:
        return []
    return [
        f"With nothing assumed of the baseline (Cox's partial likelihood), the time of the change is"
        f" {words.dated(found.median, found.q025, found.q975)}. Use that if the baseline hazard may jump."
    ]


def judged_effect(claim: claims.Effect, words: Words, lines: list[str]) -> list[str]:
    """The lines, with the evidence against proportional hazards."""
    try:
        found = effect_evidence(words.fit)
    except InputError as refusal:
        return [*lines, f"The evidence against proportional hazards was not measured. {words.reword(str(refusal))}"]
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
        return [words.reword(f"Whether the effect of {subject} changes is not known: {reason}"), "If it does:", *lines]
    if found.verdict == "changes":
        return [
            *lines,
            f"The evidence against proportional hazards is {word}: Bayes factor {weighed(factor)}.",
        ]
    first = {
        "none": f"The data show no effect of {subject} (Bayes factor {bayes_factor(-found.none)} for none at all).",
        "proportional": f"The data favour proportional hazards ({word} evidence: Bayes factor {weighed(factor)}).",
        "unclear": (
            f"The data do not show that the effect of {subject} changes: the Bayes factor is"
            f" {bayes_factor(factor.value)} against proportional hazards, and {bayes_factor(found.none)} against"
            " no effect."
        ),
    }[found.verdict]
    return [f"{first} If it changes nonetheless:", *lines]
