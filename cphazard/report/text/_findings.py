"""What a fit says, in plain sentences: what changed, when and by how much, and then the rest."""

from dataclasses import replace
from functools import reduce, singledispatch

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...data._warnings import Code
from ...inference._evidence import limits
from ...models import _findings as claims
from ...results._causes import has_rivals
from ...results._views import for_baseline, for_stratum
from ...results.answers._ratios import rate_ratio
from ...results.evidence._arms import own_changes
from ...results.evidence._effects import changing
from ...results.evidence._marginal_likelihood import change_evidence
from .._words import Words, error_range, number, percent, sure_strength, weighed
from ._analysis import analysis_details, analysis_finding, analysis_verdict, course_finding, leading
from ._arms import arms_finding
from ._causes import RIVALS, about, each_cause, risk_sentence, said_of
from ._clocks import with_clocks
from ._counts import dispersion_finding
from ._effect import effect_finding, judged_effect
from ._figures import dead_on_arrival_finding, few_failures_finding
from ._lead import MOST_SENTENCES, Finding, listed, supposed
from ._ratios import ratio_finding, ratio_table
from ._segments import change_table, count_finding, likeliest_count, segments_finding
from ._shape import flat_level_finding, shape_finding, turning_finding
from ._weighed_effect import effect_cells, leads, with_effect
from ._wrappers import WRAPPER_CLAIMS, extreme_clusters, wrapper_finding

_MISFIT = "The model misses the data (see the warning), so do not rely on what follows."


def finding(words: Words, quick: bool = False, with_tables: bool = True, is_among_causes: bool = False) -> Finding:
    """The finding. ``quick`` leaves out the evidence where it would need more sampling.

    ``with_tables`` leaves out the sentences that ``finding_tables`` stands for.
    """
    if words.fit.causes:
        return _of_causes(words, quick, with_tables)
    with np.errstate(over="ignore"):
        said = with_effect(words, with_clocks(words, _with_evidence(_of_family(words), words, quick)))
        own = [
            wrapper_finding(claim, words) for claim in words.fit.findings.claims if isinstance(claim, WRAPPER_CLAIMS)
        ]
        own += [dispersion_finding(words)]
        own += [few_failures_finding(words), *([] if is_among_causes else [dead_on_arrival_finding(words)])]
        wrappers = reduce(Finding.then, own, Finding([]))
        if has_rivals(words.fit) and not is_among_causes:
            wrappers = wrappers.then(Finding([], [words.reword(RIVALS.format(cause=words.cause))]))
        said = (
            _with_room(said, bool(wrappers.lead) and not words.has_other_clocks and not leads(words.fit))
            .then(wrappers)
            .then(ratio_finding(words, with_tables))
        )
    if Code.MISFIT in words.warning_codes:
        said = Finding([_MISFIT]).then(said)
    said = said.cut()
    remarks = [
        *assumption_lines(words),
        *(
            f"The probability that tau[{change}] lies past the last observation is {percent(share)}."
            for change, share in enumerate(words.fit.extras.get("prob_tau_past_last", []))
        ),
    ]
    if words.reference and not is_among_causes:
        remarks += _reference_lines(words)
    return said.then(Finding([], remarks))


def _reference_lines(words: Words) -> list[str]:
    """Whom the numbers are for."""
    fit = words.fit
    shown = words.reference if fit.claim(claims.Strata) is None else Words(for_stratum(fit, 0)).reference
    return [f"Hazards and curves are those for {shown}, unless other rows are named."] if shown else []


def _with_room(said: Finding, is_needed: bool) -> Finding:
    """The finding with room in its lead for one more sentence: the middle one of three moves to the rest."""
    if not is_needed or len(said.lead) < MOST_SENTENCES:
        return said
    first, second, *others = said.lead
    return Finding([first, *others], [second, *said.rest])


def _of_causes(words: Words, quick: bool, with_tables: bool) -> Finding:
    """The risk of each cause, and the first sentence on each of the commonest. The rest has a paragraph for each."""
    each = {cause: finding(own, quick, with_tables, is_among_causes=True) for cause, own in each_cause(words)}
    commonest = sorted(each, key=lambda cause: -words.fit.causes[cause].events)[: MOST_SENTENCES - 1]
    lead = [
        risk_sentence(words),
        *(line for cause in each if cause in commonest for line in said_of(cause, each[cause].lead[:1])),
    ]
    shared = [line for line in next(iter(each.values())).rest if all(line in said.rest for said in each.values())]
    rest = [
        joined
        for cause, said in each.items()
        for joined in said_of(cause, [line for line in said.lines[cause in commonest :] if line not in shared])
    ]
    return Finding(lead, [*rest, *shared, *dead_on_arrival_finding(words).lines, *_reference_lines(words)])


