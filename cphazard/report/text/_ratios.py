"""Hazard ratios in words, each with the step and the subgroup that it is for."""

from typing import Any

import numpy as np
import pandas as pd

from ...results.answers._ratios import Curved, Interaction, Ratio, ratios
from ...results.checks._separation import separation
from ...results.effects._variable import plain_name
from ...results.evidence._arms import arms_without_events
from ...results.evidence._effects import changing
from .._labels import more_of, segment_label, spelled, value_text
from .._words import Words, number
from ._lead import Finding
from ._weighed_effect import leads

_MOST_NAMED = 8
_MANY = 4  # sentences, which give way to a table


def ratio_finding(words: Words, with_table: bool) -> Finding:
    """The hazard ratios that the effect model's own finding does not give. One alone can be part of the lead."""
    runs = [run for run in _runs(words) if not _is_the_effect(words, run)]
    if with_table and ratio_table(words) is not None:
        return Finding([], [_sentence(words, run) for run in runs if not _is_plain(run[0])])
    lines = [_sentence(words, run) for run in runs]
    is_alone = len(runs) == 1 and isinstance(runs[0][0], Ratio) and not leads(words.fit)
    return Finding(lines) if is_alone else Finding([], lines)


def changing_ratio_lines(words: Words) -> list[str]:
    """The sentence on the size of an effect that changes, if one says it all."""
    return [_sentence(words, run) for run in _runs(words) if _is_the_effect(words, run)]


def ratio_table(words: Words) -> pd.DataFrame | None:
    """The hazard ratios that hold for all units as a table, where they would take many sentences."""
    runs = [run for run in _runs(words) if not _is_the_effect(words, run) and _is_plain(run[0])]
    if len(runs) < _MANY or words.fit.speed_places:
        return None
    rows = [
        (_capital(_subject(ratio)) + _when(words, ratio.segment), _factor(ratio.log_ratio))
        for run in runs
        for ratio in run
    ]
    return pd.DataFrame(rows, columns=["Effect of", f"Hazard ratio ({words.interval})"])


def _speeds_clock(words: Words, ratio: Ratio) -> bool:
    speeding = (words.fit.labels.covariates[place] for place in words.fit.speed_places)
    return any(ratio.variable == name or f"{ratio.variable}[" in name for name in speeding)


def _is_plain(found: Any) -> bool:
    return isinstance(found, Ratio) and not found.subgroup


def _runs(words: Words) -> list[list[Any]]:
    """The ratios, with those together that differ only in their segment."""
    runs: dict[str, list[Any]] = {}
    for found in ratios(words.fit):
        runs.setdefault(found.variable if isinstance(found, Curved) else _compared(found), []).append(found)
    return list(runs.values())


def _is_the_effect(words: Words, run: list[Any]) -> bool:
    """Whether an analysis leads with these ratios; or they are the only ones that change, in a model about them."""
    if leads(words.fit):
        return getattr(run[0], "variable", None) == plain_name(words.fit.settings["effect_of"])
    return len(run) > 1 and changing(words.fit) is not None and sum(len(other) > 1 for other in _runs(words)) == 1


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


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


def _subject(ratio: Ratio | Interaction) -> str:
    if isinstance(ratio, Interaction):
        terms = (
            more_of(term.variable, ratio.steps[term.variable]) if term.level is None else " ".join(map(str, term))
            for term in ratio.terms
        )
        return f"the interaction of {' and '.join(terms)}"
    if ratio.is_category:
        return f"{_value(ratio.after)} against {_value(ratio.before)} ({ratio.variable})"
    return more_of(ratio.variable, float(ratio.after))


def _among(ratio: Ratio | Interaction) -> str:
    """The subgroup that a ratio is for, if it is not for all."""
    subgroup = ratio.subgroup if isinstance(ratio, Ratio) else {}
    return ", ".join(f"{name} {_value(value)}" for name, value in subgroup.items())


def _compared(ratio: Ratio | Interaction) -> str:
    return ", for ".join(filter(None, [_subject(ratio), _among(ratio)]))


def _sentence(words: Words, run: list[Any]) -> str:
    """One sentence for a ratio in all its segments."""
    first = run[0]
    if isinstance(first, Curved):
        return words.reword(
            f"No single hazard ratio describes {first.variable}, which enters through several terms. Compare two of"
            " its values with `contrast`."
        )
    subject = _subject(first) + _when(words, first.segment)
    if isinstance(first, Ratio) and _speeds_clock(words, first):
        opening = (
            f"the ratio of the speeds of ageing of {subject} is"
            if first.is_category
            else f"{subject} multiplies the speed of ageing by"
        )
    elif isinstance(first, Interaction):
        opening = f"{subject}, a ratio of hazard ratios, is"
    else:
        opening = f"the hazard ratio of {subject} is" if first.is_category else f"{subject} multiplies the hazard by"
    link = "by" if opening.endswith(" by") else "it is"
    later = "".join(f", and{_when(words, ratio.segment)} {link} {_factor(ratio.log_ratio)}" for ratio in run[1:])
    among = f"for {_among(first)}, " if _among(first) else ""
    return _capital(f"{among}{opening} {_factor(first.log_ratio)}{later}.")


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
