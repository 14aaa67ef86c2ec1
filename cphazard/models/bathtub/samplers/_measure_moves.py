"""Metropolis moves on a whole measure with a floor, each at a cost that does not grow with the data.

Between atoms the hazard is level, so the likelihood needs only the events and the exposure of each cell. Small atoms
hardly change it, and the turning point passes over them freely; a sampler of S-paths would have to remove each first.
Only atoms above ``Scene.least`` are moved, and none below it, because the measure holds the smallest only roughly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ....data._risk import RiskTable
from ....kernels._select import choose_log

_CANDIDATES = 12
_TAGGED = 0.1  # the share of the atoms that a round moves whatever their size, which lets small ones grow


class Scene(NamedTuple):
    """What the moves leave as it is."""

    table: RiskTable  # with the exposure under the present coefficients
    c: Array
    b: Array
    floor_prior: Array
    window: Array
    top: Array
    sigma: float

    @property
    def least(self) -> Array:
        return 0.3 / (self.b + self.table.exposure[-1])

    def totals_to(self, t: Array) -> Float[Array, "2 ..."]:
        """Events and exposure."""
        i = self.table.cell(t)
        table = self.table
        return jnp.stack([table.events[i], table.exposure[i] + table.at_risk[i] * (t - table.knots[i])])

    def log_levy(self, mass: Array) -> Array:
        return -(1 + self.sigma) * jnp.log(mass) - self.b * mass

    def log_floor_prior(self, floor: Array) -> Array:
        return (self.floor_prior[0] - 1) * jnp.log(floor) - self.floor_prior[1] * floor


class Measure(NamedTuple):
    """A side that is off has atoms too, from the prior, which the hazard does not see."""

    time: Float[Array, " atom"]  # ascending
    mass: Float[Array, " atom"]
    totals: Float[Array, "2 atom"]  # up to each atom
    theta: Array
    floor: Array
    on: Bool[Array, " side"]

    @classmethod
    def of(cls, scene: Scene, time: Array, mass: Array, theta: Array, floor: Array, on: Array) -> "Measure":
        time, mass = jax.lax.sort((time, mass), num_keys=1)
        return cls(time, mass, scene.totals_to(time), theta, floor, on)

    @property
    def seen(self) -> Bool[Array, " atom"]:
        return jnp.where(self.time < self.theta, self.on[0], self.on[1])

    @property
    def running(self) -> Float[Array, " cell"]:
        return jnp.append(0.0, jnp.cumsum(self.mass))

    def levels(self, running: Array | None = None) -> Float[Array, " cell"]:
        running = self.running if running is None else running
        rise = running - running[jnp.sum(self.time < self.theta)]
        return self.floor + jnp.where(rise < 0, -rise * self.on[0], rise * self.on[1])

    def edges(self, scene: Scene) -> Float[Array, "2 edge"]:
        whole = jnp.array([[scene.table.events[-1]], [scene.table.exposure[-1]]])
        return jnp.concatenate([jnp.zeros((2, 1)), self.totals, whole], axis=1)

    def log_likelihood(self, scene: Scene, running: Array | None = None) -> Array:
        events, exposure = jnp.diff(self.edges(scene), axis=1)
        level = self.levels(running)
        return events @ jnp.log(level) - exposure @ level


def _gain(cells: Array, level: Array, change: Array) -> Array:
    """Of the log likelihood, in each cell."""
    return jnp.where(cells[0] > 0, cells[0] * jnp.log1p(change / level), 0.0) - cells[1] * change


def _threshold(u: Array, scene: Scene) -> Array:
    return scene.least * (1 / (scene.b * scene.least)) ** u


def _ranked(active: Array) -> tuple[Array, Array]:
    """For each cell the number of active atoms before it, and the active atoms in order, then an index past all."""
    before = jnp.append(0, jnp.cumsum(active))
    size = active.size
    return before, jnp.full(size + 1, size).at[jnp.where(active, before[:-1], size + 1)].set(
        np.arange(size), mode="drop"
    )


def shift_levels(key: Array, scene: Scene, now: Measure) -> Measure:
    """Large and tagged atoms cut time into stretches. Every second one moves up or down, between its neighbours."""
    size = now.mass.size
    u = jax.random.uniform(key, (5, now.mass.size + 1))
    threshold = _threshold(u[0, -1], scene)
    tagged = u[0, :-1] < _TAGGED
    limit = jnp.where(tagged, scene.least, threshold)
    stretch, atom = _ranked(now.seen & (now.mass > limit))
    bounds = jnp.stack([jnp.append(size, atom[:-1]), atom])  # (end, stretch)
    real = bounds < size
    holds = np.arange(size + 1) == stretch[jnp.sum(now.time < now.theta)]
    # How the mass at each end changes when the stretch rises.
    sign = jnp.where(now.time < now.theta, -1.0, 1.0)[bounds] * np.array([[1.0], [-1.0]])
    mass = jnp.where(real, now.mass[bounds], 1.0)
    small = real & tagged[bounds]

    # One of the two masses, or the floor, changes by a factor, and the others make up for it.
    odds = real * (1.0 + 4.0 * small)
    pick = u[1] * (odds.sum(axis=0) + 2.0 * holds)
    first = pick < odds[0]
    on_floor = holds & (pick >= odds.sum(axis=0))

    def chosen(ends: Array, floor: Array | float) -> Array:
        return jnp.where(on_floor, floor, jnp.where(first, ends[0], ends[1]))

    spread = jnp.where(chosen(small, False), 3.0, 0.02 * 100.0 ** u[2])
    step = spread * (2 * u[3] - 1) * 1.7
    change = chosen(mass * sign, now.floor) * jnp.expm1(step)
    moved = mass + sign * change[None]
    floor = now.floor + change
    allowed = jnp.all(~real | (moved > limit[bounds]), axis=0) & (~holds | (floor > 0))
    allowed &= (np.arange(size + 1) % 2 == (u[4, -1] < 0.5)) & (real.any(axis=0) | holds)

    gain = _gain(jnp.diff(now.edges(scene), axis=1), now.levels(), change[stretch])
    ratio = jax.ops.segment_sum(gain, stretch, size + 1, indices_are_sorted=True) + step
    ratio += jnp.where(real, scene.log_levy(moved) - scene.log_levy(mass), 0.0).sum(axis=0)
    ratio += jnp.where(holds, scene.log_floor_prior(floor) - scene.log_floor_prior(now.floor), 0.0)
    accepted = allowed & (jnp.log(u[4]) < ratio) & (np.arange(size + 1) < size)
    mass = now.mass.at[jnp.where(accepted[None], bounds, size)].set(moved, mode="drop")
    return now._replace(mass=mass, floor=now.floor + jnp.where(accepted & holds, change, 0.0).sum())


def shift_times(key: Array, scene: Scene, now: Measure) -> Measure:
    """Every second large atom moves in time, between its large neighbours."""
    size = now.mass.size
    u = jax.random.uniform(key, (3, now.mass.size + 1))
    stretch, atom = _ranked(now.seen & (now.mass > _threshold(u[0, -1], scene)))
    real = atom < size
    parity = u[1, -1] < 0.5
    time = jnp.where(real, now.time[atom], scene.top)
    falling = now.time[atom] < now.theta
    low = jnp.maximum(jnp.append(0.0, time[:-1]), jnp.where(falling, 0.0, now.theta))
    high = jnp.minimum(jnp.append(time[1:], scene.top), jnp.where(falling, now.theta, scene.top))
    moved = time + (high - low) * 100.0 ** -u[0] * (2 * u[1] - 1)
    allowed = real & (moved > low) & (moved < high) & (np.arange(size + 1) % 2 == parity)
    here = now.totals[:, atom]
    there = scene.totals_to(jnp.where(allowed, moved, time))
    change = now.mass[atom] * jnp.where(falling == (moved > time), 1.0, -1.0)

    owner = jnp.maximum(stretch - (stretch % 2 != parity), 0)
    edges = now.edges(scene)
    first = jnp.minimum(here, there)[:, owner]
    last = jnp.maximum(here, there)[:, owner]
    passed = jnp.clip(edges[:, 1:], first, last) - jnp.clip(edges[:, :-1], first, last)
    ratio = jax.ops.segment_sum(_gain(passed, now.levels(), change[owner]), owner, size + 1, indices_are_sorted=True)
    target = jnp.where(allowed & (jnp.log(u[2]) < ratio), atom, size)
    time = now.time.at[target].set(moved, mode="drop")
    totals = now.totals.at[:, target].set(there, mode="drop")
    order = jnp.argsort(time)
    return now._replace(time=time[order], mass=now.mass[order], totals=totals[:, order])


def shift_theta(key: Array, scene: Scene, now: Measure) -> Measure:
    """A Gibbs step on an even ladder through the turning point. The atoms that it passes change sides."""
    u = jax.random.uniform(key, (3,))
    low, high = scene.window
    running = now.running
    rung = np.arange(_CANDIDATES) - jnp.floor(u[0] * _CANDIDATES)
    thetas = now.theta + rung * (high - low) / _CANDIDATES * 300.0 ** -(u[1] ** 2)
    values = jax.vmap(lambda theta: now._replace(theta=theta).log_likelihood(scene, running))(thetas)
    inside = ((thetas >= low) & (thetas <= high)) | (rung == 0)
    return now._replace(theta=thetas[choose_log(u[2], jnp.where(inside, values, -jnp.inf))])
