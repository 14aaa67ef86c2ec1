"""The two kinds of data: lifetimes of units, and the epochs of one event process."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._checks import check_counts, check_grid, check_intervals, check_positive, check_rows, check_shapes, numbers
from ._errors import InputError, one_of
from ._periods import ROUNDINGS, array_module, exits, grid_ends
from ._pytree import Node, is_traced


@dataclass(frozen=True)
class Labels:
    """What is known of the data beyond the numbers. Hashable, so that it can be pytree structure."""

    unit: str | None = None
    origin: str | None = None  # the date of time 0, for an event log
    covariates: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    coding: str | None = None  # JSON that turns new rows into covariates
    columns: tuple[tuple[str, str], ...] = ()  # (role, column name)
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()  # the reader's doubts, which become warnings of a fit
    recorded: str = "auto"  # or "exact", "periods" (on one grid) or "intervals"; "auto" leaves it to ``fit``
    resolution: float | None = None
    rounded: str | None = None
    assumed: tuple[str, ...] = ()  # the parts of that reading which ``fit`` chose; see ``_recording``
    outcomes: int | None = None  # for a bootstrap: room for the distinct rows of a replicate, if that is a saving


class Lifetimes(Node):
    """Lifetimes, exact or known to an interval, with censoring and optional late entry, weights, covariates and arms.

    A row is at risk on ``(entry, time]``. A row of weight 0 is padding, so data sets of different sizes stack.

    Args:
        time: Time of the event or of censoring.
        event: 1 for an event and 0 for censoring. Default: all events.
        entry: Time at which observation began. Default: 0.
        weight: How many units the row stands for. Default: 1.
        covariates: A matrix with one column per covariate.
        group: The arm of each row, for ``TwoArm``. Labels are sorted and numbered from 0.
        covariate_names: Names of the columns of ``covariates``. Default: ``x0``, ``x1``, ...
        unit: The unit of time, for text and plots.
        resolution: How finely the times were recorded: a length, ``"exact"``, or ``"auto"``, under which ``fit``
            decides and the JAX layer takes them as exact.
        rounded: ``"up"``, ``"down"`` or ``"nearest"``. Without it ``fit`` compares the three, and the JAX layer
            takes up, or down if an event lies at 0.

    >>> Lifetimes([5.0, 8.0, 12.0], [1, 0, 1], unit="days")
    Lifetimes(3 rows, 2 events)
    """

    _static = ("_labels",)
    time: Any
    event: Any
    entry: Any
    weight: Any
    covariates: Any
    group: Any
    _ends: Any = None  # see _periods
    _exposure: Any = None
    _labels: Labels

    def __init__(
        self,
        time: Any,
        event: Any = None,
        entry: Any = None,
        weight: Any = None,
        *,
        covariates: Any = None,
        group: Any = None,
        covariate_names: Any = None,
        unit: str | None = None,
        resolution: Any = "auto",
        rounded: str | None = None,
    ) -> None:
        time = numbers("time", time)
        names: tuple[str, ...] = ()
        if covariates is not None:
            given = getattr(covariates, "columns", None) if covariate_names is None else covariate_names
            covariates = numbers("covariates", covariates)
            covariates = covariates[..., None] if covariates.ndim == time.ndim else covariates
            names = tuple(f"x{j}" for j in range(covariates.shape[-1]))
            names = names if given is None else tuple(map(str, given))
        group, groups = _number_groups(group)
        self._set(
            time=time,
            event=np.ones(time.shape) if event is None else numbers("event", event),
            entry=None if entry is None else numbers("entry", entry),
            weight=np.ones(time.shape) if weight is None else numbers("weight", weight),
            covariates=covariates,
            group=group,
            _ends=None,
            _exposure=None,
            _labels=Labels(unit=unit, covariates=names, groups=groups, **_recording(resolution, rounded)),
        )
        check_shapes(self._row_fields(), covariates, names)
        if not is_traced(self):
            self._check()
        if self._labels.recorded == "periods":
            if not is_traced((self, resolution)):
                check_grid(time, self.event * self.weight, resolution, rounded)
            xp = array_module(self)
            at_zero = xp.any((time < resolution / 2) & (self.event * self.weight > 0))
            before = xp.where(at_zero, 0.0, 1.0) if rounded is None else ROUNDINGS[rounded]
            self._set(_ends=grid_ends(time, self.event, self.entry, self.weight, resolution, before))

    @classmethod
    def from_intervals(
        cls, lower: Any, upper: Any, entry: Any = None, weight: Any = None, **others: Any
    ) -> "Lifetimes":
        """Lifetimes that ended in (``lower``, ``upper``].

        A missing (NaN) or infinite upper end is right censoring, a missing lower end is 0, and equal ends are an
        exact time. The other arguments are ``covariates``, ``group``, ``covariate_names`` and ``unit``.

        >>> Lifetimes.from_intervals([0.0, 2.0, 5.0], [2.0, 2.0, np.inf]).event.tolist()
        [1.0, 1.0, 0.0]
        """
        lower, upper = numbers("lower", lower), numbers("upper", upper)
        fields = {"lower": lower, "upper": upper, **({} if weight is None else {"weight": numbers("weight", weight)})}
        check_shapes({"time": lower, **fields}, None, ())
        xp = array_module(fields, entry)
        if xp is np:
            check_intervals(fields)
        lower, event = xp.where(xp.isnan(lower) | (lower == -np.inf), 0.0, lower), upper < np.inf
        data = cls(xp.where(event, upper, lower), event, entry, weight, resolution="exact", **others)
        ends = [lower, data.time] if entry is None else [xp.maximum(lower, data.entry), data.time, *[data.entry] * 2]
        return data._replace(_ends=xp.stack(ends, axis=-1))._labelled(recorded="intervals")

    @property
    def lower(self) -> Any:
        """The last time at which each unit is known to have been alive."""
        return self.time if self._ends is None else array_module(self).where(self.event > 0, exits(self).low, self.time)

    @property
    def upper(self) -> Any:
        """The time by which each unit had failed; inf if it was censored."""
        return array_module(self).where(self.event > 0, self.time if self._ends is None else exits(self).high, np.inf)

    @property
    def unit(self) -> str | None:
        """The unit of time, where it is known."""
        return self._labels.unit

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The names of the columns of ``covariates``."""
        return self._labels.covariates

    def pad(self, rows: int) -> "Lifetimes":
        """The same data with rows of weight 0 added, up to ``rows`` in all."""
        return jax.tree.map(lambda values: _padded(values, rows), self)

    def __repr__(self) -> str:
        if not isinstance(self.time, np.ndarray | Array) or is_traced(self):
            return "Lifetimes(traced)"
        return f"Lifetimes({self.time.size} rows, {np.sum(np.multiply(self.event, self.weight)):g} events)"

    def _row_fields(self) -> dict[str, Any]:
        fields = {name: vars(self)[name] for name in ("time", "event", "entry", "weight", "group")}
        return {name: values for name, values in fields.items() if values is not None}

    def _check(self) -> None:
        check_rows(self._row_fields(), self.covariates, self.covariate_names)

    def _labelled(self, **labels: Any) -> "Lifetimes":
        return self._replace(_labels=replace(self._labels, **labels))

    def _as_lifetimes(self) -> "Lifetimes":
        """The rows that models read. A failure's time is the upper end of its interval."""
        if self._ends is None:
            return self
        xp, failed = array_module(self), self.event > 0
        entry = None if self.entry is None else xp.minimum(self.entry, self._ends[..., 3])
        return self._replace(time=xp.where(failed, exits(self).high, self.time), entry=entry)


