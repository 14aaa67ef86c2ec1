"""The version moves with the stored formats, and the manual's build refuses what is broken."""

import re
import subprocess
import sys

import pytest
from helpers import ROOT

import cphazard as cph
from cphazard.monitoring._storage import FORMAT as MONITOR_FORMAT
from cphazard.results.storage._netcdf import VERSION as FIT_FORMAT
from cphazard.studies._checkpoint import VERSION as CHECKPOINT_FORMAT


def test_the_changelog_and_the_citation_are_those_of_this_version():
    version, _, entry = (ROOT / "CHANGELOG.md").read_text("utf-8").split("\n## ")[1].partition("\n")
    assert version == cph.__version__
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    formats = re.findall(r"(fits|checkpoints|states)\s+in\s+format\s+(\d+)", entry)
    assert {kind: int(number) for kind, number in formats} == {
        "fits": FIT_FORMAT,
        "checkpoints": CHECKPOINT_FORMAT,
        "states": MONITOR_FORMAT,
    }


@pytest.mark.long
@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[Sound](../README.md#limits)", None),
        ("[No such page](gone.md)", "gone"),
        ("[No such heading](../README.md#gone)", "gone"),
        ("[No such heading here](#gone)", "gone"),
        ("[No such file](gone.csv)", "gone"),
        ("![No such picture](gone.png)", "gone"),
    ],
)
def test_a_broken_link_fails_the_site(tmp_path, text, named):
    pytest.importorskip("myst_parser")
    (tmp_path / "docs").mkdir()
    (tmp_path / "README.md").write_text("# Front\n\n## Limits\n")
    (tmp_path / "docs" / "README.md").write_text("# Contents\n\n## Guides\n\n| Page |\n| --- |\n| [One](one.md) |\n")
    (tmp_path / "docs" / "one.md").write_text(f"# One\n\n{text}\n")
    options = re.search(r"-m sphinx (.*) \. site", (ROOT / "Makefile").read_text())[1].split()
    command = [sys.executable, "-m", "sphinx", *options, "--conf-dir", ROOT / "docs", ".", "site"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode == 0) == (named is None), done.stderr
    assert named in done.stderr if named else (tmp_path / "site" / "index.html").is_file()
