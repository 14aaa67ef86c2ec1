"""Summaries, warnings, reliability answers, ArviZ, plots and the report."""

import re
import warnings

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_mean
from matplotlib.figure import Figure

import cphazard as cph
from cphazard.inference._predictive import psis_loo, units
from cphazard.report.text._warnings import score_warning, warnings_of
from cphazard.results.evidence._scores import relative_efficiency


@pytest.fixture(scope="module")
def gibbs(leukemia):
    return cph.fit(cph.StepHazard(), leukemia, "gibbs")


@pytest.mark.parametrize(
    ("memory", "shift", "length"), [(0.0, 0.0, 1000), (0.9, 0.0, 501), (0.5, 1.0, 200), (-0.5, 0.0, 400)]
)
def test_diagnostics_equal_arviz(memory, shift, length):
    x = np.random.default_rng(0).standard_t(3, (4, length))
    for i in range(1, length):
        x[:, i] += memory * x[:, i - 1]
    x = np.round(x + shift * np.arange(4)[:, None], 1)  # with ties
    tree = az.convert_to_dataset({"x": x})
    assert cph.rhat(x) == pytest.approx(float(az.rhat(tree)["x"]), rel=1e-6)
    assert cph.mcse(x) == pytest.approx(float(az.mcse(tree)["x"]), rel=1e-6)
    assert cph.ess(x) == pytest.approx(float(az.ess(tree)["x"]), rel=1e-6)
    assert cph.ess(x, "tail") == pytest.approx(float(az.ess(tree, method="tail", prob=(0.05, 0.95))["x"]), rel=1e-6)


