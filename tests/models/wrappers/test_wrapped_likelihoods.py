"""The wrappers' curves and likelihoods, against their formulas and against numerical integration."""

import jax
import numpy as np
import pytest
from helpers import DATA
from hypothesis import given, strategies as st
from scipy import integrate, stats

import cphazard as cph

STEPS = {"tau": [1.0], "rate": [0.8, 0.3]}
TIMES = np.array([0.2, 0.9, 1.7, 4.0])
TABLE = {"age": [0, 70], "rate": [0.02, 0.1]}


def baseline(t):
    return 0.8 * np.minimum(t, 1.0) + 0.3 * np.maximum(t - 1.0, 0.0)


def baseline_hazard(t):
    return np.where(t <= 1.0, 0.8, 0.3)


@given(st.floats(-1, 1), st.floats(-1, 1), st.floats(0.01, 0.95), st.floats(0.05, 2), st.permutations(range(3)))
def test_wrappers_apply_in_one_order_however_they_are_nested(speed, risk, cured, sd, order):
    wrappers = [lambda m: cph.Accelerated(m, [0]), cph.Cure, lambda m: cph.Frailty(m, curves="population")]
    model = cph.StepHazard()
    for number in order:
        model = wrappers[number](model)
    params = {**STEPS, "coef": [speed, risk], "cured": cured, "frailty_sd": sd}
    in_a_cluster = -np.log(cured + (1 - cured) * np.exp(-np.exp(2 * risk) * baseline(np.exp(speed) * TIMES)))
    expected = np.log1p(sd**2 * in_a_cluster) / sd**2
    np.testing.assert_allclose(model.cumulative_hazard(params, TIMES, [1.0, 2.0]), expected, rtol=1e-9)


def test_the_hazard_is_the_slope_of_the_cumulative_hazard():
    model = cph.Frailty(cph.Cure(cph.Accelerated(cph.Stratified(cph.StepHazard()), [0]), by=[1]), curves="population")
    params = {"tau": [1.0, 2.5], "rate": [[0.8, 0.3], [0.2, 0.9]], "coef": [0.4, -0.2], "centre": [0.3, 0.1]}
    params |= {"cured": 0.3, "cure_coef": [0.7], "frailty_sd": 0.6}
    for stratum in (0.0, 1.0):
        x = [1.0, 2.0, stratum]
        slope = jax.jvp(lambda t, x=x: model.cumulative_hazard(params, t, x), (TIMES,), (np.ones(4),))[1]
        np.testing.assert_allclose(model.hazard(params, TIMES, x), slope, rtol=1e-9)


def rows_in_lots():
    rng = np.random.default_rng(0)
    return rng.exponential(1.5, 24) + 0.05, 1.0 * (rng.random(24) < 0.7) * (np.arange(24) % 4 > 0), np.arange(24) % 4


def summed_over_frailties(of_rows, lot, sd):
    """The log likelihood by adaptive quadrature over the log of each frailty."""
    law = stats.gamma(sd**-2, scale=sd**2)

    def of_lot(own):
        def integrand(log_frailty):
            return np.exp(law.logpdf(np.exp(log_frailty)) + log_frailty + of_rows(np.exp(log_frailty))[own].sum())

        return np.log(integrate.quad(integrand, -200, 5, points=[-20, -3, -0.3, 0, 0.3, 2], epsabs=0, limit=400)[0])

    return sum(of_lot(lot == number) for number in np.unique(lot))


@pytest.mark.parametrize("sd", [0.05, 0.7, 2.0])
@pytest.mark.parametrize("kind", ["exact", "intervals", "life table"])
def test_frailties_are_summed_out(kind, sd):
    time, event, lot = rows_in_lots()
    age = 69.0 + np.arange(24) % 3
    if kind == "intervals":
        data = cph.Lifetimes.from_intervals(np.where(event, time / 3, time), np.where(event, time, np.inf), cluster=lot)
    else:
        columns = {"time": time, "event": event, "lot": lot, "age": age}
        data = cph.read_lifetimes(columns, cluster="lot", life_table=TABLE if kind == "life table" else None)

    def of_rows(frailty):
        if kind == "intervals":
            width = frailty * (baseline(time) - baseline(time / 3))
            return np.where(event, np.log(-np.expm1(-width)) - frailty * baseline(time / 3), -frailty * baseline(time))
        has_table = kind == "life table"
        other = has_table * np.where(age + time < 70, 0.02, 0.1)
        young = np.clip(70 - age, 0, time)
        passed = has_table * (0.02 * young + 0.1 * (time - young))
        return event * np.log(frailty * baseline_hazard(time) + other) - frailty * baseline(time) - passed

    model = cph.Frailty(cph.StepHazard())
    found = model.log_likelihood({**STEPS, "frailty_sd": sd}, data)
    assert found == pytest.approx(summed_over_frailties(of_rows, lot, sd), abs=1e-8 if kind == "exact" else 2e-3)
    frailty = np.array([0.5, 1.0, 1.5, 2.0])
    given_frailties = model.log_likelihood({**STEPS, "frailty_sd": sd, "frailty": frailty}, data)
    assert given_frailties == pytest.approx(of_rows(frailty[lot]).sum())


