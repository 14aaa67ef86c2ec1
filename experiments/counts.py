"""Simulated counts, and monitors that are run on many series of them."""

from functools import partial
from typing import Any

import jax
import numpy as np

import cphazard as cph

_SERIES_AT_ONCE = 250


def noisy_counts(rng: np.random.Generator, means: np.ndarray, dispersion: Any) -> np.ndarray:
    """Counts whose rate varies between periods with this coefficient of variation."""
    variance = np.maximum(np.square(dispersion), 1e-12) + 0 * means
    return 1.0 * rng.poisson(means * rng.gamma(1 / variance, variance))


@partial(jax.jit, static_argnums=(0, 1))
def _watched(watches: tuple[cph.Monitor, ...], key: str, counts: jax.Array) -> Any:
    def one_period(state: Any, events: jax.Array) -> tuple[Any, Any]:
        steps = [watch.step(state, events) for watch in watches]
        return steps[0][0], [info[key] for _, info in steps]

    return jax.vmap(lambda series: jax.lax.scan(one_period, watches[0].init(), series)[1])(counts)


def watched(watches: tuple[cph.Monitor, ...], key: str, counts: np.ndarray) -> np.ndarray:
    """One entry of the steps' info, with axes (monitor, series, period). All go by the state of the first."""
    batches = np.array_split(counts, -(-len(counts) // _SERIES_AT_ONCE))
    return np.concatenate([np.stack(_watched(watches, key, batch)) for batch in batches], axis=1)
