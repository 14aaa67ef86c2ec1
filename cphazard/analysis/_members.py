"""From candidates to the members of an analysis: weigh all, screen out those far behind, and fit the rest."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..data._depth import for_host
from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..inference._evidence import limits
from ..inference._sample import Run
from ..models._model import parts
from ..report._words import Words
from ..report.text._warnings import MIN_ESS, model_warnings
from ..results._posterior import Member, Posterior
from ..results._precision import in_x64
from ..results.checks._misfit import misfit
from ..results.clocks._average import Gains
from ..results.effects._kinds import is_of_effect
from ..results.evidence._average import turnable_range
from ..results.evidence._marginal_likelihood import evidence
from ..runtime._progress import task
from ..runtime.interpreter._function import FEW_DRAWS
from ._candidates import Candidate, Wrapping, candidates_for
from ._posterior_of import Sizes, posterior_of
from ._weighing import Weighing
from .effects._candidates import effect_candidates

LEAST_WEIGHT = 0.001
SCREENED_OUT = f"Screened out: by a first estimate of its evidence, its weight is under {LEAST_WEIGHT:.1%}."
_MINOR_WEIGHT = 0.1
_MINOR_REPEATS = 4  # of each draw of such a candidate, where it is weighted sampling that makes them
_LEAST_DRAWS = 250  # distinct ones, in a chain
_LARGEST_OVERESTIMATE = 3.0  # in logs: by Markov's inequality, a mean of weights is that high once in 20 times at most
_FAILURES = (InputError, ArithmeticError, MemoryError, RuntimeError, ValueError)
_FEW_COVARIATES = 5  # with more, NUTS is quicker than slices


class Job(NamedTuple):
    """What the candidates of one analysis share."""

    data: Any
    compact_rows: Lifetimes
    seed: int
    sizes: Sizes
    thorough: bool = False
    clocks: Mapping[str, Any] = MappingProxyType({})  # the settings of the other clocks, where those were weighed
    width: float = 1.0  # a factor on the spread of the priors

    def with_gain(self, candidate: Candidate, log_evidence: float) -> float:
        """A candidate's log evidence on the compact rows, with the steps of the other clocks integrated out."""
        return log_evidence + Gains(*self.clocks.get("clock_gains", ())).of(candidate.kind, candidate.model)


def members_of(candidates: Iterable[Candidate], job: Job, can_matter: bool = True) -> tuple[Member, ...]:
    """The candidates, each fitted, screened out, or left out with the reason.

    Unless they ``can_matter`` beside other members, all that have a first estimate are screened out.
    """
    members: dict[str, Member] = {}
    waiting: list[tuple[Candidate, Weighing | None]] = []
    for candidate in candidates:
        members[candidate.name], weighing = weighed_member(candidate, job)
        if not members[candidate.name].note:
            waiting.append((candidate, weighing))
    # The likeliest come first, so that the others are held against evidences that are final.
    cut_short = []
    for candidate, weighing in sorted(waiting, key=lambda pair: -log_weights(members[pair[0].name])[1]):
        member = members[candidate.name]
        is_screened = _is_far_behind(member, members.values()) if can_matter else np.isfinite(member.log_evidence)
        has_few_draws = is_minor(member, members.values()) and weighing is not None and weighing.method == "importance"
        if is_screened:
            members[candidate.name] = member._replace(note=SCREENED_OUT, screened=True)
        else:
            members[candidate.name] = fitted_member(candidate, weighing, job, has_few_draws)
        if is_screened or has_few_draws:
            cut_short.append((candidate, weighing))
    # No short cut may decide the verdict.
    if can_matter and cut_short and turnable_range(tuple(members.values())) is not None:
        members.update({candidate.name: fitted_member(candidate, weighing, job) for candidate, weighing in cut_short})
    return tuple(members.values())


@in_x64
def with_screened_fitted(average: Posterior) -> tuple[Member, ...]:
    """The members of an analysis, with those that were screened out fitted as they would have been."""
    if not any(member.screened for member in average.members):
        return average.members
    if "all members" not in average.cache:
        settings = average.settings
        sizes = Sizes(*average.shape, warmup=settings["warmup"], thin=settings["thin"])
        clocks = {name: value for name, value in settings.items() if name.startswith("clock_")}
        job = Job(average.data, average.compact, settings["seed"], sizes, clocks=clocks)
        members = {member.name: member for member in average.members}
        wrapping = Wrapping(**{name: settings[name] for name in Wrapping._fields if name in settings})
        candidates = list(candidates_for(job.data, job.compact_rows, wrapping))
        if "effect_of" in settings:
            candidates += effect_candidates(settings["effect_of"], job.data, job.compact_rows, wrapping)
        for candidate in candidates:
            if candidate.name in members and members[candidate.name].screened:
                members[candidate.name] = fitted_member(candidate, weighed_member(candidate, job)[1], job)
        average.cache["all members"] = tuple(members.values())
    return average.cache["all members"]


def log_weights(member: Member) -> tuple[float, float]:
    """The least and the greatest log weight that the member's evidence allows."""
    if not np.isfinite(member.log_evidence):
        return -np.inf, np.inf
    return limits(np.log(member.prior) + member.log_evidence, member.error)


