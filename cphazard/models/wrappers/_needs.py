"""Layers as they are added: by the user, or because the data need them. What cannot work is refused here."""

from dataclasses import replace
from typing import Any

import jax

from ..._catalogue import name_of
from ...data._errors import InputError
from ...data._events import Events
from ...data._labels import POPULATION, STRATUM, STRESS
from ...data._lifetimes import Lifetimes
from .._model import Model, parts
from .._priors import positive_prior
from ._curves import OWN_NAMES
from ._layers import ACCELERATED, BACKGROUND, CURE, FRAILTY, REGRESSION, STRATIFIED, Layers, layout_for
from ._terms import FRAILTY_PRIOR

_ARGUMENTS = {STRATIFIED: "strata", FRAILTY: "cluster", BACKGROUND: "life_table"}


def with_layer(layers: Layers, wrapper: str, **settings: Any) -> Layers:
    """The layers with one more, and its ``settings``."""
    if not layers.present:
        _check_family(layers.base, wrapper)
    if layers.has(wrapper):
        raise InputError(f"The model is already wrapped in {wrapper}. Wrap it once.")
    if wrapper in (ACCELERATED, STRATIFIED) and layers.baseline.keeps_covariates:
        other = "strata" if wrapper == STRATIFIED else "acceleration"
        raise InputError(f"Effects that change with time cannot go with {other}. Leave out one of the two.")
    if wrapper == CURE and parts(layers.base).data_type is Events:
        raise InputError("Cure is for lifetimes. For units that seldom have events, give each its own `cluster`.")
    return replace(layers, present=(*layers.present, wrapper), layout=None, **settings)


def for_data(layers: Layers, data: Lifetimes | Events) -> tuple[Layers, Any]:
    """The layers with all that the data need, and their layout; and the data as those layers read them."""
    rows = _outline(data)
    labels = rows._labels
    needed = {
        STRATIFIED: bool(labels.places(STRATUM)),
        FRAILTY: rows.cluster is not None,
        BACKGROUND: bool(labels.places(*POPULATION)),
    }
    for wrapper, argument in _ARGUMENTS.items():
        if layers.has(wrapper) and not needed[wrapper]:
            raise InputError(f"{wrapper} needs data that have `{argument}`. Give the data that, or unwrap the model.")
    for wrapper, is_needed in {ACCELERATED: bool(labels.places(STRESS)), **needed}.items():
        if is_needed and not layers.has(wrapper):
            layers = with_layer(layers, wrapper, **_defaults(wrapper))
    if labels.effects and not layers.present and not parts(layers.base).covariates:
        layers = with_layer(layers, REGRESSION)
    if not layers.present:
        return layers, data
    if layers.base._likelihood().by_arm and isinstance(data, Lifetimes) and data.group is not None:
        data = data._labelled(arm_is_column=True)
    layers = replace(layers, layout=layout_for(layers, _outline(data)._labels))
    _check_columns(layers)
    return layers, data


def _defaults(wrapper: str) -> dict[str, Any]:
    if wrapper == FRAILTY:
        return {"frailty_prior": positive_prior("sd_prior", FRAILTY_PRIOR)}
    return {"speeding": ()} if wrapper == ACCELERATED else {}


def _outline(data: Lifetimes | Events) -> Any:
    """Something with the ``cluster`` and the labels of the data's rows. No number is worked out."""
    has_arm_column = data._labels.arm_is_column and getattr(data, "group", None) is not None
    if data.stratum is None and getattr(data, "_population", None) is None and not has_arm_column:
        return data
    return jax.eval_shape(lambda data: data._as_lifetimes(), data)


def _check_family(model: Model, wrapper: str) -> None:
    offered = parts(model)
    name = name_of(model)
    if offered.baseline is None:
        raise InputError(f"{wrapper} cannot wrap the {name} model. {offered.not_wrappable}")
    if offered.baseline.refusal is not None:
        raise InputError(f"{wrapper} cannot wrap this {name} model: {offered.baseline.refusal}.")
    if not offered.proper:
        raise InputError(f"{wrapper} needs a model whose priors are proper. Give proper ones, or the defaults.")
    own = (*OWN_NAMES, *(() if offered.covariates else ("coef",)))
    taken = [parameter for parameter in own if parameter in offered.likelihood.ranks]
    if taken and not offered.about_covariates:
        raise InputError(f"The wrappers need the name {taken[0]!r}, which is a parameter of the model. Rename it.")


def _check_columns(layers: Layers) -> None:
    layout = layers.columns
    if layers.base._likelihood().by_arm and not layout.arm:
        raise InputError("The two-arm model needs each row's arm. Name its column with `group`.")
    if layers.has(ACCELERATED) and not layout.speeds:
        raise InputError("Accelerated needs a covariate to speed the clock. Give the data one, or unwrap the model.")
    if layout.speeds and layers.baseline.not_accelerated is not None:
        raise InputError(f"Covariates cannot speed this model's clock: {layers.baseline.not_accelerated}.")
    if layout.cures and layout.kept:
        raise InputError("A cured share that depends on covariates cannot go with effects that change. Leave out `by`.")
