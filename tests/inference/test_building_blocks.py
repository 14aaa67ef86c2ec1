"""Draws from the prior, the continuous block, the Hamiltonian kernels, traced events and export."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import LEAST_P, assert_mean
from scipy import special, stats

import cphazard as cph

KEY = jax.random.key(0)
TIME = np.random.default_rng(0).weibull(0.6, 30)
DATA = cph.Lifetimes(np.minimum(TIME, 2.0), TIME < 2)
REGRESSION = cph.Lifetimes(DATA.time, DATA.event, covariates=3 + np.arange(30) % 2)
long = pytest.mark.long


def prior_draws(model, data=DATA, count=2000):
    return jax.device_get(
        jax.jit(jax.vmap(lambda key: cph.sample_prior(key, model, data)))(jax.random.split(KEY, count))
    )


def test_ordered_parameters_are_the_order_statistics_of_their_prior():
    draws = prior_draws(cph.StepHazard(12, "decreasing", (2, 3), (1, 5)))
    assert stats.kstest((draws["tau"][:, 2] - 1) / 4, stats.beta(3, 10).cdf).pvalue > LEAST_P
    assert stats.kstest(stats.gamma(2, scale=1 / 3).cdf(draws["rate"][:, 0]), stats.beta(13, 1).cdf).pvalue > LEAST_P


def test_unlike_priors_are_held_to_their_order_by_rejection():
    model = cph.StepHazard(2, "increasing", [(1, 1), (1, 2), (1, 3)], [(0, 2), dist.Exponential(1.0)])
    draws = prior_draws(model)
    # The least of independent exponentials does not depend on their order; tau[0] has the density exp(-t) on (0, 2).
    assert stats.kstest(draws["rate"][:, 0], stats.expon(scale=1 / 6).cdf).pvalue > LEAST_P
    assert stats.kstest(draws["tau"][:, 0], stats.truncexpon(2).cdf).pvalue > LEAST_P
    with pytest.raises(cph.InputError, match="improper"):
        cph.sample_prior(KEY, cph.StepHazard(rate_prior=(0, 0)), DATA)


@long
def test_an_unknown_number_of_changes_has_its_prior_and_the_form_of_a_draw():
    model = cph.StepHazard("auto", "decreasing", (1, 1), changes_prior=[1, 2, 1])
    draws = prior_draws(model)
    assert stats.chisquare(np.bincount(draws["changes"]), [500, 1000, 500]).pvalue > LEAST_P
    assert np.array_equal(np.isfinite(draws["tau"]).sum(axis=1), draws["changes"])
    assert stats.kstest(draws["rate"][draws["changes"] == 1, 2], stats.expon(scale=1 / 2).cdf).pvalue > LEAST_P
    assert np.isfinite(jax.vmap(lambda params: cph.log_posterior(model, params, DATA))(draws)).all()


@long
@pytest.mark.parametrize("model", [cph.ShapeHazard(floor_prior=(2, 2), process_prior=(1, 1)), cph.SmoothHazard()])
def test_the_mean_likelihood_over_the_prior_is_the_evidence(model):
    data = cph.Lifetimes([0.3, 1.1, 2.0], [1, 1, 0])
    likelihoods = jax.vmap(lambda params: model.log_likelihood(params, data))(prior_draws(model, data, 8000))
    reported = cph.sample(KEY, model, data).stats
    evidence = np.exp(reported["log_evidence"])
    assert_mean(np.exp(likelihoods), evidence, error=evidence * reported.get("log_evidence_error", 0.0))


@pytest.mark.parametrize("tau", [None, 0.4])
def test_the_block_integrates_to_the_evidence(tau):
    priors = {"order": "decreasing", "rate_prior": [(2, 1), (1, 1)]}
    block = cph.continuous_block(cph.StepHazard(**priors), DATA)
    axis = np.arange(-25, 25, 0.2)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, block.size)
    total = special.logsumexp(jax.vmap(lambda z: block.log_density(z, tau))(grid)) + 2 * np.log(0.2)
    expected = cph.log_evidence(cph.StepHazard(**priors, tau=tau), DATA) - (0.0 if tau is None else np.log(2.0))
    assert total == pytest.approx(float(expected), abs=1e-5)


@long
@pytest.mark.parametrize(
    ("model", "names"),
    [
        (cph.WeibullHazard(order="decreasing"), ("rate", "shape", "coef")),
        (cph.ShapeHazard(), ("floor", "coef")),
        (cph.SmoothHazard(), ("log_hazard", "coef")),
    ],
)
def test_the_block_is_the_log_posterior_with_the_jacobian_of_its_map(model, names):
    block = cph.continuous_block(model, REGRESSION)
    z = np.sin(np.arange(block.size) + 1.0) / 3
    tau = {} if isinstance(model, cph.SmoothHazard) else {"tau": [0.4]}
    params = block.to_params(z)
    np.testing.assert_allclose(block.to_vector(params), z, atol=1e-9)
    slopes = jax.jacfwd(lambda z: jnp.concatenate([block.to_params(z)[name].ravel() for name in names]))(z)
    expected = cph.log_posterior(model, {**params, **tau}, REGRESSION) + np.linalg.slogdet(slopes)[1]
    assert block.log_density(z, **tau) == pytest.approx(float(expected), abs=1e-7)


@pytest.mark.parametrize(
    "kernel", [cph.HMC(), pytest.param(cph.NUTS(2, target_accept=0.95, dense_mass=False), marks=long)]
)
def test_either_kernel_samples_the_exact_posterior_and_reports_its_moves(kernel):
    model = cph.StepHazard(order="decreasing", rate_prior=(1, 1))
    fit = cph.fit(model, DATA, kernel=kernel)
    exact = cph.fit(model, DATA).draws["rate"]
    for segment in (0, 1):
        assert_mean(fit.draws["rate"][..., segment], exact[..., segment].mean(), cph.mcse(exact[..., segment]))
    moves = fit.to_arviz(log_likelihood=False)["sample_stats"]
    assert fit.method == "hmc-gibbs" and moves["acceptance_rate"].mean() > kernel.target_accept - 0.05
    if isinstance(kernel, cph.HMC):
        assert np.all(moves["n_steps"] == 4) and "HMC of a fixed length" in str(fit)
        spread = moves["step_size"].max("draw") / moves["step_size"].min("draw")
        assert np.all((spread > 2.5) & (spread <= 3))
    else:
        assert moves["n_steps"].max() == 3 and np.all(moves["step_size"].std("draw") < 1e-12)


def test_chains_of_a_fixed_length_have_no_loop_in_which_one_could_wait():
    def sweep_text(kernel):
        chain = cph.sampler(cph.WeibullHazard(), DATA, kernel=kernel)
        keys = jax.random.split(KEY, 3)
        return str(jax.make_jaxpr(jax.vmap(chain.step))(keys, jax.eval_shape(jax.vmap(chain.init), keys)))

    assert "while[" in sweep_text(cph.NUTS()) and "while[" not in sweep_text(cph.HMC())
    with pytest.raises(cph.InputError, match="makes no Hamiltonian move"):
        cph.sample(KEY, cph.StepHazard(), DATA, "gibbs", kernel=cph.HMC())
    with pytest.raises(cph.InputError, match="`target_accept` is 1.5"):
        cph.NUTS(target_accept=1.5)


@pytest.mark.parametrize(
    "build",
    [
        lambda values: cph.Events(values),
        lambda values: cph.Events(gaps=values, end=100.0),
        lambda values: cph.Events(TIME, end=20 + values[0]),
        lambda values: cph.Events(TIME, weight=values),
        lambda values: cph.Events(TIME).with_log_risk(values).pad(32),
        lambda values: cph.Events.from_counts(values),
    ],
)
def test_events_can_be_built_from_traced_arrays(build):
    def log_likelihood(values):
        return cph.EventRate().log_likelihood({"tau": [1.0], "rate": [2.0, 0.5]}, build(values))

    assert jax.jit(log_likelihood)(TIME) == pytest.approx(float(log_likelihood(TIME)))


def test_a_function_of_data_that_gives_a_run_survives_export():
    lifetimes = cph.read_lifetimes({"days": DATA.time, "status": DATA.event}, time="days", event="status")
    events = cph.Events(TIME).with_log_risk(0.5)

    @jax.jit
    def function(key, lifetimes, events):
        run = cph.sample(key, cph.StepHazard(tau=1.0), lifetimes, draws=3)
        return run, events.with_log_risk(None)

    content = jax.export.export(function)(KEY, lifetimes, events).serialize()
    run, plain = jax.export.deserialize(content).call(KEY, lifetimes, events)
    assert isinstance(run, cph.Run) and isinstance(plain, cph.Events)
    np.testing.assert_allclose(run.draws["rate"], function(KEY, lifetimes, events)[0].draws["rate"])
