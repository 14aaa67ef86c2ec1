"""The isotonic estimate, its intervals and its bootstrap curves.

The estimate is the slope of the least concave majorant of events against exposure, pooled from ``flat_from`` on: Joshi
and MacEachern (1997), Theorem 3.1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...data import _turnbull as turnbull
from ...data._errors import InputError, Status
from ...data._lifetimes import Lifetimes, masked
from ...data._periods import recorded
from ...data._pytree import first_failure, record, static
from ...data._risk import RiskTable, risk_table, sample_quantile
from ...kernels._batches import map_in_batches
from ...kernels._gamma import log_gamma
from .._parts import Params, Stats
from . import _intervals as intervals, _pava as pava
from ._chernoff import two_sided_p_value
from ._likelihood import hazard

BOOTSTRAP_CELLS = 256


@record
class Spec:
    epsilon: Any
    flat_from: Any
    flat_quantile: Any
    rule: str = static()
    interval: str = static()


class Setup(NamedTuple):
    spec: Spec
    table: RiskTable
    diagram: pava.Diagram  # the table's knots, then the total
    flat_from: Array
    status: Array
    periods: bool  # the times are known only to intervals
    settled: Array

    @property
    def times(self) -> Array:
        return jnp.append(self.table.knots, self.table.knots[-1])


def prepare(spec: Spec, rows: Lifetimes) -> Setup:
    """The setup.

    For interval data its table is the one expected at the maximum, which EM finds with PAVA as its M step.
    """
    if recorded(rows) and rows.log_risk is not None:
        raise InputError(
            "The isotonic estimate takes a `log_risk` only with exact times. Use `ShapeHazard('decreasing')`, or give"
            " `resolution='exact'`."
        )
    rows, invalid = masked(rows)
    data = turnbull.cells(rows) if recorded(rows) else None
    settled = jnp.bool_(True)
    table = risk_table(rows) if data is None else turnbull.constant_table(data)
    flat = spec.flat_from
    if flat is None and data is None:
        flat = sample_quantile(
            table if rows.log_risk is None else risk_table(rows.with_log_risk(None)), spec.flat_quantile
        )
    elif flat is None:
        unrestricted, survival = turnbull.turnbull(rows)
        flat = jnp.min(jnp.where(survival <= 1 - spec.flat_quantile + 1e-7, unrestricted.knots, jnp.inf))
    if data is not None:
        table, settled = turnbull.maximised(data, lambda expected: pava.rates(_diagram(expected, flat))[0][1:])
    spike = jnp.any((table.jumps > 0) & (table.exposure <= 0))
    status = first_failure((invalid, Status.INVALID_DATA), (spike | (table.events[-1] <= 0), Status.TOO_FEW_EVENTS))
    return Setup(spec, table, _diagram(table, flat), jnp.asarray(flat, float), status, data is not None, settled)


def _diagram(table: RiskTable, flat: Array) -> pava.Diagram:
    """The cumulative sum diagram. The rate may drop only at events before ``flat``."""
    usable = (table.jumps > 0) & (table.knots < flat) & (table.exposure < table.exposure[-1] * (1 - 1e-13))
    return pava.Diagram(
        jnp.append(table.exposure, table.exposure[-1]),
        jnp.append(table.events, table.events[-1]),
        jnp.append(usable.at[0].set(True), True),
    )


def _tau_epsilon(spec: Spec, diagram: pava.Diagram, times: Array) -> Array:
    """The end of burn-in by the spec's rule."""
    end = pava.last_at_least(diagram, (1 + spec.epsilon) * pava.lowest_rate(diagram))
    if spec.rule == "end":
        return times[end]
    start = pava.block_start(diagram, end)
    if spec.rule == "start":
        return times[start]
    half = (diagram.events[start] + diagram.events[end]) / 2
    slack = 1e-12 * diagram.events[-1]
    middle = times[jnp.sum(diagram.events < half - slack)] + times[jnp.sum(diagram.events <= half + slack)]
    return jnp.where(end > 0, middle / 2, 0.0)


