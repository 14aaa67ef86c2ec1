"""Long work written once, as a few pure stages, for both layers.

Under a transform the stages are simply traced. From the host each is a program of its own: a loop runs in short
stretches that show progress and can be interrupted, and independent pieces share the cores. The function that joins
the stages must do no arithmetic itself, and each stage is a function at the top level of a module.
"""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..data._depth import is_shallow
from ..data._pytree import record, static
from ..kernels._batches import map_in_batches
from ._compile import Effort, HostFunction, awaited, cores
from ._progress import Task, task

_State = TypeVar("_State")
_STRETCH_SECONDS = 0.25


@record
class Fixed:
    """An argument of a stage that sets shapes."""

    value: Any = static()


class Stages(Protocol):
    """What runs the stages of a computation."""

    def call(self, stage: Callable[..., Any], *arguments: Any, effort: Effort = Effort.SLIGHT) -> Any:
        """``stage(*arguments)``."""

    def loop(self, label: str, turn: Callable[..., _State], count: Any, state: _State, *arguments: Any) -> _State:
        """``state = turn(i, state, *arguments)`` for i from 0 to below ``count``. The first state is used up."""

    def each(self, label: str, work: Callable[["Stages", Any], Any], items: Sequence[Any]) -> list[Any]:
        """``work(stages, item)`` for items of one shape that do not depend on each other."""

    def map(
        self,
        label: str,
        piece: Callable[..., Any],
        count: int,
        batch: int,
        *arguments: Any,
        effort: Effort = Effort.GREAT,
    ) -> Any:
        """``piece(i, *arguments)`` for i from 0 to below ``count``, stacked. A batch of them is vectorised."""


class Traced:
    """Stages that are simply traced, under a transform."""

    def call(self, stage: Callable[..., Any], *arguments: Any, effort: Effort = Effort.SLIGHT) -> Any:
        return stage(*arguments)

    def loop(self, label: str, turn: Callable[..., _State], count: Any, state: _State, *arguments: Any) -> _State:
        return _stretch(turn, 0, count, state, *arguments)

    def each(self, label: str, work: Callable[[Stages, Any], Any], items: Sequence[Any]) -> list[Any]:
        if len(items) == 1:
            return [work(self, items[0])]
        stacked = jax.tree.map(lambda *pieces: jnp.stack(pieces), *items)
        on_item = partial(work, self)
        results = jax.vmap(on_item)(stacked) if is_shallow() else lax.map(on_item, stacked)
        return [jax.tree.map(lambda values, i=i: values[i], results) for i in range(len(items))]

    def map(
        self,
        label: str,
        piece: Callable[..., Any],
        count: int,
        batch: int,
        *arguments: Any,
        effort: Effort = Effort.GREAT,
    ) -> Any:
        return _pieces(piece, count, batch, 0, count, *arguments)


TRACED = Traced()


def _stretch(turn: Callable[..., Any], first: Any, stop: Any, state: Any, *arguments: Any) -> Any:
    return lax.fori_loop(first, stop, lambda i, state: turn(i, state, *arguments), state)


def _pieces(piece: Callable[..., Any], size: int, batch: int, first: Any, count: Any, *arguments: Any) -> Any:
    return map_in_batches(lambda i: piece(i, *arguments), (jnp.minimum(first + jnp.arange(size), count - 1),), batch)


