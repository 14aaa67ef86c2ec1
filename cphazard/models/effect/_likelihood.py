"""h(t) = baseline[piece of t] * exp(coef[segment of t] . (x - centre)). Knots cut the pieces and tau the segments.

A smooth effect has no segments. Its coefficients in each piece lie on a Bernstein polynomial in the piece's number.
"""

from functools import partial, reduce
from math import comb
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...data._errors import InputError
from ...data._risk import count_below
from ...kernels._axes import aligned
from .._likelihood import check_coef, check_size
from .._parts import Likelihood, Params
from ._spec import SMOOTH_TERMS, Spec


def likelihood(spec: Spec) -> Likelihood:
    changes = spec.tau.count
    ranks = {**({"tau": 1} if changes else {}), "knots": 1, "baseline": 1, "coef": 2}
    return Likelihood(
        ranks,
        _smooth_hazard if spec.is_smooth else hazard,
        _smooth_cumulative_hazard if spec.is_smooth else cumulative_hazard,
        partial(_check, changes, spec.terms),
        positive=("knots", "baseline"),
        optional=("tau", "centre", "level", "trend", "concentration", "step"),
        fixed=("knots",),
        time_at=None if spec.is_smooth else time_at,
        breaks=lambda params: jnp.append(params["tau"], params["knots"]),
        stepped=True,
        jumps_at_tau=True,
    )


def _check(changes: int, terms: int, params: Params, x: Any) -> None:
    check_size(params, "tau", changes, "one for each change point of the model")
    check_size(params, "baseline", params["knots"].size + 1, "one more than there are 'knots'")
    if len(params["coef"]) != terms:
        raise InputError(
            f"The parameter 'coef' has {len(params['coef'])} rows. Give {terms}: one for each of the segments, or of"
            f" the"
            " terms of a smooth effect."
        )
    check_coef(params, x, terms)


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


def smooth_basis(pieces: int) -> Float[np.ndarray, "piece term"]:
    """The Bernstein polynomials at the middle of each piece, as a share of the way through the pieces."""
    share = (np.arange(pieces) + 0.5) / pieces
    degree = SMOOTH_TERMS - 1
    return np.stack([comb(degree, k) * share**k * (1 - share) ** (degree - k) for k in range(SMOOTH_TERMS)], axis=1)


def _smooth_rates(params: Params, x: Any) -> Float[Array, "... piece"]:
    """The hazard in each piece at ``x``."""
    ratios = _ratios({**params, "coef": smooth_basis(params["baseline"].size) @ params["coef"]}, x)
    return jnp.multiply(*aligned(ratios, params["baseline"]))


def _smooth_hazard(params: Params, t: Array, x: Any) -> Array:
    in_piece = jnp.equal(*aligned(count_below(params["knots"], t)[..., None], np.arange(params["baseline"].size)))
    in_piece, rates = aligned(in_piece, _smooth_rates(params, x))
    return jnp.where(in_piece, rates, 0.0).sum(axis=-1)


def _smooth_cumulative_hazard(params: Params, t: Array, x: Any) -> Array:
    ends = jnp.concatenate([jnp.zeros(1), params["knots"], jnp.array([jnp.inf])])
    spent = jnp.diff(jnp.minimum(*aligned(jnp.asarray(t)[..., None], ends)), axis=-1)
    return jnp.multiply(*aligned(spent, _smooth_rates(params, x))).sum(axis=-1)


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
