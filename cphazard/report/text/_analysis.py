"""What an analysis says: first whether the hazard changes, then how."""

from itertools import pairwise

import pandas as pd

from ...models._findings import Segments
from ...results.answers._rises_and_falls import Point, turning_points
from ...results.evidence._average import (
    baseline_verdict,
    candidates,
    is_judged_by_control,
    of_baseline,
    turnable_range,
    verdict,
)
from .._words import Words, percent
from ._causes import each_cause
from ._lead import Finding, supposed
from ._segments import likeliest_count, segments_finding


def course_finding(words: Words) -> Finding:
    """The clear rises and falls, for a hazard that has no parameters to speak of."""

    def at(point: Point) -> str:
        median, low, high = point.hazard
        return f"{words.spread(median, low, high, words.per_unit)} at {words.when(point.time)}"

    lines: list[str] = []
    for before, after in pairwise(turning_points(words.fit)):
        verb = "rises" if after.hazard[0] > before.hazard[0] else "falls"
        lines.append(
            f"Then it {verb} to {at(after)}." if lines else f"The {words.noun} {verb} from {at(before)} to {at(after)}."
        )
    return Finding(lines or [f"No rise or fall of the {words.noun} between two times is clear."])


def leading(words: Words) -> Words | None:
    """The candidate whose own sentences give the details, where no change or an abrupt one is likeliest."""
    if not words.fit.members or is_judged_by_control(words.fit):
        return None
    kind = verdict(words.fit.members)
    weight = candidates(words.fit)["weight"]
    kind = "abrupt" if kind == "changes" and words.fit.stats["prob_abrupt"] > 0.5 else kind
    if kind not in ("constant", "abrupt"):
        return None
    of_kind = [member for member in words.fit.members if member.kind == kind and member.fit]
    best = max(of_kind, key=lambda member: weight[member.name]).fit if of_kind else None
    return None if best is None else Words(best, (), words.reword)


def analysis_finding(words: Words) -> Finding:
    """The verdict, and then what the candidates of that kind say."""
    said = analysis_verdict(words)
    return Finding(said.lead).then(analysis_details(words)).then(Finding([], said.rest))


def analysis_verdict(words: Words) -> Finding:
    """Whether and how the hazard changes, and the weights behind that."""
    weights = candidates(words.fit)["weight"].sort_values(ascending=False)
    shares = "; ".join(f"{name}, {percent(weight)}" for name, weight in weights[weights >= 0.01].items())
    return Finding([_verdict_sentence(words)], [f"The curves average over: {shares}."])


def analysis_details(words: Words) -> Finding:
    found = baseline_verdict(words.fit)
    said = Finding([])
    if found in ("gradual", "changes"):
        said = said.then(course_finding(words))
    if (leader := leading(words)) is not None:
        segments = segments_finding(Segments(weibull=leader.fit.is_weibull), leader)
        count = likeliest_count(leader)
        if found == "changes":
            condition = " and ".join(filter(None, ["If it is abrupt", count]))
            when, size = segments.cut(1)
            said = said.then(Finding(supposed(condition, when), supposed(condition, size)))
        else:
            said = said.then(segments.qualified(count and f"if {count}"))
    return said


def _verdict_sentence(words: Words) -> str:
    fit = words.fit
    noun = words.noun
    found = baseline_verdict(fit)
    change = fit.extras["prob_change"]
    abrupt = fit.extras["prob_abrupt"]
    with_age = " with age" * words.has_other_clocks
    changes = f"The {noun} changes{with_age or ' over time'} (probability {percent(change)})"
    if is_judged_by_control(fit):
        whose = f"the {noun}{with_age} for {words.reference}"
        return {
            "constant": f"The data show no change in {whose} (probability of one: {percent(change)}).",
            "unclear": f"The data cannot tell whether there is a change in {whose} (probability {percent(change)}).",
            "changes": f"There is a change in {whose} (probability {percent(change)}).",
        }[found]
    kinds = {member.kind for member in of_baseline(fit.members) if member.is_weighed}
    if found == "unclear" and ("constant" not in kinds or len(kinds) < 2):
        return f"Too few candidates could be fitted to say whether the {noun} changes."
    if found == "changes" and not {"abrupt", "gradual"} <= kinds:
        return f"{changes}; too few candidates could be fitted to say whether abruptly."
    if (turnable := turnable_range(fit.members)) is not None:
        question = f"Whether the {noun} changes" if found == "unclear" else f"The {noun} changes, but whether abruptly"
        return words.reword(
            f"{question} is not known: within the Monte Carlo error of the evidences, the probability lies anywhere"
            f" from {percent(turnable[0])} to {percent(turnable[1])} (raise `warmup` and `draws` to settle it)."
        )
    return {
        "constant": f"The data show no change in the {noun}{with_age} (probability of one: {percent(change)}).",
        "unclear": f"The data cannot tell whether the {noun} changes{with_age} (probability {percent(change)}).",
        "abrupt": f"{changes}, and abruptly ({percent(abrupt)}, against a gradual change).",
        "gradual": f"{changes}, and gradually ({percent(1 - abrupt)}, against an abrupt change).",
        "changes": f"{changes}, but whether abruptly ({percent(abrupt)}) or gradually is not settled.",
    }[found]


def candidate_table(words: Words) -> tuple[pd.DataFrame, list[str]]:
    """The table of the candidates that were weighed, and a line for each of the rest."""
    if words.fit.causes:
        each = {cause: candidate_table(own) for cause, own in each_cause(words)}
        tables = [table.add_prefix(f"{cause}: ", axis=0) for cause, (table, _) in each.items()]
        return pd.concat(tables), list(dict.fromkeys(line for _, lines in each.values() for line in lines))
    table = candidates(words.fit)
    shown = {}
    for member in (member for member in of_baseline(words.fit.members) if member.is_weighed):
        check = "under 0.001" if member.p_value < 0.001 else f"{member.p_value:.2g}"
        shown[member.name] = {
            "weight": percent(table.loc[member.name, "weight"]),
            "log evidence": f"about {member.log_evidence:.0f}" if member.screened else f"{member.log_evidence:.2f}",
            "check p": "screened out" if member.screened else check,
        }
    left_out = [f"Left out: {member.name}. {member.note}" for member in words.fit.members if not member.is_weighed]
    return pd.DataFrame.from_dict(shown, orient="index"), list(map(words.reword, left_out))
