"""Ho's samplers of one S-path: the accelerated path sampler and the sequential importance path sampler.

A path is stored by its jumps: ``size[i]`` events are taken at event ``index[i]``. Size 0 is padding. By (9) and
(10), a jump at j from level a to level b weighs c (j - 1 - a)! / (j - b)! times the integral of G^-(b - a) from
the j-th event to the turning point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ._process import Blocks, Side, log_tails
from ._select import choose
from ._special import log_diff_exp, log_factorials

_CHUNK = 96
_STACK = 96  # the depth of a random binary search tree on a million keys stays below this


class Path(NamedTuple):
    index: Int[Array, " jump"]
    size: Int[Array, " jump"]


class Weights(NamedTuple):
    """The weight of a jump. ``tails`` reach the turning point, or reach further by ``beyond``."""

    log_c: Array
    tails: Float[Array, "event power"]
    beyond: Float[Array, " power"] | None

    def integral(self, j: Any, m: Any) -> Array:
        return self.tails[j, m] if self.beyond is None else log_diff_exp(self.tails[j, m], self.beyond[m])

    def jump(self, j: Any, a: Any, b: Any) -> Array:
        """The log weight of going from level ``a`` to ``b`` at event ``j``: 0 for no jump."""
        factorial = jnp.asarray(log_factorials(self.tails.shape[1]))
        weight = self.log_c + factorial[j - 1 - a] - factorial[j - b] + self.integral(j, b - a)
        return jnp.where(b > a, weight, 0.0)


def event_tails(side: Side, end: Array, events: int) -> Array:
    return log_tails(side, side.event_time(jnp.arange(events + 1)), end, events + 2)


def tails_beyond(side: Side, tails: Array, theta: Array) -> Array:
    """The integrals from ``theta`` to the end of the side, given those from each event."""
    following = side.passed_at(theta) + 1
    rest = jnp.where(following < tails.shape[0], tails[following], -jnp.inf)
    return jnp.logaddexp(log_tails(side, theta[None], side.event_time(following), tails.shape[1])[0], rest)


def to_blocks(side: Side, path: Path, theta: Array) -> Blocks:
    return Blocks(side.event_time(path.index), jnp.full(path.size.shape, theta), path.size)


def to_path(levels: Int[Array, " event"], room: int) -> tuple[Path, Array]:
    """The jumps of S_0, S_1, ..., and whether they fit."""
    size = jnp.diff(levels, prepend=0)
    index = jnp.nonzero(size > 0, size=room, fill_value=0)[0]
    return Path(index, size[index]), jnp.sum(size > 0) <= room


def accelerated_cycle(key: Array, weights: Weights, levels: Int[Array, " event"], n: Array) -> Array:
    """One cycle of Algorithm 3.1 on S_0 ... S_n. Entries past ``n`` hold ``n``."""
    events = jnp.arange(levels.size)
    jumps = jnp.where(jnp.diff(levels, prepend=0) > 0, events, n)
    following, u = jnp.append(lax.cummin(jumps, reverse=True)[1:], n), jax.random.uniform(key, levels.shape)

    def step(r: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        q = following[r]
        level = _draw_level(u[r], weights, r, q, state[0], levels[q], jnp.minimum(r, levels[q] - 1))[0]
        level = jnp.where(r < n, level, n)
        return level, state[1].at[r].set(level)

    # A loop of fixed length, because under vmap a loop of varying length copies its whole state at each step.
    return lax.fori_loop(1, levels.size, step, (levels[0], levels))[1]


def importance_path(key: Array, weights: Weights, n: Array, room: int) -> tuple[Path, Array, Array]:
    """Algorithm 3.2: a path, the log of its weight phi / sigma, and whether it fits.

    A step depends only on the nearest coordinates already set. So a random order of all coordinates is the
    same as a uniform pivot in each open stretch, and a stretch whose ends are level needs no steps at all.
    """

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, p, a, depth, stack, used, jumps, log_weight = state
        q, top = stack[depth]
        u = jax.random.uniform(jax.random.fold_in(key, count), (2,))
        closed = (q == p + 1) | (top == a)
        r = p + 1 + (u[0] * (q - p - 1)).astype(int)
        level, log_chance = _draw_level(
            u[1], weights, r, q, a, top, jnp.where(closed, a - 1, jnp.minimum(r, top))
        )
        return (
            count + 1,
            jnp.where(closed, q, p),
            jnp.where(closed, top, a),
            jnp.where(closed, depth - 1, depth + 1),
            stack.at[depth + 1].set(jnp.array([r, level])),
            used + (closed & (top > a)),
            jumps.at[used].set(jnp.where(closed, jnp.array([q, top - a]), 0)),
            log_weight + jnp.where(closed, weights.jump(q, a, top), -log_chance),
        )

    zero, stack = jnp.int64(0), jnp.zeros((min(_STACK, weights.tails.shape[0] + 1), 2), int).at[0].set(n)
    start = (zero, zero, zero, zero, stack, zero, jnp.zeros((room, 2), int), jnp.float64(0))
    *_, depth, _, used, jumps, log_weight = lax.while_loop(
        lambda s: (s[3] >= 0) & (s[3] < _STACK - 1), step, start
    )
    return Path(jumps[:, 0], jumps[:, 1]), log_weight, (used <= room) & (depth < 0)


def conditional_mean(weights: Weights, path: Path, point_tails: Float[Array, "point power"]) -> Array:
    """This side's part of Ho's a(t | S) in Corollary 2.1, at the points whose tails are given."""
    points, m = weights._replace(tails=point_tails), jnp.maximum(path.size, 1)
    rows = jnp.arange(point_tails.shape[0])
    reach = jnp.minimum(points.integral(rows[:, None], m + 1), weights.integral(path.index, m + 1))
    atoms = jnp.where(path.size > 0, m * jnp.exp(reach - weights.integral(path.index, m)), 0.0)
    return jnp.exp(weights.log_c + points.integral(rows, 1)) + atoms.sum(axis=1)


def _draw_level(
    u: Array, weights: Weights, r: Array, q: Array, a: Array, top: Array, most: Array
) -> tuple[Array, Array]:
    """Draw S_r from ``a`` to ``most``, where the path goes on to ``top`` at ``q``; and the log of its chance.

    The range is mostly short, so it is read in chunks, with one uniform number stretched to serve them all.
    """
    chunk = min(_CHUNK, weights.tails.shape[0])

    def read(state: tuple[Array, ...]) -> tuple[Array, ...]:
        first, u, total, level, chosen = state
        k = first + jnp.arange(chunk)
        logit = jnp.where(k <= most, weights.jump(r, a, k) + weights.jump(q, k, top), -jnp.inf)
        peak = jnp.maximum(jnp.maximum(logit.max(), total), -1e300)
        mass, old = jnp.exp(logit - peak), jnp.exp(total - peak)
        keep = old / (old + mass.sum())
        u, kept = jnp.where(u < keep, u / keep, (u - keep) / (1 - keep)), u < keep
        i = choose(u, mass)
        # What is left of u after the choice is uniform again.
        left = (u * mass.sum() - jnp.sum(jnp.where(jnp.arange(chunk) < i, mass, 0.0))) / mass[i]
        picked = jnp.where(kept, level, first + i), jnp.where(kept, chosen, logit[i])
        return (
            first + chunk,
            jnp.where(kept, u, jnp.clip(left, 0.0, 1 - 1e-16)),
            peak + jnp.log(old + mass.sum()),
            *picked,
        )

    none = jnp.float64(-jnp.inf)
    _, _, total, level, chosen = lax.while_loop(lambda state: state[0] <= most, read, (a, u, none, a, none))
    return level, chosen - total
