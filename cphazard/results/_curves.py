"""Quantities of each draw's hazard curve. Every function here takes flat draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels._batches import map_in_batches
from ..kernels._special import mean_decay
from ..models._likelihood import time_at
from ..models._model import Model, parts
from ..models._parts import Likelihood, Params
from ..runtime._compile import Effort, host_jit
from ..runtime._stages import Fixed
from ..runtime.interpreter._function import InBatches
from ._covariate_paths import Mixture, is_of_many_rows, log_alive, seen_by

_SLIGHT = 2**22  # draws times points
_POINTS_AT_ONCE = 2**14
_GRID = np.concatenate([[0.0], np.geomspace(1e-7, 0.01, 48, endpoint=False), np.linspace(0.01, 1.0, 200)])
_LONG_GRID = np.append(np.geomspace(1.01, 100.0, 400), np.geomspace(110.0, 1e6, 100))
_ALL_GONE = 700.0  # a cumulative hazard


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

    def at_age(age: Array, horizon: Array) -> Array:
        grid = age + (horizon - age) * (_GRID[[0, -1]] if curve.stepped else _GRID)
        t = jnp.sort(jnp.append(grid, jnp.clip(curve.breaks_for(params, x), age, horizon)))
        cumulative = curve.cumulative(params, t, x)
        return jnp.sum(
            jnp.diff(t) * jnp.exp(cumulative[0] - cumulative[:-1]) * mean_decay(jnp.abs(jnp.diff(cumulative)))
        )

    return jax.vmap(at_age)(age, horizon)


def discounted_life(
    curve: Likelihood, params: Params, x: Any, horizon: Array, discount_rate: Array, typical: Array
) -> Array:
    """The integral of S(t) * exp(-discount_rate * t) up to each horizon, which may be inf.

    Past a million ``typical`` times the integrand is taken to fall as a power of t. If it falls too slowly, as under
    cure, the mean is inf.
    """

    def up_to(horizon: Array, discount_rate: Array, typical: Array) -> Array:
        grid = jnp.append(jnp.minimum(typical, horizon) * _GRID, typical * _LONG_GRID)
        t = jnp.sort(jnp.minimum(jnp.append(grid, curve.breaks_for(params, x)), jnp.minimum(horizon, grid[-1])))
        risk = jnp.minimum(jnp.nan_to_num(curve.cumulative(params, t, x), nan=jnp.inf) + discount_rate * t, _ALL_GONE)
        inside = jnp.sum(jnp.diff(t) * jnp.exp(-risk[:-1]) * mean_decay(jnp.abs(jnp.diff(risk))))
        power = t[-1] * (curve.hazard(params, t[-1], x) + discount_rate)
        tail = jnp.where(power > 1, t[-1] * jnp.exp(-risk[-1]) / (power - 1), jnp.inf)
        return inside + jnp.where((horizon > t[-1]) & (risk[-1] < _ALL_GONE), tail, 0.0)

    return jax.vmap(up_to)(horizon, discount_rate, typical)


@partial(host_jit, static=(0,))
def over_draws(quantity: Callable[..., Array], model: Model, draws: Params, x: Any, *arguments: Any) -> Array:
    """The ``quantity`` of each draw, with the draw as the first axis."""
    size = max(leaf.size for leaf in jax.tree.leaves(arguments))
    batch = min(64, 2**16 // size) // (16 if is_of_many_rows(x) else 1)
    return map_in_batches(lambda params: _of_draw(quantity, model, params, x, *arguments), (draws,), batch)


def _of_draw(quantity: Callable[..., Array], model: Model, params: Params, x: Any, *arguments: Any) -> Array:
    """The ``quantity`` of one draw. Several rows of covariates give it a first axis."""
    curve = parts(model).likelihood
    if isinstance(x, Mixture) and quantity is residual_life:  # row by row, where steps integrate exactly
        each = jax.vmap(lambda row: quantity(curve, params, row, *arguments))(x.rows)
        return jnp.sum(jax.nn.softmax(log_alive(curve, params, arguments[0], x), axis=0) * each, axis=0)
    if np.ndim(x) == 2:
        return jax.vmap(lambda row: quantity(curve, params, row, *arguments))(x)
    return quantity(seen_by(curve, x), params, x, *arguments)


@partial(host_jit, static=(0,), effort=Effort.GREAT)
def over_rows(quantity: Callable[..., Array], model: Model, draws: Params, x: Array, *arguments: Any) -> Array:
    """The same for several rows of covariates, with axes (draw, row, ...).

    What does not depend on the row is computed once for all of them.
    """
    size = max(leaf.size for leaf in jax.tree.leaves(arguments))
    batch = min(16, 2**12 // (size * len(x)))
    return map_in_batches(lambda params: _of_draw(quantity, model, params, x, *arguments), (draws,), batch)


def _points(x: Any, arguments: tuple[Any, ...]) -> int:
    """How many values of a curve one draw needs, at least."""
    rows = x.rows if is_of_many_rows(x) else x
    return max(map(np.size, jax.tree.leaves(arguments))) * (len(rows) if np.ndim(rows) == 2 else 1)


def is_slight(draws: Params, x: Any, arguments: tuple[Any, ...]) -> bool:
    """Whether NumPy would have the quantity of these draws sooner than it could be compiled."""
    return len(next(iter(draws.values()))) * _points(x, arguments) <= _SLIGHT


def interpreted_over_draws(
    quantity: Callable[..., Array], model: Model, draws: Params, fixed: Params, x: Any, *arguments: Any
) -> np.ndarray:
    """``over_draws`` by NumPy. The ``fixed`` parameters are those that all the draws share."""
    batch = int(np.clip(_POINTS_AT_ONCE // _points(x, arguments), 1, 256))
    return InBatches(_with_fixed, batch, fixed, Fixed(quantity), model, x, *arguments)(draws)


def _with_fixed(params: Params, fixed: Params, quantity: Fixed, model: Model, x: Any, *arguments: Any) -> Array:
    return _of_draw(quantity.value, model, {**params, **fixed}, x, *arguments)
