"""Columns that hold the two ends of an interval, and a column that says which kind of censoring each row has."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from . import _values as values
from ._table import Table, plain_name

_WORDS = {
    "left": ("left", "l", "lc"),
    "right": ("right", "r", "rc", "", "suspended", "suspension", "s", "alive", "survived"),
    "interval": ("interval", "i", "ic"),
    "exact": ("exact", "event", "observed", "failed", "failure", "f", "un", "none", "complete"),
}
_KINDS = {word: kind for kind, words in _WORDS.items() for word in words}
_CODES = {"0": "right", "1": "exact", "2": "left", "3": "interval"}  # as in R's Surv(type = "interval")


def _kind(cell: Any) -> str | None:
    word = plain_name(str(cell))
    return _KINDS.get(word.replace("censored", "").replace("censoring", "").strip()) if word else None


def find_kind(table: Table, taken: set[Any], has_ends: bool) -> str | None:
    """The column that gives each row's kind of censoring, if any.

    Left and right alone may be sides of the body, so without two ends the column's name must speak too.
    """
    for name, column in table.frame.items():
        if name in taken or pd.api.types.is_numeric_dtype(column):
            continue
        if any(_kind(cell) is None for cell in column.iloc[:20]):
            continue
        kinds = set(map(_kind, column.unique()))
        named = re.search(r"cens|kind|type|status|event", plain_name(name))
        if None not in kinds and ("interval" in kinds or ("left" in kinds and (named or has_ends and len(kinds) > 2))):
            return name
    return None


def with_kinds(table: Table, name: str, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two ends that each row's kind makes of its one or two times."""
    codes, levels = pd.factorize(values.as_text(table.frame[name]))
    kinds = np.array([_CODES.get(level.removesuffix(".0")) or _kind(level) or "" for level in levels])[codes]
    if (kinds == "").any():
        values.refuse_cell(table, name, kinds == "", "Use left, right, interval or exact, or R's codes 2, 0, 3 and 1.")
    has_lower = lower > 0
    has_upper = np.isfinite(upper)
    first = np.where(has_lower | ~has_upper, lower, upper)
    last = np.where(has_upper, upper, lower)
    open_ended = (kinds == "interval") & (np.isnan(lower) | ~has_upper)
    if open_ended.any():
        values.refuse_cell(table, name, open_ended, "An interval needs both ends. Give `lower` and `upper`.")
    if (two := (kinds != "interval") & has_lower & has_upper & (lower != upper)).any():
        values.refuse_cell(table, name, two, "The row has two different ends, which makes it an interval: correct it.")
    lower = np.select([kinds == "left", kinds == "interval"], [0.0, lower], first)
    return lower, np.where(kinds == "right", np.inf, last)


def with_flags(
    table: Table, name: str, event: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The two ends under an event flag. A censored row has one time, and so has a failure with no upper end."""
    if (two := (event == 0) & (lower > 0) & np.isfinite(upper) & (lower != upper)).any():
        raise InputError(
            f"{table.where(int(two.argmax()))} is censored by column {name!r}, but has two different ends. If the rows"
            " are at risk from one to the other, give them as `entry` and `time`; otherwise empty the upper end."
        )
    alone = np.where((lower > 0) | ~np.isfinite(upper), lower, upper)
    return np.where(event > 0, lower, alone), np.where(event > 0, np.where(np.isfinite(upper), upper, lower), np.inf)
