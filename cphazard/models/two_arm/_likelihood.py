"""In arm x the hazard is rate up to tau[x], and rate * ratio * exp(effect * x) after it."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...kernels._axes import aligned
from .._likelihood import check_size
from .._parts import Likelihood, Params
from ..changepoint._tau import segment


def likelihood(boundary: str) -> Likelihood:
    ranks = {"tau": 1, "rate": 1, "ratio": 0, "effect": 0}
    curves = (partial(hazard, boundary), cumulative_hazard)
    return Likelihood(
        ranks,
        *curves,
        _check,
        ("tau", "rate", "ratio"),
        by_arm=True,
        time_at=time_at,
        stepped=True,
        jumps_at_tau=True,
        has_ascending_tau=False,
    )


def _check(params: Params, x: Any) -> None:
    check_size(params, "tau", 2, "one for each arm")
    check_size(params, "rate", 1, "the early rate, which the arms share")


def hazard(boundary: str, params: Params, t: Array, x: Any) -> Array:
    t, tau, early, late = _arm(params, t, x)
    return jnp.where(segment(boundary, tau[..., None], t) > 0, late, early)


def cumulative_hazard(params: Params, t: Array, x: Any) -> Array:
    t, tau, early, late = _arm(params, t, x)
    return early * jnp.minimum(t, tau) + late * jnp.maximum(t - tau, 0.0)


def time_at(params: Params, cumulative: Array, x: Any) -> Array:
    cumulative, tau, early, late = _arm(params, cumulative, x)
    return jnp.where(cumulative <= early * tau, cumulative / early, tau + (cumulative - early * tau) / late)


def _arm(params: Params, t: Array, x: Any) -> tuple[Array, Array, Array, Array]:
    """``t`` lined up with the arm's change point and its early and late rates."""
    t, x = aligned(t, jnp.asarray(0.0 if x is None else x, float))
    early = params["rate"][0]
    tau = jnp.where(x > 0, params["tau"][1], params["tau"][0])
    return t, tau, early, early * params["ratio"] * jnp.exp(params["effect"] * x)
