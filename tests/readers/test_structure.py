"""Causes, strata, clusters, stresses and life tables, as the readers take them."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA

import cphazard as cph

INPUTS = DATA / "inputs"
TIMES = [1.0, 2.0, 3.0, 4.0]


def codes(data):
    return [str(doubt.code) for doubt in data._labels.cautions]


@pytest.mark.parametrize(
    ("outcomes", "options", "causes", "numbers"),
    [
        (["Wear", "leak", "censored", "wear"], {}, ("leak", "Wear"), [2, 1, 0, 2]),
        ([1, 2, 0, 1], {}, ("1", "2"), [1, 2, 0, 1]),
        (["wear", None, "leak", ""], {}, ("leak", "wear"), [2, 0, 1, 0]),
        (["wear", "fine", "leak", "wear"], {"censored": "fine"}, ("leak", "wear"), [2, 0, 1, 2]),
        ([1, 2, 3, 1], {"censored": 3}, ("1", "2"), [1, 2, 0, 1]),
    ],
)
def test_a_column_of_outcomes(outcomes, options, causes, numbers):
    data = cph.read_lifetimes({"time": TIMES, "mode": outcomes}, cause="mode", **options)
    assert (data.causes, data.cause.tolist()) == (causes, numbers)
    assert data.event.tolist() == [number > 0 for number in numbers]


def test_a_cause_beside_an_event_flag():
    table = {"time": TIMES, "status": [1, 0, 1, 1], "mode": ["wear", "moved", "leak", "wear"]}
    assert cph.read_lifetimes(table, cause="mode").causes == ("leak", "wear")
    with pytest.raises(cph.InputError, match="needs a cause"):
        cph.read_lifetimes({**table, "mode": ["wear", "", "", "wear"]}, cause="mode")


def test_those_who_withdrew_are_not_running():
    data = cph.read_lifetimes({"time": TIMES, "mode": ["wear", "withdrawn", "leak", "running"]}, cause="mode")
    assert data.running[[1, 3]].tolist() == [0, 1]


@pytest.mark.parametrize(("status", "value", "rivals"), [([1, 2, 0, 1], 1, [0, 1, 0, 0]), ([2, 1, 1, 2], 2, None)])
def test_one_chosen_outcome_knows_its_rivals(status, value, rivals):
    data = cph.read_lifetimes({"time": TIMES, "status": status}, event_value=value)
    assert (data._rival if rivals is None else data._rival.tolist()) == rivals


def test_unused_lots_are_warned_of_and_shuffled_ones_are_not():
    frame = pd.read_csv(INPUTS / "lots.csv")
    assert codes(cph.read_lifetimes(frame, covariates="supplier")) == ["unused_labels"]
    for used in ({"cluster": "lot"}, {"covariates": "lot"}, {"strata": "lot"}, {"ignore": "lot"}):
        assert codes(cph.read_lifetimes(frame, **used)) == []
    rng = np.random.default_rng(0)
    assert not any(codes(cph.read_lifetimes(frame.assign(lot=rng.permutation(frame["lot"])))) for _ in range(30))


def test_the_laws_of_stress():
    table = {
        "time": TIMES,
        "event": [1, 1, 0, 1],
        "celsius": [85, 125, 85, 105],
        "kelvin": [358.15, 398.15, 358.15, 378.15],
        "volts": [5, 9, 7, 5],
    }
    expected = (1 / 328.15 - 1 / np.array(table["kelvin"])) / 8.617333e-5
    for formula in ("arrhenius(celsius, use=55)", "arrhenius(kelvin, use=328.15, unit='K')"):
        np.testing.assert_allclose(cph.read_lifetimes(table, formula=formula).covariates[:, 0], expected)
    both = cph.read_lifetimes(table, formula="arrhenius(celsius) + inverse_power(volts)").covariates
    np.testing.assert_allclose(both, np.column_stack([expected - expected[0], np.log([1, 1.8, 1.4, 1])]), atol=1e-12)
    with pytest.raises(cph.InputError, match="absolute zero"):
        cph.read_lifetimes({**table, "celsius": [-300, 1, 2, 3]}, formula="arrhenius(celsius)")


def test_a_known_factor_multiplies_the_times():
    table = {"time": TIMES, "factor": [1, 10, 10, 50]}
    assert cph.read_lifetimes(table, acceleration="factor").time.tolist() == [1, 20, 30, 200]
    with pytest.raises(cph.InputError, match="above 0"):
        cph.read_lifetimes({**table, "factor": [1, 0, 1, 1]}, acceleration="factor")


def background_risk(table, life_table, **options):
    """The population's cumulative hazard over the one row, which is censored."""
    data = cph.read_lifetimes({**table, "event": [0]}, life_table=life_table, **options)
    return -float(cph.Background(cph.StepHazard(0)).log_likelihood({"rate": [0.0]}, data))


