"""Saved fits: those of every release open whole, and damage never passes unnoticed."""

import json
import shutil

import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import stored
from helpers import DATA

import cphazard as cph
from cphazard.models._model import parts
from cphazard.results.storage._model_description import build_model, describe_model

FILES = sorted(DATA.glob("format_*/*.nc"))


def test_there_is_a_stored_fit_of_every_model():
    models = {"StepHazard", "WeibullHazard", "ChangePointHazard", "TwoArm", "EventRate", "Bathtub", "Isotonic"}
    models |= {"ShapeHazard", "SmoothHazard", "Average", "ChangingEffect"}
    models |= {"Frailty", "Stratified", "Competing", "Background"}
    assert {type(cph.load(path).model).__name__ for path in FILES} == models


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_fit_gives_its_stored_answers_and_saves_again(path, tmp_path):
    fit, expected = cph.load(path), json.loads((path.parent / "answers.json").read_text())[path.stem]
    found = stored.answers(fit)
    assert found.pop("model") == expected.pop("model")
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6)
    fit.save(tmp_path / "again.nc")
    assert repr(cph.load(tmp_path / "again.nc")) == repr(fit)


@pytest.mark.parametrize("path", sorted(DATA.glob("format_*/study.json")), ids=lambda path: path.parent.name)
def test_a_stored_checkpoint_opens_and_resumes(path, tmp_path):
    pd.testing.assert_frame_equal(cph.load_study(path), stored.study(300))
    pd.testing.assert_frame_equal(stored.study(700, checkpoint=shutil.copy(path, tmp_path)), stored.study(700))


def test_an_effect_that_was_stored_before_its_baseline_had_a_step_keeps_its_model():
    old = cph.load(DATA / "format_3" / "effect.nc")
    assert "baseline_step=False" in repr(old.model) and "takes one step" not in old.text()
    draw = {name: values[0, 0] for name, values in old.draws.items()}
    ratio = np.subtract(*(cph.log_posterior(old.model, {**draw, "step": step}, old.data) for step in (0.0, 1.5)))
    assert ratio == pytest.approx(0.5)


def test_a_loaded_fit_answers_everything(step_fit, tmp_path):
    step_fit.save(tmp_path / "fit.nc")
    loaded = cph.load(tmp_path / "fit.nc")
    assert loaded.to_dict() == step_fit.to_dict() and loaded.text() == step_fit.text()
    assert loaded.burn_in().message == step_fit.burn_in().message and loaded.waic().elpd == step_fit.waic().elpd


def test_damaged_and_newer_files(step_fit, tmp_path):
    path = tmp_path / "fit.nc"
    step_fit.save(path)
    whole = path.read_bytes()
    changed = whole.replace(step_fit.draws["tau"][0, :1].tobytes(), np.float64(1).tobytes())
    for content in (whole[: len(whole) // 2], b"time,event\n", b"", changed):
        path.write_bytes(content)
        with pytest.raises(cph.InputError, match="damaged"):
            cph.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(cph.InputError, match="version 99.*Upgrade"):
        cph.load(path)


def test_a_failed_save_leaves_the_old_file(step_fit, tmp_path, monkeypatch):
    def fail(handle):
        raise OSError(28, "full")

    path = tmp_path / "fit.nc"
    path.write_bytes(b"old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(cph.InputError, match="Cannot write"):
        step_fit.save(tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_custom_family_is_given_again_on_loading(tmp_path):
    old = cph.load(DATA / "format_1" / "general.nc")
    family = cph.Family(lambda t, rate: rate + 0 * t, lambda t, rate: rate * t, {"rate": (1, 100)})
    model = cph.ChangePointHazard(cph.Family.gompertz((1, 100), (0, 0.01)), family)
    cph.Fit(model, old.data, old.method, old.draws, old.stats, old.settings).save(tmp_path / "fit.nc")
    with pytest.raises(cph.InputError, match="model=..."):
        cph.load(tmp_path / "fit.nc")
    with pytest.raises(cph.InputError, match="not the one that was saved"):
        cph.load(tmp_path / "fit.nc", old.model)
    pd.testing.assert_frame_equal(cph.load(tmp_path / "fit.nc", model).hazard(50), old.hazard(50))


@pytest.mark.parametrize(
    "prior",
    [
        dist.HalfNormal(2.0),
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.TransformedDistribution(dist.Normal(0, 1), dist.transforms.ExpTransform()),
    ],
)
def test_numpyro_priors_are_stored_by_their_arguments(prior):
    spec = json.loads(json.dumps(describe_model(cph.StepHazard(rate_prior=prior))))
    assert parts(build_model(spec)).arguments()["rate_prior"].log_prob(0.7) == pytest.approx(prior.log_prob(0.7))


def with_tau(prior):
    old = cph.load(DATA / "format_1" / "weibull.nc")
    return cph.Fit(cph.WeibullHazard(tau=prior), old.data, old.method, old.draws, old.stats, old.settings)


def ranged_priors():
    halves, constraints = dist.Categorical(np.array([0.5, 0.5])), dist.constraints
    stretch = dist.transforms.AffineTransform(10.0, 200.0, domain=constraints.unit_interval)
    return [
        dist.MixtureGeneral(
            halves, [dist.Uniform(10, 50), dist.Uniform(90, 200)], support=constraints.interval(10, 200)
        ),
        dist.MixtureGeneral(halves, [dist.Uniform(10, 50), dist.LogNormal(4.0)], support=constraints.positive),
        dist.TransformedDistribution(dist.Beta(2, 2), stretch),
    ]


@pytest.mark.parametrize("index", range(3))
def test_a_prior_keeps_its_support_and_format_1_asks_for_it(index, tmp_path, monkeypatch, recwarn):
    prior, path, t = ranged_priors()[index], tmp_path / "fit.nc", np.array([5.0, 20.0, 60.0, 150.0, 300.0])
    fit = with_tau(prior)
    fit.save(path)
    assert not [warning for warning in recwarn if warning.category is cph.FitWarning]
    loaded = parts(cph.load(path).model).arguments()["tau"]
    np.testing.assert_array_equal(loaded.support(t), prior.support(t))
    np.testing.assert_allclose(*([own.log_prob(u) for u in t[1::2]] for own in (loaded, prior)))
    with monkeypatch.context() as patch:
        patch.setattr("cphazard.results.storage._netcdf.VERSION", 1)
        patch.setattr("cphazard.results.storage._netcdf.describe_model", lambda model: describe_model(model, 1))
        fit.save(path)
    with pytest.raises(cph.InputError, match="model=..."):
        cph.load(path)
    assert cph.load(path, fit.model).model is fit.model


def test_a_prior_that_fails_its_round_trip_is_never_rebuilt(tmp_path):
    prior = dist.LogNormal(4.0, 0.5)
    prior.base_dist = dist.Normal(3.0, 0.5)  # no longer what its arguments say
    fit = with_tau(prior)
    with pytest.warns(cph.FitWarning, match="LogNormal cannot be rebuilt"):
        fit.save(tmp_path / "fit.nc")
    with pytest.raises(cph.InputError, match="model=..."):
        cph.load(tmp_path / "fit.nc")
    assert cph.load(tmp_path / "fit.nc", fit.model).model is fit.model
