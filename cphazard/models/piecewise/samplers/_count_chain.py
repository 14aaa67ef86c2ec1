"""The chain for an unknown number of changes under covariates.

The state has room for the most changes. Past their number the change points are inf, and the rates follow their prior
and touch no data, as in the product space of Carlin and Chib (1995). The joint move shifts the change points and their
number, and NUTS moves the coefficients.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....data._lifetimes import risk_weight
from ....data._periods import recorded
from ....kernels._gamma import log_gamma
from ....kernels._hamiltonian import Hamiltonian, hamiltonian_move, start_tuning
from ....kernels._select import choose_log
from ....kernels._special import log_sum_exp
from ..._likelihood import check_size, dispersed, total
from ..._parts import Chain, Method, Params, Stats
from ...changepoint import _embedded_hmm as embedded_hmm
from ...changepoint._change_points import Setup
from ...changepoint._sweeps import ChainState
from ...changepoint._target import Target
from ...changepoint._tau import segment
from .. import _posterior as posterior
from .._counts import PRIOR_FACTORS, count_stats
from .._likelihood import likelihood, spans
from .._spec import Spec
from ._joint_move import joint_move, with_guide
from ._unknown_count import UNKNOWN_NUMBER


def method(target_of: Callable[[Setup], Target], spec: Spec) -> Method:
    """The method ``hmc-gibbs`` for an unknown number of changes."""
    refusal = None
    if spec.order or not spec.conjugate or spec.varying or spec.tau.min_events:
        refusal = (
            "with covariates an unknown number of changes needs a gamma `rate_prior`, `order='any'`, and neither"
            " `segment_effects` nor `min_events`"
        )
    return Method(refusal, chain=partial(_chain, target_of), flags=("diverging",), tables=with_guide, tally=_tally)


def _chain(target_of: Callable[[Setup], Target], setup: Setup, hamiltonian: Hamiltonian) -> Chain:
    spec = setup.spec
    target = target_of(setup)
    intervals = recorded(setup.rows)
    slots = np.arange(spec.segments)

    def init(key: Array, params: Params | None) -> tuple[ChainState, Array]:
        keys = jax.random.split(key, 3)
        possible = jnp.bool_(True)
        if params is None:
            track = setup.track
            u = jax.random.uniform(keys[0], (spec.segments,))
            has_room = embedded_hmm.log_counts(spec.tau, track, spec.changes_prior) > -jnp.inf
            count = choose_log(u[0], jnp.where(has_room, jnp.log(spec.changes_prior), -jnp.inf))
            chosen_places = jax.random.choice(
                keys[1], track.high.size, (spec.tau.count,), False, 1.0 * track.allowed[0]
            )
            times = track.table.knots[chosen_places] + u[1:] * (track.high - track.table.knots)[chosen_places]
            tau = jnp.sort(jnp.where(slots[:-1] < count, times, jnp.inf))
        else:
            check_size(params, "tau", spec.tau.count, "as in a draw, with inf past the number of changes")
            tau = params["tau"]
        theta = target.start(keys[2], tau) if params is None or len(params) == 1 else target.to_theta(params)
        if params is not None:
            possible = jnp.isfinite(UNKNOWN_NUMBER.log_joint(setup, to_params(tau, theta)))
        return ChainState(
            tau, theta, start_tuning(key, theta.size - spec.segments * (not intervals), hamiltonian)
        ), possible

    def step(key: Array, state: ChainState) -> tuple[ChainState, Stats]:
        joint_key, key = jax.random.split(key)
        state = ChainState(*joint_move(joint_key, setup, target, state.tau, state.theta), state.tuning)
        return (_on_intervals if intervals else _collapsed)(key, setup, state, hamiltonian)

    def to_params(tau: Array, theta: Array) -> Params:
        count = jnp.isfinite(tau).sum()
        return {**target.to_params(tau, theta.at[slots].set(theta[jnp.minimum(slots, count)])), "changes": count}

    return Chain(init, step, lambda _, state: to_params(state.tau, state.theta))


def _collapsed(key: Array, setup: Setup, state: ChainState, hamiltonian: Hamiltonian) -> tuple[ChainState, Stats]:
    """The state after NUTS on the coefficients with the rates integrated out, and a draw of the rates."""
    spec = setup.spec
    rows = setup.rows
    context = setup.context
    nuts_key, rate_key = jax.random.split(key)
    x = context.design.x
    root = context.guide.cox.root
    log_rate = state.theta[: spec.segments]
    spent = spans(state.tau, rows.time) - (0.0 if rows.entry is None else spans(state.tau, rows.entry))
    events = spec.tau.totals(setup.track.table, state.tau)[0]
    failed_x = (rows.weight * rows.event) @ x

    def totals(coef: Array) -> posterior.Totals:
        shift = posterior.unpack(setup, jnp.append(log_rate, coef)).shift
        return posterior.Totals(
            events, (risk_weight(rows) * jnp.exp(x @ coef)) @ spent, shift, failed_x @ coef + events @ shift
        )

    def log_density(z: Array) -> Array:
        sufficient = totals(root @ z)
        prior = posterior.rest_log_prior(setup, jnp.append(log_rate, root @ z))
        return prior + sufficient.rest - (context.shape + events) @ sufficient.log_rate(context.rate)

    assert state.tuning is not None
    z = jnp.linalg.solve(root, state.theta[spec.segments :])
    z, tuning, diverged = hamiltonian_move(nuts_key, z, log_density, state.tuning, hamiltonian)
    log_rate = log_gamma(rate_key, context.shape + events) - totals(root @ z).log_rate(context.rate)
    return ChainState(state.tau, jnp.append(log_rate, root @ z), tuning), {"diverging": diverged}


def _on_intervals(key: Array, setup: Setup, state: ChainState, hamiltonian: Hamiltonian) -> tuple[ChainState, Stats]:
    """The state after NUTS on the coefficients and the rates in use. Standard normals stand in for the others."""
    spec = setup.spec
    context = setup.context
    nuts_key, spare_key = jax.random.split(key)
    cox = context.guide.cox
    used = np.arange(spec.segments) <= jnp.isfinite(state.tau).sum()
    sufficient = posterior.totals(setup, state.tau, state.theta.at[spec.segments :].set(cox.coef))
    shape = context.shape + sufficient.events
    log_rate, coef = jnp.split(state.theta, [spec.segments])
    centre = jnp.log(shape) - sufficient.log_rate(context.rate) + sufficient.shift
    scale = jnp.sqrt(1 / shape + 1 / shape**2)

    def cumulative(params: Params, t: Array, x: Any) -> Array:
        return params["factor"] * (spans(state.tau, t) @ params["rate"])

    def hazard(params: Params, t: Array, x: Any) -> Array:
        return params["factor"] * params["rate"][segment(spec.tau.boundary, state.tau, t)]

    def theta_at(z: Array) -> Array:
        coef = cox.root @ z[spec.segments :]
        shift = posterior.unpack(setup, jnp.append(log_rate, coef)).shift
        return jnp.append(jnp.where(used, centre + scale * z[: spec.segments] - shift, log_rate), coef)

    def log_density(z: Array) -> Array:
        theta = theta_at(z)
        rate_coordinates = z[: spec.segments]
        rate = jnp.exp(jnp.where(used, centre + scale * rate_coordinates, 0.0))
        params = {"rate": rate, "factor": jnp.exp(context.design.x @ theta[spec.segments :])}
        curve = likelihood(spec.tau.boundary, False)._replace(hazard=hazard, cumulative=cumulative)
        value = total(dispersed(curve, spec.dispersion), params, setup.rows) + posterior.log_prior(setup, theta)
        return value - jnp.sum(jnp.where(used, 0.0, rate_coordinates**2)) / 2

    assert state.tuning is not None
    z = (log_rate + posterior.unpack(setup, state.theta).shift - centre) / scale
    z = jnp.append(jnp.where(used, z, jax.random.normal(spare_key, z.shape)), jnp.linalg.solve(cox.root, coef))
    z, tuning, diverged = hamiltonian_move(nuts_key, z, log_density, state.tuning, hamiltonian)
    return ChainState(state.tau, theta_at(z), tuning), {"diverging": diverged}


def _tally(setup: Setup, draws: Params) -> Stats:
    """The share of each number of changes; and the same with the draws reweighted to other scales of the prior."""
    spec = setup.spec
    context = setup.context
    flat = jax.tree.map(lambda values: values.reshape(values.shape[0] * values.shape[1], *values.shape[2:]), draws)
    slots = np.arange(spec.segments)[None]
    count = flat["changes"][:, None]
    rates = jnp.exp(jax.vmap(partial(posterior.to_theta, setup))(flat)[:, : spec.segments])

    def shares(factor: float) -> Array:
        log_ratio = context.shape[0] * np.log(factor) - (factor - 1) * context.rate[0] * rates
        log_weight = jnp.where(slots <= count, log_ratio, 0.0).sum(axis=1)
        return jnp.exp(log_weight - log_sum_exp(log_weight)) @ (slots == count)

    has_room = embedded_hmm.log_counts(spec.tau, setup.track, spec.changes_prior) > -jnp.inf
    return count_stats(spec, has_room, map(shares, PRIOR_FACTORS))
