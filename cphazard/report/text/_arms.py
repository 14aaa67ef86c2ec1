"""What is said of two arms."""

import numpy as np

from ...models import _findings as claims
from ...results.evidence._arms import own_changes
from .._words import Words, bayes_factor, percent, strength
from ._lead import Finding


def arms_finding(claim: claims.Arms, words: Words) -> Finding:
    names = words.fit.labels.arms
    found = own_changes(words.fit)
    start = Finding([], [f"Both arms start at a hazard of {words.rate('rate[0]')}."])
    both = _both_change(words, *names).then(start)
    if len(found.steady) == 2:
        return Finding([_steady_arms(words)], [_remedy(words)]).then(both.supposing("If both change nonetheless"))
    if found.late_ratio is None:
        return both
    arm = 1 - found.steady[0]
    ratio = np.quantile(found.late_ratio, words.fit.shares)
    return Finding(
        [
            f"In arm {names[arm]} the hazard changes at {words.time(f'tau[{arm}]')}.",
            f"After that the hazard ratio of {names[1]} against {names[0]} is {words.spread(*ratio)}.",
        ],
        [
            f"The evidence for a change in arm {names[arm]} is {strength(found.log_factors[arm])} (Bayes factor"
            f" {bayes_factor(found.log_factors[arm])}).",
            f"{_steady_arms(words)} {_remedy(words)}",
        ],
    ).then(start)


def _steady_arms(words: Words) -> str:
    names = words.fit.labels.arms
    found = own_changes(words.fit)
    factors = " and ".join(bayes_factor(-found.log_factors[arm]) for arm in found.steady)
    who = f"Arm {names[found.steady[0]]} shows no change" if len(found.steady) == 1 else "Neither arm shows a change"
    return f"{who} of its own (Bayes factor {factors} for none), though this model gives each arm one."


def _remedy(words: Words) -> str:
    return words.reword("For when the hazard ratio changes, use `ChangingEffect`.")


def _both_change(words: Words, first: str, second: str) -> Finding:
    lead = [
        f"In arm {first} the hazard changes at {words.time('tau[0]')}, by a factor of {words.value('ratio')}.",
        f"In arm {second} it changes at {words.time('tau[1]')}, to "
        f"{words.spread(*np.exp(words.points['effect']))} times the late hazard of arm {first}.",
    ]
    if words.fit.estimate is not None:
        return Finding(lead)
    share = percent(words.fit.extras["prob_effect_negative"])
    return Finding(lead, [f"The probability that arm {second} has the lower late hazard (effect < 0) is {share}."])