def solve(setup: Setup) -> Params:
    """The estimate."""
    return {
        "tau_epsilon": _tau_epsilon(setup.spec, setup.diagram, setup.times),
        "flat_from": setup.flat_from,
        "flat_rate": pava.lowest_rate(setup.diagram),
        "knots": setup.times,
        "rate": pava.rates(setup.diagram)[0],
    }


def hazard_interval(setup: Setup, t: Array, level: float) -> Array:
    """Pointwise limits of the hazard, on a last axis of two."""
    method = intervals.chernoff_hazard if setup.spec.interval == "chernoff" else intervals.ratio_hazard
    return method(setup, t.ravel(), hazard(solve(setup), t.ravel()), level).reshape(*t.shape, 2)


def tau_interval(setup: Setup, level: float) -> Array:
    """The two limits of ``tau_epsilon``."""
    method = intervals.ratio_tau if setup.spec.interval == "likelihood" else intervals.chernoff_tau
    limits = method(setup, (1 + setup.spec.epsilon) * pava.lowest_rate(setup.diagram), level)
    if not setup.periods:
        return limits
    # The crossing may lie anywhere in the periods next to those ends.
    knots = setup.table.knots
    seen = setup.table.jumps > 0
    before = jnp.where(seen & (knots < limits[0]), knots, 0.0)
    after = jnp.where(seen & (knots > limits[1]), knots, jnp.inf)
    return jnp.array(
        [before.max(), jnp.minimum(after.min(), jnp.maximum(jnp.minimum(setup.flat_from, knots[-1]), limits[1]))]
    )


def tau_test(setup: Setup, tau_epsilon: Array) -> Params:
    """The statistic and the p-value of the hypothesis that burn-in ends at this time."""
    threshold = (1 + setup.spec.epsilon) * pava.lowest_rate(setup.diagram)
    statistic = intervals.chernoff_statistic(setup, threshold, hazard(solve(setup), tau_epsilon))
    # The model itself rules out a time in the flat part.
    statistic = jnp.where(tau_epsilon > setup.flat_from, -jnp.inf, statistic)
    statistic = jnp.where(setup.status == 0, statistic, jnp.nan)
    return {"statistic": statistic, "p_value": two_sided_p_value(statistic), "status": setup.status}


def bootstrap(key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """The estimate, and bootstrap curves for smooth summaries such as survival, for which they are valid.

    A curve gives the events of each cell a gamma weight. Large data are first pooled into fewer cells.
    """
    diagram = setup.diagram
    estimate = solve(setup)
    rank = jnp.cumsum(diagram.usable)
    # Square-root spacing keeps the early cells, where the hazard moves fastest, the finest.
    wanted = jnp.arange(1, BOOTSTRAP_CELLS + 1)
    wanted = jnp.maximum(wanted, jnp.round((wanted / BOOTSTRAP_CELLS) ** 2 * rank[-1]).astype(int))
    points = jnp.searchsorted(rank, jnp.minimum(wanted.at[-2].max(rank[-1] - 1), rank[-1]))
    events = jnp.diff(diagram.events[points], prepend=0.0)
    exposure = diagram.exposure[points]
    usable = (points < rank.size - 1).at[-1].set(True)

    def curve(key: Array) -> Params:
        drawn = jnp.where(events > 0, jnp.exp(log_gamma(key, jnp.maximum(events, 1e-3))), 0.0)
        again = pava.Diagram(exposure, jnp.cumsum(drawn), usable)
        tau = _tau_epsilon(setup.spec, again, setup.times[points])
        return {
            "tau_epsilon": tau,
            "flat_rate": pava.lowest_rate(again),
            "knots": setup.times[points],
            "rate": pava.rates(again)[0],
        }

    return map_in_batches(curve, (jax.random.split(key, count),), 256), {
        "estimate": estimate,
        "status": first_failure((~setup.settled, Status.NOT_CONVERGED)),
        "interval_tau_epsilon": tau_interval(setup, 0.95),
        "interval_flat_rate": hazard_interval(setup, setup.times[-1], 0.95),
    }
