"""The settings and priors of a step, Weibull or event model."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...data._lifetimes import Lifetimes
from ...data._pytree import record, static
from .._dispersion import Dispersion
from .._priors import GammaPrior, Prior
from .._regression import is_named, marked
from ..changepoint._tau import TauPrior
from ._rate_order import RateOrder


@record
class Spec:
    tau: TauPrior
    rate_priors: tuple[Prior, ...] | None  # one for all segments or one for each; None is the default
    coef_prior: Prior | None
    ratio_prior: Prior | None = None
    shape_prior: Prior | None = None  # makes it a Weibull
    changes_prior: Any = None  # weights of 0, 1, ... changes, where their number is unknown
    order: RateOrder = static(default=RateOrder(()))
    varying: bool | tuple[str, ...] = static(default=())  # the covariates whose effect differs by segment
    process: bool = static(default=False)  # the data are the epochs of one process
    dispersion: Dispersion | None = static(default=None)  # of counts
    resolution: int = static(default=1)  # of the exact method's quadrature
    rate_nodes: int | None = static(default=None)  # of its rule for the rates; the default follows from the rows
    # For the exact method on periods. ``fit`` sets them from the data.
    max_periods: int | None = static(default=None)
    gridded: bool | None = static(default=None)  # whether the intervals and the ends of tau lie on one grid
    rate_panels: int = static(default=16)
    width: float = static(default=1.0)  # of the default prior of the rates

    def widened(self, width: float) -> "Spec":
        def wider(prior: Any) -> Any:
            return prior.widened(width) if isinstance(prior, GammaPrior) else prior

        rate_priors = self.rate_priors and tuple(map(wider, self.rate_priors))
        return replace(self, rate_priors=rate_priors, shape_prior=wider(self.shape_prior), width=width)

    @property
    def segments(self) -> int:
        return self.tau.count + 1

    @property
    def is_weibull(self) -> bool:
        """Whether the hazard has a Weibull's shape."""
        return self.shape_prior is not None

    @property
    def auto(self) -> bool:
        """Whether the number of changes is unknown."""
        return self.changes_prior is not None

    @property
    def several(self) -> bool:
        """More than one change point, and not all of them known."""
        return self.tau.count > 1 and not self.tau.known.all()

    @property
    def rate_like(self) -> list[Prior]:
        """The priors that were given for rates and for their ratio."""
        return [*(self.rate_priors or ()), *([] if self.ratio_prior is None else [self.ratio_prior])]

    @property
    def priors(self) -> list[Prior]:
        """All the priors that were given, but for those of the change points."""
        return [*self.rate_like, *(prior for prior in (self.coef_prior, self.shape_prior) if prior is not None)]

    @property
    def rates_are_alike(self) -> bool:
        """Whether all the rates have one prior."""
        return self.ratio_prior is None and len(self.rate_priors or ()) <= 1

    @property
    def conjugate(self) -> bool:
        """Whether the priors of the rates and of their ratio are all gamma."""
        return all(isinstance(prior, GammaPrior) for prior in self.rate_like)

    @property
    def closed_form(self) -> bool:
        """Whether the rates of given segments integrate out in closed form."""
        return self.conjugate and not (self.order and (self.segments > 2 or self.auto))

    @property
    def needs_events(self) -> bool:
        """Whether some rate's prior is improper, so that every segment needs events and exposure."""
        return not all(prior.proper for prior in self.rate_like)

    @property
    def needs_pairs(self) -> bool:
        """Whether a segment is allowed or not by both its ends, so that an exact sum must visit all pairs of places."""
        return self.needs_events or self.tau.min_events > 0

    @property
    def proper(self) -> bool:
        return all(prior.proper for prior in self.priors)

    def defined(self, stats: dict[str, Any]) -> dict[str, Any]:
        """The statistics, without the evidence where an improper prior has none."""
        return {name: value for name, value in stats.items() if self.proper or "evidence" not in name}

    def only_steps(self, rows: Lifetimes) -> bool:
        """Whether the parameters are just uniform change points, and rates with a prior of their own."""
        return self.tau.uniform and all(
            other is None for other in (self.ratio_prior, self.shape_prior, rows.covariates)
        )

    def plain(self, rows: Lifetimes) -> bool:
        """Whether it has only steps, and gamma priors."""
        return self.conjugate and self.only_steps(rows)

    def varies(self, name: str) -> bool:
        """Whether this covariate's effect differs by segment."""
        return is_named(self.varying, name)

    def coef_index(self, names: tuple[str, ...]) -> np.ndarray:
        """For each segment and covariate, the place of its coefficient among the scaled coefficients."""
        varies = marked(self.varying, names)
        counts = np.where(varies, self.segments, 1)
        return np.cumsum(counts) - counts + np.arange(self.segments)[:, None] * varies