class Events(Node):
    """The epochs of one event process, watched from time 0 to ``end``.

    Args:
        epochs: Times of the events, in any order. Give this or ``gaps``.
        gaps: Times between successive events, the first counted from 0.
        end: End of observation. Default: the last event.
        weight: Events at each epoch; 0 marks padding. Default: 1.
        unit: The unit of time, for text and plots.
        resolution, rounded: As for ``Lifetimes``. With a length the log becomes counts per period.

    >>> Events(gaps=[3.0, 1.0, 6.0]).epochs
    array([ 3.,  4., 10.])
    """

    _static = ("_labels",)
    epochs: Any
    weight: Any
    end: Any
    _starts: Any = None  # of the periods of counts, which end at ``epochs``
    exposure: Any = None
    _labels: Labels

    def __init__(
        self,
        epochs: Any = None,
        *,
        gaps: Any = None,
        end: Any = None,
        weight: Any = None,
        unit: str | None = None,
        resolution: Any = "auto",
        rounded: str | None = None,
    ) -> None:
        if (epochs is None) == (gaps is None):
            raise InputError("Give the events either as epochs or as gaps, and not as both.")
        traced = is_traced((epochs, gaps, end, weight))
        xp = jnp if traced else np
        name = "epochs" if gaps is None else "gaps"
        values = numbers(name, epochs if gaps is None else gaps)
        weight = np.ones(values.shape) if weight is None else numbers("weight", weight)
        check_shapes({"time": values, "weight": weight}, None, ())
        if not traced:
            check_rows({"time": values, "weight": weight}, names={"time": name})
        values = values if gaps is None else xp.cumsum(values, axis=-1)
        last = xp.max(xp.where(weight > 0, values, 0.0), axis=-1)
        end = last if end is None else numbers("end", end) + 0.0 * last
        if not traced and not np.all(np.isfinite(end) & (end >= last * (1 - 1e-12))):
            raise InputError(
                f"The end of observation, {np.max(end):g}, is not a time at or after the last event, "
                f"{np.max(last):g}. Give a later `end`, or leave it out."
            )
        self._set(epochs=values, weight=weight, end=xp.maximum(end, last), _starts=None, exposure=None)
        self._set(_labels=Labels(unit=unit, **_recording(resolution, rounded)))
        if self._labels.recorded == "periods":
            from ._recording import interpreted

            if traced or values.ndim > 1:
                raise InputError("`resolution` needs one concrete log, whose length it sets. Use Events.from_counts.")
            check_grid(values, weight, resolution, rounded)
            self._set(**vars(interpreted(self)))

    @classmethod
    def from_counts(cls, count: Any, edges: Any = None, exposure: Any = None, *, unit: str | None = None) -> "Events":
        """Counts of events in successive periods. Each is Poisson, with mean exposure times the integral of the rate.

        Args:
            count: The events of each period; 0 is a count like any other.
            edges: The ends of the periods, one more than there are counts. Default: 0, 1, 2, ...
            exposure: The units in service during each period. Default: 1.

        >>> Events.from_counts([3, 0, 2], edges=[2020, 2021, 2022, 2024])
        Events(5 events)
        """
        count = numbers("count", count)
        check_shapes({"time": count}, None, ())
        edges = np.arange(count.shape[-1] + 1.0) if edges is None else numbers("edges", edges)
        exposure = np.ones(count.shape) if exposure is None else numbers("exposure", exposure)
        if edges.shape[-1:] != (count.shape[-1] + 1,) or exposure.shape not in ((), count.shape):
            raise InputError(
                f"{count.shape[-1]} counts need {count.shape[-1] + 1} `edges`, and one `exposure` for all or for each."
            )
        xp = array_module(count, edges, exposure)
        exposure, edges = exposure + 0.0 * count, xp.broadcast_to(edges, (*count.shape[:-1], edges.shape[-1]))
        if xp is np:
            check_counts({"count": count, "exposure": exposure, "edges": edges[..., :-1]}, edges[..., 1:])
        periods = {"epochs": edges[..., 1:], "_starts": edges[..., :-1], "end": edges[..., -1], "exposure": exposure}
        return cls._of(**periods, weight=count, _labels=Labels(unit=unit, recorded="periods"))

    @property
    def edges(self) -> Any:
        """For counts, the ends of the periods; ``weight`` then holds the counts. None for a log of epochs."""
        return (
            None if self._starts is None else array_module(self).concatenate([self._starts[..., :1], self.epochs], -1)
        )

    @property
    def unit(self) -> str | None:
        """The unit of time, where it is known."""
        return self._labels.unit

    def pad(self, rows: int) -> "Events":
        """The same log with epochs of weight 0 added, up to ``rows`` in all."""
        return jax.tree.map(lambda values: _padded(values, rows), self._replace(end=None))._replace(end=self.end)

    def __repr__(self) -> str:
        if not isinstance(self.weight, np.ndarray | Array) or is_traced(self):
            return "Events(traced)"
        return f"Events({np.sum(self.weight):g} events)"

    def _as_lifetimes(self) -> Lifetimes:
        """One unit that re-enters after each event, so D(t) counts events and E(t) is elapsed time.

        The last row is the wait from the last event to the end. ``event`` holds the count at each epoch.
        Counts per period give a row for each period instead.
        """
        xp, rest = array_module(self), {"covariates": None, "group": None, "_labels": self._labels}
        if self._starts is not None:
            periods = {"_ends": xp.stack([self._starts, self.epochs], axis=-1), "_exposure": self.exposure}
            weight = xp.where(self.epochs != self._starts, 1.0, 0.0)
            return Lifetimes._of(time=self.epochs, event=self.weight, entry=None, weight=weight, **periods, **rest)
        epochs = xp.where(self.weight > 0, self.epochs, 0.0)
        order = xp.argsort(epochs)
        time = xp.append(epochs[order], self.end)
        event, entry = xp.append(self.weight[order], 0.0), xp.append(0.0, time[:-1])
        weight = xp.where((event > 0) | (time > entry), 1.0, 0.0)
        fields = {"time": time, "event": event, "entry": entry, "weight": weight}
        return Lifetimes._of(**fields, _ends=None, _exposure=None, **rest)


