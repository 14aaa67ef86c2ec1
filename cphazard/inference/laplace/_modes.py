"""The mode and the curvature of the continuous parameters, at many placings of the change points at once.

Newton's method runs on finite differences, so the density is traced once and no derivative of it at all. The
coordinates ``z`` are the model's own, in which the posterior's scales are near 1.

Axes: ``placing`` is one set of change points, and ``z`` a coordinate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of tau and z, with a first axis of points

DIFFERENCE = 0.01
_MOST_STEPS = 30
_LEAST_CURVATURE = 0.01
_SETTLED = 0.5  # Newton's last step is taken on trust if it promises a smaller rise than this
_HOPELESS = 25.0  # in logs, behind the best placing


class Modes(NamedTuple):
    """A normal approximation at each placing."""

    z: np.ndarray  # (placing, z)
    root: np.ndarray  # (placing, z, z), of the covariance
    log_integral: np.ndarray  # (placing,), of the density over z


def modes(log_density: LogDensity, tau: np.ndarray, start: np.ndarray) -> Modes:
    """The approximations at the placings ``tau``, by a climb from ``start``. A step that does not rise is halved."""
    count, size = start.shape
    offsets = _offsets(size)
    z = start.copy()
    step = np.zeros_like(z)
    height = np.full(count, -np.inf)
    promised = np.zeros(count)
    root = np.tile(np.eye(size), (count, 1, 1))
    climbing = np.arange(count)
    for _ in range(_MOST_STEPS):
        points = (z + step)[climbing, None] + offsets
        values = log_density(np.repeat(tau[climbing], len(offsets), axis=0), points.reshape(-1, size))
        values = values.reshape(climbing.size, len(offsets))
        has_risen = np.isfinite(values).all(axis=1) & (values[:, 0] > height[climbing])
        risen = climbing[has_risen]
        fallen = climbing[~has_risen]
        z[risen] += step[risen]
        height[risen] = values[has_risen, 0]
        step[risen], root[risen], promised[risen] = _newton(values[has_risen], size)
        step[fallen] /= 2
        promised[fallen] /= 2
        climbing = np.flatnonzero((promised > _SETTLED) & (height + 3 * promised > height.max() - _HOPELESS))
        if not climbing.size:
            break
    log_volume = np.linalg.slogdet(root)[1] + size / 2 * np.log(2 * np.pi)
    is_settled = promised <= _SETTLED
    return Modes(z + step * is_settled[:, None], root, height + promised * is_settled + log_volume)


def _offsets(size: int) -> np.ndarray:
    """The points of the differences: the centre, a step each way along each axis, and one along each pair of axes."""
    axes = np.eye(size)
    first, second = np.triu_indices(size, 1)
    return DIFFERENCE * np.concatenate([np.zeros((1, size)), axes, -axes, axes[first] + axes[second]])


def _newton(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the density at the offsets: Newton's step, the root of the covariance, and the rise that is promised."""
    centre, ahead, behind, paired = np.split(values, [1, 1 + size, 1 + 2 * size], axis=1)
    first, second = np.triu_indices(size, 1)
    gradient = (ahead - behind) / (2 * DIFFERENCE)
    hessian = np.eye(size) * (ahead + behind - 2 * centre)[:, None]
    hessian[:, first, second] = paired - ahead[:, first] - ahead[:, second] + centre
    curvatures, directions = np.linalg.eigh(-hessian / DIFFERENCE**2, "U")
    root = directions / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))[:, None]
    whitened = np.einsum("pzd,pz->pd", root, gradient)
    return np.einsum("pzd,pd->pz", root, whitened), root, np.sum(whitened**2, axis=1) / 2
