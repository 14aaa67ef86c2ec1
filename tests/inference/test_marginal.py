"""The change points summed out, held to brute-force quadrature of a likelihood written out in NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import assert_mean
from hypothesis import given, strategies as st
from scipy import special, stats

import cphazard as cph

TIME = np.array([0.07, 0.2, 0.2, 0.45, 0.9, 1.3, 2.1, 3.0, 3.0])
EVENT = np.array([1, 1, 1, 1, 0, 1, 1, 0, 0])
ENTRY = np.array([0, 0, 0.1, 0, 0, 0.45, 0, 0, 1.0])
WEIGHT = np.array([1, 2, 1, 1, 1, 0.5, 1, 3, 1])
RISK = np.sin(np.arange(9.0))
X = np.cos(2 * np.arange(9.0))[:, None]
EXACT = cph.Lifetimes(TIME, EVENT, ENTRY, WEIGHT, log_risk=RISK)
REGRESSION = cph.Lifetimes(TIME, EVENT, ENTRY, WEIGHT, covariates=X)
ARMS = cph.Lifetimes(TIME, EVENT, group=np.arange(9) % 2, log_risk=RISK)
ROUNDED = cph.Lifetimes(np.where(EVENT, np.ceil(TIME * 2) / 2, TIME), EVENT, resolution=0.5, log_risk=RISK)
OVERLAPPING = cph.Lifetimes.from_intervals(TIME * 0.6, np.where(EVENT, TIME, np.inf), log_risk=RISK)
LOG = cph.Events([0.1, 0.3, 0.35, 1.0, 2.4], end=3.0)
COUNTS = cph.Events.from_counts([9, 7, 2, 0, 3, 1], np.arange(7) / 2, [1, 1, 2, 0, 1, 1]).with_log_risk(RISK[:6])
TWO_RATES = {"rate": np.array([2.0, 0.3])}
THREE_RATES = {"rate": np.array([3.0, 0.2, 0.9])}
KNOTS = np.unique([*TIME, *ENTRY, *TIME * 0.6, *LOG.epochs, *np.arange(7) / 2, 0.7, 1.1, 1e-6, 1e-4, 1e-2])
FAMILIES = cph.ChangePointHazard(cph.Family.weibull(rate=(1, 1)), cph.Family.exponential(rate=(1, 1)), tau=(0, 3))
EFFECT = {"knots": [0.7, 1.1], "baseline": [1.0, 0.4, 0.7], "coef": [[0.9], [-0.6]]}


def gauss(edges, count):
    """Nodes and weights between successive edges, on a last axis."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    low = edges[..., :-1, None]
    width = np.diff(edges)[..., None]
    shape = (*edges.shape[:-1], -1)
    return (low + width * (nodes + 1) / 2).reshape(shape), (width * weights / 2).reshape(shape)


def placings(ranges, ordered=True, count=10):
    """Placings and their weights, by a Gauss rule between the knots for each change point given the one before."""
    taus = np.zeros((1, 0))
    weights = np.ones(1)
    for low, high in ranges:
        start = np.maximum(low, taus[:, -1:]) if taus.shape[1] and ordered else np.full((len(taus), 1), low)
        nodes, node_weights = gauss(np.clip(np.append(KNOTS, high)[None], np.minimum(start, high), high), count)
        if low == high:
            nodes = np.full((len(taus), 1), low)
            node_weights = 1.0 * (start <= low)
        taus = np.column_stack([np.repeat(taus, nodes.shape[1], axis=0), nodes.ravel()])
        weights = (weights[:, None] * node_weights).ravel()
        taus, weights = taus[weights > 0], weights[weights > 0]
    return taus, weights


def on_points(points, changes):
    taus = np.array(list(itertools.combinations(points, changes)))
    return taus, np.ones(len(taus))


def brute_force(model, params, data, taus, weights):
    """The log marginal likelihood and the posterior mean of tau, from the model's likelihood at every placing."""
    values = np.asarray(jax.jit(jax.vmap(lambda tau: model.log_likelihood({**params, "tau": tau}, data)))(taus))
    posterior = special.softmax(values + np.log(weights))
    return special.logsumexp(values, b=weights / weights.sum()), posterior @ taus


def with_density(law):
    taus, weights = gauss(np.append(KNOTS, np.geomspace(3.3, 300, 20)), 30)
    return taus[:, None], weights * law.pdf(taus)


