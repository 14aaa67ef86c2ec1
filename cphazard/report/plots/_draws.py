"""Plots of the draws: where the changes lie, how many there are, and how the chains mix."""

from typing import Any

import numpy as np

from ...data._errors import InputError, one_of
from ...data._units import per
from ...results._precision import in_x64
from ...results._reference import at_reference, reference
from ...results.answers import _tables as tables
from ...results.answers._change_points import free_taus, prior_draws
from ...results.answers._clusters import cluster_table
from .._words import Words
from ._style import COLOURS, DATA, colour_of, literal, time_label

_MOST_NAMED = 40  # clusters on an axis


@in_x64
def tau(words: Words, ax: Any) -> None:
    """Draw where each change lies, beside its prior."""
    fit = words.fit
    values = free_taus(fit)
    if not values:
        raise InputError("This fit has no unknown change point to plot. Use the hazard plot.")
    pooled = np.concatenate(list(values.values()))
    has_owners = any("." in name for name in values)  # causes or strata, whose priors are not shown
    low, high = np.quantile(pooled, [0.001, 0.999])
    windows = np.array([[low, high]]) if has_owners or fit.reported.tau_range is None else fit.reported.tau_range
    margin = (high - low) / 4
    edges = np.linspace(max(low - margin, windows.min()), min(high + margin, max(windows.max(), high)), 61)
    edges = edges if edges[-1] > edges[0] else np.linspace(pooled.min(), pooled.max(), 61)
    prior = None if fit.method == "mle" or has_owners else prior_draws(fit)

    def density(sample: np.ndarray) -> np.ndarray:
        return np.histogram(sample, edges)[0] / max(sample.size, 1) / np.diff(edges)

    for index, (name, sample) in enumerate(values.items()):
        source = "Bootstrap" if fit.method == "mle" else "Given the data"
        owner, _, own_name = name.rpartition(".")
        change = int(own_name[4:-1])
        which = f", change {change + 1}" if sum(other.startswith(owner) for other in values) > 1 else ""
        if fit.rows.group is not None or fit.labels.arm_is_column:
            which = f", arm {literal(fit.labels.arms[change])}"
        which = f", {literal(owner)}" * bool(owner) + which
        ax.stairs(density(sample), edges, fill=True, color=colour_of(index), alpha=0.55, label=f"{source}{which}")
        if fit.method != "mle" and not has_owners:
            middles = (edges[1:] + edges[:-1]) / 2
            flat = ((middles >= windows[change, 0]) & (middles <= windows[change, 1])) / np.ptp(windows[change])
            ax.stairs(
                flat if prior is None else density(prior[:, change]),
                edges,
                baseline=None,
                color=colour_of(index),
                linestyle="--",
                label=f"Prior{which}",
            )
    ax.locator_params(axis="x", nbins=5)
    ax.set(
        xlabel=time_label(fit, "Change point"),
        ylabel=f"Density {literal(per(fit.labels.unit))}",
    )
    ax.set(ylim=(0, ax.get_ylim()[1] * (1.1 + 0.12 * len(values))))
    ax.legend(frameon=False, loc="upper center", ncols=2, fontsize="small", columnspacing=1, handlelength=1.5)


def clusters(words: Words, ax: Any) -> None:
    """Draw each cluster's level, in ascending order."""
    table = cluster_table(words.fit, words.fit.level)
    by_cause = (
        table.groupby("cause", sort=False) if words.fit.causes else [(f"Level, with its {words.interval}", table)]
    )
    order = table["median"].groupby("cluster").mean().sort_values().index
    for number, (name, part) in enumerate(by_cause):
        part = part.reset_index().set_index("cluster").loc[order]
        place = np.arange(len(part)) + 0.2 * number
        ax.vlines(place, *(part[end] for end in words.fit.limits), color=colour_of(number), alpha=0.5, linewidth=0.9)
        ax.plot(place, part["median"], "o", color=colour_of(number), markersize=3, label=literal(str(name)))
    ax.axhline(1, color=DATA, linestyle="--", linewidth=0.9)
    if len(order) <= _MOST_NAMED:
        ax.set_xticks(np.arange(len(order)), map(literal, order), rotation=90, fontsize="x-small")
    ax.set(
        xlabel=literal(words.cluster.capitalize()), ylabel=f"Factor on the {literal(words.plain_noun)}", ylim=(0, None)
    )
    ax.legend(frameon=False, fontsize="small")


def changes(words: Words, ax: Any) -> None:
    """Draw the probability of each number of changes."""
    count = words.fit.reported.count
    if count is None:
        raise InputError("The number of changes is fixed in this fit. Fit with `changes='auto'` to plot its posterior.")
    numbers = np.arange(count.posterior.size)
    ax.bar(numbers, count.posterior, color=colour_of(0), alpha=0.7, label="Posterior")
    ax.plot(numbers, count.prior, "o", color=DATA, label="Prior")
    for shares, name, marker in (
        (count.under_wider_prior, "wider", "^"),
        (count.under_narrower_prior, "narrower", "v"),
    ):
        ax.plot(numbers, shares, marker, color=colour_of(1), markersize=4, label=f"Rate prior 10 times {name}")
    ax.set(xlabel="Number of changes", ylabel="Probability", xticks=numbers)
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
        return time_label(fit, parameter), values
    return literal(parameter + words.per_unit * (parameter.startswith("rate") and not fit.is_weibull)), values


def trace(words: Words, ax: Any, parameter: str | None = None) -> None:
    label, values = _monitored(words, parameter)
    for index, chain in enumerate(values[: len(COLOURS)]):
        ax.plot(chain, color=colour_of(index), linewidth=0.5, alpha=0.7)
    ax.set(xlabel="Draw (one colour for each chain)", ylabel=label)


def rank(words: Words, ax: Any, parameter: str | None = None) -> None:
    """Each chain's share of the pooled ranks. Chains that agree give flat lines."""
    label, values = _monitored(words, parameter)
    order = np.lexsort((np.random.default_rng(0).random(values.size), values.ravel()))
    ranks = (np.argsort(order).reshape(values.shape) + 0.5) / values.size
    for index, chain in enumerate(ranks[: len(COLOURS)]):
        ax.stairs(
            *np.histogram(chain, 20, (0, 1), density=True),
            baseline=None,
            color=colour_of(index),
            label=f"Chain {index + 1}",
        )
    ax.axhline(1, color="#999999", linestyle="--")
    ax.set(xlabel=f"Rank of {label}, as a share", ylabel="Density", ylim=(0, max(2, ax.get_ylim()[1])))
    ax.legend(frameon=False, ncols=2)
