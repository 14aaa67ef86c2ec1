"""Functions and stages that are traced by JAX, and run by NumPy.

Tracing takes a fraction of the time of compiling, and NumPy then runs some times slower than XLA. So this pays for a
few passes over small arrays. The source is the same, and so are the random numbers; the results differ by rounding.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from operator import itemgetter
from typing import Any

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

_KEPT = 256  # traced functions in memory
_tracing = threading.Lock()


class Interpretation:
    """``function(*varying, *shared)``, for many calls in which only ``varying`` differs, and only in its values.

    What depends on the shared arguments alone is worked out once. The results are NumPy arrays. A function is compiled
    after all if it holds an operation that has no rule.
    """

    def __init__(self, function: Callable[..., Any], varying: tuple[Any, ...], shared: tuple[Any, ...] = ()) -> None:
        self._function = function
        self._shared = shared
        leaves, structure = jax.tree.flatten((*varying, *shared))
        forms = tuple((kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))
        with _tracing:
            traced, self._results = _traced(function, structure, forms, is_shallow())
        self._variables = traced.jaxpr.invars
        self._outputs = traced.jaxpr.outvars
        count = len(jax.tree.leaves(varying))
        self._program: Program | None = None
        # A later release of JAX may keep an operation's settings in another form. That must cost only time.
        with np.errstate(all="ignore"), suppress(NoRule, AttributeError, KeyError, TypeError):
            self._program = Program(traced, list(map(as_numpy, leaves[count:], self._variables[count:])))

    def __call__(self, *varying: Any) -> Any:
        if self._program is None:
            return jax.device_get(OnHost().call(self._function, *varying, *self._shared, effort=Effort.USUAL))
        with np.errstate(all="ignore"):
            results = self._program(*map(as_numpy, jax.tree.leaves(varying), self._variables))
        return self._results.unflatten(map(from_numpy, results, self._outputs))


@lru_cache(_KEPT)
def _traced(function: Callable[..., Any], structure: Any, forms: tuple[Any, ...], is_shallow: bool) -> tuple[Any, Any]:
    """The function traced for arguments of these forms, and the structure of its results.

    ``is_shallow`` only tells the cache's entries apart.
    """
    arguments = structure.unflatten([jax.ShapeDtypeStruct(*form) for form in forms])
    with jax.disable_jit(False):  # or else every loop would be written out
        traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    return traced, jax.tree.structure(shapes)


def interpreted(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, once."""
    return Interpretation(function, arguments)(*arguments)


class InBatches:
    """``function(*row, *shared)`` for each row of the arguments of a call, stacked.

    The last batch is filled up, so that one program serves any number of rows.
    """

    def __init__(self, function: Callable[..., Any], batch: int, *shared: Any) -> None:
        self._function = _Vectorised(function)
        self._batch = batch
        self._shared = shared
        self._interpretation: Interpretation | None = None

    def __call__(self, *arguments: Any) -> Any:
        count = len(jax.tree.leaves(arguments)[0])
        results = []
        for first in range(0, count, self._batch):
            rows = jax.tree.map(itemgetter(np.minimum(np.arange(first, first + self._batch), count - 1)), arguments)
            if self._interpretation is None:
                self._interpretation = Interpretation(self._function, (rows,), self._shared)
            results.append(self._interpretation(rows))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *results)


@dataclass(frozen=True)
class _Vectorised:
    """A function of one row, for a batch of them. Unlike a closure it is equal to another of the same function."""

    function: Callable[..., Any]

    @property
    def __name__(self) -> str:
        return self.function.__name__

    def __call__(self, rows: tuple[Any, ...], *shared: Any) -> Any:
        return jax.vmap(lambda row: self.function(*row, *shared))(rows)


class Interpreted:
    """Stages that NumPy runs, one after the other."""

    def call(self, stage: Callable[..., Any], *arguments: Any, effort: Effort = Effort.SLIGHT) -> Any:
        return interpreted(stage, *arguments)

    def loop(self, label: str, turn: Callable[..., Any], count: Any, state: Any, *arguments: Any) -> Any:
        with task(label, 0):
            one_turn = Interpretation(turn, (0, state), arguments)
            for number in range(int(count)):
                state = one_turn(number, state)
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
            return InBatches(piece, batch, *arguments)(np.arange(count))


INTERPRETED = Interpreted()
