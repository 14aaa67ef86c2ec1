"""The posterior density of the rates, the shape and the coefficients.

``theta`` holds the log rates, then the log shape if there is one, then the scaled coefficients. The rates in
``theta`` are those that their prior is about: the user's (t = 1, x = 0) under a given prior, and those at a
typical time and the mean covariates under the default prior, which so depends on no unit and no origin.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...data._errors import InputError
from ...data._lifetimes import Lifetimes, masked
from ...data._periods import counted, exits, recorded
from ...data._risk import at_exits, at_risk, peak_rate
from ...kernels._special import log_gamma_order
from .._likelihood import check_size
from .._parts import Params, Stats
from .._priors import GammaPrior, Prior, default_rate_prior
from .._regression import Design, coef_log_prior, coef_prior_draw, coef_scale, standardise
from ..changepoint._moves import Gain, bend_knots, constant_rates_gain, curved_gain
from ..changepoint._order import Law, log_ascending, smooth_law
from ..changepoint._places import Places, Setup
from ..changepoint._tau import segment
from ._likelihood import clock, each_span, spans
from ._spec import Spec


class Context(NamedTuple):
    priors: tuple[Prior, ...]  # one for each segment; under a ratio prior, the early rate's and the ratio's
    shape: Float[Array, " segment"]  # the gamma priors of the rates, or the default in place of any other
    rate: Float[Array, " segment"]
    design: Design
    time_scale: Array
    guide: Any = None  # for leaps


class Unpacked(NamedTuple):
    log_rate: Float[Array, " segment"]
    shape: Array | None
    coef: Float[Array, "segment covariate"]  # scaled
    offset: Float[Array, " segment"]  # the log of the typical rates over the user's
    shift: Float[Array, " segment"]  # the log of the typical rates over those in theta


class Totals(NamedTuple):
    """The log likelihood is rest + sum(events * log rate - exposure * rate), with rate = exp(theta + shift)."""

    events: Array
    exposure: Array
    shift: Array
    rest: Any

    def log_rate(self, prior_rate: Array) -> Array:
        """The log of the rate parameter of each rate's gamma posterior."""
        return jnp.logaddexp(jnp.log(prior_rate), jnp.log(self.exposure + 1e-290) + self.shift)


