"""What an analysis says: first whether the hazard changes, then how."""

from collections.abc import Callable
from itertools import pairwise

import pandas as pd

from ...results.answers._rises_and_falls import Point, turning_points
from ...results.evidence._average import candidates, turnable_range, verdict
from .._words import Words, percent


def course_lines(words: Words) -> list[str]:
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
    return lines or [f"No rise or fall of the {words.noun} between two times is clear."]


def leading(words: Words) -> Words | None:
    """The candidate whose own sentences give the details, where no change or an abrupt one is likeliest."""
    if not words.fit.members:
        return None
    kind = verdict(words.fit)
    weight = candidates(words.fit)["weight"]
    kind = "abrupt" if kind == "changes" and words.fit.stats["prob_abrupt"] > 0.5 else kind
    if kind not in ("constant", "abrupt"):
        return None
    of_kind = [member for member in words.fit.members if member.kind == kind and member.fit]
    best = max(of_kind, key=lambda member: weight[member.name]).fit if of_kind else None
    return None if best is None else Words(best, (), words.reword)


def analysis_lines(words: Words, details: Callable[[Words], list[str]]) -> list[str]:
    fit = words.fit
    noun = words.noun
    table = candidates(words.fit)
    found = verdict(fit)
    change = fit.extras["prob_change"]
    abrupt = fit.extras["prob_abrupt"]
    changes = f"The {noun} changes over time (probability {percent(change)})"
    first = {
        "constant": f"The data show no change in the {noun} (probability of one: {percent(change)}).",
        "unclear": f"The data cannot tell whether the {noun} changes (probability {percent(change)}).",
        "abrupt": f"{changes}, and abruptly ({percent(abrupt)}, against a gradual change).",
        "gradual": f"{changes}, and gradually ({percent(1 - abrupt)}, against an abrupt change).",
        "changes": f"{changes}. Whether abruptly ({percent(abrupt)}) or gradually is not settled.",
    }[found]
    kinds = set(table["kind"][table["log_evidence"].notna()])
    if found == "unclear" and ("constant" not in kinds or len(kinds) < 2):
        first = f"Too few candidates could be fitted to say whether the {noun} changes."
    elif found == "changes" and not {"abrupt", "gradual"} <= kinds:
        first = f"{changes}. Too few candidates could be fitted to say whether abruptly."
    elif (turnable := turnable_range(fit)) is not None:
        question = f"Whether the {noun} changes" if found == "unclear" else f"The {noun} changes. Whether abruptly"
        first = words.reword(
            f"{question} is not known: within the Monte Carlo error of the evidences, the probability lies anywhere"
            f" from {percent(turnable[0])} to {percent(turnable[1])}. Raise `warmup` and `draws` to settle it."
        )
    leader = leading(words)
    lines = course_lines(words) if found in ("gradual", "changes") else []
    lines += [] if leader is None else [*(["If it is abrupt:"] if lines else []), *details(leader)]
    weights = table["weight"][table["weight"] >= 0.01].sort_values(ascending=False)
    return [
        first,
        *lines,
        f"The curves average over: {'; '.join(f'{name}, {percent(weight)}' for name, weight in weights.items())}.",
    ]


def candidate_table(words: Words) -> tuple[pd.DataFrame, list[str]]:
    """The table of the candidates that were fitted, and a line for each of the rest."""
    table = candidates(words.fit)
    fitted = table[table["log_evidence"].notna()]
    shown = {
        "weight": fitted["weight"].map(percent),
        "log evidence": fitted["log_evidence"].map("{:.2f}".format),
        "check p": fitted["p_value"].map(lambda p: "under 0.001" if p < 0.001 else f"{p:.2g}"),
    }
    return pd.DataFrame(shown), [
        words.reword(f"Left out: {name}. {note}") for name, note in table["note"].items() if note
    ]
