"""The posterior density of the rates, the shape and the coefficients.

``theta`` holds the log rates, then the log shape if there is one, then the scaled coefficients. The rates in
``theta`` are those that their prior is about: the user's (t = 1, x = 0) under a given prior, and those at a
typical time and the mean covariates under the default prior, which so depends on no unit and no origin.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...data import _few_events as few
from ...data._errors import InputError
from ...data._floats import by_precision, tiny
from ...data._lifetimes import Lifetimes, masked, risk_weight
from ...data._periods import counted, exits, log_risk_factor, recorded
from ...data._risk import at_exits, at_risk, peak_rate
from ...kernels._special import log_gamma_order
from .._dispersion import need_counts
from .._likelihood import check_size
from .._parts import Params, Stats
from .._priors import GammaPrior, Prior, default_rate_prior
from .._regression import Design, coef_log_prior, coef_prior_draw, coef_scale, standardise
from ..changepoint._change_points import ChangePoints, Setup
from ..changepoint._moves import TauLikelihood, bend_knots, constant_rates_likelihood, curved_likelihood
from ..changepoint._order import Law, log_ascending, log_in_order, smooth_law
from ..changepoint._tau import segment
from ._likelihood import clock, each_span, spans
from ._spec import Spec


class Context(NamedTuple):
    """The priors with their defaults resolved, and the scales of the data."""

    priors: tuple[Prior, ...]  # one for each segment; under a ratio prior, the early rate's and the ratio's
    shape: Float[Array, " segment"]  # the gamma priors of the rates, or the default in place of any other
    rate: Float[Array, " segment"]
    design: Design
    time_scale: Array
    guide: Any = None  # for the joint move of the change points


class Unpacked(NamedTuple):
    """``theta`` in its parts."""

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
        return jnp.logaddexp(jnp.log(prior_rate), jnp.log(self.exposure + by_precision(1e-290, 1e-30)) + self.shift)


def prepare(spec: Spec, rows: Lifetimes) -> Setup:
    """The setup: the rows, the places of the change points and the resolved priors."""
    need_counts(spec.dispersion, rows)
    rows, invalid = masked(rows)
    extra = jnp.zeros(0)
    time_scale = jnp.ones(())
    if spec.is_weibull:
        extra = bend_knots(rows)
        invalid |= jnp.any((rows.time == 0) & (rows.event > 0))
        weight = jnp.where(rows.time > 0, rows.weight * (rows.event + 1e-9), 0.0)
        time_scale = jnp.exp(weight @ jnp.log(jnp.where(rows.time > 0, rows.time, 1.0)) / weight.sum())
    track = spec.tau.track(rows, spec.needs_events, extra, spec.process)
    has_known_end = not spec.auto and spec.tau.count > 0 and spec.tau.known[-1]
    last_segment = few.Totals.after(track.table, track.window[-1, 0]) if has_known_end else few.Totals.of(track.table)
    last_segment = last_segment._replace(exposure=last_segment.exposure / time_scale)
    default = default_rate_prior(peak_rate(track.table, rows) * time_scale, last_segment).widened(spec.width)
    priors = spec.rate_priors or (default,)
    priors = priors * (spec.segments // len(priors))
    gammas = [prior if isinstance(prior, GammaPrior) else default for prior in priors]
    if spec.ratio_prior is not None:
        priors = (priors[0], spec.ratio_prior)
        gammas = [default, default]
    shape, rate = (jnp.array([getattr(prior, name) for prior in gammas]) for name in ("shape", "rate"))
    change_points = ChangePoints((spec.tau,), (track,), spec.needs_events)
    # Where the number of changes is unknown, numbers that have no room simply get probability 0.
    status = change_points.status(invalid, track.allowed.any() if spec.auto else None)
    return Setup(spec, rows, change_points, Context(priors, shape, rate, standardise(rows), time_scale), status)


def fixed(setup: Setup) -> Stats:
    """What the data settled of the priors."""
    context = setup.context
    prior = {"prior_shape": context.shape[0], "prior_rate": context.rate[0]}
    return {"tau_range": setup.change_points.window, **prior, "time_scale": context.time_scale}


def owners(setup: Setup) -> np.ndarray:
    """The covariate of each scaled coefficient."""
    index = setup.spec.coef_index(setup.rows.covariate_names)
    return np.repeat(np.arange(index.shape[1]), index[-1] - index[0] + 1)


def spreads(setup: Setup) -> Array:
    """The standard deviation of the covariate of each scaled coefficient."""
    return setup.context.design.spread[owners(setup)]


def unpack(setup: Setup, theta: Array) -> Unpacked:
    spec = setup.spec
    context = setup.context
    shape = jnp.exp(theta[spec.segments]) if spec.is_weibull else None
    coef = theta[spec.segments + spec.is_weibull + spec.coef_index(setup.rows.covariate_names)]
    offset = coef @ context.design.lever + (0.0 if shape is None else shape * jnp.log(context.time_scale))
    shift = jnp.zeros_like(offset) if spec.rate_priors is None else offset
    return Unpacked(theta[: spec.segments], shape, coef, offset, shift)


def to_params(setup: Setup, tau: Array, theta: Array) -> Params:
    """The user's parameters from tau and theta."""
    spec = setup.spec
    unpacked = unpack(setup, theta)
    spread = setup.context.design.spread
    log_rate = unpacked.log_rate + (unpacked.shift - unpacked.offset)
    params: Params = {"tau": tau, "rate": jnp.exp(log_rate)}
    if spec.is_weibull:
        params["shape"] = unpacked.shape
    if spec.ratio_prior is not None:
        params["ratio"] = jnp.exp(log_rate[1] - log_rate[0])
    if unpacked.coef.size:
        params.update(
            coef=unpacked.coef / spread[None] if spec.varying else unpacked.coef[0] / spread, log_rate=log_rate
        )
    return params


