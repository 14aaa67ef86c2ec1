"""The choice of a method, and the checks that every entry point of the JAX layer begins with."""

from collections.abc import Callable
from typing import Any

import jax

from .._catalogue import name_of
from ..data._errors import InputError, one_of
from ..data._lifetimes import Lifetimes
from ..data._pytree import is_traced, require_x64
from ..models._likelihood import checked, gathered, row_inputs
from ..models._model import Model, as_of_now, parts, rows_for, sized
from ..models._parts import Method, Params

METHODS = ("auto", "exact", "gibbs", "hmc-gibbs", "sis", "mle", "importance")
CHAIN_METHODS = ("gibbs", "hmc-gibbs")


def entered(model: Model, data: Any) -> tuple[Model, Lifetimes]:
    """The model, with room for the data where both are concrete, and the data as rows."""
    require_x64()
    model = as_of_now(model)
    rows = rows_for(model, data)
    return model if is_traced((model, rows)) else sized(model, jax.device_get(rows)), rows


def method_of(model: Model, rows: Lifetimes, name: str) -> Method:
    return parts(model).methods(rows)[name]


def choose_method(model: Model, rows: Lifetimes, name: str, suits: Callable[[Method], Any] = lambda _: True) -> str:
    """The method's name, never ``auto``. That takes the best one that can run and that ``suits``."""
    offered = parts(model).methods(rows)
    usable = [other for other, method in offered.items() if method.refusal is None]
    if one_of("method", name, METHODS) == "auto":
        name = min(
            offered,
            key=lambda candidate: (not suits(offered[candidate]), candidate not in usable, offered[candidate].slow),
        )
    if name not in usable:
        reason = offered[name].refusal if name in offered else f"the {name_of(model)} model does not have it"
        others = " or ".join(f"`method={other!r}`" for other in usable)
        remedy = f"Use {others}." if others else "Fix the number of changes."
        raise InputError(f"The method {name!r} cannot run here: {reason}. {remedy}")
    return name


def point(model: Model, rows: Lifetimes, params: Any, ranks: dict[str, int] | None = None) -> Params:
    """One set of parameters for this model and these data. Values that they rule out are left to the density."""
    likelihood = parts(model).likelihood
    if ranks is not None:
        likelihood = likelihood._replace(ranks=ranks, optional=(*likelihood.ranks, *likelihood.optional))
    params = gathered(likelihood, params)
    if "coef" in params and rows.covariates is None:
        raise InputError(
            "The parameters hold 'coef', but the data have no covariates. Drop it, or give the covariates."
        )
    return checked(likelihood, params, row_inputs(likelihood, rows), values=False)
