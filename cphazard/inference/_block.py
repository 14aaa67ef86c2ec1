"""The posterior of a model's continuous parameters on an unconstrained vector, for any sampler or optimiser."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._catalogue import name_of
from ..data._errors import InputError, raise_for_status
from ..data._events import Events
from ..data._floats import require_x64
from ..data._lifetimes import Lifetimes
from ..data._pytree import is_traced, record, static
from ..models._guards import TIMES, constant_in, guarded_tau
from ..models._likelihood import check_size
from ..models._model import Model, parts
from ..models._parts import Continuous, Params, Setup
from ..runtime._transforms import sealed
from ._marginal import count_of_taus, summable, without_tau
from ._methods import entered, or_refusal


@record
class Block:
    """The continuous parameters of one model on one data set, as ``continuous_block`` makes them. It is a pytree.

    Attributes:
        size: The length of the vector.
    """

    _model: Model
    _setup: Setup
    _frame: Any
    size: int = static()

    def log_density(self, z: Any, tau: Any = None) -> Array:
        """The log of likelihood times prior at the vector ``z``, with the log Jacobian of the map.

        Without ``tau`` the change points are summed out, and the exponential of this integrates to the evidence. With
        it, this is the joint density, for the continuous step of a Gibbs sweep of yours.
        """
        offered = parts(self._model)
        if tau is None and offered.not_summable is not None and count_of_taus(self._model):
            raise InputError(f"Give `tau`. It cannot be summed out here: {offered.not_summable}.")
        if tau is not None:
            given = {"tau": jnp.atleast_1d(jnp.asarray(tau, float))}
            check_size(given, "tau", count_of_taus(self._model), "one for each change point of the model")
            tau = guarded_tau(offered.likelihood, given, self._setup.rows)["tau"]
        return or_refusal(*sealed(_log_density)(self, self._checked(z), tau))

    def to_params(self, z: Any) -> Params:
        """The parameters, but for ``tau``, at the vector ``z``."""
        params = sealed(_to_params)(self, self._checked(z))
        return {name: value for name, value in params.items() if name != "tau"}

    def to_vector(self, params: Params) -> Array:
        """The vector at these ``params``: the inverse of ``to_params``. Any ``tau`` among them plays no part."""
        density = parts(self._model).density
        return sealed(_to_vector)(self, without_tau(self._model, self._setup.rows, params, density and density.ranks))

    def _checked(self, z: Any) -> Array:
        if np.shape(z) != (self.size,):
            raise InputError(f"The vector has shape {np.shape(z)}. Give {self.size} numbers; map with jax.vmap.")
        return jnp.asarray(z, float)


def continuous_block(model: Model, data: Lifetimes | Events) -> Block:
    """The posterior of the continuous parameters on an unconstrained vector, as BlackJAX or optax want it.

    The vector is scaled to posterior standard deviations of about 1, and every value of it keeps the order of the
    rates. The density is -inf only where an order between two families, or a bounded prior of a shape, a ratio or a
    coefficient, rules the value out. A bathtub's block is its ``coef`` and ``floor``, with the process integrated out.

    >>> block = continuous_block(StepHazard(order="decreasing"), Lifetimes([0.1, 0.2, 0.3, 5.0, 9.0]))
    >>> z = block.to_vector({"rate": [3.0, 0.25]})
    >>> np.allclose(block.to_params(z)["rate"], [3.0, 0.25]), jax.grad(block.log_density)(z).shape
    (True, (2,))
    """
    model, rows = entered(model, data)
    offered = parts(model)
    if offered.continuous is None or offered.density is None:
        raise InputError(f"The {name_of(model)} model has no block of continuous parameters here. Use sample.")
    if not offered.density.single:
        require_x64(f"The {name_of(model)} model's continuous_block")
    if offered.not_summable is None:
        model, rows = summable(model, data, "continuous_block")
    block = sealed(_built)(model, constant_in(rows, (*TIMES, *offered.density.constant_data), "continuous_block"))
    if not block.size:
        raise InputError(f"Without covariates the {name_of(model)} model has no continuous parameter. Use sample.")
    if not is_traced(block._setup.status):
        raise_for_status(block._setup.status)
    return block


def _continuous(model: Model) -> Continuous:
    functions = parts(model).continuous
    assert functions is not None
    return functions


@jax.jit
def _built(model: Model, rows: Lifetimes) -> Block:
    setup = parts(model).prepare(rows)
    return Block(model, setup, *_continuous(model).frame(setup))


@jax.jit
def _log_density(block: Block, z: Array, tau: Array | None) -> tuple[Array, Array]:
    return _continuous(block._model).log_density(block._setup, block._frame, z, tau)


@jax.jit
def _to_params(block: Block, z: Array) -> Params:
    return _continuous(block._model).to_params(block._setup, block._frame, z)


@jax.jit
def _to_vector(block: Block, params: Params) -> Array:
    return _continuous(block._model).to_vector(block._setup, block._frame, params)
