"""A model as JSON: its class and the public arguments that build it. No code is stored, and none is run."""

import json
from typing import Any

import jax
import numpy as np

import cphazard

from ..._catalogue import MODELS, WRAPPERS
from ...models._model import Model, parts
from ...models.general._families import Family, form_of
from . import _distributions as distributions

_FAMILIES = {
    make.__name__: make
    for make in (
        Family.exponential,
        Family.weibull,
        Family.gompertz,
        Family.log_logistic,
        Family.log_normal,
        Family.generalised_gamma,
    )
}
FIRST_WITH_BASELINE_STEP = 8  # the format version


class NotStorable(Exception):
    """The model has a part that only its author can build."""


def describe_model(model: Model, version: int = 2) -> dict[str, Any]:
    """The model as JSON, as format ``version`` describes it."""
    given = parts(model).arguments()
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):  # as NumPyro's own densities need
        arguments = {name: _describe(value, version) for name, value in given.items() if value is not None}
    return {"class": type(model).__name__, "arguments": arguments}


def build_model(spec: dict[str, Any], version: int = 2) -> Model:
    """The model of such a description."""
    if spec["class"] not in (*MODELS, *WRAPPERS):
        raise NotStorable(f"the class {spec['class']}")
    with jax.enable_x64(True):
        arguments = {name: _build(value, version) for name, value in spec["arguments"].items()}
        if spec["class"] == "ChangingEffect" and version < FIRST_WITH_BASELINE_STEP:
            arguments["baseline_step"] = False
        return getattr(cphazard, spec["class"])(**arguments)


def unrebuilt(spec: Any) -> str | None:
    """The name of a NumPyro prior in a description that did not survive its round trip."""
    if isinstance(spec, dict) and "attempt" in spec:
        return spec["custom"]
    inner = spec.values() if isinstance(spec, dict) else spec if isinstance(spec, list) else ()
    return next(filter(None, map(unrebuilt, inner)), None)


def _describe(value: Any, version: int, outermost: bool = True) -> Any:
    def inner(value: Any) -> Any:
        return _describe(value, version, outermost)

    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, list):
        return list(map(inner, value))
    if isinstance(value, tuple):
        return {"tuple": list(map(inner, value))}
    if hasattr(value, "dtype"):
        return {"array": np.asarray(value).tolist()}
    if isinstance(value, Model):
        return describe_model(value, version)
    if isinstance(value, Family):
        form = form_of(value)
        priors = {name: inner(prior.argument()) for name, prior in zip(form.names, form.priors, strict=True)}
        return {"family" if form.built_in else "custom": form.name, "arguments": priors}
    if isinstance(value, dict):
        return {"dict": {name: inner(item) for name, item in value.items()}}
    name = type(value).__name__
    if (arguments := distributions.arguments_of(value, version)) is None:
        spec: dict[str, Any] = {"custom": name}
    else:
        spec = {
            "numpyro": name,
            "arguments": {argument: _describe(item, version, False) for argument, item in arguments.items()},
        }
    if version == 1 or not outermost or not type(value).__module__.startswith("numpyro"):
        return spec
    try:
        rebuilt = distributions.alike(value, _build(json.loads(json.dumps(spec)), version))
    except NotStorable:
        rebuilt = False
    return spec if rebuilt else {"custom": name, "attempt": spec}


def _build(spec: Any, version: int) -> Any:
    if not isinstance(spec, dict):
        return [_build(item, version) for item in spec] if isinstance(spec, list) else spec
    if "class" in spec:
        return build_model(spec, version)
    if "dict" in spec:
        return {name: _build(item, version) for name, item in spec["dict"].items()}
    if "tuple" in spec:
        return tuple(_build(spec["tuple"], version))
    if "array" in spec:
        return np.array(spec["array"])
    if "numpyro" not in spec and spec.get("family") not in _FAMILIES:
        raise NotStorable(f"the custom part {spec.get('custom')!r}")
    arguments = {name: _build(value, version) for name, value in spec["arguments"].items()}
    if "family" in spec:
        return _FAMILIES[spec["family"]](**arguments)
    if (built := distributions.rebuilt(spec["numpyro"], arguments, version)) is None:
        raise NotStorable(f"a {spec['numpyro']} that the file does not describe in full")
    return built
