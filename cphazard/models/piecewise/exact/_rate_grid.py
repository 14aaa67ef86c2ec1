"""A quadrature rule over the log rate that is fine wherever the rate of some plausible segment can lie.

Axes: ``cell`` is a period, ``cut`` a border between blocks of cells, ``panel`` a stretch of the log rate, and ``node``
a Gauss node in one. A *run* of blocks stands for a segment.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc
from jaxtyping import Bool, Float, Int

from ....data._floats import huge, tiny
from ....kernels._bisect import bisect
from ....kernels._special import gauss_legendre, log_gamma_integral, log_or_nothing

NODES = 16  # in each panel
_BLOCKS = 48  # stretches of the data, whose runs stand for all segments
_PANEL = 10.0  # standard deviations of a segment's log rate that one panel integrates to 1e-4 or better
_MARGIN = 16.0  # in log likelihood: how far behind the best placing a segment still counts
_CHANGE = 8.0  # about what one more change costs, where their number is unknown
_SUB_BINS = 128


class RateGrid(NamedTuple):
    """Panels of the log rate, with ``NODES`` Gauss nodes in each."""

    edges: Float[Array, " panel"]  # and one more
    stretch: Array  # how much wider the panels are than they should be

    @property
    def log_rate(self) -> Float[Array, " node"]:
        return (self.edges[:-1, None] + jnp.diff(self.edges)[:, None] * gauss_legendre(NODES)[0][None]).ravel()

    def log_weight(self, shape: Array, rate: Array) -> Float[Array, " node"]:
        """The log mass of each node under a gamma prior.

        The first also stands for all lower rates, which the data cannot tell from 0.
        """
        log_rate = self.log_rate
        rule = jnp.diff(self.edges)[:, None] * gauss_legendre(NODES)[1][None]
        value = jnp.log(rule).ravel() + shape * log_rate - rate * jnp.exp(log_rate) - log_gamma_integral(shape, rate)
        return value.at[0].set(log_or_nothing(jnp.exp(value[0]) + gammainc(shape, rate * jnp.exp(self.edges[0]))))

    @property
    def error(self) -> Array:
        """The error of the log evidence, roughly.

        The formula was fitted to the distance from a rule of many more panels.
        """
        return 10 * jnp.exp(-12 / self.stretch**2)


def _blocks(events: Array, exposure: Array, allowed: Array) -> Int[Array, " cut"]:
    """The cuts between blocks: even in cells and in events, and at the ends of the prior's windows."""
    events_so_far = jnp.cumsum(events)
    used = jnp.cumsum(exposure > 0)
    share = 0.5 * used / used[-1] + 0.5 * events_so_far / jnp.maximum(events_so_far[-1], tiny())
    even = jnp.searchsorted(share, np.arange(1, _BLOCKS) / _BLOCKS)
    limits = [allowed.argmax(axis=1), events.size - 1 - allowed[:, ::-1].argmax(axis=1)]
    return jnp.sort(jnp.concatenate([np.array([0, 1, events.size]), even, *(limit[:2] for limit in limits)]))


def _plausible(
    cuts: Array, events: Array, exposure: Array, allowed: Array, count_is_unknown: bool
) -> Bool[Array, "cut cut"]:
    """Which runs of blocks are a segment of a placing that fits nearly as well as the best, by maximum likelihood."""

    def score(events: Array, exposure: Array) -> Array:
        return jnp.where(events > 0, events * jnp.log(events / jnp.maximum(exposure, tiny())) - events, 0.0)

    def run(totals: Array) -> Array:
        return totals[None] - totals[:, None]

    saturated = jnp.append(0.0, jnp.cumsum(score(jnp.diff(events), jnp.diff(exposure))))
    misfit = jnp.where(
        np.triu(np.ones((cuts.size,) * 2, bool)), run(saturated) - score(run(events), run(exposure)), jnp.inf
    )
    # A change lies on a cut, or at best so well inside a block that the block costs nothing.
    on_cut = jnp.where(jnp.eye(cuts.size, dtype=bool), 0.0, jnp.inf)
    rank = jnp.cumsum(jnp.diff(cuts, prepend=0) > 0)
    in_block = jnp.where((run(rank) == 0) | (run(rank) == 1), 0.0, jnp.inf)
    price = jnp.where(allowed[:, jnp.minimum(cuts, allowed.shape[1] - 1)], _CHANGE * count_is_unknown, jnp.inf)

    def extend(cost: Array, step: Array) -> Array:
        return jnp.min(cost[:, None] + step, axis=0)

    def least_costs(start: Array, step: Callable[[Array, Array], Array], reverse: bool = False) -> Array:
        """The least cost at each cut, for each number of changes: one pass of dynamic programming."""
        later = lax.scan(lambda cost, price: (step(cost, price),) * 2, start, price, reverse=reverse)[1]
        return jnp.concatenate([later, start[None]] if reverse else [start[None], later])

    def ended(cost: Array) -> Array:
        return jnp.minimum(cost, on_cut[-1]) if count_is_unknown else cost

    attained = least_costs(misfit[0], lambda cost, price: extend(cost + price, misfit))[:, -1]
    before = least_costs(on_cut[0], lambda cost, price: extend(extend(cost, misfit) + price, in_block))
    after = least_costs(on_cut[-1], lambda cost, price: ended(extend(extend(cost, misfit.T), in_block.T) + price), True)
    least = jnp.min(before[:, :, None] + after[:, None, :], axis=0) + misfit
    return least <= jnp.minimum(attained.min() if count_is_unknown else attained[-1], huge()) + _MARGIN


