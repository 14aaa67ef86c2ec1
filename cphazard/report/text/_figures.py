"""The engineer's figures in words; the limit on a rate where failures are few; and units dead on arrival."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...results._axis import follow_up
from ...results.answers._dead_on_arrival import share_dead_on_arrival
from ...results.answers._figures import (
    CHARACTERISTIC_LIFE,
    FEW_EVENTS,
    USUAL_LEVEL_OF_A_BOUND,
    exposure_of,
    figures,
    is_time,
    rate_bound,
    usual_age,
)
from .._answers import Questions, Section, cases
from .._words import Words, number, percent
from ._causes import net_survival_doubt
from ._lead import Finding, listed

_FEWEST_FOR_THE_LEAD = 3
_TITLES = {
    "FIT": "FIT (failures in 10^9 hours)",
    "AFR": "Annual failure rate (%)",
    "ppm": "Failed (ppm)",
    CHARACTERISTIC_LIFE: "Characteristic life",
}


def level_of_bound(words: Words) -> float:
    """The level that was asked for, if one was."""
    return words.fit.settings.get("level", USUAL_LEVEL_OF_A_BOUND)


def few_failures_finding(words: Words) -> Finding:
    fit = words.fit
    if fit.events > FEW_EVENTS or fit.speed_places:
        return Finding([])
    level = level_of_bound(words)
    bound = rate_bound(fit, level)
    unit = fit.labels.unit or "units of time"
    events = {0: "no event", 1: "1 event"}.get(fit.events, f"{fit.events:g} events")  # type: ignore[call-overload]
    sentence = (
        f"With {events} in {number(exposure_of(fit))} {unit} at risk, a constant rate is at most {number(bound)}"
        f"{words.per_unit}, and the MTBF at least {number(1 / bound)} {unit} (one-sided {100 * level:g}% limits by"
        " chi-square)."
    )
    return Finding([sentence]) if fit.events <= _FEWEST_FOR_THE_LEAD else Finding([], [sentence])


def dead_on_arrival_finding(words: Words) -> Finding:
    dead = words.fit.labels.dead_on_arrival
    if dead is None:
        return Finding([])
    middle, low, high = map(percent, share_dead_on_arrival(dead, words.fit.shares))
    share = f"{middle} of the units ({low} to {high})"
    apart = "are no part of the hazard or the curves, and a forecast adds their share to planned units"
    if not dead.inferred:
        return Finding([f"Besides, {share} were dead on arrival."], [f"The {dead.dead:,.0f} dead on arrival {apart}."])
    period = words.fit.labels.periods.name  # type: ignore[union-attr]
    detail = (
        f"The {period} of sale has {dead.dead:,.0f} more returns than the later {period}s explain. They {apart};"
        " `dead_on_arrival=False` keeps them in."
    )
    return Finding([f"Besides, {share} were dead on arrival, or failed within days."], [words.reword(detail)])


def figure_sections(words: Words, asked: Questions) -> Iterator[Section]:
    if not asked.figures:
        return
    fit = words.fit
    one_sided = fit.settings.get("one_sided", False)
    rows, labels = cases(words, asked.covariates)
    age = usual_age(fit, asked.figures_at)
    table = figures(fit, asked.figures, age, rows, None, fit.settings.get("level", 0.95), one_sided)
    if labels:
        table.insert(1, "covariates", np.array(labels)[table["row"]])

    unit = f" ({fit.labels.unit})" if fit.labels.unit else ""
    titles = [
        _TITLES.get(name, f"{name} life" if name[0] == "B" else name) + unit * is_time(name) for name in table["figure"]
    ]
    cells = {"Figure": titles}
    cells |= {title: table[name].tolist() for name, title in (("covariates", "For"), ("group", "Arm")) if name in table}
    cells["Estimate"] = list(map(number, table[fit.centre]))
    if one_sided:
        sides = ["at least" if is_time(name) else "at most" for name in table["figure"]]
        limits = [f"{side} {number(limit)}" for side, limit in zip(sides, table["limit"], strict=True)]
        cells[words.interval.capitalize().removesuffix("s")] = limits
    else:
        cells[words.interval] = [f"{number(low)} to {number(high)}" for low, high in table[list(fit.limits)].to_numpy()]
    meaning = f"Rates are those at {words.when(age)}."
    if fit.lifetimes:
        meaning = f"Rates, the MTBF and ppm are over the first {words.when(age)} of service. The MTBF is no lifetime."
    notes = [words.reword(note) for note in (figures_doubt(words, table), net_survival_doubt(words)) if note]
    yield Section("figures", "Reliability figures", meaning, pd.DataFrame(cells), notes, table)


def figures_doubt(words: Words, table: pd.DataFrame) -> str | None:
    """The sentence for figures that lie past the end of the data."""
    end = follow_up(words.fit.on_baseline_clock)
    reach = table["horizon"].fillna(table[words.fit.centre])
    beyond = list(dict.fromkeys(table["figure"][reach > end * (1 + 1e-9)]))
    if not beyond:
        return None
    return (
        f"{listed(beyond)} {'is an extrapolation' if len(beyond) == 1 else 'are extrapolations'}: the data end at"
        f" {words.when(end)}, and the model is only assumed to hold after that."
    )
