"""Several fits of the same data, side by side."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..data._checks import check_positive
from ..data._compact import compact
from ..data._errors import InputError, one_of
from ..data._structure import bare
from ..data._warnings import Code, warn
from ..inference import _predictive as predictive
from ..inference._evidence import limits
from ..models._findings import FlatLevel
from ..results._precision import in_x64
from ..results.evidence._marginal_likelihood import estimators, need_evidence
from ._fit import Fit, numbers_of


def _evidence(fit: Fit) -> dict[str, Any]:
    return dict(zip(("log_evidence", "log_evidence_error", "evidence_method"), fit.evidence(), strict=True))


def _loo(fit: Fit) -> dict[str, Any]:
    score = fit.loo()
    return {
        "elpd_loo": score.elpd,
        "elpd_loo_error": score.error,
        "loo_method": score.method,
        "pareto_k": score.diagnostic,
    }


def _waic(fit: Fit) -> dict[str, Any]:
    score = fit.waic()
    return {"elpd_waic": score.elpd, "elpd_waic_error": score.error, "p_waic": score.diagnostic}


def _aic(fit: Fit) -> dict[str, Any]:
    if fit.method != "mle" or numbers_of(fit).claim(FlatLevel) is not None:
        raise InputError("AIC needs a parametric maximum likelihood fit. Fit with `method='mle'`.")
    return {name: fit.extras[name] for name in ("log_likelihood", "aic")}


def _paper(name: str) -> Callable[[Fit], dict[str, Any]]:
    """The criterion for one estimator of Achcar, Loibel and Andrade (2007)."""

    def estimate(fit: Fit) -> dict[str, Any]:
        numbers = numbers_of(fit)
        if name == "posterior_predictive":
            numbers.need_posterior("The estimator (4.2)")
        else:
            need_evidence(numbers)
        if name in ("prior_mean", "gelfand_dey"):
            return {name: getattr(estimators(numbers.model, numbers.compact, fit.draws, fit.settings["seed"]), name)()}
        return {name: getattr(predictive, name)(numbers.model, numbers.flat, numbers.rows)}

    return estimate


_EQUATIONS = {"4.2": "posterior_predictive", "4.4": "prior_mean", "4.5": "harmonic_mean", "4.6": "gelfand_dey"}
_CRITERIA = {
    "evidence": _evidence,
    "loo": _loo,
    "waic": _waic,
    "aic": _aic,
    **{n: _paper(n) for n in _EQUATIONS.values()},
}


@in_x64
def compare(
    fits: Mapping[str, Fit], criteria: Sequence[str] | str | None = None, prior: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """One row for each named fit. Larger is better in every column but ``aic`` and the errors.

    ``log_bayes_factor`` is against the fit with the highest evidence, and ``probability`` is the posterior one.
    ``elpd_loo_difference`` is likewise against the best. What a fit lacks is NaN, is named in a column ``missing``, and
    gives a ``FitWarning`` with the reason; only a table with no number at all is refused.

    Args:
        fits: Fits of the same data, by name.
        prior: The prior probability of each, by name, or weights in proportion. The default is equal ones.
        criteria: Any of ``evidence``, ``loo`` and ``waic`` (the default), and ``aic`` (added for maximum
            likelihood fits). Also, in logs, the estimators of Achcar, Loibel and Andrade (2007), by name or
            number. None of those four should decide a comparison:

            - ``posterior_predictive`` (4.2) scores each row with a fit that saw it, so it favours complexity;
            - ``prior_mean`` (4.4) is far too low unless the prior is close to the posterior;
            - ``harmonic_mean`` (4.5) mostly has infinite variance, and is too high;
            - ``gelfand_dey`` (4.6) depends on a density whose tails must be lighter than the posterior's.

    >>> data = cph.datasets.leukemia()
    >>> fits = {"none": cph.fit(cph.StepHazard(0), data), "one": cph.fit(cph.StepHazard(1), data)}
    >>> compare(fits, "evidence")["probability"].round(2).tolist()
    [0.04, 0.96]
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("Give the fits by name, as in compare({'none': fit0, 'one': fit1}).")
    log_prior = _log_prior(fits, prior)
    outcomes = {name: _outcomes(fit) for name, fit in fits.items()}
    first = next(iter(outcomes))
    for name, rows in outcomes.items():
        if rows.shape != outcomes[first].shape or not np.allclose(rows, outcomes[first], rtol=1e-12, atol=0):
            raise InputError(
                f"The fits {first!r} and {name!r} are of different data. Fit every model to the same rows,"
                " with the same `resolution`."
            )
    if criteria is None:
        maxima = [fit.method == "mle" for fit in fits.values()]
        criteria = ["evidence", "loo", "waic"] * (not all(maxima)) + ["aic"] * any(maxima)
    names = [_EQUATIONS.get(name.strip("()"), name) for name in ([criteria] if isinstance(criteria, str) else criteria)]
    names = [one_of("criteria", name, tuple(_CRITERIA)) for name in names]
    scores = {name: {} for name in fits}  # type: ignore[var-annotated]
    lacking: dict[str, dict[str, str]] = {name: {} for name in fits}
    for criterion in names:
        for name, fit in fits.items():
            try:
                scores[name].update(_CRITERIA[criterion](fit))
            except InputError as refusal:
                lacking[name][criterion] = str(refusal)
    reasons = [
        f"The fit {name!r} has no {', '.join(refusals)}. {next(iter(refusals.values()))}"
        for name, refusals in lacking.items()
        if refusals
    ]
    if reasons and not any(scores.values()):
        raise InputError(reasons[0])
    table = pd.DataFrame(list(scores.values()), pd.Index(list(scores), name="model"))
    if reasons:
        table["missing"] = [", ".join(refusals_of_fit) for refusals_of_fit in lacking.values()]
    for reason in reasons:
        warn(Code.MISSING_CRITERION, reason, stacklevel=3)
    if "log_evidence" in table:
        _warn_of_open_order(table)
        table.insert(1, "log_bayes_factor", table["log_evidence"] - table["log_evidence"].max())
        log_weight = table["log_bayes_factor"] + log_prior
        weight = np.exp(log_weight - log_weight.max())
        table.insert(2, "probability", weight / weight.sum())
    if "elpd_loo" in table:
        difference = table["elpd_loo"] - table["elpd_loo"].max()
        table.insert(list(table).index("elpd_loo") + 1, "elpd_loo_difference", difference)
    return table


