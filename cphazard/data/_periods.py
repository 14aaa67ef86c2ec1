"""Rows whose times are known only to an interval, and counts per period.

Such rows carry ``ends``: for each row (low, high), and where there is late entry the same pair for that.

- A failure lies in (low, high]. Equal ends make it exact.
- A censored time or an entry with ends apart lies in that period, and counts for its share of the period's hazard.
- Rows with an ``exposure`` are periods, and their ``event`` is a Poisson count.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._pytree import array_module

if TYPE_CHECKING:
    from ._lifetimes import Lifetimes

ROUNDINGS = {"up": 1.0, "nearest": 0.5, "down": 0.0}  # the share of a period that lies before the time recorded
SLACK = 0.02  # of a period: how far a time may lie from the grid, as twelfths written with three decimals do


class Span(NamedTuple):
    """A time between two ends."""

    low: Any
    high: Any
    share: Any  # how far along it lies


def recorded(rows: "Lifetimes") -> bool:
    return rows._ends is not None


def counted(rows: "Lifetimes") -> bool:
    return rows._exposure is not None


def exits(rows: "Lifetimes") -> Span:
    """For a failure the share is 0: the unit is known to have lived to ``low``."""
    span = _span(rows.time, rows._ends[..., 0], rows._ends[..., 1])
    return span._replace(share=span.share * (rows.event == 0))


def entries(rows: "Lifetimes") -> Span | None:
    return None if rows.entry is None else _span(rows.entry, rows._ends[..., 2], rows._ends[..., 3])


def _span(time: Any, low: Any, high: Any) -> Span:
    xp = array_module(time, low)
    return Span(low, high, xp.clip((time - low) / xp.where(high > low, high - low, 1.0), 0.0, 1.0) * (high > low))


def grid_ends(time: Any, event: Any, entry: Any, weight: Any, resolution: Any, before: Any, cut: bool = True) -> Any:
    """The ends of times that were recorded to ``resolution``, with the share ``before`` of a period before each.

    With ``cut``, follow-up that ends inside the last period ends that period.
    """
    xp = array_module(time, event, entry, weight, resolution, before)

    def period(t: Any) -> tuple[Any, Any]:
        """The numbers of the period ends on both sides, or of the one that ``t`` lies on."""
        place = t / resolution + before
        place = xp.where(xp.abs(place - xp.round(place)) <= SLACK, xp.round(place), place)
        return xp.floor(place), xp.ceil(place)

    step = xp.round(time / resolution)
    first, last = period(time)
    numbers = [xp.where(event > 0, step, first), xp.where(event > 0, step + 1, last)]
    if entry is not None:  # a unit that fails in the period of its entry was there for all of it
        numbers += [xp.where(event > 0, xp.minimum(end, step), end) for end in period(entry)]
    ends = xp.maximum((xp.stack(numbers, axis=-1) - before) * resolution, 0.0)
    if not cut:
        return ends
    real = weight > 0
    top = xp.max(xp.where(real & (event == 0), time, 0.0), axis=-1, keepdims=True)
    latest = xp.max(xp.where(real, ends[..., 0], 0.0), axis=-1, keepdims=True)
    inside = (top > latest + SLACK * resolution) & (top < latest + (1 - SLACK) * resolution)
    inside &= top >= xp.max(xp.where(real, time, 0.0), axis=-1, keepdims=True)
    return xp.minimum(ends, xp.where(inside, top, xp.inf)[..., None])


def _exact_rows(
    rows: "Lifetimes", time: list[Any], entry: list[Any], event: list[Any], weight: list[Any]
) -> "Lifetimes":
    """Several exact rows for each row, one block after the other."""
    xp = array_module(rows)
    fields = {"time": time, "entry": entry, "event": event, "weight": weight}
    fields.update({name: [vars(rows)[name]] * len(time) for name in ("covariates", "group")})
    joined = {name: None if parts[0] is None else xp.concatenate(parts) for name, parts in fields.items()}
    return rows._replace(**joined, _ends=None, _exposure=None)


def as_points(rows: "Lifetimes") -> "Lifetimes":
    """Exact rows with about the same totals: for scales, ranges and starts, and never for a likelihood.

    A failure's exposure runs to the middle of its interval, and the event itself counts at the end.
    """
    if not recorded(rows):
        return rows
    xp = array_module(rows)
    low, high, _ = exits(rows)
    none = 0.0 * rows.weight
    if counted(rows):
        start = low
        stop = high
        exposed = rows.weight * rows._exposure
    else:
        stop = xp.where(rows.event > 0, (low + high) / 2, rows.time)
        exposed = rows.weight
        start = none if rows.entry is None else xp.minimum(rows.entry, stop)
    return _exact_rows(rows, [stop, high], [start, high], [none, none + 1], [exposed, rows.weight * rows.event])


def _lived(rows: "Lifetimes", origin: Any = None) -> list[tuple[Any, ...]]:
    """The blocks of ``survived``, as (time, entry, event, weight). Without late entry they start at ``origin``."""
    out = exits(rows)
    start = entries(rows)
    if counted(rows):
        return [(out.high, out.low, 0.0 * out.low, rows.weight * rows._exposure)]
    stops = [(out.low, 1 - out.share), (out.high, out.share)]
    starts = [(origin, 1.0)] if start is None else [(start.low, 1 - start.share), (start.high, start.share)]
    return [(stop, begin, 0.0 * stop, rows.weight * a * b) for stop, a in stops for begin, b in starts]


def survived(rows: "Lifetimes") -> "Lifetimes":
    """Censored rows for the time that the units are known to have lived. A time inside a period splits its row."""
    return _exact_rows(rows, *map(list, zip(*_lived(rows), strict=True)))


def at_period_ends(rows: "Lifetimes") -> "Lifetimes":
    """Exact rows for risk sets on one grid: a unit that fails is at risk through its period, and fails at the end."""
    if not recorded(rows):
        return rows
    low, high, _ = exits(rows)
    blocks = [*_lived(rows, 0.0 * low), (high, low, rows.event, rows.weight * rows.event)]
    return _exact_rows(rows, *map(list, zip(*blocks, strict=True)))


def whole_totals(rows: "Lifetimes", tau: Array) -> tuple[Array, Array]:
    """For each segment, the events that surely lie in it and the exposure that is known."""
    low, high, _ = exits(rows)
    alive = survived(rows)
    first = jnp.append(-1.0, tau)[:, None]
    last = jnp.append(tau, jnp.inf)[:, None]
    inside = (low[None] >= first) & (high[None] > first) & (high[None] <= last)
    start = jnp.zeros_like(alive.time) if alive.entry is None else alive.entry
    spent = jnp.clip(alive.time[None], first, last) - jnp.clip(start[None], first, last)
    return inside @ (rows.weight * rows.event), spent @ alive.weight


def on_one_grid(rows: "Lifetimes", further: Any = ()) -> bool:
    """Whether no end of any row, and no ``further`` time, lies inside the interval of a failure or of a count."""
    real = rows.weight > 0
    low, high, _ = exits(rows)
    knots = np.unique(rows._ends[real])
    wide = real & (high > low) & ((rows.event > 0) | counted(rows))
    further = np.asarray(further, float)
    apart = np.abs(further[:, None] - knots).min(axis=1, initial=np.inf) > 1e-9 * knots[-1]
    knots = np.union1d(knots, further[apart])
    return bool(np.all(np.searchsorted(knots, high[wide]) - np.searchsorted(knots, low[wide]) == 1))
