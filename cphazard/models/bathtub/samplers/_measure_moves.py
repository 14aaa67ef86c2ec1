"""Metropolis moves on a whole measure with a floor, each at a cost that does not grow with the data.

Between atoms the hazard is level, so the likelihood needs only the events and the exposure of each cell. Small atoms
hardly change it, and the turning point passes over them freely; a sampler of S-paths would have to remove each first.
Only atoms above ``Problem.least`` are moved, and none below it, because the measure holds the smallest only roughly.

Axes: ``atom`` runs in the order of time, and ``cell`` over the stretches before, between and after the atoms. An axis
of length 2 holds events and exposure.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ....data._risk import RiskTable
from ....kernels._select import choose_log
from .._pieces import Pieces

_CANDIDATES = 12
_TAGGED = 0.1  # the share of the atoms that a round moves whatever their size, which lets small ones grow


class Problem(NamedTuple):
    """What the moves leave as it is: the data and the priors."""

    table: RiskTable  # with the exposure under the present coefficients
    c: Array
    b: Array
    pieces: Pieces
    floor_prior: Array
    window: Array
    top: Array
    sigma: float

    @property
    def least(self) -> Array:
        """The smallest mass that is moved: a fraction of what one event is worth."""
        return 0.3 / (self.b + self.table.exposure[-1])

    def totals_to(self, t: Array) -> Float[Array, "2 ..."]:
        """The events and the exposure up to each time."""
        cell = self.table.cell(t)
        table = self.table
        return jnp.stack([table.events[cell], table.exposure[cell] + table.at_risk[cell] * (t - table.knots[cell])])

    def log_levy(self, time: Array, mass: Array) -> Array:
        """The log density of the Levy measure, up to a constant."""
        b = self.b * self.pieces.scale_at(time)
        return self.pieces.log_weight_at(time) - (1 + self.sigma) * jnp.log(mass) - b * mass

    def log_floor_prior(self, floor: Array) -> Array:
        return (self.floor_prior[0] - 1) * jnp.log(floor) - self.floor_prior[1] * floor


class Measure(NamedTuple):
    """The atoms, the turning point and the floor.

    A side that is off has atoms too, from the prior, which the hazard does not see.
    """

    time: Float[Array, " atom"]  # ascending
    mass: Float[Array, " atom"]
    totals: Float[Array, "2 atom"]  # up to each atom
    tau: Array
    floor: Array
    on: Bool[Array, " side"]

    @classmethod
    def of(cls, problem: Problem, time: Array, mass: Array, tau: Array, floor: Array, on: Array) -> "Measure":
        """The measure with these atoms, sorted."""
        time, mass = jax.lax.sort((time, mass), num_keys=1)
        return cls(time, mass, problem.totals_to(time), tau, floor, on)

    @property
    def seen(self) -> Bool[Array, " atom"]:
        """Whether each atom's side is on."""
        return jnp.where(self.time < self.tau, self.on[0], self.on[1])

    @property
    def running(self) -> Float[Array, " cell"]:
        """The mass of the atoms before each cell."""
        return jnp.append(0.0, jnp.cumsum(self.mass))

    def levels(self, running: Array | None = None) -> Float[Array, " cell"]:
        """The hazard in each cell."""
        running = self.running if running is None else running
        rise = running - running[jnp.sum(self.time < self.tau)]
        return self.floor + jnp.where(rise < 0, -rise * self.on[0], rise * self.on[1])

    def edges(self, problem: Problem) -> Float[Array, "2 edge"]:
        """The totals up to each end of a cell."""
        whole = jnp.array([[problem.table.events[-1]], [problem.table.exposure[-1]]])
        return jnp.concatenate([jnp.zeros((2, 1)), self.totals, whole], axis=1)

    def log_likelihood(self, problem: Problem, running: Array | None = None) -> Array:
        events, exposure = jnp.diff(self.edges(problem), axis=1)
        level = self.levels(running)
        return events @ jnp.log(level) - exposure @ level


def _gain(cells: Array, level: Array, change: Array) -> Array:
    """What the log likelihood of each cell gains when its hazard changes by ``change``."""
    return jnp.where(cells[0] > 0, cells[0] * jnp.log1p(change / level), 0.0) - cells[1] * change


def _threshold(u: Array, problem: Problem) -> Array:
    """A mass above which atoms count as large: log-uniform, from the least up to 1 / b."""
    return problem.least * (1 / (problem.b * problem.least)) ** u


def _ranked(active: Array) -> tuple[Array, Array]:
    """For each cell the number of active atoms before it, and the active atoms in order, then an index past all."""
    before = jnp.append(0, jnp.cumsum(active))
    size = active.size
    return before, jnp.full(size + 1, size).at[jnp.where(active, before[:-1], size + 1)].set(
        np.arange(size), mode="drop"
    )


