"""A least number of events in each segment, against enumeration and quadrature."""

import itertools

import jax
import numpy as np
import pytest
from helpers import assert_mean, log_marginal, totals
from scipy import special

import cphazard as cph

DATA = cph.Lifetimes(
    [0.1, 0.15, 0.2, 0.6, 0.9, 1.3, 1.7, 2.4, 2.6, 2.7, 3.0],
    [1, 1, 1, 1, 0, 1, 1, 1, 1, 1, 0],
    weight=[1, 2, 1, 1, 1, 1, 1, 1, 1, 2, 3],
)
PRIOR = (1.5, 2.0)
LEAST = 3


def placings(changes, tau_on):
    """Every placing that leaves enough events, on the observed times or on Gauss nodes, and its prior probability."""
    places = DATA.time
    weights = np.ones(places.size)
    if tau_on == "continuous":
        nodes, node_weights = np.polynomial.legendre.leggauss(8)
        knots = np.append(0.0, DATA.time)
        places = (knots[:-1, None] + np.diff(knots)[:, None] * (nodes + 1) / 2).ravel()
        weights = np.outer(np.diff(knots), node_weights).ravel()
    every = map(list, itertools.combinations(range(places.size), changes))
    allowed = np.array([index for index in every if totals(DATA, places[index])[0].min() >= LEAST], int)
    prior = weights[allowed].prod(axis=1)
    return places[allowed], prior / prior.sum()


def posterior(changes, tau_on):
    edges, prior = placings(changes, tau_on)
    joint = prior * np.exp([log_marginal(DATA, placing, *PRIOR) for placing in edges])
    return joint @ edges / joint.sum(), np.log(joint.sum())


def least_in_draws(tau):
    return min(totals(DATA, placing[np.isfinite(placing)])[0].min() for placing in tau.reshape(-1, tau.shape[-1])[::7])


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("changes", "tau_on", "method"),
    [
        (1, "continuous", "exact"),
        (2, "observed", "gibbs"),
        (2, "continuous", "gibbs"),
        (2, "observed", "exact"),
        (2, "continuous", "exact"),
    ],
)
def test_the_posterior_is_that_of_the_allowed_placings(changes, tau_on, method):
    mean, evidence = posterior(changes, tau_on)
    model = cph.StepHazard(changes, rate_prior=PRIOR, tau_on=tau_on, min_events=LEAST)
    fit = cph.fit(model, DATA, method, draws=2000)
    assert least_in_draws(fit.draws["tau"]) == LEAST
    for change in range(changes):
        assert_mean(fit.draws["tau"][..., change], mean[change])
    assert "where each segment holds at least 3 events" in " ".join(fit.text().split())
    if method == "exact":
        assert fit.log_evidence == pytest.approx(evidence, abs=1e-6)


@pytest.mark.parametrize("tau_on", ["observed", "continuous"])
def test_the_density_is_scaled_to_the_allowed_placings(tau_on):
    free, spaced = (cph.StepHazard(2, rate_prior=PRIOR, tau_on=tau_on, min_events=least) for least in (0, LEAST))
    draws = np.sort(np.random.default_rng(0).uniform(0, 3, (40_000, 2)))
    every = np.array(list(itertools.combinations(DATA.time, 2))) if tau_on == "observed" else draws
    share = np.mean([totals(DATA, placing)[0].min() >= LEAST for placing in every])
    error = 1e-9 if tau_on == "observed" else 4 * np.sqrt(share * (1 - share) / len(every))
    density = jax.jit(lambda model, tau: cph.log_posterior(model, {"tau": tau, "rate": np.ones(3)}, DATA))
    allowed = np.array([0.2, 1.7])
    assert np.exp(density(free, allowed) - density(spaced, allowed)) == pytest.approx(share, abs=error)
    assert density(spaced, np.array([0.2, 1.3])) == -np.inf


@pytest.mark.long
def test_numbers_of_changes_that_have_no_room_get_no_probability():
    model = cph.StepHazard("auto", rate_prior=PRIOR, tau_on="observed", max_changes=3, min_events=LEAST)
    evidence = [log_marginal(DATA, [], *PRIOR), *(posterior(changes, "observed")[1] for changes in (1, 2))]
    expected = special.softmax([*(evidence + np.log(0.5) * np.arange(3)), -np.inf])
    fit = cph.fit(model, DATA)
    np.testing.assert_allclose(fit.extras["changes_probability"], expected, atol=1e-8)
    assert least_in_draws(fit.draws["tau"]) == LEAST


def test_maximum_likelihood_takes_the_best_allowed_placing():
    def profile(edges):
        events, exposure = totals(DATA, edges)
        return events @ np.log(events / exposure)

    estimate = cph.mle(cph.StepHazard(2, tau_on="observed", min_events=LEAST), DATA)
    np.testing.assert_allclose(estimate["tau"], max(placings(2, "observed")[0], key=profile))


def test_what_cannot_hold_the_events_is_refused_by_name():
    with pytest.raises(cph.InputError, match="lower any `min_events`"):
        cph.fit(cph.StepHazard(1, rate_prior=PRIOR, min_events=7), DATA)
    with pytest.raises(cph.InputError, match="`min_events`"):
        cph.fit(cph.StepHazard("auto", min_events=2), cph.Lifetimes(DATA.time, covariates=np.arange(11) % 2))
    with pytest.raises(cph.InputError, match="uniform on a range"):
        cph.StepHazard(tau=1.0, min_events=2)
    with pytest.raises(cph.InputError, match="needs exact times"):
        cph.fit(cph.EventRate(min_events=2), cph.Events.from_counts([3, 5, 9], [0, 1, 2, 3]))
