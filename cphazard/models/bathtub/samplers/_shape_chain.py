"""The sampler of a bathtub with a floor, in time linear in the events. Its state is the whole measure.

A sweep gives each event to an atom or to the floor, moves the coefficients, and draws the measure anew from its
conjugate posterior. That renews the small atoms. Moves on the levels then do what it is slow at.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....data._periods import recorded
from ....data._risk import accumulate
from ....kernels._gamma import log_gamma
from ....kernels._nuts import Tuning, start_tuning
from ..._parts import Chain, Params, Stats
from .._likelihood import floor_of
from .._measure import free_atoms, tilt
from .._posterior import Setup
from .._process import DIRECTION, Side
from .._spec import SIDES_ON, Sizes
from ..exact._floor import draw_floor
from ._birth_death import switch
from ._data_augmentation import unseen
from ._gibbs import start, step_coef
from ._lattice import Atoms
from ._measure_moves import Measure, Scene, shift_levels, shift_theta, shift_times

_MOST_ROUNDS = 24


class Position(NamedTuple):
    time: Array
    mass: Array  # 0 on a side that is off
    theta: Array
    floor: Array
    on: Array
    coef: Array  # scaled
    tuning: Tuning | None


def slots(sizes: Sizes) -> tuple[int, int]:
    """Room for atoms with events; and for the others, down to a small part of what one event is worth."""
    held = min(sizes.events, sizes.room + int(1.5 * sizes.events ** (1 / 3)))
    return held, 32 + 12 * sizes.mass if sizes.sigma else 16 + int(sizes.mass * (math.log(sizes.events) + 6))


def chain(setup: Setup, warmup: int) -> Chain:
    spec = setup.spec
    design = setup.design
    top = setup.gaps[-1]
    failures = unseen(setup) if recorded(setup.rows) else None
    atoms = sum(slots(setup.sizes))

    def public(now: Position) -> Params:
        found = {"tau": now.theta[None], "floor": now.floor, "sides": 1.0 * now.on}
        if now.coef.size:
            log_scale = -now.coef @ design.lever
            found.update(coef=now.coef / design.spread, log_scale=log_scale, log_floor=jnp.log(now.floor) + log_scale)
            found["floor"] = jnp.exp(found["log_floor"])
        return {**found, "atom_time": now.time, "atom_mass": now.mass}

    def init(key: Array, params: Params | None) -> tuple[Position, Array]:
        given = params or {}
        theta_key, coef_key, shape_key = jax.random.split(key, 3)
        theta, coef, possible = start(theta_key, coef_key, setup, given)
        scale = jnp.exp(given.get("log_scale", 0.0) + coef @ design.lever)
        overall = (setup.table.events[-1] + 0.5) / setup.table.exposure[-1]
        floor = floor_of(given) * scale if "floor" in given else overall
        time, mass = (jnp.pad(given.get(name, jnp.zeros(0)), (0, atoms)) for name in ("atom_time", "atom_mass"))
        largest = jnp.argsort(-mass * (time < top))[:atoms]
        mass = scale * (mass * (time < top))[largest]
        time = jnp.minimum(time, top)[largest]
        on = jnp.asarray(SIDES_ON)[jax.random.categorical(shape_key, spec.log_shape_prior)]
        if spec.shape == "auto" and "atom_mass" in given:
            on = jnp.array([jnp.any((mass > 0) & (time < theta)), jnp.any((mass > 0) & (time >= theta))])
        mass = mass * jnp.where(time < theta, on[0], on[1])
        tuning = start_tuning(key, coef.size, warmup) if coef.size else None
        return Position(time, mass, theta, floor, on, coef, tuning), (possible & (floor > 0)) | (params is None)

    def step(key: Array, now: Position) -> tuple[Position, Stats]:
        time_key, key = jax.random.split(key)
        return _sweep(
            key, setup if failures is None else failures.given(failures.times(time_key, public(now))), now, warmup
        )

    def draw(key: Array, now: Position) -> Params:
        """The data say nothing of the atoms past the top, which are added here."""
        total_key, key = jax.random.split(key)
        sides = setup.sides_at(now.coef)
        total = jnp.exp(log_gamma(total_key, (setup.c * top)[None])[0])
        count = 32 if spec.index else 4 + 6 * setup.sizes.mass
        time, mass = free_atoms(key, sides, setup.c, lambda t: sides.g[0, 0] + 0.0 * t, (top, 2 * top), count, total)
        return public(now._replace(time=jnp.append(now.time, time), mass=jnp.append(now.mass, mass * now.on[1])))

    return Chain(init, step, draw)


def _sweep(key: Array, setup: Setup, now: Position, warmup: int) -> tuple[Position, Stats]:
    keys = jax.random.split(key, 6)
    spec = setup.spec
    time, size, fits = _allocate(keys[0], setup, now)
    flags = {"overflow": ~fits}
    coef = now.coef
    tuning = now.tuning
    if tuning is not None:
        own = jnp.stack([time < now.theta, time >= now.theta])
        atoms = Atoms(DIRECTION[:, None] * time[None], size[None] * own)
        coef, tuning, flags["diverging"] = step_coef(keys[1], setup, coef, tuning, warmup, now.theta, atoms, now.on)
    sides = setup.sides_at(coef)
    risk = sides.at_risk[0]
    table = (
        setup.table._replace(at_risk=risk, exposure=accumulate(risk * setup.table.widths)) if coef.size else setup.table
    )
    scene = Scene(table, setup.c, sides.g[0, 0], setup.floor_at(coef), setup.window, setup.gaps[-1], spec.index)

    def round_(measure: Measure, key: Array) -> tuple[Measure, None]:
        keys = jax.random.split(key, 3)
        measure = lax.scan(lambda m, key: (shift_levels(key, scene, m), None), measure, jax.random.split(keys[0], 3))[0]
        measure = shift_times(keys[1], scene, measure)
        return measure if spec.known else shift_theta(keys[2], scene, measure), None

    measure = _conjugate(keys[2], scene, sides, now, time, size, slots(setup.sizes)[1])
    rounds = min(int(1.4 * setup.sizes.events ** (1 / 3)) + 1, _MOST_ROUNDS)  # more data make more levels to move
    measure = lax.scan(round_, measure, jax.random.split(keys[3], rounds))[0]
    for side in range(2) if spec.shape == "auto" else ():
        measure = switch(keys[4 + side], scene, measure, side)
    return Position(
        measure.time,
        measure.mass * measure.seen,
        now.theta if spec.known else measure.theta,
        measure.floor,
        measure.on,
        coef,
        tuning,
    ), flags


def _allocate(key: Array, setup: Setup, now: Position) -> tuple[Array, Array, Array]:
    """Give each event to the floor or to an atom. Returns the atoms that got some, how many, and whether they fit."""
    table = setup.table
    time, mass = lax.sort((now.time, now.mass), num_keys=1)
    room = slots(setup.sizes)[0]
    event = np.arange(setup.sizes.events) + 0.5
    cell = jnp.searchsorted(time, table.knots[jnp.minimum(jnp.searchsorted(table.events, event), table.knots.size - 1)])
    running = jnp.append(0.0, jnp.cumsum(mass))
    turn = jnp.sum(time < now.theta)
    rise = running[cell] - running[turn]
    above = jax.random.uniform(key, event.shape) * (now.floor + jnp.abs(rise)) - now.floor
    owner = jnp.searchsorted(running, running[turn] + jnp.sign(rise) * above) - 1
    owner = jnp.clip(owner, jnp.minimum(cell, turn), jnp.maximum(cell, turn) - 1)
    size = jnp.zeros(time.size, int).at[owner].add((above > 0) & (event < table.events[-1]))
    held = jnp.nonzero(size > 0, size=room, fill_value=0)[0]
    return time[held], jnp.where(np.arange(room) < jnp.sum(size > 0), size[held], 0), jnp.sum(size > 0) <= room


def _conjugate(key: Array, scene: Scene, sides: Side, now: Position, time: Array, size: Array, free: int) -> Measure:
    mass_key, free_key, floor_key = jax.random.split(key, 3)

    def g_at(t: Array) -> Array:
        return jnp.where(jnp.where(t < now.theta, now.on[0], now.on[1]), tilt(sides, now.theta, t), scene.b)

    draws = jnp.exp(log_gamma(mass_key, jnp.append(jnp.maximum(size, 1.0) - scene.sigma, scene.c * scene.top)))
    more_time, more_mass = free_atoms(free_key, sides, scene.c, g_at, (0.0, scene.top), free, draws[-1])
    floor = draw_floor(floor_key, scene.floor_prior, scene.table.events[-1] - size.sum(), scene.table.exposure[-1])
    mass = jnp.append(jnp.where(size > 0, draws[:-1] / g_at(time), 0.0), more_mass)
    return Measure.of(scene, jnp.append(time, more_time), mass, now.theta, jnp.maximum(floor, 1e-300), now.on)
