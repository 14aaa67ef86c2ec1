"""Fits with clusters, strata, acceleration, cure and a life table: against other fits, and where each is absent."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, assert_mean
from scipy import integrate, optimize, special

import cphazard as cph

INPUTS = DATA / "inputs"
SIZES = {"chains": 2, "draws": 1000, "warmup": 300}
pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::cphazard.FitWarning")]


def lead(fit):
    return " ".join(fit.text().partition("\n\n")[0].split())


def assert_near(fit, name, estimate, error=None):
    """A maximum likelihood estimate lies near the posterior's middle, and its standard error near the spread."""
    row = fit.summary().loc[name]
    assert abs(row["median"] - estimate) < 0.35 * row["sd"], (row, estimate)
    assert error is None or row["sd"] == pytest.approx(error, rel=0.15)


@pytest.fixture(scope="module")
def in_lots():
    data = cph.read_lifetimes(INPUTS / "lots.csv", covariates="supplier", cluster="lot")
    return cph.fit(cph.StepHazard(0), data, **SIZES)


def test_a_frailty_fit_is_the_posterior_on_a_grid(in_lots):
    frame = pd.read_csv(INPUTS / "lots.csv")
    totals = frame.assign(x=frame["supplier"] == "b").groupby("lot").agg({"status": "sum", "time": "sum", "x": "first"})
    grids = np.linspace(-5.6, -3.5, 41), np.linspace(-1.2, 1.4, 41), np.linspace(0.3, 1.2, 41)
    log_rate, coef, sd = np.meshgrid(*grids, indexing="ij")
    shape = sd**-2
    value = 0.5 * log_rate - in_lots.stats["prior_rate"] * np.exp(log_rate) - 2 * sd
    value -= (coef * np.std(frame["supplier"] == "b") / 2.5) ** 2 / 2
    for events, exposure, x in totals.to_numpy(float):
        log_own = log_rate + coef * x
        value += events * log_own + special.gammaln(shape + events) - special.gammaln(shape) + shape * np.log(shape)
        value -= (shape + events) * np.log(shape + exposure * np.exp(log_own))
    weight = special.softmax(value)
    assert_mean(in_lots.draws["frailty_sd"], np.sum(weight * sd))
    assert_mean(in_lots.draws["coef"][..., 0] ** 2, np.sum(weight * coef**2))
    assert_mean(np.log(in_lots.draws["rate"][..., 0]), np.sum(weight * log_rate))


def test_a_fall_that_comes_from_the_mix_of_lots_is_called_so(in_lots):
    assert "the fall comes from their mix" in lead(in_lots)
    assert not in_lots.burn_in(covariates={"supplier": "a"}).helps


def test_curves_for_a_lot_a_new_lot_and_the_population(in_lots):
    row = {"supplier": "a"}
    typical, new, whole = (
        fit.survival(100.0, row).iloc[0] for fit in (in_lots, in_lots.new_cluster, in_lots.population)
    )
    assert new["mean"] == pytest.approx(whole["mean"], abs=4 * new["sd"] / np.sqrt(2000))
    assert whole["mean"] > typical["mean"] and new["sd"] > 3 * whole["sd"]
    assert np.all(np.diff(in_lots.population.hazard([0.0, 100.0, 200.0], row)["mean"]) < 0)
    frame = pd.read_csv(INPUTS / "lots.csv").query("lot == 'L4'")
    own = in_lots.in_cluster("L4").hazard(1.0, {"supplier": frame["supplier"].iloc[0]}).iloc[0]
    assert own["q025"] < frame["status"].sum() / frame["time"].sum() < own["q975"]
    assert in_lots.clusters.loc["L4", "prob_above"] > 0.95 > 0.05 > in_lots.clusters.loc["L24", "prob_above"]


