"""The one result type. It holds the numbers, and passes each question on to ``results`` or ``report``."""

import os
import platform
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..data._warnings import Code, warn
from ..inference._evidence import Evidence
from ..inference._predictive import Score
from ..inference._sample import Run
from ..models._model import Model
from ..models._parts import Params, Stats
from ..report._answers import Questions
from ..report._export import write_table
from ..report._json import as_dict
from ..report._words import Words
from ..report.page._page import notebook_html, write_report
from ..report.plots._kinds import plot
from ..report.text._burn_in import BurnIn, burn_in
from ..report.text._causes import each_cause, net_survival_doubt
from ..report.text._check import Check, check
from ..report.text._contrast import contrast_doubt
from ..report.text._extrapolation import endless_doubt, extrapolation_of
from ..report.text._figures import figures_doubt
from ..report.text._forecast import extrapolation
from ..report.text._summary import full_text
from ..report.text._warnings import score_warning, warnings_of
from ..results import _views as views
from ..results._causes import assembled, of_cause, of_causes
from ..results._posterior import Posterior
from ..results._reference import zero_is_outside
from ..results._runs import from_run
from ..results.answers import (
    _contrast as contrasts,
    _forecast as forecasts,
    _reliability as reliability,
    _tables as tables,
)
from ..results.answers._acceleration import acceleration_factor
from ..results.answers._burn_in import burn_in as burn_in_numbers
from ..results.answers._clusters import cluster_table
from ..results.answers._figures import figures, rate_bound
from ..results.answers._in_service import planned
from ..results.answers._incidence import incidence
from ..results.clocks._changes import clock_table
from ..results.effects._kinds import effect_table
from ..results.effects._sensitivity import sensitivity_table
from ..results.evidence import _marginal_likelihood as marginal_likelihood, _scores as scores
from ..results.evidence._average import candidates
from ..results.storage import _netcdf as storage
from ..results.storage._old_warnings import as_doubt
from ._members import with_screened_fitted

Path = str | os.PathLike[str]
_AT_ZERO = {"covariates": "every covariate at 0"}