def test_causes_multiply_their_likelihoods():
    time = np.array([0.5, 1.5, 2.0, 3.0])
    data = cph.Lifetimes(time, cause=["wear", "leak", "censored", "wear"])
    model = cph.Competing({"wear": cph.StepHazard(), "leak": cph.StepHazard(0)})
    params = {"wear.tau": [1.0], "wear.rate": [0.8, 0.3], "leak.rate": [0.1]}
    expected = np.log(0.8 * 0.1 * 0.3) - baseline(time).sum() - 0.1 * time.sum()
    assert model.log_likelihood(params, data) == pytest.approx(expected)
    each = [cph.log_evidence(cph.StepHazard(0), data.for_cause(cause)) for cause in data.causes]
    assert cph.log_evidence(cph.StepHazard(0), data) == pytest.approx(sum(each))


@pytest.mark.parametrize("q", [-3.0, -0.4, 0.05, 1.0, 2.5])
def test_the_generalised_gamma_is_scipys(q):
    scale, sigma = 2.0, 0.7
    law = stats.gengamma(
        q**-2, q / sigma, scale=scale * q ** (2 * sigma / q) if q > 0 else scale * (q**2) ** (sigma / q)
    )
    model = cph.ParametricHazard("generalised_gamma")
    params = {"scale": scale, "sigma": sigma, "q": q}
    t = np.array([1.0, 2.0, 3.0, 6.0])
    np.testing.assert_allclose(model.cumulative_hazard(params, t), -law.logsf(t), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(model.hazard(params, t), law.pdf(t) / law.sf(t), rtol=1e-6, atol=1e-12)


def test_the_log_normal_is_scipys_and_the_generalised_gammas_limit():
    law = stats.lognorm(0.7, scale=2.0)
    for family in ("log-normal", "generalised_gamma"):
        model = cph.ParametricHazard(family)
        params = {"scale": 2.0, "sigma": 0.7, "q": 0.0}
        np.testing.assert_allclose(model.hazard(params, TIMES), law.pdf(TIMES) / law.sf(TIMES), rtol=1e-7)


def test_simulated_lifetimes_follow_the_curves():
    model = cph.Cure(cph.Accelerated(cph.StepHazard()))
    params = {**STEPS, "coef": [0.7], "cured": 0.3}
    data = model.simulate(jax.random.key(0), params, 20_000, 4.0, covariates=np.ones(20_000))
    expected = 0.3 + 0.7 * np.exp(-baseline(np.exp(0.7) * TIMES[:3]))
    np.testing.assert_allclose(np.mean(np.asarray(data.time)[:, None] > TIMES[:3], axis=0), expected, atol=0.015)


def test_simulated_causes_take_their_shares():
    model = cph.Competing({"wear": cph.StepHazard(0), "leak": cph.StepHazard(0)})
    data = model.simulate(jax.random.key(0), {"wear.rate": [0.3], "leak.rate": [0.1]}, 20_000, 2.0)
    shares = [np.mean(np.asarray(data.for_cause(cause).event)) for cause in ("wear", "leak")]
    np.testing.assert_allclose(shares, -np.expm1(-0.8) * np.array([0.75, 0.25]), atol=0.015)


def lots(**options):
    return cph.read_lifetimes(DATA / "inputs" / "lots.csv", **options)


def heated():
    return cph.read_lifetimes(DATA / "inputs" / "heated.csv", formula="arrhenius(celsius)")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: cph.fit(cph.Isotonic(), lots(cluster="lot")), "Frailty cannot wrap the isotonic"),
        (lambda: cph.Cure(cph.EventRate()), "Cure is for lifetimes"),
        (lambda: cph.Cure(cph.Cure(cph.StepHazard())), "already wrapped"),
        (lambda: cph.Cure(cph.Competing(cph.StepHazard())), "Competing outermost"),
        (lambda: cph.Frailty(cph.StepHazard(rate_prior=(0, 0))), "priors are proper"),
        (lambda: cph.Frailty(cph.StepHazard("auto", "decreasing")), "unknown number of changes"),
        (lambda: cph.Stratified(cph.ChangingEffect("arm")), "cannot go with strata"),
        (lambda: cph.fit(cph.Frailty(cph.StepHazard()), lots()), "needs data that have `cluster`"),
        (lambda: cph.fit(cph.Competing(cph.StepHazard()), lots()), "needs data that have a `cause`"),
        (lambda: cph.fit(cph.Accelerated(cph.StepHazard()), lots()), "needs a covariate"),
        (lambda: cph.fit(cph.Accelerated(cph.StepHazard(), ["volts"]), heated()), "not among the covariates"),
        (lambda: cph.fit(cph.StepHazard(tau_on="observed"), heated()), "cannot speed this model's clock"),
        (lambda: cph.fit(cph.ShapeHazard(), heated()), "tied to one clock"),
        (
            lambda: cph.fit(cph.Stratified(cph.Bathtub(), True), lots(strata="supplier")),
            "cannot take strata that share",
        ),
        (lambda: cph.fit(cph.StepHazard(), lots(cluster="lot"), "mle"), "only Bayesian methods"),
        (lambda: cph.StepHazard().log_likelihood(STEPS, lots(cluster="lot")), "Wrap it in Frailty"),
        (lambda: cph.sampler(cph.StepHazard(), cph.Lifetimes([1, 2], cause=["a", "b"])), "one cause at a time"),
    ],
)
def test_what_cannot_work_is_refused_by_name(attempt, message):
    with pytest.raises(cph.InputError, match=message):
        attempt()


def test_a_stress_that_changes_within_a_unit_is_refused():
    data = cph.Lifetimes([1.0, 2.0, 3.0], [0, 1, 1], [0.0, 1.0, 0.0], covariates=[0, 1, 0], id=[1, 1, 2])
    with pytest.raises(cph.InputError, match="step-stress"):
        cph.fit(cph.Accelerated(cph.StepHazard()), data)
