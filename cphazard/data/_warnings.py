"""Warnings. Each has a public code, so that neither a user's program nor ours needs to read a sentence."""

import warnings
from enum import StrEnum, auto
from typing import NamedTuple


class Code(StrEnum):
    """The values of ``FitWarning.code``. docs/warnings.md explains each."""

    # The data.
    COARSE_DATES = auto()
    COMPETING_RISKS = auto()
    DISPERSION = auto()
    DROPPED_ROWS = auto()
    EXACT_TIES = auto()
    NO_EVENTS = auto()
    NOBODY_AT_RISK = auto()
    POPULATION = auto()
    REFUSED_GROUPS = auto()
    REPORTING_LAG = auto()
    RIGHT_TRUNCATION = auto()
    SAMPLING_WEIGHTS = auto()
    SCAN_SCHEDULE = auto()
    SEPARATION = auto()
    TIME_CODE = auto()
    UNUSED_LABELS = auto()
    WIDE_INTERVALS = auto()
    # The model.
    BASELINE_DATE = auto()
    CANDIDATE_FAILED = auto()
    CHANGE_LIMIT = auto()
    FLAT_PART = auto()
    MISFIT = auto()
    NO_PLATEAU = auto()
    NOT_PROPORTIONAL = auto()
    OTHER_CLOCK = auto()
    OVERLAPPING_INTERVALS = auto()
    PILE_UP = auto()
    PRIOR_SENSITIVE = auto()
    # The computation.
    BOOTSTRAP = auto()
    DIVERGENCES = auto()
    ESS = auto()
    EVIDENCE_ERROR = auto()
    GRADIENT_IN_TAU = auto()
    IMPORTANCE_WEIGHTS = auto()
    NOT_CONVERGED = auto()
    PARETO_K = auto()
    QUADRATURE = auto()
    RHAT = auto()
    # An answer, a file or a study.
    CHECKPOINT_UNCHECKED = auto()
    COVARIATE_SCALE = auto()
    EXTRAPOLATION = auto()
    FAILED_ESTIMATES = auto()
    MISSING_CRITERION = auto()
    PRIOR_NOT_STORED = auto()
    REVISED_ROWS = auto()
    OTHER = auto()


class FitWarning(UserWarning):
    """A result was made but should not be trusted as it stands. The message names the remedy.

    Attributes:
        code: The kind of doubt, such as ``"misfit"`` or ``"rhat"``; docs/warnings.md lists them. A message may be
            reworded in a later release, and its code stays.
    """

    def __init__(self, *arguments: object, code: str = "other") -> None:
        super().__init__(*arguments)
        self.code = str(code)


class Doubt(NamedTuple):
    """A warning as a fit, or its data, keeps it."""

    code: str
    message: str


def warn(code: str, message: str, stacklevel: int) -> None:
    """Give a ``FitWarning``. ``stacklevel`` counts from the caller, as that of ``warnings.warn`` does."""
    warnings.warn(FitWarning(message, code=code), stacklevel=stacklevel + 1)
