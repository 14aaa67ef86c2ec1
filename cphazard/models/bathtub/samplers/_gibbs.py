"""Paths, atoms and turning point by the lattice step, and the coefficients by NUTS (Ho, section 6)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....kernels._nuts import Tuning, nuts_move, start_tuning
from ..._parts import Chain, Params, Stats
from ..._regression import coef_log_prior, coef_scale, coef_start
from .._posterior import Setup, allocate, curve
from .._process import Side, log_laplace
from . import _lattice as lattice


class Position(NamedTuple):
    theta: Array
    atoms: lattice.Atoms
    coef: Array  # scaled
    tuning: Tuning | None


def chain(setup: Setup, warmup: int) -> Chain:
    spec = setup.spec
    design = setup.design
    size = design.centre.size

    def init(key: Array, params: Params | None) -> tuple[Position, Array]:
        given = params or {}
        theta_key, coef_key = jax.random.split(key)
        theta, coef, possible = start(theta_key, coef_key, setup, given)
        if "atom_time" in given:
            atoms = allocate(theta_key, setup, theta, given)[0]
        else:
            atoms = lattice.start(setup.sides, theta, setup.sizes.room)
        tuning = start_tuning(key, size, warmup) if size else None
        return Position(theta, atoms, coef, tuning), possible | (params is None)

    def step(key: Array, now: Position) -> tuple[Position, Stats]:
        path_key, coef_key = jax.random.split(key)
        window = None if spec.known else setup.window
        theta, atoms, fits = lattice.step(
            path_key, setup.sides_at(now.coef), setup.c, setup.gaps, window, now.theta, now.atoms, setup.sizes.events
        )
        if now.tuning is None:
            return Position(theta, atoms, now.coef, None), {"overflow": ~fits}

        coef, tuning, diverged = step_coef(coef_key, setup, now.coef, now.tuning, warmup, theta, atoms)
        return Position(theta, atoms, coef, tuning), {"overflow": ~fits, "diverging": diverged}

    def draw(key: Array, now: Position) -> Params:
        found = curve(key, setup, setup.sides_at(now.coef), now.theta, now.atoms)
        return {**found, "coef": now.coef / design.spread, "log_scale": -now.coef @ design.lever} if size else found

    return Chain(init, step, draw)


def start(theta_key: Array, coef_key: Array, setup: Setup, given: Params) -> tuple[Array, Array, Array]:
    """The turning point and the scaled coefficients, as given or dispersed; and whether the prior allows them."""
    prior = setup.spec.coef_prior
    spread = setup.design.spread
    low, high = setup.window
    theta = setup.turning_point(given) if given else jax.random.uniform(theta_key, minval=low, maxval=high)
    coef = setup.scaled_coef(given) if "coef" in given else coef_start(coef_key, prior, spread, _coef_scales(setup))
    return theta, coef, setup.admits(theta) & jnp.isfinite(coef_log_prior(prior, coef, spread))


def _coef_scales(setup: Setup) -> Array:
    anchored = setup.spec.anchored or setup.spec.floor is not None
    return coef_scale(
        setup.spec.coef_prior, setup.design.spread, setup.table.events[-1] + anchored * setup.design.lever**2
    )


def step_coef(
    key: Array,
    setup: Setup,
    coef: Array,
    tuning: Tuning,
    warmup: int,
    theta: Array,
    atoms: lattice.Atoms,
    on: Any = (True, True),
) -> tuple[Array, Tuning, Array]:
    """The atoms' masses and the floor are integrated out, which frees the coefficients from the baseline's level."""
    design = setup.design
    scale = _coef_scales(setup)
    failed = setup.rows.weight * setup.rows.event

    def log_density(z: Array) -> Array:
        coef = z * scale
        sides = setup.sides_at(coef)
        g = jax.vmap(Side.g_at)(sides, atoms.position)
        held = jnp.sum(atoms.size * jnp.log(g))
        if sides.index:
            held -= sides.index * jnp.sum((atoms.size > 0) * jnp.log(g / sides.g[0, 0]))
        if setup.floor is not None:
            shape, rate = setup.floor_at(coef)
            rest = setup.table.events[-1] - atoms.size.sum()
            held += (shape + rest) * jnp.log(rate + sides.exposure[0]) - shape * jnp.log(rate)
        prior = coef_log_prior(setup.spec.coef_prior, coef, design.spread)
        return failed @ design.x @ coef - held + log_laplace(sides, setup.c, theta, on) + prior

    z, tuning, diverged = nuts_move(key, coef / scale, log_density, tuning, warmup)
    return z * scale, tuning, diverged