def _chunk(count: int, batch: int) -> int:
    """Pieces for one call: a batch, or so many that the calls themselves cost little."""
    return batch * int(np.clip(count // (32 * batch), 1, 64))


_stretches = HostFunction(_stretch, static=(0,), donate=(3,), effort=Effort.GREAT)
_program = cache(HostFunction)


def in_stretches(run: Callable[[int, int], Any], count: int, shown: Task, part: int = 0, first: int = 1) -> None:
    """Call ``run(start, stop)``, which must wait for its work, over pieces that each take a fraction of a second."""

    def seconds(start: int, stop: int) -> float:
        started = time.perf_counter()
        run(start, stop)
        return time.perf_counter() - started

    # An empty stretch compiles, and a second shows what every stretch spends before its first turn.
    overhead = min(seconds(0, 0), seconds(0, 0))
    done = 0
    stretch = first
    target = float(np.clip(20 * overhead, _STRETCH_SECONDS, max(1.0, 3 * overhead)))
    while done < count:
        stop = min(done + stretch, count)
        stretch = max(1, min(8 * stretch, int(stretch * target / seconds(done, stop))))
        done = stop
        shown.shares[part] = stop / count


@dataclass(frozen=True)
class OnHost:
    """Stages that each run as a compiled program of their own."""

    shown: Task | None = None  # that of ``each``, with this thread's part of it
    part: int = 0
    stopped: threading.Event = field(default_factory=threading.Event)

    def call(self, stage: Callable[..., Any], *arguments: Any, effort: Effort = Effort.SLIGHT) -> Any:
        if self.stopped.is_set():
            raise CancelledError
        return _program(stage, effort=effort)(*arguments)

    def loop(self, label: str, turn: Callable[..., _State], count: Any, state: _State, *arguments: Any) -> _State:
        arguments = jax.device_put(arguments)

        def run(start: int, stop: int) -> None:
            nonlocal state
            if self.stopped.is_set():
                raise CancelledError
            state = jax.block_until_ready(_stretches(turn, start, stop, state, *arguments))

        with task(label) if self.shown is None else nullcontext(self.shown) as shown:
            in_stretches(run, int(count), shown, self.part)
        return state

    def each(self, label: str, work: Callable[[Stages, Any], Any], items: Sequence[Any]) -> list[Any]:
        device = jax.config.values["jax_default_device"]

        def run_item(stages: OnHost, item: Any) -> Any:
            with jax.enable_x64(True), jax.default_device(device):  # such settings are each thread's own
                found = jax.block_until_ready(work(stages, item))
            shown.shares[stages.part] = 1.0
            return found

        pool = ThreadPoolExecutor(min(cores(), len(items)), "cphazard")
        try:
            with task(label, len(items)) as shown:
                jobs = [(replace(self, shown=shown, part=part), item) for part, item in enumerate(items)]
                return list(map(awaited, [pool.submit(copy_context().run, run_item, *job) for job in jobs]))
        except BaseException:
            self.stopped.set()
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def map(
        self,
        label: str,
        piece: Callable[..., Any],
        count: int,
        batch: int,
        *arguments: Any,
        effort: Effort = Effort.GREAT,
    ) -> Any:
        size = _chunk(count, batch)
        arguments = jax.device_put(arguments)

        def chunk(_: Stages, first: int) -> Any:
            if self.stopped.is_set():
                raise CancelledError
            return jax.device_get(
                _program(_pieces, (0, 1, 2), effort=effort)(piece, size, batch, first, count, *arguments)
            )

        return jax.tree.map(
            lambda *pieces: np.concatenate(pieces)[:count], *self.each(label, chunk, range(0, count, size))
        )


class Foreseeing:
    """A pass over shapes alone, which sets every stage compiling while the next is traced."""

    def call(self, stage: Callable[..., Any], *arguments: Any, effort: Effort = Effort.SLIGHT) -> Any:
        return _program(stage, effort=effort).foresee(*arguments)

    def loop(self, label: str, turn: Callable[..., _State], count: Any, state: _State, *arguments: Any) -> _State:
        return _stretches.foresee(turn, 0, 0, state, *arguments)

    def each(self, label: str, work: Callable[[Stages, Any], Any], items: Sequence[Any]) -> list[Any]:
        return [work(self, items[0])] * len(items)

    def map(
        self,
        label: str,
        piece: Callable[..., Any],
        count: int,
        batch: int,
        *arguments: Any,
        effort: Effort = Effort.GREAT,
    ) -> Any:
        shapes = _program(_pieces, (0, 1, 2), effort=effort).foresee(
            piece, _chunk(count, batch), batch, 0, count, *arguments
        )
        return jax.tree.map(lambda a: a.update(shape=(count, *a.shape[1:])), shapes)


def on_host(work: Callable[..., Any], *arguments: Any) -> Any:
    """``work(stages, *arguments)`` from the host, with all its stages set compiling first."""
    if not jax.config.values["jax_disable_jit"]:
        work(Foreseeing(), *arguments)
    return work(OnHost(), *arguments)
