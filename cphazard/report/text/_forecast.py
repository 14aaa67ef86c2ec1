"""Forecasts in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...results._axis import follow_up
from ...results._causes import has_rivals
from ...results.answers._forecast import dropout_law, forecast, time_to_events
from ...results.answers._in_service import Plan, today, unfinished
from ...results.checks._unobserved import NEGLIGIBLE_SHARE, time_inside, unobserved_stretches
from .._answers import Questions, Section
from .._words import Words, number, percent
from ._extrapolation import nobody_at_risk


def plan_of(words: Words, asked: Questions) -> Plan:
    plan = Plan(asked.entries, asked.dropout, asked.in_service, None, asked.today, words.fit.settings["seed"] or 0)
    if asked.forecast is None and asked.target is None and any(option is not None for option in plan[:-2]):
        raise InputError(
            "`entries`, `dropout`, `in_service` and `today` are for a forecast. Give `forecast` or `target`."
        )
    return plan


def extrapolation(words: Words, table: pd.DataFrame) -> str | None:
    """The sentence for a forecast of lifetimes that leaves the data. A process always does, which ``basis`` says."""
    share = table.attrs["extrapolated"]
    end = words.when(follow_up(words.fit.on_baseline_clock))
    if not words.fit.lifetimes or share < 0.05:
        return None
    what = "The forecast is" if share > 0.95 else f"{share:.0%} of the coming time at risk is"
    stretches = unobserved_stretches(words.fit.compact)
    if time_inside(stretches, 0.0, np.inf) > NEGLIGIBLE_SHARE * follow_up(words.fit.rows):
        return (
            f"{what} an extrapolation: {nobody_at_risk(words, stretches)}, and no unit was followed past {end}. The"
            " model is only assumed to hold there."
        )
    return (
        f"{what} an extrapolation: no unit was followed past {end}, and the model is only assumed to hold after that."
    )


def basis(words: Words, plan: Plan, table: pd.DataFrame) -> list[str]:
    """What a forecast rests on, in sentences."""
    fit = words.fit
    facts = table.attrs
    new = f", and {facts['planned']:,} that are planned" if facts["planned"] else ""
    since = f" It counts from {now.date()}." if (now := today(fit, plan)) else ""
    chance = "The intervals allow for chance and for the uncertainty of the fit."
    if not fit.lifetimes:
        many = words.of_each_unit or plan.in_service is not None or new
        units = f"This is for {facts['at_risk']:,.10g} units in service{new}. " if many else ""
        return [f"{units}It assumes that the rate goes on as fitted, with no further change.{since} {chance}"]
    left = fit.rows.weight[unfinished(fit)].sum() - facts["at_risk"]
    law = dropout_law(fit, plan)
    rate = law[0] / law[1] if isinstance(law, tuple) else law
    lines = [
        f"This is for {facts['at_risk']:,.0f} units still at risk{new}.{since}",
        f"{left:,.0f} censored units left earlier and do not count."
        if left
        else words.reword("Every censored unit counts, from its last time on; if some have left, give `running`."),
        f"Units drop out at a rate of {number(rate)}{words.per_unit}." if rate else "None is taken to drop out.",
        *["Units that end otherwise first have no such event."] * has_rivals(fit),
        *["Each planned batch is a new cluster."] * bool(new and fit.rows.cluster is not None),
        chance,
    ]
    return [" ".join(lines), *filter(None, [extrapolation(words, table)])]


def _length(words: Words, t: float) -> str:
    unit = words.fit.labels.unit or ""
    return "never" if np.isinf(t) else f"{number(t)} {unit.removesuffix('s') if t == 1 else unit}".strip()


def _further(words: Words, table: pd.DataFrame) -> pd.DataFrame:
    cells = {"Within": [_length(words, horizon) for horizon in table["horizon"]]}
    if "date" in table:
        cells["By"] = [date if isinstance(date, str) else "-" for date in table["date"]]
    cells["Further events"] = list(map(number, table["mean"]))
    cells["95% interval"] = [f"{low:,.0f} to {high:,.0f}" for low, high in table[["q025", "q975"]].to_numpy()]
    return pd.DataFrame(cells)


def _reached(words: Words, table: pd.DataFrame) -> pd.DataFrame:
    def when(row: Any, name: str) -> str:
        return row[f"date_{name}"] if isinstance(row.get(f"date_{name}"), str) else _length(words, row[name])

    rows = table.to_dict("records")
    cells = {
        "Events in all": [f"{row['target']:,.0f}" for row in rows],
        "Reached": [when(row, "median") if np.isfinite(row["median"]) else "probably never" for row in rows],
        "95% interval": [f"{when(row, 'q025')} to {when(row, 'q975')}" for row in rows],
    }
    if table["prob_reached"].min() <= 0.999:
        cells["Chance of ever"] = list(map(percent, table["prob_reached"]))
    return pd.DataFrame(cells)


_MEANINGS = {
    "forecast": "The further events that are expected from now on.",
    "time_to_events": "When each total is reached, counted from now.",
}


def forecast_sections(words: Words, asked: Questions) -> Iterator[Section]:
    plan = plan_of(words, asked)
    already_said = []
    for answer, given, laid_out, title in (
        (forecast, asked.forecast, _further, "Forecast"),
        (time_to_events, asked.target, _reached, "Time to a number of events"),
    ):
        if given is not None:
            name = answer.__name__
            table = answer(words.fit, given, plan, 0.95)
            notes = [line for line in basis(words, plan, table) if line not in already_said]
            already_said += notes
            cells = laid_out(words, table)
            table = table.assign(**table.attrs)
            if words.fit.causes and answer is forecast:
                cells, table = _with_causes(words, given, plan, cells, table)
            yield Section(name, title, _MEANINGS[name], cells, notes, table)


def _with_causes(
    words: Words, horizon: Any, plan: Plan, cells: pd.DataFrame, table: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cells and the table of a forecast of all events, with that of each cause below."""
    each = {cause: forecast(fit, horizon, plan, 0.95) for cause, fit in words.fit.causes.items()}
    all_cells = {"all": cells, **{cause: _further(words, own) for cause, own in each.items()}}
    tables = [table.assign(cause="all"), *(own.assign(**own.attrs, cause=cause) for cause, own in each.items())]
    return pd.concat(all_cells, names=["Cause"]).reset_index("Cause"), pd.concat(tables, ignore_index=True)
