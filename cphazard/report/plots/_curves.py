"""Plots of the fitted curves over the data. Each draws on the axes that it is given."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np

from ...data._lifetimes import Lifetimes
from ...data._periods import counted, recorded
from ...results._axis import first_time, follow_up
from ...results._causes import has_rivals
from ...results._known_risks import as_seen
from ...results._posterior import Posterior
from ...results._reference import strata
from ...results.answers import _tables as tables
from ...results.answers._observed import Observed, observed, period_rates
from .._answers import side_by_side
from .._words import Words
from ._causes import hazard_of_each_cause
from ._style import DATA, colour_of, literal, time_label


def _observed_by_arm(fit: Posterior, covariates: Any = None) -> list[tuple[str, str, Observed]]:
    """The end of a label, the colour and the data of each arm, or of all rows."""
    arm_rows = strata(fit, as_seen(fit)) if covariates is None else [("all rows", as_seen(fit))]
    return [
        (name and f", {literal(name)}", colour_of(arm) if len(arm_rows) > 1 else DATA, observed(rows))
        for arm, (name, rows) in enumerate(arm_rows)
    ]


def _draw_curves(words: Words, ax: Any, curve: Callable[..., Any], covariates: Any) -> float:
    """Draw the fitted curves with their bands, and return a height that shows them."""
    fit = words.fit
    rows = fit.on_baseline_clock
    covariates, names = side_by_side(words, covariates)
    table = curve(fit, None, covariates, level=fit.level)
    low, high = fit.limits
    key = "group" if "group" in table else "row" if "row" in table else None
    for index, (value, part) in enumerate(table.groupby(key, sort=False) if key else [("", table)]):
        name = f"arm {value}" if key == "group" else names[index] if key else ""
        label = textwrap.fill(f"Fit, {literal(name)}", 48) if name else f"Fit and {words.band}"
        ax.fill_between(part["t"], part[low], part[high], color=colour_of(index), alpha=0.2, linewidth=0)
        ax.plot(part["t"], part["mean"], color=colour_of(index), linewidth=2, label=label)
    ax.set(xlabel=time_label(fit), xlim=(first_time(rows), follow_up(rows)))
    return max(table["mean"].quantile(0.98) * 1.3, table[high].quantile(0.93) * 1.15)


def hazard(words: Words, ax: Any, covariates: Any = None) -> None:
    fit = words.fit
    if fit.causes:
        hazard_of_each_cause(words, ax, covariates)
        return
    top = _draw_curves(words, ax, tables.hazard, covariates)
    rates = []
    if counted(fit.rows):
        rates = _count_bars(as_seen(fit), ax)
    for suffix, colour, data in () if counted(fit.rows) else _observed_by_arm(fit, covariates):
        edges, rate = data.binned_rates()
        ax.stairs(rate, edges, baseline=None, color=colour, linewidth=0.9, alpha=0.8, label=f"Observed{suffix}")
        rates += rate[rate > 0].tolist()
    ax.set(ylabel=("Hazard" if fit.lifetimes else "Events") + literal(words.per_unit))
    if rates and max(rates) > 100 * min(rates) and not counted(fit.rows):
        ax.set(yscale="log", ylim=(min(rates) / 5, max(rates) * 5))
        _spread_early_times(fit, ax)
    elif np.isfinite(top) and top > 0:
        ax.set(ylim=(0, max([top, *(1.1 * rate for rate in rates)])))
    ax.legend(frameon=False, fontsize="small")


def _count_bars(rows: Lifetimes, ax: Any) -> list[float]:
    """Draw each period's rate as a bar, and return a rate that the axis should reach."""
    periods = period_rates(rows)
    label = "Events over exposure" if periods.are_joined else "Events over exposure in each period"
    style = {"edgecolor": "white", "linewidth": 0.5, "color": "#c4c4c4", "zorder": 0}
    ax.bar(periods.start, periods.rate, periods.width, align="edge", label=label, **style)
    return [np.quantile(periods.rate, 0.97) if periods.are_joined else periods.rate.max()]


