"""Ho's bathtub hazard: a gamma process on both sides of a turning point."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError, Status, one_of, whole_number
from ..data._lifetimes import Lifetimes, masked
from ..data._padding import compact, size_class
from ..data._pytree import first_failure, is_traced
from ..data._risk import make_grid, peak_rate, tabulate
from ..kernels._compile import host_jit
from . import _bathtub_methods as methods
from ._base import Chain, Model, Params, Stats, indexed
from ._bathtub_methods import Setup, Sizes
from ._change import edge_warnings
from ._priors import Prior, argument, number_pair, real_prior
from ._regression import coef_text, standardise
from ._tau import TauPrior
from ._words import Words, number, percent

EXACT_EVENTS = 6_142  # time is cubic and memory quadratic in the events
AUTO_EVENTS = 4_094
PATH_EVENTS = 6_142  # Ho's samplers keep a table that is quadratic in the events
MAX_MASS = 64
_DEFAULT_MASS = 2.0


class Bathtub(Model):
    """A hazard that falls to 0 at ``tau`` and then rises, with no parametric form: Ho, equation (1).

    h(t) is the mass that a gamma process, with Levy measure c exp(-b x) / x dx du, puts between t and tau. With
    covariates it is multiplied by exp(coef . x). A draw is ``tau``, ``atom_time`` and ``atom_mass``.

    Args:
        tau: A number (known) or a (low, high) tuple (uniform). The default runs from 0 to past the last event.
        process_prior: (c, b), or ``"paper"`` for Ho's c = 1 / (4 end), b = 1, which depends on the time unit.
            The default, c = 2 / (top of the default range) and b = 1 / (highest rate in the data), does not.
        order: ``"any"`` for a bathtub; ``"increasing"`` puts tau at 0 and ``"decreasing"`` past the last event.
        coef_prior: A normal (mean, sd) pair or a NumPyro distribution, for every coefficient.
        max_events: Room for events in the JAX layer. The default is the number of rows.
        max_mass: Room for c times the top of the range in the JAX layer. ``fit`` sets both from the data.

    >>> params = {"tau": [2.0], "atom_time": [1.0, 3.0], "atom_mass": [0.5, 0.25]}
    >>> Bathtub().hazard(params, [0.5, 2.0, 4.0]).tolist()
    [0.5, 0.0, 0.25]
    """

    _name = "bathtub"
    _static = ("_order", "_paper", "_max_events", "_max_mass")
    _takes_covariates = True
    _nonparametric = True
    _tau: TauPrior
    _process: Any
    _coef_prior: Prior | None
    _queries: Any
    _order: str
    _paper: bool
    _max_events: int | None
    _max_mass: int

    def __init__(
        self,
        tau: Any = None,
        process_prior: Any = None,
        order: str = "any",
        *,
        coef_prior: Any = None,
        max_events: int | None = None,
        max_mass: int = 4,
    ) -> None:
        paper = isinstance(process_prior, str) and process_prior == "paper"
        process = None if paper or process_prior is None else number_pair("process_prior", process_prior, "c and b")
        if process is not None and not is_traced(process) and (process <= 0).any():
            raise InputError(f"process_prior is {tuple(process.tolist())}. Both c and b must be positive.")
        self._set(
            _tau=TauPrior(tau, 1),
            _process=process,
            _paper=paper,
            _order=one_of("order", order, ("any", "decreasing", "increasing")),
            _coef_prior=None if coef_prior is None else real_prior("coef_prior", coef_prior),
            _max_events=None if max_events is None else whole_number("max_events", max_events, 1),
            _max_mass=whole_number("max_mass", max_mass, 2, MAX_MASS),
            _queries=np.zeros(0),
        )
        if not self._tau.uniform:
            raise InputError("The bathtub model takes a known or a uniform tau. Give a number or a range.")
        if order != "any" and tau is not None:
            raise InputError(f"A hazard that is only {order} has no turning point. Leave out tau or the order.")

    @property
    def _arguments(self) -> dict[str, Any]:
        process = "paper" if self._paper else None if self._process is None else tuple(map(float, self._process))
        priors = {"tau": self._tau.argument(), "process_prior": process, "coef_prior": argument(self._coef_prior)}
        return {**priors, "order": self._order}

    def hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """The hazard at times ``t``. ``x`` holds covariates on its last axis; the default is 0."""
        t, (time, mass, left) = jnp.asarray(t, float)[..., None], self._atoms(params)
        return jnp.sum(mass * jnp.where(left, t <= time, t >= time), axis=-1) * self._factor(params, x)

    def cumulative_hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """The integral of the hazard from 0 to ``t``."""
        t, (time, mass, left) = jnp.asarray(t, float)[..., None], self._atoms(params)
        span = jnp.where(left, jnp.minimum(t, time), jnp.maximum(t - time, 0.0))
        return jnp.sum(jnp.where(mass > 0, mass * span, 0.0), axis=-1) * self._factor(params, x)

    @staticmethod
    def _atoms(params: Params) -> tuple[Array, Array, Array]:
        time = jnp.asarray(params["atom_time"], float)
        return time, jnp.asarray(params["atom_mass"], float), time < jnp.asarray(params["tau"], float)[0]

    @staticmethod
    def _factor(params: Params, x: Any) -> Any:
        """Fits with covariates carry ``log_scale`` apart, because the hazard at x = 0 can underflow."""
        score = 0.0 if x is None or "coef" not in params else jnp.asarray(x, float) @ jnp.asarray(params["coef"])
        return jnp.exp(params.get("log_scale", 0.0) + score)

    @property
    def _known(self) -> bool:
        return self._order != "any" or bool(self._tau.known[0])

    def _sizes(self, rows: Lifetimes) -> Sizes:
        return Sizes(self._max_events or rows.time.size, self._max_mass, self._known)

    def _check(self, rows: Lifetimes) -> None:
        counts = rows.weight * rows.event
        if np.any(counts != np.round(counts)):
            raise InputError(
                f"Row {np.argmax(counts != np.round(counts)) + 1} is an event with a fractional weight. The "
                "bathtub model counts events: use whole weights, or the step or isotonic model."
            )
        if not np.any(rows.time[rows.weight > 0] > 0):
            raise InputError("Every time is 0, so there is no follow-up. Check the time column.")

    def _sized(self, rows: Lifetimes, at: np.ndarray) -> Self:
        # Two short of a size class, so that the walk's state has a length that suits the FFT.
        events = size_class(int(np.sum(rows.weight * rows.event)) + 2, 16) - 2
        c = _DEFAULT_MASS / self._top(rows, np, default=True) if self._process is None else self._process[0]
        mass = float(self._top(rows, np) * (0.25 / rows.time[rows.weight > 0].max() if self._paper else c)) * (
            1 - 1e-12
        )
        if mass > MAX_MASS:
            raise InputError(
                f"The process prior's c times the span of follow-up and tau is {mass:.3g}, past the limit of "
                f"{MAX_MASS}. c is per unit of time: give a smaller one, or a shorter range for tau."
            )
        queries = np.pad(at, (0, -at.size % 160))  # a fixed length, which holds the default times and a few more
        return self._replace(_max_events=events, _max_mass=max(2, math.ceil(mass)), _queries=queries)

    def _methods(self, rows: Lifetimes) -> dict[str, str | None]:
        events, covariates = (
            self._sizes(rows).events,
            "it takes no covariates" if rows.covariates is not None else None,
        )
        exact = f"its cost is cubic in the events, of which the limit is {EXACT_EVENTS:,}"
        table = f"its memory is quadratic in the events, of which the limit is {PATH_EVENTS:,}"
        samplers = {"gibbs": None, "hmc-gibbs": None} if covariates is None else {"hmc-gibbs": None, "gibbs": None}
        return {
            "exact": covariates or (exact if events > EXACT_EVENTS else None),
            **samplers,
            "sis": covariates or (table if events > PATH_EVENTS else None),
        }

    def _auto(self, rows: Lifetimes) -> str:
        if rows.covariates is None and self._sizes(rows).events > AUTO_EVENTS:
            return "hmc-gibbs" if self._known else "gibbs"
        return super()._auto(rows)

    def _draw_size(self, rows: Lifetimes) -> int:
        return 6 * self._sizes(rows).room + 2 * self._sizes(rows).sticks

    def _top(self, rows: Lifetimes, xp: Any = jnp, default: bool = False) -> Any:
        """A time past the last event, the end of follow-up and the range of tau."""
        top = xp.max(xp.where(rows.weight > 0, rows.time * xp.where(rows.event > 0, 1.1, 1.0), 0.0))
        return top if default or self._tau.entries[0] is None else xp.maximum(top, self._tau.entries[0][1])

    def _prepare(self, rows: Lifetimes) -> Setup:
        rows, invalid = masked(rows)
        sizes, top, usual = self._sizes(rows), self._top(rows), self._top(rows, default=True)
        grid = make_grid(rows, 2 * top)
        table = tabulate(grid, rows.event, rows.weight)
        c, b = (_DEFAULT_MASS / usual, 1 / peak_rate(table)) if self._process is None else self._process
        c, b = (0.25 / rows.time.max(), 1.0) if self._paper else (c, b)
        window = jnp.array([0.0, top]) if self._tau.entries[0] is None else jnp.asarray(self._tau.entries[0], float)
        # "Decreasing" is the top of a range that passes the last event, and otherwise the top of the default one.
        last = jnp.max(jnp.where(table.jumps > 0, table.knots, 0.0))
        falling = jnp.where(window[1] > last, window[1], top)
        window = {"any": window, "increasing": jnp.zeros(2), "decreasing": jnp.full(2, top)}[self._order]
        status = first_failure(
            (invalid | jnp.any(table.jumps != jnp.round(table.jumps)), Status.INVALID_DATA),
            ((table.events[-1] > sizes.events) | (c * top > sizes.mass * (1 + 1e-9)), Status.CAPACITY),
            (self._known & jnp.any((table.knots == window[0]) & (table.jumps > 0)), Status.ZERO_LIKELIHOOD),
        )
        slots = jnp.nonzero(table.jumps > 0, size=min(sizes.events, rows.time.size), fill_value=0)[0]
        gaps = jnp.concatenate([jnp.zeros(1), jnp.sort(table.knots[slots]), top[None]])
        c, b = jnp.asarray(c, float), jnp.asarray(b, float)
        return Setup(rows, grid, table, standardise(rows), gaps, window, c, b, falling, status)

    def _setup_stats(self, setup: Setup) -> Stats:
        return {"tau_range": setup.window[None], "process_prior": jnp.array([setup.c, setup.b])}

    def _chain(self, setup: Setup, method: str, warmup: int) -> Chain:
        sizes = self._sizes(setup.rows)
        if method == "gibbs" and self._known and setup.rows.covariates is None and sizes.events <= PATH_EVENTS:
            return methods.accelerated_chain(setup, sizes)
        anchored = self._paper or self._process is not None
        return methods.lattice_chain(setup, sizes, self._coef_prior, anchored, warmup)

    def _direct(self, key: Array, setup: Setup, method: str, count: int) -> tuple[Params, Stats]:
        if method == "sis":
            return methods.importance(key, setup, self._sizes(setup.rows), count)
        return methods.exact(key, setup, self._sizes(setup.rows), self._queries, count)

    def _mean_hazard(self, rows: Lifetimes, draws: Params, stats: Stats, t: np.ndarray) -> Any:
        if "mean_hazard" in stats:
            t = np.minimum(t, stats["mean_time"][-1])
            if not np.isin(t, stats["mean_time"]).all():
                stats = jax.device_get(_exact_mean(self._sized(rows, t), compact(rows)))
            return stats["mean_hazard"][np.searchsorted(stats["mean_time"], t)], np.zeros(t.size)
        paths = stats if "path_size" in stats else {**draws, "path_tau": draws["tau"][..., 0]}
        if "path_size" not in paths:
            return None
        flat = (paths[name].reshape(-1, *paths[name].shape[-2:]) for name in ("path_index", "path_size"))
        values = np.asarray(_path_means(self._sized(rows, t[:0]), compact(rows), paths["path_tau"].ravel(), *flat, t))
        if "log_weight" in stats:
            weight = np.exp(stats["log_weight"] - stats["log_weight"].max())[:, None]
            mean = (weight * values).sum(axis=0) / weight.sum()
            return mean, np.sqrt(((weight * (values - mean)) ** 2).sum(axis=0)) / weight.sum()
        batches = np.array([part.mean(axis=0) for part in np.array_split(values, min(20, len(values)))])
        return values.mean(axis=0), batches.std(axis=0) / np.sqrt(max(len(batches) - 1, 1))

    def _breaks(self, params: Params) -> Array:
        return params["atom_time"]

    def _burn_in_time(self, params: Params, epsilon: Any, mission: Any, horizon: Any, x: Any) -> Array:
        """The hazard touches 0, so take the burn-in that maximises reliability over the mission."""
        time = params["atom_time"]
        t = jnp.clip(jnp.concatenate([jnp.zeros(1), time, time - mission]), 0.0, jnp.maximum(horizon - mission, 0.0))
        risk = self.cumulative_hazard(params, t + mission, x) - self.cumulative_hazard(params, t, x)
        return jnp.min(jnp.where(risk <= risk.min() + 1e-9 * risk[0], t, jnp.inf))

    def _columns(self, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
        coefs = {f"coef[{name}]": draws["coef"][..., k] for k, name in enumerate(rows.covariate_names)}
        return {**indexed("tau", draws["tau"]), **coefs}

    def _extras(self, draws: Params, stats: Stats, rows: Lifetimes) -> dict[str, Any]:
        extras: dict[str, Any] = {}
        for shape in ("increasing", "decreasing"):
            value = stats.get(f"log_bayes_factor_{shape}") if self._order == "any" else None
            extras[f"log_bayes_factor_{shape}"] = None if value is None else float(value)
            extras[f"prob_{shape}"] = None if value is None else float(np.exp(-np.logaddexp(0.0, -value)))
        return extras

    def _finding(self, words: Words) -> list[str]:
        noun = "baseline hazard" if words.rows.covariate_names else "hazard"
        if self._order != "any":
            return [f"The {noun} is taken to be {self._order} throughout.", *words.hazard_ratios()]
        lines = [f"The {noun} falls, turns at {words.time('tau[0]')}, and then rises."]
        for shape in ("increasing", "decreasing"):
            if (value := words.extras[f"log_bayes_factor_{shape}"]) is not None:
                lines.append(
                    f"Against this bathtub, a hazard that is only {shape} has log Bayes factor {number(value)}:"
                    f" probability {percent(words.extras[f'prob_{shape}'])} at even prior odds."
                )
        return lines + words.hazard_ratios()

    def _prior_text(self, words: Words) -> list[str]:
        c, b = map(number, words.stats["process_prior"])
        source = "the paper's" if self._paper else "the default" if self._process is None else "as given"
        lines = self._tau.describe(words, words.stats["tau_range"], ["tau[0]"]) if self._order == "any" else []
        lines.append(f"gamma process: c = {c}, b = {b} ({source})")
        return lines + ([coef_text(self._coef_prior)] if words.rows.covariate_names else [])

    def _warnings(self, words: Words) -> list[str]:
        found = [] if self._known else edge_warnings(words, ["range"])
        return [text.replace("no change (--changes auto)", "a monotone hazard (--order)") for text in found]


@host_jit
def _exact_mean(model: Bathtub, rows: Lifetimes) -> Stats:
    stats = model._direct(jax.random.key(0), model._prepare(rows), "exact", 1)[1]
    return {name: stats[name] for name in ("mean_time", "mean_hazard")}


@host_jit
def _path_means(model: Bathtub, rows: Lifetimes, theta: Array, index: Array, size: Array, t: Array) -> Array:
    return methods.path_means(model._prepare(rows), model._sizes(rows), theta, index, size, t)
