"""What every model offers to users, and the hooks through which the other layers drive it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError
from ..data._lifetimes import Events, Lifetimes, masked
from ..data._padding import compact
from ..data._pytree import Node, is_traced, require_x64
from ..kernels._optimise import invert_increasing
from ._words import Words

Params = dict[str, Any]
Stats = dict[str, Any]


class Chain(NamedTuple):
    """One Markov chain: a dispersed start, a sweep with its diagnostics, and the draw that a state gives."""

    init: Callable[[Array], Any]
    step: Callable[[Array, Any], tuple[Any, Stats]]
    draw: Callable[[Array, Any], Params]
    flags: tuple[str, ...] = ()  # the names of the sweep's diagnostics, each true or false


class Hazard(Node):
    """A hazard curve indexed by parameters. It gives a likelihood and a simulator."""

    def hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """The hazard h(t), at covariates (or in the arm) ``x``."""
        raise NotImplementedError

    def cumulative_hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """H(t), the integral of the hazard from 0 to t."""
        raise NotImplementedError

    def log_likelihood(self, params: Params, data: Lifetimes | Events) -> Array:
        """The sum over rows of weight * (event * log h(time) - H(time) + H(entry))."""
        require_x64()
        rows, _ = masked(data._as_lifetimes())
        return jnp.sum(rows.weight * self._pointwise(params, rows))

    def simulate(
        self, key: Array, params: Params, n: int, censor_at: Any = None, entry: Any = None, covariates: Any = None
    ) -> Any:
        """Draw ``n`` lifetimes. ``censor_at`` and ``entry`` are one time for all rows or one for each."""
        x = None if covariates is None else jnp.asarray(covariates, float).reshape(n, -1)
        return Lifetimes(*self._observe(key, params, n, censor_at, entry, x), covariates=x)

    def _observe(self, key: Array, params: Params, n: int, censor_at: Any, entry: Any, x: Any) -> tuple[Any, ...]:
        require_x64()
        start = jnp.broadcast_to(jnp.asarray(0.0 if entry is None else entry, float), (n,))
        stop = jnp.maximum(jnp.asarray(jnp.inf if censor_at is None else censor_at, float), start)
        life = self._draw_times(key, params, start, x)
        return jnp.minimum(life, stop), life <= stop, None if entry is None else start

    def _draw_times(self, key: Array, params: Params, start: Array, x: Any) -> Array:
        """Lifetimes of units known to have reached ``start``."""
        target = self.cumulative_hazard(params, start, x) + jax.random.exponential(key, start.shape)
        return jnp.maximum(self._time_at(params, target, x), start)

    def _time_at(self, params: Params, cumulative: Array, x: Any) -> Array:
        return invert_increasing(lambda t: self.cumulative_hazard(params, t, x), cumulative)

    def _pointwise(self, params: Params, rows: Lifetimes) -> Array:
        """The log likelihood of one unit of each row."""
        x, failed = self._row_inputs(rows), rows.event > 0
        hazard = self.hazard(params, jnp.where(failed, rows.time, 1.0), x)
        value = rows.event * jnp.log(jnp.where(failed, hazard, 1.0)) - self.cumulative_hazard(params, rows.time, x)
        return value if rows.entry is None else value + self.cumulative_hazard(params, rows.entry, x)

    def _row_inputs(self, rows: Lifetimes) -> Any:
        """The ``x`` of each row."""
        return rows.covariates


class Model(Hazard):
    """A hazard with a way to fit it. A subclass fills in the hooks that its methods need."""

    _name: ClassVar[str]
    _data_type: ClassVar[type] = Lifetimes
    _takes_covariates: ClassVar[bool] = False
    _takes_groups: ClassVar[bool] = False
    _nonparametric: ClassVar[bool] = False  # the scalar parameters do not fix the hazard

    @property
    def _arguments(self) -> dict[str, Any]:
        """Keyword arguments that build the model again."""
        raise NotImplementedError

    @property
    def _proper(self) -> bool:
        """Whether the prior integrates to one, so that the evidence exists."""
        return True

    def _without_change(self) -> Self | None:
        """The model to test against for "no change", where there is a natural one."""
        return None

    def _has_exact_loo(self, rows: Lifetimes) -> bool:
        """Whether ``_reweighted_log_evidence`` exists and is cheap enough to call once for each row."""
        return False

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        given = ", ".join(f"{name}={value!r}" for name, value in self._arguments.items() if value is not None)
        return f"{type(self).__name__}({given})"

    # Before the computation. Only `_check` and `_sized` see concrete values.

    def _rows(self, data: Any) -> Lifetimes:
        if not isinstance(data, self._data_type) or not isinstance(data, Lifetimes | Events):
            kind, name = self._data_type.__name__, type(self).__name__
            raise InputError(
                f"{name} needs {kind}, not {type(data).__name__}. Build them with cphazard.{kind} or "
                f"cphazard.read_{kind.lower()}."
            )
        rows = data._as_lifetimes()
        if rows.time.ndim != 1:
            raise InputError("The data have more than one axis. Map over stacked data sets with jax.vmap.")
        if rows.covariates is not None and not self._takes_covariates:
            raise InputError(
                f"The {self._name} model takes no covariates. Drop them, or use the step, weibull or bathtub model."
            )
        if rows.group is not None and not self._takes_groups:
            raise InputError(
                f"The {self._name} model has no groups. Use --model two-arm, or give the column as a covariate."
            )
        return rows

    def _check(self, rows: Lifetimes) -> None:
        """Refuse data that this model cannot fit."""

    def _sized(self, rows: Lifetimes, at: np.ndarray) -> Self:
        """The model with any array capacities set for these data, and for curves at the times ``at``."""
        return self

    def _methods(self, rows: Lifetimes) -> dict[str, str | None]:
        """Each method, best first, with the reason why it cannot run here, or None if it can."""
        raise NotImplementedError

    def _auto(self, rows: Lifetimes) -> str:
        return next(method for method, reason in self._methods(rows).items() if reason is None)

    def _bootstrap_rows(self, rows: Lifetimes) -> Lifetimes:
        """The data in the form that the model's bootstrap needs."""
        return compact(rows)

    def _draw_size(self, rows: Lifetimes) -> int:
        """About how many numbers one draw needs."""
        return 32

    # The computation, all of it pure.

    def _prepare(self, rows: Lifetimes) -> Any:
        """A pytree of everything that the methods share, with a ``status`` field."""
        raise NotImplementedError

    def _chain(self, setup: Any, method: str, warmup: int) -> Chain:
        raise NotImplementedError

    def _direct(self, key: Array, setup: Any, method: str, count: int) -> tuple[Params, Stats]:
        """``count`` draws that need no chain, and the statistics that come with them."""
        raise NotImplementedError

    def _refined(self, stats: Stats, rows: Lifetimes) -> Self | None:
        """A more accurate version of the model, if ``stats`` show that one is needed and it is affordable."""
        return None

    def _setup_stats(self, setup: Any) -> Stats:
        """Values that the data fixed, such as default priors, for the text and the plots."""
        return {}

    # After the computation, on NumPy arrays.

    def _columns(self, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
        """The scalar parameters by their printed names. Leading axes are kept."""
        raise NotImplementedError

    def _extras(self, draws: Params, stats: Stats, rows: Lifetimes) -> dict[str, Any]:
        """Further results by name, for ``fit.extras`` and the JSON output."""
        return {}

    def _mean_hazard(self, rows: Lifetimes, draws: Params, stats: Stats, t: np.ndarray) -> Any:
        """A better posterior mean of the hazard than the draws' average, with its error; or None."""
        return None

    def _hazard_band(self, rows: Lifetimes, t: np.ndarray, level: float) -> np.ndarray | None:
        """Lower and upper limits of the hazard, if they do not come from the draws."""
        return None

    def _burn_in_interval(self, rows: Lifetimes, epsilon: float, level: float) -> np.ndarray | None:
        """The limits of the burn-in time, if they do not come from the draws."""
        return None

    def _breaks(self, params: Params) -> Array:
        """The times at which one draw's hazard may jump."""
        raise NotImplementedError

    def _burn_in_time(self, params: Params, epsilon: Any, mission: Any, horizon: Any, x: Any) -> Array:
        """The time after which one draw's hazard stays within 1 + epsilon of its lowest level."""
        raise NotImplementedError

    def _finding(self, words: Words) -> list[str]:
        """What the fit says, in plain sentences."""
        raise NotImplementedError

    def _prior_text(self, words: Words) -> list[str]:
        return []

    def _warnings(self, words: Words) -> list[str]:
        return []


def indexed(name: str, values: Any) -> dict[str, np.ndarray]:
    return {f"{name}[{j}]": values[..., j] for j in range(values.shape[-1])}
