"""A risk for each row: in the likelihoods, the methods, the checks, forecasts and stored fits."""

import jax
import numpy as np
import pytest
from helpers import assert_mean, integrate_cells, log_marginal
from hypothesis import given, strategies as st
from scipy import integrate, special

import cphazard as cph

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
RISK = RNG.normal(size=40)
TIME = RNG.exponential(size=40) * np.exp(-RISK)
PLAIN = cph.Lifetimes(np.minimum(TIME, 2.0), TIME < 2)
ROUNDED = cph.Lifetimes(np.ceil(PLAIN.time * 2) / 2, PLAIN.event, resolution=0.5)
REGRESSION = cph.Lifetimes(PLAIN.time, PLAIN.event, covariates=np.arange(40) % 2)
ARMS = cph.Lifetimes(PLAIN.time, PLAIN.event, group=np.arange(40) % 2)
LOG = cph.Events(np.sort(TIME), end=TIME.max() + 1)
COUNTS = cph.Events.from_counts(RNG.poisson(3.0, 40))
STEP = {"tau": [0.6], "rate": [1.5, 0.4]}


@given(st.integers(0, 99), st.sampled_from(["exact", "late", "rounded"]))
def test_a_risk_is_a_covariate_whose_coefficient_is_one(seed, kind):
    risk = np.random.default_rng(seed).normal(size=40)
    rows = {"time": ROUNDED.time, "event": PLAIN.event}
    rows.update({"late": {"entry": PLAIN.time / 3}, "rounded": {"resolution": 0.5}}.get(kind, {}))
    model = cph.WeibullHazard()
    params = {**STEP, "shape": 0.8}
    as_covariate = model.log_likelihood({**params, "coef": [1.0]}, cph.Lifetimes(**rows, covariates=risk))
    assert model.log_likelihood(params, cph.Lifetimes(**rows, log_risk=risk)) == pytest.approx(float(as_covariate))


def test_the_risks_of_a_process_belong_to_its_waits_its_periods_and_its_units():
    def log_likelihood(events):
        return float(cph.EventRate(0).log_likelihood({"rate": [1.0]}, events))

    log = cph.Events([3.0, 1.0], end=7.0)
    assert log_likelihood(log.with_log_risk(np.log([2, 5, 10]))) == pytest.approx(np.log(10) - (5 + 2 * 2 + 10 * 4))
    last_goes_on = log.with_log_risk(np.log([2, 5]))
    assert log_likelihood(last_goes_on) == pytest.approx(np.log(10) - (5 + 2 * 6))
    assert log_likelihood(last_goes_on.pad(5)) == pytest.approx(log_likelihood(last_goes_on))
    exposed = cph.Events.from_counts(COUNTS.weight, exposure=np.exp(RISK))
    assert log_likelihood(COUNTS.with_log_risk(RISK)) == pytest.approx(log_likelihood(exposed))
    fleet = cph.Events.from_units([2.0, 7.0, 5.0], ["a", "a", "b"], {"a": 9.0, "b": (3.0, 6.0), "c": 4.0})
    by_unit = np.log([2, 3, 5])
    assert log_likelihood(fleet.with_log_risk(by_unit[fleet.id])) == pytest.approx(np.log(12) - (18 + 9 + 20))


def test_the_exact_evidence_is_that_of_the_weights_at_risk_times_the_events_risks():
    # The same totals from plain rows: each is censored with its risk as weight, and each event is a row of no length.
    apart = cph.Lifetimes(
        np.tile(PLAIN.time, 2), np.repeat([0, 1], 40), np.append(0 * TIME, PLAIN.time), [*np.exp(RISK), *PLAIN.event]
    )
    knots = [0, *PLAIN.time]
    expected = np.log(integrate_cells(lambda t: np.exp(log_marginal(apart, [t], 1.0, 1.0) + 30), knots) / 2) - 30
    model = cph.StepHazard(rate_prior=(1, 1))
    fit = cph.fit(model, PLAIN.with_log_risk(RISK))
    assert fit.log_evidence == pytest.approx(expected + PLAIN.event @ RISK, abs=1e-6)
    constant = log_marginal(apart, [], 1.0, 1.0) + PLAIN.event @ RISK
    assert fit.to_dict()["log_bayes_factor_change"] == pytest.approx(fit.log_evidence - constant, abs=1e-6)
    chain = cph.fit(model, PLAIN.with_log_risk(RISK), "gibbs")
    assert_mean(chain.draws["rate"][..., 0], fit.draws["rate"][..., 0].mean(), cph.mcse(fit.draws["rate"][..., 0]))
    assert abs(chain.evidence().value - fit.log_evidence) < 1e-5


def test_on_intervals_each_failure_keeps_its_own_risk():
    data = ROUNDED.with_log_risk(2 * RISK)
    model = cph.StepHazard(0, rate_prior=(1, 1))

    def joint(log_rate):
        hazard = np.exp(log_rate + 2 * RISK)
        each = special.xlogy(data.event, -np.expm1(-hazard / 2)) - hazard * data.lower
        return np.exp(each.sum() + log_rate - np.exp(log_rate) + 50)

    expected = np.log(integrate.quad(joint, -6, 3, points=[-2, -1, 0], epsabs=0)[0]) - 50
    assert cph.log_evidence(model, data) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(cph.InputError, match="spans more than 14"):
        cph.log_evidence(model, ROUNDED.with_log_risk(20 * RISK))


