"""The posterior of one or two steps along one clock, by the partial likelihood.

Given the events at each age, each fell in a segment of the clock with a probability in proportion to that segment's
exposure at that age, times its level. So the hazard may depend on age in any way. Every placing of the steps is
visited, and the log levels are integrated by Laplace's method.

Axes: ``age`` and ``bin`` are those of the Lexis table, and ``placing`` is one way to put the steps.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...data.field._clocks import Steps

STEP_SD = 1.0  # of the prior of each log ratio
_MOST_NEWTON_STEPS = 40
# Of the log levels of the second and the third segment, whose steps are independent.
_PRECISION = np.array([[2.0, -1.0], [-1.0, 1.0]]) / STEP_SD**2


class Pattern(IntEnum):
    NONE = 0
    ONE_STEP = 1
    PERIOD = 2  # two steps, of which the second goes back to the first level
    TWO_STEPS = 3


PATTERN_PRIOR = {Pattern.ONE_STEP: 0.5, Pattern.PERIOD: 0.35, Pattern.TWO_STEPS: 0.15}


class Drawn(NamedTuple):
    """Draws of the factor on one clock. A cut that is not there is inf."""

    cuts: np.ndarray  # (draw, 2)
    levels: np.ndarray  # (draw, 3)

    @classmethod
    def level(cls, count: int) -> "Drawn":
        """No change in any draw."""
        return cls(np.full((count, 2), np.inf), np.ones((count, 3)))

    def at(self, values: np.ndarray) -> np.ndarray:
        """With axes (draw, value)."""
        segment = np.sum(values[None, :, None] >= self.cuts[:, None], axis=2, where=np.isfinite(self.cuts[:, None]))
        return np.take_along_axis(self.levels, segment, axis=1)

    @property
    def pattern(self) -> np.ndarray:
        changes = np.isfinite(self.cuts).sum(axis=1)
        two = np.where(self.levels[:, 0] == self.levels[:, 2], Pattern.PERIOD, Pattern.TWO_STEPS)
        return np.where(changes == 2, two, changes)


class StepPosterior(NamedTuple):
    """Given that the clock has a change."""

    log_bayes_factor: float  # against none
    probability: np.ndarray  # (placing,)
    pattern: np.ndarray
    cuts: np.ndarray  # (placing, 2)
    mode: np.ndarray  # (placing, 2): the log levels of the second and the third segment
    curvature: np.ndarray  # (placing, 2, 2)

    def _drawn(self, placing: np.ndarray, log_levels: np.ndarray) -> Drawn:
        pattern = self.pattern[placing]
        third = np.select(
            [pattern == Pattern.ONE_STEP, pattern == Pattern.PERIOD], [log_levels[:, 0], 0], log_levels[:, 1]
        )
        return Drawn(self.cuts[placing], np.exp(np.column_stack([0 * third, log_levels[:, 0], third])))

    def likeliest(self) -> Steps:
        """The likeliest placing of the likeliest pattern, at its mode."""
        pattern = np.bincount(self.pattern, self.probability).argmax()
        placing = np.argmax(self.probability * (self.pattern == pattern), keepdims=True)
        cuts, levels = (values[0] for values in self._drawn(placing, self.mode[placing]))
        changes = np.isfinite(cuts).sum()
        return Steps(cuts[:changes].tolist(), levels[: changes + 1].tolist())

    def draw(self, rng: np.random.Generator, count: int) -> Drawn:
        placing = rng.choice(self.probability.size, count, p=self.probability)
        root = np.linalg.cholesky(np.linalg.inv(self.curvature[placing]))
        noise = np.einsum("dij,dj->di", root, rng.standard_normal((count, 2)))
        return self._drawn(placing, self.mode[placing] + noise)


def step_posterior(
    exposure: np.ndarray, events_by_age: np.ndarray, events: np.ndarray, cuts: np.ndarray, cut_prior: np.ndarray
) -> StepPosterior:
    """The posterior from the ``exposure`` with axes (age, bin), and the events at each age and in each bin."""
    has_events = (events_by_age > 0) & (exposure.sum(axis=1) > 0)
    exposure = exposure[has_events]
    # What lies from each cut on. The last entry stands for a cut that is not there.
    share_from = np.maximum(1 - exposure.cumsum(axis=1) / exposure.sum(axis=1, keepdims=True), 0.0).T
    events_from = events.sum() - events.cumsum()
    pattern, first, second, prior = _placings(cut_prior)
    has_third = pattern == Pattern.TWO_STEPS
    shares = np.stack(
        [np.maximum(share_from[first] - share_from[second], 0.0), share_from[second] * has_third[:, None]]
    )
    seen = np.column_stack([events_from[first] - events_from[second], events_from[second] * has_third])

    mode, curvature, peak = _modes(shares, seen, events_by_age[has_events])
    log_weight = np.log(prior) + peak + np.log(np.linalg.det(_PRECISION) / np.linalg.det(curvature)) / 2
    log_bayes_factor = np.logaddexp.reduce(log_weight)
    probability = np.exp(log_weight - log_bayes_factor)
    places = np.append(cuts, np.inf)[np.column_stack([first, second])]
    return StepPosterior(float(log_bayes_factor), probability / probability.sum(), pattern, places, mode, curvature)


def _placings(cut_prior: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pattern, the first cut, the second cut and the prior probability of each placing."""
    cuts = cut_prior.size
    first, second = np.triu_indices(cuts, 1)
    of_pair = cut_prior[first] * cut_prior[second]
    each = {Pattern.ONE_STEP: (np.arange(cuts), np.full(cuts, cuts), cut_prior)}
    each |= dict.fromkeys((Pattern.PERIOD, Pattern.TWO_STEPS) if first.size else (), (first, second, of_pair))
    pattern = np.concatenate([np.full(prior.size, kind) for kind, (_, _, prior) in each.items()])
    prior = np.concatenate([PATTERN_PRIOR[kind] * prior / prior.sum() for kind, (_, _, prior) in each.items()])
    firsts, seconds, _ = zip(*each.values(), strict=True)
    return pattern, np.concatenate(firsts), np.concatenate(seconds), prior / prior.sum()


