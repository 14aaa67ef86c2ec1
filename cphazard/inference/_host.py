"""A run driven from the host: it stops early on bad input, shows progress, and can be interrupted."""

import sys
import time
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..data._errors import InputError, raise_for_status
from ..data._lifetimes import Lifetimes
from ..kernels._compile import host_jit
from ..models._base import Model
from ._driver import Plan, Progress, advance, begin
from ._sample import CHAIN_METHODS, Run, conclude, run_plan

MAX_DRAWS = 10_000_000
MAX_DRAW_BYTES = 4 * 2**30
_STRETCH_SECONDS = 0.5

_advance = host_jit(advance, static_argnames="plan", donate_argnames="progress")
_run_plan = host_jit(run_plan, static_argnames="plan")
_conclude = host_jit(conclude)


@partial(host_jit, static_argnames="plan")
def _begin(key: Array, model: Model, rows: Lifetimes, plan: Plan) -> tuple[Any, Progress]:
    setup = model._prepare(rows)
    return setup, begin(key, model, setup, plan)


def run_on_host(seed: int, model: Model, rows: Lifetimes, plan: Plan, progress: bool | None) -> Run:
    """The same draws as ``sample`` gives, as NumPy arrays. A bad status raises."""
    _check_size(model, rows, plan)
    key = jax.random.key(seed)
    if plan.method in CHAIN_METHODS:
        run = jax.device_get(_run_chains(key, model, rows, plan, progress))
    else:
        run = jax.device_get(_run_plan(key, model, rows, plan))
        while run.stats["status"] == 0 and (finer := model._refined(run.stats, rows)) is not None:
            model, run = finer, jax.device_get(_run_plan(key, finer, rows, plan))
    raise_for_status(run.stats["status"])
    return run


def progress_bar(total: int, unit: str, show: bool | None, initial: int = 0) -> Any:
    """A bar on standard error that appears after two seconds; by default only on a terminal or in a notebook."""
    from tqdm import tqdm

    show = sys.stderr.isatty() or "ipykernel" in sys.modules if show is None else show
    return tqdm(total=total, initial=initial, unit=unit, disable=not show, delay=2.0, leave=False)


def _run_chains(key: Array, model: Model, rows: Lifetimes, plan: Plan, show: bool | None) -> Run:
    setup, chains = _begin(key, model, rows, plan)
    raise_for_status(setup.status)
    if plan.devices:
        chains = jax.device_put(chains, NamedSharding(Mesh(np.array(plan.devices), ("chain",)), PartitionSpec("chain")))

    def run(first: int, stop: int) -> float:
        nonlocal chains
        started = time.perf_counter()
        chains = jax.block_until_ready(_advance(model, setup, chains, first, stop, plan))
        return time.perf_counter() - started

    # An empty stretch compiles, and a second shows what every stretch spends on building its tables.
    overhead = min(run(0, 0), run(0, 0))
    done, stretch, target = 0, 4, max(_STRETCH_SECONDS, 20 * overhead)
    with progress_bar(plan.iterations, " sweeps", show) as bar:
        while done < plan.iterations:
            stop = min(done + stretch, plan.iterations)
            stretch = max(1, min(16 * stretch, int(stretch * target / run(done, stop))))
            bar.update(stop - done)
            done = stop
    return _conclude(model, setup, *jax.device_get((chains.draws, chains.flags)))


def _check_size(model: Model, rows: Lifetimes, plan: Plan) -> None:
    count = plan.chains * plan.draws
    most = min(MAX_DRAWS, MAX_DRAW_BYTES // (8 * model._draw_size(rows)))
    if count > most:
        raise InputError(
            f"{plan.chains:,} chains of {plan.draws:,} draws are past this model's limit of {most:,} draws in"
            " all. Ask for fewer, or keep one in several with --thin."
        )
