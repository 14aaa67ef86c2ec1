"""The draws of any answer, and contrasts of those between two arms, rows or paths."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data._errors import InputError, one_of
from ...data._labels import ARM
from ...readers._covariates import variables_of, with_values
from ...readers._further_columns import population_names
from .. import _curves as curves
from .._axis import check_times, first_time
from .._bands import summarise
from .._causes import of_cause
from .._covariate_paths import CovariatePath, Mixture, Waned, Waning, waning_edges
from .._posterior import Posterior
from .._precision import in_x64
from .._reference import reference
from ._incidence import incidence_draws
from ._reliability import ages_and_horizons, check_shares, lifetime_arguments
from ._strata import few_rows, subjects

# What each answer is asked at.
ASKED_AT = {
    "rmst": "horizon",
    "survival": "t",
    "hazard": "t",
    "cumulative_hazard": "t",
    "quantile": "p",
    "mean_residual_life": "age",
    "mean_survival": "horizon",
    "incidence": "t",
}
_MOST_ROWS = 128
_AT_ONCE = 64
_ROUNDING = 1e-10  # a relative difference below this is none


def left_open(fit: Posterior, given: Any) -> list[str]:
    """The covariates that a row does not name."""
    given = given.treated if isinstance(given, Waning) else given
    named = isinstance(given, Mapping) and fit.rows.group is None
    return [name for name in variables_of(fit.labels) if name not in given] if named else []


def _keeps_ages(fit: Posterior, given: Any, others: str) -> bool:
    """Whether a row is averaged over the data's ages in the life table, although it names every covariate."""
    names = population_names(fit.labels)
    return bool(names) and others == "average" and isinstance(given, Mapping) and names[0] not in given


def _check_row(fit: Posterior, given: Any, others: str) -> None:
    one_of("others", others, ("average", "reference"))
    if fit.rows.group is None and isinstance(given, Mapping) and fit.labels.covariates:
        known = [*variables_of(fit.labels), *population_names(fit.labels)]
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"The fit has no covariate {unknown[0]!r}. Use any of: {', '.join(known)}.")
    if left_open(fit, given) and any(np.ndim(value) for value in given.values()):
        raise InputError("This is for one row of covariates at a time. Give one value of each.")


def check_contrast(fit: Posterior, first: Any, second: Any, others: str) -> None:
    """Refuse two cases that cannot be compared. It needs no draws."""
    if fit.rows.group is None and not fit.labels.covariates:
        raise InputError(
            "This fit has neither arms nor covariates, so there is nothing to contrast. Fit with `covariates`."
        )
    one_of("others", others, ("average", "reference"))
    for given in (first, second):
        case_of(fit, given, "reference")
    if set(left_open(fit, first)) != set(left_open(fit, second)):
        raise InputError("The two rows name different covariates. Name the same ones in both.")


def case_of(fit: Posterior, given: Any, others: str) -> Any:
    """The ``x`` of an arm, a path or a row. What a row leaves open is averaged over the data, or at the reference."""
    if isinstance(given, Waning):
        return _waned(fit, given, others)
    _check_row(fit, given, others)
    if fit.rows.group is not None:
        is_by_name = isinstance(given, Mapping) and len(given) == 1
        return fit.one_row(None, next(iter(given.values())) if is_by_name else given)
    if fit.labels.places(ARM) and isinstance(given, str):
        given = {fit.labels.column_of("group"): given}
    if not left_open(fit, given) and not _keeps_ages(fit, given, others):
        return fit.one_row(given, None)
    x = fit.rows.covariates
    middle = np.asarray(reference(fit))
    if others == "reference":
        nearest = np.nanargmin(np.abs((x - middle) / np.maximum(np.nanstd(x, axis=0), 1e-300)).sum(axis=1))
        return with_values(fit.labels, np.where(np.arange(len(x))[:, None] == nearest, middle, x), [nearest], given)[0]
    chosen = subjects(fit)
    return Mixture(*few_rows(fit, with_values(fit.labels, x, chosen, given), fit.rows.weight[chosen], _MOST_ROWS))  # type: ignore[arg-type]


def _waned(fit: Posterior, given: Waning, others: str) -> Waned:
    """In an average over the data, each unit's hazard moves to what its own would be under the control."""
    if any(isinstance(one, CovariatePath | Waning) for one in (given.treated, given.control)):
        raise InputError("An effect wanes from one fixed row or arm to another. Leave out `waning`, or the path.")
    check_contrast(fit, given.treated, given.control, others)
    edges: Any = waning_edges(given.start, given.end)
    treated = case_of(fit, given.treated, others)
    if not isinstance(treated, Mixture):
        return Waned(treated, case_of(fit, given.control, others), edges)
    chosen = subjects(fit)
    treated, control = (
        with_values(fit.labels, fit.rows.covariates, chosen, one) for one in (given.treated, given.control)
    )
    share, treated, control = few_rows(fit, treated, fit.rows.weight[chosen], _MOST_ROWS, control)
    return Waned(treated, control, edges, share)


