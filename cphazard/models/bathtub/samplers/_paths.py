"""Ho's samplers of one S-path: the accelerated path sampler and the sequential importance path sampler.

A path is stored by its jumps: ``size[i]`` events are taken at event ``event[i]``. Size 0 is padding. By (9) and (10), a
jump at j from level a to level b weighs c (j - 1 - a)! / (j - b)! times the integral of G^-(b - a) from the j-th event
to the turning point.

In Ho's notation, S_j is the number of events taken by the j-th event. A *step* draws S_r given the levels before and
after it: ``event`` is r, ``next_jump`` is q, ``base`` is the level before and ``top`` the level at q.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ....kernels._keys import typed, uniforms
from ....kernels._select import choose
from ....kernels._special import log_factorials
from .._process import Blocks, Side, log_tails

MARGIN = 128  # spare rows and powers that let the accelerated sampler read its table in whole tiles
_RUN = 48
_LONG_RUN = 1024
_CHUNK = 128
_STACK = 96  # the depth of a random binary search tree on a million keys stays below this
_Cycle: TypeAlias = tuple[Array, Array, Array]  # the next event, the new level before it, and the new jumps' levels


class Path(NamedTuple):
    """An S-path by its jumps."""

    event: Int[Array, " jump"]
    size: Int[Array, " jump"]


class Weights(NamedTuple):
    """The weight of a jump. ``tails`` reach the turning point, or reach further by ``beyond``.

    With a ``piece`` they have a first axis, and reach the end of that piece. Past a break G may fall, and what lies
    there would leave no digits in the difference.
    """

    log_c: Array
    tails: Float[Array, "... event power"]
    beyond: Float[Array, " power"] | None
    piece: Any = None

    def integral(self, event: Any, power: Any) -> Array:
        """The log integral of G^-power from that event to the turning point."""
        whole = self.tails[event, power] if self.piece is None else self.tails[self.piece, event, power]
        if self.beyond is None:
            return whole
        return jnp.where(whole > self.beyond[power], whole + jnp.log(1 - jnp.exp(self.beyond[power] - whole)), -jnp.inf)

    def jump(self, event: Any, base: Any, level: Any) -> Array:
        """The log weight of going from level ``base`` to ``level`` at event ``event``: 0 for no jump."""
        factorial = jnp.asarray(log_factorials(self.tails.shape[-1]))
        weight = (
            self.log_c + factorial[event - 1 - base] - factorial[event - level] + self.integral(event, level - base)
        )
        return jnp.where(level > base, weight, 0.0)


class _Descent(NamedTuple):
    """An importance path so far. It is set up to ``event``, at ``level``; the stack holds the pivots to the right."""

    key: Array
    event: Array
    level: Array
    depth: Array
    stack: Int[Array, "depth 2"]  # (event, level)
    used: Array
    jumps: Int[Array, "jump 2"]  # (event, size)
    log_weight: Array


class _Reading(NamedTuple):
    """A choice among the levels below ``first``."""

    first: Array
    u: Array  # what is left of the uniform number
    log_total: Array
    level: Array
    log_chosen: Array


def event_tails(side: Side, end: Array, events: int) -> Array:
    """The log integrals of the powers of G from each event to ``end``."""
    return log_tails(side, side.event_time(jnp.arange(events + 1)), end, events + 2)


def piece_ends(side: Side) -> Array:
    """Where each piece of the Levy measure ends."""
    return jnp.append(side.pieces.breaks, side.knots[-1])


def weights_to(side: Side, log_c: Array, tails: Float[Array, "piece event power"], tau: Array) -> Weights:
    """The weights for one turning point, given the integrals from each event to the end of each piece."""
    piece = side.pieces.holding(tau)
    following = side.passed_at(tau) + 1
    rest = jnp.where(following < tails.shape[1], tails[piece, following], -jnp.inf)
    reach = jnp.minimum(side.event_time(following), piece_ends(side)[piece])
    return Weights(log_c, tails, jnp.logaddexp(log_tails(side, tau[None], reach, tails.shape[2])[0], rest), piece)


def to_blocks(side: Side, path: Path, tau: Array) -> Blocks:
    """The stretch in which the atom of each jump lies."""
    return Blocks(side.event_time(path.event), jnp.full(path.size.shape, tau), path.size)


def to_path(levels: Int[Array, " event"], room: int) -> tuple[Path, Array]:
    """The jumps of S_0, S_1, ..., and whether they fit."""
    size = jnp.diff(levels, prepend=0)
    index = jnp.nonzero(size > 0, size=room, fill_value=0)[0]
    return Path(index, size[index]), jnp.sum(size > 0) <= room


def accelerated_cycle(key: Array, weights: Weights, levels: Int[Array, " event"], event_count: Array) -> Array:
    """The S-path after one cycle of Algorithm 3.1.

    Entries past ``event_count`` hold that number, and ``tails`` need ``MARGIN``. Few steps make a jump, and up to the
    first that does they all see the same path. So the chance of no jump is found for a run of steps at once, and the
    cycle goes straight to the first jump.
    """
    run = min(_RUN, levels.size)
    following = _following_jumps(levels, event_count)
    u = jax.random.uniform(key, (2, levels.size))

    def step(state: _Cycle) -> _Cycle:
        first, base, new_levels = state
        steps = first + jnp.arange(run)
        next_jump = following[first]
        top = levels[next_jump]
        jumping = (steps < next_jump) & (u[0, steps] * (1 + _odds_of_a_jump(weights, steps, next_jump, base, top)) >= 1)
        jump_event = first + jumping.argmax()
        found = jumping.any()
        level = _draw_level(
            u[1, jump_event],
            weights,
            jump_event,
            next_jump,
            base,
            top,
            base + 1,
            jnp.where(found, jnp.minimum(jump_event, top - 1), base),
        )[0]
        return (
            jnp.where(found, jump_event + 1, jnp.minimum(first + run, next_jump)),
            level,
            new_levels.at[jump_event].set(level),
        )

    return _cycled(step, levels, event_count)


def shallow_accelerated_cycle(key: Array, weights: Weights, levels: Int[Array, " event"], event_count: Array) -> Array:
    """The same cycle in one turn for each jump of the new path.

    A turn weighs every level at once, in a long run that does not stop at the old path's jumps.
    """
    events = jnp.arange(levels.size)
    following = _following_jumps(levels, event_count)
    jump_key, level_key = jax.random.split(key)
    u = jax.random.uniform(jump_key, levels.shape)

    def step(state: _Cycle) -> _Cycle:
        first, base, new_levels = state
        steps = events if levels.size <= _LONG_RUN else jnp.minimum(first + jnp.arange(_LONG_RUN), event_count)
        next_jump = following[steps][:, None]
        log_odds = _log_odds_by_level(weights, steps[:, None], next_jump, base, levels[next_jump], events[None])
        odds = jnp.exp(jnp.minimum(log_odds, 600.0)).sum(axis=1)
        jumping = (steps >= first) & (u[steps] * (1 + odds) >= 1)
        row = jnp.where(jumping, jnp.arange(steps.size), steps.size).min()
        found = row < steps.size
        last = jnp.where(found, steps[0] + row, steps[-1])
        level = jnp.where(found, jax.random.categorical(jax.random.fold_in(level_key, last), log_odds[row]), base)
        return last + 1, level, jnp.where(events == last, level, new_levels)

    return _cycled(step, levels, event_count)


def _following_jumps(levels: Array, event_count: Array) -> Array:
    """For each event, the next one at which the path jumps."""
    jumps = jnp.where(jnp.diff(levels, prepend=0) > 0, jnp.arange(levels.size), event_count)
    return jnp.append(lax.cummin(jumps, reverse=True)[1:], event_count)


def _cycled(step: Callable[[_Cycle], _Cycle], levels: Array, event_count: Array) -> Array:
    """The new path, from steps that each go on to its next jump or to the end of a run."""
    zero = jnp.zeros_like(event_count)
    new_levels = lax.while_loop(lambda state: state[0] < event_count, step, (zero + 1, zero, jnp.zeros_like(levels)))[2]
    return jnp.where(jnp.arange(levels.size) < event_count, lax.cummax(new_levels), event_count)


def _log_odds_by_level(
    weights: Weights, event: Array, next_jump: Array, base: Array, top: Array, level: Array
) -> Array:
    """The log weight of a jump from ``base`` to each ``level`` at each event, over that of none."""
    log_weight = weights.jump(event, base, level) + weights.jump(next_jump, level, top)
    is_possible = (event < next_jump) & (level > base) & (level <= event) & (level < top)
    return jnp.where(is_possible, log_weight - weights.jump(next_jump, base, top), -jnp.inf)


def _odds_of_a_jump(weights: Weights, steps: Array, next_jump: Array, base: Array, top: Array) -> Array:
    """For each of consecutive ``steps``, the weight of all jumps from the level ``base`` over that of none."""
    width = min(MARGIN, weights.tails.shape[1] - MARGIN)
    factorial = jnp.asarray(log_factorials(weights.tails.shape[1]))
    by_step = weights.log_c + factorial[steps - 1 - base] - weights.jump(next_jump, base, top)

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        level, odds = state
        levels = level + jnp.arange(width)
        by_level = jnp.where(levels < top, weights.jump(next_jump, levels, top), -jnp.inf)
        waiting = steps[:, None] - levels[None]
        logit = (
            lax.dynamic_slice(weights.tails, (steps[0], level - base), (steps.size, width))
            - factorial[jnp.maximum(waiting, 0)]
        )
        logit = jnp.where(waiting >= 0, logit + by_step[:, None] + lax.optimization_barrier(by_level)[None], -jnp.inf)
        return level + width, odds + jnp.exp(jnp.minimum(lax.optimization_barrier(logit), 600.0)).sum(axis=1)

    return lax.while_loop(
        lambda state: state[0] <= jnp.minimum(steps[-1], top - 1), add, (base + 1, jnp.zeros(steps.size))
    )[1]


def importance_path(key: Array, weights: Weights, event_count: Array, room: int) -> tuple[Path, Array, Array]:
    """Algorithm 3.2: a path, the log of its weight phi / sigma, and whether it fits.

    A step depends only on the nearest coordinates already set. So a random order of all coordinates is the
    same as a uniform pivot in each open stretch, and a stretch whose ends are level needs no steps at all.
    """

    def step(state: _Descent) -> _Descent:
        key, last_set, base, depth, stack, used, jumps, log_weight = state
        next_set, top = stack[depth]
        u, key = uniforms(key, (2,))
        closed = (next_set == last_set + 1) | (top == base)
        pivot = last_set + 1 + (u[0] * (next_set - last_set - 1)).astype(int)
        level, log_chance = _draw_level(
            u[1], weights, pivot, next_set, base, top, base, jnp.where(closed, base - 1, jnp.minimum(pivot, top))
        )
        return _Descent(
            key,
            jnp.where(closed, next_set, last_set),
            jnp.where(closed, top, base),
            jnp.where(closed, depth - 1, depth + 1),
            stack.at[depth + 1].set(jnp.array([pivot, level])),
            used + (closed & (top > base)),
            jumps.at[used].set(jnp.where(closed, jnp.array([next_set, top - base]), 0)),
            log_weight + jnp.where(closed, weights.jump(next_set, base, top), -log_chance),
        )

    zero = jnp.int64(0)
    stack = jnp.zeros((min(_STACK, weights.tails.shape[-2] + 1), 2), int).at[0].set(event_count)
    start = _Descent(typed(key), zero, zero, zero, stack, zero, jnp.zeros((room, 2), int), jnp.float64(0))
    end = lax.while_loop(lambda state: (state.depth >= 0) & (state.depth < _STACK - 1), step, start)
    return Path(*end.jumps.T), end.log_weight, (end.used <= room) & (end.depth < 0)


def conditional_mean(weights: Weights, path: Path, point_tails: Float[Array, "piece point power"]) -> Array:
    """This side's part of Ho's a(t | S) in Corollary 2.1, at the points whose tails are given."""
    points = weights._replace(tails=point_tails)
    event = path.event[None]
    size = jnp.maximum(path.size, 1)[None]
    rows = jnp.arange(point_tails.shape[-2])
    reach = jnp.minimum(points.integral(rows[:, None], size + 1), weights.integral(event, size + 1))
    atoms = jnp.where(path.size > 0, size * jnp.exp(reach - weights.integral(event, size)), 0.0)
    return jnp.exp(weights.log_c + points.integral(rows, 1)) + atoms.sum(axis=1)


def _draw_level(
    u: Array, weights: Weights, event: Array, next_jump: Array, base: Array, top: Array, least: Array, most: Array
) -> tuple[Array, Array]:
    """The level at ``event``, from ``least`` to ``most``, and the log of its chance.

    The range is mostly short, so it is read in chunks, with one uniform number stretched to serve them all.
    """
    chunk = min(_CHUNK, weights.tails.shape[-2])

    def read(state: _Reading) -> _Reading:
        first, u, total, level, chosen = state
        levels = first + jnp.arange(chunk)
        logit = jnp.where(
            levels <= most, weights.jump(event, base, levels) + weights.jump(next_jump, levels, top), -jnp.inf
        )
        peak = jnp.maximum(jnp.maximum(logit.max(), total), -1e300)
        mass = jnp.exp(logit - peak)
        old = jnp.exp(total - peak)
        keep = old / (old + mass.sum())
        kept = u < keep
        u = jnp.where(kept, u / keep, (u - keep) / (1 - keep))
        index = choose(u, mass)
        # What is left of u after the choice is uniform again.
        u_left = (u * mass.sum() - jnp.sum(jnp.where(jnp.arange(chunk) < index, mass, 0.0))) / mass[index]
        picked = jnp.where(kept, level, first + index), jnp.where(kept, chosen, logit[index])
        u = jnp.where(kept, u, jnp.clip(u_left, 0.0, 1 - 1e-16))
        return _Reading(first + chunk, u, peak + jnp.log(old + mass.sum()), *picked)

    none = jnp.float64(-jnp.inf)
    end = lax.while_loop(lambda state: state.first <= most, read, _Reading(least, u, none, base, none))
    return end.level, end.log_chosen - end.log_total
