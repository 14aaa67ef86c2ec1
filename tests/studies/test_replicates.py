"""Studies that keep each replicate, estimate arrays, draw their truth, fill a device and use the disk cache."""

import shutil
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import stored
from helpers import DATA
from scipy import stats

import cphazard as cph
from cphazard.inference import _memory
from cphazard.studies import _programs, _runner

Z = stats.norm.ppf(0.95)


def normal_means(key, scenario):
    """Three means from their standard normal prior, and n observations of each."""
    prior_key, data_key = jax.random.split(key)
    means = jax.random.normal(prior_key, (3,))
    return means[None] + jax.random.normal(data_key, (scenario["n"], 3)), {"mean": means, "all": {"sum": means.sum()}}


def posterior(key, data, scenario):
    centre = data.sum(axis=0) / (len(data) + 1)
    half = Z / np.sqrt(len(data) + 1)
    return {"mean": (centre, centre - half, centre + half), "all": {"sum": centre.sum()}}


def calibration(replicates=2000, **options):
    return cph.run_study([{"n": 1}, {"n": 4}], normal_means, {"Bayes": posterior}, replicates=replicates, **options)


@pytest.fixture(scope="module")
def study():
    return calibration(keep=True)


def test_a_truth_drawn_from_the_prior_is_covered_at_the_stated_rate(study):
    table = study.table
    assert table["quantity"].tolist() == ["all.sum", "mean[0]", "mean[1]", "mean[2]"] * 2
    means = table[table["quantity"] != "all.sum"]
    assert all(abs(means["coverage"] - 0.9) < 4 * means["coverage_mcse"])
    assert all(abs(means["mse"] - 1 / (means["n"] + 1)) < 4 * means["mse_mcse"])
    pd.testing.assert_frame_equal(calibration(), table)


def test_the_kept_results_are_those_that_the_table_sums_up(study):
    results = study.results("Bayes", "mean", scenario=1)
    rows = study.table.iloc[5:]
    assert results["estimate"].shape == (2000, 3)
    np.testing.assert_allclose(((results["estimate"] - results["truth"]) ** 2).mean(axis=0), rows["mse"])
    np.testing.assert_allclose(results["truth"].mean(axis=0), rows["truth"])
    frame = study.frame()
    np.testing.assert_allclose(frame.groupby(["n", "quantity"])["estimate"].mean(), study.table["mean"])
    assert frame["low"].isna().equals(frame["quantity"] == "all.sum")
    with pytest.raises(cph.InputError, match=r"Give one of: \('Bayes', 'all.sum'\)"):
        study.results("Bayes")


def test_a_curve_takes_a_true_curve_or_one_number_and_no_other_shape():
    def curve(key, times, scenario):
        shares = jnp.mean(times[:, None] > jnp.array([[0.0, 0.5, 1.0]]), axis=0)
        return {"survival": shares}, {"survival": 0 * shares}, {"survival": shares + 0.1}

    def run(truth):
        return cph.run_study(stored.SCENARIOS, stored.simulate, {"share": curve}, truth, 400)

    table = run(lambda scenario: np.exp(-scenario["rate"] * np.array([0.0, 0.5, 1.0])))
    assert all(abs(table["bias"]) <= 4 * table["bias_mcse"]) and table["coverage"][0] == 1
    assert run(lambda scenario: 1.0)["truth"].tolist() == [1.0] * 6
    with pytest.raises(cph.InputError, match=r"has shape \(2,\), and its estimate \(3,\)"):
        run(lambda scenario: [1.0, 0.5])
    with pytest.raises(cph.InputError, match="simulate must give a pair"):
        run(None)
    with pytest.raises(cph.InputError, match="other shapes"):
        cph.run_study(
            [{"n": 2, "rate": 1}, {"n": 3, "rate": 1}], stored.simulate, {"all": lambda k, t, s: t}, lambda s: 1
        )