def test_a_forecast_follows_each_units_own_lot(in_lots):
    data = in_lots.data
    running = data.event == 0
    draws = {name: np.concatenate(values) for name, values in in_lots.draws.items()}
    rate = (
        draws["rate"]
        * np.exp(draws["coef"] @ data.covariates[running].T)
        * draws["frailty"][:, data.cluster[running].astype(int)]
    )
    assert in_lots.forecast(50.0)["mean"][0] == pytest.approx(-np.expm1(-50 * rate).sum(axis=1).mean(), rel=1e-6)
    one_lot, ten_lots = (in_lots.forecast(50.0, entries=[(0, 1000 // lots)] * lots) for lots in (1, 10))
    assert one_lot["mean"][0] == pytest.approx(ten_lots["mean"][0], rel=0.05)
    assert one_lot["sd"][0] > 2 * ten_lots["sd"][0]


def test_a_frailty_fit_is_saved_shown_and_exported(in_lots, tmp_path):
    in_lots.population.save(tmp_path / "fit.nc")
    again = cph.load(tmp_path / "fit.nc")
    assert again.text(at=[50.0], contrast=True) == in_lots.population.text(at=[50.0], contrast=True)
    in_lots.report(tmp_path / "fit.html")
    assert "The level of each cluster" in (tmp_path / "fit.html").read_text()
    assert len(json.loads(json.dumps(in_lots.to_dict()))["clusters"]) == 30


@pytest.mark.long
def test_lots_that_do_not_differ_are_not_said_to(in_lots):
    frame = pd.read_csv(INPUTS / "lots.csv")
    rng = np.random.default_rng(0)
    time = rng.exponential(100.0, len(frame))
    frame = frame.assign(time=np.minimum(time, 200.0), status=1 * (time < 200))
    fit = cph.fit(cph.StepHazard(0), cph.read_lifetimes(frame, covariates="supplier", cluster="lot"), **SIZES)
    assert "no clear difference from lot to lot" in lead(fit)
    assert fit.summary().loc["frailty_sd", "q975"] < 0.25


@pytest.mark.long
def test_a_true_fall_survives_the_lots():
    params = {"tau": [20.0], "rate": [0.03, 0.005], "frailty_sd": 0.7}
    data = cph.Frailty(cph.StepHazard()).simulate(jax.random.key(0), params, 900, 200.0, cluster=np.arange(900) % 30)
    fit = cph.fit(cph.StepHazard(), data, **SIZES)
    assert "it still does within each cluster" in " ".join(fit.text().split())
    assert fit.burn_in().time == pytest.approx(20.0, abs=2.0)


@pytest.mark.long
def test_recurrent_events_by_arm_with_a_frailty_are_negative_binomial():
    rng = np.random.default_rng(0)
    arm = np.arange(200) % 2
    count = rng.poisson(3.0 * np.exp(-0.7 * arm) * rng.gamma(1.5, 1 / 1.5, 200))
    owner = np.repeat(np.arange(200), count)
    about = {"covariates": arm, "covariate_names": ["arm"], "cluster": np.arange(200)}
    data = cph.Events.from_units(rng.uniform(0, 1, owner.size), owner, dict.fromkeys(range(200), 1.0), **about)

    def loss(z):
        mean, shape = np.exp(z[0] + z[1] * arm), z[2] ** -2
        rising = special.gammaln(shape + count) - special.gammaln(shape)
        return -np.sum(rising + shape * np.log(shape / (shape + mean)) + count * np.log(mean / (shape + mean)))

    best = optimize.minimize(loss, [1.0, 0.0, 0.8])
    fit = cph.fit(cph.EventRate(0), data, **SIZES)
    assert_near(fit, "coef[arm]", best.x[1], np.sqrt(best.hess_inv[1, 1]))
    assert_near(fit, "frailty_sd", best.x[2])
    assert "dispersion" not in fit.warning_codes
    assert fit.forecast(1.0)["mean"][0] == pytest.approx(count.sum(), rel=0.03)
    assert "Expected events by" in fit.text(contrast=True)


@pytest.mark.long
def test_strata_agree_with_coxs_model_and_keep_their_own_times():
    lifelines = pytest.importorskip("lifelines")
    params = {"tau": [1.0, 3.0], "rate": [[0.8, 0.1], [0.1, 0.8]], "coef": [0.5]}
    x = np.random.default_rng(0).normal(size=800)
    site = np.where(np.arange(800) % 2, "south", "north")
    data = cph.Stratified(cph.StepHazard()).simulate(jax.random.key(0), params, 800, 5.0, covariates=x, strata=site)
    frame = pd.DataFrame({"time": np.asarray(data.time), "event": np.asarray(data.event), "x": x, "site": site})
    fit = cph.fit(cph.StepHazard(), cph.read_lifetimes(frame, covariates="x", strata="site"), **SIZES)
    cox = lifelines.CoxPHFitter().fit(frame, "time", "event", strata="site")
    assert_near(fit, "coef[x]", cox.params_["x"], cox.standard_errors_["x"])
    np.testing.assert_allclose(fit.summary().loc[["north.tau[0]", "south.tau[0]"], "median"], [1.0, 3.0], atol=0.1)
    assert "For site north, the hazard falls" in lead(fit) and "For site south, the hazard rises" in lead(fit)
    assert fit.hazard(0.5)["stratum"].tolist() == ["north", "south"]
    assert fit.contrast("survival", 2.0, {"site": "south"}, {"site": "north"}).loc["ratio", "q025"] > 1
    assert [fit.burn_in(covariates={"x": 0, "site": name}).helps for name in ("north", "south")] == [True, False]


@pytest.mark.long
def test_burn_in_under_stress(command, tmp_path):
    formula = "arrhenius(celsius, use=55)"
    saved = tmp_path / "fit.nc"
    status, text, _ = command(INPUTS / "heated.csv", "--formula", formula, "--stress", "celsius=125", "--save", saved)
    assert status == 0 and "At celsius 125 the same test takes 13" in " ".join(text.split())
    fit = cph.load(saved)
    for name, truth in ((f"coef[{formula}]", 0.7), ("tau[0]", 1000.0), ("rate[0]", 2e-4), ("rate[1]", 2e-5)):
        assert fit.summary().loc[name, "q025"] < truth < fit.summary().loc[name, "q975"]
    factor = fit.acceleration_factor({"celsius": 125}).iloc[0]
    assert factor["q025"] < np.exp(0.7 / 8.617333e-5 * (1 / 328.15 - 1 / 398.15)) < factor["q975"]
    hot, cool = (fit.survival(t, {"celsius": celsius}) for t, celsius in ((100.0, 125), (100 * factor["median"], 55)))
    assert hot["median"][0] == pytest.approx(cool["median"][0], abs=0.003)
    assert "extrapolated" not in cool.attrs and "extrapolated" in fit.survival(5000.0, {"celsius": 125}).attrs


@pytest.mark.long
def test_an_accelerated_log_normal_agrees_with_lifelines():
    lifelines = pytest.importorskip("lifelines")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"load": rng.normal(size=400), "idle": np.arange(400) % 2})
    time = np.exp(2.0 - 0.6 * frame["load"] + 0.8 * rng.normal(size=400))
    frame = frame.assign(time=np.minimum(time, 15.0), event=1 * (time < 15))
    data = cph.read_lifetimes(frame, covariates="load,idle")
    fit = cph.fit(cph.Accelerated(cph.ParametricHazard("log_normal")), data, **SIZES)
    theirs = lifelines.LogNormalAFTFitter().fit(frame, "time", "event")
    for name in ("load", "idle"):
        assert_near(fit, f"coef[{name}]", -theirs.params_["mu_", name], theirs.standard_errors_["mu_", name])
    assert_near(fit, "sigma", np.exp(theirs.params_["sigma_", "Intercept"]))
    assert "multiplies the speed of ageing" in fit.text().replace("\n   ", "")
    mean = np.exp(np.log(fit.draws["scale"]) + fit.draws["sigma"] ** 2 / 2)
    np.testing.assert_allclose(fit.draws_of("mean_survival", np.inf, {"load": 0, "idle": 0})[..., 0], mean, rtol=1e-3)


@pytest.fixture(scope="module")
def cured():
    data = cph.read_lifetimes(INPUTS / "cured.csv", life_table=INPUTS / "life_table.csv")
    return cph.fit(cph.Cure(cph.StepHazard(0)), data, **SIZES)


def population_risk(age, t):
    rates = pd.read_csv(INPUTS / "life_table.csv")["rate"].to_numpy()
    total = np.append(0.0, np.cumsum(np.pad(rates, (0, 300), "edge")))
    return np.interp(age + t, np.arange(total.size), total) - np.interp(age, np.arange(total.size), total)


@pytest.mark.long
def test_cure_with_a_life_table_is_the_maximum_likelihood_fit(cured):
    time, event, age = pd.read_csv(INPUTS / "cured.csv").to_numpy().T
    other = (population_risk(age, time + 1e-7) - population_risk(age, time)) / 1e-7

    def loss(z):
        waiting = (1 - z[0]) * np.exp(-z[1] * time)
        return -np.sum(event * np.log(other + z[1] * waiting / (z[0] + waiting)) + np.log(z[0] + waiting))

    best = optimize.minimize(loss, [0.4, 0.8], bounds=[(0.1, 0.9), (0.1, 3.0)]).x
    assert_near(cured, "cured", best[0])
    assert_near(cured, "rate[0]", best[1])
    assert "The cured share is" in lead(cured) and not cured.warnings


@pytest.mark.long
def test_survival_never_beats_the_populations(cured):
    t = np.array([5.0, 20.0, 40.0])
    assert np.all(cured.survival(t, {"age": 65})["q975"] < np.exp(-population_risk(65.0, t)))
    of_cohort = np.exp(-population_risk(pd.read_csv(INPUTS / "cured.csv")["age"].to_numpy()[:, None], t)).mean(axis=0)
    np.testing.assert_allclose(cured.survival(t)["mean"], of_cohort * cured.excess.survival(t)["mean"], rtol=0.01)


@pytest.mark.long
def test_discounted_mean_survival_is_the_integral(cured):
    share, rate = cured.draws["cured"][0, 0], cured.draws["rate"][0, 0, 0]

    def discounted(t):
        return (share + (1 - share) * np.exp(-rate * t)) * np.exp(-population_risk(65.0, t)) * 1.035**-t

    found = cured.draws_of("mean_survival", [20.0, np.inf], {"age": 65}, discount=0.035)[0, 0]
    expected = [integrate.quad(discounted, 0, end, points=range(1, end), limit=500)[0] for end in (20, 100)]
    np.testing.assert_allclose(found, expected, rtol=2e-4)
    with pytest.warns(cph.FitWarning, match="infinite"):
        assert np.isinf(cured.excess.mean_survival()["mean"][0])


@pytest.mark.long
def test_cure_agrees_with_lifelines_and_is_not_claimed_where_absent():
    lifelines = pytest.importorskip("lifelines")
    rng = np.random.default_rng(0)
    time = rng.exponential(1.0, 300)

    def fitted(time, end):
        return cph.fit(
            cph.Cure(cph.StepHazard(0)), cph.Lifetimes(np.minimum(time, ends * end), time < ends * end), **SIZES
        )

    ends = rng.uniform(1.0, 1.2, 300)
    with_cure = np.where(rng.random(300) < 0.3, np.inf, time)
    fit = fitted(with_cure, 6.0)
    theirs = lifelines.MixtureCureFitter(lifelines.ExponentialFitter()).fit(fit.data.time, fit.data.event)
    assert_near(fit, "cured", theirs.cured_fraction_)
    assert "no clear cured share" in lead(fitted(time, 8.0))
    too_short = fitted(time, 0.7)
    assert "no_plateau" in too_short.warning_codes and "The data end too soon" in lead(too_short)


@pytest.mark.long
def test_the_baseline_summed_out_is_the_familys_own_regression():
    x = np.random.default_rng(0).integers(0, 2, 120)
    model = cph.StepHazard(rate_prior=(2, 2), tau=(0, 3), coef_prior=(0, 1))
    data = model.simulate(jax.random.key(0), {"tau": [1.0], "rate": [1.0, 0.3], "coef": [0.6]}, 120, 3.0, covariates=x)
    fit = cph.fit(cph.Regression(model), data, "importance", chains=1, draws=1000)
    plain = cph.Lifetimes(data.time, data.event)
    grid = np.linspace(-1, 2, 61)
    value = jax.vmap(lambda coef: cph.log_evidence(model, plain.with_log_risk(coef * x)))(grid) - grid**2 / 2
    assert fit.log_evidence == pytest.approx(special.logsumexp(value) + np.log(0.05 / np.sqrt(2 * np.pi)), abs=0.03)
    assert_mean(fit.draws["coef"][..., 0], special.softmax(np.asarray(value)) @ grid)


@pytest.mark.long
def test_analyse_finds_a_fall_in_pooled_lots_and_none_within_them(tmp_path):
    assert cph.analyse(cph.read_lifetimes(INPUTS / "lots.csv")).extras["prob_change"] > 0.9
    best = cph.analyse(cph.read_lifetimes(INPUTS / "lots.csv", cluster="lot"), chains=2, draws=500)
    assert lead(best).startswith("The data show no change in the hazard in a typical lot")
    best.save(tmp_path / "best.nc")
    pd.testing.assert_frame_equal(
        cph.load(tmp_path / "best.nc").new_cluster.hazard(50.0), best.new_cluster.hazard(50.0)
    )
