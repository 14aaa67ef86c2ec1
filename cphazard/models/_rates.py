"""Hazards that are a rate per segment times a common clock and a covariate effect: step and Weibull.

``theta`` holds the log rates, then the log shape if there is one, then the scaled coefficients. The rates in
``theta`` are those that their prior is about: the user's (t = 1, x = 0) under a given prior, and those at a
typical time and the mean covariates under the default prior, which so depends on no unit and no origin.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError, one_of, whole_number
from ..data._lifetimes import Lifetimes, masked
from ..data._risk import at_exits, at_risk, peak_rate
from ..kernels._gamma import log_gamma, ordered_log_pair, ordered_log_sweep, rescale
from ..kernels._slice import slice_sweep
from ._base import Params, Stats
from ._change import SIGNS, Rebuild, Setup
from ._frames import FreeFrame, OrderedFrame, SupportFrame
from ._piecewise import PiecewiseHazard
from ._priors import (
    DEFAULT_SHAPE,
    GammaPrior,
    NumPyroPrior,
    Prior,
    argument,
    default_rate_prior,
    real_prior,
    segment_priors,
)
from ._regression import Design, coef_log_prior, coef_prior_draw, coef_scale, coef_start, coef_text, standardise
from ._tau import TauPrior
from ._tau_moves import Gain, bend_knots, constant_rates_gain, curved_gain
from ._words import Words

MAX_CHANGES = 50


class Context(NamedTuple):
    priors: tuple[Prior, ...]  # one for each segment; under a ratio prior, the early rate's and the ratio's
    shape: Array  # the gamma priors of the rates, or the default in place of any that is not gamma
    rate: Array
    design: Design
    time_scale: Array


class Totals(NamedTuple):
    """The log likelihood is rest + sum(events * log rate - exposure * rate), with rate = exp(theta + shift)."""

    events: Array
    exposure: Array
    shift: Array
    rest: Any

    def log_rate(self, prior_rate: Array) -> Array:
        """The log of the rate parameter of each rate's gamma posterior."""
        return jnp.logaddexp(jnp.log(prior_rate), jnp.log(self.exposure + 1e-290) + self.shift)


