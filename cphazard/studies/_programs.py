"""A study's functions as compiled programs, and the digests by which a checkpoint knows them."""

import hashlib
import zlib
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from ..data._errors import InputError
from ..runtime._compile import compile_apart
from ..runtime._disk_cache import software
from ..runtime._user_code import constants_digest

_CHUNK = 128  # replicates at once on one device, unless the memory budget allows fewer


class Work(NamedTuple):
    """What scenarios that differ only in traced numbers share."""

    simulate: Callable[..., Any]
    estimators: tuple[tuple[str, Callable[..., Any]], ...]
    fixed: tuple[tuple[str, Any], ...]
    traced: tuple[str, ...]

    def replicate(self, seed: Array, scenario_id: Array, number: Array, numbers: dict[str, Array]) -> dict[Any, Array]:
        """Each estimator's (estimate, low, high) on the data set of this ``number``."""
        scenario = {**dict(self.fixed), **numbers}
        scenario_key = jax.random.fold_in(jax.random.key(seed), scenario_id)
        data_key, key = jax.random.split(jax.random.fold_in(scenario_key, number))
        data = self.simulate(data_key, scenario)
        found = {}
        for name, estimator in self.estimators:
            result = estimator(jax.random.fold_in(key, zlib.crc32(str(name).encode())), data, scenario)
            for quantity, value in (result if isinstance(result, Mapping) else {"estimate": result}).items():
                found[name, quantity] = _triple(name, value)
        return found

    def trace(self, function: Callable[..., Any]) -> Any:
        numbers = dict.fromkeys(self.traced, np.float64(0))
        return jax.jit(function).trace(np.int64(0), np.uint32(0), np.int64(0), numbers)


def identity(works: Iterable[Work]) -> dict[str, str]:
    """Digests of every operation and constant of the functions, whatever they close over, and of the software."""
    digest = hashlib.sha256()
    for work in dict.fromkeys(works):
        traced = work.trace(lambda *arguments, work=work: work.replicate(*arguments))
        digest.update(traced.lower().as_text().encode())
        digest.update(constants_digest(traced.jaxpr).encode())
    return {"programs": digest.hexdigest(), "software": jax.default_backend() + software()}


@lru_cache(maxsize=64)
def program(work: Work, devices: Any, memory: int, chunk: int | None, digest: str) -> Any:
    """The compiled function of one chunk. It gives every host the (estimate, low, high) of each replicate.

    A new ``digest`` compiles anew, for functions whose global variables have changed.
    """

    def compile_for(size: int) -> Any:
        def on_device(seed: Array, scenario_id: Array, first: Array, numbers: dict[str, Array]) -> Any:
            replicate_numbers = first + size * jax.lax.axis_index("device") + jnp.arange(size)
            found = jax.vmap(lambda number: work.replicate(seed, scenario_id, number, numbers))(replicate_numbers)
            return jax.lax.all_gather(found, "device", tiled=True)

        specs: dict[str, Any] = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
        sharded = jax.shard_map(on_device, mesh=Mesh(np.array(devices), ("device",)), check_vma=False, **specs)
        return compile_apart(work.trace(sharded).lower())

    size = chunk or _CHUNK
    compiled = compile_for(size)
    while chunk is None and (need := getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)) > memory:
        if size == 1:
            raise InputError(f"One replicate needs {need:,} bytes, which is past the budget. Raise memory.")
        size = max(1, min(size // 2, size * memory // need))
        compiled = compile_for(size)
    return compiled


def _triple(name: str, value: Any) -> Array:
    """The (estimate, low, high) of a result.

    One with no interval gets the impossible one (inf, -inf), to tell it from a failed interval.
    """
    parts = [
        jnp.asarray(part, float) for part in (value if isinstance(value, tuple | list) else (value, np.inf, -np.inf))
    ]
    if len(parts) != 3 or any(part.size != 1 for part in parts):
        raise InputError(f"The estimator {name!r} must give one number, or (estimate, low, high), or a dict of these.")
    return jnp.stack([part.reshape(()) for part in parts])
