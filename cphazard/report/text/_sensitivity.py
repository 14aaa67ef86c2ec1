"""Whether a finding holds under wider and narrower priors."""

from collections.abc import Iterator

import pandas as pd

from ...data._warnings import Code, Doubt
from ...results.effects._sensitivity import sensitivity_table, turned
from .._answers import Questions, Section
from .._words import Words, percent
from ._causes import about, each_cause

_SAID = {
    "effect_verdict": {
        "none": "no effect",
        "unclear": "cannot tell",
        "proportional": "a steady effect",
        "effect": "an effect",
        "changes": "a changing effect",
    },
    "verdict": {
        "constant": "no change",
        "unclear": "cannot tell",
        "changes": "a change",
        "abrupt": "an abrupt change",
        "gradual": "a gradual change",
    },
}
_SUBJECTS = {"effect_verdict": "effect", "verdict": "baseline"}
_HOLDS = "The finding holds under priors that are half as wide, and under priors that are twice as wide."


def _differences(words: Words) -> str:
    found = words.fit.settings["sensitivity"]

    def said(priors: str, name: str) -> str:
        return f"'{_SAID[name].get(found[priors].get(name), 'not weighed')}'"

    each = (
        f"under {priors} priors the verdict on the {_SUBJECTS[name]} is {said(priors, name)}, and not"
        f" {said('default', name)}"
        for priors, name in turned(words.fit)
    )
    return f"The finding depends on the priors: {'; '.join(each)}."


def sensitivity_warnings(words: Words) -> Iterator[Doubt]:
    if turned(words.fit):
        remedy = "Report the probabilities under all three, since the data alone do not settle it."
        yield Doubt(Code.PRIOR_SENSITIVE, f"{_differences(words)} {remedy}")


def sensitivity_sections(words: Words, asked: Questions) -> Iterator[Section]:
    for cause, own in each_cause(words):
        for section in sensitivity_sections(own, asked):
            yield section._replace(title=about(cause, section.title), table=section.table.assign(cause=cause))
    if words.fit.causes or not words.fit.members or (table := sensitivity_table(words.fit)).empty:
        return
    cells = {"Priors": list(table.index)}
    if "effect_verdict" in table:
        cells["Effect"] = list(table["effect_verdict"].map(_SAID["effect_verdict"]).fillna("-"))
        cells["Exists"] = list(map(percent, table["prob_effect"]))
        cells["Changes"] = list(map(percent, table["prob_effect_changes"]))
    if "gain" in table:
        cells["Gain (95% interval)"] = [words.spread(*row) for row in table.filter(like="gain").to_numpy()]
    cells["Baseline"] = [
        f"{_SAID['verdict'][verdict]} ({percent(change)})"
        for verdict, change in zip(table["verdict"], table["prob_change"], strict=True)
    ]
    meaning = _differences(words) if turned(words.fit) else _HOLDS
    notes = ["Beside the baseline stands the probability that it changes."]
    yield Section("sensitivity", "Under other priors", meaning, pd.DataFrame(cells), notes, table.reset_index())
