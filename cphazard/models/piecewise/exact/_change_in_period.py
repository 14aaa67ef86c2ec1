"""A change inside a period: the sum over the rate before it, for every rate after it. See docs/methods.md.

With f(r) the period's likelihood at a constant rate r, a change from r to r' anywhere in it weighs the mean of f
between the two: (F(r') - F(r)) / (r' - r), with F the integral of f. The divisor is the same in every period, so the
sums of all periods are one matrix product.

Axes: ``cell`` is a period, or a stretch between periods; ``node`` is a rate of the quadrature rule. alpha(r) is the
forward weight of all that lies before the cell, with the rate r in force.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ....data._floats import huge
from ....data._pytree import record, static
from ....kernels._axes import aligned
from ....kernels._counts import spent
from ....kernels._select import choose, choose_log, point_in_cell
from ....kernels._special import gauss_legendre, log_add, log_or_nothing, log_sum_exp, mean_decay
from ._risk_mixture import RiskMixture

_DEPTH = 20.0  # where f falls by more than this in logs between two nodes, only the part down to it is integrated
_STRIPS = 16


@record
class Periods:
    """Cells between the ends of the data. One that holds no unseen failure has ``events`` 0."""

    width: Array
    events: Array
    alive: Array  # the weight that lives through it, or the exposure of a count
    counts: bool = static()
    mixture: RiskMixture | None = None  # where the unseen failures differ in their risks
    variance: Array | None = None  # of the factor on the rate of a dispersed count

    def log_f(self, rate: Array) -> Array:
        """log f at each rate.

        The cells run along the first axis of the result, and ``rate`` has that axis too, or one of length 1.
        """
        width, events, alive = (
            values.reshape(values.shape + (1,) * (rate.ndim - values.ndim))
            for values in (self.width, self.events, self.alive)
        )
        mass = jnp.where(width > 0, width, 1.0) * rate
        if self.mixture is not None:
            return self.mixture.log_failing(mass) - alive * width * rate
        if self.variance is not None:
            variance = self.variance.reshape(width.shape)
            return events * jnp.log(mass) - spent(events, alive * width * rate, variance)
        return events * jnp.log(mass if self.counts else -jnp.expm1(-mass)) - alive * width * rate

    def at(self, cell: Array) -> "Periods":
        """One cell alone."""
        return jax.tree.map(lambda values: values[cell], self)


class Tails(NamedTuple):
    """The logs of f at the nodes, and of its integral: between neighbours, up to each node and from it on."""

    log_f: Float[Array, "cell node"]
    pieces: Float[Array, "cell node"]  # up to the next node
    below: Float[Array, "cell node"]
    above: Float[Array, "cell node"]

    @property
    def past_median(self) -> Bool[Array, "cell node"]:
        return self.below > self.above


def running_log_sum(terms: Array, reverse: bool = False) -> Array:
    """Along the first axis, the log of the sum of the terms before each, or with ``reverse`` from each on."""

    def add(total: Array, term: Array) -> tuple[Array, Array]:
        more = log_add(total, term)
        return more, more if reverse else total

    return lax.scan(add, jnp.full(terms.shape[1:], -jnp.inf), terms, reverse=reverse)[1]


def _stretch(rate: Array, log_f: Array) -> tuple[Array, Array]:
    """Between neighbouring nodes (last axis): the end at which f is higher, and the signed length that counts."""
    rise = jnp.diff(log_f, axis=-1)
    low, high, rise = aligned(rate[..., :-1], rate[..., 1:], rise)
    length = (high - low) * _DEPTH / jnp.maximum(jnp.abs(rise), _DEPTH)
    return jnp.where(rise > 0, high, low), jnp.where(rise > 0, -length, length)


def tails(periods: Periods, rate: Float[Array, " node"]) -> Tails:
    """f and its integrals for every cell, by a Gauss rule between neighbouring nodes."""
    log_f = periods.log_f(rate[None])
    nodes, weight = gauss_legendre(8)
    start, length = _stretch(rate, log_f)
    values = periods.log_f(start[..., None] + length[..., None] * nodes[None, None]) + np.log(weight)[None, None]
    pieces = jnp.pad(log_sum_exp(values) + jnp.log(jnp.abs(length)), ((0, 0), (0, 1)), constant_values=-jnp.inf)
    return Tails(log_f, pieces, running_log_sum(pieces.T).T, running_log_sum(pieces.T, reverse=True).T)


def cauchy(rate: Float[Array, " node"]) -> Float[Array, "node node"]:
    """The Cauchy matrix 1 / (r' - r), with 0 on its diagonal."""
    gap = rate[None] - rate[:, None]
    return jnp.where(gap != 0, 1 / gap, 0.0)


def cross(log_alpha: Float[Array, "cell node"], integrals: Tails, divisor: Array) -> Float[Array, "cell node"]:
    """The log of the sum over r of alpha(r) times the mean of f between r and each r'.

    F is counted from the nearer end, on each side of f's median. Then each of the three sums is at most a modest
    multiple of the result, so each can have a scale of its own, and what underflows does not matter.
    """
    upper = integrals.past_median
    terms = jnp.stack(
        [
            jnp.where(upper, -jnp.inf, log_alpha),
            jnp.where(upper, log_alpha, -jnp.inf),
            log_alpha + jnp.minimum(integrals.below, integrals.above),
        ]
    )
    scale = lax.stop_gradient(jnp.maximum(terms.max(axis=-1, keepdims=True), -huge()))
    signs = jnp.stack([jnp.ones_like(log_alpha), -jnp.ones_like(log_alpha), jnp.where(upper, 1.0, -1.0)])
    sums = (signs * jnp.exp(terms - scale)) @ divisor
    logs = [integrals.below + scale[0], integrals.above + scale[1], scale[2], log_alpha + integrals.log_f]
    largest = lax.stop_gradient(jnp.maximum(jnp.maximum(logs[0], logs[1]), jnp.maximum(logs[2], logs[3])))
    total = sum(factor * jnp.exp(log - largest) for factor, log in zip([*sums, 1.0], logs, strict=True))
    return log_or_nothing(jnp.maximum(total, 0.0)) + largest


def draw_before(u: Array, log_alpha: Float[Array, " node"], integrals: Tails, rate: Array, node: Array) -> Array:
    """For one cell, a node by its alpha times the mean of f between its rate and that of ``node``.

    Only the larger end of the integral goes into the exponent: a logarithm for each node would cost most of a draw.
    """
    upper = integrals.past_median & integrals.past_median[node]
    same = jnp.arange(rate.size) == node
    here = jnp.where(upper, integrals.above, integrals.below)
    there = jnp.where(upper, integrals.above[node], integrals.below[node])
    apart = jnp.minimum(jnp.abs(here - there), 50.0)
    factor = jnp.where(same, 1.0, mean_decay(apart, apart) / jnp.abs(rate - rate[node]))
    level = jnp.where(factor > 0, log_alpha + jnp.where(same, integrals.log_f, jnp.maximum(here, there)), -jnp.inf)
    return choose(u, jnp.where(factor > 0, jnp.exp(level - level.max()) * factor, 0.0))


def draw_share(u: Array, period: Periods, integrals: Tails, rate: Array, before: Array, after: Array) -> Array:
    """How far into one cell the change lies: its mean rate has density f between the rates of the two nodes."""
    u_piece, u_strip, u_inside = u
    index = jnp.arange(rate.size)
    between = (index >= jnp.minimum(before, after)) & (index < jnp.maximum(before, after))
    piece = choose_log(u_piece, jnp.where(between, integrals.pieces, -jnp.inf)) + jnp.arange(2)
    start, length = _stretch(rate[piece], integrals.log_f[piece])
    points = jnp.sort(start + length * np.linspace(0, 1, _STRIPS + 1))
    values = period.log_f(points)
    rise = jnp.diff(values)
    log_mean_decay = jnp.log(-jnp.expm1(-jnp.abs(rise) - 1e-12) / (jnp.abs(rise) + 1e-12))
    strip = choose_log(u_strip, jnp.maximum(values[:-1], values[1:]) + log_mean_decay)
    mean = point_in_cell(u_inside, points[strip], points[strip + 1], rise[strip])
    return jnp.where(before == after, u_inside, jnp.clip((mean - rate[after]) / (rate[before] - rate[after]), 0.0, 1.0))
