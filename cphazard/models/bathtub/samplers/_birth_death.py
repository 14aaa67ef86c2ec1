"""A birth-death move that turns one side of a bathtub with a floor on or off. It is a Metropolis-Hastings step.

While a side is off its atoms come from the prior, and would nearly always spoil the fit. So the proposal thins out
those that the data would notice, and half the time adds one where the data show an excess. The floor drops by as many
events as the side takes. Against the prior, a process thinned by exp(-kappa x) has a density in closed form.

``side`` is 0 for the left and 1 for the right. Totals are (events, exposure) on a first axis.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from ....kernels._select import choose_log
from ._measure_moves import Measure, Problem

_CELLS = 32
_LEFT = 0


class Proposal(NamedTuple):
    """The law of a newborn side, in cells that run from its outer end to the turning point."""

    edges: Array  # as distances from that end
    kappa: Array  # an atom of mass x is kept with probability exp(-kappa x)
    log_chance: Array  # of the added atom's cell
    centre: Array  # of its log mass
    spread: Array


def birth_or_death(key: Array, problem: Problem, measure: Measure, side: int) -> Measure:
    """The measure after a proposal to turn one side off if it is on, or on if it is off.

    Turning a side off leaves its atoms behind, which are then no draw from the prior. The next sweep renews them.
    """
    thin_key, key, normal_key = jax.random.split(key, 3)
    u_cell, u_add_atom, u_position, u_accept = jax.random.uniform(key, (4,))
    side_is_on = measure.on[side]
    total_exposure = problem.table.exposure[-1]

    def on_this_side(time: Array) -> Array:
        return (time < measure.tau) == (side == _LEFT)

    def distance(time: Array) -> Array:
        """The distance from the outer end of the side. The same function takes a distance back to a time."""
        return time if side == _LEFT else problem.top - time

    def outer(totals: Array) -> Array:
        """The totals between the outer end and a time, from those up to that time."""
        return totals if side == _LEFT else jnp.array([[problem.table.events[-1]], [total_exposure]]) - totals

    def floor_equivalent(candidate: Measure) -> Array:
        """The constant hazard that would bring as many events as the side's atoms do."""
        expected = jnp.where(on_this_side(candidate.time), candidate.mass * outer(candidate.totals)[1], 0.0)
        return jnp.sum(expected) / total_exposure

    without_side = measure._replace(
        on=measure.on.at[side].set(False), floor=measure.floor + side_is_on * floor_equivalent(measure)
    )
    edges = distance(measure.tau) * np.linspace(0.0, 1.0, _CELLS + 1) ** 3
    events, exposure = outer(problem.totals_to(distance((edges[1:] + edges[:-1]) / 2)))
    proposal = _proposal(problem, edges, events, jnp.maximum(exposure, 0.0), without_side.floor)

    def cell_of(candidate: Measure) -> Array:
        return jnp.clip(jnp.searchsorted(edges, distance(candidate.time)) - 1, 0, _CELLS - 1)

    # The birth: thin the side's atoms, and perhaps put a new one in the slot of the smallest.
    keep_chance = jnp.exp(-proposal.kappa[cell_of(measure)] * measure.mass)
    kept = jax.random.uniform(thin_key, measure.mass.shape) < keep_chance
    mass = jnp.where(on_this_side(measure.time) & ~kept, 0.0, measure.mass)
    cell = choose_log(u_cell, proposal.log_chance)
    slot = jnp.where(u_add_atom < 0.5, mass.argmin(), mass.size)
    new_time = distance(edges[cell] + u_position * (edges[cell + 1] - edges[cell]))
    new_mass = jnp.exp(proposal.centre[cell] + proposal.spread[cell] * jax.random.normal(normal_key))
    time = measure.time.at[slot].set(new_time, mode="drop")
    mass = mass.at[slot].set(new_mass, mode="drop")
    born = Measure.of(problem, time, mass, measure.tau, measure.floor, measure.on.at[side].set(True))
    with_side = _either(side_is_on, measure, born._replace(floor=measure.floor - floor_equivalent(born)))

    is_side_atom = on_this_side(with_side.time) & (with_side.mass > 0)
    log_birth_ratio = with_side.log_likelihood(problem) + problem.log_floor_prior(with_side.floor)
    log_birth_ratio -= _log_thinning(problem, distance(edges), proposal.kappa)
    log_birth_ratio -= _log_density(problem, proposal, cell_of(with_side), with_side, is_side_atom)
    log_birth_ratio -= without_side.log_likelihood(problem) + problem.log_floor_prior(without_side.floor)
    log_ratio = jnp.where(side_is_on, -log_birth_ratio, log_birth_ratio)
    accepted = (with_side.floor > 0) & (jnp.log(u_accept) < log_ratio)
    return _either(accepted != side_is_on, with_side, without_side)