def to_theta(setup: Setup, params: Params) -> Array:
    """``theta`` from the user's parameters."""
    spec = setup.spec
    rest = []
    index = spec.coef_index(setup.rows.covariate_names)
    check_size(params, "rate", spec.segments, "one for each segment of the model")
    if spec.is_weibull:
        rest.append(jnp.log(params["shape"])[None])
    if index.size:
        if not spec.varying and params["coef"].size > index.shape[1]:
            raise InputError("The parameter 'coef' has a row for each segment. Give the model `segment_effects`.")
        scaled = jnp.broadcast_to(params["coef"], index.shape) * setup.context.design.spread[None]
        rest.append(jnp.zeros(index.max() + 1).at[index].set(scaled))
    log_rate = params["log_rate"] if "log_rate" in params else jnp.log(params["rate"] + tiny())
    theta = jnp.concatenate([log_rate, *rest])
    unpacked = unpack(setup, theta)
    return theta.at[: spec.segments].add(unpacked.offset - unpacked.shift)


def log_jacobian(setup: Setup, theta: Array, params: Params) -> Array:
    """The log Jacobian of theta in the user's parameters.

    It is -inf where an effect that the segments share is given as different in them.
    """
    unpacked = unpack(setup, theta)
    value = jnp.log(spreads(setup)).sum() - jnp.sum(unpacked.log_rate + unpacked.shift - unpacked.offset)
    value -= theta[setup.spec.segments] if setup.spec.is_weibull else 0.0
    if not unpacked.coef.size:
        return value
    given = jnp.broadcast_to(params["coef"], unpacked.coef.shape) * setup.context.design.spread[None]
    return jnp.where(jnp.allclose(given, unpacked.coef, by_precision(1e-9, 1e-5), 0.0), value, -jnp.inf)


