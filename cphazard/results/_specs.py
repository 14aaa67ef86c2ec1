"""A model as JSON: its class and the public arguments that build it. No code is stored, and none is run."""

import inspect
from typing import Any

import jax
import numpy as np

import cphazard

from .._catalogue import MODELS
from ..models._model import Model, parts
from ..models.general._families import Family, form_of

_FAMILIES = {make.__name__: make for make in (Family.exponential, Family.weibull, Family.gompertz, Family.log_logistic)}
_ATTRIBUTES = {"base_distribution": "base_dist"}  # where NumPyro keeps an argument under another name


class NotStorable(Exception):
    """The model has a part that only its author can build."""


def describe_model(model: Model) -> dict[str, Any]:
    arguments = {name: _describe(value) for name, value in parts(model).arguments().items() if value is not None}
    return {"class": type(model).__name__, "arguments": arguments}


def build_model(spec: dict[str, Any]) -> Model:
    if spec["class"] not in MODELS:
        raise NotStorable(f"the class {spec['class']}")
    with jax.enable_x64(True):
        return getattr(cphazard, spec["class"])(**{name: _build(value) for name, value in spec["arguments"].items()})


def _describe(value: Any) -> Any:
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, list):
        return list(map(_describe, value))
    if isinstance(value, tuple):
        return {"tuple": list(map(_describe, value))}
    if hasattr(value, "dtype"):
        return {"array": np.asarray(value).tolist()}
    if isinstance(value, Family):
        form = form_of(value)
        priors = {name: _describe(prior.argument()) for name, prior in zip(form.names, form.priors, strict=True)}
        return {"family" if form.built_in else "custom": form.name, "arguments": priors}
    if isinstance(value, dict):
        return {"dict": {name: _describe(item) for name, item in value.items()}}
    kind = type(value)
    if kind.__module__.startswith("numpyro.distributions") and _numpyro_class(kind.__name__) is kind:
        names = [
            n
            for n in inspect.signature(kind.__init__).parameters
            if n not in ("self", "validate_args", "domain", "support", "args", "kwargs")
        ]
        if all(hasattr(value, _ATTRIBUTES.get(name, name)) for name in names):
            return {
                "numpyro": kind.__name__,
                "arguments": {n: _describe(getattr(value, _ATTRIBUTES.get(n, n))) for n in names},
            }
    return {"custom": kind.__name__}


def _build(spec: Any) -> Any:
    if not isinstance(spec, dict):
        return list(map(_build, spec)) if isinstance(spec, list) else spec
    if "tuple" in spec:
        return tuple(map(_build, spec["tuple"]))
    if "array" in spec:
        return np.array(spec["array"])
    make = (
        _FAMILIES.get(spec["family"])
        if "family" in spec
        else _numpyro_class(spec["numpyro"])
        if "numpyro" in spec
        else None
    )
    if make is None:
        raise NotStorable(f"the custom part {spec.get('custom', spec.get('numpyro'))!r}")
    return make(**{name: _build(value) for name, value in spec["arguments"].items()})


def _numpyro_class(name: str) -> Any:
    """A distribution or a transform of NumPyro's own, or None."""
    from numpyro import distributions

    found = getattr(distributions, name, None) or getattr(distributions.transforms, name, None)
    allowed = (distributions.Distribution, distributions.transforms.Transform)
    return found if isinstance(found, type) and issubclass(found, allowed) else None
