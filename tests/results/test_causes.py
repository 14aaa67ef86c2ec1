"""Causes that compete: incidence, all-cause survival, forecasts, and one outcome chosen among several."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import DATA

import cphazard as cph

FILE = DATA / "inputs" / "causes.csv"
TIMES = [2.0, 5.0, 10.0, 20.0]
# From cuminc of R's cmprsk 2.2-11, by Bob Gray, on that file.
CUMINC = {"death": [0.128, 0.281, 0.440, 0.6248822], "relapse": [0.110, 0.160, 0.185, 0.2093254]}


@pytest.fixture(scope="module")
def both():
    return cph.fit(cph.StepHazard(), cph.read_lifetimes(FILE, cause="outcome"))


@pytest.fixture(scope="module")
def relapse_alone():
    return cph.fit(cph.StepHazard(), cph.read_lifetimes(FILE, event="outcome", event_value="relapse"))


def test_incidence_agrees_with_cmprsk(both):
    for cause, expected in CUMINC.items():
        table = both.incidence(TIMES, cause)
        np.testing.assert_allclose(table["aalen_johansen"], expected, atol=1e-7)
        assert np.all(np.abs(table["mean"] - expected) < 2 * table["sd"])


def test_incidences_and_survival_add_up_to_one(both):
    total = both.incidence(TIMES).groupby("t")["mean"].sum().to_numpy() + both.survival(TIMES)["mean"]
    np.testing.assert_allclose(total, 1.0, atol=1e-9)


def test_each_draws_incidence_is_the_integral(both):
    own, other = (
        {name: values[0, 0] for name, values in both.causes[cause].draws.items()} for cause in ("relapse", "death")
    )
    t = np.linspace(0, 20, 400_001)
    model = cph.StepHazard()
    density = model.hazard(own, t) * np.exp(-model.cumulative_hazard(own, t) - model.cumulative_hazard(other, t))
    found = both.draws_of("incidence", 20.0, cause="relapse")[0, 0, 0]
    assert found == pytest.approx(np.trapezoid(np.asarray(density), t), abs=2e-5)


def test_each_cause_has_its_own_finding(both):
    lead = both.text().partition("\n\n")[0].replace("\n ", "")
    assert "For death, the data favour no change" in lead
    assert "the hazard of relapse falls at 2.9" in lead
    assert both.check().passed and set(both.check().table["cause"]) == set(CUMINC)
    assert both.evidence().value == pytest.approx(sum(fit.log_evidence for fit in both.causes.values()))
    assert abs(np.corrcoef(*(fit.draws["rate"][..., 0].ravel() for fit in both.causes.values()))[0, 1]) < 0.07


@pytest.mark.long
def test_forecasts_by_cause_add_up(both):
    whole = both.forecast(1.0)
    each = [both.forecast(1.0, cause=cause) for cause in both.causes]
    assert whole.attrs["at_risk"] == each[0].attrs["at_risk"] == np.sum(pd.read_csv(FILE)["outcome"] == "censored")
    assert sum(table["mean"][0] for table in each) == pytest.approx(whole["mean"][0], rel=1e-6)


@pytest.mark.long
def test_one_chosen_outcome_allows_for_the_others(both, relapse_alone):
    forecast = relapse_alone.forecast(1.0)
    assert forecast.attrs["at_risk"] == both.forecast(1.0).attrs["at_risk"]
    assert forecast["mean"][0] == pytest.approx(both.forecast(1.0, cause="relapse")["mean"][0], rel=0.05)
    np.testing.assert_allclose(
        relapse_alone.incidence(TIMES)["mean"], both.incidence(TIMES, "relapse")["mean"], atol=0.003
    )
    with pytest.warns(cph.FitWarning, match="overstates the risk"):
        assert 1 - relapse_alone.survival(20.0)["mean"][0] > 0.3
    text = relapse_alone.text(at=[20.0])
    assert "Cumulative incidence" in text and "\nSurvival\n" not in text


def test_with_one_cause_incidence_is_one_less_survival(leukemia, step_fit):
    data = cph.Lifetimes(leukemia.time, cause=np.where(leukemia.event > 0, "relapse", "censored"))
    fit = cph.fit(cph.StepHazard(), data)
    assert fit.log_evidence == pytest.approx(step_fit.log_evidence)
    with warnings.catch_warnings(action="error"):
        survival = fit.causes["relapse"].survival([100.0, 500.0])
    np.testing.assert_allclose(fit.incidence([100.0, 500.0])["mean"], 1 - survival["mean"])


def test_aalen_johansen_under_late_entry_is_lifelines():
    lifelines = pytest.importorskip("lifelines")
    rng = np.random.default_rng(1)
    entry = rng.uniform(0, 0.5, 100) * (rng.random(100) < 0.5)
    time = entry + rng.exponential(1.0, 100)
    cause = rng.integers(0, 3, 100)
    fit = cph.fit(cph.StepHazard(0), cph.Lifetimes(time, entry=entry, cause=cause))
    theirs = lifelines.AalenJohansenFitter(calculate_variance=False).fit(time, cause, 1, entry=entry)
    np.testing.assert_allclose(fit.incidence([0.4, 1.0, 2.0], 1)["aalen_johansen"], theirs.predict([0.4, 1.0, 2.0]))


@pytest.mark.long
def test_causes_are_saved_shown_and_exported(both, tmp_path):
    both.save(tmp_path / "fit.nc")
    again = cph.load(tmp_path / "fit.nc")
    assert again.text(at=[5.0], forecast=1.0) == both.text(at=[5.0], forecast=1.0)
    again.report(tmp_path / "fit.html")
    assert "Aalen-Johansen" in (tmp_path / "fit.html").read_text()
    again.export(tmp_path / "fit.csv")
    assert "relapse.tau[0]" in set(pd.read_csv(tmp_path / "fit.csv")["quantity"])
    assert set(json.loads(json.dumps(again.to_dict()))["causes"]) == set(CUMINC)


@pytest.mark.long
def test_a_run_of_the_jax_layer_becomes_a_fit(both):
    model = cph.Competing({"death": cph.StepHazard(0), "relapse": cph.StepHazard()})
    run = jax.jit(lambda key: cph.sample(key, model, both.data))(jax.random.key(0))
    fit = cph.Fit.from_run(model, both.data, run)
    assert fit.incidence(20.0, "relapse")["mean"][0] == pytest.approx(CUMINC["relapse"][-1], abs=0.02)


@pytest.mark.long
def test_the_command_analyses_each_cause(capsys, tmp_path):
    from cphazard.cli import main

    assert main(["analyse", str(FILE), "--cause", "outcome", "--json", "--save", str(tmp_path / "fit.nc")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["causes"]["death"]["verdict"] == "constant"
    assert printed["causes"]["relapse"]["prob_change"] > 0.99
    assert printed["causes"]["relapse"]["prob_abrupt"] > 0.5
    assert cph.load(tmp_path / "fit.nc").candidates.loc["relapse", "weight"].idxmax() == "steps"
