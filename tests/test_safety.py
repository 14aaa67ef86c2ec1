"""Formulas run no code, and what is written harms no other file and no reader."""

import builtins
import csv
import io
import json
import os
import stat

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from hypothesis import example, given, settings, strategies as st

import cphazard as cph
from cphazard.inference import _memory

FRAME = pd.DataFrame(
    {"time": [1.0, 2, 3, 4], "event": 1, "x": [1.0, 3, 2, 5], "a b": [2.0, 1, 7, 3], "g": list("abab")}
)
_QUOTES = [
    "'`'",
    '"`"',
    "`",
    "'",
    '"',
    "\\",
    "`x`",
    "`a b`",
    "'a'",
    "x",
    "1",
    " + ",
    ", ",
    " == ",
    "(",
    ")",
    "[",
    "]",
    "#",
]
_AROUND = st.lists(st.sampled_from(_QUOTES), max_size=4).map("".join)
_FORMS = ["I({})", "{{{}}}", "C(g, levels=[{}])", "center(x + {})", "np.log({})", "Q({})", "x + {}", "I(x == '{}')"]


@pytest.fixture(scope="module")
def calls():
    made = []
    builtins.tripwire = lambda *_: made.append(1) or "a"
    yield made
    del builtins.tripwire


@settings(max_examples=500)
@given(st.sampled_from(_FORMS), _AROUND, st.sampled_from(["tripwire()", '"+tripwire()+"', "C(g, tripwire)"]), _AROUND)
@example("I({})", "x + ('`' == ", "tripwire()", " == '`')")
@example("C(g, levels=[{}])", "'", '"+tripwire()+"', "'")
def test_no_formula_runs_code(calls, form, before, call, after):
    try:
        data = cph.read_lifetimes(FRAME, formula=form.format(before + call + after))
        assert data.covariates.shape[0] == 4
    except cph.InputError:
        pass
    assert not calls


def test_a_saved_fit_from_a_stranger_runs_no_code(calls, tmp_path):
    old = cph.load(DATA / "format_1" / "regression.nc")
    coding = {**json.loads(old.data._labels.coding), "formula": "I(age + ('`' == tripwire() == '`')) + line"}
    cph.Fit(
        old.model, old.data._labelled(coding=json.dumps(coding)), old.method, old.draws, old.stats, old.settings
    ).save(tmp_path / "fit.nc")
    with pytest.raises(cph.InputError, match="not offered"):
        cph.load(tmp_path / "fit.nc").hazard(10.0, {"age": 1.0, "line": "a"})
    assert not calls


@pytest.mark.parametrize("formula", ["scale", "1", "I(x + 9**9**9)", "I([x] * 99)", "poly(x, 10000)", "I(x > 'a')"])
def test_a_formula_that_makes_no_columns_gets_a_message(formula):
    with pytest.raises(cph.InputError, match="formula"):
        cph.read_lifetimes(FRAME, formula=formula)


def test_usual_formulas_still_work_and_a_number_is_no_column():
    formula = "np.log(`a b` + 1) + I(x**2 / 10**3) + C(g, contr.treatment(base='b')) + Q('a b')"
    assert cph.read_lifetimes(FRAME, formula=formula).covariates.shape == (4, 4)
    data = cph.read_lifetimes(io.StringIO(FRAME.set_axis(list("pqrs")).to_csv()), formula="np.log(x + 1)")
    np.testing.assert_allclose(data.covariates[:, 0], np.log(FRAME["x"] + 1))
    assert [name for role, name in data._labels.columns if role == "covariate"] == ["x"]


def test_no_spelling_of_the_data_file_is_overwritten(command, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (path := tmp_path / "d.csv").write_text("time\n1\n2\n")
    (tmp_path / "soft").symlink_to(path)
    os.link(path, tmp_path / "hard")
    for output in ("~/d.csv", path, tmp_path / "soft", tmp_path / "hard"):
        status, _, error = command("~/d.csv", f"--export={output}")
        assert status == 2 and "would overwrite" in error
    assert "would overwrite" in command(path, "--export", "~/new", "--report", tmp_path / "new")[2]
    with path.open() as stream:
        monkeypatch.setattr("sys.stdin", stream)
        assert "would overwrite" in command("-", "--export", path)[2]
    assert path.read_text() == "time\n1\n2\n"


@pytest.mark.parametrize("write", ["save", "export"])
def test_a_private_file_stays_private_and_its_folder_is_synced(step_fit, tmp_path, monkeypatch, write):
    (path := tmp_path / "out").touch(0o600)
    synced = []
    monkeypatch.setattr(os, "fsync", lambda handle: synced.append(os.fstat(handle).st_mode))
    getattr(step_fit, write)(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 == stat.S_IMODE(synced[0]) and stat.S_ISDIR(synced[1])
    (tmp_path / "plain").touch()
    getattr(step_fit, write)(tmp_path / "new")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize("label", ["a\r=1+1", "a;=1+1", "a\t@x", 'a;"=1', "a\n-1", " =1", "a, +1"])
def test_no_exported_label_starts_a_formula_under_any_separator(label, tmp_path):
    old = cph.load(DATA / "format_1" / "two_arm.nc")
    fit = cph.Fit(old.model, old.data._labelled(groups=(label, "b")), old.method, old.draws, old.stats, old.settings)
    fit.export(tmp_path / "a.csv")
    lines = (tmp_path / "a.csv").read_text("utf-8-sig").splitlines()
    for separator in ",;\t":
        cells = [
            cell.strip(' "') for row in csv.reader(lines, delimiter=separator, quoting=csv.QUOTE_NONE) for cell in row
        ]
        assert not [cell for cell in cells if cell.startswith(("=", "+", "@")) or cell.startswith('-1"')]


def test_draws_that_will_not_fit_are_refused_and_a_lack_of_memory_is_a_message(command, monkeypatch):
    assert 2**20 < _memory.free_bytes() < np.inf
    monkeypatch.setattr(_memory, "free_bytes", lambda: 7 * 2**30)
    status, _, error = command("leukemia", "--model", "bathtub", "--draws", "600000")
    assert status == 2 and "GB are free" in error
    monkeypatch.setattr("cphazard.analysis._posterior_of.run_on_host", lambda *_: np.empty(2**58))
    status, _, error = command("leukemia")
    assert status == 2 and "memory ran out" in error
