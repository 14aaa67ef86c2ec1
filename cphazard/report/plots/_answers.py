"""Plots of the hazard ratio and the difference in survival over time, and of a forecast."""

from typing import Any

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...data._units import SECONDS
from ...results._axis import first_time, follow_up
from ...results._bands import summarise
from ...results._causes import of_cause
from ...results._posterior import Posterior
from ...results.answers import _forecast as forecasts
from ...results.answers._in_service import from_now, planned, today
from ...results.answers._ratio_curves import arm_ratio_draws, changing_columns, effect_ratio_draws
from ...results.effects._kinds import of_effect
from ...results.effects._size import common_horizon, difference_draws, has_gain, ratio_draws
from ...results.effects._variable import comparisons
from .._labels import contrast
from .._words import Words
from ..text._weighed_effect import compared
from ._style import DATA, colour_of, literal, time_label


def has_ratio(fit: Posterior) -> bool:
    """Whether the fit has a hazard ratio that can change over time."""
    return (
        (fit.rows.group is not None and not fit.causes) or bool(changing_columns(fit)) or bool(of_effect(fit.members))
    )


def has_difference(fit: Posterior) -> bool:
    """Whether the fit is an analysis of an effect, under which survival has a meaning."""
    return bool(of_effect(fit.members)) and has_gain(fit)


def ratio(words: Words, ax: Any) -> None:
    """Draw the hazard ratio of the two arms, or of each covariate whose effect changes."""
    from matplotlib.ticker import FuncFormatter, LogLocator

    fit = words.fit
    t = words.fit.times
    found = {}
    if not has_ratio(fit):
        raise InputError("No hazard ratio changes in this fit. Use `ChangingEffect`, or see hazard_ratios.")
    if fit.rows.group is not None:
        found[" against ".join(fit.labels.arms[::-1])] = arm_ratio_draws(fit, t)
    for comparison in comparisons(fit) if of_effect(fit.members) else ():
        found[compared(comparison)] = ratio_draws(fit, comparison, t)
    for column in changing_columns(fit):
        step, draws = effect_ratio_draws(fit, column, t)
        is_in_product = any(column in other.split(":") for other in fit.labels.covariates if other != column)
        found[contrast(fit, column, step) + (", where its interactions are 0" if is_in_product else "")] = draws
    _draw_bands(fit, ax, t, found, 1.0)
    low, high = np.quantile(np.concatenate(list(found.values())), [0.025, 0.975], axis=0)
    limits = np.clip([min(np.quantile(low, 0.05), 1) / 1.4, max(np.quantile(high, 0.95), 1) * 1.6], 1e-3, 1e3)
    ax.set(xlabel=time_label(fit), ylabel="Hazard ratio", yscale="log", xlim=(0, t[-1]), ylim=limits)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7) if limits[1] < 12 * limits[0] else (1, 3)))
    ax.yaxis.set(
        major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=FuncFormatter(lambda *_: "")
    )
    ax.legend(frameon=False, fontsize="small")


def difference(words: Words, ax: Any) -> None:
    """Draw the survival of each arm less that of the control."""
    fit = words.fit
    if not has_difference(fit):
        raise InputError("This plot is for `analyse` on arms, with one outcome. Use `contrast` for other fits.")
    t = np.linspace(0.0, common_horizon(fit), 65)
    found = {compared(one): difference_draws(fit, one, "survival", t) for one in comparisons(fit)}
    _draw_bands(fit, ax, t, found, 0.0)
    ax.set(xlabel=time_label(fit), ylabel="Difference in survival", xlim=(0, t[-1]))
    ax.legend(frameon=False, fontsize="small")


def _draw_bands(fit: Posterior, ax: Any, t: np.ndarray, draws: dict[str, np.ndarray], no_effect: float) -> None:
    for index, (name, values) in enumerate(draws.items()):
        band = summarise(values, fit.level)
        ax.fill_between(t, *(band[end] for end in fit.limits), color=colour_of(index), alpha=0.2, linewidth=0)
        ax.plot(t, band["median"], color=colour_of(index), linewidth=2, label=literal(name))
    ax.axhline(no_effect, color=DATA, linestyle="--", linewidth=0.9, label="No effect")


def forecast(words: Words, ax: Any, horizon: Any = None, target: Any = None, **options: Any) -> None:
    """Draw the events in all from now on, by default for half as long as follow-up."""
    plan = planned(options)
    fit = of_cause(words.fit, plan.cause)
    reach = (follow_up(fit.rows) - first_time(fit.rows)) / 2
    t = np.linspace(0.0, reach if horizon is None else from_now(fit, plan, "horizon", horizon).max() or reach, 17)
    total = fit.events + forecasts.counts(fit, t, plan, 2000).events
    x = t
    if (now := today(fit, plan)) is not None:
        x = pd.Timestamp(now) + pd.to_timedelta(np.minimum(t * SECONDS[str(fit.labels.unit)], forecasts.FURTHEST), "s")
    for share, name in ((words.fit.shares[1], words.interval), (0.25, "50% interval")):
        band = np.quantile(total, [share, 1 - share], axis=0)
        ax.fill_between(x, *band, color=colour_of(0), alpha=0.15 + share / 2, linewidth=0, label=name)
    ax.plot(x, total.mean(axis=0), color=colour_of(0), linewidth=2, label="Expected")
    ax.plot(x[:1], total[:1, 0], "o", color=DATA, clip_on=False, label="So far")
    for number, total_wanted in enumerate(() if target is None else np.ravel(target)):
        ax.axhline(total_wanted, color=colour_of(1), linestyle="--", linewidth=0.9, label=None if number else "Target")
    if now is not None:
        from matplotlib import dates

        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ahead_by = f"Time from now ({literal(fit.labels.unit or 'unit of the data')})"
    ax.set(xlabel=ahead_by if now is None else "Date", ylabel="Events in all", xlim=(x[0], x[-1]))
    ax.legend(frameon=False, fontsize="small")
