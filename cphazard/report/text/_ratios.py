"""Hazard ratios in words, each with the step and the subgroup that it is for."""

import numpy as np

from ...results.answers._ratios import Curved, Interaction, Ratio, ratios
from ...results.checks._separation import separation
from ...results.evidence._arms import arms_without_events
from .._labels import more_of, segment_label, spelled, value_text
from .._words import Words, number

_MOST_NAMED = 8


def ratio_lines(words: Words) -> list[str]:
    lines = []
    for found in ratios(words.fit):
        if isinstance(found, Curved):
            line = words.reword(
                f"No single hazard ratio describes {found.variable}, which enters through several terms. Compare two of"
                " its values with `contrast`."
            )
        else:
            line = _ratio_line(words, found) if isinstance(found, Ratio) else _interaction_line(words, found)
        lines.append(line[0].upper() + line[1:])
    return lines


def _factor(log_ratio: tuple[float, float, float]) -> str:
    """A ratio and its interval, with enough digits to tell them from each other and from 1."""
    if not any(log_ratio):
        return "1, as the model assumes"
    for digits in range(3, 8):
        shown = [
            f"10^{value / np.log(10):.0f}" if abs(value) > 700 else number(np.exp(value), digits) for value in log_ratio
        ]
        if len(set(shown)) == len(shown) and "1" not in shown[1:]:
            break
    return "{} ({} to {})".format(*shown)


def _value(value: str | float) -> str:
    return value if isinstance(value, str) else value_text(value)


def _when(words: Words, segment: int | None) -> str:
    return "" if segment is None else f" {segment_label(words.fit, segment)}"


def _ratio_line(words: Words, ratio: Ratio) -> str:
    among = ", ".join(f"{name} {_value(value)}" for name, value in ratio.subgroup.items())
    opening = f"for {among}, " if among else ""
    when = _when(words, ratio.segment)
    if ratio.is_category:
        compared = f"{_value(ratio.after)} against {_value(ratio.before)} ({ratio.variable})"
        return f"{opening}the hazard ratio of {compared}{when} is {_factor(ratio.log_ratio)}."
    step = more_of(ratio.variable, float(ratio.after))
    return f"{opening}{step}{when} multiplies the hazard by {_factor(ratio.log_ratio)}."


def _interaction_line(words: Words, interaction: Interaction) -> str:
    terms = " and ".join(
        more_of(term.variable, interaction.steps[term.variable]) if term.level is None else " ".join(map(str, term))
        for term in interaction.terms
    )
    when = _when(words, interaction.segment)
    return f"The interaction of {terms}{when}, a ratio of hazard ratios, is {_factor(interaction.log_ratio)}."


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def separation_warnings(words: Words) -> list[str]:
    found = separation(words.fit)
    warnings = []
    if levels := [level for level in found.levels if level not in arms_without_events(words.fit)]:
        warnings.append(
            f"There are no events for {_listed(levels)} (separation), so the data only bound the hazard there from"
            " above, and the size of the effect is not estimated. Report the bound, or merge those levels with others."
        )
    causes = [
        f"every event befell the unit with the {side} {spelled(column)} among those at risk"
        for column, side in found.ordering[:_MOST_NAMED]
    ]
    if found.combination:
        causes.append(f"a combination of {_listed(list(map(spelled, found.combination)))} marks a group with no events")
    warnings += [
        f"The covariates show separation: {cause}. The data bound that effect on one side only, and its size comes from"
        " the prior and the form of the model. Check that the covariate is no consequence of the outcome, and give a"
        " `coef_prior` that you trust."
        for cause in causes
    ]
    return warnings
