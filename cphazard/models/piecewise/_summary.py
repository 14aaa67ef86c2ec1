"""The columns, further results and findings of a step, Weibull or event fit."""

from functools import partial
from typing import Any

import numpy as np

from ...data._lifetimes import Lifetimes
from .. import _findings as said
from .._parts import Params, Stats, Summary, indexed
from .._regression import coef_columns
from ..changepoint._places import ORDERS, findings, past_last
from ._spec import Spec


def summary(spec: Spec) -> Summary:
    return Summary(
        partial(_columns, spec), partial(_findings, spec), _extras, log_level="log_rate", at_covariates=_at_covariates
    )


def _at_covariates(params: Params, x: np.ndarray) -> Params:
    log_risk = params["coef"] @ x
    log_rate = params["log_rate"] if "log_rate" in params else np.log(params["rate"])
    is_by_segment = log_risk.ndim == log_rate.ndim
    rate = np.exp(log_rate + (log_risk if is_by_segment else log_risk[..., None]))
    ratio = {"ratio": rate[..., 1] / rate[..., 0]} if "ratio" in params else {}
    return {**params, "rate": rate, **ratio}


def _columns(spec: Spec, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    if spec.auto:
        # Change points and rates have a meaning only given their number: show those of the most probable one.
        count = int(np.argmax(stats["changes_probability"]))
        other = (draws["changes"] != count)[..., None]
        tau, rate = (np.where(other, np.nan, draws[name][..., :n]) for name, n in (("tau", count), ("rate", count + 1)))
        effects = coef_columns(draws, rows.covariate_names)
        return {"changes": draws["changes"].astype(float), **indexed("tau", tau), **indexed("rate", rate), **effects}
    columns = {**indexed("tau", draws["tau"]), **indexed("rate", draws["rate"])}
    if "estimate" in stats and spec.segments == 2:
        columns["ratio"] = draws["rate"][..., 1] / draws["rate"][..., 0]
    columns.update({name: draws[name] for name in ("ratio", "shape") if name in draws})
    for k, name in enumerate(rows.covariate_names):
        coef = draws["coef"][..., k]
        if spec.varies(name):
            columns.update({f"coef[{name},{j}]": coef[..., j] for j in range(spec.segments)})
        else:
            columns[f"coef[{name}]"] = coef[..., 0] if spec.varying else coef
    return columns


def _extras(draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, Any]:
    names = ("changes_probability", "changes_probability_wider_prior", "changes_probability_narrower_prior")
    return {**past_last(draws, rows, stats), **{name: stats[name].tolist() for name in names if name in stats}}


def _findings(spec: Spec, rows: Lifetimes) -> said.Findings:
    every = "rate[0]" if spec.ratio_prior is not None or spec.segments == 1 else "each rate"
    priors = spec.rate_priors
    notes: list[said.Note] = [said.DefaultRate(every)] if priors is None else []
    notes += [said.PriorNote(f"rate[{j}]" if priors and priors[1:] else every, p) for j, p in enumerate(priors or ())]
    notes += [] if spec.ratio_prior is None else [said.PriorNote("ratio", spec.ratio_prior)]
    notes += [said.OrderNote(ORDERS[spec.sign], of_rates=True)] if spec.sign else []
    notes += [] if spec.shape_prior is None else [said.PriorNote("shape", spec.shape_prior)]
    notes += [said.CoefNote(spec.coef_prior)] if rows.covariate_names else []
    segments = said.Segments(ordered=bool(spec.sign), weibull=spec.shaped)
    if not spec.auto:
        return findings((spec.tau,), [segments], notes)
    return findings((spec.tau,), [said.ChangeCount(), segments], notes, first=(said.CountNote(spec.changes_prior),))
