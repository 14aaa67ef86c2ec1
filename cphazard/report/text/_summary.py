"""A fit as plain text."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._catalogue import name_of
from ...data._periods import counted
from ...models import _findings as claims
from ...results._axis import first_time, follow_up
from ...results._causes import has_rivals
from ...results._posterior import Posterior
from ...results._reference import at_reference
from ...results.evidence._scores import units_of
from .._answers import Questions, answers, burn_ins, cost_rows, many_burn_ins, whose
from .._labels import value_text
from .._sections import sections
from .._words import Words, number
from ._analysis import candidate_table
from ._findings import finding, finding_tables
from ._lead import listed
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
    "mixed": "each cause by its own, {total:,} draws",
    "mle": "maximum likelihood, {total:,} bootstrap samples",
}
_WRAPPERS = {
    claims.Strata: "strata",
    claims.Speeds: "acceleration",
    claims.Cured: "cure",
    claims.Clusters: "a gamma frailty",
    claims.Excess: "background mortality",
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


def model_name(fit: Posterior) -> str:
    """The family, or that of each cause, with what is laid over it."""
    if fit.causes:
        return "; ".join(f"{model_name(one)} for {Words(one).cause}" for one in fit.causes.values())
    added = [word for kind, word in _WRAPPERS.items() if fit.claim(kind) is not None]
    values = fit.claim(claims.Values)
    is_standard = name_of(fit.model) == "parametric"
    name = str(values.family).replace("_", "-") if is_standard and values else name_of(fit.model)
    return name + (f" with {listed(added)}" if added else "")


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
        f"Model: {model_name(fit)}. Method: {fit.method} ({method}){seed}.",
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
            places = shown.columns.intersection(["mean", "estimate", "median", *fit.limits])
            shown.loc[name, places] = [f"{value:.6g}" for value in table.loc[name, places]]
    return shown


def paragraph(lines: Sequence[str], indent: str = "") -> str:
    return "\n".join(
        textwrap.fill(line, WIDTH, initial_indent=indent, subsequent_indent=indent + "  ") for line in lines
    )


def has_parameters(fit: Posterior) -> bool:
    """Whether the table of parameters is worth showing. That of an analysis may only say whether there is a change."""
    return not all(name.endswith("changing") for name in fit.columns) or not fit.is_analysis


def parameter_title(words: Words) -> str | None:
    """The title of the table of parameters, where its rates need a label."""
    fit = next(iter(words.fit.causes.values()), words.fit)
    if not words.reference or fit.members:
        return None
    if fit.parts.summary.at_covariates is not None:
        has_rates = any(name.startswith(("rate[", "floor")) for name in fit.columns)
        return f"Parameters, with rates for {words.reference}" if has_rates else None
    if "centre" not in fit.draws or fit.parts.summary.nonparametric or fit.parts.summary.of_wrappers is None:
        return None
    centre = (
        f"{name} {value_text(value)}" for name, value in zip(fit.labels.effects, fit.flat["centre"][0], strict=True)
    )
    return f"Parameters, with the baseline at {', '.join(centre)}"


def full_text(
    words: Words, asked: Questions, quick: bool = False, with_warnings: bool = True, details: bool = True
) -> str:
    """The lead of the finding as the first paragraph; then any warnings, the answers, and the detail."""
    said = finding(words, quick)
    parts = [paragraph(said.lead)]
    if words.warnings and with_warnings:
        parts.append("Warnings\n" + paragraph(words.warnings, "  "))
    parts += [*_answers(words, asked), *_detail(words, said.rest)]
    if details:
        parts += _parameters_and_priors(words)
    return "\n\n".join(parts)


def _titled(title: str, table: pd.DataFrame, notes: Sequence[str | None] = ()) -> str:
    remarks = paragraph(list(filter(None, notes)), "  ")
    return "\n".join(filter(None, [title, _laid_out(table), remarks]))


def _laid_out(table: pd.DataFrame) -> str:
    """The table as text. If it is too wide and its first column holds words, each of those gets a line of its own."""
    text = table.to_string(index=False)
    titles = table.iloc[:, 0]
    if len(text.partition("\n")[0]) <= WIDTH or not titles.str.contains(" ").all():
        return text
    heading, *rows = table.iloc[:, 1:].to_string(index=False).splitlines()
    return "\n".join([f"  {heading}", *(f"{title}\n  {row}" for title, row in zip(titles, rows, strict=True))])


def _answers(words: Words, asked: Questions) -> Iterator[str]:
    for name, title, table, extrapolated, note in answers(words, asked, curves=False):
        if words.reference and asked.covariates is None:
            is_one_row = table["covariates"].nunique() == 1
            title = f"{title}, for {words.reference}" if is_one_row else title
            table = table.drop(columns=["row", "covariates"] if is_one_row else "row")
        if name == "survival" and has_rivals(words.fit):  # the incidence takes its place
            continue
        if extrapolated.any() and not extrapolated.all():
            table = table.assign(extrapolated=np.where(extrapolated, "yes", "no"))
        yield _titled(title, formatted(table), [note])
    for section in sections(words, asked):
        yield _titled(section.title, section.cells, [section.meaning, *section.notes])
    found = burn_ins(words, asked)
    if (together := many_burn_ins(words, found)) is not None:
        yield _titled("Burn-in", *together)
    for label, answer in found:
        if together is None:
            yield f"Burn-in{whose(label)}\n" + paragraph([answer.message], "  ")
        if answer.costs is not None:
            yield _titled(f"Expected cost of a shipped unit{whose(label)}", formatted(cost_rows(answer)))


def _detail(words: Words, rest: Sequence[str]) -> Iterator[str]:
    """The rest of the finding, and what was fitted to what."""
    yield "In more detail\n" + paragraph([*rest, *data_lines(words)], "  ")
    yield from map(_laid_out, finding_tables(words))
    if words.fit.is_analysis:
        table, left_out = candidate_table(words)
        yield "\n".join(filter(None, [table.to_string(), paragraph(left_out)]))


def _parameters_and_priors(words: Words) -> Iterator[str]:
    if has_parameters(words.fit):
        table = parameter_table(words.fit).rename_axis(None).to_string()
        yield "\n".join(filter(None, [parameter_title(words), table]))
    if priors := prior_lines(words):
        yield "Priors\n" + paragraph(priors, "  ")
