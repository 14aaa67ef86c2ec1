"""The posterior density of a changing effect.

Each piece of the baseline has a gamma prior whose mean lies on a Weibull line, with a level, a trend and a
concentration that are learnt too. The line may take one step, whose place is summed out. Without that, a jump of the
baseline would be cheaper to explain by the effect, and would pull ``tau`` towards itself.

``theta`` holds the log pieces; the level, the trend, the log concentration and the step; the scaled coefficients that
do not change; and for each free term those that do.

On exact times the pieces integrate out. The *collapsed* target is that of the rest of ``theta``.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ...data._few_events import prior_scale
from ...data._lifetimes import Lifetimes, masked, risk_weight
from ...data._periods import exits, log_risk_factor, recorded
from ...data._risk import RiskTable, at_exits, at_risk, count_below
from ...kernels._special import log_gamma_integral, log_sum_exp
from .._likelihood import check_size
from .._parts import Params
from .._priors import NormalPrior
from .._regression import DEFAULT_SD, Design, standardise
from ..changepoint import _cox as cox
from ..changepoint._change_points import ChangePoints, Setup
from ..changepoint._moves import TauLikelihood, curved_likelihood
from ..changepoint._tau import Track
from ._likelihood import baseline_mass, smooth_basis
from ._spec import CONCENTRATION, LEVEL_SD, STEP, TREND, Spec

HYPER = 4  # the parameters of the pieces' prior: level, trend, log concentration and step
_CLEAR_JUMP = 5.0  # in log likelihood
_FEWEST_EVENTS = 5.0  # on either side of such a jump


class Context(NamedTuple):
    """The data by piece of the baseline, and the priors with their defaults resolved."""

    design: Design
    knots: Float[Array, " knot"]
    log_age: Float[Array, " piece"]  # of its middle, less the mean of those
    events: Float[Array, " piece"]
    information: Float[Array, " piece"]  # the events that it is known to hold, if intervals reach over several pieces
    spent: Float[Array, "row piece"]  # weighted time at risk
    last_alive: Float[Array, " row"]
    level: NormalPrior
    coef_prior: NormalPrior  # of each scaled coefficient
    cox: cox.Cox
    pool: Any = None


class Rest(NamedTuple):
    """``theta`` without the pieces, in its parts."""

    hyper: Float[Array, " hyper"]
    coef: Float[Array, "term covariate"]  # scaled


def _design(rows: Lifetimes) -> Design:
    """The scaled covariates. A column of 0 and 1 is not centred, so that the baseline is that of the control arm."""
    design = standardise(rows)
    centre = jnp.where(jnp.all((rows.covariates == 0) | (rows.covariates == 1), axis=0), 0.0, design.centre)
    x = jnp.where(rows.weight[:, None] > 0, (rows.covariates - centre[None]) / design.spread[None], 0.0)
    return Design(x, centre, design.spread)


def _knots(spec: Spec, rows: Lifetimes, track: Track) -> Array:
    """The baseline's knots: spread mostly by events and partly by time; on intervals, at their ends."""
    table = track.table
    t = jnp.clip(table.knots, jnp.min(jnp.where(table.at_risk > 0, table.knots, table.end)), table.end)
    share = 0.8 * table.events / jnp.maximum(table.events[-1], 1e-300) + 0.2 * (t - t[0]) / (t[-1] - t[0])
    cell = jnp.clip(jnp.searchsorted(share, share[-1] * np.arange(1, spec.pieces) / spec.pieces), 1, t.size - 1)
    if not recorded(rows):
        even = jnp.interp(share[-1] * np.arange(1, spec.pieces) / spec.pieces, share, t)
        return _at_jumps(table, jnp.sort(jnp.where(table.jumps[cell] > 0, (t[cell - 1] + t[cell]) / 2, even)))
    # No piece lies wholly past the data, or it would be the one that carries the hazard on.
    is_usable = rows._ends[:, :2] < table.end
    # Where exact events lie among intervals, a knot at one of them would cut an interval.
    failed = rows.weight * rows.event
    is_wide = rows._ends[:, 1] > rows._ends[:, 0]
    is_usable &= (is_wide | (failed @ is_wide < failed.sum() / 2))[:, None]
    ends = jnp.sort(jnp.where(is_usable, rows._ends[:, :2], 0.0).ravel())
    return ends[jnp.minimum(jnp.searchsorted(ends, t[cell]), ends.size - 1)]


