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
    """L-BFGS from ``z``. Returns the best point and the size of the gradient there."""
    import optax

    def loss(z: Array) -> Array:
        value = -objective(z)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    # The default zoom line search keeps the curvature of every stored pair positive; backtracking alone does not.
    solver = optax.lbfgs(memory_size=8)

    def step(state: _Search) -> _Search:
        count, z, inner, value, grad, _ = state
        update, inner = solver.update(grad, inner, z, value=value, grad=grad, value_fn=loss)
        moved = (z + update, optax.tree.get(inner, "value"), optax.tree.get(inner, "grad"))
        better = moved[1] < value
        z, value, grad = jax.tree.map(lambda new, old: jnp.where(better, new, old), moved, (z, value, grad))
        return _Search(count + 1, z, inner, value, grad, better)

    start = _Search(0, z, solver.init(z), *jax.value_and_grad(loss)(z), jnp.bool_(True))
    end = lax.while_loop(lambda s: (s.steps < steps) & (jnp.abs(s.gradient).max() > 1e-5) & s.improved, step, start)
    return end.z, jnp.abs(end.gradient).max()
