"""A quadrature rule over the log rate that is fine wherever the rate of some plausible segment can lie."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc
from jaxtyping import Bool, Float, Int

from ....kernels._bisect import bisect
from ....kernels._special import gauss_legendre, log_gamma_integral, log_or_nothing

NODES = 16  # in each panel
_BLOCKS = 48  # stretches of the data, whose runs stand for all segments
_PANEL = 10.0  # standard deviations of a segment's log rate that one panel integrates to 1e-4 or better
_MARGIN = 16.0  # in log likelihood: how far behind the best placing a segment still counts
_CHANGE = 8.0  # about what one more change costs, where their number is unknown
_SUB_BINS = 128


class RateGrid(NamedTuple):
    edges: Float[Array, " panel"]  # and one more
    stretch: Array  # how much wider the panels are than they should be

    @property
    def log_rate(self) -> Float[Array, " node"]:
        return (self.edges[:-1, None] + jnp.diff(self.edges)[:, None] * gauss_legendre(NODES)[0][None]).ravel()

    def log_weight(self, shape: Array, rate: Array) -> Float[Array, " node"]:
        """Under a gamma prior. The first node also stands for all lower rates, which the data cannot tell from 0."""
        x = self.log_rate
        rule = jnp.diff(self.edges)[:, None] * gauss_legendre(NODES)[1][None]
        value = jnp.log(rule).ravel() + shape * x - rate * jnp.exp(x) - log_gamma_integral(shape, rate)
        return value.at[0].set(log_or_nothing(jnp.exp(value[0]) + gammainc(shape, rate * jnp.exp(self.edges[0]))))

    @property
    def error(self) -> Array:
        """Of the log evidence, roughly: fitted to the distance from a rule of many more panels."""
        return 10 * jnp.exp(-12 / self.stretch**2)


def _blocks(events: Array, exposure: Array, allowed: Array) -> Int[Array, " cut"]:
    """Cut the cells into blocks that are even in number and in events, and at the ends of the prior's windows."""
    d = jnp.cumsum(events)
    used = jnp.cumsum(exposure > 0)
    share = 0.5 * used / used[-1] + 0.5 * d / jnp.maximum(d[-1], 1e-300)
    even = jnp.searchsorted(share, np.arange(1, _BLOCKS) / _BLOCKS)
    limits = [allowed.argmax(axis=1), events.size - 1 - allowed[:, ::-1].argmax(axis=1)]
    return jnp.sort(jnp.concatenate([np.array([0, 1, events.size]), even, *(limit[:2] for limit in limits)]))


def _plausible(cuts: Array, d: Array, e: Array, allowed: Array, free: bool) -> Bool[Array, "cut cut"]:
    """Which runs of blocks are a segment of a placing that fits nearly as well as the best, by maximum likelihood."""

    def score(d: Array, e: Array) -> Array:
        return jnp.where(d > 0, d * jnp.log(d / jnp.maximum(e, 1e-300)) - d, 0.0)

    def run(totals: Array) -> Array:
        return totals[None] - totals[:, None]

    saturated = jnp.append(0.0, jnp.cumsum(score(jnp.diff(d), jnp.diff(e))))
    misfit = jnp.where(np.triu(np.ones((cuts.size,) * 2, bool)), run(saturated) - score(run(d), run(e)), jnp.inf)
    # A change lies on a cut, or at best so well inside a block that the block costs nothing.
    on_cut = jnp.where(jnp.eye(cuts.size, dtype=bool), 0.0, jnp.inf)
    rank = jnp.cumsum(jnp.diff(cuts, prepend=0) > 0)
    in_block = jnp.where((run(rank) == 0) | (run(rank) == 1), 0.0, jnp.inf)
    price = jnp.where(allowed[:, jnp.minimum(cuts, allowed.shape[1] - 1)], _CHANGE * free, jnp.inf)

    def extend(cost: Array, step: Array) -> Array:
        return jnp.min(cost[:, None] + step, axis=0)

    def walk(start: Array, step: Callable[[Array, Array], Array], reverse: bool = False) -> Array:
        later = lax.scan(lambda cost, price: (step(cost, price),) * 2, start, price, reverse=reverse)[1]
        return jnp.concatenate([later, start[None]] if reverse else [start[None], later])

    def ended(cost: Array) -> Array:
        return jnp.minimum(cost, on_cut[-1]) if free else cost

    attained = walk(misfit[0], lambda cost, price: extend(cost + price, misfit))[:, -1]
    before = walk(on_cut[0], lambda cost, price: extend(extend(cost, misfit) + price, in_block))
    after = walk(on_cut[-1], lambda cost, price: ended(extend(extend(cost, misfit.T), in_block.T) + price), True)
    least = jnp.min(before[:, :, None] + after[:, None, :], axis=0) + misfit
    return least <= jnp.minimum(attained.min() if free else attained[-1], 1e300) + _MARGIN