def prepare(spec: Spec, rows: Lifetimes) -> Setup:
    rows, invalid = masked(rows)
    extra = jnp.zeros(0)
    time_scale = jnp.ones(())
    if spec.shaped:
        extra = bend_knots(rows)
        invalid |= jnp.any((rows.time == 0) & (rows.event > 0))
        weight = jnp.where(rows.time > 0, rows.weight * (rows.event + 1e-9), 0.0)
        time_scale = jnp.exp(weight @ jnp.log(jnp.where(rows.time > 0, rows.time, 1.0)) / weight.sum())
    track = spec.tau.track(rows, spec.strict, extra, spec.process)
    default = default_rate_prior(peak_rate(track.table, rows) * time_scale)
    priors = spec.rate_priors or (default,)
    priors = priors * (spec.segments // len(priors))
    gammas = [prior if isinstance(prior, GammaPrior) else default for prior in priors]
    if spec.ratio_prior is not None:
        priors = (priors[0], spec.ratio_prior)
        gammas = [default, default]
    shape, rate = (jnp.array([getattr(prior, name) for prior in gammas]) for name in ("shape", "rate"))
    places = Places((spec.tau,), (track,), spec.strict)
    # Where the number of changes is unknown, numbers that have no room simply get probability 0.
    status = places.status(invalid, track.allowed.any() if spec.auto else None)
    return Setup(spec, rows, places, Context(priors, shape, rate, standardise(rows), time_scale), status)


def fixed(setup: Setup) -> Stats:
    context = setup.context
    return {"tau_range": setup.places.window, "prior_rate": context.rate[0], "time_scale": context.time_scale}


def owners(setup: Setup) -> np.ndarray:
    """The covariate of each scaled coefficient."""
    index = setup.spec.coef_index(setup.rows.covariate_names)
    return np.repeat(np.arange(index.shape[1]), index[-1] - index[0] + 1)


def spreads(setup: Setup) -> Array:
    return setup.context.design.spread[owners(setup)]


def unpack(setup: Setup, theta: Array) -> Unpacked:
    spec = setup.spec
    context = setup.context
    shape = jnp.exp(theta[spec.segments]) if spec.shaped else None
    coef = theta[spec.segments + spec.shaped + spec.coef_index(setup.rows.covariate_names)]
    offset = coef @ context.design.lever + (0.0 if shape is None else shape * jnp.log(context.time_scale))
    shift = jnp.zeros_like(offset) if spec.rate_priors is None else offset
    return Unpacked(theta[: spec.segments], shape, coef, offset, shift)


def public(setup: Setup, tau: Array, theta: Array) -> Params:
    spec = setup.spec
    own = unpack(setup, theta)
    spread = setup.context.design.spread
    log_rate = own.log_rate + (own.shift - own.offset)
    params: Params = {"tau": tau, "rate": jnp.exp(log_rate)}
    if spec.shaped:
        params["shape"] = own.shape
    if spec.ratio_prior is not None:
        params["ratio"] = jnp.exp(log_rate[1] - log_rate[0])
    if own.coef.size:
        params.update(coef=own.coef / spread[None] if spec.varying else own.coef[0] / spread, log_rate=log_rate)
    return params


def private(setup: Setup, params: Params) -> Array:
    spec = setup.spec
    rest = []
    index = spec.coef_index(setup.rows.covariate_names)
    check_size(params, "rate", spec.segments, "one for each segment of the model")
    if spec.shaped:
        rest.append(jnp.log(params["shape"])[None])
    if index.size:
        if not spec.varying and params["coef"].size > index.shape[1]:
            raise InputError("The parameter 'coef' has a row for each segment. Give the model `segment_effects`.")
        scaled = jnp.broadcast_to(params["coef"], index.shape) * setup.context.design.spread[None]
        rest.append(jnp.zeros(index.max() + 1).at[index].set(scaled))
    log_rate = params["log_rate"] if "log_rate" in params else jnp.log(params["rate"] + 1e-300)
    theta = jnp.concatenate([log_rate, *rest])
    own = unpack(setup, theta)
    return theta.at[: spec.segments].add(own.offset - own.shift)


def log_jacobian(setup: Setup, theta: Array, params: Params) -> Array:
    """It is -inf where an effect that the segments share is given as different in them."""
    own = unpack(setup, theta)
    value = jnp.log(spreads(setup)).sum() - jnp.sum(own.log_rate + own.shift - own.offset)
    value -= theta[setup.spec.segments] if setup.spec.shaped else 0.0
    if not own.coef.size:
        return value
    given = jnp.broadcast_to(params["coef"], own.coef.shape) * setup.context.design.spread[None]
    return jnp.where(jnp.allclose(given, own.coef, 1e-9, 0.0), value, -jnp.inf)


def totals(setup: Setup, tau: Array, theta: Array) -> Totals:
    spec = setup.spec
    rows = setup.rows
    context = setup.context
    own = unpack(setup, theta)
    if recorded(rows):
        return _interval_totals(setup, tau, own)
    if own.shape is None and not own.coef.size:
        events, exposure = spec.tau.totals(setup.places.tracks[0].table, tau)
        return Totals(events, exposure, own.offset, 0.0)
    inside = segment(spec.tau.boundary, tau, rows.time)[:, None] == jnp.arange(spec.segments)[None]
    failed = inside * (rows.event * rows.weight)[:, None]  # (row, segment)
    edges = clock(own.shape, tau / context.time_scale)
    spent = spans(edges, clock(own.shape, rows.time / context.time_scale))
    if rows.entry is not None:
        spent -= spans(edges, clock(own.shape, rows.entry / context.time_scale))
    score = context.design.x @ (own.coef if spec.varying else own.coef[:1]).T
    rest = jnp.sum(failed * score)
    if own.shape is not None:
        log_time = jnp.log(jnp.where(rows.time > 0, rows.time / context.time_scale, 1.0))
        rest += failed.sum(axis=1) @ (jnp.log(own.shape / context.time_scale) + (own.shape - 1) * log_time)
    return Totals(failed.sum(axis=0), rows.weight @ (spent * jnp.exp(score)), own.shift, rest)


def _interval_totals(setup: Setup, tau: Array, own: Unpacked) -> Totals:
    """Totals of exact times that would say about as much, for starts and coordinates only.

    A failure is shared among the segments that its interval meets, and tells each the square of its share.
    """
    rows = setup.rows
    context = setup.context
    low, high, _ = exits(rows)
    edges = clock(own.shape, tau / context.time_scale)

    def spent(t: Array) -> list[Array]:
        return each_span(edges, clock(own.shape, t / context.time_scale))

    whole = sum(spent(high)) - sum(spent(low))
    failed = rows.weight * rows.event
    entered = spent(0.0 * low if rows.entry is None else rows._ends[:, 2])
    sums = []
    for j, (reached, left) in enumerate(zip(spent(low), spent(high), strict=True)):
        inside = left - reached
        exact = segment(setup.spec.tau.boundary, tau, high) == j
        share = jnp.where(whole > 0, inside / jnp.where(whole > 0, whole, 1.0), exact)
        time = rows._exposure * inside if counted(rows) else reached + inside / 2 - entered[j]
        time *= jnp.exp(context.design.x @ own.coef[j]) if own.coef.size else 1.0
        sums.append([failed @ share, failed @ share**2, rows.weight @ time])
    events, squares, exposure = jnp.array(sums).T
    worth = (squares + 1e-9) / (events + 1e-9)
    return Totals(worth * events, worth * exposure, own.shift, 0.0)


def log_likelihood(setup: Setup, tau: Array, theta: Array) -> Array:
    seen = totals(setup, tau, theta)
    log_rate = theta[: setup.spec.segments] + seen.shift
    return seen.rest + seen.events @ log_rate - seen.exposure @ jnp.exp(log_rate)


def rest_log_prior(setup: Setup, theta: Array) -> Array:
    spec = setup.spec
    total = coef_log_prior(spec.coef_prior, theta[spec.segments + spec.shaped :], spreads(setup))
    return total + spec.shape_prior.log_density_of_log(theta[spec.segments]) if spec.shaped else total


def log_prior(setup: Setup, theta: Array) -> Array:
    values = theta if setup.spec.ratio_prior is None else jnp.array([theta[0], theta[1] - theta[0]])
    rates = [prior.log_density_of_log(values[j]) for j, prior in enumerate(setup.context.priors)]
    return jnp.stack(rates).sum() + rest_log_prior(setup, theta)


def prior_draw(setup: Setup, key: Array) -> Array:
    spec = setup.spec
    keys = jax.random.split(key, setup.spec.segments + 2)
    log_rate = jnp.stack([prior.draw_log(keys[j]) for j, prior in enumerate(setup.context.priors)])
    parts = [log_rate if spec.ratio_prior is None else jnp.cumsum(log_rate)]
    parts += [spec.shape_prior.draw_log(keys[-2])[None]] if spec.shaped else []
    return jnp.concatenate([*parts, coef_prior_draw(keys[-1], spec.coef_prior, spreads(setup))])


def admits(setup: Setup, theta: Array) -> Array:
    return jnp.all(setup.spec.sign * jnp.diff(theta[: setup.spec.segments]) <= 0)


def log_admitted(setup: Setup) -> Array:
    """The prior probability that the rates are in order."""
    spec = setup.spec
    context = setup.context
    if not spec.sign or spec.strict:
        return jnp.zeros(())
    if spec.ratio_prior is None and len(spec.rate_priors or ()) <= 1:
        return jnp.asarray(-math.lgamma(spec.segments + 1))
    if spec.ratio_prior is None and spec.conjugate and spec.segments == 2:
        return log_gamma_order(spec.sign, context.shape, context.rate)
    laws = [smooth_law(p.draw_log, p.log_density_of_log, list(map(jnp.log, p.bounds))) for p in context.priors]
    if spec.ratio_prior is not None:  # the log ratio lies on one side of 0
        laws[0] = Law.point(jnp.zeros(()))
    return log_ascending(laws[:: -spec.sign])


def gain(setup: Setup, theta: Array, track: int, j: Any) -> Gain:
    own = unpack(setup, theta)
    place = setup.places.tracks[0]
    context = setup.context
    log_rate = own.log_rate + own.shift
    rows = setup.rows
    table = place.table
    if own.shape is None and not own.coef.size:
        return constant_rates_gain(place, log_rate[j], log_rate[j + 1])
    if own.coef.size:
        before, after = (log_rate[s] + context.design.x @ own.coef[s] for s in (j, j + 1))
        jump = at_exits(place.grid, rows.weight * rows.event * (before - after))
        drop = at_risk(place.grid, rows.weight * (jnp.exp(before) - jnp.exp(after)))
    else:
        jump = table.jumps * (log_rate[j] - log_rate[j + 1])
        drop = table.at_risk * (jnp.exp(log_rate[j]) - jnp.exp(log_rate[j + 1]))

    def reading(t: Array) -> Array:
        return clock(own.shape, jnp.minimum(t, table.end) / context.time_scale)

    at_knots = reading(table.knots)
    line = curved_gain(setup.spec.tau, jump, -drop * jnp.diff(at_knots, append=at_knots[-1]))
    if own.shape is None:
        return line
    return line._replace(exact=lambda i, t: line.start[i] - drop[i] * (reading(t) - at_knots[i]))


def rest_scale(setup: Setup) -> Array:
    """Rough posterior standard deviations of the log shape and the scaled coefficients."""
    spec = setup.spec
    context = setup.context
    events = setup.places.tracks[0].table.events[-1]
    anchored = 0.0 if spec.rate_priors is None else context.shape.sum() * context.design.lever[owners(setup)] ** 2
    scale = coef_scale(spec.coef_prior, spreads(setup), events + anchored)
    return jnp.append(1 / jnp.sqrt(events + 2), scale) if spec.shaped else scale
