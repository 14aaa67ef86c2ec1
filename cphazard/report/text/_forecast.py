"""Forecasts in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...data._units import SECONDS
from ...results._axis import follow_up
from ...results._causes import has_rivals
from ...results.answers._forecast import dropout_law, forecast, time_to_events, units_that_left
from ...results.answers._in_service import Plan, today, warranty
from ...results.checks._unobserved import NEGLIGIBLE_SHARE, time_inside, unobserved_stretches
from .._answers import Questions, Section
from .._words import Words, number, percent
from ._extrapolation import nobody_at_risk

_MOST_MONTHS_UNASKED = 61


def plan_of(words: Words, asked: Questions) -> Plan:
    plan = Plan(asked.entries, asked.dropout, asked.in_service, today=asked.today, seed=words.fit.settings["seed"] or 0)
    options = (asked.entries, asked.dropout, asked.in_service, asked.today)
    if asked.forecast is None and (asked.by_month or asked.unit_cost is not None or asked.reports):
        raise InputError("`by_month`, `unit_cost` and `reports` are for a forecast. Give `forecast`.")
    if asked.forecast is None and asked.target is None and any(option is not None for option in options):
        raise InputError(
            "`entries`, `dropout`, `in_service` and `today` are for a forecast. Give `forecast` or `target`."
        )
    return plan._replace(reports=asked.reports)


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
    left = units_that_left(fit, plan)
    is_covered = warranty(fit, plan) < np.inf
    law = dropout_law(fit, plan)
    rate = law[0] / law[1] if isinstance(law, tuple) else law
    lines = [
        f"This is for {facts['at_risk']:,.0f} units still {'under warranty' if is_covered else 'at risk'}{new}.{since}",
        *[f"Only failures within {_length(words, warranty(fit, plan))} of service count."] * is_covered,
        *_lag_lines(words, plan, table),
        *[f"{left:,.0f} censored units left earlier and do not count."] * bool(left),
        *[words.reword("Every censored unit counts, from its last time on; if some have left, give `running`.")]
        * (not left and not is_covered),
        f"Units drop out at a rate of {number(rate)}{words.per_unit}." if rate else "None is taken to drop out.",
        *["Units that end otherwise first have no such event."] * has_rivals(fit),
        *["Each planned batch is a new cluster."] * bool(new and fit.rows.cluster is not None),
        chance,
    ]
    return [" ".join(lines), *filter(None, [extrapolation(words, table)])]


def _lag_lines(words: Words, plan: Plan, table: pd.DataFrame) -> list[str]:
    if "unreported" in table.attrs:
        return [
            f"It includes about {number(table.attrs['unreported'])} that have failed already and are not yet reported."
        ]
    return ["A failure counts when its report comes in."] * (plan.reports and words.fit.labels.mean_lag is not None)


def _length(words: Words, t: float) -> str:
    unit = words.fit.labels.unit or ""
    return "never" if np.isinf(t) else f"{number(t)} {unit.removesuffix('s') if t == 1 else unit}".strip()


def _further(words: Words, table: pd.DataFrame) -> pd.DataFrame:
    cells = {"Within": [_length(words, horizon) for horizon in table["horizon"]]}
    if "date" in table:
        cells["By"] = [date if isinstance(date, str) else "-" for date in table["date"]]
    return pd.DataFrame(
        cells | _counts(words, table, "Further events" if words.fit.labels.warranty is None else "Claims")
    )


def _by_month(words: Words, table: pd.DataFrame) -> pd.DataFrame:
    months = table["date"].str[:7] if "date" in table else map(str, (table["horizon"] > 0).cumsum())
    names = [month if horizon else "not yet reported" for month, horizon in zip(months, table["horizon"], strict=True)]
    return pd.DataFrame(
        {"Month": names} | _counts(words, table, "Events" if words.fit.labels.warranty is None else "Claims")
    )


def _counts(words: Words, table: pd.DataFrame, title: str) -> dict[str, list[str]]:
    """The cells of the expected number with its interval, and of any cost."""

    def intervals(prefix: str) -> list[str]:
        limits = table[[prefix + end for end in words.fit.limits]].to_numpy()
        return [f"{low:,.0f} to {high:,.0f}" for low, high in limits]

    cells = {title: list(map(number, table["mean"])), words.interval: intervals("")}
    if "cost_mean" in table:
        cells["Cost"] = [
            f"{cost:,.0f} ({ends})" for cost, ends in zip(table["cost_mean"], intervals("cost_"), strict=True)
        ]
    return cells


def _reached(words: Words, table: pd.DataFrame) -> pd.DataFrame:
    def when(row: Any, name: str) -> str:
        return row[f"date_{name}"] if isinstance(row.get(f"date_{name}"), str) else _length(words, row[name])

    rows = table.to_dict("records")
    cells = {
        "Events in all": [f"{row['target']:,.0f}" for row in rows],
        "Reached": [when(row, "median") if np.isfinite(row["median"]) else "probably never" for row in rows],
        words.interval: [" to ".join(when(row, end) for end in words.fit.limits) for row in rows],
    }
    if table["prob_reached"].min() <= 0.999:
        cells["Chance of ever"] = list(map(percent, table["prob_reached"]))
    return pd.DataFrame(cells)


def forecast_sections(words: Words, asked: Questions) -> Iterator[Section]:
    fit = words.fit
    plan = plan_of(words, asked)
    notes = []
    if asked.forecast is not None:
        table = forecast(fit, asked.forecast, plan, fit.level, unit_cost=asked.unit_cost)
        notes = basis(words, plan, table)
        cells = _further(words, table)
        table = table.assign(**table.attrs)
        if fit.causes:
            cells, table = _with_causes(words, asked, plan, cells, table)
        yield Section("forecast", "Forecast", "The further events that are expected from now on.", cells, notes, table)
        if asked.by_month or (asked.by_month is None and _suits_months(words, table)):
            table = forecast(fit, asked.forecast, plan, fit.level, True, asked.unit_cost)
            meaning = "Each month by itself. Their intervals do not add up to that of the total."
            yield Section("forecast_by_month", "Forecast by month", meaning, _by_month(words, table), [], table)
    if asked.target is not None:
        table = time_to_events(fit, asked.target, plan, fit.level)
        notes = [line for line in basis(words, plan, table) if line not in notes]
        meaning = "When each total is reached, counted from now."
        cells = _reached(words, table)
        yield Section(
            "time_to_events", "Time to a number of events", meaning, cells, notes, table.assign(**table.attrs)
        )


def _suits_months(words: Words, table: pd.DataFrame) -> bool:
    """Whether a forecast is of claims, over so few months that each can have a line."""
    labels = words.fit.labels
    if labels.warranty is None or labels.unit not in SECONDS:
        return False
    return bool(1.5 < table["horizon"].max() * SECONDS[labels.unit] / SECONDS["months"] <= _MOST_MONTHS_UNASKED)


def _with_causes(
    words: Words, asked: Questions, plan: Plan, cells: pd.DataFrame, table: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cells and the table of a forecast of all events, with that of each cause below."""
    each = {
        cause: forecast(fit, asked.forecast, plan, fit.level, unit_cost=asked.unit_cost)
        for cause, fit in words.fit.causes.items()
    }
    all_cells = {"all": cells, **{cause: _further(words, own) for cause, own in each.items()}}
    tables = [table.assign(cause="all"), *(own.assign(**own.attrs, cause=cause) for cause, own in each.items())]
    return pd.concat(all_cells, names=["Cause"]).reset_index("Cause"), pd.concat(tables, ignore_index=True)
