"""What each arm shows on its own rows."""

from typing import NamedTuple

import numpy as np

from ...data._errors import InputError
from ...data._lifetimes import Lifetimes
from ...data._periods import as_points
from ...data._readings import marks_of
from ...inference._evidence import limits
from ...models._priors import DEFAULT_SHAPE
from ...models.piecewise._model import StepHazard
from .._posterior import Posterior
from .._precision import in_x64
from .._reference import arm_weights
from ._marginal_likelihood import evidence_of


class OwnChange(NamedTuple):
    """Each of two arms' log Bayes factor for a change, on its own rows."""

    log_factors: tuple[float, ...]
    errors: tuple[float, ...]
    # Draws of the second arm's hazard over the first's, after the one clear change.
    late_ratio: np.ndarray | None = None

    @property
    def steady(self) -> list[int]:
        """The arms that favour no change, whatever the error."""
        return [arm for arm, (_, high) in enumerate(map(limits, self.log_factors, self.errors)) if high < 0]

    @property
    def changing(self) -> list[int]:
        """The arms that favour a change, whatever the error."""
        return [arm for arm, (low, _) in enumerate(map(limits, self.log_factors, self.errors)) if low >= 0]


@in_x64
def own_changes(fit: Posterior) -> OwnChange:
    if "own changes" not in fit.cache:
        rows = fit.compact
        given = fit.parts.arguments()
        values = []
        for arm, tau in enumerate(given["tau"]):
            arm_rows = rows._replace(weight=rows.weight * (rows.group == arm), group=None)
            model = StepHazard(tau=[tau], tau_on=given["tau_on"], boundary=given["boundary"])
            values.append(_change_on(fit, model, arm_rows))
        log_factors, errors = zip(*values, strict=True)
        found = OwnChange(log_factors, errors)
        if len(found.steady) == len(found.changing) == 1:
            found = found._replace(late_ratio=_late_ratio(fit, found.steady[0]))
        fit.cache["own changes"] = found
    return fit.cache["own changes"]


def _change_on(fit: Posterior, model: StepHazard, rows: Lifetimes) -> tuple[float, float]:
    """The log Bayes factor and its error; NaN where the arm by itself has no room for its change."""
    try:
        with_change, _, no_change = evidence_of(model, rows, fit.settings["seed"])
        if no_change is not None:
            return with_change.value - no_change, with_change.error
        without = evidence_of(StepHazard(0), rows, fit.settings["seed"])[0]
        return with_change.value - without.value, float(np.hypot(with_change.error, without.error))
    except InputError:
        return np.nan, np.nan


def _late_ratio(fit: Posterior, steady: int) -> np.ndarray:
    """Draws of the late hazard ratio, from each arm's own events and exposure after the change.

    So it owes nothing to the steady arm's change point.
    """
    since = fit.flat["tau"][:, 1 - steady]
    rng = np.random.default_rng(0)
    rates = []
    for arm in (0, 1):
        marks = marks_of(as_points(fit.compact._replace(weight=fit.compact.weight * (fit.compact.group == arm))))
        events = np.append(np.cumsum(marks.events[::-1])[::-1], 0.0)[np.searchsorted(marks.time, since, "right")]
        exposure = marks.exposure[-1] - np.interp(since, marks.knots, marks.exposure)
        rates.append(rng.gamma(DEFAULT_SHAPE + events) / (exposure + 1e-9 * marks.exposure[-1]))
    return rates[1] / rates[0]


def arms_without_events(fit: Posterior) -> list[str]:
    """The names of the arms that have no event, unless none has any."""
    empty = {name: not np.any(weight * fit.compact.event > 0) for name, weight in arm_weights(fit)}
    return [] if all(empty.values()) else [name for name, is_empty in empty.items() if is_empty]
