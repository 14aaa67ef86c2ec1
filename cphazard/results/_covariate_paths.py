"""Whom an answer is for, beyond one fixed row: a unit whose covariates change, or a mixture of rows."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..data._checks import numbers
from ..data._errors import InputError
from ..data._lifetimes import Labels
from ..data._pytree import record
from ..data._risk import count_below
from ..models._parts import Likelihood, Params
from ..readers._covariates import new_rows


@dataclass(frozen=True, eq=False)
class CovariatePath:
    """Covariates that change at known times. Give it to any answer in place of ``covariates``.

    Attributes:
        start: When each row begins to hold, ascending from 0.
        covariates: A row for each start, by name or as numbers. A single value holds throughout.

    >>> data = Lifetimes([2.0, 5.0, 3.0, 4.0], [0, 1, 1, 1], [0, 2, 0, 0], covariates=[0, 1, 0, 1], id=[1, 1, 2, 3])
    >>> result = fit(StepHazard(0), data, "gibbs")
    >>> result.survival([1.0, 4.0], CovariatePath([0, 2], {"x0": [0, 1]}))["t"].tolist()
    [1.0, 4.0]
    """

    start: Any
    covariates: Any


@record
class Along:
    """A ``CovariatePath`` as arrays."""

    start: Float[Array, " row"]
    rows: Float[Array, "row covariate"]


@record
class Mixture:
    """A population: rows of covariates, with the share of each at time 0."""

    share: Float[Array, " row"]
    rows: Float[Array, "row covariate"]


def along(labels: Labels, path: CovariatePath) -> Along:
    start = np.ravel(numbers("start", path.start))
    rows = new_rows(labels, path.covariates)
    if not start.size or start[0] != 0 or not np.all(np.diff(np.append(start, np.inf)) > 0):
        raise InputError(f"The path starts its rows at {start.tolist()}. Give ascending times, the first of them 0.")
    if len(rows) != start.size:
        raise InputError(f"The path has {start.size} starts and {len(rows)} rows of covariates. Give a row for each.")
    return Along(start, rows)  # type: ignore[arg-type]


def seen_by(curve: Likelihood, x: Any) -> Likelihood:
    """The curves that take this kind of ``x``."""
    if isinstance(x, Along):
        return curve._replace(
            hazard=lambda params, t, x: curve.hazard(params, t, x.rows[count_below(x.start[1:], t)]),
            cumulative=partial(_path_cumulative, curve),
            breaks=lambda params: jnp.append(curve.breaks(params), x.start),
            breaks_at=None,
            time_at=None,
            settling=None,
        )
    if isinstance(x, Mixture):
        curves = {"hazard": partial(_mixed_hazard, curve), "cumulative": partial(_mixed_cumulative, curve)}
        curves |= {} if curve.breaks_at is None else {"breaks_at": partial(_mixed_breaks, curve)}
        return curve._replace(**curves, time_at=None, settling=None, stepped=False)  # type: ignore[arg-type]
    return curve


def _path_cumulative(curve: Likelihood, params: Params, t: Array, x: Along) -> Array:
    def piece(start: Array, stop: Array, row: Array) -> Array:
        return curve.cumulative(params, jnp.clip(t, start, stop), row) - curve.cumulative(params, start, row)

    return jax.vmap(piece)(x.start, jnp.append(x.start[1:], jnp.inf), x.rows).sum(axis=0)


def log_alive(curve: Likelihood, params: Params, t: Array, x: Mixture) -> Float[Array, "row ..."]:
    """The log of each row's share that is alive at ``t``."""
    return jax.vmap(lambda share, row: jnp.log(share) - curve.cumulative(params, t, row))(x.share, x.rows)


def _mixed_breaks(curve: Likelihood, params: Params, x: Mixture) -> Array:
    return jax.vmap(lambda row: curve.breaks_for(params, row))(x.rows).ravel()


def _mixed_cumulative(curve: Likelihood, params: Params, t: Array, x: Mixture) -> Array:
    return -jax.nn.logsumexp(log_alive(curve, params, t, x), axis=0)


def _mixed_hazard(curve: Likelihood, params: Params, t: Array, x: Mixture) -> Array:
    """The mean hazard of the survivors."""
    each = jax.vmap(lambda row: curve.hazard(params, t, row))(x.rows)
    return jnp.sum(jax.nn.softmax(log_alive(curve, params, t, x), axis=0) * each, axis=0)
