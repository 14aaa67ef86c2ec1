"""Choosing rows, and the files of SAS, Stata and SPSS."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, strategies as st

import cphazard as cph

FRAME = pd.DataFrame(
    {
        "time": [1.0, 2, 3, 4, 5],
        "event": [1, 0, 1, 1, 0],
        "age": [50, 61, None, 70, 45],
        "study arm": ["new drug", "old", "new drug", "old", "O'Neil"],
        "seen": ["2020-01-01", "2020-06-01", "2021-01-01", "2021-06-01", "2022-01-01"],
    }
)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("study arm == new drug", [1, 3]),
        ("`study arm`='OLD' & age>=70", [4]),
        ('study arm != "O\'Neil" and not (age < 60 or time = 4)', [2]),
        ("age != 50", [2, 4, 5]),
        ("time in (1, 2) | study arm not in [old, new drug]", [1, 2, 5]),
        ("seen >= 2021-01-01", [3, 4, 5]),
        ("event < time", [2, 3, 4, 5]),
        (["time > 1", "time < 4"], [2, 3]),
        ({"study arm": "old", "time": [2, 3]}, [2]),
    ],
)
def test_where_chooses_rows_and_says_so(where, kept):
    data = cph.read_lifetimes(FRAME, where=where)
    assert data.time.tolist() == kept and f"{len(kept)} of 5 rows" in data._labels.notes[0]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("study arm == nwe", "never holds 'nwe'"),
        ("height > 2", "no column 'height'"),
        ("time > 9", "No row"),
        ("study arm > old", "cannot order"),
        ("time", "cannot be read"),
        ("print('x') == 1", "cannot be read"),
        ("(" * 99 + "time > 1" + ")" * 99, "cannot be read"),
    ],
)
def test_a_condition_that_cannot_be_used(where, message):
    with pytest.raises(cph.InputError, match=message):
        cph.read_lifetimes(FRAME, where=where)


_TOKENS = "time age seen study arm old 2 == < != in not and or ( ) , ' ` . 2021-01-01"


@given(st.lists(st.sampled_from(_TOKENS.split())))
def test_any_condition_chooses_rows_or_gets_a_message(tokens):
    try:
        assert set(cph.read_lifetimes(FRAME, where=" ".join(tokens)).time) <= set(FRAME["time"])
    except cph.InputError as error:
        assert "where" in str(error) or "column" in str(error)


def test_incomplete_rows_are_dropped_only_on_request_and_reported(command, tmp_path):
    FRAME.assign(event=[1, 0, 1, None, 0]).to_csv(tmp_path / "a.csv", index=False)
    status, _, error = command(tmp_path / "a.csv")
    assert status == 2 and "--drop-incomplete" in error
    found = json.loads(command(tmp_path / "a.csv", "--drop-incomplete", "--json")[1])
    assert found["n"] == 4 and "1 of 5 rows were dropped as incomplete: 1 lack 'event' (lines 5)." in found["notes"]
    data = cph.read_lifetimes(tmp_path / "a.csv", covariates="age", drop_incomplete=True)
    assert data.time.tolist() == [1, 2, 5] and "1 lack 'age'" in data._labels.notes[0]
    assert cph.read_events({"time": [1, None, 3]}, drop_incomplete=True).epochs.tolist() == [1, 3]


ADAM = pd.DataFrame(
    {
        "USUBJID": ["a", "b", "c", "d"] * 2,
        "PARAMCD": ["OS"] * 4 + ["PFS"] * 4,
        "PARAM": ["Overall survival"] * 4 + ["Progression-free survival"] * 4,
        "AVAL": [10.0, 20, 30, 40, 5, 6, 7, 8],
        "AVALU": "DAYS",
        "CNSR": [0.0, 1, 0, 2, 0, 0, 0, 1],
        "EVNTDESC": ["DEATH", "ALIVE"] * 4,
        "STARTDT": pd.Timestamp("2020-01-01").date(),
        "TRTP": ["A", "B"] * 4,
    }
)
WRITERS = {"xpt": pyreadstat.write_xport, "dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}


@pytest.mark.parametrize("kind", WRITERS)
def test_an_adam_table_needs_no_options_and_one_with_two_endpoints_asks(kind, tmp_path, command):
    path = tmp_path / f"adtte.{kind}"
    WRITERS[kind](ADAM[:4], str(path))
    data = cph.read_lifetimes(path)
    assert (data.time.tolist(), data.event.tolist(), data.unit) == ([10, 20, 30, 40], [1, 0, 1, 0], "days")
    WRITERS[kind](ADAM, str(path))
    status, _, error = command(path)
    assert status == 2 and "'OS', 'PFS'" in error and "--where PARAMCD==OS" in error
    assert cph.read_lifetimes(path, where="PARAMCD==PFS").event.tolist() == [1, 1, 1, 0]
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(cph.InputError, match="cannot be read"):
        cph.read_lifetimes(path)


def test_a_damaged_sas_data_set_is_named_as_one(tmp_path):
    (tmp_path / "a").write_bytes(bytes(12) + b"\xc2\xea\x81\x60" + bytes(2000))
    with pytest.raises(cph.InputError, match="SAS file cannot be read"):
        cph.read_lifetimes(tmp_path / "a")


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_name_flags_and_categories(kind, tmp_path):
    frame, path = pd.DataFrame({"time": [1.0, 2, 3], "status": [1, 2, 1], "drug": [3, 1, 2]}), tmp_path / "a"
    labels = {"status": {1: "Alive", 2: "Dead"}, "drug": {1: "placebo", 2: "low", 3: "high"}}
    WRITERS[kind](frame, str(path), variable_value_labels=labels)
    data = cph.read_lifetimes(path, covariates="drug")
    assert data.event.tolist() == [0, 1, 0] and data.covariate_names == ("drug[T.low]", "drug[T.high]")
    assert cph.read_lifetimes(path, event_value=1).event.tolist() == [1, 0, 1]
    assert [cph.read_lifetimes(path, where=f"drug == {v}").time.tolist() for v in (2, "low")] == [[3], [3]]


def test_the_columns_of_stset_are_used(tmp_path):
    frame = pd.DataFrame({"_st": [1, 1, 0], "_d": [1, 0, np.nan], "_t": [5, 9, np.nan], "_t0": [0, 2, np.nan]})
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    data = cph.read_lifetimes(tmp_path / "a.dta")
    assert (data.time.tolist(), data.event.tolist(), data.entry.tolist()) == ([5, 9], [1, 0], [0, 2])
