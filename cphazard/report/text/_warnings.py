"""What should not be trusted in a fit, and the remedy. ``results.checks`` has the numbers."""

from collections.abc import Iterator

import numpy as np

from ...data._periods import counted, on_one_grid, recorded
from ...data._readings import ties_matter
from ...data._warnings import Code, Doubt
from ...inference._methods import CHAIN_METHODS
from ...inference._predictive import Score, most_pareto_k
from ...models._findings import FlatLevel, TurningPoint
from ...results._axis import follow_up
from ...results._posterior import Posterior
from ...results.checks import _data as data_checks, _diagnostics as diagnostics, _structure as structure
from ...results.checks._misfit import misfit
from ...results.evidence._arms import arms_without_events
from ...results.evidence._average import candidates
from ...results.evidence._effects import changing
from ...results.evidence._partial_likelihood import free_date
from .._words import Words, number, percent
from ._causes import about, each_cause
from ._check import message
from ._clocks import clock_warnings
from ._counts import dispersion_warnings
from ._extrapolation import unobserved_warnings
from ._ratios import separation_warnings
from ._sensitivity import sensitivity_warnings
from ._weighed_effect import not_proportional_warnings

MAX_RHAT = 1.01
MIN_ESS = 400
_MOST_DIVERGING = 0.005  # of the NUTS moves
_LARGEST_QUADRATURE_ERROR = 0.01  # in the log evidence
_MOST_BAD_BOOTSTRAP = 0.05  # of its samples
_LEAST_MONOTONE_ESS = 25
_LEAST_CANDIDATE_WEIGHT = 0.1  # at which its doubts matter
_LEAST_SHARED = 0.2  # of Cox's posterior of a change, inside the fit's interval
_BINDING_SHARE = 0.05  # of the posterior, on the most changes that are allowed


def warnings_of(words: Words) -> tuple[Doubt, ...]:
    """Every warning of a fit."""
    fit = words.fit
    if fit.causes:
        return tuple(_warnings_of_causes(words))
    return (
        *_data_warnings(fit),
        *_cure_warnings(words),
        *(Doubt(Code.SEPARATION, text) for text in separation_warnings(words)),
        *(Doubt(Code.NOBODY_AT_RISK, text) for text in unobserved_warnings(words)),
        *_recording_warnings(fit),
        *clock_warnings(words),
        *not_proportional_warnings(words),
        *sensitivity_warnings(words),
        *([] if misfit(fit).worst is None else [Doubt(Code.MISFIT, message(words))]),
        *(_candidate_warnings(fit) if fit.members else model_warnings(words)),
    )


def _warnings_of_causes(words: Words) -> Iterator[Doubt]:
    """Those that every cause has, once; and the others with their cause."""
    each = {cause: warnings_of(own) for cause, own in each_cause(words)}
    shared = [doubt for doubt in next(iter(each.values())) if all(doubt in own for own in each.values())]
    yield from shared
    for cause, own in each.items():
        yield from (Doubt(doubt.code, about(cause, doubt.message)) for doubt in own if doubt not in shared)
    if (chance := structure.chance_in_an_interval(words.fit)) is not None:
        yield Doubt(
            Code.WIDE_INTERVALS,
            f"A unit has a {chance:.0%} chance of failing within one interval. Each cause's fit takes a unit that"
            " failed"
            " otherwise as at risk for half of its interval, which is rough for intervals so wide. The causes'"
            " shares of"
            " the failures are sound; read their hazards with care.",
        )


def _cure_warnings(words: Words) -> Iterator[Doubt]:
    if (waiting := structure.uncured_still_waiting(words.fit)) is not None:
        yield Doubt(
            Code.NO_PLATEAU,
            f"The data show no plateau: under the fit, {waiting:.0%} of the uncured have still had no event when the"
            " data"
            " end. So the cured share, and mean survival, rest on the model's tail and on the prior. Compare several"
            " models, or give a `cured_prior` that you trust.",
        )