def _of_family(words: Words) -> Finding:
    """The claims about the baseline, which are the family's own."""
    baseline = replace(words, fit=for_baseline(words.fit))
    if (strata := words.fit.claim(claims.Strata)) is not None:
        return _of_strata(strata, baseline)
    own = (claim for claim in baseline.fit.findings.claims if not isinstance(claim, WRAPPER_CLAIMS))
    return reduce(Finding.then, (_claim(claim, baseline) for claim in own))


def _of_strata(claim: claims.Strata, words: Words) -> Finding:
    """The first sentence on each stratum, then its details. An analysis has one verdict for all of them."""
    fit = words.fit
    column = fit.labels.column_of("strata")
    lead = []
    rest = []
    for stratum, name in enumerate(fit.labels.strata):
        own = replace(words, fit=for_stratum(fit, stratum))
        said = analysis_details(own) if fit.members else _of_family(own).qualified(_condition(own))
        where = f"For {'stratum' if column == 'strata' else column} {name}"
        if _has_no_clear_change(leading(own) or own):
            said = Finding([f"No change of the {own.noun} is clear."], supposed("If it changes nonetheless", said.lead))
        lead += supposed(where, said.lead[:1])
        rest += supposed(where, said.lines[1:])
    if fit.members:
        return analysis_verdict(words).then(Finding(lead, rest))
    shared = ["The strata are taken to change at the same times."] * bool(claim.shared_tau and fit.changes)
    return Finding(lead, [*rest, *shared, *assumption_lines(own)])


def _has_no_clear_change(words: Words) -> bool:
    """Whether the interval of every ratio of rates holds 1. The evidence for a change is that of all strata at once."""
    if words.fit.claim(claims.Segments) is None or not words.fit.changes:
        return False
    ratios = (rate_ratio(words.fit, change) for change in range(words.fit.changes))
    return all(ratio is None or ratio.quantiles[1] <= 1 <= ratio.quantiles[2] for ratio in ratios)


def finding_tables(words: Words) -> list[pd.DataFrame]:
    """What would take many sentences that are nearly alike."""
    if words.fit.causes:
        each = ((cause, table) for cause, own in each_cause(words) for table in finding_tables(own))
        return [table.rename(columns={table.columns[0]: about(cause, table.columns[0])}) for cause, table in each]
    tables = change_table(leading(words) or words), ratio_table(words), extreme_clusters(words), effect_cells(words)
    return [table for table in tables if table is not None]


def _with_evidence(said: Finding, words: Words, quick: bool) -> Finding:
    """What the model claims, with the evidence for a change. A change that the data do not favour is no lead."""
    fit = words.fit

    def followed_by(sentence: str) -> Finding:
        return said.qualified(_condition(words)).cut(MOST_SENTENCES - 1).then(Finding([sentence]))

    def supposing(condition: str) -> Finding:
        count = likeliest_count(words)
        return said.supposing(f"If {count}" if count else condition)

    if (test := fit.reported.ratio_test) is not None:
        aic = f"AIC is {test.aic:.1f}, and {test.aic_no_change:.1f} with no change."
        return followed_by(
            f"Against no change the likelihood ratio statistic is {number(test.statistic)}, with bootstrap"
            f" p = {test.p_value:.3g}."
        ).then(Finding([], [aic]))
    testable = fit.parts.without_change is not None or fit.reported.count is not None
    if not testable or fit.method == "mle" or (quick and fit.log_evidence is None):
        return said.qualified(_condition(words))
    if not fit.parts.proper:
        return followed_by(
            "Under an improper prior there is no measure of the evidence for a change; use a proper one."
        )
    if (effect := changing(fit)) is not None:
        return judged_effect(effect, words, said, _condition(words))
    try:
        found = change_evidence(fit)
    except InputError as refusal:
        return followed_by("The evidence for a change was not measured.").then(
            Finding([], [words.reword(str(refusal))])
        )
    low, high = limits(found.value, found.error)
    if low < 0 < high:
        doubt = f"Whether the data favour a change is not known: {error_range(found, 'for one')}"
        return Finding([words.reword(doubt)]).then(supposing("If there is a change"))
    word = sure_strength(found)
    factor = weighed(found)
    if found.value >= 0:
        return followed_by(f"The evidence for a change is {word}: the Bayes factor against no change is {factor}.")
    doubt = f"The data favour no change ({word} evidence: Bayes factor {factor})."
    return Finding([doubt]).then(supposing("If there is a change nonetheless"))


