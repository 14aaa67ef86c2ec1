"""The JAX layer's entry points: choose a method, run it, and report failure as a status."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError, Status, one_of, whole_number
from ..data._lifetimes import Events, Lifetimes
from ..data._pytree import first_failure, is_traced, require_x64
from ..models._base import Model, Params, Stats
from ..models._profile import maximum
from ._driver import Plan, advance, begin, usable_devices

METHODS = ("auto", "exact", "gibbs", "hmc-gibbs", "sis", "mle")
CHAIN_METHODS = ("gibbs", "hmc-gibbs")


class Run(NamedTuple):
    """What ``sample`` returns.

    Attributes:
        draws: Arrays by parameter name, with axes (chain, draw, ...). They are NaN when the status is bad.
        stats: ``status`` (a ``Status`` value), and by method ``log_evidence``, ``diverging`` and others.
    """

    draws: Params
    stats: Stats


def choose_method(model: Model, rows: Lifetimes, method: str) -> str:
    offered = model._methods(rows)
    method = model._auto(rows) if one_of("method", method, METHODS) == "auto" else method
    reason = offered.get(method, f"the {model._name} model does not have it")
    if reason is not None:
        others = [name for name, why in offered.items() if why is None]
        remedy = f"Use --method {' or '.join(others)}." if others else "Round the times, or fix the number of changes."
        raise InputError(f"The method {method!r} cannot run here: {reason}. {remedy}")
    return method


def make_plan(method: str, chains: int, draws: int, warmup: int, thin: int, devices: Sequence[Any] | None) -> Plan:
    sizes = whole_number("chains", chains, 1), whole_number("draws", draws, 1)
    lengths = whole_number("warmup", warmup, 0), whole_number("thin", thin, 1)
    if method not in CHAIN_METHODS:
        return Plan(method, *sizes, 0, 1)
    return Plan(method, *sizes, *lengths, usable_devices(devices, chains))


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"The model is {model!r}. Give a model object, such as cphazard.StepHazard().")
    return model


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
) -> Run:
    """Draw from the posterior. It is pure JAX: it works under ``jit``, ``vmap`` and ``shard_map``.

    Args:
        key: A JAX random key.
        model: A model, such as ``StepHazard()``.
        data: One data set. Map over stacked ones with ``jax.vmap``.
        method: ``auto``, ``exact``, ``gibbs``, ``hmc-gibbs``, ``sis``, or ``mle``, whose draws are a bootstrap.
        chains: Chains, each from its own dispersed start.
        draws: Draws kept from each chain.
        warmup: Sweeps discarded at the start of each chain.
        thin: Sweeps for each draw kept.
        devices: Devices to spread the chains over, such as ``jax.local_devices()``.
        superchains: The number of distinct starts, for ``nested_rhat``. Consecutive chains share one.

    >>> run = sample(jax.random.key(0), StepHazard(), Lifetimes([1.0, 2.0, 9.0]), draws=100)
    >>> run.draws["rate"].shape, int(run.stats["status"])
    ((4, 100, 2), 0)
    """
    require_x64()
    rows = check_model(model)._rows(data)
    if not is_traced((model, rows)):
        model = model._sized(jax.device_get(rows), np.zeros(0))
    plan = make_plan(choose_method(model, rows, method), chains, draws, warmup, thin, devices)
    if superchains is not None:
        if chains % whole_number("superchains", superchains, 1):
            raise InputError(f"{chains} chains do not divide into {superchains} superchains. Use a multiple.")
        plan = plan._replace(per_start=chains // superchains)
    return run_plan(key, model, rows, plan)


@partial(jax.jit, static_argnames="plan")
def run_plan(key: Array, model: Model, rows: Lifetimes, plan: Plan) -> Run:
    setup = model._prepare(rows)
    if plan.method in CHAIN_METHODS:
        progress = advance(model, setup, begin(key, model, setup, plan), 0, plan.iterations, plan)
        return conclude(model, setup, progress.draws, progress.flags)
    draws, stats = model._direct(key, setup, plan.method, plan.chains * plan.draws)
    return conclude(
        model, setup, jax.tree.map(lambda a: a.reshape(plan.chains, plan.draws, *a.shape[1:]), draws), stats
    )


def conclude(model: Model, setup: Any, draws: Params, stats: Stats) -> Run:
    """Settle the status, and blank the draws if it is bad, so that they cannot be used by mistake."""
    stats = {**model._setup_stats(setup), **stats}
    broken = jnp.stack([jnp.isnan(values).any() for values in draws.values()]).any()
    own = stats.get("status", 0)
    status = first_failure(
        (setup.status != 0, setup.status),
        (own != 0, own),
        (jnp.any(stats.pop("overflow", False)), Status.CAPACITY),
        (broken | ~jnp.isfinite(stats.get("log_evidence", 0.0)), Status.NOT_FINITE),
    )

    def blank(values: Array) -> Array:
        return jnp.where(status == 0, values, jnp.nan) if jnp.issubdtype(values.dtype, jnp.floating) else values

    stats.update({name: blank(value) for name, value in stats.items() if name.startswith("log_evidence")})
    return Run(jax.tree.map(blank, draws), {**stats, "status": status})


def mle(model: Model, data: Lifetimes | Events) -> Params:
    """The maximum likelihood parameters of a parametric model, in pure JAX and without a bootstrap.

    The result also holds ``log_likelihood`` and ``status``.

    >>> found = mle(StepHazard(tau=2.0), Lifetimes([1.0, 2.0, 6.0]))
    >>> found["rate"].round(3).tolist()
    [0.4, 0.25]
    """
    require_x64()
    rows = check_model(model)._rows(data)
    choose_method(model, rows, "mle")
    if not hasattr(model, "_closed_mle"):
        raise InputError(f"mle is for the parametric models. Use {type(model).__name__}.estimate.")
    return _mle(model, rows)


@jax.jit
def _mle(model: Model, rows: Lifetimes) -> Params:
    setup = model._prepare(rows)
    best = maximum(model, setup)
    status = first_failure(
        (setup.status != 0, setup.status), (~(best.log_likelihood > -jnp.inf), Status.TOO_FEW_EVENTS)
    )
    found = {**best.params, "log_likelihood": best.log_likelihood}
    return {**{name: jnp.where(status == 0, value, jnp.nan) for name, value in found.items()}, "status": status}
