"""The reliability engineer's figures, and the limit on a rate that standards ask for. See docs/figures.md."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data._checks import check_positive
from ...data._errors import InputError
from ...data._lifetimes import risk_weight
from ...data._periods import as_points
from ...data._units import SECONDS
from .. import _curves as curves
from .._axis import follow_up
from .._bands import limit_names, two_sided
from .._posterior import Posterior
from .._reference import at_reference

FEW_EVENTS = 10
USUAL_LEVEL_OF_A_BOUND = 0.9
CHARACTERISTIC_LIFE = "characteristic life"
_OF_A_RATE = ("FIT", "AFR", "MTBF")
_USUAL = (*_OF_A_RATE, "ppm", "B10")
_OTHER_NAMES = {"fits": "FIT", "annual failure rate": "AFR", "eta": CHARACTERISTIC_LIFE}
_LIFE = re.compile(r"b(\d+(?:\.\d+)?)(?: life)?")


def exposure_of(fit: Posterior) -> float:
    """The time at risk of all units together. A failure inside an interval counts up to its middle."""
    rows = as_points(fit.compact)
    return float(risk_weight(rows) @ (rows.time - (0.0 if rows.entry is None else rows.entry)))


def rate_bound(fit: Posterior, level: float = USUAL_LEVEL_OF_A_BOUND) -> float:
    """chi^2(level; 2 d + 2) / (2 e), for d events in an exposure of e."""
    from scipy.special import gammaincinv

    return float(gammaincinv(fit.events + 1, check_positive("level", level, 1.0)) / exposure_of(fit))


class _Figure(NamedTuple):
    quantity: Callable[..., Any]
    argument: float
    after: Callable[[np.ndarray], np.ndarray]
    high_is_good: bool


def figure_names(fit: Posterior, asked: Any) -> list[str]:
    """The figures by their usual spellings. None, or True, stands for all the usual ones that these data allow."""
    has_unit = fit.labels.unit in SECONDS
    if asked is None or asked is True:
        usual = [name for name in (_USUAL if fit.lifetimes else _OF_A_RATE) if has_unit or name not in ("FIT", "AFR")]
        return usual + [CHARACTERISTIC_LIFE] * (fit.lifetimes and not fit.causes and fit.is_weibull)
    known = {name.casefold(): name for name in (*_USUAL, CHARACTERISTIC_LIFE)} | _OTHER_NAMES
    names = []
    for given in asked.split(",") if isinstance(asked, str) else asked:
        text = str(given).strip().casefold().replace("_", " ").replace("-", " ")
        life = _LIFE.fullmatch(text)
        name = f"B{life[1]}" if life and 0 < float(life[1]) < 100 else known.get(text)
        if name is None:
            raise InputError(
                f"`figures` holds {given!r}. Give any of FIT, AFR, MTBF, ppm, a life such as B10, and characteristic"
                " life. For the mean time to failure, use `mean_survival`."
            )
        if name in ("FIT", "AFR") and not has_unit:
            raise InputError(
                f"{name} needs to know how long a unit of time is. Give the data a `unit`, such as 'hours'."
            )
        if name not in _OF_A_RATE:
            fit.need_lifetimes(name)
        names.append(name)
    return names


def usual_age(fit: Posterior, age: Any = None) -> float:
    """The age up to which the figures hold: the one given, or the end of the warranty, or that of follow-up."""
    return fit.labels.warranty or follow_up(fit.on_baseline_clock) if age is None else float(check_positive("age", age))


def _figure(fit: Posterior, name: str, age: float) -> _Figure:
    if name == CHARACTERISTIC_LIFE or name.startswith("B"):
        share = -np.expm1(-1.0) if name == CHARACTERISTIC_LIFE else float(name[1:]) / 100
        return _Figure(curves.quantile, share, np.asarray, True)
    if name == "ppm":
        return _Figure(curves.cumulative_hazard, age, lambda mass: -1e6 * np.expm1(-mass), False)
    # Lifetimes have their mean hazard up to that age, and a process its rate then.
    quantity, span = (curves.cumulative_hazard, age) if fit.lifetimes else (curves.hazard, 1.0)
    if name == "MTBF":
        return _Figure(quantity, age, lambda mass: span / np.maximum(mass, 1e-300), True)
    seconds = span * SECONDS[str(fit.labels.unit)]
    if name == "FIT":
        return _Figure(quantity, age, lambda mass: 1e9 * mass * SECONDS["hours"] / seconds, False)

    def percent_a_year(mass: np.ndarray) -> np.ndarray:
        in_a_year = mass * SECONDS["years"] / seconds
        return -100 * np.expm1(-in_a_year) if fit.lifetimes else 100 * in_a_year

    return _Figure(quantity, age, percent_a_year, False)


def figures(
    fit: Posterior, asked: Any, age: Any, covariates: Any, group: Any, level: float, one_sided: bool
) -> pd.DataFrame:
    """A row for each figure. With ``one_sided`` the column ``limit`` has the cautious end of each."""
    age = usual_age(fit, age)
    level = two_sided(level, one_sided)
    tables = []
    for name in figure_names(fit, asked):
        figure = _figure(fit, name, age)
        is_life = figure.quantity is curves.quantile
        leading = {"figure": np.array([name], object), "horizon": np.array([np.nan if is_life else age])}
        argument = np.array([figure.argument])
        table = fit.table(covariates, group, level, leading, figure.quantity, argument, after=figure.after)
        if one_sided:
            table["limit"] = table[limit_names(level)[not figure.high_is_good]]
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def characteristic_life(fit: Posterior) -> np.ndarray | None:
    """Of a Weibull with no change, at the rate that words quote: rate^(-1 / shape), and its interval."""
    shown = at_reference(fit)
    if not {"rate[0]", "shape"} <= set(shown.columns):
        return None
    with np.errstate(all="ignore"):
        life = np.nanquantile(shown.columns["rate[0]"] ** (-1 / shown.columns["shape"]), fit.shares, method="nearest")
        estimate = shown.summary["mean"]["rate[0]"] ** (-1 / shown.summary["mean"]["shape"])
    return life if fit.estimate is None else np.array([estimate, *life[1:]])


def is_time(name: str) -> bool:
    """Whether the figure is a length of time, so that its cautious limit is the lower one."""
    return name not in ("FIT", "AFR", "ppm")
