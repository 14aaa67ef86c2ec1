"""How well a fit explains and predicts its data: the evidence, leave-one-out densities and WAIC."""

import numpy as np

from ..data._errors import InputError
from ..data._padding import size_class
from ..inference import _predictive as predictive
from ..inference._diagnostics import ess
from ..inference._evidence import Estimators, Evidence
from ..inference._host import run_on_host
from ..inference._methods import CHAIN_METHODS, choose_method
from ..inference._predictive import Score
from ..inference._sample import make_plan
from ..models._model import Model, parts, sized
from ..models._parts import Params, Stats
from ._posterior import MAX_TABLE_NUMBERS, Posterior, in_x64

_FEWEST_DRAWS = 100
_WAYS = {"exact": "exact", "average": "the candidates' average"}


def evidence(fit: Posterior) -> Evidence:
    if "evidence" not in fit.cache:
        need_evidence(fit)
        if fit.log_evidence is not None:
            error = _error(fit.stats)
            found = Evidence(fit.log_evidence, error, _WAYS.get(fit.method, "importance sampling"))
        else:
            found = _evidence_of(fit, fit.model, fit.draws)
        fit.cache["evidence"] = found
    return fit.cache["evidence"]


def _error(stats: Stats) -> float:
    """Monte Carlo error, or the estimated error of a quadrature."""
    return float(stats.get("log_evidence_error", 0.0) + stats.get("quadrature_error", 0.0))


def change_evidence(fit: Posterior) -> Evidence:
    if "change" not in fit.cache:
        own, null = evidence(fit), fit.parts.without_change
        if fit.members:
            return own._replace(value=float(fit.stats["log_bayes_factor_change"]))
        if "changes_probability" in fit.stats:
            # Against no change stands the average over one change or more.
            none, prior = fit.stats["log_evidence_no_change"], fit.stats["changes_prior"][0]
            value = np.log(fit.stats["changes_probability"][1:].sum() / (1 - prior)) + own.value - none
            return own._replace(value=float(value))
        if null is None:
            raise InputError("This model has no version without a change. Fit one that has none, and use compare.")
        if "log_evidence_no_change" in fit.stats:
            other = Evidence(float(fit.stats["log_evidence_no_change"]), 0.0, "exact")
        else:
            other = _evidence_of(fit, null(), None)
        fit.cache["change"] = Evidence(own.value - other.value, float(np.hypot(own.error, other.error)), own.method)
    return fit.cache["change"]


@in_x64
def loo(fit: Posterior) -> Score:
    fit.need_posterior("Leave-one-out")
    rows = fit.rows
    padded = rows.pad(size_class(rows.time.size, 16))
    exact = fit.parts.methods(padded).get("exact")
    if exact is not None and exact.reweighted is not None:
        score = predictive.exact_loo(fit.model, padded)
        return score._replace(pointwise=score.pointwise[: rows.time.size])
    return predictive.psis_loo(fit.model, fit.flat, rows, relative_efficiency(fit))


def relative_efficiency(fit: Posterior) -> float:
    """As in ArviZ: the parameters' mean effective size over the number of draws."""
    if fit.method not in CHAIN_METHODS:
        return min(float(fit.stats.get("importance_ess", np.inf)) / float(np.prod(fit.shape)), 1.0)
    sizes = np.array([ess(values, "mean") for values in fit.columns.values() if np.ptp(values) > 0])
    return float(sizes[np.isfinite(sizes)].mean() / np.prod(fit.shape)) if np.isfinite(sizes).any() else 1.0


@in_x64
def waic(fit: Posterior) -> Score:
    fit.need_posterior("WAIC")
    return predictive.waic(fit.model, fit.flat, fit.rows)


@in_x64
def pointwise_log_likelihood(fit: Posterior) -> np.ndarray:
    fit.need_posterior("The pointwise log likelihood")
    if np.prod(fit.shape) * fit.rows.time.size > MAX_TABLE_NUMBERS:
        raise InputError(
            "Draws times rows come to over 2 GB. Take fewer draws, or use loo() and waic(), which need less."
        )
    blocks = list(predictive.pointwise_blocks(fit.model, fit.flat, fit.rows))
    return np.concatenate(blocks, axis=1).reshape(*fit.shape, -1)


def need_evidence(fit: Posterior) -> None:
    fit.need_posterior("The evidence")
    if not fit.parts.proper:
        raise InputError(
            "The evidence does not exist under an improper prior. Use proper priors, or compare by"
            " prediction: `criteria=['loo', 'waic']`."
        )


@in_x64
def _evidence_of(fit: Posterior, model: Model, draws: Params | None) -> Evidence:
    rows, seed = fit.compact, fit.settings["seed"] or 0
    roomy = sized(model, rows)
    if choose_method(roomy, rows, "auto") == "exact":
        run = run_on_host(seed, roomy, rows, make_plan(roomy, rows, "exact", 1, 1, 0, 1))
        return Evidence(float(run.stats["log_evidence"]), _error(run.stats), "exact")
    if draws is None:
        draws = run_on_host(seed, roomy, rows, make_plan(roomy, rows, "auto", 4, 1000, 500, 1)).draws
    return estimators(fit, model, draws).bridge()


@in_x64
def estimators(fit: Posterior, model: Model, draws: Params) -> Estimators:
    if parts(model).target is None or "changes" in draws:
        raise InputError(
            "This model's evidence cannot be estimated from draws. Compare by prediction: `criteria=['loo']`."
        )
    if draws["tau"].shape[1] < _FEWEST_DRAWS:
        raise InputError(f"An estimate of the evidence needs at least {_FEWEST_DRAWS} draws a chain. Take more.")
    found = Estimators(model, fit.compact, draws, fit.settings["seed"] or 0)
    if not parts(model).unconstrained and found.allowed.sum() < 20:
        raise InputError(
            "The order constraints leave too little of the prior to estimate the evidence. Use fewer changes."
        )
    return found
