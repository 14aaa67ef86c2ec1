"""The default priors of the standard families. Their scale comes from the data, so they depend on no unit of time."""

from typing import Any

import jax.numpy as jnp

from .._priors import LogNormalPrior, NormalPrior
from ._families import Family, Form, form_of

STANDARD_NAMES = ("gompertz", "log_normal", "log_logistic", "generalised_gamma")
LOG_SD = 2.5  # of a rate about the overall rate, and of a scale about its inverse
GROWTH_SD = 5.0  # of the change in a Gompertz log hazard over follow-up


def scaled_form(name: str, overall_rate: Any, end: Any) -> Form:
    """The family for data with so many events for each unit of exposure, followed up to ``end``."""
    rate = LogNormalPrior(jnp.log(overall_rate), LOG_SD)
    scale = LogNormalPrior(-jnp.log(overall_rate), LOG_SD)
    if name == "gompertz":
        return form_of(Family.gompertz(rate, NormalPrior(0.0, GROWTH_SD / end)))
    return form_of(getattr(Family, name)(scale))
