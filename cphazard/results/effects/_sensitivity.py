"""What an analysis finds, in a few plain values that can be set beside those under other priors."""

from typing import Any

import numpy as np
import pandas as pd

from .._posterior import Posterior
from ..evidence._average import baseline_verdict
from . import _kinds as kinds
from ._size import common_horizon, difference_draws, has_gain
from ._variable import comparisons

WIDTHS = {"narrower": 0.5, "default": 1.0, "wider": 2.0}  # factors on the spread of the priors
VERDICTS = ("effect_verdict", "verdict")


def what_is_found(fit: Posterior) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if kinds.of_effect(fit.members):
        found["effect_verdict"] = kinds.effect_verdict(fit.members)
        found["prob_effect"] = kinds.prob_effect(fit.members)
        found["prob_effect_changes"] = kinds.prob_changing(fit.members)
    if found and has_gain(fit):
        gain = difference_draws(fit, comparisons(fit)[0], "rmst", np.array([common_horizon(fit)]))
        ends = np.quantile(gain, [0.5, 0.025, 0.975]).tolist()
        found |= dict(zip(("gain", "gain_q025", "gain_q975"), ends, strict=True))
    return {**found, "verdict": baseline_verdict(fit), "prob_change": float(fit.stats["prob_change"])}


def sensitivity_table(fit: Posterior) -> pd.DataFrame:
    """A row for each width of the priors. It is empty unless that was asked for."""
    return pd.DataFrame.from_dict(fit.settings.get("sensitivity", {}), orient="index").rename_axis("priors")


def turned(fit: Posterior) -> list[tuple[str, str]]:
    """The priors under which a verdict differs from the default one, each with the name of that verdict."""
    found = fit.settings.get("sensitivity", {})
    return [
        (priors, name) for name in VERDICTS for priors in found if found[priors].get(name) != found["default"].get(name)
    ]
