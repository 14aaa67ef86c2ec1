"""Which clock changed: age, the cohort, or the calendar."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta

import numpy as np

from ...data._warnings import Code, Doubt
from ...data.field._clocks import AGE, CALENDAR, COHORT, cohort_of
from ...results.clocks._changes import Change, changes, is_recent_fall, place_on, unexplained_steps
from ...results.clocks._steps import Pattern
from ...results.clocks._weighing import why_not_weighed
from ...results.evidence._average import SURE_CHANGE, SURE_NO_CHANGE, baseline_verdict
from .._words import Words, number, percent
from ._lead import Finding, listed, supposed

_VERBS = {
    "built": r"buil[dt]|made|manufactur|produc|assembl|mfg",
    "sold": r"sold|sale|purchas",
    "shipped": r"ship|deliver",
    "installed": r"install",
}
_WHERE = {AGE: "with age", COHORT: "with the cohort", CALENDAR: "on a date for all units"}
_WORTH_NAMING = 0.1  # the probability of a clock, among several that the data cannot tell apart
_LATE_REPORTS = "If recent failures may not all be on file yet, give `reported` or `lag`."


def place(words: Words, clock: str, value: float) -> str:
    """A value on a clock as a reader would write it."""
    found = place_on(words.fit, clock, value)
    if not isinstance(found, datetime):
        return f"{found:.12g}" if found % 1 == 0 else number(found, 4)
    periods = words.fit.labels.periods
    if periods is not None and periods.name != "week" and found.day == 1:
        return f"{found:%Y-%m}"
    is_brief = found.time() != time.min and clock == CALENDAR
    return found.isoformat(" ", "minutes") if is_brief else found.date().isoformat()


def cohort_phrase(words: Words) -> str:
    """What follows "units", and comes before a date or a number: such as "built"."""
    leaf = "start" if words.fit.data.cohort is None else "cohort"  # type: ignore[union-attr]
    column = words.fit.labels.column_of(leaf)
    if leaf == "cohort" and leaf not in words.fit.labels.dated:
        return f"with {column}"
    usual = "started" if leaf == "start" else "built" if column == leaf else f"with {column}"
    return next((verb for verb, pattern in _VERBS.items() if re.search(pattern, column.casefold())), usual)


def _span(words: Words, clock: str, cuts: Sequence[float], about: str) -> str:
    """From the first cut on; or from there to the last day, or period, before the second."""
    first = place(words, clock, cuts[0])
    if len(cuts) == 1:
        return f"from {about}{first}"
    second = place_on(words.fit, clock, cuts[1])
    if not isinstance(second, datetime) or second.time() != time.min:
        return f"from {about}{first} to before {place(words, clock, cuts[1])}"
    last = (second - timedelta(days=1)).date().isoformat()[: len(first)]
    return f"{'in' if len(first) < 10 else 'on'} {first}" if first == last else f"from {about}{first} to {last}"


def _steps_sentence(words: Words, clock: str, span: str, ratios: Sequence[str], goes_back: bool) -> str:
    """One or two steps in words, with no full stop. The ratios are those of the later segments to the first."""
    goes_on = len(ratios) == 2 and not goes_back
    if clock == COHORT:
        others = "the others" if goes_back else "earlier ones"
        sentence = f"Units {cohort_phrase(words)} {span} fail {ratios[0]} times as often as {others}"
        return sentence + f", and later ones {ratios[-1]} times" * goes_on
    others = "at other times" if goes_back else "before"
    sentence = f"{span[0].upper()}{span[1:]}, units of every age fail {ratios[0]} times as often as {others}"
    return sentence + f", and after that {ratios[-1]} times" * goes_on


def _change_sentence(words: Words, change: Change) -> str:
    span = _span(words, change.clock, change.cut_quantiles(0.5).tolist(), "")
    ratios = [words.spread(*quantiles) for quantiles in np.quantile(change.ratios[:, 1:], words.fit.shares, axis=0).T]
    return _steps_sentence(words, change.clock, span, ratios, change.pattern == Pattern.PERIOD)


def _when_sentence(words: Words, change: Change) -> str:
    ends = [
        [place(words, change.clock, cut) for cut in limits] for limits in change.cut_quantiles(words.fit.shares[1:]).T
    ]
    spans = [f"at {low}" if low == high else f"between {low} and {high}" for low, high in ends]
    where = f"lies {spans[0]}" if len(spans) == 1 else f"has its first step {spans[0]}, and its second {spans[1]}"
    return (
        f"The change {_WHERE[change.clock].removesuffix(' for all units')} (probability {percent(change.probability)})"
        f" {where} ({words.interval})."
    )


def with_clocks(words: Words, of_age: Finding) -> Finding:
    """The finding of an analysis on all its clocks, from what it says of age."""
    fit = words.fit
    probability = fit.clock_probability
    if not probability:
        reason = why_not_weighed(fit.data) if cohort_of(fit.data) is not None and fit.members else None
        return of_age.then(
            Finding([], [f"No change with the cohort or the date was looked for: {reason}."] * bool(reason))
        )
    found = changes(fit)
    sure = [change for change in found if change.probability >= SURE_CHANGE]
    unsure = found[len(sure) :]
    rest = [*(_when_sentence(words, change) for change in sure), *_remarks(words, found)]
    if sure:
        lead = [_change_sentence(words, change) for change in sure]
        said = _with_age(words, lead, of_age)
        return said.then(Finding([], [*_possible(words, unsure), *rest]))
    if fit.stats["started_together"] and fit.stats["prob_change"] >= SURE_CHANGE:
        doubt = (
            "All units started at about the same time, so the data cannot tell a change with age from one on a date."
        )
        return of_age.cut(2).then(Finding([doubt], [*_possible(words, unsure), *rest]))
    is_age_sure = probability[AGE] >= SURE_CHANGE
    if fit.stats["prob_clock_other" if is_age_sure else "prob_clock_any"] >= SURE_CHANGE:
        return _undecided(words, unsure, of_age, is_age_sure).then(Finding([], rest))
    maybe = [
        f"The data cannot tell whether it changes {_WHERE[change.clock]} (probability {percent(change.probability)})."
        for change in unsure
    ]
    return of_age.cut(3 - len(maybe)).then(Finding(maybe, [*_if_so(words, unsure), *rest]))


def _with_age(words: Words, sentences: list[str], of_age: Finding) -> Finding:
    """The sentences on the sure changes, which have no full stops yet; and then the part of age."""
    chance = percent(words.fit.clock_probability[AGE])
    found = baseline_verdict(words.fit)
    lead = [f"{sentence}." for sentence in sentences]
    if found == "constant":
        lead[-1] = f"{sentences[-1]}; age plays no part (probability that it does: {chance})."
        return Finding([*lead, *of_age.lead[1:]], of_age.rest)
    if found == "unclear":
        return Finding([*lead, *of_age.lead[:1]], of_age.lines[1:])
    return Finding(lead).then(of_age)


def _undecided(words: Words, possible: list[Change], of_age: Finding, is_age_sure: bool) -> Finding:
    probability = words.fit.clock_probability
    rivals = [
        clock for clock in probability if probability[clock] > _WORTH_NAMING and not (is_age_sure and clock == AGE)
    ]
    rivals.sort(key=lambda clock: -probability[clock])
    options = " or ".join(f"{_WHERE[clock]} ({percent(probability[clock])})" for clock in rivals)
    doubt = f"The {words.plain_noun} {'also ' * is_age_sure}changes, but the data cannot tell whether {options}."
    if is_age_sure:
        return of_age.cut(2).then(Finding([doubt], _if_so(words, possible)))
    if_so = _if_so(words, possible)
    return Finding([doubt, *if_so[:1]], [*if_so[1:], *supposed("If it is with age", of_age.lead[1:]), *of_age.rest])


def _if_so(words: Words, possible: list[Change]) -> list[str]:
    return [
        line
        for change in possible
        for line in supposed(
            f"If it is {_WHERE[change.clock].removesuffix(' for all units')}", [f"{_change_sentence(words, change)}."]
        )
    ]


def _possible(words: Words, possible: list[Change]) -> list[str]:
    return [
        f"It may also change {_WHERE[change.clock]} (probability {percent(change.probability)}). {line}"
        for change, line in zip(possible, _if_so(words, possible), strict=True)
    ]


def _remarks(words: Words, found: list[Change]) -> Iterator[str]:
    fit = words.fit
    absent = [
        f"{_WHERE[clock]} (probability {percent(probability)})"
        for clock, probability in fit.clock_probability.items()
        if clock != AGE and probability <= SURE_NO_CHANGE and not (clock == CALENDAR and fit.stats["started_together"])
    ]
    if absent:
        yield f"The data show no change {', or '.join(absent)}."
    if found:
        over = listed(sorted("cohorts" if change.clock == COHORT else "dates" for change in found))
        lasts = ", and takes the latest level on the calendar to last" * any(one.clock == CALENDAR for one in found)
        yield f"Hazards and curves are averages over all {over}. A forecast gives each unit its own cohort{lasts}."
    if (dispersion := float(fit.stats["clock_dispersion"])) > 1.5:
        yield (
            f"The counts of cohorts, dates or clusters vary {dispersion:.2g} times as much as chance would have them."
            " The probabilities and intervals of those two clocks allow for that."
        )


def clock_warnings(words: Words) -> Iterator[Doubt]:
    """That a fit along age misses another clock; or that an analysis may have taken late reports for a fall."""
    fit = words.fit
    has_lag = fit.labels.mean_lag is not None
    if unexplained := unexplained_steps(fit):
        sentences = []
        for clock, (cuts, levels) in unexplained.items():
            span = _span(words, clock, cuts, "about ")
            ratios = [number(level / levels[0], 2) for level in levels[1:]]
            sentences.append(_steps_sentence(words, clock, span, ratios, len(cuts) == 2 and levels[0] == levels[2]))
        is_suspect = CALENDAR in unexplained and not has_lag and is_recent_fall(fit, *unexplained[CALENDAR])
        yield Doubt(
            Code.OTHER_CLOCK,
            f"The residuals follow another clock. {'. '.join(sentences)}. This model looks along age only, so it can"
            " take that for a change with age, and its forecasts are off. Use `analyse`."
            + f" {_LATE_REPORTS}"
            * is_suspect,
        )
    for change in [] if has_lag else changes(fit):
        dates = change.cut_quantiles(0.5)
        if change.clock == CALENDAR and is_recent_fall(fit, dates, np.median(change.levels, axis=0)):
            yield Doubt(
                Code.REPORTING_LAG,
                f"The fall from {place(words, CALENDAR, dates[-1])} is so recent that late reports could explain it,"
                " and"
                f" a forecast takes it to last. {_LATE_REPORTS}",
            )
