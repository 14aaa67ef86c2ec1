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
            cph.sample(jax.random.key(0), cph.WeibullHazard(), DATA)
        fit = cph.fit(cph.StepHazard(), leukemia)
        assert fit.to_dict() == step_fit.to_dict()
        assert jax.numpy.zeros(1).dtype == np.float32


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "method"),
    [
        *((cph.StepHazard(order="decreasing"), method) for method in ("exact", "gibbs", "hmc-gibbs", "mle")),
        (cph.StepHazard("auto"), "exact"),
        (cph.WeibullHazard(), "gibbs"),
        *((cph.Bathtub(), method) for method in ("exact", "gibbs", "sis")),
        (cph.Bathtub(1.0), "gibbs"),
        *((cph.ShapeHazard(), method) for method in ("exact", "gibbs")),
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


@pytest.mark.parametrize("shape", [None, 0.6, 2.5])
@pytest.mark.parametrize("rate", [[2.0, 0.5, 1.0], [1e-12, 0.0, 900.0]])
def test_the_mean_and_the_variance_equal_their_integrals(shape, rate):
    law = cph.StepLifetime([0.5, 1.2], rate) if shape is None else cph.WeibullLifetime([0.5, 1.2], rate, shape)
    t = np.concatenate([np.linspace(0, 0.5**0.25, 4001) ** 4, np.linspace(0.5, 1.2, 4001)])
    t = np.append(t, 1.2 + np.geomspace(1e-9, 1e4, 40_001))
    survival, (mean, variance) = jax.jit(lambda law: (np.e ** law.log_survival(t), (law.mean, law.variance)))(law)
    assert mean == pytest.approx(np.trapezoid(survival, t), rel=1e-6)
    assert variance + mean**2 == pytest.approx(np.trapezoid(2 * t * survival, t), rel=1e-6)


def test_distributions_validate_tau_and_keep_finite_gradients():
    for tau in ([2.0, 1.0], [-1.0, 1.0]):
        with pytest.raises(ValueError, match="tau"):
            cph.StepLifetime(tau, [1.0, 1.0, 1.0], validate_args=True)
    assert cph.StepLifetime([1.0], [1.0, 0.0]).mean == np.inf
    data = cph.Lifetimes([0.0, 0.5, 2.0], [0, 1, 0]).pad(5)

    def by_law(params):
        law = cph.WeibullLifetime(params["tau"], params["rate"], params["shape"])
        return data.weight @ jax.numpy.where(data.event, law.log_prob(data.time), law.log_survival(data.time))

    gradients = jax.jit(lambda p: (jax.grad(by_law)(p), jax.grad(cph.WeibullHazard().log_likelihood)(p, data)))
    for shape in (0.5, 1.0, 2.0):
        ours, expected = gradients({"tau": np.array([1.0]), "rate": np.array([2.0, 0.5]), "shape": shape})
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, equal_nan=False), ours, expected)


STEP = {"tau": [1.0], "rate": [1.0, 0.5]}
ATOMS = {"tau": [2.0], "atom_time": [1.0, 3.0], "atom_mass": [0.5, 0.25]}


@pytest.mark.parametrize(
    ("model", "params", "x", "message"),
    [
        (cph.StepHazard(), {"tau": [1.0], "rate": [1.0]}, None, "'rate' has length 1. Give 2"),
        (cph.StepHazard(), {"tau": [1.0]}, None, "lack 'rate'"),
        (cph.StepHazard(), STEP, [[1.0]], "lack 'coef'"),
        (cph.StepHazard(), {**STEP, "coef": [1.0, 2.0]}, [[1.0]], "'coef' has shape"),
        (cph.StepHazard(), {**STEP, "shape": 2.0}, None, "Use WeibullHazard"),
        (cph.StepHazard(), {"tau": [1.0], "rate": [1.0, -1.0]}, None, "negative"),
        (cph.StepHazard(2), {"tau": [2.0, 1.0], "rate": [1.0, 1.0, 1.0]}, None, "ascending"),
        (cph.WeibullHazard(), STEP, None, "lack 'shape'"),
        (cph.WeibullHazard(), {**STEP, "shape": [1.0, 2.0]}, None, "one number"),
        (cph.TwoArm(), {"tau": [1.0], "rate": [1.0], "ratio": 1.0, "effect": 0.0}, None, "one for each arm"),
        (cph.Bathtub(), ATOMS, [[1.0]], "lack 'coef'"),
        (cph.Bathtub(), {**ATOMS, "atom_mass": [1.0]}, None, "'atom_mass' has length 1"),
        (cph.Isotonic(), {"knots": [1.0], "rate": [1.0]}, [[1.0]], "no covariates"),
        (cph.ExponentialMixture(), [0.5, 15.0, 0.85], None, "Give a dict"),
    ],
)
def test_wrong_parameters_raise(model, params, x, message):
    extra = {} if x is None else {"covariates": x}
    for call in (
        lambda: model.hazard(params, 1.0, x),
        lambda: model.cumulative_hazard(params, 1.0, x),
        lambda: model.log_likelihood(params, cph.Lifetimes([1.0], **extra)),
        lambda: model.simulate(jax.random.key(0), params, 1, **extra),
    ):
        with pytest.raises(cph.InputError, match=message):
            call()


def test_stacked_parameters_broadcast_against_the_times():
    draws = {"tau": np.array([[1.0], [3.0]]), "rate": np.array([[1.0, 0.5], [2.0, 4.0]]), "status": 0}
    assert cph.StepHazard().hazard(draws, 2.0).tolist() == [0.5, 2.0]
    assert cph.StepHazard().cumulative_hazard(draws, [[1.0], [2.0]]).tolist() == [[1.0, 2.0], [1.5, 4.0]]


def test_padded_event_logs_stack_and_keep_their_evidence():
    logs, model = [cph.Events([1.0, 2.0, 5.0], end=7.0), cph.Events([4.0])], cph.EventRate(0, rate_prior=(1, 1))
    stack = jax.tree.map(lambda *a: np.stack(a), *(log.pad(4) for log in logs))
    np.testing.assert_allclose(jax.vmap(lambda log: cph.log_evidence(model, log))(stack), np.log([6 / 8**4, 1 / 5**2]))
    assert isinstance(model, cph.StepHazard)
    with pytest.raises(cph.InputError, match="at least as many"):
        logs[0].pad(2)
