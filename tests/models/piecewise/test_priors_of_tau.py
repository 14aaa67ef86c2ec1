"""The papers' own priors of the change point: between the observed times, and 1/n on each observation."""

import itertools

import numpy as np
import pytest
from helpers import assert_mean, log_marginal, totals
from scipy import special

import cphazard as cph

TIED = cph.Lifetimes(
    [0.2, 0.5, 0.5, 1.1, 2.0, 3.0, 3.5],
    [1, 1, 1, 0, 1, 1, 0],
    weight=[1, 5, 1, 1, 3, 1, 2],
    resolution="exact",
)
TIMES = np.unique(TIED.time)
TIES = np.array([1, 6, 1, 3, 1, 2])


def placings(changes):
    """Every ordered choice of observed times, with its prior probability."""
    chosen = np.array(list(itertools.combinations(range(TIMES.size), changes)))
    weight = TIES[chosen].prod(axis=1)
    return TIMES[chosen], weight / weight.sum()


@pytest.mark.parametrize("changes", [1, 2])
def test_a_prior_on_each_observation_equals_enumeration(changes):
    model = cph.StepHazard(changes, rate_prior=(1, 1), tau_on="observations")
    tau, prior = placings(changes)
    mass = prior * np.exp([log_marginal(TIED, edges, 1.0, 1.0) for edges in tau])
    exact = cph.fit(model, TIED, "exact")
    assert exact.log_evidence == pytest.approx(np.log(mass.sum()), abs=1e-6)
    assert "counted as often as it was observed" in " ".join(exact.text().split())
    for fit in (exact, cph.fit(model, TIED, "gibbs")):
        assert_mean(fit.draws["tau"][..., 0], tau[:, 0] @ mass / mass.sum())


def test_the_sum_over_tau_counts_the_ties():
    rate = np.array([1.5, 0.4])
    tau, prior = placings(1)
    log_likelihood = [events @ np.log(rate) - exposure @ rate for events, exposure in (totals(TIED, t) for t in tau)]
    summed = cph.marginal_log_likelihood(cph.StepHazard(tau_on="observations"), {"rate": rate}, TIED)
    assert summed == pytest.approx(special.logsumexp(log_likelihood, b=prior))


def test_between_is_the_range_of_the_observed_times():
    named = cph.fit(cph.StepHazard(rate_prior=(1, 1), tau="between"), TIED)
    written_out = cph.fit(cph.StepHazard(rate_prior=(1, 1), tau=(0.2, 3.5)), TIED)
    assert named.log_evidence == pytest.approx(written_out.log_evidence, abs=1e-6)
    assert named.stats["tau_range"].tolist() == [[0.2, 3.5]]


def test_the_named_priors_are_saved(tmp_path):
    fit = cph.fit(cph.StepHazard(rate_prior=(1, 1), tau="between", tau_on="observations"), TIED)
    fit.save(tmp_path / "fit.nc")
    opened = cph.load(tmp_path / "fit.nc")
    assert repr(opened.model) == repr(fit.model)
    assert opened.text() == fit.text()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cph.StepHazard("auto", tau_on="observations"), "weighs all observed times alike"),
        (lambda: cph.Bathtub("between"), "Give a number or a range"),
        (lambda: cph.StepHazard(tau="inside"), "between"),
    ],
)
def test_what_cannot_work_is_refused(build, message):
    with pytest.raises(cph.InputError, match=message):
        build()


def test_prior_probabilities_of_models_enter_by_bayes_rule():
    fits = {
        "none": cph.fit(cph.StepHazard(0, rate_prior=(1, 1)), TIED),
        "one": cph.fit(cph.StepHazard(rate_prior=(1, 1), tau="between"), TIED),
    }
    table = cph.compare(fits, "evidence", prior={"one": 0.1, "none": 0.9})
    odds = 9 * np.exp(fits["none"].log_evidence - fits["one"].log_evidence)
    assert table.loc["none", "probability"] == pytest.approx(odds / (1 + odds))
    with pytest.raises(cph.InputError, match="a probability for each of: none, one"):
        cph.compare(fits, prior={"none": 0.9})
