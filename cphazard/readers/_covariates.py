"""From named columns or a formula to a matrix of covariates, and the same coding for new rows.

A coding is JSON: the levels of each text column, the first date of each column of dates, the formula, and the rows
from which formulaic learns the state of its transforms again.
"""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._labels import STRESS, Labels
from . import _further_columns as further
from ._dates import dates, elapsed, holds_dates
from ._formula import judged, with_counted_comparisons
from ._formula_size import MAX_LEVELS, check_width
from ._stresses import Stress, described, transforms
from ._table import Table, plain_name
from ._values import OR_DROP, as_categories, as_text, level_named, refuse_cell, refuse_empty_category, try_numbers

_CONTROL = re.compile(r"\b(placebo|control|sham|untreated|standard|usual care)\b")


def encode(
    table: Table, names: Sequence[str], formula: str | None, decimal: str | None, first_levels: Mapping[str, Any]
) -> tuple[np.ndarray, list[str], str]:
    """The matrix, the names of its columns, and the coding. ``first_levels`` has the references that were given."""
    dated = {name: dates(table, [name], table.date_order)[0] for name in names if holds_dates(table.frame[name])}
    origins = {name: moments.min().isoformat() for name, moments in dated.items()}
    table.notes += [f"Covariate {name!r} counts in years since {origin[:10]}." for name, origin in origins.items()]
    columns = {
        name: elapsed(dated[name], dated[name].min(), "years")
        if name in dated
        else _read_column(table, name, decimal, first_levels.get(name))
        for name in names
    }
    levels = {
        name: list(column.categories) if isinstance(column, pd.Categorical) else None
        for name, column in columns.items()
    }
    frame = pd.DataFrame(columns)
    formula, written_as = (None, {}) if formula is None else with_counted_comparisons(formula, names)
    coding: dict[str, Any] = {"levels": levels, "formula": formula} | ({"origins": origins} if origins else {})
    if formula is not None:
        coding["reference"] = (frame if "(" in formula else frame.iloc[:1]).astype(object).to_dict("list")
    matrix = _matrix(coding, frame)
    labels = list(map(str, matrix.columns))
    for evaluated, written in written_as.items():
        labels = [label.replace(evaluated, written) for label in labels]
    return matrix.to_numpy(float), labels, json.dumps(coding)


def reference_levels(table: Table, reference: Any, covariates: Sequence[str], group: str | None) -> dict[str, Any]:
    """The argument ``reference``, by the table's own names of the columns."""
    if reference is None:
        return {}
    if not isinstance(reference, Mapping):
        raise InputError(f"`reference` is {reference!r}. Give a level for each category, as {{'arm': 'placebo'}}.")
    found = {str(table.find("reference", name)): level for name, level in reference.items()}
    for name in found:
        if name not in (*covariates, group):
            raise InputError(f"`reference` names {name!r}, which is no covariate. Give it among the `covariates`.")
    return found


def with_reference_first(name: str, levels: Sequence[str], reference: Any) -> list[str]:
    first = level_named(reference, levels)
    if first is None:
        shown = ", ".join(repr(level[:40]) for level in levels[:12])
        raise InputError(f"Column {name!r} never holds {reference!r}. Give `reference` one of: {shown}.")
    return [first, *(level for level in levels if level != first)]


def note_other_control(table: Table, name: str, levels: Sequence[str]) -> None:
    """Say so where the first level, which is the reference, is not the one that is named like a control."""
    controls = [level for level in levels if _CONTROL.search(plain_name(level))]
    if len(controls) == 1 and controls[0] != levels[0]:
        table.notes.append(
            f"In {name!r} the others are compared with {levels[0]!r}, which comes first. If {controls[0]!r} is the"
            " control, name it in `reference`."
        )


def coding_of(labels: Labels) -> dict[str, Any]:
    """The coding of the covariates. Data that were built from arrays have plain numbers only."""
    return json.loads(labels.coding) if labels.coding else {"levels": dict.fromkeys(labels.effects), "formula": None}


