"""Reading with ``by``: a data set for each label of a column.

All groups are read at once, as clusters, and then taken apart. That is quick, and it settles units, dates and codes
alike for all. If that reading fails, the groups at fault are found by halving and set aside.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._groups import Groups
from ..data._lifetimes import Lifetimes
from ..data._warnings import Code, warn
from . import _values as values
from ._columns import open_table
from ._table import Table
from ._workbook import SeveralSheetsError

_OF_THE_FILE = ("sheet", "encoding", "delimiter", "decimal", "date_order")
_NO_LABEL = "(no label)"
_LARGEST_TRIED = 3


class Grouped(NamedTuple):
    """An open table, the group of each of its rows, and a reader with the user's arguments."""

    table: Table
    column: str
    labels: list[str]  # in the order of the file
    group: np.ndarray  # -1 for a row with no label
    reader: Callable[..., Any]
    arguments: dict[str, Any]

    def together(self, groups: Sequence[int], /, **arguments: Any) -> Any:
        """These groups as one data set, in which the cluster is the number of the group."""
        is_kept = np.isin(self.group, groups)
        table = replace(self.table, frame=self.table.frame[is_kept], codes=self._other_codes)
        table = table.with_column(self.column, pd.Series(self.group[is_kept]))
        arguments = {**self.arguments, **arguments}
        if len(groups) > 1:
            return self.reader(table, **{**arguments, "cluster": self.column})
        # The readers refuse a single cluster.
        data = self.reader(table, **arguments) if arguments["id"] == self.column else self.pooled(groups, **arguments)
        return data._replace(cluster=0 * data.weight)._labelled(clusters=(str(groups[0]),))

    def pooled(self, groups: Sequence[int], /, **arguments: Any) -> Any:
        """These groups as one data set, with no word of their labels."""
        frame = self.table.frame[np.isin(self.group, groups)].drop(columns=self.column)
        return self.reader(replace(self.table, frame=frame), **{**self.arguments, **arguments})

    @property
    def _other_codes(self) -> dict[str, pd.Series]:
        return {name: codes for name, codes in self.table.codes.items() if name != self.column}


def grouped(reader: Callable[..., Any], given: dict[str, Any], usual: Sequence[str]) -> Grouped:
    """``given`` holds all the arguments of the ``reader``, and ``usual`` the names by which it finds a header."""
    wanted = [*(value for name, value in given.items() if isinstance(value, str) and name != "source"), *usual]
    of_the_file = {name: given[name] for name in _OF_THE_FILE}
    table = open_table(given["source"], wanted, given["where"], given["ignore"], **of_the_file)
    column = str(table.find("by", given["by"]))
    if roles := [role for role in ("time", "count", "cluster", "strata", "group") if given.get(role) == column]:
        raise InputError(f"Column {column!r} is both `by` and `{roles[0]}`. Give it one role.")
    code, cells = pd.factorize(table.frame[column], use_na_sentinel=False)
    distinct = replace(table, frame=pd.DataFrame({column: cells}))
    text = values.as_categories(distinct, column).str.replace(r"^(-?\d+)\.0$", r"\1", regex=True)
    group, labels = pd.factorize(text.mask(text == ""))
    if not len(labels):
        raise InputError(f"Column {column!r} is empty. Give `by` a column of labels.")
    used = ("source", "by", "where", "ignore", "sheet", "encoding", "delimiter")
    arguments = {name: value for name, value in given.items() if name not in used}
    return Grouped(table, column, list(labels), group[code], reader, arguments)


