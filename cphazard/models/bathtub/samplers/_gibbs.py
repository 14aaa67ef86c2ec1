"""Paths, atoms and turning point by the lattice step, and the coefficients by NUTS (Ho, section 6)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....kernels._hamiltonian import Hamiltonian, Tuning, hamiltonian_move, start_tuning
from ..._parts import Chain, Params, Stats
from ..._regression import coef_log_prior, coef_scale, coef_start
from .._posterior import Setup, allocate, curve
from .._process import Side, log_laplace
from . import _lattice as lattice


class LatticeState(NamedTuple):
    """The state of the chain."""

    tau: Array
    atoms: lattice.Atoms
    coef: Array  # scaled
    tuning: Tuning | None


def chain(setup: Setup, hamiltonian: Hamiltonian) -> Chain:
    spec = setup.spec
    design = setup.design
    covariates = design.centre.size

    def init(key: Array, params: Params | None) -> tuple[LatticeState, Array]:
        given = params or {}
        tau_key, coef_key = jax.random.split(key)
        tau, coef, possible = start(tau_key, coef_key, setup, given)
        if "atom_time" in given:
            atoms = allocate(tau_key, setup, tau, given)[0]
        else:
            atoms = lattice.start(setup.sides, tau, setup.sizes.room)
        tuning = start_tuning(key, covariates, hamiltonian) if covariates else None
        return LatticeState(tau, atoms, coef, tuning), possible | (params is None)

    def step(key: Array, state: LatticeState) -> tuple[LatticeState, Stats]:
        path_key, coef_key = jax.random.split(key)
        window = None if spec.known else setup.window
        tau, atoms, fits = lattice.step(
            path_key,
            setup.sides_at(state.coef),
            setup.c,
            setup.gaps,
            window,
            state.tau,
            state.atoms,
            setup.sizes.events,
        )
        if state.tuning is None:
            return LatticeState(tau, atoms, state.coef, None), {"overflow": ~fits}

        coef, tuning, diverged = step_coef(coef_key, setup, state.coef, state.tuning, hamiltonian, tau, atoms)
        return LatticeState(tau, atoms, coef, tuning), {"overflow": ~fits, "diverging": diverged}

    def draw(key: Array, state: LatticeState) -> Params:
        found = curve(key, setup, setup.sides_at(state.coef), state.tau, state.atoms)
        return (
            {**found, "coef": state.coef / design.spread, "log_scale": -state.coef @ design.lever}
            if covariates
            else found
        )

    return Chain(init, step, draw)


def start(tau_key: Array, coef_key: Array, setup: Setup, given: Params) -> tuple[Array, Array, Array]:
    """The turning point and the scaled coefficients, as given or dispersed; and whether the prior allows them."""
    prior = setup.spec.coef_prior
    spread = setup.design.spread
    low, high = setup.window
    tau = setup.turning_point(given) if given else jax.random.uniform(tau_key, minval=low, maxval=high)
    coef = setup.scaled_coef(given) if "coef" in given else coef_start(coef_key, prior, spread, _coef_scales(setup))
    return tau, coef, setup.admits(tau) & jnp.isfinite(coef_log_prior(prior, coef, spread))


def _coef_scales(setup: Setup) -> Array:
    """Rough posterior standard deviations of the scaled coefficients."""
    anchored = setup.spec.anchored or setup.spec.floor is not None
    return coef_scale(
        setup.spec.coef_prior, setup.design.spread, setup.table.events[-1] + anchored * setup.design.lever**2
    )


def step_coef(
    key: Array,
    setup: Setup,
    coef: Array,
    tuning: Tuning,
    hamiltonian: Hamiltonian,
    tau: Array,
    atoms: lattice.Atoms,
    on: Any = (True, True),
) -> tuple[Array, Tuning, Array]:
    """The coefficients after one NUTS transition, the new tuning, and whether it diverged.

    The atoms' masses and the floor are integrated out, which frees the coefficients from the baseline's level.
    """
    design = setup.design
    scale = _coef_scales(setup)
    failed = setup.rows.weight * setup.rows.event

    def log_density(z: Array) -> Array:
        coef = z * scale
        sides = setup.sides_at(coef)
        g = jax.vmap(Side.g_at)(sides, atoms.position)
        log_held = jnp.sum(atoms.size * jnp.log(g))
        if sides.index:
            log_held -= sides.index * jnp.sum((atoms.size > 0) * jnp.log(g / sides.b[0]))
        if setup.floor is not None:
            shape, rate = setup.floor_at(coef)
            floor_events = setup.table.events[-1] - atoms.size.sum()
            log_held += (shape + floor_events) * jnp.log(rate + sides.exposure[0]) - shape * jnp.log(rate)
        prior = coef_log_prior(setup.spec.coef_prior, coef, design.spread)
        return failed @ design.x @ coef - log_held + log_laplace(sides, setup.c, tau, on) + prior

    z, tuning, diverged = hamiltonian_move(key, coef / scale, log_density, tuning, hamiltonian)
    return z * scale, tuning, diverged
