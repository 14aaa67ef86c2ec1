"""Times as people record them: what is detected, what is read from files, and that no change is invented."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from hypothesis import given, strategies as st

import cphazard as cph
from cphazard.data._recording import interpreted
from experiments.recorded import ROUNDINGS, lifetimes

AUTO = cph.StepHazard("auto")


def changes(data):
    return int(np.argmax(cph.fit(AUTO, data, chains=1, draws=10).extras["changes_probability"]))


def fitted(command, name, *options):
    status, output, errors = command(DATA / "inputs" / f"{name}.csv", *options, "--draws", 250, "--json")
    assert status == 0, errors
    return json.loads(output)


@pytest.mark.parametrize(("name", "way"), [("months_up", "up"), ("months_down", "down"), ("months_near", "nearest")])
def test_a_constant_hazard_in_whole_months_has_no_change(command, name, way):
    found = fitted(command, name, "--changes", "auto")
    assert np.argmax(found["changes_probability"]) == 0 and found["log_bayes_factor_change"] < 0
    assert (found["recording"]["resolution"], found["recording"]["rounded"]) == (1, way) and not found["warnings"]
    assert "--resolution exact" in found["notes"][-1]


def test_exact_keeps_the_ties_and_warns_only_where_they_matter(command, leukemia, step_fit):
    found = fitted(command, "months_down", "--resolution", "exact")
    assert found["log_bayes_factor_change"] > 50 and "invents a change" in found["warnings"][0]
    assert step_fit.to_dict()["recording"]["kind"] == "exact"
    for data in (leukemia, cph.datasets.insulation(), cph.datasets.two_treatments(), cph.datasets.mine_explosions()):
        assert interpreted(data)[0] is data


def test_counts_per_period_in_files(command):
    def events(name, *options):
        found = fitted(command, name, "--model", "events", *options, "--changes", "auto")
        assert not found["warnings"]
        return (
            np.argmax(found["changes_probability"]),
            {name: row["median"] for name, row in found["parameters"].items()},
            found,
        )

    count, median, _ = events("daily_counts", "--weight", "count")
    assert count == 1 and [round(median[name]) for name in ("tau[0]", "rate[0]", "rate[1]")] == [60, 8, 2]
    count, median, found = events("daily_zero_tail", "--weight", "count")
    assert (count, found["n"], found["events"], round(median["tau[0]"])) == (1, 120, 174, 60) and median[
        "rate[1]"
    ] < 0.02
    assert events("monthly_flat", "--weight", "count")[0] == 0
    count, median, found = events("year_count", "--time", "year", "--weight", "count")
    assert count == 1 and found["hazard"][0]["t"] > 1980
    for name, truth in (("tau[0]", 2000), ("rate[0]", 5.8), ("rate[1]", 2.1)):  # the means on both sides of 2000
        assert found["parameters"][name]["q025"] < truth < found["parameters"][name]["q975"]
    count, median, _ = events("offset", "--count", "count", "--exposure", "exposure")
    assert count == 0 and round(median["rate[0]"], 3) == 0.027


def test_periods_of_dates_and_logs_with_several_events_a_day():
    months = cph.read_events({"month": ["2024-03", "2024-01", "2024-02"], "n": [0, 5, 2]}, count="n")
    assert (months.edges.tolist(), months.weight.tolist()) == ([0, 31, 60, 91], [5, 2, 0])
    assert cph.read_events({"time": [0, 1, 3], "n": [1, 2, 3]}, count="n", end=7).edges.tolist() == [0, 1, 3, 7]
    counts = [9, 12, 0, 8, 11, 10]
    for step, edges in (("D", range(7)), ("7D", range(0, 49, 7)), ("MS", [0, 31, 60, 91, 121, 152, 182])):
        data = cph.read_events({"date": pd.date_range("2024-01-01", periods=6, freq=step).repeat(counts)})
        assert (data.edges.tolist(), data.weight.tolist()) == (list(edges), counts)


def test_counts_that_vary_too_much_get_a_warning_and_poisson_counts_do_not():
    rng = np.random.default_rng(0)
    for counts, warned in ((rng.poisson(rng.gamma(2, 10, 60)), True), (rng.poisson(20, 60), False)):
        fit = cph.fit(cph.EventRate("auto"), cph.Events.from_counts(counts), draws=250)
        assert ("dispersion" in fit.warning_codes) == warned


@pytest.mark.parametrize("way", ROUNDINGS)
@pytest.mark.parametrize("censoring", ["fixed", "random"])
def test_no_convention_makes_a_change_and_none_hides_one(way, censoring):
    rng = np.random.default_rng(0)
    for rates, tau, expected in (((0.1, 0.1), 1.0, 0), ((0.3, 0.06), 1.0, 1), ((0.15, 0.05), 5.5, 1)):
        time, event = lifetimes(rng, 10_000, censoring, rates, tau)
        assert changes(cph.Lifetimes(ROUNDINGS[way](time), event)) == expected


def at_visits(rng, life):
    visits = np.cumsum(rng.uniform(0.3, 3, 60))
    return visits[np.minimum(np.searchsorted(visits, life), 59)]


@pytest.mark.parametrize(
    "record",
    [
        at_visits,
        lambda rng, life: (steps := np.sort(rng.uniform(0, 30, 40)))[np.abs(life[:, None] - steps).argmin(axis=1)],
        lambda rng, life: np.where(life < 3, np.ceil(10 * life) / 10, np.ceil(life)),
        lambda rng, life: np.where(rng.random(life.size) < 0.5, np.round(life, 1), np.round(life)),
    ],
    ids=["visits", "digitised", "finer early", "mixed"],
)
def test_ties_on_no_grid_make_no_spikes(record):
    rng = np.random.default_rng(0)
    time = record(rng, rng.exponential(10, 600))
    top = np.unique(time[time <= 24])[-1]
    assert changes(cph.Lifetimes(np.minimum(time, top), time <= top)) == 0


@given(st.integers(0, 2**32), st.sampled_from(list(ROUNDINGS)), st.sampled_from([1e-3, 1 / 12, 7.0, 86400.0]))
def test_the_reading_depends_on_neither_the_unit_nor_the_order_nor_counts(seed, way, unit):
    rng = np.random.default_rng(seed)
    time, event = lifetimes(rng, 400, "random")
    time = ROUNDINGS[way](time)
    rows, index, counts = np.unique(np.column_stack([time, event]), axis=0, return_index=True, return_counts=True)
    first, second = (
        interpreted(cph.Lifetimes(time, event))[0],
        interpreted(cph.Lifetimes(unit * rows[:, 0], rows[:, 1], weight=counts))[0],
    )
    np.testing.assert_allclose([second.lower, second.upper], unit * np.array([first.lower[index], first.upper[index]]))
    assert (
        np.all(first.lower[event] <= time[event]) and np.all(time <= first.upper) and np.all(first.lower < first.upper)
    )


@pytest.mark.parametrize("censoring", ["fixed", "random"])
def test_each_of_many_rows_gets_the_interval_of_its_count(censoring):
    time, event = lifetimes(np.random.default_rng(0), 30_000, censoring)
    time, entry = np.ceil(time) + 2, np.arange(time.size) % 3 // 2
    rows, place, counts = np.unique(np.c_[time, event, entry], axis=0, return_inverse=True, return_counts=True)
    many = interpreted(cph.Lifetimes(time, event, entry=entry))[0]
    few = interpreted(cph.Lifetimes(rows[:, 0], rows[:, 1], entry=rows[:, 2], weight=counts))[0]
    assert np.all(many.lower[event] < many.upper[event])
    np.testing.assert_array_equal([many.lower, many.upper], [few.lower[place.ravel()], few.upper[place.ravel()]])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("lower,upper\n,2\n1,3\n4,4\n5,\n", {}),
        ("Left;Right\n0;2\n1;3\n4;4\n5;Inf\n", {}),
        ("a,b\nNA,2\n1,3\n4,4\n5,NA\n", {"lower": "a", "upper": "b"}),
        ("lower,upper,event\n0,2,1\n1,3,1\n4,,1\n5,5,0\n", {}),
        ("left,right,type\n2,,left\n1,3,Interval\n4,,exact\n5,,right censored\n", {}),
        ("time,time2,code\n2,,2\n1,3,3\n4,,1\n5,,0\n", {"kind": "code"}),
        (
            "start,left,right\n2024-01-01,,2024-01-03\n2024-01-01,2024-01-02,2024-01-04\n2024-02-01,2024-02-05,2024-02-05\n"
            "2024-01-01,2024-01-06,\n",
            {},
        ),
    ],
)
def test_intervals_in_files(content, options):
    data = cph.read_lifetimes(io.StringIO(content), **options)
    assert (data.lower.tolist(), data.upper.tolist()) == ([0, 1, 4, 5], [2, 3, 4, np.inf])


def test_left_and_right_are_kinds_only_where_nothing_else_is_meant():
    assert cph.read_lifetimes({"time": [2, 5], "censoring": ["left", "right"]}).upper.tolist() == [2, np.inf]
    assert cph.read_lifetimes({"time": [2, 5], "event": [1, 1], "eye": ["left", "right"]}).lower.tolist() == [2, 5]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cph.Lifetimes.from_intervals([1, 3], [2, 2]), "Row 2, column 'upper'.*below the lower"),
        (lambda: cph.read_lifetimes(io.StringIO("left,right\n1,2\n3,2\n")), "Line 3, column 'right'.*below the lower"),
        (lambda: cph.Lifetimes.from_intervals([np.nan], [np.nan]), "give one of them"),
        (lambda: cph.Events.from_counts([1, -2]), "Row 2, column 'count' holds -2"),
        (lambda: cph.read_events({"time": [0, 1], "n": [1, -2]}, count="n"), "Row 2, column 'n' holds -2"),
        (lambda: cph.Events.from_counts([1, 2], exposure=[1, 0]), "events but no exposure"),
        (lambda: cph.Events.from_counts([1, 2], [0, 2, 1]), "sort the periods"),
        (lambda: cph.read_events({"time": [0, 0], "n": [1, 2]}, count="n"), "has a row already"),
        (lambda: cph.Lifetimes([1, 2.5], resolution=1), "Row 2.*no multiple of `resolution`"),
        (lambda: cph.Lifetimes([0, 2], resolution=1, rounded="up"), "rounded up to 0"),
        (lambda: cph.Lifetimes([1, 2], resolution=0), "above 0"),
        (lambda: cph.Lifetimes([1, 2], resolution="exact", rounded="up"), "Leave out `rounded`"),
        (lambda: cph.read_lifetimes({"time": [1], "lower": [0], "upper": [2]}), "Give `time`, or `lower` and `upper`"),
    ],
)
def test_bad_records_get_a_clear_error(call, message):
    with pytest.raises(cph.InputError, match=message):
        call()


@pytest.mark.parametrize("rounded", [np.ceil, np.floor, np.round])
def test_entries_that_were_rounded_too_feign_no_change(rounded):
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 10, 5000)
    life = entry + rng.exponential(10.0, 5000)
    data = cph.Lifetimes(rounded(np.minimum(life, 30)), life <= 30, rounded(entry))
    assert cph.fit(cph.StepHazard(), data, draws=10).change_evidence().value < 0
