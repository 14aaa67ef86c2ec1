"""What should not be trusted in a fit, and the remedy."""

import numpy as np

from ...data._errors import Status
from ...data._periods import on_one_grid, recorded
from ...data._recording import ties_matter
from ...inference._methods import CHAIN_METHODS
from ...inference._predictive import Score, most_pareto_k
from ...models._findings import FlatLevel, TurningPoint
from ...results._posterior import Posterior
from ...results.checks import _diagnostics as checks
from ...results.checks._misfit import misfit
from ...results.evidence._arms import arms_without_events
from ...results.evidence._average import candidates
from ...results.evidence._effects import changing
from ...results.evidence._partial_likelihood import free_date
from .._words import Words, number, percent
from ._check import message
from ._extrapolation import unobserved_warnings
from ._ratios import separation_warnings

MAX_RHAT = 1.01
MIN_ESS = 400
_LEAST_SHARED = 0.2
_BINDING_SHARE = 0.05  # of the posterior, on the most changes that are allowed


def warnings_of(words: Words) -> tuple[str, ...]:
    fit = words.fit
    missed = [] if misfit(fit).worst is None else [message(words)]
    own = _member_warnings(fit) if fit.members else own_warnings(words)
    return (
        *_data_warnings(fit),
        *separation_warnings(words),
        *unobserved_warnings(words),
        *_recording_warnings(fit),
        *missed,
        *own,
    )


def own_warnings(words: Words) -> tuple[str, ...]:
    """Those that are about the model and the method, and not about the data or how well they are fitted."""
    fit = words.fit
    chains = _chain_warnings(words) if fit.method in CHAIN_METHODS else []
    flat = [
        text for claim in fit.findings.claims if isinstance(claim, FlatLevel) for text in _flat_warnings(claim, words)
    ]
    return (
        *chains,
        *_method_warnings(fit),
        *_limit_warnings(fit),
        *_pile_warnings(words),
        *_date_warnings(words),
        *flat,
    )


def _member_warnings(fit: Posterior) -> list[str]:
    """A candidate's doubts matter if it has weight."""
    weight = candidates(fit)["weight"]
    failed = [
        f"The candidate '{own.name}' failed, and the rest were weighed without it. {own.note}"
        for own in fit.members
        if own.failed
    ]
    unmeasured = [
        f"The evidence of the candidate '{own.name}' could not be measured from its draws, so its weight, and the"
        " averaged curves, may be far off. Raise `warmup` and `draws`."
        for own in fit.members
        if np.isinf(own.error)
    ]
    return (
        failed
        + unmeasured
        + [
            f"In the candidate '{own.name}', of weight {percent(weight[own.name])}: {text}"
            for own in fit.members
            for text in own.raised
            if weight[own.name] >= 0.1
        ]
    )


def score_warning(score: Score, draws: int) -> str | None:
    limit = most_pareto_k(draws)
    if score.method != "psis" or score.diagnostic <= limit:
        return None
    return (
        f"The largest Pareto k is {score.diagnostic:.2f}, past the {limit:.2f} that {draws:,} draws allow, so the"
        " leave-one-out score is unreliable. Take more draws, or compare by the evidence."
    )


def _data_warnings(fit: Posterior) -> list[str]:
    found = list(fit.labels.cautions)
    rows = fit.rows
    draws = fit.draws
    weight = rows.weight[rows.weight > 0]
    if np.any(np.abs(weight - np.round(weight)) > 1e-6) and weight @ weight > 1.1 * weight.sum():
        found.append(
            f"Weights are counts, so these rows stand for {number(weight.sum())} units, but they are not whole numbers."
            f" If they are sampling weights, the data are worth {number(weight.sum() ** 2 / (weight @ weight))} units"
            " and the fit is too sure. Read them as `sampling_weight`, which scales them to that size."
        )
    if not np.any(rows.weight * rows.event > 0):
        found.append(
            "The data hold no events, so the fit only bounds the hazard from above and the rest comes from the "
            "prior. Check the event column (`event_value`), or give a prior that you trust."
        )
    found += [
        f"There are no events for {name}, so the data only bound its hazard from above. The size of its effect, and"
        " when that changes, come from the prior. Report the bound, or give a prior that you trust."
        for name in arms_without_events(fit)
    ]
    if (ratio := checks.unit_dispersion(fit)) is not None:
        found.append(
            f"The units' counts vary {ratio:.2g} times as much as they would at one shared rate, so the intervals are"
            " too narrow, and units that come or go can feign a change. Fit similar units apart, with `where`."
        )
    if np.any(np.abs(np.asarray(draws.get("log_rate", draws.get("log_scale", 0.0)))) > 200) and rows.covariate_names:
        found.append(
            "x = 0 lies so far from the data that the baseline there is beyond any useful range. Hazard ratios,"
            " and curves for new rows, are not affected. Centre the covariates to get a baseline that means"
            " something."
        )
    return found


