"""Plots of the fitted curves over the data. Each draws on the axes that it is given."""

import textwrap
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...data._lifetimes import Lifetimes, masked
from ...data._periods import counted, exits, recorded
from ...data._risk import RiskTable, kaplan_meier, risk_table
from ...data._turnbull import turnbull
from ...results._axis import first_time, follow_up
from ...results._posterior import Posterior
from ...results._precision import in_x64
from ...results._reference import arms, reference, strata
from ...results.answers import _tables as tables
from ...runtime._compile import host_jit
from .._answers import cases
from .._words import Words
from ._style import DATA, colour_of, literal, time_label


@host_jit
def _tabulate(rows: Lifetimes) -> tuple[RiskTable, jax.Array]:
    if recorded(rows):
        return turnbull(masked(rows)[0])
    table = risk_table(rows)
    return table, kaplan_meier(table)


@in_x64
def _observed(fit: Posterior, covariates: Any = None) -> list[tuple[Any, ...]]:
    """The label, the colour, the risk table and the Kaplan-Meier or Turnbull curve of each arm, or of all rows."""
    parts = strata(fit) if covariates is None else [("all rows", fit.compact)]
    return [
        (name and f", {literal(name)}", colour_of(k) if len(parts) > 1 else DATA, *jax.device_get(_tabulate(rows)))
        for k, (name, rows) in enumerate(parts)
    ]


def _draw_curves(words: Words, ax: Any, curve: Callable[..., Any], covariates: Any) -> float:
    """Draw the fitted curves with their bands, and return a height that shows them."""
    fit = words.fit
    rows = words.fit.rows
    factor = arms(words.fit)
    if covariates is None and factor is not None:
        covariates = [factor.set(np.asarray(reference(fit)), level) for level in range(len(factor.levels))]
    covariates, names = cases(words, covariates)
    table = curve(fit, None, covariates)
    key = "group" if "group" in table else "row" if "row" in table else None
    for index, (own, part) in enumerate(table.groupby(key, sort=False) if key else [("", table)]):
        name = f"arm {own}" if key == "group" else names[index] if key else ""
        label = textwrap.fill(f"Fit, {literal(name)}", 48) if name else "Fit and 95% band"
        ax.fill_between(part["t"], part["q025"], part["q975"], color=colour_of(index), alpha=0.2, linewidth=0)
        ax.plot(part["t"], part["mean"], color=colour_of(index), linewidth=2, label=label)
    ax.set(xlabel=time_label(fit), xlim=(first_time(rows), follow_up(rows)))
    return max(table["mean"].quantile(0.98) * 1.3, table["q975"].quantile(0.93) * 1.15)