def _is_far_behind(member: Member, members: Iterable[Member]) -> bool:
    """Whether its weight is negligible even beside the abrupt and gradual candidates alone.

    The verdict on the kind of change compares only those, however little weight they have. No change is always fitted.
    """
    rivals = [other for other in members if other.kind in ("abrupt", "gradual") and other.fit is not None]
    least = np.logaddexp.reduce([log_weights(other)[0] for other in rivals], initial=-np.inf)
    return member.kind != "constant" and log_weights(member)[1] < least + np.log(LEAST_WEIGHT)


def is_minor(member: Member, members: Iterable[Member]) -> bool:
    """Whether the average is likely to take only a few of its draws."""
    log_weights = [np.log(other.prior) + other.log_evidence for other in members if np.isfinite(other.log_evidence)]
    total = np.logaddexp.reduce(log_weights, initial=-np.inf)
    return bool(np.log(member.prior) + member.log_evidence < total + np.log(_MINOR_WEIGHT))


def weighed_member(candidate: Candidate, job: Job) -> tuple[Member, Weighing | None]:
    """The member with its first estimate, if there is one; or with a note, if it cannot be fitted."""
    member = Member(candidate.name, candidate.kind, candidate.prior, note=candidate.unsuited)
    if candidate.unsuited:
        return member, None
    try:
        if (check := parts(candidate.model).check) is not None:
            check(job.data._as_lifetimes())
    except InputError as refusal:
        return member._replace(note=str(refusal)), None
    if job.thorough or job.sizes.total > FEW_DRAWS:
        return member, None
    try:
        with task(f"weighing: {candidate.name}", 0), for_host():
            weighing = candidate.way(candidate.model, candidate.rows, job.seed, job.sizes.total)
    except _FAILURES:  # the model's own method may still work, or else will say why not
        return member, None
    if weighing is None:
        return member, None
    estimate = job.with_gain(candidate, weighing.log_evidence)
    return member._replace(log_evidence=estimate, error=weighing.error, unchanged=weighing.unchanged), weighing


def fitted_member(candidate: Candidate, weighing: Weighing | None, job: Job, has_few_draws: bool = False) -> Member:
    """The candidate, fitted to its rows and checked against the compact data themselves."""
    member = Member(candidate.name, candidate.kind, candidate.prior)
    try:
        with task(f"fitting: {candidate.name}", 0):
            fit = _posterior(candidate, weighing, job, has_few_draws)
            found = evidence(fit)
            if not np.isfinite(found.value):
                raise InputError("Its evidence is not finite.")
            cache = {"compact": job.compact_rows, "evidence": found}
            fit = replace(fit, settings={**fit.settings, **job.clocks}, cache=cache, is_candidate=True)
            return member._replace(
                fit=fit,
                log_evidence=job.with_gain(candidate, found.value),
                error=found.error,
                p_value=np.nan if is_of_effect(member) else misfit(fit).p_value,
                raised=model_warnings(Words(fit)),
            )
    except _FAILURES as failure:
        return member._replace(note=str(failure) or type(failure).__name__, failed=True)


def _posterior(candidate: Candidate, weighing: Weighing | None, job: Job, has_few_draws: bool) -> Posterior:
    """The draws that go on from the weighing; or, where those are rough, the model's own if they are better."""
    if weighing is None:
        return _by_own_method(candidate, job)
    run = _run(weighing, job.sizes, has_few_draws)
    settings = {"seed": job.seed, "chains": job.sizes.chains, "draws": job.sizes.draws, "warmup": 0, "thin": 1}
    quick = Posterior(
        candidate.model, job.data, weighing.method, run.draws, run.stats, settings, {"compact": candidate.rows}
    )
    if evidence(quick).error <= weighing.largest_error:
        return quick
    own = _by_own_method(candidate, job)
    has_missed_a_mode = evidence(own).value < evidence(quick).value - _LARGEST_OVERESTIMATE
    return quick if has_missed_a_mode or evidence(own).error > evidence(quick).error else own


def _by_own_method(candidate: Candidate, job: Job) -> Posterior:
    model = candidate.model
    rows = candidate.rows
    gibbs = parts(model).methods(rows).get("gibbs")
    takes_slices = 0 < len(rows.covariate_names) <= _FEW_COVARIATES and gibbs is not None and not gibbs.refusal
    return posterior_of(model, job.data, rows, "gibbs" if takes_slices else "auto", job.seed, job.sizes)


@for_host()
def _run(weighing: Weighing, sizes: Sizes, has_few_draws: bool) -> Run:
    """The run that goes on from a weighing. Resampling repeats draws anyway, so a minor candidate makes fewer."""
    if not has_few_draws or sizes.draws < _MINOR_REPEATS * _LEAST_DRAWS:
        return weighing.run(sizes.chains, sizes.draws)
    fewer = -(-sizes.draws // _MINOR_REPEATS)
    run = weighing.run(sizes.chains, fewer)
    if not (run.stats["importance_ess"] >= MIN_ESS and run.stats["log_evidence_error"] <= weighing.largest_error):
        return weighing.run(sizes.chains, sizes.draws)
    repeated = np.arange(sizes.draws) * fewer // sizes.draws
    return Run({name: values[:, repeated] for name, values in run.draws.items()}, run.stats)
