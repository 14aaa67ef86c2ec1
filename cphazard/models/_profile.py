"""Maximum likelihood for a change-point model, and its parametric bootstrap."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data._errors import Status
from ..data._lifetimes import Lifetimes
from ..data._pytree import first_failure
from ..data._risk import risk_table
from ..kernels._batches import map_in_batches
from ..kernels._optimise import maximise
from ._tau_moves import MLE_EVENTS, mle_exposure

_STARTS = 12
_CLIMBS = 2


class Maximum(NamedTuple):
    params: dict[str, Any]
    log_likelihood: Array  # -inf where no placing leaves enough events in every segment
    slope: Array  # the size of the gradient there, on a scale on which the standard errors are about 1
    size: int  # of theta


def maximum(model: Any, setup: Any, null: Any = False) -> Maximum:
    """Profile over tau. Under ``null`` there is no change.

    Without a closed form, each of several spread-out starts alternates L-BFGS on theta with moving each change
    point to its best place over the whole range.
    """
    closed = model._closed_mle(setup, null)
    if closed is not None:
        tau, theta, value = closed
        return Maximum(model._public(setup, tau, theta), value, jnp.zeros(()), theta.size)
    fixed = null or all(prior.known.all() for prior in model._tau)

    def search(key: Array, tau: Array) -> tuple[Array, ...]:
        tau = jnp.full(tau.shape, 2 * setup.rows.time.max()) if null else tau

        def climb(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            tau, theta, _ = state
            tau = tau if fixed else jnp.where(turn > 0, model._climb_tau(setup, tau, theta), tau)
            z, rebuild = model._coordinates(setup, tau, theta)

            def objective(z: Array) -> Array:
                theta = rebuild(z)[0]
                return jnp.where(model._admits(setup, theta), model._log_likelihood(setup, tau, theta), -jnp.inf)

            z, slope = maximise(objective, z)
            return tau, rebuild(z)[0], slope

        start = (tau, model._start_theta(key, setup, tau), jnp.zeros(()))
        tau, theta, slope = lax.fori_loop(0, 1 if fixed else 1 + _CLIMBS, climb, start)
        value = model._log_likelihood(setup, tau, theta)
        usable = jnp.isfinite(value) & (null or _enough_events(model, setup, tau))
        return tau, theta, jnp.where(usable, value, -jnp.inf), slope

    # Many random placings, of which those are kept whose first change points are evenly spaced in rank.
    keys = jax.random.split(jax.random.key(0), 2 if fixed else 4 * _STARTS)
    starts = jax.vmap(lambda key: model._start_tau(key, setup, strict=not null)[0])(keys)
    kept = jnp.arange(2) if fixed else jnp.argsort(starts[:, 0])[1::4]
    tau, theta, value, slope = jax.vmap(search)(keys[kept], starts[kept])
    best = value.argmax()
    return Maximum(model._public(setup, tau[best], theta[best]), value[best], slope[best], theta.shape[1])


def _enough_events(model: Any, setup: Any, tau: Array) -> Array:
    enough = jnp.bool_(True)
    for prior, track, own in zip(model._tau, setup.tracks, model._split(tau), strict=True):
        events, exposure = prior.totals(track.table, own)
        enough &= jnp.all((events >= (1e-9 if prior.known.all() else MLE_EVENTS)) & (exposure > mle_exposure(track)))
    return enough


def bootstrap(key: Array, model: Any, setup: Any, count: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Estimates from ``count`` data sets simulated at the maximum, and the test of no change from as many more."""
    rows, changes = setup.rows, sum(prior.count for prior in model._tau)
    best, none = maximum(model, setup), maximum(model, setup, null=True)
    keys = jax.random.split(key, 2 * count)

    def refit(key: Array, params: dict[str, Any]) -> tuple[dict[str, Any], Array, Array]:
        limit_key, life_key = jax.random.split(key)
        again = model._prepare(model._replicate(life_key, params, rows, _censoring_times(limit_key, rows)))
        found = maximum(model, again)
        return found.params, found.log_likelihood, maximum(model, again, null=True).log_likelihood

    never = {**none.params, "tau": jnp.full(changes, jnp.inf)}
    sources = jax.tree.map(lambda a, b: jnp.repeat(jnp.stack([a, b]), count, axis=0), best.params, never)
    batch = int(np.clip(20_000 // rows.time.size, 1, 8 if model._closed_mle(setup, False) is None else 256))
    draws, value, null_value = map_in_batches(refit, (keys, sources), batch)
    found = value[:count] > -jnp.inf
    size = best.size + sum(int((~prior.known).sum()) for prior in model._tau)
    stats = {
        "estimate": best.params,
        "log_likelihood": best.log_likelihood,
        "aic": 2 * size - 2 * best.log_likelihood,
        "gradient": best.slope,
        "bootstrap_failed": jnp.sum(~found),
        "status": first_failure((~(best.log_likelihood > -jnp.inf), Status.TOO_FEW_EVENTS)),
    }
    if changes:
        statistic = 2 * (best.log_likelihood - none.log_likelihood)
        extreme = jnp.sum(2 * (value[count:] - null_value[count:]) >= statistic - 1e-9)
        null_aic = 2 * model._null_size(setup) - 2 * none.log_likelihood
        stats.update(lr_statistic=statistic, p_value=(1 + extreme) / (1 + count), aic_no_change=null_aic)
    # A replicate with no estimate is replaced by one that has; their number is reported.
    usable = jnp.nonzero(found, size=count)[0][jnp.arange(count) % jnp.maximum(found.sum(), 1)]
    return jax.tree.map(lambda a, b: jnp.where(found.any(), a[usable], b), draws, best.params), stats


def _censoring_times(key: Array, rows: Lifetimes) -> Array:
    """A censored row keeps its time. A failed row draws a later one from the censoring's own hazard."""
    table = risk_table(rows._replace(event=1 - jnp.minimum(rows.event, 1.0)))
    # A unit that fails at a censoring time is not at risk of being censored then.
    exposed = table.jumps + table.at_risk[table.cell(table.knots)]
    cumulative = jnp.cumsum(-jnp.log1p(-jnp.minimum(table.jumps / jnp.maximum(exposed, 1e-300), 1 - 1e-15)))
    before = jnp.append(0.0, cumulative)[jnp.searchsorted(table.knots, rows.time)]
    reached = jnp.searchsorted(cumulative, before + jax.random.exponential(key, rows.time.shape))
    return jnp.where(rows.event > 0, jnp.append(table.knots, jnp.inf)[reached], rows.time)
