"""``sample``: plan a run, make its draws, and report failure as a status."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError, Status, fatal, whole_number
from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..data._periods import log_risk_factor
from ..data._pytree import first_failure
from ..kernels._hamiltonian import HMC, NUTS
from ..models._likelihood import batch_shape, gathered
from ..models._model import Model, parts
from ..models._parts import Method, Params, Setup, Stats
from ..runtime._compile import Effort
from ..runtime._stages import TRACED, Fixed, Stages
from ..runtime._transforms import sealed
from ._by_cause import for_each_cause, merged
from ._devices import WHOLE, named_devices, placed, spread
from ._driver import Plan, advance, begin, results
from ._methods import METHODS, checked_kernel, choose_method, entered, method_of
from ._sampler import blanked, build, only_tau, setup_of, start_at

_EVIDENCES = ("log_evidence", "log_evidence_no_change", "log_evidence_by_shape")


class Run(NamedTuple):
    """What ``sample`` returns.

    Attributes:
        draws: Arrays by parameter name, with axes (chain, draw, ...). They are NaN when the status is bad.
        stats: ``status`` (a ``Status`` value), and by method ``log_evidence`` and others. A Hamiltonian move adds
            ``diverging``, ``accept_prob``, ``num_steps``, ``step_size`` and ``energy``, with axes (chain, draw).
            ``plan`` tells ``Fit.from_run`` the method, the warm-up and the thinning.
    """

    draws: Params
    stats: Stats


jax.export.register_namedtuple_serialization(Run, serialized_name="cphazard.Run")


def make_plan(
    model: Model,
    rows: Lifetimes,
    method: str,
    chains: int,
    draws: int,
    warmup: int,
    thin: int,
    devices: Any = None,
    started: bool = False,
    kernel: Any = None,
) -> Plan:
    """The plan of a run, from checked arguments.

    Where the user says how the chains are ``started``, ``auto`` prefers a method that has chains; and with a
    ``kernel``, one that can use it.
    """

    def suits(offered: Method) -> bool:
        return offered.is_hamiltonian if kernel else offered.chain is not None or not started

    name = choose_method(model, rows, method, suits)
    chains = whole_number("chains", chains, 1)
    draws = whole_number("draws", draws, 1)
    warmup = whole_number("warmup", warmup, 0)
    thin = whole_number("thin", thin, 1)
    chosen = method_of(model, rows, name)
    has_chain = chosen.chain is not None
    return Plan(
        method=name,
        chains=chains,
        draws=draws,
        warmup=warmup if has_chain else 0,
        thin=thin if has_chain else 1,
        flags=chosen.flags,
        costly_draw=chosen.costly_draw,
        devices=() if devices is None else named_devices(devices),
        kernel=checked_kernel(kernel, name, chosen),
    )


def chain_starts(model: Model, rows: Lifetimes, init: Any, plan: Plan) -> Params | None:
    """``init`` as parameters with the chain as their first axis."""
    if init is None:
        return None
    if method_of(model, rows, plan.method).chain is None:
        raise InputError(f"The method {plan.method!r} has no chain to start. Leave out `init`, or name a sampler.")
    likelihood = parts(model).likelihood
    if only_tau(init):
        likelihood = likelihood._replace(ranks={"tau": 1})
    init = gathered(likelihood, init)
    batch = batch_shape(likelihood, init)
    if batch not in ((), (plan.chains,)) or any(array.shape[: len(batch)] != batch for array in init.values()):
        raise InputError(f"`init` needs one start, or a first axis with one for each of the {plan.chains} chains.")
    start_at(model, rows, jax.tree.map(lambda array: np.zeros(array.shape[len(batch) :]), init))
    return init if batch else jax.tree.map(lambda array: jnp.broadcast_to(array, (plan.chains, *array.shape)), init)


def _of_causes(runs: dict[str, Run]) -> Run:
    return Run(*(merged({cause: run[part] for cause, run in runs.items()}) for part in range(2)))


@for_each_cause(_of_causes)
def sample(
    key: Array,
    model: Model,
    data: Lifetimes | Events,
    method: str = "auto",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    thin: int = 1,
    devices: Sequence[Any] | None = None,
    superchains: int | None = None,
    init: Params | None = None,
    kernel: NUTS | HMC | None = None,
) -> Run:
    """Draw from the posterior. It is pure JAX: it works under ``jit``, ``vmap`` and ``shard_map``.

    Args:
        key: A JAX random key.
        model: A model, such as ``StepHazard()``.
        data: One data set. Map over stacked ones with ``jax.vmap``.
        method: ``auto``, ``exact``, ``gibbs``, ``hmc-gibbs``, ``sis``, ``importance``, or ``mle``, whose draws are a
            bootstrap.
        chains: Chains, each from its own dispersed start.
        draws: Draws kept from each chain.
        warmup: Sweeps discarded at the start of each chain.
        thin: Sweeps for each draw kept.
        devices: Devices to spread the chains over, such as ``jax.local_devices()``. A method without chains cannot
            be divided: each device runs all of it.
        superchains: The number of distinct starts, for ``nested_rhat``. Consecutive chains share one.
        init: Parameters to start from: one set, or one for each chain along a first axis. ``tau`` alone will do.
        kernel: The settings of ``NUTS``, or ``HMC`` of a fixed length, for a method that makes such moves.

    >>> run = sample(jax.random.key(0), StepHazard(), Lifetimes([1.0, 2.0, 9.0]), draws=100)
    >>> run.draws["rate"].shape, int(run.stats["status"])
    ((4, 100, 2), 0)
    """
    if isinstance(key, Integral):
        raise InputError(f"`key` must be a JAX random key, and not a seed. Give jax.random.key({key}).")
    model, rows = entered(model, data)
    plan = make_plan(model, rows, method, chains, draws, warmup, thin, devices, init is not None, kernel)
    if superchains is not None:
        if chains % whole_number("superchains", superchains, 1):
            raise InputError(f"{chains} chains do not divide into {superchains} superchains. Use a multiple.")
        plan = plan._replace(per_start=chains // superchains)
    if (traced_units := method_of(model, rows, plan.method).traced_units) is not None:
        rows = traced_units(rows)
    arguments = placed((key, model, rows, chain_starts(model, rows, init, plan)), plan.devices)
    return sealed(partial(_run, plan=plan))(*arguments)


@partial(jax.jit, static_argnames="plan")
def _run(key: Array, model: Model, rows: Lifetimes, starts: Params | None, plan: Plan) -> Run:
    if method_of(model, rows, plan.method).chain is None:
        run = spread(partial(run_direct, TRACED, plan=plan), plan.devices, WHOLE, WHOLE)(key, model, rows)
    else:
        chain = build(model, rows, plan.method, plan.warmup, plan.kernel)
        progress = advance(chain, begin(key, chain, starts, plan), 0, plan.iterations, plan)
        run = conclude(model, setup_of(chain), *results(progress, plan), plan.method)
    return Run(run.draws, {**run.stats, "plan": jnp.array([METHODS.index(plan.method), plan.warmup, plan.thin])})


def run_direct(stages: Stages, key: Array, model: Model, rows: Lifetimes, plan: Plan) -> Run:
    """The run of a method that has no chain."""
    staged = method_of(model, rows, plan.method).staged
    if staged is None:
        return stages.call(_at_once, key, model, rows, Fixed(plan), effort=Effort.USUAL)
    setup = stages.call(prepared, model, rows)
    return stages.call(_by_chain, model, setup, *staged(stages, key, setup, plan.chains * plan.draws), Fixed(plan))


def _at_once(key: Array, model: Model, rows: Lifetimes, plan: Fixed) -> Run:
    setup = prepared(model, rows)
    direct = method_of(model, rows, plan.value.method).direct
    assert direct is not None
    return _by_chain(model, setup, *direct(key, setup, plan.value.chains * plan.value.draws), plan)


def prepared(model: Model, rows: Lifetimes) -> Setup:
    return parts(model).prepare(rows)


def _by_chain(model: Model, setup: Setup, draws: Params, stats: Stats, plan: Fixed) -> Run:
    """The run, with its draws cut into chains."""
    draws = in_chains(draws, plan.value.chains, plan.value.draws)
    factor = log_risk_left_out(model, setup, plan.value.method)
    stats = {name: value + factor if name in _EVIDENCES else value for name, value in stats.items()}
    return conclude(model, setup, draws, stats)


def in_chains(flat: Params, chains: int, draws: int) -> Params:
    """Flat draws with axes (chain, draw, ...). Draws that were made in whole batches may have spare ones at the end."""
    return {name: array[: chains * draws].reshape(chains, draws, *array.shape[1:]) for name, array in flat.items()}


def log_risk_left_out(model: Model, setup: Setup, method: str) -> Any:
    """The log of the factor that the rows' risks put on the likelihood, if the method's evidences lack it; else 0."""
    if method == "mle" or setup.rows.log_risk is None or not method_of(model, setup.rows, method).tabulated:
        return 0.0
    return log_risk_factor(setup.rows)


def conclude(model: Model, setup: Setup, draws: Params, stats: Stats, method: str | None = None) -> Run:
    """The run with its status settled, and its draws blanked if that is bad.

    A chain's ``method`` may have more to say of them.
    """
    tally = None if method is None else method_of(model, setup.rows, method).tally
    stats = {**parts(model).fixed(setup), **({} if tally is None else tally(setup, draws)), **stats}
    broken = jnp.stack([jnp.isnan(values).any() for values in draws.values()]).any()
    method_status = stats.get("status", 0)
    status = first_failure(
        (setup.status != 0, setup.status),
        (fatal(method_status), method_status),
        (jnp.any(stats.pop("overflow", False)), Status.CAPACITY),
        (broken | ~jnp.isfinite(stats.get("log_evidence", 0.0)), Status.NOT_FINITE),
    )
    stats.update(
        blanked({name: value for name, value in stats.items() if name.startswith("log_evidence")}, status == 0)
    )
    return Run(
        blanked(draws, status == 0),
        {**stats, "status": first_failure((status != 0, status), (method_status != 0, method_status))},
    )