def _recording(resolution: Any, rounded: str | None) -> dict[str, Any]:
    rounded = None if rounded is None else one_of("rounded", rounded, tuple(ROUNDINGS))
    if not isinstance(resolution, str):
        length = check_positive("resolution", resolution)
        return {"recorded": "periods", "resolution": None if is_traced(length) else float(length), "rounded": rounded}
    if resolution not in ("auto", "exact"):
        raise InputError(f"`resolution` is {resolution!r}. Give auto, exact, or the length of a period.")
    if resolution == "exact" and rounded is not None:
        raise InputError("Exact times were not rounded. Leave out `rounded`, or give `resolution` a length.")
    return {"recorded": resolution, "rounded": rounded}


def _padded(values: Any, rows: int) -> Any:
    if rows < len(values):
        raise InputError(f"Cannot pad {len(values)} rows to {rows}. Ask for at least as many.")
    xp = jnp if is_traced(values) else np
    return xp.pad(values, [(0, rows - len(values))] + [(0, 0)] * (values.ndim - 1))


def _number_groups(group: Any) -> tuple[Any, tuple[str, ...]]:
    if group is None or is_traced(group):
        return group, ()
    values = np.asarray(group)
    missing = [value is None or value != value for value in values.ravel().tolist()]
    if any(missing):
        raise InputError(f"Row {missing.index(True) + 1}, column 'group' is empty. Give every row its arm.")
    levels, codes = np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)
    names = tuple(
        str(level).removesuffix(".0") if isinstance(level, float) else str(level) for level in levels.tolist()
    )
    return codes.reshape(values.shape).astype(np.float64), names


def masked(data: Lifetimes) -> tuple[Lifetimes, Array]:
    """Device arrays with the padding set to zero, and whether any real row is invalid."""
    data = jax.tree.map(lambda a: jnp.asarray(a, float), data)
    real = data.weight != 0
    data = jax.tree.map(lambda a: jnp.where(real.reshape(real.shape + (1,) * (a.ndim - 1)), a, 0.0), data)
    entry = 0.0 if data.entry is None else data.entry
    valid = (entry >= 0) & (data.time >= entry) & (data.weight >= 0) & (data.event >= 0)
    if data._ends is not None:
        valid &= (data._ends[:, 0] >= 0) & (data._ends[:, 1] >= data._ends[:, 0])
    if data._exposure is not None:
        valid &= (data._exposure > 0) | ((data._exposure == 0) & (data.event == 0))
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(data)])
    return data, ~(valid.all() & finite.all())
