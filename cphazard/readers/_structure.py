"""The columns that tell rows apart: covariates or a formula, strata, and clusters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..data._errors import InputError
from ..data._labels import EFFECT, STRESS
from . import _values as values
from ._columns import listed
from ._covariates import encode
from ._formula import judged
from ._stresses import is_stress
from ._table import Table


class Asked(NamedTuple):
    """The readers' arguments of these names."""

    covariates: Any = None
    formula: str | None = None
    strata: str | None = None
    cluster: str | None = None

    @property
    def names(self) -> list[str]:
        """The columns that are named outright, by which a file's header can be found."""
        return [*listed(self.covariates), *(str(name) for name in (self.strata, self.cluster) if name is not None)]


class Columns(NamedTuple):
    """The same, by the table's own names."""

    terms: list[str]
    formula: str | None
    groupings: dict[str, str]  # the column of "strata" and of "cluster"

    @property
    def names(self) -> list[str]:
        return [*self.terms, *self.groupings.values()]

    @property
    def used(self) -> tuple[tuple[str, str], ...]:
        """The role and the name of each."""
        return (*(("covariate", name) for name in self.terms), *self.groupings.items())


class Structure(NamedTuple):
    """The arguments for ``Lifetimes`` or ``Events``, with a row for each row of the table; and further labels."""

    arguments: dict[str, Any]
    labels: dict[str, Any]

    def of_rows(self, rows: np.ndarray) -> dict[str, Any]:
        """The arguments for these rows."""
        return {name: given if name == "covariate_names" else given[rows] for name, given in self.arguments.items()}


def find_columns(table: Table, asked: Asked) -> Columns:
    if asked.covariates is not None and asked.formula is not None:
        raise InputError("Give covariates or a formula, and not both.")
    terms = [str(table.find("covariates", name)) for name in listed(asked.covariates)]
    if asked.formula:
        terms = sorted(judged(asked.formula, [*table.frame.columns])[1], key=list(table.frame.columns).index)
    given = {"strata": asked.strata, "cluster": asked.cluster}
    groupings = {role: str(table.find(role, name)) for role, name in given.items() if name is not None}
    for role, name in groupings.items():
        if name in terms or list(groupings.values()).count(name) > 1:
            raise InputError(f"Column {name!r} is the `{role}`, which allows for its effect. Give it no second role.")
    return Columns(terms, asked.formula, groupings)


def read_structure(table: Table, columns: Columns, first_levels: Mapping[str, Any]) -> Structure:
    arguments: dict[str, Any] = {}
    labels: dict[str, Any] = {}
    if columns.terms:
        matrix, names, coding = encode(table, columns.terms, columns.formula, table.decimal, first_levels)
        arguments.update(covariates=matrix, covariate_names=names)
        labels["coding"] = coding
        if columns.formula and any(map(is_stress, names)):
            labels["roles"] = tuple(STRESS if is_stress(name) else EFFECT for name in names)
    for role, name in columns.groupings.items():
        arguments[role] = labels_in(table, name, f"Every row needs its {'stratum' if role == 'strata' else role}")
    return Structure(arguments, labels)


def labels_in(table: Table, name: str, need: str) -> np.ndarray:
    """A column of labels: as numbers, which sort as such, if all of them are. ``need`` explains an empty cell."""
    text = values.as_categories(table, name)
    values.refuse_empty_category(table, name, text, need)
    numbers, unreadable = values.try_numbers(table, name, table.decimal)
    return text.to_numpy(str) if name in table.codes or unreadable.any() or np.isnan(numbers).any() else numbers
