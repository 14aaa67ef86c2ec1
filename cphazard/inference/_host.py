"""A run driven from the host: it stops early on bad input, shows progress, and can be interrupted."""

from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
from jax import Array

from ..data._errors import raise_for_status
from ..data._lifetimes import Lifetimes
from ..models._model import Model, parts, unlabelled
from ..models._parts import Params
from ..runtime._compile import Effort, host_jit, host_key
from ..runtime._progress import task
from ..runtime._stages import in_stretches, on_host
from ..runtime.interpreter._function import INTERPRETED, interpreted
from ._devices import BY_CHAIN, placed
from ._driver import Plan, Progress, advance, begin, results
from ._memory import check_draws
from ._methods import method_of
from ._sample import Run, conclude, log_risk_left_out, prepared, run_direct
from ._sampler import Sampler, build, setup_of

_advance = host_jit(advance, static=(4,), donate=(1,))
_conclude = host_jit(conclude, static=(4,), effort=Effort.SLIGHT)


@partial(host_jit, static=(4,), effort=Effort.SLIGHT)
def _begin(key: Array, model: Model, rows: Lifetimes, starts: Params | None, plan: Plan) -> tuple[Sampler, Progress]:
    chain = build(model, rows, plan.method, plan.warmup if plan.tuning is None else plan.tuning, plan.kernel)
    return chain, begin(key, chain, starts, plan)


def run_on_host(
    seed: int, model: Model, rows: Lifetimes, plan: Plan, starts: Params | None = None, compiled: bool = True
) -> Run:
    """The same draws as ``sample`` gives, as NumPy arrays. A bad status raises.

    Unless it is to be ``compiled``, a method without chains is run by NumPy.
    """
    model, rows = unlabelled(model, rows)
    sharing = plan.devices if method_of(model, rows, plan.method).chain is not None else plan.devices[:1]
    check_draws(plan.chains, plan.draws, parts(model).draw_size(rows), sharing)
    direct = partial(on_host, run_direct) if compiled else partial(run_direct, INTERPRETED)
    with jax.default_device(plan.devices[0]) if plan.devices else nullcontext():
        key = host_key(seed) if compiled else interpreted(jax.random.key, seed)
        if method_of(model, rows, plan.method).chain is not None:
            run = _fetched(_run_chains(key, model, rows, starts, plan))
        else:
            run = _fetched(direct(key, model, rows, plan._replace(devices=())))
        while run.stats["status"] == 0 and (refine := method_of(model, rows, plan.method).refined) is not None:
            if (model := refine(run.stats)) is None:
                break
            run = _fetched(direct(key, model, rows, plan._replace(devices=())))
    raise_for_status(run.stats["status"])
    return run


def estimate_on_host(model: Model, rows: Lifetimes, method: str, count: int) -> float | None:
    """The method's rough log evidence, by NumPy, ahead of a run of ``count`` draws; None if it has none."""
    model, rows = unlabelled(model, rows)
    if (estimate := method_of(model, rows, method).estimate) is None:
        return None
    setup = INTERPRETED.call(prepared, model, rows)
    raise_for_status(setup.status)
    return float(estimate(INTERPRETED, setup, count) + log_risk_left_out(model, setup, method))


def _fetched(run: Run) -> Run:
    """The run on the host. This wait can be interrupted, which that of a plain copy cannot."""
    return jax.device_get(jax.block_until_ready(run))


def _run_chains(key: Array, model: Model, rows: Lifetimes, starts: Params | None, plan: Plan) -> Run:
    """The chains run in stretches, with their progress shown."""
    chain, chains = _begin.foresee(key, model, rows, starts, plan)
    _advance.foresee(placed(chain, plan.devices), placed(chains, plan.devices, BY_CHAIN), 0, 0, plan)
    chain, chains = jax.block_until_ready(_begin(key, model, rows, starts, plan))
    raise_for_status(np.max(jax.device_get(chains.state.status)))
    setup = setup_of(chain)
    chain = placed(chain, plan.devices)
    chains = placed(chains, plan.devices, BY_CHAIN)

    def run(first: int, stop: int) -> None:
        nonlocal chains
        chains = jax.block_until_ready(_advance(chain, chains, first, stop, plan))
        # An empty array comes back whole on every device, and in that form would need a second program.
        chains = jax.tree.map(lambda leaf: leaf if leaf.size else placed(leaf, plan.devices, BY_CHAIN), chains)

    with task("sampling") as shown:
        in_stretches(run, plan.iterations, shown, first=4)
    return _conclude(model, setup, *results(jax.device_get(chains._replace(key=None)), plan), plan.method)
