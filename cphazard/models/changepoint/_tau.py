"""The prior of the change points, and the places that it allows on given data.

Each is a known value, uniform on a range, or has a NumPyro distribution. D(t) is the number of events up to t.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data._checks import is_number
from ...data._errors import InputError, Status, one_of, whole_number
from ...data._floats import by_precision
from ...data._lifetimes import Lifetimes
from ...data._periods import as_points, recorded
from ...data._pytree import Node, as_floats, first_failure, is_traced
from ...data._risk import Grid, RiskTable, at_exits, is_too_coarse, make_grid, tabulate
from ...kernels._axes import aligned
from ...kernels._select import BLOCK
from ...kernels._special import log_or_nothing
from .._findings import TauNote
from .._priors import NumPyroPrior, is_distribution, number_pair

_PRIOR_KNOTS = 128  # draws from a NumPyro prior that become knots, so that cells resolve its shape


class Track(NamedTuple):
    """One time axis with its change points. Place ``i`` is cell ``i``, or knot ``i`` on observed times."""

    grid: Grid
    table: RiskTable
    high: Array  # the end of each place; it starts at the knot
    events: Array  # D for a change point in the place
    cell_exposure: Array
    allowed: Array  # (change, place)
    log_weight: Array | None  # (change, place): a NumPyro prior's log density at the middle, and the log of ties
    window: Array  # (change, 2)
    status: Array
    recorded: Lifetimes | None = None  # interval data or counts; the table is then that of ``as_points``


class TauPrior(Node):
    """The prior of ``count`` change points on one time axis.

    Each one's entry is None (the default range), "between" (the first and the last observed time), a value, a range or
    a distribution. ``shared`` says that one entry serves them all. Every segment must hold ``min_events``.
    """

    _static = ("count", "kinds", "shared", "on", "boundary", "min_events")
    count: int
    kinds: tuple[str, ...]
    shared: bool
    on: str
    boundary: str
    min_events: int
    entries: tuple[Any, ...]

    def __init__(
        self, tau: Any, count: int, on: str = "continuous", boundary: str = "before", min_events: int = 0
    ) -> None:
        given = split_entries(tau, count)
        parsed = [_parse(entry) for entry in given]
        if count == 0 and tau is not None:
            raise InputError("A model with no change has no tau. Leave `tau` out, or ask for a change.")
        if count > 1 and len(given) == 1 and parsed[0][0] == "known":
            raise InputError(f"One known tau cannot serve {count} changes. Give one for each.")
        min_events = whole_number("min_events", min_events, 0) if count else 0
        if min_events and any(kind in ("known", "distribution") for kind, _ in parsed):
            raise InputError("`min_events` needs change points that are uniform on a range. Leave it out, or `tau`.")
        every = parsed * count if len(given) == 1 else parsed
        self._set(
            count=count,
            kinds=tuple(kind for kind, _ in every),
            entries=tuple(entry for _, entry in every),
            shared=len(given) == 1,
            on=one_of("tau_on", on, ("continuous", "observed", "observations")),
            boundary=one_of("boundary", boundary, ("before", "after")),
            min_events=min_events,
        )

    @property
    def known(self) -> np.ndarray:
        return np.array([kind == "known" for kind in self.kinds], bool)

    @property
    def discrete(self) -> bool:
        return self.on != "continuous"

    @property
    def counts_ties(self) -> bool:
        """Whether an observed time weighs as much as the number of its observations."""
        return self.on == "observations"

    @property
    def uniform(self) -> bool:
        return "distribution" not in self.kinds

    @property
    def not_accelerated(self) -> str | None:
        """Why this prior has no meaning when the times move with the coefficients, if so."""
        if self.discrete or self.min_events:
            return "the observed times then move with the coefficients. Leave out `tau_on` and `min_events`"
        return None

    @property
    def least_events(self) -> float:
        """A segment that needs events needs more than this. It allows for rounding in sums of weights."""
        return max(self.min_events - 1e-6, 1e-9)

    def has_enough(self, events: Array) -> Array:
        """Whether segments with these events have ``min_events``."""
        return events > self.least_events

    def argument(self) -> Any:
        def show(kind: str, entry: Any) -> Any:
            if kind == "distribution":
                return entry.distribution
            if entry is None:
                return "between" if kind == "between" else None
            return float(entry[0]) if kind == "known" else tuple(map(float, entry))

        shown = [show(*pair) for pair in zip(self.kinds, self.entries, strict=True)]
        if not shown:
            return None
        return shown[0] if self.shared else shown

    def arguments(self) -> dict[str, Any]:
        return {"tau": self.argument(), "tau_on": self.on, "boundary": self.boundary}

    def totals(self, table: RiskTable, tau: Array) -> tuple[Array, Array]:
        """The events and the exposure of each segment."""
        events = table.events_to(tau, inclusive=self.boundary == "before")
        return split_total(events, table.events[-1]), split_total(table.exposure_to(tau), table.exposure[-1])

    def track(self, rows: Lifetimes, needs_events: bool, extra: Any = (), interior: bool = False) -> Track:
        """The places on these rows, with ``extra`` knots.

        ``needs_events`` asks for events and exposure in every segment. With ``interior``, as for a process, only events
        are observations, and observed places leave events on both sides.
        """
        intervals = rows if recorded(rows) else None
        given_rows = rows
        observations = rows.weight * rows.event if interior else rows.weight
        rows = as_points(rows)
        ends = jnp.zeros(0) if intervals is None else intervals._ends[:, :2].ravel()
        extra = jnp.concatenate([jnp.asarray(extra, float), ends, *self.knots()])
        # Knots that fill whole blocks spare every sweep two passes of padding.
        size = 1 + extra.size + rows.time.size * (1 if rows.entry is None else 2)
        grid = make_grid(rows, jnp.pad(extra, (0, -size % BLOCK if size > 4 * BLOCK else 0)))
        table = tabulate(grid, rows)
        low = table.knots
        high = low if self.discrete else jnp.append(low[1:], low[-1])
        events = self.place_events(table)
        usable = at_exits(grid, rows.weight) > 0 if self.discrete else high > low
        if self.discrete and interior:
            usable = (table.jumps > 0) & (events > 0) & (events < table.events[-1])
        if self.discrete and intervals is not None:  # the inner ends of the intervals
            usable = jnp.zeros(low.size, bool).at[jnp.searchsorted(low, ends)].set(True)
            usable &= (table.exposure > 0) & (low < table.end)
        default = self._default_range(table, needs_events)
        window_by_kind = {"default": default, "distribution": jnp.array([0.0, low[-1]])}
        if "between" in self.kinds:
            window_by_kind["between"] = _first_and_last(given_rows, observations > 0)
        bounds = [window_by_kind.get(kind, entry) for kind, entry in zip(self.kinds, self.entries, strict=True)]
        window = jnp.asarray(bounds, float).reshape(self.count, 2)
        if self.min_events:
            if intervals is not None:
                raise InputError(
                    "`min_events` needs exact times, and these data are intervals or counts. Leave it out, or give"
                    " each change point a range of its own in `tau`."
                )
            usable &= self.has_enough(events) & self.has_enough(table.events[-1] - events)
            window = _narrowed(window, jnp.where(usable, low, jnp.inf).min(), jnp.where(usable, high, 0.0).max())
        allowed = usable[None] & (low[None] >= window[:, :1]) & (high[None] <= window[:, 1:])
        log_weight = None
        if not self.uniform:
            log_weight = jnp.stack([self.log_density(change, (low + high) / 2) for change in range(self.count)])
            atomic = np.array([[self.atomic(change) and not self.discrete] for change in range(self.count)])
            allowed &= ~jnp.isneginf(log_weight) | atomic
        if self.counts_ties:
            ties = jnp.zeros(low.size).at[jnp.searchsorted(low, given_rows.time)].add(observations)
            log_ties = jnp.where(self.known[:, None], 0.0, log_or_nothing(ties)[None])
            log_weight = log_ties if log_weight is None else log_weight + log_ties
            allowed &= log_ties > -jnp.inf
        improper = self._improper(table, window) if needs_events else False
        status = first_failure((is_too_coarse(table), Status.PRECISION), (improper, Status.IMPROPER))
        return Track(
            grid=grid,
            table=table,
            high=high,
            events=events,
            cell_exposure=table.at_risk * (high - low),
            allowed=allowed,
            log_weight=log_weight,
            window=window,
            status=status,
            recorded=intervals,
        )

    def place_events(self, table: RiskTable) -> Array:
        """D for a change point in each place."""
        return table.events - table.jumps if self.discrete and self.boundary == "after" else table.events

    def log_density(self, change: int, t: Array) -> Array:
        """The log density of change ``change``'s distribution; 0 where it has none."""
        return self.entries[change].log_density(t) if self.kinds[change] == "distribution" else jnp.zeros_like(t)

    def notes(self, first: int = 0) -> list[TauNote]:
        """What to say of the prior. ``first`` is the number of this track's first change point in the model."""
        notes = []
        for change in range(min(self.count, 1) if self.shared else self.count):
            name = "tau" if self.shared and self.count > 1 else f"tau[{first + change}]"
            law = self.entries[change] if self.kinds[change] == "distribution" else None
            notes.append(
                TauNote(name, first + change, self.kinds[change], self.discrete, law, self.counts_ties, self.min_events)
            )
        return notes

    def atomic(self, change: int) -> bool:
        """Whether change ``change`` has a discrete distribution."""
        return self.kinds[change] == "distribution" and self.entries[change].distribution.support.is_discrete

    def knots(self) -> list[Array]:
        """The times that the risk table needs for this prior: the ends of ranges, and draws of distributions."""

        def knots_of(kind: str, entry: Any) -> Array:
            if kind != "distribution":
                return jnp.asarray(entry, float)
            return jnp.maximum(jax.vmap(entry.draw)(jax.random.split(jax.random.key(0), _PRIOR_KNOTS)), 0.0)

        pairs = list(zip(self.kinds, self.entries, strict=True))[: 1 if self.shared else None]
        return [knots_of(kind, entry) for kind, entry in pairs if entry is not None]

    def _default_range(self, table: RiskTable, needs_events: bool) -> Array:
        """All of follow-up; or, where every segment needs events, the stretch between usable events."""
        if self.discrete:
            return jnp.array([0.0, table.end])
        if not needs_events:
            return jnp.array([jnp.min(jnp.where(table.at_risk > 0, table.knots, table.end)), table.end])
        inside = (
            (table.jumps > 0) & (table.exposure > 0) & (table.exposure < table.exposure[-1] - least_exposure(table))
        )
        first = jnp.min(jnp.where(inside, table.knots, table.end))
        return jnp.array([first, jnp.max(jnp.where(inside, table.knots, first))])

    def _improper(self, table: RiskTable, window: Array) -> Array:
        """Whether some placing leaves a segment without events or exposure. Observed places drop out instead."""
        if self.discrete and not self.known.all():
            return table.events[-1] <= 0
        known = self.known
        earliest = jnp.where(known & (self.boundary == "after"), table.events_to(window[:, 0], False), -1.0)
        earliest = jnp.where(earliest < 0, table.events_to(window[:, 0]), earliest)
        latest = jnp.where(known, earliest, table.events_to(window[:, 1], inclusive=False))
        events = jnp.append(earliest, table.events[-1]) - jnp.append(0.0, latest)
        exposure = jnp.append(table.exposure_to(window[:, 0]), table.exposure[-1])
        exposure -= jnp.append(0.0, table.exposure_to(window[:, 1]))
        return jnp.any((events <= 1e-9) | (exposure <= least_exposure(table)))


