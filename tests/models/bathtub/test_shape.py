"""The bathtub with a floor, and the generalised process, against enumeration; and what is said of a shape."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, BathtubByHand, assert_mean
from hypothesis import given, strategies as st
from scipy import integrate, special, stats
from test_bathtub import SMALL, TIMES

import cphazard as cph
from cphazard.models.bathtub.exact._floor import floor_rule

ON = {"constant": (0, 0), "decreasing": (1, 0), "increasing": (0, 1), "bathtub": (1, 1)}
FLOOR, PROCESS = (1.5, 4.0), (0.7, 3.0)
EXACT = cph.Lifetimes(SMALL.time, SMALL.event, SMALL.entry, SMALL.weight, resolution="exact")


def by_hand(sigma=0.0, theta=1.75):
    sums = BathtubByHand(SMALL, theta, *PROCESS, sigma)
    evidence = np.array([sums.with_floor(on, FLOOR) for on in ON.values()])
    return evidence, np.array(
        [sum(sums.with_floor(on, FLOOR, t) for on in ON.values()) for t in TIMES]
    ) / evidence.sum()


@given(st.floats(0.01, 3000), st.floats(1e-3, 1e3), st.integers(0, 4000))
def test_the_floors_rule_integrates_every_power(shape, rate, events):
    rule = floor_rule(np.array([shape, rate]), float(events), 7.0, 4000)
    expected = shape * np.log(rate) - special.gammaln(shape) + special.gammaln(shape + events)
    assert special.logsumexp(rule.log_weight) == pytest.approx(expected - (shape + events) * np.log(rate + 7), abs=1e-5)


@pytest.mark.parametrize(
    ("method", "sigma"),
    [
        ("exact", 0.0),
        *(pytest.param(*own, marks=pytest.mark.long) for own in (("exact", 0.4), ("gibbs", 0.0))),
        pytest.param("gibbs", 0.4, marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.optimised
def test_the_four_shapes_match_enumeration(method, sigma):
    (evidence, means), model = by_hand(sigma), cph.ShapeHazard("auto", FLOOR, PROCESS, 1.75, process_index=sigma)
    fit = cph.fit(model, EXACT, method, draws=1000 if sigma else 2500, warmup=50, at=TIMES)
    for k, on in enumerate(ON.values()):
        assert_mean(np.all(fit.draws["sides"] == on, axis=-1), evidence[k] / evidence.sum())
    for k, t in enumerate(TIMES):
        assert_mean(fit.hazard_draws(t)[..., 0], means[k])
    if method == "exact":
        assert fit.log_evidence == pytest.approx(np.log(evidence.mean()), abs=1e-6)
        np.testing.assert_allclose(list(fit.extras["shape_probability"].values()), evidence / evidence.sum(), rtol=1e-6)
        np.testing.assert_allclose(fit.hazard(TIMES)["mean"], means, rtol=1e-6)


@pytest.mark.parametrize(
    "method", ["exact", *(pytest.param(m, marks=pytest.mark.exhaustive) for m in ("gibbs", "sis", "hmc-gibbs"))]
)
def test_hos_model_under_a_generalised_process_matches_enumeration(method):
    sums = BathtubByHand(SMALL, 1.75, *PROCESS, 0.5)
    fit = cph.fit(cph.Bathtub(1.75, PROCESS, process_index=0.5), EXACT, method, draws=500, warmup=50, at=TIMES)
    curve = fit.hazard(TIMES)
    for k, t in enumerate(TIMES):
        # With hmc-gibbs the mean is that of the draws. The other methods have a better one, with its own error.
        spread = 0.0 if method == "hmc-gibbs" else curve["mcse"][k]
        error = cph.mcse(fit.hazard_draws(t)[..., 0]) if method == "hmc-gibbs" else spread
        assert abs(curve["mean"][k] - sums.mean_hazard(t)) <= 1e-8 + 4 * error
        assert_mean(fit.hazard_draws(t)[..., 0], sums.mean_hazard(t), spread)
    assert method != "exact" or fit.log_evidence == pytest.approx(sums.log_evidence(), abs=1e-8)


def test_the_log_posterior_integrates_to_the_evidence_and_tau_may_lie_on_an_event():
    model = cph.ShapeHazard("auto", FLOOR, PROCESS, (0.0, 4.0))
    floors = np.linspace(0.0, 2.0, 61) ** 2

    def over_floors(theta):
        values = jax.lax.map(lambda floor: cph.log_posterior(model, {"tau": [theta], "floor": floor}, EXACT), floors)
        return 4 * integrate.simpson(np.exp(values) * 2 * np.sqrt(floors), x=np.sqrt(floors))

    assert over_floors(1.75) == pytest.approx(by_hand()[0].mean(), rel=1e-3)
    assert over_floors(1.0) == pytest.approx(by_hand(theta=1.0 + 1e-9)[0].mean(), rel=1e-3)


def test_the_evidence_has_the_gradient_of_its_differences():
    def evidence(v):
        return cph.log_evidence(cph.ShapeHazard("auto", (v[0], v[1]), (v[2], v[3]), (0.0, v[4]), max_events=14), EXACT)

    point, steps = np.array([*FLOOR, *PROCESS, 3.3]), 1e-3 * np.eye(5)
    value = jax.jit(evidence)
    slopes = [(value(point + step) - value(point - step)) / 2e-3 for step in steps]
    np.testing.assert_allclose(jax.grad(evidence)(point), slopes, atol=2e-4)


def test_a_long_gap_with_many_survivors_is_integrated_well():
    """Against Gauss-Legendre over known turning points, in the logarithm of time."""
    time = np.array([1.0, 2.0, 3.0, 5.0, 9.0, 5000.0])
    data = cph.Lifetimes(time, time < 10, weight=[1, 1, 1, 1, 1, 1000], resolution="exact")
    priors, (u, w) = ("decreasing", (1.0, 1e6), (2e-3, 3000.0)), np.polynomial.legendre.leggauss(24)
    edges = np.log([1e-3, *time[:-1], 20, 100, 1000, 5000])
    thetas = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * (u + 1) / 2)
    known = jax.lax.map(lambda t: cph.log_evidence(cph.ShapeHazard(*priors, t, max_mass=10), data), thetas.ravel())
    expected = special.logsumexp(known, b=(thetas * np.diff(edges)[:, None] * w / 2).ravel() / 5000)
    assert cph.log_evidence(cph.ShapeHazard(*priors, (0.0, 5000.0)), data) == pytest.approx(expected, abs=1e-4)


def lifetimes(hazard, rows=400, seed=0, end=20.0):
    return jax.device_get(cph.simulate_hazard(jax.random.key(seed), hazard, rows, censor_at=end))


HAZARDS = {
    "constant": lambda t: 0.08 + 0 * t,
    "decreasing": lambda t: 0.04 + 0.4 * jax.numpy.exp(-t),
    "increasing": lambda t: 0.03 + 0.004 * jax.numpy.maximum(t - 10, 0) ** 2,
    "bathtub": lambda t: 0.03 + 0.3 * jax.numpy.exp(-t) + 0.004 * jax.numpy.maximum(t - 10, 0) ** 2,
}


@pytest.mark.parametrize("shape", ON)
@pytest.mark.optimised
def test_each_shape_is_found_and_no_other_is_claimed(shape):
    data, (falls, rises) = lifetimes(HAZARDS[shape], 250), ON[shape]
    fit = cph.fit(cph.ShapeHazard(), data.pad(512), draws=100)
    shares, text = fit.extras["shape_probability"], " ".join(fit.text().split())
    assert max(shares, key=shares.get) == shape and fit.burn_in().helps == falls
    assert ("There is infant mortality" in text, "There is wear-out" in text) == (falls, rises)
    assert ("useful life" in text) == (shape != "constant") and "floor of the hazard" in text


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_sampler_finds_the_exact_probabilities_where_the_shape_is_in_doubt():
    data = lifetimes(lambda t: 0.05 + 0.05 * jax.numpy.exp(-t) + 0.0003 * jax.numpy.maximum(t - 10, 0) ** 2, 300)
    exact, chains = (
        cph.fit(cph.ShapeHazard(), data.pad(512), method, draws=d) for method, d in (("exact", 100), ("gibbs", 1500))
    )
    for k, name in enumerate(("prob_infant_mortality", "prob_wear_out")):
        assert 0.02 < exact.extras[name] < 0.98
        assert_mean(chains.draws["sides"][..., k], exact.extras[name])
    assert_mean(chains.draws["floor"], exact.draws["floor"].mean(), exact.summary().loc["floor", "mcse"])


def test_the_default_priors_do_not_depend_on_the_unit_and_a_constant_is_conjugate():
    fits = [cph.fit(cph.ShapeHazard(), cph.Lifetimes(SMALL.time * unit, SMALL.event), draws=10) for unit in (1e-3, 1e9)]
    pd.testing.assert_series_equal(*(pd.Series(fit.extras["shape_probability"]) for fit in fits), rtol=1e-7)
    constant = cph.fit(cph.ShapeHazard("constant", FLOOR), EXACT)
    law = stats.gamma(
        FLOOR[0] + SMALL.weight @ SMALL.event, scale=1 / (FLOOR[1] + SMALL.weight @ (SMALL.time - SMALL.entry))
    )
    assert stats.kstest(constant.draws["floor"].ravel(), law.cdf).pvalue > 1e-3
    assert constant.hazard(2.0)["mean"][0] == pytest.approx(law.mean())


def test_hos_model_claims_no_rise_that_the_data_do_not_show(command):
    status, text, _ = command(DATA / "inputs" / "early_only.csv", "--model", "bathtub", "--burn-in", "--draws", "100")
    text = " ".join(text.split())
    assert status == 0 and "then rises" not in text and "falls at first" in text and "late rise" in text
    assert 100 <= float(text.split("Burn in for ")[1].split()[0]) <= 500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": "u"}, "`shape`"),
        ({"floor_prior": (0, 1)}, "`floor_prior`"),
        ({"process_index": 1}, "`process_index`"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(cph.InputError, match=message):
        cph.ShapeHazard(**options)


def test_the_log_posterior_with_a_covariate_is_in_the_users_own_units():
    """A constant shape is exponential regression, whose density is known."""
    x, floor, coef = 3 + np.arange(9.0) % 2, 0.2, -0.3
    data = cph.Lifetimes(SMALL.time, SMALL.event, covariates=x)
    rate = floor * np.exp(coef * x)
    expected = SMALL.event @ np.log(rate) - rate @ SMALL.time + stats.norm.logpdf(coef)
    expected += stats.gamma.logpdf(floor, FLOOR[0], scale=1 / FLOOR[1])
    model = cph.ShapeHazard("constant", FLOOR, tau=1.0, coef_prior=(0, 1))
    assert cph.log_posterior(model, {"tau": [1.0], "floor": floor, "coef": [coef]}, data) == pytest.approx(expected)
