"""Maximisation: with optax, and by Newton's method where the curvature is wanted too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class _Search(NamedTuple):
    steps: Any
    z: Array
    solver: Any
    loss: Array
    gradient: Array
    improved: Array


class Mode(NamedTuple):
    """The top of a log density."""

    position: Array
    root: Array  # of the inverse of the curvature
    log_density: Array


def newton(log_density: Callable[[Array], Array], start: Array) -> Mode:
    """The mode that Newton's method reaches, with the best of several lengths at each step."""

    def step(state: tuple[Any, Mode, Array]) -> tuple[Any, Mode, Array]:
        steps, (position, _, _), _ = state
        gradient, hessian_times = jax.linearize(jax.grad(log_density), position)
        values, vectors = jnp.linalg.eigh(-jax.vmap(hessian_times)(jnp.eye(start.size)))
        root = vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-3))[None]  # a density can bend the wrong way
        lengths = np.append(0.0, 3.0 ** -np.arange(7))
        trials = jnp.where(lengths[:, None] > 0, lengths[:, None] * (root @ (gradient @ root))[None], 0.0)
        found = jax.vmap(log_density)(position[None] + trials)
        found = jnp.where(jnp.isnan(found), -jnp.inf, found)
        return steps + 1, Mode(position + trials[found.argmax()], root, found.max()), found.max() - found[0]

    def is_rising(state: tuple[Any, Mode, Array]) -> Array:
        steps, _, rise = state
        return (steps < 50) & (rise > 1e-3)

    return lax.while_loop(is_rising, step, (0, Mode(start, jnp.eye(start.size), jnp.zeros(())), jnp.ones(())))[1]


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
