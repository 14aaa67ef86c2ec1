"""Files as people save them give the result of a clean one, or a message that settles the doubt."""

import datetime as dt
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, strategies as st

import cphazard as cph
from cphazard.readers import _workbook

TIME, EVENT = [1234.5, 20.25, 3.0], [1, 0, 1]
CLEAN = "time,event\n1234.5,1\n20.25,0\n3,1\n"


def read(content, **options):
    return cph.read_lifetimes(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def assert_clean(data):
    assert data.time.tolist() == TIME and data.event.tolist() == EVENT


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        "sep=;\ntime;event\n1234,5;1\n20,25;0\n3;1",
        "time;event;café\n1.234,5;1;é\n20,25;0;x\n3;1;y\n".encode("cp1252"),
        'time,event\n"1,234.5",1\n20.25,0\n3,1\n',
        "time;event\n1\u00a0234,5;1\n20,25;0\n3;1\n",
        "  time   event\n1234.5       1\n 20.25       0\n     3       1\n",
        "time event\n1234,5 1\n20,25 0\n3 1\n",
        " TIME , Status \n1234.5, 1\n20.25, 0\n3, 1\n",
        "Returns, exported 2024\n\nDuration (hours),event,\n1234.5,1,\n,,\n20.25,0,\n\n3,1,\n\n",
        '"","time","event"\n"1",1234.5,1\n"2",20.25,0\n"3",3,1\n',
        '"time" "event"\n"1" 1234.5 1\n"2" 20.25 0\n"3" 3 1\n',
        *(
            f"time,status\n1234.5,{a}\n20.25,{b}\n3,{a}\n"
            for a, b in ("FS", "TF", "YN", ("TRUE", "false"), ("yes", "no"), ("Failed", "censored"), ("1.0", "0.0"))
        ),
        "time,status\n1234.5,Failed\n20.25,Running\n3,Failed\n",
    ],
)
def test_the_same_result_as_a_clean_file(content):
    assert_clean(read(content))


def test_states_with_no_word_for_a_failure_are_not_guessed():
    with pytest.raises(cph.InputError, match="not clear which value marks an event"):
        read("time,status\n1234.5,working\n20.25,running\n3,working\n")


@pytest.mark.parametrize(
    "content", ["1234.5\n20.25\n3\n", "hours\n1234,5\n20,25\n3\n", "time,status\n1234.5,1\n20.25,1\n3,1\n"]
)
def test_all_rows_are_events(content):
    data = read(content)
    assert data.time.tolist() == TIME and data.event.all()


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        ("time,status\n1234.5,2\n20.25,1\n3,2\n", "`event_value", {"event_value": 2}),
        ("time,censored\n1234.5,0\n20.25,1\n3,0\n", "Which value marks an event", {"event_value": 0}),
        ("time,relapsed\n1234.5,1\n20.25,0\n3,1\n", "Which value marks an event", {"event": "relapsed"}),
        ("time,duration,event\n1234.5,1,1\n20.25,1,0\n3,1,1\n", "`time", {"time": "time"}),
        ("1234.5,1\n20.25,0\n3,1\n", "`time", {"time": "1", "event": "2"}),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(content, message, remedy):
    with pytest.raises(cph.InputError, match=message):
        read(content)
    assert_clean(read(content, **remedy))


def test_a_mark_that_could_be_decimal_or_thousands():
    content = "time;event\n1.160;1\n20;0\n"
    with pytest.raises(cph.InputError, match="Line 2.*`decimal"):
        read(content)
    assert [read(content, decimal=mark).time[0] for mark in ".,"] == [1.16, 1160]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,event\n", "no rows"),
        ("time,event\n1,1\n,0\n", "Line 3, column 'time' is empty"),
        ("time,event\n1,1\nNA,NA\n", "Line 3"),
        ("time,event\n1,1\n\n-2,0\n", "Line 4, column 'time' holds -2"),
        ("time,event\n1,1\n2\n", "Line 3, column 'event' is empty"),
        ("time,event\n1,1\n2,0\nTotal,1\n", "Line 4, column 'time' holds 'Total'"),
        ("time,event\n1,1\n1,234,0\n3,1\n", "Line 3 has more fields"),
        ("time,status\n1,F\n2,F\n", "`event_value"),
        ("1,5\n2,25\n", "`delimiter"),
        ("start,end,event\n01/02/2024,03/04/2024,1\n", "`date_order"),
        ("start,end,event\n2024-01-02,,0\n2024-01-02,2024-02-02,1\n", "Line 2, column 'end' is empty"),
        ("start,end,event\n2024-03-02,2024-02-02,1\n", "before the start"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x01 binary stuff", "not a text table"),
        (b"PK\x03\x04 broken", "xlsx"),
        (b"PAR1 broken", "Parquet"),
    ],
)
def test_a_clear_error(content, message):
    with pytest.raises(cph.InputError, match=message):
        read(content)


