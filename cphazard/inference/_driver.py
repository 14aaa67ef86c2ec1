"""The one chain driver: any model's sweep, over chains, devices and stretches of iterations.

The key of an iteration comes from its chain and its number alone. So the draws depend neither on how the
iterations are cut into stretches nor on the number of devices, beyond rounding.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..models._base import Model, Params, Stats


class Plan(NamedTuple):
    """Everything static about a run."""

    method: str
    chains: int
    draws: int
    warmup: int
    thin: int
    devices: tuple[Any, ...] = ()
    per_start: int = 1  # consecutive chains that share one start

    @property
    def iterations(self) -> int:
        return self.warmup + self.draws * self.thin


class Progress(NamedTuple):
    """The chains so far. Every leaf has the chain as its first axis."""

    key: Array
    state: Any
    draws: Params
    flags: Stats  # for each kept draw, whether any sweep since the one before raised the flag


def usable_devices(devices: Sequence[Any] | None, chains: int) -> tuple[Any, ...]:
    """As many of the devices as divide the chains evenly; none if that is one."""
    count = max((n for n in range(1, len(devices or ()) + 1) if chains % n == 0), default=1)
    return tuple(devices[:count]) if devices and count > 1 else ()


def begin(key: Array, model: Model, setup: Any, plan: Plan) -> Progress:
    chain = model._chain(setup, plan.method, plan.warmup)
    start_key, run_key = jax.random.split(key)

    def one(index: Array) -> Progress:
        state = chain.init(jax.random.fold_in(start_key, index // plan.per_start))
        kept = jax.eval_shape(chain.draw, key, state), {name: jnp.bool_(False) for name in chain.flags}
        empty = jax.tree.map(lambda a: jnp.zeros((plan.draws, *a.shape), a.dtype), kept)
        return Progress(jax.random.fold_in(run_key, index), state, *empty)

    return jax.vmap(one)(jnp.arange(plan.chains))


def advance(model: Model, setup: Any, progress: Progress, first: Any, stop: Any, plan: Plan) -> Progress:
    """Run the iterations from ``first`` up to ``stop``."""

    def run(model: Model, setup: Any, progress: Progress, first: Any, stop: Any) -> Progress:
        chain = model._chain(setup, plan.method, plan.warmup)

        def iterate(i: Array, now: Progress) -> Progress:
            step_key, draw_key = jax.random.fold_in(now.key, 2 * i), jax.random.fold_in(now.key, 2 * i + 1)
            state, raised = chain.step(step_key, now.state)
            # Warm-up writes to the first slot too; the first kept draw overwrites it.
            slot = jnp.maximum(i - plan.warmup, 0) // plan.thin
            draws = jax.tree.map(lambda kept, new: _put(kept, new, slot), now.draws, chain.draw(draw_key, state))
            flags = {
                n: _put(kept, (kept[slot] | raised[n]) & (i >= plan.warmup), slot) for n, kept in now.flags.items()
            }
            return Progress(now.key, state, draws, flags)

        return lax.fori_loop(first, stop, lambda i, every: jax.vmap(lambda now: iterate(i, now))(every), progress)

    return _spread(run, plan.devices)(model, setup, progress, first, stop)


def _put(kept: Array, value: Array, slot: Array) -> Array:
    return lax.dynamic_update_index_in_dim(kept, value, slot, 0)


def _spread(run: Callable[..., Progress], devices: tuple[Any, ...]) -> Callable[..., Progress]:
    if not devices:
        return run
    whole, split = PartitionSpec(), PartitionSpec("chain")
    specs: dict[str, Any] = {"in_specs": (whole, whole, split, whole, whole), "out_specs": split}
    return jax.shard_map(run, mesh=Mesh(np.array(devices), ("chain",)), check_vma=False, **specs)
