"""NumPyro's Hamiltonian Monte Carlo as one move of a Gibbs sweep, whose target changes between calls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..data._checks import check_positive
from ..data._errors import InputError, whole_number

_MOST_DENSE = 20  # in more dimensions the warm-up estimates a covariance so badly that trees grow to their limit
_JITTER = 0.5  # of the step size of a fixed length, whose trajectories could otherwise end where they began


@dataclass(frozen=True, kw_only=True)
class _Adapted:
    """The settings that both kernels share."""

    target_accept: float = 0.85
    step_size: float = 0.5
    adapt: bool = True
    dense_mass: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "target_accept", float(check_positive("target_accept", self.target_accept, 1.0)))
        object.__setattr__(self, "step_size", float(check_positive("step_size", self.step_size)))
        if not isinstance(self.adapt, bool) or not isinstance(self.dense_mass, bool | None):
            raise InputError("`adapt` and `dense_mass` are True or False. Give one of those, or leave them out.")


@dataclass(frozen=True)
class NUTS(_Adapted):
    """The settings of the No-U-Turn sampler, which moves the continuous parameters in ``hmc-gibbs``.

    It works on coordinates whose posterior standard deviations are about 1, whatever the units of the data.

    Args:
        max_tree_depth: A trajectory has fewer than 2 to this power of steps.
        target_accept: The acceptance probability at which the warm-up aims. Raise it against divergences.
        step_size: The first step size.
        adapt: Whether the warm-up tunes the step size and the mass matrix.
        dense_mass: Whether that matrix is dense. The default is yes, for up to 20 parameters and a warm-up of 150.

    >>> run = sample(jax.random.key(0), WeibullHazard(0), Lifetimes([1.0, 2.0, 9.0]), draws=50, kernel=NUTS(2))
    >>> int(run.stats["num_steps"].max())
    3
    """

    max_tree_depth: int = 7

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "max_tree_depth", whole_number("max_tree_depth", self.max_tree_depth, 1, 20))


@dataclass(frozen=True)
class HMC(_Adapted):
    """Hamiltonian Monte Carlo of a fixed length, in place of NUTS.

    Under ``vmap`` every chain of NUTS waits for the longest trajectory. These are all equally long, so none waits.
    Each takes from half to one and a half times the tuned step size, at random.

    Args:
        num_steps: The leapfrog steps of every trajectory.
        target_accept, step_size, adapt, dense_mass: As for ``NUTS``.

    >>> run = sample(jax.random.key(0), WeibullHazard(0), Lifetimes([1.0, 2.0, 9.0]), draws=50, kernel=HMC(5))
    >>> np.unique(run.stats["num_steps"]).tolist()
    [5]
    """

    num_steps: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "num_steps", whole_number("num_steps", self.num_steps, 1))


class Hamiltonian(NamedTuple):
    """All that is static about a chain's Hamiltonian moves."""

    warmup: int
    kernel: NUTS | HMC


class Trajectory(NamedTuple):
    """What a move reports, under NumPyro's names."""

    accept_prob: Array
    num_steps: Array
    step_size: Array
    energy: Array

    @classmethod
    def blank(cls) -> "Trajectory":
        return cls(jnp.zeros(()), jnp.zeros((), int), jnp.zeros(()), jnp.zeros(()))


class Tuning(NamedTuple):
    """What is kept between sweeps: the count of moves, the step size and the mass matrix; and the last report."""

    iteration: Array
    adaptation: Any
    last: Trajectory


def start_tuning(key: Array, size: int, settings: Hamiltonian) -> Tuning:
    """The tuning before warm-up, for a position of ``size`` numbers."""
    state, _ = _fresh_state(key, jnp.zeros(size), lambda z: 0.5 * z @ z, settings)
    return Tuning(state.i, state.adapt_state, Trajectory.blank())


def hamiltonian_move(
    key: Array, z: Array, log_density: Callable[[Array], Array], tuning: Tuning, settings: Hamiltonian
) -> tuple[Array, Tuning, Array]:
    """One transition: the new position, the new tuning, and whether the trajectory diverged."""

    def potential(z: Array) -> Array:
        # An overflow far out in a tail can give +inf, and a chain that took that point would then take any.
        value = log_density(z)
        return jnp.where(value < jnp.inf, -value, jnp.inf)

    tuned = tuning.adaptation.step_size
    step_size = tuned
    if isinstance(settings.kernel, HMC):
        key, jitter_key = jax.random.split(key)
        step_size = tuned * jax.random.uniform(jitter_key, minval=1 - _JITTER, maxval=1 + _JITTER)
    state, step = _fresh_state(key, z, potential, settings)
    state = step(state._replace(i=tuning.iteration, adapt_state=tuning.adaptation._replace(step_size=step_size)))
    was_tuned_anew = settings.kernel.adapt & (tuning.iteration < settings.warmup)
    adaptation = state.adapt_state._replace(step_size=jnp.where(was_tuned_anew, state.adapt_state.step_size, tuned))
    last = Trajectory(state.accept_prob, jnp.asarray(state.num_steps, int), step_size, state.energy)
    return state.z, Tuning(state.i, adaptation, last), state.diverging


def _fresh_state(key: Array, z: Array, potential: Callable[[Array], Array], settings: Hamiltonian) -> tuple[Any, Any]:
    """NumPyro's state at ``z``, and its transition.

    Both the energy and its gradient are computed anew: a stale gradient biases the draws unnoticed.
    """
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    warmup, kernel = settings
    length = {"num_steps": kernel.num_steps} if isinstance(kernel, HMC) else {"max_tree_depth": kernel.max_tree_depth}
    init, step = hmc(potential_fn=potential, algo=type(kernel).__name__)
    state = init(
        ParamInfo(z, *jax.value_and_grad(potential)(z)),
        warmup,
        step_size=kernel.step_size,
        adapt_step_size=kernel.adapt,
        adapt_mass_matrix=kernel.adapt,
        dense_mass=warmup >= 150 and z.size <= _MOST_DENSE if kernel.dense_mass is None else kernel.dense_mass,
        target_accept_prob=kernel.target_accept,
        trajectory_length=None,
        rng_key=key,
        **length,
    )
    return state, step
