"""Counts that vary more than Poisson's: the likelihood, the exact posterior, the samplers, and what is said."""

import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import special, stats

import cphazard as cph
from cphazard.kernels._counts import log_negative_binomial, log_split
from cphazard.results.checks._dispersion import noise_of

PRIOR = (2.0, 0.2)
COUNTS = np.array([7.0, 15, 4, 9, 31, 18, 40, 22])
EXPOSURE = np.array([1.0, 1.5, 0.5, 1, 1, 1, 2, 1])
LOG_RATES = np.linspace(-3, 6, 901)


def noisy(seed, dispersion=0.4, mean=30.0, periods=60):
    rng = np.random.default_rng(seed)
    factor = rng.gamma(dispersion**-2, dispersion**2, periods) if dispersion else np.ones(periods)
    return rng.poisson(mean * factor)


def log_pmf(count, mean, dispersion):
    if not dispersion:
        return stats.poisson.logpmf(count, mean)
    return stats.nbinom.logpmf(count, dispersion**-2, 1 / (1 + dispersion**2 * mean))


def rate_weights():
    return stats.gamma.logpdf(np.exp(LOG_RATES), PRIOR[0], scale=1 / PRIOR[1]) + LOG_RATES + np.log(0.01)


def segment(first, stop, dispersion):
    means = EXPOSURE[first:stop, None] * np.exp(LOG_RATES)
    return log_pmf(COUNTS[first:stop, None], means, dispersion).sum(axis=0) + rate_weights()


def quiet_fit(model, data, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cph.FitWarning)
        return cph.fit(model, data, *arguments, **options)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 5000), st.floats(0.01, 5000), st.sampled_from([0.0, 0.003, 0.09, 0.11, 0.5, 3.0]))
def test_the_probability_is_the_negative_binomial(count, mean, dispersion):
    found = log_negative_binomial(float(count), mean, dispersion**2)
    assert float(found) == pytest.approx(log_pmf(count, mean, dispersion), rel=1e-8, abs=1e-6)


def test_two_counts_split_their_total_alike_at_any_rate():
    first = np.arange(13.0)
    for mean in (0.5, 80.0):
        joint = log_pmf(first, mean, 0.4) + log_pmf(12 - first, mean, 0.4)
        np.testing.assert_allclose(log_split(first, 12 - first, 0.5, 0.16), joint - special.logsumexp(joint), atol=1e-8)


def test_a_change_inside_a_period_equals_quadrature():
    values = [0.0, 0.2, 0.6]
    shares, weights = np.polynomial.legendre.leggauss(12)
    rates = np.exp(LOG_RATES[::4])
    joint = np.zeros((len(values), COUNTS.size))
    for (row, value), cell in itertools.product(enumerate(values), range(COUNTS.size)):
        sides = segment(0, cell, value)[::4, None] + segment(cell + 1, COUNTS.size, value)[None, ::4] + np.log(16)
        for share, weight in zip((shares + 1) / 2, weights / 2, strict=True):
            mean = EXPOSURE[cell] * (share * rates[:, None] + (1 - share) * rates[None])
            joint[row, cell] += weight * np.exp(sides + log_pmf(COUNTS[cell], mean, value)).sum()
    joint /= joint.size

    fit = quiet_fit(cph.EventRate(rate_prior=PRIOR, dispersion=values), cph.Events.from_counts(COUNTS, None, EXPOSURE))
    assert fit.method == "exact"
    assert fit.log_evidence == pytest.approx(np.log(joint.sum()), abs=2e-3)
    drawn = np.histogram2d(fit.draws["dispersion"].ravel(), fit.draws["tau"].ravel(), [[0, 0.1, 0.3, 1], range(9)])[0]
    expected = 4000 * joint / joint.sum()
    assert np.all(np.abs(drawn - expected) < 4 * np.sqrt(expected + 1))
    none = special.logsumexp([segment(0, 8, value) for value in values]) - np.log(3)
    assert fit.stats["log_evidence_no_change"] == pytest.approx(none, abs=2e-3)


