"""The choice of a method, and the checks that every entry point of the JAX layer begins with."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._catalogue import name_of
from ..data._errors import InputError, one_of, raise_for_status
from ..data._floats import is_single, require_x64
from ..data._lifetimes import Lifetimes
from ..data._pytree import is_traced
from ..kernels._hamiltonian import HMC, NUTS
from ..models._likelihood import checked, gathered, row_inputs
from ..models._model import Model, as_of_now, parts, rows_for, sized
from ..models._parts import Method, Params
from ..models.wrappers._adapt import adapted

METHODS = ("auto", "exact", "gibbs", "hmc-gibbs", "sis", "mle", "importance")
CHAIN_METHODS = ("gibbs", "hmc-gibbs")


def entered(model: Model, data: Any) -> tuple[Model, Lifetimes]:
    """The model, with room for the data where both are concrete but for the risks; and the data as rows."""
    model, data = adapted(as_of_now(model), data)
    rows = rows_for(model, data)
    if is_traced((model, data.with_log_risk(None))):
        return model, rows
    concrete = jax.device_get(data.with_log_risk(None) if is_traced(data) else data)
    return sized(model, concrete._as_lifetimes()), rows


def method_of(model: Model, rows: Lifetimes, name: str) -> Method:
    return parts(model).methods(rows)[name]


def choose_method(model: Model, rows: Lifetimes, name: str, suits: Callable[[Method], Any] = lambda _: True) -> str:
    """The method's name, never ``auto``. That takes the best one that can run and that ``suits``."""
    offered = parts(model).methods(rows)
    usable = [other for other, method in offered.items() if method.refusal is None]
    if one_of("method", name, METHODS) == "auto":
        name = min(
            offered,
            key=lambda candidate: (
                not suits(offered[candidate]),
                candidate not in usable,
                is_single() and not offered[candidate].single,
                offered[candidate].slow,
            ),
        )
    if name not in usable:
        reason = offered[name].refusal if name in offered else f"the {name_of(model)} model does not have it"
        others = " or ".join(f"`method={other!r}`" for other in usable)
        remedy = f"Use {others}." if others else "Fix the number of changes."
        raise InputError(f"The method {name!r} cannot run here: {reason}. {remedy}")
    if not offered[name].single:
        others = " or ".join(f"`method={other!r}`" for other in usable if offered[other].single)
        require_x64(f"The method {name!r} of this model", others and f" In 32 bits use {others}.")
    return name


def checked_kernel(kernel: Any, name: str, method: Method) -> NUTS | HMC:
    """The Hamiltonian kernel that the user gave, or the default one."""
    if kernel is None:
        return NUTS()
    if not isinstance(kernel, NUTS | HMC):
        raise InputError(f"`kernel` is {kernel!r}. Give cphazard.NUTS(...) or cphazard.HMC(...).")
    if not method.is_hamiltonian:
        raise InputError(
            f"The method {name!r} makes no Hamiltonian move here, so `kernel` would do nothing. Leave it out, or use"
            " `method='hmc-gibbs'` on a model with continuous parameters."
        )
    return kernel


def point(model: Model, rows: Lifetimes, params: Any, ranks: dict[str, int] | None = None) -> Params:
    """One set of parameters for this model and these data. Values that they rule out are left to the density."""
    likelihood = parts(model).likelihood
    if ranks is not None:
        likelihood = likelihood._replace(ranks=ranks, optional=(*likelihood.ranks, *likelihood.optional))
    params = gathered(likelihood, params)
    if "coef" in params and not rows.covariate_names:
        raise InputError(
            "The parameters hold 'coef', but the data have no covariates. Drop it, or give the covariates."
        )
    return checked(likelihood, params, row_inputs(likelihood, rows), values=False)


def or_refusal(value: Array, status: Array) -> Array:
    """The value, if the status is good. A bad status raises, or under a transform gives NaN."""
    if not is_traced(status):
        raise_for_status(status)
    return value * jnp.where(status == 0, 1.0, jnp.nan)  # a product, so that the gradient is NaN too
