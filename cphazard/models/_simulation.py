"""A hazard that the user supplies as a function, to simulate from; and Ho's two test hazards."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..data._pytree import is_traced, require_x64
from ..kernels._special import gauss_legendre
from ._model import simulate_rows
from ._parts import Likelihood, Params

_CELLS = 4096


def _cumulative(params: Params, t: Array, risk: Any) -> Array:
    return jnp.interp(t, params["grid"], params["cumulative"]) * (1.0 if risk is None else risk)


def _time_at(params: Params, cumulative: Array, risk: Any) -> Array:
    return jnp.interp(cumulative / (1.0 if risk is None else risk), params["cumulative"], params["grid"], right=jnp.inf)


# The parameters are a grid and the cumulative hazard on it. Only what a simulation reads is filled in.
_TABULATED = Likelihood({}, NotImplemented, _cumulative, NotImplemented, time_at=_time_at)


def simulate_hazard(
    key: Array, hazard: Callable[[Array], Array], n: int, censor_at: Any, entry: Any = None, risk: Any = None
) -> Lifetimes:
    """Draw ``n`` lifetimes from any hazard, censored at ``censor_at`` (one finite time, or one for each row).

    ``hazard`` is a JAX function of an array of times. It is integrated on 4,096 cells, finest near 0, and taken
    as constant inside each. ``risk`` multiplies the hazard of each row, as exp(coef . x) does.

    >>> simulate_hazard(jax.random.key(0), ho_smooth_hazard, 500, censor_at=8.0).time.shape
    (500,)
    """
    require_x64()
    grid = jnp.max(jnp.asarray(censor_at, float)) * np.linspace(0.0, 1.0, _CELLS + 1) ** 2
    place, weight = gauss_legendre(4)
    widths = jnp.diff(grid)
    values = jnp.broadcast_to(hazard(grid[:-1, None] + widths[:, None] * place[None]), (_CELLS, 4))
    if not is_traced(values) and not (np.isfinite(grid[-1]) and np.all(np.isfinite(values) & (values >= 0))):
        raise InputError("The hazard must be finite and not negative up to censor_at, and censor_at finite.")
    params = {"grid": grid, "cumulative": jnp.append(0.0, jnp.cumsum(widths * (values @ weight)))}
    return Lifetimes(*simulate_rows(_TABULATED, key, params, n, censor_at, entry, risk))


def ho_step_hazard(t: Any) -> Array:
    """Ho's hazard (31): 1 up to 0.5, exp(-1) up to 3, then exp(-2/3). The paper censors at 4."""
    t = jnp.asarray(t, float)
    return jnp.exp(jnp.where(t <= 0.5, 0.0, jnp.where(t <= 3, -1.0, -2 / 3)))


def ho_smooth_hazard(t: Any) -> Array:
    """Ho's hazard (32): exp(-2.5 t) up to 1, exp(-2.5) up to 5, then exp(0.7 t - 6). The paper censors at 8."""
    t = jnp.asarray(t, float)
    return jnp.exp(jnp.where(t <= 5, -2.5 * jnp.minimum(t, 1.0), 0.7 * t - 6))
