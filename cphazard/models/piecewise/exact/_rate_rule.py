"""A trapezoid rule over the log rate, on an axis that is stretched wherever the rate of a long segment can lie.

A segment of d events gives its log rate a standard deviation of 1 / sqrt(d), and the rule is accurate to 1e-8 with one
node in each. So for d = D, D / 2, D / 4, ... the axis is made that dense over the rates that d successive events show
anywhere in the data. The density is analytic, which keeps the rule's exponential convergence.

Axes: ``rate`` is a node of the rule, ``prior`` one of the distinct priors, ``size`` one of those numbers of events, and
``extreme`` one of the four totals that bound the rate of such a segment.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ....data._padding import size_class
from ....data._risk import RiskTable, count_below
from ....kernels._bisect import bisect
from ....kernels._special import log_or_nothing
from ..._priors import Prior
from ...changepoint._change_points import Setup
from ._segments import segment_prior

_MOST_WINDOWS = 2**17  # of one size
_DROP = 8.0  # in log density: how far from its mode a segment's rate is still served in full
_LEAST_DENSITY = 2.5
_FAR = 200.0  # how far from the data's log rate the axis reaches under a prior that is not gamma
_TAIL = (2.0, 2.0)
_EDGE = (1.5, 1e-10)  # the weight and the width of a peak in the density


class Stretches(NamedTuple):
    """For segments of each size, largest first: the totals that give the lowest and the highest rates."""

    events: Float[Array, "size extreme"]
    exposure: Float[Array, "size extreme"]


class RateRule(NamedTuple):
    """Nodes over the log rate, with their weights."""

    log_rate: Float[Array, " rate"]
    log_weight: Float[Array, "prior rate"]  # the prior's mass at each node
    step: Array  # between nodes, in standard deviations of the longest segment there

    def log_likelihood(self, events: Array, exposure: Array) -> Float[Array, "... rate"]:
        """The log likelihood of these totals at each node, on a last axis."""
        shape = (1,) * events.ndim + (-1,)
        log_rate = self.log_rate.reshape(shape)
        rate = jnp.exp(self.log_rate).reshape(shape)
        return events[..., None] * log_rate - exposure[..., None] * rate

    def log_prior(self, segment: Any) -> Array:
        """The log prior mass of each node, for the rate of that segment."""
        return self.log_weight[jnp.minimum(segment, len(self.log_weight) - 1)]


def rule_size(events: float, priors: tuple[Prior, ...], ordered: bool) -> int:
    """The number of nodes. Ordered rates need half the step, because their sums end at every node."""
    edges = sum(not (isinstance(end, float | int) and end == 0) for prior in priors for end in prior.bounds)
    for_data = 224 + 3 * math.sqrt(events) if ordered else 128 + math.sqrt(events)
    for_edges = 72 * (1 + ordered) * edges
    return size_class(math.ceil(for_data + for_edges), 16, steps_from=64)


def stretches(table: RiskTable) -> Stretches:
    """The extreme totals that segments of each size can have in these data."""
    total = table.events[-1]
    whole = table.exposure[-1]
    sizes = max(1, int(math.log2(min(table.knots.size, _MOST_WINDOWS) / 4)))
    size = np.repeat(np.arange(sizes), 8 << np.arange(sizes))
    half = total * 0.5 ** (np.arange(sizes) + 1.0)  # every segment of up to twice this holds such a window
    share = np.concatenate([np.linspace(0.0, 1.0, 8 << level) for level in range(sizes)])
    ends = jnp.stack([share * (total - half[size]), share * (total - half[size]) + half[size]])
    reached, left = (
        jnp.append(table.exposure, whole)[count_below(table.events, ends, inclusive)] for inclusive in (False, True)
    )
    least = jax.ops.segment_min(jnp.maximum(reached[1] - left[0], 0.0), size, sizes, indices_are_sorted=True)
    most = jax.ops.segment_max(left[1] - reached[0], size, sizes, indices_are_sorted=True)
    events = half[:, None] * np.array([[1.0, 1.0, 2.0, 2.0]])
    return _with_the_shortest(events, jnp.stack([least, most, 2 * least, 2 * most], axis=1), half[-1], whole)


def whole_stretch(table: RiskTable) -> Stretches:
    """The same for a hazard that never changes."""
    total = table.events[-1]
    whole = table.exposure[-1]
    return _with_the_shortest(jnp.full((1, 4), total), jnp.full((1, 4), whole), jnp.zeros(()), whole)


def _with_the_shortest(events: Array, exposure: Array, shortest: Array, whole: Array) -> Stretches:
    """The stretches, with those added of up to ``shortest`` events, which can have any exposure."""
    events = jnp.concatenate([events, shortest * np.array([[0.0, 0.0, 1.0, 1.0]])])
    exposure = jnp.concatenate([exposure, whole * np.array([[0.0, 1.0, 0.0, 1.0]])])
    return Stretches(jnp.maximum(events, 1.0), jnp.clip(exposure, 1e-12 * whole, whole))


def distinct_priors(setup: Setup) -> tuple[Prior, ...]:
    """One prior if the segments share it, and otherwise one for each."""
    return setup.context.priors[: 1 if len(setup.spec.rate_priors or ()) <= 1 else None]


def log_prior_density(setup: Setup, log_rate: Array, factor: Any = 1.0) -> Float[Array, "prior rate"]:
    """The log prior density of the log rate, with the prior's scale divided by ``factor``."""
    if setup.spec.conjugate:
        shape, rate, log_constant = (values[:, None] for values in segment_prior(setup, factor))
        return log_constant + shape * log_rate[None] - rate * jnp.exp(log_rate)[None]
    values = jnp.stack([prior.log_density_of_log(log_rate + jnp.log(factor)) for prior in distinct_priors(setup)])
    return jnp.where(values < jnp.inf, values, -jnp.inf)


