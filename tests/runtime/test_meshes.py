"""The JAX layer under the caller's mesh, and on the devices that the caller names."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import cphazard as cph

KEYS, SPLIT = jax.random.split(jax.random.key(0), 2), PartitionSpec("set")
STEP, TRUTH = cph.StepHazard(1, "decreasing", (1.0, 1.0)), {"tau": [1.0], "rate": [1.0, 0.5]}
DATA = cph.Lifetimes([0.2, 0.5, 0.9, 2.0, 3.5], [1, 1, 1, 1, 0])
MIXTURE = {"alpha": 0.5, "beta": 15.0, "p": 0.85}


def sampled(model, method):
    return lambda key, data: cph.sample(key, model, data, method, 2, 4, 2)


def own_loop(key, data):
    chain = cph.sampler(STEP, data)
    state = jax.lax.scan(lambda state, key: chain.step(key, state), chain.init(key, TRUTH), jax.random.split(key))[0]
    return chain.draw(key, state), cph.tau_step(key, STEP, TRUTH, data)


def densities(key, data):
    evidence = jax.value_and_grad(lambda b: cph.log_evidence(cph.StepHazard(1, "any", (1.0, b)), data))
    posterior = jax.value_and_grad(lambda rate: cph.log_posterior(STEP, {**TRUTH, "rate": rate}, data))
    return evidence(1 + data.time[0]), posterior(np.array([2.0, 1.0]) + data.time[0])


def curves(key, data):
    events, draws = cph.EventRate().simulate(key, TRUTH, 8, 3.0), jax.random.normal(key, (4, 8))
    return (
        (STEP.hazard(TRUTH, data.time), STEP.log_likelihood(TRUTH, data), cph.log_evidence(cph.EventRate(0), events)),
        (cph.simulate_hazard(key, cph.ho_smooth_hazard, 8, 8.0), cph.ExponentialMixture().simulate(key, MIXTURE, 8)),
        (cph.rhat(draws), cph.ess(draws), cph.mcse(draws), cph.nested_rhat(draws, 2)),
        cph.WeibullLifetime(data.time[:1], [1.0, 2.0], 1.5).log_prob(data.time),
    )


def intervals(key, data):
    months = STEP.simulate(key, TRUTH, 12, 3.0, resolution=0.5)
    return cph.sample(key, STEP, months, "gibbs", 2, 4, 2), cph.sample(key, cph.StepHazard(), months, "exact", 1, 4)


def isotonic(key, data):
    model = cph.Isotonic()
    others = cph.bgj1(data), cph.ExponentialMixture().mle(data, 0.5, 0.85)
    return model.estimate(data), model.hazard_interval(data, 0.5), model.tau_interval(data), others


RUN = {"gibbs": sampled(STEP, "gibbs"), "own loop": own_loop, "densities": densities}
TRACED = {
    "curves": curves,
    "intervals": intervals,
    "isotonic": isotonic,
    "Weibull mle": lambda key, data: cph.mle(cph.WeibullHazard(), data),
    "bathtub density": lambda key, data: cph.log_posterior(cph.Bathtub(), {"tau": 1.0}, data),
    "hmc-gibbs": sampled(STEP, "hmc-gibbs"),
    "bathtub": sampled(cph.Bathtub(), "exact"),
    "shape": lambda key, data: [sampled(cph.ShapeHazard(), method)(key, data) for method in ("exact", "gibbs")],
}


def replicates(work):
    return jax.vmap(lambda key: work(key, STEP.simulate(key, TRUTH, 12, 3.0)))


def under(how, work):
    """The function, and a mesh to set while it is called."""
    mesh = jax.make_mesh((2,), ("set",), (AxisType.Explicit if how == "set_mesh" else AxisType.Auto,))
    function = replicates(work)
    if how == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    return jax.jit(function), jax.device_put(KEYS, NamedSharding(mesh, SPLIT)), mesh


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.long] * (name != "gibbs")) for name in RUN])
def test_results_are_the_same_under_shard_map_and_set_mesh(name):
    expected = jax.jit(replicates(RUN[name]))(KEYS)
    for how in ("shard_map", "set_mesh"):
        function, keys, mesh = under(how, RUN[name])
        with jax.set_mesh(mesh):
            found = jax.device_get(function(keys))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8, equal_nan=False), found, expected)


def test_the_gradient_of_a_shared_prior_adds_up_over_the_devices():
    def evidence(rate, time):
        return jax.vmap(lambda own: cph.log_evidence(cph.StepHazard(0, rate_prior=(1.0, rate)), cph.Lifetimes(own)))(
            time
        )

    time, mesh = np.array([[1.0, 2.0], [3.0, 9.0]]), jax.make_mesh((2,), ("set",), (AxisType.Auto,))
    spread = jax.shard_map(evidence, mesh=mesh, in_specs=(PartitionSpec(), SPLIT), out_specs=SPLIT)
    expected = np.sum(1 / 0.5 - 3 / (0.5 + time.sum(axis=1)))
    assert jax.jit(jax.grad(lambda rate: spread(rate, time).sum()))(0.5) == pytest.approx(expected)


@pytest.mark.parametrize("how", ["shard_map", "set_mesh"])
@pytest.mark.parametrize("name", TRACED)
@pytest.mark.long
def test_the_rest_lowers_there_with_one_result_for_each_data_set(name, how):
    function, keys, mesh = under(how, TRACED[name])
    with jax.set_mesh(mesh):
        assert {leaf.shape[0] for leaf in jax.tree.leaves(function.lower(keys).out_info)} == {2}


def test_plain_calls_and_fit_under_set_mesh(leukemia, step_fit):
    expected = cph.sample(KEYS[0], STEP, DATA, "gibbs", 3, 4, 2).draws["tau"]
    with jax.set_mesh(jax.make_mesh((2,), ("set",))):
        key = jax.random.split(jax.random.key(0), 2)[0]
        np.testing.assert_allclose(cph.sample(key, STEP, DATA, "gibbs", 3, 4, 2).draws["tau"], expected)
        assert cph.fit(cph.StepHazard(), leukemia).text() == step_fit.text()
        with pytest.raises(cph.InputError, match="`devices` cannot be obeyed"):
            cph.sample(key, STEP, DATA, devices=jax.devices())


@pytest.mark.parametrize(("method", "first"), [("gibbs", 0), ("gibbs", 1), ("exact", 0), ("exact", 1)])
def test_named_devices_hold_the_run_and_change_no_draw(method, first):
    devices = jax.devices()[first:]
    plain, run = (cph.sample(KEYS[0], STEP, DATA, method, 3, 4, 2, devices=own) for own in (None, devices))
    assert run.draws["tau"].devices() == set(devices)
    np.testing.assert_allclose(run.draws["tau"], plain.draws["tau"], rtol=1e-9)


def test_fit_runs_on_the_devices_named(monkeypatch):
    from cphazard.inference import _host

    seen = []

    def watched(run, *arguments):
        result = run(*arguments)
        seen.append(result.draws["tau"].devices())
        return result

    for name in ("_advance", "on_host"):
        watcher = partial(watched, getattr(_host, name))
        watcher.foresee = lambda *arguments: None
        monkeypatch.setattr(_host, name, watcher)
    for method, devices in (("exact", jax.devices()[1:]), ("gibbs", jax.devices())):
        seen.clear()
        assert cph.fit(STEP, DATA, method, chains=3, draws=4, devices=devices).draws["tau"].shape == (3, 4, 1)
        assert seen and all(used == set(devices) for used in seen)
    for devices in ([], ["cpu"], jax.devices() * 2):
        with pytest.raises(cph.InputError, match="distinct devices"):
            cph.fit(STEP, DATA, devices=devices)