def variables_of(labels: Labels) -> dict[str, Any]:
    """All that a new row must name: the levels of each category, and None for each number."""
    return {**coding_of(labels)["levels"], **further.categories(labels)}


def stresses(labels: Labels) -> list[Stress]:
    """The columns that are one law of stress each."""
    fitted = coding_of(labels).get("reference", {})
    found = (described(place, labels.covariates[place], fitted) for place in labels.places(STRESS))
    return [stress for stress in found if stress is not None]


def with_values(labels: Labels, matrix: np.ndarray, chosen: Any, given: Mapping[str, Any]) -> np.ndarray:
    """The ``chosen`` rows of the data's ``matrix``, had the columns that are ``given`` held those values."""
    coding = coding_of(labels)
    columns = dict(given)
    named = dict(zip(labels.covariates, matrix[chosen].T, strict=True))
    for name, levels in coding["levels"].items():
        dummies = [f"{name}[T.{level}]" for level in (levels or [])[1:]]
        stored = coding.get("reference", {}).get(name, ())
        if name in given:
            continue
        if levels is None and name in named:
            columns[name] = named[name]
        elif levels is not None and set(dummies) <= set(named):
            level_of_row = np.dot(range(1, len(levels)), [named[dummy] for dummy in dummies]).astype(int)
            columns[name] = np.array(levels)[level_of_row]
        elif len(stored) == len(matrix):
            columns[name] = np.array(stored, object)[chosen]
        else:
            raise InputError(
                f"The fit does not hold the values of {name!r} by themselves. Give it a value in both rows."
            )
    others = further.with_given(labels, matrix[chosen][:, len(labels.effects) :], given)
    effects = _effects(labels, columns)
    return np.hstack([np.broadcast_to(effects, (len(others), effects.shape[1])), others])


def new_rows(labels: Labels, rows: Any) -> np.ndarray:
    """The covariates of new rows, given by name (a mapping or a data frame) or as numbers in column order."""
    if type(rows).__module__.startswith("polars"):
        rows = rows.to_dict(as_series=False)
    if isinstance(rows, list) and rows and isinstance(rows[0], Mapping):
        rows = pd.DataFrame(rows)
    if not isinstance(rows, Mapping | pd.DataFrame | pd.Series):
        return _from_numbers(labels, np.asarray(rows, float))
    needed = [name for name in variables_of(labels) if name != labels.column_of("group") or not labels.arm_is_column]
    for name in needed or further.population_names(labels)[:1]:
        if name not in rows:
            raise InputError(f"The new rows have no column {name!r}. Give each of: {', '.join(needed or [name])}.")
    effects = _effects(labels, rows)
    named = [name for name in (*further.categories(labels), *further.population_names(labels)) if name in rows]
    given = {name: np.ravel(np.asarray(rows[name], object)) for name in named}
    count = max([len(effects), *map(len, given.values())])
    others = further.with_given(labels, np.tile(further.default_columns(labels), (count, 1)), given)
    return np.hstack([np.broadcast_to(effects, (count, effects.shape[1])), others])


def _from_numbers(labels: Labels, matrix: np.ndarray) -> np.ndarray:
    """Rows of numbers. Those that leave out the life table's columns get the data's own mix of ages."""
    names = labels.described or labels.covariates
    is_whole = matrix.ndim > 0 and matrix.shape[-1] == len(labels.covariates) > 1
    matrix = matrix.reshape(-1, 1) if len(names) == 1 and not is_whole else np.atleast_2d(matrix)
    if matrix.ndim != 2 or not (is_whole or matrix.shape[1] == len(names)) or not np.isfinite(matrix).all():
        raise InputError(f"Each new row needs finite values of: {', '.join(names)}.")
    left_out = further.default_columns(labels)[matrix.shape[1] - len(labels.effects) :]
    return np.hstack([matrix, np.tile(left_out, (len(matrix), 1))])


