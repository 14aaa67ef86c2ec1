"""``cphazard replicate`` and its page."""

import re

import pandas as pd
import pytest

from cphazard.cli import main
from cphazard.replication._page import Section, write_index
from experiments import machine


@pytest.fixture
def replicate(capsys):
    """Run the command in this process: its exit status, standard output and standard error."""
    return lambda *arguments: (main(["replicate", *map(str, arguments)]), *capsys.readouterr())


def test_the_page_opens_with_how_much_agrees_and_why(replicate, tmp_path):
    status, output, _ = replicate("ebrahimi", "--quick", "--devices", "2", "--out", tmp_path / "new")
    assert status == 0 and output.strip().endswith("index.html")
    page = (tmp_path / "new" / "index.html").read_text()
    verdicts = pd.read_csv(tmp_path / "new" / "ebrahimi_table2.csv")["verdict"]
    opening = page[: page.index("<h2")]
    assert f"{(verdicts == 'agrees').sum()} of 9" in opening and "does not follow from the stated model" in opening
    files = re.findall(r'"(ebrahimi_\w+\.\w+)"', page)
    assert files and all((tmp_path / "new" / name).exists() for name in files)


def test_a_table_that_agrees_gets_no_excuse_and_runs_add_up(tmp_path):
    for name, verdicts in (("first", ["agrees", "agrees", None]), ("second", ["agrees", "differs"])):
        section = Section(name, f"{name}: a paper", tmp_path, quick=True)
        section.printed_table("table", "Table 1", pd.DataFrame({"verdict": verdicts}), f"The {name} reason.")
        section.finish(0.0)
    page = write_index(tmp_path, ["first", "second", "not run"], "Papers").read_text()
    assert "2 of 2" in page and "The first reason" not in page
    assert "1 of 2" in page and "The second reason" in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["smith"], "PAPER is 'smith'. Use one of: ebrahimi, "),
        (["--devices", "0"], "--devices is 0"),
        (["--devices", "3"], "this machine offers 2"),
        (["--replicates", "1"], "--replicates is 1"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(replicate, tmp_path, arguments, message):
    status, _, errors = replicate(*arguments, "--out", tmp_path / "new")
    assert status == 2 and message in errors and not (tmp_path / "new").exists()


def test_a_file_is_refused_as_the_folder(replicate, tmp_path):
    (tmp_path / "taken").write_text("kept")
    status, _, errors = replicate("--out", tmp_path / "taken")
    assert status == 2 and "cannot be written" in errors and (tmp_path / "taken").read_text() == "kept"


@pytest.mark.parametrize(("platform", "sets_flags"), [("cpu", True), ("cuda,cpu", False)])
def test_the_experiments_set_the_compilers_flags_for_a_cpu_only(monkeypatch, platform, sets_flags):
    environment = {"JAX_PLATFORMS": platform}
    monkeypatch.setattr(machine.os, "environ", environment)
    machine.compile_quickly()
    assert ("XLA_FLAGS" in environment) == sets_flags
