"""The posterior of the number of changes, in the form that the recursions and the sampler share.

Arrays run over the numbers of changes 0, 1, 2, ... A number for which the data have no room has probability 0, and the
prior is scaled to the others.
"""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels._special import log_or_nothing
from .._parts import Stats
from ._spec import Spec

# What divides the scale of the rates' prior: as given, then ten times wider, then ten times narrower.
PRIOR_FACTORS = (1.0, 0.1, 10.0)


def count_prior(spec: Spec, has_room: Array) -> Array:
    """The prior probability of each number of changes."""
    weights = jnp.where(has_room, spec.changes_prior, 0.0)
    return weights / weights.sum()


def log_joint_by_count(spec: Spec, log_evidence: Array, log_volume: Array) -> Array:
    """Each number's log evidence plus its log prior. A fixed number of changes has all the prior.

    ``log_volume`` is the log of the total weight of each number's placings.
    """
    if not spec.auto:
        return jnp.where(np.arange(spec.segments) == spec.tau.count, log_evidence, -jnp.inf)
    return log_evidence + log_or_nothing(count_prior(spec, log_volume > -jnp.inf))


def count_stats(spec: Spec, has_room: Array, probabilities: Iterable[Array]) -> Stats:
    """The statistics of a fit, from the posterior probabilities under each of ``PRIOR_FACTORS``."""
    as_given, wider, narrower = probabilities
    return {
        "changes_prior": count_prior(spec, has_room),
        "changes_probability": as_given,
        "changes_probability_wider_prior": wider,
        "changes_probability_narrower_prior": narrower,
    }
