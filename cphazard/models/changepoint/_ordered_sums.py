"""Sums over ordered placings of several variables on nodes.

Where nodes stand for a continuum, m variables may share a node of weight w, and weigh w^m / m!.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ...kernels._special import log_add, log_or_nothing, log_sum_exp


def runs(arriving: Array, log_weight: Array, repeats: bool) -> Float[Array, "last first"]:
    """The log weight of having variables ``first`` to ``last`` on one node."""
    last, first, member = np.ogrid[(slice(arriving.size),) * 3]
    length = (last - first + 1)[..., 0]
    weight = jnp.where((first <= member) & (member <= last), log_weight[None, None], 0.0).sum(axis=-1)
    value = arriving[None] + weight - gammaln(np.maximum(length, 1) + 1.0)
    return jnp.where(length >= 1 if repeats else length == 1, value, -jnp.inf)


def log_volumes(log_weight: Float[Array, "variable node"], repeats: bool) -> Float[Array, " variable"]:
    """The log of the total weight of the ordered placings of the first 1, 2, ... variables."""

    def visit(total: Array, weight: Array) -> tuple[Array, None]:
        return log_add(total, log_sum_exp(runs(jnp.append(0.0, total[:-1]), weight, repeats))), None

    return lax.scan(visit, jnp.full(log_weight.shape[0], -jnp.inf), log_weight.T)[0]


def log_spaced_volumes(
    log_weight: Float[Array, "variable node"], position: Float[Array, " node"], gap: float, count: int
) -> Float[Array, " count"]:
    """The log of the total weight of the placings of 0, 1, ... variables that each lie more than ``gap`` past the last.

    ``position`` is ascending. One row of ``log_weight`` may serve all the variables.
    """
    weight = jnp.exp(log_weight)
    far_enough = jnp.searchsorted(position, position - gap)  # how many nodes lie more than the gap before each

    def add_variable(earlier: Array, variable: Array) -> tuple[Array, Array]:
        placed = earlier * weight[jnp.minimum(variable, len(weight) - 1)]
        total = placed.sum()
        running = jnp.append(0.0, jnp.cumsum(placed)) / jnp.where(total > 0, total, 1.0)
        return running[far_enough], log_or_nothing(total)

    return jnp.append(0.0, jnp.cumsum(lax.scan(add_variable, jnp.ones(position.size), jnp.arange(count))[1]))
