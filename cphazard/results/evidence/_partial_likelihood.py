"""Where Cox's partial likelihood puts the change of an effect. It assumes nothing of the baseline.

In a small trial the fit takes part of that date from the baseline's being smooth, and so from which arm is the control.
"""

from typing import NamedTuple

import numpy as np

from ...data._lifetimes import Lifetimes
from ...data._periods import at_period_ends, exits, on_one_grid, recorded
from ...models._findings import TauNote
from .._posterior import Posterior
from ._effects import changing, coef_prior

_MOST_EVENTS = 500  # past it the data fix the baseline, and the grid is too coarse
_GRID = np.linspace(-4.0, 4.0, 201)  # in standard deviations of the coefficient's prior


class FreeDate(NamedTuple):
    """The change point under the partial likelihood."""

    median: float
    q025: float
    q975: float
    share: float  # of its posterior that lies inside the fit's 95% interval, widened to whole periods


def free_date(fit: Posterior) -> FreeDate | None:
    """That change point, for exact or rounded times, one effect, and one change with a uniform prior; or None."""
    if "free date" not in fit.cache:
        fit.cache["free date"] = _free_date(fit)
    return fit.cache["free date"]


def _free_date(fit: Posterior) -> FreeDate | None:
    claim = changing(fit)
    rows = fit.compact
    if (
        claim is None
        or fit.parts.summary.of_wrappers is not None  # Cox's likelihood would leave those out
        or len(claim.names) != 1
        or fit.changes != 1
        or not 0 < fit.events <= _MOST_EVENTS
        or (recorded(rows) and not on_one_grid(rows))
    ):
        return None
    note = next(note for note in fit.findings.priors if isinstance(note, TauNote))
    if note.kind == "known" or note.observed or note.prior:
        return None
    times, before = _log_partial(fit, fit.labels.covariates.index(claim.names[0]))
    after = before[:, -1:] - before
    prior = -(_GRID[:, None] ** 2) / 2

    def log_evidence(log_partial: np.ndarray, has_no_effect: bool) -> np.ndarray:
        """Of one segment, for each cut. The last coefficient is 0, and the others are those of the grid."""
        return log_partial[-1] if has_no_effect else np.logaddexp.reduce(log_partial[:-1] + prior, axis=0)

    score = log_evidence(before, claim.kind == "delayed") + log_evidence(after, claim.kind == "waning")
    starts = _starts(rows, times)
    edges = np.unique(np.clip([0.0, *starts, *times, np.inf], *fit.stats["tau_range"][0]))
    # Nothing tells on which side of a change the events of its own period lie, so both sides count alike.
    score = np.logaddexp(score[np.searchsorted(times, edges[:-1], "right")], score[np.searchsorted(starts, edges[1:])])
    below = np.append(0.0, np.cumsum(np.exp(score - score.max()) * np.diff(edges)))
    below /= below[-1]
    first, last = np.quantile(fit.flat["tau"], [0.025, 0.975])
    whole_periods = [starts[times > first].min(initial=first), times[starts < last].max(initial=last)]
    low, high = np.interp(whole_periods, edges, below)
    median, q025, q975 = np.interp([0.5, 0.025, 0.975], below, edges).tolist()
    return FreeDate(median, q025, q975, float(high - low))


def _starts(rows: Lifetimes, times: np.ndarray) -> np.ndarray:
    """Where the period of the events at each time begins. For exact events that is the time itself."""
    starts = times.copy()
    if recorded(rows):
        low, high, _ = exits(rows)
        failed = rows.weight * rows.event > 0
        np.minimum.at(starts, np.searchsorted(times, high[failed]), low[failed])
    return starts


def _log_partial(fit: Posterior, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The times of events; and with axes (coefficient, cut), Breslow's sum over none of them, one, and so on to all.

    The coefficients are those of the grid, and last 0. The other covariates keep their posterior means.
    """
    rows = at_period_ends(fit.compact)
    mean, sd = coef_prior(fit)
    x = rows.covariates - fit.mean_covariates
    events = rows.weight * rows.event
    others = np.delete(x, column, 1) @ np.delete(fit.flat["coef"][:, 0].mean(axis=0), column)
    others += 0.0 if rows.log_risk is None else rows.log_risk
    times = np.unique(rows.time[events > 0])
    leaves = np.searchsorted(times, rows.time, "right")
    enters = 0 * leaves if rows.entry is None else np.searchsorted(times, rows.entry, "right")

    def at_times(index: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(index, values, times.size + 1)[1:]

    def terms(coef: float) -> np.ndarray:
        score = np.where(rows.weight > 0, others + coef * x[:, column], 0.0)
        risk = rows.weight * np.exp(score - score.max())
        present = np.cumsum((at_times(leaves, risk) - at_times(enters, risk))[::-1])[::-1]
        present = np.maximum(present, at_times(leaves, risk * rows.event) + 1e-300)
        return at_times(leaves, events * (score - score.max())) - at_times(leaves, events) * np.log(present)

    each = np.array([terms(coef) for coef in np.append(mean + sd * _GRID, 0.0)])
    return times, np.pad(each.cumsum(axis=1), ((0, 0), (1, 0)))
