"""The step and Weibull change-point lifetimes, and the step of tau, for use in a NumPyro model of your own."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..data._pytree import require_x64
from ._base import Params
from ._change import ChangeModel
from ._step import StepHazard


class StepLifetime(Distribution):
    """A lifetime whose hazard is rate[j] for tau[j-1] < t <= tau[j].

    The last axes of ``tau`` and ``rate`` run over change points and segments; the others are batch axes. Score a
    censored time with ``numpyro.factor`` and ``log_survival``.

    >>> round(float(StepLifetime(tau=[1.0], rate=[2.0, 0.5]).log_survival(3.0)), 6)
    -3.0
    """

    arg_constraints = {"tau": constraints.real_vector, "rate": constraints.independent(constraints.nonnegative, 1)}
    support = constraints.nonnegative

    def __init__(self, tau: Any, rate: Any, *, validate_args: bool | None = None) -> None:
        self.tau, self.rate = jnp.atleast_1d(jnp.asarray(tau, float)), jnp.asarray(rate, float)
        if self.rate.shape[-1:] != (self.tau.shape[-1] + 1,):
            raise InputError(
                f"{self.tau.shape[-1]} change points need {self.tau.shape[-1] + 1} rates on the last axis."
            )
        shapes = [values.shape[:-1] for values in self._params().values()]
        super().__init__(lax.broadcast_shapes(*shapes), validate_args=validate_args)

    def _params(self) -> Params:
        """Each with one last axis that is not a batch axis."""
        return {"tau": self.tau, "rate": self.rate}

    def _apply(self, method: str, value: Any) -> Array:
        params, model = self._params(), StepHazard(0)

        def one(value: Array, *arrays: Array) -> Array:
            own = {name: a[0] if name == "shape" else a for name, a in zip(params, arrays, strict=True)}
            return getattr(model, method)(own, value, None)

        axes = ",".join(f"({name})" for name in params)
        return jnp.vectorize(one, signature=f"(),{axes}->()")(jnp.asarray(value, float), *params.values())

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw lifetimes."""
        return self._apply("_time_at", jax.random.exponential(key, sample_shape + self.batch_shape))

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        """log h(t) - H(t)."""
        return jnp.log(self._apply("hazard", value)) + self.log_survival(value)

    def log_survival(self, value: Any) -> Array:
        """-H(t), the log likelihood of a time that was censored."""
        return -self._apply("cumulative_hazard", jnp.maximum(jnp.asarray(value, float), 0.0))

    def cdf(self, value: Any) -> Array:
        """The probability of failing by ``value``."""
        return -jnp.expm1(self.log_survival(value))

    def icdf(self, q: Any) -> Array:
        """The time by which the share ``q`` has failed."""
        return self._apply("_time_at", -jnp.log1p(-jnp.asarray(q, float)))


class WeibullLifetime(StepLifetime):
    """The same with the hazard rate[j] * concentration * t^(concentration - 1).

    ``concentration`` is NumPyro's name for the Weibull shape.

    >>> round(float(WeibullLifetime(tau=[2.0], rate=[1.0, 0.25], concentration=2.0).log_survival(4.0)), 6)
    -7.0
    """

    arg_constraints = {**StepLifetime.arg_constraints, "concentration": constraints.positive}

    def __init__(self, tau: Any, rate: Any, concentration: Any, *, validate_args: bool | None = None) -> None:
        self.concentration = jnp.asarray(concentration, float)
        super().__init__(tau, rate, validate_args=validate_args)

    def _params(self) -> Params:
        return {**super()._params(), "shape": self.concentration[..., None]}


def tau_step(key: Array, model: ChangeModel, params: Params, data: Lifetimes) -> Array:
    """New change points, given the other ``params``: a move for NumPyro's ``HMCGibbs``, or any sweep of yours.

    ``model`` supplies the form of the hazard and the prior of tau; its other priors play no part.

    >>> data = Lifetimes([0.1, 0.2, 0.3, 5.0, 9.0])
    >>> tau_step(jax.random.key(0), StepHazard(tau=(0, 4)), {"tau": [2.0], "rate": [3.0, 0.1]}, data).shape
    (1,)
    """
    require_x64()
    if not isinstance(model, ChangeModel):
        raise InputError("tau_step is for the parametric models, such as StepHazard and WeibullHazard.")
    params = {name: jnp.asarray(value, float) for name, value in params.items()}
    setup = model._prepare(model._rows(data))
    tau = model._step_tau(key, setup, jnp.atleast_1d(params["tau"]), model._private(setup, params))
    return jnp.where(setup.status == 0, tau, jnp.nan)
