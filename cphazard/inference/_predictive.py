"""Predictive scores: leave-one-out densities, exactly or by Pareto smoothed importance sampling, and WAIC."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._lifetimes import Lifetimes
from ..kernels._batches import map_in_batches
from ..models._likelihood import pointwise
from ..models._model import Model, parts, unlabelled
from ..models._parts import Params
from ..runtime._compile import host_jit
from ._evidence import log_mean_exp
from ._methods import method_of

_BLOCK_NUMBERS = 2**23


class Score(NamedTuple):
    """An expected log predictive density.

    Attributes:
        elpd: The sum over units.
        error: Its standard error over the units.
        pointwise: The value for one unit of each row of the data; or for each ``id``, where a unit has several rows.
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
    model, rows = unlabelled(model, rows)
    size = min(rows.time.size, max(1, _BLOCK_NUMBERS // len(next(iter(draws.values())))))
    for first in range(0, rows.time.size, size):
        block = jax.tree.map(
            lambda column_values, first=first: np.nan_to_num(column_values[first : first + size]), rows
        )
        values = np.asarray(_pointwise(model, draws, block.pad(size)))[:, : block.time.size]
        yield np.where(block.weight > 0, values, 0.0)


class Units(NamedTuple):
    """What is left out at a time: one of the units that a row stands for, or all the rows of one id."""

    owner: np.ndarray  # of each row, from 0
    weight: np.ndarray  # how many such units there are
    share: np.ndarray  # of each row, its weight in one of them


def units(weight: np.ndarray, owners: np.ndarray | None = None) -> Units:
    """The units of rows with these weights and, if they have any, these ids."""
    owner = np.arange(weight.size) if owners is None else np.unique(np.nan_to_num(owners), return_inverse=True)[1]
    most = np.zeros(owner.max() + 1)
    np.maximum.at(most, owner, weight)
    return Units(owner, most, weight / np.maximum(most[owner], 1e-300))


def unit_blocks(model: Model, draws: Params, rows: Lifetimes, units: Units) -> Iterator[np.ndarray]:
    """As ``pointwise_blocks``, with the rows of each unit added up."""
    order = np.argsort(units.owner, kind="stable")
    first = 0
    carried = np.zeros(1)
    ends_unit = np.diff(units.owner[order], append=-1) != 0
    for block in pointwise_blocks(model, draws, jax.tree.map(lambda column_values: column_values[order], rows)):
        in_block = slice(first, first + block.shape[1])
        first = first + block.shape[1]
        sums = np.add.reduceat(
            block * units.share[order][in_block], np.flatnonzero(np.append(True, ends_unit[in_block][:-1])), 1
        )
        sums[:, 0] += carried
        carried, sums = (np.zeros(1), sums) if ends_unit[in_block][-1] else (sums[:, -1], sums[:, :-1])
        if sums.size:
            yield sums


def _score(values: np.ndarray, weight: np.ndarray, method: str, diagnostic: float) -> Score:
    elpd = float(weight @ values)
    return Score(elpd, float(np.sqrt(weight @ (values - elpd / weight.sum()) ** 2)), values, method, diagnostic)


def waic(model: Model, draws: Params, rows: Lifetimes, units: Units) -> Score:
    """The widely applicable information criterion, as an expected log predictive density."""
    with np.errstate(invalid="ignore"):
        pieces = [(log_mean_exp(block), block.var(axis=0)) for block in unit_blocks(model, draws, rows, units)]
    fit, penalty = map(np.concatenate, zip(*pieces, strict=True))
    return _score(fit - penalty, units.weight, "waic", float(units.weight @ penalty))


def posterior_predictive(model: Model, draws: Params, rows: Lifetimes) -> float:
    """Achcar, Loibel and Andrade (2007), (4.2), in logs and summed. Each row is scored by a fit that saw it."""
    return float(rows.weight @ np.concatenate([log_mean_exp(block) for block in pointwise_blocks(model, draws, rows)]))


def harmonic_mean(model: Model, draws: Params, rows: Lifetimes) -> float:
    """The harmonic mean estimate of the log evidence, the same paper's (4.5). Its variance is usually infinite."""
    total = 0.0
    first = 0
    for block in pointwise_blocks(model, draws, rows):
        total = total + block @ rows.weight[first : first + block.shape[1]]
        first = first + block.shape[1]
    return -float(log_mean_exp(-np.asarray(total)))


def most_pareto_k(draws: int) -> float:
    """The Pareto k past which so many draws give no reliable estimate (Vehtari and others, 2024)."""
    return min(1 - 1 / np.log10(max(draws, 2)), 0.7)


def psis_loo(model: Model, draws: Params, rows: Lifetimes, units: Units, efficiency: float) -> Score:
    """Leave-one-out by Pareto smoothed importance sampling.

    ``efficiency`` is the effective size of the draws over their number.
    """
    values: list[np.ndarray] = []
    shapes = []
    for block in unit_blocks(model, draws, rows, units):
        for column in block.T:
            log_weight, shape = smooth(-column * min(units.weight[len(values)], 1.0), efficiency)
            values.append(log_mean_exp(log_weight + column) - log_mean_exp(log_weight))
            shapes.append(shape)
    return _score(np.array(values), units.weight, "psis", float(np.max(shapes)))


def smooth(log_ratio: np.ndarray, efficiency: float = 1.0) -> tuple[np.ndarray, float]:
    """The log weights with the largest replaced by a fitted Pareto tail, and that tail's shape k.

    See Vehtari and others (2024).
    """
    log_weight = log_ratio - log_ratio.max()
    order = np.argsort(log_ratio)
    cutoff = max(
        log_weight[order[-int(np.ceil(min(log_weight.size / 5, 3 * np.sqrt(log_weight.size / efficiency)))) - 1]],
        -700.0,
    )
    tail = order[log_weight[order] > cutoff]
    excess = np.exp(log_weight[tail]) - np.exp(cutoff)
    if tail.size < 5 or excess[tail.size // 4] <= 0:
        return log_weight, -np.inf if np.ptp(log_weight) < 1e-6 else np.inf
    # Zhang and Stephens' (2009) estimate: a posterior mean over a grid of the ratio of shape to scale.
    count = 30 + int(np.sqrt(tail.size))
    grid = 1 / excess[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * excess[int(tail.size / 4 + 0.5) - 1])
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    profile = tail.size * (np.log(-grid / shapes) - shapes - 1)
    ratio = grid @ np.exp(profile - log_mean_exp(profile)) / count
    raw = np.log1p(-ratio * excess).mean()
    shape = (tail.size * raw + 5) / (tail.size + 10)
    quantiles = -raw / ratio * np.expm1(-shape * np.log1p(-(np.arange(tail.size) + 0.5) / tail.size)) / shape
    log_weight[tail] = np.minimum(np.log(quantiles + np.exp(cutoff)), 0.0)
    return log_weight, float(shape)


@host_jit
def _left_out(model: Model, rows: Lifetimes, owner: Array, removed: Array) -> Array:
    """The log evidence less that without the weights ``removed`` of each owner's rows."""
    setup = parts(model).prepare(rows)
    reweighted = method_of(model, rows, "exact").reweighted

    def without(unit: Array) -> Array:
        assert reweighted is not None
        return reweighted(setup, setup.rows.weight - removed * (owner == unit))

    evidence = map_in_batches(without, (jnp.arange(owner.size + 1),), 1)
    return evidence[-1] - evidence[:-1]


def exact_loo(model: Model, rows: Lifetimes, units: Units) -> Score:
    """The evidence over the evidence without one unit, under the same priors and places for tau. Rows may be padded."""
    part = np.minimum(units.weight, 1.0)
    spare = (0, rows.time.size - units.owner.size)
    found = _left_out(model, rows, np.pad(units.owner, spare), np.pad(part[units.owner] * units.share, spare))
    values = np.where(part > 0, np.asarray(found)[: part.size] / np.maximum(part, 1e-300), 0.0)
    return _score(values, units.weight, "exact", np.nan)