def model_warnings(words: Words) -> tuple[Doubt, ...]:
    """The warnings that are about the model and the method, and not about the data or how well they are fitted."""
    fit = words.fit
    return (
        *_chain_warnings(words),
        *_quadrature_warnings(fit),
        *_importance_warnings(fit),
        *_search_warnings(fit),
        *_limit_warnings(fit),
        *_pile_warnings(words),
        *_date_warnings(words),
        *_flat_part_warnings(words),
    )


def _candidate_warnings(fit: Posterior) -> Iterator[Doubt]:
    for member in fit.members:
        if member.failed:
            yield Doubt(
                Code.CANDIDATE_FAILED,
                f"The candidate '{member.name}' failed, and the rest were weighed without it. {member.note}",
            )
    for member in fit.members:
        if np.isinf(member.error):
            yield Doubt(
                Code.EVIDENCE_ERROR,
                f"The evidence of the candidate '{member.name}' could not be measured from its draws, so its weight,"
                " and the averaged curves, may be far off. Raise `warmup` and `draws`.",
            )
    weights = candidates(fit)["weight"]
    for member in fit.members:
        if weights.get(member.name, 0.0) >= _LEAST_CANDIDATE_WEIGHT:
            opening = f"In the candidate '{member.name}', of weight {percent(weights[member.name])}"
            yield from (Doubt(doubt.code, f"{opening}: {doubt.message}") for doubt in member.raised)


def score_warning(score: Score, draws: int) -> str | None:
    limit = most_pareto_k(draws)
    if score.method != "psis" or score.diagnostic <= limit:
        return None
    return (
        f"The largest Pareto k is {score.diagnostic:.2f}, past the {limit:.2f} that {draws:,} draws allow, so the"
        " leave-one-out score is unreliable. Take more draws, or compare by the evidence."
    )


def _data_warnings(fit: Posterior) -> Iterator[Doubt]:
    yield from fit.labels.cautions
    if (sizes := data_checks.like_sampling_weights(fit)) is not None:
        yield Doubt(
            Code.SAMPLING_WEIGHTS,
            f"Weights are counts, so these rows stand for {number(sizes.total)} units, but they are not whole numbers."
            f" If they are sampling weights, the data are worth {number(sizes.effective)} units"
            " and the fit is too sure. Read them as `sampling_weight`, which scales them to that size.",
        )
    if fit.events == 0:
        yield Doubt(
            Code.NO_EVENTS,
            "The data hold no events, so the fit only bounds the hazard from above and the rest comes from the "
            "prior. Check the event column (`event_value`), or give a prior that you trust.",
        )
    for arm in arms_without_events(fit):
        yield Doubt(
            Code.SEPARATION,
            f"There are no events for {arm}, so the data only bound its hazard from above. The size of its effect, and"
            " when that changes, come from the prior. Report the bound, or give a prior that you trust.",
        )
    if (ratio := diagnostics.unit_dispersion(fit)) is not None:
        yield Doubt(
            Code.DISPERSION,
            f"The units' counts vary {ratio:.2g} times as much as they would at one shared rate, so the intervals are"
            " too narrow, and units that come or go can feign a change. Give each unit a frailty: name their column"
            " as `cluster`.",
        )
    if data_checks.baseline_is_out_of_range(fit):
        yield Doubt(
            Code.COVARIATE_SCALE,
            "x = 0 lies so far from the data that the baseline there is beyond any useful range. Hazard ratios,"
            " and curves for new rows, are not affected. Centre the covariates to get a baseline that means"
            " something.",
        )


def _recording_warnings(fit: Posterior) -> Iterator[Doubt]:
    if data_checks.ties_could_feign_a_change(fit):
        yield Doubt(
            Code.EXACT_TIES,
            "Tied times were taken as exact, and a change point can fence them off, which invents a change. Unless the"
            " events really fell on one instant, let fit read them as intervals (`resolution='auto'`), or give the"
            " length of a period.",
        )
    elif counted(fit.compact):
        yield from dispersion_warnings(fit)
    elif fit.claim(FlatLevel) is not None and recorded(fit.compact) and not on_one_grid(fit.compact):
        yield Doubt(
            Code.OVERLAPPING_INTERVALS,
            "The intervals overlap. The isotonic estimate allows for that, but its own intervals count each failure as"
            " seen, and are too narrow. For those use the step or the bathtub model.",
        )


