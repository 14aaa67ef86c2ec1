"""Whom an answer is for, beyond one fixed row: covariates that change, a mixture of rows, or an effect that wanes."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..data._checks import is_number, numbers
from ..data._errors import InputError
from ..data._lifetimes import Labels
from ..data._pytree import record
from ..data._risk import count_below
from ..models._parts import Likelihood, Params
from ..readers._covariates import new_rows

_STEPS = 32  # in which an effect wanes
_SHARES_OF_CONTROL = np.concatenate([[0.0], (np.arange(_STEPS) + 0.5) / _STEPS, [1.0]])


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


@dataclass(frozen=True, eq=False)
class Waning:
    """A treated unit whose hazard moves evenly to the control's between two times, and is the control's after that.

    Give it to any answer in place of ``covariates``. It is an assumption for extrapolation, and changes no fit.

    Attributes:
        treated, control: Each is an arm, or one row of covariates.
        start, end: When the effect begins to wane, and when it is gone. They may be equal.

    >>> result = fit(StepHazard(0), Lifetimes([2.0, 5.0, 3.0, 4.0], covariates=[0, 1, 0, 1]), "gibbs")
    >>> late = result.hazard_draws([9.0], Waning({"x0": 1}, {"x0": 0}, 6, 8))
    >>> bool(np.allclose(late, result.hazard_draws([9.0], {"x0": 0})))
    True
    """

    treated: Any
    control: Any
    start: float
    end: float


@record
class Waned:
    """A ``Waning`` as arrays. With a ``share`` it is a mixture of such units, each with a row of its own."""

    rows: Any
    control: Any
    edges: Float[Array, " step"]  # 0, and the start of each step by which it wanes
    share: Any = None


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


def waning_edges(start: Any, end: Any) -> np.ndarray:
    if not (is_number(start) and is_number(end) and 0 <= start <= end < np.inf):
        raise InputError(f"`waning` runs from {start!r} to {end!r}. Give two times from 0 on, the earlier first.")
    return np.append(0.0, np.linspace(start, end, _SHARES_OF_CONTROL.size - 1))


def is_of_many_rows(x: Any) -> bool:
    """Whether an answer for this ``x`` is an average over rows."""
    return isinstance(x, Mixture | Waned) and x.share is not None


def seen_by(curve: Likelihood, x: Any) -> Likelihood:
    """The curves that take this kind of ``x``."""
    if isinstance(x, Waned):
        return _waning(curve, x)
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


def _waning(curve: Likelihood, x: Waned) -> Likelihood:
    """The curves of such units. They hold their rows themselves, and so pass over their argument ``x``."""

    def blended(step: Array, treated: Array, control: Array) -> Array:
        share = jnp.asarray(_SHARES_OF_CONTROL)[step]
        return jnp.where(share < 1, (1 - share) * treated, 0.0) + jnp.where(share > 0, share * control, 0.0)

    def hazard(params: Params, t: Array, pair: Any) -> Array:
        return blended(count_below(x.edges[1:], t), *(curve.hazard(params, t, row) for row in pair))

    def cumulative(params: Params, t: Array, pair: Any) -> Array:
        at_edges = [curve.cumulative(params, x.edges, row) for row in pair]
        before = jnp.append(0.0, jnp.cumsum(blended(jnp.arange(x.edges.size - 1), *map(jnp.diff, at_edges))))
        step = count_below(x.edges[1:], t)
        since = (curve.cumulative(params, t, row) - own[step] for row, own in zip(pair, at_edges, strict=True))
        return before[step] + blended(step, *since)

    def breaks_at(params: Params, pair: Any) -> Array:
        return jnp.concatenate([curve.breaks_for(params, row) for row in pair[: 1 + bool(curve.breaks_at)]])

    of_pair = curve._replace(hazard=hazard, cumulative=cumulative, time_at=None, settling=None)
    of_pair = of_pair._replace(breaks_at=breaks_at if curve.breaks_at else None)
    held = (x.rows, x.control) if x.share is None else Mixture(x.share, (x.rows, x.control))  # type: ignore[arg-type]
    whole = seen_by(of_pair, held)
    return whole._replace(
        hazard=lambda params, t, _: whole.hazard(params, t, held),
        cumulative=lambda params, t, _: whole.cumulative(params, t, held),
        breaks_at=lambda params, _: jnp.append(whole.breaks_for(params, held), x.edges),
    )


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
