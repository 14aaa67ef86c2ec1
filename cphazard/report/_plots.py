"""Matplotlib plots of a fit. Each draws on the axes that it is given."""

import textwrap
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..data._errors import InputError, one_of
from ..data._lifetimes import Lifetimes, masked
from ..data._padding import compact
from ..data._periods import counted, exits, recorded
from ..data._risk import RiskTable, kaplan_meier, risk_table
from ..data._unseen import turnbull
from ..inference._evidence import prior_taus
from ..inference._methods import CHAIN_METHODS
from ..kernels._compile import host_jit
from ..models._findings import TauNote
from ..results import _curves as curves, _tables as tables
from ..results._posterior import Posterior, in_x64
from ..results._reference import arms, at_reference, reference
from ._answers import cases
from ._words import Words

_COLOURS = ("#1f6fb2", "#d55e00", "#009e73", "#8e5ea2", "#b8860b", "#56b4e9")
_DATA = "#555555"


def literal(text: Any) -> str:
    """Users' text must not be read as mathematics."""
    return str(text).replace("$", r"\$")


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _time_label(fit: Posterior, name: str = "Time") -> str:
    labels = fit.labels
    since = f" since {labels.origin[:10]}" if labels.origin else ""
    return f"{name} ({literal(labels.unit)}{since})" if labels.unit else f"{name} (unit of the data)"


@host_jit
def _tabulate(rows: Lifetimes) -> tuple[RiskTable, jax.Array]:
    if recorded(rows):
        return turnbull(masked(rows)[0])
    table = risk_table(rows)
    return table, kaplan_meier(table)


def strata(fit: Posterior) -> list[tuple[str, Lifetimes]]:
    """The name and the compact rows of each arm; or, with no name, of all rows."""
    rows, factor = fit.compact, arms(fit)
    if rows.group is not None:
        names, own = [f"arm {name}" for name in fit.labels.groups or ("0", "1")], rows.group
    elif factor is not None:
        names, own = [f"{factor.name} {level}" for level in factor.levels], factor.level_of(rows.covariates)
    else:
        return [("", rows)]
    pooled = rows._replace(covariates=None, group=None)._labelled(covariates=())
    return [(name, compact(pooled._replace(weight=rows.weight * (own == k)))) for k, name in enumerate(names)]


@in_x64
def _observed(fit: Posterior, covariates: Any = None) -> list[tuple[Any, ...]]:
    """The label, the colour, the risk table and the Kaplan-Meier or Turnbull curve of each arm, or of all rows."""
    parts = strata(fit) if covariates is None else [("all rows", fit.compact)]
    return [
        (name and f", {literal(name)}", _colour(k) if len(parts) > 1 else _DATA, *jax.device_get(_tabulate(rows)))
        for k, (name, rows) in enumerate(parts)
    ]


def _draw_curves(words: Words, ax: Any, curve: Callable[..., Any], covariates: Any) -> float:
    """Draw the fitted curves with their bands, and return a height that shows them."""
    fit, rows, factor = words.fit, words.fit.rows, arms(words.fit)
    if covariates is None and factor is not None:
        covariates = [factor.set(np.asarray(reference(fit)), level) for level in range(len(factor.levels))]
    covariates, names = cases(words, covariates)
    table = curve(fit, None, covariates)
    key = "group" if "group" in table else "row" if "row" in table else None
    for index, (own, part) in enumerate(table.groupby(key, sort=False) if key else [("", table)]):
        name = f"arm {own}" if key == "group" else names[index] if key else ""
        label = textwrap.fill(f"Fit, {literal(name)}", 48) if name else "Fit and 95% band"
        ax.fill_between(part["t"], part["q025"], part["q975"], color=_colour(index), alpha=0.2, linewidth=0)
        ax.plot(part["t"], part["mean"], color=_colour(index), linewidth=2, label=label)
    ax.set(xlabel=_time_label(fit), xlim=(curves.start(rows), curves.follow_up(rows)))
    return max(table["mean"].quantile(0.98) * 1.3, table["q975"].quantile(0.93) * 1.15)


def hazard(words: Words, ax: Any, covariates: Any = None) -> None:
    fit = words.fit
    top, rates = _draw_curves(words, ax, tables.hazard, covariates), []
    if counted(fit.rows):
        rates = _count_bars(fit.compact, ax)
    for suffix, colour, table, _ in () if counted(fit.rows) else _observed(fit, covariates):
        # Bins hold about equal numbers of events, and none is longer than a quarter of follow-up.
        bins, end = int(np.clip(np.sqrt(table.events[-1]), 1, 30)), table.knots[-1]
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
    """Each period's events over its exposure."""
    rows = jax.tree.map(lambda a: a[(rows.weight > 0) & (rows._exposure > 0)], rows)
    low, high, _ = exits(rows)
    rate, few = rows.event / rows._exposure / (high - low), rows.time.size <= 150
    style = {"color": "#c4c4c4", "zorder": 0, "label": "Events over exposure in each period"}
    if few:
        ax.bar(low, rate, high - low, align="edge", edgecolor="white", linewidth=0.5, **style)
    else:
        ax.fill_between(
            np.ravel([low, low, high, high], "F"), np.ravel([0 * rate, rate, rate, 0 * rate], "F"), linewidth=0, **style
        )
    return [rate.max() if few else np.quantile(rate, 0.99)]