def test_diagnostics_under_jit_and_vmap_equal_those_on_the_host():
    x = np.round(np.cumsum(np.random.default_rng(0).normal(size=(4, 8, 41)), axis=-1))  # with ties
    x[2], x[3, 0, 0] = 1.0, np.nan

    def diagnostics(x):
        return [cph.rhat(x), cph.ess(x), cph.ess(x, "tail"), cph.ess(x, "mean"), cph.mcse(x), cph.nested_rhat(x, 2)]

    expected = np.array([diagnostics(one) for one in x])
    assert np.isfinite(expected[:2]).all() and np.isnan(expected[2:]).all()
    np.testing.assert_allclose(np.transpose(jax.jit(jax.vmap(diagnostics))(x)), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_takes_the_fit(gibbs, leukemia):
    tree = gibbs.to_arviz()
    np.testing.assert_allclose(
        az.summary(tree, round_to=8).loc[gibbs.summary().index, "ess_bulk"], gibbs.summary()["ess"], rtol=1e-6
    )
    efficiency = relative_efficiency(gibbs._posterior)
    sizes = np.concatenate([np.ravel(size) for size in az.ess(tree, method="mean").data_vars.values()])
    assert efficiency == pytest.approx(sizes.mean() / gibbs.draws["tau"].size)
    efficiency = gibbs.draws["tau"].size / 128**2  # a tail of just 384 draws: ArviZ's releases round it differently
    theirs = az.loo(tree, reff=efficiency, pointwise=True)
    ours = psis_loo(gibbs.model, gibbs._posterior.flat, leukemia, units(leukemia.weight), efficiency)
    assert ours.elpd == pytest.approx(theirs.elpd_loo if hasattr(theirs, "elpd_loo") else theirs.elpd, abs=0.01)
    assert ours.diagnostic == pytest.approx(float(theirs.pareto_k.max()), abs=1e-3)
    assert score_warning(ours._replace(diagnostic=0.6), 100) and not score_warning(ours._replace(diagnostic=0.6), 4000)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # ArviZ's own use of Matplotlib
        assert az.plot_trace(tree) is not None


def test_the_error_of_a_quadrature_is_reported_and_not_blamed_on_absent_ties(step_fit):
    assert 0 < step_fit.to_dict()["log_evidence_error"] < 1e-6
    stats = {**step_fit.stats, "quadrature_error": 0.02}
    rough = cph.Fit(step_fit.model, step_fit.data, "exact", step_fit.draws, stats, step_fit.settings)
    ((code, message),) = warnings_of(rough._words)
    assert code == "quadrature"
    assert rough.to_dict()["log_evidence_error"] == 0.02 and "off by 0.02" in message and "tie" not in message


def test_warnings_name_the_remedy(leukemia):
    with pytest.warns(cph.FitWarning, match="chains disagree.*`warmup`"):
        cph.fit(cph.StepHazard(2), leukemia, "gibbs", draws=10, warmup=0)
    with pytest.warns(cph.FitWarning, match="piles up at the lower edge.*`tau="):
        cph.fit(
            cph.StepHazard(tau=(1.0, 3.0)),
            cph.StepHazard().simulate(jax.random.key(0), {"tau": [0.9], "rate": [1.0, 0.2]}, 2000, 4.0),
        )


def test_the_text_and_immutability(step_fit):
    text = " ".join(step_fit.text().split())
    assert all(
        part in text
        for part in ("84 rows, 51 events", "exact", "hazard falls at", "evidence for a change is strong", "Gamma(")
    )
    assert not step_fit.warnings
    with pytest.raises(AttributeError):
        step_fit.method = "gibbs"
    with pytest.raises(ValueError, match="read-only"):
        step_fit.draws["tau"][0] = 0


def test_answers_equal_their_closed_forms(step_fit):
    tau, (early, late) = step_fit.draws["tau"].ravel(), step_fit.draws["rate"].reshape(-1, 2).T

    def risk(t):
        return early * np.minimum(t, tau) + late * np.maximum(t - tau, 0)

    def area(t):
        first = np.minimum(t, tau)
        return -np.expm1(-early * first) / early - np.exp(-early * first) * np.expm1(-late * (t - first)) / late

    assert step_fit.survival(900)["q025"][0] == pytest.approx(np.quantile(np.exp(-risk(900)), 0.025))
    assert step_fit.rmst(1000)["mean"][0] == pytest.approx(area(1000).mean())
    assert step_fit.mean_residual_life(300, 1000)["mean"][0] == pytest.approx(
        np.mean((area(1000) - area(300)) * np.exp(risk(300)))
    )
    median = np.where(early * tau > np.log(2), np.log(2) / early, tau + (np.log(2) - early * tau) / late)
    assert step_fit.quantile(0.5)["median"][0] == pytest.approx(np.median(median))
    predicted = step_fit.predict_censored(4000)
    assert (predicted.min() >= step_fit.data.time[predicted.columns]).all() and predicted.shape == (4000, 33)
    assert_mean([predicted.iloc[:, 0] > 400], np.exp(risk(step_fit.data.time[predicted.columns[0]]) - risk(400)).mean())


@pytest.mark.parametrize("kind", ["hazard", "survival", "cumulative", "tau", "ttt", "trace", "rank"])
def test_plots_draw_on_the_axes_given(gibbs, kind):
    ax = Figure().subplots()
    assert gibbs.plot(kind, ax) is ax
    assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
    assert "days" in ax.get_xlabel() or kind in ("ttt", "trace", "rank")


def test_users_text_stays_text(tmp_path):
    arms, labels = cph.datasets.two_treatments(), np.array(["<b>$x^$</b>", "=1+1"])
    frame = pd.DataFrame({"time": arms.time, "event": 1, "<i>arm</i>": labels[arms.group.astype(int)]})
    fit = cph.fit(cph.TwoArm([15, 25]), cph.read_lifetimes(frame, group="<i>arm</i>", unit="$^$"))
    fit.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    for html in (page, fit._repr_html_()):
        assert "<b>" not in html and "<i>" not in html and "&lt;b&gt;" in html
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert all(part in page for part in ("Priors", "Checks", "seed 0", f"jax {jax.__version__}", "<img"))
    fit.export(tmp_path / "fit.csv")
    assert set(pd.read_csv(tmp_path / "fit.csv")["group"].dropna()) == {"<b>$x^$</b>", "'=1+1"}
    assert fit.extras["prob_effect_negative"] > 0.999


def test_too_many_draws_are_refused_at_once(leukemia):
    with pytest.raises(cph.InputError, match="limit of 10,000,000"):
        cph.fit(cph.StepHazard(), leukemia, chains=1000, draws=10**6)
