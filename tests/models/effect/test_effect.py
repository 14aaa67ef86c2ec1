"""A changing effect, contrasts, and covariates that change: against hand sums, Cox's model and false claims."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, assert_mean
from hypothesis import given, strategies as st
from scipy import integrate, special, stats

import cphazard as cph
from cphazard.results.evidence._partial_likelihood import free_date
from experiments.effects import CONTROLS, gain, trial

ARMS = {"arm": 1}, {"arm": 0}
SIZES = {"chains": 2, "draws": 500, "warmup": 100}


def effect_fit(control, ratios, seed=0):
    return cph.fit(cph.ChangingEffect("arm"), trial(CONTROLS[control], seed, ratios, 1000), **SIZES)


@pytest.mark.long
@pytest.mark.optimised
def test_the_delay_is_found_over_any_control_and_claimed_only_where_it_is(tmp_path):
    for control in ("Weibull", "stepped at 10"):
        fit = effect_fit(control, (1.0, 0.35))
        assert fit.summary().loc["tau[0]", "q025"] < 4 < fit.summary().loc["tau[0]", "q975"] < 7
        assert fit.to_dict(at=[1.0])["verdict"] == "changes" and fit.check().passed
        assert "against proportional hazards is very strong" in " ".join(fit.text().split())
    steady = effect_fit("stepped at 10", (0.6, 0.6))
    told = steady.to_dict(at=[1.0])
    assert told["verdict"] != "changes" and told["finding"][1].startswith(("If it changes", "If it does change"))
    assert "Cox" not in steady.text()  # with so many events the data fix the baseline
    idle = effect_fit("Weibull", (1.0, 1.0)).to_dict(at=[1.0])
    assert idle["verdict"] != "changes" and idle["log_bayes_factor_effect"] < 0

    halved = effect_fit("Weibull", (1.0, 0.5))
    difference = halved.contrast("rmst", 18, *ARMS).loc["difference"]
    assert abs(difference["mean"] - gain(CONTROLS["Weibull"])) < 3 * difference["sd"]
    halved.save(tmp_path / "fit.nc")
    assert cph.load(tmp_path / "fit.nc").contrast("rmst", 18, *ARMS).loc["difference"].equals(difference)
    assert halved.plot("ratio").get_ylabel() == "Hazard ratio"

    data = trial(CONTROLS["constant"], 0, rows=1000)
    spared = cph.Lifetimes(
        data.time, data.event * (1 - data.covariates[:, 0]), covariates=data.covariates, covariate_names=["arm"]
    )
    fit = cph.fit(cph.ChangingEffect("arm"), spared, **SIZES)
    assert "no events for arm 1" in fit.warnings[0] and np.isfinite(fit.summary()["mean"]).all()
    assert fit.contrast("survival", 12, *ARMS)["prob_benefit"].min() == 1


def test_the_evidence_and_the_means_are_those_of_draws_from_the_prior():
    rng, count = np.random.default_rng(0), 400_000
    time, event, arm = rng.uniform(0.1, 3, 14), rng.random(14) < 0.8, np.arange(14) % 2
    model = cph.ChangingEffect("x0", 1, "waning", (0, 3), knots=[1.0], coef_prior=(0.2, 0.8), level_prior=(-0.5, 0.5))
    data = cph.Lifetimes(time, event, covariates=arm)
    fit = cph.fit(model, data, **SIZES)

    tau, coef, shape = rng.uniform(0, 3, count), rng.normal(0.2, 0.8, count), rng.lognormal(2.5, 1.5, count)
    level, trend = rng.normal(-0.5, 0.5, count), rng.normal(size=count)
    step = rng.normal(0, 1.5, count)
    line = level + trend * np.log(3) / 2 * np.array([[-1], [1]]) + step * (rng.random(count) < [[0], [0.5]])
    rate = rng.gamma(shape, np.exp(line) / shape) + 1e-300
    value = np.zeros(count)
    for t, failed, x in zip(time, event, arm, strict=True):
        early, whole = (rate[0] * np.minimum(u, 1) + rate[1] * np.maximum(u - 1, 0) for u in (np.minimum(t, tau), t))
        value += failed * (np.log(rate[int(t > 1)]) + coef * x * (t <= tau)) - np.exp(coef * x) * early - whole + early
    weight = special.softmax(value)
    found, error = fit.evidence(), np.sqrt(weight @ weight)
    assert abs(found.value - special.logsumexp(value) + np.log(count)) < 4 * np.hypot(found.error, error)
    for draws, prior in ((fit.draws["tau"][..., 0], tau), (fit.draws["coef"][..., 0, 0], coef)):
        assert_mean(draws, weight @ prior, error * prior.std())
    assert not fit.draws["coef"][..., 1, :].any()

    params = {"tau": tau[:1], "coef": [coef[:1], [0.0]], "knots": [1.0], "baseline": rate[:, 0]}
    params.update(level=level[0], trend=trend[0], concentration=shape[0], step=step[0])
    mean = np.exp(level[0] + trend[0] * np.log(3) / 2 * np.array([-1, 1]))
    means = mean * np.exp([[0, 0], [0, step[0]]])
    prior = special.logsumexp(stats.gamma.logpdf(rate[:, 0], shape[0], scale=means / shape[0]).sum(axis=1)) - np.log(6)
    prior += stats.norm.logpdf([coef[0], level[0], trend[0], step[0]], [0.2, -0.5, 0, 0], [0.8, 0.5, 1, 1.5]).sum()
    prior += stats.lognorm.logpdf(shape[0], 1.5, scale=np.exp(2.5))
    assert cph.log_posterior(model, params, data) == pytest.approx(value[0] + prior)


@jax.jit
def _there_and_back(params, t, x):
    curve = cph.ChangingEffect(changes=2)._likelihood()
    return curve.time_at(params, curve.cumulative(params, t, x), x)


@given(st.lists(st.floats(0.05, 3), min_size=9, max_size=9))
def test_the_inverse_of_the_cumulative_hazard(v):
    params = {"tau": np.cumsum(v[:2]), "knots": np.array(v[2:3]), "baseline": np.array(v[3:5])}
    t = np.array([0.01, 0.7, 2.0, 9.0])
    found = _there_and_back({**params, "coef": np.log(v[5:8])[:, None]}, t, np.array(v[8:]))
    np.testing.assert_allclose(found, t, rtol=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cph.ChangingEffect("arm", "auto"), "fixed number"),
        (lambda: cph.ChangingEffect("arm", 0, "delayed"), "needs a change"),
        (lambda: cph.ChangingEffect("arm", knots=[2.0, 1.0]), "ascending"),
        (lambda: cph.fit(cph.ChangingEffect("arm"), cph.datasets.leukemia()), "among the `covariates`"),
        (lambda: cph.fit(cph.ChangingEffect("dose"), cph.datasets.two_treatments()), "'dose', which is not among"),
    ],
)
def test_a_model_that_cannot_be(build, message):
    with pytest.raises(cph.InputError, match=message):
        build()


@pytest.mark.long
def test_two_arms_say_which_has_no_change_of_its_own(command):
    status, out, _ = command(
        DATA / "inputs" / "delayed.csv", "--model", "two-arm", "--group", "arm", "--json", "--contrast"
    )
    found = json.loads(out)
    assert not status and "Arm control shows no change of its own" in found["finding"][3]
    assert "--model effect" in found["finding"][3] and found["log_bayes_factor_own_change"]["new"] > 3
    late = found["late_hazard_ratio"]  # the arms' own rates after month 4 give 0.52 (0.42 to 0.63)
    np.testing.assert_allclose([late["median"], late["q025"], late["q975"]], [0.52, 0.42, 0.63], atol=0.02)
    assert found["contrast"][0]["comparing"] == "arm new" and found["contrast"][0]["prob_benefit"] > 0.99


@pytest.fixture(scope="module")
def switching():
    """Start-stop rows: some switch to a dose that doubles the hazard, which rises with time."""
    rng, rows = np.random.default_rng(1), []
    for unit in range(400):
        age, switch, mass = rng.normal(), rng.uniform(0, 3), rng.exponential()
        mass *= np.exp(-0.5 * age) / 0.3
        life = (mass if mass < switch**1.5 else (mass + switch**1.5) / 2) ** (1 / 1.5)
        stop = min(life, 3.0)
        rows += [(unit, 0.0, min(stop, switch), life <= min(switch, 3), 0, age)]
        rows += [(unit, switch, stop, life < 3, 1, age)] * bool(switch < stop)
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "dose", "age"])


def test_covariates_that_change_agree_with_lifelines(switching):
    lifelines = pytest.importorskip("lifelines")
    data = cph.read_lifetimes(switching, start="start", stop="stop", id="id", covariates="dose,age")
    fit = cph.fit(cph.ChangingEffect("dose", 0), data, **SIZES)
    cox = lifelines.CoxTimeVaryingFitter().fit(switching, "event", "start", "stop", id_col="id").summary
    for name, row in cox.iterrows():
        own = fit.summary().loc[f"coef[{name}]"]
        assert abs(own["mean"] - row["coef"]) < row["se(coef)"] / 2
        assert own["sd"] == pytest.approx(row["se(coef)"], rel=0.15)
    assert "for 400 units" in repr(fit)

    rows = fit.pointwise_log_likelihood().reshape(1000, -1)
    units = pd.DataFrame(rows.T).groupby(switching["id"]).sum().to_numpy()
    np.testing.assert_allclose(fit.waic().pointwise, special.logsumexp(units, 1) - np.log(1000) - units.var(axis=1))
    np.testing.assert_allclose(fit.loo().pointwise, np.log(1000) - special.logsumexp(-units, 1), atol=0.05)
    assert fit.to_arviz().log_likelihood["time"].shape[-1] == 400


def test_exact_leave_one_out_leaves_out_whole_units():
    model, time, event = cph.StepHazard(rate_prior=(1, 2), tau=(0, 5)), [1.0, 2.5, 4.0, 6.0], [1, 1, 0, 1]
    whole = cph.fit(model, cph.Lifetimes(time, event), draws=10).loo()
    split = cph.Lifetimes([2.0, *time], [0, *event], [0, 0, 0, 0, 2], id=list("dabcd"))
    np.testing.assert_allclose(cph.fit(model, split, draws=10).loo().pointwise, whole.pointwise, atol=1e-5)


def test_rows_of_one_unit_must_not_overlap(switching):
    with pytest.raises(cph.InputError, match="Row 3 begins at 1.*same `id`"):
        cph.Lifetimes([2.0, 4.0, 3.0], [0, 1, 1], [0, 0, 1], id=["a", "b", "a"])
    twice = pd.concat([switching, switching.iloc[:1]], ignore_index=True)
    with pytest.raises(cph.InputError, match="at risk in two rows at once"):
        cph.read_lifetimes(twice, start="start", stop="stop", id="id", covariates="dose")


def known_fit(frame, coef, **reading):
    """With draws that are given, so that answers can be worked out by hand."""
    coef = np.asarray(coef) * np.linspace(0.8, 1.2, 8)[:, None]
    draws = {"rate": np.linspace(0.1, 0.2, 8)[None, :, None], "coef": coef[None]}
    return cph.Fit.from_run(cph.StepHazard(0), cph.read_lifetimes(frame, **reading), cph.Run(draws, {}))


FRAME = pd.DataFrame({"time": np.linspace(1, 9, 300), "arm": ["a", "b", "c"] * 100, "age": np.sin(np.arange(300))})


@pytest.mark.parametrize("formula", ["arm * age", "arm + np.exp(age)"])
def test_a_contrast_averages_over_the_other_covariates(formula):
    crossed = "*" in formula
    fit = known_fit(FRAME, [-0.5, 0.1, 0.7, 0.3, 0.0][: 5 if crossed else 3], formula=formula)
    coef, age, base = fit.draws["coef"][0], FRAME["age"].to_numpy(), fit.draws["rate"][0]
    score = coef[:, 2:3] * (age if crossed else np.exp(age))
    b, a = base * np.exp(score + coef[:, :1] + (coef[:, 3:4] * age if crossed else 0)), base * np.exp(score)
    by_hand = {
        "rmst": lambda rate: np.mean(-np.expm1(-5 * rate) / rate, axis=1),
        "survival": lambda rate: np.exp(-5 * rate).mean(axis=1),
        "hazard": lambda rate: (rate * np.exp(-5 * rate)).sum(axis=1) / np.exp(-5 * rate).sum(axis=1),
    }
    for quantity, value in by_hand.items():
        table = fit.contrast(quantity, 5, {"arm": "b"}, {"arm": "a"})
        expected = np.mean(value(b) - value(a)), np.mean(value(b) / value(a))
        np.testing.assert_allclose(table.loc[["difference", "ratio"], "mean"], expected, rtol=1e-3)
        assert (table["prob_benefit"] == 1).all()
    median = fit.draws_of("quantile", 0.5, {"arm": "b"})[0]
    np.testing.assert_allclose(np.exp(-median * b).mean(axis=1), 0.5, atol=1e-3)


def test_contrasts_of_rows_paths_and_nothing(tmp_path):
    fit = known_fit(FRAME, [-0.5, 0.1, 0.7], covariates="arm,age")
    row, (rate, coef) = {"arm": "a", "age": 0.0}, (fit.draws["rate"][0, :, 0], fit.draws["coef"][0, :, 0])
    same = fit.contrast("survival", [2, 4], row, row)
    assert same["mean"].tolist() == [0, 0, 1, 1] and not same["prob_benefit"].any() and same["prob_equal"].all()
    at_middle = fit.contrast("hazard", 2, {"arm": "b"}, {"arm": "a"}, others="reference")
    assert at_middle.loc["ratio", "mean"] == pytest.approx(np.exp(coef).mean())

    path = cph.CovariatePath([0, 2], {"arm": ["a", "b"], "age": 0.0})

    def survival(t):
        return np.exp(-rate * (min(t, 2) + np.exp(coef) * max(t - 2, 0))).mean()

    assert fit.survival([1, 5], path)["mean"].tolist() == pytest.approx([survival(1), survival(5)])
    assert fit.rmst(5, path)["mean"][0] == pytest.approx(integrate.quad(survival, 0, 5, points=[2])[0])
    assert fit.contrast("hazard", [1, 3], path, row).loc["ratio", "mean"].tolist() == pytest.approx(
        [1, np.exp(coef).mean()]
    )
    assert "arm a, age 0; from 2, arm b, age 0" in fit.text(at=[5], covariates=path)

    text = " ".join(fit.text(contrast="arm", rmst=20).split())
    assert "arm c against arm a" in text and "Averaged over the data for: age" in text and "extrapolation" in text
    fit.export(tmp_path / "fit.csv", contrast="arm", rmst=5)
    assert pd.read_csv(tmp_path / "fit.csv")["contrast"].count() == 4
    for first, message in (({"dose": 1}, "no covariate 'dose'"), ({"arm": "z"}, "has not seen"), (row, "different")):
        with pytest.raises(cph.InputError, match=message):
            fit.contrast("rmst", 5, first, {"arm": "a"})
    with pytest.raises(cph.InputError, match="first of them 0"):
        fit.survival(1, cph.CovariatePath([1], row))


@pytest.mark.long
def test_the_date_without_a_baseline_is_that_of_coxs_likelihood_and_doubts_no_right_fit():
    rng, data = np.random.default_rng(0), trial(CONTROLS["constant"], 1, (2.0, 0.4), 100)
    time, event, arm, entry = data.time, data.event, data.covariates[:, 0], data.time * rng.uniform(0, 0.3, 100)
    fit = cph.fit(cph.ChangingEffect(coef_prior=(0.0, 1.5)), cph.Lifetimes(time, event, entry, covariates=arm), **SIZES)
    coef, failed = np.linspace(-9, 9, 601)[:, None], np.flatnonzero(event)
    risk = (entry < time[failed, None]) & (time >= time[failed, None])
    terms = coef * arm[failed] - np.log(risk @ (1 - arm) + (risk @ arm) * np.exp(coef))
    cuts = np.linspace(*fit.stats["tau_range"][0], 6000)
    sides = (terms @ own - coef**2 / 4.5 for own in (time[failed, None] <= cuts, time[failed, None] > cuts))
    weight, found = special.softmax(sum(special.logsumexp(own, axis=0) for own in sides)), free_date(fit._posterior)
    low, high = fit.summary().loc["tau[0]", ["q025", "q975"]]
    assert found.share == pytest.approx(weight[(cuts > low) & (cuts < high)].sum(), abs=0.005)
    told = fit.to_dict(at=[1.0])
    quantiles = [told["tau_by_cox"][name] for name in ("q025", "median", "q975")]
    assert quantiles == pytest.approx(cuts[np.searchsorted(weight.cumsum(), [0.025, 0.5, 0.975])], abs=0.02)
    assert "Cox" not in " ".join(told["finding"])
    assert not any("Cox" in message for message in fit.warnings)

    # In months, with entry and censoring inside a month, which count for their share of it.
    month, ends = np.ceil(time), np.arange(1.0, 31)[:, None]
    stop = np.where(event, month, time)
    rows = cph.Lifetimes(stop, event, entry, covariates=arm, resolution=1, rounded="up")
    died = (event > 0) & (month == ends)
    risk = np.where(died, 1.0, np.clip(stop - ends + 1, 0, 1) - np.clip(entry - ends + 1, 0, 1))
    terms = coef * (died @ arm) - special.xlogy(died.sum(axis=1), risk @ (1 - arm) + (risk @ arm) * np.exp(coef))
    scores = [
        sum(special.logsumexp(terms @ side - coef**2 / 4.5, axis=0) for side in (ends <= own, ends > own))
        for own in (np.floor(cuts), np.ceil(cuts))
    ]
    weight, found = special.softmax(np.logaddexp(*scores)), free_date(replace(fit._posterior, data=rows, cache={}))
    assert found[:3] == pytest.approx(cuts[np.searchsorted(weight.cumsum(), [0.5, 0.025, 0.975])], abs=0.02)
    assert found.share == pytest.approx(weight[(cuts > np.floor(low)) & (cuts < np.ceil(high))].sum(), abs=0.005)

    inspected = cph.Lifetimes.from_intervals(0.9 * time, np.where(event, time, np.inf), covariates=arm)
    assert free_date(replace(fit._posterior, data=inspected, cache={})) is None


@pytest.mark.long
@pytest.mark.optimised
def test_a_date_on_rounded_times_is_doubted_for_its_period_and_not_for_its_place_in_one():
    def fitted(data, period, **options):
        time = np.ceil(data.time / period)
        rows = cph.Lifetimes(time, data.event, covariates=data.covariates, resolution=1, rounded="up")
        return cph.fit(cph.ChangingEffect(**options), rows)

    with pytest.warns(cph.FitWarning, match="inside the periods of this fit's interval"):
        fitted(cph.datasets.gastric(), 30.4375, baseline_step=False)
    fit = fitted(trial(CONTROLS["constant"], 0, (3.0, 0.25), 500), 3.0)
    low, high = fit.summary().loc["tau[0]", ["q025", "q975"]]
    assert 1 < low < 4 / 3 < high < 2 and not any("Cox" in message for message in fit.warnings)


@pytest.mark.parametrize("first", [0, 1])
def test_arms_that_are_numbered_are_named_and_contrasted(first):
    data = cph.datasets.two_treatments()
    rows = cph.Lifetimes(data.time, data.event, covariates=data.group + first, covariate_names=["arm"])
    fit = cph.fit(cph.StepHazard(0), rows, "gibbs", **SIZES)
    text = " ".join(fit.text(contrast=True).split())
    assert f"hazard ratio of {first + 1} against {first} (arm)" in text
    assert f"Contrast: arm {first + 1} against arm {first}" in text
    assert len(fit.plot("survival").get_lines()) == 4
