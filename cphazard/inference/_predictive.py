"""Predictive scores: leave-one-out densities, exactly or by Pareto smoothed importance sampling, and WAIC."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._lifetimes import Lifetimes
from ..kernels._batches import map_in_batches
from ..kernels._compile import host_jit
from ..models._likelihood import pointwise
from ..models._model import Model, parts
from ..models._parts import Params
from ._evidence import log_mean_exp
from ._methods import method_of

_BLOCK_NUMBERS = 2**23


class Score(NamedTuple):
    """An expected log predictive density.

    Attributes:
        elpd: The sum over units.
        error: Its standard error over the units.
        pointwise: The value for one unit of each row of the data.
        method: ``exact``, ``psis`` or ``waic``.
        diagnostic: The largest Pareto k for ``psis``; the effective number of parameters for ``waic``.
    """

    elpd: float
    error: float
    pointwise: np.ndarray
    method: str
    diagnostic: float


@host_jit
def _pointwise(model: Model, draws: Params, rows: Lifetimes) -> Array:
    return map_in_batches(lambda params: pointwise(parts(model).likelihood, params, rows), (draws,), 16)


def pointwise_blocks(model: Model, draws: Params, rows: Lifetimes) -> Iterator[np.ndarray]:
    """The log likelihood of one unit of each row under each of the flat draws, a block of rows at a time."""
    size = min(rows.time.size, max(1, _BLOCK_NUMBERS // len(next(iter(draws.values())))))
    for first in range(0, rows.time.size, size):
        block = jax.tree.map(lambda a, first=first: np.nan_to_num(a[first : first + size]), rows)
        yield np.where(
            block.weight > 0, np.asarray(_pointwise(model, draws, block.pad(size)))[:, : block.time.size], 0.0
        )


def _score(values: np.ndarray, weight: np.ndarray, method: str, diagnostic: float) -> Score:
    elpd = float(weight @ values)
    return Score(elpd, float(np.sqrt(weight @ (values - elpd / weight.sum()) ** 2)), values, method, diagnostic)


def waic(model: Model, draws: Params, rows: Lifetimes) -> Score:
    with np.errstate(invalid="ignore"):
        pieces = [(log_mean_exp(block), block.var(axis=0)) for block in pointwise_blocks(model, draws, rows)]
    fit, penalty = map(np.concatenate, zip(*pieces, strict=True))
    return _score(fit - penalty, rows.weight, "waic", float(rows.weight @ penalty))


def posterior_predictive(model: Model, draws: Params, rows: Lifetimes) -> float:
    """Achcar, Loibel and Andrade (2007), (4.2), in logs and summed. Each row is scored by a fit that saw it."""
    return float(rows.weight @ np.concatenate([log_mean_exp(block) for block in pointwise_blocks(model, draws, rows)]))


def harmonic_mean(model: Model, draws: Params, rows: Lifetimes) -> float:
    """Their (4.5). Its variance is usually infinite."""
    total, first = 0.0, 0
    for block in pointwise_blocks(model, draws, rows):
        total, first = total + block @ rows.weight[first : first + block.shape[1]], first + block.shape[1]
    return -float(log_mean_exp(-np.asarray(total)))


def most_pareto_k(draws: int) -> float:
    """Past this, so many draws do not give a reliable estimate (Vehtari and others, 2024)."""
    return min(1 - 1 / np.log10(max(draws, 2)), 0.7)


def psis_loo(model: Model, draws: Params, rows: Lifetimes, efficiency: float) -> Score:
    """``efficiency`` is the effective size of the draws over their number."""
    values: list[np.ndarray] = []
    shapes = []
    for block in pointwise_blocks(model, draws, rows):
        for column in block.T:
            log_weight, shape = smooth(-column * min(rows.weight[len(values)], 1.0), efficiency)
            values.append(log_mean_exp(log_weight + column) - log_mean_exp(log_weight))
            shapes.append(shape)
    return _score(np.array(values), rows.weight, "psis", float(np.max(shapes)))


def smooth(log_ratio: np.ndarray, efficiency: float = 1.0) -> tuple[np.ndarray, float]:
    """Replace the largest ratios by a fitted Pareto tail (Vehtari and others, 2024); and that tail's shape k."""
    x, order = log_ratio - log_ratio.max(), np.argsort(log_ratio)
    cutoff = max(x[order[-int(np.ceil(min(x.size / 5, 3 * np.sqrt(x.size / efficiency)))) - 1]], -700.0)
    tail = order[x[order] > cutoff]
    excess = np.exp(x[tail]) - np.exp(cutoff)
    if tail.size < 5 or excess[tail.size // 4] <= 0:
        return x, -np.inf if np.ptp(x) < 1e-6 else np.inf
    # Zhang and Stephens' (2009) estimate: a posterior mean over a grid of the ratio of shape to scale.
    count = 30 + int(np.sqrt(tail.size))
    grid = 1 / excess[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * excess[int(tail.size / 4 + 0.5) - 1])
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    profile = tail.size * (np.log(-grid / shapes) - shapes - 1)
    ratio = grid @ np.exp(profile - log_mean_exp(profile)) / count
    raw = np.log1p(-ratio * excess).mean()
    shape = (tail.size * raw + 5) / (tail.size + 10)
    quantiles = -raw / ratio * np.expm1(-shape * np.log1p(-(np.arange(tail.size) + 0.5) / tail.size)) / shape
    x[tail] = np.minimum(np.log(quantiles + np.exp(cutoff)), 0.0)
    return x, float(shape)


@host_jit
def _left_out(model: Model, rows: Lifetimes) -> Array:
    setup, reweighted = parts(model).prepare(rows), method_of(model, rows, "exact").reweighted
    unit = jnp.minimum(setup.rows.weight, 1.0)

    def without(i: Array) -> Array:
        assert reweighted is not None
        return reweighted(setup, setup.rows.weight - unit * (jnp.arange(unit.size) == i))

    evidence = map_in_batches(without, (jnp.arange(unit.size + 1),), 1)
    return jnp.where(unit > 0, (evidence[-1] - evidence[:-1]) / unit, 0.0)


def exact_loo(model: Model, rows: Lifetimes) -> Score:
    """The evidence over the evidence without one unit, under the same priors and places for tau."""
    return _score(np.asarray(_left_out(model, rows))[: rows.time.size], rows.weight, "exact", np.nan)
