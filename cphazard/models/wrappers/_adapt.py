"""The wrappers that data ask for, put on a model. Every entry point does this first. Twice is the same as once."""

from typing import Any

from ...data._events import Events
from ...data._lifetimes import Lifetimes
from .._model import Model, parts
from ._model import from_layers, layers_of
from ._needs import for_data


def adapted(model: Model, data: Any) -> tuple[Any, Any]:
    """The model with every wrapper that the data need, and the data as that model reads them."""
    offered = parts(model)
    if not isinstance(data, Lifetimes | Events) or data.weight.ndim != 1:
        return model, data
    if (members := model._with_members(lambda member: adapted(member, data)[0])) is not None:
        lost_its_arms = offered.likelihood.by_arm and not parts(members).likelihood.by_arm
        return members, data._labelled(arm_is_column=True) if lost_its_arms else data
    layers, data = for_data(layers_of(model), data)
    return from_layers(layers), data
