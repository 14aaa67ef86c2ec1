"""Priors of scalar parameters. A user gives a pair of numbers or a NumPyro distribution."""

import sys
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._checks import is_number
from ..data._errors import InputError
from ..data._few_events import Totals
from ..data._pytree import Node, as_floats, is_traced
from ..kernels._gamma import log_gamma
from ..kernels._special import log_gamma_integral
from ..runtime._user_code import jaxpr_digest

DEFAULT_SHAPE = 0.5  # Jeffreys' shape for a rate: the prior is worth half an event
_EVENTS_FOR_THE_EXPOSURE = 12.5  # half an event raises a limit on up to 6 events by more than a 25th


class Prior(Node):
    """The prior of one number. ``proper`` says whether it integrates to one."""

    _static: ClassVar[tuple[str, ...]] = ("proper",)
    proper: bool

    def log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def draw(self, key: Array) -> Array:
        raise NotImplementedError

    def log_density_of_log(self, log_x: Array) -> Array:
        """The log density of the parameter's log."""
        return self.log_density(jnp.exp(log_x)) + log_x

    def draw_log(self, key: Array) -> Array:
        return jnp.log(self.draw(key))

    def argument(self) -> Any:
        """The prior as a user would write it."""
        raise NotImplementedError

    @property
    def bounds(self) -> list[Any]:
        """The ends of the support, where the density may jump."""
        return []

    @property
    def bounded(self) -> bool:
        return False

    def free(self, x: Array) -> Array:
        """The parameter on the whole real line."""
        return x

    def constrain(self, z: Array) -> tuple[Array, Any]:
        """The inverse of ``free``, and its log Jacobian."""
        return z, 0.0


class GammaPrior(Prior):
    """Gamma with mean shape / rate. A zero in either place makes it improper."""

    shape: Any
    rate: Any

    def __init__(self, shape: Any, rate: Any) -> None:
        proper = is_traced((shape, rate)) or bool(shape > 0 and rate > 0)
        self._set(shape=shape, rate=rate, proper=proper)

    @property
    def log_constant(self) -> Array:
        return -log_gamma_integral(self.shape, self.rate) if self.proper else jnp.zeros(())

    def widened(self, width: float) -> "GammaPrior":
        """With the same mean, and worth so many times fewer events. The spread of its log grows about as much."""
        return self if width == 1 else GammaPrior(self.shape / width, self.rate / width)

    def log_density_of_log(self, log_x: Array) -> Array:
        return self.log_constant + self.shape * log_x - jnp.exp(jnp.log(self.rate) + log_x)

    def log_density(self, x: Array) -> Array:
        return self.log_density_of_log(jnp.log(x)) - jnp.log(x)

    def draw_log(self, key: Array) -> Array:
        return log_gamma(key, self.shape) - jnp.log(self.rate)

    def draw(self, key: Array) -> Array:
        return jnp.exp(self.draw_log(key))

    def free(self, x: Array) -> Array:
        return jnp.log(x)

    def constrain(self, z: Array) -> tuple[Array, Any]:
        return jnp.exp(z), z

    def argument(self) -> Any:
        return float(self.shape), float(self.rate)


