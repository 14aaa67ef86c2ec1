"""An order for each pair of neighbouring rates, against enumeration and plain Monte Carlo."""

import itertools
import math

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import assert_mean, log_marginal, totals
from hypothesis import given, strategies as st
from scipy import integrate, optimize, stats

import cphazard as cph
from cphazard.models.piecewise._rate_order import RateOrder

DATA = cph.Lifetimes([0.1, 0.2, 0.4, 0.9, 1.7, 2.4, 2.6, 2.7, 3.0], [1, 1, 1, 1, 0, 1, 1, 1, 0], weight=[2] * 9)
SHAPE = 2.0
RATE = 3.0
VALLEY = ["decreasing", "increasing"]
SIGNS = st.lists(st.sampled_from([-1, 0, 1]), min_size=1, max_size=5).map(tuple)


def in_order(signs, rates):
    return np.all(np.array(signs) * np.diff(rates) <= 0, axis=-1)


@given(SIGNS)
def test_the_prior_share_counts_permutations(signs):
    permutations = np.array(list(itertools.permutations(range(len(signs) + 1))))
    assert RateOrder(signs).log_share == pytest.approx(math.log(in_order(signs, permutations).mean()))


@pytest.mark.parametrize("signs", [(1, -1), (-1, 1, 0, 1), (1, 1, -1, -1, 1), (1, 1, 1), (0, -1, -1)])
def test_arranged_rates_are_in_order_and_isotonic_rates_are_the_best_that_are(signs):
    rng = np.random.default_rng(0)
    order = RateOrder(signs)
    size = len(signs) + 1
    for _ in range(8):
        events = rng.integers(1, 20, size)
        exposure = rng.uniform(1, 10, size)
        arranged = order.arranged(exposure)
        assert in_order(signs, arranged) and sorted(arranged) == sorted(exposure)

        pooled = [
            [events[i : j + 1].sum() / max(exposure[i : j + 1].sum(), 1) for j in range(size)] for i in range(size)
        ]
        best = optimize.minimize(
            lambda log_rate, d=events, e=exposure: e @ np.exp(log_rate) - d @ log_rate,
            np.zeros(size),
            constraints={"type": "ineq", "fun": lambda log_rate: -np.array(signs) * np.diff(log_rate)},
            tol=1e-12,
        )
        np.testing.assert_allclose(order.isotonic(np.array(pooled)), np.exp(best.x), rtol=1e-4)


def valley_by_hand(edges):
    """The evidence of two given changes with the middle rate lowest, and that rate's mean."""
    events, exposure = totals(DATA, edges)
    first, middle, last = (stats.gamma(SHAPE + d, scale=1 / (RATE + e)) for d, e in zip(events, exposure, strict=True))
    rate = np.linspace(0, 6, 4001)
    density = middle.pdf(rate) * first.sf(rate) * last.sf(rate)
    chance = integrate.simpson(density, x=rate)
    evidence = 3 * chance * np.exp(log_marginal(DATA, edges, SHAPE, RATE))
    return evidence, integrate.simpson(rate * density, x=rate) / chance


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("method", ["exact", "gibbs", "hmc-gibbs"])
def test_a_fall_and_a_rise_match_enumeration(method):
    placings = np.array(list(itertools.combinations(DATA.time, 2)))
    evidence, middle = np.array([valley_by_hand(edges) for edges in placings]).T
    model = cph.StepHazard(2, VALLEY, (SHAPE, RATE), tau_on="observed")
    fit = cph.fit(model, DATA, method, draws=2000)
    assert in_order((1, -1), fit.draws["rate"]).all()
    assert_mean(fit.draws["rate"][..., 1], np.average(middle, weights=evidence))
    for change in (0, 1):
        assert_mean(fit.draws["tau"][..., change], np.average(placings[:, change], weights=evidence))
    if method == "exact":
        assert fit.log_evidence == pytest.approx(np.log(evidence.mean()), abs=1e-4)


def test_unlike_priors_are_scaled_by_their_chance_of_the_order():
    priors = [(3.0, 2.0), dist.LogNormal(0.0, 0.6), (2.0, 1.0), (4.0, 3.0)]
    rng = np.random.default_rng(0)
    size = 1_000_000
    rates = [rng.gamma(3, 1 / 2, size), rng.lognormal(0, 0.6, size), rng.gamma(2, 1, size), rng.gamma(4, 1 / 3, size)]
    chance = in_order((-1, 0, 1), np.transpose(rates)).mean()
    params = {"tau": [0.5, 1.0, 2.0], "rate": [0.5, 1.0, 2.0, 1.0]}
    free, ordered = (
        jax.jit(cph.log_posterior)(cph.StepHazard(3, order, priors), params, DATA)
        for order in ("any", ["increasing", "any", "decreasing"])
    )
    assert np.exp(free - ordered) == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / size))


def test_a_pair_with_no_order_keeps_its_probability_of_a_fall(tmp_path, command):
    path = tmp_path / "fit.nc"
    status, out, _ = command(
        "leukemia", "--changes", 2, "--order", "any,decreasing", "--tau", 300, "--tau", 700, "--save", path, "--details"
    )
    assert status == 0
    assert " ".join(out.split()).count("the probability of a fall is") == 1
    assert "the rate may fall or rise at tau[0], then falls at tau[1]" in " ".join(out.split())
    assert "['any', 'decreasing']" in repr(cph.load(path).model)


def test_maximum_likelihood_pools_a_pair_that_the_data_contradict():
    edges = [0.5, 2.0]
    events, exposure = totals(DATA, edges)
    estimate = cph.mle(cph.StepHazard(2, ["increasing", "any"], tau=edges), DATA)
    pooled = events[:2].sum() / exposure[:2].sum()
    np.testing.assert_allclose(estimate["rate"], [pooled, pooled, events[2] / exposure[2]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((3, VALLEY), "2 entries for 3 changes"), ((2, ["any", "up"]), "Use one of"), (("auto", VALLEY), "one `order`")],
)
def test_a_list_of_orders_that_cannot_serve_is_refused(arguments, message):
    with pytest.raises(cph.InputError, match=message):
        cph.StepHazard(*arguments)
