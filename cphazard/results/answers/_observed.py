"""What the data show without a model: numbers at risk, the product-limit estimate, and crude rates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...data._lifetimes import Lifetimes, masked, risks
from ...data._periods import at_period_ends, exits, recorded
from ...data._risk import RiskTable, kaplan_meier, risk_table
from ...data._turnbull import turnbull
from ...runtime._compile import host_jit
from .._precision import in_x64

_MOST_BINS = 30
_MOST_PERIODS = 150  # past it, periods are joined into runs
_RUNS = 50


class Observed(NamedTuple):
    table: RiskTable  # for intervals, the one that is expected under the estimate
    survival: np.ndarray  # just after each knot, by Kaplan and Meier, by Turnbull, or under risks by Breslow

    def cumulative_events(self, of_lifetimes: bool, for_each_unit: bool) -> np.ndarray:
        """At each knot. For each unit at risk, this is Nelson and Aalen's estimate."""
        at_risk = np.append(self.table.at_risk.max(), self.table.at_risk[:-1])
        if of_lifetimes:
            at_risk = np.maximum(at_risk, self.table.jumps)
        elif not for_each_unit:
            at_risk = np.ones(at_risk.size)
        return np.cumsum(self.table.jumps / np.where(at_risk > 0, at_risk, 1.0))

    def minus_log_survival(self) -> np.ndarray:
        """NaN where next to nobody survives."""
        return -np.log(np.where(self.survival > 1e-4, self.survival, np.nan))

    def binned_rates(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges of bins, and events over exposure in each.

        Bins hold about equal numbers of events, and none is longer than a quarter of follow-up.
        """
        table = self.table
        total_events = table.events[-1]
        end = table.knots[-1]
        bins = int(np.clip(np.sqrt(total_events), 1, _MOST_BINS))
        cuts = table.knots[np.searchsorted(table.events, total_events * np.arange(1, bins + 1) / bins - 1e-9)]
        coarse = np.unique([0.0, *cuts, end])
        pieces = [
            np.linspace(start, stop, int(np.ceil(4 * (stop - start) / end)) + 1)[1:]
            for start, stop in zip(coarse, coarse[1:], strict=False)
        ]
        edges = np.concatenate([[0.0], *pieces])
        events = np.diff(table.events[np.searchsorted(table.knots, edges[1:], "right") - 1], prepend=0.0)
        exposure = np.diff(np.interp(edges, table.knots, table.exposure))
        return edges, events / np.where(exposure > 0, exposure, np.nan)

    def total_time_on_test(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of the events, and that of the exposure, by each event time."""
        has_event = self.table.jumps > 0
        events, exposure = (
            np.concatenate([[0.0], running[has_event] / max(float(running[-1]), 1e-300), [1.0]])
            for running in (self.table.events, self.table.exposure)
        )
        return events, exposure


@host_jit
def _tabulate(rows: Lifetimes) -> tuple[RiskTable, jax.Array]:
    if rows.log_risk is not None:
        table = risk_table(at_period_ends(masked(rows)[0]))
        exposed = jnp.append(table.at_risk.max(), table.at_risk[:-1])
        return table, jnp.exp(-jnp.cumsum(table.jumps / jnp.where(exposed > 0, exposed, jnp.inf)))
    if recorded(rows):
        return turnbull(masked(rows)[0])
    table = risk_table(rows)
    return table, kaplan_meier(table)


@in_x64
def observed(rows: Lifetimes) -> Observed:
    return Observed(*jax.device_get(_tabulate(rows)))


class PeriodRates(NamedTuple):
    start: np.ndarray
    width: np.ndarray
    rate: np.ndarray
    are_joined: bool


def period_rates(rows: Lifetimes) -> PeriodRates:
    """Of counts: each period's events over its exposure. Many periods are joined into runs."""
    rows = jax.tree.map(lambda values: values[(rows.weight > 0) & (rows._exposure > 0)], rows)
    low, high, _ = exits(rows)
    order = np.argsort(low, kind="stable")
    starts = np.flatnonzero(np.diff(low[order], prepend=-np.inf) > 0)  # series side by side share their periods
    are_joined = starts.size > _MOST_PERIODS
    first = starts[:: -(-starts.size // _RUNS) if are_joined else 1]
    events = np.add.reduceat((rows.weight * rows.event)[order], first)
    exposure = np.add.reduceat((rows.weight * rows._exposure * risks(rows) * (high - low))[order], first)
    width = np.maximum.reduceat(high[order], first) - low[order][first]
    return PeriodRates(low[order][first], width, events / exposure, are_joined)


def at_risk_and_events(rows: Lifetimes, t: float) -> tuple[float, float]:
    """How many are still followed after ``t``, and the events by then. At 0, all that start then count."""
    entry = np.zeros(rows.time.size) if rows.entry is None else rows.entry
    is_followed = (entry <= t) & (rows.time > t if t else True)
    return rows.weight @ is_followed, rows.weight @ (rows.event * (rows.time <= t))


def censoring_counts(rows: Lifetimes) -> dict[str, float]:
    """Of interval data: the units of each kind."""
    failed = rows.event > 0
    kinds = {
        "exact": rows.lower == rows.upper,
        "left censored": failed & (rows.lower == 0) & (rows.upper > 0),
        "in an interval": failed & (rows.lower > 0) & (rows.lower < rows.upper),
        "right censored": ~failed,
    }
    return {kind: rows.weight @ is_of_kind for kind, is_of_kind in kinds.items()}
