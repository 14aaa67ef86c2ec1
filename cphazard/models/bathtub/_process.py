"""A gamma process tilted by exposure, seen from one side: its integrals and its atoms.

A bathtub hazard has two sides that meet at the turning point. Each is read from the outside in, so the right
side uses negated time. Along a side, G is b plus the exposure passed; it is piecewise linear, and falls only
at a break where b does. Here c is the user's times b^sigma, which makes it a number per unit of time whatever the index
sigma is. Where they vary with place, c and b are the references of ``Pieces``.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ...data._pytree import record, static
from ...data._risk import count_below
from ...kernels._axes import aligned
from ...kernels._select import choose_log
from ...kernels._special import mean_decay
from ...runtime._gradients import reversible_sum_of_terms, sum_of_terms
from ._pieces import Pieces

DIRECTION = np.array([1.0, -1.0])  # time along each side
_ENVELOPE_STEPS = 10


@record
class Side:
    """One side of the turning point, or both on a first axis. A *position* is a time along it."""

    knots: Float[Array, " knot"]
    at_risk: Float[Array, " knot"]  # the slope of G after the knot
    g: Float[Array, " knot"]
    laplace: Float[Array, " knot"]  # the integral of the Laplace exponent up to the knot
    passed: Float[Array, " knot"]  # events up to and with the knot
    b: Array
    pieces: Pieces
    index: float = static()  # sigma of a generalised gamma process; 0 for the gamma process
    reversible: bool = static(default=False)  # sums over it have a gradient in reverse mode, and none in forward mode

    @property
    def exposure(self) -> Array:
        """The exposure of the whole side."""
        if self.pieces.vary:
            return jnp.sum(self.at_risk[..., :-1] * jnp.diff(self.knots), axis=-1)
        return self.g[..., -1] - self.g[..., 0]

    @property
    def left(self) -> "Side":
        """Of both sides, the one whose positions are times."""
        return jax.tree.map(lambda values: values[0], self)

    def b_at(self, position: Any) -> Array:
        """b at each position."""
        return self.b * self.pieces.scale_at(position)

    def log_growth(self, ends: Array) -> Array:
        """The log of the factor by which the exposure raises G from each of the ascending ``ends`` to the next."""
        g = self.g_at(ends)
        jumps = jnp.diff(self.b_at(ends)) if self.pieces.vary else 0.0
        return jnp.log(g[1:] - jumps) - jnp.log(g[:-1])

    def log_lift(self, position: Any) -> Any:
        """The log of the weight times (G / b)^sigma: how much likelier an atom is than under a plain gamma process."""
        by_index = self.index * jnp.log(self.g_at(position) / self.b) if self.index else 0.0
        return by_index + self.pieces.log_weight_at(position)

    def log_share(self, events: Any) -> Any:
        """The log of Gamma(m - sigma) / (Gamma(1 - sigma) Gamma(m)), by which an atom of m events is less likely."""
        if not self.index:
            return 0.0
        events = jnp.maximum(events, 1.0)
        return gammaln(events - self.index) - gammaln(events) - math.lgamma(1 - self.index)

    def cell(self, position: Any) -> Array:
        """The last knot at or before each position."""
        return jnp.maximum(count_below(self.knots, position, inclusive=True) - 1, 0)

    def g_at(self, position: Any) -> Array:
        """G at each position."""
        knot = self.cell(position)
        return self.g[knot] + self.at_risk[knot] * (position - self.knots[knot])

    def passed_at(self, position: Any) -> Array:
        """The number of events up to each position."""
        return jnp.round(self.passed[self.cell(position)]).astype(int)

    def laplace_at(self, position: Any) -> Array:
        """The integral of the Laplace exponent up to each position."""
        knot = self.cell(position)
        return self.laplace[knot] + self._laplace_after(knot, position - self.knots[knot])

    def _laplace_after(self, knot: Any, width: Array) -> Array:
        """That integral from a knot over so much of its cell."""
        start = self.knots[knot]
        integral = _log_integral(self.g[knot], self.b_at(start), self.at_risk[knot], width, self.index)
        if not self.pieces.vary:
            return integral
        return integral * jnp.exp(self.pieces.log_weight_at(start)) * self.pieces.scale_at(start) ** self.index

    def event_time(self, number: Any) -> Array:
        """Where the ``number``-th event lies; the start of the side for 0, and its end past the last."""
        return self.knots[jnp.minimum(count_below(self.passed, number - 0.5), self.knots.size - 1)]


class Blocks(NamedTuple):
    """Atoms that hold events: ``size`` of them each, somewhere from ``low`` to ``high``. Size 0 is padding."""

    low: Array
    high: Array
    size: Array


class _Rejection(NamedTuple):
    rounds: Array
    position: Array
    done: Array


def both_sides(knots: Array, at_risk: Array, jumps: Array, b: Array, pieces: Pieces, index: float) -> Side:
    """The left and the right side, stacked on a first axis. Every break must be a knot."""

    def one_side(knots: Array, at_risk: Array, jumps: Array, pieces: Pieces) -> Side:
        widths = jnp.diff(knots)
        g = b * pieces.scale_at(knots) + jnp.append(0.0, jnp.cumsum(at_risk[:-1] * widths))
        side = Side(knots, at_risk, g, jnp.zeros_like(g), jnp.cumsum(jumps), b, pieces, index)
        return replace(side, laplace=jnp.append(0.0, jnp.cumsum(side._laplace_after(slice(-1), widths))))

    left = knots, at_risk, jumps, pieces
    right = -knots[::-1], jnp.append(at_risk[-2::-1], 0.0), jumps[::-1], pieces.mirrored()
    return jax.vmap(one_side)(*jax.tree.map(lambda *both: jnp.stack(both), left, right))


def log_laplace(sides: Side, c: Array, tau: Array, on: Any = (True, True)) -> Array:
    """The log Laplace functional of the sides that are ``on``, for turning points ``tau``."""
    both = jax.vmap(lambda side, sign: side.laplace_at(sign * tau))(sides, DIRECTION)
    return -c * (jnp.where(on[0], both[0], 0.0) + jnp.where(on[1], both[1], 0.0))


def _log_integral(g: Array, b: Array, slope: Array, width: Array, index: float) -> Array:
    """The integral of log(G / b), or of ((G / b)^sigma - 1) / sigma, over a stretch on which G starts at ``g``."""
    relative_rise = slope * width / g
    safe = jnp.where(relative_rise > 1e-5, relative_rise, 1.0)
    if not index:
        return width * (
            jnp.log(g / b)
            + jnp.where(
                relative_rise > 1e-5, (1 + 1 / safe) * jnp.log1p(safe) - 1, relative_rise / 2 - relative_rise**2 / 6
            )
        )
    rise = ((1 + 1 / safe) * jnp.expm1(index * jnp.log1p(safe)) / index - 1) / (1 + index)
    rise = jnp.where(relative_rise > 1e-5, rise, relative_rise / 2 - (1 - index) * relative_rise**2 / 6)
    start = index * jnp.log(g / b)
    return width * (jnp.expm1(start) / index + jnp.exp(start) * rise)


def power_integrals(side: Side, low: Array, high: Array, power: Any) -> Array:
    """The integrals of (G / G(low))^-power from one ``low`` to each ``high``, for powers from 1.

    No break may lie in between. They are multiplied by the lift and the share.
    """
    last = jnp.minimum(count_below(side.knots, jnp.max(high)), side.knots.size - 1)
    total = (reversible_sum_of_terms if side.reversible else sum_of_terms)(
        partial(_power_integrals_in_cell, side.index),
        (side.cell(low), last),
        (side.g, side.at_risk),
        side.g_at(low),
        (side.knots, low, high, power),
    )
    if not side.index and not side.pieces.vary:
        return total
    return jnp.multiply(*aligned(total, jnp.exp(side.log_lift(low) + side.log_share(power))))


def _power_integrals_in_cell(
    index: float, cell: Array, line: tuple[Array, Array], base: Array, given: tuple[Array, ...]
) -> Array:
    """One cell's part of those integrals. ``line`` is G at the cell's knot and its slope, and ``base`` is G(low)."""
    g_at_knot, slope = line
    knots, low, high, power = given
    start = jnp.maximum(knots[cell], low)
    width = jnp.maximum(jnp.minimum(knots[cell + 1], high) - start, 0.0)
    g = g_at_knot + slope * (start - knots[cell])
    relative_rise = slope * width / g
    # The barrier stops the compiler from taking these logarithms again for every power.
    growth, height = lax.optimization_barrier((jnp.log1p(relative_rise), jnp.log(g / base)))
    rises = relative_rise > 0
    flat = lax.optimization_barrier(width * jnp.where(rises, growth / jnp.where(rises, relative_rise, 1.0), 1.0))
    if not index:
        return jnp.exp(-power * height) * flat * mean_decay((power - 1) * growth)
    decay = (power - index - 1) * growth
    return jnp.exp((index - power) * height - jnp.minimum(decay, 0.0)) * flat * mean_decay(jnp.abs(decay))


def log_tails(side: Side, points: Array, end: Array, size: int) -> Float[Array, "point power"]:
    """The log integrals of G^-m from each of the ascending ``points`` to ``end``, for m < ``size``."""
    power = jnp.maximum(jnp.arange(size), 1.0)
    points = jnp.minimum(points, end)

    def extend(total: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        for low, high in zip(*side.pieces.split(*ends), strict=True):
            in_piece = jnp.log(power_integrals(side, low, high, power)) - power * jnp.log(side.g_at(low))
            total = jnp.logaddexp(total, in_piece)
        return total, total

    return lax.scan(extend, jnp.full(size, -jnp.inf), (points, jnp.append(points[1:], end)), reverse=True)[1]


def draw_positions(key: Array, side: Side, blocks: Blocks) -> Array:
    """Each atom's position, with density G^(sigma - size) times the weight on its stretch: Ho's (12) and (14).

    Inside a piece the density never rises, so its values on a geometric ladder give an envelope for rejection.
    """
    size = blocks.size
    low, high = side.pieces.split(blocks.low, blocks.high)  # (atom, piece)
    width = high - low
    first = jnp.minimum(side.g_at(low) / (jnp.maximum(size, 1)[:, None] * side.at_risk.max() * width), 1.0)
    shares = jnp.where(width > 0, first, 1.0)[..., None] ** np.linspace(1.0, 0.0, _ENVELOPE_STEPS)[None, None]
    ladder = low[..., None] + width[..., None] * jnp.pad(shares, ((0, 0), (0, 0), (1, 0)))
    rung_start = ladder[..., :-1].reshape(size.size, -1)  # (atom, rung)
    rung_width = jnp.diff(ladder).reshape(size.size, -1)
    power = jnp.maximum(size - side.index, 0.0)

    def log_density(power: Array, position: Array) -> Array:
        return side.pieces.log_weight_at(position) - power * jnp.log(side.g_at(position))

    level = log_density(power[:, None], rung_start)
    log_mass = level + jnp.log(rung_width)
    rows = jnp.arange(size.size)

    def attempt(state: _Rejection) -> _Rejection:
        count, position, done = state
        u_rung, u_inside, u_accept = jax.random.uniform(jax.random.fold_in(key, count), (3, size.size))
        rung = jax.vmap(choose_log)(u_rung, log_mass)
        trial = rung_start[rows, rung] + u_inside * rung_width[rows, rung]
        accept = ~(jnp.log(u_accept) > log_density(power, trial) - level[rows, rung])
        return _Rejection(count + 1, jnp.where(done, position, trial), done | accept)

    start = _Rejection(jnp.int32(0), blocks.low, (size == 0) | ~(blocks.high > blocks.low))
    position = lax.while_loop(lambda state: ~state.done.all() & (state.rounds < 2000), attempt, start).position
    return jnp.clip(position, blocks.low, jnp.nextafter(blocks.high, blocks.low))