def _spread_early_times(fit: Posterior, ax: Any) -> None:
    """A logarithmic time axis, where half the events would otherwise be squeezed against the origin."""
    rows = fit.rows
    times = rows.time[(rows.event * rows.weight > 0) & (rows.time > 0)]
    if times.size and not counted(rows) and np.quantile(times, 0.4) < 0.02 * curves.follow_up(rows):
        ax.set(xlim=(np.quantile(times, 0.03), curves.follow_up(rows)), xscale="log")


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


def survival(words: Words, ax: Any, covariates: Any = None) -> None:
    fit = words.fit
    _draw_curves(words, ax, tables.survival, covariates)
    for suffix, colour, table, estimate in _observed(fit, covariates):
        _draw_estimate(
            fit, ax, table.knots, estimate, colour, f"{'Turnbull' if recorded(fit.rows) else 'Kaplan-Meier'}{suffix}"
        )
    ax.set(ylabel="Share surviving")
    _spread_early_times(fit, ax)
    ax.legend(frameon=False, fontsize="small")


def cumulative(words: Words, ax: Any, covariates: Any = None) -> None:
    """Events so far against the fit; for lifetimes, events per unit at risk (Nelson-Aalen)."""
    fit = words.fit
    _draw_curves(words, ax, tables.cumulative_hazard, covariates)
    per_unit, highest = fit.lifetimes or words.per_unit.endswith("exposure"), 0.0
    name = "Observed" if not fit.lifetimes else "Turnbull" if recorded(fit.rows) else "Nelson-Aalen"
    for suffix, colour, table, estimate in _observed(fit, covariates):
        before = np.append(table.at_risk.max(), table.at_risk[:-1])
        exposed = np.maximum(before, table.jumps) if fit.lifetimes else before if counted(fit.rows) else 1.0
        seen = np.cumsum(table.jumps / np.where(exposed > 0, exposed, 1.0))
        seen = -np.log(np.where(estimate > 1e-4, estimate, np.nan)) if name == "Turnbull" else seen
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


def _free_taus(fit: Posterior) -> dict[str, np.ndarray]:
    found = {name: values[np.isfinite(values)] for name, values in fit.columns.items() if name.startswith("tau[")}
    return {name: values for name, values in found.items() if values.size and np.ptp(values) > 0}


@in_x64
def tau(words: Words, ax: Any) -> None:
    fit = words.fit
    values = _free_taus(fit)
    if not values:
        raise InputError("This fit has no unknown change point to plot. Use the hazard plot.")
    pooled = np.concatenate(list(values.values()))
    low, high = np.quantile(pooled, [0.001, 0.999])
    windows = fit.stats.get("tau_range", np.array([[low, high]]))
    edges = np.linspace(
        max(low - (high - low) / 4, windows.min()), min(high + (high - low) / 4, max(windows.max(), high)), 61
    )
    edges = edges if edges[-1] > edges[0] else np.linspace(pooled.min(), pooled.max(), 61)
    notes = [note for note in fit.findings.priors if isinstance(note, TauNote)]
    # One uniform change point to a time axis has a flat prior. Any other is drawn from.
    ordered = fit.draws["tau"].shape[-1] > 1 and not fit.parts.likelihood.by_arm
    simple = not ordered and not any(note.observed or note.prior for note in notes)
    prior = None if simple or fit.method == "mle" else np.asarray(prior_taus(fit.model, fit.compact))
    if prior is not None and ordered:
        prior = prior[:, : sum(name.startswith("tau[") for name in fit.columns)]
        prior = np.sort(prior, axis=1) if len(notes) == 1 else prior[(np.diff(prior, axis=1) > 0).all(axis=1)]

    def density(sample: np.ndarray) -> np.ndarray:
        return np.histogram(sample, edges)[0] / max(sample.size, 1) / np.diff(edges)

    for index, (name, sample) in enumerate(values.items()):
        source, j = "Bootstrap" if fit.method == "mle" else "Given the data", int(name[4:-1])
        which = (
            f", {literal(strata(fit)[j][0])}" if fit.rows.group is not None else f", change {j + 1}" * (len(values) > 1)
        )
        ax.stairs(density(sample), edges, fill=True, color=_colour(index), alpha=0.55, label=f"{source}{which}")
        if fit.method != "mle":
            middles = (edges[1:] + edges[:-1]) / 2
            flat = ((middles >= windows[j, 0]) & (middles <= windows[j, 1])) / np.ptp(windows[j])
            ax.stairs(
                flat if prior is None else density(prior[:, j]),
                edges,
                baseline=None,
                color=_colour(index),
                linestyle="--",
                label=f"Prior{which}",
            )
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel=_time_label(fit, "Change point"), ylabel="Density" + literal(words.per_unit))
    ax.set(ylim=(0, ax.get_ylim()[1] * (1.1 + 0.12 * len(values))))
    ax.legend(frameon=False, loc="upper center", ncols=2, fontsize="small", columnspacing=1, handlelength=1.5)


