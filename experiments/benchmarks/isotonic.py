"""Benchmarks of the isotonic estimate and of its simulation study."""

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import cphazard as cph
from cphazard.replication import _joshi as joshi

from . import baselines
from .measure import Rows, in_process, timed, verdict


def _mixture(
    rng: np.random.Generator, shape: tuple[int, ...], alpha: float = 1.0, beta: float = 20.0, p: float = 0.85
) -> np.ndarray:
    return rng.exponential(1.0, shape) / (alpha + beta * (rng.random(shape) > p))


def fit_million() -> list[float]:
    data = cph.Lifetimes(_mixture(np.random.default_rng(0), (1_000_000,)))
    return list(timed(lambda: cph.fit(cph.Isotonic(), data), 1)[1:])


def isotonic() -> Rows:
    """tau_epsilon of 18,000 samples of 100, over a loop of scipy.optimize.isotonic_regression; and one large fit."""
    samples = _mixture(np.random.default_rng(0), (18_000, 100))
    model = cph.Isotonic(joshi.EPSILON)
    loop = timed(lambda: np.array([baselines.isotonic_tau(sample, joshi.EPSILON) for sample in samples]))

    def estimate(samples: jax.Array) -> jax.Array:
        return jax.lax.map(lambda times: model.estimate(cph.Lifetimes(times))["tau_epsilon"], samples, batch_size=125)

    devices = jax.local_devices()[: max(n for n in range(1, jax.local_device_count() + 1) if len(samples) % n == 0)]
    split = PartitionSpec("sample")
    spread = jax.jit(
        jax.shard_map(estimate, mesh=Mesh(np.array(devices), ("sample",)), in_specs=split, out_specs=split)
    )
    ours = timed(lambda: spread(samples))
    large = in_process(fit_million)
    np.testing.assert_allclose(ours.value, loop.value, rtol=1e-12)
    return [
        {"run": "SciPy loop", "cold s": loop.cold, "warm s": loop.warm},
        {
            "run": "cphazard",
            "cold s": ours.cold,
            "warm s": ours.warm,
            "ratio": loop.warm / ours.warm,
            **verdict(loop.warm / ours.warm, 3),
        },
        {
            "run": "fit of a million rows",
            "cold s": large.value[0],
            "warm s": large.value[1],
            "peak MB": large.megabytes,
            **verdict(large.megabytes, 1000, False),
        },
    ]


def isotonic_tables() -> Rows:
    """Both tables (36 settings, 1,000 samples, 4 estimators), over a NumPy and SciPy loop of the same estimators."""

    def loop() -> list[np.ndarray]:
        rng = np.random.default_rng(0)
        return [
            np.mean(
                [
                    baselines.four_estimators(_mixture(rng, (n,), alpha, beta, p), alpha, p, joshi.EPSILON)
                    for _ in range(1000)
                ],
                axis=0,
            )
            for n, alpha, beta, p in joshi.SCENARIOS.itertuples(index=False)
        ]

    base = timed(loop, 0)
    ours = timed(lambda: cph.run_study(joshi.SCENARIOS, joshi.simulate, joshi.ESTIMATORS, joshi.truth, 1000))
    if np.max(np.abs(np.ravel(base.value) - ours.value["mean"]) / ours.value["bias_mcse"]) > 6:
        raise RuntimeError("the loop and the study disagree")
    ratio = base.cold / ours.warm
    return [
        {"run": "NumPy and SciPy loop", "cold s": base.cold},
        {"run": "run_study", "cold s": ours.cold, "warm s": ours.warm, "ratio": ratio, **verdict(ratio, 10)},
    ]
