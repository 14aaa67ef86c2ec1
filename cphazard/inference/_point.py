"""Single numbers of the JAX layer: the log posterior, the exact evidence, and maximum likelihood."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._catalogue import name_of
from ..data._errors import InputError, fatal
from ..data._events import Events
from ..data._floats import require_x64
from ..data._lifetimes import Lifetimes
from ..data._periods import log_risk_factor
from ..data._pytree import first_failure
from ..models._guards import ALL_BUT_RISKS, constant_in, guarded_tau
from ..models._model import Model, parts
from ..models._parts import Params
from ..runtime._gradients import by_both_modes, by_forward_mode
from ..runtime._transforms import on_any_mesh, sealed
from ._by_cause import for_each_cause, merged, summed
from ._methods import choose_method, entered, method_of, or_refusal, point
from ._sampler import blanked


@for_each_cause(summed)
def log_posterior(model: Model, params: Params, data: Lifetimes | Events) -> Array:
    """The log likelihood plus the log prior density of ``params``; -inf where the prior rules them out.

    A proper prior integrates to one over the parameters as you give them, with its order constraints, so the
    integral of the exponential of this is the evidence. A bathtub's process is integrated out: give ``tau`` and
    ``coef`` only. Data that the model cannot use raise, or under a transform give NaN.

    Never follow its gradient in ``tau``, which misses the jump at every event, and gives a warning.
    ``continuous_block`` has this density with ``tau`` summed out.

    >>> model = StepHazard(tau=(0, 4), rate_prior=(1, 1))
    >>> round(float(log_posterior(model, {"tau": [2.0], "rate": [1.0, 1.0]}, Lifetimes([1.0, 3.0]))), 4)
    -7.3863
    """
    model, rows = entered(model, data)
    density = parts(model).density
    if density is None:
        raise InputError(f"The {name_of(model)} model has no log posterior. Use its log_likelihood.")
    if not density.single:
        require_x64(f"The {name_of(model)} model's log_posterior")
    params = guarded_tau(parts(model).likelihood, point(model, rows, params, density.ranks), rows)
    rows = constant_in(rows, density.constant_data, f"The {name_of(model)} model's log_posterior")
    return or_refusal(*_log_posterior(model, rows, params))


@jax.jit
def _log_posterior(model: Model, rows: Lifetimes, params: Params) -> tuple[Array, Array]:
    density: Any = parts(model).density

    def joint(model: Model, rows: Lifetimes, params: Params) -> tuple[Array, Array]:
        setup = parts(model).prepare(rows)
        missing = jnp.stack([jnp.isnan(values).any() for values in params.values()]).any()
        return jnp.where(missing, jnp.nan, density.log_joint(setup, params)), setup.status

    def normaliser(model: Model, rows: Lifetimes) -> tuple[Array, None]:
        return density.log_normaliser(parts(model).prepare(rows)), None

    value, status = on_any_mesh(joint)(model, rows, params)
    return value if density.log_normaliser is None else value - by_forward_mode(normaliser, model, rows)[0], status


@for_each_cause(summed)
def log_evidence(model: Model, data: Lifetimes | Events) -> Array:
    """The exact log evidence, for a model that has the method ``exact``, under proper priors.

    It has a gradient in the data's ``log_risk``, by one pass in reverse mode; and in the numbers of the priors, the
    ends of a range of ``tau`` among them, by a forward pass for each. A gradient in any other part of the data raises.
    Data that the model cannot use raise, or under a transform give NaN.

    >>> data = Lifetimes([1.0, 3.0])
    >>> slope = jax.grad(lambda b: log_evidence(StepHazard(0, rate_prior=(1.0, b)), data))
    >>> round(float(slope(1.0)), 6)
    0.4
    """
    model, rows = entered(model, data)
    if not parts(model).proper:
        raise InputError("The evidence does not exist under an improper prior. Use proper priors.")
    exact = parts(model).methods(rows).get("exact")
    if exact is None or exact.refusal is not None:
        reason = f"the {name_of(model)} model has no exact method" if exact is None else exact.refusal
        raise InputError(f"There is no exact evidence here: {reason}. Use fit(...).evidence(), which estimates it.")
    if not exact.single:
        require_x64("The evidence of this model")
    return or_refusal(*_log_evidence(model, constant_in(rows, ALL_BUT_RISKS, "log_evidence")))


@jax.jit
def _log_evidence(model: Model, rows: Lifetimes) -> tuple[Array, Array]:
    def exact(in_reverse: bool, model: Model, log_risk: Array | None, rows: Lifetimes) -> tuple[Array, Array]:
        rows = rows.with_log_risk(log_risk)
        setup = parts(model).prepare(rows)
        method = method_of(model, rows, "exact")
        evidence = method.reversible if in_reverse and method.reversible else method.log_evidence
        assert evidence is not None
        value = evidence(setup)
        status = setup.status if method.status is None else method.status(setup)
        return value + log_risk_factor(setup.rows), status

    return by_both_modes(partial(exact, False), partial(exact, True), model, rows.log_risk, rows.with_log_risk(None))


@for_each_cause(merged)
def mle(model: Model, data: Lifetimes | Events) -> Params:
    """The maximum likelihood parameters of a parametric model, in pure JAX and without a bootstrap.

    The result also holds ``log_likelihood`` and ``status``.

    >>> found = mle(StepHazard(tau=2.0), Lifetimes([1.0, 2.0, 6.0]))
    >>> found["rate"].round(3).tolist()
    [0.4, 0.25]
    """
    model, rows = entered(model, data)
    if method_of(model, rows, choose_method(model, rows, "mle")).maximum is None:
        raise InputError(f"mle is for the parametric models. Use {type(model).__name__}.estimate.")
    return sealed(_mle)(model, rows)


@jax.jit
def _mle(model: Model, rows: Lifetimes) -> Params:
    setup = parts(model).prepare(rows)
    maximum = method_of(model, rows, "mle").maximum
    assert maximum is not None
    found = maximum(setup)
    status = first_failure((setup.status != 0, setup.status), (found["status"] != 0, found["status"]))
    return {**blanked(found, ~fatal(status)), "status": status}
