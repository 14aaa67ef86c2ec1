"""Features of the data that make a fit less sure than it looks, whatever its model."""

from typing import NamedTuple

import numpy as np

from ...data._readings import ties_matter
from .._posterior import Posterior

_LARGEST_LOG_LEVEL = 200.0


class WeightSizes(NamedTuple):
    total: float
    effective: float  # Kish's


def like_sampling_weights(fit: Posterior) -> WeightSizes | None:
    """The two sizes of weights that are not whole, and claim clearly more units than they are worth."""
    weight = fit.rows.weight[fit.rows.weight > 0]
    are_whole = np.all(np.abs(weight - np.round(weight)) <= 1e-6)
    if are_whole or weight @ weight <= 1.1 * weight.sum():
        return None
    return WeightSizes(weight.sum(), weight.sum() ** 2 / (weight @ weight))


def baseline_is_out_of_range(fit: Posterior) -> bool:
    """Whether x = 0 lies so far from the data that the hazard there is absurdly large or small."""
    name = fit.parts.summary.log_level
    if name is None or name not in fit.draws:  # draws of the user's own may lack it
        return False
    return bool(np.any(np.abs(fit.draws[name]) > _LARGEST_LOG_LEVEL))


def ties_could_feign_a_change(fit: Posterior) -> bool:
    """Whether a free change point may have fenced off tied times that were taken as exact."""
    reported = fit.reported
    has_free_change = reported.tau_range is None or bool(np.any(np.ptp(reported.tau_range, axis=1) > 0))
    if reported.log_evidence is not None and reported.log_evidence_no_change is not None:
        has_free_change &= reported.log_evidence >= reported.log_evidence_no_change
    return bool(has_free_change and ties_matter(fit.compact))