@pytest.mark.long
def test_the_evidence_has_a_gradient_and_no_dispersion_is_poisson():
    data = cph.Events.from_counts(COUNTS, None, EXPOSURE)
    poisson = float(cph.log_evidence(cph.EventRate(0, rate_prior=PRIOR), data))
    assert float(cph.log_evidence(cph.EventRate(0, rate_prior=PRIOR, dispersion=0), data)) == pytest.approx(
        poisson, abs=1e-6
    )

    def evidence(slope):
        risks = slope * np.arange(8.0)
        return cph.log_evidence(cph.EventRate(0, rate_prior=PRIOR, dispersion="auto"), data.with_log_risk(risks))

    assert float(jax.grad(evidence)(0.1)) == pytest.approx(float(evidence(0.101) - evidence(0.099)) / 0.002, rel=1e-3)


@pytest.mark.long
def test_the_sampler_agrees_with_the_exact_posterior():
    data = cph.Events.from_counts(COUNTS, None, EXPOSURE)
    model = cph.EventRate(rate_prior=PRIOR, dispersion=[0.0, 0.2, 0.6])
    exact, chains = (quiet_fit(model, data, method).summary() for method in ("exact", "gibbs"))
    assert np.all(np.abs(exact["mean"] - chains["mean"]) < 4 * np.hypot(exact["mcse"], chains["mcse"]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("structure", ["covariates", "cluster"])
def test_under_wrappers_the_dispersion_is_learnt(structure):
    site = np.repeat(np.arange(4), 40)
    level = np.exp(0.7 * (site % 2))
    counts = noisy(3, 0.4, 30 * level, site.size)
    edges = np.tile(np.column_stack([np.arange(40), np.arange(1, 41)]), (4, 1))
    about = {"covariates": (site % 2)[:, None]} if structure == "covariates" else {"cluster": site}
    data = cph.Events.from_counts(counts, edges, **about)
    fit = quiet_fit(cph.EventRate(0, dispersion=[0, 0.2, 0.4, 0.8]), data, draws=300, warmup=300)
    assert np.median(fit.draws["dispersion"]) == 0.4
    if structure == "covariates":  # its standard error is 0.44 / sqrt(40), and under Poisson counts a third of that
        assert fit.draws["coef"].std() == pytest.approx(0.068, rel=0.25)
    best = cph.analyse(data)
    assert best.extras["prob_change"] < 0.5
    assert "40% from one period to the next" in " ".join(best.text().split())


@pytest.mark.long
def test_noise_is_not_taken_for_changes_and_a_fit_that_would_warns(tmp_path):
    data = cph.Events.from_counts(noisy(1))
    with pytest.warns(cph.FitWarning) as caught:
        cph.fit(cph.EventRate("auto"), data)
    assert "dispersion" in [warning.message.code for warning in caught]

    best = cph.analyse(data)
    assert not best.warnings
    assert best.extras["prob_change"] < 1 / 3
    assert "their rate varies by about 40%" in " ".join(best.text().split())
    best.save(tmp_path / "best.nc")
    assert cph.load(tmp_path / "best.nc").text() == best.text()

    doubled = cph.analyse(cph.Events.from_counts(noisy(1, mean=np.repeat([30, 60], 30))))
    assert doubled.extras["prob_change"] > 0.95


def test_poisson_counts_with_large_changes_get_no_warning_of_noise():
    counts = noisy(2, 0.0, np.repeat([30, 300, 10, 90], 15))
    assert noise_of(cph.Events.from_counts(counts)._as_lifetimes()).log_bayes_factor < 0
    assert noise_of(cph.Events.from_counts(noisy(2))._as_lifetimes()).is_clear


def test_forecasts_widen_by_the_variance_of_the_rate():
    fit = quiet_fit(cph.EventRate(0, dispersion=0.4), cph.Events.from_counts(noisy(4)))
    rate = fit.draws["rate"].ravel()
    periods = np.array([1.0, 10.0])
    variance = periods * (rate.mean() + 0.16 * np.mean(rate**2)) + periods**2 * rate.var()
    np.testing.assert_allclose(fit.forecast(periods)["sd"], np.sqrt(variance), rtol=1e-6)
    np.testing.assert_allclose(fit.forecast_draws(periods).std(axis=0), np.sqrt(variance), rtol=0.05)


def test_simulated_counts_have_the_dispersion():
    model = cph.EventRate(0, dispersion="auto")
    counts = model.simulate(jax.random.key(0), {"rate": [30.0], "dispersion": 0.4}, edges=np.arange(20_001.0)).weight
    assert float(counts.var()) == pytest.approx(30 + 0.16 * 900, rel=0.05)
    with pytest.raises(cph.InputError, match="lack 'dispersion'"):
        model.simulate(jax.random.key(0), {"rate": [30.0]}, edges=np.arange(3.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cph.EventRate(dispersion=-1), "coefficient of variation"),
        (lambda: cph.EventRate(dispersion="high"), "coefficient of variation"),
        (lambda: cph.StepHazard(dispersion="auto"), "for counts per period"),
        (lambda: cph.fit(cph.EventRate(dispersion=0.2), cph.Events([1.0, 2.5, 7.0])), "for counts per period"),
        (lambda: cph.fit(cph.EventRate(dispersion=0.2), cph.Events.from_counts(COUNTS), "mle"), "only Bayesian"),
        (lambda: cph.Events.from_counts(COUNTS).with_season("weekday"), "needs dates"),
        (lambda: cph.Events.from_counts(COUNTS).with_season(4), "3 whole cycles"),
        (lambda: cph.Events.from_counts(COUNTS).with_season({"Sat": 0.5, "Jan": 2}), "Give 'weekday'"),
        (lambda: cph.Events.from_counts(COUNTS).with_season([1, 0]), "Give 'weekday'"),
        (lambda: cph.Events([1.0, 2.5, 7.0]).with_season(2), "for counts per period"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(cph.InputError, match=message):
        call()


WEEK = np.array([1.3, 1.2, 1.1, 1.1, 1.2, 0.6, 0.5])


def daily(seed, week, level):
    days = pd.date_range("2024-01-03", periods=140)
    return {"date": days, "count": np.random.default_rng(seed).poisson(level * week[days.day_of_week])}


def test_a_learnt_season_is_not_moved_by_a_change_and_is_level_where_there_is_none():
    level = np.repeat([100, 300], [60, 80])
    data = cph.read_events(daily(0, WEEK, level), count="count", season="weekday")
    np.testing.assert_allclose(np.exp(data.log_risk[5:12]), WEEK, rtol=0.07)  # three errors of the lowest
    flat = cph.read_events(daily(0, np.ones(7), level), count="count", season="weekday")
    assert np.abs(flat.log_risk).max() < 0.03


def test_a_forecast_and_a_saved_fit_keep_the_season(tmp_path):
    data = cph.read_events(daily(1, WEEK, 50), count="count", season={"Saturday": 0.5, "sun": 0.25})
    fit = quiet_fit(cph.EventRate(0, dispersion=0.4), data)
    by_day = np.diff(fit.forecast(np.arange(1.0, 8.0))["mean"], prepend=0.0)  # from a Wednesday on
    np.testing.assert_allclose(by_day / fit.draws["rate"].mean(), [1, 1, 1, 0.5, 0.25, 1, 1], rtol=1e-6)
    assert "A season was given. Its factors run from 0.25 (Sun) to 1 (Mon)" in " ".join(fit.text().split())
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cph.load(tmp_path / "fit.nc").forecast(4.0), fit.forecast(4.0))
