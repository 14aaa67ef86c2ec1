"""Ho's accelerated path sampler (Algorithm 3.1) on each side, for a known turning point."""

import jax
import jax.numpy as jnp
from jax import Array

from ....data._depth import is_shallow
from ....kernels._hamiltonian import Hamiltonian
from ..._parts import Chain, Method, Params, Stats
from .._posterior import Setup, allocate, curve_from_path
from .._process import DIRECTION, Side
from . import _paths as paths


def _tables(setup: Setup) -> Setup:
    """The setup with each side's integrals of the powers of G, from each event to the turning point."""
    events = setup.sizes.events + paths.MARGIN
    both = jax.vmap(lambda side, end: paths.event_tails(side, end, events))(setup.sides, DIRECTION * setup.window[0])
    return setup._replace(tails=both if is_shallow() else (both[0], both[1]))


def _chain(setup: Setup, hamiltonian: Hamiltonian) -> Chain:
    """The chain. Its state is the S-path of each side, with axes (side, event)."""
    sides = setup.sides
    tau = setup.window[0]
    room = setup.sizes.room
    counts = jax.vmap(Side.passed_at)(sides, DIRECTION * tau)[:, None]
    events = jnp.arange(setup.sizes.events + 1)[None]

    def init(key: Array, params: Params | None) -> tuple[Array, Array]:
        possible = jnp.bool_(True) if params is None else setup.admits(setup.turning_point(params))
        if params is None or "atom_time" not in params:
            # Between the paper's start, S_i = i, and a path with a single jump.
            stride = jnp.exp(jax.random.uniform(key, (2, 1)) * jnp.log(counts + 1.0)).astype(int)
            return jnp.where(events < counts, events // stride * stride, counts), possible
        if "path_index" in params and "path_size" in params:
            path = paths.Path(params["path_index"].astype(int), params["path_size"].astype(int))
        else:
            path = allocate(key, setup, tau, params)[1]
        levels = jax.vmap(lambda of_side: jnp.zeros(events.size, int).at[of_side.event].add(of_side.size).cumsum())(
            path
        )
        return levels, possible & jnp.all((levels <= events) & ((events < counts) | (levels == counts)))

    def cycle(key: Array, tails: Array, levels: Array, event_count: Array) -> Array:
        accelerated_cycle = paths.shallow_accelerated_cycle if is_shallow() else paths.accelerated_cycle
        return accelerated_cycle(key, paths.Weights(jnp.log(setup.c), tails, None), levels, event_count)

    def step(key: Array, levels: Array) -> tuple[Array, Stats]:
        by_side = jax.random.split(key), setup.tails, levels, counts[:, 0]
        levels = jax.vmap(cycle)(*by_side) if is_shallow() else jnp.stack(list(map(cycle, *by_side)))
        return levels, {"overflow": jnp.any(jnp.sum(jnp.diff(levels) > 0, axis=1) > room)}

    def draw(key: Array, levels: Array) -> Params:
        path = jax.vmap(lambda of_side: paths.to_path(of_side, room)[0])(levels)
        curve = curve_from_path(key, setup, sides, tau, path)
        return {**curve, "path_index": path.event.astype(jnp.int32), "path_size": path.size.astype(jnp.int32)}

    return Chain(init, step, draw)


METHOD = Method(chain=_chain, flags=("overflow",), costly_draw=True, tables=_tables)
