"""Whether counts vary more than Poisson's, judged from successive periods alone.

How two neighbours divide their total does not depend on their rate. So this holds whatever the model, and a fit that
has followed the noise with many changes cannot hide it.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ...data._lifetimes import Lifetimes, risks
from ...data._periods import counted
from ...kernels._counts import log_split_or_change
from ...models._dispersion import AUTO
from ...runtime.interpreter._function import interpreted

_CHANCE_OF_A_CHANGE = 0.1  # between two periods
_OVERLAP = 1.5  # each count is in two pairs, which makes the variance of the score so many times larger
_CLEAR = np.log(20.0)  # log Bayes factors
_POSSIBLE = np.log(2.0)


class Noise(NamedTuple):
    log_bayes_factor: float  # for dispersion, against Poisson counts
    dispersion: float  # its likeliest value, if there is any

    @property
    def is_clear(self) -> bool:
        return self.log_bayes_factor > _CLEAR

    @property
    def is_likely(self) -> bool:
        return self.log_bayes_factor > _POSSIBLE


def noise_of(rows: Lifetimes) -> Noise:
    """For rows that are not counts, the factor is 0."""
    if not counted(rows):
        return Noise(-np.inf, 0.0)
    exposure = rows._exposure * risks(rows) * (rows._ends[:, 1] - rows._ends[:, 0])
    is_watched = (rows.weight > 0) & (exposure > 0)
    columns = [np.zeros(rows.time.size), *(values for values in (rows.covariates, rows.cluster) if values is not None)]
    series = np.unique(np.column_stack(columns)[is_watched], axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort([rows.time[is_watched], series])
    events = rows.event[is_watched][order]
    exposure = exposure[is_watched][order]
    first = np.flatnonzero(np.diff(series[order]) == 0)
    if not first.size:
        return Noise(0.0, 0.0)
    share = exposure[first] / (exposure[first] + exposure[first + 1])
    log_likelihood = np.asarray(interpreted(_log_likelihood, events[first], events[first + 1], share)) / _OVERLAP
    log_mean = np.logaddexp.reduce(log_likelihood[1:]) - np.log(log_likelihood.size - 1)
    return Noise(float(log_mean - log_likelihood[0]), AUTO.values[1 + log_likelihood[1:].argmax()])


def _log_likelihood(first: Array, second: Array, share: Array) -> Array:
    """That of the pairs, for each dispersion of the default prior."""
    variance = np.square(AUTO.values)[:, None]
    return log_split_or_change(first[None], second[None], share[None], variance, _CHANCE_OF_A_CHANGE).sum(axis=1)
