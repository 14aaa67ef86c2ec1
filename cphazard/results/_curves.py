"""Quantities of each draw's hazard curve, and their summaries. Every function here takes flat draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..data._periods import counted
from ..kernels._batches import map_in_batches
from ..kernels._compile import Effort, host_jit
from ..kernels._select import mean_decay
from ..models._likelihood import time_at
from ..models._model import Model, parts
from ..models._parts import Likelihood, Params
from ._cases import Mixture, log_alive, seen_by

_GRID = np.concatenate([[0.0], np.geomspace(1e-7, 0.01, 48, endpoint=False), np.linspace(0.01, 1.0, 200)])


def hazard(curve: Likelihood, params: Params, x: Any, t: Array) -> Array:
    return curve.hazard(params, t, x)


def cumulative_hazard(curve: Likelihood, params: Params, x: Any, t: Array) -> Array:
    return curve.cumulative(params, t, x)


def cumulative_since(curve: Likelihood, params: Params, x: Any, t: Array, first: Array) -> Array:
    return curve.cumulative(params, jnp.maximum(t, first), x) - curve.cumulative(params, first, x)


def quantile(curve: Likelihood, params: Params, x: Any, share: Array) -> Array:
    return time_at(curve, params, -jnp.log1p(-share), x)


def residual_life(curve: Likelihood, params: Params, x: Any, age: Array, horizon: Array) -> Array:
    """The integral of S(t) / S(age) from age to the horizon. It is exact where the hazard is a step function."""

    def one(age: Array, horizon: Array) -> Array:
        t = jnp.sort(
            jnp.append(
                age + (horizon - age) * (_GRID[[0, -1]] if curve.stepped else _GRID),
                jnp.clip(curve.breaks(params), age, horizon),
            )
        )
        risk = curve.cumulative(params, t, x)
        return jnp.sum(jnp.diff(t) * jnp.exp(risk[0] - risk[:-1]) * mean_decay(jnp.abs(jnp.diff(risk))))

    return jax.vmap(one)(age, horizon)


@partial(host_jit, static=(0,))
def over_draws(quantity: Callable[..., Array], model: Model, draws: Params, x: Any, *arguments: Any) -> Array:
    size, curve = max(leaf.size for leaf in jax.tree.leaves(arguments)), parts(model).likelihood

    def of_draw(params: Params) -> Array:
        if isinstance(x, Mixture) and quantity is residual_life:  # row by row, where steps integrate exactly
            each = jax.vmap(lambda row: quantity(curve, params, row, *arguments))(x.rows)
            return jnp.sum(jax.nn.softmax(log_alive(curve, params, arguments[0], x), axis=0) * each, axis=0)
        return quantity(seen_by(curve, x), params, x, *arguments)

    return map_in_batches(of_draw, (draws,), min(64, 2**16 // size) // (16 if isinstance(x, Mixture) else 1))


@partial(host_jit, static=(0,), effort=Effort.GREAT)
def over_rows(quantity: Callable[..., Array], model: Model, draws: Params, x: Array, *arguments: Any) -> Array:
    """With axes (draw, row, ...). What does not depend on the row is computed once for all of them."""
    size, curve = max(leaf.size for leaf in jax.tree.leaves(arguments)), parts(model).likelihood

    def of_draw(params: Params) -> Array:
        return jax.vmap(lambda row: quantity(curve, params, row, *arguments))(x)

    return map_in_batches(of_draw, (draws,), min(16, 2**12 // (size * len(x))))


def summarise(values: np.ndarray, level: float, estimate: Any = None, method: Any = "linear") -> dict[str, np.ndarray]:
    """The mean (or the estimate), standard deviation, median and equal-tailed interval along the first axis."""
    if not 0 < level < 1:
        raise InputError(f"`level` is {level!r}. Give a probability between 0 and 1, such as 0.95.")
    shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
    with np.errstate(all="ignore"):
        low, median, high = np.quantile(
            values, shares, axis=0, method=method if np.isfinite(values).all() else "nearest"
        )
        constant = values.min(axis=0) == values.max(axis=0)
        mean = np.where(constant, values[0], values.mean(axis=0)) if estimate is None else estimate
        sd = np.where(constant, 0.0, values.std(axis=0, ddof=min(1, len(values) - 1)))
    lower, upper = limit_names(level)
    return {"mean": mean, "sd": sd, lower: low, "median": median, upper: high}


def limit_names(level: float) -> tuple[str, str]:
    return f"q{1000 * ((1 - level) / 2):03.0f}", f"q{1000 * ((1 + level) / 2):03.0f}"


def follow_up(rows: Lifetimes) -> float:
    return float(np.max(np.where(rows.weight > 0, rows.time, 0.0))) or 1.0


def start(rows: Lifetimes) -> float:
    """Where the time axis begins: at the first period of counts, and otherwise at 0."""
    return float(rows._ends[rows.weight > 0, 0].min()) if counted(rows) else 0.0


def default_times(rows: Lifetimes) -> np.ndarray:
    """Times for a curve: half spread evenly, and half as the events are, so that an early peak shows."""
    failed = (rows.weight * rows.event > 0) & (rows.time > 0)
    times, index = np.unique(rows.time[failed], return_inverse=True)
    events = np.append(0.0, np.cumsum(np.bincount(index, (rows.weight * rows.event)[failed])))
    spread = np.interp(np.linspace(0, events[-1], 49)[1:], events, np.append(start(rows), times))
    even = start(rows) + (follow_up(rows) - start(rows)) * np.arange(1, 81) / 80
    return np.unique(np.append(even, spread[spread > start(rows)] * (1 - 1e-9)))


def check_times(name: str, values: Any) -> np.ndarray:
    try:
        times = np.ravel(np.asarray(values, float))
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if not times.size or not np.all(np.isfinite(times) & (times >= 0)):
        raise InputError(f"`{name}` must hold finite times that are not negative, and not {values!r}.")
    return times
