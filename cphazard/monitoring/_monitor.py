"""``monitor``, and what it gives."""

import os
from dataclasses import asdict, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._checks import is_number
from ..data._errors import InputError, one_of, whole_number
from ..data._pytree import is_traced
from ._step import SIGNS, Rule, State, first_state, step

_HORIZON = 120
_FALSE_ALARM = 0.05
_LIKELIEST = 0.6  # the highest chance of a false alarm for which limits are known
_WITHIN_MEAN_TIME = 0.55  # under the 0.63 of an exponential wait, since false alarms are rarer in the first periods
_FEWEST_PERIODS = 5

_step = jax.jit(step, static_argnums=0)


@dataclass(frozen=True)
class Monitor:
    """What ``monitor`` gives. ``init`` and ``step`` are pure, and work under ``jit``, ``scan`` and ``vmap``.

    Attributes:
        horizon, false_alarm, mean_time, direction, groups: The arguments of ``monitor``.
    """

    horizon: float | None
    false_alarm: float | None
    mean_time: float | None
    direction: str
    groups: int

    @property
    def _rule(self) -> Rule:
        if self.mean_time is not None:
            return Rule(self.direction, self.mean_time, _WITHIN_MEAN_TIME)
        assert self.horizon is not None and self.false_alarm is not None
        return Rule(self.direction, self.horizon, self.false_alarm)

    def init(self) -> Any:
        """The state before any period: a pytree of a fixed size. Start again from it after an alarm."""
        return first_state()

    def step(self, state: Any, events: Any, exposure: Any = 1.0) -> tuple[Any, dict[str, Array]]:
        """Take in one period, and give the new state and a dict of what is known.

        That has ``alarm``, which stays on, and ``alarm_period``, or -1; ``onset``, the first period at the new rate,
        and ``ratio``, each with ``_q025`` and ``_q975``; ``statistic`` and its ``limit``; and ``status``. Periods count
        from 0. Under a transform a period with a bad value is passed over, and has ``Status.INVALID_DATA``.

        Args:
            state: From ``init``, or from the step before.
            events: The count of the period.
            exposure: Its time at risk, or the number of events expected. With 0 the period was not watched.
        """
        if not isinstance(state, State) or np.ndim(events) or np.ndim(exposure) or np.ndim(state.period):
            raise InputError("A step takes one state from init, one count and one exposure. For many, use jax.vmap.")
        if not is_traced((events, exposure)) and not (0 <= events < np.inf and 0 <= exposure < np.inf):
            raise InputError(f"The count is {events}, and the exposure {exposure}. Give finite numbers from 0 on.")
        if not is_traced((events, exposure)) and events > 0 == exposure:
            raise InputError(f"The period has {events} events, and no exposure. Correct one of the two.")
        kind = state.memory.whole.events.dtype
        return _step(self._rule, state, jnp.asarray(events, kind), jnp.asarray(exposure, kind), self.groups)  # type: ignore[no-any-return]

    def update(
        self,
        data: Any,
        state: str | os.PathLike[str] | None = None,
        *,
        against: Any = None,
        period: Any = None,
        restart: bool = False,
    ) -> Any:
        """Watch all that the data hold, and give an ``Update``. This is what the command does.

        Args:
            data: Counts, a log, or lifetimes with start dates. Or a dict of such by label, as the readers give with
                ``by``; the stated rate of false alarms then holds for all groups together.
            state: A file that keeps what earlier runs saw. Only new periods are worked through, and old ones that
                have changed are reported. It is made if it is not there.
            against: For lifetimes: a ``Fit``, or the path of a saved one. Failures are set against those it expects.
            period: ``"day"``, ``"week"``, ``"month"``, ``"quarter"`` or a length, for data that have none of their own.
            restart: Clear the alarms that the state holds. Those groups then begin anew, with the next period.
        """
        from ._update import update

        return update(self._rule, asdict(self), data, state, against, period, restart)


def monitor(
    horizon: float | None = None,
    false_alarm: float | None = None,
    direction: str = "rise",
    *,
    mean_time: float | None = None,
    groups: int = 1,
) -> Monitor:
    """A watch on counts as they come in, which needs no known base rate and allows for noise. See docs/monitor.md.

    Args:
        horizon, false_alarm: A false alarm comes within so many periods with at most this chance. The defaults are
            120 and 0.05.
        direction: ``"rise"``, ``"fall"`` or ``"both"``.
        mean_time: In place of the first two, the mean number of periods until a false alarm.
        groups: For ``step``: the number of series that are watched under this one rate of false alarms.

    >>> watch = monitor(horizon=120, false_alarm=0.05)
    >>> state = watch.init()
    >>> for count in [4, 6, 5, 3, 5, 7, 4, 5, 6, 4, 19, 22]:
    ...     state, info = watch.step(state, count)
    >>> bool(info["alarm"]), int(info["onset"])
    (True, 10)
    """
    direction = one_of("direction", direction, tuple(SIGNS))
    groups = whole_number("groups", groups, 1)
    if mean_time is not None:
        if horizon is not None or false_alarm is not None:
            raise InputError("Give `mean_time`, or `horizon` and `false_alarm`, and not both.")
        return Monitor(None, None, _periods("mean_time", mean_time), direction, groups)
    false_alarm = _FALSE_ALARM if false_alarm is None else false_alarm
    if not (is_number(false_alarm) and 0 < false_alarm <= _LIKELIEST):
        raise InputError(f"`false_alarm` is {false_alarm!r}. Give a chance above 0 and up to {_LIKELIEST}, as 0.05.")
    return Monitor(
        _periods("horizon", _HORIZON if horizon is None else horizon), float(false_alarm), None, direction, groups
    )


def _periods(name: str, value: Any) -> float:
    if not (is_number(value) and _FEWEST_PERIODS <= value < np.inf):
        raise InputError(f"`{name}` is {value!r}. Give a number of periods, from {_FEWEST_PERIODS} on.")
    return float(value)
