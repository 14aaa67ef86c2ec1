"""How many times as fast a unit ages under stress."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...data._labels import STRESS
from ...models._findings import Speeds
from ...readers._covariates import new_rows, stresses, with_values
from .._bands import summarise
from .._posterior import Posterior
from .._reference import reference


def need_speeds(fit: Posterior) -> None:
    if fit.causes:
        raise InputError("Each cause has an acceleration of its own. Ask one of the fit's `causes`.")
    if fit.claim(Speeds) is None:
        raise InputError("No covariate speeds the clock in this fit. Use Accelerated, or arrhenius in a `formula`.")


def rows_at(fit: Posterior, given: Any, rest: np.ndarray) -> np.ndarray:
    """Rows of ``x``. What a mapping leaves out is as in the row ``rest``."""
    if not isinstance(given, Mapping):
        return new_rows(fit.labels, given)
    x = fit.rows.covariates
    nearest = np.nanargmin(np.abs((x - rest) / np.maximum(np.nanstd(x, axis=0), 1e-300)).sum(axis=1))
    at_use = {stress.variable: stress.level(rest[stress.place]) for stress in stresses(fit.labels)}
    count = max(map(np.size, given.values()), default=1)
    matrix = np.where(np.arange(len(x))[:, None] == nearest, rest, x)
    return with_values(fit.labels, matrix, [nearest] * count, {**at_use, **given})


def acceleration_factor(fit: Posterior, covariates: Any, use: Any, level: float) -> pd.DataFrame:
    """The table of each row's speed over that at ``use``."""
    need_speeds(fit)
    usual = np.asarray(reference(fit))
    at_use = usual[None] if use is None else rows_at(fit, use, usual)
    if len(at_use) > 1:
        raise InputError("`use` holds several rows. Give one.")
    rows = rows_at(fit, covariates, at_use[0])
    factors = np.exp(fit.log_speeds(rows) - fit.log_speeds(at_use))
    return pd.DataFrame({"row": np.arange(len(rows)), **summarise(factors, level)})


def harshest(fit: Posterior, x: np.ndarray) -> np.ndarray:
    """The row ``x``, under the highest stresses that any row of the data has together."""
    rows = fit.compact.covariates[fit.compact.weight > 0]
    places = list(fit.labels.places(STRESS))
    harsh = np.array(x, float)
    harsh[places] = rows[(rows[:, places] / rows[:, places].std(axis=0)).sum(axis=1).argmax(), places]
    return harsh
