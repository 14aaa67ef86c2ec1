"""Numbers as a reader wants them, for the models' plain-language findings."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ..data._lifetimes import Lifetimes
from ..data._units import SECONDS


def number(value: Any, digits: int = 3) -> str:
    value = float(value)
    if np.isnan(value):
        return "n/a"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value:.{digits}g}"


def percent(share: Any) -> str:
    share = float(share)
    return "over 99.9%" if share > 0.999 else "under 0.1%" if share < 0.001 else f"{100 * share:.3g}%"


def as_date(rows: Lifetimes, t: float) -> str | None:
    """The calendar time of ``t``, for data read from an event log of dates."""
    origin, unit = rows._labels.origin, rows.unit
    if origin is None or unit not in SECONDS or not abs(t * SECONDS[unit]) < 1e11:
        return None
    moment = datetime.fromisoformat(origin) + timedelta(seconds=t * SECONDS[unit])
    long = np.max(rows.time) * SECONDS[unit] > 60 * SECONDS["days"]
    return moment.date().isoformat() if long else moment.isoformat(" ", "seconds")


@dataclass(frozen=True)
class Words:
    """One fit, as the text needs it. ``points`` maps a parameter to (centre, low, high)."""

    rows: Lifetimes
    method: str
    points: dict[str, tuple[float, float, float]]
    columns: dict[str, np.ndarray]
    stats: dict[str, Any]
    extras: dict[str, Any]

    @property
    def per_unit(self) -> str:
        return f" per {self.rows.unit.removesuffix('s')}" if self.rows.unit else " per unit of time"

    def when(self, t: Any) -> str:
        return as_date(self.rows, float(t)) or f"{number(t)} {self.rows.unit or ''}".strip()

    def time(self, name: str) -> str:
        centre, low, high = self.points[name]
        if low == high == centre:
            return self.when(centre)
        return f"{self.when(centre)} (95% interval {as_date(self.rows, low) or number(low)} to {self.when(high)})"

    def value(self, name: str, unit: str = "") -> str:
        return self.spread(*self.points[name], unit)

    def rate(self, name: str) -> str:
        return self.value(name, self.per_unit)

    @staticmethod
    def spread(centre: Any, low: Any, high: Any, unit: str = "") -> str:
        return f"{number(centre)}{unit} ({number(low)} to {number(high)})"

    def hazard_ratios(self) -> list[str]:
        return [
            f"One unit more of {name[5:-1]} multiplies the hazard by {self.spread(*np.exp(point))}."
            for name, point in self.points.items()
            if name.startswith("coef[")
        ]
