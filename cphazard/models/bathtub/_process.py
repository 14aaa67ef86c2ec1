"""A gamma process tilted by exposure, seen from one side: its integrals and its atoms.

A bathtub hazard has two sides that meet at the turning point. Each is walked from the outside in, so the right
side uses negated time. Along a side, G is b plus the exposure passed; it is piecewise linear and never falls.
Here c is the user's times b^sigma, which makes it a number per unit of time whatever the index sigma is.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ...data._pytree import record, static
from ...kernels._axes import aligned
from ...kernels._select import choose_log
from ...kernels._special import mean_decay

DIRECTION = np.array([1.0, -1.0])  # time along each side
_ENVELOPE_STEPS = 10


@record
class Side:
    knots: Float[Array, " knot"]
    at_risk: Float[Array, " knot"]  # the slope of G after the knot
    g: Float[Array, " knot"]
    laplace: Float[Array, " knot"]  # the integral of the Laplace exponent up to the knot
    passed: Float[Array, " knot"]  # events up to and with the knot
    index: float = static()  # sigma of a generalised gamma process; 0 for the gamma process

    @property
    def exposure(self) -> Array:
        return self.g[..., -1] - self.g[..., 0]

    def log_lift(self, x: Any) -> Any:
        """The log of (G / b)^sigma, by which an atom there is more likely than under a gamma process."""
        return self.index * jnp.log(self.g_at(x) / self.g[0]) if self.index else 0.0

    def log_share(self, m: Any) -> Any:
        """And of Gamma(m - sigma) / (Gamma(1 - sigma) Gamma(m)), by which one of m events is less so."""
        if not self.index:
            return 0.0
        m = jnp.maximum(m, 1.0)
        return gammaln(m - self.index) - gammaln(m) - math.lgamma(1 - self.index)

    def cell(self, x: Any) -> Array:
        return jnp.maximum(jnp.searchsorted(self.knots, x, side="right") - 1, 0)

    def g_at(self, x: Any) -> Array:
        i = self.cell(x)
        return self.g[i] + self.at_risk[i] * (x - self.knots[i])

    def passed_at(self, x: Any) -> Array:
        return jnp.round(self.passed[self.cell(x)]).astype(int)

    def laplace_at(self, x: Any) -> Array:
        i = self.cell(x)
        return self.laplace[i] + _log_integral(self.g[i], self.g[0], self.at_risk[i], x - self.knots[i], self.index)

    def event_time(self, j: Any) -> Array:
        """Where the ``j``-th event lies; the start of the side for 0, and its end past the last."""
        return self.knots[jnp.minimum(jnp.searchsorted(self.passed, j - 0.5), self.knots.size - 1)]


class Blocks(NamedTuple):
    """Atoms that hold events: ``size`` of them each, somewhere from ``low`` to ``high``. Size 0 is padding."""

    low: Array
    high: Array
    size: Array


class _Rejection(NamedTuple):
    rounds: Array
    position: Array
    done: Array


def both_sides(knots: Array, at_risk: Array, jumps: Array, b: Array, index: float) -> Side:
    """The left and the right side, stacked on a first axis."""

    def side(knots: Array, at_risk: Array, jumps: Array) -> Side:
        widths = jnp.diff(knots)
        g = b + jnp.append(0.0, jnp.cumsum(at_risk[:-1] * widths))
        laplace = jnp.append(0.0, jnp.cumsum(_log_integral(g[:-1], b, at_risk[:-1], widths, index)))
        return Side(knots, at_risk, g, laplace, jnp.cumsum(jumps), index)

    mirrored = -knots[::-1], jnp.append(at_risk[-2::-1], 0.0), jumps[::-1]
    return jax.vmap(side)(*map(jnp.stack, zip((knots, at_risk, jumps), mirrored, strict=True)))


def log_laplace(sides: Side, c: Array, theta: Array, on: Any = (True, True)) -> Array:
    """The log Laplace functional of the sides that are ``on``, for turning points ``theta``."""
    both = jax.vmap(lambda side, sign: side.laplace_at(sign * theta))(sides, DIRECTION)
    return -c * (jnp.where(on[0], both[0], 0.0) + jnp.where(on[1], both[1], 0.0))


def _log_integral(g: Array, b: Array, slope: Array, width: Array, index: float) -> Array:
    """The integral of log(G / b), or of ((G / b)^sigma - 1) / sigma, over a stretch on which G starts at ``g``."""
    r = slope * width / g
    safe = jnp.where(r > 1e-5, r, 1.0)
    if not index:
        return width * (jnp.log(g / b) + jnp.where(r > 1e-5, (1 + 1 / safe) * jnp.log1p(safe) - 1, r / 2 - r**2 / 6))
    rise = ((1 + 1 / safe) * jnp.expm1(index * jnp.log1p(safe)) / index - 1) / (1 + index)
    rise = jnp.where(r > 1e-5, rise, r / 2 - (1 - index) * r**2 / 6)
    start = index * jnp.log(g / b)
    return width * (jnp.expm1(start) / index + jnp.exp(start) * rise)


def power_integrals(side: Side, low: Array, high: Array, m: Any) -> Array:
    """The integrals of (G / G(low))^-m from one ``low`` to each ``high``, for m >= 1; times the lift and the share."""
    base = side.g_at(low)
    first = side.cell(low)

    def add(i: Array, total: Array) -> Array:
        start = jnp.maximum(side.knots[i], low)
        width = jnp.maximum(jnp.minimum(side.knots[i + 1], high) - start, 0.0)
        g = side.g[i] + side.at_risk[i] * (start - side.knots[i])
        r = side.at_risk[i] * width / g
        # The barrier stops the compiler from taking these logarithms again for every power.
        growth, height = lax.optimization_barrier((jnp.log1p(r), jnp.log(g / base)))
        flat = lax.optimization_barrier(width * jnp.where(r > 0, growth / r, 1.0))
        if side.index:
            z = (m - side.index - 1) * growth
            return total + jnp.exp((side.index - m) * height - jnp.minimum(z, 0.0)) * flat * mean_decay(jnp.abs(z))
        return total + jnp.exp(-m * height) * flat * mean_decay((m - 1) * growth)

    last = jnp.minimum(jnp.searchsorted(side.knots, jnp.max(high)), side.knots.size - 1)
    total = lax.fori_loop(first, last, add, jnp.zeros(jnp.broadcast_shapes(jnp.shape(high), jnp.shape(m))))
    return jnp.multiply(*aligned(total, jnp.exp(side.log_lift(low) + side.log_share(m)))) if side.index else total


def log_tails(side: Side, points: Array, end: Array, size: int) -> Float[Array, "point power"]:
    """The log integrals of G^-m from each of the ascending ``points`` to ``end``, for m < ``size``."""
    m = jnp.maximum(jnp.arange(size), 1.0)
    points = jnp.minimum(points, end)

    def extend(total: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.logaddexp(total, jnp.log(power_integrals(side, *ends, m)) - m * jnp.log(side.g_at(ends[0])))
        return total, total

    return lax.scan(extend, jnp.full(size, -jnp.inf), (points, jnp.append(points[1:], end)), reverse=True)[1]


def draw_positions(key: Array, side: Side, blocks: Blocks) -> Array:
    """Each atom's position, with density G^(sigma - size) on its stretch: Ho's (12) and (14).

    The density never rises, so its values on a geometric ladder give an envelope for rejection.
    """
    width = blocks.high - blocks.low
    size = blocks.size
    first = jnp.minimum(side.g_at(blocks.low) / (jnp.maximum(size, 1) * side.at_risk.max() * width), 1.0)
    shares = jnp.where(width > 0, first, 1.0)[:, None] ** np.linspace(1.0, 0.0, _ENVELOPE_STEPS)[None]
    ladder = blocks.low[:, None] + width[:, None] * jnp.pad(shares, ((0, 0), (1, 0)))
    power = jnp.maximum(size - side.index, 0.0)
    level = -power[:, None] * jnp.log(side.g_at(ladder[:, :-1]))
    log_mass = level + jnp.log(jnp.diff(ladder, axis=1))
    rows = jnp.arange(size.size)

    def attempt(state: _Rejection) -> _Rejection:
        count, x, done = state
        u = jax.random.uniform(jax.random.fold_in(key, count), (3, size.size))
        rung = jax.vmap(choose_log)(u[0], log_mass)
        trial = ladder[rows, rung] + u[1] * (ladder[rows, rung + 1] - ladder[rows, rung])
        accept = ~(jnp.log(u[2]) > -power * jnp.log(side.g_at(trial)) - level[rows, rung])
        return _Rejection(count + 1, jnp.where(done, x, trial), done | accept)

    start = _Rejection(jnp.int32(0), blocks.low, (size == 0) | ~(width > 0))
    x = lax.while_loop(lambda state: ~state.done.all() & (state.rounds < 2000), attempt, start).position
    return jnp.clip(x, blocks.low, jnp.nextafter(blocks.high, blocks.low))
