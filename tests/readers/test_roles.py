"""A column that changes what the rows mean is used and reported, or asked about."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from hypothesis import given, strategies as st

import cphazard as cph

INPUTS = DATA / "inputs"


def read(name, **options):
    return cph.read_lifetimes(INPUTS / f"{name}.csv", **options)


def notes(data):
    return " ".join(data._labels.notes)


def fitted(command, name, *options):
    status, out, error = command(INPUTS / f"{name}.csv", "--json", "--draws", "100", *options)
    assert status == 0, error
    return json.loads(out)


@pytest.mark.parametrize("name", ["cnsr", "cnsr_multi"])
@pytest.mark.parametrize("options", [{}, {"time": "AVAL"}, {"time": "AVAL", "event": "CNSR"}])
def test_cnsr_is_0_for_an_event(name, options):
    data = read(name, **options)
    assert data.event.sum() == 129 and "0 for an event" in notes(data)


@pytest.mark.parametrize(
    "name", ["still_running", "isActive", "Not failed", "event_free", "OK?", "in service", "runout"]
)
def test_a_flag_whose_name_means_not_failed_is_asked_about(name):
    frame = pd.read_csv(INPUTS / "active.csv").rename(columns={"still_running": name})
    for options in ({}, {"event": name}):
        with pytest.raises(cph.InputError, match="event_value"):
            cph.read_lifetimes(frame, **options)
    assert cph.read_lifetimes(frame, event=name, event_value="no").event.sum() == 129


def test_a_second_flag_must_agree_or_be_chosen():
    frame = pd.DataFrame({"time": [1, 2, 3, 4], "status": [1, 1, 0, 1], "censored": [0, 0, 1, 0]})
    assert cph.read_lifetimes(frame).event.sum() == 3
    frame["censored"] = [1, 0, 1, 0]
    with pytest.raises(cph.InputError, match="'censored'.*disagrees with 'status'"):
        cph.read_lifetimes(frame)
    assert "'censored' looks like an event flag" in notes(cph.read_lifetimes(frame, event="status"))


@pytest.mark.parametrize("name", ["count", "weibullpp"])
def test_counts_are_used_and_reported(command, name):
    found = fitted(command, name, "--at", "1000")
    assert round(found["survival"][0]["mean"], 3) in (0.992, 0.993) and found["units"] == 2015
    assert "weight" in [column["role"] for column in found["columns"]]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("entry", {}),
        ("startstop", {}),
        ("startstop", {"time": "stop"}),
        ("startstop", {"start": "start", "stop": "stop"}),
    ],
)
def test_rows_are_at_risk_from_their_entry(name, options):
    data = read(name, **options)
    assert round(data.event.sum() / (data.time - data.entry).sum(), 3) == 0.103


def test_numbers_that_could_be_a_calendar_are_asked_about():
    with pytest.raises(cph.InputError, match="far from 0"):
        cph.read_lifetimes({"start": [2001, 2003], "end": [2005, 2004], "event": [1, 0]})
    with pytest.raises(cph.InputError, match="'entry' looks like late entry.*ignore"):
        cph.read_lifetimes({"entry": [0, 9], "time": [5, 4], "event": [1, 0]})


@pytest.mark.parametrize("name", ["sentinel_end", "open_end"])
def test_units_still_running_need_a_cut_off(command, name):
    status, _, error = command(INPUTS / f"{name}.csv")
    assert status == 2 and "--cut-off" in error
    assert command(INPUTS / f"{name}.csv", "--drop-incomplete")[0] == 2
    found, frame = fitted(command, name, "--cut-off", "2023-12-31"), pd.read_csv(INPUTS / "sentinel_end.csv")
    assert found["events"] == frame["event"].sum() and found["log_bayes_factor_change"] < 0


@pytest.mark.parametrize("end", ["", "9999-12-31", "31.12.2999", "2099-12-31", "running"])
def test_the_cut_off_censors_open_and_later_ends_and_drops_later_starts(end):
    text = f"start,end\n2020-01-01,2020-01-11\n2020-01-01,{end}\n2020-01-21,2020-03-01\n2020-02-05,2020-02-06\n"
    data = cph.read_lifetimes(io.StringIO(text), cut_off="2020-01-31")
    assert (data.time.tolist(), data.event.tolist()) == ([10, 30, 10], [1, 0, 0]) and "1 rows start after" in notes(
        data
    )


def test_a_cut_off_that_cannot_apply():
    with pytest.raises(cph.InputError, match="needs columns of dates"):
        cph.read_lifetimes({"time": [1.0]}, cut_off="2020-01-31")
    dated = {"start": ["2020-01-01"] * 2, "end": ["2020-01-05", None], "event": [1, 1]}
    with pytest.raises(cph.InputError, match="marked as an event"):
        cph.read_lifetimes(dated, cut_off="2020-01-31")


def test_the_cut_off_of_inspections_and_of_logs():
    frame = {"start": ["2020-01-01"] * 2, "lower": ["2020-01-05"] * 2, "upper": ["2020-01-09", "2020-03-01"]}
    data = cph.read_lifetimes(frame, cut_off="2020-01-31")
    assert (data.lower.tolist(), data.upper.tolist()) == ([4, 4], [8, np.inf])
    log = cph.read_events({"date": ["2020-01-01", "2020-01-11", "2020-03-01"]}, cut_off="2020-01-31")
    assert (log.epochs.tolist(), float(log.end)) == ([10], 30)


def test_a_stated_unit_is_converted(command):
    found = fitted(command, "hours", "--unit", "days", "--changes", "0")
    assert round(found["parameters"]["rate[0]"]["mean"], 3) == 0.036 and found["unit"] == "days"
    data = cph.read_lifetimes({"time_h": [48.0], "entry": [24.0]}, time="time_h", unit="days")
    assert (data.time[0], data.entry[0]) == (2, 1)
    mixed = cph.read_lifetimes({"time": [2.0, 1.0], "unit": ["days", "week"]})
    assert (mixed.time.tolist(), mixed.unit) == ([2, 7], "days")
    with pytest.raises(cph.InputError, match="cycles, which cannot"):
        cph.read_lifetimes({"time (cycles)": [1.0]}, unit="days")
    weeks, days = (
        json.loads(command("leukemia", "--json", "--changes", "0", *u)[1]) for u in (["--unit", "weeks"], [])
    )
    assert weeks["parameters"]["rate[0]"]["mean"] == pytest.approx(7 * days["parameters"]["rate[0]"]["mean"])


@pytest.mark.parametrize(("name", "scale"), [("survival", 1), ("y", 1), ("Percent alive", 100)])
def test_points_of_a_curve_are_not_lifetimes(name, scale):
    frame = pd.read_csv(INPUTS / "km_curve.csv")
    with pytest.raises(cph.InputError, match="survival curve"):
        cph.read_lifetimes({"time": frame["time"], name: scale * frame["survival"]})


def test_sampling_weights(command):
    assert "--sampling-weight" in fitted(command, "survey_weights", "--weight", "w")["warnings"][0]
    found, w = (
        fitted(command, "survey_weights", "--sampling-weight", "w"),
        pd.read_csv(INPUTS / "survey_weights.csv")["w"],
    )
    assert found["units"] == pytest.approx(w.sum() ** 2 / (w @ w)) and found["log_bayes_factor_change"] < np.log(3)
    assert not any("Weights" in text for text in found["warnings"])
    whole = cph.read_lifetimes({"time": np.arange(1.0, 41), "wt": 1000 + np.arange(40) ** 2}, weight="wt")
    assert "sampling_weight" in whole._labels.cautions[0].message


def test_a_code_for_an_unknown_time_gets_a_warning():
    assert "9999" in cph.read_lifetimes({"time": [5, 80, 9999]})._labels.cautions[0].message
    assert not cph.read_lifetimes({"time": [5, 800, 999]})._labels.cautions


def test_logs_whose_clock_starts_far_from_0(command):
    for name in ("unix", "two_digit_years"):
        assert fitted(command, name, "--model", "events")["log_bayes_factor_change"] < 0
    assert cph.read_events(INPUTS / "two_digit_years.csv")._labels.origin.startswith("1955-03-19")
    years = {"time": np.linspace(1851.2, 1962.2, 30)}
    with pytest.raises(cph.InputError, match="`origin`"):
        cph.read_events(years)
    assert cph.read_events(years, origin=1851, end=1963).end == 112
    assert cph.read_events(years, origin=0).epochs[0] == 1851.2


@pytest.mark.parametrize("form", ["%d-%b-%y", "%d%b%y", "%b %d, %y", "%d.%m.%y"])
def test_short_years_lie_in_the_shortest_run(form):
    for years in ([1958, 1971, 1984], [1995, 2003, 2011], [2015, 2020, 2031]):
        days = pd.to_datetime([f"{year}-03-19" for year in years])
        log = cph.read_events({"date": days.strftime(form)})
        assert log._labels.origin.startswith(str(years[0])) and log.epochs[-1] == (days[-1] - days[0]).days


def test_a_row_that_ends_the_observation_is_no_event():
    log = cph.read_events({"time": [1, 4, 9], "status": ["failure", "failure", "end"]})
    assert (log.epochs.tolist(), float(log.end)) == ([1, 4], 9)
    assert cph.read_events({"gap": [1, 3, 5], "event": [1, 1, 0]}).end == 9
    assert cph.read_events({"time": [1, 4, 9], "event": ["fire", "flood", "fire"]}).weight.sum() == 3
    for column, question in (
        ({"type": ["leak", "leak", "End of observation"]}, "are no events"),
        ({"censored": [0, 0, 1]}, "which rows are events"),
        ({"event": [1, 0, 1]}, "others follow it"),
        ({"machine_id": ["a", "a", "b"]}, "several units"),
        ({"n": [3, 1, 2]}, "how many events"),
    ):
        with pytest.raises(cph.InputError, match=question):
            cph.read_events({"time": [1, 4, 9], **column})


def test_the_exposure_of_counts_is_found():
    found, named = (
        cph.read_events(INPUTS / "offset.csv", **o) for o in ({}, {"count": "count", "exposure": "exposure"})
    )
    assert found.exposure.tolist() == named.exposure.tolist() and found.exposure.max() > 1


def test_the_clock_of_a_unit_runs_on_through_its_rows():
    frame = pd.DataFrame(
        {
            "id": ["a", "b", "a"],
            "start": ["2020-01-11", "2020-02-01", "2020-01-01"],
            "stop": ["2020-01-31", "2020-02-06", "2020-01-11"],
            "event": [1, 1, 0],
        }
    )
    data = cph.read_lifetimes(frame)
    assert (data.entry.tolist(), data.time.tolist()) == ([10, 0, 0], [30, 5, 10]) and "clock runs on" in notes(data)
    assert cph.read_lifetimes(frame.rename(columns={"id": "pump"}), id="pump").time.tolist() == [30, 5, 10]
    assert cph.read_lifetimes(frame, ignore="id").time.tolist() == [20, 5, 10]
    with pytest.raises(cph.InputError, match="two rows at once"):
        cph.read_lifetimes(frame.assign(start="2020-01-01"))
    with pytest.raises(cph.InputError, match="two rows at once.*ignore"):
        cph.read_lifetimes({"patient": [1, 1, 2], "time": [3, 4, 5], "status": [1, 1, 0]})


def test_categories_and_arms_keep_their_labels():
    def names(values, name="site"):
        return cph.read_lifetimes({"time": [1, 2, 3], name: values}, event=False, covariates=[name]).covariate_names

    assert names(pd.Categorical(["a", "b ", "c"])) == names(["a", "b ", "c"]) == ("site[T.b]", "site[T.c]")
    assert names(["EU", "NA", "EU"], "region") == ("region[T.NA]",) and names(["+", "-", "+"]) == ("site[T.-]",)
    with pytest.raises(cph.InputError, match="to keep that as a category"):
        names(["M", "F", "NA"])
    arms = cph.read_lifetimes({"time": [1, 2], "arm": [20240101, 20240102]}, event=False, group="arm")
    assert arms._labels.groups == ("20240101", "20240102")


def test_columns_of_lists_get_a_message(tmp_path):
    pd.DataFrame({"time": [1.0, 2.0], "tags": [[1], [2, 3]]}).to_parquet(tmp_path / "a.parquet")
    assert "tags" in notes(cph.read_lifetimes(tmp_path / "a.parquet"))
    for options in ({"covariates": "tags"}, {"time": "tags"}, {"event": "tags"}, {"formula": "tags"}):
        with pytest.raises(cph.InputError, match="tags"):
            cph.read_lifetimes(tmp_path / "a.parquet", **options)


def cohort():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 20, 80)
    return pd.DataFrame(
        {"time": entry + rng.exponential(10, 80), "event": rng.integers(0, 2, 80), "entry": entry}
    ).assign(count=rng.integers(1, 9, 80))


_NAMES = {
    "entry": ["entry", "enter", "t start", "entry time", "truncation", "age at entry", "start", "t0", "from", "x7"],
    "count": ["count", "quantity", "qty", "freq", "number of units", "n", "weight", "cases", "failure count"],
    "event": ["event", "status", "failed", "died", "censored", "still running", "cnsr", "flag", "x8"],
}
_STYLES = [str, str.upper, str.title, lambda name: name.replace(" ", "_"), lambda name: f" {name} "]


@given(
    st.fixed_dictionaries({k: st.sampled_from(v) for k, v in _NAMES.items()}), st.sampled_from(_STYLES), st.randoms()
)
def test_renaming_and_reordering_never_change_the_data_silently(names, style, random):
    frame, truth = cohort(), cph.read_lifetimes(cohort())
    frame["event"] = 1 - frame["event"] if names["event"] in ("censored", "still running", "cnsr") else frame["event"]
    frame = frame[random.sample(list(frame), 4)].rename(columns={old: style(new) for old, new in names.items()})
    try:
        data = cph.read_lifetimes(frame)
    except cph.InputError as error:
        assert any(style(name).strip() in str(error) for name in names.values())
        return
    for field in ("time", "event", "entry", "weight"):
        np.testing.assert_array_equal(getattr(data, field), getattr(truth, field))


@given(st.sampled_from(["entry", "count", "censored", "exposure", "subject"]), st.sampled_from(_STYLES))
def test_an_added_column_of_that_kind_is_used_or_asked_about(name, style):
    rng, frame = np.random.default_rng(1), cohort()
    others = {"censored": rng.integers(0, 2, 80), "exposure": rng.uniform(1, 9, 80), "subject": np.arange(80) // 2}
    try:
        data = cph.read_lifetimes(frame[["time", "event"]].assign(**{style(name): {**frame, **others}[name]}))
    except cph.InputError as error:
        assert style(name).strip() in str(error) and "`ignore`" in str(error)
        return
    assert style(name).strip() in dict(data._labels.columns).values()


@given(st.sets(st.sampled_from(range(12)), min_size=1))
def test_ordinary_columns_change_nothing_and_raise_no_question(chosen):
    rng, frame = np.random.default_rng(2), cohort()[["time", "event"]]
    ordinary = {
        **{"id": np.arange(80), "age": rng.integers(40, 80, 80), "sex": rng.integers(1, 3, 80)},
        **{"weight": rng.integers(50, 110, 80), "platelet count": rng.integers(100, 400, 80)},
        **{"site id": rng.integers(1, 5, 80), "time in days": 7 * frame["time"], "exposure": rng.integers(0, 2, 80)},
        **{"smoking status": rng.choice(["never", "former"], 80), "entry date": "2020-01-01"},
        **{"frequency (Hz)": rng.choice([50, 60], 80), "score": rng.uniform(size=80)},
    }
    data = cph.read_lifetimes(frame.assign(**dict(item for i, item in enumerate(ordinary.items()) if i in chosen)))
    assert dict(data._labels.columns) == {"time": "time", "event": "event"} and data.entry is None


def claims(**columns):
    sold = pd.date_range("2024-01-01", periods=8, freq="11D")
    returned = (sold + pd.Timedelta(days=40)).where([True, True, True, False, False, False, False, False])
    return pd.DataFrame({"ship date": sold, "return date": returned, **columns})


def test_labels_that_running_units_share_are_no_flag():
    data = cph.read_lifetimes(claims(model=["X1", "X2"] * 4), cut_off="2024-12-31")
    assert data.event.tolist() == [1, 1, 1, 0, 0, 0, 0, 0]


def test_a_label_that_only_ended_units_hold_is_asked_about():
    table = claims(reason=["broken", "broken", "unwanted", *["unwanted"] * 5])
    with pytest.raises(cph.InputError, match="'reason'.*`all_events=True`.*`ignore`"):
        cph.read_lifetimes(table, cut_off="2024-12-31")
    for remedy in ({"ignore": "reason"}, {"all_events": True}):
        assert cph.read_lifetimes(table, cut_off="2024-12-31", **remedy).event.sum() == 3


@pytest.mark.parametrize("role", ["covariates", "group"])
def test_a_control_that_is_not_the_reference_is_pointed_out(role):
    def notes(arms, **options):
        table = {"time": [1.5, 2.5, 3.5, 4.5], "event": [1, 1, 0, 1], "arm": arms * 2}
        return " ".join(cph.read_lifetimes(table, **{role: "arm"}, **options)._labels.notes)

    assert "compared with 'Drug'" in notes(["Placebo", "Drug"])
    assert not notes(["Placebo", "Drug"], reference={"arm": "Drug"})
    assert not notes(["Control", "Drug"])
    assert not notes(["A", "B"])
