"""A step hazard with an unknown number of changes, in the form that ``births_and_deaths`` moves."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....kernels._axes import aligned
from ..._parts import Params, Stats
from ...changepoint._births import CountedChangePoints
from ...changepoint._change_points import Setup
from ...changepoint._target import Target
from .._counts import PRIOR_FACTORS, count_stats
from .._spec import Spec


def refusal(spec: Spec) -> str | None:
    """Why births and deaths cannot serve this model, if so."""
    is_plain = spec.tau.uniform and not (spec.tau.discrete or spec.tau.min_events or spec.order or spec.varying)
    if is_plain and spec.conjugate:
        return None
    return (
        "an unknown number of changes then needs a gamma `rate_prior`, a range for `tau`, `order='any'`, and none of"
        " `tau_on`, `segment_effects` and `min_events`. Leave those out, or fix the number of changes"
    )


def counted(setup: Setup, target: Target) -> Target:
    """The target in which the number of changes is free. Past it, a draw's last rate repeats."""
    spec = setup.spec
    slots = np.arange(spec.segments)
    placed = setup.change_points

    def to_params(tau: Array, theta: Array) -> Params:
        count = jnp.isfinite(tau).sum()
        return {**target.to_params(tau, theta[jnp.minimum(slots, count)]), "changes": count}

    def log_jacobian(theta: Array, params: Params) -> Array:
        """It also takes out the prior of the rates that are not in use."""
        spare = theta - setup.context.priors[0].log_density_of_log(theta)
        is_spare = slots > jnp.isfinite(params["tau"]).sum()
        return target.log_jacobian(theta, params) + jnp.where(is_spare, spare, 0.0).sum()

    weights = jnp.asarray(spec.changes_prior)
    change_points = CountedChangePoints(placed.priors, placed.tracks, False, weights / weights.sum())
    return target._replace(change_points=change_points, to_params=to_params, log_jacobian=log_jacobian)


def tally(spec: Spec, setup: Setup, draws: Params) -> Stats:
    """The share of each number of changes, also with the draws reweighted to other scales of the rates' prior.

    Under strata the setup and the rates have an axis for those, and so has the number unless they share it.
    """
    slots = np.arange(spec.segments)
    count, rates = (draws[name].reshape(-1, *draws[name].shape[2:]) for name in ("changes", "rate"))
    is_shared = rates.ndim - count.ndim > 1
    in_use = jnp.less_equal(*aligned(slots, count[:, None, None] if is_shared else count[..., None]))
    is_count = jnp.equal(*aligned(slots, count[..., None]))

    def shares(factor: float) -> Array:
        log_ratio = setup.context.shape[None] * np.log(factor) - (factor - 1) * setup.context.rate[None] * rates
        log_weight = jnp.where(in_use, log_ratio, 0.0).sum(axis=(1, 2) if is_shared else -1)
        weight = jnp.exp(log_weight - log_weight.max(axis=0, keepdims=True))[..., None]
        return jnp.sum(weight * is_count, axis=0) / weight.sum(axis=0)

    return count_stats(spec, jnp.ones(spec.segments, bool), map(shares, PRIOR_FACTORS))
