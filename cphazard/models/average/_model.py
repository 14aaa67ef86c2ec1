"""The model of an analysis: each draw comes from one of several candidates."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data._errors import InputError
from ...data._events import Events
from ...data._lifetimes import Lifetimes
from ...data._pytree import record, static
from .. import _findings as findings
from .._model import Model, parts
from .._parts import Likelihood, Params, Parts, Stats, Summary
from .._regression import coef_columns


@record
class Spec:
    models: tuple[Model, ...]
    names: tuple[str, ...] = static()


class Average(Model):
    """The ``model`` of what ``analyse`` returns. It cannot be fitted by itself.

    A draw holds the number of its ``candidate``, and a draw of each candidate under names such as ``"0.rate"``. Only
    that of its own candidate counts.

    Args:
        candidates: The models, by name.
    """

    def __init__(self, candidates: Mapping[str, Model]) -> None:
        self._set(_spec=Spec(tuple(candidates.values()), tuple(candidates)))

    def _with_members(self, change: Callable[[Model], Model]) -> Self:
        return self._with(replace(self._spec, models=tuple(map(change, self._spec.models))))

    def _likelihood(self) -> Likelihood:
        each = [parts(model).likelihood for model in self._spec.models]
        ranks = {
            f"{number}.{name}": rank for number, candidate in enumerate(each) for name, rank in candidate.ranks.items()
        }
        optional = tuple(f"{number}.{name}" for number, candidate in enumerate(each) for name in candidate.optional)
        return Likelihood(
            {"candidate": 0, **ranks},
            partial(_chosen, [candidate.hazard for candidate in each]),
            partial(_chosen, [candidate.cumulative for candidate in each]),
            lambda params, x: None,
            optional=optional,
            breaks=lambda params: jnp.concatenate(
                [candidate.breaks(_with_tau(params, number)) for number, candidate in enumerate(each)]
            ),
        )

    def _parts(self) -> Parts:
        return Parts(
            self._likelihood(),
            lambda: {"candidates": dict(zip(self._spec.names, self._spec.models, strict=True))},
            _refuse,
            lambda rows: {},
            Summary(
                _columns, lambda rows: findings.Findings([findings.Averaged()], [findings.AverageNote()]), _extras, True
            ),
            data_type=(Lifetimes, Events),
            not_wrappable="Give analyse the data, and it wraps each candidate.",
            covariates=True,
            sized=_refuse,
        )


def _refuse(*_: Any) -> NoReturn:
    raise InputError("An average is not fitted like a model. Use analyse.")


def candidate_params(params: Params, number: int) -> Params:
    """The parameters of one candidate, under their plain names."""
    return {name.partition(".")[2]: values for name, values in params.items() if name.startswith(f"{number}.")}


def _with_tau(params: Params, number: int) -> Params:
    return {"tau": jnp.zeros(0), **candidate_params(params, number)}


def _chosen(curves: list[Any], params: Params, t: Array, x: Any) -> Array:
    """The curve of the draw's own candidate."""
    values = [curve(_with_tau(params, number), t, x) for number, curve in enumerate(curves)]
    return lax.select_n(params["candidate"].astype(jnp.int32), *jnp.broadcast_arrays(*values))


def _columns(draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    coefficients = coef_columns(draws, rows.covariate_names)
    return {"changing": draws["changing"], **coefficients}


def _extras(draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, Any]:
    return {name: float(stats[name]) for name in ("prob_change", "prob_abrupt")}
