"""What was found on the cohort and on the calendar, in numbers: when, and by how much."""

from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...data._moments import as_moment
from ...data._units import SECONDS
from ...data.field._clocks import AGE, COHORT, Steps, cohort_of
from .._bands import summarise
from .._posterior import Posterior
from ..evidence._average import SURE_CHANGE, SURE_NO_CHANGE
from . import _lexis as lexis
from ._average import drawn_on
from ._steps import Pattern
from ._weighing import weighed, why_not_weighed

_CELLS = 16  # along each axis of a picture, at most
_EVENTS_A_CELL = 8


class Change(NamedTuple):
    """The draws of one clock's likeliest pattern."""

    clock: str
    probability: float  # of any change on this clock
    pattern: Pattern
    cuts: np.ndarray  # (draw, change)
    levels: np.ndarray  # (draw, segment)

    @property
    def ratios(self) -> np.ndarray:
        """With axes (draw, segment): each level over the first."""
        return self.levels / self.levels[:, :1]

    def cut_quantiles(self, shares: Any) -> np.ndarray:
        return np.quantile(self.cuts, shares, axis=0, method="nearest")


def changes(fit: Posterior) -> list[Change]:
    """Those that the data do not speak against, with the likelier first."""
    found = []
    for clock, probability in fit.clock_probability.items():
        drawn = None if clock == AGE or probability <= SURE_NO_CHANGE else drawn_on(fit.flat, clock)
        if drawn is None or not drawn.pattern.any():
            continue
        pattern = Pattern(1 + int(np.bincount(drawn.pattern)[1:].argmax()))
        count = 1 if pattern == Pattern.ONE_STEP else 2
        is_own = drawn.pattern == pattern
        found.append(Change(clock, probability, pattern, drawn.cuts[is_own, :count], drawn.levels[is_own, : count + 1]))
    return sorted(found, key=lambda change: -change.probability)


def unexplained_steps(fit: Posterior) -> dict[str, Steps]:
    """For a fit along age alone: the likeliest steps on the other clocks, if it is sure that there are some."""
    if fit.clock_probability or "clock_steps" in fit.settings or fit.speed_places:
        return {}
    found = weighed(fit.data, refine=False)
    return {} if found is None or 1 - found.any_ageing.shares[0] < SURE_CHANGE else found.any_ageing.likeliest()


def place_on(fit: Posterior, clock: str, value: float) -> datetime | float:
    """A value on a clock as a date, if that clock has dates."""
    data: Any = fit.data
    leaf = "cohort" if clock == COHORT and data.cohort is not None else "start"
    if leaf not in data._labels.dated:
        return float(value)
    return as_moment(value, "days" if leaf == "cohort" else str(data.unit))


def clock_table(fit: Posterior, level: float = 0.95) -> pd.DataFrame:
    """A row for each segment of each clock that may change."""
    if fit.causes:
        tables = [clock_table(one, level).assign(cause=cause) for cause, one in fit.causes.items()]
        return pd.concat(tables, ignore_index=True)
    if not fit.clock_probability:
        reason = why_not_weighed(fit.data) if cohort_of(fit.data) is not None else None
        raise InputError(
            f"The other clocks were not weighed, since {reason}."
            if reason
            else "Only `analyse` weighs the other clocks, and it needs `start` dates or a `cohort`. Give one of those."
        )
    rows = []
    for change in changes(fit):
        ratios = summarise(change.ratios, level)
        cuts = change.cut_quantiles([0.5, (1 - level) / 2, (1 + level) / 2])
        for segment, factor in enumerate(np.median(change.levels, axis=0)):
            since = [place_on(fit, change.clock, cut) if segment else None for cut in cuts[:, segment - 1]]
            when = dict(zip(("since", "since_low", "since_high"), since, strict=True))
            ratio = {name: values[segment] for name, values in ratios.items()}
            rows.append({"clock": change.clock, "probability": change.probability, **when, **ratio, "factor": factor})
    names = ["clock", "probability", "since", "since_low", "since_high", *summarise(np.ones(1), level), "factor"]
    return pd.DataFrame(rows, columns=names)


class Picture(NamedTuple):
    """Events on cohort by age, and those that one rate for all would bring."""

    cohort_edges: np.ndarray
    age_edges: np.ndarray
    observed: np.ndarray  # (age, cohort)
    expected: np.ndarray


def has_picture(fit: Posterior) -> bool:
    cohort = cohort_of(fit.data)
    return cohort is not None and bool(np.ptp(cohort[fit.data.weight > 0]) > 0) and fit.events > 0


def picture(fit: Posterior) -> Picture:
    if not has_picture(fit):
        raise InputError(
            "This plot needs events, and units of several cohorts. Give the data `start` dates or a `cohort`."
        )
    data: Any = fit.data
    units = lexis.units_of(data)
    units = lexis.with_covariate_risks(units, lexis.age_edges(data, units))._replace(stratum=0 * units.stratum)
    # Only the half of the cells that lies before today is filled.
    cells = int(np.clip(np.sqrt(2 * units.events.sum() / _EVENTS_A_CELL), 3, _CELLS * (1 + bool(data._labels.periods))))
    cohorts = np.unique(units.cohort)
    cuts = cohorts[:: max(round(cohorts.size / cells), 1)][1:]
    ages = np.linspace(0, units.exit.max() * (1 + 1e-9), cells + 1)
    if (periods := data._labels.periods) is not None:
        ages = np.unique(periods.ages)
        ages = np.union1d(ages[:: max(round(ages.size / cells), 1)], ages[-1:])
    observed, exposure = lexis.by_age(units, ages, np.searchsorted(cuts, units.cohort, "right"), cuts.size + 1)
    cohort_edges = np.concatenate([cohorts[:1], cuts, [cohorts[-1] + np.median(np.diff(cohorts))]])
    return Picture(cohort_edges, ages, observed, exposure * observed.sum() / exposure.sum())


def is_recent_fall(fit: Posterior, cuts: Any, levels: Any) -> bool:
    """Whether the calendar's last step is a fall so near the end of the data that late reports could explain it."""
    data: Any = fit.data
    today = np.max(data.start + data.time)
    half_a_year = SECONDS["years"] / 2 / SECONDS[data.unit] if data.unit in SECONDS else 0.0
    return bool(levels[-1] < levels[-2] and today - cuts[-1] < max(half_a_year, (today - data.start.min()) / 10))
