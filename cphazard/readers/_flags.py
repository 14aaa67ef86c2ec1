"""From a column of status values to event flags. Which value marks an event is never guessed."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from . import _meanings as meanings
from ._table import Table
from ._values import MISSING, OR_DROP, refuse_cell

_EVENT_WORDS = {"1", "true", "yes", "y", "t", "failed", "failure", "fail", "event", "dead", "died", "death"}
_NEUTRAL = {"0", "1", "true", "false", "yes", "no", "y", "n", "t"}
TRUE_WORDS = {"1", "true", "yes", "y", "t"}
FALSE_WORDS = {"0", "false", "no", "n", "f"}
ENDED = {"censored", "suspended", "suspension", "end", "end of observation", "end of follow up", "end of study"}
_CENSORED_WORDS = {"0", "false", "no", "n", "s", "c", "alive", "survived", *ENDED}
# Censored beside a word for a failure. Alone they may be a machine's states, so they never make a column a flag.
_RUNNING = {"running", "still running", "working", "operating", "in service"}


def code_of(value: Any) -> str:
    """One spelling for each status value: 1, 1.0 and "1,0" are the same."""
    text = str(value).strip().lstrip("'").casefold()
    return re.sub(r"[\s_-]+(?=[a-z])", " ", re.sub(r"^(-?\d+)[.,]0*$", r"\1", text))


def spelled(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the column's values, and those in one spelling."""
    codes, levels = pd.factorize(column)  # an empty cell gets -1, and so the last spelling
    words = [code_of(level) for level in levels]
    return (codes % (len(words) + 1), [*words, ""]) if codes.min(initial=0) < 0 else (codes, words)


def reads_as_flag(table: Table, name: str) -> bool:
    """Whether every value of the column is a usual word for an event or for censoring."""
    column = table.frame[name]
    known = _EVENT_WORDS | _CENSORED_WORDS | MISSING | {"f", "2"}
    return set(spelled(column.iloc[:50])[1]) <= known and set(spelled(column)[1]) <= known


def is_true(table: Table, name: str) -> np.ndarray:
    """Where a column of yes and no says yes."""
    codes, words = spelled(table.frame[name])
    return np.isin(words, list(TRUE_WORDS))[codes]


def known_flags(table: Table, name: str, event_value: Any) -> np.ndarray:
    """As ``flags``, but NaN for an empty cell, and with no notes."""
    codes, words = spelled(table.frame[name])
    filled = ~np.isin(words, list(MISSING - {"none"}))[codes]
    found = np.full(filled.size, np.nan)
    if filled.any():
        found[filled] = flags(replace(table, frame=table.frame[filled], notes=[]), name, event_value)
    return found


def flags(table: Table, name: str, event_value: Any) -> np.ndarray:
    """1 for an event and 0 for censoring."""
    codes, words = spelled(table.frame[name])
    if (empty := np.isin(words, list(MISSING - {"none"}))).any():
        refuse_cell(table, name, empty[codes], f"Say whether the row is an event or censored, {OR_DROP}")
    shown = ", ".join(repr(word[:40]) for word in sorted(set(words))[:8])
    cnsr = event_value is None and meanings.CNSR.fits(name)
    if name in table.codes and (cnsr or (event_value is not None and code_of(event_value) not in words)):
        codes, words = spelled(table.coded(name))
    if event_value is not None:
        target = code_of(event_value)
        same = {target} | next((pair for pair in ({"1", "true"}, {"0", "false"}) if target in pair), set())
        if not same & set(words):
            raise InputError(f"Column {name!r} never holds {event_value!r}. Give `event_value` one of: {shown}.")
        if len(rest := sorted(set(words) - same)) > 1:
            table.notes.append(f"These values of {name!r} all count as censored: {', '.join(rest[:8])}.")
        return np.isin(words, list(same)).astype(float)[codes]
    if cnsr and all(word.isdigit() for word in words):
        table.notes.append(f"As in CDISC's ADaM, {name!r} is 0 for an event and positive for a censored row.")
        return np.isin(words, ["0"]).astype(float)[codes]
    # F is "failed" beside S or C, "false" beside T, and unclear alone.
    events = _EVENT_WORDS | ({"f"} if {"s", "c"} & set(words) else set())
    censored = _CENSORED_WORDS | ({"f"} if "t" in words else set())
    censored |= _RUNNING if set(words) & (_EVENT_WORDS - _NEUTRAL) else set()
    if not set(words) <= events | censored or ((cnsr or meanings.NOT_FAILED.fits(name)) and set(words) & _NEUTRAL):
        raise InputError(
            f"Column {name!r} holds {shown}, and it is not clear which value marks an event. "
            "Name it with `event_value`."
        )
    return np.isin(words, list(events)).astype(float)[codes]
