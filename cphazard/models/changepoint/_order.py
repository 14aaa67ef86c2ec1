"""The probability that independent variables fall in order, which scales an ordered prior to integrate to one."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels._special import gauss_legendre, log_add, log_or_nothing, log_sum_exp
from ._moves import log_prior, observed_log_weight, prior_draw
from ._ordered_sums import log_spaced_volumes, log_volumes
from ._tau import TauPrior, Track

_LANDMARKS = 512


class Law(NamedTuple):
    """One variable: edges of cells that resolve it, and its log mass in each cell (low, high]."""

    edges: Array
    log_mass: Callable[[Array, Array], Array]

    @classmethod
    def point(cls, value: Array) -> "Law":
        """A fixed value. Two equal edges make a cell of no width."""
        return cls(jnp.full(2, value), lambda low, high: _first_only((low == value) & (high == value)))


def smooth_law(draw: Callable[[Array], Array], log_density: Callable[[Array], Array], bounds: Sequence[Array]) -> Law:
    """A continuous variable.

    Its cells lie between draws and widen into both tails, up to any ``bounds``. The mass of each comes from a Gauss
    rule.
    """
    draws = lax.stop_gradient(jax.vmap(draw)(jax.random.split(jax.random.key(0), _LANDMARKS)))
    reach = draws.std() * np.geomspace(0.01, 100, 32)
    nodes, weight = gauss_legendre(4)
    edges = jnp.concatenate([draws, draws.min() - reach, draws.max() + reach, jnp.array(bounds, float)])

    def log_mass(low: Array, high: Array) -> Array:
        values = log_density(low[:, None] + (high - low)[:, None] * nodes[None]) + np.log(weight)[None]
        return jnp.where(high > low, log_sum_exp(values) + jnp.log(high - low), -jnp.inf)

    return Law(jnp.nan_to_num(edges), log_mass)


def log_ascending(laws: Sequence[Law], least: float = -np.inf) -> Array:
    """The log probability that the variables are ascending, and not below ``least``.

    It is exact for uniform and fixed variables. Any other counts as uniform inside each cell.
    """
    edges = jnp.sort(jnp.concatenate([law.edges for law in laws]))
    log_mass = jnp.stack([law.log_mass(edges[:-1], edges[1:]) for law in laws])
    return log_volumes(jnp.where(edges[None, :-1] >= least, log_mass, -jnp.inf), repeats=True)[-1]


def log_in_order(laws: Sequence[Law], signs: Sequence[int]) -> Array:
    """The log probability that each variable is above the next (sign 1), below it (-1), or either (0).

    Two neighbours in one cell are in order half of the time, which leaves an error of about a cell's mass squared.
    """
    edges = jnp.sort(jnp.concatenate([law.edges for law in laws]))
    so_far = laws[0].log_mass(edges[:-1], edges[1:])
    for sign, law in zip(signs, laws[1:], strict=True):
        before = log_sum_exp(so_far)
        if sign:
            up_to_here = lax.cumlogsumexp(so_far[::-sign])
            beyond = jnp.append(-jnp.inf, up_to_here[:-1])[::-sign]
            before = log_add(beyond, so_far - math.log(2))
        so_far = before + law.log_mass(edges[:-1], edges[1:])
    return log_sum_exp(so_far)


def _log_place_weights(prior: TauPrior, track: Track) -> Array:
    """The log prior weight of each place under a uniform prior, with axes (change, place)."""
    if prior.discrete:
        return jnp.stack([observed_log_weight(track, change) for change in range(prior.count)])
    return log_or_nothing(jnp.where(track.allowed, (track.high - track.table.knots)[None], 0.0))


def log_volumes_with_min_events(prior: TauPrior, track: Track) -> Array:
    """The log total weight of the placings of 0, 1, ... changes that leave ``min_events`` in each segment."""
    return log_spaced_volumes(_log_place_weights(prior, track), track.events, prior.least_events, prior.count)


def log_ordered_taus(prior: TauPrior, track: Track) -> Array:
    """The probability that change points drawn from their own priors make a placing that is allowed."""
    if prior.known.all() or (prior.count == 1 and (prior.uniform or prior.discrete)):
        return jnp.zeros(())
    if prior.min_events:
        if prior.discrete:
            log_totals = log_sum_exp(_log_place_weights(prior, track))
        else:
            log_totals = jnp.log(jnp.diff(track.window))
        return log_volumes_with_min_events(prior, track)[-1] - log_totals.sum()
    if prior.shared and prior.uniform and not prior.discrete:
        return jnp.asarray(-math.lgamma(prior.count + 1))
    if prior.discrete or any(map(prior.atomic, range(prior.count))):
        return _on_points(prior, track)
    return log_ascending([_law(prior, track, change) for change in range(prior.count)], least=0.0)


def _law(prior: TauPrior, track: Track, change: int) -> Law:
    """The prior of one change point."""
    first, last = window = track.window[change]
    if prior.kinds[change] == "distribution":
        law = prior.entries[change]
        return smooth_law(law.draw, law.log_density, [jnp.zeros(()), *law.bounds])
    if prior.known[change]:
        return Law.point(first)
    return Law(
        window,
        lambda low, high: jnp.where(
            (low >= first) & (high <= last) & (high > low), jnp.log((high - low) / (last - first)), -jnp.inf
        ),
    )


def _first_only(marked: Array) -> Array:
    """Log mass 0 at the first marked entry, and -inf elsewhere."""
    return jnp.where(marked & (jnp.cumsum(marked) == 1), 0.0, -jnp.inf)


def _on_points(prior: TauPrior, track: Track) -> Array:
    """The log probability of the order where change points lie on points.

    On observed times the sum is exact. Discrete distributions in continuous time are drawn from.
    """
    if not prior.discrete:
        draws = jax.vmap(lambda key: prior_draw(key, prior, track))(jax.random.split(jax.random.key(0), 200_000))
        return jnp.log(jnp.mean(jax.vmap(lambda tau: log_prior(prior, track, tau))(draws) > -jnp.inf, dtype=float))
    weights = [
        _first_only(track.table.knots == track.window[change, 0]) if known else observed_log_weight(track, change)
        for change, known in enumerate(prior.known)
    ]
    return log_volumes(jnp.stack([weight - log_sum_exp(weight) for weight in weights]), repeats=False)[-1]
