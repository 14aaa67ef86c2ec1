"""A step function: ``rate[i]`` up to and with ``knots[i]``. Its last level goes on for ever."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...data._risk import count_below
from .._likelihood import check_size, refuse_covariates
from .._parts import Likelihood, Params


def hazard(params: Params, t: Array, x: Any = None) -> Array:
    return params["rate"][jnp.minimum(count_below(params["knots"], t), params["knots"].size - 1)]


def cumulative_hazard(params: Params, t: Array, x: Any) -> Array:
    knots = params["knots"]
    rate = params["rate"]
    piece = jnp.minimum(count_below(knots, t), knots.size - 1)
    return jnp.cumsum(rate * jnp.diff(knots, prepend=0.0))[piece] + rate[piece] * (t - knots[piece])


def _check(params: Params, x: Any) -> None:
    check_size(params, "rate", params["knots"].size, "one for each of the 'knots'")
    refuse_covariates(x)


def _breaks(params: Params) -> Array:
    """The knots at which the rate drops: all of them up to a number far above any real estimate's."""
    drops = jnp.diff(params["rate"], append=params["rate"][-1]) < 0
    return params["knots"][jnp.nonzero(drops, size=min(drops.size, 1024))[0]]


def _settling(params: Params, epsilon: Array, horizon: Array, x: Any) -> Array:
    """The last knot up to which the rate is at least 1 + epsilon times the final one."""
    rate = params["rate"]
    return jnp.max(jnp.where((rate >= (1 + epsilon) * rate[-1]) & (rate > rate[-1]), params["knots"], 0.0))


LIKELIHOOD = Likelihood(
    {"knots": 1, "rate": 1}, hazard, cumulative_hazard, _check, ("rate",), breaks=_breaks, settling=_settling
)
