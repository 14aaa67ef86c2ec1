"""Contrasts that were asked of a fit: which pairs, which quantities, and their sentences."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data._errors import InputError
from ...readers._covariates import variables_of
from ...results._causes import has_rivals
from ...results._reference import arms, flags
from ...results.answers._contrast import ASKED_AT, Options, contrast, left_open, waning_of
from ...results.answers._incidence import has_incidence
from ...results.effects._size import common_horizon
from .._answers import Questions, Section, cases
from .._words import Words, number, percent
from ._causes import net_survival_doubt
from ._extrapolation import extrapolation_of

_NAMES = {
    "rmst": "Mean time free of the event, up to {}",
    "survival": "Share free of the event at {}",
    "hazard": "Hazard at {}",
    "cumulative_hazard": "Expected events by {}",
    "quantile": "Time until {} have had the event",
    "mean_survival": "Mean survival, up to {}",
    "incidence": "Risk by {}",
}


def pairs(words: Words, asked: Any) -> list[tuple[Any, Any]]:
    """The pairs to compare: two rows as they are; or for a name, or for True and the arms, each level against the
    first.
    """
    fit = words.fit
    labels = words.fit.labels
    if asked is None or asked is False:
        return []
    if isinstance(asked, tuple | list) and len(asked) == 2:
        return [(asked[0], asked[1])]
    if fit.rows.group is not None:
        return [tuple({"arm": arm} for arm in labels.arms[::-1])]  # type: ignore[list-item]
    factor = arms(fit)
    known = variables_of(labels)
    name = asked if isinstance(asked, str) else factor.name if factor else next(filter(known.get, known), None)
    flag = next((tuple(map(int, candidate.levels)) for candidate in flags(fit) if candidate.name == name), None)
    if not (levels := flag or known.get(str(name))):
        raise InputError(
            "`contrast` needs two arms, the name of a category among the covariates, or two rows of them. This fit's"
            f" covariates are: {', '.join(known) or 'none'}."
        )
    return [({name: level}, {name: levels[0]}) for level in levels[1:]]


def _label(words: Words, given: Any) -> str:
    if isinstance(given, Mapping):
        return ", ".join(f"{name} {value}" for name, value in given.items())
    return cases(words, given)[1][0] if words.fit.labels.covariates else f"arm {given}"


def _quantities(words: Words, asked: Questions) -> dict[str, Any]:
    """The quantities to compare, and where.

    Unasked, they reach as far as every arm was followed; or over a lifetime, if an effect wanes.
    """
    found = {
        "rmst": asked.rmst,
        "survival": asked.at if words.fit.lifetimes else None,
        "hazard": asked.at,
        "quantile": asked.quantiles,
    }
    is_unasked = all(at is None for at in found.values())
    if asked.wants_mean_survival or (is_unasked and asked.waning is not None and words.fit.lifetimes):
        found["mean_survival"] = np.inf if asked.lifetime_horizon is None else asked.lifetime_horizon
    if any(at is not None for at in found.values()):
        return {name: at for name, at in found.items() if at is not None}
    return dict.fromkeys(
        ("rmst", "survival") if words.fit.lifetimes else ("hazard", "cumulative_hazard"), common_horizon(words.fit)
    )


def _by_cause(words: Words, quantities: dict[str, Any]) -> Iterator[tuple[str, str | None, Any]]:
    """Each quantity, with its cause and its values. Beside survival, or in its place, stands each cause's risk."""
    for name, at in quantities.items():
        if name != "survival" or not has_rivals(words.fit):
            yield name, None, at
        if name == "survival" and has_incidence(words.fit):
            causes: list[str | None] = [*words.fit.causes] if words.fit.causes else [words.fit.labels.own_cause]
            yield from (("incidence", cause, at) for cause in causes)


def _rows(words: Words, quantity: str, table: pd.DataFrame, first: str, second: str) -> Iterator[dict[str, str]]:
    """The cells for each time, horizon or share of one quantity."""
    centre = words.fit.centre
    for (_, difference), (_, ratio) in zip(
        *(table.loc[[name]].iterrows() for name in ("difference", "ratio")), strict=True
    ):
        at = difference[ASKED_AT[quantity]]
        cells = {
            "": _NAMES[quantity].format(
                percent(at) if quantity == "quantile" else "the end of life" if np.isinf(at) else words.when(at)
            ),
            first: number(difference["first"]),
            second + " " * (first == second): number(difference["second"]),
            "Difference": words.spread(difference[centre], *difference[list(words.fit.limits)]),
            "Ratio": words.spread(ratio[centre], *ratio[list(words.fit.limits)]),
        }
        if "prob_benefit" in difference:
            cells["Better"] = percent(difference["prob_benefit"])
        if difference.get("prob_equal", 0) > 0.01:
            cells["Equal"] = percent(difference["prob_equal"])
        yield cells


