"""Each sentence claims what the fit shows and no more, and is absent where it would be false."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from matplotlib.figure import Figure

import cphazard as cph
from cphazard.analysis._fit import judged
from cphazard.cli import main
from cphazard.results.evidence._average import averaged
from cphazard.results.evidence._effects import EffectEvidence

INPUTS = DATA / "inputs"


def flat(text):
    return " ".join(text.split())


def stand_in(data, coef, spread=0.0):
    """A fit whose coefficients are known, so that its sentences can be held to arithmetic."""
    noise = np.linspace(-1, 1, 100).reshape(1, 100, 1)
    draws = {"tau": np.zeros((1, 100, 0)), "log_rate": np.zeros((1, 100, 1)), "rate": np.ones((1, 100, 1))}
    draws["coef"] = np.asarray(coef) * (1 + spread * noise)
    return cph.Fit.from_run(cph.StepHazard(0), data, cph.Run(draws, {}), "gibbs")


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    columns = {"arm": ["new", "old"] * 30, "sex": ["F", "F", "M"] * 20, "age": rng.integers(40, 80, 60)}
    return pd.DataFrame({"time": rng.exponential(1, 60), "event": 1, "z": rng.normal(size=60), **columns})


@pytest.mark.parametrize(
    ("scale", "step"), [(1, "One unit more"), (1e6, "Each 1,000,000 more"), (1e-9, "Each 1e-09 more")]
)
def test_a_ratio_is_worded_for_a_round_step_near_the_spread(trial, scale, step):
    fit = stand_in(cph.read_lifetimes(trial.assign(z=scale * trial["z"]), covariates="z"), [np.log(2) / scale], 0.1)
    assert f"{step} of z multiplies the hazard by 2 (1.87 to 2.14)." in flat(fit.text())
    if scale < 1:
        with pytest.warns(cph.FitWarning, match="out of range"):
            fit.hazard_ratios()


def test_a_ratio_near_1_gets_the_digits_that_it_needs(trial):
    assert "by 1.0002 (1.0001 to 1.0003)" in flat(
        stand_in(cph.read_lifetimes(trial, covariates="age"), [2e-4], 0.5).text()
    )


def test_with_an_interaction_each_ratio_names_its_subgroup(trial):
    data = cph.read_lifetimes(trial, formula="arm * sex", reference={"arm": "old"})
    text = flat(stand_in(data, np.log([0.5, 3.0, 4.0])).text())
    for sentence in (
        "For sex F, the hazard ratio of new against old (arm) is 0.5 (",
        "For sex M, the hazard ratio of new against old (arm) is 2 (",
        "For arm new, the hazard ratio of M against F (sex) is 12 (",
        "The interaction of arm new and sex M, a ratio of hazard ratios, is 4 (",
    ):
        assert sentence in text
    assert "The hazard ratio of" not in text


def test_an_interaction_with_a_number_is_given_inside_the_data_and_a_curve_gets_no_ratio(trial):
    fit = stand_in(cph.read_lifetimes(trial, formula="arm * age"), [-5.0, 0.0, 0.1])
    age = fit.to_dict()["reference"]["x"][1]
    assert f"For age {age:g}, the hazard ratio of old against new (arm) is {np.exp(0.1 * age - 5):.7g}" in flat(
        fit.text()
    )
    text = flat(stand_in(cph.read_lifetimes(trial, formula="z + I(z**2) + sex"), [0.1, 0.1, 0.1]).text())
    assert "No single hazard ratio describes z" in text and "more of" not in text and "M against F (sex)" in text


def test_separation_is_named_and_ordinary_covariates_are_not(trial):
    def warned(table, formula):
        data = cph.read_lifetimes(table, formula=formula)
        fit = stand_in(data, np.zeros(data.covariates.shape[1]))
        return " ".join(text for text in fit.warnings if "separation" in text)

    assert not warned(trial.assign(event=[1, 1, 0, 1] * 15), "arm * sex + z")
    assert "highest load" in warned(trial.assign(load=1 / trial["time"]), "load + sex")
    assert "no events for site a" in warned(
        trial.assign(site=list("abcdef") * 10, event=[0, 1, 1, 1, 1, 1] * 10), "site"
    )
    one_cell = (trial["arm"] == "new") & (trial["sex"] == "F")
    assert "a combination of" in warned(trial.assign(event=1 * ~one_cell), "arm * sex")


def test_a_plain_fit_says_that_it_assumes_its_jump(step_fit):
    text = flat(step_fit.text())
    assert re.match(r"The hazard falls at [^.]*, assuming that any change is a jump\.", text)
    assert "would find one in a gradual change too; `analyse` tells" in text


def test_an_uncertain_number_of_changes_is_conditional_and_a_limit_that_binds_is_named():
    counts = np.repeat([10, 80] * 3, 5)
    bound = cph.fit(cph.EventRate("auto", max_changes=3), cph.Events.from_counts(counts))
    assert "limit on the number of changes binds" in " ".join(bound.warnings)
    text = flat(bound.text())
    assert re.search(r"the last at [\d.]+, if there are 3 changes \(probability", text)
    free = cph.fit(cph.EventRate("auto", max_changes=3), cph.Events.from_counts(np.repeat([10, 80], 15)))
    assert not free.warnings


def test_rounded_right_censored_times_get_kaplan_and_meiers_curve():
    time, event = np.repeat([1, 2, 3, 2, 4], [20, 15, 10, 5, 30]), np.repeat([1, 1, 1, 0, 0], [20, 15, 10, 5, 30])
    fit = cph.fit(cph.StepHazard(0), cph.Lifetimes(time, event, resolution=1.0, rounded="up"))
    lines = {line.get_label(): line for line in fit.plot("survival", Figure().subplots()).lines}
    assert "Turnbull" not in lines
    drawn = np.interp([1, 2, 3], *lines["Kaplan-Meier"].get_data())
    np.testing.assert_allclose(drawn, np.cumprod([60 / 80, 45 / 60, 30 / 40]), rtol=1e-4)  # it is found by EM


def test_answers_for_times_with_nobody_at_risk_are_marked(command):
    status, out, error = command(INPUTS / "all_enter_late.csv", "--at", "500,1005", "--quantiles", "0.5", "--json")
    found = json.loads(out)
    assert status == 0 and "nobody was at risk from 0 to 1,000" in error
    marks = {name: [row["extrapolated"] for row in found[name]] for name in ("hazard", "survival", "quantiles")}
    assert marks == {"hazard": [True, False], "survival": [True, True], "quantiles": [True]}


@pytest.mark.filterwarnings("error::cphazard.FitWarning")
def test_a_gap_marks_only_the_answers_that_rest_on_it():
    waits = np.linspace(0.1, 3, 20)
    with pytest.warns(cph.FitWarning, match="nobody was at risk from 3 to 10"):
        fit = cph.fit(cph.StepHazard(0), cph.Lifetimes([*waits, *(10 + waits)], entry=np.repeat([1e-3, 10], 20)))
    for table in (fit.hazard([1, 11]), fit.survival(2), fit.mean_residual_life(10, 12), fit.quantile(0.3)):
        assert "extrapolated" not in table.attrs
    for answer in (fit.hazard, fit.survival, fit.rmst):
        with pytest.warns(cph.FitWarning, match="nobody was at risk from 3 to 10"):
            assert answer([2, 5]).attrs["extrapolated"] == [False, True]
    assert "nobody was at risk" in fit.burn_in(mission=8).message


def test_the_default_prior_of_current_status_data_has_the_scale_of_the_data():
    fit = cph.fit(cph.StepHazard(), cph.read_lifetimes(INPUTS / "current_status.csv"), draws=300)
    assert 0.05 < 0.5 / fit.stats["prior_rate"] < 0.2
    assert all(0.05 < fit.summary().loc[f"rate[{segment}]", "median"] < 0.2 for segment in (0, 1))


@pytest.mark.parametrize(
    ("against_proportional", "error", "against_none", "verdict"),
    [
        (3.0, 0.1, 5.0, "changes"),
        (3.0, 1.0, 5.0, "unclear"),
        (7.0, np.inf, 9.0, "unclear"),
        (-5.0, 0.1, -20.0, "none"),
        (-5.0, 2.0, -20.0, "none"),
        (-5.0, 0.1, -6.1, "proportional"),
        (-1.2, 0.1, 5.0, "unclear"),
    ],
)
def test_the_verdict_on_an_effect_holds_over_its_error(against_proportional, error, against_none, verdict):
    assert EffectEvidence(cph.Evidence(against_proportional, error, ""), against_none, 0.05).verdict == verdict


@pytest.mark.long
def test_chains_that_disagree_give_no_bayes_factor(leukemia):
    fit = cph.fit(cph.WeibullHazard(), leukemia, "gibbs", draws=400)
    assert fit.evidence().error < 0.1 and "not known" not in flat(fit.text())
    shift = np.array([0, 0, 0, 5.0])[:, None, None]
    draws = {**fit.draws, "rate": fit.draws["rate"] * np.exp(shift)}
    apart = cph.Fit(fit.model, fit.data, fit.method, draws, fit.stats, fit.settings)
    assert apart.evidence().error == np.inf and apart.to_dict()["log_evidence_error"] is None
    assert "Whether the data favour a change is not known" in flat(apart.text())
    with pytest.warns(cph.FitWarning, match="could turn the order"):
        cph.compare({"apart": apart, "none": cph.fit(cph.StepHazard(0), leukemia)}, "evidence")


def test_the_verdict_of_an_analysis_holds_over_the_errors_of_its_candidates():
    members = cph.load(DATA / "format_3" / "analysis.nc")._posterior.members

    def analysis(error):
        """One in which the smooth hazard leads by 8, give or take the error."""
        lead = max(member.log_evidence for member in members if member.fit) + 8
        changed = [own._replace(log_evidence=lead, error=error) if own.name == "smooth" else own for own in members]
        return judged(averaged(tuple(changed), {"seed": 0, "chains": 1, "draws": 100}), 1)

    assert analysis(0.02).to_dict()["verdict"] == "gradual" and "not known" not in flat(analysis(0.02).text())
    for error in (3.0, np.inf):
        assert analysis(error).to_dict()["verdict"] == "unclear"
        assert "changes is not known" in flat(analysis(error).text())
    assert "'smooth' could not be measured" in " ".join(analysis(np.inf).warnings)


@pytest.mark.long
def test_an_effect_of_many_levels_on_short_chains_gets_no_verdict():
    rng = np.random.default_rng(0)
    table = {"time": rng.exponential(1, 600), "level": [f"L{level}" for level in rng.integers(0, 40, 600)]}
    data = cph.read_lifetimes(table, event=False, covariates="level")
    found = cph.fit(cph.ChangingEffect("level"), data, chains=2, draws=100, warmup=50).to_dict()
    assert found["verdict"] == "unclear" and "is not known" in " ".join(found["finding"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("analyse leukemia --contrast", "--contrast needs two arms"),
        ("analyse gastric --contrast site", "--contrast needs two arms"),
        ("analyse gastric --predict arm=surgery", "has not seen it"),
        ("analyse mine_explosions --rmst 10", "is for lifetimes"),
        ("fit leukemia --predict age=3", "no covariates"),
        ("fit leukemia --at -1", "--at must hold"),
        ("fit leukemia --quantiles 2", "--quantiles is 2"),
        ("fit leukemia --residual-life 9,3", "needs a horizon"),
        ("fit leukemia --burn-in --costs 1,2", "--costs is"),
        ("fit leukemia --forecast 2030-01-01", "the data have none"),
        ("fit leukemia --target 500", "cannot be reached"),
        ("fit leukemia --forecast 9 --dropout observed", "have dropped out"),
        ("fit leukemia --dropout 0.1", "are for a forecast"),
        ("fit gastric --path 5:arm=combined", "first of them 0"),
    ],
)
def test_a_question_is_refused_before_anything_is_fitted(arguments, message, capsys, monkeypatch):
    for name in ("fit", "analyse"):
        monkeypatch.setattr(cph, name, lambda *_, **__: pytest.fail("It began to fit."), raising=False)
    assert main(arguments.split()) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "role"),
    [
        ("analyse gastric --contrast", "covariate"),
        ("analyse two_treatments", "covariate"),
        ("fit gastric", "covariate"),
        ("fit gastric --model effect", "covariate"),
        ("fit two_treatments --model two-arm --contrast", "group"),
        ("fit gastric --model isotonic", None),
        ("fit gastric --method exact", None),
        ("fit gastric --where arm==combined", None),
    ],
)
def test_a_bundled_trial_brings_its_arms(arguments, role, monkeypatch):
    def stop(*given, **_):
        raise StopIteration(dict(given[-1 if arguments.startswith("analyse") else 1]._labels.columns))

    for name in ("fit", "analyse"):
        monkeypatch.setattr(cph, name, stop, raising=False)
    with pytest.raises(StopIteration) as stopped:
        main(arguments.split())
    assert set(stopped.value.args[0]) - {"time", "event"} == ({role} if role else set())
