"""The pure layer: transforms, devices, statuses, lowering for GPUs, and use inside NumPyro."""

import jax
import numpy as np
import pytest
from scipy import stats

import cphazard as cph

DATA = cph.Lifetimes([0.2, 0.5, 0.9, 2.0, 3.5], [1, 1, 1, 1, 0])


def test_draws_depend_on_neither_devices_nor_the_layer_and_thinning_keeps_every_other():
    model, key, padded = cph.StepHazard(rate_prior=(1, 1)), jax.random.key(3), DATA.pad(16)
    plain = cph.sample(key, model, padded, "gibbs", 4, 40, 10).draws["tau"]
    spread = cph.sample(key, model, padded, "gibbs", 4, 20, 10, thin=2, devices=jax.devices()).draws["tau"]
    np.testing.assert_allclose(spread, plain[:, 1::2], rtol=1e-9)
    np.testing.assert_allclose(
        cph.fit(model, DATA, "gibbs", seed=3, draws=40, warmup=10).draws["tau"], plain, rtol=1e-9
    )


def test_stacked_data_sets_with_padding_and_failures_as_statuses():
    broken = jax.tree.map(np.negative, DATA)
    stack = jax.tree.map(lambda *a: np.stack(a), DATA.pad(8), cph.Lifetimes([1.0, 2.0]).pad(8), broken.pad(8))
    model = cph.StepHazard(tau=1.5, rate_prior=(2, 3))
    run = jax.jit(jax.vmap(lambda data: cph.sample(jax.random.key(0), model, data, draws=2)))(stack)
    assert run.stats["status"].tolist() == [cph.Status.OK, cph.Status.OK, cph.Status.INVALID_DATA]
    assert np.isnan(run.draws["rate"][2]).all()
    assert run.stats["log_evidence"][1] == pytest.approx(np.log(18 / 5.5**3) + np.log(18 / 3.5**3))


def test_the_jax_layer_asks_for_64_bits_and_fit_does_not(leukemia, step_fit):
    with jax.enable_x64(False):
        with pytest.raises(RuntimeError, match="jax_enable_x64"):
            cph.sample(jax.random.key(0), cph.StepHazard(), DATA)
        fit = cph.fit(cph.StepHazard(), leukemia)
        assert fit.to_dict() == step_fit.to_dict()
        assert jax.numpy.zeros(1).dtype == np.float32


@pytest.mark.parametrize(
    ("model", "method"),
    [
        *((cph.StepHazard(order="decreasing"), method) for method in ("exact", "gibbs", "hmc-gibbs", "mle")),
        (cph.StepHazard("auto"), "exact"),
        (cph.WeibullHazard(), "gibbs"),
        *((cph.Bathtub(), method) for method in ("exact", "gibbs", "sis")),
        (cph.Bathtub(1.0), "gibbs"),
        (cph.Isotonic(), "mle"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_samplers_lower_for_cuda_and_hold_no_host_callbacks(model, method):
    run = jax.jit(lambda key, data: cph.sample(key, model, data, method, 2, 4, 4))
    exported = jax.export.export(run, platforms=["cuda"])(jax.random.key(0), DATA)
    assert exported.platforms == ("cuda",)
    assert not any(
        word in exported.mlir_module() for word in ("python_cpu_callback", "python_gpu_callback", "infeed", "outfeed")
    )


def test_numpyro_distributions():
    tau, rate = np.array([[0.5], [1.0]]), np.array([2.0, 0.5])
    for law, model, extra in (
        (cph.StepLifetime(tau, rate), cph.StepHazard(), {}),
        (cph.WeibullLifetime(tau, rate, 1.7), cph.WeibullHazard(), {"shape": 1.7}),
    ):
        draws = law.sample(jax.random.key(0), (4000,))
        assert draws.shape == (4000, 2)
        assert stats.kstest(np.ravel(jax.jit(lambda d, x: d.cdf(x))(law, draws)), "uniform").pvalue > 1e-3
        np.testing.assert_allclose(law.cdf(law.icdf(0.9)), 0.9)
        ours = law.log_prob(DATA.time[:4, None]).sum(axis=0)[1] + law.log_survival(3.5)[1]
        assert ours == pytest.approx(model.log_likelihood({"tau": tau[1], "rate": rate, **extra}, DATA))
