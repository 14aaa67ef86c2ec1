"""The isotonic estimate of a falling hazard and of the end of burn-in: Joshi and MacEachern (1997)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError, Status, one_of
from ..data._lifetimes import Lifetimes, masked
from ..data._padding import compact
from ..data._pytree import first_failure, is_traced, require_x64
from ..data._risk import RiskTable, count_below, risk_table, sample_quantile
from ..kernels import _pava as pava
from ..kernels._batches import map_in_batches
from ..kernels._compile import host_jit
from ..kernels._gamma import log_gamma
from . import _isotonic_intervals as intervals
from ._base import Model, Params, Stats
from ._priors import is_number
from ._weibull import refuse_events_at_zero
from ._words import Words, number

_BOOTSTRAP_CELLS = 256


class Setup(NamedTuple):
    table: RiskTable
    diagram: pava.Diagram  # the table's knots, then the total
    flat_from: Array
    status: Array

    @property
    def times(self) -> Array:
        return jnp.append(self.table.knots, self.table.knots[-1])


class Isotonic(Model):
    """The maximum likelihood estimate of a hazard that never rises and is constant from ``flat_from`` on.

    See Joshi and MacEachern (1997), Theorem 3.1. ``tau_epsilon`` is the last time at which the hazard is at
    least 1 + epsilon times its final level (1.4), or 0 where it never is.

    Args:
        epsilon: The tolerance, above 0.
        flat_from: T1. ``math.inf`` gives the unrestricted estimate.
        flat_quantile: T1 as a Kaplan-Meier quantile (Remark 3.4). The default is the median.
        rule: ``"end"`` of the last step that is high enough (1.4), the ``"median"`` of the events in that step
            (section 4), or its ``"start"``.
        interval: ``"likelihood"`` ratio intervals, or the paper's ``"chernoff"`` intervals. ``"auto"`` takes
            the one that covers better in simulations: the first for the hazard, the second for ``tau_epsilon``.

    >>> data = Lifetimes([0.1, 0.2, 0.3, 4.0, 7.0, 12.0])
    >>> float(Isotonic(flat_from=2.0).estimate(data)["tau_epsilon"])
    0.3
    """

    _name = "isotonic"
    _static = ("_rule", "_interval_kind")
    _epsilon: Any
    _flat_from: Any
    _flat_quantile: Any
    _rule: str
    _interval_kind: str

    def __init__(
        self,
        epsilon: Any = 0.05,
        flat_from: Any = None,
        flat_quantile: Any = None,
        *,
        rule: str = "end",
        interval: str = "auto",
    ) -> None:
        if flat_from is not None and flat_quantile is not None:
            raise InputError("Give flat_from or flat_quantile, and not both.")
        quantile = 0.5 if flat_from is None and flat_quantile is None else flat_quantile
        self._set(
            _epsilon=check_positive("epsilon", epsilon),
            _flat_from=None if flat_from is None else check_positive("flat_from", flat_from, np.inf, True),
            _flat_quantile=None if quantile is None else check_positive("flat_quantile", quantile, 1.0),
            _rule=one_of("rule", rule, ("end", "median", "start")),
            _interval_kind=one_of("interval", interval, ("auto", "likelihood", "chernoff")),
        )

    @property
    def _arguments(self) -> dict[str, Any]:
        numbers = {name: vars(self)[f"_{name}"] for name in ("epsilon", "flat_from", "flat_quantile")}
        numbers = {name: None if value is None else float(value) for name, value in numbers.items()}
        return {**numbers, "rule": self._rule, "interval": self._interval_kind}

    def estimate(self, data: Lifetimes) -> Params:
        """The estimate, in pure JAX. Under ``jit`` the parts that go unused cost nothing.

        Returns ``tau_epsilon``, ``flat_from``, the final ``flat_rate``, a ``status``, and the hazard as
        ``rate[i]`` up to and with ``knots[i]``. With a bad status, ``tau_epsilon`` is NaN.
        """
        require_x64()
        setup = self._prepare(self._rows(data))
        found = self._solve(setup)
        return {
            **found,
            "tau_epsilon": jnp.where(setup.status == 0, found["tau_epsilon"], jnp.nan),
            "status": setup.status,
        }

    def hazard_interval(self, data: Lifetimes, t: Any, level: float = 0.95) -> Array:
        """Pointwise limits of the hazard, on a last axis of two. ``level`` is 0.9, 0.95 or 0.99."""
        require_x64()
        setup, t = self._prepare(self._rows(data)), jnp.asarray(t, float)
        rate = self.hazard(self._solve(setup), t.ravel())
        return self._hazard_interval(setup, t.ravel(), rate, level).reshape(*t.shape, 2)

    def tau_interval(self, data: Lifetimes, level: float = 0.95) -> Array:
        """The two limits of ``tau_epsilon``. ``level`` is 0.9, 0.95 or 0.99."""
        require_x64()
        return self._tau_interval(self._prepare(self._rows(data)), level)

    def hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """The step function at times ``t``. Its last level goes on for ever."""
        knots, rate = jnp.asarray(params["knots"], float), jnp.asarray(params["rate"], float)
        return rate[jnp.minimum(count_below(knots, jnp.asarray(t, float)), knots.size - 1)]

    def cumulative_hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """The integral of the hazard from 0 to ``t``."""
        knots, rate, t = (jnp.asarray(a, float) for a in (params["knots"], params["rate"], t))
        i = jnp.minimum(count_below(knots, t), knots.size - 1)
        return jnp.cumsum(rate * jnp.diff(knots, prepend=0.0))[i] + rate[i] * (t - knots[i])

    def _check(self, rows: Lifetimes) -> None:
        refuse_events_at_zero(rows, "A falling hazard can put an infinite spike on it, so no estimate exists")

    def _methods(self, rows: Lifetimes) -> dict[str, str | None]:
        return {"mle": None}

    def _draw_size(self, rows: Lifetimes) -> int:
        return 2 * _BOOTSTRAP_CELLS

    def _prepare(self, rows: Lifetimes) -> Setup:
        rows, invalid = masked(rows)
        table = risk_table(rows)
        flat = sample_quantile(table, self._flat_quantile) if self._flat_from is None else self._flat_from
        usable = (table.jumps > 0) & (table.knots < flat) & (table.exposure < table.exposure[-1] * (1 - 1e-13))
        diagram = pava.Diagram(
            jnp.append(table.exposure, table.exposure[-1]),
            jnp.append(table.events, table.events[-1]),
            jnp.append(usable.at[0].set(True), True),
        )
        spike = jnp.any((table.jumps > 0) & (table.exposure <= 0))
        status = first_failure((invalid, Status.INVALID_DATA), (spike | (table.events[-1] <= 0), Status.TOO_FEW_EVENTS))
        return Setup(table, diagram, jnp.asarray(flat, float), status)

    def _tau_epsilon(self, diagram: pava.Diagram, times: Array) -> Array:
        end = pava.last_at_least(diagram, (1 + self._epsilon) * pava.lowest_rate(diagram))
        if self._rule == "end":
            return times[end]
        start = pava.block_start(diagram, end)
        if self._rule == "start":
            return times[start]
        half, slack = (diagram.events[start] + diagram.events[end]) / 2, 1e-12 * diagram.events[-1]
        middle = times[jnp.sum(diagram.events < half - slack)] + times[jnp.sum(diagram.events <= half + slack)]
        return jnp.where(end > 0, middle / 2, 0.0)

    def _solve(self, setup: Setup) -> Params:
        return {
            "tau_epsilon": self._tau_epsilon(setup.diagram, setup.times),
            "flat_from": setup.flat_from,
            "flat_rate": pava.lowest_rate(setup.diagram),
            "knots": setup.times,
            "rate": pava.rates(setup.diagram)[0],
        }

    def _hazard_interval(self, setup: Setup, t: Array, rate: Array, level: float) -> Array:
        method = intervals.chernoff_hazard if self._interval_kind == "chernoff" else intervals.ratio_hazard
        return method(setup, t, rate, level)

    def _tau_interval(self, setup: Setup, level: float) -> Array:
        method = intervals.ratio_tau if self._interval_kind == "likelihood" else intervals.chernoff_tau
        return method(setup, (1 + self._epsilon) * pava.lowest_rate(setup.diagram), level)

    def _direct(self, key: Array, setup: Setup, method: str, count: int) -> tuple[Params, Stats]:
        """The estimate, and bootstrap curves for smooth summaries such as survival, for which they are valid.

        A curve gives the events of each cell a gamma weight. Large data are first pooled into fewer cells.
        """
        diagram, estimate = setup.diagram, self._solve(setup)
        rank = jnp.cumsum(diagram.usable)
        # Square-root spacing keeps the early cells, where the hazard moves fastest, the finest.
        wanted = jnp.arange(1, _BOOTSTRAP_CELLS + 1)
        wanted = jnp.maximum(wanted, jnp.round((wanted / _BOOTSTRAP_CELLS) ** 2 * rank[-1]).astype(int))
        points = jnp.searchsorted(rank, jnp.minimum(wanted.at[-2].max(rank[-1] - 1), rank[-1]))
        events, exposure = jnp.diff(diagram.events[points], prepend=0.0), diagram.exposure[points]
        usable = (points < rank.size - 1).at[-1].set(True)

        def curve(key: Array) -> Params:
            drawn = jnp.where(events > 0, jnp.exp(log_gamma(key, jnp.maximum(events, 1e-3))), 0.0)
            again = pava.Diagram(exposure, jnp.cumsum(drawn), usable)
            tau = self._tau_epsilon(again, setup.times[points])
            return {
                "tau_epsilon": tau,
                "flat_rate": pava.lowest_rate(again),
                "knots": setup.times[points],
                "rate": pava.rates(again)[0],
            }

        flat = self.hazard(estimate, setup.times[-1:])
        return map_in_batches(curve, (jax.random.split(key, count),), 256), {
            "estimate": estimate,
            "interval_tau_epsilon": self._tau_interval(setup, 0.95),
            "interval_flat_rate": self._hazard_interval(setup, setup.times[-1:], flat, 0.95)[0],
        }

    def _hazard_band(self, rows: Lifetimes, t: np.ndarray, level: float) -> np.ndarray:
        return np.asarray(_hazard_interval(self, compact(rows), t, level))

    def _breaks(self, params: Params) -> Array:
        """The knots at which the rate drops: all of them up to a number far above any real estimate's."""
        drops = jnp.diff(params["rate"], append=params["rate"][-1]) < 0
        return params["knots"][jnp.nonzero(drops, size=min(drops.size, 1024))[0]]

    def _burn_in_time(self, params: Params, epsilon: Any, mission: Any, horizon: Any, x: Any) -> Array:
        rate = params["rate"]
        return jnp.max(jnp.where((rate >= (1 + epsilon) * rate[-1]) & (rate > rate[-1]), params["knots"], 0.0))

    def _burn_in_interval(self, rows: Lifetimes, epsilon: float, level: float) -> np.ndarray:
        model = self._replace(_epsilon=epsilon)
        return np.asarray(_tau_interval(model, compact(rows), level))

    def _columns(self, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
        return {name: draws[name] for name in ("tau_epsilon", "flat_rate")}

    def _extras(self, draws: Params, stats: Stats, rows: Lifetimes) -> dict[str, Any]:
        return {name: float(stats["estimate"][name]) for name in ("tau_epsilon", "flat_from")}

    def _finding(self, words: Words) -> list[str]:
        within, flat = f"within {100 * self._epsilon:g}% of its final level", words.extras["flat_from"]
        lines = [f"The hazard comes {within} at {words.time('tau_epsilon')}."]
        if words.extras["tau_epsilon"] == 0:
            lines = [f"The estimated hazard is {within} from the start, so no burn-in helps."]
        since = f", taken to be constant from {words.when(flat)} on" if np.isfinite(flat) else ""
        return [*lines, f"The final level is {words.rate('flat_rate')}{since}."]

    def _warnings(self, words: Words) -> list[str]:
        found, flat, last = [], words.extras["flat_from"], np.max(words.rows.time[words.rows.weight > 0])
        if flat > last and not (self._flat_from is not None and np.isinf(flat)):
            cause = (
                f"flat_from, {number(flat)}, is past" if np.isfinite(flat) else "The flat quantile is not reached by"
            )
            found.append(
                f"{cause} the last observation, {number(last)}, so this is the unrestricted estimate, whose"
                " final level is unstable. Give an earlier --flat-from."
            )
        if words.points["flat_rate"][0] == 0:
            found.append(
                "No event lies in the flat part, so the final level is estimated as 0 and tau_epsilon is the"
                " last event time, whatever epsilon is. Give an earlier --flat-from, or use the step model."
            )
        return found


_hazard_interval = host_jit(Isotonic.hazard_interval, static_argnums=3)
_tau_interval = host_jit(Isotonic.tau_interval, static_argnums=2)


def check_positive(name: str, value: Any, below: float = np.inf, closed: bool = False) -> Any:
    if is_traced(value):
        return value
    if not is_number(value) or not (0 < value < below or (closed and value == below)):
        raise InputError(
            f"{name} is {value!r}. Give a number above 0{f' and below {below:g}' if below < np.inf else ''}."
        )
    return np.float64(value)
