"""What a method reported beside its draws, as a typed record.

A method returns a dict, because that is what users see and files store. This is the one place that knows its keys.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data._errors import Status
from ..models._parts import Params, Stats


class CountPosterior(NamedTuple):
    """The probabilities of 0, 1, ... changes."""

    posterior: np.ndarray
    prior: np.ndarray
    under_wider_prior: np.ndarray  # with the scale of the rate prior 10 times larger
    under_narrower_prior: np.ndarray


class Search(NamedTuple):
    """How a search for the maximum likelihood ended, and how its bootstrap went."""

    has_converged: bool
    follows_gradient: bool  # or else it is EM
    bootstrap_unconverged: int
    bootstrap_failed: int


class RatioTest(NamedTuple):
    """The bootstrap likelihood ratio test of no change."""

    statistic: float
    p_value: float
    aic: float
    aic_no_change: float


@dataclass(frozen=True)
class Statistics:
    """A field is None where the method has no such result."""

    estimate: Params | None  # of maximum likelihood
    search: Search
    ratio_test: RatioTest | None
    log_evidence: float | None
    log_evidence_no_change: float | None
    monte_carlo_error: float  # of the log evidence
    quadrature_error: float
    has_rate_quadrature: bool  # whether that error is also of a rule over the rates
    count: CountPosterior | None
    tau_range: np.ndarray | None  # (change, 2)
    diverging: np.ndarray | None  # (chain, draw)
    importance_ess: float | None
    has_collapsed: bool  # the importance weights

    @classmethod
    def of(cls, stats: Stats) -> "Statistics":
        def number(name: str) -> Any:
            return float(stats[name]) if name in stats else None

        count = None
        if "changes_probability" in stats:
            count = CountPosterior(
                posterior=stats["changes_probability"],
                prior=stats["changes_prior"],
                under_wider_prior=stats["changes_probability_wider_prior"],
                under_narrower_prior=stats["changes_probability_narrower_prior"],
            )
        ratio_test = None
        if "p_value" in stats:
            ratio_test = RatioTest(*map(number, ("lr_statistic", "p_value", "aic", "aic_no_change")))
        search = Search(
            has_converged=bool(stats.get("status") != Status.NOT_CONVERGED),
            follows_gradient="gradient" in stats,
            bootstrap_unconverged=int(stats.get("bootstrap_unconverged", 0)),
            bootstrap_failed=int(stats.get("bootstrap_failed", 0)),
        )
        return cls(
            estimate=stats.get("estimate"),
            search=search,
            ratio_test=ratio_test,
            log_evidence=number("log_evidence"),
            log_evidence_no_change=number("log_evidence_no_change"),
            monte_carlo_error=number("log_evidence_error") or 0.0,
            quadrature_error=number("quadrature_error") or 0.0,
            has_rate_quadrature="rate_stretch" in stats,
            count=count,
            tau_range=stats.get("tau_range"),
            diverging=stats.get("diverging"),
            importance_ess=number("importance_ess"),
            has_collapsed=bool(stats.get("status") == Status.COLLAPSED),
        )
