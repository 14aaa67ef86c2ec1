"""Schedules of scans: found where they are, not where they are not, and read as intervals."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from hypothesis import given, strategies as st

import cphazard as cph
from cphazard.data._compact import compact
from cphazard.data._recording import interpreted
from cphazard.data.scans._schedule import found_schedule
from experiments.hazards import HAZARDS, draw
from experiments.scans import CASES, EVERY_8_WEEKS, WIDENING, Cohort, simulate

VISITS = DATA / "inputs" / "visits.csv"


def schedule_of(time, event):
    return found_schedule(compact(cph.Lifetimes(time, event)))


def test_a_constant_hazard_seen_at_scans_has_no_change(command, tmp_path):
    status, out, _ = command(VISITS, "--changes", "auto", "--json", "--at", "100,400", "--save", tmp_path / "fit.nc")
    found = json.loads(out)
    assert not status and found["log_bayes_factor_change"] < 0
    assert all(row["q025"] < 0.004 < row["q975"] for row in found["hazard"])
    np.testing.assert_allclose(found["recording"]["schedule"]["scans"][:5], EVERY_8_WEEKS[:5], atol=1)
    assert "seen at scans every 56" in " ".join(cph.load(tmp_path / "fit.nc").text().split())


def test_a_schedule_can_be_turned_off():
    assert interpreted(cph.read_lifetimes(VISITS))[0]._labels.schedule.scans
    assert not interpreted(cph.read_lifetimes(VISITS, schedule="none"))[0]._labels.schedule.scans
    assert interpreted(cph.read_lifetimes(VISITS, resolution="exact"))[0]._labels.schedule is None


@pytest.mark.parametrize(
    "cohort",
    [
        Cohort(patients=80),
        Cohort(scans=WIDENING),
        Cohort(scans=84 + 42.0 * np.arange(20)),
        Cohort(share_of_deaths=0.3, scatter=7),
    ],
)
def test_the_scans_are_found(cohort):
    for seed in range(3):
        found = schedule_of(*simulate(cohort, seed).to_numpy().T)
        np.testing.assert_allclose(found.scans[:7], cohort.scans[:7], atol=5)


def test_none_is_found_in_spikes_in_steps_or_on_a_grid():
    spikes = [(0.0, 5.0), (100.0, 110.0), (30.0, 36.0, 100.0, 106.0), (30.0, 36.0, 100.0, 106.0, 330.0, 336.0)]
    for seed, edges in enumerate(spikes):
        rates = (0.0005, *(0.06, 0.0005) * (len(edges) // 2))
        assert schedule_of(*simulate(Cohort(1000, None, edges, rates), seed).to_numpy().T) is None
    for seed, hazard in enumerate(HAZARDS.values()):
        time, event = draw(hazard, 300, seed)
        assert schedule_of(time, event) is None and schedule_of(np.ceil(time / 3), event) is None


def test_events_at_scans_become_intervals_and_deaths_stay_exact():
    table = {"time": [54.0, 115.0, 80.0, 170.0, 140.0, 250.0, 4.0], "event": [1, 1, 1, 0, 0, 1, 1]}
    data = cph.read_lifetimes(table, schedule=[56, 112, 168, 252], scan_window=5)
    failed = data.event > 0
    assert data.lower[failed].tolist() == [0, 56, 80, 168, 4]
    assert data.upper[failed].tolist() == [56, 112, 80, 252, 4]
    # Two of five events are deaths, and only those could have been seen after the scan on day 112.
    assert data.time[~failed].tolist() == pytest.approx([168, 112 + 28 * 2 / 5])


@given(st.integers(0, 10_000), st.floats(0, 0.5), st.booleans())
def test_every_event_lies_in_its_interval_to_within_the_window(seed, share_of_deaths, enters_late):
    table = simulate(Cohort(60, share_of_deaths=share_of_deaths), seed)
    if enters_late:
        table["entry"] = np.floor(table["time"] * np.random.default_rng(seed).random(60))
    data = cph.read_lifetimes(table, schedule=56, scan_window=6)
    failed = data.event > 0
    assert np.all((data.lower <= table["time"]) & (table["time"] <= data.upper + 6) | ~failed)
    assert np.all(data.lower >= table.get("entry", 0.0)) and np.all(data.time <= table["time"] + 6)


def test_the_rate_is_right_with_deaths_and_with_a_last_scan_for_everyone():
    with_deaths = simulate(Cohort(4000, share_of_deaths=0.2), 0)
    rng = np.random.default_rng(1)
    life = rng.exponential(250, 4000)
    # Here whoever progresses while followed is seen at the next scan, even after follow-up.
    end = rng.uniform(200, 400, 4000)
    seen = np.ceil(life / 56) * 56 + rng.integers(-3, 4, 4000)
    closed = pd.DataFrame({"time": np.where(life < end, seen, end), "event": 1 * (life < end)})
    for table in (with_deaths, closed):
        rate = cph.fit(cph.StepHazard(0), cph.read_lifetimes(table), chains=1, draws=300).summary().loc["rate[0]"]
        assert abs(rate["mean"] - 0.004) < 3 * rate["sd"]


def test_a_true_change_is_found_to_within_one_interval():
    best = cph.analyse(cph.read_lifetimes(simulate(CASES["a fall to a third on day 200"], 0)), chains=1, draws=500)
    assert best.extras["prob_change"] > 0.95 and abs(np.median(best.fits["steps"].draws["tau"][..., 0]) - 200) < 56


@pytest.mark.long
def test_the_number_of_changes_may_be_unknown_among_deaths():
    data = cph.read_lifetimes(simulate(CASES["a fifth are deaths"], 0))
    fit = cph.fit(cph.StepHazard("auto", max_changes=3), data, chains=2, draws=400, warmup=200)
    assert fit.method == "hmc-gibbs" and fit.extras["changes_probability"][0] > 0.5
    assert cph.analyse(data, chains=1, draws=500).extras["prob_change"] < 0.5


def test_one_heap_on_a_digitised_curve_is_asked_about():
    rng = np.random.default_rng(0)
    life = np.where(rng.random(500) < 0.5, rng.normal(84, 4, 500), rng.exponential(150, 500))
    steps = np.union1d(np.cumsum(rng.uniform(15, 30, 80)), [78.3, 82.1, 85.7, 89.2, 93.9])
    table = {"time": steps[np.searchsorted(steps, life)], "event": np.ones(500)}
    assert "scan_schedule" in [doubt.code for doubt in interpreted(cph.read_lifetimes(table))[0]._labels.cautions]
    assert not interpreted(cph.read_lifetimes(table, schedule="none"))[0]._labels.cautions


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": [56, 30]}, "ascending"),
        ({"schedule": "weekly"}, "time between scans"),
        ({"schedule": 0.01}, "unit of the times"),
        ({"schedule": 56, "scan_window": 40}, "at most 28"),
        ({"scan_window": 3}, "Give both"),
    ],
)
def test_a_schedule_that_cannot_be(options, message):
    with pytest.raises(cph.InputError, match=message):
        cph.read_lifetimes(VISITS, **options)
