"""The array algorithms against SciPy, mpmath and direct sums."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import totals
from hypothesis import given, strategies as st
from scipy import special, stats

import cphazard as cph
from cphazard.data._lifetimes import masked
from cphazard.data._risk import risk_table
from cphazard.kernels._gamma import log_gamma, logit_beta
from cphazard.kernels._select import choose
from cphazard.kernels._special import log_betainc, mean_decay
from cphazard.models.bathtub.exact._series import exp_series, log_correlate

COUNT = 20_000
draw_gamma, draw_beta = jax.jit(log_gamma), jax.jit(logit_beta)


def assert_follows(draws, log_density):
    """Kolmogorov's test against the density integrated on a fine grid over the draws' own range."""
    draws = np.asarray(draws)
    grid = np.unique([*np.quantile(draws, np.linspace(0, 1, 2001)), *np.linspace(draws.min(), draws.max(), 20_001)])
    mass = np.exp((log := log_density((grid[1:] + grid[:-1]) / 2)) - log.max()) * np.diff(grid)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, np.append(0, np.cumsum(mass)) / mass.sum())).pvalue > 1e-3


@pytest.mark.parametrize(
    ("shape", "low", "high"),
    [
        (1e-3, -np.inf, np.inf),
        (0.5, -np.inf, np.inf),
        (1e6, -np.inf, np.inf),
        (3.0, 9.0, np.inf),
        (500.0, -np.inf, -300.0),
        (2.0, 0.5, 0.5001),
        (1e-7, -3.0, np.inf),
    ],
)
def test_truncated_gamma_far_in_the_tails(shape, low, high):
    draws = draw_gamma(jax.random.key(0), np.full(COUNT, shape), low, high)
    assert low <= draws.min() and draws.max() <= high
    assert_follows(draws, lambda x: shape * x - np.exp(x))


def test_gamma_draws_one_at_a_time_and_from_raw_keys():
    draws = jax.jit(jax.vmap(lambda key: log_gamma(key, 2.5)))(jax.random.split(jax.random.PRNGKey(0), COUNT))
    assert stats.kstest(np.exp(draws), stats.gamma(2.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("a", "b", "low"), [(0.01, 0.02, -np.inf), (2.0, 1e5, -np.inf), (5.0, 3000.0, 2.0), (1e5, 1e5, 0.3)]
)
def test_truncated_beta(a, b, low):
    draws = draw_beta(jax.random.key(1), np.full(COUNT, a), b, low, np.inf)
    assert draws.min() >= low
    assert_follows(draws, lambda x: a * x - (a + b) * np.logaddexp(0, x))


def test_log_incomplete_beta():
    small = [(3e-7, 4e-8, 0.25), (0.5, 0.5, 0.9), (50, 3, 0.01), (2000, 10, 1e-3), (3, 900, 0.999), (800, 900, 0.47)]
    with mpmath.workdps(60):
        expected = [float(mpmath.log(mpmath.betainc(a, b, 0, x, regularized=True))) for a, b, x in small]
    large = [(1e4, 2e4, 1 / 3), (1e4, 2e4, 0.3), (6e5, 4e5, 0.599), (6e3, 1e6, 0.0062)]
    a, b, x = np.array(small + large).T
    found = np.asarray(log_betainc(a, b, x, 1 - x))
    np.testing.assert_allclose(found[:6], expected, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(found[6:], np.log(special.betainc(a, b, x)[6:]), atol=2e-5)


def test_mean_decay():
    z = np.geomspace(1e-12, 1e6, 500)
    np.testing.assert_allclose(mean_decay(np.append(z, 0.0)), np.append(special.exprel(-z), 1.0), rtol=1e-10)


choose_jitted = jax.jit(choose)


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 2**32))
def test_choose_inverts_the_cumulative_weight(u, seed):
    rng = np.random.default_rng(seed)
    weights = rng.random(3000) * (rng.random(3000) < 0.1)
    index, total = int(choose_jitted(u, weights)), np.cumsum(weights) / weights.sum()
    assert weights[index] > 0
    assert total[index] - weights[index] / weights.sum() - 1e-12 <= u <= total[index] + 1e-12


@pytest.mark.parametrize(("mass", "tolerance"), [(1e-4, 1e-9), (0.3, 1e-7), (2.0, 1e-6)])
def test_series_exponential_and_correlation(mass, tolerance):
    m = np.arange(1024)
    c = np.append(0, mass / m[1:])
    exact = np.exp(special.gammaln(mass + m) - special.gammaln(mass) - special.gammaln(m + 1))  # (1 - z)^-mass
    np.testing.assert_allclose(jax.jit(exp_series)(c), exact, rtol=tolerance)
    log_a = -0.004 * (m - 200.0) ** 2 + 3 * np.sin(m)  # spans 2,700 in logs
    expected = [special.logsumexp(np.log(exact[: 1024 - k]) + log_a[k:]) for k in m]
    np.testing.assert_allclose(jax.jit(log_correlate)(exact, log_a), expected, atol=1e-9, rtol=0)


@jax.jit
def table_at(data, t):
    table = risk_table(masked(data)[0])
    return table.events_to(t), table.events_to(t, inclusive=False), table.exposure_to(t)


@given(
    st.lists(
        st.tuples(st.integers(0, 6), st.integers(0, 4), st.booleans(), st.integers(0, 3)), min_size=1, max_size=12
    ),
    st.integers(0, 22),
)
def test_risk_table_with_ties_entry_weights_and_padding(rows, half_steps):
    entry, length, event, weight = np.array(rows, float).T
    data, t = cph.Lifetimes(entry + length, event, entry, weight), half_steps / 2
    expected = totals(data, [t])[0][0], totals(data, [t], after=True)[0][0], totals(data, [t])[1][0]
    np.testing.assert_allclose(table_at(data.pad(12), jnp.float64(t)), expected, atol=1e-12)
