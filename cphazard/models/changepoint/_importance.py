"""A posterior with no change point to find: Laplace's approximation for each variant of its prior, and weights.

Each proposal is a t distribution about the mode for one variant, and the draws are resampled from the proposals by
their weights.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...kernels._optimise import newton
from ...kernels._select import choose_many
from ...kernels._special import log_sum_exp
from ...kernels._weights import PROPOSALS, resampled, student
from ...runtime._compile import Effort
from ...runtime._stages import Fixed, Stages
from .._parts import Method, Params, Setup, Stats
from ._target import Target, Variants

TargetOf: TypeAlias = Callable[[Setup], Target]
Completed: TypeAlias = Callable[[Array, Setup, Params], Params]


class _Laplace(NamedTuple):
    """The Laplace approximation for each variant, and the share of the proposals that it gets."""

    mode: Float[Array, "variant theta"]
    root: Float[Array, "variant theta theta"]  # of the covariance
    log_volume: Float[Array, " variant"]  # the log of its determinant
    log_share: Float[Array, " variant"]
    log_evidence: Array  # as the approximations have it


class _Proposals(NamedTuple):
    theta: Array
    variant: Array
    log_ratio: Array  # of the prior's density to the proposal's


def method(target_of: TargetOf, completed: Completed | None = None) -> Method:
    """The method ``importance``, for a target with variants. Both functions must be at the top level of a module."""
    return Method(staged=partial(_draws, target_of, completed), estimate=partial(_rough_log_evidence, target_of))


def _variants(target: Target) -> Variants:
    assert target.variants is not None
    return target.variants


def _laplace(target_of: Fixed, setup: Setup) -> _Laplace:
    """The approximations, by Newton's method. Each starts from the mode of the one before."""
    target = target_of.value(setup)
    variants = _variants(target)
    count = variants.values.size
    tau = jnp.zeros(0)

    def fitted(start: Array, variant: Any) -> tuple[Array, Any]:
        mode = newton(lambda theta: target.log_likelihood(tau, theta) + variants.log_prior(variant, theta), start)
        return mode.position, mode

    size = jax.eval_shape(target.prior_draw, jax.random.key(0)).size
    modes = lax.scan(fitted, target.theta_at(tau, jnp.zeros(size))[0], np.arange(count))[1]
    log_volume = jnp.log(jnp.linalg.norm(modes.root, axis=1)).sum(axis=1)
    log_integral = modes.log_density + log_volume + size / 2 * np.log(2 * np.pi)
    log_share = jnp.log(0.97 * jax.nn.softmax(log_integral) + 0.03 / count)
    return _Laplace(modes.position, modes.root, log_volume, log_share, log_sum_exp(log_integral) - np.log(count))


def _proposed(target_of: Fixed, key: Array, setup: Setup, laplace: _Laplace, count: Fixed) -> _Proposals:
    variant_key, z_key, _ = jax.random.split(key, 3)
    variant = choose_many(jax.random.uniform(variant_key, (count.value,)), laplace.log_share)
    own = (np.arange(count.value), variant)
    z, log_standard = student(z_key, count.value, laplace.mode.shape[1])
    theta = laplace.mode[variant] + jnp.einsum("vij,nj->nvi", laplace.root, z)[own]
    log_prior = jax.vmap(_variants(target_of.value(setup)).log_joints)(theta)[own]
    log_proposal = log_standard - laplace.log_volume[variant] + laplace.log_share[variant]
    return _Proposals(theta, variant, log_prior - log_proposal)


def _scored(number: Array, target_of: Fixed, setup: Setup, theta: Array) -> Array:
    """The log likelihood of one proposal."""
    value = target_of.value(setup).log_likelihood(jnp.zeros(0), theta[number])
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def _chosen(
    target_of: Fixed, key: Array, setup: Setup, proposals: _Proposals, log_likelihood: Array
) -> tuple[Params, Stats]:
    """The draws, and the evidence."""
    target = target_of.value(setup)
    variants = _variants(target)
    chosen, stats = resampled(jax.random.split(key, 3)[2], log_likelihood + proposals.log_ratio)
    found = jax.vmap(partial(target.to_params, jnp.zeros(0)))(proposals.theta[chosen])
    return {**found, variants.name: jnp.asarray(variants.values)[proposals.variant[chosen]]}, stats


def _completed(number: Array, completed: Fixed, key: Array, setup: Setup, draws: Params) -> Params:
    draw = {name: values[number] for name, values in draws.items()}
    return completed.value(jax.random.fold_in(key, number), setup, draw)


def _rough_log_evidence(target_of: TargetOf, stages: Stages, setup: Setup, count: int) -> Array:
    return stages.call(_laplace, Fixed(target_of), setup, effort=Effort.USUAL).log_evidence


def _draws(
    target_of: TargetOf, completed: Completed | None, stages: Stages, key: Array, setup: Setup, count: int
) -> tuple[Params, Stats]:
    posterior = Fixed(target_of)
    laplace = stages.call(_laplace, posterior, setup, effort=Effort.USUAL)
    proposals = stages.call(_proposed, posterior, key, setup, laplace, Fixed(PROPOSALS * count), effort=Effort.USUAL)
    batch = int(np.clip(2**16 // setup.rows.time.size, 1, 256))
    log_likelihood = stages.map("weighing", _scored, PROPOSALS * count, batch, posterior, setup, proposals.theta)
    draws, stats = stages.call(_chosen, posterior, key, setup, proposals, log_likelihood)
    if completed is not None:
        draws = stages.map("drawing", _completed, count, batch, Fixed(completed), key, setup, draws)
    return draws, stats
