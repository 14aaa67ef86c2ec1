"""The kinds of effect in an analysis: its sampler against the model's own, and its claims where they are false."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from hypothesis import given, strategies as st
from scipy import integrate, special

import cphazard as cph
from cphazard.analysis.effects._sampler import EffectSampler
from cphazard.inference._sample import prepared
from cphazard.runtime.interpreter._function import interpreted
from experiments.effects import ARMS
from experiments.trials import cox_width, rank_tests, trial, true_contrasts

CROSSING = DATA / "inputs" / "crossing.csv"
NEW_AND_CONTROL = {"arm": "new"}, {"arm": "control"}
SHORT = {"chains": 1, "draws": 1000}


def said(fit, **questions):
    return " ".join(fit.text(**questions).split())


@pytest.fixture(scope="module")
def crossing():
    return cph.analyse(cph.read_lifetimes(CROSSING, covariates="arm"), **SHORT)


@pytest.fixture(scope="module")
def proportional():
    return cph.analyse(trial("constant", "proportional", 1), **SHORT)


@pytest.mark.parametrize("recorded", ["exact", "in intervals"])
@pytest.mark.parametrize(("effect", "changes"), [("none", 0), ("free", 0), ("delayed", 1), ("free", 1), ("smooth", 0)])
def test_the_evidence_and_the_means_are_those_of_draws_from_the_prior(effect, changes, recorded):
    rng = np.random.default_rng(0)
    count = 300_000
    time = rng.uniform(0.1, 3, 12)
    event = rng.random(12) < 0.8
    arm = np.arange(12) % 2
    lower = np.where(event & (recorded != "exact"), time * rng.uniform(0.3, 0.9, 12), time)
    data = cph.Lifetimes(time, event, covariates=arm)
    if recorded != "exact":
        data = cph.Lifetimes.from_intervals(lower, np.where(event, time, np.inf), covariates=arm)
    priors = {"knots": [1.0, 2.0], "coef_prior": (0.2, 0.8), "level_prior": (-0.5, 0.5)}
    model = cph.ChangingEffect("x0", changes, effect, (0.2, 2.8) if changes else None, **priors)
    run = EffectSampler(interpreted(prepared, model, data._as_lifetimes()), 0).run(1, 8000)

    log_age = np.log([0.5, 1.5, 2.5]) - np.log([0.5, 1.5, 2.5]).mean()
    is_after_step = np.arange(3)[:, None] > rng.choice(3, count, p=[0.25, 0.25, 0.5])
    line = rng.normal(-0.5, 0.5, count) + rng.normal(size=count) * log_age[:, None]
    shape = rng.lognormal(2.5, 1.5, count)
    rate = rng.gamma(shape, np.exp(line + rng.normal(0, 1.5, count) * is_after_step) / shape) + 1e-300
    tau = rng.uniform(0.2, 2.8, count)
    coef = rng.normal(0.2, 0.8, (3, count))
    share = (np.arange(3) + 0.5) / 3
    smooth = np.column_stack([(1 - share) ** 2, 2 * share * (1 - share), share**2]) @ coef
    early = {"none": 0 * rate, "delayed": 0 * rate, "smooth": smooth, "free": coef[[0, 0, 0]]}[effect]
    late = coef[[1, 1, 1]] if changes else early

    def cumulative(t, x):
        whole, before = (np.clip(u - np.arange(3.0)[:, None], 0, 1) for u in (t, np.minimum(t, tau)))
        return np.sum(rate * (np.exp(x * early) * before + np.exp(x * late) * (whole - before)), axis=0)

    value = np.zeros(count)
    for low, t, failed, x in zip(lower, time, event, arm, strict=True):
        value -= cumulative(low, x)
        if failed and low < t:
            value += np.log(1e-300 - np.expm1(cumulative(low, x) - cumulative(t, x)))
        elif failed:
            value += np.log(rate[int(t)]) + x * np.where(t <= tau, early[int(t)], late[int(t)])
    weight = special.softmax(value)
    error = np.sqrt(weight @ weight)
    evidence = special.logsumexp(value) - np.log(count)
    assert abs(run.stats["log_evidence"] - evidence) < 4 * np.hypot(run.stats["log_evidence_error"], error)

    last = coef[2] if effect == "smooth" else late[0]
    pairs = [(run.draws["coef"][0, :, -1, 0], last), (run.draws["baseline"][0, :, 1], rate[1])]
    for draws, prior in pairs + [(run.draws["tau"], tau)] * changes:
        sd = np.sqrt(weight @ (prior - weight @ prior) ** 2)
        assert abs(draws.mean() - weight @ prior) <= 4 * sd * np.hypot(error, run.stats["importance_ess"] ** -0.5)


@pytest.mark.long
@pytest.mark.parametrize("name", ["no effect", "smooth effect"])
def test_the_importance_sampler_agrees_with_gibbs_and_bridge_sampling(crossing, name):
    quick = crossing.fits[name]
    own = cph.fit(quick.model, crossing.data, chains=2, draws=600, warmup=150)
    first, second = quick.evidence(), own.evidence()
    assert abs(first.value - second.value) < 4 * np.hypot(first.error, second.error)
    one, other = (fit.survival([3, 15], {"arm": "new"}) for fit in (quick, own))
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4 * one["sd"] * np.sqrt(2 / 300))
    assert ("at the start" in said(own)) == (name == "smooth effect")


def test_crossing_hazards_are_found_and_the_control_is_constant(crossing):
    extras = crossing.extras
    assert extras["effect_probability"]["crossing"] > 0.95 and extras["prob_change"] < 1 / 3
    found = crossing.contrast("survival", [4, 18], *NEW_AND_CONTROL).loc["difference"]
    assert np.all(np.abs(found["mean"] - [-0.17, 0.12]) < 2 * found["sd"])
    told = crossing.to_dict(at=[1.0])
    verdict, size, gain = told["lead"]
    assert "changes over time" in verdict and "cross" in verdict and "until 3.9" in size and "mean survival" in gain
    assert (told["verdict"], told["effect_verdict"]) == ("constant", "changes") and not crossing.warnings
    assert "no change in the hazard for arm control" in said(crossing)
    assert crossing.candidates["weight"].sum() == pytest.approx(1) == crossing.effects["probability"].sum()


def test_it_is_plotted_exported_and_saved(crossing, tmp_path):
    labels = [axes.get_ylabel() for axes in crossing.plot().axes]
    assert labels[1:] == ["Hazard ratio", "Difference in survival"]
    ratio = crossing.plot("ratio").get_lines()[0]
    assert np.interp([2, 12], *ratio.get_data()) == pytest.approx([1.8, 0.4], rel=0.2)
    crossing.report(tmp_path / "page.html")
    assert "Is there an effect, and when?" in (tmp_path / "page.html").read_text()
    crossing.export(tmp_path / "fit.csv")
    assert "probability of delayed effect" in set(pd.read_csv(tmp_path / "fit.csv")["quantity"])
    crossing.save(tmp_path / "fit.nc")
    loaded = cph.load(tmp_path / "fit.nc")
    assert loaded.text() == crossing.text() and loaded.extras == crossing.extras


@pytest.mark.long
@pytest.mark.parametrize("effect_of", ["none", False])
def test_what_was_released_is_still_there(crossing, effect_of):
    assert crossing.fits["steps"].hazard_ratios().index.equals(crossing.hazard_ratios().index)
    plain = cph.analyse(crossing.data, effect_of=effect_of, **SHORT)
    assert plain.effects.empty and "prob_effect" not in plain.extras and "misfit" in plain.warning_codes


def test_a_proportional_effect_is_not_said_to_change(proportional):
    assert proportional.to_dict(at=[1.0])["effect_verdict"] == "proportional"
    ratio = proportional.hazard_ratios().iloc[0]
    assert ratio["q025"] < 0.7 < ratio["q975"]
    assert np.log(ratio["q975"] / ratio["q025"]) < 1.25 * cox_width(proportional.data)


def test_no_effect_is_claimed_where_only_the_control_jumps():
    best = cph.analyse(trial("stepped at 10", "none", 2), **SHORT)
    assert best.to_dict(at=[1.0])["lead"][0].startswith("The data show no effect of arm")
    assert best.extras["prob_change"] > 0.95 and not best.contrast("rmst", 18, *ARMS)["prob_equal"].max() > 0.2


@pytest.mark.long
@pytest.mark.parametrize(("control", "effect"), [("Weibull", "delayed"), ("stepped at 10", "waning")])
def test_the_kind_of_a_change_is_named(control, effect):
    best = cph.analyse(trial(control, effect, 0, 3000), **SHORT)
    assert best.extras["effect_probability"][effect] > 0.5 and best.extras["prob_change"] > 0.95
    gain = best.contrast("rmst", 18, *ARMS).loc["difference"]
    assert abs(gain["mean"] - true_contrasts(control, effect)[0]) < 3 * gain["sd"]


@pytest.mark.long
def test_a_number_three_arms_and_other_covariates():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"dose": rng.normal(size=900), "age": rng.normal(60, 8, 900), "arm": ["a", "b", "c"] * 300})
    mass = rng.exponential(size=900) / (0.1 * np.exp(0.03 * (table["age"] - 60)))
    early = np.exp(0.8 * table["dose"])
    life = np.where(mass < 4 * early, mass / early, 4 + mass - 4 * early)
    table = table.assign(time=np.minimum(life, 25), event=life < 25)
    data = cph.read_lifetimes(table, covariates="arm,age,dose")
    of_dose = cph.analyse(data, effect_of="dose", **SHORT)
    assert of_dose.extras["effect_probability"]["waning"] > 0.5 and "one unit more of dose" in said(of_dose)
    assert abs(of_dose.summary().loc["coef[age]", "mean"] - 0.03) < 3 * of_dose.summary().loc["coef[age]", "sd"]
    of_arm = cph.analyse(data, **SHORT)
    assert of_arm.extras["prob_effect"] < 1 / 3 and "c against a" in said(of_arm)
    with pytest.raises(cph.InputError, match="several terms"):
        cph.analyse(cph.read_lifetimes(table, formula="arm * age"), effect_of="arm")


@pytest.mark.long
def test_strata_get_a_first_look_and_scans_are_allowed_for():
    data = trial("constant", "proportional", 1)
    site = np.arange(600) // 2 % 2
    best = cph.analyse(
        cph.Lifetimes(data.time, data.event, covariates=data.covariates, covariate_names=["arm"], strata=site),
        shared_tau=True,
        **SHORT,
    )
    assert best.effects.empty and "effect of arm is taken as proportional" in said(best)
    assert "not_proportional" not in best.warning_codes
    in_sites = cph.read_lifetimes(pd.read_csv(CROSSING).assign(site=site), covariates="arm", strata="site")
    assert "not_proportional" in cph.analyse(in_sites, shared_tau=True, **SHORT).warning_codes

    table = pd.read_csv(CROSSING)
    seen = np.ceil(table["time"] / 2) * 2 + np.random.default_rng(0).uniform(-0.1, 0.1, 600)
    table["time"] = np.where(table["status"], seen, np.floor(table["time"] / 2) * 2)
    scanned = cph.analyse(cph.read_lifetimes(table, covariates="arm"), **SHORT)
    assert scanned.extras["effect_probability"]["crossing"] > 0.9 and "seen at scans every 2" in said(scanned)


@pytest.mark.exhaustive
def test_under_a_frailty_the_kinds_are_compiled():
    table = pd.read_csv(CROSSING).assign(site=np.arange(600) % 7)
    best = cph.analyse(cph.read_lifetimes(table, covariates="arm", cluster="site"), chains=2, draws=400, warmup=200)
    assert best.extras["effect_probability"]["crossing"] > 0.9 and "until 3.9" in said(best)
    assert best.fits["crossing or stepped effect"].method in ("gibbs", "hmc-gibbs")


def test_the_rank_tests_of_the_study_are_those_of_lifelines():
    statistics = pytest.importorskip("lifelines.statistics")
    data = trial("constant", "delayed", 0, 200)
    log_rank, max_combo = rank_tests(data)
    assert log_rank == pytest.approx(
        statistics.multivariate_logrank_test(data.time, data.covariates[:, 0], data.event).p_value
    )
    assert max_combo < 4 * log_rank


@pytest.mark.long
def test_a_clear_finding_holds_under_other_priors_and_a_marginal_one_does_not(command, tmp_path):
    arguments = CROSSING, "--effect-of", "arm", "--sensitivity", "--json", "--chains", "1", "--save", tmp_path / "a.nc"
    status, out, _ = command(*arguments, name="analyse")
    rows = json.loads(out)["sensitivity"]
    assert not status and [row["effect_verdict"] for row in rows] == ["changes"] * 3
    assert rows[0]["prob_change"] > rows[1]["prob_change"] > rows[2]["prob_change"]
    assert "The finding holds" in said(cph.load(tmp_path / "a.nc"))

    marginal = cph.analyse(trial("stepped at 10", "none", [21, 2, 0, 0]), sensitivity=True, **SHORT)
    assert marginal.sensitivity["prob_effect"].is_monotonic_decreasing
    assert "prior_sensitive" in marginal.warning_codes and "depends on the priors" in said(marginal)


def known_fit():
    frame = pd.DataFrame({"time": np.linspace(1, 9, 40), "arm": ["control", "new"] * 20, "age": [0, 0, 1, 1] * 10})
    draws = {"rate": np.full((1, 4, 1), 0.1), "coef": np.tile(np.log([0.5, 2.0]), (1, 4, 1))}
    return cph.Fit.from_run(cph.StepHazard(0), cph.read_lifetimes(frame, covariates="arm,age"), cph.Run(draws, {}))


@pytest.fixture(scope="module")
def halved():
    return known_fit()


@given(st.floats(0, 20), st.floats(0, 20), st.floats(0, 60))
def test_a_waning_hazard_ratio_moves_evenly_to_one(halved, start, length, t):
    unit = cph.Waning({"arm": "new", "age": 0}, {"arm": "control", "age": 0}, start, start + length)
    inside = np.clip(t - start, 0, length)
    lost = max(t - start - length, 0) + inside * (inside / length if length else 0) / 2
    found = halved.draws_of("cumulative_hazard", [t], unit).mean()
    # The steps of the ratio miss a straight line by at most half a step.
    assert found == pytest.approx(0.05 * (t + lost), abs=0.05 * length / 32**2 / 8 + 1e-9)


def test_waning_shows_how_the_answer_moves(halved, crossing):
    def mean_life(rate, ratio_after):
        return integrate.quad(lambda t: np.exp(-rate * (min(t, 10) / 2 + ratio_after * max(t - 10, 0))), 0, 900)[0]

    gain = np.mean([mean_life(rate, 1.0) - 1 / rate for rate in (0.1, 0.2)])
    found = halved.contrast("mean_survival", np.inf, *NEW_AND_CONTROL, waning=(10, 10)).loc["difference", "mean"]
    assert found == pytest.approx(gain, rel=1e-5)
    text = said(halved, waning=(10, 10))
    assert "if the effect wanes from 10 to 10" in text and f"from 7.5 to {gain:.3g}" in text
    assert "overrules some data" in said(halved, waning=(2, 12), rmst=20)

    after = crossing.contrast("hazard", [20, 70], *NEW_AND_CONTROL, waning=(36, 60)).loc["ratio", "median"]
    assert after.tolist() == pytest.approx(
        [crossing.contrast("hazard", 20, *NEW_AND_CONTROL).loc["ratio", "median"], 1]
    )
    for waning, message in (((5, 2), "earlier first"), (5, "two times")):
        with pytest.raises(cph.InputError, match=message):
            halved.contrast("rmst", 20, *NEW_AND_CONTROL, waning=waning)


def test_a_covariate_of_interest_that_is_none(crossing):
    with pytest.raises(cph.InputError, match="Name one of the covariates: arm"):
        cph.analyse(crossing.data, effect_of="dose")