def _meaning(words: Words, cells: pd.DataFrame, first: str) -> str:
    meaning = words.in_brackets
    if "Better" in cells:
        meaning += f" 'Better' is the probability that {first} does better"
        meaning += ", and 'Equal' that of no difference." if "Equal" in cells else "."
    return meaning


def contrast_doubt(words: Words, quantity: str, table: pd.DataFrame) -> str | None:
    """The sentence for a contrast that rests on times which the data do not cover."""
    if "p" not in table:
        of_one_moment = quantity in ("hazard", "mean_residual_life")
        return extrapolation_of(words, table.rename(columns={"age": "t"}), of_one_moment).note
    later = table[["first", "second"]].max(axis=1)
    as_quantiles = pd.DataFrame(dict.fromkeys(("p", "mean", "median", "q975"), later))
    as_quantiles.attrs.update(table.attrs)
    return extrapolation_of(words, as_quantiles).note


def contrast_sections(words: Words, asked: Questions) -> Iterator[Section]:
    for first, second in pairs(words, asked.contrasted):
        as_fitted = _section(words, asked, first, second, None)
        yield as_fitted
        if asked.waning is not None:
            waned = _section(words, asked, first, second, asked.waning)
            yield waned._replace(name="contrast_with_waning", notes=[_moves(words, as_fitted, waned), *waned.notes])


def _moves(words: Words, as_fitted: Section, waned: Section) -> str:
    """How the last difference moves."""
    before, after = (
        one.table.query("contrast == 'difference'")[words.fit.centre].iloc[-1] for one in (as_fitted, waned)
    )
    subject = f"'{waned.cells.iloc[-1, 0]}'"
    if number(before) == number(after):
        return f"Waning leaves the difference in {subject} at {number(before)}."
    return f"Waning moves the difference in {subject} from {number(before)} to {number(after)}."


def _waning_doubt(words: Words, start: float) -> str | None:
    if start >= common_horizon(words.fit):
        return None
    return f"The arms were followed until {words.when(common_horizon(words.fit))}, so this waning overrules some data."


def _section(words: Words, asked: Questions, first: Any, second: Any, waning: Any) -> Section:
    tables = {
        (name, cause): contrast(
            words.fit,
            name,
            at,
            waning_of(first, second, waning),
            second,
            asked.others,
            words.fit.level,
            Options(None, asked.discount, cause),
        )
        for name, cause, at in _by_cause(words, _quantities(words, asked))
    }
    names = _label(words, first), _label(words, second)
    rows = [
        row | ({} if cause is None else {"": f"{row['']}, for {cause}"})
        for (quantity, cause), table in tables.items()
        for row in _rows(words, quantity, table, *names)
    ]
    cells = pd.DataFrame(rows).fillna("under 1%")
    notes = [contrast_doubt(words, quantity, table) for (quantity, _), table in tables.items()]
    notes.append(
        words.reword(net_survival_doubt(words) or "")
        if any(name in ("rmst", "quantile", "mean_survival") for name, _ in tables)
        else None
    )
    if rest := ", ".join(left_open(words.fit, first)):
        average = asked.others == "average"
        notes.append(f"{'Averaged over the data' if average else 'At the reference values'} for: {rest}.")
    whole = pd.concat(
        of_quantity.reset_index().assign(
            quantity=name, comparing=names[0], against=names[1], **({} if cause is None else {"cause": cause})
        )
        for (name, cause), of_quantity in tables.items()
    )
    title = f"Contrast: {names[0]} against {names[1]}"
    if waning is not None:
        title += f", if the effect wanes from {words.when(waning[0])} to {words.when(waning[1])}"
        whole = whole.assign(waning_start=waning[0], waning_end=waning[1])
        notes.append(_waning_doubt(words, waning[0]))
    return Section(
        "contrast", title, _meaning(words, cells, names[0]), cells, list(dict.fromkeys(filter(None, notes))), whole
    )
