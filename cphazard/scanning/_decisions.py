"""What follows from all posteriors together: which groups to flag, and whether many changed on one date."""

from typing import NamedTuple

import numpy as np

from ..data._groups import Series
from ._posterior import LEAST_PROBABILITY, Posteriors

_SHARES_ON_THE_DATE = np.array([0.1, 0.3, 0.6, 0.95])  # of the groups that changed
_CLEAR = np.log(100.0)  # the log Bayes factor for a common date
_FEWEST_GROUPS = 3


class CommonDate(NamedTuple):
    tau: float
    groups: float  # the expected number that changed then


def flags(prob_change: np.ndarray, fdr: float) -> np.ndarray:
    """The most groups whose mean probability of no change is within the rate."""
    order = np.argsort(-prob_change, kind="stable")
    false_share = np.cumsum(1 - prob_change[order]) / np.arange(1, order.size + 1)
    flagged = np.zeros(order.size, bool)
    flagged[order] = (false_share <= fdr) & (prob_change[order] >= LEAST_PROBABILITY)
    return flagged


def common_date(series: Series, found: Posteriors) -> CommonDate | None:
    """A date that a share of the changes have in common, if that is far likelier than dates that are independent."""
    is_cut = found.cut_prior > 0
    dates, date = np.unique(series.stop[is_cut], return_inverse=True)
    changed = found.prob_change[series.group[is_cut]] * _SHARES_ON_THE_DATE[:, None]
    on_the_date = changed * (found.cut[is_cut] / found.cut_prior[is_cut])
    factor = 1 - changed + on_the_date  # each group's, with axes (share, cut)
    log_factors = np.array([np.bincount(date, np.log(of_share)) for of_share in factor])
    share, best = np.unravel_index(log_factors.argmax(), log_factors.shape)
    groups = float(np.sum((on_the_date / factor)[share, date == best]))
    is_clear = np.logaddexp.reduce(log_factors.ravel()) - np.log(log_factors.size) > _CLEAR
    return CommonDate(float(dates[best]), groups) if is_clear and round(groups) >= _FEWEST_GROUPS else None
