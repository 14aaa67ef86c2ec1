"""A fit as plain text."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from .._catalogue import name_of
from ..data._periods import counted
from ..results import _tables as tables
from ..results._curves import follow_up, start
from ..results._posterior import Posterior
from ._answers import Questions, answer_tables, burn_ins
from ._findings import finding_lines
from ._priors import prior_lines
from ._words import Words, number

WIDTH = 100
_TITLES = {"rmst": "Restricted mean survival", "quantiles": "Lifetime quantiles"}
_METHODS = {
    "exact": "exact posterior, {total:,} independent draws",
    "gibbs": "Gibbs sampler, {chains} chains of {draws:,} draws after {warmup:,} of warm-up",
    "hmc-gibbs": "NUTS within Gibbs, {chains} chains of {draws:,} draws after {warmup:,} of warm-up",
    "sis": "sequential importance sampling, {total:,} paths",
    "mle": "maximum likelihood, {total:,} bootstrap samples",
}


def counts(fit: Posterior) -> tuple[int, float, float]:
    """Rows, units and events."""
    rows = fit.rows
    return fit.data.weight.size, float(fit.data.weight.sum()), float(np.nansum(rows.weight * rows.event))


def data_lines(words: Words) -> list[str]:
    fit = words.fit
    (rows, units, events), labels = counts(fit), fit.labels
    line = f"{rows:,} {'periods' if counted(fit.rows) else 'rows'}" + (
        f" for {units:,.10g} units" if units != rows and fit.lifetimes else ""
    )
    line += f", {events:,.10g} events" + (f", time in {labels.unit}" if labels.unit else "")
    line += f" since {labels.origin.replace('T00:00:00', '')}" if labels.origin else ""
    columns = f" Columns: {', '.join(f'{role} = {name}' for role, name in labels.columns)}." if labels.columns else ""
    method = _METHODS[fit.method].format(total=int(np.prod(fit.shape)), **fit.settings)
    seed = "" if fit.settings["seed"] is None else f", seed {fit.settings['seed']}"
    return [
        f"Data: {line}.{columns}",
        *words.notes,
        f"Model: {name_of(fit.model)}. Method: {fit.method} ({method}){seed}.",
    ]


def cell(value: Any, column: Any = None) -> str:
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return "-"
    return (
        f"{value:.3f}"
        if column == "rhat"
        else f"{value:.0f}"
        if column in ("ess", "ess_tail", "row")
        else number(value, 4)
    )


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers as text, without the columns that hold nothing."""
    table = table.dropna(axis=1, how="all")
    return pd.DataFrame(
        {name: [cell(value, name) for value in column] for name, column in table.items()}, index=table.index
    )


def parameter_table(fit: Posterior) -> pd.DataFrame:
    table = fit.summary.drop(columns="ess_tail")
    table = table.rename(columns={"mean": "estimate"}).drop(columns="median") if fit.method == "mle" else table
    shown = formatted(table)
    if start(fit.compact) > follow_up(fit.compact) / 2:  # an axis of years needs more digits
        for name in (name for name in table.index if name.startswith("tau")):
            places = shown.columns.intersection(["mean", "estimate", "q025", "median", "q975"])
            shown.loc[name, places] = [f"{value:.6g}" for value in table.loc[name, places]]
    return shown


def paragraph(lines: list[str], indent: str = "") -> str:
    return "\n".join(
        textwrap.fill(line, WIDTH, initial_indent=indent, subsequent_indent=indent + "  ") for line in lines
    )


def full_text(words: Words, asked: Questions, quick: bool = False, with_warnings: bool = True) -> str:
    fit = words.fit
    parts = [
        paragraph(data_lines(words)),
        paragraph(finding_lines(words, quick)),
        parameter_table(fit).rename_axis(None).to_string(),
    ]
    if priors := prior_lines(words):
        parts.append("Priors\n" + paragraph(priors, "  "))
    if words.warnings and with_warnings:
        parts.append("Warnings\n" + paragraph(list(words.warnings), "  "))
    curves = {}
    if asked.at is not None or asked.covariates is not None:
        t = tables.table_times(fit) if asked.at is None else asked.at
        curves["hazard"] = tables.hazard(fit, t, asked.covariates)
        curves.update({"survival": tables.survival(fit, t, asked.covariates)} if fit.lifetimes else {})
    for name, table in {**curves, **answer_tables(words, asked)}.items():
        title = _TITLES.get(name, name.replace("_", " ").capitalize())
        parts.append(f"{title}\n{formatted(table).to_string(index=False)}")
    for label, answer in burn_ins(words, asked):
        parts.append(
            "Burn-in" + "".join(f", {k} {v}" for k, v in label.items()) + "\n" + paragraph([answer.message], "  ")
        )
        if answer.costs is not None:
            shown = [*np.linspace(0, answer.costs["t"].max(), 7), answer.time]
            rows = answer.costs.iloc[np.unique([(answer.costs["t"] - t).abs().argmin() for t in shown])]
            parts.append(f"Expected cost of a shipped unit\n{formatted(rows).to_string(index=False)}")
    return "\n\n".join(parts)
