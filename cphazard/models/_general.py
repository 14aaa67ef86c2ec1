"""One change between any two hazard families: Ebrahimi, Gelfand, Ghosh and Ghosh (1997), section 2."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError, one_of
from ..data._lifetimes import Lifetimes, masked
from ..kernels._slice import slice_sweep
from ._base import Params, Stats, indexed
from ._change import SIGNS, ChangeModel, Rebuild, Setup
from ._families import Family
from ._priors import Prior
from ._tau import TauPrior
from ._tau_moves import Gain, bend_knots, curved_gain
from ._weibull import refuse_events_at_zero
from ._words import Words

_SIDES = ("before", "after")
_ORDER_GRID = np.append(np.geomspace(1e-6, 0.01, 16), np.linspace(0.02, 1.0, 50))


class ChangePointHazard(ChangeModel):
    """h(t) = h0(t) up to tau and h1(t) after it, for two families: Ebrahimi et al. (1997), equation (1.1).

    Parameters are named ``before.NAME`` and ``after.NAME``; a shared one keeps its plain name.

    Args:
        before, after: The two ``Family`` objects, with their priors.
        shared: Names of parameters that both families have in common. Their priors come from ``before``.
        order: ``"decreasing"`` asks for h0(t) >= h1(t), ``"increasing"`` for the reverse. It is checked at 66
            times that span follow-up.
        tau, tau_on, boundary: As for ``StepHazard``.

    >>> model = ChangePointHazard(Family.weibull(rate=(1, 1)), Family.weibull(rate=(1, 1)), shared=["shape"])
    >>> model.hazard({"tau": [2.0], "before.rate": 1.0, "after.rate": 0.25, "shape": 2.0}, [1.0, 4.0]).tolist()
    [2.0, 2.0]
    """

    _name = "general"
    _static = ("_shared", "_sign")
    _families: tuple[Family, Family]
    _shared: tuple[str, ...]
    _sign: int

    def __init__(
        self,
        before: Family,
        after: Family,
        shared: Sequence[str] = (),
        order: str = "any",
        tau: Any = None,
        *,
        tau_on: str = "continuous",
        boundary: str = "before",
    ) -> None:
        if not isinstance(before, Family) or not isinstance(after, Family):
            raise InputError("before and after must be Family objects, such as Family.weibull(rate=(1, 100)).")
        shared = (shared,) if isinstance(shared, str) else tuple(shared)
        for name in shared:
            if name not in before._names or name not in after._names:
                raise InputError(f"The shared parameter {name!r} is not in both families. Name one that is.")
        sign = SIGNS[one_of("order", order, tuple(SIGNS))]
        self._set(_families=(before, after), _shared=shared, _sign=sign, _tau=(TauPrior(tau, 1, tau_on, boundary),))

    @property
    def _arguments(self) -> dict[str, Any]:
        tau, order = self._tau[0], next(name for name, sign in SIGNS.items() if sign == self._sign)
        return {
            **dict(zip(_SIDES, self._families, strict=True)),
            **{"shared": list(self._shared), "order": order},
            **{"tau": tau.argument(), "tau_on": tau.on, "boundary": tau.boundary},
        }

    def hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """The hazard at times ``t``."""
        t = jnp.asarray(t, float)
        late = self._tau[0].segment(jnp.asarray(params["tau"], float), t) > 0
        return jnp.where(late, self._side_hazard(1, params, t), self._side_hazard(0, params, t))

    def cumulative_hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """H0(min(t, tau)) + H1(t) - H1(min(t, tau)): equation (1.2)."""
        t = jnp.asarray(t, float)
        early = jnp.minimum(t, jnp.asarray(params["tau"], float)[0])
        late = self._side_cumulative(1, params, t) - self._side_cumulative(1, params, early)
        return self._side_cumulative(0, params, early) + jnp.where(t > early, late, 0.0)

    def _key(self, side: int, name: str) -> str:
        return name if name in self._shared else f"{_SIDES[side]}.{name}"

    def _values(self, side: int, params: Params) -> Params:
        return {name: params[self._key(side, name)] for name in self._families[side]._names}

    def _side_hazard(self, side: int, params: Params, t: Array) -> Array:
        return self._families[side]._hazard(t, **self._values(side, params)) + jnp.zeros_like(t)

    def _side_cumulative(self, side: int, params: Params, t: Array) -> Array:
        value = self._families[side]._cumulative(jnp.where(t > 0, t, 1.0), **self._values(side, params))
        return jnp.where(t > 0, value, 0.0)

    @property
    def _priors(self) -> dict[str, Prior]:
        """The parameters in the order of ``theta``."""
        priors: dict[str, Prior] = {}
        for side, family in enumerate(self._families):
            for name, prior in zip(family._names, family._priors, strict=True):
                priors.setdefault(self._key(side, name), prior)
        return priors

    def _check(self, rows: Lifetimes) -> None:
        if self._families[0]._name in ("weibull", "log_logistic"):
            refuse_events_at_zero(rows, f"A {self._families[0]._name} hazard is 0 or infinite at time 0")

    def _methods(self, rows: Lifetimes) -> dict[str, str | None]:
        mle = None if self._tau[0].uniform else "it needs a range for tau, not a distribution"
        return {"hmc-gibbs": None, "gibbs": None, "mle": mle}

    def _null_size(self, setup: Setup) -> int:
        return len(self._families[0]._names)

    def _prepare(self, rows: Lifetimes) -> Setup:
        rows, invalid = masked(rows)
        track = self._tau[0].track(rows, False, bend_knots(rows))
        setup = self._assemble(rows, (track,), None, invalid)
        # The context is the scale of each coordinate of theta: the spread of its prior, but at most 2.
        draws = jax.vmap(lambda key: self._prior_draw(key, setup))(jax.random.split(jax.random.key(0), 32))
        return setup._replace(context=jnp.minimum(jnp.nan_to_num(draws.std(axis=0), nan=2.0), 2.0))

    def _public(self, setup: Setup, tau: Array, theta: Array) -> Params:
        return {"tau": tau, **{name: p.constrain(theta[k])[0] for k, (name, p) in enumerate(self._priors.items())}}

    def _private(self, setup: Setup, params: Params) -> Array:
        return jnp.stack([prior.free(params[name]) for name, prior in self._priors.items()])

    def _log_prior(self, setup: Setup, theta: Array) -> Array:
        parts = [(prior, *prior.constrain(theta[k])) for k, prior in enumerate(self._priors.values())]
        return jnp.stack([prior.log_density(x) + log_jacobian for prior, x, log_jacobian in parts]).sum()

    def _prior_draw(self, key: Array, setup: Setup) -> Array:
        keys = jax.random.split(key, len(self._priors))
        return jnp.stack([prior.free(prior.draw(keys[k])) for k, prior in enumerate(self._priors.values())])

    def _admits(self, setup: Setup, theta: Array) -> Array:
        if not self._sign:
            return jnp.bool_(True)
        params, t = self._public(setup, jnp.zeros(1), theta), setup.tracks[0].table.end * _ORDER_GRID
        return jnp.all(self._sign * (self._side_hazard(0, params, t) - self._side_hazard(1, params, t)) >= 0)

    def _log_target(self, setup: Setup, tau: Array, theta: Array) -> Array:
        value = self._log_likelihood(setup, tau, theta) + self._log_prior(setup, theta)
        return jnp.where(self._admits(setup, theta) & jnp.isfinite(value), value, -jnp.inf)

    def _start_theta(self, key: Array, setup: Setup, tau: Array) -> Array:
        """The best of some draws from the prior; NaN if none is possible, which surfaces as a status."""
        draws = jax.vmap(lambda k: self._prior_draw(k, setup))(jax.random.split(key, 512 if self._sign else 32))
        value = jax.lax.map(lambda theta: self._log_target(setup, tau, theta), draws, batch_size=32)
        return jnp.where(value.max() > -jnp.inf, draws[value.argmax()], jnp.nan)

    def _gain(self, setup: Setup, theta: Array, track: int, j: Any) -> Gain:
        params, table = self._public(setup, jnp.zeros(1), theta), setup.tracks[0].table

        def excess(t: Array) -> Array:
            t = jnp.minimum(t, table.end)
            return self._side_cumulative(0, params, t) - self._side_cumulative(1, params, t)

        log_hazard = [jnp.log(self._side_hazard(side, params, table.knots) + 1e-300) for side in (0, 1)]
        jump = jnp.where(table.jumps > 0, table.jumps * (log_hazard[0] - log_hazard[1]), 0.0)
        at_knots = excess(table.knots)
        gain = curved_gain(self._tau[0], jump, -table.at_risk * jnp.diff(at_knots, append=at_knots[-1]))
        return gain._replace(exact=lambda i, t: gain.start[i] - table.at_risk[i] * (excess(t) - at_knots[i]))

    def _gibbs(self, key: Array, setup: Setup, tau: Array, theta: Array) -> tuple[Array, Array]:
        return tau, slice_sweep(key, theta, lambda theta: self._log_target(setup, tau, theta), 5 * setup.context)

    def _nuts(self, key: Array, setup: Setup, state: Any, warmup: int) -> tuple[Any, Array]:
        """Under an order, a slice sweep follows, because NUTS is often refused next to the constraint."""
        key, slice_key = jax.random.split(key)
        (tau, theta, tuning), diverged = super()._nuts(key, setup, state, warmup)
        return (*(self._gibbs(slice_key, setup, tau, theta) if self._sign else (tau, theta)), tuning), diverged

    def _coordinates(self, setup: Setup, tau: Array, theta: Array) -> tuple[Array, Rebuild]:
        return theta / setup.context, lambda z: (z * setup.context, 0.0)

    def _columns(self, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
        return {**indexed("tau", draws["tau"]), **{name: draws[name] for name in self._priors}}

    def _finding(self, words: Words) -> list[str]:
        before, after = (family._name for family in self._families)
        lines = [f"The hazard changes from the {before} family to the {after} family at {words.time('tau[0]')}."]
        return lines + [f"{name} is {words.value(name)}." for name in self._priors] + self._past_last_text(words)

    def _prior_text(self, words: Words) -> list[str]:
        order = [f"order: the change is {self._arguments['order']} at every time"] if self._sign else []
        return self._tau_text(words) + [f"{name}: {prior}" for name, prior in self._priors.items()] + order
