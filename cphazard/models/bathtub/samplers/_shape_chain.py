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
from ....kernels._hamiltonian import Hamiltonian, Tuning, start_tuning
from ..._parts import Chain, Params, Stats
from .._likelihood import floor_of
from .._measure import free_atoms, g_on_own_side
from .._posterior import Setup
from .._process import DIRECTION, Side
from .._spec import SIDES_ON, Sizes
from ..exact._floor import draw_floor
from ._birth_death import birth_or_death
from ._data_augmentation import unseen
from ._gibbs import start, step_coef
from ._lattice import Atoms
from ._measure_moves import Measure, Problem, shift_levels, shift_tau, shift_times

_MOST_ROUNDS = 24


class MeasureState(NamedTuple):
    """The state of the chain: the atoms, the turning point, the floor, and which sides are on."""

    time: Array
    mass: Array  # 0 on a side that is off
    tau: Array
    floor: Array
    on: Array
    coef: Array  # scaled
    tuning: Tuning | None


def slots(sizes: Sizes) -> tuple[int, int]:
    """Room for atoms with events; and for the others, down to a small part of what one event is worth."""
    held = min(sizes.events, sizes.room + int(1.5 * sizes.events ** (1 / 3)))
    return held, 32 + 12 * sizes.mass if sizes.sigma else 16 + int(sizes.mass * (math.log(sizes.events) + 6))


def chain(setup: Setup, hamiltonian: Hamiltonian) -> Chain:
    spec = setup.spec
    design = setup.design
    top = setup.gaps[-1]
    failures = unseen(setup) if recorded(setup.rows) else None
    atoms = sum(slots(setup.sizes))

    def to_params(state: MeasureState) -> Params:
        found = {"tau": state.tau[None], "floor": state.floor, "sides": 1.0 * state.on}
        if state.coef.size:
            log_scale = -state.coef @ design.lever
            found.update(
                coef=state.coef / design.spread, log_scale=log_scale, log_floor=jnp.log(state.floor) + log_scale
            )
            found["floor"] = jnp.exp(found["log_floor"])
        return {**found, "atom_time": state.time, "atom_mass": state.mass}

    def init(key: Array, params: Params | None) -> tuple[MeasureState, Array]:
        given = params or {}
        tau_key, coef_key, shape_key = jax.random.split(key, 3)
        tau, coef, possible = start(tau_key, coef_key, setup, given)
        scale = jnp.exp(given.get("log_scale", 0.0) + coef @ design.lever)
        overall = (setup.table.events[-1] + 0.5) / setup.table.exposure[-1]
        floor = floor_of(given) * scale if "floor" in given else overall
        time, mass = (jnp.pad(given.get(name, jnp.zeros(0)), (0, atoms)) for name in ("atom_time", "atom_mass"))
        largest = jnp.argsort(-mass * (time < top))[:atoms]
        mass = scale * (mass * (time < top))[largest]
        time = jnp.minimum(time, top)[largest]
        on = jnp.asarray(SIDES_ON)[jax.random.categorical(shape_key, spec.log_shape_prior)]
        if spec.shape == "auto" and "atom_mass" in given:
            on = jnp.array([jnp.any((mass > 0) & (time < tau)), jnp.any((mass > 0) & (time >= tau))])
        mass = mass * jnp.where(time < tau, on[0], on[1])
        tuning = start_tuning(key, coef.size, hamiltonian) if coef.size else None
        return MeasureState(time, mass, tau, floor, on, coef, tuning), (possible & (floor > 0)) | (params is None)

    def step(key: Array, state: MeasureState) -> tuple[MeasureState, Stats]:
        time_key, key = jax.random.split(key)
        complete = setup if failures is None else failures.given(failures.times(time_key, to_params(state)))
        return _sweep(key, complete, state, hamiltonian)

    def draw(key: Array, state: MeasureState) -> Params:
        """The data say nothing of the atoms past the top, which are added here."""
        total_key, key = jax.random.split(key)
        sides = setup.sides_at(state.coef)
        total = jnp.exp(log_gamma(total_key, (setup.c * setup.pieces.integral(top, 2 * top))[None])[0])
        count = 32 if spec.index else 4 + 6 * setup.sizes.mass
        time, mass = free_atoms(key, sides, setup.c, sides.left.b_at, (top, 2 * top), count, total)
        return to_params(
            state._replace(time=jnp.append(state.time, time), mass=jnp.append(state.mass, mass * state.on[1]))
        )

    return Chain(init, step, draw)


