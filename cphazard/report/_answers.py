"""The questions that can be put to a fit, and their answers."""

from typing import Any, NamedTuple

import pandas as pd

from ..results import _reliability as reliability
from ..results._burn_in import burn_in as numbers
from ._burn_in import BurnIn, burn_in
from ._words import Words


class Questions(NamedTuple):
    at: Any = None
    covariates: Any = None
    rmst: Any = None
    residual_life: tuple[float, float] | None = None
    quantiles: Any = None
    burn_in: float | None = None
    mission: float | None = None
    costs: tuple[float, float, float] | None = None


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
    if asked.burn_in is None and asked.mission is None and asked.costs is None:
        return []
    epsilon = 0.05 if asked.burn_in is None else asked.burn_in
    return [
        (label, burn_in(words, numbers(words.fit, epsilon, asked.mission, x, costs=asked.costs)))
        for label, x in words.fit.inputs(asked.covariates, None)
    ]