def _narrowed(window: Array, first: Array, last: Array) -> Array:
    """The part of each range that lies from ``first`` to ``last``."""
    first, last = lax.stop_gradient((first, last))
    return jnp.stack([jnp.maximum(window[:, 0], jnp.minimum(first, last)), jnp.minimum(window[:, 1], last)], axis=1)


def _first_and_last(rows: Lifetimes, is_observation: Array) -> Array:
    """The first and the last observed time. On intervals they are ends of those, so that neither cuts a period."""
    earliest = rows.time
    latest = rows.time
    if recorded(rows):
        earliest = rows._ends[:, 1]
        latest = jnp.where(rows.event > 0, rows._ends[:, 1], rows._ends[:, 0])
    last = jnp.where(is_observation, latest, 0.0).max()
    return lax.stop_gradient(jnp.array([jnp.where(is_observation, earliest, last).min(), last]))


def segment(boundary: str, tau: Array, t: Array) -> Array:
    """The segment that holds an event at ``t``. Change points run along the last axis of ``tau``."""
    t, tau = aligned(t[..., None], tau)
    return jnp.sum(t > tau if boundary == "before" else t >= tau, axis=-1)


def least_exposure(table: RiskTable) -> Array:
    """Exposure up to this is rounding error."""
    return by_precision(1e-13, 1e-6) * table.exposure[-1]


