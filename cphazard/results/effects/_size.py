"""How large an effect is over time: its hazard ratio, when that clearly differs from 1, and the gain in survival."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from .._axis import first_time, follow_up
from .._causes import has_rivals
from .._posterior import Posterior
from .._reference import strata
from ..answers._contrast import Options, answer_draws
from ..answers._ratio_curves import over_time
from ._variable import Comparison

_TIMES = 48
_ROUNDING = 1e-9


class Stretch(NamedTuple):
    """Times at which the hazard ratio is clearly under 1, or clearly over it."""

    start: float
    stop: float
    is_lower: bool
    is_first: bool
    is_last: bool


def common_horizon(fit: Posterior) -> float:
    """As far as every arm was followed, rounded down to two digits."""
    end = min(follow_up(rows) for _, rows in strata(fit))
    digit = 10 ** (np.floor(np.log10(end)) - 1)
    return float(np.floor(end / digit) * digit)


def has_gain(fit: Posterior) -> bool:
    """Whether mean survival has a meaning: no other outcome competes, and units were followed from the start."""
    is_of_a_cause = has_rivals(fit) or "with rivals" in fit.cache
    rows = fit.compact
    return not is_of_a_cause and bool(rows.entry is None or rows.entry[rows.weight > 0].min() <= 0)


def log_ratios(fit: Posterior, comparison: Comparison) -> np.ndarray:
    """From the flat draws of one model, the log hazard ratio in each term of the effect, with axes (draw, term)."""
    coef = fit.flat["coef"]
    return coef.reshape(len(coef), -1, coef.shape[-1]) @ (comparison.first - comparison.second)[: coef.shape[-1]]


def ratio_draws(fit: Posterior, comparison: Comparison, t: np.ndarray) -> np.ndarray:
    """The hazard ratio of an analysis, with axes (draw, time)."""
    values = np.repeat(log_ratios(fit, comparison), t.size, axis=1)
    fits = [member.fit for member in fit.members if member.fit is not None]
    for number, one in enumerate(fits):
        is_own = fit.flat["candidate"] == number
        if "baseline" in one.draws:
            values[is_own] = over_time(one, log_ratios(one, comparison), t)[is_own]
    return np.exp(values)


def clear_stretches(fit: Posterior, comparison: Comparison) -> list[Stretch]:
    """The stretches over which the interval of the hazard ratio leaves out 1."""
    edges = np.linspace(first_time(fit.compact), common_horizon(fit), _TIMES + 1)
    low, high = np.quantile(ratio_draws(fit, comparison, (edges[1:] + edges[:-1]) / 2), fit.shares[1:], axis=0)
    side = 1 * (low > 1 + _ROUNDING) - (high < 1 - _ROUNDING)
    runs = [(sign, list(cells)) for sign, cells in groupby(range(_TIMES), side.__getitem__) if sign]
    return [
        Stretch(edges[cells[0]], edges[cells[-1] + 1], sign < 0, cells[0] == 0, cells[-1] == _TIMES - 1)
        for sign, cells in runs
    ]


def difference_draws(fit: Posterior, comparison: Comparison, quantity: str, at: np.ndarray) -> np.ndarray:
    """An answer for the first row less that for the second, with axes (draw, value)."""
    first, second = (answer_draws(fit, quantity, at, x, Options()) for x in (comparison.first, comparison.second))
    return first - second
