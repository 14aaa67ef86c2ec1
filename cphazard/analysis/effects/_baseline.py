"""Proposals for the prior of a changing effect's baseline, given the events and the exposure of each piece.

With the pieces integrated out, their events are negative binomial about a line that may take one step. Given the
concentration and the place of the step, that is a regression with a concave likelihood, so Newton's method gives a
close proposal for the line. The concentration and the place are proposed from a table of Laplace's approximations.

Axes: ``draw`` is one proposal, ``piece`` a piece of the baseline, and ``line`` holds the level, the trend and the step.
"""

from typing import NamedTuple

import numpy as np

from ...inference.laplace._weights import student
from ...models._priors import NormalPrior
from ...models.effect._spec import CONCENTRATION, STEP, TREND

_CELL = 0.5  # of the table, in the log concentration
_CELLS = np.arange(-4.0, 9.0, _CELL)  # their lower ends; the prior has under 0.002% outside them
_POWER = 0.7  # flattens the table, since each draw has exposures of its own
_EVEN_SHARE = 0.03
_MOST_STEPS = 30
_LONGEST_STEP = 1.5
_SETTLED = 0.05  # the rise in log density that a last step may promise


class Proposed(NamedTuple):
    hyper: np.ndarray  # (draw, hyper), as the model's theta has them
    log_weight: np.ndarray  # (draw,): likelihood times prior, over the density of the proposal
    shape: np.ndarray  # (draw, piece), of the pieces' gamma posteriors
    rate: np.ndarray


class Baselines:
    """The proposal for these ``events``, tuned on a few ``typical`` exposures with axes (draw, piece)."""

    def __init__(
        self,
        events: np.ndarray,
        log_age: np.ndarray,
        level: NormalPrior,
        log_prior_of_step: np.ndarray,
        typical: np.ndarray,
    ) -> None:
        self._events = events
        self._log_age = log_age
        self._log_prior_of_step = log_prior_of_step
        self._prior_mean = np.array([prior.mean for prior in (level, TREND, STEP)], float)
        self._prior_sd = np.array([prior.sd for prior in (level, TREND, STEP)], float)
        self._table = (1 - _EVEN_SHARE) * np.mean(list(map(self._tabulated, typical)), axis=0)
        self._table += _EVEN_SHARE / self._table.size

    def propose(self, rng: np.random.Generator, exposure: np.ndarray) -> Proposed:
        count = len(exposure)
        entry = rng.choice(self._table.size, count, p=self._table)
        cell, place = np.divmod(entry, self._events.size)
        log_concentration = _CELLS[cell] + _CELL * rng.random(count)
        mode, precision = self._modes(log_concentration, place, exposure)
        root = np.linalg.cholesky(np.linalg.inv(precision))
        standard, log_standard = student(rng, count, mode.shape[1])
        line = mode + np.einsum("dab,db->da", root, standard)

        log_proposal = np.log(self._table[entry] / _CELL) + log_standard - np.linalg.slogdet(root)[1]
        concentration = np.exp(log_concentration)[:, None]
        return Proposed(
            hyper=np.insert(line, 2, log_concentration, axis=1),
            log_weight=self._log_joint(log_concentration, place, line, exposure) - log_proposal,
            shape=concentration + self._events,
            rate=concentration * np.exp(-self._log_means(place, line)) + exposure,
        )

    def _tabulated(self, exposure: np.ndarray) -> np.ndarray:
        """The probability of each cell and place, flattened."""
        cell, place = np.divmod(np.arange(_CELLS.size * exposure.size), exposure.size)
        log_concentration = _CELLS[cell] + _CELL / 2
        exposures = np.tile(exposure, (cell.size, 1))
        mode, precision = self._modes(log_concentration, place, exposures)
        log_mass = self._log_joint(log_concentration, place, mode, exposures) - np.linalg.slogdet(precision)[1] / 2
        log_prior = self._log_prior_of_step[place]
        mass = np.exp(_POWER * (log_mass - log_prior - np.max(log_mass - log_prior)) + log_prior)
        return mass / mass.sum()

    def _is_after(self, place: np.ndarray) -> np.ndarray:
        return np.arange(self._events.size) > place[:, None]

    def _log_means(self, place: np.ndarray, line: np.ndarray) -> np.ndarray:
        level, trend, step = line.T[:, :, None]
        return level + trend * self._log_age + step * self._is_after(place)

    def _log_joint(
        self, log_concentration: np.ndarray, place: np.ndarray, line: np.ndarray, exposure: np.ndarray
    ) -> np.ndarray:
        from scipy.special import gammaln

        concentration = np.exp(log_concentration)[:, None]
        log_rate = log_concentration[:, None] - self._log_means(place, line)
        shape = concentration + self._events
        by_piece = gammaln(shape) - shape * np.log(np.exp(log_rate) + exposure)
        by_piece -= gammaln(concentration) - concentration * log_rate
        log_prior = _log_normal(line, self._prior_mean, self._prior_sd).sum(axis=1)
        log_prior += _log_normal(log_concentration, float(CONCENTRATION.mean), float(CONCENTRATION.sd))
        return by_piece.sum(axis=1) + log_prior + self._log_prior_of_step[place]

    def _modes(
        self, log_concentration: np.ndarray, place: np.ndarray, exposure: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest line of each draw, and the precision there."""
        concentration = np.exp(log_concentration)[:, None]
        is_after = self._is_after(place)
        design = np.stack(np.broadcast_arrays(1.0, self._log_age, is_after), axis=1)  # (draw, line, piece)
        prior_precision = np.diag(self._prior_sd**-2)

        def newton(line: np.ndarray, score: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, ...]:
            gradient = (design @ score[:, :, None])[:, :, 0] - (line - self._prior_mean) @ prior_precision
            precision = (design * information[:, None]) @ design.transpose(0, 2, 1) + prior_precision
            return np.linalg.solve(precision, gradient[:, :, None])[:, :, 0], gradient, precision

        # The climb starts from least squares on the log of each piece's own rate.
        is_seen = exposure > 0
        information = is_seen / (1 / (self._events + 0.5) + 1 / concentration)
        log_rates = np.log((self._events + 0.5) / np.where(is_seen, exposure, 1.0))
        line = np.zeros((len(exposure), 3))
        line = newton(line, information * log_rates, information)[0]
        for _ in range(_MOST_STEPS):
            expected = exposure * np.exp(self._log_means(place, line))
            share = expected / (concentration + expected)
            fitted = (concentration + self._events) * share
            step, gradient, precision = newton(line, self._events - fitted, fitted * (1 - share))
            line += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
            if np.quantile(np.sum(step * gradient, axis=1), 0.95) / 2 < _SETTLED:
                break
        return line, precision


def _log_normal(value: np.ndarray, mean: np.ndarray | float, sd: np.ndarray | float) -> np.ndarray:
    return -(((value - mean) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
