"""The settings and priors of a changing effect."""

from typing import Any

import numpy as np

from ...data._errors import InputError
from ...data._pytree import record, static
from .._priors import NormalPrior
from .._regression import marked
from ..changepoint._tau import TauPrior

LEVEL_SD = 1.5  # of the log baseline about the overall rate
TREND = NormalPrior(0.0, 1.0)  # of the slope of the log baseline on log time: a Weibull's shape less 1
CONCENTRATION = NormalPrior(2.5, 1.5)  # of the log of the gamma shape that holds each piece to that line
STEP = NormalPrior(0.0, 1.5)  # of the one step that this line may take
PRIOR_OF_STEP = 0.5
CHANGING_SD = 1.0  # of a changing log hazard ratio, for one standard deviation of its covariate
SMOOTH_TERMS = 3  # the Bernstein polynomials of a smooth effect
EFFECTS = ("free", "delayed", "waning", "smooth", "none")


@record
class Spec:
    tau: TauPrior
    knots: Any  # their times, or None
    coef_prior: NormalPrior | None
    level_prior: NormalPrior | None
    varying: bool | tuple[str, ...] = static()
    effect: str = static()
    pieces: int = static()
    effect_sd: float = static(default=CHANGING_SD)
    has_step: bool = static(default=True)

    @property
    def is_smooth(self) -> bool:
        return self.effect == "smooth"

    @property
    def terms(self) -> int:
        """The rows of ``coef``: one for each segment, or for each polynomial of a smooth effect."""
        return SMOOTH_TERMS if self.is_smooth else self.tau.count + 1

    @property
    def free(self) -> np.ndarray:
        """The terms in which the changing effects are not held at 0."""
        return np.arange(self.effect == "delayed", self.terms - (self.effect in ("waning", "none")))

    @property
    def log_prior_of_step(self) -> np.ndarray:
        """That the baseline's line takes its step after each piece. After the last it takes none."""
        chance = PRIOR_OF_STEP * self.has_step
        with np.errstate(divide="ignore"):
            return np.log(np.append(np.full(self.pieces - 1, chance / (self.pieces - 1)), 1 - chance))

    def varies(self, names: tuple[str, ...]) -> np.ndarray:
        if not names:
            raise InputError("The effect model needs the column whose effect changes. Give it among the `covariates`.")
        return marked(self.varying, names)
