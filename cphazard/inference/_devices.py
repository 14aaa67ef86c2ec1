"""Where a run happens. Devices that the caller names are used, or refused."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, get_abstract_mesh

from ..data._errors import InputError
from ..data._pytree import is_traced

WHOLE = PartitionSpec()
BY_CHAIN = PartitionSpec("chain")


def named_devices(devices: Any) -> tuple[Any, ...]:
    """The argument ``devices``, checked."""
    chosen = [devices] if isinstance(devices, jax.Device) else np.ravel(np.array(devices, object)).tolist()
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen) or len(set(chosen)) < len(chosen):
        raise InputError(f"`devices` is {devices!r}. Give a list of distinct devices, such as jax.local_devices().")
    if len({device.platform for device in chosen}) > 1:
        raise InputError("`devices` holds devices of several platforms. Give those of one.")
    if not get_abstract_mesh().empty:
        raise InputError(
            "`devices` cannot be obeyed inside shard_map or jax.set_mesh, whose mesh decides. Leave it out."
        )
    return tuple(chosen)


def dividing_devices(chains: int) -> tuple[Any, ...]:
    """As many of the local devices as divide the chains evenly; none if that is one."""
    count = max(n for n in range(1, jax.local_device_count() + 1) if chains % n == 0)
    return tuple(jax.local_devices()[:count]) if count > 1 else ()


def placed(tree: Any, devices: tuple[Any, ...], spec: PartitionSpec = WHOLE) -> Any:
    """Arrays, or their shapes, on these devices."""
    if not devices:
        return tree
    sharding = NamedSharding(_mesh(devices), spec)
    if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(tree)):
        return jax.tree.map(lambda shape: shape.update(sharding=sharding), tree)

    def put(leaf: Any) -> Any:
        if spec == WHOLE or is_traced(leaf):
            return jax.device_put(leaf, sharding)
        if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.device_put(np.asarray(leaf), sharding)  # cutting it up on a device would compile a program
        return jax.random.wrap_key_data(put(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))

    return jax.tree.map(put, tree)


def spread(function: Callable[..., Any], devices: tuple[Any, ...], given: Any, returned: Any) -> Callable[..., Any]:
    """The function with its work spread over the devices. ``given`` and ``returned`` are its partition specs."""
    if not devices:
        return function
    return jax.shard_map(function, mesh=_mesh(devices), in_specs=given, out_specs=returned, check_vma=False)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("chain",))