def _chain_warnings(words: Words) -> Iterator[Doubt]:
    def name(check: diagnostics.Mixing) -> str:
        return check.quantity if isinstance(check.quantity, str) else f"the hazard at {words.when(check.quantity)}"

    fit = words.fit
    if fit.method not in CHAIN_METHODS:
        return
    checks = diagnostics.mixing(fit)
    exact = fit.parts.methods(fit.compact).get("exact")
    remedy = "Raise `warmup` and `draws`" + ("." if exact is None or exact.refusal else ", or use `method='exact'`.")
    if fit.shape[1] < 4:
        yield Doubt(Code.ESS, f"There are too few draws to check convergence. {remedy}")
    elif apart := [check for check in checks if not check.rhat <= MAX_RHAT]:
        worst = max(apart, key=lambda check: check.rhat)
        yield Doubt(
            Code.RHAT,
            f"The chains disagree: R-hat is {worst.rhat:.3f} for {name(worst)}, and should be below {MAX_RHAT}."
            f" {remedy}",
        )
    elif few := [check for check in checks if check.ess < MIN_ESS]:
        worst = min(few, key=lambda check: check.ess)
        yield Doubt(
            Code.ESS,
            f"There are only {worst.ess:.0f} effective draws of {name(worst)}, and {MIN_ESS} are advised. {remedy}",
        )

    diverging = fit.reported.diverging
    if diverging is not None and diverging.mean() > _MOST_DIVERGING:
        yield Doubt(
            Code.DIVERGENCES,
            f"{percent(diverging.mean())} of the NUTS moves diverged. Raise `warmup`, use tighter priors, or try"
            + (" `method='gibbs'`." if "gibbs" in fit.parts.methods(fit.compact) else " a simpler model."),
        )


def _quadrature_warnings(fit: Posterior) -> Iterator[Doubt]:
    error = fit.reported.quadrature_error
    if not error > _LARGEST_QUADRATURE_ERROR:
        return
    if fit.reported.has_rate_quadrature:
        yield Doubt(
            Code.QUADRATURE,
            "The quadrature over the rates is too coarse for so many events, so the evidence and the draws are rough."
            " Fix the number of changes and use `method='gibbs'`.",
        )
        return
    cause = "A change point can fence off tied times" if ties_matter(fit.compact) else "The posterior has sharp peaks"
    yield Doubt(
        Code.QUADRATURE,
        f"{cause}, so the quadrature over tau may be off by {error:.2g} in the log evidence. Use a less vague"
        " `rate_prior`, `tau_on='observed'`, or `method='gibbs'`.",
    )


def _importance_warnings(fit: Posterior) -> Iterator[Doubt]:
    effective = fit.reported.importance_ess
    if effective is None:
        return
    if fit.method == "importance" and effective < min(MIN_ESS, fit.size / 10):
        yield Doubt(
            Code.IMPORTANCE_WEIGHTS,
            f"The weighted draws are worth only {effective:.0f} independent ones, so the bands and the evidence are"
            " rough. Raise `draws`, or use fewer covariates.",
        )
    if fit.method != "sis":
        return
    if fit.reported.has_collapsed:
        yield Doubt(
            Code.IMPORTANCE_WEIGHTS,
            f"The importance weights collapsed: {fit.stats['log_weight'].size:,} paths are worth {effective:.1f}, so"
            " the estimates, the evidence and their errors are unreliable. Use `method='exact'` or `method='gibbs'`.",
        )
    elif (
        fit.stats["monotone_ess"].min() < _LEAST_MONOTONE_ESS and fit.extras["log_bayes_factor_increasing"] is not None
    ):
        yield Doubt(
            Code.IMPORTANCE_WEIGHTS,
            "The importance weights of a monotone hypothesis collapsed, so its Bayes factor is unreliable."
            " Use `method='exact'`.",
        )