class Fit:
    """An immutable fit, as ``cphazard.fit`` and ``cphazard.load`` return it.

    An answer is a table with the ``mean``, ``sd``, ``median`` and a pointwise interval, whose columns are named for
    their quantiles: ``q025`` and ``q975``, or ``q050`` and ``q950`` at ``level=0.9``. Under ``mle`` the mean is the
    estimate and the rest comes from the bootstrap. An x = 0 outside the data gives a ``FitWarning``. So does an answer
    that rests on times when nobody was at risk, whose lines ``attrs["extrapolated"]`` then marks.

    Arguments that the answers share:
        covariates: New rows, by name or as numbers; a ``CovariatePath``; or a ``Waning``. The default is x = 0, as the
            table's ``attrs`` say.
        group: An arm of a two-arm fit. The default is both.
    """

    _words: Words

    def __init__(
        self,
        model: Model,
        data: Lifetimes | Events,
        method: str,
        draws: Params,
        stats: Stats,
        settings: dict[str, Any],
        warnings: tuple[str, ...] = (),
    ) -> None:
        posterior = assembled(model, data, method, draws, stats, settings)
        vars(self)["_words"] = Words(posterior, tuple(map(as_doubt, warnings)))

    @classmethod
    def from_run(cls, model: Model, data: Lifetimes | Events, run: Run, method: str | None = None) -> "Fit":
        """The fit of a run that the JAX layer made, with the checks and the warnings of ``fit``.

        Args:
            model, data: As they were given to ``sample``.
            run: Its result, for one data set. For draws from a ``sampler`` of your own, give ``Run(draws, {})``
                with axes (chain, draw, ...).
            method: The method of such draws. The default is that of ``sampler``.
        """
        return judged(from_run(model, data, run, method), stacklevel=3)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Fit is immutable. Fit again to change {name}.")

    @property
    def _posterior(self) -> Posterior:
        return self._words.fit

    @property
    def model(self) -> Model:
        """The model as it was given, inside any wrappers that the data asked for."""
        return self._posterior.given_model or self._posterior.model

    @property
    def data(self) -> Any:
        """The ``Lifetimes`` or ``Events``, as NumPy arrays."""
        return self._posterior.data

    @property
    def method(self) -> str:
        """The method that was used, never ``auto``."""
        return self._posterior.method

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each warning that the fit gave."""
        return self._words.warnings

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """The code of each warning, such as ``"misfit"``, in the same order."""
        return self._words.warning_codes

    @property
    def draws(self) -> Params:
        """Read-only arrays by parameter name, with axes (chain, draw, ...)."""
        return dict(self._posterior.draws)

    @property
    def stats(self) -> Stats:
        """What the method reported, as in ``Run.stats``."""
        return jax.tree.map(lambda values: values, self._posterior.stats)

    @property
    def settings(self) -> dict[str, Any]:
        """The seed, the sizes of the run, and the versions of the software."""
        return jax.tree.map(lambda value: value, self._posterior.settings)

    @property
    def log_evidence(self) -> float | None:
        """The log evidence where the method gave it, else None. ``evidence()`` finds it in more cases."""
        return self._posterior.log_evidence

    @property
    def extras(self) -> dict[str, Any]:
        """The model's further results, such as ``changes_probability``, ``tau_epsilon`` or ``p_value``."""
        return self._posterior.extras

    def summary(self) -> pd.DataFrame:
        """One row for each parameter: mean, sd, quantiles, Monte Carlo error, effective sizes and R-hat.

        Under ``mle`` the mean is the estimate and the rest comes from the bootstrap. Independent draws have
        their number as effective size. A diagnostic that does not apply is NaN. With covariates, rates are those
        at x = 0, or a wrapper's ``centre``, as ``attrs["covariates"]`` says; the text and the report show them at a row
        inside the data.
        """
        table = self._posterior.summary.copy()
        table.attrs.update(_baseline_at(self._posterior))
        return table

    def check(self) -> Check:
        """Whether the fit explains its data: observed against expected events, over time and over covariates."""
        return check(self._words)

    def _answer(self, table: pd.DataFrame, covariates: Any, of_one_moment: bool = False) -> pd.DataFrame:
        """The table, after saying if it lies outside the data."""
        marked, note = extrapolation_of(self._words, table, of_one_moment)
        doubts = [note]
        if marked.any():
            table.attrs["extrapolated"] = marked.tolist()
        if covariates is None and self._posterior.labels.effects:
            table.attrs.update(_AT_ZERO)
            if zero_is_outside(self._posterior):
                doubts.append(
                    "This is for every covariate at 0, which lies outside the data. Give `covariates`, such as"
                    f" {self._words.reference}."
                )
        self._warn(*doubts, depth=4)
        return table

    def _net(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table that rests on survival, after saying so if other outcomes compete."""
        self._warn(net_survival_doubt(self._words), code=Code.COMPETING_RISKS, depth=4)
        return table

    def _seen_as(self, view: Posterior) -> "Fit":
        return _showing(replace(self._words, fit=view))

    @property
    def causes(self) -> "dict[str, Fit]":
        """The fit of each cause, by name. It is empty unless the data have a ``cause``."""
        return {cause: _showing(own) for cause, own in each_cause(self._words)}

    @property
    def clusters(self) -> pd.DataFrame:
        """For each cluster: the factor on its hazard, the chance ``prob_above`` that it is over 1, and its events."""
        return cluster_table(self._posterior)

    @property
    def population(self) -> "Fit":
        """The same fit, whose curves are those of units from all clusters together."""
        return self._seen_as(views.for_population(self._posterior))

    @property
    def new_cluster(self) -> "Fit":
        """The same fit, whose curves are those of a cluster that has not been seen. Their bands allow for its level."""
        return self._seen_as(views.for_new_cluster(self._posterior))

    def in_cluster(self, label: Any) -> "Fit":
        """The same fit, whose curves are those of the cluster with this ``label``."""
        return self._seen_as(views.for_cluster(self._posterior, label))

    @property
    def uncured(self) -> "Fit":
        """The same fit, whose curves are those of the units that are not cured."""
        return self._seen_as(views.for_uncured(self._posterior))

    @property
    def excess(self) -> "Fit":
        """The same fit without the life table's deaths: its hazard is the excess one, and its survival is relative."""
        return self._seen_as(views.for_excess(self._posterior))

    def _warn(self, *doubts: str | None, code: Code = Code.EXTRAPOLATION, depth: int = 3) -> None:
        for doubt in filter(None, doubts):
            warn(code, self._words.reword(doubt), stacklevel=depth)

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """exp(coef) for each covariate: the factor on the hazard for one unit more of it.

        A covariate in an interaction has this ratio only where its partners are 0, or at their first level. The text
        gives the ratio of each subgroup, and ``contrast`` compares any two rows.
        """
        table = tables.hazard_ratios(self._posterior, level)
        if too_large := [name for name, row in table.iterrows() if np.isinf(row).any()]:
            self._warn(
                f"One unit of {too_large[0]} is so far past its spread that the ratio is out of range. Rescale the"
                " covariate, or read the text, which takes a smaller step.",
                code=Code.COVARIATE_SCALE,
            )
        return table

    def hazard(self, t: Any = None, covariates: Any = None, *, group: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The hazard at times ``t`` with a pointwise band.

        A bathtub's ``mean`` is the exact one, or Ho's estimate under his samplers, and comes with its ``mcse``. An
        exact bathtub fit repeats its recursion for times that it has not seen; ``fit(..., at=times)`` avoids that.
        """
        return self._answer(tables.hazard(self._posterior, t, covariates, group, level), covariates, of_one_moment=True)

    def survival(
        self, t: Any = None, covariates: Any = None, *, group: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The probability of outliving each time ``t``, with a pointwise band."""
        return self._answer(self._net(tables.survival(self._posterior, t, covariates, group, level)), covariates)

    def cumulative_hazard(
        self, t: Any = None, covariates: Any = None, *, group: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The cumulative hazard, which for an event process is the expected number of events, with a band."""
        return self._answer(tables.cumulative_hazard(self._posterior, t, covariates, group, level), covariates)

    def hazard_draws(self, t: Any, covariates: Any = None, *, group: Any = None) -> np.ndarray:
        """Each draw's hazard for one row of covariates or one arm, with axes (chain, draw, time)."""
        return tables.hazard_draws(self._posterior, t, self._posterior.one_row(covariates, group))

    def rmst(self, horizon: Any, covariates: Any = None, *, group: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Restricted mean survival: the integral of S(t) from 0 to each ``horizon``."""
        return self._answer(self._net(reliability.rmst(self._posterior, horizon, covariates, group, level)), covariates)

    def mean_survival(
        self,
        horizon: Any = None,
        covariates: Any = None,
        *,
        discount: float = 0.0,
        group: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Mean survival up to each ``horizon``, or by default over a whole lifetime.

        Time t counts (1 + ``discount``)^-t, with t in years, or in the data's own unit if they name none. The mean is
        inf if survival never falls to 0, as under cure with no life table.
        """
        table = self._net(reliability.mean_survival(self._posterior, horizon, discount, covariates, group, level))
        self._warn(endless_doubt(table))
        return self._answer(table, covariates)

    def incidence(
        self, t: Any = None, cause: Any = None, covariates: Any = None, *, group: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The probability that a unit has failed of ``cause`` by each time ``t``, while the other causes compete.

        The default is every cause. Without covariates the column ``aalen_johansen`` has the data's own estimate.
        """
        return self._answer(incidence(self._posterior, t, cause, covariates, group, level), covariates)

    def acceleration_factor(self, covariates: Any, use: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """How many times as fast each row of ``covariates`` ages as the row ``use``, by default use conditions."""
        return acceleration_factor(self._posterior, covariates, use, level)

    def mean_residual_life(
        self, age: Any, horizon: Any = None, covariates: Any = None, *, group: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The mean further life of a unit of that ``age``, up to ``horizon`` (default: the end of follow-up)."""
        return self._answer(
            self._net(reliability.mean_residual_life(self._posterior, age, horizon, covariates, group, level)),
            covariates,
        )

    def quantile(self, p: Any, covariates: Any = None, *, group: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The time by which the share ``p`` has failed; inf for a draw whose hazard never gets there."""
        return self._answer(self._net(reliability.quantile(self._posterior, p, covariates, group, level)), covariates)

    def figures(
        self,
        names: Any = None,
        age: float | None = None,
        covariates: Any = None,
        *,
        group: Any = None,
        level: float = 0.95,
        one_sided: bool = False,
    ) -> pd.DataFrame:
        """The reliability engineer's figures, with a row for each. See docs/figures.md.

        Args:
            names: Any of ``FIT``, ``AFR`` (in percent), ``MTBF``, ``ppm``, a life such as ``B10``, and
                ``characteristic life``. The default is the usual ones.
            age: The first four hold from 0 up to it. The default is the end of the warranty, or that of follow-up.
            one_sided: Whether ``level`` is that of one limit. The column ``limit`` then has the cautious one.
        """
        table = self._net(figures(self._posterior, names, age, covariates, group, level, one_sided))
        self._warn(figures_doubt(self._words, table))
        return table

    def rate_bound(self, level: float = 0.9) -> float:
        """The one-sided upper limit on a constant rate, by chi-square. It holds whatever the model and the prior are.

        >>> fit = cph.fit(cph.StepHazard(0), cph.Lifetimes([400.0, 1000.0], [1, 0], weight=[1, 230]))
        >>> f"{fit.rate_bound(0.975):.3g}"
        '2.42e-05'
        """
        return rate_bound(self._posterior, level)

    def draws_of(
        self,
        quantity: str,
        at: Any,
        covariates: Any = None,
        *,
        horizon: Any = None,
        others: str = "average",
        discount: float = 0.0,
        cause: Any = None,
    ) -> np.ndarray:
        """Each draw's value of an answer, with axes (chain, draw, value).

        Args:
            quantity: ``hazard``, ``survival``, ``cumulative_hazard``, ``rmst``, ``quantile``, ``mean_residual_life``,
                ``mean_survival`` or ``incidence``.
            at: Its times, horizons, shares or ages.
            covariates: One arm, one row such as ``{"arm": "new"}``, or a ``CovariatePath``.
            horizon: That of ``mean_residual_life``.
            discount: That of ``mean_survival``, whose lifetime horizon is inf.
            cause: The one cause that the answer is about, as ``incidence`` needs.
            others: Covariates that a row leaves out are at their ``"reference"`` values, or the answer is the
                ``"average"`` over the units of the data.
        """
        x = contrasts.case_of(self._posterior, covariates, others)
        return contrasts.answer_draws(
            self._posterior, quantity, at, x, contrasts.Options(horizon, discount, cause)
        ).reshape(*self._posterior.shape, -1)

    def contrast(
        self,
        quantity: str,
        at: Any,
        first: Any,
        second: Any,
        *,
        horizon: Any = None,
        others: str = "average",
        discount: float = 0.0,
        cause: Any = None,
        level: float = 0.95,
        waning: tuple[float, float] | None = None,
    ) -> pd.DataFrame:
        """The ``difference`` and the ``ratio`` of an answer, for ``first`` against ``second``.

        The columns ``first`` and ``second`` hold the two answers. ``prob_benefit`` is the probability that the first
        lasts longer, or has the lower hazard, and ``prob_equal`` that there is no difference, as before a delay.

        Args:
            first, second: Each is an arm, a row such as ``{"arm": "new"}``, or a ``CovariatePath``.
            quantity, at, horizon, others, discount, cause: As for ``draws_of``.
            waning: Two times, between which the hazard of the first is made to move evenly to that of the second.
        """
        first = contrasts.waning_of(first, second, waning)
        options = contrasts.Options(horizon, discount, cause)
        table = contrasts.contrast(self._posterior, quantity, at, first, second, others, level, options)
        self._warn(contrast_doubt(self._words, quantity, table))
        return table

    def forecast(
        self, horizon: Any, *, level: float = 0.95, by_month: bool = False, unit_cost: float | None = None, **plan: Any
    ) -> pd.DataFrame:
        """The further events within each horizon from now, or by each date, allowing for the fit's error and chance.

        They come from the units still at risk, or from the event process. The table's ``attrs`` say how many. Under a
        warranty they are the claims inside it. Under a reporting lag they include what has failed and is not on file.

        Args:
            horizon: Lengths of time, or dates; or ``"warranty"``, for until the last warranty has ended.
            by_month: Whether to give the events of each month up to the horizon, in place of all those up to it.
            unit_cost: That of one event. The table then has ``cost_mean`` and so on.
            warranty: The age past which failures do not count. The default is that of the data.
            reports: Whether to count a failure when it comes on file, and not when it happens.
            entries: Planned new units, like those of the data: a mapping to their number from a time or a date, or
                from a (first, last) pair over which they arrive evenly.
            dropout: The rate at which units leave without an event; or ``"observed"``, to learn it from the data.
            running: For each row, whether its unit is still followed. The default is that of the data.
            in_service: For an event process, the coming exposure. The default is the last one.
            today: The date on which the data end, if they do not say.
            seed: Of the simulation.
            cause: Count only the events of this cause. The default is all.
        """
        fit = of_cause(self._posterior, plan.get("cause"))
        table = forecasts.forecast(fit, horizon, planned(plan), level, by_month, unit_cost)
        self._warn(extrapolation(self._words, table) if table.attrs["extrapolated"] > 0.5 else None)
        return table

    def time_to_events(self, target: Any, *, level: float = 0.95, **plan: Any) -> pd.DataFrame:
        """How long from now until there are ``target`` events in all, with the dates where the data have them.

        It is inf in a draw that never gets there; ``prob_reached`` is the share that do. Options as for ``forecast``.
        """
        table = forecasts.time_to_events(of_cause(self._posterior, plan.get("cause")), target, planned(plan), level)
        self._warn(extrapolation(self._words, table) if table.attrs["extrapolated"] > 0.5 else None)
        return table

    def forecast_draws(self, horizon: Any = None, *, target: Any = None, **plan: Any) -> np.ndarray:
        """The draws of ``forecast`` for a ``horizon``, or of ``time_to_events`` for a ``target``.

        Their axes are (draw, value). Each draw is one path, so counts at different horizons can be subtracted.
        """
        return forecasts.draws(of_cause(self._posterior, plan.get("cause")), horizon, target, planned(plan))

    def burn_in(
        self,
        epsilon: float = 0.05,
        mission: float | None = None,
        covariates: Any = None,
        *,
        group: Any = None,
        level: float = 0.95,
        costs: tuple[float, float, float] | None = None,
        stress: Any = None,
    ) -> BurnIn:
        """Whether the data show an early fall, and if so the shortest burn-in that gets nearly all the gain.

        The gain is in reliability over the ``mission`` (default: a tenth of follow-up), and "nearly all" is within
        1 + ``epsilon`` of the best. With ``costs`` (of a unit of time on test, of a unit lost in test, and of a
        failure during the mission) it is the time of least expected cost for each unit shipped.

        Under acceleration the unit is shipped to the conditions in ``covariates``, by default use conditions, and
        ``stress`` is the row, or the known factor, at which the test runs. The cost of time is then that under stress.
        """
        x = self._posterior.one_row(covariates, group)
        return burn_in(self._words, burn_in_numbers(self._posterior, epsilon, mission, x, level, costs, stress))

    def predict_censored(self, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Predictive draws of the lifetimes that were censored (Ebrahimi et al. 1997, section 5).

        There are ``draws`` rows, and a column for each censored row of the data, labelled by its position.
        """
        return reliability.predict_censored(self._posterior, draws, seed)

    def evidence(self) -> Evidence:
        """The log evidence with its error: exact where the model allows, else by bridge sampling."""
        return marginal_likelihood.evidence(self._posterior)

    def change_evidence(self) -> Evidence:
        """The log Bayes factor of this model against the same one with no change."""
        return marginal_likelihood.change_evidence(self._posterior)

    def waic(self) -> Score:
        """The widely applicable information criterion, as an expected log predictive density."""
        return scores.waic(self._posterior)

    def pointwise_log_likelihood(self) -> np.ndarray:
        """The log likelihood of one unit of each row, with axes (chain, draw, row)."""
        return scores.pointwise_log_likelihood(self._posterior)

    def loo(self) -> Score:
        """Leave-one-out log predictive densities: exact where affordable, else by PSIS. An ``id`` is left out whole."""
        score = scores.loo(self._posterior)
        if (message := score_warning(score, self._posterior.size)) is not None:
            warn(Code.PARETO_K, message, stacklevel=2)
        return score

    def text(self, *, warnings: bool = True, details: bool = True, **questions: Any) -> str:
        """The finding in at most three sentences; then the warnings, the answers to any questions, and the rest.

        Args:
            warnings: Whether to include them.
            details: Whether to end with the table of parameters and the priors.
            at: Times for the hazard and the survival.
            rmst, quantiles, residual_life: Horizons; shares; an age and a horizon.
            mean_survival, discount: Horizons, or True for a lifetime; and as for the method ``mean_survival``.
            burn_in, mission, costs, stress: As for the method ``burn_in``; the first is its epsilon.
            contrast, others: True for the arms, a category's name, or two rows; and as for ``draws_of``.
            waning: Two times. Each contrast is then also given with an effect that wanes between them.
            forecast, target: Horizons, and numbers of events in all.
            entries, dropout, in_service, today, unit_cost, reports: As for the method ``forecast``.
            by_month: Whether a forecast is also given month by month. Under a warranty it is by default.
            figures, figures_at: The ``names``, or True for the usual ones, and the ``age`` of the method ``figures``.
            level, one_sided: Of every interval and band. With ``one_sided`` each end by itself is a limit at that
                level, which is then 0.9 by default.
        """
        return full_text(*self._asking(**questions), with_warnings=warnings, details=details)

    def _asking(self, *first: Any, **questions: Any) -> tuple[Words, Questions]:
        asked = Questions(*first, **questions)
        return replace(self._words, fit=views.at_level(self._posterior, asked.level, asked.one_sided)), asked

    def to_dict(self, at: Any = None, covariates: Any = None, **questions: Any) -> dict[str, Any]:
        """What the command prints with ``--json``; None stands for NaN. ``at`` and the rest are as for ``text``."""
        return as_dict(*self._asking(at, covariates, **questions))

    def reworded(self, reword: Callable[[str], str]) -> "Fit":
        """The same fit, whose warnings and notes pass through ``reword`` wherever they are shown.

        They name Python arguments in backticks. A front end can so put its own names there, as the command does.
        """
        return _showing(replace(self._words, reword=reword))

    def plot(self, kind: str | None = None, ax: Any = None, **options: Any) -> Any:
        """Draw one plot and return its axes; with no ``kind`` and no axes, an overview, and return its figure.

        Kinds are ``hazard``, ``survival``, ``incidence``, ``cumulative`` (events), ``clusters``, ``ratio``,
        ``difference`` (in survival), ``forecast``, ``tau``, ``changes``, ``ttt`` (total time on test), ``weibull`` (a
        probability plot), ``cohorts`` (failures on cohort by age), ``trace`` and ``rank``. The curves take
        ``covariates``, and the last two take ``parameter``. A forecast takes ``horizon``, ``target`` and the options of
        ``forecast``.
        """
        return plot(self._words, kind, ax, **options)

    def report(self, path: Path, title: str | None = None, *, name: str | None = None, **questions: Any) -> None:
        """Write one self-contained HTML page: the finding, its warnings, answers and plots; the rest is folded.

        ``title`` replaces the heading, and ``name`` is that of the data. The questions are those of ``text``.
        """
        words, asked = self._asking(**questions)
        write_report(words, path, title, name, asked)

    def export(self, path: Path, at: Any = None, **questions: Any) -> None:
        """Write the parameters, the curves and the answers as one CSV table that is safe to open in a spreadsheet.

        ``at`` and the other questions are those of ``text``.
        """
        words, asked = self._asking(at, **questions)
        write_table(words, path, asked)

    def to_arviz(self, log_likelihood: bool = True) -> Any:
        """The draws, and if asked the pointwise ``log_likelihood``, for ArviZ's ``summary``, ``loo`` and plots.

        It is ``InferenceData`` under ArviZ 0.23, and otherwise a ``DataTree``.
        """
        from ..results.storage._arviz import to_arviz

        return to_arviz(self._posterior, log_likelihood)

    def save(self, path: Path) -> None:
        """Write the whole fit to a netCDF file, atomically. ``cphazard.load`` reads it."""
        if (part := storage.save(self._posterior, self._words.raised, path)) is not None:
            message = f"The prior {part} cannot be rebuilt from the file. To load the fit, give load(path, model=...)."
            warn(Code.PRIOR_NOT_STORED, message, stacklevel=2)

    def __str__(self) -> str:
        return self.text()

    def __repr__(self) -> str:
        return full_text(self._words, Questions(), quick=True)

    def _repr_html_(self) -> str:
        return notebook_html(self._words)


class Analysis(Fit):
    """What ``analyse`` returns: a ``Fit`` whose draws come from several candidates, each as often as its weight."""

    @property
    def candidates(self) -> pd.DataFrame:
        """For each: its ``kind``, ``weight``, ``log_evidence``, its check's ``p_value``, and any ``note``."""
        if self._posterior.causes:
            return pd.concat({cause: candidates(fit) for cause, fit in self._posterior.causes.items()}, names=["cause"])
        return candidates(self._posterior)

    @property
    def effects(self) -> pd.DataFrame:
        """For each kind of effect: its ``prior`` weight, ``probability`` and ``log_evidence``. It may be empty."""
        if self._posterior.causes:
            each = {cause: effect_table(fit.members) for cause, fit in self._posterior.causes.items()}
            return pd.concat(each, names=["cause"])
        return effect_table(self._posterior.members)

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The verdicts and their probabilities under each width of the priors, if ``analyse`` was asked for that."""
        if self._posterior.causes:
            each = {cause: sensitivity_table(fit) for cause, fit in self._posterior.causes.items()}
            return pd.concat(each, names=["cause"])
        return sensitivity_table(self._posterior)

    @property
    def clocks(self) -> pd.DataFrame:
        """A row for each segment of the cohorts or of the calendar, for those clocks that may hold a change.

        A segment lasts ``since`` a date or a number, with the interval ``since_low`` to ``since_high``. The summary is
        of its hazard over that of the first segment, and ``factor`` is its hazard over that of the fit's curves.
        """
        return clock_table(self._posterior)

    @property
    def fits(self) -> dict[str, Fit]:
        """The fits of the candidates, by name. Those that were screened out are fitted now, which takes a moment."""
        self._posterior.need_one_cause("The candidates' fits")
        found = {}
        for member in with_screened_fitted(self._posterior):
            if member.fit is not None:
                settings = {name: value for name, value in self.settings.items() if name != "sensitivity"}
                candidate = replace(member.fit, settings=settings)
                found[member.name] = _showing(Words(candidate, warnings_of(Words(candidate)), self._words.reword))
        return found


def _baseline_at(fit: Posterior) -> dict[str, str]:
    """Where the model's own parameters hold."""
    fit = next(iter(fit.causes.values()), fit)
    is_wrapped = fit.parts.summary.of_wrappers is not None
    centre = fit.flat["centre"][0] if is_wrapped and "centre" in fit.draws else np.zeros(0)
    if not centre.any():
        return _AT_ZERO if fit.labels.effects else {}
    return {
        "covariates": ", ".join(f"{name} at {value:g}" for name, value in zip(fit.labels.effects, centre, strict=True))
    }


def _showing(words: Words) -> Fit:
    """The fit that shows these words, without any new check."""
    fit = object.__new__(Analysis if words.fit.is_analysis else Fit)
    vars(fit)["_words"] = words
    return fit


def numbers_of(fit: Fit) -> Posterior:
    """The posterior behind a fit, for the other modules of this layer."""
    return fit._posterior


def judged(posterior: Posterior, stacklevel: int) -> Fit:
    """A new fit, with the versions of the software, after warning about whatever should not be trusted."""
    posterior = _with_versions(posterior)
    found = warnings_of(Words(posterior))
    for doubt in found:
        warn(doubt.code, doubt.message, stacklevel=stacklevel)
    return _showing(Words(posterior, found))


def _with_versions(fit: Posterior) -> Posterior:
    if fit.causes:
        return of_causes({cause: _with_versions(one) for cause, one in fit.causes.items()}, fit.data)  # type: ignore[arg-type]
    return replace(fit, settings={**fit.settings, "versions": dict(_versions())})


@cache
def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in ("cphazard", "jax", "numpyro", "numpy"):
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            found[name] = "unknown"
    return found


def load(path: Path, model: Any = None) -> Fit:
    """Read a fit that ``Fit.save`` wrote. It answers everything that the original did.

    Args:
        path: The netCDF file.
        model: The model again, needed only if it holds code of your own, as a ``CustomHazard`` does.
    """
    return _showing(Words(*storage.read(path, model)))