def totals(setup: Setup, tau: Array, theta: Array) -> Totals:
    """The sufficient statistics of the rates, given tau, the shape and the coefficients."""
    spec = setup.spec
    rows = setup.rows
    context = setup.context
    unpacked = unpack(setup, theta)
    if recorded(rows):
        return _interval_totals(setup, tau, unpacked)
    if unpacked.shape is None and not unpacked.coef.size:
        events, exposure = spec.tau.totals(setup.track.table, tau)
        return Totals(events, exposure, unpacked.offset, log_risk_factor(rows))
    inside = segment(spec.tau.boundary, tau, rows.time)[:, None] == jnp.arange(spec.segments)[None]
    failed = inside * (rows.event * rows.weight)[:, None]  # (row, segment)
    edges = clock(unpacked.shape, tau / context.time_scale)
    spent = spans(edges, clock(unpacked.shape, rows.time / context.time_scale))
    if rows.entry is not None:
        spent -= spans(edges, clock(unpacked.shape, rows.entry / context.time_scale))
    score = context.design.x @ (unpacked.coef if spec.varying else unpacked.coef[:1]).T
    rest = jnp.sum(failed * score) + log_risk_factor(rows)
    if unpacked.shape is not None:
        log_time = jnp.log(jnp.where(rows.time > 0, rows.time / context.time_scale, 1.0))
        rest += failed.sum(axis=1) @ (jnp.log(unpacked.shape / context.time_scale) + (unpacked.shape - 1) * log_time)
    return Totals(failed.sum(axis=0), risk_weight(rows) @ (spent * jnp.exp(score)), unpacked.shift, rest)


def _interval_totals(setup: Setup, tau: Array, unpacked: Unpacked) -> Totals:
    """Totals of exact times that would say about as much, for starts and coordinates only.

    A failure is shared among the segments that its interval meets, and tells each the square of its share.
    """
    rows = setup.rows
    context = setup.context
    low, high, _ = exits(rows)
    edges = clock(unpacked.shape, tau / context.time_scale)

    def spent(t: Array) -> list[Array]:
        return each_span(edges, clock(unpacked.shape, t / context.time_scale))

    interval_length = sum(spent(high)) - sum(spent(low))
    failed = rows.weight * rows.event
    entered = spent(0.0 * low if rows.entry is None else rows._ends[:, 2])
    sums = []
    for index, (before_interval, after_interval) in enumerate(zip(spent(low), spent(high), strict=True)):
        inside = after_interval - before_interval
        holds_exact_time = segment(setup.spec.tau.boundary, tau, high) == index
        share = jnp.where(
            interval_length > 0, inside / jnp.where(interval_length > 0, interval_length, 1.0), holds_exact_time
        )
        time = rows._exposure * inside if counted(rows) else before_interval + inside / 2 - entered[index]
        time *= jnp.exp(context.design.x @ unpacked.coef[index]) if unpacked.coef.size else 1.0
        sums.append([failed @ share, failed @ share**2, risk_weight(rows) @ time])
    events, squares, exposure = jnp.array(sums).T
    information_share = (squares + 1e-9) / (events + 1e-9)
    return Totals(information_share * events, information_share * exposure, unpacked.shift, 0.0)


def log_likelihood(setup: Setup, tau: Array, theta: Array) -> Array:
    sufficient = totals(setup, tau, theta)
    log_rate = theta[: setup.spec.segments] + sufficient.shift
    return sufficient.rest + sufficient.events @ log_rate - sufficient.exposure @ jnp.exp(log_rate)


def rest_log_prior(setup: Setup, theta: Array) -> Array:
    """The log prior of the shape and the coefficients."""
    spec = setup.spec
    total = coef_log_prior(spec.coef_prior, theta[spec.segments + spec.is_weibull :], spreads(setup))
    return total + spec.shape_prior.log_density_of_log(theta[spec.segments]) if spec.is_weibull else total


def log_prior(setup: Setup, theta: Array) -> Array:
    values = theta if setup.spec.ratio_prior is None else jnp.array([theta[0], theta[1] - theta[0]])
    rates = [prior.log_density_of_log(values[segment]) for segment, prior in enumerate(setup.context.priors)]
    return jnp.stack(rates).sum() + rest_log_prior(setup, theta)