def test_results_survive_a_resume_and_those_that_are_lacking_are_made_again(study, tmp_path, capsys):
    path = tmp_path / "study.json"
    file = tmp_path / "study.json.replicates" / "scenario-1.f8"
    calibration(300, checkpoint=path)
    with pytest.raises(cph.InputError, match="holds only sums"):
        cph.load_study(path, keep=True)
    calibration(700, checkpoint=path, keep=True)
    assert "600 replicates were not kept" in capsys.readouterr().err
    calibration(900, checkpoint=path)
    assert len(cph.load_study(path, keep=True).results("Bayes", "mean")["low"]) == 700
    file.write_bytes(file.read_bytes() + b"what a killed process left")
    pd.testing.assert_frame_equal(calibration(checkpoint=path, keep=True).frame(), study.frame())

    file.write_bytes(file.read_bytes()[::-1])
    with pytest.raises(cph.InputError, match="missing or damaged"):
        cph.load_study(path, keep=True)
    pd.testing.assert_frame_equal(calibration(checkpoint=path, keep=True).table, study.table)
    pd.testing.assert_frame_equal(cph.load_study(path, keep=True).frame(), study.frame())


def test_stored_results_open_and_an_old_checkpoint_can_gain_them(tmp_path):
    fresh = stored.study(300, keep=True).frame()
    pd.testing.assert_frame_equal(cph.load_study(DATA / "format_5" / "study.json", keep=True).frame(), fresh)
    old = shutil.copy(DATA / "format_2" / "study.json", tmp_path)
    pd.testing.assert_frame_equal(stored.study(300, checkpoint=old, keep=True).frame(), fresh)


def test_many_results_go_to_a_folder_that_lasts_as_long_as_the_study(study, monkeypatch, tmp_path):
    monkeypatch.setattr("cphazard.studies._kept._MOST_IN_MEMORY", 1000)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    large = calibration(keep=True)
    assert len(list(tmp_path.glob("*/scenario-*.f8"))) == 2
    pd.testing.assert_frame_equal(large.frame(), study.frame())
    del large
    assert not list(tmp_path.iterdir())


def test_chunks_fill_a_device_that_reports_its_memory(monkeypatch):
    def run(free):
        monkeypatch.setattr(_programs, "free_on_devices", lambda devices: free)
        programs = []
        monkeypatch.setattr(
            _runner, "program", lambda *given: programs.append(_programs.program(*given)) or programs[-1]
        )
        estimators = {"median": lambda key, times, scenario: jnp.median(times)}
        table = cph.run_study([{"n": 500, "rate": 1.0}], stored.simulate, estimators, lambda s: np.log(2), 4000)
        return table, len(programs), programs[0].memory_analysis().temp_size_in_bytes

    table, chunks, needed = run(np.inf)
    assert chunks == 16
    for free, most_chunks in ((16 * needed, 4), (2**40, 1)):
        same_table, chunks, used = run(free)
        assert chunks <= most_chunks and used <= free / 2
        pd.testing.assert_frame_equal(same_table, table)


def test_draws_are_checked_against_the_memory_of_the_devices_that_share_them():
    facts = {"bytes_limit": 2**30, "bytes_in_use": 2**29}
    card = SimpleNamespace(process_index=0, device_kind="a card", memory_stats=lambda: facts)
    with pytest.raises(cph.InputError, match=r"0.6 GB on each device \(a card\), and 0.5 GB are free there"):
        _memory.check_draws(4, 250_000, 32, (card,))
    _memory.check_draws(4, 250_000, 32, (card, card))
    assert _memory.free_on_devices(tuple(jax.devices())) == np.inf


SCRIPT = """
import sys, jax, numpy as np, cphazard as cph
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append("backend_compile" in name))
cph.use_cache(sys.argv[1])
for last in sys.argv[2:]:
    weights = np.append(np.ones(999), float(last))
    simulate = lambda key, s: jax.random.normal(key, (s["n"],))
    estimators = {"last": lambda key, x, s: (weights + 0 * x[0])[-1]}
    table = cph.run_study([{"n": 2}, {"n": 3}], simulate, estimators, lambda s: 0, 9)
    print(table["mean"][0], sum(compiled))
"""


def test_the_disk_cache_serves_the_same_functions_and_no_others(tmp_path):
    def run(*constants):
        done = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path, *constants], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return [line.split() for line in done.stdout.splitlines()]

    assert run("1")[0][0] == "1.0" and len(list(tmp_path.glob("study-*"))) == 2
    same, edited = run("1", "2")
    assert same == ["1.0", "0"] and edited[0] == "2.0"
