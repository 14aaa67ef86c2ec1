"""Whether the data themselves show an early fall or a late rise, whatever the fitted model assumes.

Under a constant hazard, the events of two adjacent stretches divide as their exposures do. The Bayes factor averages
the likelihood ratio for a higher outer rate over such pairs of stretches, and over the ratio of the rates. Its mean is
at most 1 where the hazard is constant or moves the other way, so it passes 10 there less than a tenth of the time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...data._labels import ARM, STRATUM
from ...data._lifetimes import Lifetimes, masked
from ...data._periods import recorded
from ...data._risk import RiskTable, risk_table
from ...data._structure import bare
from ...data._turnbull import cells, constant_table
from ...inference._diagnostics import mcse
from ...inference._evidence import limits
from ...inference._methods import CHAIN_METHODS
from ...models._findings import Shape
from ...runtime._compile import host_jit
from .._known_risks import log_frailties, log_hazard_ratios
from .._posterior import Posterior
from .._precision import in_x64

SHOWN = np.log(10.0)
ABSENT = -np.log(3.0)  # log Bayes factors
_RATIOS = np.exp(np.geomspace(0.05, 8.0, 40))
_LOG_RATIO_PRIOR = np.log(np.log(_RATIOS)) - np.log(_RATIOS) / 2  # its logarithm is exponential with mean 2
_INNER = np.array([3.0, 10.0, np.inf])  # how far the inner stretch reaches, over the outer one
_LOG_INNER_PRIOR = np.log([0.25, 0.25, 0.5])


class Trend(NamedTuple):
    """The evidence for a fall or a rise."""

    log_bayes_factor: float
    reach: float = np.nan  # for a fall: the time by which all of it that the data show is surely over
    error: float = 0.0  # of the log Bayes factor, where a chain's visits gave it

    @property
    def verdict(self) -> str:
        low, high = limits(self.log_bayes_factor, self.error)
        return "shown" if low >= SHOWN else "absent" if high <= ABSENT else "unclear"


def early_fall(fit: Posterior, x: Any = None, pooling_clusters: bool = False) -> Trend:
    """The evidence for an early fall in the arm and the stratum of ``x``, and how far it reaches on its clock.

    It is a fall within the clusters, unless they are pooled.
    """
    events_by, time_at = _totals(fit, x, pooling_clusters)
    first, done = _scan(events_by)
    while done < 1:
        more, share = _scan(lambda share, done=done: events_by(done + share * (1 - done)) - events_by(done))  # type: ignore[misc]
        if more < SHOWN or share * (1 - done) < 1e-12:
            break
        done += share * (1 - done)
    by_model = None if pooling_clusters else _own_odds(fit, "prob_infant_mortality", side=0)
    return (by_model or Trend(first))._replace(reach=time_at(done) / fit.speed_of(x))


def late_rise(fit: Posterior) -> Trend:
    """The evidence for a late rise."""
    events_by = _totals(fit, None)[0]

    def events_from_the_end(share: Any) -> Any:
        return events_by(1.0) - events_by(1 - share)

    return _own_odds(fit, "prob_wear_out", side=1) or Trend(_scan(events_from_the_end)[0])


def _own_odds(fit: Posterior, name: str, side: int) -> Trend | None:
    """The model's own answer, at even prior odds, if it weighs the shapes."""
    shape = fit.claim(Shape)
    if shape is None or shape.shape != "auto":
        return None
    share = np.clip(fit.extras[name], 1e-16, 1 - 1e-16)
    log_odds = float(np.log(share) - np.log1p(-share))
    if fit.method not in CHAIN_METHODS:
        return Trend(log_odds)
    # The error on the scale of the share is carried over at the verdict's limit, where it could matter.
    limit = 1 / (1 + np.exp(-(SHOWN if log_odds > 0 else ABSENT)))
    share_error = np.nan_to_num(mcse(1.0 * fit.draws["sides"][..., side]))
    return Trend(log_odds, error=float(share_error / (limit * (1 - limit))))


