"""Maximum likelihood reaches the maximum, or says that it has not."""

import jax
import numpy as np
import pytest
from helpers import DATA
from scipy.optimize import minimize

import cphazard as cph
from cphazard.report.text._warnings import warnings_of

MODEL = cph.ChangePointHazard(cph.Family.exponential((1, 500)), cph.Family.log_logistic((1, 0.002)), tau=300.0)


def log_likelihood(x, time, event):
    rate, shape, scale = np.exp(x)
    late, start = (np.maximum(time, 300) / scale) ** shape, (300 / scale) ** shape
    hazard = np.where(time <= 300, rate, shape * late / time / (1 + late))
    return event @ np.log(hazard) - np.sum(rate * np.minimum(time, 300) + np.log1p(late) - np.log1p(start))


def sample(seed, rows=300):
    mass = np.random.default_rng(seed).exponential(size=rows)
    late = 600 * (np.exp(mass - 0.6) * (1 + 0.5**3) - 1).clip(0) ** (1 / 3)
    life = np.where(mass < 0.6, mass / 0.002, late)
    return np.minimum(life, 2000), (life <= 2000) * 1.0


def test_the_search_reaches_the_maximum_that_scipy_finds():
    samples = [sample(seed) for seed in range(40)]
    found = jax.vmap(lambda time, event: cph.mle(MODEL, cph.Lifetimes(time, event)))(
        *map(np.array, zip(*samples, strict=True))
    )
    start = np.log([0.002, 3, 600])
    best = [-minimize(lambda x, s=s: -log_likelihood(x, *s), start, method="BFGS").fun for s in samples]
    assert not found["status"].any()
    np.testing.assert_allclose(found["log_likelihood"], best, atol=1e-5)


def test_a_search_that_stops_short_says_so_and_keeps_its_estimate(monkeypatch):
    from cphazard.kernels._optimise import maximise

    monkeypatch.setattr("cphazard.models.changepoint._target.maximise", lambda f, z: maximise(f, z, 1))
    found = cph.mle(MODEL, cph.Lifetimes(*sample(0, 77)))  # a size of its own, so no other test meets this program
    assert found["status"] == cph.Status.NOT_CONVERGED and np.isfinite(found["log_likelihood"])
    old = cph.load(DATA / "format_2" / "mle.nc")
    short = cph.Fit(old.model, old.data, "mle", old.draws, {**old.stats, "status": found["status"]}, old.settings)
    assert any("has not converged" in doubt.message for doubt in warnings_of(short._words))


def weibull_profile(time, event, x, tau, before):
    """The highest log likelihood at one change point, with events there counted ``before`` it or after."""
    early = time <= tau if before else time < tau

    def loss(z):
        clock, edge, score = time ** np.exp(z[0]), tau ** np.exp(z[0]), z[1] * x
        d, e = event @ np.c_[early, ~early], np.exp(score) @ np.c_[np.minimum(clock, edge), np.maximum(clock - edge, 0)]
        return -(d @ np.log(d / e) - d.sum() + event @ (z[0] + np.expm1(z[0]) * np.log(time) + score))

    return -minimize(loss, np.zeros(2), method="BFGS").fun


@pytest.mark.long
def test_profiled_rates_reach_the_best_of_all_places_even_with_no_change():
    rng = np.random.default_rng(3)
    x, life = rng.normal(size=(6, 40)), rng.weibull(1.4, (6, 40))
    time, event = np.minimum(life * np.exp(-0.4 * x), 2.0), 1.0 * (life * np.exp(-0.4 * x) < 2.0)
    found = jax.vmap(lambda t, d, x: cph.mle(cph.WeibullHazard(), cph.Lifetimes(t, d, covariates=x[:, None])))(
        time, event, x
    )
    for own, value in zip(zip(time, event, x, strict=True), found["log_likelihood"], strict=True):
        ranked = np.sort(own[0][own[1] > 0])
        places = [*((t, True) for t in ranked[1:-2]), *((t, False) for t in ranked[2:-1])]
        assert value >= max(weibull_profile(*own, *place) for place in places) - 1e-5
