"""Working through the periods of many groups, in one program of a fixed size."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ..data._padding import size_class
from ..runtime._compile import host_jit
from ._history import History
from ._step import Rule, State, either, first_state, step

_PERIODS_AT_ONCE = 16
_GROUPS_AT_ONCE = 256


class Worked(NamedTuple):
    state: Any  # a ``State`` of NumPy arrays, with a first axis of groups
    margin: np.ndarray  # (group, period): the statistic less its limit


def nothing_worked(groups: int) -> Worked:
    state = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], groups, axis=0), _first())
    return Worked(state, np.zeros((groups, 0)))


def worked_on(rule: Rule, history: History, is_restart: np.ndarray, least_groups: int, so_far: Worked) -> Worked:
    """The same after the periods that it lacks. Groups that it lacks were not watched until then.

    ``is_restart`` has axes (group, period). The rate of false alarms is shared by the groups that have begun.
    """
    groups, periods = history.events.shape
    known, done = so_far.margin.shape
    fresh = nothing_worked(groups - known).state._replace(period=np.full(groups - known, done, np.int32))
    state = jax.tree.map(lambda *both: np.concatenate(both), so_far.state, fresh)
    margin = np.pad(so_far.margin, ((0, groups - known), (0, periods - done)))
    begun = np.maximum(np.sum((history.exposure > 0).cumsum(axis=1) > 0, axis=0), least_groups)
    size = min(size_class(groups, 1), _GROUPS_AT_ONCE)
    for first_group in range(0, groups, size):
        own = np.minimum(np.arange(first_group, first_group + size), groups - 1)
        some = jax.tree.map(lambda leaf, own=own: leaf[own], state)
        for first in range(done, periods, _PERIODS_AT_ONCE):
            places = np.arange(first, first + _PERIODS_AT_ONCE)
            is_real = places < periods
            places = np.minimum(places, periods - 1)
            fed = (values[np.ix_(own, places)] for values in (history.events, history.exposure, is_restart))
            some, margins = _program(rule, some, *fed, 1.0 * begun[places], is_real)
            margin[np.ix_(own, places[is_real])] = np.asarray(margins)[:, is_real]
        for leaf, values in zip(jax.tree.leaves(state), jax.tree.leaves(some), strict=True):
            leaf[own] = values
    return Worked(state, margin)


def _run(
    rule: Rule, states: State, events: Array, exposure: Array, is_restart: Array, begun: Array, is_real: Array
) -> tuple[State, Array]:
    def one_period(state: State, fed: Any) -> tuple[State, Array]:
        events, exposure, is_restart, begun, is_real = fed
        began = either(is_restart, first_state()._replace(period=state.period), state)
        after, info = step(rule, began, events, exposure, begun)
        return either(is_real, after, state), info["statistic"] - info["limit"]

    def one_group(state: State, *fed: Array) -> tuple[State, Array]:
        return lax.scan(one_period, state, (*fed, begun, is_real))

    return jax.vmap(one_group)(states, events, exposure, is_restart)


_program = host_jit(_run, static=(0,))
_first = host_jit(first_state)
