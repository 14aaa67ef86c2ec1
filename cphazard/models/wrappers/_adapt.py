"""The wrappers that data ask for, put on a model. Every entry point does this first. Twice is the same as once."""

from typing import Any

import jax

from ...data._errors import InputError
from ...data._events import Events
from ...data._labels import POPULATION, STRATUM, STRESS
from ...data._lifetimes import Lifetimes
from .._model import Model, parts
from ._layers import ACCELERATED, BACKGROUND, FRAILTY, STRATIFIED
from ._model import Accelerated, Background, Frailty, Regression, Stratified, Wrapped, laid_out

_NEEDS = {STRATIFIED: "strata", FRAILTY: "cluster", BACKGROUND: "life_table"}


def adapted(model: Model, data: Any) -> tuple[Any, Any]:
    """The model with every wrapper that the data need, and the data as that model reads them."""
    offered = parts(model)
    if not isinstance(data, Lifetimes | Events) or data.weight.ndim != 1:
        return model, data
    if (members := model._with_members(lambda member: adapted(member, data)[0])) is not None:
        by_arm = parts(model).likelihood.by_arm and not parts(members).likelihood.by_arm
        return members, data._labelled(arm_is_column=True) if by_arm else data
    rows = outline(data)
    labels = rows._labels
    has = model._spec.present if isinstance(model, Wrapped) else ()
    found = {
        STRATIFIED: bool(labels.places(STRATUM)),
        FRAILTY: rows.cluster is not None,
        BACKGROUND: bool(labels.places(*POPULATION)),
    }
    for wrapper, argument in _NEEDS.items():
        if wrapper in has and not found[wrapper]:
            raise InputError(f"{wrapper} needs data that have `{argument}`. Give the data that, or unwrap the model.")
    if labels.places(STRESS) and ACCELERATED not in has:
        model = Accelerated(model, covariates=())
    for wrapper, kind in ((STRATIFIED, Stratified), (FRAILTY, Frailty), (BACKGROUND, Background)):
        if found[wrapper] and wrapper not in has:
            model = kind(model)
    if labels.effects and not isinstance(model, Wrapped) and not offered.covariates:
        model = Regression(model)
    if not isinstance(model, Wrapped):
        return model, data
    if parts(model._spec.base).likelihood.by_arm and isinstance(data, Lifetimes) and data.group is not None:
        data = data._labelled(arm_is_column=True)
    model = laid_out(model, outline(data))
    _check_columns(model)
    return model, data


def outline(data: Lifetimes | Events) -> Lifetimes:
    """The rows of the data, with shapes in place of numbers."""
    if isinstance(data, Lifetimes) and data.stratum is None and data._population is None:
        if not (data._labels.arm_is_column and data.group is not None):
            return data
    elif isinstance(data, Events) and not data._is_structured:
        return Lifetimes._of(**dict.fromkeys(("time", "event", "entry", "weight", "group")), _labels=data._labels)
    return jax.eval_shape(lambda data: data._as_lifetimes(), data)


def _check_columns(model: Wrapped) -> None:
    layers = model._spec
    layout = layers.columns
    if layers.base._likelihood().by_arm and not layout.arm:
        raise InputError("The two-arm model needs each row's arm. Name its column with `group`.")
    if layers.has(ACCELERATED) and not layout.speeds:
        raise InputError("Accelerated needs a covariate to speed the clock. Give the data one, or unwrap the model.")
    if layout.speeds and layers.baseline.not_accelerated is not None:
        raise InputError(f"Covariates cannot speed this model's clock: {layers.baseline.not_accelerated}.")
