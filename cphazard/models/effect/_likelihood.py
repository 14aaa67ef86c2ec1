"""h(t) = baseline[piece of t] * exp(coef[segment of t] . (x - centre)). Knots cut the pieces and tau the segments."""

from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...data._errors import InputError
from ...data._risk import count_below
from ...kernels._axes import aligned
from .._likelihood import check_coef, check_size
from .._parts import Likelihood, Params


def likelihood(changes: int) -> Likelihood:
    ranks = {**({"tau": 1} if changes else {}), "knots": 1, "baseline": 1, "coef": 2}
    return Likelihood(
        ranks,
        hazard,
        cumulative_hazard,
        partial(_check, changes),
        positive=("knots", "baseline"),
        optional=("tau", "centre", "level", "trend", "concentration"),
        time_at=time_at,
        breaks=lambda params: jnp.append(params["tau"], params["knots"]),
        stepped=True,
        jumps_at_tau=True,
    )


def _check(changes: int, params: Params, x: Any) -> None:
    check_size(params, "tau", changes, "one for each change point of the model")
    check_size(params, "baseline", params["knots"].size + 1, "one more than there are 'knots'")
    if len(params["coef"]) != changes + 1:
        raise InputError(f"The parameter 'coef' has {len(params['coef'])} rows. Give one for each of the segments.")
    check_coef(params, x, changes + 1)


def _ratios(params: Params, x: Any) -> Float[Array, "... segment"]:
    """The hazard ratio of each segment at ``x``."""
    x = jnp.zeros(params["coef"].shape[1]) if x is None else x
    return jnp.exp((jnp.subtract(*aligned(x, params["centre"])) if "centre" in params else x) @ params["coef"].T)


def _pieces(params: Params) -> tuple[Array, Array]:
    """Where each piece starts, and the baseline's integral up to there."""
    starts = jnp.append(0.0, params["knots"])
    return starts, jnp.append(0.0, jnp.cumsum(params["baseline"][:-1] * jnp.diff(starts)))


def baseline_mass(params: Params, t: Array) -> Array:
    """The baseline's integral from 0 to ``t``."""
    starts, before = _pieces(params)
    piece = count_below(params["knots"], t)
    return before[piece] + params["baseline"][piece] * (t - starts[piece])


def hazard(params: Params, t: Array, x: Any) -> Array:
    ratios = _ratios(params, x)
    ratio, t = jnp.broadcast_arrays(ratios[..., 0], t)
    for segment, tau in enumerate(params["tau"]):
        ratio = jnp.where(t > tau, jnp.broadcast_to(ratios[..., segment + 1], t.shape), ratio)
    return ratio * params["baseline"][count_below(params["knots"], t)]


def cumulative_hazard(params: Params, t: Array, x: Any) -> Array:
    ratios = _ratios(params, x)
    mass = baseline_mass(params, t)
    reached: list[Any] = [0.0, *(jnp.minimum(mass, edge) for edge in baseline_mass(params, params["tau"])), mass]
    terms = (
        jnp.multiply(*aligned(ratios[..., segment], reached[segment + 1] - reached[segment]))
        for segment in range(ratios.shape[-1])
    )
    return reduce(jnp.add, terms)


def time_at(params: Params, cumulative: Array, x: Any) -> Array:
    ratios = _ratios(params, x)
    starts, before = _pieces(params)
    remaining = jnp.broadcast_arrays(cumulative, ratios[..., 0])[0]
    mass = jnp.zeros(())
    for segment, room in enumerate(jnp.diff(jnp.append(baseline_mass(params, params["tau"]), jnp.inf), prepend=0.0)):
        ratio = jnp.broadcast_to(ratios[..., segment], remaining.shape)
        spent = jnp.minimum(remaining / ratio, room)
        mass = mass + spent
        remaining = jnp.where(spent < room, 0.0, remaining - spent * ratio)
    piece = count_below(before[1:], mass)
    return starts[piece] + (mass - before[piece]) / params["baseline"][piece]
