"""The change points summed out of the likelihood, which makes it smooth; and their draws afterwards."""

from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from .._catalogue import name_of
from ..data._compact import compact
from ..data._errors import InputError, raise_for_status
from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..data._periods import counted, on_one_grid, recorded
from ..data._pytree import is_traced
from ..models._guards import TIMES, constant_in
from ..models._model import Model, as_of_now, parts, rows_for
from ..models._parts import Params
from ..models.changepoint._tau import TauPrior
from ..models.changepoint.marginal._marginal import draw_change_points, log_marginal
from ..models.wrappers._adapt import adapted
from ..runtime._gradients import watched
from ..runtime._transforms import sealed
from ._by_cause import for_each_cause, summed
from ._methods import or_refusal, point
from ._sampler import blanked


@for_each_cause(summed)
def marginal_log_likelihood(model: Model, params: Params, data: Lifetimes | Events) -> Array:
    """The log likelihood of ``params``, with the change points summed out over their prior.

    It is smooth in the parameters and in the data's ``log_risk``, so NUTS, SVI and optax can follow its gradient, as
    they must never follow one in ``tau``. Draw the change points afterwards with ``sample_tau``.

    ``model`` supplies the form of the hazard and the prior of ``tau``; its other priors and its ``order`` play no
    part. ``params`` holds all but ``tau``. Data that the model cannot use raise, or under a transform give NaN.

    >>> data = Lifetimes([1.0, 3.0])
    >>> round(float(marginal_log_likelihood(StepHazard(tau=(0, 4)), {"rate": [1.0, 1.0]}, data)), 6)
    -4.0
    """
    model, rows = summable(model, data, "marginal_log_likelihood")
    return or_refusal(*sealed(_log_marginal)(model, rows, without_tau(model, rows, params)))


def sample_tau(key: Array, model: Model, params: Params, data: Lifetimes | Events) -> Array:
    """The change points, drawn from their posterior given the other ``params``. The draw needs no earlier one.

    Map it over draws made with ``marginal_log_likelihood``, and the pairs are draws of the whole posterior.

    >>> data = Lifetimes([0.1, 0.2, 0.3, 5.0, 9.0])
    >>> sample_tau(jax.random.key(0), StepHazard(tau=(0, 4)), {"rate": [3.0, 0.1]}, data).shape
    (1,)
    """
    model, rows = summable(model, jax.lax.stop_gradient(data) if is_traced(data) else data, "sample_tau")
    tau, status = sealed(_drawn)(key, model, rows, without_tau(model, rows, params))
    if not is_traced(status):
        raise_for_status(status)
    return tau


@jax.jit
def _log_marginal(model: Model, rows: Lifetimes, params: Params) -> tuple[Array, Array]:
    return log_marginal(parts(model).prepare(rows), parts(model).likelihood, params)


@jax.jit
def _drawn(key: Array, model: Model, rows: Lifetimes, params: Params) -> tuple[Array, Array]:
    model, params = jax.lax.stop_gradient((model, params))
    tau, status = draw_change_points(key, parts(model).prepare(rows), parts(model).likelihood, params)
    return blanked(tau, status == 0), status


def summable(model: Model, data: Any, subject: str) -> tuple[Model, Lifetimes]:
    """The model and the rows, refused unless the change points can be summed out. ``subject`` is what would do it."""
    model = as_of_now(model)
    model, data = adapted(model, data)
    rows = rows_for(model, data)
    if (reason := parts(model).not_summable) is not None:
        raise InputError(f"{subject} cannot serve the {name_of(model)} model here: {reason}.")
    if recorded(rows) and not counted(rows):
        rows = _in_few_periods(rows, data)
    return _with_fixed_ranges(model, subject), constant_in(rows, TIMES, subject)


def _in_few_periods(rows: Lifetimes, data: Lifetimes) -> Lifetimes:
    """The intervals, marked as periods if they are known to lie on one grid, and merged where they can be."""
    plain = data.with_log_risk(None)
    if is_traced(plain):
        return rows
    if on_one_grid(jax.device_get(plain)._as_lifetimes()):
        rows = rows._labelled(recorded="periods")
    if is_traced(rows) or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.device_get(rows))):
        return rows
    merged = compact(jax.device_get(rows))
    return merged if merged.time.size < rows.time.size else rows


def _with_fixed_ranges(model: Model, subject: str) -> Model:
    """The same model, which refuses a gradient in a known change point or in the ends of a range."""

    def refuse() -> NoReturn:
        raise InputError(
            f"{subject} has no gradient in a known `tau`, or in the ends of its range. To learn where change points"
            " lie, give `tau` a distribution such as LogNormal, in whose numbers it has one."
        )

    def guarded(node: Any) -> Any:
        if not isinstance(node, TauPrior):
            return node
        entries = [
            watched(entry, refuse) if kind in ("known", "range") else entry
            for kind, entry in zip(node.kinds, node.entries, strict=True)
        ]
        return node._replace(entries=tuple(entries))

    return jax.tree.map(guarded, model, is_leaf=lambda node: isinstance(node, TauPrior)) if is_traced(model) else model


def without_tau(model: Model, rows: Lifetimes, params: Any, ranks: dict[str, int] | None = None) -> Params:
    """The parameters, checked, with zeros in place of any ``tau``. So a whole draw can be given."""
    if hasattr(params, "keys"):
        params = {**params, "tau": np.zeros(count_of_taus(model))}
    return point(model, rows, params, ranks)


def count_of_taus(model: Model) -> int:
    """The number of change points that the model has priors for."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, TauPrior))
    return parts(model).copies_of_tau * sum(node.count for node in nodes if isinstance(node, TauPrior))
