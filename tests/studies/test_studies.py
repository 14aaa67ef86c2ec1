"""The study runner: right tables that depend on no device, chunk or interruption."""

import io
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import stored
import study_process
from helpers import DATA

import cphazard as cph


@pytest.fixture(scope="module")
def table():
    return study_process.study(chunk=8)


def launch(*arguments):
    command, environment = (
        [sys.executable, study_process.__file__, *map(str, arguments)],
        {**os.environ, "JAX_NUM_CPU_DEVICES": "1"},
    )
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


def test_bias_error_and_coverage_match_theory():
    found = stored.study(5000)
    rate = np.array([1.0, 2.0])
    for name, expected in (("bias", rate / 9), ("mse", rate**2 * 12 / 72), ("coverage", 0.9)):
        assert (np.abs(found[name] - expected) < 4 * found[f"{name}_mcse"]).all()
    np.testing.assert_allclose(found["bias_mcse"], rate * 10 / 9 / np.sqrt(8 * 5000), rtol=0.1)


def test_one_device_gives_the_table_of_two(table):
    assert len(jax.devices()) == 2
    pd.testing.assert_frame_equal(study_process.study(chunk=5, devices=jax.devices()[:1]), table)


@pytest.mark.long
def test_a_killed_study_resumes_on_two_processes_with_the_same_table(table, tmp_path):
    path = tmp_path / "study.json"
    with launch(path) as killed:
        assert killed.wait(200) == -signal.SIGKILL
    assert cph.load_study(path)["replicates"].tolist() == [12, 0]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [launch(path, port, rank) for rank in (0, 1)]
    try:
        for process in processes:
            found = pd.read_json(io.StringIO(process.communicate(timeout=200)[0].splitlines()[-1]))
            pd.testing.assert_frame_equal(found, table, check_dtype=False, rtol=1e-9)
    finally:
        for process in processes:
            process.kill()
    pd.testing.assert_frame_equal(cph.load_study(path), table)
    kept = cph.load_study(path, keep=True).frame()
    np.testing.assert_allclose(kept.groupby("early")["estimate"].mean(), table["mean"])


def test_a_foreign_damaged_or_newer_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "study.json"
    stored.study(10, checkpoint=path)
    whole = path.read_text()
    with pytest.raises(cph.InputError, match="different study: the seed"):
        stored.study(10, checkpoint=path, seed=1)
    with pytest.raises(cph.InputError, match="first replicate"):
        cph.run_study(
            stored.SCENARIOS,
            stored.simulate,
            {"rate": lambda key, t, s: t.sum()},
            lambda s: s["rate"],
            10,
            checkpoint=path,
        )
    assert path.read_text() == whole
    for content, message in (
        (whole[:50], "damaged"),
        (whole.replace('"done": [10', '"done": [9'), "damaged"),
        (json.dumps({**json.loads(whole), "format_version": 99}), "Upgrade"),
    ):
        path.write_text(content)
        with pytest.raises(cph.InputError, match=message):
            stored.study(10, checkpoint=path)
        assert path.read_text() == content


def test_failures_are_counted_and_new_numbers_compile_nothing():
    traces = []

    def simulate(key, s):
        traces.append(1)
        return jax.random.uniform(key) / s["share"]

    estimators = {"flaky": lambda key, u, s: jnp.where(u < 1, jnp.nan, 1.0)}
    for shares in ([0.25, 0.5], [0.1]):
        with pytest.warns(cph.FitWarning, match="failed"):
            found = cph.run_study(
                [{"share": share} for share in shares], simulate, estimators, lambda s: 1.0, 2000, seed=len(shares)
            )
        assert (found["replicates"] == 2000).all() and (found["bias"] == 0).all()
        np.testing.assert_allclose(found["failed"] / 2000, shares, atol=4 * 0.5 / np.sqrt(2000))
    assert len(traces) == 1 + 2  # one for the program, and one in each call to see that the function is the same


def test_the_memory_budget_shrinks_the_chunk_and_not_the_table():
    def run(memory):
        return cph.run_study(
            [{"n": 20_000, "rate": 1.0}],
            stored.simulate,
            {"median": lambda key, t, s: jnp.median(t)},
            lambda s: np.log(2),
            8,
            memory=memory,
        )

    pd.testing.assert_frame_equal(run(2**21), run(2**29))
    with pytest.raises(cph.InputError, match="Raise memory"):
        run(100)


def clipped(limit, replicates=300, **options):
    """The first replicate, 0.93, is the same under any of the limits used."""
    estimators = {"rate": lambda key, t, s: jnp.minimum(1 / t.mean(), limit)}
    return cph.run_study(stored.SCENARIOS, stored.simulate, estimators, lambda s: s["rate"], replicates, **options)


@pytest.mark.parametrize("seconds", [60.0, 0.0])
def test_an_edit_that_spares_the_first_replicate_is_noticed(tmp_path, monkeypatch, capsys, seconds):
    monkeypatch.setattr("cphazard.studies._checkpoint._REPLAY_SECONDS", seconds)
    path = tmp_path / "study.json"
    clipped(50.0, checkpoint=path)
    whole = path.read_text()
    assert "Resuming" not in capsys.readouterr().err
    with pytest.raises(cph.InputError, match="different study"):
        clipped(3.0, checkpoint=path)
    assert path.read_text() == whole
    pd.testing.assert_frame_equal(clipped(50.0, 400, checkpoint=path), clipped(50.0, 400))
    assert "600 of 800 replicates are done" in capsys.readouterr().err


def test_a_changed_global_is_an_edit_too(tmp_path):
    limit = [50.0]
    estimators = {"rate": lambda key, t, s: jnp.minimum(1 / t.mean(), limit[0])}
    study = partial(cph.run_study, stored.SCENARIOS, stored.simulate, estimators, lambda s: s["rate"], 300)
    study(checkpoint=tmp_path / "a.json")
    limit[0] = 3.0
    with pytest.raises(cph.InputError, match="different study"):
        study(checkpoint=tmp_path / "a.json")


def test_a_checkpoint_of_format_1_is_checked_by_replay_or_resumed_with_a_warning(tmp_path, monkeypatch):
    def edited(key, times, s):
        return tuple(jnp.minimum(value, 5.0) for value in stored.rate_interval(key, times, s))

    path = shutil.copy(DATA / "format_1" / "study.json", tmp_path)
    with pytest.raises(cph.InputError, match="its sums"):
        cph.run_study(stored.SCENARIOS, stored.simulate, {"rate": edited}, lambda s: s["rate"], 300, checkpoint=path)
    monkeypatch.setattr("cphazard.studies._checkpoint._REPLAY_SECONDS", 0.0)
    with pytest.warns(cph.FitWarning, match="other software"):
        assert stored.study(400, checkpoint=path)["replicates"].tolist() == [400, 400]


def test_a_checkpoint_is_strict_json(tmp_path):
    estimators = {"no interval": lambda key, u, s: u, "failing": lambda key, u, s: jnp.nan}
    study = partial(cph.run_study, [{"limit": np.inf}], lambda key, s: 1.0, estimators, lambda s: 1.0)
    table = study(5, checkpoint=tmp_path / "a.json")
    json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)
    pd.testing.assert_frame_equal(cph.load_study(tmp_path / "a.json"), table)
    assert study(9, checkpoint=tmp_path / "a.json")["failed"].tolist() == [0, 9]