def shift_levels(key: Array, problem: Problem, measure: Measure) -> Measure:
    """The measure after every second stretch has moved up or down, between its neighbours.

    Large and tagged atoms cut time into those stretches.
    """
    size = measure.mass.size
    # One number for each stretch. The last stretch never moves, so its numbers serve the whole round.
    u_tag, u_pick, u_spread, u_step, u_accept = jax.random.uniform(key, (5, measure.mass.size + 1))
    threshold = _threshold(u_tag[-1], problem)
    tagged = u_tag[:-1] < _TAGGED
    limit = jnp.where(tagged, problem.least, threshold)
    stretch, atom = _ranked(measure.seen & (measure.mass > limit))
    bounds = jnp.stack([jnp.append(size, atom[:-1]), atom])  # (end, stretch)
    is_atom = bounds < size
    holds_floor = np.arange(size + 1) == stretch[jnp.sum(measure.time < measure.tau)]
    # How the mass at each end changes when the stretch rises.
    sign = jnp.where(measure.time < measure.tau, -1.0, 1.0)[bounds] * np.array([[1.0], [-1.0]])
    mass = jnp.where(is_atom, measure.mass[bounds], 1.0)
    small = is_atom & tagged[bounds]

    # One of the two masses, or the floor, changes by a factor, and the others make up for it.
    odds = is_atom * (1.0 + 4.0 * small)
    pick = u_pick * (odds.sum(axis=0) + 2.0 * holds_floor)
    on_first_end = pick < odds[0]
    on_floor = holds_floor & (pick >= odds.sum(axis=0))

    def chosen(ends: Array, floor: Array | float) -> Array:
        return jnp.where(on_floor, floor, jnp.where(on_first_end, ends[0], ends[1]))

    spread = jnp.where(chosen(small, False), 3.0, 0.02 * 100.0**u_spread)
    step = spread * (2 * u_step - 1) * 1.7
    change = chosen(mass * sign, measure.floor) * jnp.expm1(step)
    moved = mass + sign * change[None]
    floor = measure.floor + change
    allowed = jnp.all(~is_atom | (moved > limit[bounds]), axis=0) & (~holds_floor | (floor > 0))
    allowed &= (np.arange(size + 1) % 2 == (u_accept[-1] < 0.5)) & (is_atom.any(axis=0) | holds_floor)

    gain = _gain(jnp.diff(measure.edges(problem), axis=1), measure.levels(), change[stretch])
    log_ratio = jax.ops.segment_sum(gain, stretch, size + 1, indices_are_sorted=True) + step
    time = measure.time[bounds]
    log_ratio += jnp.where(is_atom, problem.log_levy(time, moved) - problem.log_levy(time, mass), 0.0).sum(axis=0)
    log_ratio += jnp.where(holds_floor, problem.log_floor_prior(floor) - problem.log_floor_prior(measure.floor), 0.0)
    accepted = allowed & (jnp.log(u_accept) < log_ratio) & (np.arange(size + 1) < size)
    mass = measure.mass.at[jnp.where(accepted[None], bounds, size)].set(moved, mode="drop")
    return measure._replace(mass=mass, floor=measure.floor + jnp.where(accepted & holds_floor, change, 0.0).sum())


def shift_times(key: Array, problem: Problem, measure: Measure) -> Measure:
    """The measure after every second large atom has moved in time, between its large neighbours."""
    size = measure.mass.size
    # One number for each atom, and a last one that serves the whole round.
    u_scale, u_step, u_accept = jax.random.uniform(key, (3, measure.mass.size + 1))
    stretch, atom = _ranked(measure.seen & (measure.mass > _threshold(u_scale[-1], problem)))
    is_atom = atom < size
    parity = u_step[-1] < 0.5
    time = jnp.where(is_atom, measure.time[atom], problem.top)
    falling = measure.time[atom] < measure.tau
    low = jnp.maximum(jnp.append(0.0, time[:-1]), jnp.where(falling, 0.0, measure.tau))
    high = jnp.minimum(jnp.append(time[1:], problem.top), jnp.where(falling, measure.tau, problem.top))
    moved = time + (high - low) * 100.0**-u_scale * (2 * u_step - 1)
    allowed = is_atom & (moved > low) & (moved < high) & (np.arange(size + 1) % 2 == parity)
    totals_before = measure.totals[:, atom]
    totals_after = problem.totals_to(jnp.where(allowed, moved, time))
    change = measure.mass[atom] * jnp.where(falling == (moved > time), 1.0, -1.0)

    owner = jnp.maximum(stretch - (stretch % 2 != parity), 0)
    edges = measure.edges(problem)
    first = jnp.minimum(totals_before, totals_after)[:, owner]
    last = jnp.maximum(totals_before, totals_after)[:, owner]
    passed = jnp.clip(edges[:, 1:], first, last) - jnp.clip(edges[:, :-1], first, last)
    log_ratio = jax.ops.segment_sum(
        _gain(passed, measure.levels(), change[owner]), owner, size + 1, indices_are_sorted=True
    )
    if problem.pieces.vary:
        log_ratio += problem.log_levy(moved, measure.mass[atom]) - problem.log_levy(time, measure.mass[atom])
    target = jnp.where(allowed & (jnp.log(u_accept) < log_ratio), atom, size)
    time = measure.time.at[target].set(moved, mode="drop")
    totals = measure.totals.at[:, target].set(totals_after, mode="drop")
    order = jnp.argsort(time)
    return measure._replace(time=time[order], mass=measure.mass[order], totals=totals[:, order])


def shift_tau(key: Array, problem: Problem, measure: Measure) -> Measure:
    """The measure after a Gibbs step on an even ladder through the turning point.

    The atoms that it passes change sides.
    """
    u_offset, u_scale, u_rung = jax.random.uniform(key, (3,))
    low, high = problem.window
    running = measure.running
    rung = np.arange(_CANDIDATES) - jnp.floor(u_offset * _CANDIDATES)
    taus = measure.tau + rung * (high - low) / _CANDIDATES * 300.0 ** -(u_scale**2)
    values = jax.vmap(lambda tau: measure._replace(tau=tau).log_likelihood(problem, running))(taus)
    inside = ((taus >= low) & (taus <= high)) | (rung == 0)
    return measure._replace(tau=taus[choose_log(u_rung, jnp.where(inside, values, -jnp.inf))])
