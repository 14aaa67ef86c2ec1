"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).

They are written out because ArviZ takes seconds to import and its interface differs between releases; the tests hold
them equal to ArviZ's. Concrete draws go through NumPy, which compiles nothing. Under ``jit`` or ``vmap`` the same lines
run on ``jax.numpy``; ``xp`` is whichever of the two is in use.

Axes: draws have (chain, draw, ...). A statistic sees the (chain, draw) of one element of the further axes.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..data._errors import InputError, one_of, whole_number


def rhat(draws: Any) -> Any:
    """Rank-normalised split R-hat of ``draws``: the larger of that for location and that for spread.

    ``draws`` has axes (chain, draw), and gives a float. With further axes it gives an array of their shape, and a dict
    of draws gives a dict. The value is NaN for a constant, for draws that are not all finite, and for fewer than four
    draws a chain.

    >>> round(rhat(np.random.default_rng(0).normal(size=(4, 1000))), 2)
    1.0
    >>> rhat({"rate": np.random.default_rng(0).normal(size=(4, 1000, 3))})["rate"].shape
    (3,)
    """

    def larger(xp: Any, x: Any) -> Any:
        halves = _split(xp, x)
        folded = xp.abs(halves - xp.median(halves))
        for_location = _plain_rhat(xp, _normal_scores(xp, halves))
        for_spread = _plain_rhat(xp, _normal_scores(xp, folded))
        return xp.fmax(for_location, for_spread)

    return _diagnose(larger, draws)


def ess(draws: Any, kind: str = "bulk") -> Any:
    """The effective size of ``draws``, of the ``kind`` "bulk" (on ranks), "tail" (5% and 95% points) or "mean".

    It takes arrays and dicts as ``rhat`` does.

    >>> ess(np.random.default_rng(0).normal(size=(4, 1000))) > 3000
    True
    """
    one_of("kind", kind, ("bulk", "tail", "mean"))

    def size(xp: Any, x: Any) -> Any:
        if kind == "tail":
            below = (xp.where(x <= point, 1.0, 0.0) for point in xp.quantile(x, np.array([0.05, 0.95])))
            return xp.minimum(*(_effective(xp, _split(xp, transformed)) for transformed in below))
        return _effective(xp, _normal_scores(xp, _split(xp, x)) if kind == "bulk" else _split(xp, x))

    return _diagnose(size, draws)


def mcse(draws: Any) -> Any:
    """The Monte Carlo standard error of the mean of ``draws``. It takes arrays and dicts as ``rhat`` does."""
    return _diagnose(lambda xp, x: x.std(ddof=1) / xp.sqrt(_effective(xp, _split(xp, x))), draws)


def nested_rhat(draws: Any, superchains: int) -> Any:
    """Nested R-hat (Margossian and others, 2024) for the ``draws`` of many short chains, in consecutive groups.

    It measures convergence when the chains of each group share one start: see ``sample``'s ``superchains``. It takes
    arrays and dicts as ``rhat`` does, and needs only one draw a chain.
    """

    def nested(xp: Any, x: Any) -> Any:
        if len(x) % whole_number("superchains", superchains, 1):
            raise InputError(f"{len(x)} chains do not divide into {superchains} superchains. Use a multiple.")
        x = x.reshape(superchains, -1, x.shape[-1])
        within = x.var(axis=2, ddof=1).mean(axis=1) if x.shape[2] > 1 else 0.0
        between = x.mean(axis=2).var(axis=1, ddof=1) if x.shape[1] > 1 else 0.0
        return xp.sqrt(1 + x.mean(axis=(1, 2)).var(ddof=1) / xp.mean(within + between))

    return _diagnose(nested, draws, fewest=1)


