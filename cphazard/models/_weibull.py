"""The Weibull hazard with change points of Ebrahimi, Gelfand, Ghosh and Ghosh (1997), section 3."""

from typing import Any

import numpy as np

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ._priors import positive_prior
from ._rates import RateModel


class WeibullHazard(RateModel):
    """h(t) = rate[j] * shape * t^(shape - 1) in segment j, with one shape for all segments.

    See Ebrahimi, Gelfand, Ghosh and Ghosh (1997), section 3. The prior of ``tau`` is on ``tau`` itself, and not
    on ``tau ** shape``. Arguments are those of ``StepHazard``, and:

    Args:
        shape_prior: A gamma (shape, rate) pair or a NumPyro distribution. The default is Gamma(2, 1).

    >>> params = {"tau": [2.0], "rate": [1.0, 0.25], "shape": 2.0}
    >>> WeibullHazard().cumulative_hazard(params, [1.0, 4.0]).round(9).tolist()
    [1.0, 7.0]
    """

    _name = "weibull"
    _has_shape = True

    def __init__(
        self,
        changes: int = 1,
        order: str = "any",
        rate_prior: Any = None,
        tau: Any = None,
        *,
        shape_prior: Any = None,
        tau_on: str = "continuous",
        boundary: str = "before",
        coef_prior: Any = None,
    ) -> None:
        if isinstance(changes, str):
            raise InputError("The weibull model needs a fixed number of changes. Fit each, and use compare.")
        self._configure(changes, order, rate_prior, tau, tau_on, boundary, coef_prior)
        self._set(_shape_prior=positive_prior("shape_prior", (2.0, 1.0) if shape_prior is None else shape_prior))

    @property
    def _arguments(self) -> dict[str, Any]:
        return {**self._shared_arguments, "shape_prior": self._shape_prior.argument()}

    def _check(self, rows: Lifetimes) -> None:
        refuse_events_at_zero(rows, "A Weibull hazard is 0 or infinite at time 0")
        if not self._shape_prior.proper and np.unique(rows.time[rows.event * rows.weight > 0]).size < 3:
            raise InputError(
                "The posterior is improper: an improper shape prior needs at least three distinct event times. "
                "Use a proper one (leave out --shape-prior)."
            )


def refuse_events_at_zero(rows: Lifetimes, cause: str) -> None:
    zero = np.flatnonzero((rows.time == 0) & (rows.event * rows.weight > 0))
    if zero.size:
        raise InputError(
            f"Row {zero[0] + 1} has an event at time 0. {cause}. If times were rounded down, add half the "
            "rounding step to them; or use the step model."
        )
