"""A study's chunks as compiled programs, of a size that suits the devices."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from ..data._errors import InputError
from ..inference._memory import free_on_devices
from ..runtime._compile import ProgramByDigest
from ._hosts import from_first_host
from ._work import Traced

_FIRST_CHUNK = 128  # replicates at once on one device, before it is known what one needs
_HOST_BUDGET = 2**29
_DEVICE_SHARE = 0.5  # of an accelerator's free memory


class Sizing(NamedTuple):
    """What sets the number of replicates that one device takes at once."""

    budget: int  # bytes
    first: int  # the size that is tried first
    most: int
    is_given: bool


def sizing(devices: tuple[Any, ...], replicates: int, memory: int | None, chunk: int | None) -> Sizing:
    """An accelerator is filled up to the budget. On a CPU a larger chunk gains little, and delays the checkpoints."""
    free = from_first_host(np.float64(free_on_devices(devices)))
    if chunk is not None:
        return Sizing(0, chunk, chunk, True)
    if np.isinf(free):
        return Sizing(memory or _HOST_BUDGET, _FIRST_CHUNK, _FIRST_CHUNK, False)
    each_device = -(-replicates // len(devices))
    budget = memory or _power_of_two_below(_DEVICE_SHARE * free)  # so that a little less free memory compiles nothing
    return Sizing(budget, min(_FIRST_CHUNK, each_device), each_device, False)


def _power_of_two_below(value: float) -> int:
    return 1 << max(int(value).bit_length() - 1, 0)


def start_compiling(work: Traced, devices: tuple[Any, ...], sizes: Sizing) -> None:
    """Set the program of the first size compiling, in another thread."""
    _program(work, devices, sizes.first)


@lru_cache(maxsize=64)
def program(work: Traced, devices: tuple[Any, ...], sizes: Sizing) -> Any:
    """The compiled function of one chunk. It gives every host the results, with axes (replicate, number, column)."""
    size = sizes.first
    compiled = _program(work, devices, size).ready()
    if sizes.is_given:
        return compiled
    if (roomy := min(_chunk_within(sizes.budget, compiled, size), sizes.most)) > size:
        size = -(-sizes.most // -(-sizes.most // roomy))  # equal chunks, so that the last is not mostly spare
        compiled = _program(work, devices, size).ready()
    while (need := _bytes_needed(compiled)) > sizes.budget:
        if size == 1:
            raise InputError(f"One replicate needs {need:,} bytes, which is past the budget. Raise memory.")
        size = max(1, min(size // 2, _chunk_within(sizes.budget, compiled, size)))
        compiled = _program(work, devices, size).ready()
    return compiled


def _bytes_needed(compiled: Any) -> int:
    facts = compiled.memory_analysis()
    return getattr(facts, "temp_size_in_bytes", 0) + getattr(facts, "output_size_in_bytes", 0)


def _chunk_within(budget: int, compiled: Any, size: int) -> int:
    """The chunk that would fill the budget, from the program for a chunk of this size."""
    need = _bytes_needed(compiled)
    return size * budget // need if need else size


@lru_cache(maxsize=64)
def _program(work: Traced, devices: tuple[Any, ...], size: int) -> ProgramByDigest:
    def on_device(seed: Array, scenario_id: Array, first: Array, numbers: dict[str, Array]) -> Array:
        replicate_numbers = first + size * jax.lax.axis_index("device") + jnp.arange(size)
        found = jax.vmap(lambda number: work.work.replicate(seed, scenario_id, number, numbers))(replicate_numbers)
        arrays = [found[output.estimator, output.quantity] for output in work.outputs]
        table = jnp.concatenate([array.reshape(size, -1, array.shape[-1]) for array in arrays], axis=1)
        return jax.lax.all_gather(table, "device", tiled=True)

    specs: dict[str, Any] = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
    sharded = jax.shard_map(on_device, mesh=Mesh(np.array(devices), ("device",)), check_vma=False, **specs)
    digest = repr((work.digest, work.outputs, size))
    return ProgramByDigest("study", digest, sharded, work.work.example_arguments, devices)
