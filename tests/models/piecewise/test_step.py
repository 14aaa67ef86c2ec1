"""The step and event models against quadrature and enumeration."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import assert_mean, integrate_cells, log_marginal, totals
from scipy import special

import cphazard as cph

SMALL = cph.Lifetimes(
    [0.2, 0.5, 0.5, 1.1, 2.0, 3.0, 3.5],
    [1, 1, 1, 0, 1, 1, 0],
    [0, 0, 0.2, 0.5, 0, 2.0, 0],
    [1, 2, 1, 1, 1.5, 1, 1],
    resolution="exact",
)
STEEP = cph.Lifetimes([0.01, 0.02, 5.0, 40.0], [1, 1, 1, 0], weight=[300, 200, 3, 5000], resolution="exact")
RISING = cph.Lifetimes([1.0, 2.0, 2.05, 2.1], [1, 1, 1, 0], weight=[2, 300, 300, 10], resolution="exact")


@pytest.mark.parametrize(
    ("data", "order", "b"),
    [(SMALL, "any", 1.0), (STEEP, "any", 1e-4), (SMALL, "decreasing", 1.0), (RISING, "decreasing", 1.0)],
)
def test_one_change_equals_adaptive_quadrature(data, order, b):
    top = 1.2 * data.time.max()
    fit = cph.fit(cph.StepHazard(1, order, (0.7, b), (0, top)), data)

    def density(tau):
        value = log_marginal(data, [tau], 0.7, b) - fit.log_evidence
        if order == "decreasing":  # the incomplete beta function through its hypergeometric series, in logs
            (a0, a1), (b0, b1) = np.add(totals(data, [tau]), [[0.7], [b]])
            x = b1 / (b0 + b1)
            tail = a1 * np.log(x) + a0 * np.log1p(-x) - np.log(a1) - special.betaln(a1, a0)
            plain = special.betainc(a1, a0, x)
            value += np.log(2) + (
                np.log(plain) if plain > 1e-200 else tail + np.log(special.hyp2f1(a0 + a1, 1, a1 + 1, x))
            )
        return np.exp(value) / top

    knots = [0, top, *data.time, *([] if data.entry is None else data.entry)]
    assert integrate_cells(density, knots) == pytest.approx(1, abs=1e-5)
    assert_mean(fit.draws["tau"][..., 0], integrate_cells(lambda tau: tau * density(tau), knots))


def test_gibbs_stays_right_when_the_data_contradict_the_order():
    model = cph.StepHazard(1, "decreasing", (0.7, 1.0), (0, 2.1))
    exact, gibbs = (cph.fit(model, RISING, method).draws["rate"] for method in ("exact", "gibbs"))
    assert (gibbs[..., 0] >= gibbs[..., 1]).all()
    assert_mean(gibbs[..., 1], exact[..., 1].mean(), cph.mcse(exact[..., 1]))


def test_two_changes_equal_a_double_integral():
    fit = cph.fit(cph.StepHazard(2, rate_prior=[(1, 1), (2, 1), (1, 3)], tau=[(0, 2), (1, 4)]), SMALL)
    nodes, weights = np.polynomial.legendre.leggauss(10)
    knots = np.array([0, 0.2, 0.5, 1, 1.1, 2, 3, 3.5, 4])

    def rule(low, high):
        edges = np.unique(np.clip(knots, low, high))
        return zip(
            (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel(),
            (np.diff(edges)[:, None] * weights / 2).ravel(),
            strict=True,
        )

    a, b = np.array([1, 2, 1]), np.array([1, 1, 3])
    s, mass = np.array(
        [(s, v * w * np.exp(log_marginal(SMALL, [s, t], a, b))) for s, v in rule(0, 2) for t, w in rule(max(s, 1), 4)]
    ).T
    assert fit.log_evidence == pytest.approx(np.log(mass.sum() / 5.5), abs=1e-4)  # 5.5 is the area of ordered pairs
    assert_mean(fit.draws["tau"][..., 0], s @ mass / mass.sum())


def test_number_of_changes_equals_enumeration():
    epochs = np.array([0.5, 0.7, 0.7, 0.8, 3.0, 6.0, 6.1, 6.3])
    fit = cph.fit(
        cph.EventRate("auto", rate_prior=(1, 1), tau_on="observed", max_changes=8), cph.Events(epochs[::-1], end=9.0)
    )
    rows, places = cph.Lifetimes([*epochs, 9.0], [1] * 8 + [0], [0, *epochs]), np.unique(epochs)[:-1]

    def posterior(b):
        evidence = [
            np.mean([np.exp(log_marginal(rows, tau, 1.0, b)) for tau in itertools.combinations(places, k)])
            for k in range(7)
        ]
        return np.append(evidence * 0.5 ** np.arange(7), [0, 0]) / np.sum(0.5 ** np.arange(7))

    joint = posterior(1.0)
    assert fit.log_evidence == pytest.approx(np.log(joint.sum()), abs=1e-9)
    np.testing.assert_allclose(fit.extras["changes_probability"], joint / joint.sum(), atol=1e-9)
    np.testing.assert_allclose(
        fit.extras["changes_probability_wider_prior"], posterior(0.1) / posterior(0.1).sum(), atol=1e-9
    )
    assert_mean(fit.draws["changes"], np.arange(9) @ joint / joint.sum())
    more = cph.Lifetimes([*rows.time, 2.0], [*rows.event, 1], [*rows.entry, 2.0])  # one more event and no exposure
    mean = sum(
        0.5**k * np.mean([np.exp(log_marginal(more, tau, 1.0, 1.0)) for tau in itertools.combinations(places, k)])
        for k in range(7)
    )
    assert_mean(fit.hazard_draws(2.0)[..., 0], mean / np.sum(0.5 ** np.arange(7)) / joint.sum())
    assert "10 times" in fit.text()


def test_a_known_and_an_unknown_change_together():
    model = cph.StepHazard(2, rate_prior=(1, 1), tau=[0.5, (0, 3)], boundary="after")
    fit = cph.fit(model, SMALL)
    mass, moment = (
        integrate_cells(lambda t, k=k: t**k * np.exp(log_marginal(SMALL, [0.5, t], 1.0, 1.0, True)), [0.5, 1.1, 2, 3])
        for k in (0, 1)
    )
    assert fit.log_evidence == pytest.approx(np.log(mass / 2.5), abs=1e-5)
    for draws in (fit.draws, cph.fit(model, SMALL, "gibbs").draws):
        assert (draws["tau"][..., 0] == 0.5).all()
        assert_mean(draws["tau"][..., 1], moment / mass)


@pytest.mark.long
def test_any_distribution_for_tau_and_the_chance_that_it_is_past_the_data():
    fit = cph.fit(cph.StepHazard(rate_prior=(1, 1), tau=dist.Gamma(2.0, 0.6)), SMALL)

    def density(t):
        return 0.36 * t * np.exp(-0.6 * t + log_marginal(SMALL, [t], 1.0, 1.0))

    inside, past = integrate_cells(density, [0, *SMALL.time]), integrate_cells(density, [3.5, 80])
    assert_mean(fit.draws["tau"][..., 0] > 3.5, past / (inside + past))
    assert fit.extras["prob_tau_past_last"] == [np.mean(fit.draws["tau"] > 3.5)]
    value, error, method = fit.evidence()
    assert method == "bridge sampling" and error < 0.05
    assert value == pytest.approx(np.log(inside + past), abs=4 * error)


def test_likelihood_and_its_gradient():
    model, params = cph.StepHazard(2), {"tau": np.array([0.5, 2.5]), "rate": np.array([2.0, 0.5, 1.0])}
    events, exposure = totals(SMALL, params["tau"])
    value, gradient = jax.jit(jax.value_and_grad(model.log_likelihood))(params, SMALL.pad(10))
    assert value == pytest.approx(events @ np.log(params["rate"]) - exposure @ params["rate"])
    np.testing.assert_allclose(gradient["rate"], events / params["rate"] - exposure)


def test_exact_leave_one_out_of_the_mine_data():
    data = cph.datasets.mine_explosions()
    fits = {k: cph.fit(cph.EventRate(k, rate_prior=(0.1, 0.1), tau_on="observed"), data) for k in (1, 2)}
    table = cph.compare(fits, ["evidence", "loo", "waic", "4.2", "(4.5)"])
    np.testing.assert_allclose(table["elpd_loo"], [-697.58, -699.87], atol=0.005)
    assert np.exp(table["log_bayes_factor"][2]) == pytest.approx(0.14, abs=0.005)
    assert (table["loo_method"] == "exact").all()
    assert (table["posterior_predictive"] > table["elpd_waic"]).all() and (
        table["harmonic_mean"] > table["log_evidence"]
    ).all()