def _recording_warnings(fit: Posterior) -> list[str]:
    rows = fit.compact
    free = np.any(np.ptp(fit.stats.get("tau_range", np.ones((1, 2)).cumsum(axis=1)), axis=1) > 0)
    unchanged = fit.stats.get("log_evidence", np.inf) < fit.stats.get("log_evidence_no_change", -np.inf)
    if free and not unchanged and ties_matter(rows):
        return [
            "Tied times were taken as exact, and a change point can fence them off, which invents a change. Unless the"
            " events really fell on one instant, let fit read them as intervals (`resolution='auto'`), or give the"
            " length of a period."
        ]
    if (ratio := checks.dispersion(fit)) is not None:
        return [
            f"The counts vary {ratio:.2g} times as much around the fit as a Poisson's do, so the intervals are too"
            " narrow and the evidence for a change too strong. Look for a trend, seasons or a missing `exposure`, or"
            " add the counts up over longer periods."
        ]
    if "flat_rate" in fit.draws and recorded(rows) and not on_one_grid(rows):
        return [
            "The intervals overlap. The isotonic estimate allows for that, but its own intervals count each failure as"
            " seen, and are too narrow. For those use the step or the bathtub model."
        ]
    return []


def _method_warnings(fit: Posterior) -> list[str]:
    stats = fit.stats
    found = []
    if (share := np.mean(stats.get("diverging", 0.0))) > 0.005:
        found.append(
            f"{percent(share)} of the NUTS moves diverged. Raise `warmup`, use tighter priors, or try `method='gibbs'`."
        )
    if stats.get("status") == Status.NOT_CONVERGED and "gradient" not in stats:
        found.append("The search for the maximum had not settled when it was stopped. Use a Bayesian method.")
    if "rate_stretch" in stats and stats["quadrature_error"] > 0.01:
        found.append(
            "The quadrature over the rates is too coarse for so many events, so the evidence and the draws are rough."
            " Fix the number of changes and use `method='gibbs'`."
        )
    elif stats.get("quadrature_error", 0.0) > 0.01:
        cause = (
            "A change point can fence off tied times" if ties_matter(fit.compact) else "The posterior has sharp peaks"
        )
        found.append(
            f"{cause}, so the quadrature over tau may be off by {float(stats['quadrature_error']):.2g} in the log"
            " evidence. Use a less vague `rate_prior`, `tau_on='observed'`, or `method='gibbs'`."
        )
    if fit.method == "importance" and stats["importance_ess"] < min(MIN_ESS, fit.size / 10):
        found.append(
            f"The weighted draws are worth only {float(stats['importance_ess']):.0f} independent ones, so the bands and"
            " the evidence are rough. Raise `draws`, or use fewer covariates."
        )
    if fit.method == "sis":
        total = stats["log_weight"].size
        effective = float(stats["importance_ess"])
        if stats["status"] == Status.COLLAPSED:
            found.append(
                f"The importance weights collapsed: {total:,} paths are worth {effective:.1f}, so the"
                " estimates, the evidence and their errors are unreliable. Use `method='exact'` or `method='gibbs'`."
            )
        elif np.min(stats["monotone_ess"]) < 25 and fit.extras["log_bayes_factor_increasing"] is not None:
            found.append(
                "The importance weights of a monotone hypothesis collapsed, so its Bayes factor is unreliable."
                " Use `method='exact'`."
            )
    if stats.get("status") == Status.NOT_CONVERGED and "gradient" in stats:
        found.append(
            "The search has not converged: the likelihood is still rising at the estimate, so its maximum may lie on a"
            " constraint or at infinity. Use a simpler model, or a Bayesian method."
        )
    elif (short := int(stats.get("bootstrap_unconverged", 0))) > 0.05 * fit.shape[1]:
        found.append(
            f"In {short} of {fit.shape[1]} bootstrap samples the search did not converge, so the intervals are rough."
            " Use a simpler model, or a Bayesian method."
        )
    if (failed := int(stats.get("bootstrap_failed", 0))) > 0.05 * fit.shape[1]:
        found.append(
            f"{failed} of {fit.shape[1]} bootstrap samples had too few events for an estimate, so the"
            " intervals are too narrow. Use a Bayesian method."
        )
    return found


