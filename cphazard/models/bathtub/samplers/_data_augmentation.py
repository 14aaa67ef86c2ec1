"""The bathtub's sampler for interval data, which draws the unseen failure times as a Gibbs step.

Given the whole measure the times are independent. Given the times, the events go to its atoms, and the lattice step
redraws atoms and turning point as for exact data. So ``tau`` is held only by the width of the intervals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....data._periods import exits, survived
from ....kernels._nuts import Tuning
from ..._parts import Chain, Params, Stats
from .._likelihood import floor_of
from .._posterior import Setup, allocate, with_rows
from . import _gibbs as gibbs


class Position(NamedTuple):
    params: Params
    coef: Array
    tuning: Tuning | None


class Unseen(NamedTuple):
    """One entry for each failure, and the setup that their times make."""

    low: Array
    high: Array
    x: Array | None
    given: Callable[[Array], Setup]

    def uniform(self, key: Array) -> Array:
        return self.high - (self.high - self.low) * jax.random.uniform(key, self.low.shape)

    def times(self, key: Array, params: Params) -> Array:
        return _draw_times(key, params, self.low, self.high, self.x)


def unseen(setup: Setup) -> Unseen:
    rows = setup.rows
    alive = survived(setup.rows)
    # One row for each failure: it is at risk from the lower end of its interval, up to which ``alive`` counts it.
    total = jnp.cumsum(rows.weight * rows.event)
    unit = jnp.arange(setup.sizes.events)
    owner = jnp.minimum(jnp.searchsorted(total, unit + 0.5), total.size - 1)
    real = 1.0 * (unit < total[-1])
    low, high = (end[owner] for end in exits(rows)[:2])
    alive = alive._replace(entry=jnp.zeros_like(alive.time) if alive.entry is None else alive.entry)
    x = None if rows.covariates is None else rows.covariates[owner]

    def given(time: Array) -> Setup:
        failures = alive._replace(time=time * real, entry=low * real, event=real, weight=real, covariates=x)
        return with_rows(setup, jax.tree.map(lambda a, b: jnp.concatenate([a, b]), alive, failures))

    return Unseen(low, high, x, given)


def chain(setup: Setup, warmup: int) -> Chain:
    failures = unseen(setup)

    def finish(key: Array, exact: Chain, now: gibbs.Position) -> Position:
        return Position(exact.draw(key, now), now.coef, now.tuning)

    def init(key: Array, params: Params | None) -> tuple[Position, Array]:
        time_key, start_key, draw_key = jax.random.split(key, 3)
        time = failures.times(time_key, params) if params and "atom_time" in params else failures.uniform(time_key)
        exact = gibbs.chain(failures.given(time), warmup)
        now, possible = exact.init(start_key, params)
        return finish(draw_key, exact, now), possible

    def step(key: Array, now: Position) -> tuple[Position, Stats]:
        time_key, share_key, step_key, draw_key = jax.random.split(key, 4)
        complete = failures.given(failures.times(time_key, now.params))
        theta = now.params["tau"][0]
        exact = gibbs.chain(complete, warmup)
        atoms = allocate(share_key, complete, theta, now.params)[0]
        moved, flags = exact.step(step_key, gibbs.Position(theta, atoms, now.coef, now.tuning))
        return finish(draw_key, exact, moved), flags

    return Chain(init, step, lambda key, now: now.params)


def _draw_times(key: Array, params: Params, low: Array, high: Array, x: Array | None) -> Array:
    """By inversion of the cumulative hazard, which is a straight line from atom to atom."""
    order = jnp.argsort(params["atom_time"])
    theta = params["tau"][0]
    time = params["atom_time"][order]
    mass = params["atom_mass"][order]
    falling = jnp.where(time < theta, mass, 0.0)
    rising = jnp.where(time < theta, 0.0, mass)
    rate = jnp.append(jax.lax.cumsum(falling, reverse=True), 0.0) + jnp.append(0.0, jnp.cumsum(rising))
    rate += floor_of(params)
    knots = jnp.concatenate([jnp.zeros(1), time, 2 * jnp.maximum(time[-1], high.max())[None]])
    cumulative = jnp.append(0.0, jnp.cumsum(rate * jnp.diff(knots)))
    first = jnp.interp(low, knots, cumulative)
    last = jnp.interp(high, knots, cumulative)
    factor = jnp.exp(params.get("log_scale", 0.0) + (0.0 if x is None else x @ params["coef"].ravel()))
    u = jax.random.uniform(key, low.shape)
    target = first - jnp.log1p(u * jnp.expm1(-factor * (last - first))) / factor
    i = jnp.clip(jnp.searchsorted(cumulative, target, side="right") - 1, 0, rate.size - 1)
    drawn = jnp.where(last > first, knots[i] + (target - cumulative[i]) / rate[i], low + u * (high - low))
    return jnp.clip(jnp.nan_to_num(drawn), jnp.nextafter(low, high), high)