def _at_jumps(table: RiskTable, knots: Array) -> Array:
    """The knots, each moved to a clear jump between its neighbours if there is one.

    Inside a piece, a changing effect would imitate such a jump.
    """
    middles = table.knots + table.widths / 2
    edges = jnp.concatenate([jnp.zeros(1), knots, table.knots[-1:]])
    exposure = table.exposure + table.at_risk * table.widths / 2

    def score(events: Array, exposure: Array) -> Array:
        return jnp.where((events >= _FEWEST_EVENTS) & (exposure > 0), events * jnp.log(events / exposure), -jnp.inf)

    def moved(knot_and_neighbours: tuple[Array, Array]) -> Array:
        knot, neighbours = knot_and_neighbours
        first_events, last_events = table.events_to(neighbours)
        first_exposure, last_exposure = table.exposure_to(neighbours)
        before = score(table.events - first_events, exposure - first_exposure)
        after = score(last_events - table.events, last_exposure - exposure)
        with_jump = jnp.where(table.widths > 0, before + after, -jnp.inf)
        without_jump = score(last_events - first_events, last_exposure - first_exposure)
        return jnp.where(with_jump.max() > without_jump + _CLEAR_JUMP, middles[with_jump.argmax()], knot)

    return jnp.sort(lax.map(moved, (knots, jnp.stack([edges[:-2], edges[2:]], axis=1))))


class _ByPiece(NamedTuple):
    events: Array
    information: Array
    spent: Array
    last_alive: Array


def _by_piece(rows: Lifetimes, knots: Array, relative_risk: Array) -> _ByPiece:
    """The events and the time at risk in each piece. A failure that was not seen is spread over its interval."""
    edges = jnp.concatenate([jnp.zeros(1), knots, jnp.array([jnp.inf])])

    def between(first: Array, last: Array) -> Float[Array, "row piece"]:
        return jnp.diff(jnp.clip(edges[None], first[:, None], last[:, None]), axis=1)

    failed = rows.weight * rows.event
    exposed = risk_weight(rows)
    entry = jnp.zeros_like(rows.time) if rows.entry is None else rows.entry
    if not recorded(rows):
        events = jnp.zeros(knots.size + 1).at[count_below(knots, rows.time)].add(failed)
        return _ByPiece(events, events, exposed[:, None] * between(entry, rows.time), rows.time)

    low = jnp.where(rows.event > 0, exits(rows).low, rows.time)
    width = rows.time - low
    known = between(jnp.minimum(entry, low), low)
    unseen = between(low, rows.time)
    at_its_time = count_below(knots, rows.time)[:, None] == np.arange(knots.size + 1)[None]
    share = jnp.where(width[:, None] > 0, unseen / jnp.where(width > 0, width, 1.0)[:, None], at_its_time)
    rate = (failed @ share) / jnp.maximum((exposed * relative_risk) @ (known + unseen / 2), 1e-30)
    # Under a constant hazard of this mass in its interval, a failure comes after this share of it on average.
    mass = jnp.clip(relative_risk * (unseen @ rate), 0.05, 20.0)
    lived = lax.stop_gradient(1 / mass - 1 / jnp.expm1(mass))
    spent = exposed[:, None] * (known + lived[:, None] * unseen)
    return _ByPiece(failed @ share, failed @ share**2, spent, low + lived * width)


