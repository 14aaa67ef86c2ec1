"""A fit as plain text."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from ..._catalogue import name_of
from ...data._periods import counted
from ...results._axis import first_time, follow_up
from ...results._posterior import Posterior
from ...results._reference import at_reference
from ...results.evidence._scores import units_of
from .._answers import Questions, answers, burn_ins, cost_rows, whose
from .._sections import sections
from .._words import Words, number
from ._analysis import candidate_table, leading
from ._findings import change_table, finding_lines
from ._priors import prior_lines

WIDTH = 100
_METHODS = {
    "exact": "exact posterior, {total:,} independent draws",
    "gibbs": "Gibbs sampler, {chains} chains of {draws:,} draws after {warmup:,} of warm-up",
    "hmc-gibbs": "{kernel_name} within Gibbs, {chains} chains of {draws:,} draws after {warmup:,} of warm-up",
    "sis": "sequential importance sampling, {total:,} paths",
    "importance": "importance sampling, {total:,} draws",
    "grid": "the hazard on a grid of levels, {total:,} independent draws",
    "average": "by the evidence, {total:,} draws",
    "mle": "maximum likelihood, {total:,} bootstrap samples",
}


def counts(fit: Posterior) -> tuple[int, float, float]:
    """The numbers of rows, of units and of events."""
    units = units_of(fit).weight.sum() if fit.lifetimes and fit.owners is not None else fit.data.weight.sum()
    return fit.data.weight.size, float(units), fit.events


def size_line(fit: Posterior) -> str:
    rows, units, events = counts(fit)
    labels = fit.labels
    line = f"{rows:,} {'periods' if counted(fit.rows) else 'rows'}"
    if units != rows and fit.lifetimes:
        line += f" for {units:,.10g} units"
    if labels.fleet:
        line = f"{np.unique(fit.spells.owner).size:,} units"
    line += f", {events:,.10g} events" + (f", time in {labels.unit}" if labels.unit else "")
    return line + (f" since {labels.origin.replace('T00:00:00', '')}" if labels.origin else "")


def data_lines(words: Words) -> list[str]:
    fit = words.fit
    labels = words.fit.labels
    columns = f" Columns: {', '.join(f'{role} = {name}' for role, name in labels.columns)}." if labels.columns else ""
    kernel_name = "HMC of a fixed length" if "fixed_length" in fit.stats else "NUTS"
    method = _METHODS[fit.method].format(total=fit.size, kernel_name=kernel_name, **fit.settings)
    seed = "" if fit.settings["seed"] is None else f", seed {fit.settings['seed']}"
    return [
        f"Data: {size_line(fit)}.{columns}",
        *words.notes,
        f"Model: {name_of(fit.model)}. Method: {fit.method} ({method}){seed}.",
    ]


def cell(value: Any, column: Any = None) -> str:
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return "-"
    if column == "rhat":
        return f"{value:.3f}"
    return f"{value:.0f}" if column in ("ess", "ess_tail", "row") else number(value, 4)


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers as text, without the columns that hold nothing."""
    table = table.dropna(axis=1, how="all")
    return pd.DataFrame(
        {name: [cell(value, name) for value in column] for name, column in table.items()}, index=table.index
    )


def parameter_table(fit: Posterior) -> pd.DataFrame:
    table = at_reference(fit).summary.drop(columns="ess_tail")
    table = table.rename(columns={"mean": "estimate"}).drop(columns="median") if fit.method == "mle" else table
    shown = formatted(table)
    if first_time(fit.compact) > follow_up(fit.compact) / 2:  # an axis of years needs more digits
        for name in (name for name in table.index if name.startswith("tau")):
            places = shown.columns.intersection(["mean", "estimate", "q025", "median", "q975"])
            shown.loc[name, places] = [f"{value:.6g}" for value in table.loc[name, places]]
    return shown


def paragraph(lines: list[str], indent: str = "") -> str:
    return "\n".join(
        textwrap.fill(line, WIDTH, initial_indent=indent, subsequent_indent=indent + "  ") for line in lines
    )


def parameter_title(words: Words) -> str | None:
    """The title of the table of parameters, where its rates need a label."""
    moved = words.reference and any(name.startswith(("rate[", "floor")) for name in words.fit.columns)
    return f"Parameters, with rates for {words.reference}" if moved else None


def full_text(words: Words, asked: Questions, quick: bool = False, with_warnings: bool = True) -> str:
    fit = words.fit
    parts = [paragraph(data_lines(words)), paragraph(finding_lines(words, quick))]
    if (changes := change_table(leading(words) or words)) is not None:
        parts.append(changes.to_string(index=False))
    if fit.members:
        table, left_out = candidate_table(words)
        parts.append("\n".join(filter(None, [table.rename_axis(None).to_string(), paragraph(left_out)])))
    if not fit.members or words.reference:
        parts.append(
            "\n".join(filter(None, [parameter_title(words), parameter_table(fit).rename_axis(None).to_string()]))
        )
    if priors := prior_lines(words):
        parts.append("Priors\n" + paragraph(priors, "  "))
    if words.warnings and with_warnings:
        parts.append("Warnings\n" + paragraph(list(words.warnings), "  "))
    for _, title, table, extrapolated, note in answers(words, asked, curves=False):
        if words.reference and asked.covariates is None:
            title = f"{title}, for {words.reference}"
            table = table.drop(columns=["row", "covariates"])
        if extrapolated.any() and not extrapolated.all():
            table = table.assign(extrapolated=np.where(extrapolated, "yes", "no"))
        parts.append(f"{title}\n{formatted(table).to_string(index=False)}" + (f"\n{paragraph([note])}" if note else ""))
    parts += [
        f"{section.title}\n{paragraph([*section.lines, *section.notes], '  ')}" for section in sections(words, asked)
    ]
    for label, answer in burn_ins(words, asked):
        parts.append(f"Burn-in{whose(label)}\n" + paragraph([answer.message], "  "))
        if answer.costs is not None:
            parts.append(f"Expected cost of a shipped unit\n{formatted(cost_rows(answer)).to_string(index=False)}")
    return "\n\n".join(parts)
