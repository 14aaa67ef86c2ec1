"""The chain for an unknown number of changes under covariates.

The state has room for the most changes. Past their number the change points are inf, and the rates follow their
prior and touch no data. Leaps move the change points and their number, and NUTS moves the coefficients.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....data._periods import recorded
from ....kernels._gamma import log_gamma
from ....kernels._nuts import nuts_move, start_tuning
from ....kernels._select import choose_log
from ....kernels._special import log_sum_exp
from ..._likelihood import check_size, pointwise
from ..._parts import Chain, Method, Params, Stats
from ...changepoint import _joint_move as leaping
from ...changepoint._places import Setup
from ...changepoint._sweeps import Position
from ...changepoint._target import Target
from ...changepoint._tau import segment
from .. import _posterior as posterior
from .._likelihood import likelihood, spans
from .._spec import Spec
from ._joint_move import guided, leap
from ._unknown_count import UNKNOWN_NUMBER


def method(target_of: Callable[[Setup], Target], spec: Spec) -> Method:
    refusal = None
    if spec.sign or not spec.conjugate or spec.varying:
        refusal = (
            "with covariates an unknown number of changes needs a gamma `rate_prior`, `order='any'` and no"
            " `segment_effects`"
        )
    return Method(refusal, chain=partial(_chain, target_of), flags=("diverging",), tables=guided, tally=_tally)


def _chain(target_of: Callable[[Setup], Target], setup: Setup, warmup: int) -> Chain:
    spec = setup.spec
    target = target_of(setup)
    intervals = recorded(setup.rows)
    slots = np.arange(spec.segments)

    def init(key: Array, params: Params | None) -> tuple[Position, Array]:
        keys = jax.random.split(key, 3)
        possible = jnp.bool_(True)
        if params is None:
            track = setup.places.tracks[0]
            u = jax.random.uniform(keys[0], (spec.segments,))
            room = leaping.log_counts(spec.tau, track, spec.changes_prior) > -jnp.inf
            count = choose_log(u[0], jnp.where(room, jnp.log(spec.changes_prior), -jnp.inf))
            places = jax.random.choice(keys[1], track.high.size, (spec.tau.count,), False, 1.0 * track.allowed[0])
            times = track.table.knots[places] + u[1:] * (track.high - track.table.knots)[places]
            tau = jnp.sort(jnp.where(slots[:-1] < count, times, jnp.inf))
        else:
            check_size(params, "tau", spec.tau.count, "as in a draw, with inf past the number of changes")
            tau = params["tau"]
        theta = target.start(keys[2], tau) if params is None or len(params) == 1 else target.private(params)
        if params is not None:
            possible = jnp.isfinite(UNKNOWN_NUMBER.log_joint(setup, public(tau, theta)))
        return Position(tau, theta, start_tuning(key, theta.size - spec.segments * (not intervals), warmup)), possible

    def step(key: Array, now: Position) -> tuple[Position, Stats]:
        leap_key, key = jax.random.split(key)
        now = Position(*leap(leap_key, setup, target, now.tau, now.theta), now.tuning)
        return (_on_intervals if intervals else _collapsed)(key, setup, now, warmup)

    def public(tau: Array, theta: Array) -> Params:
        count = jnp.isfinite(tau).sum()
        return {**target.public(tau, theta.at[slots].set(theta[jnp.minimum(slots, count)])), "changes": count}

    return Chain(init, step, lambda _, now: public(now.tau, now.theta))


def _collapsed(key: Array, setup: Setup, now: Position, warmup: int) -> tuple[Position, Stats]:
    """NUTS on the coefficients with the rates integrated out, and then the rates."""
    spec = setup.spec
    rows = setup.rows
    context = setup.context
    nuts_key, rate_key = jax.random.split(key)
    x = context.design.x
    root = context.guide.cox.root
    log_rate = now.theta[: spec.segments]
    spent = spans(now.tau, rows.time) - (0.0 if rows.entry is None else spans(now.tau, rows.entry))
    events = spec.tau.totals(setup.places.tracks[0].table, now.tau)[0]
    seen = (rows.weight * rows.event) @ x

    def totals(coef: Array) -> posterior.Totals:
        shift = posterior.unpack(setup, jnp.append(log_rate, coef)).shift
        return posterior.Totals(events, (rows.weight * jnp.exp(x @ coef)) @ spent, shift, seen @ coef + events @ shift)

    def log_density(z: Array) -> Array:
        own = totals(root @ z)
        prior = posterior.rest_log_prior(setup, jnp.append(log_rate, root @ z))
        return prior + own.rest - (context.shape + events) @ own.log_rate(context.rate)

    assert now.tuning is not None
    z = jnp.linalg.solve(root, now.theta[spec.segments :])
    z, tuning, diverged = nuts_move(nuts_key, z, log_density, now.tuning, warmup)
    log_rate = log_gamma(rate_key, context.shape + events) - totals(root @ z).log_rate(context.rate)
    return Position(now.tau, jnp.append(log_rate, root @ z), tuning), {"diverging": diverged}


def _on_intervals(key: Array, setup: Setup, now: Position, warmup: int) -> tuple[Position, Stats]:
    """NUTS on the coefficients and the rates in use. Standard normals stand in for the others."""
    spec = setup.spec
    context = setup.context
    nuts_key, spare_key = jax.random.split(key)
    found = context.guide.cox
    used = np.arange(spec.segments) <= jnp.isfinite(now.tau).sum()
    seen = posterior.totals(setup, now.tau, now.theta.at[spec.segments :].set(found.coef))
    shape = context.shape + seen.events
    log_rate, coef = jnp.split(now.theta, [spec.segments])
    centre = jnp.log(shape) - seen.log_rate(context.rate) + seen.shift
    scale = jnp.sqrt(1 / shape + 1 / shape**2)

    def cumulative(params: Params, t: Array, x: Array) -> Array:
        return params["factor"] * (spans(now.tau, t) @ params["rate"])

    def hazard(params: Params, t: Array, x: Array) -> Array:
        return params["factor"] * params["rate"][segment(spec.tau.boundary, now.tau, t)]

    def theta_at(z: Array) -> Array:
        coef = found.root @ z[spec.segments :]
        shift = posterior.unpack(setup, jnp.append(log_rate, coef)).shift
        return jnp.append(jnp.where(used, centre + scale * z[: spec.segments] - shift, log_rate), coef)

    def log_density(z: Array) -> Array:
        theta = theta_at(z)
        own = z[: spec.segments]
        rate = jnp.exp(jnp.where(used, centre + scale * own, 0.0))
        params = {"rate": rate, "factor": jnp.exp(context.design.x @ theta[spec.segments :])}
        curve = likelihood(spec.tau.boundary, False)._replace(hazard=hazard, cumulative=cumulative)
        value = setup.rows.weight @ pointwise(curve, params, setup.rows) + posterior.log_prior(setup, theta)
        return value - jnp.sum(jnp.where(used, 0.0, own**2)) / 2

    assert now.tuning is not None
    z = (log_rate + posterior.unpack(setup, now.theta).shift - centre) / scale
    z = jnp.append(jnp.where(used, z, jax.random.normal(spare_key, z.shape)), jnp.linalg.solve(found.root, coef))
    z, tuning, diverged = nuts_move(nuts_key, z, log_density, now.tuning, warmup)
    return Position(now.tau, theta_at(z), tuning), {"diverging": diverged}


def _tally(setup: Setup, draws: Params) -> Stats:
    """The share of each number of changes; and the same with the draws reweighted to other scales of the prior."""
    spec = setup.spec
    context = setup.context
    flat = jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), draws)
    slots = np.arange(spec.segments)[None]
    count = flat["changes"][:, None]
    rates = jnp.exp(jax.vmap(partial(posterior.private, setup))(flat)[:, : spec.segments])

    def shares(factor: float) -> Array:
        each = context.shape[0] * np.log(factor) - (factor - 1) * context.rate[0] * rates
        log_weight = jnp.where(slots <= count, each, 0.0).sum(axis=1)
        return jnp.exp(log_weight - log_sum_exp(log_weight)) @ (slots == count)

    room = leaping.log_counts(spec.tau, setup.places.tracks[0], spec.changes_prior) > -jnp.inf
    return {
        "changes_prior": spec.changes_prior * room / (spec.changes_prior @ room),
        "changes_probability": shares(1.0),
        "changes_probability_wider_prior": shares(0.1),
        "changes_probability_narrower_prior": shares(10.0),
    }