def prepare(spec: Spec, rows: Lifetimes) -> Setup:
    varies = spec.varies(rows.covariate_names)
    rows, invalid = masked(rows)
    track = spec.tau.track(rows, False)
    design = _design(rows)
    knots = _knots(spec, rows, track) if spec.knots is None else jnp.asarray(spec.knots)
    before = jnp.append(0.0, knots)
    middle = jnp.append((before[:-1] + knots) / 2, knots[-1] + (knots[-1] - before[-2]) / 2)
    log_age = jnp.log(jnp.maximum(middle, 1e-6 * jnp.maximum(knots[-1], 1e-6 * track.table.end)))

    overall = jnp.log(prior_scale(track.table))

    given = spec.coef_prior
    mean = design.spread * (0.0 if given is None else given.mean)
    sd = jnp.where(varies, spec.effect_sd, DEFAULT_SD) if given is None else given.sd * design.spread
    cox_fit = cox.fit_cox(cox.rows_on_knots(rows, track), track, design.x, mean, sd, varies)
    context = Context(
        design=design,
        knots=knots,
        log_age=log_age - log_age.mean(),
        **_by_piece(rows, knots, jnp.exp(design.x @ cox_fit.coef))._asdict(),
        level=spec.level_prior or NormalPrior(overall, LEVEL_SD),
        coef_prior=NormalPrior(mean, sd),
        cox=cox_fit,
    )
    change_points = ChangePoints((spec.tau,), (track,), False)
    return Setup(spec, rows, change_points, context, change_points.status(invalid))


def varies(setup: Setup) -> np.ndarray:
    """Whether the effect of each covariate changes."""
    return setup.spec.varies(setup.rows.covariate_names)


def owners(setup: Setup) -> np.ndarray:
    """The covariate of each scaled coefficient."""
    changing = varies(setup)
    return np.append(np.flatnonzero(~changing), np.tile(np.flatnonzero(changing), setup.spec.free.size))


def _coef_index(setup: Setup) -> np.ndarray:
    """For each term and covariate, the place of its coefficient; one past the last where it is 0."""
    changing = varies(setup)
    free = setup.spec.free
    index = np.full((setup.spec.terms, changing.size), owners(setup).size)
    index[:, ~changing] = np.arange(np.sum(~changing))
    places = np.arange(free.size * changing.sum()).reshape(free.size, changing.sum())
    index[np.ix_(free, changing)] = np.sum(~changing) + places
    return index


def unpack(setup: Setup, rest: Array) -> Rest:
    return Rest(rest[:HYPER], jnp.append(rest[HYPER:], 0.0)[_coef_index(setup)])


def piece_prior(setup: Setup, hyper: Array) -> tuple[Array, Float[Array, "side piece"]]:
    """The gamma shape; and each piece's gamma rate if it lies before the step, and if after it."""
    level, trend, log_concentration, step = hyper
    before = log_concentration - level - trend * setup.context.log_age
    return jnp.exp(log_concentration), jnp.exp(jnp.stack([before, before - step]))


def by_place_of_step(setup: Setup, by_side: Float[Array, "side piece"]) -> Float[Array, " piece"]:
    """The sum of a log density over the pieces, with the log prior, for the step after each piece."""
    before, after = by_side
    return jnp.cumsum(before) + jnp.append(lax.cumsum(after[1:], reverse=True), 0.0) + setup.spec.log_prior_of_step


