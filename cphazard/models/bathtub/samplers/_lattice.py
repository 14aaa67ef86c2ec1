"""A Gibbs step for both S-paths and the turning point together, in time linear in the events.

The state of a side is its atoms that hold events, in order: a position and a size each. The running sum of the sizes is
the S-path. With masses integrated out, an atom at u that takes m of the k events waiting weighs (c / m) k! / (k - m)!
G(u)^-m.

Each step adds random spare positions, levels and turning points to the current ones. Given that lattice, the state is a
hidden Markov chain whose weights are those above over the chance of each spare that it uses. Forward filtering and
backward sampling draw it anew, so the turning point can jump across any number of events.

Axes: ``position`` is a possible place of an atom, and ``level`` a possible value of the S-path. A *candidate* is a
turning point with the last atom on each side.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....kernels._select import choose_log
from ....kernels._special import log_factorials, log_sum_exp
from .._process import DIRECTION, Blocks, Side, draw_positions, log_laplace

_MOST_CANDIDATES = 768  # gaps that are offered to the turning point in one step


class Atoms(NamedTuple):
    """Along one side, or both on a first axis. Padding has size 0 and comes last."""

    position: Array
    size: Array


class _Filter(NamedTuple):
    """The lattice of one side, and its forward weights."""

    positions: Array
    levels: Array
    tilt: Array  # (position, level): log(k! / G^k)
    entry: Array  # (position, level): what an atom that ends on the level adds
    kernel: Array  # (level, level): -log m
    forward: Array  # (position + 1, level), before each position
    fits: Array


class _Trace(NamedTuple):
    """A backward draw so far: the next atom lies before position ``limit`` and ends on ``level``."""

    used: Array
    limit: Array
    level: Array
    atoms: Atoms


def start(sides: Side, tau: Array, room: int) -> Atoms:
    """One atom on each side that takes all of its events."""

    def one(side: Side, tau: Array) -> Atoms:
        events = side.passed_at(tau)
        return Atoms(jnp.full(room, (side.event_time(events) + tau) / 2), jnp.zeros(room, int).at[0].set(events))

    return jax.vmap(one)(sides, DIRECTION * tau)


def step(
    key: Array, sides: Side, c: Array, gaps: Array, window: Array | None, tau: Array, atoms: Atoms, events: int
) -> tuple[Array, Atoms, Array]:
    """The new turning point, the new atoms, and whether those fit.

    The turning point moves only if it has a ``window``. ``gaps`` holds the ascending event times between 0 and a time
    past all of them and the window.
    """
    keys = jax.random.split(key, 8)
    room = atoms.size.shape[1]
    mirrored = jnp.stack([gaps, -gaps[::-1]])

    def filter_side(key: Array, side: Side, side_gaps: Array, side_atoms: Atoms) -> _Filter:
        return _filter(key, side, c, side_gaps, side_atoms, events)

    filters = jax.vmap(filter_side)(keys[:2], sides, mirrored, atoms)
    taus, ends, log_weight = _candidates(keys[2], sides, gaps, window, tau, atoms)
    closing = jax.vmap(lambda side, lattice, end: _closing(side, c, lattice, end, events))(sides, filters, ends)
    u = jax.random.uniform(keys[3], (3,))
    log_weight += log_sum_exp(closing).sum(axis=0) + log_laplace(sides, c, taus)
    candidate = choose_log(u[0], jnp.nan_to_num(log_weight, nan=-jnp.inf, neginf=-jnp.inf))
    level = jax.vmap(choose_log)(u[1:], closing[:, candidate])
    drawn, fits = jax.vmap(partial(_backward, room=room))(keys[4:6], sides, filters, ends[:, candidate], level)
    # Whether the lattice fits depends on the lattice alone, so staying put then is a valid move.
    move = fits.all() & filters.fits.all()
    tau, atoms = jax.tree.map(lambda new, old: jnp.where(move, new, old), (taus[candidate], drawn), (tau, atoms))
    atoms = jax.vmap(_redraw_positions)(keys[6:], sides, DIRECTION * tau, atoms)
    if window is not None:
        tau = _move_between_atoms(jax.random.fold_in(key, 8), sides, c, window, tau, atoms)
    return tau, atoms, fits.all()


def _last_position(side: Side, atoms: Atoms) -> Array:
    """Where the side's last atom lies."""
    return jnp.max(jnp.where(atoms.size > 0, atoms.position, side.knots[0]))


