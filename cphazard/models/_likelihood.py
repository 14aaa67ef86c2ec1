"""What follows from any hazard and its integral: checked parameters, the log likelihood, and lifetimes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..data._periods import Span, counted, entries, exits, recorded
from ..data._pytree import array_module, as_floats, is_traced
from ..kernels._axes import aligned
from ..kernels._bisect import invert_increasing
from ..kernels._counts import log_negative_binomial
from ..kernels._special import log_poisson
from ._dispersion import Dispersion, need_counts, summed_out, with_dispersion
from ._parts import Curve, Likelihood, Params


def gathered(likelihood: Likelihood, params: Any) -> Params:
    """The model's own parameters as arrays. Other entries, such as the status that ``mle`` adds, are left out."""
    needed = likelihood.ranks
    if not hasattr(params, "keys"):
        raise InputError(f"The parameters are a {type(params).__name__}. Give a dict of: {', '.join(needed)}.")
    if missing := [name for name in needed if name not in params]:
        raise InputError(f"The parameters lack {missing[0]!r}. Give each of: {', '.join(needed)}.")
    try:
        arrays = {name: as_floats(params[name]) for name in (*likelihood.ranks, *likelihood.optional) if name in params}
    except (TypeError, ValueError):
        raise InputError("A parameter is not an array of numbers. Give numbers, lists or arrays.") from None
    return {
        name: array[None] if array.ndim == 0 and likelihood.ranks.get(name) == 1 else array
        for name, array in arrays.items()
    }


def batch_shape(likelihood: Likelihood, params: Params) -> tuple[int, ...]:
    """The leading axes of parameters that are stacked, as draws are."""
    name = next(name for name in likelihood.ranks if name in params)
    return params[name].shape[: params[name].ndim - likelihood.ranks[name]]


def checked(likelihood: Likelihood, params: Params, x: Any, values: bool = True) -> Params:
    """One set of gathered parameters, refused if their shapes, or their ``values`` where concrete, are wrong."""
    for name, rank in likelihood.ranks.items():
        if params[name].ndim != rank:
            raise InputError(
                f"The parameter {name!r} has shape {params[name].shape}, and must be"
                f" {'a vector' if rank else 'one number'}. Map over several sets of parameters with jax.vmap."
            )
    params = {"tau": np.zeros(0), **params}
    likelihood.check(params, x)
    if values:
        for name in likelihood.positive:
            if not is_traced(params[name]) and np.any(params[name] < 0):
                raise InputError(f"The parameter {name!r} is {params[name].tolist()}. It must not be negative.")
        tau = params["tau"]
        if likelihood.has_ascending_tau and not is_traced(tau) and np.any(tau[1:] < tau[:-1]):
            raise InputError(f"The parameter 'tau' is {tau.tolist()}. Give the change points in ascending order.")
    return {name: jnp.asarray(value, float) for name, value in params.items()}


def check_size(params: Params, name: str, size: int, reason: str) -> None:
    """Refuse a parameter that does not hold ``size`` numbers. ``reason`` says why it must."""
    if params[name].size != size:
        raise InputError(f"The parameter {name!r} has length {params[name].size}. Give {size}: {reason}.")


def check_coef(params: Params, x: Any, segments: int | None = None) -> None:
    """Covariates need a coefficient each, or with ``segments`` a row of them for each segment."""
    if x is None:
        return
    if "coef" not in params:
        raise InputError("There are covariates, but the parameters lack 'coef'. Give a coefficient for each.")
    shape = params["coef"].shape or (1,)
    count = jnp.shape(x)[-1] if jnp.ndim(x) else 0
    if shape not in ((count,), (1, count), (segments, count)):
        raise InputError(
            f"The parameter 'coef' has shape {shape}, and the covariates have {count} on their last axis. Give one"
            " coefficient for each."
        )


def refuse_covariates(x: Any) -> None:
    if x is not None:
        raise InputError("This model has no covariates of its own. Wrap it, as in cphazard.Regression(model).")


def row_inputs(likelihood: Likelihood, rows: Lifetimes) -> Any:
    """The ``x`` of each row: its covariates, or its arm."""
    return rows.group if likelihood.by_arm else rows.covariates


