"""A Markov chain as three pure functions, for the driver and for the user's own loops alike."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..data._errors import InputError, Status, whole_number
from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..data._periods import recorded
from ..data._pytree import first_failure, record, static
from ..kernels._hamiltonian import HMC, NUTS, Hamiltonian
from ..models._model import Model, as_of_now, parts, rows_for
from ..models._parts import Chain, Params, Setup, Stats
from ..models.changepoint._sweeps import step_tau
from ..models.wrappers._adapt import adapted
from ..runtime._transforms import sealed
from ._methods import checked_kernel, choose_method, entered, method_of, point


class State(NamedTuple):
    """The state of a ``Sampler``: that of the model's own chain, and a status."""

    position: Any
    status: Array


@record
class Sampler:
    """One Markov chain for one model and one data set, as ``sampler`` makes it. It is a pytree.

    A state is a pytree too, and holds all that the chain remembers, the tuning of NUTS included.
    """

    _model: Model
    _setup: Setup
    method: str = static()
    warmup: int = static()
    kernel: NUTS | HMC = static(default=NUTS())

    def init(self, key: Array, params: Params | None = None) -> Any:
        """A dispersed first state, or the one at ``params``. Given ``tau`` alone, it starts the rest itself."""
        return sealed(_init)(self, key, None if params is None else start_at(self._model, self._setup.rows, params))

    def step(self, key: Array, state: Any) -> tuple[Any, Stats]:
        """One sweep: the next ``state``, and a dict with a ``status`` and, where NUTS runs, its statistics."""
        return sealed(_step)(self, key, state)

    def draw(self, key: Array, state: Any) -> Params:
        """The parameters of a ``state``; NaN if its status is bad. A bathtub uses the key to complete its measure."""
        return sealed(_draw)(self, key, state)

    def _chain(self) -> Chain:
        build = method_of(self._model, self._setup.rows, self.method).chain
        assert build is not None
        return build(self._setup, Hamiltonian(self.warmup, self.kernel))


def sampler(
    model: Model, data: Lifetimes | Events, method: str = "auto", warmup: int = 500, kernel: NUTS | HMC | None = None
) -> Sampler:
    """The chain that ``sample`` runs, to step through yourself.

    Args:
        model: Any model that has a Markov chain.
        data: One data set.
        method: ``gibbs`` or ``hmc-gibbs``; ``auto`` takes the better one.
        warmup: The first steps, during which NUTS tunes itself. Discard them.
        kernel: As for ``sample``.

    >>> chain = sampler(StepHazard(), Lifetimes([1.0, 2.0, 9.0]), "gibbs")
    >>> state = chain.init(jax.random.key(0), {"tau": [3.0], "rate": [0.5, 0.1]})
    >>> state, info = chain.step(jax.random.key(1), state)
    >>> chain.draw(jax.random.key(2), state)["rate"].shape, int(info["status"])
    ((2,), 0)
    """
    model, rows = entered(model, data)
    method = choose_method(model, rows, method, lambda offered: offered.is_hamiltonian if kernel else offered.chain)
    if method_of(model, rows, method).chain is None:
        raise InputError(f"The method {method!r} is no Markov chain, so it has no steps. Use sample, or a sampler.")
    kernel = checked_kernel(kernel, method, method_of(model, rows, method))
    return sealed(partial(build, method=method, warmup=whole_number("warmup", warmup, 0), kernel=kernel))(model, rows)


@partial(jax.jit, static_argnames=("method", "warmup", "kernel"), inline=True)
def build(model: Model, rows: Lifetimes, method: str, warmup: int, kernel: NUTS | HMC) -> Sampler:
    """The sampler, with the tables that its sweeps read."""
    setup = parts(model).prepare(rows)
    tables = method_of(model, rows, method).tables
    return Sampler(model, setup if tables is None else tables(setup), method, warmup, kernel)


def setup_of(chain: Sampler) -> Setup:
    return chain._setup


def only_tau(params: Any) -> bool:
    return hasattr(params, "keys") and set(params) == {"tau"}


def start_at(model: Model, rows: Lifetimes, params: Any) -> Params:
    """A start that the user gave, checked."""
    if only_tau(params):
        return {"tau": jnp.atleast_1d(jnp.asarray(params["tau"], float))}
    return point(model, rows, params)


@partial(jax.jit, inline=True)
def _init(chain: Sampler, key: Array, params: Params | None) -> State:
    position, possible = chain._chain().init(key, params)
    status = chain._setup.status
    return State(position, first_failure((status != 0, status), (~possible, Status.BAD_START)))


@partial(jax.jit, inline=True)
def _step(chain: Sampler, key: Array, state: State) -> tuple[State, Stats]:
    position, flags = chain._chain().step(key, state.position)
    status = first_failure((state.status != 0, state.status), (chain._setup.status != 0, chain._setup.status))
    reported = first_failure((status != 0, status), (flags.get("overflow", False), Status.CAPACITY))
    tuning = getattr(position, "tuning", None)
    trajectory = {} if tuning is None else tuning.last._asdict()
    return State(position, status), {**flags, **trajectory, "status": reported}


@partial(jax.jit, inline=True)
def _draw(chain: Sampler, key: Array, state: State) -> Params:
    return blanked(chain._chain().draw(key, state.position), state.status == 0)


def blanked(tree: Any, usable: Array) -> Any:
    """NaN in place of results that are not usable, so that they cannot be used by mistake."""
    return jax.tree.map(
        lambda array: jnp.where(usable, array, jnp.nan) if jnp.issubdtype(array.dtype, jnp.floating) else array, tree
    )


def tau_step(key: Array, model: Model, params: Params, data: Lifetimes) -> Array:
    """New change points, given the other ``params``: a move for NumPyro's ``HMCGibbs``, or any sweep of yours.

    ``model`` supplies the form of the hazard and the prior of tau; its other priors play no part. An unknown
    number of changes stays as it is.

    >>> data = Lifetimes([0.1, 0.2, 0.3, 5.0, 9.0])
    >>> tau_step(jax.random.key(0), StepHazard(tau=(0, 4)), {"tau": [2.0], "rate": [3.0, 0.1]}, data).shape
    (1,)
    """
    model, data = adapted(model, data)
    target_of = parts(model).target
    rows = rows_for(model, data)
    if target_of is None:
        raise InputError("tau_step is for the parametric models, such as StepHazard and WeibullHazard.")
    if parts(model).with_changes is not None and recorded(rows):
        raise InputError("On intervals and counts tau_step needs a fixed number of changes. Fix it, or use sample.")

    def move(key: Array, model: Model, rows: Lifetimes, params: Params) -> Array:
        setup = parts(model).prepare(rows)
        target = target_of(setup)
        moved = step_tau(key, target, *target.state(params))
        if parts(model).with_changes is not None:  # those past the number of changes stay out of use
            moved = jnp.where(jnp.isinf(params["tau"]), jnp.inf, moved)
        return blanked(moved, setup.status == 0)

    return sealed(move)(key, as_of_now(model), rows, point(model, rows, params))
