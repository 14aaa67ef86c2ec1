"""The kinds of effect that ``analyse`` weighs. All have one kind of baseline, so their evidences can be compared."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from ...data._lifetimes import Lifetimes
from ...data._periods import exits, on_one_grid, recorded
from ...inference._sample import prepared
from ...models._model import Model
from ...models.changepoint._change_points import Setup
from ...models.effect._model import ChangingEffect
from ...models.wrappers._adapt import adapted
from ...models.wrappers._model import Wrapped
from ...results._axis import follow_up
from ...results.effects._kinds import CANDIDATES, EFFECT, EFFECT_SD, STEADY
from ...runtime.interpreter._function import interpreted
from .._candidates import Candidate, Wrapping
from .._weighing import Weighing
from ._sampler import EffectSampler

# Nearer to either end of the events, a change could not be told from none, and would only blur the verdict.
_RANGE_OF_TAU = (0.03, 0.95)
_KNOTS = 31
_FEWEST_KNOTS = 5
_LARGEST_ERROR = 0.1  # of the log evidence, in a run of 4,000 draws


def effect_candidates(
    variable: str, data: Lifetimes, rows: Lifetimes, wrapping: Wrapping, width: float = 1.0
) -> Iterator[Candidate]:
    """The candidates for data with these compact rows. ``width`` multiplies the sd of the effect's prior."""
    shared = {"knots": _knots(rows), "effect_sd": EFFECT_SD * width}
    tau = range_of_tau(rows)

    def family(effect: str, changes: int) -> Model:
        return ChangingEffect(variable, changes, effect, tau if changes else None, **shared)  # type: ignore[arg-type]

    @cache
    def setup() -> Setup:
        """The kinds differ only in their spec, so one setup serves them all."""
        return interpreted(prepared, family("free", 1), rows)

    def by_importance(model: Model, rows: Lifetimes, seed: int, count: int) -> Weighing | None:
        if isinstance(model, Wrapped):
            return None
        sampler = EffectSampler(setup()._replace(spec=model._spec), seed)
        value, error, _ = sampler.estimate
        return Weighing(value, error, "importance", sampler.run, _LARGEST_ERROR * (4000 / count) ** 0.5)

    for kind in CANDIDATES:
        model = adapted(wrapping.around(family(kind.effect, kind.changes)), data)[0]
        yield Candidate(kind.name, EFFECT if kind.is_changing else STEADY, kind.prior, model, rows, by_importance)


def _failures(rows: Lifetimes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends of each failure's interval, and its weight."""
    failed = rows.weight * rows.event > 0
    low = exits(rows).low if recorded(rows) else rows.time
    return low[failed], rows.time[failed], rows.weight[failed]


def range_of_tau(rows: Lifetimes) -> tuple[float, float]:
    low, high, weight = _failures(rows)
    first = np.quantile((low + high) / 2, _RANGE_OF_TAU[0], weights=weight, method="inverted_cdf")
    last = np.quantile((low + high) / 2, _RANGE_OF_TAU[1], weights=weight, method="inverted_cdf")
    return float(first), float(last)


def _knots(rows: Lifetimes) -> int:
    """Their number. Intervals that overlap resolve no more pieces than follow-up has room for."""
    if not recorded(rows):
        return _KNOTS
    low, high, weight = _failures(rows)
    is_wide = rows._ends[:, 1] > rows._ends[:, 0]
    if weight @ (high > low) < weight.sum() / 2 or on_one_grid(rows._replace(weight=rows.weight * is_wide)):
        return _KNOTS
    usual_width = np.quantile(high - low, 0.5, weights=weight, method="inverted_cdf")
    return int(np.clip(follow_up(rows) / max(2 * usual_width, follow_up(rows) / _KNOTS), _FEWEST_KNOTS, _KNOTS))