def rate_grid(
    events: Float[Array, " cell"],
    exposure: Float[Array, " cell"],
    allowed: Bool[Array, "change cell"],
    shape: Float[Array, " prior"],
    rate: Float[Array, " prior"],
    free: bool,
    panels: int,
) -> RateGrid:
    """From each cell's events and the exposure that gives their rate. With ``free``, fewer changes will do."""
    cuts = _blocks(events, exposure, allowed)
    d, e = (jnp.append(0.0, jnp.cumsum(values))[cuts] for values in (events, exposure))
    first, last = np.triu_indices(cuts.size) if allowed.size else (np.array([0]), np.array([cuts.size - 1]))
    counts = _plausible(cuts, d, e, allowed, free)[first, last]

    def posterior(first: Any, last: Any) -> tuple[Array, Array]:
        """The shape of the run's gamma posterior, and the log of its mean."""
        a = jnp.maximum(shape[:, None] + (d[last] - d[first])[None], 1.0)
        return a, jnp.log(a / (rate[:, None] + (e[last] - e[first])[None]))

    # A segment can take in part of a block more than its run. Shorter ones are served by the panels' gradual growth.
    earlier = jnp.maximum(jnp.searchsorted(cuts, cuts) - 1, 0)[first]
    later = jnp.minimum(jnp.searchsorted(cuts, cuts, side="right"), cuts.size - 1)[last]
    a, centre = posterior(first, last)
    wider, _ = posterior(earlier, later)
    centres = jnp.stack([centre, posterior(earlier, last)[1], posterior(first, later)[1]])
    reach = _MARGIN / a
    low = centres.min(axis=0) - jnp.sqrt(2 * reach) - reach
    high = centres.max(axis=0) + jnp.log1p(reach + jnp.sqrt(2 * reach))
    held = jnp.clip((a + wider) / 2, 4.0, 4.0 + 1.5 * a)
    width = jnp.where(counts[None], _PANEL / jnp.sqrt(held), jnp.inf)

    most = shape + d[-1]
    start = jnp.log(1e-6 / (e[-1] + rate.max()))
    stop = jnp.log((most + 8 * jnp.sqrt(most) + 30) / rate).max()

    def march(stretch: Array) -> Array:
        def step(x: Array, _: None) -> tuple[Array, Array]:
            distance = jnp.maximum(low - x, 0.0) + jnp.maximum(x - high, 0.0)
            x += jnp.minimum(jnp.min(stretch * width + 0.8 * distance), 8.0 * stretch)
            return x, x

        return jnp.append(start, lax.scan(step, start, length=panels)[1])

    log_stretch = bisect(lambda s: march(jnp.exp(s))[-1] >= stop, jnp.array(-3.0), jnp.array(6.0), 9)
    edges = march(jnp.exp(log_stretch))
    return RateGrid(jnp.minimum(edges, stop + 1e-3 * np.arange(panels + 1)), jnp.exp(log_stretch))


def sub_bins() -> Float[np.ndarray, "node bin"]:
    """What takes a smooth function from a panel's nodes to the middles of equal bins."""
    legendre = np.polynomial.legendre
    place = gauss_legendre(NODES)[0]
    middles = (2 * np.arange(_SUB_BINS) + 1) / _SUB_BINS - 1
    return (legendre.legvander(middles, NODES - 1) @ np.linalg.inv(legendre.legvander(2 * place - 1, NODES - 1))).T
