"""The risk of one cause while the others compete: fitted, and by Aalen and Johansen (1978)."""

from typing import Any

import numpy as np
import pandas as pd

from ...data._lifetimes import Lifetimes
from ...data._periods import exits, recorded
from .. import _curves as curves
from .._axis import check_times
from .._bands import summarise
from .._causes import OWN, has_rivals, of_cause, with_rivals
from .._covariate_paths import Mixture
from .._posterior import Posterior
from .._precision import in_x64
from ._strata import few_rows

_STEPS = 256  # within each, the causes share the failures as they share the hazard
_ROWS_OF_A_MIXTURE = 32


def has_incidence(fit: Posterior) -> bool:
    """Whether the risk of an outcome is other than one minus its survival."""
    return bool(fit.causes) or has_rivals(fit)


def _chosen(fit: Posterior, cause: Any) -> dict[str, Posterior]:
    """The fit of each cause that is asked for, by name."""
    fit.need_lifetimes("Cumulative incidence")
    if cause is None and fit.causes:
        return fit.causes
    one = of_cause(fit, cause)
    return {one.labels.own_cause or OWN: one}


@in_x64
def incidence_draws(fit: Posterior, t: np.ndarray, x: Any, of_estimate: bool = False) -> np.ndarray:
    """With axes (draw, time): the chance that the fit's own outcome has come first by then."""
    if isinstance(x, Mixture):
        shares, rows = few_rows(fit, np.asarray(x.rows), np.asarray(x.share), _ROWS_OF_A_MIXTURE)
        return sum(share * incidence_draws(fit, t, row, of_estimate) for share, row in zip(shares, rows, strict=True))  # type: ignore[return-value]

    def cumulative(one: Posterior, times: np.ndarray) -> np.ndarray:
        draws = (one.estimate or one.flat) if of_estimate else one.flat
        values = np.minimum(one.evaluate(curves.cumulative_hazard, draws, x, times), 1e100)
        return np.median(values, axis=0, keepdims=True) if of_estimate else values

    if not has_rivals(fit):
        return -np.expm1(-cumulative(fit, t))
    grid = np.union1d(t.max() * np.linspace(0.0, 1.0, _STEPS) ** 2, t)
    pieces = np.array_split(grid, -(-grid.size // (2 * _STEPS)))
    name = fit.labels.own_cause or OWN
    each = {
        cause: np.hstack([cumulative(fit if cause == name else one, piece) for piece in pieces])
        for cause, one in with_rivals(fit).causes.items()
    }
    return first_to_come(each[name], sum(each.values()) - each[name])[:, np.searchsorted(grid, t)]


def first_to_come(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The chance of the event before any other exit, from the two cumulative hazards along a last axis of times."""
    own = np.maximum.accumulate(own, axis=-1)
    either = own + np.maximum.accumulate(np.maximum(others, 0.0), axis=-1)
    ended, own_step, whole_step = (np.diff(values, prepend=0.0) for values in (-np.expm1(-either), own, either))
    return np.cumsum(ended * np.minimum(own_step / np.maximum(whole_step, 1e-300), 1.0), axis=-1)


def incidence(
    fit: Posterior, t: Any, cause: Any, covariates: Any = None, group: Any = None, level: float = 0.95
) -> pd.DataFrame:
    """The table of each cause that is asked for. Where the rows are all alike, the data's own estimate is beside it."""
    t = fit.times if t is None else check_times("t", t)
    are_alike = not fit.labels.covariates and fit.rows.log_risk is None
    tables = []
    for name, one in _chosen(fit, cause).items():
        for label, x in fit.inputs(covariates, group):
            estimate = one.estimate and incidence_draws(one, t, x, of_estimate=True)[0]
            band = summarise(incidence_draws(one, t, x), level, estimate)
            if are_alike:
                weight = fit.rows.weight * (1.0 if fit.rows.group is None else fit.rows.group == x)
                band["aalen_johansen"] = aalen_johansen(one, weight, t)
            tables.append(pd.DataFrame({**label, "cause": name, "t": t, **band}))
    return pd.concat(tables, ignore_index=True)


def aalen_johansen(fit: Posterior, weight: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The estimate for the fit's own outcome, from the rows with these weights. It is NaN past their last time.

    A failure that is known only to an interval counts at its middle.
    """
    rows: Lifetimes = fit.rows
    rival = getattr(fit.data, "_rival", None)
    time = (
        np.where(rows.event > 0, (exits(rows).low + exits(rows).high) / 2, rows.time) if recorded(rows) else rows.time
    )
    real = weight > 0
    times, index = np.unique(time[real], return_inverse=True)
    own = np.bincount(index, (weight * rows.event)[real])
    ended = own + (0.0 if rival is None else np.bincount(index, (weight * rival)[real]))
    at_risk = np.cumsum(np.bincount(index, weight[real])[::-1])[::-1]
    if rows.entry is not None:
        is_late = real & (rows.entry > 0)
        entered = np.bincount(np.searchsorted(times, rows.entry[is_late], "right"), weight[is_late], times.size + 1)
        at_risk = at_risk - np.cumsum(entered[::-1])[::-1][1:]
    at_risk = np.maximum(at_risk, np.maximum(ended, 1e-300))
    alive_before = np.append(1.0, np.cumprod(1 - ended / at_risk)[:-1])
    estimate = np.append(0.0, np.cumsum(alive_before * own / at_risk))[np.searchsorted(times, t, "right")]
    return np.where(t <= times[-1] * (1 + 1e-9), estimate, np.nan)
