"""All that a scan found, beside its table."""

from typing import NamedTuple

from ..data._groups import Series
from ..report._time_axis import TimeAxis
from ._decisions import CommonDate


class Facts(NamedTuple):
    fdr: float
    sign: int  # 1 if only rises were looked for, -1 for falls, and 0 for both
    are_lifetimes: bool
    column: str  # that of the labels
    axis: TimeAxis
    series: Series
    scanned: tuple[str, ...]  # the label of each group of the series
    share_changed: float
    common_date: CommonDate | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def noun(self) -> str:
        return "hazard" if self.are_lifetimes else "rate"
