"""Maximum likelihood for a change-point model, and its parametric bootstrap."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data._errors import Status
from ...data._lifetimes import Lifetimes
from ...data._padding import merged, one_unit_a_row
from ...data._periods import recorded
from ...data._pytree import first_failure
from ...data._risk import risk_table
from ...kernels._batches import map_in_batches
from .._likelihood import observe, row_inputs
from .._parts import Likelihood, Method, Params, Stats
from . import _interval_mle as interval_mle
from ._moves import MLE_EVENTS, mle_exposure
from ._places import Setup
from ._target import Target
from ._tau import TauPrior

_STARTS = 12
_CLIMBS = 10
_FLAT = 0.01  # the slope below which a search has converged


class Profile(NamedTuple):
    """What maximum likelihood needs of a family."""

    prepare: Callable[[Any, Lifetimes], Setup]  # of the spec and rows
    target: Callable[[Setup], Target]
    replicate: Callable[[Array, Params, Lifetimes], Lifetimes]  # new outcomes for the same units
    null_size: int | None  # the parameters of the hazard with no change, if there is such a hazard
    # tau, theta and the log likelihood at the maximum, with or without changes; None where that takes a search
    closed: Callable[[Setup, bool], tuple[Array, Array, Array] | None] = lambda setup, null: None
    units: Callable[[Lifetimes], Lifetimes] = one_unit_a_row


class Maximum(NamedTuple):
    params: Params
    log_likelihood: Array  # -inf where no placing leaves enough events in every segment
    slope: Array  # the size of the gradient there, on a scale on which the standard errors are about 1
    size: int  # of theta

    @property
    def status(self) -> Array:
        none = ~(self.log_likelihood > -jnp.inf)
        return first_failure((none, Status.TOO_FEW_EVENTS), (~(self.slope <= _FLAT), Status.NOT_CONVERGED))


def method(profile: Profile, *priors: TauPrior) -> Method:
    def estimate(setup: Setup) -> Params:
        best = maximum(profile, setup)
        return {**best.params, "log_likelihood": best.log_likelihood, "status": best.status}

    refusal = None if all(prior.uniform for prior in priors) else "it needs a range for tau, not a distribution"
    return Method(refusal, direct=partial(bootstrap, profile), maximum=estimate, units=profile.units)


def maximum(profile: Profile, setup: Setup, null: bool = False) -> Maximum:
    """Profile over tau. Under ``null`` there is no change.

    Without a closed form, each of several spread-out starts alternates L-BFGS on theta with moving each change
    point to its best place over the whole range.
    """
    target, places = profile.target(setup), setup.places
    if (closed := profile.closed(setup, null)) is not None:
        tau, theta, value = closed
        return Maximum(target.public(tau, theta), value, jnp.zeros(()), theta.size)
    fixed, intervals = null or bool(places.known.all()), recorded(setup.rows)

    def climb(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Maximise over theta, then move tau. It goes on while that moves it, and the last turn leaves it."""
        turn, _, tau, theta, _ = state
        _, theta, slope = target.maximised(tau, target.coordinates(tau, theta)[0])
        if fixed or target.gain is None:
            return turn + 1, False, tau, theta, slope
        moved = places.climb(tau, partial(target.gain, theta))
        rising = target.log_likelihood(moved, theta) > target.log_likelihood(tau, theta) + 1e-9
        rising |= ~places.filled(tau, MLE_EVENTS, mle_exposure) & jnp.any(moved != tau)
        last = turn == _CLIMBS
        return turn + 1, rising, jnp.where(rising & ~last, moved, tau), theta, jnp.where(rising & last, jnp.inf, slope)

    def search(key: Array, tau: Array) -> tuple[Array, Array, Array, Array]:
        tau = jnp.full(tau.shape, 2 * setup.rows.time.max()) if null else tau
        start = (tau, target.start(key, tau), jnp.zeros(()))
        if intervals and not fixed:
            tau, theta, slope = interval_mle.search(target, tau, start[1])
        else:
            _, _, tau, theta, slope = lax.while_loop(
                lambda state: (state[0] <= _CLIMBS) & state[1], climb, (0, True, *start)
            )
        value = target.log_likelihood(tau, theta)
        usable = jnp.isfinite(value) & (null or places.filled(tau, MLE_EVENTS, mle_exposure))
        return tau, theta, jnp.where(usable, value, -jnp.inf), slope

    # Many random placings, of which those are kept whose first change points are evenly spaced in rank.
    keys = jax.random.split(jax.random.key(0), 2 if fixed else 4 * _STARTS)
    starts = jax.vmap(lambda key: places.start(key, strict=not null)[0])(keys)
    kept = jnp.arange(2) if fixed else jnp.argsort(starts[:, 0])[1::4]
    if intervals and not fixed:  # that search scans the whole range itself, so it needs one start that it can use
        kept = jax.vmap(lambda tau: places.filled(tau, MLE_EVENTS, mle_exposure))(starts).argmax()[None]
    tau, theta, value, slope = jax.vmap(search)(keys[kept], starts[kept])
    best = value.argmax()
    return Maximum(target.public(tau[best], theta[best]), value[best], slope[best], theta.shape[1])


