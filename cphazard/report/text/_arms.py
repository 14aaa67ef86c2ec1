"""What is said of two arms."""

import numpy as np

from ...models import _findings as claims
from ...results.evidence._arms import own_changes
from .._words import Words, bayes_factor, percent, strength


def arm_lines(claim: claims.Arms, words: Words) -> list[str]:
    names = words.fit.labels.arms
    found = own_changes(words.fit)
    if len(found.steady) == 2:
        return [steady_arms(words) or "", "If both change nonetheless:", *_both_change(words, *names)]
    if found.late_ratio is None:
        return _both_change(words, *names)
    arm = 1 - found.steady[0]
    ratio = np.quantile(found.late_ratio, [0.5, 0.025, 0.975])
    return [
        f"Both arms start at a hazard of {words.rate('rate[0]')}.",
        steady_arms(words) or "",
        f"In arm {names[arm]} the hazard changes at {words.time(f'tau[{arm}]')}; the evidence for that is"
        f" {strength(found.log_factors[arm])} (Bayes factor {bayes_factor(found.log_factors[arm])}).",
        f"After that the hazard ratio of {names[1]} against {names[0]} is {words.spread(*ratio)}.",
    ]


def steady_arms(words: Words) -> str | None:
    names = words.fit.labels.arms
    found = own_changes(words.fit)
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
    if words.fit.estimate is None:
        share = percent(words.fit.extras["prob_effect_negative"])
        lines.append(f"The probability that arm {second} has the lower late hazard (effect < 0) is {share}.")
    return lines
