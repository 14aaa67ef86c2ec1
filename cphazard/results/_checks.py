"""Numbers that show whether a fit can be trusted: convergence, piles at the ends of a range, and expected events."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..inference._diagnostics import ess, rhat
from . import _curves as curves
from ._posterior import Posterior
from ._tables import hazard_draws


class Mixing(NamedTuple):
    quantity: str | float  # a parameter, or the time of a point on the hazard
    rhat: float
    ess: float


class Pile(NamedTuple):
    change: int
    side: str
    edge: float
    share: float


def mixing(fit: Posterior) -> list[Mixing]:
    """For each parameter that varies; and for the hazard at five times, where the parameters do not fix it."""
    found = [Mixing(str(name), row["rhat"], row["ess"]) for name, row in fit.summary.iterrows()]
    if fit.parts.summary.nonparametric:
        t = np.quantile(curves.default_times(fit.rows), [0.1, 0.3, 0.5, 0.7, 0.9])
        values = np.moveaxis(hazard_draws(fit, t, fit.mean_covariates), -1, 0)
        found += [Mixing(float(u), rhat(own), ess(own)) for u, own in zip(t, values, strict=True)]
    return [check for check in found if not np.isnan(check.ess)]


def piles(fit: Posterior) -> Iterator[Pile]:
    """Where over a quarter of a change point's posterior lies against one end of its range.

    "Against" is within 2% of the range and past few events, so an early change after many failures is no alarm.
    """
    events = np.asarray(fit.rows.event * fit.rows.weight)
    for j in fit.findings.ranged:
        tau = fit.columns.get(f"tau[{j}]")
        if tau is None or "estimate" in fit.stats:
            continue
        low, high = fit.stats["tau_range"][j]
        for edge, side, sign in ((low, "lower", 1), (high, "upper", -1)):
            distance = sign * (fit.rows.time - edge)
            inward = np.flatnonzero((distance > 0) & (events > 0))
            inward = inward[np.argsort(distance[inward])]
            beyond = inward[np.cumsum(events[inward]) >= max(3, 0.02 * events.sum())]
            reach = min([0.02 * (high - low), *distance[beyond[:1]]])
            share = np.mean(sign * (tau[np.isfinite(tau)] - edge) <= reach)
            if share > 0.25:
                yield Pile(j, side, edge, share)


def expected_events(fit: Posterior) -> pd.DataFrame:
    """Observed and expected events in stretches of time that hold about equal numbers of them."""
    rows = fit.compact
    events = rows.weight * rows.event
    cuts = rows.time[np.searchsorted(np.cumsum(events), events.sum() * np.arange(1, 6) / 6)]
    edges = np.unique([0.0, *cuts, curves.follow_up(rows)])
    draws = {name: values[:: max(1, len(values) // 100)] for name, values in fit.flat.items()}
    if "estimate" in fit.stats:
        draws = {name: values[None] for name, values in fit.stats["estimate"].items()}
    expected = np.diff(fit.evaluate(curves.expected_events, draws, None, rows, edges).mean(axis=0))
    observed = np.bincount(np.maximum(np.searchsorted(edges, rows.time) - 1, 0), events, edges.size - 1)
    with np.errstate(all="ignore"):
        return pd.DataFrame(
            {
                "from": edges[:-1],
                "to": edges[1:],
                "observed": observed,
                "expected": expected,
                "residual": (observed - expected) / np.sqrt(expected),
            }
        )
