"""What rows can carry beside their times: covariates, strata, clusters, and a place in a life table.

Every answer takes one vector ``x`` for the unit that it is about. So the rows that models read hold the strata and the
life table's age, sex and year as further columns of their covariates, which have roles in place of coefficients.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ._checks import numbers
from ._errors import InputError
from ._labels import ARM, POPULATION, STRATUM, Labels
from ._pytree import array_module, is_traced
from ._subjects import codes

MAX_STRATA = 50


class Structure(NamedTuple):
    """Leaves with a value for each row, and their labels."""

    leaves: dict[str, Any]
    labels: dict[str, Any]


def numbered(name: str, values: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Labels as numbers from 0, and their names."""
    if is_traced(values):
        raise InputError(f"`{name}` is traced, but its labels set the shapes of the parameters. Give a concrete array.")
    found, levels = codes(name, values)
    return found, tuple(str(level).removesuffix(".0") if isinstance(level, float) else str(level) for level in levels)


def structure_of(shape: tuple[int, ...], covariates: Any, covariate_names: Any, strata: Any, cluster: Any) -> Structure:
    """The arguments of those names, for rows of this ``shape``. Those that are None are left out."""
    leaves = {}
    labels: dict[str, Any] = {}
    if covariates is not None:
        given = getattr(covariates, "columns", None) if covariate_names is None else covariate_names
        matrix = numbers("covariates", covariates)
        leaves["covariates"] = matrix[..., None] if matrix.ndim == len(shape) else matrix
        by_place = [f"x{column}" for column in range(leaves["covariates"].shape[-1])]
        labels["covariates"] = tuple(map(str, by_place if given is None else given))
    if strata is not None:
        leaves["stratum"], labels["strata"] = numbered("strata", strata)
        if not 1 < len(labels["strata"]) <= MAX_STRATA:
            raise InputError(
                f"`strata` has {len(labels['strata']):,} distinct labels, and needs 2 to {MAX_STRATA}. Leave it out, or"
                " give many groups as `cluster`."
            )
    if cluster is not None:
        leaves["cluster"], labels["clusters"] = numbered("cluster", cluster)
        if len(labels["clusters"]) < 2:
            raise InputError("All rows lie in one cluster, so no spread can be learnt. Leave `cluster` out.")
    for name, argument in (("stratum", "strata"), ("cluster", "cluster")):
        if name in leaves and leaves[name].shape != shape:
            raise InputError(f"`{argument}` has shape {leaves[name].shape}. Give one label for each row, as {shape}.")
    return Structure(leaves, labels)


def with_further_columns(rows: Any) -> Any:
    """The rows with their stratum, their place in the life table and perhaps their arm as columns of ``x``."""
    labels: Labels = rows._labels
    further: list[tuple[str, str, Any]] = []  # role, name, values
    if labels.arm_is_column and rows.group is not None:
        further.append((ARM, f"{labels.column_of('group')}[T.{labels.arms[-1]}]", rows.group))
        rows = rows._replace(group=None)
    if rows.stratum is not None:
        further += [
            (STRATUM, f"{labels.column_of('strata')}[T.{level}]", 1.0 * (rows.stratum == number))
            for number, level in enumerate(labels.strata)
            if number
        ]
    if rows._population is not None:
        further += [(role, f"the life table's {role}", rows._population[..., n]) for n, role in enumerate(POPULATION)]
    if not further:
        return rows
    roles, names, columns = zip(*further, strict=True)
    xp = array_module(columns, rows.covariates)
    matrix = xp.stack(columns, axis=-1)
    if rows.covariates is not None:
        matrix = xp.concatenate([rows.covariates, matrix], axis=-1)
    labels = replace(labels, covariates=(*labels.covariates, *names), roles=(*labels.column_roles, *roles))
    return rows._without("stratum", "_population")._replace(covariates=matrix, _labels=labels)


def bare(rows: Any) -> Any:
    """The rows as those of one homogeneous population, which keep only their known risks."""
    labels = replace(rows._labels, covariates=(), roles=(), strata=(), clusters=(), causes=(), life_table=None)
    return rows._without("cluster", "cause")._replace(covariates=None, group=None, _labels=labels)


def on_faster_clock(rows: Any, speed: Any) -> Any:
    """The rows with each one's times multiplied by its ``speed``."""
    return rows._replace(
        time=rows.time * speed,
        entry=None if rows.entry is None else rows.entry * speed,
        _ends=None if rows._ends is None else rows._ends * speed[..., None],
    )
