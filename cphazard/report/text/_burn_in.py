"""Burn-in advice in words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...results.answers._burn_in import Numbers
from ...results.checks._unobserved import rests_on, unobserved_stretches
from .._words import Words, bayes_factor, number, percent
from ._extrapolation import nobody_at_risk


@dataclass(frozen=True, eq=False)
class BurnIn:
    """Whether and how long to burn in, what it costs and what it buys.

    Attributes:
        table: Rows ``time``, ``share_lost``, ``reliability_without``, ``reliability_with`` and ``gain``.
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
        message = f"The data show no early fall of the hazard ({factor}), so no burn-in helps."
    elif fall.verdict == "unclear":
        message = f"The data cannot tell whether the hazard falls early ({factor}), so they support no burn-in."
    elif helps:
        message = f"The hazard falls early ({factor}). {_advice(words, numbers)}"
    elif numbers.costs is not None:
        message = f"The hazard falls early ({factor}), but at these costs no burn-in helps: none is cheapest."
    else:
        message = (
            f"The data show an early fall ({factor}), but under this model no burn-in helps over a mission of"
            f" {words.when(numbers.mission)}. If the model cannot follow that fall, use `ShapeHazard`."
        )
    stretches = unobserved_stretches(words.fit.compact)
    if rests_on(stretches, np.zeros(1), np.array([time + numbers.mission]))[0]:
        message += f" But {nobody_at_risk(words, stretches)}, so this is an extrapolation: the data are silent there."
    return BurnIn(
        table=numbers.table,
        time=float(time) if helps else 0.0,
        helps=helps,
        epsilon=numbers.epsilon,
        mission=numbers.mission,
        message=words.reword(message),
        early_fall=fall.verdict,
        log_bayes_factor=fall.log_bayes_factor,
        costs=numbers.costs,
    )


def _advice(words: Words, numbers: Numbers) -> str:
    (time, low, high), lost, without, after, gain = numbers.points
    when = words.when
    if numbers.costs is None:
        lead = f"Burn in for {when(time)} ({100 * numbers.level:g}% interval {number(low)} to {when(high)})."
    else:
        cost = np.interp([time, 0.0], numbers.costs["t"], numbers.costs["mean"])
        least = "" if numbers.cut_short else "least: "
        lead = (
            f"Burn in for {when(time)}, where the expected cost of a shipped unit is {least}{number(cost[0])}, against"
            f" {number(cost[1])} with no burn-in."
        )
    message = (
        f"{lead} That loses {percent(lost[0])} of the units ({percent(lost[1])} to {percent(lost[2])}), and takes"
        f" reliability over a mission of {when(numbers.mission)} from {number(without[0], 4)} to"
        f" {number(after[0], 4)}: a gain of {words.spread(*gain)}."
    )
    if time >= 0.85 * numbers.horizon:
        message += " The hazard is still falling near the end of follow-up, so the data set no shorter time."
        return message
    if numbers.cut_short:
        message += (
            f" The data show a fall only up to {when(numbers.fall.reach)}, so no longer test was considered. Under the"
            " fitted model a longer one would do better still."
        )
    if time + numbers.mission > numbers.horizon:
        message += " The mission runs past the end of follow-up, so its last part is an extrapolation."
    return message