def _modes(setup: Setup, extremes: Stretches, factor: Any, centre: Array) -> tuple[Array, Array]:
    """The mode of the log rate and the curvature there, with axes (prior, size, extreme)."""
    if setup.spec.conjugate:
        shape, rate, _ = (values[:, None, None] for values in segment_prior(setup, factor))
        posterior_shape = shape + extremes.events[None]
        posterior_rate = rate + extremes.exposure[None]
        return jnp.log(posterior_shape / posterior_rate), posterior_shape

    def of_prior(prior: Prior) -> tuple[Array, Array]:
        slope = jax.grad(lambda log_rate: prior.log_density_of_log(log_rate + jnp.log(factor)).sum())
        ends = [jnp.log(jnp.maximum(end / factor, 0.0)) for end in prior.bounds]
        low = jnp.maximum(ends[0] + 1e-9 if len(ends) > prior.bounded else -jnp.inf, centre - _FAR)
        high = jnp.minimum(ends[-1] - 1e-9 if prior.bounded else jnp.inf, centre + _FAR)
        low, high = (jnp.full(extremes.events.shape, end) for end in (low, high))
        mode = bisect(
            lambda log_rate: slope(log_rate) + extremes.events < extremes.exposure * jnp.exp(log_rate), low, high, 30
        )
        # Against an end of the support the rule has a peak of its own.
        bend = jnp.where(jnp.minimum(mode - low, high - mode) > 1e-3, jax.jvp(slope, (mode,), (mode**0,))[1], 0.0)
        return mode, jnp.nan_to_num(extremes.exposure * jnp.exp(mode) - bend, posinf=1.0)

    modes, curvatures = zip(*map(of_prior, distinct_priors(setup)), strict=True)
    return jnp.stack(modes), jnp.maximum(jnp.stack(curvatures), 1.0)


def rate_rule(setup: Setup, extremes: Stretches, size: int, factor: Any = 1.0, offset: Any = 0.5) -> RateRule:
    """The rule of ``size`` nodes. Two rules whose ``offset`` differs by a half have errors of opposite sign."""
    whole = lax.stop_gradient(setup.track.table.exposure[-1])
    mode, curvature = _modes(*lax.stop_gradient((setup, extremes, factor)), -jnp.log(whole))
    reach = _DROP / curvature
    lows = lax.cummin((mode - jnp.sqrt(2 * reach) - reach / 4).min(axis=(0, 2)))
    highs = lax.cummax((mode + jnp.log1p(reach + jnp.sqrt(2 * reach))).max(axis=(0, 2)))
    heights = lax.cummax(jnp.maximum(jnp.sqrt(curvature.max(axis=(0, 2))), _LEAST_DENSITY), reverse=True)
    rises = -jnp.diff(heights, append=0.0)
    ramps = 1.5 / heights
    # The ends of a prior's support keep their derivative, so that the nodes move with them.
    edges = [jnp.asarray(end / factor, float) for prior in distinct_priors(setup) for end in prior.bounds]
    peaks: list[tuple[Any, ...]] = [(lows[-1], *_TAIL), (highs[-1], *_TAIL)]
    peaks += [(jnp.log(jnp.where(end > 0, end, 1.0)), _EDGE[0] * (end > 0), _EDGE[1]) for end in edges]

    def stretched(log_rate: Array) -> Array:
        """The axis on which the nodes are evenly spaced."""
        past = [jax.nn.softplus((log_rate[:, None] - end[None]) / ramps[None]) for end in (lows, highs)]
        return (past[0] - past[1]) @ (rises * ramps) + sum(
            weight * jnp.arcsinh((log_rate - at) / width) for at, weight, width in peaks
        )

    def with_density(log_rate: Array) -> tuple[Array, Array]:
        return jax.jvp(stretched, (log_rate,), (jnp.ones_like(log_rate),))

    if setup.spec.conjugate:
        ends = jnp.array([jnp.minimum(jnp.log(1e-12 / whole), lows[-1] - 3), highs[-1] + 1.5])
    else:
        ends = np.array([-_FAR, _FAR]) - jnp.log(whole)
    first, last = lax.stop_gradient(stretched(ends))
    step = (last - first) / size
    wanted = first + step * (np.arange(size) + offset)
    low, high = (jnp.full(size, end) for end in ends)
    log_rate = bisect(lambda log_rate: lax.stop_gradient(stretched(log_rate)) > wanted, low, high, 56 if edges else 44)
    if edges:
        value, density = with_density(log_rate)
        log_rate -= (value - lax.stop_gradient(value)) / lax.stop_gradient(density)
    log_weight = log_prior_density(setup, log_rate, factor) + jnp.log(step / with_density(log_rate)[1])[None]
    if setup.spec.conjugate:
        # The first node stands for all lower rates, which the data cannot tell from 0.
        shape, rate, _ = segment_prior(setup, factor)
        others = jnp.exp(log_weight - whole * jnp.exp(log_rate)[None])[:, 1:].sum(axis=1)
        rest = jnp.exp(-shape * jnp.log1p(whole / rate)) - others
        log_weight = log_weight.at[:, 0].set(log_or_nothing(jnp.maximum(rest, 0.0)))
    return RateRule(log_rate, log_weight, step)
