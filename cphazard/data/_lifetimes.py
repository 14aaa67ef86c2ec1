"""Lifetimes of units. Models read every kind of data in this form."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._causes import numbered_causes, of_cause
from ._checks import check_grid, check_intervals, check_positive, check_rows, check_shapes, checked_log_risk, numbers
from ._errors import InputError, one_of
from ._export import make_exportable
from ._labels import Labels as Labels
from ._moments import dates_or_numbers
from ._pytree import Node, array_module, is_traced
from ._rounding import ROUNDINGS, grid_ends
from ._structure import numbered, on_faster_clock, structure_of, with_further_columns
from ._subjects import codes, overlapping

# The leaves that only the analyst's layer reads.
_NOT_FOR_MODELS = ("id", "running", "start", "cohort", "_rival", "_unreported")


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
        id: The unit of each row, where a unit has several rows, as when its covariates change. With ``entry`` its
            rows must not overlap. Leave-one-out then leaves out whole units.
        running: For forecasts, whether the unit is still followed. Default: every unit whose last row is censored.
        log_risk: The log of a known factor on each row's hazard; see ``with_log_risk``.
        cause: Each row's outcome, where there are several ways to fail. Without ``event``, labels such as 0 and
            ``"censored"`` mark censoring.
        strata: Each row's stratum, which has a baseline hazard of its own.
        cluster: Each row's lot, site or family. The rows of one share a frailty.
        start: When each row's unit was of age 0: dates, or numbers in the unit of the times. ``analyse`` then also
            looks for a change with the cohort, or on the calendar.
        cohort: Each row's build date or serial number, if the cohort is not the ``start``.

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
    id: Any = None  # numbered from 0
    running: Any = None
    log_risk: Any = None
    cause: Any = None  # numbered from 1, and 0 for a censored row
    stratum: Any = None  # these two are numbered from 0
    cluster: Any = None
    start: Any = None  # a date stands as the time since the beginning of 1970
    cohort: Any = None
    _unreported: Any = None  # of a censored row's reporting lag: the part since its time, and any part before its start
    _rival: Any = None  # 1 for a censored row that ended by another cause
    _population: Any = None  # the age, the sex and the year of each row at time 0, for the life table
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
        id: Any = None,
        running: Any = None,
        log_risk: Any = None,
        cause: Any = None,
        strata: Any = None,
        cluster: Any = None,
        start: Any = None,
        cohort: Any = None,
    ) -> None:
        time = numbers("time", time)
        leaves, labels = structure_of(time.shape, covariates, covariate_names, strata, cluster)
        if cause is not None:
            leaves["cause"], labels["causes"] = numbered_causes(cause, event)
            event = leaves["cause"] > 0
        clocks = {}
        for name, given in (("start", start), ("cohort", cohort)):
            if given is not None:
                clocks[name], are_dates = dates_or_numbers(name, given, unit if name == "start" else "days")
                labels["dated"] = labels.get("dated", ()) + (name,) * are_dates
        if group is not None and not is_traced(group):
            group, labels["groups"] = numbered("group", group)
        self._set(
            time=time,
            event=np.ones(time.shape) if event is None else numbers("event", event),
            entry=None if entry is None else numbers("entry", entry),
            weight=np.ones(time.shape) if weight is None else numbers("weight", weight),
            covariates=None,
            group=group,
            _ends=None,
            _exposure=None,
            _labels=Labels(unit=unit, **labels, **recording_labels(resolution, rounded)),
        )
        self._set(**leaves)
        about = {"id": id if id is None or is_traced(id) else codes("id", id)[0]}
        about["running"] = None if running is None else numbers("running", running)
        about = {name: values for name, values in about.items() if values is not None} | clocks
        self._set(**about)
        check_shapes({**self._row_fields(), **about}, self.covariates, self.covariate_names)
        if not is_traced(self):
            self._check()
        self._set(**vars(self.with_log_risk(log_risk)))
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
        exact time. ``entry``, ``weight``, ``covariates``, ``group``, ``covariate_names``, ``unit``, ``id``,
        ``running``, ``log_risk``, ``cause``, ``strata``, ``cluster``, ``start`` and ``cohort`` are as for
        ``Lifetimes``.

        >>> Lifetimes.from_intervals([0.0, 2.0, 5.0], [2.0, 2.0, np.inf]).event.tolist()
        [1.0, 1.0, 0.0]
        """
        lower = numbers("lower", lower)
        upper = numbers("upper", upper)
        fields = {"lower": lower, "upper": upper, **({} if weight is None else {"weight": numbers("weight", weight)})}
        check_shapes({"time": lower, **fields}, None, ())
        xp = array_module(fields, entry)
        if xp is np:
            check_intervals(fields)
        lower = xp.where(xp.isnan(lower) | (lower == -np.inf), 0.0, lower)
        event = upper < np.inf
        data = cls(xp.where(event, upper, lower), event, entry, weight, resolution="exact", **others)
        ends = [lower, data.time] if entry is None else [xp.maximum(lower, data.entry), data.time, *[data.entry] * 2]
        return data._replace(_ends=xp.stack(ends, axis=-1))._labelled(recorded="intervals")

    @property
    def lower(self) -> Any:
        """The last time at which each unit is known to have been alive."""
        return (
            self.time if self._ends is None else array_module(self).where(self.event > 0, self._ends[..., 0], self.time)
        )

    @property
    def upper(self) -> Any:
        """The time by which each unit had failed; inf if it was censored."""
        return array_module(self).where(self.event > 0, self.time if self._ends is None else self._ends[..., 1], np.inf)

    @property
    def unit(self) -> str | None:
        """The unit of time, where it is known."""
        return self._labels.unit

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The names of the columns of ``covariates``."""
        return self._labels.covariates

    @property
    def causes(self) -> tuple[str, ...]:
        """The names of the causes, in the order of their numbers in ``cause``."""
        return self._labels.causes

    def for_cause(self, cause: Any) -> "Lifetimes":
        """The data of one ``cause``, in which a unit that failed otherwise is censored, and is not still running.

        >>> Lifetimes([1.0, 2.0, 3.0], cause=["wear", "leak", "censored"]).for_cause("wear").event.tolist()
        [1.0, 0.0, 0.0]
        """
        return of_cause(self, cause)

    def accelerated(self, factor: Any) -> "Lifetimes":
        """The same units at use conditions: each row's times are multiplied by its known acceleration ``factor``.

        >>> Lifetimes([10.0, 10.0]).accelerated([1.0, 20.0]).time.tolist()
        [10.0, 200.0]
        """
        factor = numbers("factor", factor)
        if factor.shape not in ((), self.time.shape):
            raise InputError(f"`factor` has shape {factor.shape}. Give one number for each row, or one for all.")
        if self._population is not None:
            raise InputError("A life table runs on the calendar, and cannot be accelerated. Leave out one of the two.")
        if self._labels.warranty is not None or self._unreported is not None:
            raise InputError(
                "A warranty and a reporting lag run on the calendar, and cannot be accelerated. Leave one out."
            )
        factor = array_module(factor).broadcast_to(factor, self.time.shape)
        highest = None
        if not is_traced(factor):
            if not np.all(np.isfinite(factor) & (factor > 0)):
                raise InputError("An acceleration `factor` is not a finite number above 0. Correct it.")
            highest = float(factor.max())
        faster = on_faster_clock(self, factor)._labelled(highest_acceleration=highest)
        if self._ends is None:
            return faster
        return faster._labelled(recorded="intervals", resolution=None, rounded=None, assumed=(), periods=None)

    def with_log_risk(self, values: Any) -> "Lifetimes":
        """The same data, with each row's hazard multiplied by exp(``values``). None takes the risks off.

        A model's parameters and curves are then those of a unit whose log risk is 0. The values replace any earlier
        ones. They are a leaf of the pytree, so they can come from a regression or a network under ``grad``.

        >>> data = Lifetimes([2.0, 2.0], [0, 0]).with_log_risk(np.log([1.0, 3.0]))
        >>> round(float(cph.StepHazard(0).log_likelihood({"rate": [0.5]}, data)), 6)
        -4.0
        """
        if values is None:
            return self._without("log_risk")
        return self._replace(log_risk=checked_log_risk(values, self.time.shape, "row", self.weight))

    def pad(self, rows: int) -> "Lifetimes":
        """The same data with rows of weight 0 added, up to ``rows`` in all."""
        return jax.tree.map(lambda values: padded(values, rows), self)

    def __repr__(self) -> str:
        if not isinstance(self.time, np.ndarray | Array) or is_traced(self):
            return "Lifetimes(traced)"
        return f"Lifetimes({self.time.size} rows, {np.sum(np.multiply(self.event, self.weight)):g} events)"

    def _row_fields(self) -> dict[str, Any]:
        names = ("time", "event", "entry", "weight", "group", "log_risk", "cause", "stratum", "cluster")
        fields = {name: getattr(self, name) for name in names}
        return {name: values for name, values in fields.items() if values is not None}

    def _check(self) -> None:
        check_rows(self._row_fields(), self.covariates, self.covariate_names)
        if self.id is not None and self.entry is not None and self.time.ndim == 1:
            real = np.flatnonzero(self.weight > 0)
            if (again := real[overlapping(self.id[real], self.entry[real], self.time[real])]).size:
                raise InputError(
                    f"Row {again[0] + 1} begins at {self.entry[again[0]]:g}, before an earlier row of the same `id` has"
                    " ended. Rows of one unit must not overlap: correct their `entry`, or remove one."
                )

    def _labelled(self, **labels: Any) -> "Lifetimes":
        return self._replace(_labels=replace(self._labels, **labels))

    def _as_lifetimes(self) -> "Lifetimes":
        """The rows that models read. A failure's time is the upper end of its interval."""
        if any(getattr(self, name) is not None for name in _NOT_FOR_MODELS):
            return self._without(*_NOT_FOR_MODELS)._as_lifetimes()
        if (rows := with_further_columns(self)) is not self:
            return rows._as_lifetimes()
        if self._ends is None:
            return self
        xp = array_module(self.with_log_risk(None))
        failed = xp.asarray(self.event) > 0
        entry = None if self.entry is None else xp.minimum(self.entry, xp.asarray(self._ends)[..., 3])
        return self._replace(time=xp.where(failed, xp.asarray(self._ends)[..., 1], self.time), entry=entry)