def _search_warnings(fit: Posterior) -> Iterator[Doubt]:
    search = fit.reported.search
    samples = fit.shape[1]
    if not search.has_converged and not search.follows_gradient:
        yield Doubt(
            Code.NOT_CONVERGED, "The search for the maximum had not settled when it was stopped. Use a Bayesian method."
        )
    if not search.has_converged and search.follows_gradient:
        yield Doubt(
            Code.NOT_CONVERGED,
            "The search has not converged: the likelihood is still rising at the estimate, so its maximum may lie on a"
            " constraint or at infinity. Use a simpler model, or a Bayesian method.",
        )
    elif search.bootstrap_unconverged > _MOST_BAD_BOOTSTRAP * samples:
        yield Doubt(
            Code.BOOTSTRAP,
            f"In {search.bootstrap_unconverged} of {samples} bootstrap samples the search did not converge, so the"
            " intervals are rough. Use a simpler model, or a Bayesian method.",
        )
    if search.bootstrap_failed > _MOST_BAD_BOOTSTRAP * samples:
        yield Doubt(
            Code.BOOTSTRAP,
            f"{search.bootstrap_failed} of {samples} bootstrap samples had too few events for an estimate, so the"
            " intervals are too narrow. Use a Bayesian method.",
        )


def _limit_warnings(fit: Posterior) -> Iterator[Doubt]:
    """A warning where the data press against the limit on the number of changes."""
    count = fit.reported.count
    if count is not None and count.posterior[-1] >= _BINDING_SHARE and count.posterior[-1] > count.prior[-1]:
        yield Doubt(
            Code.CHANGE_LIMIT,
            f"The limit on the number of changes binds: the most that were allowed, {count.posterior.size - 1}, have"
            f" probability {percent(count.posterior[-1])}, so there may be more. Fit steps with a larger `max_changes`;"
            " many steps may also stand for a gradual change.",
        )


def _pile_warnings(words: Words) -> Iterator[Doubt]:
    if words.fit.claim(TurningPoint) is not None:
        simpler = "a monotone hazard (`order`)"
    else:
        simpler = "proportional hazards (`changes=0`)" if changing(words.fit) else "no change (`changes='auto'`)"
    for pile in diagnostics.piles(words.fit):
        yield Doubt(
            Code.PILE_UP,
            f"tau[{pile.change}] piles up at the {pile.side} edge of its range: {percent(pile.share)} of its posterior"
            f" lies next to {words.when(pile.edge)}. The change may lie outside the range, or come from events tied"
            f" there. Widen or move the range (`tau=(low, high)`), or compare with {simpler}.",
        )


def _date_warnings(words: Words) -> Iterator[Doubt]:
    by_cox = None if words.fit.is_candidate else free_date(words.fit)
    if by_cox is None or by_cox.share >= _LEAST_SHARED:
        return
    inside = "the periods of this fit's interval" if recorded(words.fit.compact) else "this fit's interval"
    yield Doubt(
        Code.BASELINE_DATE,
        "The time of the change rests on the baseline's being smooth. Cox's partial likelihood, which assumes nothing"
        f" of it, puts the change near {words.when(by_cox.median)}, and inside {inside} with probability"
        f" {percent(by_cox.share)}. Report both times, or fix `tau` at one that was chosen beforehand.",
    )


def _flat_part_warnings(words: Words) -> Iterator[Doubt]:
    """The warnings of the isotonic model."""
    claim = words.fit.claim(FlatLevel)
    if claim is None:
        return
    flat_from = words.fit.extras["flat_from"]
    last = follow_up(words.fit.rows)
    if flat_from > last and not claim.unrestricted:
        is_given = np.isfinite(flat_from)
        cause = f"`flat_from`, {number(flat_from)}, is past" if is_given else "The flat quantile is not reached by"
        yield Doubt(
            Code.FLAT_PART,
            f"{cause} the last observation, {number(last)}, so this is the unrestricted estimate, whose"
            " final level is unstable. Give an earlier `flat_from`.",
        )
    if words.points["flat_rate"][0] == 0:
        yield Doubt(
            Code.FLAT_PART,
            "No event lies in the flat part, so the final level is estimated as 0 and tau_epsilon is the"
            " last event time, whatever epsilon is. Give an earlier `flat_from`, or use the step model.",
        )
