"""h(t) = rate[segment of t] * clock'(t) * exp(coef . x), with clock(t) = t^shape, or t without a shape."""

from functools import partial, reduce
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...data._errors import InputError
from ...data._floats import huge
from ...kernels._axes import aligned
from .._likelihood import check_coef, check_size
from .._parts import Likelihood, Params


def likelihood(boundary: str, is_weibull: bool, changes: bool = True) -> Likelihood:
    """The likelihood of a step hazard, or of a Weibull whose rate has steps."""
    ranks = {**({"tau": 1} if changes else {}), "rate": 1, **({"shape": 0} if is_weibull else {})}
    optional = ("tau", "shape", "coef", "log_rate", "changes")
    curves = partial(hazard, boundary), cumulative_hazard
    return Likelihood(
        ranks,
        *curves,
        partial(_check, is_weibull),
        tuple(ranks),
        optional,
        time_at=time_at,
        stepped=not is_weibull,
        jumps_at_tau=True,
    )


def _check(is_weibull: bool, params: Params, x: Any) -> None:
    segments = params["tau"].size + 1
    for name in {"rate", "log_rate"} & set(params):
        check_size(params, name, segments, "one for each segment, which is one more than 'tau' holds")
    if "shape" in params and not is_weibull:
        raise InputError("The parameters hold a 'shape', and this model has none. Use WeibullHazard, or drop it.")
    check_coef(params, x, segments)


def hazard(boundary: str, params: Params, t: Array, x: Any) -> Array:
    rates = _rates(params, x)
    passed = jnp.greater if boundary == "before" else jnp.greater_equal
    rate, t = jnp.broadcast_arrays(rates[..., 0], t)
    for change, tau in enumerate(params["tau"]):
        rate = jnp.where(passed(t, tau), jnp.broadcast_to(rates[..., change + 1], t.shape), rate)
    return rate * params["shape"] * t ** (params["shape"] - 1) if "shape" in params else rate


def cumulative_hazard(params: Params, t: Array, x: Any) -> Array:
    rates = _rates(params, x)
    spent = each_span(clock(params.get("shape"), params["tau"]), clock(params.get("shape"), t))
    return reduce(jnp.add, (jnp.multiply(*aligned(rates[..., segment], span)) for segment, span in enumerate(spent)))


def time_at(params: Params, cumulative: Array, x: Any) -> Array:
    """When the cumulative hazard reaches each value; inf if it never does."""
    shape = params.get("shape")
    rates = _rates(params, x)
    widths = jnp.diff(jnp.append(0.0, jnp.minimum(jnp.append(clock(shape, params["tau"]), jnp.inf), huge())))
    elapsed = jnp.zeros(())
    remaining = cumulative
    for segment in range(widths.size):
        spent = jnp.where(remaining > 0, jnp.minimum(remaining / rates[..., segment], widths[segment]), 0.0)
        elapsed = elapsed + spent
        remaining = jnp.where(spent < widths[segment], 0.0, remaining - spent * rates[..., segment])
    elapsed = jnp.where(elapsed < huge() / 10, elapsed, jnp.inf)
    return elapsed if shape is None else elapsed ** (1 / shape)


def clock(shape: Array | None, t: Array) -> Array:
    """t^shape, on which a Weibull's hazard is constant; or t itself without a shape."""
    return t if shape is None else jnp.where(t > 0, jnp.exp(shape * jnp.log(jnp.where(t > 0, t, 1.0))), 0.0)


def each_span(edges: Float[Array, " change"], now: Array) -> list[Array]:
    """The clock time spent in each segment up to ``now``. Kept apart, sums over them compile to one pass."""
    reached: list[Any] = [0.0, *(jnp.minimum(now, edge) for edge in edges), now]
    return [stop - start for start, stop in pairwise(reached)]


def spans(edges: Float[Array, " change"], now: Array) -> Float[Array, "... segment"]:
    """The clock time spent in each segment up to ``now``, on a last axis."""
    bounds = jnp.concatenate([jnp.zeros(1), edges, jnp.array([jnp.inf])])
    return jnp.diff(jnp.minimum(*aligned(now[..., None], bounds)), axis=-1)


def _rates(params: Params, x: Any) -> Float[Array, "... segment"]:
    """The rate of each segment at ``x``.

    Fits with covariates carry ``log_rate``, because the rate at x = 0 can underflow.
    """
    if x is None:
        return params["rate"]
    log_rate = params["log_rate"] if "log_rate" in params else jnp.log(params["rate"])
    return jnp.exp(jnp.add(*aligned(log_rate, x @ jnp.atleast_2d(params["coef"]).T)))
