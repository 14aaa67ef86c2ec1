"""What is said of a hazard in segments: when it changes, and by how much."""

import numpy as np
import pandas as pd

from ...models import _findings as claims
from ...results.answers._figures import characteristic_life
from ...results.answers._ratios import rate_ratio
from .._words import Words, percent
from ._lead import Finding, listed

_MANY = 3  # changes, which get a table
_NUMBERS = ("no change", "one change", "two changes")


def segments_finding(claim: claims.Segments, words: Words) -> Finding:
    noun = words.noun.replace("hazard", "Weibull rate") if claim.weibull else words.noun
    rate = words.value if claim.weibull else words.rate
    changes = words.fit.changes
    moves = [f"{_verb(words, change)} at {words.time(f'tau[{change}]')}" for change in range(changes)]
    rates = [rate(f"rate[{segment}]") for segment in range(changes + 1)]
    factors = [_factor(claim, words, change) for change in range(changes)]
    if changes == 0:
        when = "at every age, on average over all units" if words.has_other_clocks else "throughout"
        finding = Finding([f"The {noun} is {rates[0]} {when}."])
    elif changes == 1:
        size = f"It goes from {rates[0]} to {rates[1]}" + f"; the later rate is {factors[0]}" * bool(factors[0])
        finding = Finding([f"The {noun} {moves[0]}.", f"{size}."])
    elif changes < _MANY:
        finding = Finding(
            [f"The {noun} {listed(moves)}.", f"It goes from {rates[0]} to {rates[1]}, and then to {rates[2]}."],
            [
                f"At the {ordinal} change the later rate is {factor}."
                for ordinal, factor in zip(("first", "second"), factors, strict=True)
                if factor
            ],
        )
    else:
        first, last = (words.when(words.points[f"tau[{change}]"][0]) for change in (0, changes - 1))
        largest = _largest_change(words)
        finding = Finding(
            [
                f"The first change of the {noun} is at {first} and the last at {last}.",
                f"In the largest of the {changes} changes it {moves[largest]}, from {rates[largest]} to"
                f" {rates[largest + 1]}.",
            ],
            [f"The table gives the {noun} between {changes} changes."],
        )
    if not claim.weibull:
        return finding
    shape = f"The shape is {words.value('shape')}; the hazard is rate * shape * t^(shape - 1)."
    if not changes and words.fit.lifetimes and (life := characteristic_life(words.fit)) is not None:
        shape = (
            f"{shape[:-1]}, and the characteristic life {words.dated(life[0], life[1], life[2], level_named=False)}."
        )
    return finding.then(Finding([], [shape]) if changes else Finding([shape]))


def _verb(words: Words, change: int) -> str:
    ratio = rate_ratio(words.fit, change)
    if ratio is not None and 0.1 < ratio.prob_fall < 0.9:
        return "changes"
    return "falls" if words.points[f"rate[{change + 1}]"][0] < words.points[f"rate[{change}]"][0] else "rises"


def _factor(claim: claims.Segments, words: Words, change: int) -> str:
    """The later rate over the earlier one, as the end of a sentence; nothing for a point estimate."""
    ratio = rate_ratio(words.fit, change)
    if ratio is None or words.fit.estimate is not None:
        return ""
    chance = "" if change in claim.ordered else f", and the probability of a fall is {percent(ratio.prob_fall)}"
    return f"{words.spread(*ratio.quantiles)} times the earlier one{chance}"


def _largest_change(words: Words) -> int:
    rates = [words.points[f"rate[{segment}]"][0] for segment in range(words.fit.changes + 1)]
    return int(np.argmax(np.abs(np.diff(np.log(np.maximum(rates, 1e-300))))))


def likeliest_count(words: Words) -> str:
    """The condition under which the segments are described, where their number has a posterior; else nothing."""
    count = words.fit.reported.count
    if count is None:
        return ""
    number = int(count.posterior.argmax())
    changes = _NUMBERS[number] if number < len(_NUMBERS) else f"{number} changes"
    return f"there {'are' if number > 1 else 'is'} {changes} (probability {percent(count.posterior.max())})"


def count_finding(claim: claims.ChangeCount, words: Words) -> Finding:
    assert words.fit.reported.count is not None
    shares, _, wider, narrower = words.fit.reported.count
    by_count = "; ".join(
        f"{count or 'none'}, {percent(share)}" for count, share in enumerate(shares) if share >= 0.01 or count == 0
    )
    return Finding(
        [],
        [
            f"How many changes, with each probability: {by_count}. Curves average over that number.",
            f"With the rate prior's scale 10 times larger the most probable number is {wider.argmax()}"
            f" and no change has {percent(wider[0])}; 10 times smaller, {narrower.argmax()} and"
            f" {percent(narrower[0])}.",
        ],
    )


def change_table(words: Words) -> pd.DataFrame | None:
    """The times and the rates of many changes, in place of sentences."""
    changes = words.fit.changes
    if changes < _MANY or words.fit.claim(claims.Segments) is None:
        return None
    starts = ["the start", *(words.time(f"tau[{change}]", level_named=False) for change in range(changes))]
    name = "Weibull rate" if words.fit.is_weibull else words.noun.capitalize() + words.per_unit
    rates = [words.value(f"rate[{segment}]") for segment in range(changes + 1)]
    return pd.DataFrame({f"From ({words.interval})": starts, f"{name} ({words.interval})": rates})
