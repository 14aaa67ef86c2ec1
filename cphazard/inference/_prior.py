"""Draws from a model's prior."""

import jax
from jax import Array

from .._catalogue import name_of
from ..data._errors import InputError, raise_for_status
from ..data._events import Events
from ..data._floats import require_x64
from ..data._lifetimes import Lifetimes
from ..data._pytree import is_traced
from ..kernels._rejection import MOST_TRIES
from ..models._model import Model, parts
from ..models._parts import Params
from ..runtime._transforms import sealed
from ._by_cause import for_each_cause, merged
from ._methods import entered
from ._sampler import blanked


@for_each_cause(merged)
def sample_prior(key: Array, model: Model, data: Lifetimes | Events) -> Params:
    """One set of parameters from the model's prior, with its order constraints, as a draw of ``sample`` holds them.

    ``data`` set what a default prior takes from them: the range of ``tau``, the scale of the rates, and the spread of
    the covariates. Data that the model cannot use raise, or under a transform give NaN.

    >>> model = StepHazard(2, "decreasing", rate_prior=(2, 1), tau=(0, 4))
    >>> params = sample_prior(jax.random.key(0), model, Lifetimes([1.0, 3.0]))
    >>> bool(params["tau"][0] < params["tau"][1]), bool(params["rate"][0] > params["rate"][2])
    (True, True)
    """
    model, rows = entered(model, data)
    offered = parts(model)
    if offered.prior_draw is None:
        raise InputError(f"The {name_of(model)} model has no prior to draw from. Use a Bayesian model.")
    if not offered.proper:
        raise InputError("An improper prior cannot be drawn from. Use proper priors.")
    if offered.target is None:
        require_x64(f"The prior of the {name_of(model)} model")
    params, status, is_in_order = sealed(_drawn)(key, model, rows)
    if not is_traced(status):
        raise_for_status(status)
    if not is_traced(is_in_order) and not is_in_order:
        raise InputError(
            f"None of {MOST_TRIES:,} draws from the priors was in the order that the model asks. Give priors that"
            " allow it, or `order='any'`."
        )
    return params


@jax.jit
def _drawn(key: Array, model: Model, rows: Lifetimes) -> tuple[Params, Array, Array]:
    offered = parts(model)
    assert offered.prior_draw is not None
    setup = offered.prepare(rows)
    params, is_in_order = offered.prior_draw(key, setup)
    return blanked(params, is_in_order & (setup.status == 0)), setup.status, is_in_order
