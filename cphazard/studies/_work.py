"""One replicate of a study as a pure function: its data, its estimates, and the form in which those are kept."""

import hashlib
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError
from ..runtime._user_code import constants_digest

COLUMNS = ("estimate", "low", "high", "truth")


class Output(NamedTuple):
    """One quantity of one estimator. A single number has the shape ()."""

    estimator: str
    quantity: str
    shape: tuple[int, ...]

    @property
    def elements(self) -> list[str]:
        """The name of each of its numbers, such as ``rate[0]``."""
        if not self.shape:
            return [self.quantity]
        return [f"{self.quantity}[{','.join(map(str, index))}]" for index in np.ndindex(self.shape)]


class Work(NamedTuple):
    """What scenarios that differ only in traced numbers share."""

    simulate: Callable[..., Any]
    estimators: tuple[tuple[str, Callable[..., Any]], ...]
    fixed: tuple[tuple[str, Any], ...]
    traced: tuple[str, ...]
    draws_truth: bool  # ``simulate`` gives the true values too

    def replicate(self, seed: Array, scenario_id: Array, number: Array, numbers: dict[str, Array]) -> dict[Any, Array]:
        """By estimator and quantity, on a last axis: the (estimate, low, high), and the truth if that is drawn."""
        scenario = {**dict(self.fixed), **numbers}
        scenario_key = jax.random.fold_in(jax.random.key(seed), scenario_id)
        data_key, key = jax.random.split(jax.random.fold_in(scenario_key, number))
        data = self.simulate(data_key, scenario)
        truth = None
        if self.draws_truth:
            if type(data) is not tuple or len(data) != 2:
                raise InputError(
                    "Without `truth`, simulate must give a pair (data, true values). Give one or the other."
                )
            data, truth = data
        found = {}
        for name, estimator in self.estimators:
            result = estimator(jax.random.fold_in(key, zlib.crc32(str(name).encode())), data, scenario)
            for quantity, value in _by_quantity(name, result):
                columns = _columns(name, value)
                if self.draws_truth:
                    columns.append(true_value(truth, quantity, columns[0].shape, jnp))
                found[name, quantity] = jnp.stack(columns, axis=-1)
        return found

    @property
    def example_arguments(self) -> tuple[Any, ...]:
        return np.int64(0), np.uint32(0), np.int64(0), dict.fromkeys(self.traced, np.float64(0))


class Traced(NamedTuple):
    """A work, known by every operation and constant of its functions, whatever they close over."""

    work: Work
    digest: str
    outputs: tuple[Output, ...]


def traced(work: Work) -> Traced:
    """The work as it computes now. Its outputs are in the order of the estimators, and then of their names."""
    trace = jax.jit(lambda *arguments: work.replicate(*arguments)).trace(*work.example_arguments)
    lowered = trace.lower()
    digest = hashlib.sha256((lowered.as_text() + constants_digest(trace.jaxpr)).encode()).hexdigest()
    names = [name for name, _ in work.estimators]
    outputs = [Output(name, quantity, kind.shape[:-1]) for (name, quantity), kind in lowered.out_info.items()]
    return Traced(work, digest, tuple(sorted(outputs, key=lambda output: names.index(output.estimator))))


def _flat(values: Mapping[Any, Any]) -> dict[Any, Any]:
    """A dict of dicts as one dict, whose names are joined by dots."""
    found = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            found.update({f"{name}.{inner}": item for inner, item in _flat(value).items()})
        else:
            found[name] = value
    return found


def _by_quantity(name: str, result: Any) -> Iterator[tuple[str, Any]]:
    """Each quantity of an estimator's result: a value, a dict of values, or an (estimate, low, high) of dicts."""
    if isinstance(result, Mapping):
        yield from _flat(result).items()
    elif isinstance(result, tuple | list) and any(isinstance(part, Mapping) for part in result):
        parts = [_flat(part) if isinstance(part, Mapping) else {} for part in result]
        if any(part.keys() != parts[0].keys() for part in parts):
            raise InputError(f"The estimator {name!r} gives dicts with different names. Give all three the same.")
        yield from ((quantity, tuple(part[quantity] for part in parts)) for quantity in parts[0])
    else:
        yield "estimate", result


def _columns(name: str, value: Any) -> list[Array]:
    """The (estimate, low, high) of a quantity, in one shape.

    One with no interval gets the impossible one (inf, -inf), to tell it from a failed interval.
    """
    given = value if isinstance(value, tuple | list) else (value, np.inf, -np.inf)
    parts = [jnp.asarray(part, float) for part in given]
    if len(parts) != 3 or any(part.size != 1 and part.shape != parts[0].shape for part in parts):
        raise InputError(
            f"The estimator {name!r} must give a number or an array, or (estimate, low, high) of one shape, or a dict"
            " of these."
        )
    shape = () if parts[0].size == 1 else parts[0].shape
    return [jnp.broadcast_to(part.reshape(()) if part.size == 1 else part, shape) for part in parts]


def true_value(truth: Any, quantity: str, shape: tuple[int, ...], xp: Any) -> Any:
    """The true value of one quantity, in its shape. One number serves for all its elements."""
    if isinstance(truth, Mapping):
        truth = _flat(truth)
        if quantity not in truth:
            raise InputError(f"There is no true value for the quantity {quantity!r}. Add it to the dict of the truth.")
        truth = truth[quantity]
    value = xp.asarray(truth, float)
    if value.size != 1 and value.shape != shape:
        raise InputError(
            f"The truth of {quantity!r} has shape {value.shape}, and its estimate {shape}. Give one number, or one for"
            " each."
        )
    return xp.broadcast_to(value.reshape(()) if value.size == 1 else value, shape)