def for_rows(likelihood: Likelihood, rows: Lifetimes) -> tuple[Likelihood, Any]:
    """The curves that the rows follow, with their risks; and the ``x`` of each row under those curves."""
    x = row_inputs(likelihood, rows)
    if likelihood.of_units is not None and rows.cluster is not None:
        x = _with_column(x, rows.cluster)
    return with_risks(likelihood.of_units or likelihood, x, rows.log_risk)


def with_risks(likelihood: Likelihood, x: Any, log_risk: Any) -> tuple[Likelihood, Any]:
    """The curves, and the ``x`` for them, of units with these inputs and log risks. Either may be None."""
    if log_risk is None:
        return likelihood, x
    return risk_in_last_column(likelihood), _with_column(x, log_risk)


def _with_column(x: Any, column: Any) -> Any:
    columns = [column] if x is None else [x, column]
    return array_module(columns).column_stack(columns)


def risk_in_last_column(likelihood: Likelihood) -> Likelihood:
    """The curves of units whose ``x`` has one more column, which holds the log of a factor on their hazard."""
    return _last_column_as_risk(likelihood, lambda params, log_risk: log_risk)


def cluster_in_last_column(likelihood: Likelihood) -> Likelihood:
    """The curves of units whose ``x`` has one more column, with the place of their ``frailty`` among the parameters."""
    return _last_column_as_risk(likelihood, lambda params, place: jnp.log(params["frailty"][place.round().astype(int)]))


def _last_column_as_risk(likelihood: Likelihood, log_risk_of: Callable[[Params, Array], Array]) -> Likelihood:
    return at_risk(_without_last_column(likelihood), lambda params, x: log_risk_of(params, x[..., -1]))


def _without_last_column(likelihood: Likelihood) -> Likelihood:
    """The same curves, for an ``x`` with one more column, which they do not read."""

    def other_columns(x: Array) -> Array | None:
        if likelihood.by_arm:
            return x[..., 0]
        return x[..., :-1] if x.shape[-1] > 1 else None

    if (background := likelihood.background) is not None:
        assert likelihood.excess is not None
        return with_background(_without_last_column(likelihood.excess), lambda t, x: background(t, other_columns(x)))
    return likelihood._replace(
        hazard=lambda params, t, x: likelihood.hazard(params, t, other_columns(x)),
        cumulative=lambda params, t, x: likelihood.cumulative(params, t, other_columns(x)),
        time_at=lambda params, cumulative, x: time_at(likelihood, params, cumulative, other_columns(x)),
        breaks_at=lambda params, x: likelihood.breaks_for(params, other_columns(x)),
        by_arm=False,
    )


def at_risk(likelihood: Likelihood, log_risk_of: Callable[[Params, Any], Array]) -> Likelihood:
    """The curves times exp(``log_risk_of(params, x)``). A background is not multiplied."""
    if likelihood.background is not None:
        assert likelihood.excess is not None
        return with_background(at_risk(likelihood.excess, log_risk_of), likelihood.background)

    def scaled(curve: Curve) -> Curve:
        return lambda params, t, x: jnp.multiply(*aligned(curve(params, t, x), jnp.exp(log_risk_of(params, x))))

    def time_of(params: Params, cumulative: Array, x: Any) -> Array:
        return time_at(likelihood, params, jnp.multiply(*aligned(cumulative, jnp.exp(-log_risk_of(params, x)))), x)

    return likelihood._replace(
        hazard=scaled(likelihood.hazard),
        cumulative=scaled(likelihood.cumulative),
        time_at=time_of,
        draw_times=None,
    )


def with_background(excess: Likelihood, background: Callable[[Array, Any], tuple[Array, Array]]) -> Likelihood:
    """The curves plus a known hazard, which ``background`` gives with its integral."""
    return excess._replace(
        hazard=lambda params, t, x: jnp.add(*aligned(excess.hazard(params, t, x), background(t, x)[0])),
        cumulative=lambda params, t, x: jnp.add(*aligned(excess.cumulative(params, t, x), background(t, x)[1])),
        time_at=None,
        draw_times=None,
        stepped=False,
        settling=None,
        background=background,
        excess=excess,
    )