def _limit_warnings(fit: Posterior) -> list[str]:
    """Where the data press against the limit on the number of changes."""
    if "changes_probability" not in fit.stats:
        return []
    shares = fit.stats["changes_probability"]
    if shares[-1] < _BINDING_SHARE or shares[-1] <= fit.stats["changes_prior"][-1]:
        return []
    return [
        f"The limit on the number of changes binds: the most that were allowed, {shares.size - 1}, have probability"
        f" {percent(shares[-1])}, so there may be more. Fit steps with a larger `max_changes`; many steps may also"
        " stand for a gradual change."
    ]


def _chain_warnings(words: Words) -> list[str]:
    def name(check: checks.Mixing) -> str:
        return check.quantity if isinstance(check.quantity, str) else f"the hazard at {words.when(check.quantity)}"

    fit = words.fit
    found = checks.mixing(words.fit)
    exact = fit.parts.methods(fit.compact).get("exact")
    remedy = "Raise `warmup` and `draws`" + ("." if exact is None or exact.refusal else ", or use `method='exact'`.")
    if fit.shape[1] < 4:
        return [f"There are too few draws to check convergence. {remedy}"]
    if apart := [check for check in found if not check.rhat <= MAX_RHAT]:
        worst = max(apart, key=lambda check: check.rhat)
        return [
            f"The chains disagree: R-hat is {worst.rhat:.3f} for {name(worst)}, and should be below {MAX_RHAT}."
            f" {remedy}"
        ]
    if few := [check for check in found if check.ess < MIN_ESS]:
        worst = min(few, key=lambda check: check.ess)
        return [f"There are only {worst.ess:.0f} effective draws of {name(worst)}, and {MIN_ESS} are advised. {remedy}"]
    return []


def _pile_warnings(words: Words) -> list[str]:
    turns = any(isinstance(claim, TurningPoint) for claim in words.fit.findings.claims)
    other = "proportional hazards (`changes=0`)" if changing(words.fit) else "no change (`changes='auto'`)"
    return [
        f"tau[{pile.change}] piles up at the {pile.side} edge of its range: {percent(pile.share)} of its posterior lies"
        f" next to {words.when(pile.edge)}. The change may lie outside the range, or come from events tied there."
        " Widen or move the range (`tau=(low, high)`), or compare with "
        + ("a monotone hazard (`order`)." if turns else f"{other}.")
        for pile in checks.piles(words.fit)
    ]


def _date_warnings(words: Words) -> list[str]:
    if (found := free_date(words.fit)) is None or found.share >= _LEAST_SHARED:
        return []
    inside = "the periods of this fit's interval" if recorded(words.fit.compact) else "this fit's interval"
    return [
        f"The time of the change rests on the baseline's being smooth. Cox's partial likelihood, which assumes nothing"
        f" of it, puts the change near {words.when(found.median)}, and inside {inside} with probability"
        f" {percent(found.share)}. Report both times, or fix `tau` at one that was chosen beforehand."
    ]


def _flat_warnings(claim: FlatLevel, words: Words) -> list[str]:
    found = []
    flat = words.fit.extras["flat_from"]
    last = np.max(words.fit.rows.time[words.fit.rows.weight > 0])
    if flat > last and not claim.unrestricted:
        cause = f"`flat_from`, {number(flat)}, is past" if np.isfinite(flat) else "The flat quantile is not reached by"
        found.append(
            f"{cause} the last observation, {number(last)}, so this is the unrestricted estimate, whose"
            " final level is unstable. Give an earlier `flat_from`."
        )
    if words.points["flat_rate"][0] == 0:
        found.append(
            "No event lies in the flat part, so the final level is estimated as 0 and tau_epsilon is the"
            " last event time, whatever epsilon is. Give an earlier `flat_from`, or use the step model."
        )
    return found
