"""A fit as plain words and as JSON."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..models._words import as_date, number
from . import _curves as curves
from ._assessment import Assessment

WIDTH = 100
_STRENGTHS = ((150, "very strong"), (20, "strong"), (3, "moderate"), (1, "weak"))  # Kass and Raftery (1995)
_METHODS = {
    "exact": "exact posterior, {total:,} independent draws",
    "gibbs": "Gibbs sampler, {chains} chains of {draws:,} draws after {warmup:,} of warm-up",
    "hmc-gibbs": "NUTS within Gibbs, {chains} chains of {draws:,} draws after {warmup:,} of warm-up",
    "sis": "sequential importance sampling, {total:,} paths",
    "mle": "maximum likelihood, {total:,} bootstrap samples",
}


def counts(fit: Assessment) -> tuple[int, float, float]:
    """Rows, units and events."""
    rows = fit._rows
    return fit.data.weight.size, float(fit.data.weight.sum()), float(np.nansum(rows.weight * rows.event))


def data_lines(fit: Assessment) -> list[str]:
    (rows, units, events), labels = counts(fit), fit._rows._labels
    line = f"{rows:,} rows" + (f" for {units:,.10g} units" if units != rows and isinstance(fit.data, Lifetimes) else "")
    line += f", {events:,.10g} events" + (f", time in {labels.unit}" if labels.unit else "")
    line += f" since {labels.origin.replace('T00:00:00', '')}" if labels.origin else ""
    columns = f" Columns: {', '.join(f'{role} = {name}' for role, name in labels.columns)}." if labels.columns else ""
    method = _METHODS[fit.method].format(total=int(np.prod(fit._shape)), **fit._settings)
    return [
        f"Data: {line}.{columns}",
        *labels.notes,
        f"Model: {fit.model._name}. Method: {fit.method} ({method}), seed {fit._settings['seed']}.",
    ]


def finding_lines(fit: Assessment, quick: bool = False) -> list[str]:
    """``quick`` leaves out the evidence where it would need more sampling."""
    with np.errstate(over="ignore"):
        lines = fit.model._finding(fit._words)
    extras = fit.extras
    if "p_value" in extras:
        return [
            *lines,
            (
                f"Against no change the likelihood ratio statistic is {number(extras['lr_statistic'])}, with"
                f" bootstrap p = {extras['p_value']:.3g}. AIC is {extras['aic']:.1f}, and"
                f" {extras['aic_no_change']:.1f} with no change."
            ),
        ]
    testable = fit.model._without_change() is not None or "changes_probability" in extras
    if not testable or fit.method == "mle" or (quick and fit.log_evidence is None):
        return lines
    if not fit.model._proper:
        return [*lines, "Under an improper prior there is no measure of the evidence for a change; use a proper one."]
    try:
        value, error, _ = fit.change_evidence()
    except InputError as refusal:
        return [*lines, f"The evidence for a change was not measured. {refusal}"]
    strength = next(word for least, word in _STRENGTHS if abs(value) >= np.log(least))
    factor = number(np.exp(abs(value))) if abs(value) < 16 else f"10^{abs(value) / np.log(10):.0f}"
    factor += f" (Monte Carlo error {number(100 * error, 2)}%)" if error else ""
    if value >= 0:
        return [*lines, f"The evidence for a change is {strength}: the Bayes factor against no change is {factor}."]
    doubt = f"The data favour no change ({strength} evidence: Bayes factor {factor}). If there is a change nonetheless:"
    return [doubt, *lines]


def prior_lines(fit: Assessment) -> list[str]:
    return [] if fit.method == "mle" else fit.model._prior_text(fit._words)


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


def parameter_table(fit: Assessment) -> pd.DataFrame:
    table = fit.summary().drop(columns="ess_tail")
    return formatted(
        table.rename(columns={"mean": "estimate"}).drop(columns="median") if fit.method == "mle" else table
    )


def paragraph(lines: list[str], indent: str = "") -> str:
    return "\n".join(
        textwrap.fill(line, WIDTH, initial_indent=indent, subsequent_indent=indent + "  ") for line in lines
    )


def full_text(fit: Assessment, quick: bool = False, with_warnings: bool = True) -> str:
    parts = [
        paragraph(data_lines(fit)),
        paragraph(finding_lines(fit, quick)),
        parameter_table(fit).rename_axis(None).to_string(),
    ]
    if priors := prior_lines(fit):
        parts.append("Priors\n" + paragraph(priors, "  "))
    if fit.warnings and with_warnings:
        parts.append("Warnings\n" + paragraph(list(fit.warnings), "  "))
    return "\n\n".join(parts)


def table_times(fit: Assessment) -> np.ndarray:
    """A few of the default times, for tables: early ones where the events are, and the end of follow-up."""
    return np.unique(np.quantile(curves.default_times(fit._rows), [0.05, 0.2, 0.4, 0.6, 0.8, 1.0], method="nearest"))


def as_dict(fit: Assessment, at: Any, covariates: Any) -> dict[str, Any]:
    t, (rows, units, events), labels = table_times(fit) if at is None else at, counts(fit), fit._rows._labels
    parameters = fit.summary().to_dict("index")
    for name, summary in parameters.items():
        if labels.origin and name.startswith("tau["):
            summary["dates"] = {key: as_date(fit._rows, summary[key]) for key in ("mean", "q025", "median", "q975")}
    evidence = {"log_evidence": None, "log_evidence_error": None, "log_bayes_factor_change": None}
    try:
        # A bathtub's exact evidence would cost more than the sampler that was asked for.
        if fit.log_evidence is not None or not fit.model._nonparametric:
            evidence["log_evidence"], evidence["log_evidence_error"], _ = fit.evidence()  # type: ignore[assignment]
        if fit.log_evidence is not None:
            evidence["log_bayes_factor_change"] = fit.change_evidence().value  # type: ignore[assignment]
    except InputError:
        pass  # it does not exist for this fit, and stays null
    result = {
        **{"model": fit.model._name, "method": fit.method, "n": rows, "units": units, "events": events},
        **{"unit": labels.unit, "origin": labels.origin, **evidence, **fit.extras, "parameters": parameters},
        "hazard": fit.hazard(t, covariates).to_dict("records"),
        "survival": fit.survival(t, covariates).to_dict("records") if isinstance(fit.data, Lifetimes) else [],
        "columns": [{"role": role, "name": name} for role, name in labels.columns],
        **{"notes": labels.notes, "priors": prior_lines(fit), "settings": fit.settings, "warnings": fit.warnings},
    }
    if labels.covariates:
        result["hazard_ratios"] = fit.hazard_ratios().to_dict("index")
    result.update({name: int(result[name]) for name in ("units", "events") if result[name].is_integer()})
    return strict_json(result)


def strict_json(value: Any) -> Any:
    """Plain Python values, with None for NaN and the infinities."""
    if isinstance(value, dict):
        return {str(name): strict_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return strict_json(value.tolist())
    return None if isinstance(value, float) and not np.isfinite(value) else value
