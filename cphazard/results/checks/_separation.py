"""Covariates that separate events from survivors, so that the data bound their effect on one side only.

This is the monotone likelihood of Heinze and Schemper (2001).
"""

from typing import NamedTuple

import numpy as np

from .._posterior import Posterior
from .._reference import factors, flags


class Separation(NamedTuple):
    levels: list[str]  # that have no events, as "site b"
    ordering: list[tuple[str, str]]  # a column, and whether each event had its "highest" or its "lowest" value at risk
    combination: list[str]  # columns that separate only together; looked for if nothing else is found


def separation(fit: Posterior) -> Separation:
    rows = fit.compact
    real = rows.weight > 0
    failed = rows.event[real] > 0
    names = fit.labels.effects
    if not names or not failed.any():
        return Separation([], [], [])
    x = rows.covariates[real, : len(names)]

    levels = []
    explained: set[int] = set()
    for factor in [*factors(fit.labels), *flags(fit)]:
        if factor.columns[0] >= len(names):  # a stratum or an arm
            continue
        events = np.bincount(factor.level_of(x[failed]), minlength=len(factor.levels))
        levels += [f"{factor.name} {factor.levels[level]}" for level in np.flatnonzero(events == 0)]
        explained.update(factor.columns if (events == 0).any() else ())

    ordering = [
        (names[column], side)
        for column in sorted(set(range(len(names))) - explained)
        for side, sign in (("highest", 1.0), ("lowest", -1.0))
        if _is_highest_at_each_event(sign * x[:, column], rows.time[real], failed)
    ]
    if levels or ordering:
        return Separation(levels, ordering, [])
    return Separation([], [], [names[column] for column in _separating_columns(x, failed)])


def _is_highest_at_each_event(values: np.ndarray, time: np.ndarray, failed: np.ndarray) -> bool:
    """``time`` ascends. Late entry is passed over, which can only hide an ordering."""
    first_at_risk = np.searchsorted(time, time[failed])
    highest = np.maximum.accumulate(values[::-1])[::-1][first_at_risk]
    lowest = np.minimum.accumulate(values[::-1])[::-1][first_at_risk]
    return bool(np.all(values[failed] >= highest) and np.any(values[failed] > lowest))


def _separating_columns(x: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """The columns of a score that is the same for all events, and lower for some survivors but higher for none."""
    scaled = (x - x[failed].mean(axis=0)) / x.std(axis=0)
    spreads, directions = np.linalg.eigh(scaled[failed].T @ scaled[failed])
    flat = directions[:, spreads < 1e-10 * max(spreads.max(), 1.0)]
    if not flat.size or failed.all():
        return np.zeros(0, int)
    from scipy.optimize import linprog

    scores = np.unique((scaled[~failed] @ flat).round(9), axis=0)
    solution = linprog(
        np.zeros(flat.shape[1]),
        A_ub=scores,
        b_ub=np.zeros(len(scores)),
        A_eq=scores.mean(axis=0)[None],
        b_eq=[-1.0],
        bounds=(None, None),
    )
    return np.flatnonzero(np.abs(flat @ solution.x) > 1e-6) if solution.success else np.zeros(0, int)