def split_total(running: Array, total: Array) -> Array:
    """The segments' shares of a total, from its running value at the change points (last axis)."""
    first = jnp.zeros((*running.shape[:-1], 1))
    last = jnp.broadcast_to(total, (*running.shape[:-1], 1))
    return jnp.maximum(jnp.diff(jnp.concatenate([first, running, last], axis=-1)), 0.0)


def split_entries(tau: Any, count: int) -> list[Any]:
    """The entries of the argument ``tau``.

    A tuple of two numbers is one range. A list or an array holds one entry for each change point.
    """
    if not isinstance(tau, list | tuple | np.ndarray | Array) or is_number(tau):
        return [tau]
    pair = len(tau) == 2 and all(map(is_number, tau))
    if pair and (isinstance(tau, tuple) or count == 1):
        return [tuple(tau)]
    if len(tau) not in (1, count):
        raise InputError(f"`tau` holds {len(tau)} entries for {count} change points. Give one, or one for each.")
    return list(tau)


def _parse(entry: Any) -> tuple[str, Any]:
    """The kind of one entry, and its two ends or its distribution."""
    if entry is None:
        return "default", None
    if isinstance(entry, str):
        return one_of("tau", entry, ("between",)), None
    if is_distribution(entry):
        if type(entry).__name__ != "Uniform" or entry.batch_shape:
            return "distribution", NumPyroPrior("tau", entry)
        entry = (entry.low, entry.high)
    if is_number(entry):
        kind = "known"
        bounds = as_floats([entry, entry])
    else:
        kind = "range"
        bounds = number_pair("tau", entry, "the ends of a range; or one number, or a distribution")
    if not is_traced(bounds):
        if not 0 <= bounds[0] < np.inf:
            raise InputError(f"`tau` starts at {bounds[0]:g}. Give finite times that are not negative.")
        if kind == "range" and bounds[0] >= bounds[1]:
            raise InputError(
                f"The range of `tau`, {bounds[0]:g} to {bounds[1]:g}, is empty. Give the lower end first, or one "
                "number for a known tau."
            )
    return kind, bounds
