"""log h(t) is straight in s = log(1 + t / offset) between knots, and level outside them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...kernels._axes import aligned
from .._likelihood import check_coef, check_size
from .._parts import Likelihood, Params


def _placed(params: Params, t: Array) -> tuple[Array, Array, Array, Array]:
    """The knots on the axis, each piece's slope, the piece of each time, and how far into it the time lies."""
    knots = jnp.log1p(params["knots"] / params["offset"])
    on_axis = jnp.log1p(t / params["offset"])
    piece = jnp.clip(jnp.searchsorted(knots, on_axis) - 1, 0, knots.size - 2)
    slope = jnp.diff(params["log_hazard"]) / jnp.diff(knots)
    return knots, slope, piece, jnp.clip(on_axis, knots[0], knots[-1]) - knots[piece]


def hazard(params: Params, t: Array, x: Any) -> Array:
    _, slope, piece, into = _placed(params, t)
    level = params["log_hazard"].mean()
    return _scaled(jnp.exp(params["log_hazard"][piece] - level + slope[piece] * into), level, params, x)


def cumulative_hazard(params: Params, t: Array, x: Any) -> Array:
    knots, slope, piece, into = _placed(params, t)
    times = params["knots"]
    level = params["log_hazard"].mean()
    rate = jnp.exp(params["log_hazard"] - level)
    start = (rate * (times + params["offset"]))[:-1]  # the hazard for each unit of s
    before = jnp.append(0.0, jnp.cumsum(start * _grown(slope + 1, jnp.diff(knots))))
    outside = rate[0] * jnp.minimum(t, times[0]) + rate[-1] * jnp.maximum(t - times[-1], 0.0)
    return _scaled(before[piece] + start[piece] * _grown(slope[piece] + 1, into) + outside, level, params, x)


def _grown(growth: Array, length: Array) -> Array:
    """The integral of exp(growth * s) from 0 to ``length``."""
    z = growth * length
    small = jnp.abs(z) < 1e-4
    return length * jnp.where(small, 1 + z / 2 + z * z / 6, jnp.expm1(z) / jnp.where(small, 1.0, z))


def _scaled(relative: Array, level: Array, params: Params, x: Any) -> Array:
    """The relative hazard times exp(level + coef .

    x). The level is kept apart until here, because the hazard at x = 0 can underflow.
    """
    return jnp.multiply(*aligned(relative, jnp.exp(level + (0.0 if x is None else x @ params["coef"].ravel()))))


def _check(params: Params, x: Any) -> None:
    check_size(params, "log_hazard", params["knots"].size, "one for each of the 'knots'")
    check_coef(params, x)


LIKELIHOOD = Likelihood(
    {"knots": 1, "log_hazard": 1, "offset": 0},
    hazard,
    cumulative_hazard,
    _check,
    positive=("knots", "offset"),
    optional=("coef", "roughness"),
    fixed=("knots", "offset"),
    breaks=lambda params: params["knots"],
)
