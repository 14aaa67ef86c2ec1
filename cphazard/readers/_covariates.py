"""From named columns or a formula to a matrix of covariates, and the same coding for new rows.

A coding is JSON: the levels of each text column, the formula, and the rows from which formulaic learns the
state of its transforms again.
"""

import ast
import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._lifetimes import Labels
from ._table import Table
from ._values import as_text, holds_dates, refuse_cell, try_numbers

MAX_LEVELS = 100
# A formula is stored with a fit and evaluated again when it is loaded, so it may call these and nothing else.
_FUNCTIONS = {"C", "I", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "log", "log2", "log10", "exp"}
_DOTTED = {f"np.{name}" for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "minimum", "maximum")}
_DOTTED |= {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")}
_SYNTAX = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.Name, ast.List, ast.Tuple)
_SYNTAX += (ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.Load)  # type: ignore[assignment]


def formula_columns(formula: str, table: Table) -> list[str]:
    """The columns that a formula uses."""
    used = _check_formula(formula)
    return [name for name in table.frame.columns if name in used]


def encode(
    table: Table, names: Sequence[str], formula: str | None, decimal: str | None
) -> tuple[np.ndarray, list[str], str]:
    """The matrix, the names of its columns, and the coding."""
    columns = {name: _read_column(table, name, decimal) for name in names}
    levels = {name: list(c.categories) if isinstance(c, pd.Categorical) else None for name, c in columns.items()}
    frame, coding = pd.DataFrame(columns), {"levels": levels, "formula": formula}
    if formula is not None:
        coding["reference"] = (frame if "(" in formula else frame.iloc[:1]).astype(object).to_dict("list")
    matrix = _matrix(coding, frame)
    return matrix.to_numpy(float), list(map(str, matrix.columns)), json.dumps(coding)


def new_rows(labels: Labels, rows: Any) -> np.ndarray:
    """The covariates of new rows, given by name (a mapping or a data frame) or as numbers in column order."""
    if type(rows).__module__.startswith("polars"):
        rows = rows.to_dict(as_series=False)
    if isinstance(rows, list) and rows and isinstance(rows[0], Mapping):
        rows = pd.DataFrame(rows)
    if not isinstance(rows, Mapping | pd.DataFrame | pd.Series):
        matrix = np.asarray(rows, float)
        matrix = matrix.reshape(-1, 1) if len(labels.covariates) == 1 else np.atleast_2d(matrix)
        if matrix.shape[1:] != (len(labels.covariates),) or not np.isfinite(matrix).all():
            raise InputError(f"Each new row needs finite values of: {', '.join(labels.covariates)}.")
        return matrix
    coding: dict[str, Any] = (
        json.loads(labels.coding) if labels.coding else {"levels": dict.fromkeys(labels.covariates), "formula": None}
    )
    for name in coding["levels"]:
        if name not in rows:
            raise InputError(f"The new rows have no column {name!r}. Give each of: {', '.join(coding['levels'])}.")
    cells = np.broadcast_arrays(*(np.atleast_1d(np.asarray(rows[name], object)) for name in coding["levels"]))
    table = Table(
        pd.DataFrame(dict(zip(coding["levels"], cells, strict=True)), index=range(1, len(cells[0]) + 1)), "New row"
    )
    columns: dict[str, Any] = {}
    for name, levels in coding["levels"].items():
        if levels is None:
            columns[name] = try_numbers(table, name, ".")[0]
            if not np.isfinite(columns[name]).all():
                refuse_cell(table, name, ~np.isfinite(columns[name]), "It must be a finite number.")
        else:
            text = as_text(table.frame[name])
            if not text.isin(levels).all():
                refuse_cell(
                    table, name, ~text.isin(levels), f"The fit has not seen it. Use one of: {', '.join(levels)}."
                )
            columns[name] = pd.Categorical(text, levels)
    return _matrix(coding, pd.DataFrame(columns)).to_numpy(float)


def _read_column(table: Table, name: str, decimal: str | None) -> Any:
    column = table.frame[name]
    if holds_dates(column):
        raise InputError(f"Covariate {name!r} holds dates. Turn it into a number, such as years since the start.")
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    values, unreadable = try_numbers(table, name, decimal)
    if not declared and unreadable.mean() < 0.5:
        if not np.isfinite(values).all():
            refuse_cell(
                table,
                name,
                ~np.isfinite(values),
                "This covariate needs a number in every row: fill in or remove the row.",
            )
        return values
    text = as_text(column)
    if (text == "").any():
        refuse_cell(table, name, text == "", "A covariate needs a value in every row: fill in or remove the row.")
    present = set(text)
    levels = [str(level) for level in column.cat.categories if str(level) in present] if declared else sorted(present)
    if len(levels) == 1:
        raise InputError(f"Covariate {name!r} is constant, so it cannot be told from the baseline. Drop it.")
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"Covariate {name!r} has {len(levels):,} categories; the limit is {MAX_LEVELS}. Merge some, or drop it."
        )
    return pd.Categorical(text, levels)


def _matrix(coding: dict[str, Any], frame: pd.DataFrame) -> pd.DataFrame:
    """Text columns are coded against their first level."""
    if coding["formula"] is None:
        columns = {}
        for name, levels in coding["levels"].items():
            dummies = {f"{name}[T.{level}]": frame[name] == level for level in (levels or [])[1:]}
            columns.update(dummies or {name: frame[name]})
        return pd.DataFrame(columns)
    import formulaic
    from formulaic.errors import DataMismatchWarning, FormulaicError

    _check_formula(coding["formula"])
    known = {
        n: v if coding["levels"][n] is None else pd.Categorical(v, coding["levels"][n])
        for n, v in coding["reference"].items()
    }
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            # The baseline is the intercept, so categories are always coded as if there were one.
            spec = formulaic.model_matrix(
                f"{coding['formula']} + 1", pd.DataFrame(known), context={}, na_action="ignore"
            ).model_spec
            return spec.get_model_matrix(frame).drop(columns="Intercept")
    except (FormulaicError, DataMismatchWarning) as error:
        raise InputError(f"The formula {coding['formula']!r} cannot be applied to these rows: {error}") from None


def _check_formula(formula: str) -> set[str]:
    """Refuse anything but arithmetic and the usual transforms. Returns the names that the formula mentions."""
    import formulaic
    from formulaic.errors import FormulaicError

    try:
        parsed = formulaic.Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(
            f"The formula {formula!r} cannot be read: {str(error).splitlines()[0]} Write it as 'age + supplier'."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError("Give only the right-hand side of the formula, such as 'age + supplier'.")
    names = set()
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value != "python":
            names.add(factor.expr)
            continue
        pieces = factor.expr.split("`")
        names.update(pieces[1::2])
        pending: list[ast.AST] = [ast.parse("x".join(pieces[::2]), mode="eval")]
        while pending:
            node = pending.pop()
            if isinstance(node, ast.Call) and ast.unparse(node.func) in _FUNCTIONS | _DOTTED:
                pending += [*node.args, *node.keywords]
            elif isinstance(node, _SYNTAX):
                pending += ast.iter_child_nodes(node)
                names.add(str(getattr(node, "id", getattr(node, "value", ""))))
            elif ast.unparse(node) not in _DOTTED:
                raise InputError(
                    f"The formula uses {ast.unparse(node)!r}, which is not offered. Compute that column first."
                )
    return names
