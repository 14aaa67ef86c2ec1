"""The exact posterior of a bathtub's turning point, from one forward pass along each side.

Its likelihood is the product of both sides' factors and the Laplace functional. That is 0 at every event and smooth
between events, so each step has a graded Gauss rule. The even and the odd steps are integrated apart, so that two cores
can share them.

Axes: ``step`` lies between two boundaries, in the order of time; ``node`` is a Gauss node in it; ``k`` is a number of
waiting events.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....data._depth import by_depth
from ....kernels._batches import map_in_batches
from ....kernels._panels import graded
from ....kernels._select import choose, choose_many
from ....kernels._special import gauss_legendre, log_sum_exp
from ....runtime._stages import Stages
from .._process import DIRECTION, Side, log_laplace
from . import _recursion as recursion

_NEGLIGIBLE = 24.0  # a step whose mass is surely this far below the largest, in logs, is skipped
_BINS = 64


class TurningPosterior(NamedTuple):
    """The posterior of the turning point."""

    at_bounds: Array  # the log likelihood of a turning point at each boundary
    log_evidence: Array
    seeds: Any  # for the backward pass: (step, side, k) for even and for odd steps; or logs at k = 0, if known
    log_mass: Any  # (step, node) of the quadrature, or None for a known turning point
    steepness: Any


class _Rule(NamedTuple):
    """The quadrature, on the steps that are ``wanted`` because they can matter."""

    wanted: Array  # (step,)
    nodes: Array  # (step, node)
    log_measure: Array
    steepness: Array
    order: Array  # the even and the odd steps, those that are wanted first


def solve(
    stages: Stages, sides: Side, c: Array, bounds: Array, window: Array, known: bool, events: int
) -> tuple[list[recursion.SidePass], TurningPosterior]:
    """The forward passes, and the posterior of the turning point.

    ``bounds`` are ascending, and hold every event time, both ends of the sides and both ends of ``window``.
    """
    passes = recursion.forward(stages, sides, c, bounds, events)
    if known:
        return passes, stages.call(_at_a_point, passes, window)
    rule, halves = stages.call(_rule, passes, window)
    if sides.reversible:
        log_mass = _log_mass_by_scan(passes, rule)
        return passes, _integrated(passes, rule, log_mass)

    def integrate_half(stages: Stages, half: tuple[Array, Array]) -> tuple[Array, Array]:
        parity, turns = half
        return stages.loop("integrating", _turn, turns, stages.call(_blank, passes[0], rule), parity, passes, rule)

    log_masses, seeds = zip(*stages.each("integrating", integrate_half, halves), strict=True)
    return passes, stages.call(_integrated_halves, passes, rule, list(log_masses))._replace(seeds=seeds)


def _at_bounds(passes: list[recursion.SidePass]) -> tuple[Array, Array]:
    """Each side's log factor, and the log Laplace functional."""
    factors = mirror(jnp.stack([side_pass.state[:, 0] for side_pass in passes]))
    return factors, log_laplace(recursion.stacked(passes).side, passes[0].c, passes[0].bounds)


def _at_a_point(passes: list[recursion.SidePass], window: Array) -> TurningPosterior:
    """The same for a known turning point."""
    factors, laplace = _at_bounds(passes)
    bounds = passes[0].bounds
    here = jnp.arange(bounds.size) == jnp.searchsorted(bounds, window[0])
    at_bounds = factors.sum(axis=0) + laplace
    evidence = jnp.where(here, at_bounds, 0.0).sum()
    seeds = mirror(jnp.where(here[None], factors[::-1] + laplace[None] - evidence, -jnp.inf))
    return TurningPosterior(at_bounds, evidence, seeds, None, None)


