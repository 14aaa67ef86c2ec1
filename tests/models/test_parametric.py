"""Other families, maximum likelihood, model comparison and regression."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_mean, totals
from scipy import integrate, optimize, stats

import cphazard as cph


@pytest.mark.parametrize(
    ("family", "params"),
    [
        (cph.Family.exponential((1, 1)), {"rate": 0.7}),
        (cph.Family.weibull((1, 1)), {"rate": 0.7, "shape": 1.6}),
        (cph.Family.gompertz((1, 1), (0, 1)), {"rate": 0.7, "growth": -0.4}),
        (cph.Family.log_logistic((1, 1)), {"scale": 0.7, "shape": 2.5}),
    ],
)
def test_each_family_integrates_its_hazard(family, params):
    model = cph.ChangePointHazard(cph.Family.exponential((1, 1)), family)
    params = {"tau": [1.0], "before.rate": 2.0, **{f"after.{name}": value for name, value in params.items()}}
    expected = 2 + integrate.fixed_quad(lambda t: np.asarray(model.hazard(params, t)), 1, 3, n=40)[0]
    assert model.cumulative_hazard(params, 3.0) == pytest.approx(expected)


@pytest.mark.long
def test_ordered_exponential_families_equal_the_step_model(leukemia):
    rate = cph.Family.exponential((1, 500))
    general = cph.fit(cph.ChangePointHazard(rate, rate, order="decreasing", tau=(0, 2057)), leukemia)
    assert (general.draws["before.rate"] >= general.draws["after.rate"]).all()
    assert_mean(general.draws["tau"][..., 0], 853.32)
    assert_mean(general.draws["after.rate"], 0.00044946)
    value, error, _ = general.evidence()
    assert value == pytest.approx(-375.391917, abs=4 * error) and error < 0.05
    table = cph.compare({"general": general}, ["gelfand_dey", "prior_mean"])
    np.testing.assert_allclose(table.loc["general"], -375.391917, atol=0.3)  # both are noisy, and have no stated error


def test_shared_weibull_families_equal_the_weibull_model(leukemia):
    family, tau = cph.Family.weibull((1, 1)), np.array([300.0])
    general = cph.ChangePointHazard(family, family, shared=["shape"])
    ours = general.log_likelihood({"tau": tau, "before.rate": 0.01, "after.rate": 0.002, "shape": 0.8}, leukemia)
    assert ours == pytest.approx(
        cph.WeibullHazard().log_likelihood({"tau": tau, "rate": np.array([0.01, 0.002]), "shape": 0.8}, leukemia)
    )


def test_printed_maximum_likelihood_estimates(leukemia):
    arms = cph.mle(cph.TwoArm([15, 25], boundary="after"), cph.datasets.two_treatments())
    assert (round(float(arms["rate"][0]), 5), round(float(arms["ratio"]), 4)) == (0.04978, 0.1594)
    # The paper's own counts and exposures in (23) give -2.90780; it prints -2.9079.
    assert arms["effect"] == pytest.approx(np.log((21 / 48487) / (16 / 2016.9)), abs=1e-5)
    assert round(float(cph.mle(cph.StepHazard(tau=697, boundary="after"), leukemia)["rate"][0]), 5) == 0.00204


def test_known_change_points_agree_with_lifelines(leukemia):
    other = (
        pytest.importorskip("lifelines").PiecewiseExponentialFitter([200.5, 700.5]).fit(leukemia.time, leukemia.event)
    )
    ours = cph.mle(cph.StepHazard(2, tau=[200.5, 700.5]), leukemia)
    np.testing.assert_allclose(ours["rate"], 1 / other.params_, rtol=1e-3)  # lifelines reports 1 / rate
    assert ours["log_likelihood"] == pytest.approx(other.log_likelihood_, abs=1e-4)


def test_profile_likelihood_equals_a_search_over_all_pairs():
    data = cph.datasets.insulation()
    places = np.sort([*data.time, *np.nextafter(data.time, 0)])
    profiles = [totals(data, [s, t]) for s in places for t in places if s < t]
    best = max(d @ np.log(d / e) - d.sum() for d, e in profiles if d.min() >= 2 and e.min() > 1e-6)
    assert cph.mle(cph.StepHazard(2), data)["log_likelihood"] == pytest.approx(best)


def test_weibull_profile_equals_a_direct_search(leukemia):
    def profile(tau):
        def loss(shape):
            d, e = totals(cph.Lifetimes(leukemia.time**shape, leukemia.event), [tau**shape])
            return 51 - d @ np.log(d / e) - 51 * np.log(shape) - (shape - 1) * leukemia.event @ np.log(leukemia.time)

        return -optimize.minimize_scalar(loss, bounds=(0.2, 4), method="bounded").fun

    events = np.unique(leukemia.time[leukemia.event > 0])
    best = max(map(profile, [*events[1:-2], *(events[2:-1] - 1e-7)]))
    assert cph.mle(cph.WeibullHazard(), leukemia)["log_likelihood"] == pytest.approx(best, abs=1e-5)


@pytest.mark.long
@pytest.mark.optimised
def test_the_bootstrap_test_holds_its_level_and_finds_a_change(leukemia):
    model, flat = cph.StepHazard(), {"tau": np.array([1.0]), "rate": np.ones(2)}

    def p_value(key):
        data_key, censor_key, key = jax.random.split(key, 3)
        data = model.simulate(data_key, flat, 30, 3 * jax.random.uniform(censor_key, (30,)))
        return cph.sample(key, model, data, "mle", 1, 39).stats["p_value"]

    values = jax.jit(jax.vmap(p_value))(jax.random.split(jax.random.key(0), 400))
    assert stats.binomtest(int(np.sum(values <= 0.1)), 400, 0.1).pvalue > 1e-3
    fit = cph.fit(model, leukemia, "mle")
    assert fit.extras["p_value"] < 0.05 and fit.summary()["mean"]["tau[0]"] == 697
    assert fit.extras["aic"] == pytest.approx(6 - 2 * fit.extras["log_likelihood"])


def test_event_mle_and_its_test():
    fit = cph.fit(cph.EventRate(tau_on="observed"), cph.datasets.mine_explosions(), "mle")
    np.testing.assert_allclose(fit.summary()["mean"][:3], [5382, 46 / 5382, 63 / (26263 - 5382)])
    assert fit.extras["p_value"] <= 0.01


def test_compare_names_an_improper_prior_and_refuses_different_data(leukemia, step_fit):
    improper = cph.fit(cph.StepHazard(rate_prior=(0, 0), tau_on="observed", boundary="after"), leukemia)
    assert improper.log_evidence is None
    with pytest.warns(cph.FitWarning, match="has no evidence.*improper prior"):
        table = cph.compare({"a": step_fit, "b": improper})
    assert table["log_evidence"].isna().tolist() == (table["missing"] == "evidence").tolist() and table["missing"].any()
    assert np.isfinite(cph.compare({"a": step_fit, "b": improper}, "waic")["elpd_waic"]).all()
    with pytest.raises(cph.InputError, match="different data"):
        cph.compare({"a": step_fit, "b": cph.fit(cph.StepHazard(), cph.Lifetimes(leukemia.time + 1, leukemia.event))})


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(60, 10, 500), "supplier": rng.choice(["a", "b", "c"], 500)})
    x = np.column_stack([frame["age"], frame["supplier"] == "b", frame["supplier"] == "c"])
    params = {"tau": np.array([1.0]), "rate": np.array([0.2, 0.1]), "coef": np.array([0.03, 0.5, -0.4])}
    data = cph.StepHazard().simulate(jax.random.key(0), params, 500, 3.0, covariates=x)
    return frame.assign(time=np.asarray(data.time), event=np.asarray(data.event))


@pytest.mark.optimised
def test_coefficients_agree_with_poisson_regression_on_split_episodes(trial):
    data = cph.read_lifetimes(trial, covariates=["age", "supplier"])
    fit = cph.fit(cph.StepHazard(tau=1.0, rate_prior=(0, 0), coef_prior=(0, 100)), data)
    late = data.time > 1
    design = np.block(
        [[np.tile([1, 0], (500, 1)), data.covariates], [np.tile([0, 1], (late.sum(), 1)), data.covariates[late]]]
    )
    exposure = np.append(np.minimum(data.time, 1), data.time[late] - 1)
    glm = sm.GLM(
        np.append(data.event * ~late, data.event[late]), design, sm.families.Poisson(), exposure=exposure
    ).fit()
    draws = np.concatenate([fit.draws["log_rate"], fit.draws["coef"]], axis=-1)
    for j in range(5):  # a posterior mean differs from the maximum by about sd / sqrt(events)
        assert_mean(draws[..., j], glm.params[j], glm.bse[j] / np.sqrt(data.event.sum()))
        assert draws[..., j].std() == pytest.approx(glm.bse[j], rel=4 / np.sqrt(2 * cph.ess(draws[..., j] ** 2)))
    table, new = fit.hazard_ratios(), {"age": [50, 70], "supplier": "b"}
    assert table.loc["supplier[T.b]", "median"] == pytest.approx(np.median(np.exp(fit.draws["coef"][..., 1])))
    expected = np.exp(fit.draws["log_rate"][..., 1, None] + fit.draws["coef"] @ np.array([[50, 70], [1, 1], [0, 0]]))
    np.testing.assert_allclose(fit.hazard(2.0, new)["mean"], expected.mean(axis=(0, 1)))
    with pytest.raises(cph.InputError, match="'supplier' holds 'z'"):
        fit.survival(1.0, {"age": 50, "supplier": "z"})
    with pytest.raises(cph.InputError, match="no column 'age'"):
        fit.survival(1.0, {"supplier": "a"})


@pytest.mark.optimised
@pytest.mark.long
def test_a_covariate_in_epoch_seconds_gives_the_same_fit(trial):
    plain, shifted = (
        cph.read_lifetimes(trial.assign(x=x), covariates="x") for x in (trial["age"], 1.7e9 + 3600 * trial["age"])
    )
    first, second = (cph.fit(cph.StepHazard(), data) for data in (plain, shifted))
    assert_mean(3600 * second.draws["coef"][..., 0], first.draws["coef"].mean(), cph.mcse(first.draws["coef"][..., 0]))
    hazard = first.hazard_draws(0.5, {"x": 60})[..., 0]
    assert_mean(second.hazard_draws(0.5, {"x": 1.7e9 + 3600 * 60})[..., 0], hazard.mean(), cph.mcse(hazard))
    assert any("x = 0 lies so far" in message for message in second.warnings)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (1.0, "'z' is constant"),
        ("same", "'z' is constant"),
        (lambda f: 2 * f["age"] + 1, "'z' is collinear with 'age'"),
        (lambda f: f["age"].where(f.index != 3), "Row 4, column 'z' is empty"),
    ],
)
def test_bad_covariates_are_named(trial, column, message):
    with pytest.raises(cph.InputError, match=message):
        cph.fit(cph.StepHazard(), cph.read_lifetimes(trial.assign(z=column), covariates=["age", "z"]))
