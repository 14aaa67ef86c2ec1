"""The bathtub's sampler for interval data: data augmentation, with the unseen failure times drawn as a Gibbs step.

Given the whole measure the times are independent. Given the times, the events go to its atoms, and the lattice step
redraws atoms and turning point as for exact data. So ``tau`` is held only by the width of the intervals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....data._periods import exits, recorded, survived
from ....kernels._hamiltonian import Hamiltonian, Tuning
from ..._parts import Chain, Params, Stats
from .._likelihood import floor_of
from .._posterior import Setup, allocate, with_rows
from . import _gibbs as gibbs


class AugmentedState(NamedTuple):
    """The state of the chain. ``params`` is a whole draw, and ``coef`` its scaled coefficients."""

    params: Params
    coef: Array
    tuning: Tuning | None


class Unseen(NamedTuple):
    """One entry for each failure, and the setup that their times make."""

    low: Array
    high: Array
    x: Array | None
    log_risk: Array | None
    given: Callable[[Array], Setup]

    def uniform(self, key: Array) -> Array:
        """A time for each failure, uniform on its interval."""
        return self.high - (self.high - self.low) * jax.random.uniform(key, self.low.shape)

    def times(self, key: Array, params: Params) -> Array:
        """A time for each failure, given the hazard."""
        log_factor = params.get("log_scale", 0.0)
        log_factor += 0.0 if self.x is None else self.x @ params["coef"].ravel()
        log_factor += 0.0 if self.log_risk is None else self.log_risk
        return _draw_times(key, params, self.low, self.high, jnp.exp(log_factor))


def unseen(setup: Setup) -> Unseen:
    """The failures of interval data."""
    rows = setup.rows
    alive = survived(setup.rows)
    # One row for each failure: it is at risk from the lower end of its interval, up to which ``alive`` counts it.
    total = jnp.cumsum(rows.weight * rows.event)
    unit = jnp.arange(setup.sizes.events)
    row_of_failure = jnp.minimum(jnp.searchsorted(total, unit + 0.5), total.size - 1)
    is_real = 1.0 * (unit < total[-1])
    low, high = (end[row_of_failure] for end in exits(rows)[:2])
    alive = alive._replace(entry=jnp.zeros_like(alive.time) if alive.entry is None else alive.entry)
    x = None if rows.covariates is None else rows.covariates[row_of_failure]
    log_risk = None if rows.log_risk is None else rows.log_risk[row_of_failure]

    def given(time: Array) -> Setup:
        failures = alive._replace(time=time * is_real, entry=low * is_real, event=is_real, weight=is_real, covariates=x)
        failures = failures.with_log_risk(log_risk)
        return with_rows(
            setup, jax.tree.map(lambda of_alive, of_failures: jnp.concatenate([of_alive, of_failures]), alive, failures)
        )

    return Unseen(low, high, x, log_risk, given)


def chain(setup: Setup, hamiltonian: Hamiltonian) -> Chain:
    failures = unseen(setup)

    def finish(key: Array, on_exact_times: Chain, state: gibbs.LatticeState) -> AugmentedState:
        return AugmentedState(on_exact_times.draw(key, state), state.coef, state.tuning)

    def init(key: Array, params: Params | None) -> tuple[AugmentedState, Array]:
        time_key, start_key, draw_key = jax.random.split(key, 3)
        time = failures.times(time_key, params) if params and "atom_time" in params else failures.uniform(time_key)
        on_exact_times = gibbs.chain(failures.given(time), hamiltonian)
        state, possible = on_exact_times.init(start_key, params)
        return finish(draw_key, on_exact_times, state), possible

    def step(key: Array, state: AugmentedState) -> tuple[AugmentedState, Stats]:
        time_key, share_key, step_key, draw_key = jax.random.split(key, 4)
        complete = failures.given(failures.times(time_key, state.params))
        tau = state.params["tau"][0]
        on_exact_times = gibbs.chain(complete, hamiltonian)
        atoms = allocate(share_key, complete, tau, state.params)[0]
        moved, flags = on_exact_times.step(step_key, gibbs.LatticeState(tau, atoms, state.coef, state.tuning))
        return finish(draw_key, on_exact_times, moved), flags

    return Chain(init, step, lambda key, state: state.params)


def chain_of_measures(setup: Setup, hamiltonian: Hamiltonian) -> Chain:
    """The chain whose state is a whole draw, for any rows without covariates. So the rows can change between sweeps."""
    if recorded(setup.rows):
        return chain(setup, hamiltonian)
    on_lattice = gibbs.chain(setup, hamiltonian)

    def init(key: Array, params: Params | None) -> tuple[Params, Array]:
        start_key, draw_key = jax.random.split(key)
        state, possible = on_lattice.init(start_key, params)
        return on_lattice.draw(draw_key, state), possible

    def step(key: Array, params: Params) -> tuple[Params, Stats]:
        share_key, step_key, draw_key = jax.random.split(key, 3)
        state, flags = on_lattice.step(step_key, on_lattice.init(share_key, params)[0])
        return on_lattice.draw(draw_key, state), flags

    return Chain(init, step, lambda key, params: params)


def _draw_times(key: Array, params: Params, low: Array, high: Array, factor: Array) -> Array:
    """A time in each interval, for units whose hazard is ``factor`` times that of the atoms and the floor.

    It inverts the cumulative hazard, which is a straight line from atom to atom.
    """
    order = jnp.argsort(params["atom_time"])
    tau = params["tau"][0]
    time = params["atom_time"][order]
    mass = params["atom_mass"][order]
    falling = jnp.where(time < tau, mass, 0.0)
    rising = jnp.where(time < tau, 0.0, mass)
    rate = jnp.append(jax.lax.cumsum(falling, reverse=True), 0.0) + jnp.append(0.0, jnp.cumsum(rising))
    rate += floor_of(params)
    knots = jnp.concatenate([jnp.zeros(1), time, 2 * jnp.maximum(time[-1], high.max())[None]])
    cumulative = jnp.append(0.0, jnp.cumsum(rate * jnp.diff(knots)))
    at_low = jnp.interp(low, knots, cumulative)
    at_high = jnp.interp(high, knots, cumulative)
    u = jax.random.uniform(key, low.shape)
    target = at_low - jnp.log1p(u * jnp.expm1(-factor * (at_high - at_low))) / factor
    piece = jnp.clip(jnp.searchsorted(cumulative, target, side="right") - 1, 0, rate.size - 1)
    drawn = jnp.where(
        at_high > at_low, knots[piece] + (target - cumulative[piece]) / rate[piece], low + u * (high - low)
    )
    return jnp.clip(jnp.nan_to_num(drawn), jnp.nextafter(low, high), high)
