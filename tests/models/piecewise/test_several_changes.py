"""The recursions over any number of changes, against sums over pairs of places and against quadrature."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import assert_mean, totals
from hypothesis import given, strategies as st
from scipy import special, stats

import cphazard as cph
from cphazard.kernels._special import log_matmul

SMALL = cph.Lifetimes([0.2, 0.5, 1.1, 2.0, 3.0, 3.5], [1, 1, 0, 1, 1, 0], weight=[3, 9, 1, 2, 4, 5], resolution="exact")
RISING = cph.Lifetimes([1.0, 2.0, 2.05, 2.1], [1, 1, 1, 0], weight=[2, 300, 300, 10], resolution="exact")


def pair_sums(data, a, b, most):
    """On observed times: each number's log evidence, and the posterior of the first of ``most`` changes."""
    times = np.sort(data.time)
    d, e = np.array([[own[0] for own in totals(data, [t])] for t in [0, *times, 1e300]]).T
    dd, ee = np.maximum(d[None] - d[:, None], 0), np.maximum(e[None] - e[:, None], 0)
    segment = a * np.log(b) - special.gammaln(a) + special.gammaln(a + dd) - (a + dd) * np.log(b + ee)
    segment[np.tril_indices(d.size)] = -np.inf
    later, evidence = segment[:, -1], [segment[0, -1]]
    for k in range(1, most + 1):
        first, later = (segment[0] + later)[1:-1], special.logsumexp(segment + later[None], axis=1)
        evidence.append(later[0] - np.log(special.comb(times.size, k)))
    return np.array(evidence), times, special.softmax(first)


@pytest.mark.parametrize("weight", [1.0, 400.0])  # with the second, sums in a block span thousands of nats
def test_the_linear_recursion_equals_the_sum_over_all_pairs(weight):
    rates = np.repeat([40.0, 0.5, 2.0, 0.3], 150)
    times = np.cumsum(np.random.default_rng(0).exponential(1 / rates / np.arange(600, 0, -1)))
    data = cph.Lifetimes(times, weight=np.full(600, weight), resolution="exact")
    fit = cph.fit(cph.StepHazard("auto", rate_prior=(0.7, 0.2), tau_on="observed", max_changes=4), data)
    evidence, times, first = pair_sums(data, 0.7, 0.2, 4)
    joint = evidence + np.log(0.5 ** np.arange(5) / 1.9375)
    assert fit.log_evidence == pytest.approx(special.logsumexp(joint), abs=1e-4)
    np.testing.assert_allclose(fit.extras["changes_probability"], special.softmax(joint), atol=1e-5)
    drawn = fit.draws["tau"][fit.draws["changes"] == 4][None, :, 0]
    assert abs(drawn.mean() - first @ times) <= 4 * np.sqrt(first @ (times - first @ times) ** 2 / drawn.size) + 1e-12


def by_quadrature(data, edges, log_prior, sign, low, high):
    """The marginal likelihood of these segments, and the posterior mean of the last rate."""
    x = np.linspace(np.log(low), np.log(high), 40_001)
    x, step = (x[1:] + x[:-1]) / 2, x[1] - x[0]
    before = 1.0
    for d, e in zip(*totals(data, edges), strict=True):
        mass = before * np.exp(log_prior(np.exp(x)) + (d + 1) * x - e * np.exp(x)) * step
        before = np.cumsum(mass[::-sign])[::-sign] - mass / 2 if sign else mass.sum()
    return mass.sum() * (special.factorial(len(edges) + 1) if sign else 1), mass @ np.exp(x) / mass.sum()


@pytest.mark.long
@pytest.mark.parametrize(
    ("order", "prior", "law"),
    [
        ("decreasing", (0.7, 1.0), stats.gamma(0.7)),
        ("increasing", dist.Uniform(0.1, 0.6), stats.uniform(0.1, 0.5)),
        ("any", dist.LogNormal(-1.0, 0.7), stats.lognorm(0.7, scale=np.exp(-1))),
    ],
)
def test_ordered_rates_and_any_prior_equal_enumeration(order, prior, law):
    fit = cph.fit(cph.StepHazard("auto", order, prior, tau_on="observed", max_changes=3), SMALL)
    sign, ends = {"any": 0, "decreasing": 1, "increasing": -1}[order], np.clip(law.support(), 1e-14, 200)
    found = [
        np.array([by_quadrature(SMALL, tau, law.logpdf, sign, *ends) for tau in itertools.combinations(SMALL.time, k)])
        for k in range(4)
    ]
    joint = np.array([own[:, 0].mean() * 0.5**k / 1.875 for k, own in enumerate(found)])
    assert fit.method == "exact" and fit.log_evidence == pytest.approx(np.log(joint.sum()), abs=1e-3)
    np.testing.assert_allclose(fit.extras["changes_probability"], joint / joint.sum(), atol=1e-3)
    assert (sign * np.diff(fit.draws["rate"]) <= 0).all()
    last = [own[:, 0] @ own[:, 1] / own[:, 0].sum() for own in found]
    assert_mean(fit.draws["rate"][..., -1], joint @ last / joint.sum())


def test_an_order_that_the_data_contradict_equals_the_closed_form():
    closed = cph.fit(cph.StepHazard(1, "decreasing", (0.7, 1.0), (0.5, 2.0)), RISING)
    walked = cph.fit(cph.StepHazard("auto", "decreasing", (0.7, 1.0), (0.5, 2.0), changes_prior=[0, 1]), RISING)
    assert walked.log_evidence == pytest.approx(closed.log_evidence, abs=2e-3)
    for name in ("tau", "rate"):
        assert_mean(walked.draws[name][..., 0], closed.draws[name][..., 0].mean(), cph.mcse(closed.draws[name][..., 0]))


def test_the_evidence_has_a_gradient_in_the_end_of_a_priors_support():
    def evidence(high):
        return cph.log_evidence(cph.StepHazard(1, "any", dist.Uniform(0.1, high), 1.1), SMALL)

    below, above = (
        np.log(by_quadrature(SMALL, [1.1], lambda _, w=h - 0.1: -np.log(w), 0, 0.1, h)[0]) for h in (0.599, 0.601)
    )
    value, slope = jax.value_and_grad(evidence)(0.6)
    assert value == pytest.approx((below + above) / 2, abs=1e-4)
    assert slope == pytest.approx((above - below) / 0.002, rel=1e-3)


_log_matmul = jax.jit(log_matmul)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1.0, 100.0, 1e4]))
def test_a_product_in_logs_holds_over_any_range(seed, spread):
    a, b = spread * np.random.default_rng(seed).normal(size=(2, 3, 5))
    a[0], a[1, :2] = -np.inf, -np.inf
    np.testing.assert_allclose(
        _log_matmul(a, b), special.logsumexp(a[:, None] + b[None], axis=2), rtol=1e-12, atol=1e-12
    )
