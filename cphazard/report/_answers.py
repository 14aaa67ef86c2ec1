"""The questions that can be put to a fit, and their answers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from ..results import _reliability as reliability
from ._words import Words, number, percent


class Questions(NamedTuple):
    at: Any = None
    covariates: Any = None
    rmst: Any = None
    residual_life: tuple[float, float] | None = None
    quantiles: Any = None
    burn_in: float | None = None
    mission: float | None = None


@dataclass(frozen=True, eq=False)
class BurnIn:
    """How long to burn in, what it costs and what it buys.

    Attributes:
        table: Rows ``time``, ``share_lost``, ``reliability_without``, ``reliability_with`` and ``gain``.
        time: The time to use: the posterior median, or the estimate. It is 0 where no burn-in helps.
        helps: False where the hazard does not fall, or burn-in does not raise mission reliability.
        epsilon, mission: What was asked.
        message: The answer in words.
    """

    table: pd.DataFrame
    time: float
    helps: bool
    epsilon: float
    mission: float
    message: str

    def __str__(self) -> str:
        return self.message


def burn_in(words: Words, numbers: reliability.BurnInNumbers) -> BurnIn:
    table, points, epsilon, mission, horizon, level = numbers
    (time, low, high), lost, without, after, gain = points
    if time <= 0 or gain[0] <= 0:
        cause = "The hazard does not fall" if time <= 0 else "Reliability over the mission does not rise"
        return BurnIn(table, 0.0, False, epsilon, mission, f"{cause}, so no burn-in helps.")
    when = words.when
    message = (
        f"Burn in for {when(time)} ({100 * level:g}% interval {number(low)} to {when(high)}). That loses"
        f" {percent(lost[0])} of the units ({percent(lost[1])} to {percent(lost[2])}), and takes"
        f" reliability over a mission of {when(mission)} from {number(without[0], 4)} to"
        f" {number(after[0], 4)}: a gain of {words.spread(*gain)}."
    )
    if time + mission >= 0.95 * horizon:
        message += " The hazard is still falling near the end of follow-up, so the data set no shorter time."
    return BurnIn(table, float(time), True, epsilon, mission, message)


def answer_tables(words: Words, asked: Questions) -> dict[str, pd.DataFrame]:
    fit, tables = words.fit, {}
    if asked.rmst is not None:
        tables["rmst"] = reliability.rmst(fit, asked.rmst, asked.covariates)
    if asked.residual_life is not None:
        tables["mean_residual_life"] = reliability.mean_residual_life(fit, *asked.residual_life, asked.covariates)
    if asked.quantiles is not None:
        tables["quantiles"] = reliability.quantile(fit, asked.quantiles, asked.covariates)
    return tables


def burn_ins(words: Words, asked: Questions) -> list[tuple[dict[str, Any], BurnIn]]:
    """The answer for each row of covariates or each arm, with its label."""
    if asked.burn_in is None and asked.mission is None:
        return []
    epsilon = 0.05 if asked.burn_in is None else asked.burn_in
    return [
        (label, burn_in(words, reliability.burn_in(words.fit, epsilon, asked.mission, x)))
        for label, x in words.fit.inputs(asked.covariates, None)
    ]
