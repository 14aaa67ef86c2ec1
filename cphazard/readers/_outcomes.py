"""A column of several outcomes: which of its values are causes, and which are kinds of censoring."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data._causes import MAX_CAUSES, marks_censoring, marks_leaving
from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from . import _values as values
from ._columns import listed
from ._flags import code_of
from ._table import Table


class Outcomes(NamedTuple):
    """Each row's outcome, as an index into the column's values."""

    of_row: np.ndarray
    names: list[str]
    is_censoring: np.ndarray  # of each value

    @property
    def happened(self) -> np.ndarray:
        return ~self.is_censoring[self.of_row]

    def shown(self, chosen: np.ndarray) -> str:
        return ", ".join(name or "an empty cell" for name in np.array(self.names)[chosen][:MAX_CAUSES])


def outcomes_in(table: Table, name: str, censored: Sequence[Any] | str | None) -> Outcomes:
    """The outcomes. ``censored`` lists the values that mark censoring, in place of the usual words."""
    text = values.as_text(table.frame[name]).str.replace(r"^(-?\d+)[.,]0*$", r"\1", regex=True)
    text = text.where(~text.str.casefold().isin(values.MISSING), "")
    codes, first, index = np.unique(text.map(code_of).to_numpy(str), return_index=True, return_inverse=True)
    names = [str(one) for one in text.to_numpy()[first]]
    if censored is None:
        return Outcomes(index, names, np.array([not one or marks_censoring(one) for one in names]))
    given = [code_of(value) for value in (listed(censored) if np.iterable(censored) else [censored])]
    if unknown := [value for value in given if value not in codes]:
        raise InputError(
            f"Column {name!r} never holds {unknown[0]!r}. Give `censored` some of: {', '.join(names[:20])}."
        )
    return Outcomes(index, names, np.isin(codes, ["", *given]))


def with_causes(table: Table, name: str, outcomes: Outcomes, data: Lifetimes) -> Lifetimes:
    """The data with the cause of each event."""
    failed = data.event > 0
    if (silent := failed & ~outcomes.happened).any():
        values.refuse_cell(table, name, silent, "The row is an event, so it needs a cause, if only 'unknown'.")
    causes = np.unique(outcomes.of_row[failed])
    if not 0 < causes.size <= MAX_CAUSES:
        raise InputError(
            f"Column {name!r} holds {causes.size:,} causes, and 1 to {MAX_CAUSES} can be fitted. Check `cause` and"
            " `censored`, or merge some causes."
        )
    others = np.setdiff1d(outcomes.of_row[~failed], causes)
    censoring = f"censoring is marked by {outcomes.shown(others)}" if others.size else "none marks censoring"
    table.notes.append(f"In {name!r} the causes are {outcomes.shown(causes)}; {censoring}. `censored` changes that.")
    cause = np.where(failed, np.searchsorted(causes, outcomes.of_row) + 1.0, 0.0)
    named = data._replace(cause=cause)._labelled(causes=tuple(outcomes.names[number] for number in causes))
    return _with_leavers(outcomes, named)


def with_rivals(
    table: Table, name: str, outcomes: Outcomes, event_value: Any, data: Lifetimes, is_cut: Any
) -> Lifetimes:
    """The data of one chosen outcome, with the rows marked that ended by another.

    A second value alone is censoring, and so are several of which none is known as such. Rows that ``is_cut`` marks
    were censored before their outcome.
    """
    is_own = np.array([code_of(one) == code_of(event_value) for one in outcomes.names])
    rivals = ~is_own & ~outcomes.is_censoring
    if np.sum(~is_own) < 2 or not is_own.any() or not (outcomes.is_censoring & ~is_own).any():
        return data
    if not rivals.any():
        return _with_leavers(outcomes, data)
    table.notes.append(
        f"Units that ended by {outcomes.shown(rivals)} are taken to have failed otherwise, so they are no longer at"
        " risk."
        " If such a value is a kind of censoring, list it in `censored`; to fit every cause, give the column as"
        " `cause`."
    )
    rival = 1.0 * (rivals[outcomes.of_row] & ~is_cut)
    return _with_leavers(outcomes, data._replace(_rival=rival)._labelled(own_cause=outcomes.names[is_own.argmax()]))


def _with_leavers(outcomes: Outcomes, data: Lifetimes) -> Lifetimes:
    """The data in which a unit that withdrew or was lost is not still running, unless they say who is."""
    has_left = np.array(list(map(marks_leaving, outcomes.names)))[outcomes.of_row]
    return data._replace(running=1.0 * ~has_left) if data.running is None and has_left.any() else data
