"""The reliability engineer's questions, answered from any lifetime fit."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from ...data._checks import check_positive, is_number
from ...data._errors import InputError, whole_number
from ...data._lifetimes import Lifetimes
from ...data._units import SECONDS
from ...kernels._batches import map_in_batches
from ...models._likelihood import draw_times, for_rows
from ...models._model import Model, parts, unlabelled
from ...models._parts import Params
from ...runtime._compile import host_jit, host_key
from .. import _curves as curves
from .._axis import check_times, follow_up
from .._posterior import MAX_TABLE_NUMBERS, Posterior
from .._precision import in_x64


def rmst(fit: Posterior, horizon: Any, covariates: Any, group: Any = None, level: float = 0.95) -> pd.DataFrame:
    return mean_residual_life(fit, 0.0, horizon, covariates, group, level).drop(columns="age")


def mean_residual_life(
    fit: Posterior, age: Any, horizon: Any, covariates: Any, group: Any = None, level: float = 0.95
) -> pd.DataFrame:
    age, horizon = ages_and_horizons(fit, age, horizon)
    return fit.table(covariates, group, level, {"age": age, "horizon": horizon}, curves.residual_life, age, horizon)


def mean_survival(
    fit: Posterior, horizon: Any, discount: Any, covariates: Any, group: Any = None, level: float = 0.95
) -> pd.DataFrame:
    arguments = lifetime_arguments(fit, horizon, discount)
    leading = {"horizon": arguments[0], "discount": np.full(arguments[0].size, float(discount))}
    return fit.table(covariates, group, level, leading, curves.discounted_life, *arguments)


def lifetime_arguments(fit: Posterior, horizon: Any, discount: Any) -> tuple[np.ndarray, ...]:
    """For each horizon: itself, the continuous rate of discount in the data's unit, and the length of follow-up.

    The ``discount`` is for each year; or, where the data name no unit, for each unit of time.
    """
    fit.need_lifetimes("Mean survival")
    if not is_number(discount) or not 0 <= discount < 1:
        raise InputError(f"`discount` is {discount!r}. Give a share for each year, such as 0.035.")
    given = np.ravel(np.asarray(np.inf if horizon is None else horizon, object))
    horizons = np.array([np.inf if one in (np.inf, "lifetime") else check_times("horizon", one)[0] for one in given])
    years = SECONDS[fit.labels.unit] / SECONDS["years"] if fit.labels.unit in SECONDS else 1.0
    return tuple(np.broadcast_arrays(horizons, np.log1p(discount) * years, follow_up(fit.on_baseline_clock)))


def ages_and_horizons(fit: Posterior, age: Any, horizon: Any) -> tuple[np.ndarray, ...]:
    fit.need_lifetimes("Mean life")
    horizon = check_times("horizon", follow_up(fit.on_baseline_clock) if horizon is None else horizon)
    age = check_times("age", age)
    if (age.size != horizon.size and min(age.size, horizon.size) > 1) or np.any(age > horizon):
        raise InputError("Each age needs a horizon at or after it: the horizon counts from time 0, not from the age.")
    return np.broadcast_arrays(age, horizon)


def check_shares(fit: Posterior, p: Any) -> np.ndarray:
    fit.need_lifetimes("A lifetime quantile")
    return np.array([check_positive("p", share, 1.0) for share in np.ravel(p).tolist()])


def quantile(fit: Posterior, p: Any, covariates: Any, group: Any = None, level: float = 0.95) -> pd.DataFrame:
    p = check_shares(fit, p)
    return fit.table(covariates, group, level, {"p": p}, curves.quantile, p)


@in_x64
def predict_censored(fit: Posterior, draws: int, seed: int) -> pd.DataFrame:
    fit.need_lifetimes("Prediction of censored lifetimes")
    rows = fit.rows
    rival = getattr(fit.data, "_rival", None)
    censored = np.flatnonzero((rows.event == 0) & (rows.weight > 0) & (True if rival is None else rival == 0))
    draws = whole_number("draws", draws, 1, MAX_TABLE_NUMBERS // max(censored.size, 1))
    chosen = fit.some_draws(draws)
    model, rows = unlabelled(fit.model, rows)
    times = _predict(host_key(seed), model, chosen, jax.tree.map(lambda a: a[censored], rows))
    return pd.DataFrame(np.asarray(times), columns=pd.Index(censored, name="row")).rename_axis("draw")


@host_jit
def _predict(key: jax.Array, model: Model, draws: Params, rows: Lifetimes) -> jax.Array:
    keys = jax.random.split(key, len(jax.tree.leaves(draws)[0]))
    curve, x = for_rows(parts(model).likelihood, rows)
    return map_in_batches(lambda key, params: draw_times(curve, key, params, rows.time, x), (keys, draws), 16)