def _filter(key: Array, side: Side, c: Array, gaps: Array, atoms: Atoms, events: int) -> _Filter:
    """The forward pass over every atom but the last, which belongs to the turning point's gap."""
    room = atoms.size.size
    scale = events ** (1 / 3)
    spare_positions = int(7 * scale) + 4
    spare_levels = int(2 * scale) + 2
    position_key, level_key = jax.random.split(key)
    inner = jnp.append(atoms.size[1:] > 0, False)

    # Spare positions: a Poisson process, spread partly by events and partly by time.
    widths = jnp.diff(gaps)
    share = 0.7 * (widths > 0) / jnp.sum(widths > 0) + 0.3 * widths / widths.sum()
    count = spare_positions + int(3 * spare_positions**0.5) + room // 2
    arrivals = jnp.cumsum(jax.random.exponential(position_key, (count,))) / spare_positions
    spare = jnp.where(arrivals < 1, jnp.interp(arrivals, jnp.append(0.0, jnp.cumsum(share)), gaps), jnp.inf)
    positions = jnp.sort(jnp.append(spare, jnp.where(inner, atoms.position, jnp.inf)))[:count]
    fits = jnp.isinf(positions[-1])
    real = jnp.isfinite(positions)
    usable_positions = jnp.where(real, positions, gaps[0])
    gap = jnp.clip(jnp.searchsorted(gaps, usable_positions, side="right") - 1, 0, widths.size - 1)
    log_intensity = jnp.log(spare_positions * share[gap] / widths[gap])

    # Spare levels: each whole number by itself, more often the small ones, which resolve the early hazard.
    total = jnp.maximum(side.passed[-1], 1.0)
    all_levels = jnp.arange(events + 1)
    chance = jnp.minimum(spare_levels * (0.5 / total + 0.25 / jnp.sqrt(jnp.maximum(all_levels, 1) * total)), 1.0)
    offered = (jax.random.uniform(level_key, all_levels.shape) < chance) & (all_levels < total)
    offered = offered.at[jnp.where(inner, jnp.cumsum(atoms.size), 0)].set(True).at[0].set(True)
    width = min(events + 1, spare_levels + int(2.5 * spare_levels**0.5) + room // 2)
    levels = jnp.nonzero(offered, size=width, fill_value=events + 1)[0]
    fits &= offered.sum() <= width

    waiting = side.passed_at(usable_positions)[:, None] - levels[None]
    usable = real[:, None] & (waiting >= 0)
    tilt = jnp.asarray(log_factorials(events + 1))[waiting] - waiting * jnp.log(side.g_at(usable_positions))[:, None]
    entry = jnp.where(
        usable,
        jnp.log(c) - tilt - (log_intensity - side.log_lift(usable_positions))[:, None] - jnp.log(chance[levels])[None],
        -jnp.inf,
    )
    tilt = jnp.where(usable, tilt, -jnp.inf)
    size = levels[None] - levels[:, None]
    kernel = jnp.where(size > 0, side.log_share(size) - jnp.log(jnp.maximum(size, 1)), -jnp.inf)

    def advance(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        leaving, entering = inputs
        state = jnp.logaddexp(state, log_sum_exp((state + leaving)[None] + kernel.T) + entering)
        return state, state

    first = jnp.where(np.arange(width) == 0, 0.0, -jnp.inf)
    forward = jnp.concatenate([first[None], lax.scan(advance, first, (tilt, entry))[1]])
    return _Filter(positions, levels, tilt, entry, kernel, forward, fits)


def _candidates(
    key: Array, sides: Side, gaps: Array, window: Array | None, tau: Array, atoms: Atoms
) -> tuple[Array, ...]:
    """Candidates for the turning point and the last atom on each side, with the logs of 1 / their density.

    Each run of gaps offers one gap and one candidate in it; the current state stands for its own run.
    """
    present_gap = jnp.searchsorted(gaps, tau, side="right") - 1
    present_gap = jnp.minimum(present_gap, gaps.size - 2)
    stride = 1 if window is None else -(-(gaps.size - 1) // _MOST_CANDIDATES)
    count = 8 if window is None else -(-(gaps.size - 1) // stride)
    u = jax.random.uniform(key, (4, count))
    current = jnp.arange(count) == (0 if window is None else present_gap // stride)
    gap = jnp.where(current | (window is None), present_gap, jnp.arange(count) * stride + (u[0] * stride).astype(int))
    low = gaps[jnp.minimum(gap, gaps.size - 1)]
    high = gaps[jnp.minimum(gap + 1, gaps.size - 1)]
    taus = jnp.full(count, tau)
    log_weight = jnp.zeros(count)
    if window is not None:
        first = jnp.clip(low, *window)
        last = jnp.clip(high, *window)
        taus = jnp.where(current, tau, first + u[1] * (last - first))
        log_weight = jnp.log(last - first)

    def last_atom(side: Side, side_atoms: Atoms, edge: Array, tau: Array, u: Array) -> tuple[Array, Array]:
        position = jnp.where(current, _last_position(side, side_atoms), edge + u * (tau - edge))
        return position, jnp.where(side.passed_at(edge) > 0, jnp.log(tau - edge), 0.0)

    ends, spans = jax.vmap(last_atom)(sides, atoms, jnp.stack([low, -high]), DIRECTION[:, None] * taus[None], u[2:])
    return taus, ends, log_weight + spans.sum(axis=0)


def _closing(side: Side, c: Array, lattice: _Filter, ends: Array, events: int) -> Array:
    """For each candidate and level, the log weight of the path with a last atom that takes all that is left."""
    passed = side.passed_at(ends)[:, None]
    size = passed - lattice.levels[None]
    last = jnp.log(c) + jnp.asarray(log_factorials(events + 1))[size - 1] - size * jnp.log(side.g_at(ends))[:, None]
    last += side.log_share(size) + side.log_lift(ends[:, None])
    last = jnp.where(size > 0, last, jnp.where((passed == 0) & (lattice.levels == 0)[None], 0.0, -jnp.inf))
    return lattice.forward[jnp.searchsorted(lattice.positions, ends)] + last


def _backward(key: Array, side: Side, lattice: _Filter, end: Array, level: Array, room: int) -> tuple[Atoms, Array]:
    """One side's atoms, sampled backwards from the last; and whether they fit."""
    count = lattice.positions.size
    u = jax.random.uniform(key, (room, 2))
    atoms = Atoms(jnp.full(room, end), jnp.zeros(room, int).at[0].set(side.passed_at(end) - lattice.levels[level]))

    def add_atom(state: _Trace) -> _Trace:
        used, limit, level, atoms = state
        reach = jnp.where(jnp.arange(count) < limit, lattice.forward[:-1, level], jnp.inf)
        # The weight of a level only grows, and the position at which it passes a uniform share is the atom's.
        position = jnp.sum(reach < lattice.forward[limit, level] + jnp.log1p(-u[used, 0]) - 1e-12) - 1
        source = choose_log(u[used, 1], lattice.forward[position] + lattice.tilt[position] + lattice.kernel[:, level])
        size = lattice.levels[level] - lattice.levels[source]
        atoms = Atoms(atoms.position.at[used].set(lattice.positions[position]), atoms.size.at[used].set(size))
        return _Trace(used + 1, position, source, atoms)

    first = _Trace(jnp.int64(1), jnp.searchsorted(lattice.positions, end).astype(int), level, atoms)
    _, _, level, atoms = lax.while_loop(lambda state: (state.level > 0) & (state.used < room), add_atom, first)
    return _in_order(atoms), level == 0


def _in_order(atoms: Atoms) -> Atoms:
    """The atoms sorted by position, with the padding last."""
    order = jnp.argsort(jnp.where(atoms.size > 0, atoms.position, jnp.inf))
    return Atoms(atoms.position[order], atoms.size[order])


def _redraw_positions(key: Array, side: Side, tau: Array, atoms: Atoms) -> Atoms:
    """The atoms, each with its position redrawn inside its gap between events: Ho's (12) and (14)."""
    passed = side.passed_at(atoms.position)
    blocks = Blocks(side.event_time(passed), jnp.minimum(side.event_time(passed + 1), tau), atoms.size)
    return _in_order(atoms._replace(position=draw_positions(key, side, blocks)))


def _move_between_atoms(key: Array, sides: Side, c: Array, window: Array, tau: Array, atoms: Atoms) -> Array:
    """The turning point after a Metropolis step between the two atoms next to it, where only the Laplace functional
    varies.
    """
    low, high = jnp.clip(DIRECTION * jax.vmap(_last_position)(sides, atoms), *window)
    u_place, u_accept = jax.random.uniform(key, (2,))
    proposal = low + u_place * (high - low)
    log_ratio = jnp.diff(log_laplace(sides, c, jnp.array([tau, proposal])))[0]
    return jnp.where(jnp.log(u_accept) < log_ratio, proposal, tau)
