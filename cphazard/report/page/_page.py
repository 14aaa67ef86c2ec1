"""A fit as a self-contained HTML page, with the finding first and the detail folded; and in a notebook."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...inference._methods import CHAIN_METHODS
from ...models._findings import FlatLevel, Shape, TurningPoint
from ...results._axis import follow_up
from ...results._posterior import Posterior
from ...results._reference import strata
from ...results.answers._observed import at_risk_and_events
from ...results.evidence._effects import changing
from ...results.evidence._trend import early_fall
from .._answers import Answer, Questions, Section, answers, burn_ins, cost_rows, many_burn_ins, whose
from .._export import as_csv
from .._labels import plain
from .._sections import sections
from .._words import Words, number
from ..plots._kinds import TAKE_COVARIATES, kinds_for, plot
from ..text import _summary as text_summary
from ..text._analysis import candidate_table, leading
from ..text._causes import about
from ..text._check import check
from ..text._findings import finding, finding_tables
from ..text._forecast import plan_of
from ..text._priors import prior_lines
from ..text._weighed_effect import leads
from . import _html as html

_CAPTIONS = {
    "hazard": "The fitted hazard with its {words.band}, over the rate that was observed.",
    "survival": "The fitted share that survives, with its {words.band}, over what was observed.",
    "incidence": "The risk of each outcome while the others compete, with its {words.band}, over what was observed.",
    "clusters": "The level of each cluster, with its {words.interval}. The mean level is 1.",
    "cumulative": "Cumulative events, fitted and observed. A change of slope is a change of rate.",
    "ratio": "The hazard ratio over time, with its {words.band}.",
    "difference": "The share that survives, less that of the control, with its {words.band}.",
    "cohorts": "Failures by cohort and age, against one rate for all. A change with the cohort shows as an upright"
    " band, one with age as a level band, and one on a date as a slanting band.",
    "weibull": "The share failed on Weibull paper, on which a Weibull is a straight line whose slope is its shape.",
    "tau": "Where the change lies.",
    "changes": "How many changes there are, and how that depends on the scale of the rate prior.",
    "ttt": "Total time on test. The curve is flatter than the diagonal where the hazard is above its average.",
    "trace": "The draws of the slowest parameter. The chains should overlap.",
    "rank": "Ranks of the same draws. Chains that agree are level.",
}


_MEANINGS = {
    "hazard": "The rate of events{each}, among those still at risk.",
    "survival": "The share that has had no event by each time.",
    "incidence": "The share that has had each outcome first, by each time.",
    "mean_survival": "The mean time free of the event, up to each horizon; inf stands for a whole lifetime.",
    "rmst": "The mean time free of the event, counted up to each horizon.",
    "mean_residual_life": "The mean further time free of the event, from an age up to a horizon.",
    "quantiles": "The time by which each share has had the event.",
}
_HEADINGS = {
    "cause": "Outcome",
    "group": "Arm",
    "covariates": "For",
    "t": "Time",
    "age": "Age",
    "horizon": "Horizon",
    "p": "Share",
}


def notebook_html(words: Words) -> str:
    said = finding(words, quick=True)
    tables = _candidates(words) if words.fit.is_analysis else html.table(text_summary.parameter_table(words.fit), True)
    detail = html.folded("In more detail", html.paragraphs(said.rest) + _finding_tables(words))
    facts = html.folded("Data and priors", html.paragraphs(text_summary.data_lines(words) + prior_lines(words)))
    return f"<div>{html.paragraphs(said.lead)}{html.warning_box(words.warnings)}{tables}{detail}{facts}</div>"


def write_report(words: Words, path: Any, title: str | None, name: str | None, asked: Questions) -> None:
    fit = words.fit
    shown = {"hazard", "survival", "ratio", "tau"} if fit.lifetimes else {"hazard", "cumulative", "tau"}
    shown |= {"incidence", "clusters", "cohorts", "difference"}
    shown -= {"ratio", "difference"} if fit.members and not leads(fit) else set()
    shown |= {"weibull"} if asked.figures or (not fit.causes and fit.is_weibull) else set()
    simple = partial(plain, fit)
    said = finding(words)
    tables = sorted(answers(words, asked), key=lambda answer: answer.name in shown)
    curves_were_asked = asked.at is not None or asked.covariates is not None
    unasked = [answer for answer in tables if answer.name in shown and not curves_were_asked]
    answered = [
        *(_section(words, asked, section) for section in sections(words, asked)),
        _burn_in(words, asked),
        *(_answer(words, answer) for answer in tables[: len(tables) - len(unasked)]),
    ]
    more = [html.paragraphs(map(simple, said.rest)), _finding_tables(words)]
    over_time = [*(_answer(words, answer) for answer in unasked), _at_risk(words) if fit.lifetimes else ""]
    technical_kinds = [kind for kind in kinds_for(fit) if kind not in shown]
    technical = html.folded("Technical details", _technical(words, asked, technical_kinds))
    body = [
        html.paragraphs([f"{name or 'The data'}: {text_summary.size_line(fit)}."], aside=True),
        f'<div class="finding">{html.paragraphs(map(simple, said.lead))}</div>',
        html.warning_box(map(simple, words.warnings)),
        html.heading("Answers") + "".join(answered) if any(answered) else "",
        html.heading("The fit and the data"),
        _figures(words, asked, [kind for kind in kinds_for(fit) if kind in shown], leading(words)),
        html.folded("More on the finding", "".join(more)),
        html.folded("Tables over time", "".join(over_time)),
        f'<section id="technical">{technical}</section>',
    ]
    title = title or "Is there an effect, and when?" * leads(fit)
    title = title or f"Does the {'effect' if changing(fit) else words.plain_noun} change, and when?"
    page = html.document(title, "".join(body))
    html.write_document(path, page)


def _finding_tables(words: Words) -> str:
    return "".join(map(html.table, finding_tables(words)))


def _figures(words: Words, asked: Questions, kinds: list[str], lead: Words | None = None) -> str:
    rows = {"covariates": asked.covariates}
    drawings = [
        (_CAPTIONS[kind].format(words=words), partial(plot, words, kind, **(rows if kind in TAKE_COVARIATES else {})))
        for kind in kinds
    ]
    if lead is not None and "tau" in kinds_for(lead.fit):
        drawings.append(("Where the change lies, if it is abrupt.", partial(plot, lead, "tau")))
    return html.figures(drawings)


def _at_risk(words: Words) -> str:
    from matplotlib.ticker import MaxNLocator

    fit = words.fit
    end = follow_up(words.fit.rows)
    times = [t for t in MaxNLocator(5, steps=[1, 2, 3, 5, 6, 10]).tick_values(0, end) if 0 <= t <= end]
    columns: dict[str, Any] = {f"Time ({fit.labels.unit})" if fit.labels.unit else "Time": list(map(number, times))}
    for name, rows in strata(fit):
        counts = [at_risk_and_events(rows, t) for t in times]
        columns[name or "At risk (events so far)"] = [f"{at_risk:,.0f} ({events:,.0f})" for at_risk, events in counts]
    note = "How many were still followed after each time, and in brackets the events so far."
    return html.heading("Numbers at risk", 3) + html.paragraphs([note], aside=True) + html.table(pd.DataFrame(columns))


def _estimates(words: Words, table: pd.DataFrame, centre: str) -> pd.DataFrame:
    """The columns that say what was asked, the estimate, and its interval."""
    unit = f" ({words.fit.labels.unit})" if words.fit.labels.unit and not words.fit.labels.origin else ""
    shown: dict[str, Any] = {}
    for name in table.columns.intersection(list(_HEADINGS), sort=False):
        timed = name in ("t", "age", "horizon")
        shown[_HEADINGS[name] + unit * timed] = [
            (timed and words.label(value)) or text_summary.cell(value) for value in table[name]
        ]
    limits = table[list(words.fit.limits)].to_numpy()
    shown["Estimate"] = list(map(text_summary.cell, table[centre]))
    shown[words.interval] = [f"{text_summary.cell(low)} to {text_summary.cell(high)}" for low, high in limits]
    if "aalen_johansen" in table:
        shown["Aalen-Johansen"] = list(map(text_summary.cell, table["aalen_johansen"]))
    return pd.DataFrame(shown)


def _answer(words: Words, answer: Answer) -> str:
    fit = words.fit
    title = answer.title
    table = answer.table
    if "covariates" in table and table["covariates"].nunique() == 1:
        title = f"{title}, for {table['covariates'].iloc[0]}"
        table = table.drop(columns="covariates")
    cells = _estimates(words, table, fit.centre if answer.name == "quantiles" else "mean")
    cells.loc[answer.extrapolated, "Estimate"] += " *"
    meaning = _MEANINGS[answer.name].format(each=words.per_unit) if fit.lifetimes else f"Events{words.per_unit}."
    note = answer.note and "* " * bool(answer.extrapolated.any()) + answer.note
    return html.heading(title, 3) + html.paragraphs([meaning], True) + html.table(cells) + html.paragraphs([note])


def _section(words: Words, asked: Questions, section: Section) -> str:
    """A contrast or a forecast. The first forecast gets the plot."""
    drawings = []
    if section.name == ("time_to_events" if asked.forecast is None else "forecast"):
        columns = {"forecast": ["horizon"], "time_to_events": ["median", *words.fit.limits]}
        times = np.concatenate(
            [
                other.table[columns[other.name]].to_numpy().ravel()
                for other in sections(words, asked)
                if other.name in columns
            ]
        )
        options = {"horizon": times[np.isfinite(times)].max(initial=0.0), "target": asked.target}
        draw = partial(plot, words, "forecast", **options, **plan_of(words, asked)._asdict())
        drawings.append(("The events in all, from now on.", draw))
    return (
        html.heading(section.title, 3)
        + html.paragraphs([section.meaning], True)
        + (html.wide_table if section.name == "contrast" else html.table)(section.cells)
        + html.paragraphs(section.notes, True)
        + html.figures(drawings)
    )


def _burn_in(words: Words, asked: Questions) -> str:
    """The advice on burn-in.

    Unasked, it comes only from a model that is about early failures, and only if the data show some.
    """
    fit = words.fit
    parts = []
    about = fit.lifetimes and any(fit.claim(kind) is not None for kind in (Shape, TurningPoint, FlatLevel))
    if not asked.wants_burn_in and about and early_fall(fit).verdict == "shown":
        asked = asked._replace(burn_in=0.05)
    found = burn_ins(words, asked)
    if (together := many_burn_ins(words, found)) is not None:
        parts += [html.heading("Burn-in", 3), html.wide_table(together[0]), html.paragraphs(together[1], True)]
    for label, answer in found:
        if together is None:
            parts += [html.heading("Burn-in" + whose(label), 3), html.paragraphs([answer.message])]
        if answer.costs is not None:
            caption = f"The expected cost of a shipped unit after each time of burn-in{whose(label)}."
            parts.append(html.figures([(caption, answer.plot)]))
            parts.append(html.table(_estimates(words, cost_rows(answer), "mean")))
    return "".join(parts)


def _candidates(words: Words) -> str:
    table, left_out = candidate_table(words)
    return html.table(table, True) + html.paragraphs(left_out)


def _technical(words: Words, asked: Questions, kinds: list[str]) -> str:
    fit = words.fit
    found = check(words)
    versions = ", ".join(f"{name} {version}" for name, version in fit.settings["versions"].items())
    parts = []
    if fit.is_analysis:
        parts += [html.heading("Candidates", 3), _candidates(words)]
    if text_summary.has_parameters(fit):
        parts += [
            html.heading(text_summary.parameter_title(words) or "Parameters", 3),
            html.table(text_summary.parameter_table(fit), True),
        ]
    parts += [
        html.heading("Checks", 3),
        html.paragraphs([found.message, _convergence(fit)]),
        html.table(text_summary.formatted(found.table)),
        _figures(words, asked, kinds),
    ]
    if priors := prior_lines(words):
        parts += [html.heading("Priors", 3), html.paragraphs(priors)]
    parts += [
        html.heading("Data, seed and versions", 3),
        html.paragraphs([*text_summary.data_lines(words), f"Versions: {versions}."]),
        html.download("fit.csv", as_csv(words, asked), "Download the tables as CSV"),
    ]
    return "".join(parts)


def _convergence(fit: Posterior) -> str:
    if fit.causes:
        return " ".join(about(cause, _convergence(one)) for cause, one in fit.causes.items())
    if fit.method not in CHAIN_METHODS:
        return {
            "exact": (
                "The draws are independent and come from the exact posterior, so there is no convergence to check."
            ),
            "grid": "The draws are independent, so there is no convergence to check.",
            "mle": "This is a maximum likelihood fit, so there are no chains to check.",
            "average": "Each candidate's own convergence was checked; any doubt is among the warnings.",
            "importance": f"The weighted draws are worth {fit.reported.importance_ess or 0:.0f} independent ones.",
            "sis": f"The weighted paths are worth {fit.reported.importance_ess or 0:.0f} independent ones.",
        }[fit.method]
    table = fit.summary.dropna(subset="ess")
    if table.empty:
        return "The chains were checked on the hazard at five times; any doubt is among the warnings."
    return (
        f"The largest R-hat is {table['rhat'].max():.3f} (it should be below 1.01) and the smallest effective"
        f" size {table['ess'].min():.0f} (400 are advised)."
    )