def totals(setup: Setup, tau: Array, coef: Array) -> tuple[Array, Float[Array, " piece"]]:
    """The failures' log hazard ratios added up, and each piece's exposure. On intervals they are rough."""
    rows = setup.rows
    context = setup.context
    score = coef @ context.design.x.T  # (term, row)
    last = context.last_alive
    if setup.spec.is_smooth:
        basis = jnp.asarray(smooth_basis(setup.spec.pieces))
        failed_scores = jnp.sum(basis[count_below(context.knots, last)].T * score, axis=0) @ (rows.weight * rows.event)
        return failed_scores + log_risk_factor(rows), jnp.sum(jnp.exp(basis @ score) * context.spent.T, axis=1)
    factor = jnp.exp(score)
    reached = jnp.cumsum(jnp.pad(factor @ context.spent, ((0, 0), (1, 0))), axis=1)
    if tau.size:
        until = jnp.minimum(last[None], tau[:, None])
        until -= 0.0 if rows.entry is None else jnp.minimum(rows.entry[None], until)
        first, final = ((relative_risk * until) @ risk_weight(rows) for relative_risk in (factor[1:], factor[:-1]))
        reached = jnp.clip(reached, jnp.append(0.0, first)[:, None], jnp.append(final, jnp.inf)[:, None])
    failed_scores = _score_at_failure(setup, tau, score) @ (rows.weight * rows.event) + log_risk_factor(rows)
    return failed_scores, jnp.diff(reached, axis=1).sum(axis=0)


def _score_at_failure(setup: Setup, tau: Array, score: Float[Array, "term row"]) -> Float[Array, " row"]:
    """Each row's log hazard ratio when it failed. That of an interval is the log of the mean ratio over it."""
    rows = setup.rows
    inside = count_below(tau, setup.context.last_alive)[None] == np.arange(tau.size + 1)[:, None]
    at_its_time = jnp.sum(inside * score, axis=0)
    if not (recorded(rows) and tau.size):
        return at_its_time
    low = jnp.where(rows.event > 0, exits(rows).low, rows.time)
    is_interval = rows.time > low
    edges = jnp.concatenate([jnp.zeros(1), tau, jnp.array([jnp.inf])])
    lengths = jnp.diff(jnp.clip(edges[:, None], low[None], rows.time[None]), axis=0)
    lengths = jnp.where(is_interval[None], lengths, 1.0)
    mean_ratio = jnp.sum(lengths * jnp.exp(score), axis=0) / lengths.sum(axis=0)
    return jnp.where(is_interval, jnp.log(mean_ratio), at_its_time)


def log_places(setup: Setup, hyper: Array, exposure: Array) -> Float[Array, " piece"]:
    """The pieces' likelihood, integrated over their prior, together with each place of the step."""
    shape, rate = piece_prior(setup, hyper)
    log_posterior_integral = log_gamma_integral((shape + setup.context.events)[None], rate + exposure[None])
    return by_place_of_step(setup, log_posterior_integral - log_gamma_integral(shape, rate))


def log_pieces(setup: Setup, hyper: Array, exposure: Array) -> Array:
    """The same, summed over those places."""
    return log_sum_exp(log_places(setup, hyper, exposure))


def collapsed_log_likelihood(setup: Setup, tau: Array, rest: Array) -> Array:
    """The log likelihood with the pieces integrated out."""
    unpacked = unpack(setup, rest)
    failed_scores, exposure = totals(setup, tau, unpacked.coef)
    return failed_scores + log_pieces(setup, unpacked.hyper, exposure)


def rest_prior(setup: Setup) -> NormalPrior:
    """The normal prior of theta without the pieces."""
    hyper = (setup.context.level, TREND, CONCENTRATION, STEP)
    coef = setup.context.coef_prior
    mean, sd = (
        jnp.append(jnp.array([getattr(prior, name) for prior in hyper]), getattr(coef, name)[owners(setup)])
        for name in ("mean", "sd")
    )
    return NormalPrior(mean, sd)


def rest_log_prior(setup: Setup, rest: Array) -> Array:
    return rest_prior(setup).log_density(rest).sum()


def split(setup: Setup, theta: Array) -> tuple[Array, Array]:
    """The log pieces, and the rest of theta."""
    return theta[: setup.spec.pieces], theta[setup.spec.pieces :]


