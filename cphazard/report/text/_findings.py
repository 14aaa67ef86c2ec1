"""What a fit says, in plain sentences."""

from functools import singledispatch

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...data._warnings import Code
from ...inference._evidence import limits
from ...models import _findings as claims
from ...results.answers._ratios import rate_ratio
from ...results.evidence._effects import changing
from ...results.evidence._marginal_likelihood import change_evidence
from .._words import Words, error_range, number, percent, sure_strength, weighed
from ._analysis import analysis_lines, course_lines
from ._arms import arm_lines
from ._effect import effect_lines, free_date_lines, judged_effect
from ._ratios import ratio_lines
from ._shape import flat_level_lines, shape_lines, turning_lines

_MANY = 3


def finding_lines(words: Words, quick: bool = False) -> list[str]:
    """The finding in sentences. ``quick`` leaves out the evidence where it would need more sampling."""
    lines = _lines(words, quick)
    if words.reference:
        lines.append(f"Hazards and curves are those for {words.reference}, unless other rows are named.")
    if Code.MISFIT in words.warning_codes:
        lines.insert(0, "The model misses the data (see the warning), so do not rely on what follows.")
    return lines


def _lines(words: Words, quick: bool) -> list[str]:
    fit = words.fit
    extras = words.fit.extras
    with np.errstate(over="ignore"):
        lines = assumption_lines(words)
        lines += [line for claim in fit.findings.claims for line in _claim(claim, words)]
        lines += [
            f"The probability that tau[{change}] lies past the last observation is {percent(share)}."
            for change, share in enumerate(extras.get("prob_tau_past_last", []))
        ]
        lines += ratio_lines(words)
    if (test := fit.reported.ratio_test) is not None:
        return [
            *lines,
            (
                f"Against no change the likelihood ratio statistic is {number(test.statistic)}, with"
                f" bootstrap p = {test.p_value:.3g}. AIC is {test.aic:.1f}, and"
                f" {test.aic_no_change:.1f} with no change."
            ),
        ]
    testable = fit.parts.without_change is not None or fit.reported.count is not None
    if not testable or fit.method == "mle" or (quick and fit.log_evidence is None):
        return lines
    if not fit.parts.proper:
        return [*lines, "Under an improper prior there is no measure of the evidence for a change; use a proper one."]
    if (effect := changing(fit)) is not None:
        return [*judged_effect(effect, words, lines), *free_date_lines(words)]
    try:
        found = change_evidence(fit)
    except InputError as refusal:
        return [*lines, f"The evidence for a change was not measured. {words.reword(str(refusal))}"]
    low, high = limits(found.value, found.error)
    if low < 0 < high:
        doubt = f"Whether the data favour a change is not known: {error_range(found, 'for one')}"
        return [words.reword(doubt), "If there is a change:", *lines]
    word = sure_strength(found)
    factor = weighed(found)
    if found.value >= 0:
        return [*lines, f"The evidence for a change is {word}: the Bayes factor against no change is {factor}."]
    doubt = f"The data favour no change ({word} evidence: Bayes factor {factor}). If there is a change nonetheless:"
    return [doubt, *lines]


def assumption_lines(words: Words) -> list[str]:
    """What the model takes for granted about the kind of change, so that it is not read as a finding."""
    fit = words.fit
    kinds = {type(claim) for claim in fit.findings.claims}
    if claims.Effect in kinds and fit.changes:
        return ["This model assumes that the effect changes at once, and would give a time for a gradual change too."]
    if not kinds & {claims.Segments, claims.FamilyChange, claims.Arms}:
        return []
    if fit.changes:
        line = (
            "This model assumes that any change is a jump, and would find one in a gradual change too; `analyse` tells"
            " the two apart."
        )
    elif claims.ChangeCount in kinds:
        return []
    else:
        line = "This model assumes that there is no change point; `analyse` tests that."
    return [words.reword(line)]


@singledispatch
def _claim(claim: object, words: Words) -> list[str]:
    """The sentences for one claim of the model. Each kind of claim registers its own."""
    raise TypeError(f"There are no words for {claim!r}.")


