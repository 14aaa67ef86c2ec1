"""Progress, Ctrl-C, the cache of programs, and answers for many rows."""

import os
import pickle
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import cphazard as cph
from cphazard.runtime import _compile, _disk_cache as _store


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
@pytest.mark.parametrize(
    ("options", "shown"),
    [
        (["--changes", "auto", "--max-changes", "50"], b"summing"),
        (["--method", "mle", "--bootstrap", "900000"], b"bootstrap"),
    ],
)
def test_a_long_fit_shows_progress_on_a_terminal_and_stops_at_ctrl_c(tmp_path, options, shown):
    import pty
    import termios

    rows = 50_000 if "auto" in options else 3000
    np.savetxt(tmp_path / "times.csv", np.random.default_rng(0).exponential(size=rows))
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    call = [sys.executable, "-m", "cphazard", "fit", tmp_path / "times.csv", *options]
    with subprocess.Popen(call, cwd=ROOT, stdout=subprocess.PIPE, stderr=terminal) as child:
        os.close(terminal)
        try:
            seen = b""
            while shown not in seen:
                seen += os.read(screen, 4096)
            child.send_signal(signal.SIGINT)
            assert (child.communicate(timeout=120)[0], child.returncode) == (b"", 130)
        finally:
            child.kill()
            os.close(screen)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A new process's view of a cache: a function's result, and how many programs it had to compile."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    made, compile_ = [], _compile._compile
    monkeypatch.setattr(_compile, "_compile", lambda *job: (made.append(job), compile_(*job))[1])
    monkeypatch.setattr(_compile, "_programs", type(_compile._programs)())
    shared = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    assert cph.use_cache(tmp_path) == tmp_path

    def compiled(function):
        made.clear()
        _compile._programs.clear()
        _compile._unloadable.clear()
        return float(_compile.host_jit(function)(np.ones(3))), len(made)

    yield compiled
    cph.use_cache(False)
    jax.config.update("jax_compilation_cache_dir", shared)
    reset_cache()


def test_the_users_own_code_is_cached_by_what_it_computes(cache):
    def scaled(factor):
        return lambda x: factor * x.sum()

    assert [cache(scaled(factor)) for factor in (2.0, 2.0, 5.0)] == [(6.0, 1), (6.0, 0), (15.0, 1)]


@pytest.mark.parametrize("harm", ["flipped", "swapped", "no code", "other source", "writable by others"])
def test_an_entry_that_cannot_be_trusted_is_compiled_again(cache, tmp_path, monkeypatch, harm):
    assert cache(lambda x: x.sum()) == (3.0, 1)
    (entry,) = tmp_path.iterdir()
    if harm == "flipped":
        entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
    elif harm == "swapped":
        cache(lambda x: x.prod())
        entry.write_bytes((set(tmp_path.iterdir()) - {entry}).pop().read_bytes())
    elif harm == "no code":
        _store.write(entry, pickle.dumps((b"no code", *pickle.loads(_store.read(entry))[1:])))
    elif harm == "other source":
        monkeypatch.setattr(_store, "software", lambda: "edited")
    else:
        entry.chmod(0o666)
    assert [cache(lambda x: x.sum()) for _ in range(2)] == [(3.0, 1), (3.0, 0)]


def test_many_rows_get_the_answers_of_one_row_at_a_time():
    fit = cph.load(ROOT / "tests" / "data" / "format_2" / "regression.nc")
    x = np.random.default_rng(0).normal(size=(37, len(fit.data.covariate_names)))
    for ask in (fit.rmst, fit.survival):
        together = ask([1.0, 50.0], x)
        for row in (0, 36):
            own = together[together["row"] == row].assign(row=0).reset_index(drop=True)
            pd.testing.assert_frame_equal(own, ask([1.0, 50.0], x[row : row + 1]), rtol=1e-9)
