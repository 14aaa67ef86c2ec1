"""Numbers that show whether a fit can be trusted: convergence, piles at the ends of a range, and expected events."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ...data._lifetimes import Lifetimes, risks
from ...data._periods import counted, exits
from ...inference._diagnostics import ess, rhat
from ...models._likelihood import for_rows
from .. import _curves as curves
from .._posterior import Posterior
from ..answers._strata import masses
from ..answers._tables import hazard_draws

_DRAWS = 100  # behind an expected count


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
    """R-hat and the effective size of each parameter that varies.

    Where the parameters do not fix the hazard, that is checked too, at five times.
    """
    found = [Mixing(str(name), row["rhat"], row["ess"]) for name, row in fit.summary.iterrows()]
    if (t := fit.probes) is not None:
        hazard = hazard_draws(fit, t, fit.mean_covariates)
        for time, its_rhat, its_ess in zip(t, rhat(hazard), ess(hazard), strict=True):
            found.append(Mixing(float(time), float(its_rhat), float(its_ess)))
    return [check for check in found if not np.isnan(check.ess)]


def piles(fit: Posterior) -> Iterator[Pile]:
    """Where over a quarter of a change point's posterior lies against one end of its range.

    "Against" is within 2% of the range and past few events, so an early change after many failures is no alarm.
    """
    rows = fit.on_baseline_clock
    events = rows.event * rows.weight
    for change in fit.findings.ranged:
        tau = fit.columns.get(f"tau[{change}]")
        if tau is None or fit.estimate is not None:
            continue
        low, high = fit.stats["tau_range"][change]
        for edge, side, sign in ((low, "lower", 1), (high, "upper", -1)):
            distance = sign * (rows.time - edge)
            inward = np.flatnonzero((distance > 0) & (events > 0))
            inward = inward[np.argsort(distance[inward])]
            beyond = inward[np.cumsum(events[inward]) >= np.clip(0.02 * events.sum(), 3, 20)]
            reach = min([0.02 * (high - low), *distance[beyond[:1]]])
            share = np.mean(sign * (tau[np.isfinite(tau)] - edge) <= reach)
            if share > 0.25:
                yield Pile(change, side, edge, share)


def dispersion(fit: Posterior) -> float | None:
    """Pearson's statistic for each period, if the counts clearly vary more around the fit than it allows."""
    rows = fit.compact
    if not counted(rows):
        return None
    rows = jax.tree.map(lambda values: values[(rows.weight > 0) & (rows._exposure > 0)], rows)
    return _pearson(rows.weight, rows.event, np.maximum(_expected_counts(fit, rows), 1e-300), fit.rate_variance)


def _expected_counts(fit: Posterior, rows: Lifetimes) -> np.ndarray:
    """The events of a process that the fit expects in each row."""
    draws = fit.estimate or fit.some_draws(_DRAWS)
    low, high = exits(rows)[:2] if counted(rows) else (0 * rows.time if rows.entry is None else rows.entry, rows.time)
    exposure = rows._exposure if counted(rows) else 1.0
    if rows.covariates is None and rows.cluster is None:
        if counted(rows):
            return exposure * risks(rows) * fit.evaluate(curves.cumulative_since, draws, None, high, low).mean(axis=0)
        t = np.append(0.0, fit.times)
        reached = fit.evaluate(curves.cumulative_hazard, draws, None, t).mean(axis=0)
        return risks(rows) * (np.interp(high, t, reached) - np.interp(low, t, reached))
    x = for_rows(fit.parts.likelihood, rows)[1]
    return exposure * masses(fit, draws, x, low, (high - low)[:, None])[..., 0].mean(axis=0)


def unit_dispersion(fit: Posterior) -> float | None:
    """The same for the counts of a fleet's units, unless they have frailties."""
    rows = fit.rows
    if not fit.labels.fleet or rows.cluster is not None:
        return None
    spells = fit.spells
    if fit.owners is None:  # the units' counts were pooled, so no unit has a row or a risk of its own
        if rows.log_risk is not None:
            return None
        rows = rows._replace(time=spells.stop, entry=spells.entry, _ends=None, _exposure=None)
    owner = spells.owner.astype(int)
    count = np.bincount(owner, spells.count)
    mean = np.bincount(owner, _expected_counts(fit, rows))
    return _pearson(np.ones(count.size)[mean > 0], count[mean > 0], mean[mean > 0])


def _pearson(weight: np.ndarray, count: np.ndarray, mean: np.ndarray, rate_variance: float = 0.0) -> float | None:
    variance = mean * (1 + rate_variance * mean)
    statistic = weight @ ((count - mean) ** 2 / variance)
    size = weight.sum()
    clear = statistic > size + 4 * np.sqrt(weight @ (2 + 6 * rate_variance + 1 / np.maximum(variance, 1e-3)))
    return float(statistic / size) if clear and statistic > 1.5 * size else None
