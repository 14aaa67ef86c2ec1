"""The evidence of a fit, and of its change against none."""

from typing import Any

import numpy as np

from ...data._errors import InputError
from ...data._lifetimes import Lifetimes
from ...inference._devices import dividing_devices
from ...inference._diagnostics import ess
from ...inference._evidence import Estimators, Evidence, trusted_error
from ...inference._host import run_on_host
from ...inference._methods import choose_method
from ...inference._sample import make_plan
from ...models._model import Model, parts, sized
from ...models._parts import Params
from .._posterior import Posterior
from .._precision import in_x64
from .._statistics import CountPosterior, Statistics

_FEWEST_DRAWS = 100
_NULL_DRAWS = 1000
_WAYS = {"exact": "exact", "grid": "a grid of levels", "average": "the candidates' average"}


def evidence(fit: Posterior) -> Evidence:
    """The log evidence: as the method gave it, or else exactly, or else by bridge sampling."""
    if "evidence" not in fit.cache:
        need_evidence(fit)
        if fit.causes:
            values, errors, ways = zip(*map(evidence, fit.causes.values()), strict=True)
            found = Evidence(sum(values), float(np.linalg.norm(errors)), " and ".join(dict.fromkeys(ways)))
        elif fit.log_evidence is not None:
            found = Evidence(fit.log_evidence, _error(fit.reported), _WAYS.get(fit.method, "importance sampling"))
        elif fit.reported.count is not None:
            found = _over_counts(fit, fit.reported.count)
        else:
            found = evidence_of(fit.model, fit.compact, fit.settings["seed"], fit.draws)[0]
        fit.cache["evidence"] = found
    return fit.cache["evidence"]


def _error(reported: Statistics) -> float:
    """Monte Carlo error, or the estimated error of a quadrature."""
    return trusted_error(reported.monte_carlo_error) + reported.quadrature_error


def change_evidence(fit: Posterior) -> Evidence:
    """The log Bayes factor against no change."""
    fit.need_one_cause("The evidence for a change")
    if "change" not in fit.cache:
        with_change = evidence(fit)
        count = fit.reported.count
        if fit.members:
            return with_change._replace(value=float(fit.stats["log_bayes_factor_change"]))
        if count is not None:
            # Against no change stands the average over one change or more.
            prior_of_none = count.prior[0]
            share_of_none = count.posterior[0]
            share_of_some = count.posterior[1:].sum()
            if fit.log_evidence is None and share_of_none > 0.05:  # the chain has seen enough of both
                share_of_some = max(share_of_some, 1 / fit.size)
                log_factor = np.log(share_of_some / share_of_none * prior_of_none / (1 - prior_of_none))
                error = (_effective(fit.draws["changes"] > 0) * share_of_some * share_of_none) ** -0.5
                return Evidence(float(log_factor), float(error), "the chain's own visits")
            given_some = with_change.value + float(np.log(share_of_some / (1 - prior_of_none)))
            with_change = with_change._replace(value=given_some)
        elif fit.parts.without_change is None:
            raise InputError("This model has no version without a change. Fit one that has none, and use compare.")
        without = without_change(fit)[0]
        error = float(np.hypot(with_change.error, without.error))
        fit.cache["change"] = Evidence(with_change.value - without.value, error, with_change.method)
    return fit.cache["change"]


def without_change(fit: Posterior) -> tuple[Evidence, Any]:
    """The evidence of the same model with no change, and its draws if that took any."""
    if fit.reported.log_evidence_no_change is not None:
        return Evidence(fit.reported.log_evidence_no_change, 0.0, "exact"), None
    if "no change" not in fit.cache:
        offered: Any = fit.parts
        null_model = offered.without_change() if offered.without_change else offered.with_changes(0)
        fit.cache["no change"] = evidence_of(null_model, fit.compact, fit.settings["seed"])[:2]
    return fit.cache["no change"]


def _effective(happened: np.ndarray) -> float:
    """The effective size of the draws of a yes or a no."""
    return float(np.nan_to_num(ess(1.0 * happened, "mean"), nan=happened.size))


@in_x64
def _over_counts(fit: Posterior, counts: CountPosterior) -> Evidence:
    """The evidence over all numbers of changes: from that of the likeliest, and the share of the draws that have it."""
    count = int(np.argmax(counts.posterior))
    with_changes = fit.parts.with_changes
    chosen = fit.draws["changes"] == count
    sizes = {"tau": count, "rate": count + 1, "log_rate": count + 1}
    draws = {
        name: values[chosen][None][..., : sizes.get(name)] for name, values in fit.draws.items() if name != "changes"
    }
    assert with_changes is not None
    enough = chosen.sum() >= 4 * _FEWEST_DRAWS
    found = evidence_of(with_changes(count), fit.compact, fit.settings["seed"], draws if enough else None)[0]
    share = chosen.mean()
    value = found.value + np.log(counts.prior[count] / share)
    error = np.sqrt(found.error**2 + (1 - share) / share / _effective(chosen))
    return Evidence(float(value), float(error), found.method)


def need_evidence(fit: Posterior) -> None:
    """Refuse a fit that has no evidence."""
    fit.need_posterior("The evidence")
    if not fit.parts.proper:
        raise InputError(
            "The evidence does not exist under an improper prior. Use proper priors, or compare by"
            " prediction: `criteria=['loo', 'waic']`."
        )


@in_x64
def evidence_of(
    model: Model, rows: Lifetimes, seed: int | None, draws: Params | None = None
) -> tuple[Evidence, Params | None, float | None]:
    """The evidence; the draws, if it took any; and the log evidence of no change, if that came with it."""
    sized_model = sized(model, rows)
    method = choose_method(sized_model, rows, "auto")
    if method == "importance" and draws is None:
        run = run_on_host(seed or 0, sized_model, rows, make_plan(sized_model, rows, method, 1, _NULL_DRAWS, 0, 1))
        return (
            Evidence(float(run.stats["log_evidence"]), _error(Statistics.of(run.stats)), "importance sampling"),
            run.draws,
            None,
        )
    if method == "exact":
        stats = run_on_host(seed or 0, sized_model, rows, make_plan(sized_model, rows, "exact", 1, 1, 0, 1)).stats
        reported = Statistics.of(stats)
        return Evidence(float(stats["log_evidence"]), _error(reported), "exact"), None, reported.log_evidence_no_change
    if draws is None:
        plan = make_plan(sized_model, rows, "auto", 4, 1000, 500, 1)
        draws = run_on_host(seed or 0, sized_model, rows, plan._replace(devices=dividing_devices(plan.chains))).draws
    return estimators(model, rows, draws, seed).bridge(), draws, None


@in_x64
def estimators(model: Model, rows: Lifetimes, draws: Params, seed: int | None) -> Estimators:
    """The estimators of the evidence from these draws; refused where they cannot work."""
    if parts(model).target is None or parts(model).with_changes is not None or "changes" in draws:
        raise InputError(
            "This model's evidence cannot be estimated from draws. Compare by prediction: `criteria=['loo']`."
        )
    if draws["tau"].shape[1] < _FEWEST_DRAWS:
        raise InputError(f"An estimate of the evidence needs at least {_FEWEST_DRAWS} draws a chain. Take more.")
    found = Estimators(model, rows, draws, seed or 0)
    if not parts(model).unconstrained and found.allowed.sum() < 20:
        raise InputError(
            "The order constraints leave too little of the prior to estimate the evidence. Use fewer changes."
        )
    return found
