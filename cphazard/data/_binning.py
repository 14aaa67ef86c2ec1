"""Many exact rows as few, with nearly the same likelihood under any hazard that varies little inside a bin."""

from typing import Any

import numpy as np

from ._compact import compact
from ._lifetimes import Lifetimes, risk_weight
from ._periods import recorded

_SHARES = np.append(np.linspace(0.0, 1.0, 97), np.geomspace(1e-7, 0.05, 64))  # of follow-up, at which bins also end
_MOST_CUTS = 1500


def can_bin(rows: Lifetimes, most: int, with_risks: bool = False) -> bool:
    """Bins keep the likelihood of rows ``with_risks``, but no longer tell those rows apart."""
    are_alike = rows.covariates is None and rows.group is None and rows.cluster is None
    are_alike &= with_risks or rows.log_risk is None
    return rows.time.size > most and not recorded(rows) and are_alike


def binned(rows: Lifetimes, cuts: Any = ()) -> Lifetimes:
    """A row with the exposure of each bin, and one with its events at their geometric mean.

    The rows must be compact. A bin that is m events from either end holds about 2 sqrt(m), so that no change point
    gains by fencing one off.
    """
    failed = rows.weight * rows.event > 0
    time = rows.time[failed]
    events = (rows.weight * rows.event)[failed]
    steps = np.arange(1, int(np.sqrt(time.size / 2)) + 1) ** 2
    ranks = np.clip(np.append(steps, time.size - steps), 1, time.size - 1)
    between = (time[ranks - 1] + time[ranks]) / 2 if time.size > 1 else ()
    edges = np.unique(np.concatenate([rows.time.max() * _SHARES, between, cuts]))

    exposed = risk_weight(rows)

    def spent(until: np.ndarray) -> np.ndarray:
        """The exposure in each bin of units that are there from time 0."""
        bin_of = np.maximum(np.searchsorted(edges, until) - 1, 0)
        leaving = np.bincount(bin_of, exposed, edges.size - 1)
        staying = np.append(np.cumsum(leaving[:0:-1])[::-1], 0.0)
        return staying * np.diff(edges) + np.bincount(bin_of, exposed * (until - edges[bin_of]), edges.size - 1)

    exposure = np.maximum(spent(rows.time) - (0.0 if rows.entry is None else spent(rows.entry)), 0.0)
    bin_of = np.maximum(np.searchsorted(edges, time) - 1, 0)
    count = np.bincount(bin_of, events, edges.size - 1)
    with np.errstate(divide="ignore"):
        middle = np.exp(np.bincount(bin_of, events * np.log(time), edges.size - 1) / np.where(count > 0, count, 1.0))
    middle = np.clip(middle, edges[:-1], edges[1:])
    binned_rows = rows._replace(
        time=np.append(edges[1:], middle),
        entry=np.append(edges[:-1], middle),
        event=np.append(np.zeros(count.size), np.ones(count.size)),
        weight=np.append(exposure / np.diff(edges), count),
    )
    if rows.log_risk is not None:  # the exposure has its risks in its weights
        mean_log_risk = np.bincount(bin_of, events * rows.log_risk[failed], count.size) / np.where(
            count > 0, count, 1.0
        )
        binned_rows = binned_rows._replace(log_risk=np.append(np.zeros(count.size), mean_log_risk))
    return compact(binned_rows)


def cuts_around(rows: Lifetimes, first: float, last: float) -> np.ndarray:
    """Further cuts for ``binned``: between the events from ``first`` to ``last``, and in three bins either side.

    A sharp change gains by cutting a bin just past the point that stands for its events, so no bin may be wide there.
    """
    time = rows.time[rows.weight * rows.event > 0]
    start, stop = np.searchsorted(time, [first, last])
    reach = 6 * np.sqrt(min(stop, time.size - start)) + 6
    ranks = np.unique(np.clip(np.linspace(start - reach, stop + reach, _MOST_CUTS).astype(int), 1, time.size - 1))
    return (time[ranks - 1] + time[ranks]) / 2 if time.size > 1 else np.zeros(0)
