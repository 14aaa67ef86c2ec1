"""Numbers that show whether the data can carry a wrapper's claim."""

import numpy as np

from ...data._periods import exits, recorded
from ...models._findings import Cured
from .. import _curves as curves
from .._axis import follow_up
from .._posterior import Posterior
from .._reference import reference
from .._views import for_baseline

_DRAWS = 200
_MOST_WAITING = 0.1  # of the uncured, who may still be free of the event when the data end
_CLEAR_RATIO = 5.0
_WIDEST = 0.25  # the chance of failing in a typical interval, past which half of it is a poor guess


def is_clearly_positive(draws: np.ndarray) -> bool:
    """Whether the 95% interval of a spread or a share stays well away from 0: its ends differ less than fivefold."""
    low, high = np.quantile(draws, [0.025, 0.975])
    return bool(low > high / _CLEAR_RATIO)


def uncured_still_waiting(fit: Posterior) -> float | None:
    """The share of the uncured who have had no event by the end of the data, if it is too large to call a plateau."""
    if fit.claim(Cured) is None:
        return None
    x = reference(fit)
    end = follow_up(fit.on_baseline_clock) / (1.0 if x is None else fit.usual_speeds(x[None])[0])
    risk = for_baseline(fit).evaluate(curves.cumulative_hazard, fit.some_draws(_DRAWS), x, np.array([end]))
    waiting = float(np.exp(-risk).mean())
    return waiting if waiting > _MOST_WAITING else None


def chance_in_an_interval(fit: Posterior) -> float | None:
    """Of several causes: the mean chance of failing within a failure's own interval, if it is large."""
    rows = fit.compact
    failed = rows.weight * rows.event > 0
    if len(fit.causes) < 2 or not recorded(rows) or not failed.any():
        return None
    low, high = (np.quantile(end[failed], np.linspace(0.05, 0.95, 16)) for end in exits(rows)[:2])
    mass = fit.evaluate(curves.cumulative_since, fit.some_draws(16), reference(fit), high, low)
    chance = float(-np.expm1(-mass).mean())
    return chance if chance > _WIDEST else None
