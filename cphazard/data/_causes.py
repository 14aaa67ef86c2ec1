"""Outcomes that compete: which words mark censoring, and the rows of one cause."""

import re
from typing import Any

import numpy as np

from ._errors import InputError
from ._pytree import array_module
from ._structure import numbered

MAX_CAUSES = 20
_STILL_FOLLOWED = r"cens|suspen|running|alive|surviv|run.?out|still|in.?service|operating|working|ongoing|event.?free"
_NO_EVENT = r"(no|not|un)[ _-]?(fail|event)|^(0|false|no|n|s|c|ok|none|active)$|^end( of .*)?$"
_HAS_LEFT = r"withdr|lost|drop.?out|dropped|stopped|removed"


def marks_censoring(word: str) -> bool:
    """Whether an outcome of this name is no event."""
    return bool(re.search(f"{_STILL_FOLLOWED}|{_NO_EVENT}|{_HAS_LEFT}", word.strip(), re.IGNORECASE))


def marks_leaving(word: str) -> bool:
    """Whether it is a kind of censoring after which the unit is no longer followed."""
    return bool(re.search(_HAS_LEFT, word, re.IGNORECASE))


def numbered_causes(cause: Any, event: Any) -> tuple[Any, tuple[str, ...]]:
    """Each row's cause as a number from 1, or 0 if it is censored; and the names of the causes.

    Without ``event`` flags the labels themselves say which rows are censored.
    """
    cause = np.asarray(cause, object) if isinstance(cause, list | tuple) else cause
    if event is not None:
        if np.shape(cause) != np.shape(event):
            raise InputError(f"`cause` has shape {np.shape(cause)}. Give one label for each row.")
        cause = np.asarray(cause, object)
        is_blank = np.vectorize(lambda label: label is None, otypes=[bool])(cause)
        if (missing := (np.asarray(event) > 0) & is_blank).any():
            raise InputError(f"Row {missing.argmax() + 1} is an event with no `cause`. Give it one, such as 'unknown'.")
        cause = np.where(np.asarray(event) > 0, cause, "0")
    number, labels = numbered("cause", cause)
    labels = tuple(label.removesuffix(".0") for label in labels)
    names = tuple(label for label in labels if not marks_censoring(label))
    if not 0 < len(names) <= MAX_CAUSES:
        raise InputError(
            f"The rows have {len(names):,} causes, and 1 to {MAX_CAUSES} can be fitted. Check `cause`, or merge some."
        )
    found = np.array([names.index(label) + 1.0 if label in names else 0.0 for label in labels])[number.astype(int)]
    if event is not None and (silent := (np.asarray(event) > 0) & (found == 0)).any():
        raise InputError(f"Row {silent.argmax() + 1} is an event, but its `cause` marks censoring. Correct the row.")
    return found, names


def of_cause(data: Any, name: Any) -> Any:
    """The data with only the failures of one cause as events.

    A unit that failed otherwise is censored then. If that was inside an interval, it is at risk for half of it.
    """
    causes = data._labels.causes
    if str(name) not in causes:
        known = f"Give one of: {', '.join(causes)}." if causes else "Name the column of outcomes with `cause`."
        raise InputError(f"The data have no cause {name!r}. {known}")
    xp = array_module(data)
    is_own = data.cause == causes.index(str(name)) + 1
    is_rival = (data.cause > 0) & ~is_own
    time = data.time if data._ends is None else xp.where(is_rival, data._ends[..., :2].mean(axis=-1), data.time)
    changed = {"time": time, "event": data.event * is_own}
    if data.entry is not None:
        changed["entry"] = xp.minimum(data.entry, time)
    if len(causes) > 1:
        changed["_rival"] = 1.0 * is_rival
    return data._without("cause")._replace(**changed)._labelled(causes=(), own_cause=str(name))
