"""The cohort and the calendar: their evidence against quadrature, what is claimed, and the forecasts."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from hypothesis import given, strategies as st
from scipy import stats

import cphazard as cph
from cphazard.data.field._clocks import with_factors
from cphazard.results.clocks import _lexis as lexis
from cphazard.results.clocks._steps import PATTERN_PRIOR, Pattern, step_posterior
from cphazard.results.clocks._weighing import weighed
from experiments.fleets import Fleet, simulate
from experiments.returns import CASES, outcome

INPUTS = DATA / "inputs"
END = {"cut_off": "2024-12-31"}
SIZES = {"chains": 1, "draws": 500}
pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolation:cphazard.FitWarning")


def read(fleet, seed=0, **options):
    return cph.read_lifetimes(simulate(fleet, seed).table, **fleet.options, **options)


def claimed(data):
    found = weighed(data).any_ageing
    return {clock for clock in ("cohort", "calendar") if found.probability(clock) >= 0.95}


def test_the_evidence_of_steps_against_quadrature():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(0.2, 1.0, (3, 4))
    events = rng.poisson(25 * exposure * [1, 1, 2, 1.3])
    grid = np.linspace(-4, 4, 321)
    first, second = np.meshgrid(grid, grid, indexing="ij")
    weight = stats.norm.pdf(first) * stats.norm.pdf(second) * (grid[1] - grid[0]) ** 2

    def bayes_factor(cuts, third):
        log_level = np.stack([0 * first, first, third], axis=-1)[..., np.searchsorted(cuts, np.arange(4), "right")]
        at_each_age = np.exp(log_level) @ exposure.T / exposure.sum(axis=1)
        return np.sum(weight * np.exp(log_level @ events.sum(axis=0) - np.log(at_each_age) @ events.sum(axis=1)))

    pairs = list(itertools.combinations([1, 2, 3], 2))
    expected = {
        Pattern.ONE_STEP: np.mean([bayes_factor([cut], first) for cut in (1, 2, 3)]),
        Pattern.PERIOD: np.mean([bayes_factor(pair, 0 * first) for pair in pairs]),
        Pattern.TWO_STEPS: np.mean([bayes_factor(pair, first + second) for pair in pairs]),
    }
    found = step_posterior(exposure, events.sum(axis=1), events.sum(axis=0), np.arange(1.0, 4), np.ones(3))
    by_pattern = np.bincount(found.pattern, found.probability) * np.exp(found.log_bayes_factor)
    for pattern, factor in expected.items():
        assert by_pattern[pattern] == pytest.approx(PATTERN_PRIOR[pattern] * factor, rel=0.02)


def small_fleet(seed):
    rng = np.random.default_rng(seed)
    time = rng.uniform(1, 10, 40)
    return cph.Lifetimes(time, rng.random(40) < 0.6, time * rng.random(40) * (seed % 2), start=rng.uniform(0, 10, 40))


@given(st.integers(0, 1000))
def test_the_lexis_table_against_sums_over_the_rows(seed):
    data = small_fleet(seed)
    edges = np.array([0.0, 2.0, 5.0, 11.0])
    table = lexis.tabulated(data, lexis.units_of(data), edges, {"cohort": np.array([4.0]), "calendar": np.array([9.0])})
    later = np.minimum(data.time, 5.0) - np.maximum.reduce([data.entry, 9.0 - data.start, np.full(40, 2.0)])
    assert table.exposure[1, 1, 1] == pytest.approx(np.maximum(later, 0.0) @ (data.start >= 4))
    assert table.exposure.sum() == pytest.approx(np.sum(data.time - data.entry))
    assert table.events["calendar"][1] == data.event @ (data.start + data.time >= 9)


@given(st.integers(0, 1000))
def test_rows_that_are_split_on_the_calendar_have_the_likelihood_of_its_steps(seed):
    data = small_fleet(seed)
    rows = with_factors(data, {"cohort": [[4.0], [1.0, 2.0]], "calendar": [[6.0, 9.0], [0.5, 3.0, 1.5]]})
    by_cohort = np.where(data.start >= 4, 2.0, 1.0)

    def cumulative(age):
        return by_cohort * np.interp(data.start + age, [0, 6, 9, 30], [0, 3, 12, 43.5])

    at_exit = by_cohort * np.array([0.5, 3.0, 1.5])[np.searchsorted([6, 9], data.start + data.time)]
    assert rows.event @ rows.log_risk == pytest.approx(data.event @ np.log(at_exit))
    exposure = np.exp(rows.log_risk) @ (rows.time - rows.entry)
    assert exposure == pytest.approx(np.sum(cumulative(data.time) - cumulative(data.entry)))


@pytest.mark.parametrize("name", CASES)
def test_only_the_clocks_that_change_are_claimed(name):
    fleet, changing = CASES[name]
    assert [claimed(read(fleet, seed)) for seed in range(2)] == [changing - {"age"}] * 2


def test_both_clocks_at_once():
    assert claimed(read(Fleet(12_000, bad_cohorts=(200, 290), bad_dates=(550, 640)))) == {"cohort", "calendar"}


def test_short_months_are_no_change_on_the_calendar():
    assert weighed(read(Fleet(500_000, rate=1e-3, by_month=True))).any_ageing.probability("calendar") < 0.1


def test_a_covariate_or_noisy_lots_are_no_change_with_the_cohort():
    table = simulate(Fleet(bad_cohorts=(480, np.inf)), 0).table
    table["supplier"] = np.where(table["sold"] >= "2024-04-25", "new", "old")
    assert claimed(cph.read_lifetimes(table, event=False, ignore="supplier", **END)) == {"cohort"}
    assert not claimed(cph.read_lifetimes(table, event=False, covariates="supplier", **END))
    false = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        start = rng.uniform(0, 24, 8000)
        life = rng.exponential(60 * rng.lognormal(0, 0.4, 24)[start.astype(int)])
        false.append(bool(claimed(cph.Lifetimes(np.minimum(life, 24 - start), life < 24 - start, start=start))))
    assert sum(false) <= 2


@pytest.fixture(scope="module")
def bad_period():
    return cph.analyse(cph.read_lifetimes(INPUTS / "bad_period.csv", start="sold", stop="returned", **END), **SIZES)


def test_a_bad_period_is_no_infant_mortality(bad_period):
    probability = bad_period.extras["clock_probability"]
    assert probability["cohort"] > 0.99 and probability["age"] < 1 / 3 and probability["calendar"] < 1 / 3
    step = bad_period.clocks.iloc[1]
    assert step["since_low"] <= pd.Timestamp("2024-04-25") <= step["since_high"] and step["q025"] < 3 < step["q975"]
    lead = bad_period.to_dict()["lead"][0]
    assert lead.startswith("Units sold from 2024-04-") and "age plays no part" in lead
    assert bad_period.forecast(365)["mean"][0] == pytest.approx(263, abs=20)
    assert not bad_period.burn_in().helps


def test_planned_units_are_like_the_latest_cohort(bad_period):
    nobody = np.zeros(bad_period.data.time.size)
    expected = 1e5 * 365 * bad_period.hazard([100])["mean"][0] * bad_period.clocks["factor"].iloc[-1]
    assert bad_period.forecast(365, entries={0: 100_000}, running=nobody)["mean"][0] == pytest.approx(
        expected, rel=0.15
    )


def test_the_clocks_are_saved_drawn_and_exported(bad_period, tmp_path):
    bad_period.save(tmp_path / "fit.nc")
    loaded = cph.load(tmp_path / "fit.nc")
    assert loaded.to_dict(forecast=365) == bad_period.to_dict(forecast=365)
    assert json.dumps(loaded.to_dict()["clocks"], allow_nan=False).count("2024-0") == 3
    assert len(loaded.plot("cohorts").lines) == 1
    loaded.export(tmp_path / "fit.csv")
    assert (pd.read_csv(tmp_path / "fit.csv")["quantity"] == "clock_ratio").sum() == 2


def test_a_fit_along_age_warns_only_of_a_clock_that_changes(bad_period):
    with pytest.warns(cph.FitWarning, match="another clock. Units sold from about 2024-04"):
        assert "other_clock" in cph.fit(cph.StepHazard(0), bad_period.data).warning_codes
    assert not cph.fit(cph.StepHazard(0), cph.read_lifetimes(INPUTS / "warranty_365.csv", warranty=365, **END)).warnings


def test_the_evidences_of_candidates_under_known_risks_are_comparable():
    rng = np.random.default_rng(0)
    log_risk = rng.normal(size=150)
    best = cph.analyse(cph.Lifetimes(rng.exponential(np.exp(-log_risk)), log_risk=log_risk + 2), **SIZES)
    assert np.ptp(best.candidates["log_evidence"]) < 6


@pytest.mark.long
@pytest.mark.parametrize("spread", [0.0, 8.0])
def test_clocks_that_cannot_be_told_apart(spread):
    rng = np.random.default_rng(1)
    start = 100 * (rng.random(3000) < 0.002) * spread / 8
    mass = rng.exponential(size=3000)
    life = np.where(mass < 0.02, mass / 4e-4, 50 + (mass - 0.02) / 1.2e-3)
    best = cph.analyse(cph.Lifetimes(np.minimum(life, 120), life < 120, start=start), **SIZES)
    assert any("cannot tell" in line and "date" in line for line in best.to_dict()["lead"])
    probability = best.extras["clock_probability"]
    assert 0.05 < probability["age"] < 0.95 and 0.05 < probability["calendar"] < 0.95


@pytest.mark.long
def test_late_reports_are_no_improvement():
    fleet = Fleet(20_000, mean_lag=60, by_month=True)
    with pytest.warns(cph.FitWarning, match="late reports could explain it"):
        cph.analyse(read(fleet, ignore="reported"), **SIZES)
    best = cph.analyse(read(fleet), **SIZES)
    assert max(best.extras["clock_probability"].values()) < 0.5 and not best.warnings


@pytest.mark.long
def test_each_cause_has_its_own_clocks(tmp_path):
    tables = [
        simulate(Fleet(4000, bad_cohorts=(first, np.inf)), seed).table for seed, first in enumerate([400, np.inf])
    ]
    table = pd.concat([one.assign(mode=mode) for one, mode in zip(tables, ["seal", "motor"], strict=True)])
    table["mode"] = table["mode"].where(table["returned"].notna())
    best = cph.analyse(cph.read_lifetimes(table, cause="mode", **END), **SIZES)
    by_cohort = {cause: fit.extras["clock_probability"]["cohort"] for cause, fit in best.causes.items()}
    assert by_cohort["seal"] > 0.95 and by_cohort["motor"] < 0.5
    each = sum(best.forecast(365, cause=cause)["mean"][0] for cause in best.causes)
    assert best.forecast(365)["mean"][0] == pytest.approx(each, rel=0.01)
    best.save(tmp_path / "fit.nc")
    assert cph.load(tmp_path / "fit.nc").text() == best.text()


@pytest.mark.long
def test_a_change_with_age_is_found_beside_one_with_the_cohort():
    fleet = replace(CASES["all together"][0], by_month=False, units=8000)
    probability = cph.analyse(read(fleet), **SIZES).extras["clock_probability"]
    assert probability["age"] > 0.95 and probability["cohort"] > 0.95 and probability["calendar"] < 0.95


@pytest.mark.long
def test_forecasts_cover_with_all_features_together():
    found = pd.DataFrame([outcome("all together", seed) for seed in range(12)]).astype(float)
    error = found["forecast"] - found["came"]
    assert abs(error.mean()) < 4 * error.sem() and found["covered"].sum() >= stats.binom.ppf(0.001, 12, 0.95)
