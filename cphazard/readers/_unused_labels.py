"""A warning for a column of labels that was not used, although the hazard differs much between its values.

Each label's events are set against those that Cox's model expects from the covariates, the strata and the arms. The
excess of their squared differences over Poisson's estimates the variance of a frailty.
"""

import re

import numpy as np
import pandas as pd

from ..data._lifetimes import Lifetimes
from ..data._warnings import Code
from . import _meanings as meanings, _values as values
from ._dates import holds_dates
from ._table import Table

_LABEL_NAME = re.compile(
    r"\b(lot|batch|site|cent(er|re)|hospital|clinic|inst|institution|plant|line|machine|wafer|cavity|region|family"
    r"|litter|cluster|supplier|vendor|operator|shift|group|arm)s?\b"
)
_FEWEST_EVENTS = 30
_ROWS_FOR_A_LABEL = 3  # on average, at least
_LEAST_SD = 0.3  # of the labels' levels, as a share of the mean
_LEAST_DEVIATE = 4.0
_FITTING_STEPS = 6
_MOST_COLUMNS = 30


def doubt_unused_labels(table: Table, unused: list[str], data: Lifetimes) -> None:
    """Warn of the one column that explains the most, if any does."""
    events = data.weight * data.event
    if data.cluster is not None or data._labels.roles or events.sum() < _FEWEST_EVENTS:
        return
    columns = {name: index for name in unused[:_MOST_COLUMNS] if (index := _labels(table, name, data)) is not None}
    if not columns:
        return
    expected = _expected(data)
    found = {name: _spread(np.bincount(index, events), np.bincount(index, expected)) for name, index in columns.items()}
    telling = {
        name: (deviate, sd) for name, (deviate, sd) in found.items() if deviate > _LEAST_DEVIATE and sd > _LEAST_SD
    }
    if not telling:
        return
    name = max(telling, key=lambda name: telling[name])
    count = columns[name].max() + 1
    roles = "`cluster`" if count > 5 else "one of the `covariates`, or as `strata`"
    table.caution(
        Code.UNUSED_LABELS,
        f"Column {name!r} was not used, yet the hazard differs between its {count:,} values, by about"
        f" {telling[name][1]:.0%} of the mean. Pooling them can feign a fall with age and makes intervals too narrow."
        " Give"
        f" it as {roles}; if it follows from the outcome, name it in `ignore`.",
    )


def _labels(table: Table, name: str, data: Lifetimes) -> np.ndarray | None:
    """Each row's label as a number, if the column holds labels that were not written down after the outcome."""
    column = table.frame[name]
    words = meanings.words(name)
    if meanings.REMARKS.fits(name) or meanings.MAYBE_FLAG.fits(name) or re.search("cause|mode|reason|outcome", words):
        return None
    if (values.numbers_of(table, name) is not None and not _LABEL_NAME.search(words)) or holds_dates(column):
        return None
    index, levels = pd.factorize(column)
    if index.min() < 0 or not 1 < len(levels) <= index.size / _ROWS_FOR_A_LABEL:
        return None
    has_event, has_censoring = (np.bincount(index, weights) > 0 for weights in (data.event, 1 - data.event))
    tells_the_outcome = has_censoring.any() and not np.any(has_event & has_censoring)
    return None if tells_the_outcome else index


def _expected(data: Lifetimes) -> np.ndarray:
    """Each row's expected events, with Breslow's baseline in each stratum and arm."""
    events = data.weight * data.event
    times, leaves = np.unique(data.time, return_inverse=True)
    enters = np.zeros(leaves.size, int) if data.entry is None else np.searchsorted(times, data.entry, "right")
    enters = np.minimum(enters, leaves)
    keys = [values for values in (data.stratum, data.group) if values is not None] or [0 * events]
    baseline = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()

    def given(risk: np.ndarray) -> np.ndarray:
        expected = np.zeros(risk.size)
        for own in (baseline == number for number in range(baseline.max() + 1)):
            size = times.size + 1
            at_risk = np.cumsum(
                np.bincount(enters[own], risk[own], size) - np.bincount(leaves[own] + 1, risk[own], size)
            )
            steps = np.bincount(leaves[own], events[own], size) / np.maximum(at_risk, 1e-12)
            cumulative = np.append(0.0, np.cumsum(steps))
            expected[own] = risk[own] * (cumulative[leaves[own] + 1] - cumulative[enters[own]])
        return expected

    risk = data.weight.copy()
    if data.covariates is not None:
        x = (data.covariates - data.covariates.mean(axis=0)) / np.maximum(data.covariates.std(axis=0), 1e-300)
        for _ in range(_FITTING_STEPS):
            expected = given(risk)
            centred = x - expected @ x / expected.sum()
            step = np.linalg.solve(centred.T * expected @ centred + np.eye(x.shape[1]), (events - expected) @ centred)
            risk *= np.exp(np.clip(x @ step, -3.0, 3.0))
    return given(risk)


def _spread(observed: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    """Pearson's statistic as a normal deviate, by Wilson and Hilferty; and the standard deviation of the levels."""
    observed, expected = observed[expected > 0], expected[expected > 0]
    if observed.size < 2:
        return 0.0, 0.0
    statistic = np.sum((observed - expected) ** 2 / expected)
    freedom = observed.size - 1
    relative_variance = (2 * freedom + np.sum(1 / expected)) / freedom**2 / 9
    deviate = ((statistic / freedom) ** (1 / 3) - 1 + relative_variance) / np.sqrt(relative_variance)
    return float(deviate), float(np.sqrt(max(statistic - freedom, 0.0) / expected.sum()))
