"""Two treatments that share an early rate: Achcar and Loibel (1997), section 4."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes, masked
from ..data._risk import peak_rate, risk_table
from ..kernels._gamma import log_gamma
from ..kernels._slice import slice_sweep
from ._base import Params, Stats, indexed
from ._change import ChangeModel, Rebuild, Setup
from ._priors import (
    DEFAULT_SHAPE,
    GammaPrior,
    Prior,
    argument,
    default_rate_prior,
    positive_prior,
    real_prior,
    segment_priors,
)
from ._tau import TauPrior, split_entries
from ._tau_moves import Gain, constant_rates_gain
from ._words import Words, percent


class _Context(NamedTuple):
    rate_prior: Any
    anchor: GammaPrior


class TwoArm(ChangeModel):
    """In arm x (0 or 1) the hazard is rate up to tau[x], and rate * ratio * exp(effect * x) after it.

    See Achcar and Loibel (1997), equation (12). Arms are the two sorted values of the data's ``group``.

    Args:
        tau: A number, a (low, high) tuple or a NumPyro distribution for both arms, or a list with one for each.
        rate_prior: The prior of the shared early rate, as for ``StepHazard``.
        ratio_prior: A gamma (shape, rate) pair or a NumPyro distribution. The default is Gamma(0.5, 0.1).
        effect_prior: A normal (mean, sd) pair, ``"flat"`` or a NumPyro distribution. The default is (0, 5).
        tau_on, boundary: As for ``StepHazard``.

    >>> params = {"tau": [1.0, 2.0], "rate": [2.0], "ratio": 0.5, "effect": 0.0}
    >>> TwoArm().hazard(params, 1.5, [0, 1]).tolist()
    [1.0, 2.0]
    """

    _name = "two-arm"
    _takes_groups = True
    _rate_prior: Prior | None
    _ratio_prior: Any
    _effect_prior: Prior

    def __init__(
        self,
        tau: Any = None,
        rate_prior: Any = None,
        ratio_prior: Any = None,
        effect_prior: Any = None,
        *,
        tau_on: str = "continuous",
        boundary: str = "before",
    ) -> None:
        entries = split_entries(tau, 2)
        self._set(
            _tau=tuple(TauPrior([entry], 1, tau_on, boundary) for entry in entries * (2 // len(entries))),
            _rate_prior=None if rate_prior is None else segment_priors("rate_prior", rate_prior, 1)[0],
            _ratio_prior=positive_prior("ratio_prior", (0.5, 0.1) if ratio_prior is None else ratio_prior),
            _effect_prior=real_prior("effect_prior", (0.0, 5.0) if effect_prior is None else effect_prior),
        )

    @property
    def _arguments(self) -> dict[str, Any]:
        priors = {f"{name}_prior": argument(vars(self)[f"_{name}_prior"]) for name in ("rate", "ratio", "effect")}
        first = self._tau[0]
        return {"tau": [p.argument() for p in self._tau], **priors, "tau_on": first.on, "boundary": first.boundary}

    def hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """The hazard at times ``t`` in arm ``x``, which is 0 (the default) or 1."""
        tau, early, late = self._arm(params, x)
        return jnp.where(self._tau[0].segment(tau[..., None], jnp.asarray(t, float)) > 0, late, early)

    def cumulative_hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """The integral of the hazard from 0 to ``t`` in arm ``x``."""
        (tau, early, late), t = self._arm(params, x), jnp.asarray(t, float)
        return early * jnp.minimum(t, tau) + late * jnp.maximum(t - tau, 0.0)

    def simulate(  # type: ignore[override]
        self, key: Array, params: Params, n: int, censor_at: Any = None, entry: Any = None, group: Any = None
    ) -> Lifetimes:
        """Draw ``n`` lifetimes. ``group`` holds each row's arm, 0 or 1; by default the arms alternate."""
        group = jnp.asarray(jnp.arange(n) % 2 if group is None else group, float)
        return Lifetimes(*self._observe(key, params, n, censor_at, entry, group), group=group)

    @staticmethod
    def _arm(params: Params, x: Any) -> tuple[Array, Array, Array]:
        x, tau = jnp.asarray(0.0 if x is None else x, float), jnp.asarray(params["tau"], float)
        early = jnp.ravel(jnp.asarray(params["rate"], float))[0]
        return jnp.where(x > 0, tau[1], tau[0]), early, early * params["ratio"] * jnp.exp(params["effect"] * x)

    def _time_at(self, params: Params, cumulative: Array, x: Any) -> Array:
        tau, early, late = self._arm(params, x)
        return jnp.where(cumulative <= early * tau, cumulative / early, tau + (cumulative - early * tau) / late)

    def _row_inputs(self, rows: Lifetimes) -> Any:
        return rows.group

    def _rows(self, data: Any) -> Lifetimes:
        rows = super()._rows(data)
        if rows.group is None:
            raise InputError("The two-arm model needs each row's arm. Name its column with --group.")
        return rows

    def _check(self, rows: Lifetimes) -> None:
        arms = np.unique(rows.group[rows.weight > 0])
        if arms.tolist() != [0, 1]:
            names = [rows._labels.groups[int(arm)] for arm in arms[:6]] if rows._labels.groups else arms[:6]
            column = dict(rows._labels.columns).get("group", "group")
            raise InputError(
                f"The two-arm model needs exactly two values in column {column!r}, which has {arms.size} "
                f"({', '.join(map(str, names))}). Keep two arms, or give the column as a covariate."
            )

    @property
    def _proper(self) -> bool:
        return all(p is None or p.proper for p in (self._rate_prior, self._ratio_prior, self._effect_prior))

    def _methods(self, rows: Lifetimes) -> dict[str, str | None]:
        conjugate = all(p is None or isinstance(p, GammaPrior) for p in (self._rate_prior, self._ratio_prior))
        return {
            "gibbs": None if conjugate else "it needs gamma priors on the rate and the ratio",
            "hmc-gibbs": None,
            "mle": None if all(p.uniform for p in self._tau) else "it needs a range for tau, not a distribution",
        }

    def _prepare(self, rows: Lifetimes) -> Setup:
        rows, invalid = masked(rows)
        arms = [masked(rows._replace(weight=rows.weight * (rows.group == arm)))[0] for arm in (0, 1)]
        tracks = tuple(prior.track(arm, self._strict) for prior, arm in zip(self._tau, arms, strict=True))
        default = default_rate_prior(peak_rate(risk_table(rows)))
        invalid |= jnp.any((rows.group != 0) & (rows.group != 1))
        return self._assemble(rows, tracks, _Context(self._rate_prior or default, default), invalid)

    def _setup_stats(self, setup: Setup) -> Stats:
        return {**super()._setup_stats(setup), "prior_rate": setup.context.anchor.rate}

    def _null_size(self, setup: Setup) -> int:
        return 1

    # theta is (log rate, log ratio, effect), so its running sum is the log of the three distinct rates.

    def _totals(self, setup: Setup, tau: Array) -> tuple[Array, Array]:
        """Events and exposure: early in both arms, late in arm 0, late in arm 1."""
        (d0, e0), (d1, e1) = (self._tau[n].totals(setup.tracks[n].table, tau[n : n + 1]) for n in (0, 1))
        return jnp.array([d0[0] + d1[0], d0[1], d1[1]]), jnp.array([e0[0] + e1[0], e0[1], e1[1]])

    def _log_likelihood(self, setup: Setup, tau: Array, theta: Array) -> Array:
        events, exposure = self._totals(setup, tau)
        return events @ jnp.cumsum(theta) - exposure @ jnp.exp(jnp.cumsum(theta))

    def _log_prior(self, setup: Setup, theta: Array) -> Array:
        rate, ratio = setup.context.rate_prior, self._ratio_prior
        return (
            rate.log_density_of_log(theta[0])
            + ratio.log_density_of_log(theta[1])
            + self._effect_prior.log_density(theta[2])
        )

    def _prior_draw(self, key: Array, setup: Setup) -> Array:
        a, b, c = jax.random.split(key, 3)
        return jnp.array(
            [setup.context.rate_prior.draw_log(a), self._ratio_prior.draw_log(b), self._effect_prior.draw(c)]
        )

    def _public(self, setup: Setup, tau: Array, theta: Array) -> Params:
        return {"tau": tau, "rate": jnp.exp(theta[:1]), "ratio": jnp.exp(theta[1]), "effect": theta[2]}

    def _private(self, setup: Setup, params: Params) -> Array:
        return jnp.array([jnp.log(params["rate"][0]), jnp.log(params["ratio"]), params["effect"]])

    def _gain(self, setup: Setup, theta: Array, track: int, j: Any) -> Gain:
        return constant_rates_gain(setup.tracks[track], theta[0], jnp.cumsum(theta)[track + 1])

    def _start_theta(self, key: Array, setup: Setup, tau: Array) -> Array:
        events, exposure = self._totals(setup, tau)
        theta = jnp.diff(log_gamma(key, events + 1) - jnp.log(exposure + setup.context.anchor.rate), prepend=0.0)
        if not self._proper:
            return theta
        return jnp.where(jnp.isfinite(self._log_prior(setup, theta)), theta, self._prior_draw(key, setup))

    def _gibbs(self, key: Array, setup: Setup, tau: Array, theta: Array) -> tuple[Array, Array]:
        """The effect with the ratio integrated out, then equations (20 ii) and (20 i)."""
        keys, (events, exposure) = jax.random.split(key, 3), self._totals(setup, tau)
        rate, ratio = setup.context.rate_prior, self._ratio_prior
        shape = ratio.shape + events[1] + events[2]

        def late(effect: Array) -> Array:
            return exposure[1] + exposure[2] * jnp.exp(effect)

        def log_density(effect: Array) -> Array:
            collapsed = -shape * jnp.log(ratio.rate + jnp.exp(theta[0]) * late(effect[0]))
            return self._effect_prior.log_density(effect[0]) + events[2] * effect[0] + collapsed

        width = 8 * jnp.sqrt(1 / (events[1] + 0.5) + 1 / (events[2] + 0.5))
        effect = slice_sweep(keys[0], theta[2:], log_density, jnp.maximum(width, 1.0)[None])[0]
        log_ratio = log_gamma(keys[1], shape) - jnp.log(ratio.rate + jnp.exp(theta[0]) * late(effect))
        log_rate = log_gamma(keys[2], rate.shape + events.sum())
        log_rate -= jnp.log(rate.rate + exposure[0] + jnp.exp(log_ratio) * late(effect))
        return tau, jnp.array([log_rate, log_ratio, effect])

    def _coordinates(self, setup: Setup, tau: Array, theta: Array) -> tuple[Array, Rebuild]:
        events, exposure = self._totals(setup, tau)
        count = events + 1
        centre, scale = jnp.log(count / (exposure + setup.context.anchor.rate)), 1 / jnp.sqrt(count)
        return (jnp.cumsum(theta) - centre) / scale, lambda z: (jnp.diff(centre + z * scale, prepend=0.0), 0.0)

    def _columns(self, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
        scalars = {name: draws[name] for name in ("ratio", "effect")}
        return {**indexed("tau", draws["tau"]), **indexed("rate", draws["rate"]), **scalars}

    def _extras(self, draws: Params, stats: Stats, rows: Lifetimes) -> dict[str, Any]:
        negative = {} if "estimate" in stats else {"prob_effect_negative": float(np.mean(draws["effect"] < 0))}
        return {**super()._extras(draws, stats, rows), **negative}

    def _finding(self, words: Words) -> list[str]:
        first, second = words.rows._labels.groups or ("0", "1")
        lines = [
            f"Both arms start at a hazard of {words.rate('rate[0]')}.",
            f"In arm {first} it changes at {words.time('tau[0]')}, by a factor of {words.value('ratio')}.",
            f"In arm {second} it changes at {words.time('tau[1]')}, to "
            f"{words.spread(*np.exp(words.points['effect']))} times the late hazard of arm {first}.",
        ]
        if "prob_effect_negative" in words.extras:
            share = percent(words.extras["prob_effect_negative"])
            lines.append(f"The probability that arm {second} has the lower late hazard (effect < 0) is {share}.")
        return lines + self._past_last_text(words)

    def _prior_text(self, words: Words) -> list[str]:
        rate = self._rate_prior or f"{GammaPrior(DEFAULT_SHAPE, words.stats['prior_rate'])}, the default"
        others = [f"rate[0]: {rate}", f"ratio: {self._ratio_prior}", f"effect: {self._effect_prior}"]
        return self._tau_text(words) + others