def _rule(passes: list[recursion.SidePass], window: Array) -> tuple[_Rule, list[tuple[Array, Array]]]:
    """The rule; and for the even and the odd steps, that parity and the turns that the wanted ones take."""
    routes = recursion.stacked(passes)
    closing = jnp.stack([side_pass.closing for side_pass in passes])
    sides = routes.side
    c = passes[0].c
    bounds = passes[0].bounds
    # Each factor grows along its side, so its value at the end of a step bounds it inside the step.
    low = bounds[:-1]
    width = jnp.diff(bounds)
    inside = (width > 0) & (low >= window[0]) & (bounds[1:] <= window[1])
    upper = jnp.where(inside, jnp.log(width) + mirror(closing[:, :-1]).sum(axis=0), -jnp.inf)
    parts = c * mirror(jax.vmap(Side.laplace_at)(sides, routes.bounds))
    least = jnp.max(upper - parts[0, 1:] - parts[1, :-1])
    wanted = inside & (upper - parts[0, :-1] - parts[1, 1:] > least - _NEGLIGIBLE)
    # Next to an event the factor rises from 0 over about the time that one more event would take.
    rise = mirror(routes.passed[:, :-1] * jax.vmap(Side.log_growth)(sides, routes.bounds))
    steepness = lax.stop_gradient(jnp.minimum(rise.max(axis=0) / 2, 1e4))
    gauss_nodes, weight = gauss_legendre(16 if bounds.size < 1000 else 8)
    share, slope = graded(gauss_nodes[None], steepness[:, None])
    nodes = low[:, None] + width[:, None] * share
    measure = jnp.log(width[:, None] * slope * weight[None] / (window[1] - window[0])) + log_laplace(sides, c, nodes)
    halves = jnp.pad(wanted, (0, wanted.size % 2)).reshape(-1, 2).T
    order = (
        jax.vmap(lambda wanted_half: jnp.nonzero(wanted_half, size=wanted_half.size)[0])(halves) * 2
        + np.arange(2)[:, None]
    )
    return _Rule(wanted, nodes, measure, steepness, order), [
        (jnp.int64(parity), -(-halves[parity].sum() // _steps_in_a_turn())) for parity in (0, 1)
    ]


def _blank(side_pass: recursion.SidePass, rule: _Rule) -> tuple[Array, Array]:
    """Empty tables of the log masses and the seeds, for half of the steps."""
    steps = -(-rule.wanted.size // 2)
    return jnp.full((steps, rule.nodes.shape[1]), -jnp.inf), jnp.zeros((steps, 2, side_pass.state.shape[1]))


def _steps_in_a_turn() -> int:
    return by_depth(1, 16)


def _turn(
    turn: Array, so_far: Any, parity: Array, passes: list[recursion.SidePass], rule: _Rule
) -> tuple[Array, Array]:
    """The tables with more steps: the log mass at each node, and each side's seed.

    The last entry of a seed holds its log scale.
    """

    def integrate(step: Array) -> tuple[Array, Array]:
        states = jnp.stack([passes[0].state[step], passes[1].state[rule.wanted.size - 1 - step]])
        factors, step_weights = _inside_step(step, states, recursion.stacked(passes), rule)
        others = rule.log_measure[step][None] + factors[::-1]
        log_scale = jnp.maximum(others.max(axis=1), -1e300)
        seeds = jnp.einsum("sn,snk->sk", jnp.exp(others - log_scale[:, None]), step_weights).at[:, -1].set(log_scale)
        return rule.log_measure[step] + factors.sum(axis=0), seeds

    count = _steps_in_a_turn()
    steps = rule.order[parity, turn * count + np.arange(count)]
    rows = jnp.where(rule.wanted[steps], steps // 2, rule.wanted.size)
    log_masses, all_seeds = so_far
    log_mass, seeds = map_in_batches(integrate, (steps,), count)
    return log_masses.at[rows].set(log_mass, mode="drop"), all_seeds.at[rows].set(seeds, mode="drop")


def _inside_step(step: Array, states: Array, routes: recursion.Route, rule: _Rule) -> tuple[Array, Array]:
    """Each side's log factors at the nodes of one step, and their W. ``states`` are those at its outer ends."""
    step_by_side = jnp.array([step, rule.wanted.size - 1 - step])
    positions = jnp.asarray(DIRECTION)[:, None] * rule.nodes[step][None]
    return lax.map(lambda inputs: recursion.inside_step(*inputs), (routes, states, step_by_side, positions))


def _log_mass_by_scan(passes: list[recursion.SidePass], rule: _Rule) -> Array:
    """The log mass at every node, in a form that reverse mode can pass."""
    routes = recursion.stacked(passes)

    @jax.checkpoint
    def log_factor(step_and_states: tuple[Array, Array]) -> Array:
        step, states = step_and_states
        return lax.cond(
            rule.wanted[step],
            lambda: _inside_step(step, states, routes, rule)[0].sum(axis=0),
            lambda: jnp.full(rule.nodes.shape[1], -jnp.inf),
        )

    states = jnp.stack([passes[0].state[:-1], passes[1].state[-2::-1]], axis=1)
    return rule.log_measure + lax.map(log_factor, (jnp.arange(rule.wanted.size), states))


def _integrated_halves(passes: list[recursion.SidePass], rule: _Rule, halves: list[Array]) -> TurningPosterior:
    """The posterior, from the log masses of the even and the odd steps."""
    return _integrated(passes, rule, jnp.stack(halves, axis=1).reshape(-1, rule.nodes.shape[1])[: rule.wanted.size])


def _integrated(passes: list[recursion.SidePass], rule: _Rule, log_mass: Array) -> TurningPosterior:
    """The posterior, from the log mass at every node."""
    factors, laplace = _at_bounds(passes)
    return TurningPosterior(
        factors.sum(axis=0) + laplace, log_sum_exp(log_mass.ravel()), None, log_mass, rule.steepness
    )


def seed(turning: TurningPosterior, side_pass: recursion.SidePass, side: Array, step: Array) -> Array:
    """What the turning points in one step add, as ``mean_hazard`` of the recursion asks for it."""
    steps = len(side_pass.state) - 1
    size = side_pass.state.shape[1]
    if turning.log_mass is None:
        return jnp.where(np.arange(size) == 0, turning.seeds[side, step], -jnp.inf)
    step_in_time = jnp.where(side == 0, step, steps - 1 - step)
    row = jnp.where(
        step_in_time % 2, turning.seeds[1][step_in_time // 2, side], turning.seeds[0][step_in_time // 2, side]
    )

    def scaled() -> Array:
        return jnp.log(row.at[-1].set(0.0)) + row[-1] - turning.log_evidence

    return lax.cond((step < steps) & (row[0] > 0), scaled, lambda: jnp.full(size, -jnp.inf))


def draw_tau(key: Array, turning: TurningPosterior, bounds: Array, count: int) -> Array:
    """``count`` turning points.

    Each picks a step by its mass, then a point from the polynomial that the step's quadrature integrates.
    """
    u_step, u_bin, u_inside = jax.random.uniform(key, (3, count))
    step = choose_many(u_step, log_sum_exp(turning.log_mass))
    bins = jax.nn.softmax(turning.log_mass[step], axis=1) @ _bin_shares(turning.log_mass.shape[1])
    place = (jax.vmap(choose)(u_bin, jnp.maximum(bins, 0.0)) + u_inside) / _BINS
    low = bounds[step]
    high = bounds[step + 1]
    tau = low + (high - low) * graded(place, turning.steepness[step])[0]
    return jnp.clip(tau, jnp.nextafter(low, high), jnp.nextafter(high, low))


def mirror(pair: Array) -> Array:
    """The pair with the right side's values reversed: from its own order to that of time, or back."""
    return jnp.stack([pair[0], pair[1, ::-1]])


def _bin_shares(count: int) -> np.ndarray:
    """How each Gauss node's mass spreads over equal bins: the integral of its Lagrange polynomial."""
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(count)
    basis = np.linalg.inv(legendre.legvander(nodes, count - 1))
    return np.diff(legendre.legval(np.linspace(-1, 1, _BINS + 1), legendre.legint(basis)), axis=1) / weights[:, None]
