"""Parametric hazard families, the parts of a ``ChangePointHazard``."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

from ...data._errors import InputError
from ...data._pytree import Node, record, static
from ...runtime._user_code import CurveSnapshot
from .._priors import Prior, positive_prior, real_prior
from . import _generalised_gamma as generalised

Curve = Callable[..., Array]


@record
class Form:
    """What a family holds."""

    hazard: Curve = static()
    cumulative: Curve = static()
    priors: tuple[Prior, ...]
    names: tuple[str, ...] = static()
    name: str = static()

    @property
    def built_in(self) -> bool:
        return self.hazard in (_constant, _weibull, _gompertz, _log_logistic, _log_normal, generalised.hazard)

    def snapshot(self, further_shapes: Mapping[str, tuple[int, ...]]) -> "Form":
        """The family as it computes now. ``further_shapes`` are those of any arguments beside its own parameters."""
        if self.built_in or isinstance(self.hazard, CurveSnapshot):
            return self
        shapes = {**dict.fromkeys(self.names, ()), **further_shapes}
        return replace(
            self,
            hazard=CurveSnapshot(self.hazard, shapes),
            cumulative=CurveSnapshot(self.cumulative, shapes),
        )


class Family(Node):
    """A hazard family: two JAX functions of ``(t, **parameters)``, and a proper prior for each parameter.

    Args:
        hazard: h(t), elementwise in ``t``.
        cumulative_hazard: Its integral from 0 to t. It is called at t > 0 only.
        priors: For each parameter a NumPyro distribution, whose support is the parameter's domain, or a gamma
            (shape, rate) pair.
        name: A name for text output.

    >>> rayleigh = Family(lambda t, slope: slope * t, lambda t, slope: slope * t**2 / 2, {"slope": (1, 1)})
    >>> ChangePointHazard(rayleigh, Family.exponential(rate=(1, 1))).hazard(
    ...     {"tau": [2.0], "before.slope": 3.0, "after.rate": 0.5}, [1.0, 4.0]).tolist()
    [3.0, 0.5]
    """

    _form: Form

    def __init__(
        self, hazard: Curve, cumulative_hazard: Curve, priors: Mapping[str, Any], name: str = "custom"
    ) -> None:
        parsed = [
            given if isinstance(given, Prior) else positive_prior(f"priors[{parameter!r}]", given)
            for parameter, given in priors.items()
        ]
        if not all(prior.proper for prior in parsed):
            raise InputError("A family needs proper priors. Give a positive gamma shape and rate.")
        self._set(_form=Form(hazard, cumulative_hazard, tuple(parsed), tuple(priors), name))

    def __repr__(self) -> str:
        return f"Family({self._form.name}: {', '.join(self._form.names)})"

    @classmethod
    def exponential(cls, rate: Any) -> "Family":
        """h(t) = ``rate``. Each argument of a built-in family is that parameter's prior."""
        return cls(_constant, _linear, {"rate": rate}, "exponential")

    @classmethod
    def weibull(cls, rate: Any, shape: Any = (2.0, 1.0)) -> "Family":
        """h(t) = ``rate`` * ``shape`` * t^(shape - 1)."""
        return cls(_weibull, _weibull_cumulative, {"rate": rate, "shape": shape}, "weibull")

    @classmethod
    def gompertz(cls, rate: Any, growth: Any) -> "Family":
        """h(t) = ``rate`` * exp(growth * t). A pair for ``growth`` is a normal mean and standard deviation."""
        priors = {"rate": rate, "growth": _real("growth", growth)}
        return cls(_gompertz, _gompertz_cumulative, priors, "gompertz")

    @classmethod
    def log_logistic(cls, scale: Any, shape: Any = (2.0, 1.0)) -> "Family":
        """H(t) = log(1 + (t / ``scale``)^``shape``)."""
        return cls(_log_logistic, _log_logistic_cumulative, {"scale": scale, "shape": shape}, "log_logistic")

    @classmethod
    def log_normal(cls, scale: Any, sigma: Any = (2.0, 1.0)) -> "Family":
        """The log of the lifetime is normal, with median log(``scale``) and standard deviation ``sigma``."""
        return cls(_log_normal, _log_normal_cumulative, {"scale": scale, "sigma": sigma}, "log_normal")

    @classmethod
    def generalised_gamma(cls, scale: Any, sigma: Any = (2.0, 1.0), q: Any = (0.5, 1.0)) -> "Family":
        """Prentice's (1974) form, with location log(``scale``). It is log-normal at ``q`` = 0, and Weibull at 1.

        It is a gamma where ``q`` equals ``sigma``. A pair for ``q`` is a normal mean and standard deviation.
        """
        priors = {"scale": scale, "sigma": sigma, "q": _real("q", q)}
        return cls(generalised.hazard, generalised.cumulative_hazard, priors, "generalised_gamma")


def _real(name: str, given: Any) -> Prior:
    return given if isinstance(given, Prior) else real_prior(name, given)


def _constant(t: Array, rate: Array) -> Array:
    return rate * jnp.ones_like(t)


def _linear(t: Array, rate: Array) -> Array:
    return rate * t


def _weibull(t: Array, rate: Array, shape: Array) -> Array:
    return rate * shape * t ** (shape - 1)


def _weibull_cumulative(t: Array, rate: Array, shape: Array) -> Array:
    return rate * t**shape


def _gompertz(t: Array, rate: Array, growth: Array) -> Array:
    return rate * jnp.exp(growth * t)


def _gompertz_cumulative(t: Array, rate: Array, growth: Array) -> Array:
    z = growth * t
    small = jnp.abs(z) < 1e-8
    return rate * t * jnp.where(small, 1 + z / 2, jnp.expm1(z) / jnp.where(small, 1.0, z))


def _log_logistic(t: Array, scale: Array, shape: Array) -> Array:
    return shape / scale * (t / scale) ** (shape - 1) / (1 + (t / scale) ** shape)


def _log_logistic_cumulative(t: Array, scale: Array, shape: Array) -> Array:
    return jnp.logaddexp(0.0, shape * jnp.log(t / scale))


def _log_normal(t: Array, scale: Array, sigma: Array) -> Array:
    positive = jnp.where(t > 0, t, 1.0)
    standard = jnp.log(positive / scale) / sigma
    return jnp.where(t > 0, jnp.exp(norm.logpdf(standard) - log_ndtr(-standard)) / (sigma * positive), 0.0)


def _log_normal_cumulative(t: Array, scale: Array, sigma: Array) -> Array:
    return -log_ndtr(-jnp.log(t / scale) / sigma)


def form_of(family: Family) -> Form:
    """What the family holds."""
    return family._form