def _sweep(key: Array, setup: Setup, state: MeasureState, hamiltonian: Hamiltonian) -> tuple[MeasureState, Stats]:
    """The state after one sweep on exact times, and the sweep's flags."""
    allocate_key, coef_key, measure_key, round_key, *side_keys = jax.random.split(key, 6)
    spec = setup.spec
    time, size, fits = _allocate(allocate_key, setup, state)
    flags = {"overflow": ~fits}
    coef = state.coef
    tuning = state.tuning
    if tuning is not None:
        on_side = jnp.stack([time < state.tau, time >= state.tau])
        atoms = Atoms(DIRECTION[:, None] * time[None], size[None] * on_side)
        coef, tuning, flags["diverging"] = step_coef(
            coef_key, setup, coef, tuning, hamiltonian, state.tau, atoms, state.on
        )
    sides = setup.sides_at(coef)
    risk = sides.at_risk[0]
    table = setup.table
    if coef.size:
        table = table._replace(at_risk=risk, exposure=accumulate(risk * table.widths))
    problem = Problem(
        table=table,
        c=setup.c,
        b=sides.b[0],
        pieces=setup.pieces,
        floor_prior=setup.floor_at(coef),
        window=setup.window,
        top=setup.gaps[-1],
        sigma=spec.index,
    )

    def move_levels(measure: Measure, key: Array) -> tuple[Measure, None]:
        return shift_levels(key, problem, measure), None

    def one_round(measure: Measure, key: Array) -> tuple[Measure, None]:
        level_key, time_key, tau_key = jax.random.split(key, 3)
        measure = lax.scan(move_levels, measure, jax.random.split(level_key, 3))[0]
        measure = shift_times(time_key, problem, measure)
        return measure if spec.known else shift_tau(tau_key, problem, measure), None

    measure = _conjugate(measure_key, problem, sides, state, time, size, slots(setup.sizes)[1])
    rounds = min(int(1.4 * setup.sizes.events ** (1 / 3)) + 1, _MOST_ROUNDS)  # more data make more levels to move
    measure = lax.scan(one_round, measure, jax.random.split(round_key, rounds))[0]
    if spec.shape == "auto":
        for side, side_key in enumerate(side_keys):
            measure = birth_or_death(side_key, problem, measure, side)
    moved = MeasureState(
        time=measure.time,
        mass=measure.mass * measure.seen,
        tau=state.tau if spec.known else measure.tau,
        floor=measure.floor,
        on=measure.on,
        coef=coef,
        tuning=tuning,
    )
    return moved, flags


def _allocate(key: Array, setup: Setup, state: MeasureState) -> tuple[Array, Array, Array]:
    """The times of the atoms that get events, how many each gets, and whether they fit.

    Each event goes to the floor or to an atom, by their shares of its hazard.
    """
    table = setup.table
    time, mass = lax.sort((state.time, state.mass), num_keys=1)
    room = slots(setup.sizes)[0]
    event = np.arange(setup.sizes.events) + 0.5
    cell = jnp.searchsorted(time, table.knots[jnp.minimum(jnp.searchsorted(table.events, event), table.knots.size - 1)])
    running = jnp.append(0.0, jnp.cumsum(mass))
    left_atoms = jnp.sum(time < state.tau)
    rise = running[cell] - running[left_atoms]
    above = jax.random.uniform(key, event.shape) * (state.floor + jnp.abs(rise)) - state.floor
    owner = jnp.searchsorted(running, running[left_atoms] + jnp.sign(rise) * above) - 1
    owner = jnp.clip(owner, jnp.minimum(cell, left_atoms), jnp.maximum(cell, left_atoms) - 1)
    size = jnp.zeros(time.size, int).at[owner].add((above > 0) & (event < table.events[-1]))
    held = jnp.nonzero(size > 0, size=room, fill_value=0)[0]
    return time[held], jnp.where(np.arange(room) < jnp.sum(size > 0), size[held], 0), jnp.sum(size > 0) <= room


def _conjugate(
    key: Array, problem: Problem, sides: Side, state: MeasureState, time: Array, size: Array, free: int
) -> Measure:
    """The measure drawn from its posterior, given the atoms that hold events. ``free`` more hold none."""
    mass_key, free_key, floor_key = jax.random.split(key, 3)

    def g_at(t: Array) -> Array:
        return jnp.where(
            jnp.where(t < state.tau, state.on[0], state.on[1]), g_on_own_side(sides, state.tau, t), sides.left.b_at(t)
        )

    free_shape = problem.c * problem.pieces.integral(0.0, problem.top)
    draws = jnp.exp(log_gamma(mass_key, jnp.append(jnp.maximum(size, 1.0) - problem.sigma, free_shape)))
    more_time, more_mass = free_atoms(free_key, sides, problem.c, g_at, (0.0, problem.top), free, draws[-1])
    floor = draw_floor(
        floor_key, problem.floor_prior, problem.table.events[-1] - size.sum(), problem.table.exposure[-1]
    )
    mass = jnp.append(jnp.where(size > 0, draws[:-1] / g_at(time), 0.0), more_mass)
    return Measure.of(problem, jnp.append(time, more_time), mass, state.tau, jnp.maximum(floor, 1e-300), state.on)