def bootstrap(profile: Profile, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """Estimates from ``count`` data sets simulated at the maximum, and the test of no change from as many more."""
    rows, known = setup.rows, setup.places.known

    def fewer(rows: Lifetimes) -> Lifetimes:
        """Units that were recorded in periods have few distinct outcomes."""
        return rows if rows._labels.outcomes is None else merged(rows, rows._labels.outcomes)

    setup = setup if rows._labels.outcomes is None else profile.prepare(setup.spec, fewer(rows))
    best = maximum(profile, setup)
    tested = known.size > 0 and profile.null_size is not None
    none = maximum(profile, setup, null=True) if tested else best
    sources = [best.params, {**none.params, "tau": jnp.full(known.size, jnp.inf)}][: 1 + tested]

    def refit(key: Array, params: Params) -> tuple[Params, Array, Array, Array]:
        again = profile.prepare(setup.spec, fewer(profile.replicate(key, params, rows)))
        found = maximum(profile, again)
        null = maximum(profile, again, True) if tested else found
        return found.params, found.status, found.log_likelihood, null.log_likelihood

    truths = jax.tree.map(lambda *values: jnp.repeat(jnp.stack(values), count, axis=0), *sources)
    batch = int(np.clip(20_000 // rows.time.size, 1, 8 if profile.closed(setup, False) is None else 256))
    draws, status, value, null_value = map_in_batches(
        refit, (jax.random.split(key, len(sources) * count), truths), batch
    )
    found = value[:count] > -jnp.inf
    stats = {
        "estimate": best.params,
        "log_likelihood": best.log_likelihood,
        "aic": 2 * (best.size + int((~known).sum())) - 2 * best.log_likelihood,
        "gradient": best.slope,
        "bootstrap_failed": jnp.sum(~found),
        "bootstrap_unconverged": jnp.sum(status[:count] == Status.NOT_CONVERGED),
        "status": best.status,
    }
    if tested and profile.null_size is not None:
        statistic = 2 * (best.log_likelihood - none.log_likelihood)
        extreme = jnp.sum(2 * (value[count:] - null_value[count:]) >= statistic - 1e-9)
        null_aic = 2 * profile.null_size - 2 * none.log_likelihood
        stats.update(lr_statistic=statistic, p_value=(1 + extreme) / (1 + count), aic_no_change=null_aic)
    # A replicate with no estimate is replaced by one that has; their number is reported.
    usable = jnp.nonzero(found, size=count)[0][jnp.arange(count) % jnp.maximum(found.sum(), 1)]
    return jax.tree.map(lambda a, b: jnp.where(found.any(), a[usable], b[None]), draws, best.params), stats


def replicate_lifetimes(likelihood: Likelihood, key: Array, params: Params, rows: Lifetimes) -> Lifetimes:
    limit_key, life_key = jax.random.split(key)
    middles = (
        rows._replace(time=jnp.where(rows.event > 0, rows._ends[:, :2].mean(axis=1), rows.time))
        if recorded(rows)
        else rows
    )
    limit, x = _censoring_times(limit_key, middles), row_inputs(likelihood, rows)
    time, event, _ = observe(likelihood, life_key, params, limit.size, limit, rows.entry, x)
    if not recorded(rows):
        return rows._replace(time=time, event=event.astype(float))
    censored = jnp.where((rows.event == 0) & (rows.weight > 0), rows.time, jnp.inf)
    order = jnp.argsort(censored)
    return interval_mle.recorded_like(rows, time, event, order[jnp.searchsorted(censored[order], limit) % order.size])


def _censoring_times(key: Array, rows: Lifetimes) -> Array:
    """A censored row keeps its time. A failed row draws a later one from the censoring's own hazard."""
    table = risk_table(rows._replace(event=1 - jnp.minimum(rows.event, 1.0)))
    # A unit that fails at a censoring time is not at risk of being censored then.
    exposed = table.jumps + table.at_risk[table.cell(table.knots)]
    cumulative = jnp.cumsum(-jnp.log1p(-jnp.minimum(table.jumps / jnp.maximum(exposed, 1e-300), 1 - 1e-15)))
    before = jnp.append(0.0, cumulative)[jnp.searchsorted(table.knots, rows.time)]
    reached = jnp.searchsorted(cumulative, before + jax.random.exponential(key, rows.time.shape))
    return jnp.where(rows.event > 0, jnp.append(table.knots, jnp.inf)[reached], rows.time)
