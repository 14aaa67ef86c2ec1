"""The isotonic estimate against the max-min formula and SciPy, and the study's other estimators."""

import math

import jax
import numpy as np
import pytest
from helpers import totals
from hypothesis import assume, given, strategies as st
from scipy import optimize, stats

import cphazard as cph
from cphazard.models.isotonic._chernoff import two_sided_p_value
from cphazard.replication import _joshi as joshi
from experiments.benchmarks import baselines

ROWS = st.lists(
    st.tuples(st.integers(0, 3), st.integers(1, 40), st.booleans(), st.integers(1, 3)), min_size=2, max_size=16
)
estimate = jax.jit(lambda model, data: model.estimate(data))


def build(rows, unit=1.0):
    entry, length, event, weight = np.array(rows, float).T
    assume(event.any())
    return cph.Lifetimes(unit * (entry + length), event, unit * entry, weight)


def blocks(data, flat_from):
    edges = np.unique(data.time[(data.event > 0) & (data.time < flat_from)])
    events, exposure = totals(data, edges)
    return np.append(edges, data.time.max())[exposure > 0], events[exposure > 0], exposure[exposure > 0]


@given(ROWS, st.sampled_from([5.0, 12.5, 30.0, math.inf]), st.floats(0.01, 2.0))
def test_equals_the_max_min_formula_and_scipy(rows, flat_from, epsilon):
    data, model = build(rows), cph.Isotonic(epsilon, flat_from)
    ends, d, e = blocks(data, flat_from)
    found = estimate(model, data.pad(16))
    formula = [
        max(min(d[u:v].sum() / e[u:v].sum() for u in range(i + 1)) for v in range(i + 1, d.size + 1))
        for i in range(d.size)
    ]
    ours = np.asarray(found["rate"])[np.searchsorted(found["knots"], ends)]
    np.testing.assert_allclose(ours, formula, atol=1e-12)
    np.testing.assert_allclose(ours, optimize.isotonic_regression(d / e, weights=e, increasing=False).x, atol=1e-12)
    high = (ours >= (1 + epsilon) * ours[-1] * (1 - 1e-10)) & (ours > 0)
    assert found["tau_epsilon"] == (ends[high].max() if high.any() else 0)


@given(ROWS, st.sampled_from([1e-9, 1 / 3, 7.0, 1e9]))
def test_equivariant_in_the_time_unit(rows, unit):
    first, second = (estimate(cph.Isotonic(rule="median"), build(rows, scale).pad(16)) for scale in (1.0, unit))
    np.testing.assert_allclose(second["tau_epsilon"], unit * first["tau_epsilon"], rtol=1e-9)
    np.testing.assert_allclose(second["rate"] * unit, first["rate"], rtol=1e-9)


def test_the_four_estimators_equal_a_plain_loop():
    s = {"n": 100, "alpha": 1.0, "beta": 20.0, "p": 0.85}
    data = jax.vmap(lambda key: joshi.simulate(key, s))(jax.random.split(jax.random.key(0), 200))
    ours = jax.jit(jax.vmap(lambda one: [estimator(None, one, s) for estimator in joshi.ESTIMATORS.values()]))(data)
    expected = np.array([baselines.four_estimators(times, 1.0, 0.85, 0.05) for times in np.asarray(data.time)])
    np.testing.assert_allclose(np.transpose(ours), expected, rtol=1e-3)
    assert stats.kstest(np.ravel(data.time), lambda t: 1 - 0.85 * np.exp(-t) - 0.15 * np.exp(-21 * t)).pvalue > 1e-3
    assert joshi.MIXTURE.hazard(s, joshi.truth(s)) == pytest.approx(1.05)


def test_the_likelihood_ratio_interval_ends_at_its_critical_value(leukemia):
    ends, d, e = blocks(leukemia, 800)
    cell = int(np.searchsorted(ends, 400))

    def fitted(part):
        return optimize.isotonic_regression(d[part] / e[part], weights=e[part], increasing=False).x

    def score(rate):
        return d @ np.log(rate) - e @ rate

    for limit in np.asarray(cph.Isotonic(flat_from=800).hazard_interval(leukemia, 400.0)):
        held = np.concatenate(
            [np.maximum(fitted(slice(cell)), limit), [limit], np.minimum(fitted(slice(cell + 1, None)), limit)]
        )
        assert 2 * (score(fitted(slice(None))) - score(held)) == pytest.approx(2.28, abs=1e-5)


def test_both_kinds_of_interval_cover():
    from experiments import coverage

    scenario = {"n": 1000, **coverage.SETTINGS[1]}
    estimators = {kind: coverage._intervals(kind) for kind in ("likelihood", "chernoff")}
    table = cph.run_study([scenario], joshi.simulate, estimators, coverage._truth, 256, chunk=32).set_index("estimator")
    assert (np.abs(table.loc["likelihood", "coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 256)).all()
    assert (table.loc["chernoff", "coverage"] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 256)).all()


def test_chernoffs_tails_equal_the_published_quantiles():
    """Groeneboom and Wellner (2001), "Computing Chernoff's distribution", Table 2."""
    p_values = two_sided_p_value(np.array([0.0, 0.845081, -0.998181, 1.286659]))
    np.testing.assert_allclose(p_values, [1.0, 0.1, 0.05, 0.01], rtol=1e-3)


def test_the_test_of_burn_in_accepts_the_chernoff_interval():
    scenario = {"n": 1000, "alpha": 1.0, "beta": 20.0, "p": 0.85}
    data = joshi.simulate(jax.random.key(3), scenario)
    model = cph.Isotonic(1.0, interval="chernoff")
    low, high = np.asarray(model.tau_interval(data))
    times = np.array([low - 1e-6, low + 1e-6, high - 1e-6, high + 1e-6])
    found = jax.vmap(lambda time: model.tau_test(data, time))(times)
    assert (found["p_value"] < 0.05).tolist() == [True, False, False, True]
    assert found["statistic"][0] > 0 > found["statistic"][3]
    known = jax.numpy.asarray(low + 1e-6)
    assert jax.jit(lambda rows: model.tau_test(rows, known))(data)["p_value"] == pytest.approx(found["p_value"][1])
    with pytest.raises(cph.InputError, match="tau_epsilon.*above 0"):
        model.tau_test(data, 0)


@pytest.mark.parametrize("epsilon", [0, -0.1, math.nan])
def test_epsilon_must_be_positive(epsilon):
    with pytest.raises(cph.InputError, match="epsilon.*above 0"):
        cph.Isotonic(epsilon)


def test_a_late_or_empty_flat_part_gets_its_documented_result(leukemia):
    past = cph.fit(cph.Isotonic(flat_from=5000), leukemia)
    assert "unrestricted estimate" in past.warnings[0]
    empty = cph.fit(cph.Isotonic(flat_from=1500), leukemia)
    assert empty.extras["tau_epsilon"] == 1160 and "No event lies in the flat part" in empty.warnings[0]
    answer = cph.fit(cph.Isotonic(flat_from=800), leukemia).burn_in(0.05)
    assert answer.time == 697 and answer.table.loc["time", "q025"] <= 697 <= answer.table.loc["time", "q975"]