def _log_prior(fits: Mapping[str, Fit], prior: Any) -> np.ndarray:
    """The log of each fit's prior weight."""
    if prior is None:
        return np.zeros(len(fits))
    if not isinstance(prior, Mapping) or set(prior) != set(fits):
        raise InputError(
            f"`prior` is {prior!r}. Give a dict with a probability for each of: {', '.join(map(str, fits))}."
        )
    return np.log([check_positive("prior", prior[name]) for name in fits])


def _warn_of_open_order(table: pd.DataFrame) -> None:
    """Warn where the errors could put another fit first. Fits that are all but level are left to the table."""
    known = table.dropna(subset="log_evidence")
    best = known["log_evidence"].idxmax()
    for name, row in known.drop(index=best).iterrows():
        lead = known.at[best, "log_evidence"] - row["log_evidence"]
        low, high = limits(lead, np.hypot(known.at[best, "log_evidence_error"], row["log_evidence_error"]))
        if low < 0 and high > np.log(3.0):
            message = (
                f"Whether the evidence favours {best!r} or {name!r} is not known: its Monte Carlo error could turn the"
                " order. Fit both again with more `warmup` and `draws`."
            )
            warn(Code.EVIDENCE_ERROR, message, stacklevel=4)


def _outcomes(fit: Fit) -> np.ndarray:
    """The data without covariates, arms or risks, in a form that ignores the order and the merging of rows."""
    given = numbers_of(fit).rows
    rows = compact(bare(given).with_log_risk(None)._replace(cause=given.cause))
    return np.column_stack(jax.tree.leaves(rows))
