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
CHANGING_SD = 1.0  # of a changing log hazard ratio, for one standard deviation of its covariate


@record
class Spec:
    tau: TauPrior
    knots: Any  # their times, or None
    coef_prior: NormalPrior | None
    level_prior: NormalPrior | None
    varying: bool | tuple[str, ...] = static()
    effect: str = static()
    pieces: int = static()

    @property
    def free(self) -> np.ndarray:
        """The segments in which the changing effects are not held at 0."""
        return np.arange(self.effect == "delayed", self.tau.count + (self.effect != "waning"))

    def varies(self, names: tuple[str, ...]) -> np.ndarray:
        if not names:
            raise InputError("The effect model needs the column whose effect changes. Give it among the `covariates`.")
        return marked(self.varying, names)
