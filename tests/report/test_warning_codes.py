"""Every warning has a code, which reaches Python, the JSON and stored files, and is documented."""

import json
import pickle
import re

import pytest
from helpers import DATA, ROOT

import cphazard as cph
from cphazard.data._warnings import Code


def test_the_docs_list_exactly_the_codes_that_there_are():
    listed = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs" / "warnings.md").read_text("utf-8"))
    assert sorted(listed) == sorted(Code)


def test_no_warning_is_given_without_a_code():
    for path in (ROOT / "cphazard").rglob("*.py"):
        assert "warnings.warn(" not in path.read_text() or path.name == "_warnings.py", path


def test_codes_reach_the_warning_the_fit_and_its_file(tmp_path):
    with pytest.warns(cph.FitWarning) as caught:
        fit = cph.fit(cph.StepHazard(0), cph.read_lifetimes({"time": [5, 8, 9999], "event": 0}))
        fit.survival(20_000)
    assert [warning.message.code for warning in caught] == ["time_code", "no_events", "extrapolation"]
    assert {warning.filename for warning in caught} == {__file__}
    assert pickle.loads(pickle.dumps(caught[0].message)).code == "time_code"
    fit.save(tmp_path / "fit.nc")
    for found in (fit, cph.load(tmp_path / "fit.nc")):
        assert found.warning_codes == ("time_code", "no_events")
        assert found.warnings == tuple(str(warning.message) for warning in caught[:2])


def test_the_command_gives_the_codes_beside_the_messages(command):
    found = json.loads(command("circuits", "--changes", "0", "--resolution", "exact", "--json")[1])
    assert found["warning_codes"] == ["misfit"] and "does not fit" in found["warnings"][0]


def test_the_warnings_of_every_stored_fit_have_codes():
    codes = {path: cph.load(path).warning_codes for path in DATA.glob("format_*/*.nc")}
    assert codes[DATA / "format_4" / "warned.nc"][0] == "time_code"
    every = {code for path, found in codes.items() if path.parent.name < "format_4" for code in found}
    assert "rhat" in every and "other" not in every