ONE = placings([(0, 3)], count=30)
TWO = placings([(0, 3)] * 2)
long = pytest.mark.long
CASES = {
    "step": (cph.StepHazard(), TWO_RATES, EXACT, ONE, 1e-9),
    "steep": (cph.StepHazard(), {"rate": np.array([30.0, 0.01])}, EXACT, ONE, 1e-9),
    "two": (cph.StepHazard(2), THREE_RATES, EXACT, TWO, 1e-8),
    "weibull": (cph.WeibullHazard(), {**TWO_RATES, "shape": 0.5}, EXACT, ONE, 1e-6),
    "counts": (cph.EventRate(tau=(0.7, 3.0)), {"rate": np.array([16.0, 2.0])}, COUNTS, placings([(0.7, 3)]), 1e-6),
}
LONG_CASES = {
    "three": (cph.StepHazard(3), {"rate": [3.0, 0.2, 0.2, 1.0]}, EXACT, placings([(0, 3)] * 3, count=4), 1e-5),
    "known": (
        cph.StepHazard(3, tau=[(0, 1.1), 0.7, (0.5, 3)]),
        {"rate": [3.0, 0.2, 2.0, 1.0]},
        EXACT,
        placings([(0, 0.7), (0.7, 0.7), (0.5, 3)]),
        1e-8,
    ),
    "observed": (
        cph.StepHazard(2, tau_on="observed", boundary="after"),
        THREE_RATES,
        EXACT,
        on_points(np.unique(TIME), 2),
        1e-10,
    ),
    "distribution": (
        cph.StepHazard(tau=dist.LogNormal(0.0, 1.0)),
        TWO_RATES,
        EXACT,
        with_density(stats.lognorm(1)),
        1e-6,
    ),
    "segment effects": (
        cph.StepHazard(segment_effects=True),
        {**TWO_RATES, "coef": [[0.9], [-0.6]]},
        REGRESSION,
        ONE,
        1e-9,
    ),
    "two weibull": (cph.WeibullHazard(2), {**THREE_RATES, "shape": 1.7}, EXACT, TWO, 1e-5),
    "families": (FAMILIES, {"before.rate": 1.5, "before.shape": 0.7, "after.rate": 0.3}, EXACT, ONE, 1e-6),
    "arms": (
        cph.TwoArm(tau=(0, 3)),
        {"rate": [2.0], "ratio": 0.2, "effect": 0.5},
        ARMS,
        placings([(0, 3)] * 2, ordered=False),
        1e-8,
    ),
    "effect": (cph.ChangingEffect(True, knots=[0.7, 1.1]), EFFECT, REGRESSION, ONE, 1e-8),
    "log": (cph.EventRate(2), THREE_RATES, LOG, TWO, 1e-8),
    "two in counts": (cph.EventRate(2), {"rate": [16.0, 1.0, 4.0]}, COUNTS, TWO, 1e-6),
    "rounded": (cph.WeibullHazard(), {**TWO_RATES, "shape": 0.8}, ROUNDED, ONE, 1e-4),
    "overlapping": (cph.StepHazard(tau=(0, 3)), TWO_RATES, OVERLAPPING, ONE, 1e-6),
}


@pytest.mark.parametrize("name", [*CASES, *(pytest.param(name, marks=long) for name in LONG_CASES)])
def test_the_sum_its_gradient_and_the_draws_agree_with_quadrature(name):
    model, params, data, rule, tolerance = {**CASES, **LONG_CASES}[name]
    expected, mean = brute_force(model, params, data, *rule)
    moved = next(name for name in ("rate", "before.rate", "baseline") if name in params)

    def marginal(power):
        return cph.marginal_log_likelihood(model, {**params, moved: jnp.asarray(params[moved]) ** power}, data)

    value_and_slope = jax.jit(jax.value_and_grad(marginal))
    value, slope = value_and_slope(1.0)
    assert value == pytest.approx(expected, abs=tolerance)
    above, below = (float(value_and_slope(1 + step)[0]) for step in (1e-5, -1e-5))
    assert slope == pytest.approx((above - below) / 2e-5, abs=1e-5)
    draws = jax.jit(jax.vmap(lambda key: cph.sample_tau(key, model, params, data)))(
        jax.random.split(jax.random.key(0), 2000)
    )
    for column, expected_mean in zip(draws.T, mean, strict=True):
        if np.ptp(column):
            assert_mean(column, expected_mean)
        else:
            assert column[0] == pytest.approx(expected_mean)
    assert name == "arms" or np.all(np.diff(draws) > 0)


