"""Event logs: of one process, of several units with windows of their own, or as counts per period."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from ._checks import check_counts, check_grid, check_rows, check_shapes, checked_log_risk, is_number, numbers
from ._compact import compact
from ._counting import period_counts, spells_in_periods
from ._errors import InputError, one_of
from ._export import make_exportable
from ._lifetimes import Labels, Lifetimes, padded, recording_labels
from ._pytree import Node, array_module, is_traced
from ._readings import LAST_SHARES, Reading, is_settled, rivals_of
from ._season import Counts, factors_at, season_for
from ._structure import structure_of, with_further_columns
from ._subjects import Spells, cut_windows, overlapping

_STRUCTURE = ("covariates", "stratum", "cluster")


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
    log_risk: Any = None
    covariates: Any = None  # these three have a row for each of ``epochs``
    stratum: Any = None
    cluster: Any = None
    _last_log_risk: Any = None  # of one log: that of the wait from its last event to the end
    _spells: Any = None  # of a fleet: see ``Spells``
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
        xp = array_module(epochs, gaps, end, weight)
        name = "epochs" if gaps is None else "gaps"
        values = numbers(name, epochs if gaps is None else gaps)
        weight = np.ones(values.shape) if weight is None else numbers("weight", weight)
        check_shapes({"time": values, "weight": weight}, None, ())
        if xp is np:
            check_rows({"time": values, "weight": weight}, names={"time": name})
        values = values if gaps is None else xp.cumsum(values, axis=-1)
        last = xp.max(xp.where(weight > 0, values, 0.0), axis=-1)
        end = last if end is None else numbers("end", end) + 0.0 * last
        if xp is np and not np.all(np.isfinite(end) & (end >= last * (1 - 1e-12))):
            raise InputError(
                f"The end of observation, {np.max(end):g}, is not a time at or after the last event, "
                f"{np.max(last):g}. Give a later `end`, or leave it out."
            )
        self._set(epochs=values, weight=weight, end=xp.maximum(end, last), _starts=None, exposure=None)
        self._set(_labels=Labels(unit=unit, **recording_labels(resolution, rounded)))
        self._set(**vars(self._in_periods(values, resolution)))

    def _in_periods(self, values: Any, resolution: Any) -> "Events":
        """The log as counts per period, if it was given a ``resolution``."""
        if self._labels.recorded != "periods":
            return self
        if is_traced(self) or values.ndim > 1:
            raise InputError("`resolution` needs one concrete log, whose length it sets. Use Events.from_counts.")
        check_grid(values, self.weight, resolution, self._labels.rounded)
        return self._interpreted()

    def _interpreted(self) -> "Events":
        """The log as counts per period, under the best reading of its ties; or as it is, if its epochs are exact."""
        if is_settled(self._labels) or self._starts is not None:
            return self
        rivals = rivals_of(compact(self._pooled().with_log_risk(None)._as_lifetimes()), self._labels)
        if rivals is None:
            return self
        if self.log_risk is not None:
            raise InputError(
                "So many epochs are tied that they must be read as counts per period, and a period has one `log_risk`."
                " Build the data with Events.from_counts, or give `resolution='exact'`."
            )

        def as_counts(reading: Reading) -> Events:
            counts = Events.from_counts(*period_counts(rivals, reading, float(self.end), self._spells is not None))
            return counts if self._spells is None else counts._replace(_spells=self._spells)

        ends_with_an_event = self.end <= rivals.marks.time[-1] and not self._labels.fleet
        shares = LAST_SHARES if ends_with_an_event else (None,)
        readings = [Reading(rounded, last=share) for rounded in rivals.roundings for share in shares]
        best = min(readings, key=lambda reading: rivals.cost(reading, as_counts(reading)._as_lifetimes()))
        if not self._is_structured:
            return as_counts(best)._replace(_labels=rivals.labelled(self._labels, best))
        # Each unit keeps its own counts.
        spells, source = spells_in_periods(Spells(*self._spells.T), rivals, best)
        by_row = {name: values[source] for name in _STRUCTURE if (values := getattr(self, name)) is not None}
        periods = {"epochs": spells.stop, "_starts": spells.entry, "exposure": np.ones(source.size)}
        labels = replace(rivals.labelled(self._labels, best), side_by_side=True)
        return self._replace(
            **by_row,
            **periods,
            weight=spells.count,
            end=spells.stop.max(),
            _spells=np.column_stack(spells),
            _labels=labels,
        )

    @property
    def _is_structured(self) -> bool:
        return any(getattr(self, name) is not None for name in _STRUCTURE)

    def _pooled(self) -> "Events":
        """The same events, as those of units that are all alike."""
        return self._without(*_STRUCTURE)._labelled(covariates=(), roles=(), strata=(), clusters=())

    def _labelled(self, **labels: Any) -> "Events":
        return self._replace(_labels=replace(self._labels, **labels))

    def _structured(
        self, covariates: Any = None, covariate_names: Any = None, strata: Any = None, cluster: Any = None
    ) -> "Events":
        """The same events with these arguments of ``Lifetimes``, which hold a row for each of ``epochs``."""
        leaves, labels = structure_of(self.epochs.shape, covariates, covariate_names, strata, cluster)
        names = labels.get("covariates", ())
        check_shapes({"time": self.epochs}, leaves.get("covariates"), names)
        if not is_traced(leaves):
            check_rows({}, leaves.get("covariates"), names)
        return self._replace(**leaves)._labelled(**labels)

    @classmethod
    def from_units(
        cls,
        epochs: Any,
        id: Any,
        windows: Mapping[Any, Any],
        *,
        weight: Any = None,
        running: Any = None,
        covariates: Any = None,
        covariate_names: Any = None,
        strata: Any = None,
        cluster: Any = None,
        **others: Any,
    ) -> "Events":
        """The events of several units that share one rate, such as repairs in a fleet.

        Args:
            epochs, id: The time and the unit of each event. Times are ages, unless ``clock="calendar"``.
            windows: For every unit, with events or not, when it was watched: an end, a (start, end) pair, or a list of
                such pairs.
            running: For forecasts, the units that are still in service. Default: all.
            covariates, covariate_names, strata, cluster: As for ``Lifetimes``, with a row for each unit in the order of
                ``windows``. With ``cluster=list(windows)`` each unit has a frailty of its own.

        ``weight``, ``unit``, ``resolution`` and ``rounded`` are as for one process.

        >>> Events.from_units([2.0, 7.0, 5.0], ["a", "a", "b"], {"a": 9.0, "b": (3.0, 6.0), "c": 4.0})
        Events(3 events)
        """
        if is_traced((epochs, id, weight, running, list(getattr(windows, "values", list)()))):
            raise InputError("A fleet needs concrete events and windows, which set its rows. Build it outside jit.")
        if not hasattr(windows, "items") or not len(windows):
            raise InputError("`windows` must map each unit to its end, or to its (start, end).")
        names = {name: number for number, name in enumerate(windows.keys())}
        epochs = np.ravel(numbers("epochs", epochs))
        owners = np.ravel(np.asarray(id, object))
        weight = numbers("weight", 1.0 + 0 * epochs if weight is None else weight)
        if not owners.shape == epochs.shape == weight.shape:
            raise InputError(f"There are {epochs.size} epochs. Give each its `id`, and its `weight` if any has one.")
        check_rows({"time": epochs, "weight": weight}, names={"time": "epochs"})
        if unknown := [name for name in (*owners, *(() if running is None else running)) if name not in names]:
            raise InputError(f"The unit {unknown[0]!r} has no window. Give every unit its own in `windows`.")
        spans = [numbers("windows", [0.0, window] if is_number(window) else window) for _, window in windows.items()]
        for name, window in zip(names, spans, strict=True):
            is_pairs = window.shape[-1:] == (2,)
            if not is_pairs or not np.all(
                (window[..., 0] >= 0) & (window[..., 0] <= window[..., 1]) & (window.max() < np.inf)
            ):
                raise InputError(
                    f"The window of {name!r} is {window.tolist()}. Give a start, and a finite end after it."
                )
        owner = np.repeat(np.arange(len(spans), dtype=float), [window.size // 2 for window in spans])
        start, stop = np.concatenate([window.reshape(-1, 2) for window in spans]).T
        if (overlaps := overlapping(owner, start, stop)).any():
            raise InputError(f"The windows of {list(names)[int(owner[overlaps][0])]!r} overlap. Join them.")

        def refuse(outside: np.ndarray) -> None:
            row = outside.argmax()
            raise InputError(f"The event of {owners[row]!r} at {epochs[row]:g} lies outside its window. Widen that.")

        is_running = np.ones(stop.size) if running is None else 1.0 * np.isin(owner, [names[name] for name in running])
        events = Spells(None, epochs, weight, np.array([names[name] for name in owners], float), None)
        spells = cut_windows(events, Spells(start, stop, 0.0 * stop, owner, is_running), refuse)
        about = {"covariates": covariates, "strata": strata, "cluster": cluster}
        for name, by_unit in about.items():
            if by_unit is not None and np.shape(by_unit)[:1] != (len(names),):
                raise InputError(f"There are {len(names):,} units. Give `{name}` a row for each of the `windows`.")
        unit_of_spell = Spells(*spells.T).owner.astype(int)
        about = {name: None if given is None else np.asarray(given)[unit_of_spell] for name, given in about.items()}
        about["covariate_names"] = getattr(covariates, "columns", None) if covariate_names is None else covariate_names
        return cls._of_spells(spells, about, **others)

    @classmethod
    def _of_spells(
        cls,
        spells: np.ndarray,
        structure: Mapping[str, Any],
        clock: str = "age",
        unit: str | None = None,
        resolution: Any = "auto",
        rounded: str | None = None,
    ) -> "Events":
        columns = Spells(*spells.T)
        clock = one_of("clock", clock, ("age", "calendar"))
        labels = Labels(unit=unit, fleet=clock, **recording_labels(resolution, rounded))
        log = {
            "epochs": columns.stop,
            "weight": columns.count,
            "end": columns.stop.max(),
            "_starts": None,
            "exposure": None,
        }
        return (
            cls._of(**log, _spells=spells, _labels=labels)
            ._structured(**structure)
            ._in_periods(columns.stop, resolution)
        )

    @classmethod
    def from_counts(
        cls,
        count: Any,
        edges: Any = None,
        exposure: Any = None,
        *,
        unit: str | None = None,
        covariates: Any = None,
        covariate_names: Any = None,
        strata: Any = None,
        cluster: Any = None,
    ) -> "Events":
        """Counts of events in successive periods. Each is Poisson, with mean exposure times the integral of the rate.

        Args:
            count: The events of each period; 0 is a count like any other.
            edges: The ends of the periods, one more than there are counts. Default: 0, 1, 2, ... For several series,
                such as sites, give a (start, end) pair for each count.
            exposure: The units in service during each period. Default: 1.
            unit: The unit of time, for text and plots.
            covariates, covariate_names, strata, cluster: As for ``Lifetimes``, with a row for each count.

        >>> Events.from_counts([3, 0, 2], edges=[2020, 2021, 2022, 2024])
        Events(5 events)
        """
        count = numbers("count", count)
        check_shapes({"time": count}, None, ())
        edges = np.arange(count.shape[-1] + 1.0) if edges is None else numbers("edges", edges)
        exposure = np.ones(count.shape) if exposure is None else numbers("exposure", exposure)
        are_pairs = edges.shape == (*count.shape, 2)
        if not (are_pairs or edges.shape[-1:] == (count.shape[-1] + 1,)) or exposure.shape not in ((), count.shape):
            raise InputError(
                f"{count.shape[-1]} counts need {count.shape[-1] + 1} `edges`, and one `exposure` for all or for each."
            )
        xp = array_module(count, edges, exposure)
        exposure = exposure + 0.0 * count
        starts, stops = (edges[..., 0], edges[..., 1]) if are_pairs else (edges[..., :-1], edges[..., 1:])
        starts, stops = (xp.broadcast_to(ends, count.shape) for ends in (starts, stops))
        if xp is np:
            check_counts({"count": count, "exposure": exposure, "edges": starts}, stops)
        periods = {"epochs": stops, "_starts": starts, "end": stops.max(axis=-1), "exposure": exposure}
        counts = cls._of(**periods, weight=count, _labels=Labels(unit=unit, recorded="periods", side_by_side=are_pairs))
        return counts._structured(covariates, covariate_names, strata, cluster)

    @property
    def edges(self) -> Any:
        """For counts, the ends of the periods; ``weight`` then holds the counts. None for a log of epochs.

        Of several series it has a (start, end) pair for each count.
        """
        if self._starts is None:
            return None
        if self._labels.side_by_side:
            return array_module(self).stack([self._starts, self.epochs], -1)
        return array_module(self).concatenate([self._starts[..., :1], self.epochs], -1)

    @property
    def unit(self) -> str | None:
        """The unit of time, where it is known."""
        return self._labels.unit

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The names of the columns of ``covariates``."""
        return self._labels.covariates

    @property
    def id(self) -> Any:
        """For a fleet, the unit of each of ``epochs``, numbered from 0 in the order of its windows. Otherwise None."""
        if self._spells is None or (self._starts is not None and not self._labels.side_by_side):
            return None
        return self._spells[..., Spells._fields.index("owner")].astype(int)

    def with_log_risk(self, values: Any) -> "Events":
        """The same events, with the rate multiplied by exp(``values``). None takes the risks off.

        Counts take a value for each period. A log takes one for each of ``epochs``, which holds for the wait that
        ends there. One value more is for the wait from the last event to ``end``; without it the last event's goes
        on. A fleet with a value for each unit takes ``values[fleet.id]``. See also ``Lifetimes.with_log_risk``.

        >>> counts = Events.from_counts([0, 0]).with_log_risk(np.log([1.0, 3.0]))
        >>> round(float(cph.EventRate(0).log_likelihood({"rate": [0.5]}, counts)), 6)
        -2.0
        """
        plain = self._without("log_risk", "_last_log_risk")._labelled(season=None)
        if values is None:
            return plain
        shape = self.epochs.shape
        if self._starts is not None or self._spells is not None:
            return plain._replace(
                log_risk=checked_log_risk(values, shape, "epoch" if self._starts is None else "period")
            )
        if np.shape(values)[-1:] == (shape[-1] + 1,):
            values = checked_log_risk(values, (*shape[:-1], shape[-1] + 1), "wait")
            return plain._replace(log_risk=values[..., :-1], _last_log_risk=values[..., -1])
        values = checked_log_risk(values, shape, "epoch", self.weight)
        xp = array_module(self, values)
        last = xp.argmax(xp.where(self.weight > 0, self.epochs, -1.0), axis=-1)
        return plain._replace(log_risk=values, _last_log_risk=xp.take_along_axis(values, last[..., None], -1)[..., 0])

    def with_season(self, season: Any) -> "Events":
        """The same counts, with a season added to their ``log_risk``. Forecasts carry it on. See docs/counts.md.

        Args:
            season: ``"weekday"``, ``"month"``, ``"quarter"`` or the number of periods in a cycle, to learn it from the
                counts. Or its factors: a list from the first period on, or by name, as ``{"Sat": 0.5, "Sun": 0.4}``.

        >>> np.exp(Events.from_counts([9, 4, 11]).with_season([1.0, 0.5]).log_risk).tolist()
        [1.0, 0.5, 1.0]
        """
        if is_traced(self) or self.weight.ndim != 1:
            raise InputError("A `season` needs one concrete data set. Under a transform give it as the `log_risk`.")
        counts = self._interpreted()
        if counts._starts is None:
            raise InputError("A `season` is for counts per period. For a log give a period's length as `resolution`.")
        if counts._labels.season is not None:
            raise InputError("The counts have a `season` already. Take it off first, with with_log_risk(None).")
        log_risk = np.zeros(counts.weight.size) if counts.log_risk is None else np.asarray(counts.log_risk)
        start, stop, events, exposure = map(np.asarray, (counts._starts, counts.epochs, counts.weight, counts.exposure))
        is_real = stop > start
        periods = (values[is_real] for values in (start, stop, events, exposure * (stop - start) * np.exp(log_risk)))
        found = season_for(season, Counts(*periods), counts._labels)
        log_risk = log_risk + np.log(factors_at(found, counts._labels, (start + stop) / 2))
        return counts.with_log_risk(log_risk)._labelled(season=found)

    def pad(self, rows: int) -> "Events":
        """The same log with epochs of weight 0 added, up to ``rows`` in all."""
        of_the_whole = {name: value for name, value in vars(self).items() if name in ("end", "_last_log_risk")}
        by_row = self._without(*of_the_whole)
        return jax.tree.map(lambda values: padded(values, rows), by_row)._replace(**of_the_whole)

    def __repr__(self) -> str:
        if not isinstance(self.weight, np.ndarray | Array) or is_traced(self):
            return "Events(traced)"
        return f"Events({np.sum(self.weight):g} events)"

    def _as_lifetimes(self) -> Lifetimes:
        """The rows that models read: one unit that re-enters after each event.

        So D(t) counts events, and E(t) is elapsed time. The last row is the wait from the last event to the end, and
        ``event`` holds the count at each epoch. A fleet gives a row for each spell, and counts per period one for each
        period.
        """
        return with_further_columns(self._as_rows())

    def _as_rows(self) -> Lifetimes:
        plain = self._without(*_STRUCTURE).with_log_risk(None)
        xp = array_module(plain)
        plain = jax.tree.map(xp.asarray, plain)
        rest: dict[str, Any] = {"covariates": None, "group": None, "_labels": self._labels}
        rest.update({name: values for name in ("log_risk", *_STRUCTURE) if (values := getattr(self, name)) is not None})
        if plain._starts is not None:
            periods = {"_ends": xp.stack([plain._starts, plain.epochs], axis=-1), "_exposure": plain.exposure}
            weight = xp.where(plain.epochs != plain._starts, 1.0, 0.0)
            return Lifetimes._of(time=plain.epochs, event=plain.weight, entry=None, weight=weight, **periods, **rest)
        if plain._spells is not None:
            entry = plain._spells[:, 0]
            fields = {"time": plain.epochs, "event": plain.weight, "entry": entry}
            weight = xp.where((plain.weight > 0) | (plain.epochs > entry), 1.0, 0.0)
            return Lifetimes._of(**fields, weight=weight, _ends=None, _exposure=None, **rest)
        epochs = xp.where(plain.weight > 0, plain.epochs, 0.0)
        order = xp.argsort(epochs)
        time = xp.append(epochs[order], plain.end)
        event = xp.append(plain.weight[order], 0.0)
        entry = xp.append(0.0, time[:-1])
        if self.log_risk is not None:
            risk_module = array_module(self)
            rest["log_risk"] = risk_module.append(risk_module.asarray(self.log_risk)[order], self._last_log_risk)
        weight = xp.where((event > 0) | (time > entry), 1.0, 0.0)
        fields = {"time": time, "event": event, "entry": entry, "weight": weight}
        return Lifetimes._of(**fields, _ends=None, _exposure=None, **rest)


make_exportable(Events)
