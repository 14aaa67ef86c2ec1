"""Summaries of draws, as tables give them."""

from typing import Any

import numpy as np

from ..data._checks import is_number
from ..data._errors import InputError


def summarise(values: np.ndarray, level: float, estimate: Any = None, method: Any = "linear") -> dict[str, np.ndarray]:
    """The mean (or the estimate), standard deviation, median and equal-tailed interval along the first axis."""
    if not 0 < level < 1:
        raise InputError(f"`level` is {level!r}. Give a probability between 0 and 1, such as 0.95.")
    shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
    with np.errstate(all="ignore"):
        low, median, high = np.quantile(
            values, shares, axis=0, method=method if np.isfinite(values).all() else "nearest"
        )
        constant = values.min(axis=0) == values.max(axis=0)
        mean = np.where(constant, values[0], values.mean(axis=0)) if estimate is None else estimate
        sd = np.where(constant, 0.0, values.std(axis=0, ddof=min(1, len(values) - 1)))
    lower, upper = limit_names(level)
    return {"mean": mean, "sd": sd, lower: low, "median": median, upper: high}


def two_sided(level: float, one_sided: bool) -> float:
    """The level of the interval whose ends are limits at this ``level``: each by itself, or both together."""
    lowest = 0.5 if one_sided else 0
    if not is_number(level) or not lowest < level < 1:
        raise InputError(f"`level` is {level!r}. Give a probability between {lowest} and 1, such as 0.9.")
    return round(2 * level - 1, 12) if one_sided else level


def limit_names(level: float) -> tuple[str, str]:
    return f"q{1000 * ((1 - level) / 2):03.0f}", f"q{1000 * ((1 + level) / 2):03.0f}"
