"""A user's own function is known by what it computes: no stale program serves it, in memory or from disk."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import ROOT

import cphazard as cph

TIMES = np.arange(1.0, 21.0) / 10
DATA = cph.Lifetimes(TIMES, resolution="exact")
PRIORS = {"rate": (1.0, 1.0)}
FACTOR = 1.0


def scaled_hazard(t, rate):
    return FACTOR * rate + 0 * t


def scaled_cumulative(t, rate):
    return FACTOR * rate * t


@pytest.fixture
def set_factor(monkeypatch):
    return lambda value: monkeypatch.setitem(globals(), "FACTOR", value)


def assert_conjugate_mean(fit, factor):
    row = fit.summary().loc["rate"]
    assert row["mean"] == pytest.approx((1 + TIMES.size) / (1 + factor * TIMES.sum()), abs=4 * row["mcse"])


def test_a_fit_reads_a_global_as_it_is_now_and_an_earlier_fit_keeps_its_own(set_factor):
    model = cph.CustomHazard(scaled_hazard, scaled_cumulative, PRIORS)
    first = cph.fit(model, DATA, "gibbs", chains=2, draws=400, warmup=50)
    set_factor(10.0)
    second = cph.fit(first.model, DATA, "gibbs", chains=2, draws=400, warmup=50)
    assert first.model is model
    assert pickle.loads(pickle.dumps(second._posterior.model))._spec.forms[0].hazard(1.0, rate=2.0) == 20
    for fit, factor in ((first, 1.0), (second, 10.0)):
        assert_conjugate_mean(fit, factor)
        # No program has computed this answer yet, so it is traced after the change.
        rate = factor * fit.draws["rate"]
        assert fit.rmst(1.5)["mean"][0] == pytest.approx(np.mean(-np.expm1(-1.5 * rate) / rate), rel=1e-6)


@pytest.mark.parametrize("size", [3, 5000])
def test_an_array_that_is_changed_in_place(size):
    table = np.ones(size)

    def factor(t):
        return jnp.interp(t, np.linspace(0, 9, size), table)

    family = cph.Family(lambda t, rate: factor(t) * rate, lambda t, rate: factor(t) * rate * t, PRIORS)
    model = cph.ChangePointHazard(family, family, shared=["rate"], tau=1.0)
    for value in (1.0, 10.0):
        table[:] = value
        found = cph.log_posterior(model, {"tau": [1.0], "rate": 0.5}, DATA)
        assert found == pytest.approx(TIMES.size * np.log(value / 2) - value / 2 * TIMES.sum() - 0.5)


def test_the_jax_layer_reads_a_global_as_it_is_now(set_factor):
    model = cph.CustomHazard(scaled_hazard, scaled_cumulative, PRIORS)
    for factor in (1.0, 10.0):
        set_factor(factor)
        assert cph.mle(model, DATA)["rate"] == pytest.approx(TIMES.size / TIMES.sum() / factor, rel=1e-5)


def test_a_function_may_close_over_a_tracer():
    def log_posterior(factor):
        model = cph.CustomHazard(lambda t, rate: factor * rate + 0 * t, lambda t, rate: factor * rate * t, PRIORS)
        return cph.log_posterior(model, {"rate": 1.0}, DATA)

    assert jax.grad(log_posterior)(2.0) == pytest.approx(TIMES.size / 2 - TIMES.sum())


class ScaledExponential(dist.Distribution):
    support = dist.constraints.positive

    def sample(self, key, sample_shape=()):
        return jax.random.exponential(key, sample_shape) / FACTOR

    def log_prob(self, value):
        return jnp.log(FACTOR) - FACTOR * value


def test_a_prior_of_the_users_own_class(set_factor):
    model = cph.StepHazard(0, rate_prior=ScaledExponential())
    for factor in (1.0, 10.0):
        set_factor(factor)
        found = cph.log_posterior(model, {"rate": [1.0]}, DATA)
        assert found == pytest.approx(-TIMES.sum() + np.log(factor) - factor)


def run_study(table, **options):
    def simulate(key, scenario):
        return jnp.asarray(table)[jax.random.randint(key, (), 0, table.size)]

    return cph.run_study([{"n": 1}], simulate, ESTIMATORS, lambda scenario: 0.0, 200, **options)


def simulate_factor(key, scenario):
    return FACTOR + 0 * jax.random.uniform(key)


ESTIMATORS = {"value": lambda key, data, scenario: data}


def test_a_study_reads_a_global_as_it_is_now(set_factor):
    for factor in (1.0, 10.0):
        set_factor(factor)
        table = cph.run_study([{"n": 1}], simulate_factor, ESTIMATORS, lambda scenario: 0.0, 10)
        assert table["bias"][0] == factor


def test_a_study_with_an_edited_array_does_not_resume(tmp_path):
    table = np.zeros(5000)
    run_study(table, checkpoint=tmp_path / "study.json")
    edited = table.copy()
    edited[:100] = 1.0  # so few that the first replicate is the same
    with pytest.raises(cph.InputError, match="its sums are not what these functions give"):
        run_study(edited, checkpoint=tmp_path / "study.json")


_WITHOUT_SOURCE = """
import sys
import jax
import jax.numpy as jnp
import numpy as np
import cphazard as cph
from cphazard.runtime._compile import host_jit

jax.config.update("jax_enable_x64", True)
cph.use_cache(sys.argv[1])
names = {"jnp": jnp, "table": np.full(5000, float(sys.argv[2]))}
exec("def mean(x): return (x[0] * table).mean()", names)
exec("def hazard(t, rate): return rate * jnp.interp(t, jnp.arange(5000.0), table)", names)
exec("def cumulative(t, rate): return t * hazard(t, rate)", names)
model = cph.CustomHazard(names["hazard"], names["cumulative"], {"rate": (1, 1)})
fit = cph.Fit(model, cph.Lifetimes([1.0]), "gibbs", {"rate": np.ones((1, 4)), "tau": np.ones((1, 4, 0))}, {}, {})
print(host_jit(names["mean"])(np.ones(1)), fit.hazard(1.0)["mean"][0])
"""


def test_functions_without_a_source_file_get_their_own_programs_from_the_disk_cache(tmp_path):
    entries = []
    for value in (1.0, 10.0, 1.0):
        call = [sys.executable, "-c", _WITHOUT_SOURCE, tmp_path, str(value)]
        done = subprocess.run(call, cwd=ROOT, capture_output=True, text=True)
        assert done.stdout.split() == [str(value)] * 2, done.stderr
        entries.append(len(list(tmp_path.iterdir())))
    assert 0 < entries[0] < entries[1] == entries[2]
