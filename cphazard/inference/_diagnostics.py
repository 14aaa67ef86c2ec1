"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), in NumPy.

They are written out because ArviZ takes seconds to import and its interface differs between releases; the
tests hold them equal to ArviZ's. Each takes draws with axes (chain, draw), and gives NaN for a constant or for
fewer than four draws a chain.
"""

from typing import Any

import numpy as np


def rhat(draws: Any) -> float:
    """Rank-normalised split R-hat: the larger of its values for location and for spread.

    >>> round(rhat(np.random.default_rng(0).normal(size=(4, 1000))), 2)
    1.0
    """
    x = np.asarray(draws, float)
    if _degenerate(x):
        return np.nan
    halves = _split(x)
    return float(
        np.fmax(_plain_rhat(_normal_scores(halves)), _plain_rhat(_normal_scores(np.abs(halves - np.median(halves)))))
    )


def ess(draws: Any, kind: str = "bulk") -> float:
    """The effective sample size: ``"bulk"`` (on ranks), ``"tail"`` (5% and 95% points) or ``"mean"``.

    >>> ess(np.random.default_rng(0).normal(size=(4, 1000))) > 3000
    True
    """
    x = np.asarray(draws, float)
    if kind not in ("bulk", "tail", "mean"):
        raise ValueError(f"kind is {kind!r}. Use bulk, tail or mean.")
    if _degenerate(x):
        return np.nan
    if kind == "tail":
        return min(_effective(_split(1.0 * (x <= point))) for point in np.quantile(x, [0.05, 0.95]))
    return _effective(_normal_scores(_split(x)) if kind == "bulk" else _split(x))


def mcse(draws: Any) -> float:
    """The Monte Carlo standard error of the mean."""
    x = np.asarray(draws, float)
    return np.nan if _degenerate(x) else float(x.std(ddof=1) / np.sqrt(ess(x, "mean")))


def nested_rhat(draws: Any, superchains: int) -> float:
    """Nested R-hat (Margossian and others, 2024) for many short chains, in consecutive groups.

    It measures convergence when the chains of each group share one start: see ``sample``'s ``superchains``.
    """
    x = np.asarray(draws, float)
    x = x.reshape(superchains, -1, x.shape[-1])
    within = x.var(axis=2, ddof=1).mean(axis=1) if x.shape[2] > 1 else 0.0
    between = x.mean(axis=2).var(axis=1, ddof=1) if x.shape[1] > 1 else 0.0
    return float(np.sqrt(1 + x.mean(axis=(1, 2)).var(ddof=1) / np.mean(within + between)))


def _degenerate(x: np.ndarray) -> bool:
    return x.shape[-1] < 4 or not np.isfinite(x).all() or x.min() == x.max()


def _split(x: np.ndarray) -> np.ndarray:
    x, half = np.atleast_2d(x), x.shape[-1] // 2
    return np.vstack([x[:, :half], x[:, -half:]])


def _normal_scores(x: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, inverse, counts = np.unique(x.ravel(), return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - (counts - 1) / 2 - 3 / 8) / (x.size + 1 / 4))[inverse].reshape(x.shape)


def _plain_rhat(x: np.ndarray) -> float:
    length = x.shape[1]
    with np.errstate(all="ignore"):
        return np.sqrt((length - 1) / length + x.mean(axis=1).var(ddof=1) / x.var(axis=1, ddof=1).mean())


def _effective(x: np.ndarray) -> float:
    """Geyer's initial monotone sequence, on the autocorrelation pooled over chains."""
    length, spread = x.shape[1], np.ptp(x)
    if spread == 0:
        return float(x.size)
    x = (x - x.mean()) / spread
    power = np.abs(np.fft.rfft(x - x.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:length] / length
    rho = 1 - (covariance[0] * length / (length - 1) - covariance) / (covariance[0] + x.mean(axis=1).var(ddof=1))
    rho[0] = 1.0
    pairs = rho[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else pairs.size - 1
    time = -1 + 2 * np.minimum.accumulate(pairs[:stop]).sum() + max(rho[2 * stop], 0.0)
    return float(x.size / max(time, 1 / np.log10(x.size)))
