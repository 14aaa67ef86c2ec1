"""For new rows, the columns of ``x`` that follow the effects: the arm, the stratum, and a place in the life table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data._errors import InputError
from ..data._labels import ARM, POPULATION, STRATUM, Labels
from ..data._life_table import COHORT_AVERAGE
from ._values import level_named


def categories(labels: Labels) -> dict[str, tuple[str, ...]]:
    """The name and the levels of the arm and of the strata, where they are columns of ``x``."""
    found = {labels.column_of("group"): labels.arms} if labels.places(ARM) else {}
    return found | ({labels.column_of("strata"): labels.strata} if labels.places(STRATUM) else {})


def population_names(labels: Labels) -> tuple[str, ...]:
    """The names under which a row can give its age, its sex and its year."""
    return tuple(map(labels.column_of, POPULATION)) if labels.places(*POPULATION) else ()


def default_columns(labels: Labels) -> np.ndarray:
    """The first arm and stratum, and the data's own mix of ages."""
    levels = np.zeros(len(labels.places(ARM, STRATUM)))
    table = labels.life_table
    if table is None or not labels.places(*POPULATION):
        return levels
    return np.append(levels, [COHORT_AVERAGE, table.usual_sex, table.usual_year])


def with_given(labels: Labels, columns: np.ndarray, given: Mapping[str, np.ndarray]) -> np.ndarray:
    """The further ``columns`` of some rows, with the values that are ``given`` by name put in."""
    columns = columns.copy()
    first = 0
    for name, levels in categories(labels).items():
        if name in given:
            columns[:, first : first + len(levels) - 1] = np.eye(len(levels))[_numbers(name, given[name], levels), 1:]
        first += len(levels) - 1
    for role, name in zip(POPULATION, population_names(labels), strict=False):
        if name in given and labels.life_table is not None:
            sexes = labels.life_table.sexes
            values = _numbers(name, given[name], sexes) if role == "sex" and sexes else _amounts(name, given[name])
            columns[:, first + POPULATION.index(role)] = 0.0 if role == "sex" and not sexes else values
    return columns


def _numbers(name: str, values: Any, levels: tuple[str, ...]) -> list[int]:
    cells = np.ravel(np.asarray(values, object))
    found = {cell: level_named(cell, levels) for cell in set(cells)}
    if unknown := [cell for cell, level in found.items() if level is None]:
        raise InputError(f"The fit has not seen {name} {unknown[0]!r}. Use one of: {', '.join(levels)}.")
    return [levels.index(str(found[cell])) for cell in cells]


def _amounts(name: str, values: Any) -> np.ndarray:
    try:
        amounts = np.ravel(np.asarray(values, float))
    except (TypeError, ValueError):
        amounts = np.array([np.nan])
    if not np.all(np.isfinite(amounts) & (amounts >= 0)):
        raise InputError(f"The new rows' {name!r} must be a number that is not negative, for the life table.")
    return amounts
