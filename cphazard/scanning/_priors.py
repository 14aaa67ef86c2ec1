"""The priors of a scan, and how they are learnt from all groups: empirical Bayes, by the EM algorithm.

Each prior is a mixture of fixed parts, whose weights are learnt. They start from a few imagined groups, which is all
that a scan of a few groups has to go on.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

# The log of the ratio is normal about one of these. A smaller change could not be told from none, and would
# make the share that changed unknowable.
_SIZES = np.array([0.3, 0.5, 0.75, 1.1, 1.6, 2.3, 3.2, 4.5])
_WIDTHS = np.array([0.12, 0.13, 0.17, 0.22, 0.3, 0.4, 0.55, 0.8])
_CHANCES = np.array([0.14, 0.18, 0.2, 0.18, 0.13, 0.09, 0.05, 0.03])
RATIO_CENTRES = np.concatenate([-_SIZES, _SIZES])
RATIO_WIDTHS = np.tile(_WIDTHS, 2)
RATE_WIDTHS = np.geomspace(0.15, 12.0, 20)  # of the log of the first rate
_TAILS = 0.1  # the weight that is spread over all of those

_USUAL_SHARE = 0.2
_IMAGINED_GROUPS = 5.0
_IMAGINED_CHANGES = 2.0
_MOST_ROUNDS = 300
_SETTLED = 1e-5


class RatePrior(NamedTuple):
    centre: float
    weights: np.ndarray  # of ``RATE_WIDTHS``


class Evidences(NamedTuple):
    """Each group's likelihood, up to a factor of its own."""

    no_change: np.ndarray  # (group, dispersion)
    change: np.ndarray  # (group, dispersion, ratio)


class Learnt(NamedTuple):
    share: float  # of the groups that changed
    ratios: np.ndarray  # the weights of ``RATIO_CENTRES``
    dispersions: np.ndarray


def rate_prior(events: np.ndarray, exposure: np.ndarray) -> RatePrior:
    """A normal of the width that the groups' overall rates show, with heavy tails.

    A prior that is too narrow explains a group's unusual rate by a change. So the width is taken one step too large.
    """
    log_rate = np.log((events + 0.5) / exposure)
    centre = float(np.mean(log_rate))
    variance = RATE_WIDTHS**2 + 1 / (events[:, None] + 0.5)
    log_likelihood = np.sum(-((log_rate[:, None] - centre) ** 2) / variance - np.log(variance), axis=0) / 2
    of_width = softmax(log_likelihood)
    wider = np.append(0.0, of_width[:-1])
    wider[-1] += of_width[-1]
    return RatePrior(centre, (1 - _TAILS) * wider + _TAILS / RATE_WIDTHS.size)


def learnt(evidences: Evidences, dispersion_chances: np.ndarray, sign: int) -> Learnt:
    """``sign`` is 1 if only rises count, -1 for falls, and 0 for both."""
    usual_ratios = np.tile(_CHANCES, 2) * (sign * RATIO_CENTRES >= 0)
    usual_ratios /= usual_ratios.sum()
    groups = len(evidences.no_change)
    prior = Learnt(_USUAL_SHARE, usual_ratios, dispersion_chances)
    for _ in range(_MOST_ROUNDS):
        unchanged, changed = joint(evidences, prior)
        total = (unchanged + changed).sum(axis=1)
        by_dispersion = (1 / total) @ (unchanged + changed)
        by_ratio = prior.share * prior.ratios * np.tensordot(prior.dispersions / total[:, None], evidences.change, 2)
        old_share = prior.share
        prior = Learnt(
            share=float(by_ratio.sum() + _USUAL_SHARE * _IMAGINED_GROUPS) / (groups + _IMAGINED_GROUPS),
            ratios=_updated(by_ratio, usual_ratios, _IMAGINED_CHANGES),
            dispersions=_updated(by_dispersion, dispersion_chances, _IMAGINED_GROUPS),
        )
        if abs(prior.share - old_share) < _SETTLED * prior.share:
            break
    return prior


def joint(evidences: Evidences, prior: Learnt) -> tuple[np.ndarray, np.ndarray]:
    """Prior times likelihood, without a change and with one. Both have axes (group, dispersion)."""
    change = (evidences.change.reshape(-1, prior.ratios.size) @ prior.ratios).reshape(evidences.no_change.shape)
    return (1 - prior.share) * prior.dispersions * evidences.no_change, prior.share * prior.dispersions * change


def _updated(counts: np.ndarray, usual: np.ndarray, imagined: float) -> np.ndarray:
    return (counts + imagined * usual) / (counts.sum() + imagined)
