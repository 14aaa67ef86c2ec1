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
from ._covariate_paths import Mixture, log_alive, seen_by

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

    def at_age(age: Array, horizon: Array) -> Array:
        grid = age + (horizon - age) * (_GRID[[0, -1]] if curve.stepped else _GRID)
        t = jnp.sort(jnp.append(grid, jnp.clip(curve.breaks(params), age, horizon)))
        cumulative = curve.cumulative(params, t, x)
        return jnp.sum(
            jnp.diff(t) * jnp.exp(cumulative[0] - cumulative[:-1]) * mean_decay(jnp.abs(jnp.diff(cumulative)))
        )

    return jax.vmap(at_age)(age, horizon)


@partial(host_jit, static=(0,))
def over_draws(quantity: Callable[..., Array], model: Model, draws: Params, x: Any, *arguments: Any) -> Array:
    """The ``quantity`` of each draw, with the draw as the first axis."""
    size = max(leaf.size for leaf in jax.tree.leaves(arguments))
    curve = parts(model).likelihood

    def of_draw(params: Params) -> Array:
        if isinstance(x, Mixture) and quantity is residual_life:  # row by row, where steps integrate exactly
            each = jax.vmap(lambda row: quantity(curve, params, row, *arguments))(x.rows)
            return jnp.sum(jax.nn.softmax(log_alive(curve, params, arguments[0], x), axis=0) * each, axis=0)
        return quantity(seen_by(curve, x), params, x, *arguments)

    return map_in_batches(of_draw, (draws,), min(64, 2**16 // size) // (16 if isinstance(x, Mixture) else 1))


@partial(host_jit, static=(0,), effort=Effort.GREAT)
def over_rows(quantity: Callable[..., Array], model: Model, draws: Params, x: Array, *arguments: Any) -> Array:
    """The same for several rows of covariates, with axes (draw, row, ...).

    What does not depend on the row is computed once for all of them.
    """
    size = max(leaf.size for leaf in jax.tree.leaves(arguments))
    curve = parts(model).likelihood

    def of_draw(params: Params) -> Array:
        return jax.vmap(lambda row: quantity(curve, params, row, *arguments))(x)

    return map_in_batches(of_draw, (draws,), min(16, 2**12 // (size * len(x))))
