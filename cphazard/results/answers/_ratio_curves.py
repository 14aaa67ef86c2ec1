"""Hazard ratios that change over time, as draws with axes (draw, time)."""

import numpy as np

from ...models.effect._likelihood import smooth_basis
from .._posterior import Posterior
from ._contrast import Options, answer_draws
from ._ratios import round_step


def changing_columns(fit: Posterior) -> list[str]:
    """The covariates whose effect differs by segment."""
    return [name for name in fit.labels.covariates if f"coef[{name},1]" in fit.columns]


def arm_ratio_draws(fit: Posterior, t: np.ndarray) -> np.ndarray:
    """The second arm's hazard over the first's."""
    return answer_draws(fit, "hazard", t, 1.0, Options()) / answer_draws(fit, "hazard", t, 0.0, Options())


def effect_ratio_draws(fit: Posterior, column: str, t: np.ndarray) -> tuple[float, np.ndarray]:
    """A sensible step of one such covariate, and the hazard ratio for that step."""
    index = fit.labels.covariates.index(column)
    step = round_step(fit.compact.covariates[fit.compact.weight > 0, index])
    return step, np.exp(step * over_time(fit, fit.flat["coef"][..., index], t))


def over_time(fit: Posterior, by_term: np.ndarray, t: np.ndarray) -> np.ndarray:
    """From an effect's value in each segment, or in each term of a smooth one, its value at each time."""
    tau = fit.flat["tau"]
    if by_term.shape[1] == tau.shape[1] + 1:
        return np.take_along_axis(by_term, np.sum(tau[:, None] < t[:, None], axis=2), axis=1)
    knots = fit.flat["knots"].reshape(-1, fit.flat["knots"].shape[-1])[0]
    return by_term @ smooth_basis(knots.size + 1)[np.searchsorted(knots, t)].T
