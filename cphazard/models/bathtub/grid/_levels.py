"""A grid of levels of the hazard, and the gamma process as a Markov chain on it.

Going outwards from the turning point the hazard only rises, by jumps x at the rate c exp(-b x) / x. The integral over
the jump becomes a sum over the higher levels: the trapezoid rule, with Gregory's correction at the end x = 0.

The levels are evenly spaced on an axis u, whose unit is about the least standard deviation that the data can leave a
level there. For a stretch of d events that is the level over sqrt(d).
"""

import math
from functools import cached_property

import numpy as np

from ....data._risk import RiskTable

_TOP = 40.0  # times 1 / b. The prior's whole mass is gamma with a shape of at most 8
_BOTTOM = 1e-6  # over the exposure
_AXIS_STEP = 0.02  # in the log of the level
_BLUR = 0.4  # in the same: the axis must be smooth for the trapezoid rule
_PRIOR_EVENTS = 50  # are counted at every level, so that where the data say nothing the prior is still resolved
_END_CORRECTION = {1: 23 / 12, 2: 7 / 12}  # factors on the jumps of one and two levels: x and x^2 integrate exactly
_TAYLOR_TERMS = 8
_MOST_JUMPS = 1.0  # expected in a duration for which those terms suffice


def _events_by_level(table: RiskTable, log_level: np.ndarray) -> np.ndarray:
    """How many events a stretch at each level can hold. The hazard is highest at the ends, so those are counted."""
    events = table.events[-1]
    exposure = table.exposure[-1]
    at_ends = np.zeros(log_level.size)
    for seen, spent in ((table.events, table.exposure), (events - table.events, exposure - table.exposure)):
        log_highest = np.log((seen + 2 * np.sqrt(seen)) / np.maximum(spent, 1e-300) + 1e-300) + _BLUR
        most = np.zeros(log_level.size + 1)
        np.maximum.at(most, np.searchsorted(log_level, log_highest), seen)
        at_ends += np.maximum.accumulate(most[:0:-1])[::-1]
    reach = round(3 * _BLUR / _AXIS_STEP)
    kernel = np.exp(-((np.arange(-reach, reach + 1) * _AXIS_STEP / _BLUR) ** 2) / 2)
    log_events = np.pad(np.log(np.minimum(at_ends, events) + _PRIOR_EVENTS), reach, "edge")
    blurred = np.exp(np.convolve(log_events, kernel / kernel.sum(), "valid"))
    return 1 / (1 / blurred + 1 / (np.exp(log_level) * exposure))


class Levels:
    """Levels that are ``spacing`` apart in u, for the gamma process (c, b) and the data of this table."""

    def __init__(self, table: RiskTable, c: float, b: float, spacing: float) -> None:
        self._c = c
        self._b = b
        self._transitions: dict[float, np.ndarray] = {}
        self._log_axis = np.arange(math.log(_BOTTOM / table.exposure[-1]), math.log(_TOP / b), _AXIS_STEP)
        density = np.sqrt(_events_by_level(table, self._log_axis)) / spacing  # levels for each unit of their log
        below = 2 * density[0]  # down there the density goes with the root of the level
        self._numbers = below + _AXIS_STEP * (np.cumsum(density) - (density + density[0]) / 2) - 0.5
        self.level = self.at(np.arange(int(self._numbers[-1])))
        self.width = self.level / np.interp(np.log(self.level), self._log_axis, density)

    def at(self, number: np.ndarray) -> np.ndarray:
        """The level with this number, which need not be whole."""
        return np.exp(np.interp(number, self._numbers, self._log_axis))

    def transition(self, duration: float) -> np.ndarray:
        """The probabilities of the levels after so much time, with axes (from, to)."""
        if duration not in self._transitions:
            self._transitions[duration] = self._exponential(duration)
        return self._transitions[duration]

    def _exponential(self, duration: float) -> np.ndarray:
        """The matrix exponential, by Taylor's series and squaring. All durations share the generator's powers."""
        if -duration * self._generator_powers[1].min() > _MOST_JUMPS:
            half = self._exponential(duration / 2)
            return half @ half
        coefficients = [duration**power / math.factorial(power) for power in range(_TAYLOR_TERMS + 1)]
        return np.maximum(np.tensordot(coefficients, self._generator_powers, 1), 0.0)

    @cached_property
    def _generator_powers(self) -> np.ndarray:
        jump = self.level[None] - self.level[:, None]
        size = np.where(jump > 0, jump, np.inf)
        generator = self._c * np.exp(-self._b * size) / size * self.width[None]
        for distance, factor in _END_CORRECTION.items():
            start = np.arange(self.level.size - distance)
            generator[start, start + distance] *= factor
        generator -= np.diag(generator.sum(axis=1))
        powers = [np.eye(self.level.size), generator]
        while len(powers) <= _TAYLOR_TERMS:
            powers.append(powers[-1] @ generator)
        return np.stack(powers)
