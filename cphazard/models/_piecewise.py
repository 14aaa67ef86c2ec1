"""The curves and the words of a hazard that is a rate per segment times a common clock."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._lifetimes import Lifetimes
from ._base import Params, Stats, indexed
from ._change import SIGNS, ChangeModel
from ._words import Words, percent


class PiecewiseHazard(ChangeModel):
    """h(t) = rate[segment of t] * clock'(t) * exp(coef . x), with clock(t) = t^shape, or t without a shape."""

    _sign: int
    _varying: Any  # True, or the names of the covariates whose effect differs by segment

    def hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """The hazard at times ``t``. ``x`` holds covariates on its last axis; the default is 0."""
        t, rates = jnp.asarray(t, float), self._rates(params, x)
        inside = self._tau[0].segment(jnp.asarray(params["tau"], float), t)[..., None] == np.arange(rates.shape[-1])
        rate = jnp.where(inside, rates, 0.0).sum(axis=-1)
        return rate * params["shape"] * t ** (params["shape"] - 1) if "shape" in params else rate

    def cumulative_hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """The integral of the hazard from 0 to ``t``."""
        edges, now = (self._clock(params.get("shape"), jnp.asarray(u, float)) for u in (params["tau"], t))
        return jnp.sum(self._rates(params, x) * self._spans(edges, now), axis=-1)

    def _time_at(self, params: Params, cumulative: Array, x: Any) -> Array:
        shape, rates = params.get("shape"), self._rates(params, x)
        edges = self._clock(shape, jnp.asarray(params["tau"], float))
        widths = jnp.diff(jnp.append(0.0, jnp.minimum(jnp.append(edges, jnp.inf), 1e300)))
        clock, left = jnp.zeros(()), cumulative
        for j in range(widths.size):
            spent = jnp.where(left > 0, jnp.minimum(left / rates[..., j], widths[j]), 0.0)
            clock, left = clock + spent, jnp.where(spent < widths[j], 0.0, left - spent * rates[..., j])
        clock = jnp.where(clock < 1e299, clock, jnp.inf)
        return clock if shape is None else clock ** (1 / shape)

    @staticmethod
    def _clock(shape: Any, t: Array) -> Array:
        return t if shape is None else jnp.where(t > 0, jnp.exp(shape * jnp.log(jnp.where(t > 0, t, 1.0))), 0.0)

    @staticmethod
    def _spans(edges: Array, now: Array) -> Array:
        """The clock time spent in each segment (last axis) up to ``now``."""
        reached = jnp.minimum(now[..., None], jnp.concatenate([jnp.zeros(1), edges, jnp.array([jnp.inf])]))
        return jnp.diff(reached, axis=-1)

    @staticmethod
    def _rates(params: Params, x: Any) -> Array:
        """Fits with covariates carry ``log_rate``, because the rate at x = 0 can underflow."""
        if x is None or "coef" not in params:
            return jnp.asarray(params["rate"], float)
        log_rate = params["log_rate"] if "log_rate" in params else jnp.log(jnp.asarray(params["rate"], float))
        return jnp.exp(log_rate + jnp.asarray(x, float) @ jnp.atleast_2d(jnp.asarray(params["coef"], float)).T)

    @property
    def _order(self) -> str:
        return next(name for name, sign in SIGNS.items() if sign == self._sign)

    def _columns(self, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
        columns = {**indexed("tau", draws["tau"]), **indexed("rate", draws["rate"])}
        if "estimate" in stats and draws["rate"].shape[-1] == 2:
            columns["ratio"] = draws["rate"][..., 1] / draws["rate"][..., 0]
        columns.update({name: draws[name] for name in ("ratio", "shape") if name in draws})
        for k, name in enumerate(rows.covariate_names):
            coef = draws["coef"][..., k]
            if not self._varying:
                columns[f"coef[{name}]"] = coef
            elif self._varying is True or name in self._varying or name.split("[")[0] in self._varying:
                columns.update({f"coef[{name},{j}]": coef[..., j] for j in range(coef.shape[-1])})
            else:
                columns[f"coef[{name}]"] = coef[..., 0]
        return columns

    def _finding(self, words: Words) -> list[str]:
        shaped = "shape" in words.points
        noun = "Weibull rate" if shaped else "hazard" if self._data_type is Lifetimes else "event rate"
        noun = f"baseline {noun}" if words.rows.covariate_names else noun
        rate = words.value if shaped else words.rate
        changes = sum(name.startswith("tau[") for name in words.points)
        lines = [] if changes else [f"The {noun} is {rate('rate[0]')} throughout."]
        for j in range(changes):
            with np.errstate(all="ignore"):
                ratio = words.columns[f"rate[{j + 1}]"] / words.columns[f"rate[{j}]"]
            ratio = ratio[~np.isnan(ratio)]
            falls = words.points[f"rate[{j + 1}]"][0] < words.points[f"rate[{j}]"][0]
            verb = "changes" if ratio.size and 0.1 < np.mean(ratio < 1) < 0.9 else "falls" if falls else "rises"
            lines.append(f"The {noun} {verb} at {words.time(f'tau[{j}]')}.")
            lines.append(f"It goes from {rate(f'rate[{j}]')} to {rate(f'rate[{j + 1}]')}.")
            if ratio.size and "estimate" not in words.stats:
                factor = words.spread(*np.quantile(ratio, [0.5, 0.025, 0.975], method="nearest"))
                sure = f"; the probability of a fall is {percent(np.mean(ratio < 1))}" if not self._sign else ""
                lines.append(f"The later rate is {factor} times the earlier one{sure}.")
        if shaped:
            lines.append(f"The shape is {words.value('shape')}; the hazard is rate * shape * t^(shape - 1).")
        return lines + self._past_last_text(words) + words.hazard_ratios()
