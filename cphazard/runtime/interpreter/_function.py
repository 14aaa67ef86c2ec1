"""Functions and stages that are traced by JAX, and run by NumPy.

Tracing takes a fraction of the time of compiling, and NumPy then runs some times slower than XLA. So this pays for a
few passes over small arrays. The source is the same, and so are the random numbers; the results differ by rounding.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from ...data._depth import is_shallow
from .._compile import Effort
from .._progress import task
from .._stages import OnHost, Stages
from ._program import Program, as_numpy, from_numpy
from ._rules import NoRule

# Past these sizes, compiling repays its time.
FEW_ROWS = 4_096
FEW_DRAWS = 16_384

_KEPT = 256  # programs in memory
_tracing = threading.Lock()


class _Traced(NamedTuple):
    program: Program | None  # None if it must be compiled
    inputs: Sequence[Any]
    outputs: Sequence[Any]
    structure: Any  # of the results


def interpreted(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, as NumPy arrays. It is compiled only if it holds an operation that has no rule."""
    leaves, structure = jax.tree.flatten(arguments)
    forms = tuple(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))
    with _tracing:
        traced = _traced(function, structure, forms, is_shallow())
    if traced.program is None:
        return jax.device_get(OnHost().call(function, *arguments, effort=Effort.USUAL))
    with np.errstate(all="ignore"):
        results = traced.program(*map(as_numpy, leaves, traced.inputs))
    return traced.structure.unflatten(map(from_numpy, results, traced.outputs))


@lru_cache(_KEPT)
def _traced(function: Callable[..., Any], structure: Any, forms: tuple[Any, ...], is_shallow: bool) -> _Traced:
    """The program for arguments of these forms. ``is_shallow`` only tells the cache's entries apart."""
    traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*structure.unflatten(forms))
    try:
        with np.errstate(all="ignore"):
            program = Program(traced)
    except NoRule:
        program = None
    return _Traced(program, traced.jaxpr.invars, traced.jaxpr.outvars, jax.tree.structure(shapes))


def in_batches(function: Callable[..., Any], mapped: tuple[Any, ...], batch: int, *shared: Any) -> Any:
    """``function(*row, *shared)`` for each row of the ``mapped`` arguments, stacked.

    The last batch is filled up, so that one program serves any number of rows.
    """
    count = len(jax.tree.leaves(mapped)[0])
    batches = []
    for first in range(0, count, batch):
        rows = np.minimum(np.arange(first, first + batch), count - 1)
        batches.append(interpreted(_Vectorised(function), jax.tree.map(itemgetter(rows), mapped), *shared))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *batches)


@dataclass(frozen=True)
class _Vectorised:
    """A function of one row, for a batch of them. Unlike a closure it is equal to another of the same function."""

    function: Callable[..., Any]

    def __call__(self, rows: tuple[Any, ...], *shared: Any) -> Any:
        return jax.vmap(lambda row: self.function(*row, *shared))(rows)


class Interpreted:
    """Stages that NumPy runs, one after the other."""

    def call(self, stage: Callable[..., Any], *arguments: Any, effort: Effort = Effort.SLIGHT) -> Any:
        return interpreted(stage, *arguments)

    def loop(self, label: str, turn: Callable[..., Any], count: Any, state: Any, *arguments: Any) -> Any:
        with task(label, 0):
            for number in range(int(count)):
                state = interpreted(turn, number, state, *arguments)
        return state

    def each(self, label: str, work: Callable[[Stages, Any], Any], items: Sequence[Any]) -> list[Any]:
        return [work(self, item) for item in items]

    def map(
        self,
        label: str,
        piece: Callable[..., Any],
        count: int,
        batch: int,
        *arguments: Any,
        effort: Effort = Effort.GREAT,
    ) -> Any:
        with task(label, 0):
            return in_batches(piece, (np.arange(count),), batch, *arguments)


INTERPRETED = Interpreted()