def recording_labels(resolution: Any, rounded: str | None) -> dict[str, Any]:
    """The labels that the arguments ``resolution`` and ``rounded`` stand for."""
    rounded = None if rounded is None else one_of("rounded", rounded, tuple(ROUNDINGS))
    if not isinstance(resolution, str):
        length = check_positive("resolution", resolution)
        return {"recorded": "periods", "resolution": None if is_traced(length) else float(length), "rounded": rounded}
    if resolution not in ("auto", "exact"):
        raise InputError(f"`resolution` is {resolution!r}. Give auto, exact, or the length of a period.")
    if resolution == "exact" and rounded is not None:
        raise InputError("Exact times were not rounded. Leave out `rounded`, or give `resolution` a length.")
    return {"recorded": resolution, "rounded": rounded}


def padded(values: Any, rows: int) -> Any:
    """The values with zeros added, up to ``rows`` in all."""
    if rows < len(values):
        raise InputError(f"Cannot pad {len(values)} rows to {rows}. Ask for at least as many.")
    return array_module(values).pad(values, [(0, rows - len(values))] + [(0, 0)] * (values.ndim - 1))


def risk_weight(rows: Lifetimes) -> Any:
    """What each row adds to the weight at risk: its weight times its risk."""
    return rows.weight if rows.log_risk is None else rows.weight * risks(rows)


def risks(rows: Lifetimes) -> Any:
    """The factor on each row's hazard; or the number 1, where the rows have none."""
    if rows.log_risk is None:
        return 1.0
    xp = np if isinstance(rows.log_risk, np.ndarray) else jnp
    return xp.exp(rows.log_risk)


def masked(data: Lifetimes) -> tuple[Lifetimes, Array]:
    """Device arrays with the padding set to zero, and whether any real row is invalid."""
    data = jax.tree.map(lambda values: jnp.asarray(values, float), data)
    real = data.weight != 0
    data = jax.tree.map(
        lambda values: jnp.where(real.reshape(real.shape + (1,) * (values.ndim - 1)), values, 0.0), data
    )
    entry = 0.0 if data.entry is None else data.entry
    valid = (entry >= 0) & (data.time >= entry) & (data.weight >= 0) & (data.event >= 0)
    if data._ends is not None:
        valid &= (data._ends[:, 0] >= 0) & (data._ends[:, 1] >= data._ends[:, 0])
    if data._exposure is not None:
        valid &= (data._exposure > 0) | ((data._exposure == 0) & (data.event == 0))
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(data)])
    return data, ~(valid.all() & finite.all())


make_exportable(Lifetimes)