def changes(words: Words, ax: Any) -> None:
    fit = words.fit
    if "changes_probability" not in fit.stats:
        raise InputError("The number of changes is fixed in this fit. Fit with `changes='auto'` to plot its posterior.")
    count = np.arange(fit.stats["changes_probability"].size)
    ax.bar(count, fit.stats["changes_probability"], color=_colour(0), alpha=0.7, label="Posterior")
    ax.plot(count, fit.stats["changes_prior"], "o", color=_DATA, label="Prior")
    for name, marker in (("wider", "^"), ("narrower", "v")):
        ax.plot(
            count,
            fit.stats[f"changes_probability_{name}_prior"],
            marker,
            color=_colour(1),
            markersize=4,
            label=f"Rate prior 10 times {name}",
        )
    ax.set(xlabel="Number of changes", ylabel="Probability", xticks=count)
    ax.legend(frameon=False, fontsize="small")


def _monitored(words: Words, parameter: str | None) -> tuple[str, np.ndarray]:
    """The named parameter; by default the one with the fewest effective draws, or else the hazard."""
    fit = words.fit
    if parameter is None:
        sizes = fit.summary["ess"].dropna()
        if sizes.empty:
            t = float(np.median(fit.times))
            values = tables.hazard_draws(fit, t, reference(fit))[..., 0]
            return literal(f"hazard at {words.when(t)}"), values
        parameter = str(sizes.idxmin())
    values = at_reference(fit).columns[one_of("parameter", parameter, tuple(fit.columns))]
    if parameter.startswith("tau"):
        return _time_label(fit, parameter), values
    return literal(parameter + words.per_unit * (parameter.startswith("rate") and "shape" not in fit.columns)), values


def trace(words: Words, ax: Any, parameter: str | None = None) -> None:
    label, values = _monitored(words, parameter)
    for index, chain in enumerate(values[: len(_COLOURS)]):
        ax.plot(chain, color=_colour(index), linewidth=0.5, alpha=0.7)
    ax.set(xlabel="Draw (one colour for each chain)", ylabel=label)


def rank(words: Words, ax: Any, parameter: str | None = None) -> None:
    """Each chain's share of the pooled ranks. Chains that agree give flat lines."""
    label, values = _monitored(words, parameter)
    order = np.lexsort((np.random.default_rng(0).random(values.size), values.ravel()))
    ranks = (np.argsort(order).reshape(values.shape) + 0.5) / values.size
    for index, chain in enumerate(ranks[: len(_COLOURS)]):
        ax.stairs(
            *np.histogram(chain, 20, (0, 1), density=True),
            baseline=None,
            color=_colour(index),
            label=f"Chain {index + 1}",
        )
    ax.axhline(1, color="#999999", linestyle="--")
    ax.set(xlabel=f"Rank of {label}, as a share", ylabel="Density", ylim=(0, max(2, ax.get_ylim()[1])))
    ax.legend(frameon=False, ncols=2)


KINDS: dict[str, Callable[..., None]] = {
    f.__name__: f for f in (hazard, survival, cumulative, tau, changes, ttt, trace, rank)
}


def kinds_for(fit: Posterior) -> list[str]:
    lifetimes, chains = fit.lifetimes, fit.method in CHAIN_METHODS
    wanted = {
        "survival": lifetimes,
        "tau": bool(_free_taus(fit)),
        "changes": "changes" in fit.draws,
        "trace": chains,
        "rank": chains,
    }
    return [kind for kind in KINDS if wanted.get(kind, True)]


def plot(words: Words, kind: str | None, ax: Any, **options: Any) -> Any:
    if kind is not None:
        one_of("kind", kind, tuple(KINDS))
    if ax is None:
        from matplotlib import pyplot

        if kind is None:
            figure, axes = pyplot.subplots(1, 3, figsize=(13.5, 3.8), layout="constrained")
            order = sorted(kinds_for(words.fit), key=lambda name: ("hazard", "survival", "tau", name).index(name))
            for name, panel in zip(order, axes, strict=False):
                KINDS[name](words, panel, **(options if name in ("hazard", "survival", "cumulative") else {}))
            return figure
        ax = pyplot.subplots(layout="constrained")[1]
    KINDS[kind or "hazard"](words, ax, **options)
    return ax
