"""One run of a monitor on a growing file: join it to the state, work through what is new, and store the result."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._groups import as_groups
from ..data._warnings import Code, Doubt, warn
from ..report._export import safe_csv, write_csv
from ..report._json import strict_json
from ..report.page._html import write_document
from ..results._precision import in_x64
from . import _report as report
from ._history import History, Joined, history_of, joined
from ._observed import Reading, observed, reading_of
from ._running import nothing_worked, worked_on
from ._step import Rule
from ._storage import Stored, read_state, write_state

_ONE_SERIES = "all"
_TIMES = ["raised", "since", "since_q025", "since_q975"]
_ARGUMENTS = {"unit": "`unit`", "is_dated": "dates", "is_against_fit": "`against`", "is_grouped": "`by`"}


class Update:
    """What ``Monitor.update`` gives.

    Attributes:
        alarm: Whether any group has an alarm.
        table: A row for each group, those with an alarm first. It has ``alarm``; ``new``, if this run raised it;
            ``raised`` and ``since``, the starts of the periods of the alarm and of the change; ``ratio``; the 95%
            intervals of those two; ``margin``, the statistic less its limit; and ``periods``.
        warnings: The messages of the warnings that were given.
    """

    def __init__(self, run: report.Run, doubts: tuple[Doubt, ...]) -> None:
        self._run = run
        self._table = report.ranked(run)
        dates = {name: run.axis.moments(self._table[name]) for name in _TIMES} if run.axis.is_dated else {}
        self.table = self._table.assign(**dates)
        self.alarm = bool(self.table["alarm"].any())
        self.warnings = tuple(doubt.message for doubt in doubts)

    def __repr__(self) -> str:
        return f"Update({report.finding(self._run, self._table)[0]})"

    def text(self, warnings: bool = True) -> str:
        """Alarm or not, since when and by how much, as the command prints it; with or without the ``warnings``."""
        return report.as_text(self._run, self._table, self.warnings if warnings else ())

    def to_dict(self) -> dict[str, Any]:
        """The same as plain values that make strict JSON."""
        axis = self._run.axis
        dates = {name: self._table[name].map(axis.label).replace("", None) for name in _TIMES} if axis.is_dated else {}
        found = {
            "alarm": self.alarm,
            "finding": report.finding(self._run, self._table),
            "monitor": self._run.stored.stated,
            "periods": self._run.stored.history.start.size,
            "new_periods": self._run.new_periods,
            "groups": self._table.assign(**dates).to_dict("index"),
            "refused": self._run.refused,
            "warnings": list(self.warnings),
        }
        return dict(strict_json(found))

    def plot(self, label: Any = None) -> Any:
        """Draw a group's rate above its evidence, and return the figure. The default ``label`` is the table's first."""
        from matplotlib import pyplot

        label = self.table.index[0] if label is None else str(label)
        if label not in self.table.index:
            raise InputError(f"There is no group {label!r}. Give a label from the table.")
        figure, (above, below) = pyplot.subplots(2, 1, figsize=(7, 5.5), sharex=True, layout="constrained")
        report.draw_counts(self._run, self._table, label, above)
        report.draw_evidence(self._run, label, below)
        return figure

    def export(self, path: Any) -> None:
        """Write the table as CSV that is safe to open in a spreadsheet."""
        write_csv(path, self._csv())

    def report(self, path: Any, title: str = "Monitor") -> None:
        """Write one self-contained HTML page with a chart of each alarm. ``title`` is its heading."""
        write_document(path, self._page(title))

    def _page(self, title: str = "Monitor", reword: Callable[[str], str] = str) -> str:
        return report.as_page(self._run, self._table, self.warnings, title, self._csv(), reword)

    def _csv(self) -> str:
        return safe_csv(self.table.reset_index(allow_duplicates=True))


@in_x64
def update(
    rule: Rule,
    stated: dict[str, Any],
    data: Any,
    path: Any,
    against: Any,
    period: Any,
    restart: bool,
) -> Update:
    """``stated`` holds the arguments that made the ``rule``. The others are those of ``Monitor.update``."""
    is_grouped = isinstance(data, Mapping)
    groups = as_groups("data", data if is_grouped else {_ONE_SERIES: data})
    first = next(iter(groups.values()))
    reading = reading_of(first, against, is_grouped)
    old = read_state(path) or _blank(stated, reading)
    _check_alike(old, stated, reading)
    seen = observed(list(groups.values()), against, period, old.season)
    if not seen.series.group.size:
        raise InputError("No period has any exposure. Check `exposure`.")
    both = joined(old.history, history_of(seen.series, tuple(map(str, groups))))
    history = both.history

    had_alarm = np.zeros(len(history.labels), bool)
    had_alarm[: old.worked.state.alarm_period.size] = old.worked.state.alarm_period >= 0
    cleared = [(history.labels[group], float(old.history.stop[-1])) for group in np.flatnonzero(had_alarm & restart)]
    restarts = (*old.restarts, *cleared)
    so_far = nothing_worked(0) if both.is_revised.any() else old.worked
    worked = worked_on(rule, history, _restart_places(history, restarts), stated["groups"], so_far)
    # A group that begins anew with the next period to come has no alarm in the meantime.
    is_waiting = np.isin(history.labels, [label for label, time in restarts if time >= history.stop[-1]])
    worked.state.alarm_period[is_waiting] = -1

    stored = Stored(stated, reading, seen.season, restarts, history, worked)
    new_periods = history.start.size - old.history.start.size
    is_changed = cleared or both.is_revised.any() or worked.margin.shape != old.worked.margin.shape
    if path is not None and is_changed:
        write_state(path, stored)
    has_alarm = worked.state.alarm_period >= 0
    is_new = has_alarm & (~had_alarm | restart)
    run = report.Run(stored, groups.column, is_new, new_periods, groups.refused, (*first._labels.notes, *seen.notes))
    withdrawn = had_alarm & ~has_alarm & (not restart)
    doubts = (*first._labels.cautions, *seen.doubts, *_revisions(run, both, len(old.history.labels), withdrawn))
    for doubt in doubts:
        warn(doubt.code, doubt.message, stacklevel=4)
    return Update(run, doubts)


def _blank(stated: dict[str, Any], reading: Reading) -> Stored:
    history = History((), np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))
    return Stored(stated, reading, None, (), history, nothing_worked(0))


def _check_alike(old: Stored, stated: dict[str, Any], reading: Reading) -> None:
    if old.stated != stated:
        listed = ", ".join(f"`{name}={value!r}`" for name, value in old.stated.items() if value not in (None, 1))
        raise InputError(f"The state was begun with {listed}. Give the same, or another path as `state`.")
    for name, argument in _ARGUMENTS.items():
        if getattr(old.reading, name) != getattr(reading, name):
            raise InputError(
                f"The data differ in {argument} from those of the state. Read them as before, or give another path as"
                " `state`."
            )


def _restart_places(history: History, restarts: tuple[tuple[str, float], ...]) -> np.ndarray:
    """Whether each group begins anew with each period."""
    is_restart = np.zeros((len(history.labels), history.start.size + 1), bool)
    groups = pd.Index(history.labels).get_indexer([label for label, _ in restarts])
    is_restart[groups, np.searchsorted(history.stop, [time for _, time in restarts], "right")] = True
    return is_restart[:, :-1]


def _revisions(run: report.Run, both: Joined, old_groups: int, withdrawn: np.ndarray) -> tuple[Doubt, ...]:
    """A warning if rows that an earlier run saw have changed. A group that is new to the file revises nothing."""
    group, place = np.nonzero(both.is_revised[:old_groups])
    if not group.size:
        return ()
    earliest = place.argmin()
    where = run.axis.when(both.history.start[place[earliest]])
    where += f", in {both.history.labels[group[earliest]]!r}" * run.stored.reading.is_grouped
    outcome = f" Alarms that no longer stand: {withdrawn.sum():,}." if withdrawn.any() else ""
    message = (
        f"Counts or exposures that an earlier run saw have been revised: {group.size:,}, the earliest for the period"
        f" from {where}. All was worked out again from the rows as they are now.{outcome} If late reports do this in"
        " every run, the newest periods are too low: leave them out with `cut_off`."
    )
    return (Doubt(Code.REVISED_ROWS, message),)
