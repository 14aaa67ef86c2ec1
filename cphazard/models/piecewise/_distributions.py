"""The step and Weibull change-point lifetimes as NumPyro distributions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from ...data._errors import InputError
from ...data._floats import by_precision, tiny
from ...kernels._axes import aligned
from ...runtime._transforms import on_any_mesh
from .._guards import warning_of_gradient
from .._parts import Params
from ._likelihood import clock, cumulative_hazard, hazard, time_at

# From here on, in 64 bits and in 32, exp(x) times the upper incomplete gamma function comes from its series.
_ASYMPTOTIC = (200.0, 40.0)


def _log_density(params: Params, t: Array) -> Array:
    """log h(t) - H(t). Where the hazard is 0 or infinite, as a Weibull's is at time 0, the gradient is still finite."""
    rate = hazard("before", {"tau": params["tau"], "rate": params["rate"]}, t, None)
    value = jnp.where(rate > 0, jnp.log(jnp.where(rate > 0, rate, 1.0)), -jnp.inf)
    if "shape" in params:
        shape = params["shape"]
        at_zero = jnp.where(shape == 1, 0.0, jnp.where(shape > 1, -jnp.inf, jnp.inf))
        value += jnp.log(shape) + jnp.where(t > 0, (shape - 1) * jnp.log(jnp.where(t > 0, t, 1.0)), at_zero)
    return value + _log_survival(params, t)


def _log_survival(params: Params, t: Array) -> Array:
    return -cumulative_hazard(params, jnp.where(t > 0, t, 0.0), None)


def _time_at(params: Params, cumulative: Array) -> Array:
    return time_at(params, cumulative, None)


def _moment(params: Params, power: Array) -> Array:
    """E[T^power].

    On the clock c, a segment adds the integral of S(c) a c^(a - 1), with the exponent a = power / shape.
    """
    shape = params.get("shape")
    exponent = power / params.get("shape", 1.0)
    times = jnp.append(0.0, params["tau"])
    starts = clock(shape, times)
    survival = jnp.exp(_log_survival(params, times))
    has_hazard = params["rate"] > 0
    is_last = np.arange(times.size) == times.size - 1
    rate = jnp.where(has_hazard, params["rate"], 1.0)
    ends = jnp.append(starts[1:], starts[-1] + 1)
    low = jnp.maximum(rate * starts, tiny())
    high = rate * ends

    def upper(x: Array) -> Array:
        """exp(x) times the regularised upper incomplete gamma function."""
        limit = by_precision(*_ASYMPTOTIC)
        small = jnp.minimum(x, limit)
        large = jnp.maximum(x, limit)
        terms = jnp.cumprod((exponent - np.arange(1, 40)[:, None]) / large[None], axis=0)
        series = jnp.exp((exponent - 1) * jnp.log(large) - gammaln(exponent)) * (1 + terms.sum(axis=0))
        return jnp.where(x < limit, jnp.exp(small) * gammaincc(exponent, small), series)

    # The lower function keeps its digits where a segment holds little hazard.
    early = jnp.exp(jnp.minimum(low, 1.0)) * (gammainc(exponent, high) - gammainc(exponent, low))
    share = jnp.where(is_last, upper(low), jnp.where(high < 1, early, upper(low) - jnp.exp(low - high) * upper(high)))
    without_hazard = jnp.where(is_last, jnp.inf, clock(exponent, ends) - clock(exponent, starts))
    return survival @ jnp.where(
        has_hazard, share * jnp.exp(gammaln(exponent + 1) - exponent * jnp.log(rate)), without_hazard
    )


