"""How long to burn in, for reliability or for the least cost. Neither goes past the fall that the data show."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ...data._checks import check_positive, is_number
from ...data._errors import InputError
from ...data._labels import STRESS
from ...kernels._special import mean_decay
from ...models._parts import Likelihood, Params
from .._axis import follow_up
from .._bands import limit_names
from .._posterior import Posterior
from .._precision import in_x64
from ..evidence._trend import Trend, early_fall
from ._acceleration import harshest, need_speeds, rows_at

AT_STRESS = "time_at_stress"
_ROWS = ("time", "share_lost", "reliability_without", "reliability_with", "gain")
_GRID = np.concatenate([[0.0], np.geomspace(1e-6, 0.02, 35, endpoint=False), np.linspace(0.02, 1.0, 148)])
_FEW_BREAKS = 64
_LITTLE_LONGER = 1.25


class Numbers(NamedTuple):
    """The answer to a question about burn-in, before it is put into words."""

    table: pd.DataFrame
    points: np.ndarray  # for each row of the table: the median or the estimate, and the interval
    fall: Trend
    costs: pd.DataFrame | None
    epsilon: float
    mission: float
    horizon: float
    level: float
    cut_short: bool  # under the fit a test that ran on past the fall would do clearly better
    stress: Any = None  # the row, or the known factor, for which the table has ``time_at_stress``


def checked_request(
    fit: Posterior, epsilon: float, mission: Any, costs: Any, x: Any = None
) -> tuple[float, float, Any]:
    """Epsilon, the mission with its default, and the costs. It needs no draws."""
    fit.need_lifetimes("Burn-in")
    epsilon = float(check_positive("epsilon", epsilon))
    mission = float(check_positive("mission", _horizon(fit, x) / 10 if mission is None else mission))
    return epsilon, mission, None if costs is None else _checked_costs(costs)


def _horizon(fit: Posterior, x: Any) -> float:
    """The end of follow-up, on the clock of ``x``."""
    return follow_up(fit.on_baseline_clock) / fit.speed_of(x)


def checked_stress(fit: Posterior, stress: Any, x: Any) -> Any:
    """The row at which the test runs, or its known factor; by default the harshest in the data. It needs no draws."""
    if is_number(stress) and not fit.speed_places:
        return float(check_positive("stress", stress))
    if stress is None and (fit.causes or not fit.speed_places):
        return fit.labels.highest_acceleration
    need_speeds(fit)
    x = np.zeros(len(fit.labels.covariates)) if x is None else x
    if stress is None:
        return harshest(fit, x) if fit.labels.places(STRESS) else None
    rows = rows_at(fit, stress, x)
    if len(rows) > 1:
        raise InputError("`stress` holds several rows. Give one.")
    return rows[0]


def _speed_up(fit: Posterior, stress: Any, x: Any) -> np.ndarray:
    """For each draw, how many times as fast the test runs as the unit will in use."""
    if stress is None or is_number(stress):
        return np.full(1, stress or 1.0)
    return np.exp(np.diff(fit.log_speeds(np.array([0 * stress if x is None else x, stress])))[:, 0])


@in_x64
def burn_in(
    fit: Posterior, epsilon: float, mission: Any, x: Any, level: float = 0.95, costs: Any = None, stress: Any = None
) -> Numbers:
    """The advised time and its effect, for one row ``x``. The test may run at a ``stress``."""
    epsilon, mission, costs = checked_request(fit, epsilon, mission, costs, x)
    is_under_stress = stress is not None
    stress = checked_stress(fit, stress, x)
    speed_up = _speed_up(fit, stress, x)
    if costs is not None and is_under_stress:
        costs = costs / [np.median(speed_up), 1.0, 1.0]

    def band_of(quantity: Any, *arguments: Any) -> dict[str, np.ndarray]:
        """The summary of the outcome, after that of the time under stress."""
        return fit.band(
            quantity, x, level, *arguments, after=lambda outcome: np.column_stack([outcome[:, 0] / speed_up, outcome])
        )

    horizon = _horizon(fit, x)
    fall = early_fall(fit, x)
    limits = list(limit_names(level))
    reach = fall.reach if fall.verdict == "shown" else 0.0
    curve = None
    cut_short = False
    if costs is not None:
        curve = _cost_curve(fit, x, level, costs, mission, reach, horizon)
        allowed = curve[curve["t"] <= reach]
        band = band_of(_outcome, allowed["t"][allowed["mean"].idxmin()], mission)
        cut_short = bool(reach) and curve["mean"].min() < allowed["mean"].min()
    elif reach:
        band = band_of(_advised, epsilon, mission, reach, horizon)
        cut_short = band["mean"][-1] > 0.5
        band = {name: values[:-1] for name, values in band.items()}
    else:
        band = band_of(_outcome, 0.0, mission)
    table = pd.DataFrame(band, index=pd.Index((AT_STRESS, *_ROWS), name="quantity"))
    table = table.loc[[*_ROWS, *[AT_STRESS] * (stress is not None)]]
    model_interval = fit.parts.summary.burn_in_interval
    if model_interval is not None and costs is None and reach:
        low, high = model_interval(fit.rows, epsilon, level)
        if low <= table.loc["time", "mean"] <= high:
            table.loc["time", limits] = low, high
    points = table.loc[list(_ROWS), [fit.centre, *limits]].to_numpy()
    return Numbers(table, points, fall, curve, epsilon, mission, horizon, level, bool(cut_short), stress)


def _outcome(curve: Likelihood, params: Params, x: Any, time: Array, mission: Array) -> Array:
    """The time, the share lost by then, mission reliability without and with burn-in, and the gain."""
    at_end_of_test, over_mission, over_both = curve.cumulative(params, jnp.array([time, mission, time + mission]), x)
    without = jnp.exp(-over_mission)
    after = jnp.exp(at_end_of_test - over_both)
    return jnp.array([time, -jnp.expm1(-at_end_of_test), without, after, jnp.where(time > 0, after - without, 0.0)])


def _advised(
    curve: Likelihood, params: Params, x: Any, epsilon: Array, mission: Array, reach: Array, horizon: Array
) -> Array:
    """The outcome of the advised time, and whether a test of twice the reach would do clearly better.

    That time is the first whose gain is within 1 + epsilon of the best; or, if it comes soon after, the time at which
    the hazard settles.
    """
    breaks = curve.breaks_for(params, x)
    corners = jnp.append(breaks, breaks - mission) if breaks.size <= _FEW_BREAKS else jnp.zeros(0)
    t = jnp.sort(jnp.append(reach * _GRID, jnp.clip(corners, 0.0, reach)))
    risk = curve.cumulative(params, t + mission, x) - curve.cumulative(params, t, x)
    gain = jnp.exp(risk.min() - risk) * -jnp.expm1(risk - risk[0])  # on a scale of its own
    wanted = gain.max() / (1 + epsilon)
    index = jnp.maximum(jnp.argmax(gain >= wanted), 1)
    first = t[index] - (t[index] - t[index - 1]) * (gain[index] - wanted) / (gain[index] - gain[index - 1])
    settled = (curve.settling or partial(_settling_time, curve))(params, epsilon, horizon, x)
    time = jnp.where((settled >= first) & (settled <= _LITTLE_LONGER * first), settled, first)
    further = _outcome(curve, params, x, jnp.minimum(2 * reach, horizon), mission)[-1]
    outcome = _outcome(curve, params, x, jnp.where(risk[0] - risk.min() > 1e-9 * risk[0], time, 0.0), mission)
    return jnp.append(outcome, further * jnp.exp(risk.min()) > (1 + epsilon) * gain.max())


def _settling_time(curve: Likelihood, params: Params, epsilon: Array, horizon: Array, x: Any) -> Array:
    """When the hazard comes within 1 + epsilon of its lowest level.

    It is searched on a grid that holds both sides of every change point, up to the end of follow-up.
    """
    breaks = jnp.minimum(curve.breaks_for(params, x), horizon)
    grid = jnp.concatenate([jnp.geomspace(1e-9, 1e-2, 64), jnp.linspace(0.01, 1.0, 448)]) * horizon
    t = jnp.concatenate([grid, breaks * (1 - 1e-12), jnp.minimum(breaks * (1 + 1e-12), horizon)])
    hazard = curve.hazard(params, t, x)
    lowest = hazard.min()
    reached = jnp.min(jnp.where(hazard <= lowest * (1 + 1e-12), t, jnp.inf))
    return jnp.max(jnp.where((t < reached) & (hazard >= (1 + epsilon) * lowest), t, 0.0))


def _checked_costs(costs: Any) -> np.ndarray:
    try:
        found = np.asarray(costs, float)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.shape != (3,) or not np.all(np.isfinite(found) & (found >= 0)):
        raise InputError(
            f"`costs` is {costs!r}. Give three numbers, none negative: the cost of a unit of time on test, of a unit"
            " lost in test, and of a failure in the field."
        )
    return found


def _cost_curve(
    fit: Posterior, x: Any, level: float, costs: np.ndarray, mission: float, reach: float, horizon: float
) -> pd.DataFrame:
    """The expected cost of each unit shipped, by the length of the test.

    The curve runs a little past the fall, to show what a longer test would cost.
    """
    t = horizon / 10 * _GRID
    if reach:
        t = np.append(reach * _GRID[:-1], np.linspace(reach, min(1.5 * reach, horizon), 25))
    # In a tuple the times stay together, as the time on test is a running sum over them.
    band = fit.band(_cost, x, level, mission, (t, costs))
    return pd.DataFrame({"t": t, **band}).drop_duplicates("t", ignore_index=True)


def _cost(curve: Likelihood, params: Params, x: Any, mission: Array, given: tuple[Array, Array]) -> Array:
    """One draw's cost of each unit shipped, at each time."""
    t, (on_test, lost, field) = given
    risk = curve.cumulative(params, t, x)
    tested = jnp.append(0.0, jnp.cumsum(jnp.diff(t) * jnp.exp(-risk[:-1]) * mean_decay(jnp.abs(jnp.diff(risk)))))
    failing = -jnp.expm1(risk - curve.cumulative(params, t + mission, x))
    return on_test * tested * jnp.exp(risk) + lost * jnp.expm1(risk) + field * failing
