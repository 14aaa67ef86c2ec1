"""Equal rows merged into weights, and weights written out as rows."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._errors import InputError
from ._lifetimes import Lifetimes
from ._padding import size_class
from ._periods import exits, on_one_grid, recorded

MAX_BOOTSTRAP_UNITS = 2_000_000


def compact(data: Lifetimes) -> Lifetimes:
    """The rows sorted, with equal ones merged into weights, and padded to a size class.

    The result depends on neither the order of the rows nor on whether counts were written out.
    """
    real = np.asarray(data.weight) > 0
    real[0] |= not real.any()
    rows = data
    if not (real.all() and data.weight[0] > 0):
        rows = jax.tree.map(lambda column_values: np.nan_to_num(np.asarray(column_values)[real]), data)
    rows = merged_by_hash(jax.tree.map(np.asarray, rows))[0]
    if rows.entry is not None and not rows.entry.any():
        rows = rows._replace(entry=None, _ends=None if rows._ends is None else rows._ends[:, :2])
    keys = _keys(rows)
    order = np.lexsort(keys[::-1])
    fresh = np.zeros(order.size - 1, bool)
    for key in keys:
        fresh |= np.diff(key[order]) != 0
    starts = np.flatnonzero(np.append(True, fresh))
    distinct = jax.tree.map(lambda column_values: column_values[order[starts]], rows)
    kind = data._labels.recorded if recorded(data) else "auto"
    labels = replace(data._labels.for_programs(data.covariate_names), recorded=kind, outcomes=None)
    distinct = distinct._replace(weight=np.add.reduceat(rows.weight[order], starts), _labels=labels)
    return distinct.pad(size_class(starts.size, 16 if starts.size <= 16 else 128))


def _keys(rows: Lifetimes) -> list[Any]:
    """The columns that tell rows apart."""
    keys = [values for name, values in rows._row_fields().items() if name != "weight"]
    matrices = rows.covariates, rows._ends, None if rows._exposure is None else rows._exposure[:, None]
    return keys + [column for matrix in matrices if matrix is not None for column in matrix.T]


def merged_by_hash(rows: Lifetimes) -> tuple[Lifetimes, np.ndarray | None]:
    """The rows with equal ones merged, and the place of each row among those; or the rows as they are, and None.

    Many rows with few distinct times merge far faster by hashing than by sorting.
    """
    sample = rows.time[:: max(1, rows.time.size // 4096)]
    if rows.time.size < 20_000 or np.unique(sample).size > sample.size / 4 or not rows.weight.min() > 0:
        return rows, None
    from pandas import factorize

    keys = _keys(rows)
    code = factorize(keys[0])[0] * 2 + (keys[1] > 0)
    chosen = np.zeros(code.max() + 1, int)
    chosen[code] = np.arange(code.size)
    for key in keys[1:]:
        if np.any(key[chosen][code] != key):
            key_code, levels = factorize(key)
            code = factorize(code * levels.size + key_code)[0]
            chosen = np.zeros(code.max() + 1, int)
            chosen[code] = np.arange(code.size)
    weight = np.bincount(code, rows.weight)
    used = weight > 0  # a time with events alone, or with none, leaves a code free
    merged = jax.tree.map(lambda column_values: column_values[chosen[used]], rows)
    return merged._replace(weight=weight[used]), (np.cumsum(used) - 1)[code]


def merged(rows: Lifetimes, room: int) -> Lifetimes:
    """Under a transform: equal rows merged into at most ``room``. Were there more, the weights are NaN."""
    keys = [jnp.where(rows.weight > 0, key, 0.0) for key in _keys(rows)]
    order = jnp.lexsort(keys[::-1])
    slot = jnp.cumsum(jnp.stack([jnp.diff(key[order], prepend=key[order[0]]) != 0 for key in keys]).any(axis=0))
    weight = jnp.zeros(room).at[slot].add(rows.weight[order])
    first = order[jnp.minimum(jnp.searchsorted(slot, jnp.arange(room)), slot.size - 1)]
    return jax.tree.map(lambda column_values: column_values[first], rows)._replace(
        weight=jnp.where(slot[-1] < room, weight, jnp.nan)
    )


def one_unit_a_row(data: Lifetimes) -> Lifetimes:
    """The counts written out, so that each unit can be simulated by itself; padded to a size class."""
    rows = compact(data)
    counts = np.round(rows.weight).astype(int)
    if np.any(counts != rows.weight) or counts.sum() > MAX_BOOTSTRAP_UNITS:
        raise InputError(
            f"The bootstrap of mle simulates units, so weights must be whole counts, of {MAX_BOOTSTRAP_UNITS:,}"
            " units at most. Use a Bayesian method, or cphazard.mle for the estimate alone."
        )
    units = jax.tree.map(
        lambda column_values: np.repeat(column_values, counts, axis=0), rows._replace(weight=np.ones(counts.size))
    )
    if recorded(rows) and rows.covariates is None and rows.log_risk is None and (rows.event > 0).any():
        real = rows.weight > 0
        low, high, _ = exits(rows)
        widths = np.unique((high - low)[real & (rows.event > 0)] / high.max())
        if widths[0] > 0 and on_one_grid(rows):
            # A replicate can run on past the last failure, where nothing censors it.
            ends_in_failure = rows.event[rows.time.argmax()] > 0
            places = 2 * np.unique(rows._ends[real]).size + 8 / widths[0] * ends_in_failure + 1 / widths[0]
            starts = [np.unique(column[real]).size for column in (rows.entry, rows.group) if column is not None]
            room = size_class(int((places + np.sum(real & (rows.event == 0))) * np.prod(starts)))
            units = units._labelled(outcomes=room) if room < units.time.size / 2 else units
    return units.pad(size_class(units.time.size, 16))
