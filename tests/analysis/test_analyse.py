"""The smooth model against its prior; and analyse: its average, its words, its failures and its files."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import assert_mean
from scipy import integrate, special

import cphazard as cph
from cphazard.analysis import _members
from cphazard.cli import main
from cphazard.models.smooth._posterior import HUMP_SD, LEVEL_SD, ROUGHNESS, TREND_SD


def test_the_smooth_posterior_equals_weighted_draws_from_its_prior():
    data, rng, count = cph.Lifetimes([0.4, 1.0, 1.1, 2.5, 3.0], [1, 1, 1, 1, 0]), np.random.default_rng(0), 100_000
    fit = cph.fit(cph.SmoothHazard(), data)
    offset = fit.draws["offset"][0, 0]
    s, fine = np.log1p(fit.draws["knots"][0, 0] / offset), np.linspace(0, 3, 301)
    bends = rng.choice(ROUGHNESS, (count, 1)) * rng.normal(size=(count, s.size - 2)) / ((s[2:] - s[:-2]) / 2)
    y = np.pad(np.cumsum(np.pad(bends.cumsum(axis=1), ((0, 0), (1, 0))) * np.diff(s), axis=1), ((0, 0), (1, 0)))
    y += HUMP_SD * rng.normal(size=(count, 1)) * ((2 * s / s[-1] - 1) ** 2 - 1)
    y += (TREND_SD * rng.normal(size=(count, 1)) - y[:, -1:]) * s / s[-1]
    y += np.log(25 / 8) + LEVEL_SD * rng.normal(size=(count, 1)) - y.mean(axis=1, keepdims=True)

    def log_hazard(t):
        return y @ np.array([np.interp(np.log1p(t / offset), s, unit) for unit in np.eye(s.size)])

    middles = (fine[1:] + fine[:-1]) / 2
    exposure = (data.time[:, None] > middles).sum(axis=0) * np.diff(fine)
    log_weight = log_hazard(data.time[:4]).sum(axis=1) - np.exp(log_hazard(middles)) @ exposure
    weight = special.softmax(log_weight)
    value, error, _ = fit.evidence()
    assert value == pytest.approx(
        special.logsumexp(log_weight) - np.log(count), abs=4 * np.hypot(error, np.linalg.norm(weight))
    )
    own = log_hazard(np.array([1.5]))[:, 0]
    spread = np.sqrt(weight @ (own - weight @ own) ** 2)
    errors = np.hypot(np.linalg.norm(weight), fit.extras["importance_ess"] ** -0.5)
    assert np.log(fit.hazard_draws(1.5)).mean() == pytest.approx(weight @ own, abs=4 * spread * errors)


def test_the_smooth_hazard_integrates_to_its_cumulative():
    model, params = cph.SmoothHazard(), {"knots": [0.5, 1.0, 4.0], "log_hazard": [0.3, -2.0, 1.0], "offset": 0.2}
    t = np.linspace(0, 5, 5001)
    np.testing.assert_allclose(
        model.cumulative_hazard(params, t),
        integrate.cumulative_trapezoid(model.hazard(params, t), t, initial=0),
        atol=1e-5,
    )


@pytest.fixture(scope="module")
def best(leukemia):
    return cph.analyse(leukemia)


def test_the_curves_are_the_candidates_averaged_by_their_evidence(best):
    table, fits = best.candidates, best.fits
    assert len(fits) == 6 and table["weight"].sum() == pytest.approx(1)
    assert table["p_value"][table["note"] == ""].between(0, 1).all()
    assert table.loc["steps", "log_evidence"] == fits["steps"].log_evidence
    odds = table["weight"] / np.exp(table["log_evidence"] - best.log_evidence)
    assert odds.sum() == pytest.approx(1) and odds["no change"] == pytest.approx(0.5)
    means = [fits[name].hazard_draws(900.0).mean() for name in table.index]
    assert_mean(best.hazard_draws(900.0)[..., 0], table["weight"] @ means)
    assert best.text().startswith("The hazard changes over time")


def test_an_analysis_answers_what_a_fit_does_and_is_stored_whole(best, tmp_path):
    best.save(tmp_path / "best.nc")
    again = cph.load(tmp_path / "best.nc")
    assert isinstance(again, cph.Analysis) and again.to_dict() == best.to_dict() and repr(again) == repr(best)
    pd.testing.assert_frame_equal(again.candidates, best.candidates)
    assert again.fits["steps"].text() == best.fits["steps"].text()
    assert 250 < again.rmst(365)["mean"][0] < 300 and again.check().passed and np.isfinite(again.waic().elpd)
    with pytest.raises(cph.InputError, match="Use analyse"):
        cph.fit(best.model, best.data)


def log(rate, seed):
    """An event log over (0, 100), by thinning."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 100, rng.poisson(1000)))
    return cph.Events(t[rng.uniform(0, 10, t.size) < rate(t)], end=100.0)


@pytest.mark.parametrize(
    ("rate", "verdict", "words"),
    [
        (lambda t: 4.0 + 0 * t, "constant", "The data show no change in the event rate"),
        (lambda t: np.where(t < 40, 8.0, 1.5), "abrupt", "The event rate falls at (39|40)"),
        (lambda t: 0.2 + 9.5 * np.exp(-(((t - 50) / 22) ** 2)), "gradual", "rises from .* Then it falls to"),
    ],
)
def test_the_verdict_follows_the_truth(rate, verdict, words):
    found = cph.analyse(log(rate, 0)).to_dict()
    assert found["verdict"] == verdict and found["warnings"] == []
    assert re.search(words, " ".join(found["finding"]))


def test_a_candidate_that_fails_does_not_lose_the_rest(monkeypatch):
    def fail_if_smooth(candidate, *arguments, fit=_members._posterior):
        if isinstance(candidate.model, cph.SmoothHazard):
            raise cph.InputError("The memory ran out.")
        return fit(candidate, *arguments)

    monkeypatch.setattr(_members, "_posterior", fail_if_smooth)
    with pytest.warns(cph.FitWarning, match="'smooth' failed.*memory ran out"):
        best = cph.analyse(log(lambda t: np.where(t < 40, 8.0, 1.5), 0), thorough=True)
    assert best.candidates["weight"].round(6).tolist() == [0, 1, 0] and "to say whether abruptly" in " ".join(
        best.text().split()
    )


@pytest.mark.long
def test_the_commands_analyse_counts_and_compare_saved_fits(tmp_path, capsys, step_fit):
    pd.DataFrame({"year": range(1990, 2020), "n": [21, 18, 23] * 5 + [6, 9, 7] * 5}).to_csv(
        tmp_path / "a.csv", index=False
    )
    assert main(["analyze", str(tmp_path / "a.csv"), "--time", "year", "--count", "n", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["prob_change"] > 0.99 and found["candidates"]["steps"]["weight"] > 0.9
    step_fit.save(tmp_path / "step.nc")
    cph.fit(cph.StepHazard(), step_fit.data, "mle").save(tmp_path / "mle.nc")
    assert (
        main(["compare", str(tmp_path / "step.nc"), str(tmp_path / "mle.nc"), "--json", "--criteria", "evidence,aic"])
        == 0
    )
    output, errors = capsys.readouterr()
    step, mle = json.loads(output).values()
    assert (step["missing"], mle["missing"], mle["log_evidence"]) == ("aic", "evidence", None) and mle["aic"] > 0
    assert step["log_evidence"] == pytest.approx(step_fit.log_evidence) and "mle.nc' has no evidence" in errors
    assert main(["analyse", "leukemia", "--changes", "2"]) == 2 and "cphazard analyse --help" in capsys.readouterr().err