def _spread_early_times(fit: Posterior, ax: Any) -> None:
    """A logarithmic time axis, where half the events would otherwise be squeezed against the origin."""
    rows = fit.on_baseline_clock
    times = rows.time[(rows.event * rows.weight > 0) & (rows.time > 0)]
    if times.size and not counted(rows) and np.quantile(times, 0.4) < 0.02 * follow_up(rows):
        ax.set(xlim=(np.quantile(times, 0.03), follow_up(rows)), xscale="log")


def _draw_estimate(fit: Posterior, ax: Any, knots: Any, values: np.ndarray, colour: str, label: str) -> None:
    """Interval data fix an estimate only at the ends of the intervals, which straight lines then join."""
    ax.plot(
        knots,
        values,
        drawstyle="default" if recorded(fit.rows) else "steps-post",
        color=colour,
        linewidth=0.9,
        label=label,
    )


def _estimate_name(fit: Posterior) -> str:
    """On exact or rounded times Turnbull's estimate is the product-limit one, and goes by that name."""
    rows = fit.rows
    if as_seen(fit).log_risk is not None:
        return "Breslow"
    has_intervals = fit.labels.recorded == "intervals" and np.any((rows.event > 0) & (rows.lower < rows.upper))
    return "Turnbull" if has_intervals else "Kaplan-Meier"


def survival(words: Words, ax: Any, covariates: Any = None) -> None:
    fit = words.fit
    _draw_curves(words, ax, tables.survival, covariates)
    for suffix, colour, data in _observed_by_arm(fit, covariates):
        _draw_estimate(fit, ax, data.table.knots, data.survival, colour, _estimate_name(fit) + suffix)
    ax.set(ylabel="Share surviving" + ", were there no other outcomes" * has_rivals(fit))
    _spread_early_times(fit, ax)
    ax.legend(frameon=False, fontsize="small")


def cumulative(words: Words, ax: Any, covariates: Any = None) -> None:
    """Events so far against the fit; for lifetimes, events per unit at risk (Nelson-Aalen)."""
    fit = words.fit
    _draw_curves(words, ax, tables.cumulative_hazard, covariates)
    per_unit = words.of_each_unit
    highest = 0.0
    has_risks = as_seen(fit).log_risk is not None
    from_survival = has_risks or (fit.lifetimes and recorded(fit.rows))
    name = _estimate_name(fit) if from_survival else "Nelson-Aalen" if fit.lifetimes else "Observed"
    for suffix, colour, data in _observed_by_arm(fit, covariates):
        if has_risks:
            seen = data.cumulative_events(of_lifetimes=False, for_each_unit=True)
        elif from_survival:
            seen = data.minus_log_survival()
        else:
            seen = data.cumulative_events(fit.lifetimes, per_unit)
        highest = max(highest, np.nanmax(seen))
        _draw_estimate(fit, ax, data.table.knots, seen, colour, name + suffix)
    top = min(ax.get_ylim()[1], 2 * highest) or None
    ax.set(ylabel="Cumulative events per unit at risk" if per_unit else "Cumulative events", ylim=(0, top))
    _spread_early_times(fit, ax)
    ax.legend(frameon=False, fontsize="small")


def ttt(words: Words, ax: Any) -> None:
    """The scaled total time on test. It runs below the diagonal where the hazard falls."""
    fit = words.fit
    for suffix, colour, data in _observed_by_arm(fit):
        ax.plot(*data.total_time_on_test(), color=colour, label=f"Observed{suffix}")
    ax.plot([0, 1], [0, 1], "--", color="#999999", label="Constant hazard")
    ax.set(xlabel="Share of events", ylabel="Share of total time on test", xlim=(0, 1), ylim=(0, 1))
    ax.legend(frameon=False, fontsize="small")
