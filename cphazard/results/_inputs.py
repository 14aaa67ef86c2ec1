"""Whom an answer is for: from the ``covariates`` and the ``group`` that were asked for, to each one's ``x``."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from ..data._errors import InputError
from ..data._labels import ARM, POPULATION, STRATUM, Labels
from ..readers._covariates import new_rows
from ..readers._further_columns import default_columns
from ._covariate_paths import CovariatePath, Waned, Waning, along, waning_edges

Input: TypeAlias = tuple[dict[str, Any], Any]  # the columns that label it in a table, and its x


def inputs(labels: Labels, covariates: Any, group: Any, by_arm: bool, has_speeds: bool) -> Iterator[Input]:
    """Each row that was asked for. The ``x`` of a model that goes ``by_arm`` is the arm alone."""
    if isinstance(covariates, Waning):
        if group is not None:
            raise InputError("A Waning names both its arms. Leave `group` out.")
        pair = [_one(labels, given, by_arm, has_speeds) for given in (covariates.treated, covariates.control)]
        yield {"row": 0}, Waned(*pair, waning_edges(covariates.start, covariates.end))  # type: ignore[call-arg]
        return
    if covariates is not None and not labels.covariates:
        raise InputError("This fit has no covariates. Leave them out.")
    if by_arm:
        yield from (({"group": arm}, float(number)) for number, arm in _arms(labels, group))
    elif group is not None and not labels.places(ARM):
        raise InputError("This fit has no groups. Leave `group` out.")
    elif isinstance(covariates, CovariatePath):
        if has_speeds or labels.places(ARM, *POPULATION):
            raise InputError("A CovariatePath cannot go with acceleration, two arms or a life table. Give fixed rows.")
        yield {"row": 0}, along(labels, covariates)
    elif covariates is not None and group is None:
        yield from _given(labels, covariates)
    else:
        for label, x in _at_zero(labels) if covariates is None else _given(labels, covariates):
            yield from _in_each_arm(labels, label, x, group)


def _one(labels: Labels, given: Any, by_arm: bool, has_speeds: bool) -> Any:
    """The ``x`` of one arm, or of one fixed row."""
    covariates, group = (None, given) if by_arm else (given, None)
    found = list(inputs(labels, covariates, group, by_arm, has_speeds))
    if len(found) > 1 or isinstance(given, CovariatePath | Waning):
        raise InputError("A Waning is from one fixed row or arm to another. Give one of each.")
    return found[0][1]


def _arms(labels: Labels, group: Any) -> list[tuple[int, str]]:
    """The number and the name of the arm ``group``, or of both."""
    if group is not None and str(group) not in labels.arms:
        raise InputError(f"There is no arm {group!r}. Give `group` one of: {', '.join(labels.arms)}.")
    return [(number, arm) for number, arm in enumerate(labels.arms) if group is None or str(group) == arm]


def _given(labels: Labels, covariates: Any) -> list[Input]:
    return [({"row": number}, x) for number, x in enumerate(new_rows(labels, covariates))]


def _at_zero(labels: Labels) -> list[Input]:
    """Every covariate at 0, in each stratum."""
    if not labels.places(ARM, STRATUM):
        return [({}, None)]
    names = [{"stratum": name} for name in labels.strata] or [{}]
    rows = np.tile(np.append(np.zeros(len(labels.effects)), default_columns(labels)), (len(names), 1))
    rows[:, list(labels.places(STRATUM))] = np.eye(len(rows))[:, 1:]
    return list(zip(names, rows, strict=True))


def _in_each_arm(labels: Labels, label: dict[str, Any], x: Any, group: Any) -> list[Input]:
    """The row in the arm ``group``, or in both, where the arm is a column of ``x``."""
    if not (places := labels.places(ARM)):
        return [(label, x)]
    is_arm = np.arange(x.size) == places[0]
    return [({**label, "group": arm}, np.where(is_arm, number, x)) for number, arm in _arms(labels, group)]