@_claim.register
def _segments(claim: claims.Segments, words: Words) -> list[str]:
    noun = "Weibull rate" if claim.weibull else words.noun
    rate = words.value if claim.weibull else words.rate
    changes = words.fit.changes
    lines = []
    if changes == 0:
        lines.append(f"The {noun} is {rate('rate[0]')} throughout.")
    if changes >= _MANY:
        lines.append(f"The table gives the {noun} between {changes} changes.")
    for change in range(changes if changes < _MANY else 0):
        before = f"rate[{change}]"
        after = f"rate[{change + 1}]"
        ratio = rate_ratio(words.fit, change)
        if ratio is not None and 0.1 < ratio.prob_fall < 0.9:
            verb = "changes"
        else:
            verb = "falls" if words.points[after][0] < words.points[before][0] else "rises"
        lines.append(f"The {noun} {verb} at {words.time(f'tau[{change}]')}.")
        lines.append(f"It goes from {rate(before)} to {rate(after)}.")
        if ratio is not None and words.fit.estimate is None:
            chance = "" if change in claim.ordered else f"; the probability of a fall is {percent(ratio.prob_fall)}"
            lines.append(f"The later rate is {words.spread(*ratio.quantiles)} times the earlier one{chance}.")
    if claim.weibull:
        lines.append(f"The shape is {words.value('shape')}; the hazard is rate * shape * t^(shape - 1).")
    return lines


def change_table(words: Words) -> pd.DataFrame | None:
    """The times and the rates of many changes, in place of sentences."""
    changes = words.fit.changes
    if changes < _MANY or words.fit.claim(claims.Segments) is None:
        return None
    starts = ["the start", *(words.time(f"tau[{change}]", level_named=False) for change in range(changes))]
    name = "Weibull rate" if words.fit.is_weibull else words.noun.capitalize() + words.per_unit
    rates = [words.value(f"rate[{segment}]") for segment in range(changes + 1)]
    return pd.DataFrame({"From (95% interval)": starts, f"{name} (95% interval)": rates})


def _details(words: Words) -> list[str]:
    """What a candidate says of its segments."""
    lines = _segments(claims.Segments(weibull=words.fit.is_weibull), words)
    count = words.fit.reported.count
    if count is None:
        return lines
    likeliest = f"{count.posterior.argmax()} ({percent(count.posterior.max())})"
    return [f"The most probable number of changes is {likeliest}. Given that number:", *lines]


@_claim.register
def _change_count(claim: claims.ChangeCount, words: Words) -> list[str]:
    assert words.fit.reported.count is not None
    shares, _, wider, narrower = words.fit.reported.count
    listed = "; ".join(
        f"{count or 'none'}, {percent(share)}" for count, share in enumerate(shares) if share >= 0.01 or count == 0
    )
    return [
        f"How many changes, with each probability: {listed}.",
        (
            f"With the rate prior's scale 10 times larger the most probable number is {wider.argmax()}"
            f" and no change has {percent(wider[0])}; 10 times smaller, {narrower.argmax()} and"
            f" {percent(narrower[0])}."
        ),
        f"Curves average over the number of changes. Given the most probable number, {shares.argmax()}:",
    ]


@_claim.register
def _family_change(claim: claims.FamilyChange, words: Words) -> list[str]:
    return [f"The hazard changes from the {claim.before} family to the {claim.after} family at {words.time('tau[0]')}."]


@_claim.register
def _values(claim: claims.Values, words: Words) -> list[str]:
    lines = [f"{name} is {words.time(name) if name.startswith('tau[') else words.value(name)}." for name in claim.names]
    return lines if claim.family is None else [f"If the {claim.family} model holds:", *lines]


_claim.register(claims.Arms, arm_lines)
_claim.register(claims.Effect, effect_lines)
_claim.register(claims.TurningPoint, turning_lines)
_claim.register(claims.Curve, lambda claim, words: course_lines(words))
_claim.register(claims.Averaged, lambda claim, words: analysis_lines(words, _details))
_claim.register(claims.Shape, shape_lines)
_claim.register(claims.FlatLevel, flat_level_lines)
