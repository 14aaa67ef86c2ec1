"""The rate of one group, period by period, with a change drawn on it."""

from typing import Any

import numpy as np

from ...data._groups import Series
from ...data._units import per
from .._time_axis import TimeAxis
from ._style import COLOURS, DATA, literal


def draw_rates(ax: Any, series: Series, axis: TimeAxis, name: str | None = None) -> None:
    """``name`` is that of the vertical axis, where the exposure is not a time at risk."""
    middle = axis.drawn((series.start + series.stop) / 2)
    ax.plot(middle, series.events / series.exposure, ".-", color=DATA, linewidth=0.5, markersize=4)
    ax.set_ylabel(name or f"Events {literal(per(axis.unit))} at risk")
    ax.set_ylim(bottom=0)
    axis.mark(ax)


def draw_change(ax: Any, series: Series, axis: TimeAxis, tau: float, low: float, high: float) -> None:
    """The interval of a change, and the observed rate on each side of it."""
    ax.axvspan(*axis.drawn(np.array([low, high])), color=COLOURS[1], alpha=0.15, linewidth=0)
    is_before = (series.start + series.stop) / 2 < tau
    for side, colour in ((series.where(is_before), COLOURS[0]), (series.where(~is_before), COLOURS[1])):
        if side.start.size:
            ends = axis.drawn(np.array([side.start[0], side.stop[-1]]))
            ax.plot(ends, [side.events.sum() / side.exposure.sum()] * 2, color=colour, linewidth=2)
