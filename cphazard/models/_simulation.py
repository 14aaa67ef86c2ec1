"""Simulated lifetimes: from a model, or from a hazard that the user supplies, such as Ho's two test hazards."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._checks import checked_log_risk
from ..data._errors import InputError, one_of
from ..data._lifetimes import Lifetimes
from ..data._pytree import is_traced
from ..data._rounding import ROUNDINGS
from ..kernels._special import gauss_legendre
from ..runtime._transforms import sealed
from ._likelihood import observe, with_risks
from ._model import Hazard, one_set
from ._parts import Likelihood, Params

_CELLS = 4096


def simulate_lifetimes(
    self: Hazard,
    key: Array,
    params: Params,
    n: int,
    censor_at: Any = None,
    entry: Any = None,
    covariates: Any = None,
    **recording: Any,
) -> Lifetimes:
    """Draw ``n`` lifetimes. ``censor_at`` and ``entry`` are one time for all rows or one for each.

    ``covariates`` has a row for each. With ``resolution``, and ``rounded`` (default: up), the failure times are
    recorded to that length. With ``inspections``, ascending times for all units or a row of them for each, a unit is
    seen only then. ``log_risk`` is the log of a factor on each unit's hazard, and the data carry it.
    """
    x = None if covariates is None else jnp.asarray(covariates, float).reshape(n, -1)
    return simulate(
        self._likelihood(), key, one_set(self, params, x), n, censor_at, entry, x, {"covariates": x}, **recording
    )


def simulate(
    likelihood: Likelihood,
    key: Array,
    params: Params,
    n: int,
    censor_at: Any,
    entry: Any,
    x: Any,
    columns: dict[str, Any],
    resolution: Any = None,
    rounded: str = "up",
    inspections: Any = None,
    log_risk: Any = None,
    hidden_log_risk: Any = None,
) -> Lifetimes:
    """``n`` lifetimes from any likelihood, recorded as asked. ``columns`` are passed on to ``Lifetimes``.

    The data keep no record of a ``hidden_log_risk``.
    """
    likelihood, x = with_risks(likelihood, x, hidden_log_risk)
    if inspections is not None and (resolution is not None or censor_at is not None):
        raise InputError(
            "`inspections` set both the intervals and the censoring. Leave out `resolution` and `censor_at`."
        )
    if log_risk is not None:
        columns = {**columns, "log_risk": checked_log_risk(log_risk, (n,), "row")}
        likelihood, x = with_risks(likelihood, x, columns["log_risk"])
    share_before_record = ROUNDINGS[one_of("rounded", rounded, tuple(ROUNDINGS))]

    def run(key: Array, params: Params, given: list[Any]) -> tuple[Array, Array, Array | None]:
        """The columns (time, event, entry); or under inspections (lower, upper, entry)."""
        censor_at, entry, x, period_length, visits = given
        time, event, entry = observe(likelihood, key, params, n, censor_at, entry, x)
        if period_length is not None:
            periods = jnp.abs(jnp.ceil(time / period_length + share_before_record - 1))
            time = jnp.where(event, periods * period_length, time)
            return time, event, None if entry is None else jnp.minimum(entry, time)
        if visits is None:
            return time, event, entry
        visits = jnp.atleast_2d(visits)
        alive = visits < time[:, None]
        lower = jnp.max(jnp.where(alive, visits, 0.0), axis=1)
        upper = jnp.min(jnp.where(alive, jnp.inf, visits), axis=1)
        return lower if entry is None else jnp.maximum(lower, entry), upper, entry

    given = [
        None if value is None else jnp.asarray(value, float) for value in (censor_at, entry, x, resolution, inspections)
    ]
    rows = sealed(run)(key, params, given)
    if inspections is not None:
        return Lifetimes.from_intervals(*rows, **columns)
    if resolution is None:
        return Lifetimes(*rows, **columns)
    return Lifetimes(*rows, **columns, resolution=resolution, rounded=rounded)


def _cumulative(params: Params, t: Array, x: None) -> Array:
    return jnp.interp(t, params["grid"], params["cumulative"]) * params["risk"]


def _time_at(params: Params, cumulative: Array, x: None) -> Array:
    return jnp.interp(cumulative / params["risk"], params["cumulative"], params["grid"], right=jnp.inf)


# The parameters are a grid, the cumulative hazard on it, and each unit's risk. Only a simulation reads it.
_TABULATED = Likelihood({}, NotImplemented, _cumulative, NotImplemented, time_at=_time_at)


def simulate_hazard(
    key: Array,
    hazard: Callable[[Array], Array],
    n: int,
    censor_at: Any,
    entry: Any = None,
    risk: Any = None,
    **recording: Any,
) -> Lifetimes:
    """Draw ``n`` lifetimes from any hazard, censored at ``censor_at`` (one finite time, or one for each row).

    ``hazard`` is a JAX function of an array of times. It is integrated on 4,096 cells, finest near 0, and taken
    as constant inside each. ``risk`` multiplies the hazard of each row, as exp(coef . x) does, and the data keep no
    record of it. ``entry``, ``log_risk``, ``resolution``, ``rounded`` and ``inspections`` are as for a model's
    ``simulate``.

    >>> simulate_hazard(jax.random.key(0), ho_smooth_hazard, 500, censor_at=8.0).time.shape
    (500,)
    """
    grid = jnp.max(jnp.asarray(censor_at, float)) * np.linspace(0.0, 1.0, _CELLS + 1) ** 2
    nodes, weight = gauss_legendre(4)
    widths = jnp.diff(grid)
    values = jnp.broadcast_to(hazard(grid[:-1, None] + widths[:, None] * nodes[None]), (_CELLS, 4))
    if not is_traced(values) and not (np.isfinite(grid[-1]) and np.all(np.isfinite(values) & (values >= 0))):
        raise InputError("The hazard must be finite and not negative up to censor_at, and censor_at finite.")
    params = {
        "grid": grid,
        "cumulative": jnp.append(0.0, jnp.cumsum(widths * (values @ weight))),
        "risk": jnp.asarray(1.0 if risk is None else risk, float),
    }
    censor_at = censor_at if recording.get("inspections") is None else None
    return simulate(_TABULATED, key, params, n, censor_at, entry, None, {}, **recording)


def ho_step_hazard(t: Any) -> Array:
    """Ho's hazard (31): 1 up to 0.5, exp(-1) up to 3, then exp(-2/3). The paper censors at 4."""
    t = jnp.asarray(t, float)
    return jnp.exp(jnp.where(t <= 0.5, 0.0, jnp.where(t <= 3, -1.0, -2 / 3)))


def ho_smooth_hazard(t: Any) -> Array:
    """Ho's hazard (32): exp(-2.5 t) up to 1, exp(-2.5) up to 5, then exp(0.7 t - 6). The paper censors at 8."""
    t = jnp.asarray(t, float)
    return jnp.exp(jnp.where(t <= 5, -2.5 * jnp.minimum(t, 1.0), 0.7 * t - 6))