def _scan(events_by: Callable[[Any], Any]) -> tuple[float, float]:
    """From the events up to each share of the exposure: the log Bayes factor, and a share past the change."""
    least = min(0.05 / max(events_by(1.0), 1.0), 0.01)
    short = np.geomspace(least, 0.1, int(2.5 * np.log(0.1 / least)), endpoint=False)
    long = np.linspace(0.1, 0.98, 23)
    outer = np.append(short, long)[:, None, None]
    log_prior = np.log(np.append(np.full(short.size, 0.4 / short.size), np.full(long.size, 0.6 / long.size)))
    both = np.minimum(outer * _INNER[:, None], 1.0)
    ratio = events_by(outer) * np.log(_RATIOS) - events_by(both) * np.log1p((_RATIOS - 1) * outer / both)
    weights = _LOG_RATIO_PRIOR - np.logaddexp.reduce(_LOG_RATIO_PRIOR) + _LOG_INNER_PRIOR[:, None]
    by_cut = np.logaddexp.reduce((ratio + weights).reshape(outer.size, -1), axis=1) + log_prior
    value = np.logaddexp.reduce(by_cut)
    last = np.searchsorted(np.cumsum(np.exp(by_cut - value)), 0.99)
    return float(value), float(np.append(outer, [1.0, 1.0])[last + 1])


@host_jit
def _table(rows: Lifetimes) -> RiskTable:
    """The risk table, with unseen failures placed as a constant hazard would place them."""
    rows = masked(rows)[0]
    return constant_table(cells(rows)) if recorded(rows) else risk_table(rows)


@in_x64
def _tables(fit: Posterior, chosen: np.ndarray, pooling_clusters: bool) -> tuple[RiskTable, RiskTable]:
    """For the ``chosen`` compact rows: the table that counts the events, and the one that counts the exposure."""
    rows = fit.on_baseline_clock
    plain = bare(rows._replace(weight=rows.weight * chosen)).with_log_risk(None)
    table = jax.device_get(_table(plain))
    # Frail units leave first, which is no fall of any unit's hazard.
    score = log_hazard_ratios(fit) + (0.0 if rows.log_risk is None else rows.log_risk)
    score = np.where(plain.weight > 0, score + (0.0 if pooling_clusters else log_frailties(fit)), 0.0)
    if not score.any():
        return table, table
    return table, jax.device_get(_table(plain._replace(weight=plain.weight * np.exp(score - score.max()))))


def _alike(fit: Posterior, x: Any) -> tuple[Any, np.ndarray]:
    """The arm and the stratum of ``x``, and which compact rows share them. For None, all do."""
    rows = fit.compact
    places = list(fit.labels.places(ARM, STRATUM))
    if x is None or (rows.group is None and not places):
        return None, np.ones(rows.time.size, bool)
    if rows.group is not None:
        return x, rows.group == x
    own = np.atleast_2d(getattr(x, "rows", x))[0, places]
    return own.tolist(), np.all(rows.covariates[:, places] == own, axis=1)


def _totals(
    fit: Posterior, x: Any, pooling_clusters: bool = False
) -> tuple[Callable[[Any], Any], Callable[[float], float]]:
    """The events up to a share of the exposure, and the time at which that share is reached."""
    whose, chosen = _alike(fit, x)
    if (key := f"trend tables {whose} {pooling_clusters}") not in fit.cache:
        fit.cache[key] = _tables(fit, chosen, pooling_clusters)
    table, exposed = fit.cache[key]
    share = exposed.exposure / max(exposed.exposure[-1], 1e-300)
    events = np.append(0.0, table.events)

    def events_by(part: Any) -> Any:
        found = np.interp(part, share, table.events) if recorded(fit.compact) else events[np.searchsorted(share, part)]
        return np.where(np.asarray(part) >= 1, events[-1], found)

    return events_by, lambda part: float(np.interp(min(part, 1 - 1e-12), share, exposed.knots))
