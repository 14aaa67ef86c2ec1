"""Tables whose columns mean something other than they seem to: each is read rightly, or asked about."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ROOT
from hypothesis import given, strategies as st

import cphazard as cph
from cphazard.readers._meanings import MEANINGS
from docs import meanings_table

INPUTS = DATA / "inputs"


def lifetimes(text, **options):
    return cph.read_lifetimes(io.StringIO(text), **options)


def said(data):
    return " ".join([*data._labels.notes, *(doubt.message for doubt in data._labels.cautions)])


def rates(log):
    return log.weight / log.exposure / np.diff(log.edges)


def overall_rate(log):
    return log.weight.sum() / (log.exposure @ np.diff(log.edges))


def test_the_docs_show_the_table_of_meanings_and_each_name_in_it_fits():
    assert meanings_table.table() in (ROOT / "docs" / "input.md").read_text("utf-8"), "Run make docs."
    for meaning in MEANINGS:
        for name in meaning.names:
            assert meaning.fits(name.upper().replace(" ", "_")), name


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options", "truth"),
    [
        ("drive_days", "--model events --count failures --exposure drive_days", [4.16e-5, 8.14e-5]),
        ("person_years", "--model events", [0.05]),
        ("epiweek", "--model events --time epiweek", [5]),
        ("yyyymm", "--model events", [20]),
        ("isoweek", "--model events", [5]),
        ("cumulative", "--model events --count cumulative_count", [3]),
        ("two_time_columns", "--time days_to_death --event vital_status --drop-incomplete", [0.002, 0.0005]),
        ("fr_columns", "", [0.02, 0.005]),
        ("person_period", "--time month --id customer_id", [0.051]),
        ("plus_times", "", [0.02, 0.005]),
    ],
)
def test_the_command_finds_the_true_rates(command, name, options, truth):
    status, out, error = command(INPUTS / f"{name}.csv", *options.split(), "--json", "--draws", "250")
    assert status == 0, error
    found = json.loads(out)
    assert (found["log_bayes_factor_change"] > 0) == (len(truth) == 2)
    if len(truth) == 1:
        found = json.loads(command(INPUTS / f"{name}.csv", *options.split(), "--json", "--changes", "0")[1])
    for segment, rate in enumerate(truth):
        row = found["parameters"][f"rate[{segment}]"]
        assert abs(row["mean"] - rate) < 3 * row["sd"]


# Exposure


def test_time_at_risk_is_converted_to_the_unit_of_the_periods():
    table = {"date": ["2021-01-01", "2022-01-01", "2023-01-01"], "count": [10, 20, 30], "pyears": [100, 200, 300]}
    np.testing.assert_allclose(rates(cph.read_events(table, unit="years")), 0.1)
    np.testing.assert_allclose(rates(cph.read_events(table)), 0.1 / 365.25)
    assert cph.read_events(table, exposure_kind="units").exposure.tolist() == [100, 200, 300]


def test_an_exposure_of_unclear_kind_is_asked_about_where_it_matters():
    table = pd.read_csv(INPUTS / "person_years.csv").rename(columns={"person_years": "exposure"})
    with pytest.raises(cph.InputError, match="'exposure' grows with the length.*`exposure_kind='time'`"):
        cph.read_events(table)
    np.testing.assert_allclose(rates(cph.read_events(table, exposure_kind="time")), table["count"] / table["exposure"])
    in_service = table.assign(exposure=np.linspace(4000, 1000, len(table)))
    assert cph.read_events(in_service).exposure.tolist() == in_service["exposure"].tolist()
    with pytest.raises(cph.InputError, match="'drive_days' may hold the exposure"):
        cph.read_events(INPUTS / "drive_days.csv", count="failures")


# Codes of periods


@pytest.mark.parametrize(
    ("name", "codes", "unit", "origin"),
    [
        ("week", [202051, 202052, 202053, 202101], "weeks", "2020-12-14"),
        ("epiweek", [201951, 201952, 202001, 202002], "weeks", "2019-12-15"),
        ("week", [201452, 201453, 201501, 201502], "weeks", "2014-12-21"),  # only MMWR's 2014 has 53 weeks
        ("when", ["2019-W51", "2019-W52", "2020-W01", "2020-W02"], "weeks", "2019-12-16"),
        ("week", ["2019-51", "2019-52", "2020-01", "2020-02"], "weeks", "2019-12-16"),
        ("time", [201911, 201912, 202001, 202002], "months", "2019-11-01"),
        ("period", ["2019M11", "2019M12", "2020M01", "2020M02"], "months", "2019-11-01"),
        ("when", ["Q3 2019", "Q4 2019", "Q1 2020", "Q2 2020"], "quarters", "2019-07-01"),
        ("quarter", [20193, 20194, 20201, 20202], "quarters", "2019-07-01"),
        ("period", [201903, 201904, 202001, 202002], "quarters", "2019-07-01"),
        ("date", [20191230, 20191231, 20200101, 20200102], "days", "2019-12-30"),
    ],
)
def test_codes_are_periods_of_equal_length(name, codes, unit, origin):
    log = cph.read_events(io.StringIO(pd.DataFrame({name: codes, "count": [3, 1, 4, 2]}).to_csv(index=False)))
    assert (log.unit, log._labels.origin[:10], log.weight.tolist()) == (unit, origin, [3, 1, 4, 2])
    np.testing.assert_allclose(np.diff(log.edges), 1.0, atol=0.05)


def test_numbers_that_only_look_like_codes_stay_numbers():
    hours = {"time": [201901, 201950, 202012, 202031], "count": [3, 1, 4, 2]}
    assert cph.read_events(hours, origin=0).epochs.tolist() == hours["time"]
    assert cph.read_events({"time": [190012, 195099, 201901]}, origin=190000).epochs.tolist() == [12, 5099, 11901]
    with pytest.raises(cph.InputError, match="Row 2, column 'month' holds '201913'"):
        cph.read_events({"month": [201912, 201913], "count": [1, 2]})


def test_options_and_logs_take_codes_too():
    assert cph.read_events(INPUTS / "yyyymm.csv", cut_off=202001).weight.size == 12
    log = cph.read_events({"week": [201951, 201952, 202001] * 30})
    assert (log.weight.tolist(), log.edges.tolist()) == ([30, 30, 30], [0, 1, 2, 3])
    fleet = {"id": [1, 2], "start": ["2019-W50", "2019-W51"], "stop": ["2020-W02"] * 2, "time": ["2020-W01"] * 2}
    assert cph.read_events(fleet, id="id").end == 4


# Running totals


@given(st.lists(st.integers(0, 9), min_size=4, max_size=30), st.sampled_from([0, 5000]), st.randoms())
def test_running_totals_are_differenced_in_any_order_of_rows(counts, carried_over, random):
    counts = [min(counts[0], 4), *counts[1:]]
    table = pd.DataFrame({"day": range(len(counts)), "cum_failures": carried_over + np.cumsum(counts)})
    log = cph.read_events(table.iloc[random.sample(range(len(counts)), len(counts))], count="cum_failures")
    assert log.weight.tolist() == counts[bool(carried_over) :]


def test_totals_under_another_name_are_asked_about_and_ordinary_counts_are_not():
    table = pd.read_csv(INPUTS / "cumulative.csv")
    assert cph.read_events(table).weight.sum() == 367
    table = table.rename(columns={"cumulative_count": "count"})
    with pytest.raises(cph.InputError, match="'count' never falls.*`cumulative=True`"):
        cph.read_events(table)
    assert cph.read_events(table, cumulative=True).weight.sum() == 367
    assert cph.read_events(table, cumulative=False).weight.sum() == table["count"].sum()
    rising = table.assign(count=np.random.default_rng(0).poisson(np.linspace(1, 30, len(table))))
    assert cph.read_events(rising).weight.tolist() == rising["count"].tolist()
    with pytest.raises(cph.InputError, match="running total cannot fall"):
        cph.read_events(rising, cumulative=True)


def test_a_total_of_something_else_is_no_count():
    assert cph.read_events({"time": [1, 4, 9], "cumulative miles": [120, 500, 940]}).weight.sum() == 3


def test_totals_that_are_read_off_at_odd_times_count_the_time_before():
    times = np.array([3, 4, 10, 12, 31, 36])
    log = cph.read_events({"time": times, "running total": 2 * times})
    assert log.edges.tolist() == times.tolist() and rates(log).tolist() == [2] * 5


# Two columns of times


@pytest.mark.parametrize("time", ["days_to_death", "days_to_last_follow_up"])
@pytest.mark.parametrize("with_flag", [True, False])
def test_the_time_comes_from_whichever_column_is_filled(time, with_flag):
    table = pd.read_csv(INPUTS / "two_time_columns.csv")
    source, flag = (table, "vital_status") if with_flag else (table.drop(columns="vital_status"), None)
    data = cph.read_lifetimes(source, time, flag)
    assert data.time.tolist() == table["days_to_death"].fillna(table["days_to_last_follow_up"]).tolist()
    assert data.event.tolist() == (table["vital_status"] == "Dead").tolist()


def test_a_death_never_takes_the_time_of_a_visit():
    text = "status,days_to_death,last_contact\ndead,10,4\nalive,,7\ndead,,5\nalive,,9\n"
    with pytest.raises(cph.InputError, match="Line 4, column 'days_to_death' is empty"):
        lifetimes(text, time="days_to_death")
    assert lifetimes(text, time="days_to_death", drop_incomplete=True).time.tolist() == [10, 7, 9]


def test_a_time_that_is_missing_here_and_there_is_not_filled():
    with pytest.raises(cph.InputError, match="Line 2, column 'time' is empty"):
        lifetimes("time,status,follow_up\n,0,9\n3,0,8\n4,0,7\n5,1,6\n")


def test_a_date_of_last_contact_ends_the_censored_rows():
    text = "start,end,last contact\n2020-01-01,2020-01-11,\n2020-01-01,,2020-01-06\n"
    data = lifetimes(text)
    assert (data.time.tolist(), data.event.tolist()) == ([10, 5], [1, 0])


def test_dropping_rows_of_one_outcome_warns_and_dropping_at_random_does_not():
    table = pd.read_csv(INPUTS / "two_time_columns.csv")
    options = {"time": "days_to_death", "event": "vital_status", "drop_incomplete": True}
    lopsided = cph.read_lifetimes(table, ignore="days_to_last_follow_up", **options)
    assert (
        "122 are censored" in lopsided._labels.cautions[0].message
        and "too high" in lopsided._labels.cautions[0].message
    )
    table["age"] = np.where(np.arange(len(table)) % 4 == 0, np.nan, np.arange(len(table)) % 31)
    assert not cph.read_lifetimes(table, covariates="age", **options)._labels.cautions


@pytest.mark.parametrize("options", [{}, {"time": "failures"}])
@pytest.mark.parametrize(
    "text",
    [
        "failures,right_censored\n1.5,7.5\n2.5,\n3.5,\n",
        "failures,right_censored\n1.5,7.5\n2.5\n3.5\n",
        "Failures;Suspensions\n1,5;7,5\n2,5;\n3,5;\n",
        "unit,failures,censored\na,1.5,\nb,2.5,\nc,3.5,\nd,,7.5\n",
    ],
)
def test_two_lists_of_times_are_stacked(text, options):
    data = lifetimes(text, **options)
    assert (data.time.tolist(), data.event.tolist()) == ([1.5, 2.5, 3.5, 7.5], [1, 1, 1, 0])


def test_two_lists_with_counts_and_tables_that_are_no_lists():
    data = lifetimes("failures,number of failures,right censored,number of right censored\n10,2,50,30\n20,1,,\n")
    assert (data.time.tolist(), data.event.tolist(), data.weight.tolist()) == ([10, 20, 50], [1, 1, 0], [2, 1, 30])
    with pytest.raises(cph.InputError, match="Column 'failures'"):
        lifetimes("time,failures,suspensions\n1,5,3\n2,4,7\n3,8,9\n4,3,20\n5,4,3\n")
    with pytest.raises(cph.InputError, match="'suspensions' may hold a list of censored times"):
        lifetimes("failures,suspensions,load\n1.5,3.5,7\n2.5,4.5,8\n", time="failures")


# One row for each period


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("options", [{}, {"id": "customer_id"}])
def test_person_periods_have_the_likelihood_of_their_lifetimes(first, options):
    table = pd.read_csv(INPUTS / "person_period.csv").sample(frac=1, random_state=0)
    whole = table.groupby("customer_id").max()
    expected = cph.Lifetimes(whole["month"], whole["event"], resolution=1.0, rounded="up")
    data = cph.read_lifetimes(table.assign(month=table["month"] - 1 + first), "month", **options)
    model, params = cph.StepHazard(), {"tau": [4.0], "rate": [0.1, 0.03]}
    assert model.log_likelihood(params, data) == pytest.approx(model.log_likelihood(params, expected))


def test_visits_at_odd_times_are_asked_about_and_lifetimes_that_share_a_unit_are_not():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(np.arange(30), 3), "time": rng.exponential(1, (30, 3)).cumsum(1).ravel()})
    with pytest.raises(cph.InputError, match="'id' has rows that seem to follow each unit.*`entry`"):
        cph.read_lifetimes(table.assign(event=np.tile([0, 0, 1], 30)), id="id")
    assert cph.read_lifetimes(table.assign(event=rng.integers(0, 2, 90)), id="id").entry is None


# Marks and flags of censoring


@pytest.mark.parametrize("right", ["12,5+", ">12,5", "> 12,5", ">=12,5", "\u226512,5", "12,5 +"])
@pytest.mark.parametrize("left", ["<15", "<= 15", "\u226415", "15-"])
def test_marks_on_times_are_censoring(right, left):
    data = lifetimes(f"time;note\n{left};\n{right};\n20;\n")
    assert (data.lower.tolist(), data.upper.tolist()) == ([0, 12.5, 20], [15, np.inf, 20])


def test_marks_beside_a_flag_must_agree_and_an_exponent_is_no_mark():
    assert lifetimes("time,event\n5+,0\n1e+2,1\n7,0\n").event.tolist() == [0, 1, 0]
    with pytest.raises(cph.InputError, match="Line 2, column 'event'.*marked as censored"):
        lifetimes("time,event\n5+,1\n7,0\n")
    assert lifetimes("time,arm\n5+,a\n7,b\n8,a\n").event.tolist() == [0, 1, 1]


@pytest.mark.parametrize("options", [{}, {"event": "left_censored"}, {"event": "left_censored", "event_value": 0}])
def test_a_flag_of_left_censoring(options):
    table = pd.read_csv(INPUTS / "left_flag.csv")
    data = cph.read_lifetimes(table, **options)
    assert data.upper.tolist() == table["time"].tolist()
    assert data.lower.tolist() == (table["time"] * (1 - table["left_censored"])).tolist()


def test_left_censoring_beside_right_censoring_and_flags_that_cannot_be_followed():
    data = lifetimes("time,status,left_censored\n5,0,1\n7,0,0\n9,1,0\n")
    assert (data.lower.tolist(), data.upper.tolist()) == ([0, 7, 9], [5, np.inf, 9])
    with pytest.raises(cph.InputError, match="'left_censored' marks rows whose event came before"):
        cph.read_lifetimes(INPUTS / "left_flag.csv", event="left_censored", event_value=1)
    with pytest.raises(cph.InputError, match="'interval_censored'.*`lower` and `upper`"):
        lifetimes("time,status,interval_censored\n5,1,1\n7,0,0\n9,1,0\n", event="status")


# Right truncation


@pytest.mark.parametrize("name", ["right_truncation", "truncation", "max_observable_time"])
def test_right_truncation_is_asked_about(name):
    table = pd.read_csv(INPUTS / "right_truncated.csv").rename(columns={"right_truncation": name})
    with pytest.raises(cph.InputError, match=f"'{name}' may hold right truncation.*`ignore`"):
        cph.read_lifetimes(table)


@pytest.mark.parametrize("mean_life", [10, 200])
def test_only_the_units_that_failed_by_a_date_get_a_warning(mean_life):
    warned = {"complete": 0, "truncated": 0}
    for seed in range(20):
        rng = np.random.default_rng(seed)
        start = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 365, 500), "D")
        table = pd.DataFrame(
            {"start": start, "end": start + pd.to_timedelta(rng.exponential(mean_life, 500) // 1, "D")}
        )
        for kind, rows in (("complete", table), ("truncated", table[table["end"] < "2024-01-01"])):
            warned[kind] += "right truncated" in said(cph.read_lifetimes(rows))
    assert warned["complete"] == 0 and warned["truncated"] >= (20 if mean_life == 200 else 10)


# Remarks


@pytest.mark.parametrize(("name", "remark"), [("Remarks", "still running"), ("Failure notes", "seal"), ("Misc", "x")])
def test_remarks_are_no_flag_where_the_dates_tell(name, remark):
    table = pd.DataFrame({"start": ["2020-01-01"] * 12, "end": ["2020-01-05", None] * 6, name: [remark] + [None] * 11})
    assert cph.read_lifetimes(table, cut_off="2020-02-01").event.tolist() == [1, 0] * 6


def test_remarks_are_asked_about_only_if_they_alone_speak_of_censoring():
    assert lifetimes("hours,Remarks\n5,\n7,cracked seal\n9,\n").event.all()
    with pytest.raises(cph.InputError, match="'Remarks'.*may tell events"):
        lifetimes("hours,Remarks\n5,\n7,suspended\n9,\n")


@pytest.mark.parametrize("separator", [";", "\t"])
@pytest.mark.parametrize("name", ["t0", "w"])
def test_decimal_commas_hide_no_question(name, separator):
    text = f"time;event;{name};site\n10,5;1;1,5;a\n20,5;0;2,25;b\n30,5;1;3,5;c\n".replace(";", separator)
    with pytest.raises(cph.InputError, match=f"'{name}' may hold"):
        lifetimes(text)
    assert "not used: site" in said(lifetimes(text, ignore=name))
