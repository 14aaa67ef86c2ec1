"""Covariates and parameters by the names that a reader would use."""

import re

import numpy as np

from ..data._lifetimes import Labels
from ..results._misfit import Group
from ..results._posterior import Posterior
from ..results._reference import factors, flags


def value_text(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 1e4 else f"{value:.4g}"


def row_label(labels: Labels, x: np.ndarray) -> str:
    """As "age 61, arm control". Products of other columns are left out."""
    named = {factor.columns[0]: f"{factor.name} {factor.levels[factor.level_of(x)]}" for factor in factors(labels)}
    coded = {k for factor in factors(labels) for k in factor.columns}
    named |= {k: f"{name} {value_text(x[k])}" for k, name in enumerate(labels.covariates) if k not in coded}
    return ", ".join(named[k] for k in sorted(named) if k in coded or ":" not in labels.covariates[k])


def contrast(fit: Posterior, column: str) -> str:
    """What a coefficient compares: "new against control (arm)", or "one unit more of age"."""
    for factor in factors(fit.labels) + [own for own in flags(fit) if ":" not in own.name]:
        for level, k in zip(factor.levels[1:], factor.columns, strict=True):
            if fit.labels.covariates[k] == column:
                return f"{level} against {factor.levels[0]} ({factor.name})"
    if "[T." in column:
        return f"the interaction of {_spelled(column)}"
    return f"one unit more of {column}"


def coefficient(fit: Posterior, name: str) -> str:
    """Of the text inside ``coef[...]``, which may end in the number of a segment."""
    if name in fit.labels.covariates:
        return contrast(fit, name)
    column, _, j = name.rpartition(",")
    when = ("before the change", "after the change")[int(j)] if fit.changes == 1 else f"in period {int(j) + 1}"
    return f"{contrast(fit, column)} {when}"


def group_label(labels: Labels, group: Group | None) -> str:
    if group is None:
        return "all rows"
    if group.covariate is None:
        return f"arm {labels.arms[int(group.low)]}"
    for factor in factors(labels):
        if group.covariate in factor.columns:
            level = factor.levels[1 + factor.columns.index(group.covariate)]
            other = factor.levels[0] if len(factor.levels) == 2 else f"other than {level}"
            return f"{factor.name} {level if group.low else other}"
    ends = " to ".join(dict.fromkeys(map(value_text, (group.low, group.high))))
    return f"{_spelled(labels.covariates[group.covariate])} {ends}"


def _spelled(column: str) -> str:
    return re.sub(r"\[T\.(.*?)\]", r" \1", column).replace(":", " and ")


def plain(fit: Posterior, text: str) -> str:
    """A sentence without the parameters' own names."""
    for name in sorted(fit.labels.covariates, key=len, reverse=True) if "coef[" in text else ():
        effect = f"the effect of {contrast(fit, name)}".replace("\\", "\\\\")
        text = re.sub(rf"coef\[{re.escape(name)}(,\d+)?\]", effect, text)
    text = re.sub(
        r"\btau\[(\d+)\]", lambda m: "the change point" if fit.changes == 1 else f"change point {int(m[1]) + 1}", text
    )
    text = re.sub(r"\brate\[(\d+)\]", lambda m: f"the rate of period {int(m[1]) + 1}", text)
    return text[:1].upper() + text[1:] if text.startswith(("the ", "change point")) else text