class StepLifetime(Distribution):
    """A lifetime whose hazard is rate[j] for tau[j-1] < t <= tau[j].

    The last axes of ``tau`` and ``rate`` run over change points and segments; the others are batch axes. Score a
    censored time with ``numpyro.factor`` and ``log_survival``. ``validate_args`` is NumPyro's.

    Never let NUTS or SVI move ``tau``. The likelihood jumps at every event, which no gradient sees, so the answer is
    wrong and looks confident; ``log_prob`` warns of such a gradient. Sum ``tau`` out with ``marginal_log_likelihood``,
    or move it with ``tau_step`` inside ``HMCGibbs``.

    >>> round(float(StepLifetime(tau=[1.0], rate=[2.0, 0.5]).log_survival(3.0)), 6)
    -3.0
    """

    arg_constraints = {
        "tau": constraints.positive_ordered_vector,
        "rate": constraints.independent(constraints.nonnegative, 1),
    }
    support = constraints.nonnegative

    def __init__(self, tau: Any, rate: Any, *, validate_args: bool | None = None) -> None:
        self.tau = jnp.atleast_1d(jnp.asarray(tau, float))
        self.rate = jnp.asarray(rate, float)
        if self.rate.shape[-1:] != (self.tau.shape[-1] + 1,):
            raise InputError(
                f"{self.tau.shape[-1]} change points need {self.tau.shape[-1] + 1} rates on the last axis."
            )
        shapes = [values.shape[:-1] for values in self._params().values()]
        super().__init__(lax.broadcast_shapes(*shapes), validate_args=validate_args)

    def _params(self) -> Params:
        """Each with one last axis that is not a batch axis."""
        return {"tau": self.tau, "rate": self.rate}

    def _apply(self, function: Callable[[Params, Array], Array], value: Any) -> Array:
        """``function`` of one set of parameters and one value, broadcast over both."""
        params = self._params()
        if function is _log_density:
            params["tau"] = warning_of_gradient(params["tau"])

        def at_one_value(value: Array, *arrays: Array) -> Array:
            one_set = {name: array[0] if name == "shape" else array for name, array in zip(params, arrays, strict=True)}
            return function(one_set, value)

        value, *arrays = aligned(jnp.asarray(value, float)[..., None], *params.values())
        axes = ",".join(f"({name})" for name in params)
        return on_any_mesh(jnp.vectorize(at_one_value, signature=f"(),{axes}->()"))(value[..., 0], *arrays)

    @property
    def mean(self) -> Array:
        """The mean lifetime; inf if the last rate is 0."""
        return self._apply(_moment, 1.0)

    @property
    def variance(self) -> Array:
        """The variance of the lifetime; inf if the last rate is 0."""
        second = self._apply(_moment, 2.0)
        return jnp.where(jnp.isinf(second), jnp.inf, second - self.mean**2)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw lifetimes, with ``sample_shape`` as their first axes."""
        return self._apply(_time_at, jax.random.exponential(key, sample_shape + self.batch_shape))

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        """log h(t) - H(t) at t = ``value``."""
        return self._apply(_log_density, value)

    def log_survival(self, value: Any) -> Array:
        """-H(``value``), the log likelihood of a time that was censored."""
        return self._apply(_log_survival, value)

    def cdf(self, value: Any) -> Array:
        """The probability of failing by ``value``."""
        return -jnp.expm1(self.log_survival(value))

    def icdf(self, q: Any) -> Array:
        """The time by which the share ``q`` has failed."""
        return self._apply(_time_at, -jnp.log1p(-jnp.asarray(q, float)))


class WeibullLifetime(StepLifetime):
    """A lifetime whose hazard is rate[j] * concentration * t^(concentration - 1).

    ``concentration`` is NumPyro's name for the Weibull shape. The other arguments are those of ``StepLifetime``, and
    here too no gradient may move ``tau``.

    >>> round(float(WeibullLifetime(tau=[2.0], rate=[1.0, 0.25], concentration=2.0).log_survival(4.0)), 6)
    -7.0
    """

    arg_constraints = {**StepLifetime.arg_constraints, "concentration": constraints.positive}

    def __init__(self, tau: Any, rate: Any, concentration: Any, *, validate_args: bool | None = None) -> None:
        self.concentration = jnp.asarray(concentration, float)
        super().__init__(tau, rate, validate_args=validate_args)

    def _params(self) -> Params:
        return {**super()._params(), "shape": self.concentration[..., None]}
