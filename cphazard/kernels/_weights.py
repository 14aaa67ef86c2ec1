"""Importance sampling: proposals from a t distribution, and draws from their weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ..data._errors import Status
from ..data._pytree import first_failure
from ._select import choose_many
from ._special import log_sum_exp

PROPOSALS = 2  # for each draw
_FREEDOM = 30
_ENOUGH = 100.0  # effective proposals


def student(key: Array, count: int, size: int) -> tuple[Array, Array]:
    """Vectors from the standard multivariate t distribution, and the log density of each."""
    z = jax.random.normal(key, (count, size + _FREEDOM))
    z = z[:, :size] / jnp.sqrt(jnp.mean(z[:, size:] ** 2, axis=1, keepdims=True))
    log_constant = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM * np.pi)
    return z, log_constant - (_FREEDOM + size) / 2 * jnp.log1p(jnp.sum(z**2, axis=1) / _FREEDOM)


def resampled(key: Array, log_weight: Array) -> tuple[Array, dict[str, Any]]:
    """The proposals that systematic resampling chooses, in random order; and the evidence and its precision."""
    place_key, order_key = jax.random.split(key)
    count = log_weight.size // PROPOSALS
    evenly = (jax.random.permutation(order_key, count) + jax.random.uniform(place_key)) / count
    effective = 1 / jnp.sum(jax.nn.softmax(log_weight) ** 2)
    return choose_many(evenly, log_weight), {
        "log_evidence": log_sum_exp(log_weight) - np.log(log_weight.size),
        "log_evidence_error": jnp.sqrt(jnp.maximum(1 / effective - 1 / log_weight.size, 0.0)),
        "importance_ess": 1 / (1 / effective + 1 / count),
        "status": first_failure((effective < min(_ENOUGH, count / 10), Status.COLLAPSED)),
    }