def _effects(labels: Labels, rows: Any) -> np.ndarray:
    """The columns that have coefficients, from rows that name every variable behind them."""
    coding = coding_of(labels)
    if not coding["levels"]:
        return np.zeros((1, 0))
    cells = np.broadcast_arrays(*(np.atleast_1d(np.asarray(rows[name], object)) for name in coding["levels"]))
    table = Table(
        pd.DataFrame(dict(zip(coding["levels"], cells, strict=True)), index=range(1, len(cells[0]) + 1)), "New row"
    )
    columns: dict[str, Any] = {}
    for name, levels in coding["levels"].items():
        if name in coding.get("origins", {}) and holds_dates(table.frame[name].infer_objects()):
            columns[name] = elapsed(dates(table, [name], None)[0], pd.Timestamp(coding["origins"][name]), "years")
        elif levels is None:
            truth = as_text(table.frame[name]).str.casefold().map({"true": 1.0, "false": 0.0}).to_numpy(float)
            columns[name] = np.where(np.isnan(truth), try_numbers(table, name, ".")[0], truth)
            if not np.isfinite(columns[name]).all():
                refuse_cell(table, name, ~np.isfinite(columns[name]), "It must be a finite number.")
        else:
            text = as_text(table.frame[name], levels)
            text = text.map({cell: level_named(cell, levels) for cell in text.unique()})
            if not text.isin(levels).all():
                refuse_cell(
                    table, name, ~text.isin(levels), f"The fit has not seen it. Use one of: {', '.join(levels)}."
                )
            columns[name] = pd.Categorical(text, levels)
    return _matrix(coding, pd.DataFrame(columns)).to_numpy(float)


def _read_column(table: Table, name: str, decimal: str | None, reference: Any) -> Any:
    """One covariate, as numbers or as a category."""
    column = table.frame[name]
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    values, unreadable = try_numbers(table, name, decimal)
    numeric = not declared and unreadable.mean() < 0.5
    if numeric:
        if not np.isfinite(values).all():
            refuse_cell(
                table,
                name,
                ~np.isfinite(values),
                f"This covariate needs a number in every row: fill it in, {OR_DROP}",
            )
        if reference is None:
            return values
    text = as_categories(table, name)
    refuse_empty_category(table, name, text, "A covariate needs a value in every row")
    present = set(text)
    if declared:
        order = list(as_text(pd.Series(column.cat.categories), present))
    else:
        order = list(text.iloc[np.argsort(values)].unique()) if numeric else sorted(present)
    levels = [level for level in dict.fromkeys(order) if level in present]
    if len(levels) == 1:
        raise InputError(f"Covariate {name!r} is constant, so it cannot be told from the baseline. Drop it.")
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"Covariate {name!r} has {len(levels):,} categories; the limit is {MAX_LEVELS}. Merge some, or drop it."
        )
    if reference is not None:
        return pd.Categorical(text, with_reference_first(name, levels, reference))
    note_other_control(table, name, levels)
    return pd.Categorical(text, levels)


def _matrix(coding: dict[str, Any], frame: pd.DataFrame) -> pd.DataFrame:
    """The design matrix of these rows. Text columns are coded against their first level."""
    if coding["formula"] is None:
        columns = {}
        for name, levels in coding["levels"].items():
            dummies = {f"{name}[T.{level}]": frame[name] == level for level in (levels or [])[1:]}
            columns.update(dummies or {name: frame[name]})
        return pd.DataFrame(columns)
    from formulaic.errors import DataMismatchWarning, FormulaicError

    formula = judged(coding["formula"], coding["levels"])[0]
    known = {
        column: cells if coding["levels"][column] is None else pd.Categorical(cells, coding["levels"][column])
        for column, cells in coding["reference"].items()
    }
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            check_width(formula, pd.DataFrame(known))
            spec = formula.get_model_matrix(pd.DataFrame(known), context=transforms(), na_action="ignore").model_spec
            return spec.get_model_matrix(frame, context=transforms()).drop(columns="Intercept").astype(float)
    except InputError:
        raise
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        raise InputError(f"The formula {coding['formula']!r} cannot be applied to these rows: {error}") from None