def prior_draw(setup: Setup, key: Array) -> Array:
    spec = setup.spec
    keys = jax.random.split(key, setup.spec.segments + 2)
    log_rate = jnp.stack([prior.draw_log(keys[segment]) for segment, prior in enumerate(setup.context.priors)])
    parts = [log_rate if spec.ratio_prior is None else jnp.cumsum(log_rate)]
    parts += [spec.shape_prior.draw_log(keys[-2])[None]] if spec.is_weibull else []
    return jnp.concatenate([*parts, coef_prior_draw(keys[-1], spec.coef_prior, spreads(setup))])


def admits(setup: Setup, theta: Array) -> Array:
    """Whether the rates are in the model's order."""
    return setup.spec.order.admits(theta[: setup.spec.segments])


def arranged_rates(setup: Setup, theta: Array) -> Array:
    """``theta`` with its rates rearranged into the model's order."""
    spec = setup.spec
    return theta.at[: spec.segments].set(spec.order.arranged(theta[: spec.segments]))


def rescaled(setup: Setup, theta: Array, log_risk: Array, log_speed: Array) -> Array:
    """``theta`` for a higher hazard on a faster clock."""
    shape = jnp.exp(theta[setup.spec.segments]) if setup.spec.is_weibull else 1.0
    return theta.at[: setup.spec.segments].add(log_risk + shape * log_speed)


def log_admitted(setup: Setup) -> Array:
    """The log prior probability that the rates are in order."""
    spec = setup.spec
    context = setup.context
    if not spec.order or spec.needs_events:
        return jnp.zeros(())
    if spec.rates_are_alike:
        return jnp.asarray(spec.order.log_share)
    if spec.ratio_prior is None and spec.conjugate and spec.segments == 2:
        return log_gamma_order(spec.order.sign, context.shape, context.rate)
    laws = [
        smooth_law(prior.draw_log, prior.log_density_of_log, list(map(jnp.log, prior.bounds)))
        for prior in context.priors
    ]
    if spec.ratio_prior is not None:  # the log ratio lies on one side of 0
        laws[0] = Law.point(jnp.zeros(()))
    if spec.order.is_mixed:
        return log_in_order(laws, spec.order.signs)
    return log_ascending(laws[:: -spec.order.sign])


def tau_likelihood(setup: Setup, theta: Array, track_number: int, change: Any) -> TauLikelihood:
    """The log likelihood of one change point, given theta."""
    unpacked = unpack(setup, theta)
    track = setup.track
    context = setup.context
    log_rate = unpacked.log_rate + unpacked.shift
    rows = setup.rows
    table = track.table
    if unpacked.shape is None and not unpacked.coef.size:
        return constant_rates_likelihood(track, log_rate[change], log_rate[change + 1])
    if unpacked.coef.size:
        before, after = (log_rate[side] + context.design.x @ unpacked.coef[side] for side in (change, change + 1))
        jump = at_exits(track.grid, rows.weight * rows.event * (before - after))
        drop = at_risk(track.grid, risk_weight(rows) * (jnp.exp(before) - jnp.exp(after)))
    else:
        jump = table.jumps * (log_rate[change] - log_rate[change + 1])
        drop = table.at_risk * (jnp.exp(log_rate[change]) - jnp.exp(log_rate[change + 1]))

    def on_clock(t: Array) -> Array:
        return clock(unpacked.shape, jnp.minimum(t, table.end) / context.time_scale)

    at_knots = on_clock(table.knots)
    line = curved_likelihood(setup.spec.tau, jump, -drop * jnp.diff(at_knots, append=at_knots[-1]))
    if unpacked.shape is None:
        return line
    return line._replace(exact=lambda cell, t: line.start[cell] - drop[cell] * (on_clock(t) - at_knots[cell]))


def rest_scale(setup: Setup) -> Array:
    """Rough posterior standard deviations of the log shape and the scaled coefficients."""
    spec = setup.spec
    context = setup.context
    events = setup.track.table.events[-1]
    anchored = 0.0 if spec.rate_priors is None else context.shape.sum() * context.design.lever[owners(setup)] ** 2
    scale = coef_scale(spec.coef_prior, spreads(setup), events + anchored)
    return jnp.append(1 / jnp.sqrt(events + 2), scale) if spec.is_weibull else scale
