"""What is said of a changing effect, and of two arms."""

import numpy as np

from ..data._errors import InputError
from ..models import _findings as said
from ..results._effects import effect_evidence, own_changes
from ._labels import coefficient
from ._words import Words, bayes_factor, percent, strength, weighed


def ratio_lines(words: Words) -> list[str]:
    lines, segments = [], 1 + sum(name.startswith("tau[") for name in words.points)
    for name, point in words.points.items():
        if name.startswith("coef["):
            what, factor = coefficient(words.fit.labels, name[5:-1], segments), words.spread(*np.exp(point))
            factor = factor if any(point) else "1, as the model assumes"
            numeric = what.startswith("one unit")
            lines.append(
                f"O{what[1:]} multiplies the hazard by {factor}."
                if numeric
                else f"The hazard ratio of {what} is {factor}."
            )
    return lines


def _subject(claim: said.Effect) -> str:
    return " and ".join(dict.fromkeys(name.split("[")[0] for name in claim.names))


def effect_lines(claim: said.Effect, words: Words) -> list[str]:
    times = [words.time(name) for name in words.points if name.startswith("tau[")]
    verbs = ["changes"] * len(times)
    if claim.kind != "free":
        verbs[0 if claim.kind == "delayed" else -1] = "starts" if claim.kind == "delayed" else "ends"
    lines = [f"The effect of {_subject(claim)} {verb} at {time}." for verb, time in zip(verbs, times, strict=True)]
    return lines or ["The hazards are taken as proportional, over a baseline that is learnt from the data."]


def judged_effect(claim: said.Effect, words: Words, lines: list[str]) -> list[str]:
    """The lines, with the evidence against proportional hazards."""
    try:
        found = effect_evidence(words.fit)
    except InputError as refusal:
        return [*lines, f"The evidence against proportional hazards was not measured. {words.reword(str(refusal))}"]
    own, subject, word = found.proportional, _subject(claim), strength(found.proportional.value)
    if found.verdict == "changes":
        return [
            *lines,
            f"The evidence against proportional hazards is {word}: Bayes factor {weighed(own)}.",
        ]
    first = {
        "none": f"The data show no effect of {subject} (Bayes factor {bayes_factor(-found.none)} for none at all).",
        "proportional": f"The data favour proportional hazards ({word} evidence: Bayes factor {weighed(own)}).",
        "unclear": (
            f"The data do not show that the effect of {subject} changes: the Bayes factor is {bayes_factor(own.value)}"
            f" against proportional hazards, and {bayes_factor(found.none)} against no effect."
        ),
    }[found.verdict]
    return [f"{first} If it changes nonetheless:", *lines]


def arm_lines(claim: said.Arms, words: Words) -> list[str]:
    names, found = words.fit.labels.groups or ("0", "1"), own_changes(words.fit)
    if len(found.steady) == 2:
        return [steady_arms(words) or "", "If both change nonetheless:", *_both_change(words, *names)]
    if found.late_ratio is None:
        return _both_change(words, *names)
    arm, ratio = 1 - found.steady[0], np.quantile(found.late_ratio, [0.5, 0.025, 0.975])
    return [
        f"Both arms start at a hazard of {words.rate('rate[0]')}.",
        steady_arms(words) or "",
        f"In arm {names[arm]} the hazard changes at {words.time(f'tau[{arm}]')}; the evidence for that is"
        f" {strength(found.log_factors[arm])} (Bayes factor {bayes_factor(found.log_factors[arm])}).",
        f"After that the hazard ratio of {names[1]} against {names[0]} is {words.spread(*ratio)}.",
    ]


def steady_arms(words: Words) -> str | None:
    names, found = words.fit.labels.groups or ("0", "1"), own_changes(words.fit)
    factors = " and ".join(bayes_factor(-found.log_factors[arm]) for arm in found.steady)
    if not found.steady:
        return None
    who = f"Arm {names[found.steady[0]]} shows no change" if len(found.steady) == 1 else "Neither arm shows a change"
    return words.reword(
        f"{who} of its own (Bayes factor {factors} for none), though this model gives each arm one. For when the"
        " hazard ratio changes, use `ChangingEffect`."
    )


def _both_change(words: Words, first: str, second: str) -> list[str]:
    lines = [
        f"Both arms start at a hazard of {words.rate('rate[0]')}.",
        f"In arm {first} it changes at {words.time('tau[0]')}, by a factor of {words.value('ratio')}.",
        f"In arm {second} it changes at {words.time('tau[1]')}, to "
        f"{words.spread(*np.exp(words.points['effect']))} times the late hazard of arm {first}.",
    ]
    if "prob_effect_negative" in words.fit.extras:
        share = percent(words.fit.extras["prob_effect_negative"])
        lines.append(f"The probability that arm {second} has the lower late hazard (effect < 0) is {share}.")
    return lines
