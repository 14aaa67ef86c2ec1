"""A fit as one CSV table that is safe to open in a spreadsheet."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..data._atomic import write_atomically
from ..results._reference import at_reference
from ..results.answers._clusters import cluster_table
from ..results.clocks._changes import clock_table
from ..results.effects._kinds import effect_table, of_effect
from ..results.evidence._average import candidates
from ._answers import Questions, answers, burn_ins
from ._sections import sections
from ._words import Words

_FORMULA = re.compile(r'(^|[;,|])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')


_FIRST = ("quantity", "cause", "cluster", "group", "covariates", "t")


def as_csv(words: Words, asked: Questions) -> str:
    summary = at_reference(words.fit).summary.rename_axis("quantity").reset_index()
    if words.reference:
        summary["covariates"] = np.where(summary["quantity"].str.match(r"rate\[|floor"), words.reference, "")
    parts = [summary]
    if words.fit.members:
        weights = candidates(words.fit)["weight"]
        parts.append(pd.DataFrame({"quantity": "weight of " + weights.index, "mean": weights.to_numpy()}))
    if of_effect(words.fit.members):
        chances = effect_table(words.fit.members)["probability"]
        parts.append(pd.DataFrame({"quantity": "probability of " + chances.index, "mean": chances.to_numpy()}))
    if words.fit.rows.cluster is not None:
        parts.append(cluster_table(words.fit, words.fit.level).reset_index().assign(quantity="frailty"))
    if words.fit.clock_probability:
        parts.append(clock_table(words.fit, words.fit.level).assign(quantity="clock_ratio"))
    for answer in answers(words, asked):
        marks = {"extrapolated": answer.extrapolated} if answer.extrapolated.any() else {}
        parts.append(answer.table.assign(quantity=answer.name, **marks))
    for section in sections(words, asked):
        parts.append(section.table.assign(quantity=section.table.get("quantity", section.name)))
    for label, advice in burn_ins(words, asked):
        facts = {**label, "mission": advice.mission}
        parts.append(advice.table.reset_index().assign(quantity="burn_in_" + advice.table.index, **facts))
        parts += [] if advice.costs is None else [advice.costs.assign(quantity="burn_in_cost", **facts)]
    table = pd.concat(parts, ignore_index=True)
    table = table[sorted(table.columns, key=lambda name: name not in _FIRST)]
    return safe_csv(table)


def safe_csv(table: pd.DataFrame) -> str:
    return table.map(_harmless).to_csv(index=False, lineterminator="\n")


def _harmless(cell: Any) -> Any:
    """The cell, made safe for a spreadsheet.

    One runs a cell that starts like a formula, and may start a cell at any separator inside a label.
    """
    if not isinstance(cell, str):
        return cell
    one_line = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", cell)
    return _FORMULA.sub(r"\1'", one_line)


def write_table(words: Words, path: Any, asked: Questions) -> None:
    write_csv(path, as_csv(words, asked))


def write_csv(path: Any, text: str) -> None:
    write_atomically(path, text.encode("utf-8-sig", "replace"))