def test_frames_parquet_and_workbooks(tmp_path):
    frame = pd.DataFrame({"time": TIME, "event": np.array(EVENT, bool)})
    frame.to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"about": ["notes"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Returns", startrow=2, startcol=1, index=False)
    for source in (frame, frame.convert_dtypes(), pl.from_pandas(frame), tmp_path / "a.parquet", tmp_path / "a.xlsx"):
        assert_clean(cph.read_lifetimes(source))
    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        frame.iloc[:1].to_excel(book, sheet_name="Other", index=False)
    with pytest.raises(cph.InputError, match="`sheet.*'Returns', 'Other'"):
        cph.read_lifetimes(tmp_path / "a.xlsx")
    assert_clean(cph.read_lifetimes(tmp_path / "a.xlsx", sheet="returns"))


def test_a_sheet_as_people_keep_it(tmp_path):
    frame = pd.DataFrame({"Supplier": ["A", "B"] * 3, "Months in service": range(1, 7), "Returned?": ["Yes", "No"] * 3})
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Exported from the returns system": []}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Returns", index=False)
    with pytest.raises(cph.InputError, match="Name it with `time`.*'Months in service'"):
        cph.read_lifetimes(path)
    with pytest.raises(cph.InputError, match="'Returned\\?' .* may tell events"):
        cph.read_lifetimes(path, "Months in service")
    data = cph.read_lifetimes(path, "Months in service", "Returned?")
    assert data.unit == "months" and data.time.tolist() == [1, 2, 3, 4, 5, 6] and data.event.sum() == 3


@pytest.mark.parametrize(
    ("name", "unit"), [("Days to relapse", "days"), ("Second failure", None), ("Year of test", None), ("h", None)]
)
def test_only_a_plural_first_word_is_a_unit(name, unit):
    assert cph.read_lifetimes({name: [1.0, 2.0]}, name).unit == unit


def test_a_workbook_past_its_limit_is_refused_unopened(tmp_path, monkeypatch):
    monkeypatch.setattr(_workbook, "MAX_WORKBOOK_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 2**21)
    with pytest.raises(cph.InputError, match="unpacks to over"):
        cph.read_lifetimes(tmp_path / "a.xlsx")


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y-%m-%dT%H:%M:%S+02:00", None])
def test_dates_become_durations(form):
    frame = pd.DataFrame(
        {"start": pd.to_datetime(["2024-01-20", "2024-02-01"]), "end": pd.to_datetime(["2024-01-22", "2024-03-01"])}
    )
    source = frame if form is None else io.StringIO(frame.to_csv(index=False, date_format=form))
    data = cph.read_lifetimes(source, unit="hours")
    assert data.time.tolist() == [48, 29 * 24] and data.unit == "hours"


def test_timedeltas_become_durations():
    frame = pd.DataFrame({"time": [dt.timedelta(hours=36), dt.timedelta(days=3)]})
    for source in (frame, pl.from_pandas(frame), io.StringIO(frame.to_csv(index=False))):
        data = cph.read_lifetimes(source)
        assert data.time.tolist() == [1.5, 3] and data.unit == "days"


def test_an_event_log_of_dates_gives_change_points_as_dates():
    days = [*range(1, 21), *range(40, 400, 40)]
    log = {"when": [str(dt.date(2020, 1, 1) + dt.timedelta(day)) for day in days[::-1]]}
    data = cph.read_events(log, origin="2020-01-01", end="2021-02-04")
    assert sorted(data.epochs) == days and data.end == 400
    assert cph.fit(cph.EventRate(), data).to_dict()["parameters"]["tau[0]"]["dates"]["median"] in (
        "2020-01-21",
        "2020-01-22",
    )
    assert "starts the clock" in cph.read_events(log)._labels.notes[0]
    with pytest.raises(cph.InputError, match="`time` or with `gaps"):
        cph.read_events(io.StringIO("3\n4\n5\n"))


def test_formulas_code_categories_and_run_no_other_code():
    frame = pd.DataFrame({"time": [1.0, 2, 3, 4], "event": 1, "load": [1.0, 2, 4, 8], "line a": list("xyxz")})
    data = cph.read_lifetimes(frame, formula="center(np.log2(load)) + `line a`")
    assert data.covariate_names[1:] == ("line a[T.y]", "line a[T.z]")
    np.testing.assert_allclose(data.covariates[:, 0], [-1.5, -0.5, 0.5, 1.5])
    from cphazard.readers._covariates import new_rows

    np.testing.assert_allclose(new_rows(data._labels, {"load": 16, "line a": "z"}), [[2.5, 0, 1]])
    for formula, message in (
        ("open(load)", "not offered"),
        ("I(load.real)", "not offered"),
        ("weight", "weight"),
        ("time ~ load", "right-hand"),
    ):
        with pytest.raises(cph.InputError, match=message):
            cph.read_lifetimes(frame, formula=formula)


@given(
    st.lists(st.tuples(st.integers(0, 10**8), st.booleans()), min_size=1, max_size=20),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("   ", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
)
def test_any_dialect_round_trips(rows, marks, encoding, ending, titled):
    lines = [marks[0].join((f"{t / 100:.2f}".replace(".", marks[1]), str(int(e)))) for t, e in rows]
    data = read(ending.join(["Données"] * titled + [f"Time{marks[0]}Event", *lines]).encode(encoding))
    assert data.time.tolist() == [t / 100 for t, _ in rows] and data.event.tolist() == [e for _, e in rows]


@given(
    st.one_of(
        st.binary(max_size=60),
        st.text('0123456789,;.\t\n\r" -e:/aF', max_size=60).map(lambda text: f"time,event\n{text}".encode()),
    )
)
def test_any_bytes_give_valid_data_or_an_input_error(content):
    try:
        data = read(content)
    except cph.InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(data.time).all() and (data.time >= 0).all()
