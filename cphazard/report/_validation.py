"""The checks of every question that need only the data, so that a mistake is found before anything is fitted."""

from ..data._checks import check_positive
from ..data._errors import InputError
from ..results._axis import check_times
from ..results._views import at_level
from ..results.answers import _reliability as reliability
from ..results.answers._burn_in import checked_request, checked_stress
from ..results.answers._contrast import check_contrast, waning_of
from ..results.answers._figures import figure_names, usual_age
from ..results.answers._forecast import check_forecast
from ._answers import Questions, cases
from ._words import Words
from .text._contrast import pairs
from .text._forecast import plan_of


def validate(words: Words, asked: Questions) -> None:
    """Raise what answering would raise for a question that is wrongly put. The fit needs no draws."""
    fit = words.fit
    at_level(fit, asked.level, asked.one_sided)
    rows, _ = cases(words, asked.covariates)
    list(fit.inputs(rows, None))
    if asked.at is not None:
        check_times("t", asked.at)
    if asked.rmst is not None:
        reliability.ages_and_horizons(fit, 0.0, asked.rmst)
    if asked.residual_life is not None:
        reliability.ages_and_horizons(fit, *asked.residual_life)
    if asked.quantiles is not None:
        reliability.check_shares(fit, asked.quantiles)
    if asked.wants_burn_in:
        checked_request(fit, asked.epsilon, asked.mission, asked.costs)
    if asked.stress is not None:
        checked_stress(fit, asked.stress, None)
    if asked.wants_mean_survival:
        reliability.lifetime_arguments(fit, asked.lifetime_horizon, asked.discount)
    if asked.figures:
        figure_names(fit, asked.figures)
        usual_age(fit, asked.figures_at)
    elif asked.figures_at is not None:
        raise InputError("`figures_at` is the age for `figures`. Name those too.")
    if asked.unit_cost is not None:
        check_positive("unit_cost", asked.unit_cost)
    for first, second in pairs(words, asked.contrasted):
        check_contrast(fit, waning_of(first, second, asked.waning), second, asked.others)
    plan = plan_of(words, asked)
    if asked.forecast is not None or asked.target is not None:
        check_forecast(fit, plan, asked.forecast, asked.target)
