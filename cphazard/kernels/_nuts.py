"""NumPyro's NUTS as one move of a Gibbs sweep, whose target changes between calls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MOST_DENSE = 20  # in more dimensions the warm-up estimates a covariance so badly that trees grow to their limit


class Tuning(NamedTuple):
    """What NUTS keeps between sweeps: its iteration count, step size and mass matrix."""

    iteration: Array
    adaptation: Any


def start_tuning(key: Array, size: int, warmup: int) -> Tuning:
    """The tuning before warm-up, for a position of ``size`` numbers."""
    state, _ = _fresh_state(key, jnp.zeros(size), lambda z: 0.5 * z @ z, warmup)
    return Tuning(state.i, state.adapt_state)


def nuts_move(
    key: Array, z: Array, log_density: Callable[[Array], Array], tuning: Tuning, warmup: int
) -> tuple[Array, Tuning, Array]:
    """One transition: the new position, the new tuning, and whether the trajectory diverged."""

    def potential(z: Array) -> Array:
        return -log_density(z)

    state, step = _fresh_state(key, z, potential, warmup)
    state = step(state._replace(i=tuning.iteration, adapt_state=tuning.adaptation))
    return state.z, Tuning(state.i, state.adapt_state), state.diverging


def _fresh_state(key: Array, z: Array, potential: Callable[[Array], Array], warmup: int) -> tuple[Any, Any]:
    """NumPyro's state at ``z``, and its transition.

    Both the energy and its gradient are computed anew: a stale gradient biases the draws unnoticed.
    """
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    init, step = hmc(potential_fn=potential, algo="NUTS")
    position = ParamInfo(z, *jax.value_and_grad(potential)(z))
    dense = warmup >= 150 and z.size <= _MOST_DENSE
    options = {"step_size": 0.5, "dense_mass": dense, "max_tree_depth": 7, "target_accept_prob": 0.85}
    return init(position, warmup, trajectory_length=None, rng_key=key, **options), step
