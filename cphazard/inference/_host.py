"""A run driven from the host: it stops early on bad input, shows progress, and can be interrupted."""

import sys
import time
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ..data._errors import raise_for_status
from ..data._lifetimes import Lifetimes
from ..kernels._compile import host_jit
from ..models._model import Model, parts
from ..models._parts import Params
from ._devices import BY_CHAIN, placed
from ._driver import Plan, Progress, advance, begin, results
from ._memory import check_draws
from ._methods import method_of
from ._sample import Run, conclude, run_direct
from ._sampler import Sampler, build, setup_of

_STRETCH_SECONDS = 0.5

_advance = host_jit(advance, static_argnames="plan", donate_argnames="progress")
_run_direct = host_jit(run_direct, static_argnames="plan")
_conclude = host_jit(conclude)


@partial(host_jit, static_argnames="plan")
def _begin(key: Array, model: Model, rows: Lifetimes, starts: Params | None, plan: Plan) -> tuple[Sampler, Progress]:
    chain = build(model, rows, plan.method, plan.warmup)
    return chain, begin(key, chain, starts, plan)


def run_on_host(
    seed: int, model: Model, rows: Lifetimes, plan: Plan, progress: bool | None = False, starts: Params | None = None
) -> Run:
    """The same draws as ``sample`` gives, as NumPy arrays. A bad status raises."""
    check_draws(plan.chains, plan.draws, parts(model).draw_size(rows))
    with jax.default_device(plan.devices[0]) if plan.devices else nullcontext():
        key = jax.random.key(seed)
        if method_of(model, rows, plan.method).chain is not None:
            run = jax.device_get(_run_chains(key, model, rows, starts, plan, progress))
        else:
            run = jax.device_get(_run_direct(key, model, rows, plan))
        while run.stats["status"] == 0 and (refine := method_of(model, rows, plan.method).refined) is not None:
            if (model := refine(run.stats)) is None:
                break
            run = jax.device_get(_run_direct(key, model, rows, plan))
    raise_for_status(run.stats["status"])
    return run


def progress_bar(total: int, unit: str, show: bool | None, initial: int = 0) -> Any:
    """A bar on standard error that appears after two seconds; by default only on a terminal or in a notebook."""
    from tqdm import tqdm

    show = sys.stderr.isatty() or "ipykernel" in sys.modules if show is None else show
    return tqdm(total=total, initial=initial, unit=unit, disable=not show, delay=2.0, leave=False)


def _run_chains(key: Array, model: Model, rows: Lifetimes, starts: Params | None, plan: Plan, show: bool | None) -> Run:
    chain, chains = _begin(key, model, rows, starts, plan)
    raise_for_status(np.max(jax.device_get(chains.state.status)))
    setup, chain, chains = setup_of(chain), placed(chain, plan.devices), placed(chains, plan.devices, BY_CHAIN)

    def run(first: int, stop: int) -> float:
        nonlocal chains
        started = time.perf_counter()
        chains = jax.block_until_ready(_advance(chain, chains, first, stop, plan))
        return time.perf_counter() - started

    # An empty stretch compiles, and a second shows what every stretch spends before its first sweep.
    overhead = min(run(0, 0), run(0, 0))
    done, stretch, target = 0, 4, max(_STRETCH_SECONDS, 20 * overhead)
    with progress_bar(plan.iterations, " sweeps", show) as bar:
        while done < plan.iterations:
            stop = min(done + stretch, plan.iterations)
            stretch = max(1, min(16 * stretch, int(stretch * target / run(done, stop))))
            bar.update(stop - done)
            done = stop
    return _conclude(model, setup, *results(jax.device_get(chains._replace(key=None)), plan))