def pointwise(likelihood: Likelihood, params: Params, rows: Lifetimes) -> Array:
    """The log likelihood of one unit of each row. Dispersed counts need the parameter ``dispersion``."""
    variance = None if likelihood.dispersion is None else params["dispersion"] ** 2
    likelihood, x = for_rows(likelihood, rows)
    failed = rows.event > 0
    if recorded(rows):
        return _recorded(likelihood, params, rows, x, variance)
    hazard = likelihood.hazard(params, jnp.where(failed, rows.time, 1.0), x)
    value = rows.event * jnp.log(jnp.where(failed, hazard, 1.0)) - likelihood.cumulative(params, rows.time, x)
    return value if rows.entry is None else value + likelihood.cumulative(params, rows.entry, x)


def dispersed(likelihood: Likelihood, prior: Dispersion | None) -> Likelihood:
    """The same curves, for counts with this prior of their dispersion."""
    if prior is None:
        return likelihood
    return likelihood._replace(dispersion=prior, optional=(*likelihood.optional, "dispersion"))


def total(likelihood: Likelihood, params: Params, rows: Lifetimes) -> Array:
    """The log likelihood of all rows. A dispersion that the parameters lack is summed out."""
    need_counts(likelihood.dispersion, rows)

    def given_all(params: Params) -> Array:
        return rows.weight @ jnp.where(rows.weight > 0, pointwise(likelihood, params, rows), 0.0)

    return summed_out(likelihood.dispersion, given_all, params)


def completed(key: Array, likelihood: Likelihood, params: Params, rows: Lifetimes) -> Params:
    """A draw of the other parameters, with one of the dispersion if the model has that."""
    return with_dispersion(key, likelihood.dispersion, lambda params: total(likelihood, params, rows), params)


def _recorded(likelihood: Likelihood, params: Params, rows: Lifetimes, x: Any, variance: Array | None) -> Array:
    """The log likelihood of intervals and counts.

    That is log(S(low) - S(high)) for a failure between two times, and the Poisson probability for a count; or with a
    ``variance`` of its rate, the negative binomial one.
    """

    def cumulative(span: Span) -> tuple[Array, Array]:
        """The cumulative hazard to the time, and the hazard between the two ends."""
        at_low = likelihood.cumulative(params, span.low, x)
        at_high = likelihood.cumulative(params, span.high, x)
        return at_low + span.share * (at_high - at_low), at_high - at_low

    exit_span = exits(rows)
    entry_span = entries(rows)
    failed = rows.event > 0
    cumulative_at_exit, hazard_in_interval = cumulative(exit_span)
    if counted(rows):
        mean = rows._exposure * hazard_in_interval
        return log_poisson(rows.event, mean) if variance is None else log_negative_binomial(rows.event, mean, variance)
    failure_chance = -jnp.expm1(-hazard_in_interval)
    seen_exactly = failed & (exit_span.high == exit_span.low)
    failure_chance = jnp.where(
        seen_exactly, likelihood.hazard(params, jnp.where(seen_exactly, exit_span.high, 1.0), x), failure_chance
    )
    value = jnp.log(jnp.where(failed, failure_chance, 1.0)) - cumulative_at_exit
    return value if entry_span is None else value + cumulative(entry_span)[0]


def time_at(likelihood: Likelihood, params: Params, cumulative: Array, x: Any) -> Array:
    """When the cumulative hazard reaches each value; inf if it never does."""
    if likelihood.time_at is not None:
        return likelihood.time_at(params, cumulative, x)
    return invert_increasing(lambda t: likelihood.cumulative(params, t, x), cumulative)


def draw_times(likelihood: Likelihood, key: Array, params: Params, start: Array, x: Any) -> Array:
    """Lifetimes of units known to have reached ``start``."""
    if likelihood.draw_times is not None:
        return likelihood.draw_times(key, params, start, x)
    target = likelihood.cumulative(params, start, x) + jax.random.exponential(key, start.shape)
    return jnp.maximum(time_at(likelihood, params, target, x), start)


def observe(
    likelihood: Likelihood, key: Array, params: Params, n: int, censor_at: Any, entry: Any, x: Any
) -> tuple[Array, Array, Array | None]:
    """The time, event flag and entry of ``n`` new units."""
    start = jnp.broadcast_to(jnp.asarray(0.0 if entry is None else entry, float), (n,))
    stop = jnp.maximum(jnp.asarray(jnp.inf if censor_at is None else censor_at, float), start)
    lifetime = draw_times(likelihood, key, params, start, x)
    return jnp.minimum(lifetime, stop), lifetime <= stop, None if entry is None else start
