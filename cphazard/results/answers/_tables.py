"""The curves of a fit with their bands, and its hazard ratios."""

from typing import Any

import numpy as np
import pandas as pd

from ...data._errors import InputError
from .. import _curves as curves
from .._axis import check_times, first_time
from .._bands import limit_names, summarise
from .._posterior import Posterior
from .._precision import in_x64


def _times(fit: Posterior, t: Any) -> np.ndarray:
    return fit.times if t is None else check_times("t", t)


def table_times(fit: Posterior) -> np.ndarray:
    """A few of the default times, for tables: early ones where the events are, and the end of follow-up."""
    return np.unique(np.quantile(fit.times, [0.05, 0.2, 0.4, 0.6, 0.8, 1.0], method="nearest"))


@in_x64
def hazard(
    fit: Posterior, t: Any = None, covariates: Any = None, group: Any = None, level: float = 0.95
) -> pd.DataFrame:
    t = _times(fit, t)
    summary = fit.parts.summary
    table = fit.table(covariates, group, level, {"t": t}, curves.hazard, t)
    if summary.hazard_band is not None:
        table[list(limit_names(level))] = summary.hazard_band(fit.rows, t, level)
    if (
        summary.mean_hazard is not None
        and (exact_mean := summary.mean_hazard(fit.draws, fit.rows, fit.stats, t)) is not None
    ):
        table["mean"], table["mcse"] = exact_mean
    return table


def survival(
    fit: Posterior, t: Any = None, covariates: Any = None, group: Any = None, level: float = 0.95
) -> pd.DataFrame:
    fit.need_lifetimes("Survival")
    return cumulative_hazard(fit, t, covariates, group, level, lambda risk: np.exp(-risk))


def cumulative_hazard(
    fit: Posterior,
    t: Any = None,
    covariates: Any = None,
    group: Any = None,
    level: float = 0.95,
    after: Any = np.asarray,
) -> pd.DataFrame:
    t = _times(fit, t)
    first = first_time(fit.rows)
    quantity = (curves.cumulative_since, t, np.full(t.size, first)) if first else (curves.cumulative_hazard, t)
    return fit.table(covariates, group, level, {"t": t}, *quantity, after=after)


def hazard_draws(fit: Posterior, t: Any, x: Any = None) -> np.ndarray:
    return fit.evaluate(curves.hazard, fit.flat, x, _times(fit, t)).reshape(*fit.shape, -1)


def has_hazard_ratios(fit: Posterior) -> bool:
    return len(fit.labels.effects) > len(fit.speed_places)


@np.errstate(over="ignore", invalid="ignore")  # for a covariate in tiny units
def hazard_ratios(fit: Posterior, level: float = 0.95) -> pd.DataFrame:
    if not fit.labels.effects:
        raise InputError("This fit has no covariates, so it has no hazard ratios. Fit with covariates.")
    if not has_hazard_ratios(fit):
        raise InputError("Every covariate speeds the clock, so none has a hazard ratio. Use acceleration_factor.")
    if fit.causes:
        return pd.concat(
            [hazard_ratios(one, level).add_prefix(f"{cause}.", axis=0) for cause, one in fit.causes.items()]
        )
    speeds = {f"coef[{fit.labels.covariates[place]}]" for place in fit.speed_places}
    means = np.exp(fit.summary["mean"].filter(like="coef[")) if fit.estimate is not None else {}
    rows = {
        name[5:-1]: summarise(np.exp(values.ravel()), level, means.get(name))
        for name, values in fit.columns.items()
        if name.startswith("coef[") and name not in speeds
    }
    return pd.DataFrame.from_dict(rows, orient="index").astype(float).rename_axis("covariate")
