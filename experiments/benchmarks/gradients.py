"""Benchmarks of what is differentiated: a training step, the gradient of the evidence, and the Hamiltonian kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.special import gammaln, logsumexp

import cphazard as cph

from .measure import Rows, least_ess, timed, verdict
from .parametric import TRUTH, simulated

_FEATURES = 4
_HIDDEN = 16
_END = 4.0


def _network(weights: dict[str, Array], features: Array) -> Array:
    return jnp.tanh(features @ weights["hidden"]) @ weights["output"]


def _likelihood_on_grid(rate: Array, data: cph.Lifetimes) -> Array:
    """The baseline: every row's log likelihood at each of as many values of tau as there are rows."""

    def at(tau: Array) -> Array:
        log_hazard = jnp.log(jnp.where(data.time <= tau, rate[0], rate[1])) + data.log_risk
        cumulative = rate[0] * jnp.minimum(data.time, tau) + rate[1] * jnp.maximum(data.time - tau, 0.0)
        return jnp.sum(data.event * log_hazard - jnp.exp(data.log_risk) * cumulative)

    return logsumexp(jax.vmap(at)(_grid(data)), b=1 / data.time.size)


def _evidence_on_grid(data: cph.Lifetimes) -> Array:
    """The same with the rates integrated out, under Gamma(1, 1) priors."""

    def at(tau: Array) -> Array:
        early = data.time <= tau
        events = jnp.array([jnp.sum(data.event * early), jnp.sum(data.event * ~early)])
        spent = jnp.minimum(data.time, tau), jnp.maximum(data.time - tau, 0.0)
        exposure = jnp.array([jnp.sum(jnp.exp(data.log_risk) * time) for time in spent])
        return jnp.sum(gammaln(1 + events) - (1 + events) * jnp.log1p(exposure))

    return logsumexp(jax.vmap(at)(_grid(data)), b=1 / data.time.size) + data.event @ data.log_risk


def _grid(data: cph.Lifetimes) -> Array:
    return _END * (jnp.arange(data.time.size) + 0.5) / data.time.size


def _step(objective: Callable[[Array, cph.Lifetimes], Array], data: cph.Lifetimes) -> dict[str, Any]:
    """The cost of one step of Adam on a network that gives the risks. The data are arguments, as a batch is."""
    rng = np.random.default_rng(0)
    features = jnp.asarray(rng.normal(size=(data.time.size, _FEATURES)))
    weights = {
        "hidden": jnp.asarray(rng.normal(size=(_FEATURES, _HIDDEN))),
        "output": jnp.asarray(rng.normal(0.0, 0.05, _HIDDEN)),
        "log_rate": jnp.log(TRUTH["rate"]),
    }
    solver = optax.adam(0.01)

    @jax.jit
    def step(weights: Any, state: Any, features: Array, data: cph.Lifetimes) -> tuple[Any, ...]:
        def loss(weights: Any) -> Array:
            return -objective(jnp.exp(weights["log_rate"]), data.with_log_risk(_network(weights, features)))

        value, gradient = jax.value_and_grad(loss)(weights)
        updates, state = solver.update(gradient, state)
        return value, optax.apply_updates(weights, updates), state

    arguments = weights, solver.init(weights), features, jax.device_put(data)
    run = timed(lambda: step(*arguments), 30)
    memory: Any = step.lower(*arguments).compile().memory_analysis()
    return {
        "cold s": run.cold,
        "warm ms": 1e3 * run.warm,
        "MB": memory.temp_size_in_bytes / 1e6,
        "loss": float(run.value[0]),
    }


def training_step() -> Rows:
    """A step of Adam on a network of 16 units that gives the risks: over the same step with tau summed on a grid."""
    model = cph.StepHazard(rate_prior=(1, 1), tau=(0, _END))
    objectives: dict[str, tuple[Any, Any]] = {
        "log_evidence": (lambda rate, data: cph.log_evidence(model, data), lambda rate, data: _evidence_on_grid(data)),
        "marginal_log_likelihood": (
            lambda rate, data: cph.marginal_log_likelihood(model, {"rate": rate}, data),
            _likelihood_on_grid,
        ),
    }
    rows = []
    for size in (2_200, 5_000):
        for name, (ours, on_grid) in objectives.items():
            found, baseline = (_step(objective, simulated(size)) for objective in (ours, on_grid))
            ratio = baseline["warm ms"] / found["warm ms"]
            rows.append({"rows": size, "through": name, **found, "ratio": ratio, **verdict(ratio, 30)})
            rows.append({"rows": size, "through": "the same on a grid", **baseline})
    return rows


def evidence_gradient() -> Rows:
    """The evidence with its gradient in the risks, over the evidence alone; and its memory, over that of a quarter."""
    cases = [
        ("one change", cph.StepHazard(), 50_000),
        ("one change, decreasing", cph.StepHazard(order="decreasing"), 50_000),
        ("two changes", cph.StepHazard(2), 50_000),
        ("two changes, decreasing", cph.StepHazard(2, "decreasing"), 50_000),
        ("auto", cph.StepHazard("auto"), 50_000),
        ("bathtub", cph.Bathtub(), 1_000),
        ("shape", cph.ShapeHazard(), 1_000),
    ]
    rows = []
    for name, model, size in cases:

        def evidence(log_risk: Array, data: cph.Lifetimes, model: Any = model) -> Array:
            return cph.log_evidence(model, data.with_log_risk(log_risk))

        def arguments(size: int) -> tuple[Any, ...]:
            data = simulated(size, log_risk=np.random.default_rng(0).normal(0.0, 0.5, size))
            return data.log_risk, data.with_log_risk(None)

        with_gradient = jax.jit(jax.value_and_grad(evidence))
        alone = timed(partial(jax.jit(evidence), *arguments(size)), 2)
        both = timed(partial(with_gradient, *arguments(size)), 2)
        memories: list[Any] = [
            with_gradient.lower(*arguments(n)).compile().memory_analysis() for n in (size, size // 4)
        ]
        ratio = both.warm / alone.warm
        rows.append(
            {
                "model": name,
                "rows": size,
                "evidence s": alone.warm,
                "cold s": both.cold,
                "warm s": both.warm,
                "MB": memories[0].temp_size_in_bytes / 1e6,
                "MB growth": memories[0].temp_size_in_bytes / memories[1].temp_size_in_bytes,
                "ratio": ratio,
                **(verdict(ratio, 4, at_least=False) if isinstance(model, cph.StepHazard) else {}),
            }
        )
    return rows


def kernels() -> Rows:
    """64 chains of a Weibull with a change and 5 covariates on 500 rows: effective draws per second, over NUTS."""
    covariates = np.random.default_rng(0).normal(size=(500, 5))
    data = simulated(500, covariates=covariates, params={"coef": np.full(5, 0.3)})
    rows: Rows = []
    for kernel in (cph.NUTS(), cph.HMC()):
        run = timed(
            partial(
                cph.sample,
                jax.random.key(0),
                cph.WeibullHazard(),
                data,
                chains=64,
                draws=200,
                warmup=200,
                kernel=kernel,
            ),
            1,
        )
        steps = run.value.stats["num_steps"]
        rate = least_ess(run.value.draws) / run.warm
        rows.append(
            {
                "kernel": type(kernel).__name__,
                "cold s": run.cold,
                "warm s": run.warm,
                "steps a chain": float(steps.mean()),
                "steps of the slowest": float(steps.max(axis=0).mean()),
                "effective draws/s": rate,
                "ratio": rate / rows[0]["effective draws/s"] if rows else 1.0,
            }
        )
    return rows