def _kinds(words: Words) -> set[type]:
    return {type(claim) for claim in words.fit.findings.claims}


def _assumes_jump(words: Words) -> bool:
    return bool(
        words.fit.changes
        and _kinds(words) & {claims.Segments, claims.FamilyChange, claims.Arms, claims.ArmTimes, claims.Effect}
    )


def _condition(words: Words) -> str:
    """The clause without which the first sentence of a change-point model would claim too much."""
    count = likeliest_count(words)
    clauses = [f"if {count}"] if count else []
    is_denied = claims.Arms in _kinds(words) and len(own_changes(words.fit).steady) == 2
    if _assumes_jump(words) and not is_denied:
        clauses.append("assuming that any change is a jump")
    return " and ".join(clauses)


def assumption_lines(words: Words) -> list[str]:
    """What the model takes for granted about the kind of change, so that it is not read as a finding."""
    kinds = _kinds(words)
    if claims.Effect in kinds and words.fit.changes:
        return ["This model assumes that the effect changes at once, and would give a time for a gradual change too."]
    if _assumes_jump(words):
        line = (
            "This model assumes that any change is a jump, and would find one in a gradual change too; `analyse` tells"
            " the two apart."
        )
    elif kinds & {claims.Segments, claims.FamilyChange, claims.Arms} and claims.ChangeCount not in kinds:
        line = "This model assumes that there is no change point; `analyse` tests that."
    else:
        return []
    return [words.reword(line)]


@singledispatch
def _claim(claim: object, words: Words) -> Finding:
    """The sentences for one claim of the model. Each kind of claim registers its own."""
    raise TypeError(f"There are no words for {claim!r}.")


@_claim.register
def _segments(claim: claims.Segments, words: Words) -> Finding:
    said = segments_finding(claim, words)
    is_assumed = not words.fit.changes and words.fit.reported.count is None
    return said.qualified("assuming that there is no change point") if is_assumed else said


@_claim.register
def _family_change(claim: claims.FamilyChange, words: Words) -> Finding:
    when = words.time("tau[0]")
    return Finding([f"The hazard changes from the {claim.before} family to the {claim.after} family at {when}."])


@_claim.register
def _values(claim: claims.Values, words: Words) -> Finding:
    values = [f"{name} is {words.time(name) if name.startswith('tau[') else words.value(name)}" for name in claim.names]
    condition = (
        "" if claim.family is None else f"If the {claim.family.replace('log_', 'log-').replace('_', ' ')} model holds, "
    )
    return Finding([f"{condition}{listed(values)}."] if values else [])


@_claim.register
def _arm_times(claim: claims.ArmTimes, words: Words) -> Finding:
    first, second = words.fit.labels.arms
    late_ratio = words.spread(*np.exp(words.points["effect"]))
    return Finding(
        [
            f"If both arms change, the {words.noun} leaves its early level at {words.time('tau[0]')} in arm {first} and"
            f" at {words.time('tau[1]', level_named=False)} in arm {second}.",
            f"After both, the hazard ratio of {second} against {first} is {late_ratio}.",
        ],
        [
            f"It starts at {words.rate('rate[0]')}, and in arm {first} the later rate is {words.value('ratio')} times"
            " that."
        ],
    )


_claim.register(claims.Arms, arms_finding)
_claim.register(claims.Averaged, lambda claim, words: analysis_finding(words))
_claim.register(claims.ChangeCount, count_finding)
_claim.register(claims.Curve, lambda claim, words: course_finding(words))
_claim.register(claims.Effect, effect_finding)
_claim.register(claims.FlatLevel, flat_level_finding)
_claim.register(claims.Shape, shape_finding)
_claim.register(claims.TurningPoint, turning_finding)