def _either(take_first: Array, first: Measure, second: Measure) -> Measure:
    return jax.tree.map(lambda first, second: jnp.where(take_first, first, second), first, second)


def _proposal(problem: Problem, edges: Array, events: Array, exposure: Array, floor: Array) -> Proposal:
    """The proposal, from the ``events`` and the ``exposure`` between the outer end and the middle of each cell."""
    kappa = jnp.minimum(jnp.sqrt(exposure / floor * (1 + problem.c * edges[-1])), exposure)
    excess = events - floor * exposure
    noise = jnp.sqrt(events + 1)
    log_likelihood_ratio = jnp.where(excess > 0, events * jnp.log(events / (floor * exposure + 1e-3)) - excess, 0.0)
    chance = 0.7 * jax.nn.softmax(log_likelihood_ratio + jnp.log(jnp.diff(edges) + 1e-300)) + 0.3 / _CELLS
    likely_excess = jnp.maximum(excess, noise)
    return Proposal(
        edges=edges,
        kappa=kappa,
        log_chance=jnp.log(chance),
        centre=jnp.log(likely_excess / (exposure + problem.b)),
        spread=jnp.maximum(noise / likely_excess, 0.1),
    )


def _log_thinning(problem: Problem, times: Array, kappa: Array) -> Array:
    """The expected number of atoms that thinning removes from the cells between these times."""
    index = problem.sigma
    pieces = problem.pieces
    starts, ends = pieces.split(jnp.minimum(times[:-1], times[1:]), jnp.maximum(times[:-1], times[1:]))
    growth = jnp.log1p(kappa[:, None] / (problem.b * pieces.scale[None]))  # (cell, piece)
    exponent = jnp.expm1(index * growth) / index if index else growth
    return problem.c * jnp.sum((ends - starts) * exponent, axis=0) @ (pieces.weight * pieces.scale**index)


def _log_density(problem: Problem, proposal: Proposal, cell: Array, atoms: Measure, inside: Array) -> Array:
    """The log density of a side's atoms under the proposal, relative to the prior, but for ``_log_thinning``."""
    edges, kappa, log_chance, centre, spread = proposal
    index = problem.sigma
    mass = jnp.where(inside, atoms.mass, 1.0)
    log_added = (
        (log_chance - jnp.log(jnp.diff(edges)))[cell]
        + norm.logpdf(jnp.log(mass), centre[cell], spread[cell])
        - jnp.log(mass)
    )
    log_intensity = (
        jnp.log(problem.c)
        - index * jnp.log(problem.b)
        - math.lgamma(1 - index)
        + problem.log_levy(atoms.time, mass)
        - kappa[cell] * mass
    )
    log_mixture = jax.nn.logsumexp(jnp.append(0.0, jnp.where(inside, log_added - log_intensity, -jnp.inf))) - math.log(
        2
    )
    return log_mixture - jnp.sum(jnp.where(inside, kappa[cell] * mass, 0.0))
