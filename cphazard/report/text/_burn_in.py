"""Burn-in advice in words."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...results.answers._burn_in import AT_STRESS, Numbers
from ...results.checks._unobserved import rests_on, unobserved_stretches
from .._labels import speeding_label
from .._words import Words, bayes_factor, number, percent
from ._extrapolation import nobody_at_risk


@dataclass(frozen=True, eq=False)
class BurnIn:
    """Whether and how long to burn in, what it costs and what it buys.

    Attributes:
        table: Rows ``time``, ``share_lost``, ``reliability_without``, ``reliability_with`` and ``gain``. Under
            acceleration ``time_at_stress`` follows: how long the same test takes at the higher stress.
        time: The time to use: the posterior median or the estimate, or with costs the cheapest. 0 for no burn-in.
        helps: Whether burn-in is advised.
        epsilon, mission: What was asked.
        message: The answer in words.
        early_fall: ``"shown"``, ``"unclear"`` or ``"absent"``: what the data say of a fall, against a constant hazard.
        log_bayes_factor: The evidence behind that.
        costs: If those were given, the expected cost of a shipped unit after each time ``t``, with a band.
    """

    table: pd.DataFrame
    time: float
    helps: bool
    epsilon: float
    mission: float
    message: str
    early_fall: str = "shown"
    log_bayes_factor: float = np.nan
    costs: pd.DataFrame | None = None
    _remarks: tuple[str, ...] = field(default=(), repr=False)  # the message without what ``table`` holds

    def __str__(self) -> str:
        return self.message

    def plot(self, ax: Any = None) -> Any:
        """Draw the expected cost against the time of burn-in, and return the axes."""
        if self.costs is None:
            raise InputError("There is no curve of costs. Give `costs` to burn_in.")
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots()[1]
        t, mean, _, low, _, high = self.costs.to_numpy().T
        ax.fill_between(t, low, high, alpha=0.2, linewidth=0)
        ax.plot(t, mean, label="Expected cost, with its band")
        ax.plot([self.time], [np.interp(self.time, t, mean)], "ko", label="Advised")
        ax.set(xlabel="Time of burn-in", ylabel="Cost of a shipped unit")
        ax.legend(frameon=False)
        return ax


def burn_in(words: Words, numbers: Numbers) -> BurnIn:
    fall = numbers.fall
    time, gain = numbers.points[[0, -1], 0]
    helps = bool(time > 0 and gain > 0)
    factor = f"Bayes factor {bayes_factor(fall.log_bayes_factor)} against none"
    if fall.verdict == "absent":
        verdict = f"The data show no early fall of the hazard ({factor}), so no burn-in helps."
    elif fall.verdict == "unclear":
        verdict = f"The data cannot tell whether the hazard falls early ({factor}), so they support no burn-in."
    elif helps:
        verdict = f"The hazard falls early ({factor})."
    elif numbers.costs is not None:
        verdict = f"The hazard falls early ({factor}), but at these costs no burn-in helps: none is cheapest."
    else:
        verdict = (
            f"The data show an early fall ({factor}), but under this model no burn-in helps over a mission of"
            f" {words.when(numbers.mission)}. If the model cannot follow that fall, use `ShapeHazard`."
        )
    is_advised = helps and fall.verdict == "shown"
    advice = [_advice(words, numbers)] if is_advised else []
    cautions = _cautions(words, numbers) if is_advised else []
    stretches = unobserved_stretches(words.fit.on_baseline_clock)
    if rests_on(stretches, np.zeros(1), np.array([time + numbers.mission]))[0]:
        cautions.append(
            f"But {nobody_at_risk(words, stretches)}, so this is an extrapolation: the data are silent there."
        )
    return BurnIn(
        table=numbers.table,
        time=float(time) if helps else 0.0,
        helps=helps,
        epsilon=numbers.epsilon,
        mission=numbers.mission,
        message=words.reword(" ".join([verdict, *advice, *cautions])),
        early_fall=fall.verdict,
        log_bayes_factor=fall.log_bayes_factor,
        costs=numbers.costs,
        _remarks=tuple(map(words.reword, [verdict, *cautions])),
    )


def _advice(words: Words, numbers: Numbers) -> str:
    (time, low, high), lost, without, after, gain = numbers.points
    when = words.when
    if numbers.costs is None:
        interval = words.interval if numbers.level == words.fit.level else f"{100 * numbers.level:g}% interval"
        lead = f"Burn in for {when(time)} ({interval} {number(low)} to {when(high)})."
    else:
        cost = np.interp([time, 0.0], numbers.costs["t"], numbers.costs["mean"])
        least = "" if numbers.cut_short else "least: "
        lead = (
            f"Burn in for {when(time)}, where the expected cost of a shipped unit is {least}{number(cost[0])}, against"
            f" {number(cost[1])} with no burn-in."
        )
    return (
        f"{lead}{_at_stress(words, numbers)} That loses {percent(lost[0])} of the units ({percent(lost[1])} to"
        f" {percent(lost[2])}), and takes"
        f" reliability over a mission of {when(numbers.mission)} from {number(without[0], 4)} to"
        f" {number(after[0], 4)}: a gain of {words.spread(*gain)}."
    )


def _at_stress(words: Words, numbers: Numbers) -> str:
    if numbers.stress is None:
        return ""
    _, _, low, _, high = numbers.table.loc[AT_STRESS].to_numpy()
    time = numbers.table.loc[AT_STRESS, words.fit.centre]
    is_factor = np.ndim(numbers.stress) == 0
    where = f"an acceleration of {number(numbers.stress)}" if is_factor else speeding_label(words.fit, numbers.stress)
    return f" At {where} the same test takes {words.dated(time, low, high, level_named=False)}."


def _cautions(words: Words, numbers: Numbers) -> list[str]:
    time = numbers.points[0, 0]
    if time >= 0.85 * numbers.horizon:
        return ["The hazard is still falling near the end of follow-up, so the data set no shorter time."]
    cautions = []
    if numbers.cut_short:
        cautions.append(
            f"The data show a fall only up to {words.when(numbers.fall.reach)}, so no longer test was considered. Under"
            " the fitted model a longer one would do better still."
        )
    if time + numbers.mission > numbers.horizon:
        cautions.append("The mission runs past the end of follow-up, so its last part is an extrapolation.")
    return cautions


def burn_in_table(words: Words, answers: dict[str, BurnIn]) -> tuple[pd.DataFrame, list[str]]:
    """The advice for several rows of covariates, by their labels, as one table; and each remark once."""
    rows = []
    said_of: dict[str, list[str]] = {}
    for label, answer in answers.items():
        time, lost, gain = (
            words.spread(*answer.table.loc[name, [words.fit.centre, *words.fit.limits]]) if answer.helps else "none"
            for name in ("time", "share_lost", "gain")
        )
        if answer.helps and answer.costs is not None:
            time = number(answer.time)
        rows.append({"For": label, "Burn in for": time, "Share lost": lost, "Gain in reliability": gain})
        if AT_STRESS in answer.table.index and answer.helps:
            rows[-1]["Under stress"] = words.spread(*answer.table.loc[AT_STRESS, [words.fit.centre, *words.fit.limits]])
        for remark in answer._remarks:
            said_of.setdefault(remark, []).append(label)
    remarks = [
        remark if len(labels) == len(answers) else f"For {'; '.join(labels)}: {remark}"
        for remark, labels in said_of.items()
    ]
    mission = words.when(next(iter(answers.values())).mission)
    return pd.DataFrame(rows).fillna("none"), [
        f"The gain is over a mission of {mission}. {words.in_brackets}",
        *remarks,
    ]
