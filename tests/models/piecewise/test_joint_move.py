"""Several changes with covariates: the chains pass between modes, and between numbers of changes."""

import numpy as np
import pytest
from helpers import assert_mean

import cphazard as cph

pytestmark = pytest.mark.optimised
PRIORS = {"rate_prior": (1.0, 1.0), "tau": (0.0, 3.0)}
IDLE = {"coef_prior": (0.0, 1e-5)}  # such a covariate changes nothing, so the exact posterior is known


def three_changes(rows):
    rng, edges = np.random.default_rng(5), np.array([0, 0.25, 0.75, 1.2, 1e3])
    life = np.interp(
        rng.exponential(size=rows), np.append(0, np.cumsum(np.diff(edges) * [1.15, 0.4, 1.15, 0.4])), edges
    )
    return np.minimum(life, 3.0), life < 3, rng.normal(size=rows)


@pytest.mark.long
def test_two_changes_share_their_time_rightly_between_modes():
    time, event, x = three_changes(500)
    exact = cph.fit(cph.StepHazard(2, **PRIORS), cph.Lifetimes(time, event), draws=5000).draws["tau"]
    data = cph.Lifetimes(time, event, covariates=x)
    fit = cph.fit(cph.StepHazard(2, **PRIORS, **IDLE), data, "gibbs", chains=2, draws=800, warmup=100)
    late = exact[..., 0] > 0.5
    assert 0.2 < late.mean() < 0.8 and fit.summary()["rhat"].max() < 1.01
    assert_mean(fit.draws["tau"][..., 0] > 0.5, late.mean(), late.std() / np.sqrt(late.size))
    assert_mean(fit.draws["tau"][..., 1], exact[..., 1].mean(), exact[..., 1].std() / np.sqrt(late.size))


@pytest.mark.long
def test_the_number_of_changes_and_the_evidence_are_the_exact_ones():
    time, event, x = three_changes(100)
    exact = cph.fit(cph.StepHazard("auto", max_changes=3, **PRIORS), cph.Lifetimes(time, event))
    model = cph.StepHazard("auto", max_changes=3, **PRIORS, **IDLE)
    fit = cph.fit(model, cph.Lifetimes(time, event, covariates=x), chains=2, draws=2000, warmup=100)
    for count, share in enumerate(exact.extras["changes_probability"]):
        assert_mean(fit.draws["changes"] == count, share, 1e-3)
    for name in ("evidence", "change_evidence"):
        found = getattr(fit, name)()
        assert abs(found.value - getattr(exact, name)().value) < 4 * found.error
    wider = "changes_probability_wider_prior"
    np.testing.assert_allclose(fit.extras[wider], exact.extras[wider], atol=0.05)
    assert "How many changes" in fit.text() and "coef[x0]" in fit.summary().index


def test_what_an_unknown_number_cannot_have_with_covariates():
    with pytest.raises(cph.InputError, match="order='any'.*Fix the number"):
        cph.fit(cph.StepHazard("auto", "decreasing"), cph.Lifetimes([1.0, 2.0, 3.0], covariates=[0, 1, 0]))