def waning_of(first: Any, second: Any, times: Any) -> Any:
    """The first case of a contrast, whose effect wanes between the two ``times`` if there are any."""
    if times is None:
        return first
    if np.shape(times) != (2,):
        raise InputError(f"`waning` is {times!r}. Give two times: when the effect begins to wane, and when it is gone.")
    return Waning(first, second, *times)


class Options(NamedTuple):
    """What some answers need beside the values that they are asked at."""

    horizon: Any = None
    discount: float = 0.0
    cause: Any = None


def _asked(fit: Posterior, quantity: str, at: Any, options: Options) -> tuple[Any, ...]:
    """The function of a draw, and its arguments."""
    if one_of("quantity", quantity, tuple(ASKED_AT)) not in ("hazard", "cumulative_hazard"):
        fit.need_lifetimes(f"The answer {quantity!r}")
    if quantity == "quantile":
        return curves.quantile, check_shares(fit, at)
    if quantity in ("rmst", "mean_residual_life"):
        return curves.residual_life, *ages_and_horizons(
            fit, *((0.0, at) if quantity == "rmst" else (at, options.horizon))
        )
    if quantity == "mean_survival":
        return curves.discounted_life, *lifetime_arguments(fit, at, options.discount)
    t = check_times("t", at)
    return (curves.hazard, t) if quantity == "hazard" else (curves.cumulative_since, t, 0 * t + first_time(fit.rows))


@in_x64
def answer_draws(
    fit: Posterior, quantity: str, at: Any, x: Any, options: Options, of_estimate: bool = False
) -> np.ndarray:
    """Each draw's value of an answer, with axes (draw, value); or that of the point estimate, as one draw."""
    fit = of_cause(fit, options.cause)
    function, *arguments = _asked(fit, quantity, at, options)
    if quantity == "incidence":
        if fit.causes:
            raise InputError(f"The incidence is that of one `cause`. Give one of: {', '.join(fit.causes)}.")
        return incidence_draws(fit, arguments[0], x, of_estimate)
    draws = fit.estimate if of_estimate else None
    pieces = zip(*(np.array_split(values_at, -(-values_at.size // _AT_ONCE)) for values_at in arguments), strict=True)
    values = np.hstack(
        [fit.evaluate(function, fit.flat if draws is None else draws, x, *values_at) for values_at in pieces]
    )
    return np.exp(-values) if quantity == "survival" else values


def contrast(
    fit: Posterior, quantity: str, at: Any, first: Any, second: Any, others: str, level: float, options: Options
) -> pd.DataFrame:
    """The table of the difference and the ratio of an answer, for the first case against the second."""
    check_contrast(fit, first, second, others)
    cases = [case_of(fit, given, others) for given in (first, second)]
    of_first, of_second = (answer_draws(fit, quantity, at, x, options) for x in cases)
    point = fit.estimate and [answer_draws(fit, quantity, at, x, options, of_estimate=True)[0] for x in cases]
    with np.errstate(all="ignore"):
        same = (of_first == of_second) | (np.abs(of_first - of_second) < _ROUNDING * np.abs(of_second))
        compared = {
            "difference": np.where(same, 0.0, of_first - of_second),
            "ratio": np.where(same, 1.0, of_first / of_second),
        }
        points = {"difference": point[0] - point[1], "ratio": point[0] / point[1]} if point else {}
    better = compared["difference"] * (-1 if quantity in ("hazard", "cumulative_hazard", "incidence") else 1) > 0
    centre = np.median if quantity == "quantile" else np.mean
    each = dict(zip(("first", "second"), point or (centre(of_first, axis=0), centre(of_second, axis=0)), strict=True))
    each.update({} if point else {"prob_benefit": better.mean(axis=0), "prob_equal": same.mean(axis=0)})
    asked = {ASKED_AT[quantity]: _asked(fit, quantity, at, options)[2 if quantity == "rmst" else 1]}
    table = pd.concat(
        pd.DataFrame({**asked, **summarise(values, level, points.get(name)), **each}, [name] * of_first.shape[1])
        for name, values in compared.items()
    )
    table.attrs.update({"others": others} if left_open(fit, first) else {})
    table.attrs.update({"speed": [max(map(fit.speed_of, cases))] * len(table)} if fit.speed_places else {})
    return table.rename_axis("contrast")
