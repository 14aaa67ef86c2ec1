"""One period of one series: the pure step of a monitor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..data._errors import Status
from ._estimate import Estimate, estimate_of, no_estimate
from ._limits import limit
from ._statistic import Memory, blank, log_factors, with_period

SIGNS = {"rise": 1, "fall": -1, "both": 0}
_NO_EVIDENCE = -30.0  # the statistic, until there are two periods


class Rule(NamedTuple):
    """When to give an alarm."""

    direction: str
    horizon: float
    chance: float  # of a false alarm within the horizon


class State(NamedTuple):
    period: Array  # the number of the next one
    memory: Memory
    alarm_period: Array  # -1 until there is an alarm
    estimate: Estimate


def first_state() -> State:
    return State(jnp.zeros((), jnp.int32), blank(), jnp.full((), -1, jnp.int32), no_estimate())


def either(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, other)


def step(rule: Rule, state: State, events: Array, exposure: Array, groups: Any) -> tuple[State, dict[str, Array]]:
    is_valid = jnp.isfinite(events + exposure) & (events >= 0) & ((exposure > 0) | ((exposure == 0) & (events == 0)))
    is_watched = is_valid & (exposure > 0)
    fed = with_period(state.memory, state.period, jnp.where(is_watched, events, 0), jnp.where(is_watched, exposure, 1))
    memory = either(is_watched, fed, state.memory)

    sign = SIGNS[rule.direction]
    terms = log_factors(memory.onsets, sign)
    peak = jnp.maximum(terms.max(), _NO_EVIDENCE)
    statistic = peak + jnp.log(jnp.maximum(jnp.exp(terms - peak).sum(), 1.0))
    estimate = either(peak > _NO_EVIDENCE, estimate_of(memory.onsets, terms.argmax()), no_estimate())
    mean_count = (memory.whole.events + 0.5) / jnp.maximum(memory.whole.periods, 1.0)
    bound = limit(rule.direction, rule.horizon, rule.chance, groups, mean_count, memory.whole.periods)
    is_over = is_watched & (statistic > bound) & (memory.whole.events > 0) & (sign * (estimate.ratio - 1) >= 0)

    # An alarm stays. So does its estimate, once the evidence has sunk below the limit again.
    had_alarm = state.alarm_period >= 0
    alarm_period = jnp.where(is_over & ~had_alarm, state.period, state.alarm_period)
    estimate = either(is_over | ~had_alarm, estimate, state.estimate)
    info = {
        "alarm": alarm_period >= 0,
        "alarm_period": alarm_period,
        "statistic": statistic,
        "limit": bound,
        **estimate._asdict(),
        "status": jnp.where(is_valid, int(Status.OK), int(Status.INVALID_DATA)),
    }
    return State(state.period + 1, memory, alarm_period, estimate), info