class RateModel(PiecewiseHazard):
    _static: ClassVar[tuple[str, ...]] = ("_sign", "_varying", "_auto_changes", "_resolution")
    _takes_covariates = True
    _has_shape: ClassVar[bool] = False
    _interior: ClassVar[bool] = False
    _rate_priors: tuple[Prior, ...] | None
    _ratio_prior: Prior | None
    _shape_prior: Prior
    _coef_prior: Prior | None

    def _configure(
        self, changes: int, order: str, rate_prior: Any, tau: Any, tau_on: str, boundary: str, coef_prior: Any
    ) -> None:
        changes = whole_number("changes", changes, 0, MAX_CHANGES)
        self._set(
            _tau=(TauPrior(tau, changes, tau_on, boundary),),
            _sign=SIGNS[one_of("order", order, tuple(SIGNS))] if changes else 0,
            _rate_priors=None if rate_prior is None else segment_priors("rate_prior", rate_prior, changes + 1),
            _coef_prior=None if coef_prior is None else real_prior("coef_prior", coef_prior),
            _ratio_prior=None,
            _varying=(),
        )

    @property
    def _segments(self) -> int:
        return self._tau[0].count + 1

    @property
    def _rate_like(self) -> list[Prior]:
        return [*(self._rate_priors or ()), *([] if self._ratio_prior is None else [self._ratio_prior])]

    @property
    def _conjugate(self) -> bool:
        return all(isinstance(prior, GammaPrior) for prior in self._rate_like)

    @property
    def _strict(self) -> bool:
        return not all(prior.proper for prior in self._rate_like)

    @property
    def _proper(self) -> bool:
        others = [self._coef_prior, self._shape_prior if self._has_shape else None]
        return not self._strict and all(prior.proper for prior in others if prior is not None)

    def _methods(self, rows: Lifetimes) -> dict[str, str | None]:
        gibbs = None if self._conjugate else "it needs gamma priors on the rates"
        mle = None if self._tau[0].uniform else "it needs a range for tau, not a distribution"
        samplers = {"gibbs": gibbs, "hmc-gibbs": None}
        return {**(samplers if rows.covariates is None else dict(reversed(samplers.items()))), "mle": mle}

    def _without_change(self) -> Self | None:
        if self._segments == 1:
            return None
        first = self._rate_priors and self._rate_priors[:1]
        return self._replace(_tau=(TauPrior(None, 0),), _rate_priors=first, _ratio_prior=None, _sign=0)

    def _null_size(self, setup: Setup) -> int:
        return 1 + self._has_shape + setup.context.design.centre.size

    def _prepare(self, rows: Lifetimes) -> Setup:
        rows, invalid = masked(rows)
        extra, time_scale = jnp.zeros(0), jnp.ones(())
        if self._has_shape:
            extra = bend_knots(rows)
            invalid |= jnp.any((rows.time == 0) & (rows.event > 0))
            weight = jnp.where(rows.time > 0, rows.weight * (rows.event + 1e-9), 0.0)
            time_scale = jnp.exp(weight @ jnp.log(jnp.where(rows.time > 0, rows.time, 1.0)) / weight.sum())
        track = self._tau[0].track(rows, self._strict, extra, self._interior)
        default = default_rate_prior(peak_rate(track.table) * time_scale)
        priors = self._rate_priors or (default,)
        priors = priors * (self._segments // len(priors))
        gammas = [prior if isinstance(prior, GammaPrior) else default for prior in priors]
        if self._ratio_prior is not None:
            priors, gammas = (priors[0], self._ratio_prior), [default, default]
        shape, rate = (jnp.array([getattr(prior, name) for prior in gammas]) for name in ("shape", "rate"))
        return self._assemble(rows, (track,), Context(priors, shape, rate, standardise(rows), time_scale), invalid)

    def _setup_stats(self, setup: Setup) -> Stats:
        scales = {"prior_rate": setup.context.rate[0], "time_scale": setup.context.time_scale}
        return {**super()._setup_stats(setup), **scales}

    @property
    def _shared_arguments(self) -> dict[str, Any]:
        tau, priors = self._tau[0], [prior.argument() for prior in self._rate_priors or ()]
        return {
            "changes": tau.count,
            "order": self._order,
            "rate_prior": priors[0] if len(priors) == 1 else priors or None,
            "tau": tau.argument(),
            "tau_on": tau.on,
            "boundary": tau.boundary,
            "coef_prior": argument(self._coef_prior),
        }

    def _prior_text(self, words: Words) -> list[str]:
        if self._rate_priors is None:
            where = ", at the mean covariates" if words.rows.covariate_names else ""
            where += f", with time in units of {words.when(words.stats['time_scale'])}" if self._has_shape else ""
            default = GammaPrior(DEFAULT_SHAPE, words.stats["prior_rate"])
            rates = [f"{default}, the default: half an event at the highest rate in the data{where}"]
        else:
            rates = list(map(str, self._rate_priors))
        every = "rate[0]" if self._ratio_prior is not None or self._segments == 1 else "each rate"
        lines = [f"{every if len(rates) == 1 else f'rate[{j}]'}: {text}" for j, text in enumerate(rates)]
        lines += [f"ratio: {self._ratio_prior}"] if self._ratio_prior is not None else []
        lines += [f"order: the rates are {self._order}"] if self._sign else []
        lines += [f"shape: {self._shape_prior}"] if self._has_shape else []
        lines += [coef_text(self._coef_prior)] if words.rows.covariate_names else []
        return self._tau_text(words) + lines

    # The layout of theta.

    def _coef_index(self, names: tuple[str, ...]) -> np.ndarray:
        """For each segment and covariate, the place of its coefficient among the scaled coefficients."""
        wanted = names if self._varying is True else self._varying
        for name in wanted:
            if name not in names and not any(column.startswith(f"{name}[") for column in names):
                raise InputError(f"segment_effects names {name!r}, which is not among the covariates {names}.")
        varies = np.array([name in wanted or name.split("[")[0] in wanted for name in names], bool)
        counts = np.where(varies, self._segments, 1)
        return np.cumsum(counts) - counts + np.arange(self._segments)[:, None] * varies

    def _owners(self, setup: Setup) -> np.ndarray:
        """The covariate of each scaled coefficient."""
        index = self._coef_index(setup.rows.covariate_names)
        return np.repeat(np.arange(index.shape[1]), index[-1] - index[0] + 1)

    def _unpack(self, setup: Setup, theta: Array) -> tuple[Array, Any, Array, Array]:
        """Log rates, the shape, scaled coefficients by segment, and the log of typical over user rates."""
        context, segments = setup.context, self._segments
        shape = jnp.exp(theta[segments]) if self._has_shape else None
        coef = theta[segments + self._has_shape + self._coef_index(setup.rows.covariate_names)]
        offset = coef @ context.design.lever + (0.0 if shape is None else shape * jnp.log(context.time_scale))
        return theta[:segments], shape, coef, offset

    def _shift(self, offset: Array) -> Array:
        return jnp.zeros_like(offset) if self._rate_priors is None else offset

    def _public(self, setup: Setup, tau: Array, theta: Array) -> Params:
        log_rate, shape, coef, offset = self._unpack(setup, theta)
        log_rate += self._shift(offset) - offset
        params = {"tau": tau, "rate": jnp.exp(log_rate)}
        if self._has_shape:
            params["shape"] = shape
        if self._ratio_prior is not None:
            params["ratio"] = jnp.exp(log_rate[1] - log_rate[0])
        if coef.size:
            params.update(coef=(coef if self._varying else coef[0]) / setup.context.design.spread, log_rate=log_rate)
        return params

    def _private(self, setup: Setup, params: Params) -> Array:
        index, rest = self._coef_index(setup.rows.covariate_names), []
        if self._has_shape:
            rest.append(jnp.log(params["shape"])[None])
        if index.size:
            scaled = jnp.broadcast_to(params["coef"] * setup.context.design.spread, index.shape)
            rest.append(jnp.zeros(index.max() + 1).at[index].set(scaled))
        log_rate = params["log_rate"] if "log_rate" in params else jnp.log(params["rate"] + 1e-300)
        theta = jnp.concatenate([log_rate, *rest])
        offset = self._unpack(setup, theta)[3]
        return theta.at[: self._segments].add(offset - self._shift(offset))

    # Densities.

    def _totals(self, setup: Setup, tau: Array, theta: Array) -> Totals:
        _, shape, coef, offset = self._unpack(setup, theta)
        rows, context = setup.rows, setup.context
        if shape is None and not coef.size:
            return Totals(*self._tau[0].totals(setup.tracks[0].table, tau), offset, 0.0)
        failed = (self._tau[0].segment(tau, rows.time)[:, None] == jnp.arange(self._segments)) * (
            rows.event * rows.weight
        )[:, None]
        edges = self._clock(shape, tau / context.time_scale)
        spans = self._spans(edges, self._clock(shape, rows.time / context.time_scale))
        if rows.entry is not None:
            spans -= self._spans(edges, self._clock(shape, rows.entry / context.time_scale))
        score = context.design.x @ (coef if self._varying else coef[:1]).T
        rest = jnp.sum(failed * score)
        if shape is not None:
            log_time = jnp.log(jnp.where(rows.time > 0, rows.time / context.time_scale, 1.0))
            rest += failed.sum(axis=1) @ (jnp.log(shape / context.time_scale) + (shape - 1) * log_time)
        exposure = rows.weight @ (spans * jnp.exp(score))
        return Totals(failed.sum(axis=0), exposure, self._shift(offset), rest)

    def _log_likelihood(self, setup: Setup, tau: Array, theta: Array) -> Array:
        totals = self._totals(setup, tau, theta)
        log_rate = theta[: self._segments] + totals.shift
        return totals.rest + totals.events @ log_rate - totals.exposure @ jnp.exp(log_rate)

    def _rest_log_prior(self, setup: Setup, theta: Array) -> Array:
        spread = setup.context.design.spread[self._owners(setup)]
        total = coef_log_prior(self._coef_prior, theta[self._segments + self._has_shape :], spread)
        return total + self._shape_prior.log_density_of_log(theta[self._segments]) if self._has_shape else total

    def _log_prior(self, setup: Setup, theta: Array) -> Array:
        values = theta if self._ratio_prior is None else jnp.array([theta[0], theta[1] - theta[0]])
        rates = [prior.log_density_of_log(values[j]) for j, prior in enumerate(setup.context.priors)]
        return jnp.stack(rates).sum() + self._rest_log_prior(setup, theta)

    def _prior_draw(self, key: Array, setup: Setup) -> Array:
        keys = jax.random.split(key, self._segments + 2)
        log_rate = jnp.stack([prior.draw_log(keys[j]) for j, prior in enumerate(setup.context.priors)])
        parts = [log_rate if self._ratio_prior is None else jnp.cumsum(log_rate)]
        parts += [self._shape_prior.draw_log(keys[-2])[None]] if self._has_shape else []
        spread = setup.context.design.spread[self._owners(setup)]
        return jnp.concatenate([*parts, coef_prior_draw(keys[-1], self._coef_prior, spread)])

    def _admits(self, setup: Setup, theta: Array) -> Array:
        return jnp.all(self._sign * jnp.diff(theta[: self._segments]) <= 0)

    def _gain(self, setup: Setup, theta: Array, track: int, j: Any) -> Gain:
        log_rate, shape, coef, offset = self._unpack(setup, theta)
        log_rate, place, context = log_rate + self._shift(offset), setup.tracks[0], setup.context
        if shape is None and not coef.size:
            return constant_rates_gain(place, log_rate[j], log_rate[j + 1])
        rows, table = setup.rows, place.table
        if coef.size:
            before, after = (log_rate[s] + context.design.x @ coef[s] for s in (j, j + 1))
            jump = at_exits(place.grid, rows.weight * rows.event * (before - after))
            drop = at_risk(place.grid, rows.weight * (jnp.exp(before) - jnp.exp(after)))
        else:
            jump = table.jumps * (log_rate[j] - log_rate[j + 1])
            drop = table.at_risk * (jnp.exp(log_rate[j]) - jnp.exp(log_rate[j + 1]))
        clock = self._clock(shape, jnp.minimum(table.knots, table.end) / context.time_scale)
        rise = -drop * jnp.diff(clock, append=clock[-1])
        gain = curved_gain(self._tau[0], jump, rise)

        def exact(i: Array, t: Array) -> Array:
            now = self._clock(shape, jnp.minimum(t, table.end) / context.time_scale)
            return gain.start[i] - drop[i] * (now - clock[i])

        return gain if shape is None else gain._replace(exact=exact)

    # Moves.

    def _rest_scale(self, setup: Setup) -> Array:
        """Rough posterior standard deviations of the log shape and the scaled coefficients."""
        context, owners = setup.context, self._owners(setup)
        events = setup.tracks[0].table.events[-1]
        anchored = 0.0 if self._rate_priors is None else context.shape.sum() * context.design.lever[owners] ** 2
        scale = coef_scale(self._coef_prior, context.design.spread[owners], events + anchored)
        return jnp.append(1 / jnp.sqrt(events + 2), scale) if self._has_shape else scale

    def _start_theta(self, key: Array, setup: Setup, tau: Array) -> Array:
        keys, context, segments = jax.random.split(key, 4), setup.context, self._segments
        spread, scale = context.design.spread[self._owners(setup)], self._rest_scale(setup)
        rest = coef_start(keys[0], self._coef_prior, spread, scale[int(self._has_shape) :])
        rest = jnp.append(jax.random.uniform(keys[1], minval=-0.5, maxval=0.5), rest) if self._has_shape else rest
        totals = self._totals(setup, tau, jnp.append(jnp.zeros(segments), rest))
        # At least one event each, so that no start is lost far down a vague prior's tail.
        log_rate = log_gamma(keys[2], jnp.maximum(context.shape + totals.events, 1.0)) - totals.log_rate(context.rate)

        def arranged(theta: Array) -> Array:
            ordered = -self._sign * jnp.sort(-self._sign * theta[:segments])
            return theta.at[:segments].set(ordered) if self._sign else theta

        theta = arranged(jnp.append(log_rate, rest))
        if not self._proper or not any(isinstance(p, NumPyroPrior) for p in jax.tree.leaves(self, is_leaf=_is_prior)):
            return theta
        # A NumPyro prior may rule that start out: fall back on the best of some draws from the prior.
        others = jax.vmap(lambda k: arranged(self._prior_draw(k, setup)))(jax.random.split(keys[3], 32))
        fit = jax.vmap(lambda th: self._log_prior(setup, th) + self._log_likelihood(setup, tau, th))(others)
        best = others[jnp.argmax(jnp.nan_to_num(fit, nan=-jnp.inf))]
        return jnp.where(jnp.isfinite(self._log_prior(setup, theta)), theta, best)

    def _gibbs(self, key: Array, setup: Setup, tau: Array, theta: Array) -> tuple[Array, Array]:
        context, segments = setup.context, self._segments
        shape, rate = context.shape, context.rate
        if self._ratio_prior is not None:
            early: Any = context.priors[0]
            shape, rate = jnp.array([early.shape, 0.0]), jnp.array([early.rate, 0.0])
        if theta.size > segments:
            key, slice_key, scale_key = jax.random.split(key, 3)
            theta = self._slice_rest(slice_key, setup, tau, theta, shape.sum(), rate)
        totals = self._totals(setup, tau, theta)
        log_rate, shape, posterior_rate = theta[:segments], shape + totals.events, totals.log_rate(rate)
        if self._ratio_prior is not None:
            log_rate = self._ratio_step(key, log_rate, totals, shape.sum(), posterior_rate)
        elif self._sign and segments > 2:
            if theta.size > segments:
                log_rate = rescale(scale_key, log_rate, shape.sum(), posterior_rate)
            log_rate = ordered_log_sweep(key, log_rate, shape, posterior_rate, self._sign)
        else:
            log_rate = draw_log_rates(key, shape, posterior_rate, self._sign)
        return tau, theta.at[:segments].set(log_rate)

    def _slice_rest(self, key: Array, setup: Setup, tau: Array, theta: Array, shape: Array, rate: Array) -> Array:
        """Update the shape and the coefficients with the rates' common factor integrated out."""
        log_rate = theta[: self._segments]

        def log_density(rest: Array) -> Array:
            trial = jnp.append(log_rate, rest)
            totals = self._totals(setup, tau, trial)
            factor = (shape + totals.events.sum()) * jax.nn.logsumexp(log_rate + totals.log_rate(rate))
            return self._rest_log_prior(setup, trial) + totals.rest + totals.events @ totals.shift - factor

        scale = self._rest_scale(setup)
        width = jnp.clip(0.5, 6 * scale, 100 * scale)
        return jnp.append(log_rate, slice_sweep(key, theta[self._segments :], log_density, width))

    def _ratio_step(self, key: Array, log_rate: Array, totals: Totals, shape: Array, posterior_rate: Array) -> Array:
        """Achcar and Loibel (1997), equation (11): the early rate given the ratio, then the reverse."""
        prior: Any = self._ratio_prior
        rate_key, ratio_key = jax.random.split(key)
        early = rescale(rate_key, log_rate, shape, posterior_rate)[0]
        edge = jnp.logaddexp(jnp.log(prior.rate), early + posterior_rate[1])
        bounds = {0: (), 1: (-jnp.inf, edge), -1: (edge, jnp.inf)}[self._sign]
        return jnp.array([early, early + log_gamma(ratio_key, prior.shape + totals.events[1], *bounds) - edge])

    def _coordinates(self, setup: Setup, tau: Array, theta: Array) -> tuple[Array, Rebuild]:
        """Rates are measured from their conjugate posterior given the rest, so their scale is 1 at any tau."""
        context, segments, scale = setup.context, self._segments, self._rest_scale(setup)

        def frame(rest: Array) -> Any:
            if self._ratio_prior is None and not self._sign and any(prior.bounded for prior in context.priors):
                return SupportFrame(context.priors)
            totals = self._totals(setup, tau, jnp.append(jnp.zeros(segments), rest))
            count, log_rate = jnp.maximum(context.shape + totals.events, 0.25), totals.log_rate(context.rate)
            return OrderedFrame(count, log_rate, self._sign) if self._sign else FreeFrame(count, log_rate)

        def rebuild(z: Array) -> tuple[Array, Any]:
            log_rate, log_jacobian = frame(z[segments:] * scale).rebuild(z[:segments])
            return jnp.append(log_rate, z[segments:] * scale), log_jacobian

        return jnp.append(frame(theta[segments:]).measure(theta[:segments]), theta[segments:] / scale), rebuild


def _is_prior(value: Any) -> bool:
    return isinstance(value, Prior)


def draw_log_rates(key: Array, shape: Array, log_rate: Array, sign: int) -> Array:
    """Independent gamma rates along the last axis, or an ordered pair of them."""
    return ordered_log_pair(key, shape, log_rate, sign) if sign else log_gamma(key, shape) - log_rate
