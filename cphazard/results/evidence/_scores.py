"""How well a fit predicts its data: leave-one-out densities and WAIC."""

import numpy as np

from ...data._errors import InputError
from ...data._padding import size_class
from ...inference import _predictive as predictive
from ...inference._diagnostics import ess
from ...inference._methods import CHAIN_METHODS
from ...inference._predictive import Score
from .._posterior import MAX_TABLE_NUMBERS, Posterior
from .._precision import in_x64


@in_x64
def loo(fit: Posterior) -> Score:
    fit.need_posterior("Leave-one-out")
    fit.need_one_cause("Leave-one-out")
    rows = fit.rows
    padded = rows.pad(size_class(rows.time.size, 16))
    exact = fit.parts.methods(padded).get("exact")
    if exact is not None and exact.reweighted is not None:
        return predictive.exact_loo(fit.model, padded, units_of(fit))
    return predictive.psis_loo(fit.model, fit.flat, rows, units_of(fit), relative_efficiency(fit))


def units_of(fit: Posterior) -> predictive.Units:
    return predictive.units(fit.rows.weight, fit.owners)


def relative_efficiency(fit: Posterior) -> float:
    """As in ArviZ: the parameters' mean effective size over the number of draws."""
    if fit.method not in CHAIN_METHODS:
        return min((fit.reported.importance_ess or np.inf) / fit.size, 1.0)
    sizes = np.array([ess(values, "mean") for values in fit.columns.values() if np.ptp(values) > 0])
    return float(sizes[np.isfinite(sizes)].mean() / fit.size) if np.isfinite(sizes).any() else 1.0


@in_x64
def waic(fit: Posterior) -> Score:
    fit.need_posterior("WAIC")
    fit.need_one_cause("WAIC")
    return predictive.waic(fit.model, fit.flat, fit.rows, units_of(fit))


@in_x64
def pointwise_log_likelihood(fit: Posterior, by_unit: bool = False) -> np.ndarray:
    fit.need_posterior("The pointwise log likelihood")
    fit.need_one_cause("The pointwise log likelihood")
    if fit.size * fit.rows.time.size > MAX_TABLE_NUMBERS:
        raise InputError(
            "Draws times rows come to over 2 GB. Take fewer draws, or use loo() and waic(), which need less."
        )
    units = units_of(fit) if by_unit else predictive.units(fit.rows.weight)
    blocks = list(predictive.unit_blocks(fit.model, fit.flat, fit.rows, units))
    return np.concatenate(blocks, axis=1).reshape(*fit.shape, -1)
