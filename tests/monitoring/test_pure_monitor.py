"""The pure monitor: its statistic, its false alarms and its delay, and its life under transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import optimize, stats

import cphazard as cph
from cphazard.monitoring._statistic import Totals, deviance_of
from experiments.counts import noisy_counts, watched
from experiments.monitor import delays

pytestmark = pytest.mark.optimised
WATCH = cph.monitor(horizon=120, false_alarm=0.05)


@jax.jit
def fed(state, events, exposure):
    return jax.lax.scan(lambda state, period: WATCH.step(state, *period), state, (events, exposure))


@pytest.mark.parametrize("variance", [0.0, 0.2])
def test_the_deviance_is_that_of_two_rates_against_one(variance):
    events = np.array([40.0, 19.0])
    periods = np.array([10.0, 2.0])

    def log_likelihood(means):
        size = periods / max(variance, 1e-7)
        return stats.nbinom.logpmf(events, size, size / (size + means)).sum()

    best = optimize.minimize_scalar(lambda rate: -log_likelihood(rate * periods), bounds=(1, 20))
    found = deviance_of(
        *(Totals(*map(jnp.asarray, run)) for run in zip(events, periods, periods, strict=True)), jnp.asarray(variance)
    )
    assert float(found) == pytest.approx(2 * (log_likelihood(events) + best.fun), rel=1e-5)


@given(st.integers(0, 2**32 - 1), st.floats(1e-3, 1e6))
def test_pieces_equal_the_whole_and_the_unit_of_exposure_does_not_matter(seed, unit):
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(0.5, 2, 80) * (rng.random(80) > 0.1)
    events = 1.0 * rng.poisson(exposure * np.repeat([3, 7], 40))
    whole, info = fed(WATCH.init(), events, exposure)
    half = fed(WATCH.init(), events[:40], exposure[:40])[0]
    jax.tree.map(np.testing.assert_array_equal, fed(half, events[40:], exposure[40:])[0], whole)
    assert jax.tree.map(np.shape, whole) == jax.tree.map(np.shape, WATCH.init())
    np.testing.assert_allclose(fed(WATCH.init(), events, unit * exposure)[1]["statistic"], info["statistic"], atol=1e-6)
    assert np.all(np.diff(1 * info["alarm"]) >= 0)


@pytest.mark.parametrize(("mean", "dispersion"), [(0.1, 0.0), (2.0, 0.5), (100.0, 0.0), (100.0, 0.3)])
def test_false_alarms_keep_their_chance(mean, dispersion):
    counts = noisy_counts(np.random.default_rng(1), np.full((2000, 120), mean), dispersion)
    share = watched((WATCH,), "alarm", counts)[0, :, -1].mean()
    assert 0.01 < share < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 2000)


@pytest.mark.long
def test_the_other_promises_hold():
    counts = noisy_counts(np.random.default_rng(2), np.full((1000, 400), 5.0), 0.25)
    wait = np.sum(~watched((cph.monitor(mean_time=50, direction="both"),), "alarm", counts)[0], axis=1) + 1
    assert 50 - 3 * stats.sem(wait) < wait.mean() < 125
    watch = cph.monitor(40, 0.2, "fall", groups=20)
    in_any = watched((watch,), "alarm", counts.reshape(-1, 40))[0, :, -1].reshape(500, 20).any(axis=1)
    assert in_any.mean() < 0.2 + 3 * np.sqrt(0.2 * 0.8 / 500)


@pytest.mark.long
def test_the_delay_is_near_that_of_a_rule_that_knows_the_rate():
    found = delays(50, 1.1, 1000)
    assert found["CUSUM"] < found["monitor"] < 1.15 * found["likelihood ratio"]


def test_an_alarm_says_since_when_and_by_how_much_and_a_fall_is_no_rise():
    counts = 1.0 * np.random.default_rng(3).poisson(np.repeat([20, 60], [60, 20]))
    info = jax.tree.map(np.asarray, fed(WATCH.init(), counts, np.ones(80))[1])
    assert (info["alarm"].argmax(), info["alarm_period"][-1]) == (60, 60)
    assert abs(info["onset"][-1] - 60) <= 1 and info["ratio_q025"][-1] < 3 < info["ratio_q975"][-1]
    assert not fed(WATCH.init(), counts[::-1], np.ones(80))[1]["alarm"].any()
    assert not fed(WATCH.init(), np.zeros(80), np.ones(80))[1]["alarm"].any()


def test_32_bits_give_the_same_alarms():
    counts = noisy_counts(np.random.default_rng(4), np.repeat([[0.3, 3], [1e4, 1.3e4]], [60, 20], axis=1), 0.05)

    def alarms():
        info = jax.vmap(lambda series: fed(WATCH.init(), series, jnp.ones(80))[1])(counts)
        assert np.isfinite(info["statistic"]).all()
        return info["alarm_period"][:, -1].tolist()

    with jax.enable_x64(False):
        single = alarms()
    assert single == alarms() and min(single) >= 60


def test_a_bad_period_is_an_error_or_under_a_transform_a_status():
    events = np.tile([4.0, np.nan, -1, 3], 20)
    state, info = fed(WATCH.init(), events, np.tile([1.0, 1, 1, 0], 20))
    assert info["status"][:4].tolist() == [0, *[cph.Status.INVALID_DATA] * 3]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, info)))
    for period in ((-1, 1), (3, 0), (np.ones(2), 1)):
        with pytest.raises(cph.InputError):
            WATCH.step(state, *period)


@pytest.mark.parametrize(
    "options",
    [{"horizon": 1}, {"false_alarm": 5}, {"direction": "up"}, {"horizon": 50, "mean_time": 50}, {"groups": 0}],
)
def test_a_wrong_setting_is_named(options):
    with pytest.raises(cph.InputError, match=next(iter(options))):
        cph.monitor(**options)