METHODS = [
    (cph.StepHazard(), PLAIN, "mle"),
    (cph.EventRate(), LOG, "mle"),
    (cph.EventRate(), COUNTS, "exact"),
    (cph.TwoArm(), ARMS, "gibbs"),
    (cph.Isotonic(), PLAIN, "mle"),
    *(
        pytest.param(*case, marks=pytest.mark.exhaustive)
        for case in [
            (cph.WeibullHazard(), REGRESSION, "gibbs"),
            (cph.StepHazard(2), REGRESSION, "gibbs"),
            (cph.StepHazard(), ROUNDED, "exact"),
            (cph.ChangingEffect(True), REGRESSION, "gibbs"),
            (cph.Bathtub(), PLAIN, "exact"),
            (cph.ShapeHazard(), ROUNDED, "gibbs"),
            (cph.SmoothHazard(), PLAIN, "importance"),
        ]
    ),
]


@pytest.mark.parametrize(("model", "data", "method"), METHODS)
def test_a_factor_common_to_all_risks_divides_the_hazard_and_changes_nothing_else(model, data, method):
    """Default priors follow the data's scale, so the same key gives the same draws. Any part that forgot would not."""
    runs = [
        cph.sample(KEY, model, data.with_log_risk(RISK + shift), method, chains=1, draws=8, warmup=4)
        for shift in (0.0, 3.0)
    ]
    hazards = []
    for run in runs:
        assert run.stats["status"] in (cph.Status.OK, cph.Status.COLLAPSED)
        hazards.append(
            jax.vmap(lambda params: model.hazard(params, [0.1, 1.9]))({n: v[0] for n, v in run.draws.items()})
        )
    np.testing.assert_allclose(hazards[1] * np.exp(3.0), hazards[0], rtol=1e-5)
    for name in {"log_evidence", "log_evidence_no_change", "log_likelihood", "p_value"} & set(runs[0].stats):
        assert runs[1].stats[name] == pytest.approx(float(runs[0].stats[name]), abs=1e-6)


@pytest.fixture(scope="module")
def frail():
    """A constant hazard, and risks so unequal that without them it seems to fall."""
    risk = np.random.default_rng(1).normal(0.0, 1.3, 3000)
    return cph.StepHazard(0).simulate(KEY, {"rate": [0.3]}, 3000, censor_at=2.0, log_risk=risk)


def test_known_risks_leave_no_false_change_and_wrong_ones_fail_the_check(frail, tmp_path):
    fit = cph.fit(cph.StepHazard(), frail)
    assert fit.to_dict()["log_bayes_factor_change"] < 0 and fit.check().passed
    assert fit.burn_in().early_fall != "shown"
    assert "those of a unit whose log risk is 0" in " ".join(str(fit).split())
    assert cph.fit(cph.StepHazard(), frail.with_log_risk(None)).to_dict()["log_bayes_factor_change"] > 10
    too_flat = cph.fit(cph.StepHazard(), frail.with_log_risk(frail.log_risk / 2)).check()
    assert not too_flat.passed and "for a log risk of" in too_flat.message
    fit.save(tmp_path / "fit.nc")
    again = cph.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(again.data.log_risk, frail.log_risk)
    assert again.to_dict() == fit.to_dict()


def test_a_forecast_runs_each_unit_at_its_own_risk(frail):
    fit = cph.fit(cph.StepHazard(0), frail)
    rates = fit.draws["rate"].ravel()[:, None]
    running = np.exp(frail.log_risk[frail.event == 0])
    assert fit.forecast(1.0)["mean"][0] == pytest.approx(-np.expm1(-rates * running).sum(axis=1).mean(), rel=0.005)
    later = fit.predict_censored(200).to_numpy() - 2.0
    assert_mean((later * running * rates.mean()).ravel(), 1.0, error=rates.std() / rates.mean() / np.sqrt(200))
    process = cph.fit(cph.EventRate(0), COUNTS.with_log_risk(RISK))
    assert process.forecast(2.0)["mean"][0] == pytest.approx(2 * np.exp(RISK[-1]) * process.draws["rate"].mean())


def test_bad_risks_are_refused():
    for values, words in [(RISK[:, None], r"shape \(40, 1\)"), (np.where(TIME > 2, np.nan, 0), "finite number")]:
        for data in (PLAIN, LOG, COUNTS):
            with pytest.raises(cph.InputError, match=words):
                data.with_log_risk(values)
    with pytest.raises(cph.InputError, match="only with exact times"):
        cph.Isotonic().estimate(ROUNDED.with_log_risk(RISK))
    tied = cph.Events(np.repeat(np.arange(1.0, 21), 10)).with_log_risk(0.0)
    with pytest.raises(cph.InputError, match="Events.from_counts"):
        cph.fit(cph.EventRate(), tied)
