"""The ways to weigh a candidate, and then to draw from it, with nothing compiled. See docs/analyse.md.

A way gives None for a model or for data that it does not suit. That candidate is fitted as ``fit`` would fit it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..data._binning import binned, cuts_around
from ..data._lifetimes import Lifetimes
from ..data._periods import on_one_grid, recorded
from ..inference._host import estimate_on_host, run_on_host
from ..inference._methods import choose_method
from ..inference._sample import Run, in_chains, make_plan
from ..inference.laplace._sampler import LaplaceSampler
from ..models._model import Model, parts, sized
from ..models.bathtub.grid._posterior import GridPosterior
from ..runtime.interpreter._function import FEW_ROWS
from ._steps_with_covariates import StepsWithCovariates

_ROUGH_ERROR = 1.0  # allowed for in a log evidence from a rough pass or from Laplace's approximation
_FEW_EVENTS = 5_000  # past it the exact methods need rules for the rates so large that compiling pays
_FEW_PERIODS = 130  # on which it does not pay, however many the events are
_FEW_COVARIATES = 6  # finite differences cost their square
_LOCATING_DRAWS = 200
_LARGEST_SAMPLING_ERROR = 0.05  # of the log evidence, in a run of 4,000 draws
_LARGEST_GRID_ERROR = 0.3


class Weighing(NamedTuple):
    """An estimate of a candidate's log evidence, and how to go on from it."""

    log_evidence: float
    error: float
    method: str
    run: Callable[[int, int], Run]  # of chains and draws
    largest_error: float = np.inf  # in the run's log evidence; past it the model's own method is tried too
    unchanged: float = 0.0  # the share of a shape's posterior that has no change


# Of a model, its rows, a seed, and the number of draws that will be wanted.
Way: TypeAlias = Callable[[Model, Lifetimes, int, int], Weighing | None]


def by_exact_or_laplace(model: Model, rows: Lifetimes, seed: int, count: int) -> Weighing | None:
    """For a parametric model: its exact method if it has one, and otherwise importance sampling."""
    if rows.time.size > FEW_ROWS:
        return None
    if choose_method(sized(model, rows), rows, "auto") == "exact":
        is_small = rows.weight @ rows.event <= _FEW_EVENTS or _has_few_periods(rows)
        return _by_own_method(model, rows, seed, count, "exact") if is_small else None
    return by_laplace(model, rows, seed, count)


def _has_few_periods(rows: Lifetimes) -> bool:
    return recorded(rows) and np.unique(rows._ends).size <= _FEW_PERIODS


def by_laplace(model: Model, rows: Lifetimes, seed: int, count: int) -> Weighing | None:
    """For a parametric model whose change points are in order on one clock: importance sampling."""
    offered = parts(model)
    curves = offered.likelihood
    has_own_clocks = "tau" in curves.ranks and (curves.breaks_at is not None or not curves.has_ascending_tau)
    if rows.time.size > FEW_ROWS or offered.with_changes is not None or has_own_clocks:
        return None
    if len(rows._labels.described) > _FEW_COVARIATES:
        return None
    sampler = LaplaceSampler(model, rows, seed)
    return Weighing(sampler.estimate.value, sampler.estimate.error, "importance", sampler.run, _sampling_limit(count))


def on_refined_bins(all_rows: Lifetimes, model: Model, rows: Lifetimes, seed: int, count: int) -> Weighing:
    """For a change point on binned ``rows``: importance sampling, once more on bins that are fine where it lies."""
    tau = LaplaceSampler(model, rows, seed).run(1, _LOCATING_DRAWS).draws["tau"]
    sampler = LaplaceSampler(model, binned(all_rows, cuts_around(all_rows, tau.min(), tau.max())), seed)
    return Weighing(sampler.estimate.value, sampler.estimate.error, "importance", sampler.run)


def by_reweighting(model: Model, rows: Lifetimes, seed: int, count: int) -> Weighing | None:
    """For any number of steps under covariates: the exact posterior at fixed coefficients, reweighted."""
    is_small = rows.time.size <= FEW_ROWS and rows.weight @ rows.event <= _FEW_EVENTS
    if not is_small or (recorded(rows) and not on_one_grid(rows)) or len(rows.covariate_names) > _FEW_COVARIATES:
        return None
    sampler = StepsWithCovariates(model, rows, seed)
    return Weighing(sampler.rough_log_evidence(count), _ROUGH_ERROR, "importance", sampler.run, _sampling_limit(count))


def _sampling_limit(count: int) -> float:
    return _LARGEST_SAMPLING_ERROR * (4000 / count) ** 0.5


def by_importance(model: Model, rows: Lifetimes, seed: int, count: int) -> Weighing | None:
    """For a model whose own method is importance sampling."""
    return _by_own_method(model, rows, seed, count, "importance") if rows.time.size <= FEW_ROWS else None


def on_grid(model: Model, rows: Lifetimes, seed: int, count: int) -> Weighing:
    """For the shapes: their posterior on a grid of levels."""
    posterior = GridPosterior(sized(model, rows)._spec, rows, seed)

    def run(chains: int, draws: int) -> Run:
        params, stats = posterior.draws(chains * draws)
        return Run(in_chains(params, chains, draws), stats)

    estimate = posterior.rough_log_evidence
    return Weighing(estimate, _ROUGH_ERROR, "grid", run, _LARGEST_GRID_ERROR, posterior.rough_share_unchanged)


def _by_own_method(model: Model, rows: Lifetimes, seed: int, count: int, method: str) -> Weighing:
    """The method that ``fit`` has, run by NumPy. With no estimate of its own it cannot be put behind."""
    model = sized(model, rows)

    def run(chains: int, draws: int) -> Run:
        return run_on_host(seed, model, rows, make_plan(model, rows, method, chains, draws, 0, 1), compiled=False)

    estimate = estimate_on_host(model, rows, method, count)
    return Weighing(np.nan if estimate is None else estimate, _ROUGH_ERROR, method, run)
