"""What an analysis says of an effect: whether there is one, from when, until when, and what it gains."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...data._warnings import Code, Doubt
from ...models._findings import Excess
from ...results._posterior import Posterior
from ...results.effects import _kinds as kinds
from ...results.effects._size import Stretch, clear_stretches, common_horizon, difference_draws, has_gain, log_ratios
from ...results.effects._variable import Comparison, comparisons, is_arm, plain_name
from .._labels import more_of, row_label
from .._words import Words, number, percent
from ._lead import Finding, listed, supposed

_CANDIDATE_OF = {
    "delayed": kinds.DELAYED,
    "waning": kinds.WANING,
    "crossing": kinds.TWO_RATIOS,
    "stepped": kinds.TWO_RATIOS,
    "smooth": kinds.SMOOTH,
}
_PREDICATES = {
    "none": "no effect",
    "proportional": "a proportional effect",
    "delayed": "a delayed effect",
    "waning": "a waning effect",
    "crossing": "hazards that cross",
    "stepped": "a step in its size",
    "smooth": "a smooth change",
}
_CONDITIONS = {
    "delayed": "If it is delayed",
    "waning": "If it wanes",
    "crossing": "If the hazards cross",
    "stepped": "If it takes one step",
    "smooth": "If it changes smoothly",
}


def is_weighed(fit: Posterior) -> bool:
    return bool(kinds.of_effect(fit.members))


def leads(fit: Posterior) -> bool:
    """Whether the effect comes before the baseline: that of arms, one that was asked about, and one that changes."""
    if not is_weighed(fit):
        return False
    is_the_question = fit.settings.get("effect_was_named") or is_arm(fit, fit.settings["effect_of"])
    return bool(is_the_question) or kinds.prob_changing(fit.members) > kinds.DOUBTFUL


def with_effect(words: Words, of_baseline: Finding) -> Finding:
    """The finding on the effect, before or after that on the baseline."""
    fit = words.fit
    if not is_weighed(fit):
        return of_baseline.then(Finding([], _why_not_weighed(words)))
    said = _effect_finding(words)
    if leads(fit):
        return Finding(said.lead, [*said.rest, *of_baseline.lines])
    return of_baseline.then(Finding([], [said.lead[0]]))


def _why_not_weighed(words: Words) -> list[str]:
    if (found := words.fit.settings.get("effect_not_weighed")) is None:
        return []
    name = plain_name(found["name"])
    line = (
        f"The effect of {name} is taken as proportional. By a first look at the rows alone, it changes over time with"
        f" probability {percent(found['prob_changes'])}."
    )
    remedy = f" To weigh its kinds under the whole model, which takes minutes, give `effect_of={name!r}`."
    return [words.reword(line + remedy * (not found["refusal"]))]


def not_proportional_warnings(words: Words) -> Iterator[Doubt]:
    found = words.fit.settings.get("effect_not_weighed")
    if words.fit.members and found is not None and found["prob_changes"] >= kinds.FAVOURED:
        remedy = " A stratum can be given as one of the `covariates`." * bool(words.fit.labels.strata)
        yield Doubt(
            Code.NOT_PROPORTIONAL,
            f"The effect of {plain_name(found['name'])} seems to change over time (probability"
            f" {percent(found['prob_changes'])}), yet is taken as proportional, so contrasts and the baseline may be"
            f" wrong. {found['refusal']}{remedy}",
        )


def _effect_finding(words: Words) -> Finding:
    fit = words.fit
    verdict = kinds.effect_verdict(fit.members)
    probability = kinds.probabilities(fit.members)
    each = comparisons(fit)
    likeliest = max(kinds.CHANGING, key=probability.__getitem__)
    is_likely_to_change = kinds.prob_changing(fit.members) > kinds.DOUBTFUL
    averages = [_average_ratio(words, comparison, is_likely_to_change) for comparison in each]
    courses = [
        line
        for comparison in each * is_likely_to_change
        for line in _course(words, comparison, likeliest, probability[likeliest] >= kinds.SURE)
    ]
    sizes, others = (courses, averages) if verdict == "changes" and courses else (averages, courses)
    gains = [line for comparison in each for line in _gain(words, comparison)]
    stretches = [line for comparison in each * is_likely_to_change for line in _stretches(words, comparison)]
    ranked = sorted(probability.items(), key=lambda pair: -pair[1])
    shares = "; ".join(f"{_PREDICATES[kind]}, {percent(share)}" for kind, share in ranked if share >= 0.01)
    return Finding(
        [_verdict_sentence(words, verdict, likeliest), sizes[0], *gains[:1]],
        [*sizes[1:], *gains[1:], *stretches, *others, f"The kinds of effect have the probabilities: {shares}."],
    )


def _verdict_sentence(words: Words, verdict: str, likeliest: str) -> str:
    members = words.fit.members
    name = plain_name(words.fit.settings["effect_of"])
    noun = words.plain_noun
    effect = percent(kinds.prob_effect(members))
    changing = percent(kinds.prob_changing(members))
    share = kinds.probabilities(members)[likeliest]
    kind = f"most likely as {_PREDICATES[likeliest]} ({percent(share)})" if share > 0.5 else "but how is not settled"
    has_effect = f"There is an effect of {name} on the {noun} (probability {effect})"
    return {
        "none": f"The data show no effect of {name} on the {noun} (probability of one: {effect}).",
        "unclear": f"The data cannot tell whether {name} affects the {noun} (probability {effect}).",
        "proportional": f"{has_effect}, and the data show no change in it over time (probability of one: {changing}).",
        "effect": f"{has_effect}, but the data cannot tell whether it changes over time (probability {changing}).",
        "changes": f"The effect of {name} on the {noun} changes over time (probability {changing}), {kind}.",
    }[verdict]


def compared(comparison: Comparison) -> str:
    """Such as "new against control"."""
    if comparison.levels is None:
        return more_of(comparison.variable, comparison.step)
    return " against ".join(_level(comparison, level) for level in comparison.levels)


def _level(comparison: Comparison, level: str) -> str:
    return level if any(map(str.isalpha, level)) and len(level) > 1 else f"{comparison.variable} {level}"


def _ratio_of(words: Words, comparison: Comparison) -> str:
    link = "for" if comparison.levels is None else "of"
    return f"{'excess ' * (words.fit.claim(Excess) is not None)}hazard ratio {link} {compared(comparison)}"


def _spread(words: Words, log_ratio: np.ndarray) -> str:
    return words.spread(*np.exp(np.quantile(log_ratio, words.fit.shares)))


def _average_ratio(words: Words, comparison: Comparison, may_change: bool) -> str:
    sentence = f"{_ratio_of(words, comparison)} is {_spread(words, log_ratios(words.fit, comparison)[:, 0])}."
    return f"Averaged over the events, the {sentence}" if may_change else f"The {sentence}"


def _course(words: Words, comparison: Comparison, kind: str, is_sure: bool) -> list[str]:
    """The ratios and their time under one kind of change."""
    fit = kinds.of_effect(words.fit.members)[_CANDIDATE_OF[kind].name].fit
    if fit is None:
        return []
    is_own = kinds.crosses(fit) == (kind == "crossing") if kind in ("crossing", "stepped") else np.ones(fit.size, bool)
    by_term = log_ratios(fit, comparison)[is_own]
    first = _spread(words, by_term[:, 0])
    last = _spread(words, by_term[:, -1])
    opening = f"The {_ratio_of(words, comparison)}"
    if kind == "smooth":
        sentence = f"{opening} moves from {first} at the start to {last} at the end."
    else:
        when = words.dated(*np.quantile(fit.flat["tau"][is_own, 0], words.fit.shares))
        sentence = f"{opening} is {'1' if kind == 'delayed' else first} until {when}, and"
        sentence += f" {'1' if kind == 'waning' else last} from then on."
    return [sentence] if is_sure else supposed(_CONDITIONS[kind], [sentence])


def _stretches(words: Words, comparison: Comparison) -> list[str]:
    def said(stretch: Stretch) -> str:
        start = "" if stretch.is_first else f" from {words.when(stretch.start)}"
        stop = " on" if stretch.is_last else f" until {words.when(stretch.stop)}"
        when = " throughout" if stretch.is_first and stretch.is_last else start + stop
        return f"clearly {'under' if stretch.is_lower else 'over'} 1{when}"

    stretches = clear_stretches(words.fit, comparison)
    found = listed(list(map(said, stretches))) if stretches else "at no time clearly different from 1"
    return [f"Over all the kinds of effect, the {_ratio_of(words, comparison)} is {found}."]


def _gain(words: Words, comparison: Comparison) -> list[str]:
    fit = words.fit
    if not has_gain(fit):
        return []
    horizon = common_horizon(fit)
    gain = np.quantile(difference_draws(fit, comparison, "rmst", np.array([horizon])), fit.shares)
    unit = f" {fit.labels.unit}" if fit.labels.unit else ""
    has_others = len({name.split("[")[0] for name in fit.labels.described}) > 1
    whom = f", where the latter has {row_label(fit.labels, comparison.second)}" * has_others
    return [
        f"Up to {words.when(horizon)}, the gain in mean survival for {compared(comparison)} is"
        f" {number(gain[0])}{unit} ({words.interval} {number(gain[1])} to {number(gain[2])}){whom}."
    ]


def effect_cells(words: Words) -> pd.DataFrame | None:
    """The table of the kinds of effect, for a reader."""
    if not is_weighed(words.fit):
        return None
    table = kinds.effect_table(words.fit.members)
    return pd.DataFrame(
        {
            "Kind of effect": table.index,
            "probability": list(map(percent, table["probability"])),
            "log evidence": [f"{value:.2f}" for value in table["log_evidence"]],
        }
    )