def rate_grid(
    events: Float[Array, " cell"],
    exposure: Float[Array, " cell"],
    allowed: Bool[Array, "change cell"],
    shape: Float[Array, " prior"],
    rate: Float[Array, " prior"],
    count_is_unknown: bool,
    panels: int,
) -> RateGrid:
    """The rule, from each cell's events and the exposure that gives their rate."""
    cuts = _blocks(events, exposure, allowed)
    events_to_cut, exposure_to_cut = (jnp.append(0.0, jnp.cumsum(values))[cuts] for values in (events, exposure))
    first, last = np.triu_indices(cuts.size) if allowed.size else (np.array([0]), np.array([cuts.size - 1]))
    matters = _plausible(cuts, events_to_cut, exposure_to_cut, allowed, count_is_unknown)[first, last]

    def posterior(first: Any, last: Any) -> tuple[Array, Array]:
        """The shape of the run's gamma posterior, and the log of its mean."""
        posterior_shape = jnp.maximum(shape[:, None] + (events_to_cut[last] - events_to_cut[first])[None], 1.0)
        return posterior_shape, jnp.log(
            posterior_shape / (rate[:, None] + (exposure_to_cut[last] - exposure_to_cut[first])[None])
        )

    # A segment can take in part of a block more than its run. Shorter ones are served by the panels' gradual growth.
    earlier = jnp.maximum(jnp.searchsorted(cuts, cuts) - 1, 0)[first]
    later = jnp.minimum(jnp.searchsorted(cuts, cuts, side="right"), cuts.size - 1)[last]
    posterior_shape, centre = posterior(first, last)
    wider, _ = posterior(earlier, later)
    centres = jnp.stack([centre, posterior(earlier, last)[1], posterior(first, later)[1]])
    reach = _MARGIN / posterior_shape
    low = centres.min(axis=0) - jnp.sqrt(2 * reach) - reach
    high = centres.max(axis=0) + jnp.log1p(reach + jnp.sqrt(2 * reach))
    held = jnp.clip((posterior_shape + wider) / 2, 4.0, 4.0 + 1.5 * posterior_shape)
    width = jnp.where(matters[None], _PANEL / jnp.sqrt(held), jnp.inf)

    most = shape + events_to_cut[-1]
    start = jnp.log(1e-6 / (exposure_to_cut[-1] + rate.max()))
    stop = jnp.log((most + 8 * jnp.sqrt(most) + 30) / rate).max()

    def march(stretch: Array) -> Array:
        """The edges of panels that are ``stretch`` times as wide as they should be."""

        def step(edge: Array, _: None) -> tuple[Array, Array]:
            distance = jnp.maximum(low - edge, 0.0) + jnp.maximum(edge - high, 0.0)
            edge += jnp.minimum(jnp.min(stretch * width + 0.8 * distance), 8.0 * stretch)
            return edge, edge

        return jnp.append(start, lax.scan(step, start, length=panels)[1])

    log_stretch = bisect(lambda log_trial: march(jnp.exp(log_trial))[-1] >= stop, jnp.array(-3.0), jnp.array(6.0), 9)
    edges = march(jnp.exp(log_stretch))
    return RateGrid(jnp.minimum(edges, stop + 1e-3 * np.arange(panels + 1)), jnp.exp(log_stretch))


def sub_bins() -> Float[np.ndarray, "node bin"]:
    """What takes a smooth function from a panel's nodes to the middles of equal bins."""
    legendre = np.polynomial.legendre
    nodes = gauss_legendre(NODES)[0]
    middles = (2 * np.arange(_SUB_BINS) + 1) / _SUB_BINS - 1
    return (legendre.legvander(middles, NODES - 1) @ np.linalg.inv(legendre.legvander(2 * nodes - 1, NODES - 1))).T
