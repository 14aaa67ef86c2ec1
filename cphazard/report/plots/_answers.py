"""Plots of the hazard ratio over time, and of a forecast."""

from typing import Any

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...data._units import SECONDS
from ...results._axis import first_time, follow_up
from ...results._bands import summarise
from ...results._posterior import Posterior
from ...results.answers import _forecast as ahead
from ...results.answers._contrast import answer_draws
from ...results.answers._in_service import from_now, planned, today
from ...results.answers._ratios import round_step
from .._labels import contrast
from .._words import Words
from ._style import DATA, colour_of, literal, time_label


def _varying(fit: Posterior) -> list[int]:
    return [k for k, name in enumerate(fit.labels.covariates) if f"coef[{name},1]" in fit.columns]


def has_ratio(fit: Posterior) -> bool:
    return fit.rows.group is not None or bool(_varying(fit))


def ratio(words: Words, ax: Any) -> None:
    """Of the two arms, or for each covariate whose effect changes."""
    from matplotlib.ticker import FuncFormatter, LogLocator

    fit = words.fit
    t = words.fit.times
    found = {}
    if not has_ratio(fit):
        raise InputError("No hazard ratio changes in this fit. Use `ChangingEffect`, or see hazard_ratios.")
    if fit.rows.group is not None:
        first, second = (answer_draws(fit, "hazard", t, arm) for arm in (0.0, 1.0))
        found[" against ".join(fit.labels.arms[::-1])] = second / first
    for k in _varying(fit):
        segment = np.sum(fit.flat["tau"][:, None] < t[:, None], axis=2)
        column = fit.labels.covariates[k]
        step = round_step(fit.compact.covariates[fit.compact.weight > 0, k])
        is_in_product = any(column in other.split(":") for other in fit.labels.covariates if other != column)
        label = contrast(fit, column, step) + (", where its interactions are 0" if is_in_product else "")
        found[label] = np.exp(step * np.take_along_axis(fit.flat["coef"][..., k], segment, 1))
    for index, (name, values) in enumerate(found.items()):
        band = summarise(values, 0.95)
        ax.fill_between(t, band["q025"], band["q975"], color=colour_of(index), alpha=0.2, linewidth=0)
        ax.plot(t, band["median"], color=colour_of(index), linewidth=2, label=literal(name))
    ax.axhline(1, color=DATA, linestyle="--", linewidth=0.9, label="No effect")
    low, high = np.quantile(np.concatenate(list(found.values())), [0.025, 0.975], axis=0)
    limits = np.clip([min(np.quantile(low, 0.05), 1) / 1.4, max(np.quantile(high, 0.95), 1) * 1.6], 1e-3, 1e3)
    ax.set(xlabel=time_label(fit), ylabel="Hazard ratio", yscale="log", xlim=(0, t[-1]), ylim=limits)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7) if limits[1] < 12 * limits[0] else (1, 3)))
    ax.yaxis.set(
        major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=FuncFormatter(lambda *_: "")
    )
    ax.legend(frameon=False, fontsize="small")


def forecast(words: Words, ax: Any, horizon: Any = None, target: Any = None, **options: Any) -> None:
    """The events in all from now on, by default for half as long as follow-up."""
    fit = words.fit
    plan = planned(options)
    reach = (follow_up(fit.rows) - first_time(fit.rows)) / 2
    t = np.linspace(0.0, reach if horizon is None else from_now(fit, plan, "horizon", horizon).max() or reach, 17)
    total = fit.events + ahead.counts(fit, t, plan, 2000).events
    x = t
    if (now := today(fit, plan)) is not None:
        x = pd.Timestamp(now) + pd.to_timedelta(np.minimum(t * SECONDS[str(fit.labels.unit)], ahead.FURTHEST), "s")
    for share, name in ((0.025, "95%"), (0.25, "50%")):
        band = np.quantile(total, [share, 1 - share], axis=0)
        ax.fill_between(x, *band, color=colour_of(0), alpha=0.15 + share / 2, linewidth=0, label=f"{name} interval")
    ax.plot(x, total.mean(axis=0), color=colour_of(0), linewidth=2, label="Expected")
    ax.plot(x[:1], total[:1, 0], "o", color=DATA, clip_on=False, label="So far")
    for k, own in enumerate(() if target is None else np.ravel(target)):
        ax.axhline(own, color=colour_of(1), linestyle="--", linewidth=0.9, label=None if k else "Target")
    if now is not None:
        from matplotlib import dates

        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ahead_by = f"Time from now ({literal(fit.labels.unit or 'unit of the data')})"
    ax.set(xlabel=ahead_by if now is None else "Date", ylabel="Events in all", xlim=(x[0], x[-1]))
    ax.legend(frameon=False, fontsize="small")
