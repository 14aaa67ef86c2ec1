"""Ho's sequential importance sampler, and his estimate of the mean hazard from sampled paths."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....data._depth import by_depth
from ....data._errors import Status
from ....data._pytree import first_failure
from ....kernels._batches import map_in_batches
from ....kernels._select import choose_many
from ....kernels._special import log_sum_exp
from ..._parts import Params, Stats
from .._posterior import Setup, Sizes, curve_from_path
from .._process import DIRECTION, Side, log_laplace, log_tails
from . import _paths as paths

_ENOUGH = 400  # effective paths; with fewer, and under a tenth of all, the weights count as collapsed


def _whole_tails(sides: Side, sizes: Sizes) -> Array:
    """For each side, the log integrals of the powers of G from each event to the end of each piece."""

    def on_side(side: Side) -> Array:
        return lax.map(lambda end: paths.event_tails(side, end, sizes.events), paths.piece_ends(side))

    return lax.map(on_side, sides)


def _weights(side: Side, setup: Setup, tails: Array, tau: Array) -> paths.Weights:
    """The weights of a side's jumps, for one turning point."""
    return paths.weights_to(side, jnp.log(setup.c), tails, tau)


def draws(key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """``count`` resampled draws, by Algorithm 3.3.

    Where the turning point is unknown, step S0 proposes it from the prior.
    """
    sides = setup.sides
    sizes = setup.sizes
    keys = jax.random.split(key, 4)
    tails = _whole_tails(sides, sizes)

    def propose(key: Array, tau: Array) -> tuple[paths.Path, Array, Array]:
        def on_side(key: Array, side: Side, tails: Array, tau: Array) -> tuple[paths.Path, Array, Array]:
            return paths.importance_path(key, _weights(side, setup, tails, tau), side.passed_at(tau), sizes.room)

        path, log_weight, fits = jax.vmap(on_side)(jax.random.split(key), sides, tails, DIRECTION * tau)
        log_weight = log_weight.sum() + log_laplace(sides, setup.c, tau)
        return path, jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight), fits.all()

    # The monotone hypotheses of section 5 get an eighth as many paths each.
    monotone_count = max(count // 8, 1)
    tau = jax.random.uniform(keys[0], (count,), minval=setup.window[0], maxval=setup.window[1])
    all_taus = jnp.concatenate([tau, jnp.zeros(monotone_count), jnp.full(monotone_count, setup.falling)])
    path, weights, fits = map_in_batches(
        propose, (jax.random.split(keys[1], all_taus.size), all_taus), by_depth(2, 1024)
    )
    log_weight = weights[:count]
    path = jax.tree.map(lambda values: values[:count], path)
    evidence = log_sum_exp(log_weight) - np.log(count)
    monotone = log_sum_exp(weights[count:].reshape(2, monotone_count)) - np.log(monotone_count) - evidence
    effective = 1 / jnp.sum(jax.nn.softmax(log_weight) ** 2)

    def draw(key: Array, number: Array) -> Params:
        return curve_from_path(key, setup, sides, tau[number], jax.tree.map(lambda values: values[number], path))

    chosen = choose_many(jax.random.uniform(keys[2], (count,)), log_weight)
    return map_in_batches(draw, (jax.random.split(keys[3], count), chosen), by_depth(32, 1024)), {
        "log_evidence": evidence,
        "log_evidence_error": jnp.sqrt(jnp.maximum(1 / effective - 1 / count, 0.0)),
        "log_bayes_factor_increasing": monotone[0],
        "log_bayes_factor_decreasing": monotone[1],
        "importance_ess": effective,
        "monotone_ess": 1 / jnp.sum(jax.nn.softmax(weights[count:].reshape(2, monotone_count)) ** 2, axis=1),
        "log_weight": log_weight,
        "path_tau": tau,
        "path_index": path.event.astype(jnp.int32),
        "path_size": path.size.astype(jnp.int32),
        "overflow": ~fits[chosen].all(),
        "status": first_failure((effective < min(_ENOUGH, count / 10), Status.COLLAPSED)),
    }


def path_means(setup: Setup, tau: Array, index: Array, size: Array, t: Array) -> Array:
    """Ho's a(t | paths) for each pair of paths: the terms of the estimates (26), (28) and (30)."""
    sides = setup.sides
    sizes = setup.sizes
    order = jnp.argsort(t)
    ascending = jnp.minimum(t[order], setup.table.knots[-1])
    tails = _whole_tails(sides, sizes)
    points = jnp.stack([ascending, -ascending[::-1]])

    def from_points(side: Side, side_points: Array) -> Array:
        return lax.map(lambda end: log_tails(side, side_points, end, sizes.events + 2), paths.piece_ends(side))

    point_tails = jax.vmap(from_points)(sides, points)

    def mean(tau: Array, index: Array, size: Array) -> Array:
        def on_side(side: Side, tails: Array, point_tails: Array, points: Array, tau: Array, path: paths.Path) -> Array:
            value = paths.conditional_mean(_weights(side, setup, tails, tau), path, point_tails)
            return jnp.where(points < tau, value, 0.0)

        parts = jax.vmap(on_side)(sides, tails, point_tails, points, DIRECTION * tau, paths.Path(index, size))
        return jnp.zeros(t.size).at[order].set(parts[0] + parts[1, ::-1])

    return map_in_batches(mean, (tau, index, size), 32)
