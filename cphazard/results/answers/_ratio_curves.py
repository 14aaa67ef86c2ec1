"""Hazard ratios that change over time, as draws with axes (draw, time)."""

import numpy as np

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
    segment = np.sum(fit.flat["tau"][:, None] < t[:, None], axis=2)
    return step, np.exp(step * np.take_along_axis(fit.flat["coef"][..., index], segment, 1))
