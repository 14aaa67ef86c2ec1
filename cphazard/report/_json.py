"""A fit as plain Python values that make strict JSON."""

from datetime import datetime
from typing import Any

import numpy as np

from .._catalogue import name_of
from ..data._errors import InputError
from ..data._periods import recorded
from ..models._findings import Arms
from ..results._bands import summarise
from ..results._posterior import Posterior
from ..results._reference import at_reference, reference
from ..results.answers import _tables as tables
from ..results.answers._clusters import cluster_table
from ..results.answers._figures import FEW_EVENTS, rate_bound
from ..results.clocks._changes import clock_table
from ..results.effects._kinds import effect_table, effect_verdict, of_effect
from ..results.evidence import _marginal_likelihood as marginal_likelihood
from ..results.evidence._arms import own_changes
from ..results.evidence._average import baseline_verdict, candidates
from ..results.evidence._effects import changing, effect_evidence
from ..results.evidence._partial_likelihood import free_date
from ._answers import Questions, answers, burn_ins
from ._sections import sections
from ._words import Words
from .text._causes import each_cause
from .text._check import check
from .text._figures import level_of_bound
from .text._findings import finding
from .text._priors import prior_lines
from .text._summary import counts


def as_dict(words: Words, asked: Questions) -> dict[str, Any]:
    """The fit and the answers to the questions, as ``--json`` prints them."""
    fit = words.fit
    labels = words.fit.labels
    rows, units, events = counts(words.fit)
    parameters = fit.summary.to_dict("index")
    for name, summary in parameters.items():
        if labels.origin and name.startswith("tau["):
            summary["dates"] = {
                key: words.date(summary[key]) for key in ("mean", fit.limits[0], "median", fit.limits[1])
            }
    evidence: dict[str, float | None] = {
        "log_evidence": None,
        "log_evidence_error": None,
        "log_bayes_factor_change": None,
    }
    try:
        # A bathtub's exact evidence would cost more than the sampler that was asked for.
        if fit.log_evidence is not None or not any(
            one.parts.summary.nonparametric for one in (fit, *fit.causes.values())
        ):
            evidence["log_evidence"], evidence["log_evidence_error"], _ = marginal_likelihood.evidence(fit)
        if fit.log_evidence is not None or fit.reported.count is not None:
            evidence["log_bayes_factor_change"] = marginal_likelihood.change_evidence(fit).value
    except InputError:
        pass  # it does not exist for this fit, and stays null
    result: dict[str, Any] = {
        "model": name_of(fit.model),
        "method": fit.method,
        "n": rows,
        "units": units,
        "events": events,
        "unit": labels.unit,
        "origin": labels.origin,
        **evidence,
        **fit.extras,
        "parameters": parameters,
        "survival": [],
        "recording": {name: getattr(labels, name) for name in ("resolution", "rounded", "assumed")}
        | {"kind": labels.recorded if recorded(fit.rows) else "exact"}
        | ({"schedule": labels.schedule._asdict()} if labels.schedule and labels.schedule.scans else {}),
        "columns": [{"role": role, "name": name} for role, name in labels.columns],
        "notes": words.notes,
        "priors": prior_lines(words),
        "settings": fit.settings,
        "warnings": words.warnings,
        "warning_codes": words.warning_codes,
    }
    if tables.has_hazard_ratios(fit):
        result["hazard_ratios"] = tables.hazard_ratios(fit, fit.level).to_dict("index")
    if fit.rows.cluster is not None:
        result["clusters"] = cluster_table(fit, fit.level).reset_index().to_dict("records")
    if fit.clock_probability:
        result["clocks"] = clock_table(fit, fit.level).to_dict("records")
    if events <= FEW_EVENTS:
        result["rate_bound"] = {"level": level_of_bound(words), "rate": rate_bound(fit, level_of_bound(words))}
    result.update(
        {name: getattr(labels, name) for name in ("warranty", "mean_lag") if getattr(labels, name) is not None}
    )
    if fit.causes:
        result["causes"] = {
            cause: as_dict(own, Questions(asked.at, asked.covariates)) for cause, own in each_cause(words)
        }
    if labels.described:
        moved = at_reference(fit).summary.filter(regex=r"^(rate\[|floor)", axis=0).to_dict("index")
        result["reference"] = {"label": words.reference, "x": reference(fit), "parameters": moved}
    result.update({name: int(result[name]) for name in ("units", "events") if result[name].is_integer()})
    for name, title, table, extrapolated, note in answers(words, asked):
        result[name] = table.assign(extrapolated=extrapolated).to_dict("records")
        result["notes"] = [*result["notes"], *([f"{title}: {note}"] if note else [])]
    for section in sections(words, asked):
        result.setdefault(section.name, []).extend(section.table.to_dict("records"))
        result["notes"] = [*result["notes"], *(f"{section.title}: {note}" for note in section.notes)]
    if fit.causes or fit.parts.summary.of_wrappers is not None:
        result.update(_sentences(words))
    if changing(fit) or fit.claim(Arms) is not None:
        result.update(_of_effects(fit), **_sentences(words))
    checked = check(words)
    result["check"] = {"p_value": checked.p_value, "passed": checked.passed, "message": checked.message}
    if fit.members:
        result.update(verdict=baseline_verdict(fit), candidates=candidates(fit).to_dict("index"), **_sentences(words))
    if of_effect(fit.members):
        result.update(effect_verdict=effect_verdict(fit.members), effects=effect_table(fit.members).to_dict("index"))
    for label, answer in burn_ins(words, asked):
        facts = {
            name: getattr(answer, name)
            for name in ("helps", "early_fall", "log_bayes_factor", "epsilon", "mission", "message")
        }
        facts.update({} if answer.costs is None else {"costs": answer.costs.to_dict("records")})
        result.setdefault("burn_in", []).append({**label, **facts, **answer.table.to_dict("index")})
    return strict_json(result)


def _sentences(words: Words) -> dict[str, Any]:
    said = finding(words, with_tables=False)
    return {"finding": said.lines, "lead": said.lead}


def _of_effects(fit: Posterior) -> dict[str, Any]:
    """The evidence on each arm's own change, or on an effect that changes."""
    if fit.rows.group is not None:
        by_arm = own_changes(fit)
        arms = fit.labels.arms
        late = {} if by_arm.late_ratio is None else {"late_hazard_ratio": summarise(by_arm.late_ratio, fit.level)}
        return {"log_bayes_factor_own_change": dict(zip(arms, by_arm.log_factors, strict=True)), **late}
    by_cox = {} if (date := free_date(fit)) is None else {"tau_by_cox": date._asdict()}
    try:
        found = effect_evidence(fit)
        value, error, _ = marginal_likelihood.evidence(fit)
    except InputError:  # the finding says why
        return by_cox
    factors = {"log_bayes_factor_change": found.proportional.value, "log_bayes_factor_effect": found.none}
    return {"log_evidence": value, "log_evidence_error": error, **factors, "verdict": found.verdict, **by_cox}


def strict_json(value: Any) -> Any:
    """Plain Python values, with None for NaN and the infinities."""
    if isinstance(value, dict):
        return {str(name): strict_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, datetime):
        return None if value != value else value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, np.generic | np.ndarray):
        return strict_json(value.tolist())
    return None if isinstance(value, float) and not np.isfinite(value) else value
