"""``scan``: from a model and groups to a ranked table."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..data._checks import is_number
from ..data._errors import InputError
from ..data._events import Events
from ..data._groups import Groups, Series, as_groups
from ..data._lifetimes import Lifetimes
from ..data._warnings import warn
from ..inference._devices import named_devices
from ..models._dispersion import AUTO, Dispersion, dispersion_prior
from ..models._model import parts
from ..models.changepoint._change_points import SIGNS
from ..models.piecewise._model import EventRate, StepHazard
from ..report._export import safe_csv, write_csv
from ..report._time_axis import TimeAxis
from ..report.page._html import write_document
from ..report.plots._style import new_axes
from ..results._precision import in_x64
from . import _report as report
from ._decisions import common_date, flags
from ._facts import Facts
from ._periods import periods_of
from ._posterior import Posteriors, posteriors

_POISSON = Dispersion((0.0,), (1.0,))
_OF_ONE_POPULATION = ("covariates", "group", "stratum", "cluster", "cause", "_population")


class Scan(pd.DataFrame):
    """What ``scan`` gives: a data frame with a row for each label, the likeliest to have changed first.

    Its columns are ``prob_change``, ``flagged``, ``tau`` and ``ratio`` (medians, each with ``_q025`` and ``_q975``),
    ``excess``, ``events``, ``dispersion`` and ``note``; and for dated events ``date``. A group that could not be
    scanned has empty cells, and the reason as its note. A part or a copy of the frame is a plain one.
    """

    _metadata = ["_facts"]  # noqa: RUF012
    _facts: Facts

    @property
    def share_changed(self) -> float:
        """The share of the groups that changed, as learnt from all of them."""
        return self._facts.share_changed

    @property
    def common_date(self) -> float | None:
        """The time at which many groups changed together, if there is one."""
        common = self._facts.common_date
        return None if common is None else common.tau

    def text(self, warnings: bool = True) -> str:
        """The finding and the leading groups, as the command prints them; with or without the ``warnings``."""
        return report.as_text(self, self._facts, warnings)

    def plot_group(self, label: Any, ax: Any = None) -> Any:
        """Draw the rate of the group with this ``label``, and its likeliest change. Returns the axes."""
        if label not in self._facts.scanned:
            raise InputError(f"No group {label!r} was scanned. Give a label from the table that has no note.")
        return report.draw_group(self, self._facts, label, new_axes() if ax is None else ax)

    def export(self, path: Any) -> None:
        """Write the table as CSV that is safe to open in a spreadsheet."""
        write_csv(path, self._csv())

    def report(self, path: Any, title: str | None = None) -> None:
        """Write one self-contained HTML page, with a small plot for each flagged group. ``title`` is its heading."""
        write_document(path, self._page(title))

    def _page(self, title: str | None = None, reword: Callable[[str], str] = str) -> str:
        return report.as_page(self, self._facts, title or f"Changes by {self._facts.column}", self._csv(), reword)

    def _csv(self) -> str:
        return safe_csv(self.reset_index(allow_duplicates=True))


@in_x64
def scan(model: Any, groups: Any, fdr: float = 0.1, *, devices: Any = None, progress: bool | None = None) -> Scan:
    """Look for one change in each of many groups, and flag groups under a false discovery rate. See docs/scan.md.

    The share that changed and the priors of the rates, the ratios and the dispersion are learnt from all groups.

    Args:
        model: ``StepHazard()`` or ``EventRate()``. Its ``order``, a range of ``tau`` and its ``dispersion`` count.
            For events the default dispersion is ``"auto"``; 0 takes the counts as Poisson.
        groups: A dict of ``Lifetimes`` or of ``Events`` by label, as the readers give with ``by``.
        fdr: The share of the flags that may be false, on average.
        devices: Those that share the work. The default is all local ones.
        progress: As for ``fit``.
    """
    if not (is_number(fdr) and 0 < fdr < 1):
        raise InputError(f"`fdr` is {fdr!r}. Give a share between 0 and 1, such as 0.1.")
    groups = as_groups("groups", groups)
    first = next(iter(groups.values()))
    sign, (earliest, latest), dispersion = _settings(model, groups)
    chosen = tuple(jax.local_devices()) if devices is None else named_devices(devices)

    series, origin = periods_of(list(groups.values()))
    is_cut = np.append(np.diff(series.group) == 0, False)[: series.group.size]
    is_cut &= (series.stop >= earliest) & (series.stop <= latest)
    events = np.bincount(series.group, series.events, len(groups))
    has_cut = np.bincount(series.group, is_cut, len(groups)) > 0
    is_scanned = (events > 0) & has_cut
    if not is_scanned.any():
        raise InputError("No group has an event, and a time at which it could change. Check the events, and `tau`.")
    is_kept = is_scanned[series.group]
    series = series.where(is_kept)
    series = series._replace(group=(is_scanned.cumsum() - 1)[series.group])
    found = posteriors(series, is_cut[is_kept], dispersion, sign, chosen if len(chosen) > 1 or devices else ())

    labels = pd.Index(list(groups), dtype=object, tupleize_cols=False)
    axis = TimeAxis(first.unit, origin, float(series.stop.max() - series.start.min()))
    reasons = np.where(events > 0, "It has no time at which a change could lie.", "It has no events.")
    left_out = {**dict(zip(labels[~is_scanned], reasons[~is_scanned].tolist(), strict=True)), **groups.refused}
    table = _table(found, flags(found.prob_change, fdr), labels[is_scanned], axis, left_out)
    table.insert(len(table.columns) - 2, "events", pd.Series(events.round(6), labels))
    result = Scan(table.rename_axis(groups.column))
    result._facts = _facts(groups, series, found, axis, tuple(labels[is_scanned]), float(fdr), sign)
    for doubt in first._labels.cautions:
        warn(doubt.code, doubt.message, stacklevel=3)
    return result


def _settings(model: Any, groups: Groups) -> tuple[int, tuple[float, float], Dispersion]:
    """The direction, the range of a change and the prior of the dispersion. All else about the model is refused."""
    are_events = isinstance(next(iter(groups.values())), Events)
    family = EventRate if are_events else StepHazard
    if type(model) is not family:
        kind = "events" if are_events else "lifetimes"
        raise InputError(f"A scan of {kind} looks for one step in each group. Give {family.__name__}() as the model.")
    given = parts(model).arguments()
    plain = parts(family()).arguments()
    for name in sorted(set(plain) - {"order", "tau"}):
        if given[name] != plain[name]:
            raise InputError(f"A scan looks for one change, under priors that it learns. Leave out `{name}`.")
    tau = (-np.inf, np.inf) if given["tau"] is None else given["tau"]
    if not isinstance(tau, tuple):
        raise InputError("A scan takes `tau` only as a range. Give `tau=(low, high)`, or leave it out.")
    for label, data in groups.items():
        if any(getattr(data, leaf, None) is not None for leaf in _OF_ONE_POPULATION):
            raise InputError(
                f"Group {label!r} has covariates, arms, strata, clusters, causes or a life table, and a scan takes each"
                " group as one population. Read the data without them; known risks may be given with with_log_risk."
            )
    dispersion = dispersion_prior(given.get("dispersion")) or (AUTO if are_events else _POISSON)
    sign = -SIGNS[given["order"]]  # that of the log of the ratio
    return sign, tau, dispersion


def _table(
    found: Posteriors, flagged: np.ndarray, labels: pd.Index, axis: TimeAxis, left_out: dict[Any, str]
) -> pd.DataFrame:
    columns: dict[str, Any] = {"prob_change": found.prob_change, "flagged": flagged}
    if axis.is_dated:
        columns["date"] = axis.moments(found.tau[:, 1])
    for name, (low, median, high) in (("tau", found.tau.T), ("ratio", found.ratio.T)):
        columns |= {name: median, f"{name}_q025": low, f"{name}_q975": high}
    columns |= {"excess": found.excess, "dispersion": found.dispersion}
    order = np.lexsort([-np.abs(found.excess), -found.prob_change.round(9)])
    ranked = pd.Index([*labels[order], *left_out], dtype=object, tupleize_cols=False)
    table = pd.DataFrame(columns, labels).reindex(ranked)
    return table.assign(flagged=table["flagged"].eq(True), note=[left_out.get(label, "") for label in ranked])


def _facts(
    groups: Groups, series: Series, found: Posteriors, axis: TimeAxis, scanned: tuple[str, ...], fdr: float, sign: int
) -> Facts:
    first = next(iter(groups.values()))
    return Facts(
        fdr=fdr,
        sign=sign,
        are_lifetimes=isinstance(first, Lifetimes),
        column=groups.column,
        axis=axis,
        series=series,
        scanned=scanned,
        share_changed=found.prior.share,
        common_date=common_date(series, found),
        notes=first._labels.notes,
        warnings=tuple(doubt.message for doubt in first._labels.cautions),
    )
