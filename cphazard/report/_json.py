"""A fit as plain Python values that make strict JSON."""

from typing import Any

import numpy as np

from .._catalogue import name_of
from ..data._errors import InputError
from ..data._periods import recorded
from ..results import _assessment as assessment, _tables as tables
from ._answers import Questions, answer_tables, burn_ins
from ._priors import prior_lines
from ._text import counts
from ._words import Words


def as_dict(words: Words, asked: Questions) -> dict[str, Any]:
    fit, covariates = words.fit, asked.covariates
    t, (rows, units, events), labels = (
        tables.table_times(fit) if asked.at is None else asked.at,
        counts(fit),
        fit.labels,
    )
    parameters = fit.summary.to_dict("index")
    for name, summary in parameters.items():
        if labels.origin and name.startswith("tau["):
            summary["dates"] = {key: words.date(summary[key]) for key in ("mean", "q025", "median", "q975")}
    evidence: dict[str, float | None] = {
        "log_evidence": None,
        "log_evidence_error": None,
        "log_bayes_factor_change": None,
    }
    try:
        # A bathtub's exact evidence would cost more than the sampler that was asked for.
        if fit.log_evidence is not None or not fit.parts.summary.nonparametric:
            evidence["log_evidence"], evidence["log_evidence_error"], _ = assessment.evidence(fit)
        if fit.log_evidence is not None:
            evidence["log_bayes_factor_change"] = assessment.change_evidence(fit).value
    except InputError:
        pass  # it does not exist for this fit, and stays null
    result = {
        **{"model": name_of(fit.model), "method": fit.method, "n": rows, "units": units, "events": events},
        **{"unit": labels.unit, "origin": labels.origin, **evidence, **fit.extras, "parameters": parameters},
        "hazard": tables.hazard(fit, t, covariates).to_dict("records"),
        "survival": tables.survival(fit, t, covariates).to_dict("records") if fit.lifetimes else [],
        "recording": {name: getattr(labels, name) for name in ("resolution", "rounded", "assumed")}
        | {"kind": labels.recorded if recorded(fit.rows) else "exact"},
        "columns": [{"role": role, "name": name} for role, name in labels.columns],
        **{"notes": words.notes, "priors": prior_lines(words), "settings": fit.settings, "warnings": words.warnings},
    }
    if labels.covariates:
        result["hazard_ratios"] = tables.hazard_ratios(fit).to_dict("index")
    result.update({name: int(result[name]) for name in ("units", "events") if result[name].is_integer()})
    result.update({name: table.to_dict("records") for name, table in answer_tables(words, asked).items()})
    for label, answer in burn_ins(words, asked):
        facts = {
            name: getattr(answer, name)
            for name in ("helps", "early_fall", "log_bayes_factor", "epsilon", "mission", "message")
        }
        facts.update({} if answer.costs is None else {"costs": answer.costs.to_dict("records")})
        result.setdefault("burn_in", []).append({**label, **facts, **answer.table.to_dict("index")})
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