def hazard(words: Words, ax: Any, covariates: Any = None) -> None:
    fit = words.fit
    top = _draw_curves(words, ax, tables.hazard, covariates)
    rates = []
    if counted(fit.rows):
        rates = _count_bars(fit.compact, ax)
    for suffix, colour, table, _ in () if counted(fit.rows) else _observed(fit, covariates):
        # Bins hold about equal numbers of events, and none is longer than a quarter of follow-up.
        bins = int(np.clip(np.sqrt(table.events[-1]), 1, 30))
        end = table.knots[-1]
        cuts = table.knots[np.searchsorted(table.events, table.events[-1] * np.arange(1, bins + 1) / bins - 1e-9)]
        edges = np.unique([0.0, *cuts, end])
        pieces = [
            np.linspace(a, b, int(np.ceil(4 * (b - a) / end)) + 1)[1:] for a, b in zip(edges, edges[1:], strict=False)
        ]
        edges = np.concatenate([[0.0], *pieces])
        events = np.diff(table.events[np.searchsorted(table.knots, edges[1:], "right") - 1], prepend=0.0)
        exposure = np.diff(np.interp(edges, table.knots, table.exposure))
        rate = events / np.where(exposure > 0, exposure, np.nan)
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
    """Each period's events over its exposure. Many periods are joined into runs."""
    rows = jax.tree.map(lambda a: a[(rows.weight > 0) & (rows._exposure > 0)], rows)
    low, high, _ = exits(rows)
    few = rows.time.size <= 150
    first = np.arange(0, low.size, 1 if few else -(-low.size // 50))
    events, exposure = (np.add.reduceat(own, first) for own in (rows.event, rows._exposure * (high - low)))
    width = np.maximum.reduceat(high, first) - low[first]
    rate = events / exposure
    label = "Events over exposure" + " in each period" * few
    ax.bar(
        low[first], rate, width, align="edge", edgecolor="white", linewidth=0.5, color="#c4c4c4", zorder=0, label=label
    )
    return [rate.max() if few else np.quantile(rate, 0.97)]


def _spread_early_times(fit: Posterior, ax: Any) -> None:
    """A logarithmic time axis, where half the events would otherwise be squeezed against the origin."""
    rows = fit.rows
    times = rows.time[(rows.event * rows.weight > 0) & (rows.time > 0)]
    if times.size and not counted(rows) and np.quantile(times, 0.4) < 0.02 * follow_up(rows):
        ax.set(xlim=(np.quantile(times, 0.03), follow_up(rows)), xscale="log")


def _draw_estimate(fit: Posterior, ax: Any, knots: np.ndarray, values: np.ndarray, colour: str, label: str) -> None:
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
    has_intervals = fit.labels.recorded == "intervals" and np.any((rows.event > 0) & (rows.lower < rows.upper))
    return "Turnbull" if has_intervals else "Kaplan-Meier"


def survival(words: Words, ax: Any, covariates: Any = None) -> None:
    fit = words.fit
    _draw_curves(words, ax, tables.survival, covariates)
    for suffix, colour, table, estimate in _observed(fit, covariates):
        _draw_estimate(fit, ax, table.knots, estimate, colour, _estimate_name(fit) + suffix)
    ax.set(ylabel="Share surviving")
    _spread_early_times(fit, ax)
    ax.legend(frameon=False, fontsize="small")


def cumulative(words: Words, ax: Any, covariates: Any = None) -> None:
    """Events so far against the fit; for lifetimes, events per unit at risk (Nelson-Aalen)."""
    fit = words.fit
    _draw_curves(words, ax, tables.cumulative_hazard, covariates)
    per_unit = words.of_each_unit
    highest = 0.0
    name = "Observed" if not fit.lifetimes else _estimate_name(fit) if recorded(fit.rows) else "Nelson-Aalen"
    for suffix, colour, table, estimate in _observed(fit, covariates):
        before = np.append(table.at_risk.max(), table.at_risk[:-1])
        exposed = np.maximum(before, table.jumps) if fit.lifetimes else before if per_unit else 1.0
        seen = np.cumsum(table.jumps / np.where(exposed > 0, exposed, 1.0))
        seen = -np.log(np.where(estimate > 1e-4, estimate, np.nan)) if fit.lifetimes and recorded(fit.rows) else seen
        highest = max(highest, np.nanmax(seen))
        _draw_estimate(fit, ax, table.knots, seen, colour, name + suffix)
    top = min(ax.get_ylim()[1], 2 * highest) or None
    ax.set(ylabel="Cumulative events per unit at risk" if per_unit else "Cumulative events", ylim=(0, top))
    _spread_early_times(fit, ax)
    ax.legend(frameon=False, fontsize="small")


def ttt(words: Words, ax: Any) -> None:
    """The scaled total time on test. It runs below the diagonal where the hazard falls."""
    fit = words.fit
    for suffix, colour, table, _ in _observed(fit):
        shares = [np.append(0.0, a[table.jumps > 0] / max(a[-1], 1e-300)) for a in (table.events, table.exposure)]
        ax.plot(*(np.append(share, 1.0) for share in shares), color=colour, label=f"Observed{suffix}")
    ax.plot([0, 1], [0, 1], "--", color="#999999", label="Constant hazard")
    ax.set(xlabel="Share of events", ylabel="Share of total time on test", xlim=(0, 1), ylim=(0, 1))
    ax.legend(frameon=False, fontsize="small")
