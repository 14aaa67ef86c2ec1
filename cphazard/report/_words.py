"""Numbers as a reader wants them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from ..data._season import described
from ..data._units import SECONDS, per
from ..data._warnings import Doubt
from ..inference._evidence import Evidence, limits
from ..models._findings import Clusters, Cured, Excess
from ..results._axis import date_after, first_time, follow_up
from ..results._causes import OWN, has_rivals
from ..results._posterior import Posterior
from ..results._reference import at_reference, reference
from ..results.evidence._average import SURE_NO_CHANGE
from ._labels import row_label
from .text._recording import recording_lines

_STRENGTHS = ((150, "very strong"), (20, "strong"), (3, "moderate"), (1, "weak"))  # Kass and Raftery (1995)


def number(value: Any, digits: int = 3) -> str:
    """The number to so many significant digits, with no exponent where it is of an everyday size."""
    value = float(value)
    if np.isnan(value):
        return "n/a"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value:.{digits}g}"


def bayes_factor(log_value: float) -> str:
    """A Bayes factor, from its log."""
    return number(np.exp(log_value)) if abs(log_value) < 16 else f"10^{log_value / np.log(10):.0f}"


def strength(log_value: float) -> str:
    """The word for evidence of this log Bayes factor."""
    return next(word for least, word in _STRENGTHS if abs(log_value) >= np.log(least))


def sure_strength(found: Evidence) -> str:
    """The word for the weakest evidence that the error allows."""
    return strength(max(limits(abs(found.value), found.error)[0], 0.0))


def error_range(found: Evidence, what: str) -> str:
    """Why a Bayes factor settles nothing, and the remedy. ``what`` says what the factor is for."""
    if np.isinf(found.error):
        return (
            f"the draws are too few, or their chains too far apart, to measure the Bayes factor {what} (raise `warmup`"
            " and `draws`)."
        )
    low, high = map(bayes_factor, limits(found.value, found.error))
    remedy = "" if found.method == "exact" else " (raise `draws` to narrow that)"
    return f"within its numerical error the Bayes factor {what} lies anywhere from {low} to {high}{remedy}."


def weighed(found: Evidence) -> str:
    """A Bayes factor for the side that it favours, with any error that matters."""
    _, error, method = found
    factor = bayes_factor(abs(found.value))
    if error <= (0.001 if method == "exact" else 0.0):
        return factor
    return f"{factor} ({'quadrature' if method == 'exact' else 'Monte Carlo'} error {number(100 * error, 2)}%)"


def percent(share: Any) -> str:
    share = float(share)
    if share > 0.999:
        return "over 99.9%"
    return "under 0.1%" if share < 0.001 else f"{100 * share:.3g}%"


@dataclass(frozen=True)
class Words:
    """One fit, as its reports need it. ``reword`` is applied to each sentence that can name an argument."""

    fit: Posterior
    raised: tuple[Doubt, ...] = ()
    reword: Callable[[str], str] = str

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self.reword(doubt.message) for doubt in self.raised)

    @property
    def warning_codes(self) -> tuple[str, ...]:
        return tuple(str(doubt.code) for doubt in self.raised)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(map(self.reword, (*self.fit.labels.notes, *recording_lines(self.fit), *self._risk_notes)))

    @property
    def _risk_notes(self) -> tuple[str, ...]:
        rows = self.fit.rows
        if rows.log_risk is None:
            return ()
        if (season := self.fit.labels.season) is not None:
            return (described(season),)
        low, high = (number(end(rows.log_risk[rows.weight > 0])) for end in (np.min, np.max))
        return (
            f"The rows have known log risks, from {low} to {high}. Rates, curves, contrasts and burn-in are those of a"
            " unit whose log risk is 0. The check and forecasts use each row's own.",
        )

    @property
    def interval(self) -> str:
        """What the two ends of an answer are, such as "95% interval"."""
        if self.fit.settings.get("one_sided"):
            return f"one-sided {100 * self.fit.settings['level']:g}% limits"
        return f"{100 * self.fit.level:g}% interval"

    @property
    def band(self) -> str:
        """The same of a curve."""
        return self.interval.replace("interval", "band")

    @property
    def in_brackets(self) -> str:
        return f"In brackets are {self.interval.replace('interval', 'intervals')}."

    @property
    def has_other_clocks(self) -> bool:
        """Whether the hazard may also change with the cohort or the date, so that its own clock must be named."""
        is_possible = float(self.fit.stats.get("prob_clock_other", 0.0)) > SURE_NO_CHANGE
        return is_possible or bool(self.fit.settings.get("clock_steps"))

    @cached_property
    def points(self) -> dict[str, tuple[float, float, float]]:
        """Each parameter's median or estimate, and its interval. Rates are those at the reference."""
        table = at_reference(self.fit).summary[[self.fit.centre, *self.fit.limits]]
        return {str(name): tuple(row) for name, row in zip(table.index, table.to_numpy(), strict=True)}

    @cached_property
    def reference(self) -> str | None:
        """The covariates at which hazards are shown."""
        x = reference(self.fit)
        return None if x is None else row_label(self.fit.labels, x)

    @property
    def plain_noun(self) -> str:
        """What the model is of, such as "hazard of relapse"."""
        noun = "excess " * (self.fit.claim(Excess) is not None) + ("hazard" if self.fit.lifetimes else "event rate")
        return f"{noun} of {self.cause}" if "with rivals" in self.fit.cache or has_rivals(self.fit) else noun

    @property
    def noun(self) -> str:
        """The same with whose it is, as the family's claims need it."""
        among = " among the uncured" * (self.fit.claim(Cured) is not None)
        return self.plain_noun + among + f" in a typical {self.cluster}" * (self.fit.claim(Clusters) is not None)

    @property
    def cause(self) -> str:
        """The outcome that the fit is of."""
        name = self.fit.labels.own_cause or OWN
        return f"cause {name}" if name.isdigit() else name

    @property
    def cluster(self) -> str:
        """The word for one cluster: the name of its column, if that reads as a noun."""
        column = self.fit.labels.column_of("cluster")
        return "unit" if column.lower() == "id" else column if column.isalpha() else "cluster"

    def date(self, t: float) -> str | None:
        """The calendar time of ``t``, for data read from an event log of dates."""
        origin = self.fit.labels.origin
        unit = self.fit.labels.unit
        if origin is None or unit not in SECONDS:
            return None
        return date_after(self.fit.rows, unit, datetime.fromisoformat(origin), t, "seconds")

    @property
    def _has_exposure(self) -> bool:
        exposure = getattr(self.fit.data, "exposure", None)
        return exposure is not None and bool(np.any(exposure[exposure > 0] != 1))

    @property
    def per_unit(self) -> str:
        """The words that follow a rate, as " per day"."""
        each = " and unit of exposure" if self._has_exposure else ""
        if self.fit.labels.fleet:
            each = " for each unit"
        return f" {per(self.fit.labels.unit)}{each}"

    @property
    def of_each_unit(self) -> bool:
        """Whether the rate is that of one unit among several."""
        return self.fit.lifetimes or bool(self.fit.labels.fleet) or self._has_exposure

    def label(self, t: float) -> str | None:
        """The date of ``t``; or on an axis that starts far from 0, such as one of years, the plain number."""
        first = first_time(self.fit.compact)
        span = follow_up(self.fit.compact) - first
        date = self.date(t)
        if date or not first > span or not np.isfinite(t):
            return date
        return f"{t:.{max(0, 2 - int(np.floor(np.log10(span))))}f}"

    def when(self, t: Any) -> str:
        """A time with its unit, or as a date."""
        return self.label(float(t)) or f"{number(t)} {self.fit.labels.unit or ''}".strip()

    def time(self, name: str, level_named: bool = True) -> str:
        """A parameter that is a time, with its interval."""
        return self.dated(*self.points[name], level_named)

    def dated(self, centre: Any, low: Any, high: Any, level_named: bool = True) -> str:
        """A time with an interval."""
        if low == high == centre:
            return self.when(centre)
        level = f"{self.interval} " if level_named else ""
        return f"{self.when(centre)} ({level}{self.label(low) or number(low)} to {self.when(high)})"

    def value(self, name: str, unit: str = "") -> str:
        """A parameter with its interval."""
        return self.spread(*self.points[name], unit)

    def rate(self, name: str) -> str:
        """A parameter that is a rate, with its unit and its interval."""
        return self.value(name, self.per_unit)

    @staticmethod
    def spread(centre: Any, low: Any, high: Any, unit: str = "") -> str:
        return f"{number(centre)}{unit} ({number(low)} to {number(high)})"
