"""A hazard given by functions of named parameters: one such function, or two with a change between them."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...data._pytree import record, static
from .._likelihood import check_size, refuse_covariates
from .._parts import Likelihood, Params
from .._priors import GammaPrior, LogNormalPrior, Prior
from ..changepoint._tau import TauPrior, segment
from ._families import Form

SIDES = ("before", "after")


@record
class Spec:
    forms: tuple[Form, ...]  # two meet at tau; a single one is given tau, if there is any
    tau: TauPrior
    shared: tuple[str, ...] = static(default=())
    sign: int = static(default=0)
    is_scaled: bool = static(default=False)  # the family's priors are to take their scale from the data

    @property
    def paired(self) -> bool:
        """Whether two families meet at tau."""
        return len(self.forms) == 2

    def key(self, side: int, name: str) -> str:
        """The model's name for a parameter of the family on one side."""
        return f"{SIDES[side]}.{name}" if self.paired and name not in self.shared else name

    @property
    def priors(self) -> dict[str, Prior]:
        """The parameters in the order of ``theta``."""
        priors: dict[str, Prior] = {}
        for side, form in enumerate(self.forms):
            for name, prior in zip(form.names, form.priors, strict=True):
                priors.setdefault(self.key(side, name), prior)
        return priors


def likelihood(spec: Spec) -> Likelihood:
    def check(params: Params, x: Any) -> None:
        check_size(params, "tau", spec.tau.count, "one for each change point of the model")
        refuse_covariates(x)

    ranks = {**({"tau": 1} if spec.tau.count else {}), **dict.fromkeys(spec.priors, 0)}
    positive = tuple(name for name, prior in spec.priors.items() if isinstance(prior, GammaPrior | LogNormalPrior))
    return Likelihood(
        ranks, partial(hazard, spec), partial(cumulative_hazard, spec), check, positive, jumps_at_tau=True
    )


def hazard(spec: Spec, params: Params, t: Array, x: Any) -> Array:
    if not spec.paired:
        return side_hazard(spec, 0, params, t)
    late = segment(spec.tau.boundary, params["tau"], t) > 0
    return jnp.where(late, side_hazard(spec, 1, params, t), side_hazard(spec, 0, params, t))


def cumulative_hazard(spec: Spec, params: Params, t: Array, x: Any) -> Array:
    """For a pair, H0(min(t, tau)) + H1(t) - H1(min(t, tau)): Ebrahimi et al. (1997), equation (1.2)."""
    if not spec.paired:
        return side_cumulative(spec, 0, params, t)
    early = jnp.minimum(t, params["tau"][0])
    late = side_cumulative(spec, 1, params, t) - side_cumulative(spec, 1, params, early)
    return side_cumulative(spec, 0, params, early) + jnp.where(t > early, late, 0.0)


def side_hazard(spec: Spec, side: int, params: Params, t: Array) -> Array:
    """The hazard of the family on one side, at all times."""
    return spec.forms[side].hazard(t, **_values(spec, side, params)) + jnp.zeros_like(t)


def side_cumulative(spec: Spec, side: int, params: Params, t: Array) -> Array:
    """Its integral from 0."""
    value = spec.forms[side].cumulative(jnp.where(t > 0, t, 1.0), **_values(spec, side, params))
    return jnp.where(t > 0, value, 0.0)


def _values(spec: Spec, side: int, params: Params) -> Params:
    """The keywords of that family's functions."""
    values = {name: params[spec.key(side, name)] for name in spec.forms[side].names}
    return {**values, "tau": params["tau"]} if spec.tau.count and not spec.paired else values