class NormalPrior(Prior):
    """Normal with this mean and standard deviation."""

    mean: Any
    sd: Any

    def __init__(self, mean: Any, sd: Any) -> None:
        self._set(mean=mean, sd=sd, proper=True)

    def log_density(self, x: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(x, self.mean, self.sd)

    def draw(self, key: Array) -> Array:
        return self.mean + self.sd * jax.random.normal(key, jnp.shape(self.sd))

    def argument(self) -> Any:
        return float(self.mean), float(self.sd)


class LogNormalPrior(Prior):
    """The parameter's log is normal with this mean and standard deviation."""

    mean: Any
    sd: Any

    def __init__(self, mean: Any, sd: Any) -> None:
        self._set(mean=mean, sd=sd, proper=True)

    def log_density(self, x: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(jnp.log(x), self.mean, self.sd) - jnp.log(x)

    def draw(self, key: Array) -> Array:
        return jnp.exp(self.mean + self.sd * jax.random.normal(key))

    def free(self, x: Array) -> Array:
        return jnp.log(x)

    def constrain(self, z: Array) -> tuple[Array, Any]:
        return jnp.exp(z), z


class BetaPrior(Prior):
    """Beta with mean successes / (successes + failures)."""

    successes: Any
    failures: Any

    def __init__(self, successes: Any, failures: Any) -> None:
        self._set(successes=successes, failures=failures, proper=True)

    def log_density(self, x: Array) -> Array:
        return jax.scipy.stats.beta.logpdf(x, self.successes, self.failures)

    def draw(self, key: Array) -> Array:
        return jax.random.beta(key, self.successes, self.failures)

    def argument(self) -> Any:
        return float(self.successes), float(self.failures)


class FlatPrior(Prior):
    """The improper uniform prior on the real line."""

    def __init__(self) -> None:
        self._set(proper=False)

    def log_density(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def argument(self) -> Any:
        return "flat"


class NumPyroPrior(Prior):
    """Any NumPyro distribution of one number."""

    _static = ("proper", "code")
    distribution: Any
    code: str | None = None  # a digest of the density, where that is the user's own code

    def __init__(self, name: str, distribution: Any) -> None:
        if distribution.batch_shape or distribution.event_shape:
            raise InputError(f"`{name}` must be a distribution of one number. Give a list to have several.")
        if type(distribution).__name__ == "ImproperUniform":
            raise InputError(f"`{name}` is an improper distribution. Give a proper one.")
        self._set(distribution=distribution, proper=True)

    def log_density(self, x: Array) -> Array:
        inside = self.distribution.support(x)
        safe = jnp.where(inside, x, self.distribution.support.feasible_like(x))
        return jnp.where(inside, self.distribution.log_prob(safe), -jnp.inf)

    def draw(self, key: Array) -> Array:
        return jnp.asarray(self.distribution.sample(key), float)

    @property
    def bounds(self) -> list[Any]:
        support = self.distribution.support
        return [getattr(support, name) for name in ("lower_bound", "upper_bound") if hasattr(support, name)]

    @property
    def bounded(self) -> bool:
        return hasattr(self.distribution.support, "upper_bound")

    def free(self, x: Array) -> Array:
        return self._bijection().inv(x)

    def constrain(self, z: Array) -> tuple[Array, Any]:
        x = self._bijection()(z)
        return x, self._bijection().log_abs_det_jacobian(z, x)

    def _bijection(self) -> Any:
        from numpyro.distributions.transforms import biject_to

        return biject_to(self.distribution.support)

    def argument(self) -> Any:
        return self.distribution

    def identified(self) -> "NumPyroPrior":
        """The prior, known also by what its density computes now, if a class of the user's has a part in that."""
        if self.code is not None or _only_library_classes(jax.tree.structure(self.distribution)):
            return self
        density = jax.make_jaxpr(lambda prior, x: prior.log_density(x))(self, 1.0)
        return self._replace(code=jaxpr_digest(density))


def _only_library_classes(structure: Any) -> bool:
    node = structure.node_data()
    if node is None:  # a leaf
        return True
    kind = node[0]
    from_library = kind in (tuple, list, dict, type(None)) or kind.__module__.startswith("numpyro.")
    return from_library and all(map(_only_library_classes, structure.children()))


def is_distribution(value: Any) -> bool:
    """Whether this is a NumPyro distribution, without importing NumPyro to find out."""
    module = sys.modules.get("numpyro.distributions")
    return module is not None and isinstance(value, module.Distribution)


def number_pair(name: str, value: Any, meaning: str) -> Any:
    """The argument as an array of two finite numbers. ``meaning`` says in an error what they stand for."""
    if not (isinstance(value, list | tuple | np.ndarray | Array) and _two_numbers(value)):
        raise InputError(f"`{name}` is {value!r}. Give two numbers ({meaning}).")
    pair = as_floats(list(value))
    if not is_traced(pair) and not np.isfinite(pair).all():
        raise InputError(f"`{name}` is {tuple(pair.tolist())}. Give two finite numbers ({meaning}).")
    return pair


def _two_numbers(value: Any) -> bool:
    return not is_number(value) and len(value) == 2 and all(map(is_number, value))


def positive_prior(name: str, value: Any) -> Prior:
    """The prior of a positive parameter. NumPyro's gamma and exponential count as conjugate."""
    if is_distribution(value):
        kind = type(value).__name__
        if kind not in ("Gamma", "Exponential") or value.batch_shape:
            return NumPyroPrior(name, value)
        value = (value.concentration if kind == "Gamma" else 1.0, value.rate)
    pair = number_pair(name, value, "a gamma shape and rate, or else a NumPyro distribution")
    if not is_traced(pair) and (pair < 0).any():
        raise InputError(f"`{name}` is {tuple(pair.tolist())}. A gamma shape and rate must not be negative.")
    return GammaPrior(pair[0], pair[1])


def real_prior(name: str, value: Any) -> Prior:
    """The prior of a real parameter, from a normal (mean, sd) pair, ``"flat"`` or a NumPyro distribution."""
    if is_distribution(value):
        return NumPyroPrior(name, value)
    if isinstance(value, str) and value == "flat":
        return FlatPrior()
    pair = number_pair(name, value, "a normal mean and standard deviation, or else a NumPyro distribution")
    if not is_traced(pair) and pair[1] <= 0:
        raise InputError(f"`{name}` has standard deviation {pair[1]:g}. Give a positive one.")
    return NormalPrior(pair[0], pair[1])


def share_prior(name: str, value: Any) -> Prior:
    """The prior of a share, from the two shapes of a beta or a NumPyro distribution."""
    if is_distribution(value):
        return NumPyroPrior(name, value)
    pair = number_pair(name, value, "the two shapes of a beta, or else a NumPyro distribution")
    if not is_traced(pair) and (pair <= 0).any():
        raise InputError(f"`{name}` is {tuple(pair.tolist())}. The shapes of a beta must be above 0.")
    return BetaPrior(pair[0], pair[1])


def segment_priors(name: str, value: Any, count: int) -> tuple[Prior, ...]:
    """One prior that all segments share, or one for each."""
    several = isinstance(value, list | tuple | np.ndarray | Array) and not is_number(value)
    values = list(value) if several and not any(map(is_number, value)) else [value]
    if len(values) not in (1, count):
        raise InputError(f"`{name}` holds {len(values)} priors for {count} segments. Give one, or one for each.")
    return tuple(positive_prior(name, item) for item in values)


def default_rate_prior(rate: Array, last_segment: Totals) -> GammaPrior:
    """The gamma prior that is worth half an event, seen at this rate.

    Where the last segment has few events, it is worth less exposure, and up to half an event more to make up for the
    rest. That keeps the segment's upper limits above those under Jeffreys' prior.
    """
    exposure = DEFAULT_SHAPE / rate
    exposure = jnp.where(last_segment.scarcity > 0, jnp.minimum(exposure, 1 / last_segment.scale), exposure)
    further = jnp.minimum(_EVENTS_FOR_THE_EXPOSURE * exposure / last_segment.exposure, 0.5)
    return GammaPrior(DEFAULT_SHAPE + last_segment.scarcity * further, exposure)


def argument(prior: Prior | None) -> Any:
    """The prior as a user would write it, or None for the default."""
    return None if prior is None else prior.argument()