def log_likelihood(setup: Setup, tau: Array, theta: Array) -> Array:
    log_baseline, rest = split(setup, theta)
    failed_scores, exposure = totals(setup, tau, unpack(setup, rest).coef)
    return failed_scores + setup.context.events @ log_baseline - exposure @ jnp.exp(log_baseline)


def log_prior(setup: Setup, theta: Array) -> Array:
    log_baseline, rest = split(setup, theta)
    shape, rate = piece_prior(setup, rest[:HYPER])
    scaled = log_baseline[None] + jnp.log(rate)
    by_place = by_place_of_step(setup, shape * scaled - jnp.exp(scaled) - gammaln(shape))
    return log_sum_exp(by_place) + rest_log_prior(setup, rest)


def to_params(setup: Setup, tau: Array, theta: Array) -> Params:
    """The user's parameters from tau and theta."""
    log_baseline, rest = split(setup, theta)
    design = setup.context.design
    unpacked = unpack(setup, rest)
    return {
        "tau": tau,
        "coef": unpacked.coef / design.spread[None],
        "centre": design.centre,
        "knots": setup.context.knots,
        "baseline": jnp.exp(jnp.maximum(log_baseline, -700.0)),
        "level": unpacked.hyper[0],
        "trend": unpacked.hyper[1],
        "concentration": jnp.exp(unpacked.hyper[2]),
        "step": unpacked.hyper[3],
    }


def to_rest(setup: Setup, params: Params) -> Array:
    """``theta`` without the pieces, from the user's parameters. A start may leave out those of the pieces' prior."""
    given = {
        "level": setup.context.level.mean,
        "trend": TREND.mean,
        "concentration": np.exp(CONCENTRATION.mean),
        "step": STEP.mean,
        **params,
    }
    hyper = jnp.array([given["level"], given["trend"], jnp.log(given["concentration"]), given["step"]])
    scaled = params["coef"] * setup.context.design.spread[None]
    return jnp.append(hyper, jnp.zeros(owners(setup).size + 1).at[_coef_index(setup)].set(scaled)[:-1])


def to_theta(setup: Setup, params: Params) -> Array:
    check_size(params, "baseline", setup.spec.pieces, "one more than the model has `knots`")
    return jnp.append(jnp.log(params["baseline"]), to_rest(setup, params))


def log_jacobian(setup: Setup, theta: Array, params: Params) -> Array:
    """The log Jacobian of theta in the user's parameters.

    It is -inf where they are not those of any theta, as with other knots or a delay that has an effect.
    """
    again = to_params(setup, params["tau"], theta)
    given = {"centre": jnp.zeros_like(again["centre"]), **params}
    same = jnp.stack([jnp.allclose(again[name], given[name], 1e-9, 0.0) for name in ("coef", "knots", "centre")]).all()
    value = jnp.log(setup.context.design.spread[owners(setup)]).sum() - theta[: setup.spec.pieces].sum()
    return jnp.where(same, value - theta[setup.spec.pieces + 2], -jnp.inf)


def tau_likelihood(setup: Setup, theta: Array, track_number: int, change: Any) -> TauLikelihood:
    """The log likelihood of one change point, given theta."""
    log_baseline, rest = split(setup, theta)
    track = setup.track
    rows = setup.rows
    before, after = (setup.context.design.x @ unpack(setup, rest).coef[segment] for segment in (change, change + 1))
    jump = at_exits(track.grid, rows.weight * rows.event * (before - after))
    drop = at_risk(track.grid, risk_weight(rows) * (jnp.exp(before) - jnp.exp(after)))
    curve = {"knots": setup.context.knots, "baseline": jnp.exp(log_baseline)}
    reached = baseline_mass(curve, track.table.knots)
    line = curved_likelihood(setup.spec.tau, jump, -drop * jnp.diff(reached, append=reached[-1]))
    return line._replace(
        exact=lambda cell, t: line.start[cell] - drop[cell] * (baseline_mass(curve, t) - reached[cell])
    )
