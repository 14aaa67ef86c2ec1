"""Many units as a few strata of similar age and risk, so that an answer for all of them has a bounded cost."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from ...data._labels import ARM, STRATUM
from ...data._padding import size_class
from ...models._likelihood import risk_in_last_column
from ...models._parts import Likelihood, Params
from .._posterior import Posterior

_NUMBERS_AT_ONCE = 2**21


def _between(curve: Likelihood, params: Params, _: None, x: Any, age: Array, later: Array) -> Array:
    x = None if x is None else x[:, None]
    return curve.cumulative(params, age[:, None] + later, x) - curve.cumulative(params, age[:, None], x)


def _between_for_units(curve: Likelihood, *arguments: Any) -> Array:
    return _between(curve.of_units or curve, *arguments)


def _between_with_risks(curve: Likelihood, *arguments: Any) -> Array:
    return _between(risk_in_last_column(curve.of_units or curve), *arguments)


def _own_columns(fit: Posterior) -> int:
    return 1 if fit.parts.likelihood.by_arm else len(fit.labels.covariates)


def masses(fit: Posterior, draws: Params, x: Any, age: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The hazard that each unit meets from its age to so much ``later``, with axes (draw, unit, time).

    ``x`` may be that of the data's own units, with further columns for their clusters and their log risks.
    """
    further = x.shape[1] - _own_columns(fit) if np.ndim(x) == 2 else 0
    is_clustered = fit.rows.cluster is not None
    between = _between_with_risks if further > is_clustered else _between_for_units
    between = _between if is_clustered and not further else between
    most = max(_NUMBERS_AT_ONCE // (later.shape[1] * len(next(iter(draws.values())))), 16)
    pieces = []
    size = min(size_class(age.size, 16), 1 << most.bit_length())
    for first in range(0, age.size, size):
        batch = np.minimum(np.arange(first, first + size), age.size - 1)
        found = fit.evaluate(between, draws, None, None if x is None else x[batch], age[batch], later[batch])
        pieces.append(found[:, : age.size - first])
    return np.clip(pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1), 0.0, 1e100)


def risk_score(fit: Posterior, x: np.ndarray) -> np.ndarray:
    """A score that orders the rows by their hazard."""
    later = np.broadcast_to(np.median(fit.times), (len(x), 1))
    return np.log(masses(fit, fit.some_draws(4), x, np.zeros(len(x)), later)[..., 0] + 1e-300).mean(axis=0)


def arm_of(fit: Posterior, x: np.ndarray) -> np.ndarray:
    """A number for each row's arm, baseline and cluster. No stratum may mix those, as no hazard lies between two."""
    x = x.reshape(len(x), -1)
    places = [0] if fit.parts.likelihood.by_arm else list(fit.labels.places(ARM, STRATUM))
    places += [_own_columns(fit)] if fit.rows.cluster is not None and x.shape[1] > _own_columns(fit) else []
    return np.unique(x[:, places], axis=0, return_inverse=True)[1].ravel() if places else np.zeros(len(x), int)


def in_cluster(fit: Posterior, x: np.ndarray, number: int) -> np.ndarray:
    """The ``x`` of units, moved to one cluster."""
    return np.where(np.arange(x.shape[1]) == _own_columns(fit), number, x)


def stratify(keys: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
    """Each row's stratum, from 0. A key with too many values is cut half by its quantiles and half evenly."""
    code = np.zeros(keys[0].size, int)
    for key, size in zip(keys, sizes, strict=True):
        edges = np.unique(key)
        if edges.size > size:
            shares = np.arange(1, size // 2 + 1) / (size // 2)
            edges = np.union1d(np.quantile(key, shares), edges[0] + shares * np.ptp(edges))
        code = code * (size + 1) + np.searchsorted(edges, key)
    return np.unique(code, return_inverse=True)[1]


def means(stratum: np.ndarray, weight: np.ndarray, values: Any) -> Any:
    """The weighted mean of the values in each stratum."""
    if values is None:
        return None
    if values.ndim > 1:
        return np.column_stack([means(stratum, weight, column) for column in values.T])
    return np.bincount(stratum, weight * values) / np.bincount(stratum, weight)


def patterns(x: np.ndarray) -> np.ndarray:
    """A number that is the same for equal rows, and almost surely for no others."""
    x = (x - x[:1]).reshape(len(x), -1)
    return np.sum(x / np.maximum(x.std(axis=0), 1e-300) * np.random.default_rng(0).uniform(1, 2, x.shape[1]), axis=1)


def few_rows(
    fit: Posterior, x: np.ndarray, weight: np.ndarray, most: int, *alongside: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The shares and the rows of a mixture that stands for these rows: themselves, if few are distinct.

    Then come the rows that stand for each of those ``alongside``, in the same groups.
    """
    key = patterns(np.hstack([x, *alongside]))
    arm = arm_of(fit, x)
    stratum = stratify([arm, key if np.unique(key).size <= most else risk_score(fit, x)], [arm.max() + 1, most])
    return np.bincount(stratum, weight) / weight.sum(), *(means(stratum, weight, rows) for rows in (x, *alongside))


def subjects(fit: Posterior) -> np.ndarray:
    """The first row of each unit, among the rows that count."""
    real = np.flatnonzero(fit.rows.weight > 0)
    if fit.owners is None or fit.rows.entry is None:
        return real
    real = real[np.argsort(fit.rows.time[real], kind="stable")]
    return real[np.unique(fit.owners[real], return_index=True)[1]]
