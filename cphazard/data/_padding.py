"""Size classes: data sets of similar size get one shape, and so share one compilation."""

import math

import jax
import numpy as np

from ._errors import InputError
from ._lifetimes import Labels, Lifetimes

MAX_BOOTSTRAP_UNITS = 2_000_000


def size_class(size: int, smallest: int = 128) -> int:
    """Round up: to a power of two below 512, then in four steps for each doubling."""
    if size <= 512:
        return max(smallest, 1 << max(size - 1, 0).bit_length())
    step = 1 << (int(math.log2(size)) - 2)
    return -(-size // step) * step


def compact(data: Lifetimes) -> Lifetimes:
    """Sort the rows, merge equal ones into weights, and pad to a size class.

    The result depends on neither the order of the rows nor on whether counts were written out.
    """
    real = np.asarray(data.weight) > 0
    real[0] |= not real.any()
    rows = jax.tree.map(lambda a: np.nan_to_num(np.asarray(a)[real]), data)
    if rows.entry is not None and not rows.entry.any():
        rows = rows._replace(entry=None)
    keys = [values for name, values in rows._row_fields().items() if name != "weight"]
    keys += [] if rows.covariates is None else list(rows.covariates.T)
    order = np.lexsort(keys[::-1])
    fresh = np.zeros(order.size - 1, bool)
    for key in keys:
        fresh |= np.diff(key[order]) != 0
    starts = np.flatnonzero(np.append(True, fresh))
    merged = jax.tree.map(lambda a: a[order[starts]], rows)
    merged = merged._replace(
        weight=np.add.reduceat(rows.weight[order], starts), _labels=Labels(covariates=data.covariate_names)
    )
    return merged.pad(size_class(starts.size, 16 if starts.size <= 16 else 128))


def one_unit_a_row(data: Lifetimes) -> Lifetimes:
    """The counts written out, so that each unit can be simulated by itself; padded to a size class."""
    rows = compact(data)
    counts = np.round(rows.weight).astype(int)
    if np.any(counts != rows.weight) or counts.sum() > MAX_BOOTSTRAP_UNITS:
        raise InputError(
            f"The bootstrap of mle simulates units, so weights must be whole counts, of {MAX_BOOTSTRAP_UNITS:,}"
            " units at most. Use a Bayesian method, or cphazard.mle for the estimate alone."
        )
    units = jax.tree.map(lambda a: np.repeat(a, counts, axis=0), rows._replace(weight=np.ones(counts.size)))
    return units.pad(size_class(units.time.size, 16))