def first_readable(source: Grouped, read: Callable[[list[int]], Any]) -> tuple[int, Any]:
    """A large group that can be read, and its data. If none of several can, the fault is the file's."""
    by_size = np.argsort(-np.bincount(source.group[source.group >= 0]), kind="stable")
    errors = []
    for group in dict.fromkeys([*by_size[:_LARGEST_TRIED], by_size[by_size.size // 2], by_size[-1]]):
        try:
            return group, read([group])
        except InputError as error:
            errors.append(error)
    raise errors[0]


def all_readable(source: Grouped, read: Callable[[list[int]], Any], sound: int) -> tuple[Any, dict[int, str]]:
    """The data of all groups that can be read beside the ``sound`` one, and why each of the others cannot."""

    def faults(groups: list[int]) -> Iterator[tuple[int, str]]:
        try:
            read([sound, *groups])
        except InputError as error:
            yield from among(groups, error)

    def among(groups: list[int], error: InputError) -> Iterator[tuple[int, str]]:
        if len(groups) == 1:
            yield groups[0], str(error)
        elif groups:
            yield from faults(groups[: len(groups) // 2])
            yield from faults(groups[len(groups) // 2 :])

    others = [group for group in range(len(source.labels)) if group != sound]
    try:
        return read([sound, *others]), {}
    except InputError as error:
        refused = dict(among(others, error))
    return read([sound, *(group for group in others if group not in refused)]), refused


def one_by_one(source: Grouped, **arguments: Any) -> Groups:
    """Each group read by itself. This is slow, and serves what cannot be read together."""
    found = {}
    refused = {}
    for group in range(len(source.labels)):
        try:
            found[group] = source.pooled([group], **arguments)
        except InputError as error:
            refused[group] = str(error)
    if not found:
        raise InputError(refused[0])
    return by_label(source, found, refused)


def by_cluster(data: Any) -> Iterator[tuple[str, Any]]:
    """The label of each cluster, and its rows as a data set with no clusters. Their column becomes that of ``by``."""
    columns = tuple(("by" if role == "cluster" else role, name) for role, name in data._labels.columns)
    whole = data._without("cluster")._labelled(clusters=(), columns=columns)
    leaves = {name: leaf for name, leaf in vars(whole).items() if isinstance(leaf, np.ndarray) and leaf.ndim}
    cluster = data.cluster.astype(int)
    rows_of_each = np.split(np.argsort(cluster, kind="stable"), np.bincount(cluster).cumsum()[:-1])
    for label, rows in zip(data._labels.clusters, rows_of_each, strict=False):
        if rows.size:
            yield label, whole._replace(**{name: leaf[rows] for name, leaf in leaves.items()})


def renumbered(units: np.ndarray) -> np.ndarray:
    """The numbers of one group's units, counted from 0."""
    return 1.0 * np.unique(units, return_inverse=True)[1]


def by_label(source: Grouped, found: dict[int, Any], refused: dict[int, str]) -> Groups:
    reasons = {
        label: refused.get(group, "None of its rows is left to read.")
        for group, label in enumerate(source.labels)
        if group not in found
    }
    if (is_bare := source.group < 0).any():
        place = source.table.where(int(is_bare.argmax()))
        reasons[_NO_LABEL] = f"{place} has no {source.column!r}, as {is_bare.sum():,} in all. Give each its label."
    if reasons:
        label, reason = next(iter(reasons.items()))
        message = (
            f"Groups that could not be read, and were left out: {len(reasons):,}. The first is {label!r}: {reason}"
        )
        warn(Code.REFUSED_GROUPS, message, stacklevel=4)
    return Groups({source.labels[group]: found[group] for group in sorted(found)}, reasons, source.column)


def lifetime_groups(reader: Callable[..., Any], given: dict[str, Any], usual: Sequence[str]) -> Groups:
    try:
        source = None if given["returns"] is not None else grouped(reader, given, usual)
    except SeveralSheetsError:
        source = None
    if source is None:  # sales and returns must match, so no group can be left out of one of them
        if given["cluster"] is not None:
            raise InputError("For sales beside returns, give `by` or `cluster`, and not both.")
        return Groups(_apart(reader(**{**given, "by": None, "cluster": given["by"]})), column=given["by"])
    if given["cluster"] is not None or given["sampling_weight"] is not None:
        return one_by_one(source)
    sound, _ = first_readable(source, source.together)
    data, refused = all_readable(source, source.together, sound)
    return by_label(source, {int(float(number)): own for number, own in _apart(data).items()}, refused)


def _apart(data: Lifetimes) -> dict[str, Lifetimes]:
    if data._labels.dead_on_arrival is not None:
        note = "The units that were dead on arrival were set apart from all groups, and no forecast counts them."
        data = data._labelled(dead_on_arrival=None, notes=(*data._labels.notes, note))
    return {label: own if own.id is None else own._replace(id=renumbered(own.id)) for label, own in by_cluster(data)}
