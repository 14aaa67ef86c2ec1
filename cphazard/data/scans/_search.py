"""The likeliest schedule of scans behind heaps of events, by dynamic programming. See docs/trials.md.

Time is cut into cells. Under a schedule most events lie in a narrow window about each scan; with none they lie evenly
between one scan and the next. A path of scans scores the log of that likelihood ratio, and pays for each new spacing.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np

_CELLS = (600, 400, 270, 180, 120, 80, 54, 36)  # the resolutions that are tried
_REACH = 2  # of a window, in cells on each side of its scan
_WINDOW = 2 * _REACH + 1
_LEAST_SPACING = 2 * _WINDOW
_SHARE_AT_SCANS = 0.75
_SLIPS = np.array([0, -1, 1])  # in cells, since a spacing is no whole number of them
_PRICE_OF_A_SLIP = 1.0
_PRICE_OF_A_SPACING = 2.0  # beside the log of the number of spacings
_SPAN = 0.98  # the quantile of the events up to which scans are sought
_LEAST_CLUMPING = 2.5  # in standard deviations


class Path(NamedTuple):
    score: float
    scans: np.ndarray
    runs: list[int]  # the number of scans in each run of one spacing
    reach: float


def likeliest_path(time: np.ndarray, events: np.ndarray) -> Path | None:
    """For so many events at these distinct, ascending times; None if they are not clumped at any resolution."""
    reached = np.append(0.0, np.cumsum(events))
    span = time[np.searchsorted(reached[1:], _SPAN * reached[-1])]
    finest = np.diff(time).min() / 2  # times on a grid are not heaps
    paths = []
    for cells in _CELLS:
        width = span / cells
        counts = np.diff(reached[np.searchsorted(time, width * (np.arange(cells + 2 * _WINDOW) - 0.5))])
        if width >= finest and _clumping(counts) > _LEAST_CLUMPING:
            paths.append(_path(counts, width))
    return max(paths, key=lambda path: path.score, default=None)


def _clumping(counts: np.ndarray) -> float:
    """By how many standard deviations the counts in a window differ too much from those on its two sides."""
    inside = np.convolve(counts, np.ones(_WINDOW), "valid")
    middle = inside[_WINDOW:-_WINDOW]
    total = inside[: -2 * _WINDOW] + middle + inside[2 * _WINDOW :]
    is_telling = total > 1
    squares = (middle - total / 3)[is_telling] ** 2 / (total[is_telling] * 2 / 9)
    return float((squares.sum() - squares.size) / np.sqrt(2 * _WINDOW * max(squares.size, 1)))


def _path(counts: np.ndarray, width: float) -> Path:
    """The best path. Its state is the cell of the last scan, and the spacing in cells."""
    through = np.cumsum(counts)
    cells = counts.size - _REACH
    spacings = np.arange(_LEAST_SPACING, max(cells // 2, _LEAST_SPACING) + 1)
    price = np.log(spacings.size) + _PRICE_OF_A_SPACING
    steps = spacings + _SLIPS[:, None]
    gain_inside = np.log(1 - _SHARE_AT_SCANS + _SHARE_AT_SCANS * steps / _WINDOW)
    gain_outside = np.log(1 - _SHARE_AT_SCANS)
    slip_price = _PRICE_OF_A_SLIP * (_SLIPS != 0)[:, None]
    each = np.arange(spacings.size)

    score = np.full((cells, spacings.size), -np.inf)
    best = np.append(0.0, np.full(cells - 1, -np.inf))  # over the spacings; a path begins at time 0
    slip = np.zeros(score.shape, int)
    for cell in range(steps.min(), cells):
        earlier = np.maximum(cell - steps, 0)
        inside = through[cell + _REACH] - through[cell - _REACH - 1]
        outside = through[cell - _REACH - 1] - through[earlier + _REACH]
        before = np.where(steps <= cell, np.maximum(score[earlier, each], best[earlier] - price), -np.inf)
        options = before + inside * gain_inside + outside * gain_outside - slip_price
        slip[cell] = options.argmax(axis=0)
        score[cell] = options[slip[cell], each]
        best[cell] = score[cell].max()

    cell = int(best.argmax())
    spacing = score[cell].argmax()
    scans = []
    while cell > 0:
        scans.append((cell, spacing))
        cell -= steps[slip[cell, spacing], spacing]
        spacing = spacing if score[cell, spacing] >= best[cell] - price else score[cell].argmax()
    runs = [len(list(run)) for _, run in groupby(reversed(scans), lambda scan: scan[1])]
    return Path(float(best.max()), width * np.array([cell for cell, _ in reversed(scans)]), runs, width * _WINDOW / 2)