def _modes(shares: np.ndarray, seen: np.ndarray, events_by_age: np.ndarray) -> tuple[np.ndarray, ...]:
    """By Newton's method, for each placing: the mode, the curvature there, and the height of the log posterior.

    ``shares`` has axes (segment, placing, age), and ``seen`` (placing, segment); neither holds the first segment.
    """
    rest = np.maximum(1 - shares.sum(axis=0), 0.0)
    mode = np.log((seen + 1) / ((shares @ events_by_age).T + 1))
    mode -= np.log((events_by_age.sum() - seen.sum(axis=1) + 1).clip(1) / (rest @ events_by_age + 1))[:, None]
    curvature = np.zeros((len(seen), 2, 2))
    peak = np.zeros(len(seen))
    moving = np.arange(len(seen))
    for _ in range(_MOST_NEWTON_STEPS):
        log_level = mode[moving]
        raised = shares[:, moving] * np.exp(log_level.T)[..., None]
        total = rest[moving] + raised[0] + raised[1]
        chance = raised / total
        expected = (chance @ events_by_age).T
        products = [[(first * second) @ events_by_age for second in chance] for first in chance]
        curvature[moving] = expected[:, None] * np.eye(2) - np.transpose(products, (2, 0, 1)) + _PRECISION
        pull = log_level @ _PRECISION
        gradient = seen[moving] - expected - pull
        step = np.linalg.solve(curvature[moving], gradient[..., None])[..., 0]
        gain = np.sum(gradient * step, axis=1) / 2
        is_settled = gain < 0.01
        value = np.sum((seen[moving] - pull / 2) * log_level, axis=1) - np.log(total) @ events_by_age
        peak[moving] = value + gain * is_settled
        mode[moving] += step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1.0)
        moving = moving[~is_settled]
        if not moving.size:
            break
    return mode, curvature, peak