def test_a_life_table_by_age_sex_and_year():
    grid = pd.MultiIndex.from_product(
        [["female", "male"], [2000, 2001, 2002], [60, 61, 62]], names=["sex", "year", "age"]
    )
    table = grid.to_frame(index=False).assign(rate=np.arange(1, 19) / 100)
    along_his_diagonal = 0.10 + 0.14 + 0.5 * 0.18
    assert background_risk({"time": [2.5], "age": [60], "sex": ["M"], "year": [2000]}, table) == pytest.approx(
        along_his_diagonal
    )
    in_months = {"time": [30.0], "age": [60], "sex": ["M"], "year": [2000]}
    assert background_risk(in_months, table, unit="months") == pytest.approx(along_his_diagonal, rel=1e-3)
    with pytest.raises(cph.InputError, match="sexes are female and male"):
        background_risk({"time": [1.0], "age": [60], "sex": [1], "year": [2000]}, table)
    with pytest.raises(cph.InputError, match="goes by sex"):
        background_risk({"time": [1.0], "age": [60], "year": [2000]}, table)


def test_a_life_table_of_chances_in_bands_of_age():
    table = {"age": ["0-64", "65+"], "qx": [0.01, 0.1]}
    assert background_risk({"time": [3.0], "age": [64]}, table) == pytest.approx(-np.log(0.99 * 0.9**2))
    with pytest.raises(cph.InputError, match="not for a thousand"):
        background_risk({"time": [3.0], "age": [64]}, {"age": [0], "rate": [850]})
    with pytest.raises(cph.InputError, match="unit of time"):
        background_risk({"time": [900.0], "age": [64]}, table)


def test_a_log_of_units_with_an_arm_and_a_frailty_each():
    log = {"patient": list("aabcc"), "time": [2, 9, 7, 3, 8], "event": [1, 0, 0, 1, 0], "arm": list("xxyyy")}
    data = cph.read_events(log, cluster="patient", covariates="arm")
    assert data.covariate_names == ("arm[T.y]",)
    assert np.array_equal(data.cluster, data.id) and np.array_equal(data.covariates[:, 0], data.id > 0)
    with pytest.raises(cph.InputError, match="changes within a unit"):
        cph.read_events({**log, "arm": list("xyyyy")}, cluster="patient", covariates="arm")


def test_counts_of_several_sites():
    table = {"month": [0, 1, 2, 0, 1, 2], "count": [3, 1, 2, 0, 5, 4], "site": list("aaabbb")}
    data = cph.read_events(table, "month", count="count", covariates="site")
    value = cph.Regression(cph.EventRate(0)).log_likelihood({"rate": [2.0], "coef": [np.log(1.5)]}, data)
    from scipy.stats import poisson

    assert value == pytest.approx(poisson.logpmf(table["count"], [2, 2, 2, 3, 3, 3]).sum())
    with pytest.raises(cph.InputError, match="has a row already"):
        cph.read_events(table, "month", count="count")
