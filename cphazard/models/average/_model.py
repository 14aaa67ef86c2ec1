"""The model of an analysis: each draw comes from one of several candidates."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...data._errors import InputError
from ...data._events import Events
from ...data._lifetimes import Lifetimes
from ...data._pytree import record, static
from .. import _findings as findings
from .._dispersion import dispersion_column
from .._members import of_members
from .._model import Model, parts
from .._parts import Likelihood, Params, Parts, Stats, Summary
from .._regression import coef_columns

CHANGING = ("delayed", "waning", "crossing", "stepped", "smooth")
KINDS_OF_EFFECT = ("none", "proportional", *CHANGING)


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
        each = {str(number): model._likelihood() for number, model in enumerate(self._spec.models)}
        chosen = of_members(each, lambda params, values: lax.select_n(params["candidate"].astype(jnp.int32), *values))
        return chosen._replace(ranks={"candidate": 0, **chosen.ranks})

    def _parts(self) -> Parts:
        wrappers = parts(self._spec.models[0]).summary.of_wrappers
        return Parts(
            self._likelihood(),
            lambda: {"candidates": dict(zip(self._spec.names, self._spec.models, strict=True))},
            _refuse,
            lambda rows: {},
            Summary(
                partial(_columns, wrappers),
                partial(_findings, wrappers),
                _extras,
                nonparametric=True,
                of_wrappers=wrappers,
            ),
            data_type=(Lifetimes, Events),
            not_wrappable="Give analyse the data, and it wraps each candidate.",
            covariates=True,
            sized=_refuse,
        )


def _refuse(*_: Any) -> NoReturn:
    raise InputError("An average is not fitted like a model. Use analyse.")


def _columns(wrappers: Summary | None, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    """Whether the hazard changes, and the parameters that all candidates have."""
    shared = coef_columns(draws, rows.covariate_names) if wrappers is None else wrappers.columns(draws, rows, stats)
    return {"changing": draws["changing"], **shared, **dispersion_column(draws)}


def _findings(wrappers: Summary | None, rows: Lifetimes) -> findings.Findings:
    shared = findings.Findings([], []) if wrappers is None else wrappers.findings(rows)
    return findings.Findings([findings.Averaged(), *shared.claims], [findings.AverageNote(), *shared.priors])


def _extras(draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, Any]:
    extras: dict[str, Any] = {name: float(stats[name]) for name in ("prob_change", "prob_abrupt")}
    kinds = {kind: float(stats[f"prob_effect_{kind}"]) for kind in KINDS_OF_EFFECT if f"prob_effect_{kind}" in stats}
    if kinds:
        changing = min(sum(kinds[kind] for kind in CHANGING), 1.0)
        extras.update(prob_effect=1 - kinds["none"], prob_effect_changes=changing, effect_probability=kinds)
    return extras
