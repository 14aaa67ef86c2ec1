"""Covariates and parameters by the names that a reader would use."""

import re

import numpy as np

from ..data._labels import POPULATION, Labels
from ..data._life_table import COHORT_AVERAGE
from ..readers._covariates import stresses
from ..results._posterior import Posterior
from ..results._reference import factors, flags
from ..results.checks._misfit import Group


def value_text(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 1e4 else f"{value:.4g}"


def row_label(labels: Labels, x: np.ndarray) -> str:
    """A row of covariates in words, such as "age 61, arm control". Products of other columns are left out."""
    named = _named(labels, x)
    return ", ".join(dict.fromkeys(named[index] for index in sorted(named)))


def _named(labels: Labels, x: np.ndarray) -> dict[int, str]:
    """The words for each column that has any."""
    coded = {index for factor in factors(labels) for index in factor.columns}
    named = {
        index: f"{name} {value_text(x[index])}"
        for index, name in enumerate(labels.described)
        if index not in coded and ":" not in name
    }
    named |= {factor.columns[0]: f"{factor.name} {factor.levels[factor.level_of(x)]}" for factor in factors(labels)}
    named |= {law.place: f"{law.variable} {value_text(law.level(x[law.place]))}" for law in stresses(labels)}
    places = labels.places(*POPULATION)
    if places and x[places[0]] != COHORT_AVERAGE:
        named[places[0]] = f"{labels.column_of('age')} {value_text(x[places[0]])}"
        sexes = labels.life_table.sexes if labels.life_table else ()
        if sexes and x[places[1]] % 1 == 0:
            named[places[1]] = f"{labels.column_of('sex')} {sexes[int(x[places[1]])]}"
    return named


def speeding_label(fit: Posterior, x: np.ndarray) -> str:
    """The part of a row that speeds the clock, in words."""
    return " and ".join(words for index, words in sorted(_named(fit.labels, x).items()) if index in fit.speed_places)


def more_of(variable: str, step: float) -> str:
    """A step of a variable in words, such as "each 10 more of age"."""
    size = f"{step:,.0f}" if 1 < step < 1e10 else f"{step:g}"
    return f"one unit more of {variable}" if step == 1 else f"each {size} more of {variable}"


def contrast(fit: Posterior, column: str, step: float = 1.0) -> str:
    """What a coefficient, times the step, compares: "new against control (arm)", or "one unit more of age"."""
    for factor in factors(fit.labels) + [flag for flag in flags(fit) if ":" not in flag.name]:
        for level, index in zip(factor.levels[1:], factor.columns, strict=True):
            if fit.labels.covariates[index] == column:
                return f"{level} against {factor.levels[0]} ({factor.name})"
    if "[T." in column:
        return f"the interaction of {spelled(column)}"
    return more_of(column, step)


def segment_label(fit: Posterior, segment: int) -> str:
    if not fit.changes:  # a smooth effect
        return ("at the start", "at the end")[segment]
    return ("before the change", "after the change")[segment] if fit.changes == 1 else f"in period {segment + 1}"


def group_label(labels: Labels, group: Group | None) -> str:
    if group is None:
        return "all rows"
    ends = " to ".join(dict.fromkeys(map(value_text, (group.low, group.high))))
    if group.by_risk:
        return f"a log risk of {ends}"
    if group.covariate is None:
        return f"arm {labels.arms[int(group.low)]}"
    for law in stresses(labels):
        if group.covariate == law.place:
            return f"{law.variable} {' to '.join(dict.fromkeys(value_text(law.level(end)) for end in group[1:3]))}"
    for factor in factors(labels):
        if group.covariate in factor.columns:
            level = factor.levels[1 + factor.columns.index(group.covariate)]
            other = factor.levels[0] if len(factor.levels) == 2 else f"other than {level}"
            return f"{factor.name} {level if group.low else other}"
    return f"{spelled(labels.covariates[group.covariate])} {ends}"


def spelled(column: str) -> str:
    """The name of a column in words."""
    return re.sub(r"\[T\.(.*?)\]", r" \1", column).replace(":", " and ")


def plain(fit: Posterior, text: str) -> str:
    """A sentence without the parameters' own names."""
    for name in sorted(fit.labels.covariates, key=len, reverse=True) if "coef[" in text else ():
        effect = f"the effect of {contrast(fit, name)}".replace("\\", "\\\\")
        text = re.sub(rf"coef\[{re.escape(name)}(,\d+)?\]", effect, text)
    text = re.sub(
        r"\btau\[(\d+)\]",
        lambda match: "the change point" if fit.changes == 1 else f"change point {int(match[1]) + 1}",
        text,
    )
    text = re.sub(r"\brate\[(\d+)\]", lambda match: f"the rate of period {int(match[1]) + 1}", text)
    return text[:1].upper() + text[1:] if text.startswith(("the ", "change point")) else text
