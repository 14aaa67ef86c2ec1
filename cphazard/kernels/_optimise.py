"""Maximisation with optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class _Search(NamedTuple):
    steps: Any
    z: Array
    solver: Any
    loss: Array
    gradient: Array
    improved: Array


def maximise(objective: Callable[[Array], Array], z: Array, steps: int = 200) -> tuple[Array, Array]:
    """The best point that L-BFGS reaches from ``z``, and the size of the gradient there."""
    import optax

    def loss(z: Array) -> Array:
        value = -objective(z)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    # The default zoom line search keeps the curvature of every stored pair positive; backtracking alone does not.
    solver = optax.lbfgs(memory_size=8)

    def step(state: _Search) -> _Search:
        count, z, solver_state, value, gradient, _ = state
        update, solver_state = solver.update(gradient, solver_state, z, value=value, grad=gradient, value_fn=loss)
        moved_value = optax.tree.get(solver_state, "value")
        moved = (z + update, moved_value, optax.tree.get(solver_state, "grad"))
        better = moved_value < value
        z, value, gradient = jax.tree.map(lambda new, old: jnp.where(better, new, old), moved, (z, value, gradient))
        return _Search(count + 1, z, solver_state, value, gradient, better)

    def is_unfinished(state: _Search) -> Array:
        return (state.steps < steps) & (jnp.abs(state.gradient).max() > 1e-5) & state.improved

    start = _Search(0, z, solver.init(z), *jax.value_and_grad(loss)(z), jnp.bool_(True))
    end = lax.while_loop(is_unfinished, step, start)
    return end.z, jnp.abs(end.gradient).max()
