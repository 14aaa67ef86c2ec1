"""The command as a user runs it."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT

import cphazard as cph
from cphazard.runtime._disk_cache import prune


def process(*arguments, cache="off", **options):
    environment = {**os.environ, "CPHAZARD_CACHE": str(cache)}
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, env=environment, **options
    )


def test_help_imports_no_jax_and_shows_every_model():
    done = process("-X", "importtime", "-m", "cphazard", "--help")
    assert done.returncode == 0 and "jax" not in done.stderr and "numpy" not in done.stderr
    assert all(
        f"--model {name}" in done.stdout for name in ("weibull", "two-arm", "events", "bathtub", "shape", "isotonic")
    )


@pytest.mark.long
def test_a_second_data_set_compiles_nothing_and_an_unusable_cache_does_no_harm(tmp_path):
    first = process("-m", "cphazard", "fit", "leukemia", cache=tmp_path)
    compiled = set(tmp_path.iterdir())
    piped = "\n".join(map(str, np.random.default_rng(0).exponential(5, 100)))
    second = process("-m", "cphazard", "fit", "-", cache=tmp_path, input=piped)
    assert first.returncode == second.returncode == 0 and "100 rows, 100 events" in second.stdout
    assert compiled and set(tmp_path.iterdir()) == compiled
    damaged = min(compiled, key=lambda entry: entry.stat().st_size)
    damaged.write_bytes(b"damaged")
    assert process("-m", "cphazard", "fit", "leukemia", cache=tmp_path).stderr == "" and damaged.stat().st_size > 100
    for entry in compiled:  # a folder in an entry's place can be neither read nor written, even by root
        entry.unlink()
        entry.mkdir()
    third = process("-m", "cphazard", "fit", "leukemia", cache=tmp_path)
    assert (third.stdout, third.stderr) == (first.stdout, "")
    assert first.stdout.split("\n\n")[0] in (ROOT / "README.md").read_text()


def test_the_cache_keeps_its_newest_entries_and_touches_no_other_file(tmp_path):
    paths = [tmp_path / f"jit_f-{str(age) * 64}-cache" for age in range(4)] + [tmp_path / "my-cache"]
    for age, path in enumerate(paths):
        path.write_bytes(bytes(100))
        os.utime(path, (1000 - age, 1000 - age))
    prune(tmp_path, 250)
    assert [path.exists() for path in paths] == [True, True, False, False, True]


def test_answers_and_outputs(command, tmp_path, step_fit):
    files = ["--save", tmp_path / "a.nc", "--export", tmp_path / "a.csv"]
    questions = [
        "--at",
        "100,900",
        "--burn-in",
        "0.1",
        "--mission",
        "365",
        "--rmst",
        "365",
        "--residual-life",
        "100,900",
        "--quantiles",
        "0.1",
    ]
    status, output, errors = command("leukemia", *files, *questions, "--json")
    found = json.loads(output)
    assert (status, errors) == (0, "") and (found["model"], found["method"], found["n"], found["events"]) == (
        "step",
        "exact",
        84,
        51,
    )
    assert found["rmst"][0]["mean"] == step_fit.rmst(365)["mean"][0]
    assert found["burn_in"][0]["message"] == step_fit.burn_in(0.1, 365).message
    assert cph.load(tmp_path / "a.nc").log_evidence == found["log_evidence"]
    text = command("leukemia", *questions)[1]
    assert all(
        title in text
        for title in ("Survival", "Burn in for", "Restricted mean survival", "Mean residual life", "quantiles")
    )


def test_a_warning_names_flags_on_the_command_and_arguments_in_python(command, tmp_path):
    path = tmp_path / "a.nc"
    _, output, errors = command("leukemia", "--model", "isotonic", "--flat-from", 1500, "--json", "--save", path)
    assert "earlier --flat-from" in errors and "earlier --flat-from" in json.loads(output)["warnings"][0]
    assert "earlier `flat_from`" in cph.load(path).warnings[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.csv", "Cannot read"),
        ("leukemia --tau 9:1", "is empty"),
        ("leukemia --tau a:b", "VALUE|LO:HI"),
        ("leukemia --rate-prior -1,2", "negative"),
        ("leukemia --time days", "no column 'days'"),
        ("leukemia --shape-prior 1,1", "does not apply"),
        ("leukemia --method sis", "Use --method exact"),
        ("leukemia --ratio-prior 1,1 --method exact", "Use --method gibbs"),
        ("leukemia --draws 0", "--draws is 0. Give a whole number of at least 1"),
        ("leukemia --model two-arm", "Name its column with --group"),
        ("leukemia --time `draws`", "no column '`draws`'. Give --time one of"),
        ("leukemia --burn-in -1", "--burn-in is -1"),
        ("leukemia --rate-prior 0,0 --tau 0:3000", "(leave out --rate-prior)"),
        ("leukemia --at=-1", "not negative"),
        ("leukemia --model isotonic --epsilon 0", "above 0"),
        ("leukemia --report no/such/folder.html", "cannot be written"),
        ("data.csv --save data.csv", "overwrite the data"),
        ("mine_explosions --model events --end 5", "later --end"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, arguments, message):
    status, output, errors = command(*arguments.split())
    assert (status, output) == (2, "") and message in errors and errors.count("\n") == 1
