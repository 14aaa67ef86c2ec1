"""32-bit floats: what works agrees with 64 bits, and the rest says why it does not."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean

import cphazard as cph

KEY = jax.random.key(0)
ROWS = 20_000
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def lifetimes(early, late, rows=ROWS, unit=1.0, **options):
    """A change at 0.5, in times that 32 bits hold exactly."""
    spent = np.random.default_rng(0).exponential(size=rows)
    time = np.where(spent < early / 2, spent / early, 0.5 + (spent - early / 2) / late)
    return cph.Lifetimes(np.float32(np.minimum(time, 3.0) * unit), time < 3, **options)


def log_of_events(early, late):
    spent = np.cumsum(np.random.default_rng(0).exponential(size=ROWS))
    return cph.Events(
        np.float32(np.where(spent < ROWS / 2, spent / early, ROWS / 2 / early + (spent - ROWS / 2) / late))
    )


def in_both(function):
    """The results in 32 bits, and in 64."""
    with jax.enable_x64(False):
        single = jax.device_get(function())
    assert all(leaf.dtype != np.float64 for leaf in jax.tree.leaves(single))
    return single, jax.device_get(function())


COUNTS = cph.Events.from_counts(np.random.default_rng(0).poisson(np.repeat([220.0, 180.0], 50)))
RISK = np.float32(np.sin(np.arange(ROWS)) / 3)
CASES = {
    "exact": (cph.StepHazard(), lifetimes(1.0, 0.9, unit=1e6, log_risk=RISK), "exact"),
    "gibbs": (cph.EventRate(), log_of_events(1.0, 1.1), "gibbs"),
}
FURTHER_CASES = {
    "no change": (cph.StepHazard(order="decreasing"), lifetimes(1.0, 1.0), "exact"),
    "a steep rise": (cph.StepHazard(order="increasing"), lifetimes(1.0, 20.0), "gibbs"),
    "a steep fall": (cph.StepHazard(), lifetimes(1.0, 0.001), "exact"),
    "counts, exact": (cph.EventRate(), COUNTS, "exact"),
    "counts, gibbs": (cph.EventRate(), COUNTS, "gibbs"),
}


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    "name", [*CASES, *(pytest.param(name, marks=pytest.mark.exhaustive) for name in FURTHER_CASES)]
)
def test_posteriors_agree_within_monte_carlo_error(name):
    model, data, method = {**CASES, **FURTHER_CASES}[name]
    single, double = in_both(lambda: cph.sample(KEY, model, data, method, chains=2, draws=2000, warmup=200))
    assert single.stats["status"] == double.stats["status"] == 0
    for parameter in ("tau", "rate"):
        for ours, theirs in zip(*(np.moveaxis(run.draws[parameter], 2, 0) for run in (single, double)), strict=True):
            for share in (0.1, 0.5, 0.9):
                below = 1.0 * (theirs < np.quantile(theirs, share))
                assert_mean(ours < np.quantile(theirs, share), share, error=cph.mcse(below))
    if method == "exact":
        assert single.stats["log_evidence"] == pytest.approx(double.stats["log_evidence"], abs=0.05)


def test_likelihoods_and_their_gradients_keep_the_digits_of_their_sums():
    data = lifetimes(1.0, 0.5, log_risk=RISK)
    params = {"tau": np.array([0.5]), "rate": np.array([1.0, 0.5]), "shape": 1.01}
    model = cph.WeibullHazard()

    @jax.jit
    def values(params, data):
        marginal, slopes = jax.value_and_grad(cph.marginal_log_likelihood, 1)(model, params, data)
        counted = cph.EventRate(0).log_likelihood({"rate": [200.0]}, COUNTS)
        return model.log_likelihood(params, data), counted, marginal, slopes["rate"], slopes["shape"]

    for single, double in zip(*in_both(lambda: values(params, data)), strict=True):
        np.testing.assert_allclose(single, double, rtol=1e-3 if np.size(double) > 1 or abs(double) < 1e4 else 1e-6)


def test_simulations_distributions_tau_step_and_diagnostics_run():
    model = cph.StepHazard(tau=(0.0, 3.0))
    params = {"tau": [0.5], "rate": [1.0, 0.25]}

    @jax.jit
    def everything():
        data = model.simulate(KEY, params, 4000, censor_at=3.0)
        taus = jax.vmap(lambda key: cph.tau_step(key, model, params, data)[0])(jax.random.split(KEY, (2, 100)).ravel())
        life = cph.WeibullLifetime([0.5], [1.0, 0.25], 0.8)
        curve = cph.simulate_hazard(KEY, jnp.ones_like, 4000, censor_at=1.0)
        moments = jnp.array([life.mean, life.variance, life.icdf(0.9), life.log_prob(2.0)])
        return data.event, curve.event, taus, cph.rhat(taus.reshape(2, -1)), moments

    (event, curve_event, taus, rhat, moments), double = in_both(everything)
    assert_mean(event, 1 - np.exp(-0.5 - 0.625))
    assert_mean(curve_event, 1 - np.exp(-1))
    assert abs(taus.mean() - 0.5) < 0.01 and rhat < 1.05
    np.testing.assert_allclose(moments, double[-1], rtol=1e-5)


def test_past_what_the_digits_allow_there_is_a_status():
    model = cph.StepHazard(rate_prior=(1, 1))
    few = lifetimes(1.0, 0.5, 100)
    heavy = cph.Lifetimes(few.time, few.event, weight=np.full(100, 1e5))
    far_from_zero = cph.Lifetimes(few.time + 1e6, few.event, np.full(100, 1e6))
    with jax.enable_x64(False):
        for data in (heavy, far_from_zero):
            run = cph.sample(KEY, model, data, draws=4)
            assert run.stats["status"] == cph.Status.PRECISION and np.isnan(run.draws["tau"]).all()
        with pytest.raises(cph.InputError, match="jax_enable_x64"):
            cph.marginal_log_likelihood(model, {"rate": [1.0, 0.5]}, heavy)


def test_the_rest_asks_for_64_bits_and_names_what_would_work():
    data = lifetimes(1.0, 0.5, 20)
    with jax.enable_x64(False):
        with pytest.raises(RuntimeError, match="needs 64-bit floats.*In 32 bits use `method='gibbs'`"):
            cph.sample(KEY, cph.StepHazard(2), data, "exact")
        for refused in (
            lambda: cph.sample(KEY, cph.Bathtub(), data),
            lambda: cph.log_evidence(cph.StepHazard("auto"), data),
            lambda: cph.mle(cph.StepHazard(), data),
            lambda: cph.Isotonic().estimate(data),
        ):
            with pytest.raises(RuntimeError, match="jax_enable_x64"):
                refused()
        assert cph.sampler(cph.StepHazard(2), data).method == "gibbs"


def test_no_matrix_product_is_left_to_an_accelerators_short_floats():
    data = lifetimes(1.0, 0.5, 20, covariates=np.arange(20.0))
    model = cph.StepHazard()
    params = {"tau": [0.5], "rate": [1.0, 0.5], "coef": [0.1]}

    def everything(params):
        densities = [cph.log_posterior(model, params, data), cph.marginal_log_likelihood(model, params, data)]
        return (
            densities,
            cph.sample(KEY, model, data, "gibbs", draws=2, warmup=1),
            cph.sample(KEY, model, lifetimes(1.0, 0.5, 20), draws=2),
        )

    with jax.enable_x64(False):
        products = re.findall(r"stablehlo.dot_general.*", jax.jit(everything).lower(params).as_text())
    assert products and all("HIGHEST" in product for product in products)