SUMMED = jax.jit(lambda rates, data: cph.marginal_log_likelihood(cph.StepHazard(2), {"rate": rates}, data))


@given(st.floats(1e-3, 1e3), st.integers(0, 99))
def test_with_equal_rates_the_change_points_do_not_matter(rate, seed):
    rng = np.random.default_rng(seed)
    data = cph.Lifetimes(rng.exponential(size=9), rng.random(9) < 0.7)
    expected = data.event.sum() * np.log(rate) - rate * data.time.sum()
    assert SUMMED(np.full(3, rate), data) == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_a_narrow_peak_inside_a_period_is_found():
    """With a million events a period, the change is known to a thousandth of one."""
    counts = cph.Events.from_counts([2e6, 2e6, 1.3e6, 1e6, 1e6, 1e6], np.arange(7) / 2, np.ones(6))
    counts = counts.with_log_risk(np.zeros(6))
    model = cph.EventRate(tau=(0.7, 3.0))
    params = {"rate": np.array([4e6, 2e6])}
    taus, weights = gauss(np.linspace(1.14, 1.16, 21), 10)
    expected = brute_force(model, params, counts, taus[:, None], weights)[0] + np.log(0.02 / 2.3)
    assert cph.marginal_log_likelihood(model, params, counts) == pytest.approx(expected, abs=1e-4)


def test_what_cannot_be_summed_is_refused_by_name():
    custom = cph.CustomHazard(lambda t, a, tau: a + 0 * t, lambda t, a, tau: a * t, {"a": (1, 1)}, changes=1)
    for model, params, words in [
        (cph.StepHazard("auto"), TWO_RATES, "fixed number of changes"),
        (cph.Bathtub(), {}, "log_evidence sums it out"),
        (custom, {"a": 1.0}, "ChangePointHazard"),
        (cph.StepHazard(tau=dist.Poisson(1.0)), TWO_RATES, "discrete distribution"),
        (cph.StepHazard(), THREE_RATES, "one for each segment"),
    ]:
        with pytest.raises(cph.InputError, match=words):
            cph.marginal_log_likelihood(model, params, EXACT)
    with pytest.raises(cph.InputError, match="no gradient in the data's times"):
        jax.grad(lambda time: cph.marginal_log_likelihood(cph.StepHazard(), TWO_RATES, cph.Lifetimes(time)))(TIME)
    with pytest.raises(cph.InputError, match="ends of its range"):
        jax.grad(lambda high: cph.marginal_log_likelihood(cph.StepHazard(tau=(0.0, high)), TWO_RATES, EXACT))(2.0)


@long
def test_a_distribution_of_tau_has_a_gradient_in_its_numbers():
    def marginal(centre):
        return cph.marginal_log_likelihood(cph.StepHazard(tau=dist.LogNormal(centre, 1.0)), TWO_RATES, EXACT)

    above, below = (
        brute_force(cph.StepHazard(), TWO_RATES, EXACT, *with_density(stats.lognorm(1, scale=np.exp(centre))))[0]
        for centre in (1e-4, -1e-4)
    )
    assert jax.grad(marginal)(0.0) == pytest.approx((above - below) / 2e-4, abs=1e-5)


def test_a_gradient_in_tau_warns_where_the_likelihood_jumps_and_nowhere_else(recwarn):
    model = cph.StepHazard(tau=(0, 3))
    tau = np.array([0.6])
    for function in (
        lambda tau: cph.StepLifetime(tau, TWO_RATES["rate"]).log_prob(1.0),
        lambda tau: model.log_likelihood({**TWO_RATES, "tau": tau}, EXACT),
        lambda tau: cph.log_posterior(model, {**TWO_RATES, "tau": tau}, EXACT),
    ):
        with pytest.warns(cph.FitWarning, match="marginal_log_likelihood") as caught:
            jax.eval_shape(jax.grad(jax.jit(function)), tau)
        assert caught[0].message.code == "gradient_in_tau"
    recwarn.clear()
    jax.eval_shape(jax.grad(jax.jit(lambda rate, tau: cph.StepLifetime(tau, rate).log_prob(1.0))), np.ones(2), tau)
    jax.eval_shape(jax.grad(lambda tau: model.log_likelihood({**TWO_RATES, "tau": tau}, ROUNDED)), tau)
    assert not recwarn.list
