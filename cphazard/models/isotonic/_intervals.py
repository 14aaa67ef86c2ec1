"""Confidence intervals for the isotonic estimate: by likelihood ratio, and by Chernoff's distribution.

Each function takes the isotonic model's set-up: its risk table, diagram, times and ``flat_from``.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...data._errors import InputError
from ...kernels._batches import map_in_batches
from ...kernels._bisect import bisect
from . import _pava as pava

# For each level, the quantiles of: the limit of the isotonic likelihood ratio (Banerjee and Wellner), the
# absolute value of Chernoff's variable (Groeneboom and Wellner), and chi-squared on one degree of freedom.
_QUANTILES = {0.9: (1.61, 0.845081, 2.705543), 0.95: (2.28, 0.998181, 3.841459), 0.99: (3.86, 1.286659, 6.634897)}


def _quantiles(level: float) -> tuple[float, float, float]:
    if level not in _QUANTILES:
        raise InputError(
            f"`level` is {level!r}. Isotonic intervals are tabled for 0.9, 0.95 and 0.99: use one of them."
        )
    return _QUANTILES[level]


def _neighbours(setup: Any, t: Array) -> tuple[Array, Array]:
    """The usable points on both sides of each time."""
    rank = jnp.cumsum(setup.diagram.usable)
    before = jnp.clip(rank[jnp.maximum(jnp.searchsorted(setup.times, t) - 1, 0)], 1, rank[-1] - 1)
    return jnp.searchsorted(rank, before), jnp.searchsorted(rank, before + 1)


def ratio_hazard(setup: Any, t: Array, rate: Array, level: float) -> Array:
    """All values of the hazard at each time that the likelihood ratio test accepts."""
    isotonic, _, regular = _quantiles(level)
    diagram = setup.diagram
    mirror = diagram.reversed()
    last = diagram.events.size - 1
    left = pava.parents(diagram)
    right = pava.parents(mirror, -1)
    best = pava.bounded_score(diagram, left, jnp.asarray(last), jnp.zeros(()), 1)

    def limits(before: Array, after: Array, rate: Array) -> Array:
        # The flat part is one regular parameter, and so can a period be. Its ratio is then chi-squared.
        critical = jnp.where((after == last) | setup.periods, regular, isotonic)

        def refused(log_value: Array) -> Array:
            value = jnp.exp(log_value)
            events, exposure = diagram.between(before, after)
            score = pava.bounded_score(diagram, left, before, value, 1) + pava.log_likelihood(events, exposure, value)
            return 2 * (best - score - pava.bounded_score(mirror, right, last - after, value, -1)) > critical

        centre = jnp.log(jnp.maximum(rate, 1e-6 / diagram.exposure[-1]))
        ends = jax.vmap(
            lambda sign: (
                centre
                + sign
                * bisect(lambda distance: refused(centre + sign * distance), jnp.zeros(()), jnp.full((), 30.0), 32)
            )
        )
        return jnp.exp(ends(jnp.array([-1.0, 1.0]))) * jnp.array([rate > 0, True])

    return jax.vmap(limits)(*_neighbours(setup, t), rate)


def ratio_tau(setup: Any, threshold: Array, level: float) -> Array:
    """All times at which the test accepts that the hazard crosses ``threshold``."""
    diagram = setup.diagram
    mirror = setup.diagram.reversed()
    score = pava.bounded_scores(diagram, pava.parents(diagram), threshold, 1)
    score += pava.bounded_scores(mirror, pava.parents(mirror, -1), threshold, -1)[::-1]
    index = jnp.arange(score.size)
    score = jnp.where(diagram.usable & (index < index[-1]), score, -jnp.inf)
    accepted = 2 * (score.max() - score) <= _quantiles(level)[0]
    following = jnp.min(jnp.where(diagram.usable & (index > jnp.max(accepted * index)), setup.times, jnp.inf))
    return jnp.array([setup.times[accepted.argmax()], jnp.minimum(following, setup.flat_from)])


def chernoff_hazard(setup: Any, t: Array, rate: Array, level: float) -> Array:
    """Theorem 3.2; in the flat part, the usual interval of a constant rate."""
    before, after = _neighbours(setup, t)
    flat = jnp.sqrt(_quantiles(level)[2] * rate / setup.diagram.between(before, after)[1])
    half = jnp.where(after == setup.times.size - 1, flat, _half_width(setup, t, rate, level))
    return jnp.stack([jnp.maximum(rate - half, 0.0), rate + half], axis=-1)


def chernoff_tau(setup: Any, threshold: Array, level: float) -> Array:
    """Theorem 3.3: the times at which the estimate is within its error of ``threshold``."""
    diagram = setup.diagram
    half = _half_width(setup, setup.times[pava.last_at_least(diagram, threshold)][None], threshold[None], level)[0]
    low, high = (setup.times[pava.last_at_least(diagram, threshold + sign * half)] for sign in (1, -1))
    top = jnp.minimum(setup.flat_from, setup.table.end)
    return jnp.array([low, jnp.where(threshold - half <= pava.lowest_rate(diagram), top, high)])


def chernoff_statistic(setup: Any, threshold: Array, rate: Array) -> Array:
    """The test that Theorem 3.3 inverts: how far an estimated ``rate`` lies from ``threshold``, in Chernoff's units."""
    crossing = setup.times[pava.last_at_least(setup.diagram, threshold)]
    return (rate - threshold) / _scale(setup, crossing[None], threshold[None])[0]


def _half_width(setup: Any, t: Array, rate: Array, level: float) -> Array:
    return _quantiles(level)[1] * _scale(setup, t, rate)


def _scale(setup: Any, t: Array, rate: Array) -> Array:
    """(4 h |h'| / Y)^(1/3), the estimate's error over Chernoff's variable. The slope is a local linear kernel fit's."""
    table = setup.table
    width = 0.5 * jnp.minimum(setup.flat_from, table.end) * table.events[-1] ** (-1 / 7)
    middles = table.knots + table.widths / 2
    exposure = table.at_risk * table.widths

    def slope(t: Array) -> Array:
        at_knots = (table.knots - t) / width
        at_middles = (middles - t) / width
        events = table.jumps * jnp.maximum(1 - at_knots**2, 0.0)
        weighted_exposure = exposure * jnp.maximum(1 - at_middles**2, 0.0)
        centre = weighted_exposure @ at_middles / weighted_exposure.sum()
        return jnp.nan_to_num(
            events @ (at_knots - centre) / (weighted_exposure @ (at_middles - centre) ** 2 * width),
            posinf=0.0,
            neginf=0.0,
        )

    exposed = jnp.maximum(table.at_risk[table.cell(t * (1 - 1e-12))], 1.0)
    return (4 * rate * jnp.abs(map_in_batches(slope, (t,), 4)) / exposed) ** (1 / 3)
