"""Rows whose times are known only to an interval, and counts per period.

Such rows carry ``ends``: for each row (low, high), and where there is late entry the same pair for that.

- A failure lies in (low, high]. Equal ends make it exact.
- A censored time or an entry with ends apart lies in that period, and counts for its share of the period's hazard.
- Rows with an ``exposure`` are periods, and their ``event`` is a Poisson count.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._lifetimes import Lifetimes
from ._pytree import array_module


class Span(NamedTuple):
    """A time between two ends."""

    low: Any
    high: Any
    share: Any  # how far along it lies


def recorded(rows: Lifetimes) -> bool:
    """Whether the rows' times are known only to intervals, or are counts per period."""
    return rows._ends is not None


def counted(rows: Lifetimes) -> bool:
    """Whether the rows are counts per period."""
    return rows._exposure is not None


def exits(rows: Lifetimes) -> Span:
    """Where each row leaves. For a failure the share is 0: the unit is known to have lived to ``low``."""
    span = _span(rows.time, rows._ends[..., 0], rows._ends[..., 1])
    return span._replace(share=span.share * (rows.event == 0))


def entries(rows: Lifetimes) -> Span | None:
    """Where each row enters, if there is late entry."""
    return None if rows.entry is None else _span(rows.entry, rows._ends[..., 2], rows._ends[..., 3])


def log_risk_factor(rows: Lifetimes) -> Any:
    """The log of the factor that the rows' risks put on the likelihood, beside what they do to the risk table.

    Each event at a known time brings its row's risk, and so does each event of a count. A failure inside an interval
    brings no such factor.
    """
    if rows.log_risk is None:
        return 0.0
    events = rows.weight * rows.event
    if recorded(rows) and not counted(rows):
        events *= rows._ends[:, 0] == rows._ends[:, 1]
    return (events * rows.log_risk).sum()


def _span(time: Any, low: Any, high: Any) -> Span:
    xp = array_module(time, low)
    return Span(low, high, xp.clip((time - low) / xp.where(high > low, high - low, 1.0), 0.0, 1.0) * (high > low))


def _exact_rows(rows: Lifetimes, time: list[Any], entry: list[Any], event: list[Any], weight: list[Any]) -> Lifetimes:
    """Several exact rows for each row, one block after the other."""
    xp = array_module(rows)
    fields = {"time": time, "entry": entry, "event": event, "weight": weight}
    fields.update({name: [vars(rows)[name]] * len(time) for name in ("covariates", "group")})
    for name in {"log_risk", "cause", "cluster"} & set(vars(rows)):
        fields[name] = [vars(rows)[name]] * len(time)
    joined = {name: None if parts[0] is None else xp.concatenate(parts) for name, parts in fields.items()}
    return rows._replace(**joined, _ends=None, _exposure=None)


def as_points(rows: Lifetimes) -> Lifetimes:
    """Exact rows with about the same totals: for scales, ranges and starts, and never for a likelihood.

    A failure's exposure runs to the middle of its interval, and the event itself counts at the end.
    """
    if not recorded(rows):
        return rows
    xp = array_module(rows)
    low, high, _ = exits(rows)
    zeros = 0.0 * rows.weight
    if counted(rows):
        start = low
        stop = high
        exposed = rows.weight * rows._exposure
    else:
        stop = xp.where(rows.event > 0, (low + high) / 2, rows.time)
        exposed = rows.weight
        start = zeros if rows.entry is None else xp.minimum(rows.entry, stop)
    return _exact_rows(rows, [stop, high], [start, high], [zeros, zeros + 1], [exposed, rows.weight * rows.event])


def _lived(rows: Lifetimes, origin: Any = None) -> list[tuple[Any, ...]]:
    """The blocks of ``survived``, as (time, entry, event, weight). Without late entry they start at ``origin``."""
    exit_span = exits(rows)
    entry_span = entries(rows)
    if counted(rows):
        return [(exit_span.high, exit_span.low, 0.0 * exit_span.low, rows.weight * rows._exposure)]
    stops = [(exit_span.low, 1 - exit_span.share), (exit_span.high, exit_span.share)]
    starts = (
        [(origin, 1.0)]
        if entry_span is None
        else [(entry_span.low, 1 - entry_span.share), (entry_span.high, entry_span.share)]
    )
    return [
        (stop, begin, 0.0 * stop, rows.weight * stop_share * start_share)
        for stop, stop_share in stops
        for begin, start_share in starts
    ]


def survived(rows: Lifetimes) -> Lifetimes:
    """Censored rows for the time that the units are known to have lived. A time inside a period splits its row."""
    return _exact_rows(rows, *map(list, zip(*_lived(rows), strict=True)))


def at_period_ends(rows: Lifetimes) -> Lifetimes:
    """Exact rows for risk sets on one grid: a unit that fails is at risk through its period, and fails at the end."""
    if not recorded(rows):
        return rows
    low, high, _ = exits(rows)
    blocks = [*_lived(rows, 0.0 * low), (high, low, rows.event, rows.weight * rows.event)]
    return _exact_rows(rows, *map(list, zip(*blocks, strict=True)))


def whole_totals(rows: Lifetimes, tau: Array) -> tuple[Array, Array]:
    """For each segment, the events that surely lie in it and the exposure that is known."""
    low, high, _ = exits(rows)
    alive = survived(rows)
    first = jnp.append(-1.0, tau)[:, None]
    last = jnp.append(tau, jnp.inf)[:, None]
    inside = (low[None] >= first) & (high[None] > first) & (high[None] <= last)
    start = jnp.zeros_like(alive.time) if alive.entry is None else alive.entry
    spent = jnp.clip(alive.time[None], first, last) - jnp.clip(start[None], first, last)
    return inside @ (rows.weight * rows.event), spent @ alive.weight


def on_one_grid(rows: Lifetimes, further: Any = ()) -> bool:
    """Whether no end of any row, and no ``further`` time, lies inside the interval of a failure or of a count."""
    real = rows.weight > 0
    low, high, _ = exits(rows)
    knots = np.unique(rows._ends[real])
    wide = real & (high > low) & ((rows.event > 0) | counted(rows))
    further = np.asarray(further, float)
    apart = np.abs(further[:, None] - knots).min(axis=1, initial=np.inf) > 1e-9 * knots[-1]
    knots = np.union1d(knots, further[apart])
    return bool(np.all(np.searchsorted(knots, high[wide]) - np.searchsorted(knots, low[wide]) == 1))
