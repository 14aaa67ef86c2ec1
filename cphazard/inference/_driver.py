"""The one chain driver: any sampler, over chains, devices and stretches of iterations.

The key of an iteration comes from its chain and its number alone. So the draws depend neither on how the
iterations are cut into stretches nor on the number of devices, beyond rounding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels._hamiltonian import HMC, NUTS, Trajectory
from ..models._parts import Params, Stats
from ._devices import BY_CHAIN, WHOLE, spread
from ._sampler import Sampler, State


class Plan(NamedTuple):
    """Everything static about a run."""

    method: str
    chains: int
    draws: int
    warmup: int
    thin: int
    flags: tuple[str, ...] = ()
    devices: tuple[Any, ...] = ()
    per_start: int = 1  # consecutive chains that share one start
    kernel: NUTS | HMC = NUTS()
    tuning: int | None = None  # the sweeps in which the kernel tunes itself, where they are kept and so no warm-up
    costly_draw: bool = False

    @property
    def iterations(self) -> int:
        return self.warmup + self.draws * self.thin

    @property
    def lanes(self) -> int:
        """The chains, and spare ones that give every device the same number."""
        return self.chains + -self.chains % max(len(self.devices), 1)


class Progress(NamedTuple):
    """The chains so far. Every leaf has the lane as its first axis."""

    key: Array
    state: State
    draws: Params
    flags: Stats  # for each kept draw, whether any sweep since the one before raised the flag
    trajectories: Stats  # and what the Hamiltonian move of its own sweep reported


def begin(key: Array, chain: Sampler, starts: Params | None, plan: Plan) -> Progress:
    """The chains before their first iteration. ``starts`` holds parameters for each chain."""
    start_key, run_key = jax.random.split(key)

    def one_chain(index: Array) -> Progress:
        params = jax.tree.map(lambda values: values[index], starts)
        state = chain.init(jax.random.fold_in(start_key, index // plan.per_start), params)
        flags = {name: jnp.bool_(False) for name in plan.flags}
        trajectory = Trajectory.blank()._asdict() if "diverging" in flags else {}
        kept = jax.eval_shape(chain.draw, key, state), flags, trajectory
        empty = jax.tree.map(lambda values: jnp.zeros((plan.draws, *values.shape), values.dtype), kept)
        return Progress(jax.random.fold_in(run_key, index), state, *empty)

    return jax.vmap(one_chain)(jnp.minimum(jnp.arange(plan.lanes), plan.chains - 1))


def advance(chain: Sampler, progress: Progress, first: Any, stop: Any, plan: Plan) -> Progress:
    """The chains after the iterations from ``first`` up to ``stop``."""

    def run(chain: Sampler, progress: Progress, first: Any, stop: Any) -> Progress:
        def iterate(iteration: Array, lane: Progress) -> Progress:
            step_key = jax.random.fold_in(lane.key, 2 * iteration)
            state, raised = chain.step(step_key, lane.state)
            # Warm-up writes to the first slot too; the first kept draw overwrites it.
            slot = jnp.maximum(iteration - plan.warmup, 0) // plan.thin
            is_past_warmup = iteration >= plan.warmup

            def draw() -> Params:
                return chain.draw(jax.random.fold_in(lane.key, 2 * iteration + 1), state)

            if plan.costly_draw:
                is_kept = is_past_warmup & ((iteration - plan.warmup + 1) % plan.thin == 0)
                in_slot = jax.tree.map(lambda kept: kept[slot], lane.draws)
                drawn = lax.cond(is_kept, draw, lambda: in_slot)
            else:
                drawn = draw()
            draws = jax.tree.map(lambda kept, new: _put(kept, new, slot), lane.draws, drawn)
            flags = {
                name: _put(kept, (kept[slot] | raised[name]) & is_past_warmup, slot)
                for name, kept in lane.flags.items()
            }
            trajectories = {name: _put(kept, raised[name], slot) for name, kept in lane.trajectories.items()}
            return Progress(lane.key, state, draws, flags, trajectories)

        return lax.fori_loop(
            first, stop, lambda iteration, lanes: jax.vmap(lambda lane: iterate(iteration, lane))(lanes), progress
        )

    return spread(run, plan.devices, (WHOLE, BY_CHAIN, WHOLE, WHOLE), BY_CHAIN)(chain, progress, first, stop)


def results(progress: Progress, plan: Plan) -> tuple[Params, Stats]:
    """The draws and the statistics of the chains, without the spare lanes."""
    by_lane = progress.draws, {**progress.flags, **progress.trajectories}, progress.state.status
    draws, stats, status = jax.tree.map(lambda values: values[: plan.chains], by_lane)
    if isinstance(plan.kernel, HMC):
        stats["fixed_length"] = np.bool_(True)
    return draws, {**stats, "status": status.max()}


def _put(kept: Array, value: Array, slot: Array) -> Array:
    return lax.dynamic_update_index_in_dim(kept, value, slot, 0)
