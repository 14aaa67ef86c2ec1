"""The check of fit in words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data._labels import POPULATION
from ...results.checks._misfit import LEVEL, Group, Test, misfit
from .._labels import group_label
from .._words import Words, number
from ._causes import about, each_cause


@dataclass(frozen=True, eq=False)
class Check:
    """Whether a fit explains its data, over time and over covariates.

    Attributes:
        p_value: How often a model that is right misses somewhere by as much.
        passed: False if that is below 0.005 for a miss of over 5%. ``fit`` then warns.
        message: The answer in words: where the model misses, by how much, and what to try.
        table: Observed and expected events, for stretches of time and groups of ``rows``. A ``residual`` is in
            standard deviations.
    """

    p_value: float
    passed: bool
    message: str
    table: pd.DataFrame

    def __str__(self) -> str:
        return self.message


def check(words: Words) -> Check:
    if words.fit.causes:
        return _of_causes({cause: check(own) for cause, own in each_cause(words)})
    found = misfit(words.fit)
    shown = [test for test in found.tests if test.shown or test is found.worst]
    rows = [(_label(words, test.group), *test[1:6]) for test in shown]
    table = pd.DataFrame(rows, columns=["rows", "from", "to", "observed", "expected", "residual"])
    return Check(found.p_value, found.worst is None, words.reword(message(words)), table)


def _of_causes(checks: dict[str, Check]) -> Check:
    """The checks of all the causes as one. The least p-value is multiplied by their number."""
    p_value = min(len(checks) * min(one.p_value for one in checks.values()), 1.0)
    tables = pd.concat({cause: one.table for cause, one in checks.items()}, names=["cause"])
    said = " ".join(about(cause, one.message) for cause, one in checks.items())
    passed = all(one.passed for one in checks.values())
    return Check(p_value, passed, said, tables.reset_index("cause").reset_index(drop=True))


def message(words: Words) -> str:
    found = misfit(words.fit)
    chance = "p below 0.0001" if found.p_value < 1e-4 else f"p = {found.p_value:.2g}"
    subject = "The average of the candidates" if words.fit.members else "The model"
    if found.worst is not None:
        return f"{subject} does not fit ({chance}): {_miss(words, found.worst)}. {_remedy(words, found.worst)}"
    if found.p_value < LEVEL:
        return f"With so many events the check sees a departure ({chance}), but nowhere a sure one of over 5%."
    if max(max(test.observed, test.expected) for test in found.tests) < 20:
        return f"The check finds no misfit ({chance}), but with so few events it could find only a gross one."
    groups = [test.group for test in found.tests if test.group is not None]
    where = "over time"
    if groups:
        where += " and over the risks" if all(group.by_risk for group in groups) else " and over the covariates"
    return f"The check finds no misfit: observed and expected events agree {where} ({chance})."


def _is_of_other_clocks(words: Words, group: Group | None) -> bool:
    """Whether the group's risk is that of its cohorts or dates, and not one that the user gave."""
    return group is not None and group.by_risk and words.fit.rows.log_risk is None


def _label(words: Words, group: Group | None) -> str:
    if group is None or not _is_of_other_clocks(words, group):
        return group_label(words.fit.labels, group)
    factors = " to ".join(dict.fromkeys(number(np.exp(end), 2) for end in (group.low, group.high)))
    return f"the cohorts and dates at {factors} times the average"


def _miss(words: Words, test: Test) -> str:
    among = "" if test.group is None else f"for {_label(words, test.group)}, "
    stretch = f"from {words.label(test.start) or number(test.start)} to {words.when(test.stop)}"
    seen = f"{test.observed:,.0f}" if test.observed == round(test.observed) else number(test.observed)
    times = f", {number(test.observed / test.expected, 2)} times as many" if test.observed > 0 else ""
    return f"{among}{stretch} there are {seen} events where it expects {number(test.expected)}{times}"


def _remedy(words: Words, test: Test) -> str:
    doubt = "Its estimates and intervals cannot be trusted."
    if _is_of_other_clocks(words, test.group):
        return (
            f"{doubt} The change on the other clock may not be alike at all ages: choose one side of it, with `where`."
        )
    if test.group is not None and test.group.by_risk:
        return f"{doubt} The `log_risk` may be too steep or too flat: give it as a covariate, which learns its scale."
    fit = words.fit
    if test.group is not None and test.group.covariate in fit.speed_places:
        return f"{doubt} The law of stress may not hold there, as when a new way to fail sets in: leave those out."
    if test.group is not None and test.group.covariate in fit.labels.places(*POPULATION):
        return f"{doubt} The life table may not suit these units, or the excess may depend on it too: try a covariate."
    if test.group is not None and test.group.covariate is not None and test.group.covariate < len(fit.labels.effects):
        remedy = "That effect may vary over time: try `ChangingEffect`, with more `changes` if need be."
        bent = " Or it is not a straight line: try a spline or categories in a `formula`."
        return f"{doubt} {remedy}" + bent * (np.unique(words.fit.rows.covariates[:, test.group.covariate]).size > 2)
    if test.group is not None and test.group.covariate is None:
        return f"{doubt} Try `ChangingEffect`, or `analyse` on each arm."
    if words.fit.members:
        return f"{doubt} Look for heaped times, seasons, or a mixture of kinds of unit."
    return f"{doubt} Try `analyse`, which weighs several kinds of hazard."
