"""The posterior of every group: a pass for the evidences, the learning of the priors, and a pass for the estimates."""

from typing import Any, NamedTuple

import numpy as np

from ..data._groups import Series
from ..models._dispersion import Dispersion
from . import _lattice as lattice, _priors as priors
from ._batches import over_pairs
from ._blocks import Block, blocks_of, log_constants, plausible

LEVELS = np.array([0.025, 0.5, 0.975])
LEAST_PROBABILITY = 0.2  # a group below it is not flagged, even if surer ones leave room for it
_LEAST_WEIGHT = 0.003  # of a dispersion, for it to count in a group's estimates


class Posteriors(NamedTuple):
    """By group, but for the two that are by period. All but ``prob_change`` and ``dispersion`` are given a change."""

    prob_change: np.ndarray
    dispersion: np.ndarray  # its mean
    tau: np.ndarray  # (group, level)
    ratio: np.ndarray  # (group, level)
    excess: np.ndarray
    cut: np.ndarray  # the probability that the change lies at the end of each period
    cut_prior: np.ndarray
    prior: priors.Learnt


def posteriors(
    series: Series, is_cut: np.ndarray, dispersion: Dispersion, sign: int, devices: tuple[Any, ...]
) -> Posteriors:
    """The groups are numbered from 0. Each has an event, and a period at whose end a change may lie."""
    groups = series.group[-1] + 1
    variances = np.square(dispersion.values)
    blocks = list(blocks_of(series, is_cut))
    rates = priors.rate_prior(np.bincount(series.group, series.events), np.bincount(series.group, series.exposure))
    evidences = _evidences(blocks, groups, variances, rates, sign, devices)
    prior = priors.learnt(evidences, np.array(dispersion.chances), sign)
    unchanged, changed = priors.joint(evidences, prior)
    total = (unchanged + changed).sum(axis=1)

    prob_change = changed.sum(axis=1) / total
    weight = _dispersion_weights(changed, prob_change)
    cut = np.zeros(series.group.size)
    cut_prior = np.zeros(series.group.size)
    tau = np.zeros((groups, LEVELS.size))
    log_ratio = np.zeros((groups, LEVELS.size))
    excess = np.zeros(groups)
    for block in blocks:
        found = _estimates(block, weight[block.group], variances, rates, prior, sign, devices)
        is_real = block.period >= 0
        cut[block.period[is_real]] = found.cut[is_real]
        cut_prior[block.period[is_real]] = block.cut_prior[is_real]
        tau[block.group] = _quantiles(series.stop[block.period], found.cut)
        log_ratio[block.group] = found.log_ratio
        excess[block.group] = found.excess
    is_impossible = weight.sum(axis=1) == 0  # as a rise is, where the rate clearly fell
    for estimate in (tau, log_ratio, excess):
        estimate[is_impossible] = np.nan
    mean_dispersion = (unchanged + changed) @ dispersion.values / total
    return Posteriors(prob_change, mean_dispersion, tau, np.exp(log_ratio), excess, cut, cut_prior, prior)


def _dispersion_weights(changed: np.ndarray, prob_change: np.ndarray) -> np.ndarray:
    """Their posterior given a change. A group that cannot be flagged gets its median alone, which halves the work."""
    weight = changed / np.maximum(changed.sum(axis=1, keepdims=True), 1e-300)
    is_median = np.diff(weight.cumsum(axis=1) >= 0.5, axis=1, prepend=False)
    weight *= np.where(prob_change[:, None] >= LEAST_PROBABILITY, weight > _LEAST_WEIGHT, is_median)
    return weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)


def _evidences(
    blocks: list[Block],
    groups: int,
    variances: np.ndarray,
    rates: priors.RatePrior,
    sign: int,
    devices: tuple[Any, ...],
) -> priors.Evidences:
    no_change = np.full((groups, variances.size), -np.inf)
    change = np.full((*no_change.shape, priors.RATIO_CENTRES.size), -np.inf)
    for block in blocks:
        constants = log_constants(block, variances)
        is_wanted = plausible(block, variances, constants)
        for row, dispersion, (without, with_change) in over_pairs(
            lattice.log_evidences, block, is_wanted, variances, rates.centre, (rates.weights,), sign, devices
        ):
            no_change[block.group[row], dispersion] = without + constants[row, dispersion]
            change[block.group[row], dispersion] = with_change + constants[row, dispersion, None]
    change[..., sign * priors.RATIO_CENTRES < 0] = -np.inf
    peak = np.maximum(no_change.max(axis=1), change.max(axis=(1, 2)))
    return priors.Evidences(np.exp(no_change - peak[:, None]), np.exp(change - peak[:, None, None]))


def _estimates(
    block: Block,
    weight: np.ndarray,
    variances: np.ndarray,
    rates: priors.RatePrior,
    prior: priors.Learnt,
    sign: int,
    devices: tuple[Any, ...],
) -> Any:
    """The ``Estimates`` of the block's groups, mixed over the dispersions. Those of the ratio are at ``LEVELS``."""
    cut = np.zeros(block.events.shape)
    excess = np.zeros(block.group.size)
    log_ratios = np.zeros((*weight.shape, lattice.RATIO_LEVELS.size), np.float32)
    for row, dispersion, found in over_pairs(
        lattice.estimates, block, weight > 0, variances, rates.centre, (rates.weights, prior.ratios), sign, devices
    ):
        np.add.at(cut, row, weight[row, dispersion, None] * found.cut)
        np.add.at(excess, row, weight[row, dispersion] * found.excess)
        log_ratios[row, dispersion] = found.log_ratio
    log_ratio = np.array([_mixed_quantiles(*of_group) for of_group in zip(log_ratios, weight, strict=True)])
    return lattice.Estimates(cut, log_ratio, excess)  # type: ignore[arg-type]


def _quantiles(ascending: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Those of each row's discrete distribution, at ``LEVELS``."""
    place = np.argmax(probabilities.cumsum(axis=1)[:, None] >= LEVELS[:, None], axis=2)
    return np.take_along_axis(ascending, place, axis=1)


def _mixed_quantiles(quantiles: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Those of a mixture at ``LEVELS``, from each part's own at evenly spread levels."""
    if not weight.any():
        return np.zeros(LEVELS.size)
    points = quantiles[weight > 0].ravel()
    order = points.argsort()
    mass = weight[weight > 0].repeat(quantiles.shape[1])[order] / quantiles.shape[1]
    return np.interp(LEVELS, mass.cumsum() - mass / 2, points[order])
