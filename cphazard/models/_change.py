"""What the parametric change-point models share: their state, and the sweeps that update it.

The state is ``tau`` and one real vector ``theta``, which holds every other parameter on a free scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import Status
from ..data._lifetimes import Lifetimes
from ..data._padding import one_unit_a_row
from ..data._pytree import first_failure
from ..kernels._nuts import nuts_move, start_tuning
from . import _tau_moves as moves
from ._base import Chain, Model, Params, Stats
from ._profile import bootstrap
from ._tau import TauPrior, Track
from ._words import Words, percent

SIGNS = {"any": 0, "decreasing": 1, "increasing": -1}
Rebuild = Callable[[Array], tuple[Array, Any]]


class Setup(NamedTuple):
    rows: Lifetimes
    tracks: tuple[Track, ...]
    context: Any  # the model's own: resolved priors, scales
    status: Array


class ChangeModel(Model):
    """A subclass gives the hooks below; samplers, maximum likelihood and the evidence follow from them."""

    _tau: tuple[TauPrior, ...]  # one for each track

    def _start_theta(self, key: Array, setup: Setup, tau: Array) -> Array:
        raise NotImplementedError

    def _gain(self, setup: Setup, theta: Array, track: int, j: Any) -> moves.Gain:
        raise NotImplementedError

    def _gibbs(self, key: Array, setup: Setup, tau: Array, theta: Array) -> tuple[Array, Array]:
        """Update ``theta`` without gradients. A model may move ``tau`` along with it."""
        raise NotImplementedError

    def _coordinates(self, setup: Setup, tau: Array, theta: Array) -> tuple[Array, Rebuild]:
        """``theta`` on a scale that suits gradient methods, and the way back with its log Jacobian."""
        raise NotImplementedError

    def _log_prior(self, setup: Setup, theta: Array) -> Array:
        """The log density of ``theta``, with its parts independent and no constraint applied."""
        raise NotImplementedError

    def _prior_draw(self, key: Array, setup: Setup) -> Array:
        """A draw from that density."""
        raise NotImplementedError

    def _admits(self, setup: Setup, theta: Array) -> Array:
        """Whether ``theta`` meets the order constraint."""
        return jnp.bool_(True)

    def _public(self, setup: Setup, tau: Array, theta: Array) -> Params:
        raise NotImplementedError

    def _private(self, setup: Setup, params: Params) -> Array:
        raise NotImplementedError

    def _log_likelihood(self, setup: Setup, tau: Array, theta: Array) -> Array:
        return jnp.sum(setup.rows.weight * self._pointwise(self._public(setup, tau, theta), setup.rows))

    def _null_size(self, setup: Setup) -> int:
        """How many parameters the hazard has before the first change."""
        raise NotImplementedError

    def _closed_mle(self, setup: Setup, null: bool) -> tuple[Array, Array, Array] | None:
        """``tau``, ``theta`` and the log likelihood at the maximum, where no search is needed."""
        return None

    def _replicate(self, key: Array, params: Params, rows: Lifetimes, limit: Array) -> Lifetimes:
        """New outcomes for the same units, each watched up to ``limit``."""
        time, event, _ = self._observe(key, params, limit.size, limit, rows.entry, self._row_inputs(rows))
        return rows._replace(time=time, event=event.astype(float))

    # What follows from the hooks.

    @property
    def _strict(self) -> bool:
        """Whether every segment needs events and exposure for the posterior to exist."""
        return not self._proper

    def _assemble(self, rows: Lifetimes, tracks: tuple[Track, ...], context: Any, invalid: Array) -> Setup:
        setup = Setup(rows, tracks, context, jnp.int32(0))
        status = first_failure(
            (invalid, Status.INVALID_DATA),
            (~self._start_tau(jax.random.key(0), setup, strict=False)[1], Status.EMPTY_RANGE),
            *((track.status != 0, track.status) for track in tracks),
        )
        if self._strict:
            stuck = ~self._start_tau(jax.random.key(0), setup, strict=True)[1]
            stuck |= jnp.any(jnp.array([track.status != 0 for track in tracks]))
            status = jnp.where(stuck & ~invalid, Status.IMPROPER, status).astype(jnp.int32)
        return setup._replace(status=status)

    def _split(self, tau: Array) -> list[Array]:
        return jnp.split(tau, np.cumsum([prior.count for prior in self._tau])[:-1])

    def _per_track(self, move: Callable[..., Any], key: Array, setup: Setup, tau: Array | None) -> list[Any]:
        parts = [None] * len(self._tau) if tau is None else self._split(tau)
        keys = [key] if len(self._tau) == 1 else jax.random.split(key, len(self._tau))
        return [move(n, keys[n], self._tau[n], setup.tracks[n], parts[n]) for n in range(len(self._tau))]

    def _start_tau(self, key: Array, setup: Setup, strict: bool) -> tuple[Array, Array]:
        starts = self._per_track(lambda _, k, prior, track, __: moves.start(k, prior, track, strict), key, setup, None)
        return jnp.concatenate([tau for tau, _ in starts]), jnp.stack([fits for _, fits in starts]).all()

    def _step_tau(self, key: Array, setup: Setup, tau: Array, theta: Array) -> Array:
        def move(n: int, key: Array, prior: TauPrior, track: Track, tau: Array) -> Array:
            return moves.step(key, prior, track, tau, lambda j: self._gain(setup, theta, n, j), self._strict)

        return jnp.concatenate(self._per_track(move, key, setup, tau))

    def _climb_tau(self, setup: Setup, tau: Array, theta: Array) -> Array:
        def move(n: int, _: Array, prior: TauPrior, track: Track, tau: Array) -> Array:
            return moves.climb(prior, track, tau, lambda j: self._gain(setup, theta, n, j))

        return jnp.concatenate(self._per_track(move, jax.random.key(0), setup, tau))

    def _tau_prior_draw(self, key: Array, setup: Setup) -> Array:
        draws = self._per_track(lambda _, k, prior, track, __: moves.prior_draw(k, prior, track), key, setup, None)
        return jnp.concatenate(draws)

    def _tau_log_prior(self, setup: Setup, tau: Array) -> Array:
        return jnp.sum(jnp.stack(list(map(moves.log_prior, self._tau, setup.tracks, self._split(tau)))))

    def _nuts(self, key: Array, setup: Setup, state: Any, warmup: int) -> tuple[Any, Array]:
        """NUTS is reversible, so refusing a result that breaks the order keeps the constrained target."""
        tau, theta, tuning = state
        z, rebuild = self._coordinates(setup, tau, theta)

        def log_density(z: Array) -> Array:
            theta, log_jacobian = rebuild(z)
            return self._log_likelihood(setup, tau, theta) + self._log_prior(setup, theta) + log_jacobian

        z, tuning, diverged = nuts_move(key, z, log_density, tuning, warmup)
        moved = rebuild(z)[0]
        return (tau, jnp.where(self._admits(setup, moved), moved, theta), tuning), diverged

    def _chain(self, setup: Setup, method: str, warmup: int) -> Chain:
        def init(key: Array) -> Any:
            tau_key, theta_key = jax.random.split(key)
            tau = self._start_tau(tau_key, setup, self._strict)[0]
            theta = self._start_theta(theta_key, setup, tau)
            return tau, theta, start_tuning(key, theta.size, warmup) if method == "hmc-gibbs" else None

        def step(key: Array, state: Any) -> tuple[Any, Stats]:
            tau_key, theta_key = jax.random.split(key)
            tau, theta, tuning = state
            tau = self._step_tau(tau_key, setup, tau, theta)
            if method == "gibbs":
                return (*self._gibbs(theta_key, setup, tau, theta), None), {}
            state, diverged = self._nuts(theta_key, setup, (tau, theta, tuning), warmup)
            return state, {"diverging": diverged}

        flags = () if method == "gibbs" else ("diverging",)
        return Chain(init, step, lambda _, state: self._public(setup, state[0], state[1]), flags)

    def _bootstrap_rows(self, rows: Lifetimes) -> Lifetimes:
        return one_unit_a_row(rows)

    def _direct(self, key: Array, setup: Setup, method: str, count: int) -> tuple[Params, Stats]:
        return bootstrap(key, self, setup, count)

    def _setup_stats(self, setup: Setup) -> Stats:
        return {"tau_range": jnp.concatenate([track.window for track in setup.tracks])}

    def _breaks(self, params: Params) -> Array:
        return jnp.asarray(params["tau"], float)

    def _burn_in_time(self, params: Params, epsilon: Any, mission: Any, horizon: Any, x: Any) -> Array:
        """Searched on a grid that holds both sides of every change point, up to the end of follow-up."""
        breaks = jnp.minimum(self._breaks(params), horizon)
        grid = jnp.concatenate([jnp.geomspace(1e-9, 1e-2, 64), jnp.linspace(0.01, 1.0, 448)]) * horizon
        t = jnp.concatenate([grid, breaks * (1 - 1e-12), jnp.minimum(breaks * (1 + 1e-12), horizon)])
        hazard = self.hazard(params, t, x)
        lowest = hazard.min()
        reached = jnp.min(jnp.where(hazard <= lowest * (1 + 1e-12), t, jnp.inf))
        return jnp.max(jnp.where((t < reached) & (hazard >= (1 + epsilon) * lowest), t, 0.0))

    def _extras(self, draws: Params, stats: Stats, rows: Lifetimes) -> dict[str, Any]:
        last = float(np.max(np.where(rows.weight > 0, rows.time, 0.0)))
        if "changes" in draws or "estimate" in stats or not np.any(stats["tau_range"][:, 1] > last):
            return {}
        return {"prob_tau_past_last": np.mean(draws["tau"] > last, axis=(0, 1)).tolist()}

    def _tau_text(self, words: Words) -> list[str]:
        names = [f"tau[{j}]" for j in range(len(words.stats["tau_range"]))]
        lines, first = [], 0
        for prior in self._tau:
            lines += prior.describe(words, words.stats["tau_range"][first:], names[first:])
            first += prior.count
        return lines

    def _past_last_text(self, words: Words) -> list[str]:
        return [
            f"The probability that tau[{j}] lies past the last observation is {percent(share)}."
            for j, share in enumerate(words.extras.get("prob_tau_past_last", []))
        ]

    def _warnings(self, words: Words) -> list[str]:
        kinds = [kind for prior in self._tau for kind in prior.kinds]
        return edge_warnings(words, kinds)


def edge_warnings(words: Words, kinds: list[str]) -> list[str]:
    """Warn when over a quarter of a change point's posterior lies against one end of its range.

    "Against" is within 2% of the range and past few events, so an early change after many failures is no alarm.
    """
    found = []
    events = np.asarray(words.rows.event * words.rows.weight)
    for j, kind in enumerate(kinds):
        tau = words.columns.get(f"tau[{j}]")
        if tau is None or kind not in ("range", "default") or "estimate" in words.stats:
            continue
        low, high = words.stats["tau_range"][j]
        for edge, side, sign in ((low, "lower", 1), (high, "upper", -1)):
            distance = sign * (words.rows.time - edge)
            inward = np.flatnonzero((distance > 0) & (events > 0))
            inward = inward[np.argsort(distance[inward])]
            beyond = inward[np.cumsum(events[inward]) >= max(3, 0.02 * events.sum())]
            reach = min([0.02 * (high - low), *distance[beyond[:1]]])
            share = np.mean(sign * (tau[np.isfinite(tau)] - edge) <= reach)
            if share > 0.25:
                found.append(
                    f"tau[{j}] piles up at the {side} edge of its range: {percent(share)} of its posterior lies"
                    f" next to {words.when(edge)}. The change may lie outside the range, or come from events"
                    " tied there. Widen or move the range (--tau LO:HI), or compare with no change (--changes"
                    " auto)."
                )
    return found
