"""Limits on few failures, the engineer's figures, other levels, and forecasts of claims."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from scipy import stats

import cphazard as cph

INPUTS = DATA / "inputs"
END = {"cut_off": "2024-12-31"}
pytestmark = pytest.mark.filterwarnings("ignore::cphazard.FitWarning")


def life_test(*failures):
    return cph.Lifetimes(
        [*failures, 1000.0], [1] * len(failures) + [0], weight=[1] * len(failures) + [230], unit="hours"
    )


def assert_above(draws, limit):
    """The 97.5% quantile is no lower than the limit, within its Monte Carlo error."""
    assert np.mean(draws > limit) > 0.025 - 3 * np.sqrt(0.025 / draws.size)


@pytest.mark.parametrize(("file", "bound"), [("no_failure", 1.60e-5), ("one_failure", 2.42e-5)])
def test_the_limit_by_chi_square(file, bound):
    fit = cph.fit(cph.StepHazard(0), cph.read_lifetimes(INPUTS / f"{file}.csv"))
    assert fit.rate_bound(0.975) == pytest.approx(bound, rel=0.005)
    assert fit.summary().loc["rate[0]", "q975"] == pytest.approx(bound / 1.04, rel=0.1)
    assert f"at most {fit.rate_bound():.3g}" in " ".join(fit.text().split("\n\n")[0].split())


def test_with_many_failures_no_such_limit_is_shown(step_fit):
    assert "chi-square" not in step_fit.text() and "rate_bound" not in step_fit.to_dict()


@pytest.mark.parametrize(
    "model",
    [
        cph.StepHazard(0),
        cph.StepHazard(),
        *(
            pytest.param(model, marks=pytest.mark.long)
            for model in (cph.StepHazard("auto"), cph.WeibullHazard(0), cph.SmoothHazard(), cph.ShapeHazard(), None)
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_upper_limits_on_few_failures_are_no_lower_than_under_jeffreys_prior(model):
    for failures in ((), (400.0,), (150.0, 400.0, 800.0)):
        data = life_test(*failures)
        fit = cph.analyse(data) if model is None else cph.fit(model, data)
        assert_above(
            fit.hazard_draws([1000.0]), stats.gamma.ppf(0.975, len(failures) + 0.5) / (data.weight @ data.time)
        )


@pytest.mark.parametrize("late", [0, 3])
def test_the_last_segment_after_a_known_change(late):
    data = life_test(*np.linspace(10, 890, 40), *np.linspace(910, 990, late))
    fit = cph.fit(cph.StepHazard(tau=900.0), data)
    shape, rate = (float(fit.stats[name]) for name in ("prior_shape", "prior_rate"))
    exposure = data.weight @ np.maximum(data.time - 900, 0)
    for level in (0.6, 0.9, 0.975, 0.99):
        assert stats.gamma.ppf(level, late + shape) / (exposure + rate) >= stats.gamma.ppf(level, late + 0.5) / exposure


def test_a_short_high_early_rate_is_not_pulled_down():
    data = life_test(0.1, 0.3, 0.5, 0.7, 0.9)
    early = cph.fit(cph.StepHazard(tau=1.0), data).summary().loc["rate[0]", "mean"]
    assert early == pytest.approx(5 / (data.weight @ np.minimum(data.time, 1)), rel=0.1)


@pytest.fixture(scope="module")
def covered():
    return cph.fit(cph.StepHazard(0), cph.read_lifetimes(INPUTS / "warranty_365.csv", warranty=365, **END))


def test_the_figures_of_a_constant_rate(covered):
    rate = covered.draws["rate"].ravel()
    expected = {
        "FIT": 1e9 * rate / 24,
        "AFR": -100 * np.expm1(-365.25 * rate),
        "MTBF": 1 / rate,
        "ppm": -1e6 * np.expm1(-365 * rate),
        "B10": -np.log(0.9) / rate,
        "characteristic life": 1 / rate,
    }
    table = covered.figures([name.lower() for name in expected], level=0.9, one_sided=True).set_index("figure")
    for name, draws in expected.items():
        cautious = 0.9 if name in ("FIT", "AFR", "ppm") else 0.1
        np.testing.assert_allclose(table.loc[name, ["median", "limit"]], np.quantile(draws, [0.5, cautious]), rtol=1e-6)


def test_figures_that_cannot_be_given_are_refused():
    fit = cph.fit(cph.StepHazard(0), cph.Lifetimes([1.0, 2.0, 4.0]))
    assert fit.figures()["figure"].tolist() == ["MTBF", "ppm", "B10"]
    for options, message in (
        ({"names": "FIT"}, "`unit`"),
        ({"names": "B100"}, "such as B10"),
        ({"level": 0.4, "one_sided": True}, "0.5"),
    ):
        with pytest.raises(cph.InputError, match=message):
            fit.figures(**options)


def test_another_level_reaches_every_interval(step_fit, tmp_path):
    questions = {"at": [100], "rmst": 500, "forecast": 100, "target": 53, "burn_in": 0.05, "figures": True}
    text = step_fit.text(level=0.8, **questions)
    low, high = np.quantile(step_fit.draws["tau"], [0.1, 0.9])
    assert f"80% interval {low:,.0f} to {high:,.0f} days" in " ".join(text.split())
    assert "95% interval" not in text and "q975" not in text + json.dumps(step_fit.to_dict(level=0.8, **questions))
    assert step_fit.to_dict(level=0.9, one_sided=True)["parameters"] == step_fit.to_dict(level=0.8)["parameters"]
    assert "95% interval" in step_fit.text()


@pytest.mark.long
def test_the_page_at_another_level_with_a_weibull_plot(tmp_path):
    fit = cph.fit(cph.WeibullHazard(0), cph.datasets.insulation(), "gibbs")
    life = np.median(fit.draws["rate"][..., 0] ** (-1 / fit.draws["shape"]))
    assert f"characteristic life {life:.3g} hours" in " ".join(fit.text().split())
    fit.report(tmp_path / "page.html", level=0.9, figures=True)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "90% band" in page and "95% band" not in page and "Weibull paper" in page
    line, points = fit.plot("weibull").lines
    slope = np.polyfit(*np.log(line.get_data()), 1)[0]
    assert slope == pytest.approx(np.median(fit.draws["shape"]), rel=0.05)
    np.testing.assert_allclose(-np.expm1(-points.get_ydata()), (np.arange(12) + 0.5) / 12)


def test_claims_inside_the_warranty_by_month_and_their_cost(covered):
    data = covered.data
    left = np.maximum(365 - data.time[data.event == 0], 0)
    expected = -np.expm1(-covered.draws["rate"].reshape(-1, 1)[::20] * left).sum(axis=1).mean()
    total = covered.forecast([365, 3000, "warranty"], unit_cost=50)
    np.testing.assert_allclose(total["mean"], expected, rtol=0.02)
    np.testing.assert_allclose(total["cost_q975"], 50 * total["q975"])
    assert total["q025"][0] < 131 < total["q975"][0]
    months = covered.forecast(365, by_month=True)
    assert months["date"].tolist() == pd.date_range("2025-01-01", periods=12, freq="ME").strftime("%Y-%m-%d").tolist()
    assert months["mean"].sum() == pytest.approx(total["mean"][0], rel=1e-3)
    assert "left earlier" not in covered.text(forecast=365)


def test_a_forecast_includes_what_is_not_yet_reported():
    fit = cph.fit(cph.StepHazard(0), cph.read_lifetimes(INPUTS / "reporting_lag.csv", **END))
    rate = fit.summary().loc["rate[0]"]
    assert rate["q025"] < 8e-4 < rate["q975"]
    table = pd.read_csv(INPUTS / "reporting_lag.csv", parse_dates=["sold"])
    age = (pd.Timestamp(END["cut_off"]) - table["sold"][table["failed"].isna()]).dt.days.to_numpy()
    lag = np.minimum(stats.expon.ppf((np.arange(200) + 0.5) / 200, scale=60), age[:, None])
    hidden = np.sum(1 - 1 / np.exp(rate["mean"] * lag).mean(axis=1))
    later = -np.expm1(-365 * rate["mean"]) * (age.size - hidden)
    np.testing.assert_allclose(fit.forecast([0, 365])["mean"], [hidden, hidden + later], rtol=0.06)
    by_report = fit.forecast([0, 365], reports=True)["mean"]
    assert by_report[0] == 0 and later < by_report[1] < later + hidden / 2
    assert "not yet reported" in " ".join(fit.text(forecast=365).split())


def test_planned_units_bring_their_share_dead_on_arrival():
    chart = pd.read_csv(INPUTS / "nevada.csv").assign(DOA=100)
    fit = cph.fit(cph.StepHazard(0), cph.read_nevada(chart))
    assert fit.extras["dead_on_arrival"] == 0.012 and "1.2% of the units" in fit.text()
    planned = fit.forecast([0.001], entries={0: 10_000}, running=np.zeros(fit.data.time.size))
    assert planned["mean"][0] == pytest.approx(120, rel=0.01)


@pytest.mark.long
def test_the_command_reads_a_chart(command):
    status, output, _ = command(INPUTS / "nevada.csv", "--nevada", "--changes", "auto", "--forecast", "365", "--json")
    printed = json.loads(output)
    assert status == 0 and printed["changes_probability"][0] > 0.9 and not printed["warnings"]
    assert printed["forecast"][0]["q025"] < 8204 < printed["forecast"][0]["q975"]
    assert "--warranty 365" in command(INPUTS / "warranty_365.csv", "--cut-off", "2024-12-31")[2]


@pytest.mark.long
def test_dates_as_a_covariate():
    rng = np.random.default_rng(0)
    days = rng.integers(0, 1000, 600)
    built = np.datetime64("2020-01-01") + days
    table = {"time": rng.exponential(np.exp(-0.5 * days / 365.25)), "event": np.ones(600), "built": built.astype(str)}
    fit = cph.fit(cph.StepHazard(0), cph.read_lifetimes(table, covariates="built"), "gibbs")
    assert fit.summary().loc["coef[built]", "q025"] < 0.5 < fit.summary().loc["coef[built]", "q975"]
    years = (np.datetime64("2021-06-01") - built.min()).astype(int) / 365.25
    by_date, by_number = (fit.hazard([1.0], {"built": value})["mean"][0] for value in ("2021-06-01", years))
    assert by_date == pytest.approx(by_number)
