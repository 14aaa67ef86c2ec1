"""Limits on what a formula expands to, checked before the memory is spent."""

import math
import re
from typing import Any

import pandas as pd

from ..data._errors import InputError

MAX_LEVELS = 100  # of a category; also the columns of a polynomial or a spline
MAX_COLUMNS = 1_000
SIZED = {"poly", "bs", "cr", "cc"}  # their whole-number arguments say how many columns to make
_MOST_PRODUCTS = 100_000  # that formulaic multiplies out on the way, many of which are equal
_HIGHEST_POWER = 16


def _too_large(cause: str) -> InputError:
    return InputError(f"The formula is too large: {cause}. Use fewer interactions, or merge some categories.")


def _count_terms(node: Any) -> int:
    """An upper bound on the terms of a node of formulaic's syntax tree."""
    if not hasattr(node, "operator"):
        return 1
    symbol = node.operator.symbol
    counts = [_count_terms(argument) for argument in node.args]
    if symbol in ("**", "^"):
        power = str(getattr(node.args[1], "token", ""))
        if not power.isdecimal() or int(power) > _HIGHEST_POWER:
            raise _too_large(f"a power of terms must be a whole number up to {_HIGHEST_POWER}")
        if counts[0] ** int(power) > _MOST_PRODUCTS:
            raise _too_large(f"it raises {counts[0]:,} terms to the power {power}")
        count = sum(math.comb(counts[0], size) for size in range(1, int(power) + 1))
    elif symbol == "*":
        count = sum(counts) + math.prod(counts)
    elif symbol == ":":
        count = math.prod(counts)
    else:
        count = sum(counts)
    if count > 2 * MAX_COLUMNS:
        raise _too_large(f"it has over {MAX_COLUMNS:,} terms")
    return count


def check_terms(formula: str) -> None:
    """Refuse products and powers that would multiply out to too many terms."""
    from formulaic.parser import DefaultFormulaParser

    _count_terms(DefaultFormulaParser().get_ast(formula))


def _checked_category(data: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic's ``C``, for data with few enough distinct values."""
    from formulaic.transforms import C

    levels = max(pd.Series(data).nunique(), len(options.get("levels") or ()))
    if levels > MAX_LEVELS:
        raise InputError(
            f"In the formula, C makes {levels:,} categories; the limit is {MAX_LEVELS}. Merge some, or leave out C."
        )
    return C(data, *arguments, **options)


def _count_columns(factor: Any, frame: pd.DataFrame) -> int:
    import formulaic
    from formulaic.errors import FactorEvaluationError

    if factor.eval_method.value == "lookup":
        column = frame[factor.expr]
        return len(column.cat.categories) if isinstance(column.dtype, pd.CategoricalDtype) else 1
    categories = [name for name, column in frame.items() if isinstance(column.dtype, pd.CategoricalDtype)]
    may_be_wide = re.search(rf"\b({'|'.join(['C', *SIZED])})\(", factor.expr) is not None
    if not may_be_wide and not any(name in factor.expr for name in categories):
        return 1
    try:
        alone = formulaic.Formula(f"0 + {{{factor.expr}}}")
        return alone.get_model_matrix(frame, context={"C": _checked_category}, na_action="ignore").shape[1]
    except FactorEvaluationError as error:
        raise error.__cause__ if isinstance(error.__cause__, InputError) else error from None


def check_width(formula: Any, frame: pd.DataFrame) -> None:
    """Refuse a parsed formula that would make too many columns of these rows."""
    factors = {factor.expr: factor for term in formula for factor in term.factors}
    widths = {text: _count_columns(factor, frame) for text, factor in factors.items()}
    total = sum(math.prod(widths[factor.expr] for factor in term.factors) for term in formula)
    if total > MAX_COLUMNS:
        raise _too_large(f"it makes up to {total:,} columns, and the limit is {MAX_COLUMNS:,}")
