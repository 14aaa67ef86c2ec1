"""A Metropolis move that turns one side of a bathtub with a floor on or off.

Off, the side's atoms come from the prior, and nearly always spoil the fit. So the proposal thins out those that the
data would notice, and half the time adds one where the data show an excess. The floor drops by as many events as
the side takes. Against the prior, a process thinned by exp(-kappa x) has a density in closed form.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from ....kernels._select import choose_log
from ._measure_moves import Measure, Scene

_CELLS = 32


class Proposal(NamedTuple):
    """In cells that run from the outer end of the side to the turning point."""

    edges: Array  # as distances from that end
    kappa: Array
    log_chance: Array  # of the added atom's cell
    centre: Array  # of its log mass
    spread: Array


def switch(key: Array, scene: Scene, now: Measure, side: int) -> Measure:
    """Turning a side off leaves its atoms behind, which are then no draw from the prior. Renew them next."""
    thin_key, key, normal_key = jax.random.split(key, 3)
    u = jax.random.uniform(key, (4,))
    on = now.on[side]
    whole = scene.table.exposure[-1]
    own = (now.time < now.theta) == (side == 0)

    def distance(t: Array) -> Array:
        return t if side == 0 else scene.top - t

    def outer(totals: Array) -> Array:
        return totals if side == 0 else jnp.array([[scene.table.events[-1]], [whole]]) - totals

    def taken(measure: Measure) -> Array:
        inside = (measure.time < now.theta) == (side == 0)
        return jnp.sum(jnp.where(inside, measure.mass * outer(measure.totals)[1], 0.0)) / whole

    off = now._replace(on=now.on.at[side].set(False), floor=now.floor + on * taken(now))
    edges = distance(now.theta) * np.linspace(0.0, 1.0, _CELLS + 1) ** 3
    events, exposure = outer(scene.totals_to(distance((edges[1:] + edges[:-1]) / 2)))
    proposal = _proposal(scene, edges, events, jnp.maximum(exposure, 0.0), off.floor)

    def cell_of(measure: Measure) -> Array:
        return jnp.clip(jnp.searchsorted(edges, distance(measure.time)) - 1, 0, _CELLS - 1)

    kept = jax.random.uniform(thin_key, own.shape) < jnp.exp(-proposal.kappa[cell_of(now)] * now.mass)
    mass = jnp.where(own & ~kept, 0.0, now.mass)
    cell = choose_log(u[0], proposal.log_chance)
    slot = jnp.where(u[1] < 0.5, mass.argmin(), mass.size)
    time = now.time.at[slot].set(distance(edges[cell] + u[2] * (edges[cell + 1] - edges[cell])), mode="drop")
    mass = mass.at[slot].set(
        jnp.exp(proposal.centre[cell] + proposal.spread[cell] * jax.random.normal(normal_key)), mode="drop"
    )
    born = Measure.of(scene, time, mass, now.theta, now.floor, now.on.at[side].set(True))
    lit = _either(on, now, born._replace(floor=now.floor - taken(born)))

    inside = ((lit.time < now.theta) == (side == 0)) & (lit.mass > 0)
    ratio = (
        lit.log_likelihood(scene)
        + scene.log_floor_prior(lit.floor)
        - _log_density(scene, proposal, cell_of(lit), lit.mass, inside)
    )
    ratio -= off.log_likelihood(scene) + scene.log_floor_prior(off.floor)
    accepted = (lit.floor > 0) & (jnp.log(u[3]) < jnp.where(on, -ratio, ratio))
    return _either(accepted != on, lit, off)


def _either(first: Array, a: Measure, b: Measure) -> Measure:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), a, b)


def _proposal(scene: Scene, edges: Array, events: Array, exposure: Array, floor: Array) -> Proposal:
    """``events`` and ``exposure`` are those beyond the middle of each cell."""
    kappa = jnp.minimum(jnp.sqrt(exposure / floor * (1 + scene.c * edges[-1])), exposure)
    excess = events - floor * exposure
    noise = jnp.sqrt(events + 1)
    gain = jnp.where(excess > 0, events * jnp.log(events / (floor * exposure + 1e-3)) - excess, 0.0)
    chance = 0.7 * jax.nn.softmax(gain + jnp.log(jnp.diff(edges) + 1e-300)) + 0.3 / _CELLS
    likely = jnp.maximum(excess, noise)
    return Proposal(
        edges, kappa, jnp.log(chance), jnp.log(likely / (exposure + scene.b)), jnp.maximum(noise / likely, 0.1)
    )


def _log_density(scene: Scene, proposal: Proposal, cell: Array, mass: Array, inside: Array) -> Array:
    """Of a side's atoms under the proposal, relative to the prior."""
    edges, kappa, log_chance, centre, spread = proposal
    index = scene.sigma
    growth = jnp.log1p(kappa / scene.b)
    mass = jnp.where(inside, mass, 1.0)
    thinned = scene.c * jnp.diff(edges) @ (jnp.expm1(index * growth) / index if index else growth)
    added = (
        (log_chance - jnp.log(jnp.diff(edges)))[cell]
        + norm.logpdf(jnp.log(mass), centre[cell], spread[cell])
        - jnp.log(mass)
    )
    usual = (
        jnp.log(scene.c) - index * jnp.log(scene.b) - math.lgamma(1 - index) + scene.log_levy(mass) - kappa[cell] * mass
    )
    extra = jax.nn.logsumexp(jnp.append(0.0, jnp.where(inside, added - usual, -jnp.inf))) - math.log(2)
    return thinned - jnp.sum(jnp.where(inside, kappa[cell] * mass, 0.0)) + extra