def _diagnose(statistic: Callable[[Any, Any], Any], draws: Any, fewest: int = 4) -> Any:
    """The ``statistic`` of each element of the draws, in NumPy or in JAX as they need; NaN where it has no meaning."""
    if isinstance(draws, Mapping):
        return {name: _diagnose(statistic, values, fewest) for name, values in draws.items()}

    def of_element(xp: Any, x: Any) -> Any:
        if x.shape[-1] < fewest:
            return xp.full((), np.nan)
        return xp.where(xp.isfinite(x).all() & (x.min() < x.max()), statistic(xp, x), np.nan)

    def of_all(xp: Any, x: Any) -> Any:
        x = xp.atleast_2d(xp.asarray(x, float))
        if x.ndim == 2:
            return of_element(xp, x)
        if x.size == 0:  # as the change points of a model that has none
            return xp.full(x.shape[2:], np.nan)
        elements_first = xp.moveaxis(x, (0, 1), (-2, -1))
        return xp.vectorize(lambda element: of_element(xp, element), signature="(chain,draw)->()")(elements_first)

    jax = sys.modules.get("jax")
    if jax is not None and isinstance(draws, jax.core.Tracer):
        from ..runtime._transforms import on_any_mesh

        return on_any_mesh(lambda x: of_all(jax.numpy, x))(draws)
    with np.errstate(all="ignore"):
        found = of_all(np, draws)
    return found if found.ndim else float(found)


def _split(xp: Any, x: Any) -> Any:
    """Each chain as two: its first half and its second."""
    half = x.shape[-1] // 2
    return xp.vstack([x[:, :half], x[:, -half:]])


def _running(xp: Any, name: str, x: Any) -> Any:
    """The running ``max`` or ``min``."""
    return getattr(np, f"{name}imum").accumulate(x) if xp is np else getattr(sys.modules["jax"].lax, f"cum{name}")(x)


def _normal_scores(xp: Any, x: Any) -> Any:
    """The draws as normal quantiles of their ranks. Tied draws share their mean rank."""
    from scipy.special import ndtri

    order = xp.argsort(x.ravel())
    place = xp.arange(x.size)
    ascending = x.ravel()[order]
    first = _running(xp, "max", xp.where(ascending != xp.roll(ascending, 1), place, 0))
    last = _running(xp, "min", xp.where(ascending != xp.roll(ascending, -1), place, x.size - 1)[::-1])[::-1]
    if xp is np:
        rank = np.empty(x.size)
        rank[order] = (first + last) / 2 + 1
    else:
        from jax.scipy.special import ndtri  # type: ignore[assignment]

        rank = xp.zeros(x.size).at[order].set((first + last) / 2 + 1)
    return ndtri((rank - 3 / 8) / (x.size + 1 / 4)).reshape(x.shape)


def _plain_rhat(xp: Any, x: Any) -> Any:
    length = x.shape[1]
    return xp.sqrt((length - 1) / length + x.mean(axis=1).var(ddof=1) / x.var(axis=1, ddof=1).mean())


def _effective(xp: Any, x: Any) -> Any:
    """The effective size, by Geyer's initial monotone sequence on the autocorrelation pooled over chains."""
    length = x.shape[1]
    spread = xp.ptp(x)
    x = (x - x.mean()) / spread
    power = xp.abs(xp.fft.rfft(x - x.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = xp.fft.irfft(power.mean(axis=0))[:length] / length
    rho = 1 - (covariance[0] * length / (length - 1) - covariance) / (covariance[0] + x.mean(axis=1).var(ddof=1))
    rho = xp.where(np.arange(length) == 0, 1.0, rho)
    pairs = rho[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    index = np.arange(pairs.size)
    stop = xp.argmax((pairs <= 0) | (index == index[-1]))
    autocorrelation_time = (
        -1 + 2 * xp.where(index < stop, _running(xp, "min", pairs), 0.0).sum() + xp.maximum(rho[2 * stop], 0.0)
    )
    return xp.where(spread == 0, x.size, x.size / xp.maximum(autocorrelation_time, 1 / np.log10(x.size)))
