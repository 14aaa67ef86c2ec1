"""The candidates of ``analyse``: which suit the data, their priors, and how each is weighed."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..data._binning import binned, can_bin
from ..data._events import Events
from ..data._few_events import prior_scale
from ..data._lifetimes import Lifetimes, masked
from ..data._periods import as_points, counted, recorded
from ..data._risk import peak_rate, risk_table
from ..models._model import Model, parts, sized
from ..models.bathtub._shape_model import ShapeHazard
from ..models.piecewise._model import EventRate, StepHazard, WeibullHazard
from ..models.smooth._model import SmoothHazard
from ..models.wrappers._adapt import adapted
from ..models.wrappers._model import Accelerated, Cure, Regression, Stratified, Wrapped
from ..results.checks._dispersion import noise_of
from ..runtime.interpreter._function import FEW_ROWS, interpreted
from ._weighing import Way, by_exact_or_laplace, by_importance, by_laplace, by_reweighting, on_grid, on_refined_bins

_COUNTS = np.append(0.0, 1 / np.cumprod(np.arange(1.0, 11)))  # Poisson(1), given at least one change
_FEW_STEPS = {1: "one step", 2: "two steps"}
_HIGH_PEAK = 4.0  # times the overall rate; past it a prior centred on that rate would pull the peak down
_SHAPE_EVENTS = 3_070  # the exact shapes' cost is cubic
_PRIOR = {
    "none": 0.5,
    "steps": 0.15,
    "Weibull": 0.15,
    "Weibull, change": 0.02,
    "shapes": 0.06,
    "smooth": 0.12,
}


class Candidate(NamedTuple):
    """A model that ``analyse`` weighs.

    One that is never yielded costs nothing. One whose ``way`` puts it far behind costs only that estimate.
    """

    name: str
    kind: str
    prior: float
    model: Model
    rows: Lifetimes  # those that it is fitted to
    way: Way
    unsuited: str = ""  # why it cannot be fitted to these data


class Wrapping(NamedTuple):
    """The wrappers that the user asks of every candidate. The data ask for the others."""

    cure: Any = False
    accelerated: Any = False
    shared_tau: bool = False

    def around(self, model: Model, cured_prior: Any = None) -> Model:
        if self.shared_tau:
            model = Stratified(model, shared_tau=True)
        if self.accelerated:
            model = Accelerated(model, None if self.accelerated is True else self.accelerated)
        return Cure(model, cured_prior, by=self.cure is not True and self.cure) if self.cure else model

    def settings(self) -> dict[str, Any]:
        """Those that were asked for, as a fit records them."""
        return {
            name: list(value) if isinstance(value, tuple) else value for name, value in self._asdict().items() if value
        }


_PLAIN = Wrapping()


def candidates_for(
    data: Lifetimes | Events, rows: Lifetimes, wrapping: Wrapping = _PLAIN, width: float = 1.0
) -> Iterator[Candidate]:
    """The candidates for data with these compact rows, with priors on their scale and so many times as wide."""
    for candidate in _default_candidates(data, rows, wrapping):
        yield candidate if width == 1 else candidate._replace(model=candidate.model._widened(width))


def _default_candidates(data: Lifetimes | Events, rows: Lifetimes, wrapping: Wrapping) -> Iterator[Candidate]:
    """Of many rows, the candidates that have no exact method take a binned form."""
    family = EventRate(0) if isinstance(data, Events) else StepHazard(0)
    if isinstance(adapted(wrapping.around(family), data)[0], Wrapped):
        yield from _wrapped(data, rows, wrapping)
        return
    few_rows = binned(rows) if can_bin(rows, FEW_ROWS, with_risks=True) else rows
    dispersion = "auto" if counted(rows) else None
    yield from _steps(data, rows, few_rows, dispersion)
    if isinstance(data, Events):
        smooth = SmoothHazard("linear", dispersion=dispersion)
        yield Candidate("smooth", "gradual", _PRIOR["steps"], smooth, few_rows, by_importance)
        return
    yield Candidate("Weibull", "gradual", _PRIOR["Weibull"], WeibullHazard(0), few_rows, by_exact_or_laplace)
    way = by_exact_or_laplace if few_rows is rows else partial(on_refined_bins, rows)
    yield Candidate("Weibull with a change", "abrupt", _PRIOR["Weibull, change"], WeibullHazard(1), few_rows, way)
    fits = rows.covariates is None and not recorded(rows) and np.sum(rows.weight * rows.event) <= _SHAPE_EVENTS
    unsuited = "" if fits else f"Its evidence needs exact times, no covariates and at most {_SHAPE_EVENTS:,} events."
    yield Candidate("shapes", "shape", _PRIOR["shapes"], ShapeHazard(), rows, on_grid, unsuited)
    yield Candidate("smooth", "gradual", _PRIOR["smooth"], SmoothHazard(), few_rows, by_importance)


def _wrapped(data: Lifetimes | Events, rows: Lifetimes, wrapping: Wrapping) -> Iterator[Candidate]:
    """The candidates under wrappers, where no method sums over the number of steps or over the shapes."""

    def candidate(name: str, kind: str, prior: float, family: Model, way: Way = by_laplace) -> Candidate:
        model = adapted(wrapping.around(family), data)[0]
        # All must treat the covariates alike, so none keeps its own regression.
        return Candidate(
            name, kind, prior, adapted(model if isinstance(model, Wrapped) else Regression(model), data)[0], rows, way
        )

    dispersion = _dispersion_under_wrappers(rows)
    steps = _family_of_steps(data, dispersion)
    yield candidate("no change", "constant", _PRIOR["none"], steps(0))
    for count, name in _FEW_STEPS.items():
        yield candidate(name, "abrupt", _prior_of_steps(count), steps(count))
    if isinstance(data, Events):
        yield candidate(
            "smooth", "gradual", _PRIOR["steps"], SmoothHazard("linear", dispersion=dispersion), by_importance
        )
        return
    yield candidate("Weibull", "gradual", _PRIOR["Weibull"], WeibullHazard(0))
    yield candidate("Weibull with a change", "abrupt", _PRIOR["Weibull, change"], WeibullHazard(1))
    yield candidate("smooth", "gradual", _PRIOR["smooth"] + _PRIOR["shapes"], SmoothHazard(), by_importance)


def _dispersion_under_wrappers(rows: Lifetimes) -> str | float | None:
    """The sum over it costs much. So it is left out where the counts give no hint of it, and fixed under a frailty."""
    noise = noise_of(rows)
    if not noise.is_likely:
        return None
    return "auto" if rows.cluster is None else noise.dispersion


def _family_of_steps(data: Lifetimes | Events, dispersion: Any) -> Callable[..., Model]:
    return partial(EventRate, dispersion=dispersion) if isinstance(data, Events) else StepHazard


def _prior_of_steps(count: int) -> float:
    return _PRIOR["steps"] * _COUNTS[count] / _COUNTS[list(_FEW_STEPS)].sum()


def _steps(data: Lifetimes | Events, rows: Lifetimes, few_rows: Lifetimes, dispersion: Any) -> Iterator[Candidate]:
    """No change, and any number of steps; or one and two of them, where no method can sum over their number."""
    steps = _family_of_steps(data, dispersion)
    central = None
    wide = None
    if rows.covariates is None:  # a prior that is given is for x = 0, so with covariates the default stands
        overall, peak = map(float, interpreted(_overall_and_peak, few_rows))
        central = (1.0, 1 / overall)
        wide = (0.5, 0.5 / peak) if peak > _HIGH_PEAK * overall else central
    yield Candidate("no change", "constant", _PRIOR["none"], steps(0, rate_prior=central), rows, by_exact_or_laplace)
    any_number = steps("auto", rate_prior=wide, changes_prior=_COUNTS)
    has_events_between_scans = bool(data._labels.schedule) and data._labels.recorded == "intervals"
    if rows.covariates is None:
        can_sum = parts(sized(any_number, rows)).methods(rows)["exact"].refusal is None
    else:
        can_sum = not has_events_between_scans  # where only a slow sampler could
    if can_sum:
        way = by_exact_or_laplace if rows.covariates is None else by_reweighting
        yield Candidate("steps", "abrupt", _PRIOR["steps"], any_number, rows, way)
        return
    for count, name in _FEW_STEPS.items():
        yield Candidate(
            name, "abrupt", _prior_of_steps(count), steps(count, rate_prior=wide), rows, by_exact_or_laplace
        )


def _overall_and_peak(rows: Lifetimes) -> tuple[Array, Array]:
    rows, _ = masked(rows)
    table = risk_table(as_points(rows))
    return prior_scale(table), peak_rate(table, rows)
