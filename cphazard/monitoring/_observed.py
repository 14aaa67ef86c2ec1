"""What a monitor is fed: the events and the exposure of each group's periods, in absolute time."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..analysis._fit import Fit, load, numbers_of
from ..data._errors import InputError
from ..data._events import Events
from ..data._groups import Series, in_bins, is_counts, joined, of_counts, stays_of
from ..data._labels import Labels, Season
from ..data._moments import as_number
from ..data._season import described, factors_at
from ..data._warnings import Code, Doubt
from ._calendar import whole_periods
from ._expected import expected_failures

EPOCH = "1970-01-01T00:00:00"
_MOST_BEYOND = 0.25


class Reading(NamedTuple):
    """What must be the same in every run on one state."""

    unit: str | None
    is_dated: bool
    is_against_fit: bool
    is_grouped: bool


class Observed(NamedTuple):
    series: Series
    season: Season | None
    notes: tuple[str, ...]
    doubts: tuple[Doubt, ...]


def reading_of(first: Any, against: Any, is_grouped: bool) -> Reading:
    is_dated = first._labels.origin is not None or "start" in first._labels.dated
    return Reading(first.unit, is_dated, against is not None, is_grouped)


def observed(groups: Sequence[Any], against: Any, period: Any, kept_season: Season | None) -> Observed:
    """A season that an earlier run learnt is kept, or every run would revise every period."""
    if not isinstance(groups[0], Events):
        return _of_lifetimes(groups, against, period)
    if against is not None:
        raise InputError("`against` is for lifetimes with start dates. Counts need no fit: give their `exposure`.")
    labels = groups[0]._labels
    if labels.fleet == "age":
        raise InputError("A monitor follows the calendar, and this log goes by age. Give `clock='calendar'`.")
    origins = [data._labels.origin for data in groups]
    shifts = as_number(origins, str(labels.unit)) if labels.origin else np.zeros(len(groups))
    season = labels.season and labels.season._replace(start=labels.season.start + shifts[0])
    if season is not None and season.is_learnt and kept_season is not None:
        season = kept_season
        groups = [_with_season(data, season, shift) for data, shift in zip(groups, shifts, strict=True)]
    notes = () if season is None else (described(season),)
    if period is None and all(map(is_counts, groups)):
        return Observed(of_counts(groups, shifts), season, notes, ())
    if period is None and labels.side_by_side:
        raise InputError("The counts are of several series. Watch each with `by`, or add them up with a `period`.")

    stays = joined([stays_of(data._as_lifetimes(), group, shifts[group]) for group, data in enumerate(groups)])
    edges = whole_periods(period, stays.entry.min(), stays.high.max(), labels.unit, labels.origin is not None)
    is_split = np.searchsorted(edges, stays.low + 1e-6) < np.searchsorted(edges, stays.high - 1e-6)
    if is_split.any():
        raise InputError("The counts' own periods do not fit into that `period`. Give one that holds whole ones.")
    series = in_bins(stays, edges, edge_starts_bin=True)
    return Observed(series._replace(events=series.events.round(4)), season, notes, ())


def _with_season(data: Events, season: Season, shift: float) -> Events:
    """The counts with this season, which is in absolute time, in place of their own."""
    middle = (data._starts + data.epochs) / 2
    assert data._labels.season is not None
    own = factors_at(data._labels.season, data._labels, middle)
    kept = factors_at(season, Labels(data.unit, EPOCH), middle + shift)
    return data.with_log_risk(data.log_risk + np.log(kept / own))


def _of_lifetimes(groups: Sequence[Any], against: Any, period: Any) -> Observed:
    if against is None:
        raise InputError(
            "Failures of lifetimes come and go with the units' ages, which would raise alarms. Give a fit of the"
            " hazard by age as `against`."
        )
    fit = load(against) if isinstance(against, str | os.PathLike) else against
    if not isinstance(fit, Fit):
        raise InputError("`against` must be a Fit, or the path of a saved one.")
    series, share_beyond = expected_failures(numbers_of(fit), groups, period)
    if not series.group.size:
        raise InputError("The fit expects no failure in any whole period of these data. Give another as `against`.")
    message = (
        f"Of the failures expected in the last period, {share_beyond:.0%} come from ages that the fit did not see. An"
        " alarm could then be ageing. Fit again to the data as they are now."
    )
    return Observed(series, None, (), (Doubt(Code.EXTRAPOLATION, message),) * (share_beyond > _MOST_BEYOND))
