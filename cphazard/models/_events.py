"""The rate of one event process with change points: Achcar, Loibel and Andrade (2007)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..data._lifetimes import Events, Lifetimes
from ..data._padding import one_unit_a_row
from ..data._pytree import require_x64
from ._base import Params
from ._step import StepHazard


class EventRate(StepHazard):
    """A Poisson process whose rate is constant between change points. It takes ``Events``.

    The likelihood is the product over segments of rate^events * exp(-rate * length): Achcar, Loibel and
    Andrade (2007), equation (2.7). With ``tau_on="observed"`` change points sit on events and every segment
    holds at least one. Arguments are those of ``StepHazard``; a list for ``tau`` gives each change its window.

    >>> import cphazard as cph
    >>> fit = cph.fit(cph.EventRate(tau_on="observed", rate_prior=(0.1, 0.1)), cph.datasets.mine_explosions())
    >>> round(fit.log_evidence, 3)
    -704.867
    """

    _name = "events"
    _data_type = Events
    _interior = True

    def simulate(self, key: Array, params: Params, n: int, end: Any = None) -> Events:  # type: ignore[override]
        """Watch the process up to its ``n``-th event, or to ``end`` if that comes first; the rest is padding."""
        require_x64()
        epochs = self._time_at(params, jnp.cumsum(jax.random.exponential(key, (n,))), None)
        stop = epochs[-1] if end is None else jnp.minimum(epochs[-1], end)
        return Events(jnp.minimum(epochs, stop), weight=epochs <= stop, end=stop)

    def _bootstrap_rows(self, rows: Lifetimes) -> Lifetimes:
        events = one_unit_a_row(Lifetimes(rows.time, weight=rows.event * rows.weight))
        return Events(events.time, weight=events.weight, end=rows.time.max())._as_lifetimes()

    def _replicate(self, key: Array, params: Params, rows: Lifetimes, limit: Array) -> Lifetimes:
        """The same number of events, placed anew over the same period."""
        end = rows.time.max()
        whole = self.cumulative_hazard(params, end)
        epochs = self._time_at(params, whole * jax.random.uniform(key, rows.time.shape), None)
        return Events(jnp.minimum(epochs, end), weight=rows.event * rows.weight, end=end)._as_lifetimes()
