"""The log posterior against SciPy's densities, and the evidence and its gradient against sums and differences."""

import itertools
import math

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import BathtubByHand, integrate_cells, log_marginal
from scipy import integrate, stats

import cphazard as cph

DATA = cph.Lifetimes([0.2, 0.5, 0.9, 1.1, 2.0, 3.0, 3.5], [1, 1, 1, 0, 1, 1, 0])
WITH_X = cph.Lifetimes(DATA.time, DATA.event, covariates=np.arange(7.0) % 3 + 5)
ARMS = cph.Lifetimes(DATA.time, DATA.event, group=np.arange(7) % 2)
ONE, TWO = {"tau": [1.5], "rate": [1.0, 0.25]}, {"tau": [0.5, 2.0], "rate": [1.0, 0.5, 0.25]}


def gamma(x, shape=2.0, rate=3.0):
    return stats.gamma.logpdf(x, shape, scale=1 / rate).sum()


FALLS = integrate.quad(lambda x: stats.lognorm.pdf(x, 0.5) * stats.uniform.cdf(x, 0.1, 1.9), 0, 30, points=[0.1, 2])[0]
RATE = cph.Family.exponential((2, 3))
# The model, data, parameters, the log prior by hand, and the error allowed where the normaliser is numerical.
CASES = {
    "ordered": (cph.StepHazard(2, "decreasing", (2, 3), (0, 4)), DATA, TWO, gamma(TWO["rate"]) + math.log(6 / 8), 0),
    "windows": (cph.StepHazard(2, "any", (2, 3), [(0, 2), (1, 4)]), DATA, TWO, gamma(TWO["rate"]) - math.log(5.5), 0),
    "one known": (cph.StepHazard(2, "any", (2, 3), [0.5, (0, 3)]), DATA, TWO, gamma(TWO["rate"]) - math.log(2.5), 0),
    "observed": (cph.StepHazard(2, "any", (2, 3), tau_on="observed"), DATA, TWO, gamma(TWO["rate"]) - math.log(21), 0),
    "auto": (
        cph.StepHazard("auto", rate_prior=(2, 3), max_changes=2),
        DATA,
        ONE,
        gamma(ONE["rate"]) - math.log(3.5**2),
        0,
    ),
    "ratio": (
        cph.StepHazard(1, "decreasing", (2, 3), 1.5, ratio_prior=(1, 1)),
        DATA,
        ONE,
        gamma(1.0) - 0.25 - math.log(1 - math.exp(-1)),
        1e-5,
    ),
    "NumPyro": (
        cph.StepHazard(1, "decreasing", [dist.LogNormal(0.0, 0.5), dist.Uniform(0.1, 2.0)], dist.Normal(1.0, 1.0)),
        DATA,
        ONE,
        math.log(stats.lognorm.pdf(1, 0.5) / 1.9 / FALLS * stats.norm.pdf(0.5) / stats.norm.cdf(1)),
        1e-4,
    ),
    "Weibull": (
        cph.WeibullHazard(1, "any", (2, 3), (0, 4), coef_prior=(0, 2)),
        WITH_X,
        {**ONE, "shape": 1.3, "coef": [-0.1]},
        gamma(ONE["rate"]) + gamma(1.3, 2, 1) + stats.norm.logpdf(-0.1, 0, 2) - math.log(4),
        0,
    ),
    "two arms": (
        cph.TwoArm((0, 4), (2, 3), (2, 3), (0, 2)),
        ARMS,
        {"tau": [2.0, 1.0], "rate": [2.0], "ratio": 0.5, "effect": 0.1},
        gamma([2.0, 0.5]) + stats.norm.logpdf(0.1, 0, 2) - math.log(16),
        0,
    ),
    "families": (
        cph.ChangePointHazard(RATE, RATE, order="decreasing", tau=(0, 4)),
        DATA,
        {"tau": [1.5], "before.rate": 1.0, "after.rate": 0.25},
        gamma(ONE["rate"]) + math.log(2 / 4),
        4 / math.sqrt(200_000),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_log_posterior_is_the_likelihood_times_a_prior_that_integrates_to_one(name):
    model, data, params, log_prior, error = CASES[name]
    expected = float(model.log_likelihood(params, data)) + log_prior
    assert cph.log_posterior(model, params, data) == pytest.approx(expected, abs=error + 1e-10)
    assert cph.log_posterior(model, {**params, "tau": np.subtract(params["tau"], 9)}, data) == -np.inf


def test_the_log_posterior_outside_the_order_its_gradient_and_its_refusals():
    model, _, params, _, _ = CASES["ordered"]
    for rate in ([1.0, 2.0, 0.5], [1.0, 0.5, -1.0]):
        assert cph.log_posterior(model, {**params, "rate": rate}, DATA) == -np.inf
    rate = np.array(params["rate"])
    ours = jax.grad(lambda rate: cph.log_posterior(model, {**params, "rate": rate}, DATA))(rate)
    np.testing.assert_allclose(
        ours, jax.grad(lambda r: model.log_likelihood({**params, "rate": r}, DATA))(rate) + 1 / rate - 3
    )
    for call, message in (
        (lambda: cph.log_posterior(model, ONE, DATA), "'tau' has length 1"),
        (lambda: cph.log_posterior(model, params, WITH_X), "lack 'coef'"),
        (lambda: cph.log_posterior(model, {**params, "coef": [1.0]}, DATA), "no covariates"),
        (lambda: cph.log_posterior(model, params, jax.tree.map(np.negative, DATA)), "negative"),
        (lambda: cph.log_posterior(cph.Isotonic(), params, DATA), "no log posterior"),
        (lambda: cph.log_evidence(cph.WeibullHazard(), DATA), r"evidence\(\)"),
        (lambda: cph.log_evidence(cph.StepHazard(rate_prior=(0, 0)), DATA), "improper"),
    ):
        with pytest.raises(cph.InputError, match=message):
            call()


def test_a_bathtubs_log_posterior_has_the_process_integrated_out():
    def by_hand(theta):
        return BathtubByHand(DATA, theta, 0.5, 3.0).log_evidence() - math.log(4)

    model = cph.Bathtub((0, 4), (0.5, 3.0))
    value, slope = jax.value_and_grad(lambda tau: cph.log_posterior(model, {"tau": tau}, DATA))(1.5)
    assert value == pytest.approx(by_hand(1.5), abs=1e-8)
    assert slope == pytest.approx((by_hand(1.5001) - by_hand(1.4999)) / 2e-4, abs=1e-5)


def test_the_evidence_equals_quadrature_and_enumeration():
    one = integrate_cells(lambda t: np.exp(log_marginal(DATA, [t], 2.0, 3.0)), [0, *DATA.time, 4]) / 4
    assert cph.log_evidence(cph.StepHazard(1, "any", (2, 3), (0, 4)), DATA) == pytest.approx(np.log(one), abs=1e-9)
    pairs = np.mean([np.exp(log_marginal(DATA, tau, 2.0, 3.0)) for tau in itertools.combinations(DATA.time, 2)])
    assert cph.log_evidence(CASES["observed"][0], DATA) == pytest.approx(np.log(pairs), abs=1e-9)


@pytest.mark.parametrize(
    ("build", "point"),
    [
        pytest.param(
            lambda p: cph.StepHazard(1, "decreasing", [(p[0], p[1]), (p[2], 1.0)], (p[3], p[4])),
            [1.0, 2.0, 2.0, 0.3, 2.5],
            marks=pytest.mark.long,
        ),
        pytest.param(
            lambda p: cph.StepHazard(2, "any", (p[0], p[1]), [p[2], (0.1, p[3])]),
            [1.0, 2.0, 0.7, 3.2],
            marks=pytest.mark.long,
        ),
        (
            lambda p: cph.StepHazard("auto", "any", (p[0], p[1]), (0.0, p[2]), changes_prior=[1.0, p[3], 0.5]),
            [1.0, 2.0, 3.2, 0.7],
        ),
        (lambda p: cph.Bathtub((p[2], p[3]), (p[0], p[1])), [0.5, 3.0, 0.3, 2.5]),
    ],
    ids=["one ordered change", "a known and a free one", "auto", "bathtub"],
)
def test_the_gradient_of_the_evidence_equals_central_differences(build, point):
    both, point = jax.jit(jax.value_and_grad(lambda p: cph.log_evidence(build(p), DATA))), np.array(point)
    expected = [(both(point + h)[0] - both(point - h)[0]) / 2e-3 for h in 1e-3 * np.eye(point.size)]
    np.testing.assert_allclose(both(point)[1], expected, atol=1e-4)
