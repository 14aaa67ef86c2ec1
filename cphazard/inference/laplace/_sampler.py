"""The proposals, their weights under the model's own density, and the draws. Nothing is compiled.

A proposal picks a box, change points evenly inside it, and the other parameters from a t distribution about the box's
mode. The approximations decide only how even the weights are. See docs/analyse.md.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...data._errors import raise_for_status
from ...data._lifetimes import Lifetimes
from ...models._model import Model, parts, unlabelled
from ...models._parts import Params, Setup, Stats
from ...runtime.interpreter._function import InBatches, interpreted
from .._evidence import Evidence
from .._sample import Run, in_chains
from ._boxes import adapted_boxes
from ._modes import DIFFERENCE
from ._weights import effective_size, mean_weight, resampled, student

_PILOT = 512  # proposals
_MOST_PER_DRAW = 2
_NUMBERS_AT_ONCE = 2**15


class _Weighted(NamedTuple):
    """Proposals, with the proposal as the first axis."""

    tau: np.ndarray
    theta: np.ndarray
    log_weight: np.ndarray


class LaplaceSampler:
    """A model's posterior on some rows. Its change points must share one uniform prior, and nothing else be ordered."""

    def __init__(self, model: Model, rows: Lifetimes, seed: int) -> None:
        model, rows = unlabelled(model, rows)
        self._model = model
        self._rng = np.random.default_rng(seed)
        self._setup, self._fixed, size = interpreted(_prepared, model, rows)
        raise_for_status(self._setup.status)
        self._batch = int(np.clip(_NUMBERS_AT_ONCE // rows.time.size, 1, 128))
        self._evaluated = InBatches(_at_point, self._batch, model, self._setup)
        table = self._setup.track.table
        window = self._fixed["tau_range"]
        with np.errstate(all="ignore"):
            self._boxes = adapted_boxes(self._log_density, window, table.knots, table.events, size.size)
            self._log_constant = self._log_scale() + math.lgamma(len(window) + 1)  # tau is held in order
            self._pilot = self._proposed(_PILOT)

    @property
    def estimate(self) -> Evidence:
        """The evidence from a few proposals."""
        return mean_weight(self._pilot.log_weight)

    def run(self, chains: int, draws: int) -> Run:
        """The draws, by systematic resampling of enough proposals to be worth as many."""
        count = chains * draws
        per_draw = min(_PILOT / effective_size(self._pilot.log_weight), _MOST_PER_DRAW)
        with np.errstate(all="ignore"):
            weighted = self._proposed(math.ceil(count * per_draw))
        chosen, stats = resampled(self._rng, weighted.log_weight, count)
        drawn = interpreted(_parameters, self._model, self._setup, weighted.tau[chosen], weighted.theta[chosen])
        if parts(self._model).completed is not None:
            seeds = self._rng.integers(2**31, size=count)
            drawn = InBatches(_completed, self._batch, self._model, self._setup)(seeds, drawn)
        return Run(in_chains(drawn, chains, draws), {**self._fixed, **stats})

    def _log_density(self, tau: np.ndarray, z: np.ndarray) -> np.ndarray:
        log_posterior, log_jacobian, _ = self._evaluated(tau, z)
        return np.nan_to_num(log_posterior + log_jacobian, nan=-np.inf, neginf=-np.inf)

    def _log_scale(self) -> float:
        """The constant that the coordinates leave out of their log Jacobian. They are linear, axis by axis."""
        best = self._boxes.modes.log_integral.argmax()
        z = self._boxes.modes.z[best]
        points = z + DIFFERENCE * np.eye(z.size + 1, z.size, -1)
        _, log_jacobian, theta = self._evaluated(np.tile(self._boxes.high[best], (len(points), 1)), points)
        return float(np.linalg.slogdet((theta[1:] - theta[0]) / DIFFERENCE)[1] - log_jacobian[0])

    def _proposed(self, count: int) -> _Weighted:
        boxes = self._boxes
        shares = boxes.shares
        box = self._rng.choice(shares.size, count, p=shares)
        tau = self._rng.uniform(boxes.low[box], boxes.high[box])
        standard, log_standard = student(self._rng, count, boxes.modes.z.shape[1])
        z = boxes.modes.z[box] + np.einsum("pzd,pd->pz", boxes.modes.root[box], standard)
        log_box = np.log(shares) - boxes.log_size - np.linalg.slogdet(boxes.modes.root)[1]
        log_posterior, log_jacobian, theta = self._evaluated(tau, z)
        log_weight = log_posterior + log_jacobian + self._log_constant - log_box[box] - log_standard
        return _Weighted(tau, theta, np.where(np.isnan(log_weight), -np.inf, log_weight))


def _target(model: Model, setup: Setup) -> Any:
    target_of = parts(model).target
    assert target_of is not None
    return target_of(setup)


def _prepared(model: Model, rows: Lifetimes) -> tuple[Setup, Stats, np.ndarray]:
    """The setup, what it settled of the priors, and an array as long as theta."""
    setup = parts(model).prepare(rows)
    theta = jax.eval_shape(_target(model, setup).prior_draw, jax.random.key(0))
    return setup, parts(model).fixed(setup), np.zeros(theta.shape)


def _at_point(tau: Array, z: Array, model: Model, setup: Setup) -> tuple[Array, Array, Array]:
    """The log posterior in theta, the log Jacobian of the coordinates, and theta."""
    target = _target(model, setup)
    theta, log_jacobian = target.theta_at(tau, z)
    return target.log_posterior(tau, theta), log_jacobian, theta


def _completed(seed: Array, params: Params, model: Model, setup: Setup) -> Params:
    completed = parts(model).completed
    assert completed is not None
    return completed(jax.random.key(seed), setup, params)


def _parameters(model: Model, setup: Setup, tau: Array, theta: Array) -> Params:
    return jax.vmap(_target(model, setup).to_params)(tau, theta)
