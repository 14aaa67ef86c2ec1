"""Times of many groups, as a reader wants them: as dates where the data have those."""

from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from ..data._units import SECONDS
from .plots._style import literal


class TimeAxis(NamedTuple):
    unit: str | None
    origin: str | None  # the date of time 0
    span: float  # of the data

    @property
    def is_dated(self) -> bool:
        return self.origin is not None and self.unit in SECONDS

    def moments(self, t: Any) -> np.ndarray:
        """The times as dates. NaN becomes NaT."""
        seconds = np.round(np.asarray(t, float) * SECONDS[str(self.unit)])
        return np.datetime64(self.origin, "s") + seconds.astype("timedelta64[s]")

    def drawn(self, t: Any) -> Any:
        """The times as a plot takes them."""
        return self.moments(t) if self.is_dated else t

    def label(self, t: float) -> str:
        if not np.isfinite(t):
            return ""
        if not self.is_dated:
            digits = max(0, 3 - int(np.floor(np.log10(self.span))))
            return f"{round(t, digits):.12g}"
        seconds = SECONDS[str(self.unit)]
        moment = datetime.fromisoformat(str(self.origin)) + timedelta(seconds=round(t * seconds))
        is_short = self.span * seconds < 60 * SECONDS["days"] and moment.time() != datetime.min.time()
        return moment.isoformat(" ", "minutes") if is_short else moment.date().isoformat()

    def when(self, t: float) -> str:
        """The label as a sentence needs it."""
        if self.is_dated:
            return self.label(t)
        return f"{self.label(t)} {self.unit}" if self.unit else f"time {self.label(t)}"

    def interval(self, low: float, high: float) -> str:
        """The brackets that follow a time; nothing if it is sure."""
        return "" if low == high else f" ({self.label(low)} to {self.label(high)})"

    def mark(self, ax: Any) -> None:
        """Put the ticks and the name on a plot's horizontal axis."""
        if not self.is_dated:
            ax.set_xlabel(f"Time ({literal(self.unit)})" if self.unit else "Time")
            return
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
