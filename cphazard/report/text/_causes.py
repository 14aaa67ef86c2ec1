"""What is said of causes that compete."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...data._warnings import Doubt
from ...results._axis import follow_up
from ...results._causes import has_rivals
from ...results._reference import reference
from ...results.answers._incidence import incidence_draws
from .._words import Words, percent
from ._lead import listed, supposed

RIVALS = (
    "Other outcomes compete with {cause}. Survival, mean life and quantiles treat them as censoring, so they are for a"
    " world without them, and 1 - survival overstates the risk. For the risk, see `incidence`."
)


def each_cause(words: Words) -> Iterator[tuple[str, Words]]:
    """Each cause with its own words, and the warnings that are about it."""
    for cause, fit in words.fit.causes.items():
        opening = about(cause, "")
        own = (doubt for doubt in words.raised if doubt.message.startswith(opening))
        raised = tuple(Doubt(doubt.code, doubt.message.removeprefix(opening)) for doubt in own)
        yield cause, replace(words, fit=fit, raised=raised)


def about(cause: str, sentence: str) -> str:
    return f"For {'cause ' * cause.isdigit()}{cause}: {sentence}"


def said_of(cause: str, sentences: Sequence[str]) -> list[str]:
    """The sentences as one paragraph that names the cause first; none if there are none."""
    return supposed(about(cause, "").removesuffix(": "), sentences)


def risk_sentence(words: Words) -> str:
    """The risk of each cause by the end of follow-up."""
    fit = words.fit
    x = reference(fit)
    end = follow_up(fit.on_baseline_clock)
    risks = []
    for one in fit.causes.values() or [fit]:
        middle, low, high = map(percent, np.quantile(incidence_draws(one, np.array([end]), x), words.fit.shares))
        risks.append(f"{middle} ({low} to {high}) for {Words(one).cause}")
    whom = (
        f", for {words.reference},"
        if words.reference
        else f", in arm {fit.labels.arms[0]}," * (fit.rows.group is not None)
    )
    return f"By {words.when(end)} the risk{whom} is {listed(risks)}."


def net_survival_doubt(words: Words) -> str | None:
    """Why the survival of one outcome among several is no risk."""
    return RIVALS.format(cause=words.cause) if has_rivals(words.fit) else None
