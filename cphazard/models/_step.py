"""The step hazard of Ebrahimi, Gelfand, Ghosh and Ghosh (1997) and of Achcar and Loibel (1997)."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError, whole_number
from ..data._lifetimes import Lifetimes
from ..data._pytree import as_floats, is_traced
from ..data._risk import tabulate
from ..kernels._gamma import log_gamma
from ..kernels._segments import Nodes, SegmentPrior, best_placing
from ..kernels._select import choose
from ..kernels._special import log_gamma_integral
from ._base import Params, Stats
from ._change import Setup
from ._priors import argument, positive_prior
from ._rates import MAX_CHANGES, RateModel
from ._step_exact import Problem, log_evidence, posterior
from ._tau import least_exposure
from ._tau_moves import MLE_EVENTS, corners, mle_exposure
from ._words import Words, percent

EXACT_ROWS = 20_480  # the recursion over several changes is quadratic in the distinct times
AUTO_ROWS = 2_560


class StepHazard(RateModel):
    """A hazard that is constant between change points: h(t) = rate[j] for tau[j-1] < t <= tau[j].

    See Ebrahimi, Gelfand, Ghosh and Ghosh (1997), sections 2, 3 and 5, and Achcar and Loibel (1997), section 3.
    With covariates the hazard is multiplied by exp(coef . x).

    Args:
        changes: The number of change points, or ``"auto"`` for its posterior.
        order: ``"any"``, ``"decreasing"`` or ``"increasing"`` rates.
        rate_prior: A gamma (shape, rate) pair or a NumPyro distribution, or a list with one for each segment.
            ``(0, 0)`` is the 1/rate prior. The default is half an event at the highest rate in the data.
        tau: A number (known), a (low, high) tuple (uniform), a NumPyro distribution, or a list with one of
            these for each change point. The default is uniform over follow-up.
        tau_on: ``"continuous"``, or ``"observed"`` for distinct observed times only.
        boundary: The segment that gets an event exactly at ``tau``: ``"before"`` or ``"after"``.
        ratio_prior: The prior of rate[1] / rate[0], for one change. ``rate_prior`` is then for rate[0].
        coef_prior: A normal (mean, sd) pair or a NumPyro distribution, for every coefficient.
        segment_effects: True, or the names of the covariates whose effect differs by segment.
        max_changes: The most changes that ``"auto"`` considers.
        changes_prior: Weights of 0, 1, 2, ... changes for ``"auto"``. The default halves with each change.

    >>> model = StepHazard(changes=1)
    >>> model.hazard({"tau": [2.0], "rate": [1.0, 0.25]}, [1.0, 3.0]).tolist()
    [1.0, 0.25]
    """

    _name = "step"
    _auto_changes: bool
    _resolution: int
    _changes_prior: Any

    def __init__(
        self,
        changes: int | str = 1,
        order: str = "any",
        rate_prior: Any = None,
        tau: Any = None,
        *,
        tau_on: str = "continuous",
        boundary: str = "before",
        ratio_prior: Any = None,
        coef_prior: Any = None,
        segment_effects: Any = False,
        max_changes: int = 10,
        changes_prior: Any = None,
    ) -> None:
        auto = isinstance(changes, str) and changes == "auto"
        weights = _count_weights(changes_prior, max_changes) if auto else None
        count: Any = changes if weights is None else weights.size - 1
        self._configure(count, order, rate_prior, tau, tau_on, boundary, coef_prior)
        names = [segment_effects] if isinstance(segment_effects, str) else segment_effects or ()
        self._set(
            _ratio_prior=None if ratio_prior is None else positive_prior("ratio_prior", ratio_prior),
            _varying=True if names is True else tuple(names),
            _auto_changes=auto,
            _changes_prior=weights,
            _resolution=1,
        )
        if ratio_prior is not None and (changes != 1 or len(self._rate_priors or ()) > 1):
            raise InputError("A ratio prior needs one change and one rate prior, which is for the early rate.")
        alike = self._tau[0].shared and self._tau[0].uniform and len(self._rate_priors or ()) <= 1
        if auto and (self._sign or not alike or not self._conjugate or self._strict):
            raise InputError(
                "changes='auto' compares evidence, so it needs order 'any', one range for all change points and"
                " one proper gamma prior for all rates. Drop the other options, or fix the number of changes."
            )

    @property
    def _arguments(self) -> dict[str, Any]:
        varying = True if self._varying is True else list(self._varying) or None
        extra = {"ratio_prior": argument(self._ratio_prior), "segment_effects": varying}
        if self._auto_changes:
            extra.update(changes="auto", changes_prior=np.asarray(self._changes_prior).tolist())
        return {**self._shared_arguments, **extra}

    def _plain(self, rows: Lifetimes) -> bool:
        """Whether the rates integrate out in closed form."""
        return self._conjugate and self._ratio_prior is None and rows.covariates is None and self._tau[0].uniform

    def _methods(self, rows: Lifetimes) -> dict[str, str | None]:
        several, exact = self._segments > 2 and not self._tau[0].known.all(), None
        if not self._plain(rows):
            exact = "it needs gamma priors on the rates, a uniform or known tau, and no ratio prior or covariates"
        elif self._sign and self._segments > 2:
            exact = "ordered rates have no product form with more than one change"
        elif several and rows.time.size > EXACT_ROWS:
            exact = f"several changes cost the square of the distinct rows, of which the limit is {EXACT_ROWS:,}"
        others = super()._methods(rows)
        if self._auto_changes:
            others = dict.fromkeys(others, "it needs a fixed number of changes")
        return {"exact": exact, **others}

    def _auto(self, rows: Lifetimes) -> str:
        slow = self._segments > 2 and not self._tau[0].known.all() and rows.time.size > AUTO_ROWS
        if self._auto_changes:
            return "exact"
        return "gibbs" if slow and self._plain(rows) else super()._auto(rows)

    def _without_change(self) -> Self | None:
        return None if self._auto_changes else super()._without_change()

    def _start_tau(self, key: Array, setup: Setup, strict: bool) -> tuple[Array, Array]:
        if self._auto_changes:  # numbers of changes that have no room simply get probability 0
            return setup.tracks[0].window[:, 0], setup.tracks[0].allowed.any()
        return super()._start_tau(key, setup, strict)

    def _problem(self, setup: Setup) -> Problem:
        context = setup.context
        size = 1 if len(self._rate_priors or ()) <= 1 else self._segments
        constants = jnp.array([prior.log_constant for prior in context.priors[:size]])
        prior = SegmentPrior(context.shape[:size], context.rate[:size], constants)
        return Problem(self._tau[0], setup.tracks[0], prior, self._sign, self._strict, self._resolution)

    def _direct(self, key: Array, setup: Setup, method: str, count: int) -> tuple[Params, Stats]:
        if method == "mle":
            return super()._direct(key, setup, method, count)
        draws, stats = posterior(key, self._problem(setup), count, self._changes_prior)
        return draws, {name: value for name, value in stats.items() if self._proper or "evidence" not in name}

    def _has_exact_loo(self, rows: Lifetimes) -> bool:
        several = self._segments > 2 and not self._tau[0].known.all()
        most = AUTO_ROWS if not several else 512 if self._tau[0].discrete else 128
        return self._proper and self._methods(rows)["exact"] is None and rows.time.size <= most

    def _reweighted_log_evidence(self, setup: Setup, weight: Array) -> Array:
        """The log evidence with other row weights, under the same priors and places."""
        problem = self._problem(setup)
        track = problem.track
        table = tabulate(track.grid, setup.rows.event, weight)
        exposure = table.at_risk * (track.high - table.knots)
        track = track._replace(table=table, events=self._tau[0].place_events(table), cell_exposure=exposure)
        return log_evidence(problem._replace(track=track), self._changes_prior)

    def _refined(self, stats: Stats, rows: Lifetimes) -> Self | None:
        several = self._segments > 2
        if stats.get("quadrature_error", 0.0) <= (1e-3 if several else 1e-6):
            return None
        affordable = self._resolution < (16 if several else 1024) and not (several and rows.time.size > AUTO_ROWS)
        return self._replace(_resolution=4 * self._resolution) if affordable else None

    def _gibbs(self, key: Array, setup: Setup, tau: Array, theta: Array) -> tuple[Array, Array]:
        prior = self._tau[0]
        if (prior.count > 1 or prior.discrete) and prior.shared and not prior.known.all() and self._plain(setup.rows):
            key, move_key = jax.random.split(key)
            tau, theta = self._relocate(move_key, setup, tau, theta)
        return super()._gibbs(key, setup, tau, theta)

    def _relocate(self, key: Array, setup: Setup, tau: Array, theta: Array) -> tuple[Array, Array]:
        """Propose to move one change point anywhere, with fresh rates, so that it can pass others or change mode."""
        prior, track, context = self._tau[0], setup.tracks[0], setup.context
        u_key, rate_key = jax.random.split(key)
        u, (low, high) = jax.random.uniform(u_key, (3,)), track.window[0]
        place = track.table.knots[choose(u[0], 1.0 * track.allowed[0])] if prior.discrete else low + u[0] * (high - low)
        moved = jnp.sort(tau.at[(u[1] * tau.size).astype(int)].set(place))
        (d0, e0), (d, e) = prior.totals(track.table, tau), prior.totals(track.table, moved)
        log_rate = log_gamma(rate_key, context.shape + d) - jnp.log(context.rate + e)
        ratio = log_gamma_integral(context.shape + d, context.rate + e).sum()
        ratio -= log_gamma_integral(context.shape + d0, context.rate + e0).sum()
        accept = (jnp.log(u[2]) < ratio) & jnp.all(jnp.diff(moved) > 0) & self._admits(setup, log_rate)
        if self._strict:
            accept &= jnp.all((d > 1e-9) & (e > least_exposure(track.table)))
        return jnp.where(accept, moved, tau), jnp.where(accept, log_rate, theta)

    def _closed_mle(self, setup: Setup, null: bool) -> tuple[Array, Array, Array] | None:
        prior, track = self._tau[0], setup.tracks[0]
        table, fixed = track.table, null or prior.known.all()
        searchable = not prior.known.any() and (not self._sign or prior.count == 1)
        if setup.rows.covariates is not None or not (null or searchable or (fixed and not self._sign)):
            return None
        tau, found = jnp.full(prior.count, jnp.inf) if null else track.window[:, 0], jnp.bool_(True)
        if not fixed:
            times, events, exposure, allowed = corners(prior, track)
            allowed &= self._sign * (events * table.exposure[-1] - table.events[-1] * exposure) >= 0
            weight = jnp.where(allowed, 0.0, -jnp.inf)[..., None]
            nodes = Nodes(events, exposure[:, None], weight, table.events[-1], table.exposure[-1])
            best, value = best_placing(nodes, MLE_EVENTS, mle_exposure(track))
            tau, found = times[best], value > -jnp.inf
        d, e = prior.totals(table, tau)
        log_rate = jnp.full(d.size, jnp.log(d[0] / e[0])) if null else jnp.log(d / e)
        value = jnp.sum(jnp.where(d > 0, d * log_rate, 0.0) - d)
        return tau, log_rate, jnp.where(found & (null | jnp.all(e > 0)) & (d.sum() > 0), value, -jnp.inf)

    def _columns(self, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
        if not self._auto_changes:
            return super()._columns(draws, rows, stats)
        # Change points and rates have a meaning only given their number: show those of the most probable one.
        count = int(np.argmax(stats["changes_probability"]))
        other = (draws["changes"] != count)[..., None]
        given = {"tau": draws["tau"][..., :count], "rate": draws["rate"][..., : count + 1]}
        given = {name: np.where(other, np.nan, values) for name, values in given.items()}
        return {"changes": draws["changes"].astype(float), **super()._columns(given, rows, stats)}

    def _extras(self, draws: Params, stats: Stats, rows: Lifetimes) -> dict[str, Any]:
        names = ("changes_probability", "changes_probability_wider_prior", "changes_probability_narrower_prior")
        return {**super()._extras(draws, stats, rows), **{n: stats[n].tolist() for n in names if n in stats}}

    def _finding(self, words: Words) -> list[str]:
        if not self._auto_changes:
            return super()._finding(words)
        shares = np.array(words.extras["changes_probability"])
        listed = "; ".join(f"{k or 'none'}, {percent(p)}" for k, p in enumerate(shares) if p >= 0.01 or k == 0)
        wider, narrower = (words.extras[f"changes_probability_{name}_prior"] for name in ("wider", "narrower"))
        return [
            f"How many changes, with each probability: {listed}.",
            (
                f"With the rate prior's scale 10 times larger the most probable number is {np.argmax(wider)}"
                f" and no change has {percent(wider[0])}; 10 times smaller, {np.argmax(narrower)} and"
                f" {percent(narrower[0])}."
            ),
            f"Curves average over the number of changes. Given the most probable number, {shares.argmax()}:",
            *super()._finding(words),
        ]

    def _prior_text(self, words: Words) -> list[str]:
        if not self._auto_changes:
            return super()._prior_text(words)
        weights = ", ".join(f"{weight:.2g}" for weight in self._changes_prior)
        return [f"changes: 0 to {self._segments - 1} with probabilities {weights}", *super()._prior_text(words)]


def _count_weights(weights: Any, most: int) -> Any:
    if weights is None:
        weights = 0.5 ** np.arange(whole_number("max_changes", most, 1, MAX_CHANGES) + 1)
    weights = as_floats(weights)
    usable = is_traced(weights) or (np.isfinite(weights).all() and (weights >= 0).all() and weights.any())
    if weights.ndim != 1 or weights.size < 2 or not usable:
        raise InputError("changes_prior needs a weight for 0, 1, 2, ... changes. None may be negative.")
    return weights / weights.sum()
